"""The worst forecast, at the moments when the arm departs from its plan or from its past."""

import numpy as np
import pytest

from benchmarks import scenarios
from benchmarks.scenarios import GOAL, HOME, STEP_S, Move, Scenario, braked, clock
from prb_net_ros import Plan, Predictor, Settings
from prb_net_ros.arm import interpolation
from prb_net_ros.arm.franka import PANDA
from prb_net_ros.arm.trajectory import WindowedTrajectory
from prb_net_ros.evaluation.live import LiveRun


@pytest.mark.parametrize("late_s", [0.0, 0.012, 0.024])
@pytest.mark.parametrize("goal", [GOAL, scenarios.THIRD])
def test_the_first_move_errs_at_most_twice_as_far_as_coast(goal, late_s):
    scenario = Scenario(Move(HOME, goal, 0.25, 0.5)(clock(1.4) - late_s), scored_s=(2.0, 4.0))
    assert scenario.run().worst_m < 2 * scenario.run("coast").worst_m


@pytest.mark.parametrize(("at_s", "rad_s2"), [(8.7, 3), (9.5, 3), (9.5, 1), (8.7, 1), (9.4, 50)])
def test_a_halt_is_seen_within_a_fifth_of_a_second(at_s, rad_s2):
    scenario = scenarios.halt(at_s, rad_s2)
    assert scenario.run().worst_m < 1.5 * scenario.run("coast").worst_m + 0.05


@pytest.mark.parametrize("name", ["a timed plan, rejected", "… pre-empted", "… stopped"])
def test_a_timed_plan_that_is_not_run_is_dropped_and_named(name):
    scenario = scenarios.SCENARIOS[name]()
    found = scenario.run()
    assert found.worst_m < scenario.run(plans=False).worst_m + 0.01
    assert found.faults == {"dropped"}


@pytest.mark.parametrize(
    "make",
    [
        lambda: scenarios.timed(lambda t: 0.6 * t, 0),
        lambda: scenarios.timed(lambda t: t - 0.05, -0.5),
        lambda: scenarios.timed(lambda t: np.where(t < 1, t, 0.5 + t / 2), 1.3),
        scenarios.normal_end,
        scenarios.one_after_another,
        lambda: scenarios.one_after_another(status=False),
        scenarios.one_of_several,
        lambda: scenarios.one_of_several(1, status=False),
        scenarios.compliant,
    ],
)
def test_the_plan_that_runs_is_followed_without_a_jump(make):
    assert make().run().worst_m < 0.05


@pytest.mark.parametrize("overlap_s", [0.0, 0.5])
def test_a_sequence_that_is_shown_leg_by_leg_is_followed(overlap_s):
    scenario = scenarios.sequence(overlap_s)
    found = scenario.run()
    assert found.planned.mean() > 0.75
    assert found.rms_m < 0.7 * scenario.run(plans=False).rms_m


@pytest.mark.parametrize("timing", [(0.4, 0.4, True), (0.6, 3, False), (0.12, 1, False)])
def test_a_path_that_is_run_with_another_timing_is_no_worse_than_no_plan(timing):
    scenario = scenarios.other_timing(*timing)
    assert scenario.run().rms_m < scenario.run(plans=False).rms_m


@pytest.mark.slow
def test_no_guess_among_several_plans_swells_the_right_ones_region():
    well_before_its_end = scenarios.one_of_several().run().during(2.3, 3.3)
    assert well_before_its_end.size_m.max() < 0.02


def test_a_goal_without_a_plan_is_named():
    events = [(2.01, "note_execution", 2.0)]
    assert Scenario(Move(HOME, GOAL, 0.25, 0.5)(clock(2)), events).run().faults == {"missing"}
    assert not scenarios.one_of_several().run().faults


@pytest.mark.parametrize("late_s", [0.0, 0.013])
def test_another_timing_of_the_plan_that_ran_is_not_reported_as_dropped(late_s):
    def joints_at(times_s):
        return HOME + np.outer(1 - np.cos(times_s), [0.3, 0.15, 0, 0.15, 0, 0.1, 0])

    times_s = np.linspace(0, 2 * np.pi, 64)
    plan, predictor = (
        Plan.joints(times_s, joints_at(times_s)),
        Predictor(Settings(model="aluminium_rod", tip_source="none")),
    )
    joints = joints_at(np.clip(np.arange(2000) * 0.004 - 1 - late_s, 0, 2 * np.pi))
    for row, (angles, pose) in enumerate(zip(joints, PANDA.flange_poses(joints), strict=True)):
        predictor.add_robot(row * 0.004, pose, joints=angles)
        for form in (plan, predictor.retime(plan)) if row == 100 else ():
            predictor.expect_plan(form)
    assert not predictor.status().fault_counts


def random_session(seed):
    """Moves that are announced, set or neither, and run, slowed, halted, retimed or left out."""
    rng, t = np.random.default_rng(seed), np.arange(0, 14, STEP_S)
    joints, events, start_s, unrun_s = np.tile(HOME, (len(t), 1)), [], 1.5, []
    while start_s < 11:
        here, speed, acceleration = joints[-1].copy(), rng.uniform(0.2, 0.6), rng.uniform(0.5, 1.5)
        move, decoy = (
            Move(here, HOME + rng.uniform(-0.4, 0.4, 7), speed, acceleration) for _ in "ab"
        )
        how, fate = rng.choice(["announced", "timed", "unplanned"]), rng.integers(6)
        if how == "announced":
            events += [
                (start_s - 0.1, "expect_plan", m.plan())
                for m in rng.permutation([move, decoy])[: rng.integers(1, 3)]
            ]
        elif how == "timed":
            events.append((start_s - 0.02, "set_plan", move.plan(start_s)))
        if how != "timed" and rng.random() < 0.7:
            events.append((start_s + 0.01, "note_execution", start_s))
        run = Move(here, move.goal, 0.8 * speed, acceleration, True) if fate == 0 else move
        pace = {1: rng.uniform(0.5, 0.9), 2: 0.0}.get(fate, 1.0)
        unrun_s += [start_s] * int(fate == 2)
        halt_s = rng.uniform(0.3, 0.8) * run.end_s if fate == 3 else 99.0
        joints += run(pace * braked(t - start_s, halt_s, rng.uniform(0.02, 0.3))) - here
        start_s += min(run.end_s / pace if pace else 1.0, halt_s + 0.3) + rng.choice([0, 0.3, 1.5])
    return Scenario(joints, events, (1.0, np.inf)), unrun_s


@pytest.mark.parametrize("seed", range(6))
def test_in_any_sequence_of_events_the_worst_error_is_near_the_best_fixed_continuations(seed):
    scenario, unrun_s = random_session(seed)
    ours, fixed = scenario.run(), [scenario.run(name, False) for name in ("coast", "brake")]
    # Nothing can show that a plan is not being run before the arm should have moved.
    for start_s in unrun_s:
        ours.error_m[(ours.time_s > start_s - 0.05) & (ours.time_s < start_s + 0.3)] = 0
    assert ours.worst_m < 1.5 * min(other.worst_m for other in fixed)
    assert ours.rms_m < 1.15 * min(other.rms_m for other in fixed)
    assert ours.size_m.max() < 1


def test_regions_are_tight_as_well_as_true_and_shrink_at_rest(model, simulated):
    scores = LiveRun.run(model, simulated, "auto", 1.0).scores()
    assert 0.92 < scores["coverage_95"] < 0.985
    assert scores["end_size_m"] < 2.5 * scores["end_rmse_m"]
    found = Scenario(Move(HOME, GOAL, 1.0, 3.0)(clock(13))).run()
    assert found.size_m.max() > 0.5
    assert found.size_m[-1] < 0.15


@pytest.mark.parametrize("rate_hz", [100, 1000])
def test_an_exact_stop_is_no_fault_of_the_network(rate_hz, model):
    predictor, move = Predictor(Settings(model="auto")), Move(HOME, GOAL, 0.5, 2.0)
    times_s = np.arange(0, 2.5, 1 / rate_hz)
    for time_s, pose in zip(times_s, PANDA.flange_poses(move(np.minimum(times_s, 1))), strict=True):
        predictor.add_robot(time_s, pose)
    assert not predictor.status().fault_counts


@pytest.mark.parametrize("points", [2, 400, 20_000])
@pytest.mark.parametrize("tool", [(0, 0, 0, 0, 0, 0, 1), (0, 0, 0.1, 0, 0, 0.6, 0.8)])
def test_a_long_plan_in_windows_equals_the_whole(points, tool, monkeypatch):
    times_s = np.linspace(0.5, 40, points)
    plan = Plan.joints(times_s, HOME + np.outer(np.sin(times_s / 3), [2.5, 0.2, 0, 0, 1, 0, 2]))
    pose = np.array([PANDA.flange_pose(HOME), np.zeros(7)])
    state = interpolation.RobotState(
        0.0, pose, np.array([plan.values[0, 0], np.zeros(7)]), tool, PANDA
    )
    windowed = interpolation.interpolate(plan, state)
    monkeypatch.setattr(interpolation, "_LONG_S", np.inf)
    monkeypatch.setattr(interpolation, "_MANY_POINTS", np.inf)
    whole = interpolation.interpolate(plan, state)
    assert isinstance(windowed, WindowedTrajectory) and not isinstance(whole, WindowedTrajectory)
    for first_s in (0.6, 31.0, 7.0, 39.5):
        at_s = first_s + np.linspace(0, 1, 9)
        np.testing.assert_allclose(windowed(at_s)[:2], whole(at_s)[:2], atol=1e-4)
