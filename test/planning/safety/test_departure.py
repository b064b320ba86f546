"""Where a goal starts from, and what is refused before it is sent."""

from dataclasses import replace

import numpy as np
import pytest

from prb_net_ros import Plan, PlanError, Settings
from prb_net_ros.arm.franka import PANDA
from prb_net_ros.common.errors import SettingError
from prb_net_ros.compliance.gains import SOFT
from prb_net_ros.messages.goals import read_goal, read_tolerances
from prb_net_ros.planning.safety.arm_state import ArmState
from prb_net_ros.planning.safety.compliance import Compliance
from prb_net_ros.planning.safety.departure import prepare_departure
from prb_net_ros.planning.safety.rig_limits import choose_arm_to_move
from support import simulated_lab
from support.data import READY_RAD, measured
from support.goals import one_joint, through

READY = np.array(READY_RAD)
SAG_RAD = np.array([0, 0.0043, 0, -0.0047, 0, -0.013, 0])
OUT_AND_BACK = one_joint(1, (0, 0), (1.5, 0.2), (3, 0))


def standing(error_rad=0.0, has_reference=False, gains=None, rod_kg=0.0):
    """An arm that is commanded to the ready pose, and stands `error_rad` beside it."""
    reference_rad = np.tile(READY, (5, 1))
    return ArmState(
        recent_rad=reference_rad + error_rad,
        recent_reference_rad=reference_rad if has_reference else None,
        compliance=Compliance(PANDA, gains, rod_kg=rod_kg),
    )


def on_joint(joint, angle_rad):
    return angle_rad * np.eye(7)[joint - 1]


def straight_lines(times_s, angles_rad):
    positions = READY + np.outer(angles_rad, np.eye(7)[0])
    return Plan.joints(times_s, positions).as_controller_runs_it(None)


def test_an_arm_a_little_off_the_start_glides_there():
    plan = one_joint(1, (0, 0), (2, 0.5), (4, -0.2))
    exact = prepare_departure(plan, standing())
    assert exact.plan.times_s.tolist() == [0, 2, 4]
    assert exact.reach_rad == pytest.approx([0.5, 0, 0, 0, 0, 0, 0])

    beside = standing(on_joint(3, 0.009))
    gliding = prepare_departure(plan, beside).plan
    assert gliding.times_s == pytest.approx([0, 0.3, 2.3, 4.3])
    assert gliding.values[0, 0] == pytest.approx(beside.joints_rad)


@pytest.mark.parametrize("has_reference", [True, False])
def test_a_goal_from_the_command_of_a_sagging_arm_is_sent_as_it_is(has_reference):
    state = standing(SAG_RAD, has_reference, SOFT, rod_kg=0.25)
    sent = prepare_departure(OUT_AND_BACK, state).plan
    np.testing.assert_array_equal(sent.times_s, OUT_AND_BACK.times_s)
    np.testing.assert_array_equal(sent.values, OUT_AND_BACK.values)


def test_a_late_first_point_is_approached_from_the_reference():
    late = replace(OUT_AND_BACK, times_s=OUT_AND_BACK.times_s + 1)
    sent = prepare_departure(late, standing(SAG_RAD, True, SOFT)).plan
    assert sent.times_s.tolist() == [0, 1, 2.5, 4]
    np.testing.assert_array_equal(sent.values[0, 0], READY)


def test_goals_from_the_measured_joints_do_not_sink_the_tip():
    lab = simulated_lab.lab_at_rest()
    height_m = lab.arm.shape_m()[-1, 2]
    for _ in range(3):
        state = simulated_lab.state_of(lab)
        offsets_rad = state.joints_rad - READY + np.outer([0, 0.05, 0], np.eye(7)[0])
        departure = prepare_departure(through([0, 1.5, 3], offsets_rad), state)
        assert "does not sink" in departure.notes[0]
        simulated_lab.start(lab, departure.plan)
        tips_m = simulated_lab.tips_m(lab, 4)
    assert tips_m[-100:, 2].mean() == pytest.approx(height_m, abs=0.004)


def test_through_moveit_a_goal_keeps_its_measured_start():
    plan = replace(OUT_AND_BACK, values=OUT_AND_BACK.values + SAG_RAD)
    state = standing(SAG_RAD, True, SOFT)
    departure = prepare_departure(plan, state, is_through_moveit=True)
    np.testing.assert_array_equal(departure.plan.values, plan.values)
    assert "below the plan by its sag" in departure.notes[0]


def test_a_rod_that_shakes_a_soft_arm_is_a_warning():
    state = standing(SAG_RAD, True, SOFT)
    shaking_rad = np.outer([0, 1, 0, -1, 0], on_joint(6, 0.004))
    shaken = replace(state, recent_rad=state.recent_rad + shaking_rad)
    assert "the rod still swings" in prepare_departure(OUT_AND_BACK, shaken).warnings[0]


def creeping(rows_rad):
    return rows_rad + np.outer(np.arange(5), on_joint(2, 0.001))


@pytest.mark.parametrize(
    ("state", "cause"),
    [
        (standing(on_joint(3, 0.011)), "not at the goal's start: joint 3"),
        (standing(SAG_RAD), "If it only sags, give its gains"),
        (standing(SAG_RAD, gains=SOFT), "If it only sags, set rod.mass"),
        (standing(on_joint(1, 0.011), gains=SOFT, rod_kg=0.25), "allowing for its sag"),
        (standing(on_joint(1, 0.3), True, SOFT), "would LUNGE"),
        (replace(standing(), is_stopped=True), "reflex or user stop"),
        (replace(standing(), recent_rad=creeping(READY)), r"is moving \(joint 2\)"),
        (replace(standing(gains=SOFT), recent_reference_rad=creeping(READY)), "is moving"),
    ],
)
def test_an_arm_that_is_not_ready_is_refused(state, cause):
    with pytest.raises(PlanError, match=cause):
        prepare_departure(OUT_AND_BACK, state)


@pytest.mark.parametrize(
    ("plan", "cause"),
    [
        (one_joint(1, (3, 0.5)), "not at the goal's start: joint 1"),
        (one_joint(1, (0, 0.012), (2, 0.5)), "not at the goal's start: joint 1"),
        (one_joint(1, (0, 0), (0.2, 0.5)), "breaks a limit"),
        (straight_lines([0, 0.3, 0.6], [0, 0.63, 0]), "steps by 4.2 rad/s"),
        # Each step is small, but together they are an acceleration of 30 rad/s².
        (straight_lines(np.arange(6) * 0.01, 15 * (np.arange(6) * 0.01) ** 2), "jolts the arm"),
        (Plan.joints([0, 1], [READY, READY], [0 * READY, on_joint(2, 0.1)]), "not end at rest"),
    ],
)
def test_an_unsafe_goal_is_refused(plan, cause):
    with pytest.raises(PlanError, match=cause):
        prepare_departure(plan, standing(SAG_RAD, True, SOFT))


def test_a_gentle_step_in_speed_is_a_warning():
    departure = prepare_departure(straight_lines([0, 2], [0, 0.5]), standing())
    assert "steps by 0.25 rad/s" in departure.warnings[0]


def test_a_last_speed_that_is_only_rounding_is_removed():
    plan = Plan.joints([0, 2], [READY, READY + 0.1], [0 * READY, np.full(7, 5e-5)])
    assert not prepare_departure(plan, standing()).plan.rates[-1].any()


@pytest.mark.parametrize("name", ["cartesian_path", "joint_goal", "pose_goal"])
def test_moveits_goals_pass(name):
    plan = read_goal(measured(f"moveit_goals/{name}.yaml"), Settings()).plan
    departure = prepare_departure(plan, standing(plan.values[0, 0] - READY))
    np.testing.assert_array_equal(departure.plan.values, plan.values)


@pytest.mark.parametrize(
    ("entry", "cause"),
    [
        ({"name": "joint_1", "position": 0.1}, "not one of its joints"),
        ({"name": "panda_joint1", "position": -0.1}, "must be positive"),
    ],
)
def test_tolerances_that_a_controller_would_drop_are_refused(entry, cause):
    with pytest.raises(PlanError, match=cause):
        read_tolerances({"path_tolerance": [entry]}, ["panda_joint1"])


@pytest.mark.parametrize(
    ("arm", "prefix"), [("panda", "fr3_"), ("fr3", "fer_"), ("fr3_5_9", "left_fer_")]
)
def test_names_that_contradict_the_arm_are_refused(arm, prefix):
    with pytest.raises(SettingError, match=rf"robot\.arm is {arm}, but {prefix}joint1"):
        choose_arm_to_move(Settings(robot_arm=arm), prefix)
