"""The commands without a running robot, for an arm that a URDF describes."""

import argparse
import shutil
from dataclasses import replace

import numpy as np
import pytest

from prb_net_ros.cli import options
from prb_net_ros.cli.main import run
from prb_net_ros.common.errors import TrainingError
from prb_net_ros.fitting.torque_take import TorqueTake
from prb_net_ros.geometry import poses
from prb_net_ros.messages.goals import read_goal
from prb_net_ros.planning.safety.checker import controller_spline
from prb_net_ros.recordings.bags.reader import read_streams
from prb_net_ros.recordings.bags.take import Take
from prb_net_ros.recordings.dataset import read_dataset
from prb_net_ros.settings import Rig, Settings
from prb_net_ros.sim.described_lab import level_mount
from support import bags
from support.described import (
    ACCELERATION_RAD_S2,
    ARM,
    NAMES,
    START_RAD,
    TEXT,
    URDF,
    changed,
    write_params,
)

MOUNT = level_mount(ARM, START_RAD)
START = ["--start", *map(str, START_RAD)]
ARGUMENTS = argparse.Namespace(
    params=[], ros_args=[], robot_topic=None, tip_topic=None, tip_name=None
)


def rig_options(folder, text=TEXT):
    (folder / "arm.urdf").write_text(text)
    mount = {"mount_translation": MOUNT[:3], "mount_rotation": MOUNT[3:]}
    return ["--params", str(write_params(folder, robot_description="arm.urdf", **mount))]


def test_excite_keeps_the_files_limits_and_needs_a_start(tmp_path, capsys):
    command = ["excite", *rig_options(tmp_path), "--out", str(tmp_path / "goal.yaml")]
    assert run(command) == 1
    assert "give --start" in capsys.readouterr().err
    assert run([*command, *START, "0"]) == 1
    assert "expected 6 finite numbers for the lab_arm, not 7" in capsys.readouterr().err
    assert run([*command, *START, "--goal", "--duration", "6", "--amplitude", "0.6"]) == 0
    goal = read_goal(tmp_path / "goal.yaml", Rig(robot_description=URDF))
    assert goal.joint_names == NAMES
    accelerations = controller_spline(goal.plan)(np.linspace(0.1, 6, 3000), 2)
    assert 0.3 < abs(accelerations).max() / ACCELERATION_RAD_S2 < 0.81


def test_a_move_is_placed_and_reported_with_the_files_names_as_text(tmp_path, capsys):
    name = "&lt;script&gt;alert(1)&lt;/script&gt;"
    unread = '<mesh filename="gone.stl"/>'
    text = changed('"fore"', f'"{name}"', '<box size="0.3 0.07 0.07"/>', unread)
    files = ["--out", str(tmp_path / "goal.yaml"), "--html", str(tmp_path / "goal.html")]
    joints = ["--joints", *map(str, START_RAD + 0.1)]
    rod = ["--model", "aluminium_rod", *rig_options(tmp_path, text)]
    assert run(["place", *rod, *START, *joints, *files]) == 0
    said = capsys.readouterr()
    assert "NOT checked for contacts: <script>alert(1)</script>" in said.err
    assert "touches neither" not in said.out
    assert "<script>alert" not in (tmp_path / "goal.html").read_text()


def write_take(folder):
    """A bag with the URDF on its topic, whose continuous joint wraps, and its true angles."""
    description = bags.blank(bags.STORE, "std_msgs/msg/String")
    description.data = TEXT
    rows = [(0.0, "/robot_description", description)]
    times_s = np.arange(0, 3, 0.004)
    joints_rad = START_RAD + np.outer(np.sin(times_s), [0.2, 0, 0.1, 0, 0, 0.3])
    joints_rad[:, 5] += 2.9
    for time_s, angles_rad in zip(times_s, joints_rad, strict=True):
        state = bags.stamped("sensor_msgs/msg/JointState", time_s)
        state.name = NAMES[::-1]
        state.position = np.angle(np.exp(1j * angles_rad[::-1]))
        state.effort = angles_rad
        tip_m = poses.apply(ARM.flange_pose(angles_rad), (1.0, 0.0, 0.0))
        rows += [
            (time_s, "/joint_states", state),
            (time_s, "/tip_pose", bags.pose_message(time_s, tip_m)),
        ]
    return bags.bag_of(folder / "bag", rows), joints_rad


def test_a_bag_is_converted_by_the_description_on_its_topic(tmp_path):
    bag, joints_rad = write_take(tmp_path)
    assert run(["convert", str(bag), "--out", str(tmp_path / "take.csv")]) == 0
    recording = read_dataset(tmp_path / "take.csv")
    assert np.allclose(recording.joints[:700, :6], joints_rad[:700], atol=1e-3)
    assert np.allclose(
        recording.base.position[:700], ARM.flange_poses(joints_rad)[:700, :3], atol=1e-3
    )


def test_motor_currents_are_not_taken_for_torques(tmp_path):
    bag, _ = write_take(tmp_path)
    rig = Rig(robot_description=URDF, tip_source="none")
    assert TorqueTake.of("bag", read_streams(bag, rig), rig).torques_n_m.shape[1] == 6
    rig = replace(rig, robot_effort=Settings.from_files("universal_robots").robot_effort)
    with pytest.raises(TrainingError, match="currents"):
        TorqueTake.of("bag", read_streams(bag, rig), rig)


def test_a_take_can_be_moved_and_its_rig_file_outlives_it(tmp_path):
    take = Take(tmp_path, Rig().parameters())
    take.store_description(ARM.description)
    take.stop()
    moved = take.folder.rename(tmp_path / "moved")
    options.rig_writer(tmp_path / "rig.yaml", ARGUMENTS)(options.rig_of(moved, ARGUMENTS))
    shutil.rmtree(moved)
    arm = Settings.from_files(tmp_path / "rig.yaml").arm
    assert arm.flange_pose(START_RAD) == ARM.flange_pose(START_RAD)
