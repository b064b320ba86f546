"""Knowing a plan never makes the forecasts of a simulated rod more than 1.3 times worse."""

from functools import cache
from typing import NamedTuple

import numpy as np
import pytest

from benchmarks.scenarios import HOME, STEP_S, Move, Scenario, braked
from prb_net_ros import Plan, Predictor, Settings
from prb_net_ros.arm.franka import PANDA
from support.motions import MOUNT
from support.networks import aluminium

MAX_ERROR_RATIO = 1.3
START_S = 1.0
LONGEST_MOVE_S = 5.0
HORIZON_ROWS = 250
# No forecast can know of a departure from a plan before the arm shows it.
TIME_TO_NOTICE_S = 0.3
SEEDS = [pytest.param(0, marks=pytest.mark.slow), 1]


class Trial(NamedTuple):
    """A motion of the simulated arm and rod, and the time at which it departs from its plan."""

    scenario: Scenario
    departs_s: float = START_S


class BentMove:
    """A `Move` whose path bulges sideways."""

    def __init__(self, move, bulge_rad):
        self.move = move
        self.bulge_rad = bulge_rad
        self.end_s = move.end_s

    def __call__(self, times_s):
        joints_rad = self.move(times_s)
        whole_rad = self.move.goal - self.move.start
        fraction = (joints_rad - self.move.start) @ whole_rad / whole_rad.dot(whole_rad)
        return joints_rad + np.outer(np.sin(np.pi * fraction), self.bulge_rad)

    plan = Move.plan


def path_of(seed, speed=1.0, acceleration=1.0, quintic=False):
    """Return a seed's move, with its speed and acceleration scaled. Odd seeds bend its path."""
    rng = np.random.default_rng(seed)
    goal = HOME + rng.uniform(-0.6, 0.6, len(HOME))
    move = Move(HOME, goal, speed * rng.uniform(0.4, 2), acceleration * rng.uniform(1, 4), quintic)
    return BentMove(move, seed % 2 * rng.uniform(-0.1, 0.1, len(HOME)))


def simulated(joints_at, seconds):
    times_s = np.arange(0, START_S + min(seconds, LONGEST_MOVE_S) + 1.3, STEP_S)
    return Scenario(joints_at(times_s - START_S))


def retimed(seed, **timing):
    move = path_of(seed, **timing)
    return Trial(simulated(move, move.end_s))


def paused(seed):
    move = path_of(seed)
    pause_s = 0.4 * move.end_s

    def joints_at(times_s):
        resumed_s = np.maximum(times_s - pause_s - 1, 0)
        return move(braked(times_s, pause_s, 0.2) + resumed_s - braked(resumed_s, 0, 0.2))

    return Trial(simulated(joints_at, move.end_s + 1), START_S + pause_s)


def replaced(seed):
    move = path_of(seed)
    other = path_of(seed + 100)
    change_s = 0.4 * move.end_s

    def joints_at(times_s):
        return move(braked(times_s, change_s, 0.2)) + other(times_s - change_s) - HOME

    return Trial(simulated(joints_at, change_s + other.end_s), START_S + change_s)


def rejected(seed):
    other = path_of(seed + 100)
    return Trial(simulated(lambda times_s: other(times_s - 0.6), other.end_s + 0.6))


def wavering(seed):
    move = path_of(seed)
    return Trial(simulated(lambda t: move(0.4 * t + 0.06 * np.sin(4 * t)), move.end_s / 0.4))


SLOWER_FATES = {
    "5% speed": lambda seed: retimed(seed, speed=0.05),
    "20% speed": lambda seed: retimed(seed, speed=0.2),
    "gentler ramps": lambda seed: retimed(seed, acceleration=0.2),
    "both limits lower": lambda seed: retimed(seed, speed=0.1, acceleration=0.1),
    "a slow quintic": lambda seed: retimed(seed, speed=0.3, acceleration=0.3, quintic=True),
    "a wavering pace": wavering,
}
FATES = {
    **SLOWER_FATES,
    "quicker": lambda seed: retimed(seed, speed=1.3, acceleration=2.0),
    "paused": paused,
    "replaced": replaced,
    "rejected": rejected,
}


@cache
def trial_of(fate, seed):
    return FATES[fate](seed)


def calls_for(way, move):
    if way == "timed":
        return [(START_S - 0.02, "set_plan", move.plan(START_S))]
    calls = [(0.5, "expect_plan", move.plan())]
    if way == "announced, with a goal":
        calls.append((START_S + 0.01, "note_execution", START_S))
    return calls


def squared_errors_m2(scenario, calls):
    """Return the forecasts' times, and their mean square errors over all leads."""
    settings = Settings(mount_translation=MOUNT[:3], mount_rotation=MOUNT[3:])
    predictor = Predictor(settings, aluminium())
    joints_rad = scenario.joints + np.random.default_rng(0).normal(0, 1e-5, scenario.joints.shape)
    calls = list(calls)
    found = []
    for row, pose in enumerate(PANDA.flange_poses(joints_rad)[: -HORIZON_ROWS - 1].tolist()):
        time_s = row * STEP_S
        predictor.add_robot(time_s, pose, joints=joints_rad[row])
        predictor.add_tip(time_s, scenario.tips[row])
        while calls and calls[0][0] <= time_s:
            _, method, argument = calls.pop(0)
            getattr(predictor, method)(argument)
        if row % 10 == 0 and time_s >= START_S:
            errors_m = predictor.forecast().position - scenario.tips[row : row + HORIZON_ROWS + 1]
            found.append((time_s, np.mean(np.sum(errors_m**2, axis=1))))
    return np.transpose(found)


class Errors(NamedTuple):
    """Each forecast's time, and its mean square error with the plan and without."""

    times_s: np.ndarray
    with_plan_m2: np.ndarray
    without_m2: np.ndarray

    @classmethod
    def of(cls, scenario, calls):
        times_s, with_plan_m2 = squared_errors_m2(scenario, calls)
        _, without_m2 = squared_errors_m2(scenario, [])
        return cls(times_s, with_plan_m2, without_m2)

    def ratio(self, from_s=START_S):
        """Return the RMS error with the plan over that without, from a time on."""
        is_scored = self.times_s >= from_s
        return np.sqrt(self.with_plan_m2[is_scored].mean() / self.without_m2[is_scored].mean())


WAYS = ["announced", "announced, with a goal", "timed"]


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("fate", FATES)
def test_a_plan_that_is_not_run_as_written_does_no_harm(fate, way, seed):
    trial = trial_of(fate, seed)
    errors = Errors.of(trial.scenario, calls_for(way, path_of(seed)))
    assert errors.ratio(trial.departs_s + TIME_TO_NOTICE_S) < MAX_ERROR_RATIO
    # A stamp or a goal says that the plan starts now, and only motion can show that it is slower.
    if way == "announced" or fate not in SLOWER_FATES:
        assert errors.ratio() < MAX_ERROR_RATIO


def errors_after_a_plan_as_written(fate, seed):
    """Return the errors over two announced plans, and the time at which the second starts."""
    first = Move(path_of(seed).move.goal, HOME, 1.0, 2.0)
    later_s = STEP_S * round((first.end_s + 0.5) / STEP_S) + START_S
    first_rad = first(np.arange(0, later_s - STEP_S / 2, STEP_S) - START_S)
    scenario = Scenario(np.vstack([first_rad, trial_of(fate, seed).scenario.joints]))
    calls = [(0.5, "expect_plan", first.plan()), (later_s, "expect_plan", path_of(seed).plan())]
    return Errors.of(scenario, calls), later_s + START_S


@pytest.mark.slow
@pytest.mark.parametrize("fate", FATES)
def test_the_trust_that_one_plan_earns_does_no_harm_to_the_next(fate):
    errors, second_s = errors_after_a_plan_as_written(fate, seed=1)
    departs_s = second_s + trial_of(fate, 1).departs_s - START_S
    assert errors.ratio(departs_s + TIME_TO_NOTICE_S) < MAX_ERROR_RATIO
    assert errors.ratio() < MAX_ERROR_RATIO


def controlled_by(goal_at, period_s, reach_s, is_cubic):
    """Return the joints and the calls when each goal of a stream restarts the controller."""
    joints_rad = HOME.copy()
    rates_rad_s = np.zeros_like(HOME)
    rows = []
    calls = []
    for row in range(round((START_S + 4.3) / STEP_S)):
        time_s = row * STEP_S
        if time_s >= START_S + len(calls) * period_s:
            goal_rad = goal_at(time_s - START_S)
            due_s = time_s + reach_s
            plan = Plan.joints([reach_s], [goal_rad], [0 * goal_rad] if is_cubic else None)
            calls.append((time_s, "set_plan", plan.as_controller_runs_it(None)))
        rows.append(joints_rad)
        if calls:
            left_s = due_s - time_s
            mean_rate_rad_s = (goal_rad - joints_rad) / left_s
            if is_cubic:
                rates_rad_s = (
                    rates_rad_s + STEP_S * (6 * mean_rate_rad_s - 4 * rates_rad_s) / left_s
                )
            else:
                rates_rad_s = mean_rate_rad_s
            joints_rad = joints_rad + STEP_S * rates_rad_s
    return np.array(rows), calls


def errors_for_a_stream(stream, is_cubic, seed):
    rng = np.random.default_rng(seed)
    away_rad = rng.uniform(-0.5, 0.5, len(HOME))
    period_s = rng.uniform(0.02, 0.35 if stream == "one far goal" else 0.2)
    reach_s = rng.uniform(0.8, 3.0)
    if stream == "servo":
        period_s = 0.02
        reach_s = 0.1

    def goal_at(time_s):
        if stream == "one far goal":
            return HOME + away_rad
        return HOME + away_rad * np.sin(time_s)

    joints_rad, calls = controlled_by(goal_at, period_s, reach_s, is_cubic)
    return Errors.of(Scenario(joints_rad), calls)


STREAMS = ["one far goal", "a moving far goal", "servo"]


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("is_cubic", [False, True])
@pytest.mark.parametrize("stream", STREAMS)
def test_a_stream_of_goals_does_no_harm(stream, is_cubic, seed):
    errors = errors_for_a_stream(stream, is_cubic, seed)
    assert errors.ratio() < MAX_ERROR_RATIO
    assert errors.ratio(START_S + TIME_TO_NOTICE_S) < MAX_ERROR_RATIO
