"""The rod as a command sees it while it runs."""

import math
import time
from collections import deque
from dataclasses import replace
from functools import partial

from rclpy.node import Node

from prb_net_ros.common.errors import ControllerError
from prb_net_ros.common.health import ERROR, Finding
from prb_net_ros.forecasting.feeding import add_robot_sample, add_tip_sample
from prb_net_ros.forecasting.predictor import Predictor
from prb_net_ros.messages.samples import RobotSample, TipSample
from prb_net_ros.ros.live_arm.spinner import DISCOVERY_S, Spinner
from prb_net_ros.ros.nodes.diagnostics import wall_timer
from prb_net_ros.ros.nodes.fast_spin import take_waiting
from prb_net_ros.ros.nodes.found_settings import FoundSettings
from prb_net_ros.ros.nodes.sample_inputs import Handler, SampleInputs
from prb_net_ros.ros.process import executor_for
from prb_net_ros.ros.sending.sender import Order
from prb_net_ros.ros.wire.fields import NS_PER_S
from prb_net_ros.settings import DEFAULT_FRAME

# The network's state is good once it has seen the marker for this long.
_WATCHED_S = 1.5
# Samples wait while a move is planned. This many are a second's at 1 kHz.
_DEPTH = 1000
# The robot's clock is read from more, so that some of them have not waited.
_CLOCK_SAMPLES = 2 * _DEPTH
_FRESH_S = 0.03
_TAKE_S = 0.02
_POLL_S = 0.2


class WatchedRod:
    """A predictor of our own on the robot's and the tip's topics.

    Attributes:
        stamp_ns: Of the newest robot sample that it has used.
    """

    def __init__(self, spinner: Spinner, order: Order) -> None:
        self._spinner = spinner
        # The command's own executor takes one message a turn, which is too slow for these.
        self._node = Node(f"{spinner.node.get_name()}_rod")
        # No forecast of the arm is needed, and this is the cheapest.
        self._settings = FoundSettings(self._node, replace(order.settings, continuation="brake"))
        self.predictor = Predictor(self._settings.merged(), order.model)
        self.stamp_ns = 0
        self._leads_s: deque[float] = deque(maxlen=_CLOCK_SAMPLES)
        self._first_tip_s = math.inf
        self._frame_ids = {"robot": DEFAULT_FRAME, "tip": ""}
        handlers: dict[str, Handler] = {"robot": self._on_robot, "tip": self._on_tip}
        self._inputs = SampleInputs(self._node, self.predictor, handlers, self._now_ns, _DEPTH)
        wall_timer(spinner.node, _POLL_S, self._poll)
        wall_timer(
            spinner.node, _TAKE_S, partial(take_waiting, self._node, executor_for(self._node))
        )

    def _now_ns(self) -> int:
        return int(self._spinner.node.get_clock().now().nanoseconds)

    def _poll(self) -> None:
        self._inputs.poll()
        if self._settings.wants_mocap:
            frames = self._frame_ids["tip"], self._frame_ids["robot"]
            pose = self._inputs.frames.fixed_pose(*frames)
            if self._settings.offer_mocap(pose, " in ".join(frames)):
                self.predictor.settings = self._settings.merged()
                self.predictor.reset()
                self._first_tip_s = math.inf

    def _on_robot(self, sample: RobotSample, now_ns: int) -> None:
        self._frame_ids["robot"] = sample.frame_id or DEFAULT_FRAME
        if add_robot_sample(self.predictor, sample, now_ns):
            self.stamp_ns = sample.stamp_ns or now_ns
            self._leads_s.append(self.stamp_ns / NS_PER_S - time.monotonic())

    def _on_tip(self, sample: TipSample, now_ns: int) -> None:
        self._frame_ids["tip"] = sample.frame_id
        if add_tip_sample(self.predictor, sample, now_ns):
            self._first_tip_s = min(self._first_tip_s, time.monotonic())

    def now_s(self) -> float:
        """Return the robot's clock, by the recent sample that has come soonest."""
        return time.monotonic() + max(self._leads_s)

    def _faults(self) -> list[Finding]:
        return [*self._inputs.findings(), *self.predictor.findings()]

    def _is_seen(self) -> bool:
        is_watched = time.monotonic() - self._first_tip_s > _WATCHED_S
        if not (is_watched and self.predictor.ready) or self.predictor.tip_lost:
            return False
        # A knock is no motion that the model could have foreseen, so its score says nothing.
        return all(fault.level < ERROR or fault.code == "score" for fault in self._faults())

    def require_seen(self) -> None:
        """Wait until the rod's state is known, or raise `ControllerError` with the cause."""
        if not self._spinner.wait_for(self._is_seen, DISCOVERY_S):
            causes = "".join(f". {fault.source}: {fault.text}" for fault in self._faults()[:2])
            raise ControllerError(f"the rod's swing is not known{causes}")

    def catch_up(self) -> None:
        """Take in the samples that have waited while a move was planned."""
        self._spinner.wait_for(lambda: self.now_s() - self.stamp_ns / NS_PER_S < _FRESH_S, 1.0)
