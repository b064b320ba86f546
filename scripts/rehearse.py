"""Runs docs/tutorial.md word for word, and scores the result. `make rehearse` runs this file.

Each block of commands gets a shell of its own, which first repeats the blocks that set up a
terminal. Every question is answered with yes, and a bold Ctrl-C ends the recorder. There are two
departures: `make` has already run, and the DDS domain is the rehearsal's own.
"""

import re
import shutil
import signal
import subprocess
import sys
import threading
from contextlib import ExitStack
from pathlib import Path

import numpy as np
from geometry_msgs.msg import PoseStamped, PoseWithCovarianceStamped
from rclpy.node import Node

from prb_net_ros.geometry import poses
from prb_net_ros.messages.samples import xyz_of
from prb_net_ros.planning.swing import SWING_S, rms_swing_m
from prb_net_ros.ros.live_arm.spinner import Spinner
from prb_net_ros.ros.process import isolate, ros
from prb_net_ros.sim.lab import MOCAP_IN_ROBOT

ROOT = Path(__file__).resolve().parents[1]
# It stands in for the checkout, so that a user's own lab folder is left alone.
FOLDER = ROOT / "build" / "rehearsal"
CTRL_C = "**Ctrl-C**"
# The commands that keep running, each with its node's name.
NODES = {"sim": "prb_net_sim", "recorder": "prb_net_recorder", "predictor": "prb_net"}
START_UP_S = 60.0
COUNTING_TO_THREE_S = 3.0
MAX_MISS_M = 0.01
MAX_SWING_M = 0.003
MAX_CIRCLE_ERROR_CM = 0.3


def tutorial_steps() -> list[str]:
    """Return the tutorial's blocks of commands, and its presses of Ctrl-C."""
    text = (ROOT / "docs" / "tutorial.md").read_text(encoding="utf-8")
    found = re.findall(rf"```sh\n(.*?)```|({re.escape(CTRL_C)})", text, re.DOTALL)
    return [block or key for block, key in found]


def interrupt(process: subprocess.Popen[bytes]) -> None:
    """Press Ctrl-C, and wait for the command to end."""
    process.send_signal(signal.SIGINT)
    try:
        process.wait(START_UP_S)
    except subprocess.TimeoutExpired:
        process.kill()


class Rehearsal:
    """The terminals' set-up, the nodes that run, and all that the other commands have printed."""

    def __init__(self, stop: threading.Event, children: ExitStack) -> None:
        self._spinner = Spinner(Node("prb_net_rehearsal"), stop)
        self._children = children
        self._set_up = "set -e\n"
        self._nodes: dict[str, subprocess.Popen[bytes]] = {}
        self._printed = ""

    def run(self, step: str) -> None:
        """Do one step of the tutorial."""
        print(f"\n$ {step.strip()}", flush=True)
        if step.startswith("make "):
            return
        if step == CTRL_C:
            self._end_the_take()
        elif "prb-net" not in step:
            self._set_up += re.sub(r"export ROS_DOMAIN_ID=.*", "", step)
        elif step.split()[1] in NODES:
            self._start(step.split()[1], step)
        else:
            self._complete(step)

    def _is_running(self, command: str) -> bool:
        return NODES[command] in self._spinner.node.get_node_names()

    def _start(self, command: str, step: str) -> None:
        process = subprocess.Popen(["bash", "-c", f"{self._set_up}exec {step}"], cwd=FOLDER)
        self._children.callback(interrupt, process)
        self._nodes[command] = process
        self._spinner.wait_for(
            lambda: self._is_running(command) or process.poll() is not None, START_UP_S
        )
        if not self._is_running(command) or process.poll() is not None:
            sys.exit(f"rehearse: the {command} did not start")

    def _end_the_take(self) -> None:
        self._spinner.pause(COUNTING_TO_THREE_S)
        interrupt(self._nodes["recorder"])
        self._spinner.wait_for(lambda: not self._is_running("recorder"), START_UP_S)

    def _complete(self, step: str) -> None:
        done = subprocess.run(
            ["bash", "-c", self._set_up + step],
            cwd=FOLDER,
            input="y\n",
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )
        print(done.stdout, end="", flush=True)
        self._printed += done.stdout
        if done.returncode:
            sys.exit("rehearse: that command failed")

    def has_drawn_the_circle(self) -> bool:
        """Return whether the last run's error, as the marker measured it, was small enough."""
        error_cm = float(re.findall(r"measured error: (\S+) cm", self._printed)[-1])
        print(f"\nThe simulated tip drew the circle within {error_cm:.2f} cm RMS.")
        return error_cm < MAX_CIRCLE_ERROR_CM

    def rests_at(self, point_m: list[float]) -> bool:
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
            f"It rests {100 * miss_m:.2f} cm from the point, and swings by "
            f"{100 * swing_m:.2f} cm. The forecast is {100 * forecast_error_m:.2f} cm from it. "
            f"The files are in {FOLDER}."
        )
        return bool(max(miss_m, forecast_error_m) < MAX_MISS_M and swing_m < MAX_SWING_M)


def main() -> int:
    """Return 0 if every command has succeeded, and the tip has gone where it was sent."""
    steps = tutorial_steps()
    point = re.findall(r" place .* -- (\S+) (\S+) (\S+)", "".join(steps))[-1]
    shutil.rmtree(FOLDER, ignore_errors=True)
    FOLDER.mkdir(parents=True)
    for name in (".venv", "config"):
        (FOLDER / name).symlink_to(ROOT / name)
    isolate()
    with ros() as stop, ExitStack() as children:
        rehearsal = Rehearsal(stop, children)
        for step in steps:
            rehearsal.run(step)
        is_drawn = rehearsal.has_drawn_the_circle()
        is_placed = rehearsal.rests_at([float(value) for value in point])
        return 0 if is_drawn and is_placed else 1


if __name__ == "__main__":
    sys.exit(main())
