"""The preview, the retimed plan and running without a marker, through the real nodes."""

import os
import pathlib
import signal
import time

import numpy as np
import pytest

pytest.importorskip("rclpy", reason="needs ROS 2 or the standalone extra")

from nav_msgs.msg import Path
from sensor_msgs.msg import JointState
from std_msgs.msg import Float64
from std_srvs.srv import SetBool
from trajectory_msgs.msg import JointTrajectory
from visualization_msgs.msg import Marker, MarkerArray

from prb_net_ros.arm.franka import PANDA
from prb_net_ros.common.files import shipped
from prb_net_ros.evaluation.benchmarks.settling import quintic_move
from prb_net_ros.messages.plans import joint_plan
from prb_net_ros.planning.retiming.retime import RetimedPlan
from prb_net_ros.planning.swing import held, joint_trajectory
from prb_net_ros.ros.wire import preview
from prb_net_ros.settings import Rig
from prb_net_ros.settings.parameter_files import read_parameters, write_parameters
from support.data import READY_RAD
from support.goals import one_joint
from support.scenes import LEVEL_ROD, write_pole

NO_MARKER = ["--params-file", shipped("config") / "no_marker.yaml"]


class Arm:
    """Publishes joint states with noisy efforts, at rest or along a trajectory."""

    def __init__(self, lab):
        self.node, self.joints_at, self.rng = lab.node, None, np.random.default_rng(0)
        self.states = lab.node.create_publisher(JointState, "robot_state", 50)
        lab.node.create_timer(0.005, self.publish)

    def run(self, message):
        self.joints_at = held(joint_trajectory(joint_plan([message], Rig())))
        self.started_s = time.time()

    def publish(self):
        state, now = JointState(name=PANDA.joint_names()), self.node.get_clock().now()
        state.header.stamp, state.position = now.to_msg(), list(map(float, READY_RAD))
        state.effort = self.rng.normal(1, 0.03, 7).tolist()
        if self.joints_at:
            time_s = np.array([now.nanoseconds * 1e-9 - self.started_s])
            state.position = self.joints_at(time_s)[0, 0, 0].tolist()
        self.states.publish(state)


def test_without_a_marker_a_plan_is_previewed_retimed_and_followed(lab):
    node = lab.start(
        "predictor", parameters={"model": "aluminium_rod", "rate": 20}, ros_args=NO_MARKER
    )
    arm, forecasts = Arm(lab), lab.listen(Path, "prb_net/path")
    retimed = lab.listen(JointTrajectory, "prb_net/plan/retimed")
    path = lab.listen(Path, "prb_net/preview/path")
    markers = lab.listen(MarkerArray, "prb_net/preview/markers")
    announced = lab.node.create_publisher(JointTrajectory, "prb_net/plan/announced", 1)
    lab.until(lambda: forecasts and announced.get_subscription_count())
    assert "not measured" in lab.status("model")["message"]

    plan = RetimedPlan(**vars(quintic_move(1.3)))
    announced.publish(preview.joint_trajectory(plan, PANDA.joint_names()))
    lab.until(lambda: retimed and path and markers)
    assert {m.ns for m in markers[-1].markers} >= {"planned/swing", "retimed/shapes"}
    assert np.ptp([p.pose.position.y for p in path[-1].poses]) > 0.5
    np.testing.assert_allclose(retimed[0].points[-1].positions, plan.positions[-1], atol=1e-6)
    assert len(retimed[0].points) > 10

    arm.run(retimed[0])
    lab.until(lambda: markers[-1].markers[0].action == Marker.DELETEALL)
    assert node.end() == 0


def test_without_a_marker_the_doctor_and_the_recorder_need_no_tip(lab, tmp_path):
    Arm(lab)
    doctor = lab.start("doctor", "--params", "no_marker", "--seconds", 1)
    lab.until(lambda: doctor.poll() is not None)
    assert "tip_pose" not in doctor.output
    assert "efforts" not in doctor.output
    parameters = {"directory": tmp_path, "autostart": True}
    recorder = lab.start("recorder", parameters=parameters, ros_args=NO_MARKER)
    assert not lab.status("take", lambda s: int(s["messages"]) > 300)["faults"]
    assert recorder.end() == 0
    (take,) = tmp_path.iterdir()
    assert read_parameters(take / "parameters.yaml")["tip.source"] == "none"


def test_a_plan_that_touches_is_marked_and_not_offered(lab, tmp_path):
    parameters = {**LEVEL_ROD, "rate": 20, "scene.file": write_pole(tmp_path)}
    node = lab.start("predictor", parameters=parameters, ros_args=NO_MARKER)
    Arm(lab)
    clearances = lab.listen(Float64, "prb_net/clearance")
    retimed = lab.listen(JointTrajectory, "prb_net/plan/retimed")
    markers = lab.listen(MarkerArray, "prb_net/preview/markers")
    announced = lab.node.create_publisher(JointTrajectory, "prb_net/plan/announced", 1)
    lab.until(lambda: clearances and announced.get_subscription_count())
    assert 0 <= clearances[-1].data < 0.35

    announced.publish(preview.joint_trajectory(quintic_move(1.3), PANDA.joint_names()))
    status = lab.status("plan", lambda status: "contact" in status["faults"])
    assert "the rod would touch 'pole'" in status["message"]
    lab.until(lambda: markers)
    contact = next(m for m in markers[-1].markers if m.ns == "planned/contact").points[0]
    assert np.hypot(contact.x - 1.9, contact.y - 0.35) < 0.12
    assert not retimed

    away = quintic_move(1.3, (-0.35, 0, 0, 0, 0, 0, 0))
    announced.publish(preview.joint_trajectory(away, PANDA.joint_names()))
    lab.until(lambda: retimed)
    assert "contact" not in lab.status("plan")["faults"]
    assert not lab.call("prb_net/attach_rod", SetBool, data=True).success
    assert node.end() == 0


TURN = one_joint(1, (0, 0), (2, 0.4))


def unheard_node(lab, **parameters):
    """Start a node to whose outputs nobody listens. Return it, and a way to announce a plan."""
    parameters = {**LEVEL_ROD, "rate": 20, **parameters}
    node = lab.start("predictor", parameters=parameters, ros_args=NO_MARKER)
    Arm(lab)
    publisher = lab.node.create_publisher(JointTrajectory, "prb_net/plan/announced", 1)
    lab.until(publisher.get_subscription_count)
    lab.status("robot", lambda status: "waiting" not in status["faults"])

    def announce(plan, wanted, names=None):
        """Return the status once it is as wanted."""
        publisher.publish(preview.joint_trajectory(plan, names or PANDA.joint_names()))
        return lab.status("plan", wanted)

    return node, announce


def says(verdict, text=""):
    return lambda status: status["verdict"] == verdict and text in status["verdict_text"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("plan", "parameters", "cause"),
    [
        (one_joint(1, (0, 0), (130, 0.4)), {}, "the limit for retiming is 120"),
        (TURN, {"robot.frame": "pose_topic"}, "tool.translation"),
        (TURN, {"model": "auto", "tip.source": "marker"}, "no tracker model"),
    ],
)
def test_a_plan_that_cannot_be_checked_is_a_fault_with_nobody_listening(
    plan, parameters, cause, lab
):
    _, announce = unheard_node(lab, **parameters)
    status = announce(plan, says("unchecked", cause))
    assert "retime" in status["faults"]
    assert "NOT checked" in status["message"]


@pytest.mark.slow
def test_a_plan_that_retiming_refuses_is_still_checked_and_the_faults_stay(lab, tmp_path):
    _, announce = unheard_node(lab, **{"scene.file": write_pole(tmp_path)})
    announce(one_joint(1, (0, 0), (6, 2.95)), says("contact", "'pole'"))
    # Longer than a mere warning stays.
    lab.pause(5.5)
    status = lab.status("plan")
    assert {"contact", "retime"} <= set(status["faults"].split())
    assert "joint 1 reaches 2.95" in status["message"]


@pytest.mark.slow
def test_an_unreadable_plan_ends_the_verdict_on_the_one_before(lab):
    _, announce = unheard_node(lab)
    assert "the tip will travel" in announce(TURN, says("clear"))["verdict_text"]
    status = announce(TURN, says("unchecked", "unknown joints"), list("abcdefg"))
    assert "retime" in status["faults"]


@pytest.mark.slow
def test_the_verdict_follows_the_scene(lab, tmp_path):
    scene = write_pole(tmp_path, y_m=-1.0)
    _, announce = unheard_node(lab, **{"scene.file": scene})
    announce(TURN, says("clear", "'pole'"))
    write_pole(tmp_path)
    assert "contact" in lab.status("plan", says("contact"))["faults"]
    scene.unlink()
    assert "retime" in lab.status("plan", says("unchecked", "lab.scene"))["faults"]
    write_pole(tmp_path, y_m=-1.0)
    lab.status("plan", says("clear"))


def helpers_of(node):
    lists = pathlib.Path(f"/proc/{node.pid}/task").glob("*/children")
    return [int(pid) for children in lists for pid in children.read_text().split()]


@pytest.mark.slow
def test_a_helper_that_dies_is_a_fault_and_the_next_plan_is_checked(lab):
    node, announce = unheard_node(lab)
    announce(TURN, says("clear"))
    (helper,) = helpers_of(node)
    os.kill(helper, signal.SIGSTOP)
    try:
        announce(TURN, says("pending"))
    finally:
        os.kill(helper, signal.SIGKILL)
    assert "retime" in lab.status("plan", says("unchecked", "helper process ended"))["faults"]
    announce(TURN, says("clear"))


@pytest.mark.slow
def test_a_steered_goal_is_previewed_beside_its_wanted_path(lab, tmp_path):
    lab.start("predictor", parameters={**LEVEL_ROD, "rate": 10}, ros_args=NO_MARKER)
    Arm(lab)
    markers = lab.listen(MarkerArray, "prb_net/preview/markers")
    lab.status("robot", lambda status: "waiting" not in status["faults"])
    write_parameters(tmp_path / "rod.yaml", LEVEL_ROD)
    (tmp_path / "path.csv").write_text("t,x,y,z\n0,2.1,0.2,0.3\n1,2.1,-0.2,0.4\n")
    files = "--params", tmp_path / "rod.yaml", "--out", tmp_path / "goal.yaml"
    steer = lab.start("steer", tmp_path / "path.csv", "--start", *READY_RAD, *files)
    assert lab.ended(steer, 120) == 0

    def drawn():
        return {marker.ns: marker for marker in markers[-1].markers} if markers else {}

    lab.until(lambda: "wanted" in drawn())
    assert [point.y for point in drawn()["wanted"].points] == pytest.approx([0.2, -0.2])
    assert "planned/path" in drawn()
