"""Moments in which an arm does not do what its plan or its past suggests, on a simulated rod.

Usage: python -m benchmarks.scenarios prints the table of docs/accuracy.md.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pytest

from prb_net_ros import Plan, Predictor, Settings
from prb_net_ros.arm.franka import PANDA
from prb_net_ros.network.uncertainty import CHI2_95
from support.data import READY_RAD
from support.motions import MOUNT, PROFILES, base_of
from support.networks import aluminium

STEP_S = 0.004
HOME = np.array(READY_RAD)
GOAL = HOME + np.array([0.6, 0.25, 0.1, 0.3, 0.1, 0.1, 0.2])
OTHER = HOME + np.array([-0.3, 0.1, 0.2, 0.3, -0.2, 0.0, 0.0])
THIRD = HOME + np.array([0.2, -0.1, -0.2, 0.0, 0.0, 0.1, 0.0])


class Move:
    """A straight joint move with a trapezoid of speed, or a quintic of the same duration."""

    def __init__(self, start, goal, speed, acceleration, quintic=False):
        self.start, self.goal, self.quintic, far = start, goal, quintic, abs(goal - start).max()
        self.ramp_s = min(speed / acceleration, np.sqrt(far / acceleration))
        self.end_s = far / (acceleration * self.ramp_s) + self.ramp_s

    def __call__(self, times_s):
        t, ramp_s, end_s = np.clip(times_s, 0, self.end_s), self.ramp_s, self.end_s
        fraction = t**2 - np.maximum(t - ramp_s, 0) ** 2 - np.maximum(t - end_s + ramp_s, 0) ** 2
        fraction = fraction / (2 * ramp_s * (end_s - ramp_s))
        fraction = PROFILES["quintic"](t / end_s) if self.quintic else fraction
        return self.start + np.outer(fraction, self.goal - self.start)

    def plan(self, start_s=None):
        """As MoveIt gives it: a point every 0.1 s, with velocities."""
        t = np.append(np.arange(0, self.end_s - 1e-3, 0.1), self.end_s)
        rates = (self(t + 1e-6) - self(t - 1e-6)) / 2e-6
        return Plan.joints(t, self(t), rates, start_s)


def braked(times_s, at_s, over_s):
    """A clock that slows to a halt."""
    slowing = np.clip(times_s - at_s, 0, over_s)
    return np.minimum(times_s, at_s) + slowing - slowing**2 / (2 * over_s)


class Outcome(NamedTuple):
    """Per forecast: its time, its error and √trace at 1 s, and whether it used a plan."""

    time_s: np.ndarray
    error_m: np.ndarray
    size_m: np.ndarray
    inside: np.ndarray
    planned: np.ndarray
    faults: set

    def during(self, first_s, last_s=np.inf):
        kept = (self.time_s >= first_s) & (self.time_s <= last_s)
        return Outcome(*(x[kept] for x in self[:5]), self.faults)

    @property
    def worst_m(self):
        return self.error_m.max()

    @property
    def rms_m(self):
        return np.sqrt(np.mean(self.error_m**2))


@dataclass
class Scenario:
    """Joint angles every 4 ms, calls on the predictor by time, and when to score."""

    joints: np.ndarray
    events: list = field(default_factory=list)
    scored_s: tuple = (0.0, np.inf)

    def __post_init__(self):
        pytest.importorskip("jax", reason="needs the train extra")
        from prb_net_ros import SimulatedRod

        poses = base_of(self.joints).poses()
        rod, padded = SimulatedRod("aluminium", poses[0]), np.pad(poses, ((0, 499), (0, 0)), "edge")
        # Equal chunks are compiled once.
        chunks = [rod.move(padded[k : k + 500]) for k in range(0, len(poses), 500)]
        self.tips = np.vstack(chunks)[: len(poses)]

    def run(self, continuation="auto", plans=True, noise_rad=1e-5):
        mount = {"mount_translation": MOUNT[:3], "mount_rotation": MOUNT[3:]}
        predictor = Predictor(Settings(continuation=continuation, **mount), aluminium())
        events, rows, faults = sorted(self.events * plans, key=lambda e: e[0]), [], set()
        joints = self.joints + np.random.default_rng(0).normal(0, noise_rad, self.joints.shape)
        for k, pose in enumerate(PANDA.flange_poses(joints)[:-250].tolist()):
            time_s = k * STEP_S
            predictor.add_robot(time_s, pose, joints=joints[k])
            predictor.add_tip(time_s, self.tips[k])
            while events and events[0][0] <= time_s:
                _, method, *arguments = events.pop(0)
                getattr(predictor, method)(*arguments)
            if k % 7 == 0 and self.scored_s[0] <= time_s <= self.scored_s[1] and predictor.ready:
                forecast = predictor.forecast()
                error = forecast.position[-1] - self.tips[k + 250]
                covariance = forecast.covariance(250)
                inside = error @ np.linalg.solve(covariance, error) < CHI2_95
                size_m = np.sqrt(np.trace(covariance))
                rows.append(
                    (time_s, np.linalg.norm(error), size_m, inside, bool(forecast.planned_s))
                )
            if k % 50 == 0:
                faults |= {f.code for f in predictor.findings() if f.source == "plan"}
        return Outcome(*np.transpose(rows), faults)


def clock(seconds):
    """Times at which the arm sets off at 0, after 2 s of rest."""
    return np.arange(0, seconds + 3.1, STEP_S) - 2


def first_move():
    return Scenario(Move(HOME, GOAL, 0.25, 0.5)(clock(1.0)), scored_s=(2.0, 2.7))


def halt(at_s=8.7, deceleration=3.0):
    def wave(t):
        return 0.2 * np.sin(np.pi * np.clip(t, 0, 5) / 5) ** 2 * np.sin(0.8 * np.pi * t)

    t, speed = clock(at_s + 1.2), (wave(at_s - 7 + 1e-4) - wave(at_s - 7)) / 1e-4
    braking = np.clip(t - at_s, 0, abs(speed) / deceleration)
    x = wave(t) + wave(np.minimum(t, at_s) - 7) + speed * braking
    x -= np.sign(speed) * deceleration / 2 * braking**2
    joints = HOME + np.outer(x, [1, 0.4, 0.5, 0.3, 0.5, 0.4, 0.3])
    return Scenario(joints, scored_s=(at_s + 2.2, np.inf))


def timed(own_clock, parts_s):
    move = Move(HOME, GOAL, 0.2, 1.0)
    joints = move(own_clock(clock(move.end_s)))
    return Scenario(joints, [(1.8, "set_plan", move.plan(2.0))], (parts_s + 2.5, np.inf))


def pre_empted():
    first, t = Move(HOME, GOAL, 0.2, 1.0), clock(3.0)
    joints = first(braked(t, 1.0, 0.3)) + Move(HOME, OTHER, 0.3, 1.0)(t - 1) - HOME
    return Scenario(joints, [(1.8, "set_plan", first.plan(2.0))], (3.5, np.inf))


def announced(moves, run, seconds, scored_s=(2.3, np.inf), status=()):
    events = [(1.0 + 0.02 * k, "expect_plan", move.plan()) for k, move in enumerate(moves)]
    events += [(at_s + 0.01, "note_execution", at_s) for at_s in status]
    return Scenario(run(clock(seconds)), events, scored_s)


def normal_end():
    move = Move(HOME, GOAL, 1.0, 1.9)
    return announced([move], move, move.end_s + 1.2, (move.end_s + 1.5, np.inf), [2.0])


def one_after_another(status=True):
    moves = Move(HOME, GOAL, 0.7, 1.5), Move(GOAL, OTHER, 0.7, 1.5)
    change_s = moves[0].end_s

    def run(t):
        return moves[0](t) + moves[1](t - change_s) - GOAL

    scored_s = change_s + (2.02 if status else 2.2), np.inf
    return announced(moves, run, change_s + 2, scored_s, [2.0, change_s + 2] * status)


def other_timing(speed=0.4, acceleration=0.4, quintic=True):
    run = Move(HOME, GOAL, speed, acceleration, quintic)
    return announced([Move(HOME, GOAL, 0.25, 1.0)], run, run.end_s, (2.0, np.inf), [2.0])


def one_of_several(index=0, status=True):
    moves = [Move(HOME, goal, 0.35, 0.6) for goal in (GOAL, OTHER, THIRD)]
    return announced(moves, moves[index], moves[index].end_s, status=[2.0] * status)


def sequence(overlap_s=0.0):
    stops = HOME, GOAL, OTHER, THIRD
    legs = [Move(stops[k], stops[k + 1], 0.35, 0.6) for k in range(3)]
    starts_s = np.cumsum([0] + [leg.end_s - overlap_s for leg in legs])

    def run(t):
        return HOME + sum(leg(t - s) - leg.start for leg, s in zip(legs, starts_s, strict=False))

    return announced(legs, run, starts_s[-1], status=[2.0])


def compliant():
    move, sag = Move(HOME, GOAL, 0.25, 0.5), np.array([0, 0.035, 0, -0.0175, 0, 0, 0])

    def run(t):
        return np.mean([move(t - lag_s) for lag_s in (0.01, 0.04, 0.1)], 0) + sag

    return announced([move], run, move.end_s, (2.4, move.end_s + 2))


SCENARIOS = {
    "the first gentle move": first_move,
    "a halt in mid-move": halt,
    "a timed plan, rejected": lambda: timed(lambda t: 0 * t, 0),
    "… pre-empted": pre_empted,
    "… at 60% speed": lambda: timed(lambda t: 0.6 * t, 0),
    "… stopped": lambda: timed(lambda t: braked(t, 1.0, 0.1), 1),
    "an announced plan ends at rest": normal_end,
    "a move follows another at once": one_after_another,
    "a path is run with another timing": other_timing,
    "the first of three plans is run": one_of_several,
    "a sequence is shown leg by leg": sequence,
    "a compliant arm, 2 cm off": compliant,
}

if __name__ == "__main__":
    for name, make in SCENARIOS.items():
        scenario = make()
        ours, *others = scenario.run(), scenario.run(plans=False), scenario.run("coast", False)
        cells = [f"{100 * x.rms_m:.1f}, {100 * x.worst_m:.0f}" for x in (ours, *others)]
        size_cm = 100 * np.sqrt(np.mean(ours.size_m**2))
        print(f"| {name} | {' | '.join(cells)} | {size_cm:.0f} | {ours.planned.mean():.0%} |")
