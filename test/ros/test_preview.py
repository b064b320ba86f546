"""The preview, the retimed plan and running without a marker, through the real nodes."""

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
from prb_net_ros.evaluation.benchmarks.settling import LEVEL_MOUNT, quintic_move
from prb_net_ros.messages.plans import joint_plan
from prb_net_ros.planning.retiming.retime import RetimedPlan
from prb_net_ros.planning.swing import held, joint_trajectory
from prb_net_ros.ros.wire import preview
from prb_net_ros.settings import Rig
from prb_net_ros.settings.parameter_files import read_parameters
from support.data import READY_RAD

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
    scene = tmp_path / "lab.scene"
    scene.write_text("lab\n* pole\n1\ncylinder\n0.01 3\n1.9 0.35 0\n0 0 0 1\n0 0 0 0\n.\n")
    parameters = {
        "model": "aluminium_rod",
        "rate": 20,
        "scene.file": scene,
        "mount.translation": list(LEVEL_MOUNT[:3]),
        "mount.rotation": list(LEVEL_MOUNT[3:]),
    }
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
