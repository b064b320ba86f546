"""Plans that may be run later, slower or never. The arm is made up; what counts is its future."""

import re

import numpy as np
import pytest
from scipy.interpolate import CubicSpline

from benchmarks.scenarios import Move
from prb_net_ros import Plan, PlanError, Predictor, Settings
from prb_net_ros.arm.franka import PANDA
from prb_net_ros.evaluation.live import feed
from prb_net_ros.geometry.rms import rms
from prb_net_ros.planning.excitation import smooth_step
from prb_net_ros.recordings.playback import playback
from support.data import SOURCES, foam, foam_from
from support.motions import HOME_RAD, PROFILES, base_of, moves

STEP_S = 0.004
OWN_S = np.linspace(0, 6, 61)
AWAY = np.array([0.5, 0.2, -0.2, 0.3, 0.1, -0.3, 0.4])
ASIDE = np.array([-0.2, 0.3, 0.3, 0.1, -0.4, 0.2, 0.0])
SECOND_MOVE = Move(HOME_RAD, HOME_RAD + AWAY, 0.8, 2.0)


def eased(progress_s):
    return PROFILES["quintic"](np.clip(progress_s / 6, 0, 1))[:, None]


PATHS = {
    "move": HOME_RAD + eased(OWN_S) * AWAY * 2,
    "other move": HOME_RAD + eased(OWN_S) * ASIDE * 2,
    "figure eight": HOME_RAD
    + 0.5
    * (np.sin(2 * np.pi * eased(OWN_S)) * AWAY + np.sin(4 * np.pi * eased(OWN_S)) * ASIDE / 2),
    "with a pause": HOME_RAD + eased(3 * OWN_S) * AWAY + eased(3 * OWN_S - 12) * ASIDE,
}


def plan_of(name):
    return Plan.joints(OWN_S, PATHS[name])


class Arm:
    """Runs a path at `progress(time)`, with noise, and notes how the base's future is judged."""

    def __init__(self, name, progress, seconds, events, lag_rad=0.0):
        predictor = self.predictor = Predictor(Settings(model="auto"))
        self.times_s = np.arange(1, seconds / STEP_S) * STEP_S
        path, rng = CubicSpline(OWN_S, PATHS[name], bc_type="clamped"), np.random.default_rng(0)

        def poses(times_s):
            progress_s = np.clip(progress(times_s), 0, 6)
            return PANDA.flange_poses(
                path(progress_s) - lag_rad * (1 + path(progress_s, 1)[:, ::-1])
            )

        measured = poses(self.times_s) + rng.normal(0, 2e-5, (len(self.times_s), 7))
        events = dict(events)
        self.planned, self.miss_m = [], []
        for time_s, pose in zip(self.times_s, measured, strict=True):
            predictor.add_robot(time_s, pose)
            for at_s in [at_s for at_s in events if at_s <= time_s]:
                events.pop(at_s)(predictor)
            trajectory = predictor._selector.trajectory()
            self.planned.append(predictor.source == "plan")
            ahead_s = np.array([time_s + 1.0])
            self.miss_m.append(
                np.linalg.norm(trajectory(ahead_s)[0, 0, 0, :3] - poses(ahead_s)[0, :3])
                if trajectory
                else np.nan
            )

    def during(self, first_s, last_s):
        return (self.times_s > first_s) & (self.times_s < last_s)

    def follows(self, first_s, last_s, within_m=0.006):
        assert np.max(np.array(self.miss_m)[self.during(first_s, last_s)]) < within_m

    def ignores(self, first_s, last_s):
        assert not np.array(self.planned)[self.during(first_s, last_s)].any()


def expect(name):
    return lambda predictor: predictor.expect_plan(plan_of(name))


@pytest.mark.parametrize("pace", [1.0, 0.8, 0.3, 1.25])
@pytest.mark.parametrize("name", ["move", "figure eight", "with a pause"])
def test_a_plan_is_followed_at_its_pace_from_when_it_runs(name, pace):
    end_s = 1 + 6 / pace
    arm = Arm(name, lambda t: (t - 1) * pace, end_s + 1, {0: expect(name)})
    arm.ignores(0, 1)
    arm.follows(1 + 0.9 / pace, end_s - 0.2)
    arm.ignores(end_s + 0.3, end_s + 1)


def test_the_pace_of_a_very_slow_move_is_found_in_its_first_third():
    def joints_rad(progress_s):
        return HOME_RAD + eased(progress_s / 2) * AWAY

    own_s = np.linspace(0, 12, 121)
    predictor = Predictor(Settings(model="auto"))
    predictor.expect_plan(Plan.joints(own_s, joints_rad(own_s)))
    times_s = np.arange(0.01, 5.5, 0.01)
    poses = PANDA.flange_poses(joints_rad(0.8 * (times_s - 1)))
    for time_s, pose in zip(times_s, poses, strict=True):
        predictor.add_robot(time_s, pose)
    assert re.search(r"at (79|80|81)% of its pace", predictor.status().source_in_words)


def found_after_s(joints_rad, wobble_rad=0.0):
    """Return how long after its start the second of two plans is first used, or infinity.

    The first runs as written. From 4 s on, the arm moves as `joints_rad` of the time since then.
    """
    first = Move(HOME_RAD - ASIDE, HOME_RAD, 0.5, 1.5)
    times_s = np.arange(0, 4.4, STEP_S)
    angles_rad = first(times_s - 0.5) + joints_rad(times_s - 4) - HOME_RAD
    swing = np.where(times_s > 1.5, np.sin(2 * np.pi * times_s), 0.0)
    angles_rad += wobble_rad * np.outer(swing, AWAY)
    predictor = Predictor(Settings(model="auto"))
    predictor.expect_plan(first.plan())
    predictor.expect_plan(SECOND_MOVE.plan())
    for time_s, pose in zip(times_s, PANDA.flange_poses(angles_rad), strict=True):
        predictor.add_robot(time_s, pose)
        if time_s > 2 and predictor.source == "plan":
            return time_s - 4
    return np.inf


@pytest.mark.parametrize("late_s", [0.0, 0.01, 0.02, 0.03])
def test_after_a_plan_as_written_the_next_is_found_within_two_ticks(late_s):
    assert late_s < found_after_s(lambda t: SECOND_MOVE(t - late_s)) < late_s + 0.09


@pytest.mark.parametrize(
    "move",
    [
        Move(HOME_RAD, HOME_RAD + ASIDE, 0.8, 2.0),
        Move(HOME_RAD, HOME_RAD - AWAY, 0.8, 2.0),
        Move(HOME_RAD, HOME_RAD + AWAY, 0.8, 0.4),
    ],
    ids=["another path", "backwards", "a gentler ramp"],
)
def test_another_start_from_rest_does_not_pass_for_the_plans(move):
    assert found_after_s(move) > 0.2


def test_an_arm_that_the_rod_rocks_along_the_plan_has_not_started_it():
    assert found_after_s(lambda t: SECOND_MOVE(0 * t), wobble_rad=0.005) == np.inf


def test_a_controller_that_lags_and_sags_is_followed_too():
    Arm("figure eight", lambda t: t - 1, 7, {0: expect("figure eight")}, 0.004).follows(
        2, 6.5, 0.03
    )


def test_a_plan_announced_while_it_runs_is_found_halfway():
    Arm("figure eight", lambda t: t - 0.5, 6, {3.45: expect("figure eight")}).follows(3.6, 6)


def test_a_plan_run_twice_is_followed_twice():
    arm = Arm("figure eight", lambda t: (t - 0.5) % 7, 14, {0: expect("figure eight")})
    arm.follows(1.4, 6)
    arm.follows(8.4, 13)


def test_a_robot_that_stops_is_let_go_and_taken_up_again():
    def progress(times_s):
        grid_s = np.arange(0, 14, 0.001)
        pace = 1 - smooth_step((grid_s - 3) / 0.4) + smooth_step((grid_s - 5) / 0.4)
        return np.interp(times_s, grid_s, np.cumsum(pace) * 0.001 - 0.5)

    arm = Arm("move", progress, 8, {0: expect("move")})
    arm.follows(1.4, 1.95)
    arm.ignores(3.7, 5)
    arm.follows(5.9, 8)


def test_a_robot_that_stays_in_the_plans_pause_is_let_go():
    arm = Arm("with a pause", lambda t: np.minimum(t - 0.5, 3), 7, {0: expect("with a pause")})
    assert np.array(arm.planned)[arm.during(2, 4.4)].all()
    arm.ignores(5.1, 7)


def test_a_plan_that_is_never_run_is_never_used():
    Arm("other move", lambda t: t - 1, 7, {0: expect("move")}).ignores(0, 7)


@pytest.mark.parametrize("name", ["move", "other move"])
def test_any_of_several_plans_is_followed_until_they_are_forgotten(name):
    events = {0: expect("move"), 0.5: expect("other move")}
    Arm(name, lambda t: t - 1, 5, events).follows(1.9, 5)
    Arm(name, lambda t: t - 1, 5, events | {0.6: lambda p: p.expect_plan(None)}).ignores(0, 5)


def test_planning_the_next_move_does_not_end_the_one_that_runs():
    Arm("move", lambda t: t - 1, 6, {0: expect("move"), 3: expect("other move")}).follows(1.9, 6)


@pytest.mark.parametrize("announced_s", [0.2, 1.05])
def test_the_controllers_status_locks_at_once_and_lets_go_at_once(announced_s):
    events = {announced_s: expect("move"), 1.01: lambda p: p.note_execution(1.0)}
    Arm("move", lambda t: t - 1, 4, events).follows(1.06, 4)
    events[3] = lambda p: p.note_execution(None)
    Arm("move", lambda t: np.minimum(t - 1, 2), 4, events).ignores(3.12, 4)


def test_another_arms_goal_misleads_only_until_ours_should_have_moved():
    events = {0.2: expect("with a pause"), 1.01: lambda p: p.note_execution(1.0)}
    Arm("move", lambda t: 0 * t, 3, events).ignores(1.7, 3)


def test_a_set_plan_overrules_until_the_arm_contradicts_it_and_a_batch_is_refused():
    events = {0: expect("move"), 3: lambda p: p.set_plan(Plan.joints([0, 0.9], [HOME_RAD] * 2))}
    arm = Arm("move", lambda t: t - 1, 5, events)
    assert np.array(arm.miss_m)[arm.during(3.01, 3.1)].min() > 0.1
    arm.follows(3.3, 5)
    with pytest.raises(PlanError, match="batch"):
        arm.predictor.expect_plan(Plan.joints(OWN_S, [PATHS["move"]] * 2))
    assert arm.predictor.source == "plan"


def under_announced_plan(model, recording, planned, pace=1.0):
    """The RMS error in metres and the forecasts' sources, with the motion `planned` announced."""
    predictor = Predictor(model=model)
    rows, errors, sources = np.arange(0, len(planned), 25), [], set()
    predictor.expect_plan(Plan.cartesian(rows * STEP_S * pace, planned[rows].poses()))
    for event in playback(recording):
        row, between_ms = divmod(round(event.time_s * 1e3), 4)
        if not between_ms:
            feed(predictor, event)
            if event.kind == "robot" and row % 25 == 0 and 250 <= row < len(recording) - 250:
                forecast = predictor.forecast()
                errors.append(forecast.position - recording.tip[row : row + 251, :3])
                sources.add(forecast.source)
    return rms(np.array(errors)), sources


# Without a plan, the error on the simulated recording is about 9 cm.
@pytest.mark.parametrize("pace", [1.0, 0.8])
@pytest.mark.parametrize(
    ("source", "limit_m"),
    [("simulated", 0.04), pytest.param("measured", 0.018, marks=pytest.mark.slow)],
)
def test_a_recording_under_its_own_announced_plan(source, limit_m, pace, model):
    recording = foam_from(source, 7)
    error_m, _ = under_announced_plan(model, recording, recording.base, pace)
    print(f"{100 * error_m:.2f} cm")
    assert error_m < limit_m


@pytest.mark.parametrize("source", SOURCES)
def test_a_recording_under_anothers_announced_plan(source, model):
    recording = foam_from(source, 7)
    other = foam(6).base if source == "measured" else base_of(moves(16, 0))
    _, sources = under_announced_plan(model, recording, other)
    assert sources == {"auto"}
