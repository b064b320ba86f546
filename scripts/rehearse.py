"""Runs the README's commands for your own rod against the simulated lab, and scores the result.

There is no `ros2` command without a workspace. So `ros2 run` is left off, and a launch file's node
is started by itself. Every question is answered with yes. `make rehearse` runs this file.
"""

import re
import shlex
import shutil
import signal
import subprocess
import sys
import threading
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
from geometry_msgs.msg import PoseStamped, PoseWithCovarianceStamped
from rclpy.node import Node

from prb_net_ros.common.files import find_shipped
from prb_net_ros.geometry import poses
from prb_net_ros.messages.samples import xyz_of
from prb_net_ros.planning.swing import SWING_S, rms_swing_m
from prb_net_ros.ros.live_arm.spinner import Spinner
from prb_net_ros.ros.process import child, isolate, ros
from prb_net_ros.sim.lab import MOCAP_IN_ROBOT

ROOT = Path(__file__).resolve().parents[1]
FOLDER = ROOT / "build" / "rehearsal"
NODES = {"record.launch.py": "recorder", "predict.launch.py": "predictor"}
START_UP_S = 60.0
MAX_MISS_M = 0.01
MAX_SWING_M = 0.003


def readme_commands() -> list[str]:
    """Return the commands under the README's heading for your own rod, with `sim` as `$D`."""
    text = (ROOT / "README.md").read_text(encoding="utf-8")
    section = text.partition("\n## Your own rod\n")[2].partition("\n## ")[0]
    lines = "".join(re.findall(r"```sh\n(.*?)```", section, re.DOTALL))
    return re.sub(r"(?:(?<=&&)| \\)\n\s*", " ", lines).replace("$D", "sim").splitlines()


def node_arguments(command: str) -> list[str]:
    """Return the `prb-net` arguments that start the node of a `ros2 launch` command."""
    launch_file, *assignments = shlex.split(command, comments=True)[3:]
    arguments = [NODES[launch_file], "--ros-args"]
    for assignment in assignments:
        name, _, value = assignment.partition(":=")
        if name == "params":
            for file_name in value.split(","):
                if not (FOLDER / file_name).exists():
                    file_name = str(find_shipped(file_name, "config", ".yaml"))
                arguments += ["--params-file", file_name]
        elif name != "rviz":
            arguments += ["-p", assignment]
    return arguments


class Rehearsal:
    """The running lab, and the nodes that the README has started so far."""

    def __init__(self, stop: threading.Event, children: ExitStack) -> None:
        self._spinner = Spinner(Node("prb_net_rehearsal"), stop)
        self._children = children
        self._nodes: dict[str, subprocess.Popen[Any]] = {}

    def start(self, arguments: list[str], topic: str) -> None:
        """Start a `prb-net` command, and wait until it publishes a topic."""
        node = self._spinner.node
        process = self._children.enter_context(child(*arguments, cwd=FOLDER))
        self._nodes[arguments[0]] = process
        self._spinner.wait_for(
            lambda: node.count_publishers(topic) or process.poll() is not None, START_UP_S
        )
        if not node.count_publishers(topic):
            sys.exit(f"rehearse: the {arguments[0]} did not start")

    def run(self, command: str) -> None:
        """Run one of the README's commands."""
        print(f"\n$ {command}", flush=True)
        if command.startswith("ros2 launch"):
            arguments = node_arguments(command)
            self.start(arguments, "/diagnostics" if arguments[0] == "recorder" else "prb_net/tip")
            return
        if " fit " in command:
            print("(Ctrl-C ends the take.)", flush=True)
            self._nodes["recorder"].send_signal(signal.SIGINT)
            self._nodes["recorder"].wait()
        program = f"{shlex.quote(sys.executable)} -m prb_net_ros"
        line = command.replace("ros2 run prb_net_ros prb-net", program)
        if subprocess.run(["sh", "-c", line], cwd=FOLDER, input=b"y\n").returncode:
            sys.exit("rehearse: that command failed")

    def score(self, point_m: list[float]) -> bool:
        """Print how near to the point the tip rests, and return whether that is near enough."""
        node = self._spinner.node
        markers: list[PoseStamped] = []
        forecasts: list[PoseWithCovarianceStamped] = []
        node.create_subscription(PoseStamped, "tip_pose", markers.append, 1000)
        node.create_subscription(PoseWithCovarianceStamped, "prb_net/tip", forecasts.append, 1)
        self._spinner.wait_for(lambda: markers, START_UP_S)
        self._spinner.pause(SWING_S)
        if not self._spinner.wait_for(lambda: markers and forecasts, START_UP_S):
            sys.exit("rehearse: the marker or the forecasts are silent")
        tips_m = np.array([poses.apply(MOCAP_IN_ROBOT, xyz_of(m.pose.position)) for m in markers])
        rest_m = tips_m.mean(0)
        miss_m = np.linalg.norm(rest_m - point_m)
        swing_m = rms_swing_m(tips_m)
        forecast_error_m = np.linalg.norm(rest_m - xyz_of(forecasts[-1].pose.pose.position))
        print(
            f"\nThe simulated tip rests {100 * miss_m:.2f} cm from the point, and swings by "
            f"{100 * swing_m:.2f} cm. The forecast is {100 * forecast_error_m:.2f} cm from it. "
            f"The files are in {FOLDER}."
        )
        return bool(max(miss_m, forecast_error_m) < MAX_MISS_M and swing_m < MAX_SWING_M)


def main() -> int:
    """Return 0 if every command has succeeded, and the tip rests where it was sent."""
    commands = readme_commands()
    point = re.findall(r" place .* -- (\S+) (\S+) (\S+)", "\n".join(commands))[-1]
    shutil.rmtree(FOLDER, ignore_errors=True)
    FOLDER.mkdir(parents=True)
    isolate()
    with ros() as stop, ExitStack() as children:
        rehearsal = Rehearsal(stop, children)
        print("$ prb-net sim", flush=True)
        rehearsal.start(["sim"], "joint_states")
        for command in commands:
            rehearsal.run(command)
        return 0 if rehearsal.score([float(value) for value in point]) else 1


if __name__ == "__main__":
    sys.exit(main())
