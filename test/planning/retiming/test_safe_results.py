"""Whatever the goal, retiming gives a result that is safe to send, or names the cause."""

import re

import numpy as np
import pytest

from benchmarks.scenarios import HOME, Move
from prb_net_ros import Plan, PlanError, Settings
from prb_net_ros.arm.franka import FR3, FR3_5_9, PANDA
from prb_net_ros.common.errors import SettingError
from prb_net_ros.evaluation.benchmarks.settling import quintic_move
from prb_net_ros.geometry import poses
from prb_net_ros.planning.problem import Measurement, RetimingProblem
from prb_net_ros.planning.retiming.retime import ContactError, Outcome
from prb_net_ros.planning.safety.checker import check
from prb_net_ros.planning.safety.limits import arm_limits
from support.data import READY_RAD
from support.goals import (
    MOUNT,
    assert_safe,
    assert_within_limits,
    flange_peaks,
    hardness,
    one_joint,
    random_goal,
    retimed,
    samples,
    through,
    time_spent_at,
)
from support.networks import aluminium
from support.six_joints import SIX

HAND = (0.0, 0.0, 0.1034, 0.0, 0.0, -0.3826834, 0.9238795)
NAMED_ARMS = [(PANDA, "panda_"), (FR3, "fr3_"), (FR3_5_9, "fr3v2_1_")]
SEEDS = [*range(12), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(12, 150))]


def standing_at(joints_rad, tool=poses.IDENTITY, has_joints=True):
    pose = poses.compose(PANDA.flange_pose(joints_rad), tool)
    return Measurement(pose, poses.IDENTITY, np.array(joints_rad) if has_joints else None, True)


@pytest.mark.parametrize("seed", SEEDS)
def test_random_goals(seed):
    assert_a_random_goal_is_retimed(seed, *NAMED_ARMS[seed % len(NAMED_ARMS)])


@pytest.mark.usefixtures("six_joints")
@pytest.mark.parametrize("seed", SEEDS[6:30])
def test_random_goals_of_six_joints(seed):
    assert_a_random_goal_is_retimed(seed, SIX, SIX.joint_prefix)


def assert_a_random_goal_is_retimed(seed, arm, prefix):
    rng = np.random.default_rng(seed)
    plan, pauses = random_goal(rng, arm)
    scale = float(rng.choice([1.0, 1.0, 0.3]))
    try:
        result = retimed(plan, None, prefix, retime_limit_scale=scale)
    except ContactError:
        # The contact must be the path's own, and not one that retiming has caused.
        settings = Settings(**MOUNT)
        assert RetimingProblem.of(plan, settings, aluminium(), prefix).clearance(plan).touches
        return
    except PlanError as error:
        joint = int(re.search(r"joint (\d) (reaches|comes so near)", str(error))[1]) - 1
        angles_rad = samples(plan)[:, joint]
        room_rad = (
            angles_rad - arm.position_min_rad[joint],
            arm.position_max_rad[joint] - angles_rad,
        )
        assert np.min(room_rad) < 0.04
        return
    assert not check(result, arm, arm_limits(arm, scale))
    assert result.times_s[0] == plan.times_s[0]
    if not result.retimed:
        assert_within_limits(result, arm, scale)
        return
    assert_safe(result, plan, arm, scale)
    for joints_rad, pause_s in pauses:
        assert time_spent_at(result, joints_rad) > pause_s - 0.002
    if not plan.linear:
        assert hardness(result, 1, arm) <= 1.501 * hardness(plan, 1, arm)
        assert hardness(result, 2, arm) <= 4.02 * hardness(plan, 2, arm)
    if np.ptp(result.times_s) > 2 * np.ptp(plan.times_s):
        assert "because" in result.warnings[0]


def test_a_late_first_point_keeps_its_time():
    plan = one_joint(1, (4, 0.5), (6, 1.0))
    result = retimed(plan, 6.5)
    assert_safe(result, plan)
    assert result.times_s[[0, -1]] == pytest.approx([4, 6.5])
    assert "lead-in is kept" in result.warnings[0]


def test_where_the_arm_is_known_the_lead_in_is_part_of_the_path():
    result = retimed(one_joint(1, (1.5, 0.4)), measured=standing_at(READY_RAD))
    assert_safe(result, one_joint(1, (0, 0.0), (1.5, 0.4)))
    assert result.times_s[0] == 0


@pytest.mark.parametrize(
    ("plan", "cause"),
    [
        (one_joint(1, (3, 1.0)), "start pose"),
        (Plan.joints([1, 2], [READY_RAD] * 2, [[0.3] * 7, [0] * 7]), "not at rest.*start pose"),
        (one_joint(4, (0, -2.356), (4, 0.2)), "joint 4 reaches 0.2000 rad"),
        # Both waypoints are in range, and the curve between them is not.
        (Plan.joints([0, 2], [[2.8, *READY_RAD[1:]]] * 2, [[0.5] + [0] * 6, [0] * 7]), "joint 1"),
    ],
)
def test_what_no_timing_can_mend_is_refused(plan, cause):
    with pytest.raises(PlanError, match=cause):
        retimed(plan)


def test_an_original_that_breaks_a_limit_is_never_handed_back():
    plan = one_joint(1, (0, 0.0), (0.3, 1.0))
    with pytest.raises(PlanError, match=r"too short.*not safe either.*speed of joint 1"):
        retimed(plan, 0.3)
    result = retimed(plan)
    assert_safe(result, plan)
    assert "because" in result.warnings[0]


def test_a_plan_that_hardly_swings_is_still_slowed_to_the_limits():
    plan = one_joint(1, (0, 0.0), (12, 0.3))
    result = retimed(plan, retime_limit_scale=0.015)
    assert_safe(result, plan, scale=0.015)
    assert result.outcome in (Outcome.RETIMED, Outcome.MADE_SAFE)


def test_the_flanges_limits_hold():
    plan = quintic_move(1.2, (0.7, 0, 0.7, 0, 0, 0, -0.3))
    assert 2.0 < flange_peaks(PANDA, samples(plan))[0][1] < 2.5
    assert_safe(retimed(plan), plan)


def test_the_fr3s_range_depends_on_its_system():
    plan = one_joint(6, (0, 1.571), (3, 0.5))
    with pytest.raises(PlanError, match=r"joint 6.*0\.5445.*fr3_5_9"):
        retimed(plan, prefix="fr3_")
    assert_safe(retimed(plan, prefix="fr3v2_1_"), plan, FR3_5_9)
    assert_safe(retimed(plan, prefix="fr3_", robot_arm="fr3_5_9"), plan, FR3_5_9)
    with pytest.raises(PlanError, match="joint 6 comes so near"):
        retimed(one_joint(6, (0, 1.571), (3, 0.55)), prefix="fr3_")
    with pytest.raises(SettingError, match="is an FR3's"):
        retimed(plan, prefix="fr3_", robot_arm="panda")


def test_a_full_speed_goal_keeps_the_users_limits(tmp_path):
    limits_rad_s2 = PANDA.acceleration_rad_s2 / 4
    lines = [
        f"  panda_joint{k + 1}: {{max_acceleration: {x}}}" for k, x in enumerate(limits_rad_s2)
    ]
    (tmp_path / "limits.yaml").write_text("\n".join(["joint_limits:", *lines]))
    plan = Move(HOME, HOME + np.array([0.7, 0.3, 0.2, 0.2, 0, 0, 0]), 2.175, 3.75).plan()
    result = retimed(plan, robot_limits=tmp_path / "limits.yaml")
    assert_safe(result, plan)
    assert (abs(samples(result, 2)) <= limits_rad_s2).all()
    assert result.swing_after_m < result.swing_before_m / 10


def test_a_pause_on_a_straight_line_stays_at_its_waypoint():
    plan = through([0, 1, 3, 4], np.outer([0, 0.3, 0.3, 0.6], np.eye(7)[0]))
    result = retimed(plan)
    assert_safe(result, plan)
    waiting = np.flatnonzero((result.positions == plan.values[1, 0].round(8)).all(1))
    assert np.ptp(result.times_s[waiting]) == pytest.approx(2.0)


@pytest.mark.parametrize(
    ("settings", "measured"),
    [
        ({"robot_frame": "end_effector"}, None),
        ({"robot_frame": "pose_topic"}, None),
        ({"robot_frame": "pose_topic"}, standing_at(READY_RAD)),
        ({"robot_topic": "/franka_robot_state_broadcaster/current_pose"}, None),
        ({}, standing_at(READY_RAD, HAND, has_joints=False)),
    ],
)
def test_a_mount_in_an_unknown_frame_is_refused(settings, measured):
    with pytest.raises(PlanError, match=r"tool\.translation"):
        retimed(quintic_move(1.3), measured=measured, **settings)


def test_a_pose_topic_that_is_seen_to_carry_the_flange_needs_no_tool():
    measured = standing_at(READY_RAD, has_joints=False)
    assert retimed(quintic_move(1.3), measured=measured, robot_frame="pose_topic").retimed
