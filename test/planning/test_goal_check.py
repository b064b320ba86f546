"""What `send` learns of a goal from the model and the scene that it is given."""

import numpy as np
import pytest

from prb_net_ros import PlanError, Settings
from prb_net_ros.planning.clearance.scene import Scene
from prb_net_ros.planning.clearance.scene_file import read_scene
from prb_net_ros.planning.goal_check import check_goal
from prb_net_ros.planning.problem import RetimingProblem
from prb_net_ros.planning.swing import held, joint_trajectory
from support.goals import MOUNT, one_joint
from support.networks import aluminium
from support.scenes import write_pole

TURN = one_joint(1, (0, 0), (8, 0.4))


def check(plan, scene, **settings):
    return check_goal(plan, Settings(**MOUNT, **settings), aluminium(), "panda_", scene)


def test_a_slow_turn_of_the_base_takes_the_tip_along_a_level_arc():
    rod = RetimingProblem.of(TURN, Settings(**MOUNT), aluminium()).rod
    x_m, y_m, z_m = rod.roll_out(held(joint_trajectory(TURN)), np.arange(2) / 50).position[0, 0]
    found = check(TURN, Scene())
    arc_m = 0.4 * np.hypot(x_m, y_m)
    assert found.tip == pytest.approx((arc_m, arc_m, z_m, z_m), abs=0.03)
    assert not found.contact
    assert "no scene" in found.findings[-1]


@pytest.mark.parametrize("duration_s", [8, 300])
def test_a_contact_is_found_however_long_the_goal_lasts(duration_s, tmp_path):
    found = check(one_joint(1, (0, 0), (duration_s, 0.4)), read_scene(write_pole(tmp_path)))
    assert "the rod would touch 'pole'" in found.contact
    assert 0.35 < found.clearance.rod.time_s / duration_s < 0.5


def test_no_default_stands_in_for_the_users_rod(tmp_path):
    scene = read_scene(write_pole(tmp_path))
    without_model = check_goal(TURN, Settings(**MOUNT), None, "panda_", scene)
    without_mount = check_goal(TURN, Settings(), aluminium(), "panda_", scene)
    for found, remedy in (without_model, "--model"), (without_mount, "no mount"):
        assert found.tip is None
        assert "NOT checked against the scene" in found.unchecked[0]
        assert remedy in found.unchecked[0]


def test_a_check_that_fails_is_a_refusal_only_with_a_scene(tmp_path):
    assert "tool.translation" in check(TURN, Scene(), robot_frame="pose_topic").unchecked[0]
    with pytest.raises(PlanError, match=r"cannot be checked against the scene.*tool\.translation"):
        check(TURN, read_scene(write_pole(tmp_path)), robot_frame="pose_topic")
