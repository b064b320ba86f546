"""The checker against SciPy's interpolation and finite differences, and the files of limits."""

import numpy as np
import pytest

from prb_net_ros import Plan
from prb_net_ros.arm.franka import FR3, FR3_5_9, PANDA
from prb_net_ros.cli.main import run
from prb_net_ros.common.errors import FileError
from prb_net_ros.messages.goals import read_goal
from prb_net_ros.planning.safety.arm_motion import ArmMotion
from prb_net_ros.planning.safety.checker import check, controller_spline
from prb_net_ros.planning.safety.limits import FlangeLimit, arm_limits
from prb_net_ros.planning.safety.limits_file import read_limits
from prb_net_ros.planning.sequence import PlanSequence
from prb_net_ros.settings import Rig
from support.data import READY_RAD
from support.goals import (
    assert_within_limits,
    flange_peaks,
    one_joint,
    random_goal,
    samples,
    spline,
)


def breaches(plan, arm=PANDA):
    return [str(breach) for breach in check(plan, arm, arm_limits(arm))]


@pytest.mark.parametrize("seed", range(8))
def test_it_interpolates_as_scipy_does_and_finds_the_flanges_peaks(seed):
    plan, _ = random_goal(np.random.default_rng(seed))
    times_s = np.linspace(plan.times_s[0], plan.times_s[-1], 997)
    for order in range(3):
        expected = spline(plan)(times_s, order)
        np.testing.assert_allclose(controller_spline(plan)(times_s, order), expected, atol=1e-7)
    if plan.second_rates is not None:
        limits = [
            FlangeLimit(k + 1, x / 2, "") for k, x in enumerate(flange_peaks(PANDA, samples(plan)))
        ]
        usages = [breach.usage for breach in check(plan, PANDA, limits)]
        assert usages == pytest.approx([2, 2], rel=0.02)


def test_a_warped_motion_follows_the_chain_rule():
    curve = spline(one_joint(2, (0, -0.8), (1, 0.2)))
    warp = np.polynomial.Polynomial([0, 0.5, 0.3, 0.2])
    times_s = np.linspace(0.1, 0.9, 2001)
    joints = np.array([curve(warp(times_s), order) for order in range(4)])
    rates = np.array([warp.deriv(order)(times_s) for order in (1, 2, 3)])
    motion = ArmMotion.of(PANDA, joints[:3], joints[3]).warped(rates)
    pairs = (
        (motion.position_rad, motion.velocity_rad_s),
        (motion.velocity_rad_s, motion.acceleration_rad_s2),
        (motion.acceleration_rad_s2, motion.jerk_rad_s3),
        (motion.flange_velocity, motion.flange_acceleration),
    )
    for values, derivative in pairs:
        differences = np.gradient(values, times_s, axis=0)
        np.testing.assert_allclose(derivative[1:-1], differences[1:-1], atol=0.01)


def test_a_limit_is_met_exactly_at_the_quintics_known_peak():
    """A quintic's top speed is 15/8 of its mean."""
    just_enough_s = 15 / 8 * 1.5 / 2.175
    assert not breaches(one_joint(1, (0, 0), (1.001 * just_enough_s, 1.5)))
    (found,) = breaches(one_joint(1, (0, 0), (0.999 * just_enough_s, 1.5)))
    assert "speed of joint 1 reaches 2.177 rad/s, but the panda allows 2.175" in found


def test_steps_between_segments_are_found():
    straight = Plan.joints([0, 2], [READY_RAD, np.add(READY_RAD, 0.2)]).as_controller_runs_it(None)
    (found,) = breaches(straight)
    assert "steps by 0.1 rad/s" in found


def test_the_fr3_keeps_the_braking_curves_of_every_system():
    joints_rad = np.array([2.1, *READY_RAD[1:]])
    limits_rad_s = [arm.speed_limit_rad_s(joints_rad, np.ones(7))[0] for arm in (FR3, FR3_5_9)]
    assert limits_rad_s == pytest.approx([np.sqrt(12 * (2.90074 - 2.1)) - 0.652] * 2)
    assert "so near the end" in breaches(one_joint(4, (0, -1.0), (1.0, -0.16)), FR3)[-1]


LIMITS = """
default_velocity_scaling_factor: 0.1
joint_limits:
  panda_joint1: {max_velocity: 1, max_deceleration: -2, max_acceleration: 3}
  panda_joint2: {has_velocity_limits: false, max_velocity: 0, has_jerk_limits: true, max_jerk: 3e2}
  panda_joint3: {has_position_limits: true, min_position: -0.5, max_position: 9}
  panda_finger_joint1: {has_acceleration_limits: false, max_acceleration: 0.0}
"""


def test_a_file_of_limits_is_read_with_its_flags(tmp_path):
    (path := tmp_path / "joint_limits.yaml").write_text(LIMITS)
    ranges, speed, acceleration, jerk = read_limits(path, PANDA, "panda_", 0.5)
    assert (ranges.lower_rad[2], ranges.upper_rad[2]) == (-0.5, 2.8973)
    assert speed.maximum[:2].tolist() == [0.5, np.inf]
    assert acceleration.maximum[0] == 1.0
    assert jerk.maximum[1] == 150


def test_a_range_counts_whatever_its_flag_says_as_in_moveit(tmp_path):
    text = LIMITS.replace("has_position_limits: true", "has_position_limits: false")
    (path := tmp_path / "joint_limits.yaml").write_text(text)
    assert read_limits(path, PANDA, "panda_")[0].lower_rad[2] == -0.5


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("robot.arm: panda", "no joint_limits"),
        (LIMITS.replace("panda_", "fr3_"), "fr3_joint1 to joint7, but the joints are panda_"),
        (LIMITS.replace("max_velocity: 1", "max_velocity: 0"), "joint1: max_velocity must be"),
        (LIMITS.replace("max_velocity: 1", "max_velocty: 1"), "'max_velocty' is no limit"),
        (LIMITS.replace("max_position: 9", "max_position: -1"), "joint 3 .* no range"),
    ],
)
def test_a_bad_file_of_limits_is_named(text, cause, tmp_path):
    (path := tmp_path / "joint_limits.yaml").write_text(text)
    with pytest.raises(FileError, match=cause):
        read_limits(path, PANDA, "panda_")


@pytest.mark.parametrize("options", [["--duration", "60", "--sweep", "0.5"], ["--moves"]])
def test_excite_keeps_a_file_of_limits(options, tmp_path):
    (tmp_path / "limits.yaml").write_text(LIMITS)
    files = ["--limits", str(tmp_path / "limits.yaml"), "--out", str(tmp_path / "goal.yaml")]
    start = ["--start", *map(str, READY_RAD)]
    assert run(["excite", "--goal", "--amplitude", "0.4", *options, *start, *files]) == 0
    plan = read_goal(tmp_path / "goal.yaml", Rig()).plan
    assert_within_limits(plan)
    assert samples(plan)[:, 2].min() > -0.5
    assert abs(samples(plan, 2)[:, 0]).max() < 2
    assert abs(samples(plan, 3)[:, 1]).max() < 300


def test_the_items_of_a_sequence_are_joined_and_a_new_plan_replaces_them():
    out = one_joint(1, (0, 0), (1, 0.5))
    back = one_joint(1, (0, 0.5), (2, 0))
    sequence = PlanSequence()
    for plan, now_s in ((out, 0.0), (back, 3.0), (out, 3.01)):
        sequence.add(plan, now_s, np.array(READY_RAD))
    assert sequence.whole().times_s.tolist() == [0, 1, 3, 4]
    sequence.add(back, 10.0, out.values[-1, 0])
    assert sequence.whole() is back
    sequence.add(out, 20.0, np.array(READY_RAD))
    assert sequence.whole() is out
