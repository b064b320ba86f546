"""The manual's commands, one after another, on the simulated lab's soft arm."""

import re

import numpy as np
import pytest

pytest.importorskip("rclpy", reason="needs ROS 2 or the standalone extra")
pytest.importorskip("mujoco", reason="needs MuJoCo")

from geometry_msgs.msg import PoseStamped
from sensor_msgs.msg import JointState

from prb_net_ros.arm.franka import PANDA
from prb_net_ros.common.files import shipped
from prb_net_ros.geometry import poses
from prb_net_ros.messages.goals import format_goal
from prb_net_ros.messages.samples import xyz_of
from prb_net_ros.planning.swing import SWING_S, rms_swing_m
from prb_net_ros.sim.lab import MOCAP_IN_ROBOT
from support import interfaces
from support.data import READY_RAD
from support.goals import through

pytestmark = pytest.mark.skipif(not interfaces.ARE_BUILT, reason="run `make test` first")
POINTS_M = [(1.7, 0.6, 0.5), (1.6, -0.5, 0.1), (1.8, 0.0, 0.7)]
MARKER_HZ = 125


class Session:
    """Runs commands in a folder, beside a running lab."""

    def __init__(self, lab, folder):
        self.lab = lab
        self.folder = folder
        self.goal = folder / "goal.yaml"
        self.model = folder / "rod.onnx"
        self.params = "sim"

    def run(self, *arguments):
        command = self.lab.start(*arguments, env=interfaces.environment("control"))
        assert self.lab.ended(command, 120) == 0, command.output
        return command.output

    def send(self):
        return self.run("send", self.goal, "--params", self.params, "--yes")

    def recorded_send(self):
        """Send the goal, and return its take."""
        recorder = self.lab.start(
            "recorder",
            parameters={"autostart": True, "convert": False, "directory": self.folder},
            ros_args=["--params-file", shipped("config") / "sim.yaml"],
        )
        self.lab.status("take", lambda status: int(status.get("messages", 0)) > 500)
        self.send()
        self.lab.pause(1.5)
        assert recorder.end() == 0
        return max(self.folder.glob("take_*"))

    def fit(self):
        self.run("excite", "--goal", "--sweep", 0.5, "--params", "sim", "--out", self.goal)
        fit = self.lab.start("fit", self.recorded_send(), "--out", self.model, ros=False)
        assert self.lab.ended(fit, 300) == 0
        self.params = f"sim,{self.folder / 'rod.rig.yaml'}"

    def place(self, *target):
        files = "--model", self.model, "--params", self.params, "--out", self.goal
        return self.run("place", *files, *target)

    def steer(self, *options):
        files = "--model", self.model, "--params", self.params, "--out", self.goal
        return self.run("steer", self.folder / "path.csv", *files, *options)

    def calm(self):
        return self.run("calm", "--model", self.model, "--params", self.params, "--yes")

    def heard(self, kind, topic, count):
        """Return the next messages. Listening all the time would take the commands' core."""
        heard = self.lab.listen(kind, topic)
        self.lab.until(lambda: len(heard) >= count)
        self.lab.node.destroy_subscription(heard.subscription)
        return [heard[index] for index in range(count)]

    def tips_m(self):
        markers = self.heard(PoseStamped, "tip_pose", round(SWING_S * MARKER_HZ))
        return np.array([poses.apply(MOCAP_IN_ROBOT, xyz_of(m.pose.position)) for m in markers])

    def joints_rad(self):
        return np.array(self.heard(JointState, "joint_states", 1)[0].position)

    def write_there_and_back(self, start_rad):
        offsets_rad = np.subtract(start_rad, READY_RAD) + np.outer([0, 0.05, 0], np.eye(7)[0])
        self.goal.write_text(format_goal(PANDA.joint_names(), through([0, 2, 4], offsets_rad)))


def run_the_manual(session):
    session.fit()
    session.lab.until(lambda: rms_swing_m(session.tips_m()) < 0.002, 120)

    for point_m in POINTS_M:
        assert "with the gains of" in session.place("--", *point_m)
        session.send()
        tips_m = session.tips_m()
        miss_m = np.linalg.norm(tips_m.mean(0) - point_m)
        print(f"miss {100 * miss_m:.2f} cm, swing {100 * rms_swing_m(tips_m):.2f} cm")
        assert miss_m < 0.01
        assert rms_swing_m(tips_m) < 0.003

    session.place("--joints", *READY_RAD)
    session.send()
    assert 0.01 < abs(session.joints_rad() - READY_RAD).max() < 0.02
    height_m = session.tips_m()[:, 2].mean()

    session.write_there_and_back(READY_RAD)
    for _ in range(3):
        session.send()
    for _ in range(2):
        session.write_there_and_back(session.joints_rad())
        assert "does not sink" in session.send()
    sunk_m = height_m - session.tips_m()[:, 2].mean()
    print(f"sunk by {100 * sunk_m:.2f} cm")
    assert abs(sunk_m) < 0.004


def draw_improve_and_calm(session, knock):
    times_s = np.linspace(0, 1.5, 76)
    turns_rad = 2 * np.pi * times_s / 1.5
    across_m = 0.15 * np.column_stack([0 * times_s, np.sin(turns_rad), np.cos(turns_rad)])
    rows = np.column_stack([times_s, session.tips_m().mean(0) + across_m])
    np.savetxt(session.folder / "path.csv", rows, delimiter=",", header="t,x,y,z", comments="")
    session.steer()
    errors_cm = []
    for _ in range(2):
        said = session.steer("--improve", session.goal, session.recorded_send())
        errors_cm.append(float(re.search(r"measured error: (\S+)", said)[1]))
    print("the circle's error in cm:", errors_cm)
    assert errors_cm[0] < 1.2
    assert errors_cm[1] < max(errors_cm[0], 0.3)

    before_rad = session.joints_rad()
    knock()
    said = session.calm()
    print(said)
    assert "the rod is still" in said or "no move would make much smaller" in said
    assert rms_swing_m(session.tips_m()) < 0.004
    assert abs(session.joints_rad() - before_rad).max() < 0.01


def start_sim(lab):
    sim = lab.start("sim", env=interfaces.environment("control"))
    lab.until(lambda: "is running" in sim.output or sim.poll() is not None)
    return sim


@pytest.mark.slow
def test_the_tip_is_placed_again_and_again_then_draws_and_is_calmed(lab, tmp_path):
    sim = start_sim(lab)
    session = Session(lab, tmp_path)
    run_the_manual(session)
    draw_improve_and_calm(session, lambda: lab.call("prb_net_sim/knock"))
    assert sim.end() == 0


def test_the_simulation_does_not_start_beside_another_arm(lab):
    topic = "franka/joint_states"
    lab.node.create_publisher(JointState, topic, 1)
    sim = start_sim(lab)
    assert lab.ended(sim) == 1
    assert f"already publishing here: {lab.namespace}/{topic}" in sim.output
    assert not lab.node.count_publishers("joint_states")
