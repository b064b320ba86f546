"""Each driver's message type through predictor, recorder and converter, over DDS."""

import re
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

from prb_net_ros.cli.main import run
from prb_net_ros.recordings.dataset import read_dataset
from prb_net_ros.settings.parameter_files import write_parameters
from support import interfaces

POSE, STATE = "geometry_msgs/msg/PoseStamped", "franka_msgs/msg/FrankaRobotState"
SET_UPS = [
    ("franka_fork", "franka_msgs/msg/FrankaState", "mocap4r2_msgs/msg/Markers"),
    ("franka_flat", STATE, "mocap4r2_msgs/msg/RigidBodies"),
    ("franka_nested", STATE, "motion_capture_tracking_interfaces/msg/NamedPoseArray"),
    ("mocap", POSE, "vicon_receiver/msg/Position"),
    ("mocap", POSE, "tf2_msgs/msg/TFMessage"),
    (None, "sensor_msgs/msg/JointState", "geometry_msgs/msg/PointStamped"),
    (None, POSE, "geometry_msgs/msg/TransformStamped"),
    (None, POSE, POSE),
]


def environment(family):
    if family and not interfaces.ARE_BUILT:
        pytest.skip("the drivers' message packages are not built; `make test` builds them")
    return interfaces.environment(*[family, "mocap"] * bool(family))


@pytest.mark.parametrize(("family", "robot_type", "tip_type"), SET_UPS)
def test_a_driver_that_appears_later(family, robot_type, tip_type, lab, simulated, tmp_path):
    from nav_msgs.msg import Path as PathMessage

    from prb_net_ros.ros.tools.demo import timed_position
    from support.drivers import RIG, ROWS

    write_parameters(tmp_path / "rig.yaml", RIG.parameters() | {"rate": 20, "horizon": 0.2})
    common = {"env": environment(family), "ros_args": ["--params-file", tmp_path / "rig.yaml"]}
    paths, takes = lab.listen(PathMessage, "prb_net/path"), tmp_path / "takes"
    lab.start("predictor", **common)
    recorder = lab.start(
        "recorder",
        parameters={"directory": takes, "autostart": "true", "convert": "false"},
        **common,
    )
    lab.status("take")
    lab.status("robot")
    driver = lab.start(robot_type, tip_type, module="support.drivers", env=common["env"])
    lab.until(lambda: driver.poll() is not None)
    assert driver.returncode == recorder.end() == 0

    truth, first_s = simulated[ROWS], int(re.search(r"first stamp (\d+)", driver.output)[1]) * 1e-9
    ahead = np.array([timed_position(path.poses[10]) for path in paths])[5:-3]
    errors = ahead[:, 1:] - truth.tip[np.round((ahead[:, 0] - first_s) / 0.004).astype(int), :3]
    assert np.median(np.linalg.norm(errors, axis=1)) < 0.01

    (take,), results = takes.iterdir(), []
    for statement in ("SELECT 1", "DROP TABLE message_definitions"):
        with closing(sqlite3.connect(next(take.glob("*.db3")))) as db:
            db.execute(statement)
        assert run(["convert", str(take), "--out", str(tmp_path / "out.csv")]) == 0
        results.append(read_dataset(Path(tmp_path / "out.csv")))
    np.testing.assert_array_equal(results[0].tip, results[1].tip)
    nearest = np.linalg.norm(results[0].tip_in_base()[:, None] - truth.tip_in_base(), axis=2).min(1)
    assert np.median(nearest) < 0.003
    assert (results[0].joints is None) == (robot_type == POSE)


def test_a_type_that_is_not_installed_is_named(lab):
    lab.start("predictor")
    lab.start(*SET_UPS[0][1:], module="support.drivers", env=environment("franka_fork"))
    assert (
        "franka_msgs/msg/FrankaState is not installed"
        in lab.status("robot", lambda s: "message" in s["faults"])["message"]
    )
