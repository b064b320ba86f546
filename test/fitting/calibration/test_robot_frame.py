"""A rig says which part of the robot its mount refers to."""

import numpy as np
import pytest

from prb_net_ros.arm.franka import PANDA
from prb_net_ros.cli.main import run
from prb_net_ros.planning.excitation import excite
from prb_net_ros.settings.parameter_files import read_parameters
from support import bags

MOTION = excite(8, 0.3, 0.01, seed=1)


def take_of_a_marker_on_the_clamp(folder, has_joints):
    flange = MOTION.flange()
    clamp_m = flange.attach((0, 0, 0.1, 0, 0, 0, 1)).position
    rows = []
    for row, pose in enumerate(flange.poses()):
        time_s = MOTION.time_s[row]
        if has_joints:
            robot = bags.stamped("sensor_msgs/msg/JointState", time_s)
            robot.name = PANDA.joint_names()
            robot.position = np.array(MOTION.joints[0, row])
        else:
            robot = bags.pose_message(time_s, pose)
        rows.append((time_s, "/robot_state", robot))
        rows.append((time_s, "/tip_pose", bags.pose_message(time_s, clamp_m[row])))
    return bags.bag_of(folder, rows)


@pytest.mark.parametrize(
    ("has_joints", "given", "written"),
    [
        (False, "flange", "pose_topic"),
        (False, "end_effector", "end_effector"),
        (True, "flange", "flange"),
        (True, "pose_topic", "flange"),
    ],
)
def test_calibrate_names_the_frame_of_its_take(has_joints, given, written, tmp_path, capsys):
    take = take_of_a_marker_on_the_clamp(tmp_path / "take", has_joints)
    (tmp_path / "lab.yaml").write_text(f"robot.frame: {given}")
    options = ["--params", str(tmp_path / "lab.yaml"), "--out", str(tmp_path / "rig.yaml")]
    assert run(["calibrate", str(take), *options]) == 0
    assert read_parameters(tmp_path / "rig.yaml")["robot.frame"] == written
    assert ("need tool.translation" in capsys.readouterr().out) != has_joints
