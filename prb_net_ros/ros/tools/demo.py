"""Replay and predictor as separate processes, scored by a third that only listens."""

import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from geometry_msgs.msg import PoseStamped
from nav_msgs.msg import Path as PathMessage
from rclpy.node import Node
from rclpy.qos import qos_profile_sensor_data
from rclpy.serialization import deserialize_message
from scipy.interpolate import interp1d

from prb_net_ros.errors import PrbNetError
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.ros.process import child, executor_for, isolate, parameter, ros

_SCORED_EVERY_S = 0.04
_START_UP_S = 60.0


@dataclass
class Watched:
    """Rows of time and position: the measured tip's, and `[forecast, row]` of the forecasts."""

    tip: Array
    forecasts: Array
    rate_hz: float

    def errors(self) -> Array:
        """Each forecast minus what the tip then did."""
        measured = interp1d(self.tip[:, 0], self.tip[:, 1:], axis=0)(self.forecasts[..., 0])
        return np.asarray(self.forecasts[..., 1:] - measured)


def timed_position(message: PoseStamped) -> tuple[float, ...]:
    """Stamp in seconds, and xyz."""
    stamp, p = message.header.stamp, message.pose.position
    return stamp.sec + stamp.nanosec * 1e-9, p.x, p.y, p.z


def watch(data: Path, model: str, plan: bool) -> Watched:
    """Run the two nodes over the whole file and collect what they publish."""
    isolate()
    tips: list[bytes] = []
    paths: list[bytes] = []
    arrivals_s: list[float] = []

    def on_path(raw: bytes) -> None:
        now_s = time.monotonic()
        if not arrivals_s or now_s // _SCORED_EVERY_S != arrivals_s[-1] // _SCORED_EVERY_S:
            paths.append(raw)
        arrivals_s.append(now_s)

    with ros() as stop, child("predictor", "--ros-args", *parameter("model", model)) as predictor:
        node = Node("prb_net_demo")
        node.create_subscription(PoseStamped, "tip_pose", tips.append, 4000, raw=True)
        node.create_subscription(
            PathMessage, "prb_net/path", on_path, qos_profile_sensor_data, raw=True
        )
        executor, deadline_s = executor_for(node), time.monotonic() + _START_UP_S
        while not node.count_publishers("prb_net/path") and not stop.wait(0.05):
            if predictor.poll() is not None or time.monotonic() > deadline_s:
                raise PrbNetError("the predictor did not start; see its message above")
        with child("replay", str(data.resolve()), *["--plan"] * plan) as replay:
            while replay.poll() is None and predictor.poll() is None and not stop.is_set():
                executor.spin_once(timeout_sec=0.1)
            if stop.is_set():
                raise KeyboardInterrupt
            if replay.poll() != 0:
                raise PrbNetError("a node ended early; see its message above")
        node.destroy_node()
    tip = np.array([timed_position(deserialize_message(raw, PoseStamped)) for raw in tips])
    forecasts = [
        [timed_position(pose) for pose in deserialize_message(raw, PathMessage).poses]
        for raw in paths
    ]
    forecasts = [
        rows for rows in forecasts if tip[0, 0] <= rows[0][0] and rows[-1][0] <= tip[-1, 0]
    ]
    if not forecasts:
        raise PrbNetError("no forecast could be scored; see the predictor's messages above")
    return Watched(tip, np.array(forecasts), len(arrivals_s) / (arrivals_s[-1] - arrivals_s[0]))
