"""The real predictor, in its own process, over DDS."""

import os
import pathlib
import re
import signal
import subprocess
import sys

import numpy as np
import pytest

pytest.importorskip("rclpy", reason="needs ROS 2 or the standalone extra")

from geometry_msgs.msg import PoseStamped, PoseWithCovarianceStamped
from nav_msgs.msg import Path
from rcl_interfaces import srv
from rclpy.parameter import Parameter
from sensor_msgs.msg import JointState
from trajectory_msgs import msg as trajectories
from visualization_msgs.msg import MarkerArray

from prb_net_ros.common.files import shipped
from prb_net_ros.messages.samples import stamp_of, to_ns
from prb_net_ros.network.model import Model
from prb_net_ros.recordings.dataset import write_dataset
from prb_net_ros.recordings.playback import Event
from prb_net_ros.ros.tools.demo import timed_position
from prb_net_ros.ros.tools.replay import to_message
from prb_net_ros.settings import Settings
from support.data import READY_RAD, SOURCES, foam_from


def prb_net(*arguments):
    command = [sys.executable, "-m", "prb_net_ros", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=180, check=False)


def test_markers_come_whole_and_in_order_at_the_highest_rate(lab):
    lab.start("predictor", parameters={"rate": 1000})
    heard = lab.listen(MarkerArray, "prb_net/markers")
    lab.start("replay", "--loop")
    lab.until(lambda: len(heard) > 10)
    stamps = [to_ns(stamp_of(heard[k].markers[0])) for k in range(10)]
    assert stamps == sorted(set(stamps))
    assert {m.ns for m in heard[9].markers} >= {"rod", "future", "path", "uncertainty", "measured"}


def test_all_outputs_agree_and_stop_and_recover_with_the_robot(lab, simulated, tmp_path):
    write_dataset(tmp_path / "short.csv", simulated[1000:1750])
    predictor = lab.start("predictor", parameters={"rate": 25, "lookahead": 0.5})
    kinds = {
        "path": Path,
        "trajectory": trajectories.MultiDOFJointTrajectory,
        "tip": PoseWithCovarianceStamped,
        "rod_state": JointState,
        "markers": MarkerArray,
    }
    heard = {name: lab.listen(kind, f"prb_net/{name}") for name, kind in kinds.items()}
    assert "waiting" in lab.status("robot")["faults"]
    replay = lab.start("replay", tmp_path / "short.csv", "--plan")
    lab.status("plan", lambda status: status["source"] == "plan")
    assert "/robot_state: " in lab.status("robot", lambda s: "silent" in s["faults"])["message"]
    assert replay.wait(20) == 0

    path, trajectory, tip = (heard[name][-1] for name in ("path", "trajectory", "tip"))
    rows = np.array([timed_position(pose) for pose in path.poses])
    assert path.header == path.poses[0].header == trajectory.header == heard["rod_state"][-1].header
    np.testing.assert_allclose(rows[:, 0] - rows[0, 0], np.arange(251) * 0.004, atol=1e-6)
    assert np.linalg.norm(simulated.tip[1650:1750, :3] - rows[0, 1:], axis=1).min() < 0.005
    assert trajectory.points[250].transforms[0].translation.x == rows[250, 1]
    assert (tip.header, tip.pose.pose) == (path.poses[125].header, path.poses[125].pose)
    assert np.linalg.eigvalsh(tip.pose.covariance.reshape(6, 6)).min() > 0
    assert len(heard["rod_state"][-1].velocity) == 14
    assert {marker.header.frame_id for marker in heard["markers"][-1].markers} == {"panda_link0"}
    topics = lab.node.get_publisher_names_and_types_by_node("prb_net", lab.namespace)
    assert {name.rpartition("/")[2] for name, _ in topics} - {"rosout", "parameter_events"} == {
        *kinds,
        "clearance",
        "diagnostics",
        "retimed",
    }

    count = len(heard["path"])
    lab.pause(0.5)
    assert len(heard["path"]) == count
    replay = lab.start("replay", "--loop")
    lab.until(lambda: len(heard["path"]) > count + 5)
    assert lab.status("plan")["source"] == "auto"
    assert predictor.end(signal.SIGTERM) == replay.end() == 0


def test_plans_are_followed_or_refused_and_the_node_lives_on(lab):
    predictor = lab.start("predictor", parameters={"rate": 20, "model": "aluminium_rod"})
    robot = lab.node.create_publisher(JointState, "robot_state", 10)
    tip = lab.node.create_publisher(PoseStamped, "tip_pose", 10)
    joints = lab.node.create_publisher(trajectories.JointTrajectory, "prb_net/plan/joints", 1)
    cartesian = lab.node.create_publisher(
        trajectories.MultiDOFJointTrajectory, "prb_net/plan/cartesian", 1
    )
    names, paths = [f"panda_joint{k}" for k in range(1, 8)], lab.listen(Path, "prb_net/path")

    def send():
        robot.publish(JointState(name=names, position=READY_RAD))
        tip.publish(to_message(Event(0, "tip", np.array([1.65, -1.34, 0.33])), 0))

    def joint_plan(names, position, seconds=(30,)):
        points = [trajectories.JointTrajectoryPoint(positions=position) for _ in seconds]
        for point, second in zip(points, seconds, strict=True):
            point.time_from_start.sec = second
        return trajectories.JointTrajectory(joint_names=names, points=points)

    lab.node.create_timer(0.01, send)
    lab.until(lambda: paths)
    elsewhere = to_message(Event(0, "plan", np.eye(14)[7:8]), 0)
    elsewhere.header.frame_id = "map"
    for publisher, plan, reason in (
        (joints, joint_plan(names, [np.nan] * 7), "NaN"),
        (joints, joint_plan(names, READY_RAD, (2, 1)), "do not rise"),
        (joints, joint_plan(list("abcdefg"), READY_RAD), "unknown joints"),
        (joints, joint_plan(names, READY_RAD, range(20_001)), "20000"),
        (cartesian, elsewhere, "frame is 'map'"),
    ):
        publisher.publish(plan)
        status = lab.status("plan", lambda s, reason=reason: reason in s["message"])
        assert status["message"].startswith(publisher.topic_name)
        assert status["source"] != "plan"
    joints.publish(joint_plan(names, READY_RAD))
    lab.status("plan", lambda status: status["source"] == "plan")
    joints.publish(trajectories.JointTrajectory())
    lab.status("plan", lambda status: status["source"] == "auto")
    assert predictor.end() == 0
    assert "SIMULATED" in predictor.output


def test_parameters_are_declared_described_and_checked(lab):
    lab.start("predictor", parameters={"horizon": 2})
    names = lab.call("prb_net/list_parameters", srv.ListParameters).result.names
    assert set(names) - {"use_sim_time", "start_type_description_service"} == set(
        Settings().parameters()
    )
    described = lab.call(
        "prb_net/describe_parameters", srv.DescribeParameters, names=list(Settings().parameters())
    )
    assert all(descriptor.description for descriptor in described.descriptors)
    changes = [
        Parameter(n, value=v).to_parameter_msg()
        for n, v in (("horizon", -1.0), ("model", "x"), ("horizon", 0.1))
    ]
    results = lab.call("prb_net/set_parameters", srv.SetParameters, parameters=changes).results
    assert [result.successful for result in results] == [False, False, True]
    paths = lab.listen(Path, "prb_net/path")
    lab.start("replay")
    assert len(lab.until(lambda: paths)[0].poses) == 26


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["-p", "model:=absent"], "neither a file nor a shipped name"),
        (["-p", "horizon:=long"], "horizon must be"),
        (["-p", "robot.topik:=a"], "did you mean robot.topic"),
        (["-p", "tip.topic:=a b"], "not a valid topic name"),
        (["--params-file", "absent.yaml"], "absent.yaml"),
    ],
)
@pytest.mark.realtime
def test_a_wrong_start_gives_one_message(arguments, message):
    done = prb_net("predictor", "--ros-args", *arguments)
    assert done.returncode == 1
    assert message in done.stderr
    assert "Traceback" not in done.stderr


@pytest.mark.realtime
@pytest.mark.parametrize("source", SOURCES)
def test_the_demo_is_nearly_as_good_as_offline(source, tmp_path):
    write_dataset(tmp_path / "foam.csv", foam_from(source, 4)[:3750])
    done = prb_net("demo", tmp_path / "foam.csv", "--plot", tmp_path / "demo.png")
    assert done.returncode == 0, done.stderr
    assert float(re.search(r"([\d.]+) times offline", done.stdout)[1]) <= 1.25
    assert "without a plan" in done.stdout
    assert (tmp_path / "demo.png").exists()
    page = (tmp_path / "demo.html").read_text()
    assert page.count('<button role="tab">') == 3
    assert "live over ROS 2, with a plan" in page


def test_the_doctor_finds_topics_and_faults(lab):
    alone = lab.start("doctor", "--seconds", 1)
    assert alone.wait(60) == 1
    assert "start the robot and mocap drivers" in alone.output
    rig = {
        "robot.topic": "franka/current_pose",
        "tip.topic": "vrpn/rod",
        "mocap.translation": "[0.0,0.0,4.0]",
    }
    replay = lab.start("replay", "--loop", "--wait", 0, parameters=rig)
    lab.until(lambda: "playing" in replay.output)
    lab.node.create_subscription(trajectories.JointTrajectory, "arm/joint_trajectory", print, 1)
    doctor = lab.start("doctor", "--seconds", 4)
    assert doctor.wait(60) == 0, "a rig that is not calibrated yet is no fault"
    assert "prb-net calibrate" in doctor.output
    assert (
        f'tip.topic: "{lab.namespace}/vrpn/rod"' in doctor.output.partition("Parameters to use")[2]
    )
    assert f"{lab.namespace}/arm/joint_trajectory" in doctor.output.partition("plan_topics")[2]
    assert "not calibrated yet" in doctor.output
    assert "Clock of" in doctor.output
    assert "Sample rejected" not in doctor.output


def test_without_rclpys_private_wait_set_the_public_executor_serves(lab):
    paths = lab.listen(Path, "prb_net/path")
    predictor = lab.start("predictor", parameters={"rate": 20}, module="support.other_rclpy")
    lab.start("replay")
    lab.until(lambda: len(paths) > 10)
    assert predictor.end() == 0
    assert "falling back to the public executor" in predictor.output


def test_model_auto_says_what_it_needs_then_forecasts_and_saves(lab, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    paths = lab.listen(Path, "prb_net/path")
    predictor = lab.start("predictor", parameters={"model": "auto", "rate": 10})
    assert "move the arm" in lab.status("model", lambda s: "move" in s["learning"])["message"]
    assert not lab.call("prb_net/save_model").success
    lab.start("replay", shipped("config") / "demo" / "simulated_unknown_rod.csv", "--loop")
    lab.status("robot", lambda status: status["faults"] == "")
    assert not paths
    lab.until(lambda: paths, 240)
    saved = lab.call("prb_net/save_model")
    assert Model.load(saved.message).card.length_m == pytest.approx(1.4, abs=0.02)

    tasks = pathlib.Path(f"/proc/{predictor.pid}/task").glob("*/children")
    (fitter,) = (int(pid) for task in tasks for pid in task.read_text().split())
    os.kill(fitter, signal.SIGKILL)
    assert "fitting process ended" in lab.status("model", lambda s: "fit" in s["faults"])["message"]
    count = len(paths)
    lab.until(lambda: len(paths) > count + 3)
    assert predictor.end() == 0
