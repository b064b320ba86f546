"""The manual's commands beside a running lab."""

import numpy as np
from geometry_msgs.msg import PoseStamped
from sensor_msgs.msg import JointState

from prb_net_ros.arm.franka import PANDA
from prb_net_ros.common.files import shipped
from prb_net_ros.geometry import poses
from prb_net_ros.messages.goals import format_goal
from prb_net_ros.messages.samples import xyz_of
from prb_net_ros.planning.swing import SWING_S
from prb_net_ros.sim.lab import MOCAP_IN_ROBOT
from support import interfaces
from support.data import READY_RAD
from support.goals import through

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


def start_sim(lab, *options):
    sim = lab.start("sim", *options, env=interfaces.environment("control"))
    lab.until(lambda: "is running" in sim.output or sim.poll() is not None)
    return sim
