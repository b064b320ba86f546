"""Forecasts and retiming on an arm that gives way, scored against MuJoCo's dynamic arm.

Usage: python -m benchmarks.soft_arm_trials [ROD ...] prints the figures of docs/accuracy.md.
"""

import sys
from functools import cache
from typing import NamedTuple

import numpy as np

from benchmarks.scenarios import HOME, Move
from prb_net_ros import Plan, Predictor, Settings
from prb_net_ros.arm.franka import PANDA
from prb_net_ros.compliance.gains import SOFT, STIFF, Gains
from prb_net_ros.evaluation.benchmarks.mujoco_chain import ALUMINIUM
from prb_net_ros.fitting import workflow
from prb_net_ros.geometry.motion import STEP_S
from prb_net_ros.network.uncertainty import CHI2_95
from prb_net_ros.planning.excitation import excite
from prb_net_ros.planning.problem import RetimingProblem
from prb_net_ros.planning.retiming.retime import retime
from prb_net_ros.planning.safety.checker import controller_spline
from prb_net_ros.planning.swing import SWING_S, rms_swing_m
from prb_net_ros.sim import dynamic_arm
from support import mujoco_rods

RODS = {
    "aluminium": mujoco_rods.SetUp(ALUMINIUM, (0.1, 0.1)),
    **{
        name: mujoco_rods.RODS[name]
        for name in ("plastic_tilted_up", "foam_soft_clamp", "hanging_hose", "steel_with_weight")
    },
}
HORIZON_ROWS = 250


@cache
def fitted_model(name):
    """Fitted to a take on the soft arm."""
    rod = RODS[name]
    command = excite(28, rod.amplitudes_rad[0], STEP_S, len(name)).joints[0]
    run = mujoco_rods.on_dynamic_arm(rod.beam, rod.mount(), SOFT, command)
    return workflow.fit([run.recording(rod.mount())], name, len).model


def scaled(gains, factor):
    return Gains(*(tuple(factor * np.array(values)) for values in gains))


def settings_for(name, gains=None, mass_factor=1.0):
    mount = RODS[name].mount()
    arm = {}
    if gains is not None:
        arm = {
            "robot_stiffness": gains.stiffness,
            "robot_damping": gains.damping,
            "robot_feedforward": gains.feedforward,
            "rod_mass": mass_factor * RODS[name].beam.mass_kg,
        }
    return Settings(mount_translation=mount[:3], mount_rotation=mount[3:], **arm)


class Session(NamedTuple):
    """Moves that start at `starts_s`, and what the simulator made of them."""

    moves: list
    starts_s: list
    command_rad: np.ndarray
    run: dynamic_arm.Run


@cache
def session(name, gains, seed=0, pace=1.0, count=6):
    """Moves of up to 1 rad a joint, with trapezoids of speed and quintics in turn."""
    rng = np.random.default_rng([seed, len(name)])
    moves = []
    starts_s = []
    start_s = 2.0
    here = HOME
    for number in range(count):
        goal = HOME + rng.uniform(-0.5, 0.5, 7)
        moves.append(Move(here, goal, rng.uniform(0.5, 1.1), rng.uniform(1, 2.5), number % 2))
        starts_s.append(start_s)
        start_s += moves[-1].end_s / pace + rng.uniform(1.0, 2.0)
        here = goal
    times_s = np.arange(0, start_s + 1, STEP_S)
    command = HOME + sum(
        move(pace * (times_s - at_s)) - move.start
        for move, at_s in zip(moves, starts_s, strict=True)
    )
    rod = RODS[name]
    return Session(
        moves, starts_s, command, mujoco_rods.on_dynamic_arm(rod.beam, rod.mount(), gains, command)
    )


def events(session, how):
    """Return calls on the predictor by time.

    `how` is whole (one timed plan for all moves), timed, goal, announced or none.
    """
    calls = []
    if how == "whole":
        times_s = np.arange(len(session.command_rad)) * STEP_S
        rates_rad_s = np.gradient(session.command_rad, STEP_S, axis=0)
        rows = slice(250, None, 10)
        plan = Plan.joints(times_s[rows], session.command_rad[rows], rates_rad_s[rows], 0.0)
        return [(1.0, "set_plan", plan)]
    for move, start_s in zip(session.moves, session.starts_s, strict=True):
        if how == "timed":
            calls.append((start_s - 0.02, "set_plan", move.plan(start_s)))
        if how in ("goal", "announced"):
            calls.append((start_s - 0.5, "expect_plan", move.plan()))
        if how == "goal":
            calls.append((start_s, "note_execution", start_s))
    return calls


class Scores(NamedTuple):
    """One entry for each forecast. `errors_m` has a column for each row of it."""

    times_s: np.ndarray
    errors_m: np.ndarray
    is_inside: np.ndarray
    size_m: np.ndarray
    is_planned: np.ndarray

    def where(self, is_kept):
        return Scores(*(values[is_kept] for values in self))

    @property
    def rms_m(self):
        return np.sqrt(np.mean(self.errors_m[:, -1] ** 2))

    @property
    def worst_m(self):
        return self.errors_m.max()


def score(session, settings, model, how, predictor=None):
    """Forecast ten times a second, with noise on the joints and the marker.

    Forecasts that reach into a move which has not begun are left out.
    """
    predictor = predictor or Predictor(settings, model)
    rng = np.random.default_rng(0)
    tips_m = session.run.tips_m
    joints_rad = session.run.joints_rad + rng.normal(0, 1e-5, session.run.joints_rad.shape)
    marker_m = tips_m + rng.normal(0, 2e-4, tips_m.shape)
    calls = events(session, how)
    rows = []
    for row, pose in enumerate(PANDA.flange_poses(joints_rad)[: -HORIZON_ROWS - 1].tolist()):
        time_s = row * STEP_S
        predictor.add_robot(time_s, pose, joints=joints_rad[row])
        predictor.add_tip(time_s, marker_m[row])
        while calls and calls[0][0] <= time_s:
            _, method, argument = calls.pop(0)
            getattr(predictor, method)(argument)
        is_before_a_move = how != "whole" and any(
            0 <= start_s - time_s < 1 for start_s in session.starts_s
        )
        if row % 25 or time_s < session.starts_s[0] or is_before_a_move:
            continue
        forecast = predictor.forecast()
        errors_m = forecast.position - tips_m[row : row + HORIZON_ROWS + 1]
        covariance = forecast.covariance(HORIZON_ROWS)
        is_inside = errors_m[-1] @ np.linalg.solve(covariance, errors_m[-1]) < CHI2_95
        size_m = np.sqrt(np.trace(covariance))
        distances_m = np.linalg.norm(errors_m, axis=1)
        rows.append((time_s, distances_m, is_inside, size_m, forecast.source == "plan"))
    return Scores(*map(np.array, zip(*rows, strict=True)))


def swing_m(name, gains, plan):
    """The RMS swing that a plan leaves in the simulator."""
    rod = RODS[name]
    end_s = plan.times_s[-1]
    times_s = np.arange(-0.1, end_s + SWING_S, STEP_S)
    command_rad = controller_spline(plan)(np.clip(times_s, 0, end_s))
    run = mujoco_rods.on_dynamic_arm(rod.beam, rod.mount(), gains, command_rad)
    return rms_swing_m(run.tips_m[times_s >= end_s])


def moves_to_retime(name, count=4):
    rng = np.random.default_rng([1, len(name)])
    for number in range(count):
        goal = HOME + rng.uniform(-0.6, 0.6, 7)
        yield Move(HOME, goal, rng.uniform(0.4, 0.9), rng.uniform(1, 2.5), number == 3).plan()


class Retimed(NamedTuple):
    before_m: float
    after_m: float
    promised_m: float


def retimed(name, settings, model, plan):
    result = retime(RetimingProblem.of(plan, settings, model))
    return Retimed(swing_m(name, SOFT, plan), swing_m(name, SOFT, result), result.swing_after_m)


def _cells(scores):
    size_cm = 100 * np.sqrt(np.mean(scores.size_m**2))
    return (
        f"{100 * scores.rms_m:.2f} | {100 * scores.worst_m:.1f} | {size_cm:.1f} | "
        f"{scores.is_inside.mean():.1%}"
    )


def print_forecasts(name, seed):
    model = fitted_model(name)
    soft = session(name, SOFT, seed, count=10)
    stiff = session(name, STIFF, seed, count=10)
    true_joints = soft._replace(command_rad=soft.run.joints_rad)
    rows = {
        "soft, gains": (soft, settings_for(name, SOFT)),
        "soft, no gains": (soft, settings_for(name)),
        "soft, true joints as the plan": (true_joints, settings_for(name)),
        "soft, gains 30% high": (soft, settings_for(name, scaled(SOFT, 1.3))),
        "soft, gains 30% low": (soft, settings_for(name, scaled(SOFT, 0.7))),
        "soft, mass 30% high": (soft, settings_for(name, SOFT, 1.3)),
        "soft, mass 30% low": (soft, settings_for(name, SOFT, 0.7)),
        "stiff, no gains": (stiff, settings_for(name)),
    }
    for label, (run, settings) in rows.items():
        print(f"| {name} | {label} | {_cells(score(run, settings, model, 'whole'))} |")
    for label in ("soft, gains", "stiff, no gains"):
        for how in ("goal", "announced"):
            found = score(*rows[label], model, how)
            print(f"| {name} | {label}, {how} | {_cells(found)} |")
            planned = found.where(found.is_planned)
            print(f"| {name} | … while the plan is in use | {_cells(planned)} |")


def print_retiming(name):
    for label, gains in (("gains", SOFT), ("no gains", None)):
        for plan in moves_to_retime(name):
            found = retimed(name, settings_for(name, gains), fitted_model(name), plan)
            print(f"| {name} | retimed, {label} |", *np.round(100 * np.array(found), 2), flush=True)


if __name__ == "__main__":
    print("Forecasts: RMS error, worst error and size in cm, and coverage.")
    print("Retiming: the swing before, after and promised, in cm.")
    for name in sys.argv[1:] or RODS:
        # Seed 0 was used in development.
        print_forecasts(name, seed=1)
        print_retiming(name)
