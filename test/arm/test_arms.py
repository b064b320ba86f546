"""The right arm's limits and names, in the motions that we write for it."""

import numpy as np
import pytest

from prb_net_ros import PrbNetError
from prb_net_ros.arm.franka import FR3, PANDA
from prb_net_ros.arm.known_arms import ARMS, choose_arm, unknown_arm_warning
from prb_net_ros.cli.main import run
from prb_net_ros.messages.goals import read_goal
from prb_net_ros.planning.excitation import excite, moves_and_pauses
from prb_net_ros.settings import Rig
from support.data import READY_RAD


@pytest.mark.parametrize(
    ("name", "prefix", "arm"),
    [("", "left_panda_", PANDA), ("", "fer_", PANDA), ("", "franka_fr3_", FR3), ("fr3", "a_", FR3)],
)
def test_an_arm_is_known_by_its_names_or_the_parameter(name, prefix, arm):
    assert choose_arm(name, prefix) is arm
    assert unknown_arm_warning(name, prefix) is None


def test_another_arm_is_told_that_it_needs_its_pose_topic():
    with pytest.raises(PrbNetError, match="pose topic"):
        choose_arm("", "iiwa_")
    assert choose_arm("", "left_") is PANDA
    assert "pose topic" in unknown_arm_warning("", "left_")


@pytest.mark.parametrize("arm", ARMS.values(), ids=ARMS)
@pytest.mark.parametrize("seed", range(4))
def test_every_motion_keeps_within_its_arms_limits(arm, seed):
    start = tuple(
        np.random.default_rng(seed).uniform(arm.position_min_rad + 0.3, arm.position_max_rad - 0.3)
    )
    for motion in (
        excite(12, 0.4, 0.004, seed, start, 1.5, 0.5 * (seed % 2), arm),
        moves_and_pauses(20, 0.4, 0.004, seed, start, arm),
    ):
        angles, rates, accelerations = motion.joints[:3]
        np.testing.assert_allclose(angles[[0, -1]], [start, start], atol=1e-5)
        assert (arm.position_min_rad < angles).all()
        assert (angles < arm.position_max_rad).all()
        assert (abs(rates) <= arm.speed_limit_rad_s(angles, rates)).all()
        assert (abs(accelerations) <= 0.81 * arm.acceleration_rad_s2).all()


def test_a_sweep_is_wide_and_off_by_default():
    plain, swept = (excite(30, 0.15, 0.01, 0, READY_RAD, 1.5, rad).joints[0] for rad in (0, 0.5))
    np.testing.assert_array_equal(plain, excite(30, 0.15, 0.01).joints[0])
    assert np.ptp(swept, axis=0).mean() > 2 * np.ptp(plain, axis=0).mean()


def test_a_goal_for_an_fr3_has_its_names_and_takes_its_poses(tmp_path):
    start, out = ["--start", *map(str, [0, 0, 0, -2, 0, 4.1, 0])], tmp_path / "goal.yaml"
    assert run(["excite", "--goal", *start, "--out", str(out)]) == 1
    assert not out.exists()
    assert run(["excite", "--goal", *start, "--out", str(out), "--params", "franka_ros2"]) == 0
    assert read_goal(out, Rig()).joint_names[0] == "fr3_joint1"
