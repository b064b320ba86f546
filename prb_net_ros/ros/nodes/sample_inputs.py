"""The robot's and the tip's topics, decoded."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

from rclpy.node import Node

from prb_net_ros.common.errors import MessageError
from prb_net_ros.common.health import Finding, describe
from prb_net_ros.forecasting.predictor import Predictor
from prb_net_ros.messages.decoder import Decoder
from prb_net_ros.messages.frames import Frames
from prb_net_ros.ros.introspection import make_decoder
from prb_net_ros.ros.nodes.subscription import AutoSubscription, Callback
from prb_net_ros.ros.nodes.tf import follow_static

# Samples that wait out a stall still feed the filters; only the newest gets a forecast.
_DEPTH = 128
# `ros2 bag play --clock` steps by 25 ms, and simulators by up to 100.
_CLOCK_STEP_NS = 110_000_000
# A driver may advertise its topic this long before its first message.
_FIRST_MESSAGE_S = 2.0
Handler = Callable[[Any, int], None]


class SampleInputs:
    """Subscribes to robot and tip. Handlers get a sample and its arrival in nanoseconds."""

    def __init__(
        self,
        node: Node,
        predictor: Predictor,
        handlers: dict[str, Handler],
        now_ns: Callable[[], int],
        depth: int = _DEPTH,
    ) -> None:
        self._node = node
        self._predictor = predictor
        self._now_ns = now_ns
        self.frames = Frames()
        settings = predictor.settings
        self._decoders: dict[str, Decoder] = {}
        self._type_names: dict[str, str] = {}
        self._heard_roles: set[str] = set()
        self._static = follow_static(node, settings, self.frames)
        topics = {"robot": settings.robot_topic, "tip": settings.tip_topic}
        self.subscriptions: dict[str, AutoSubscription] = {}
        for role in settings.roles:
            connect = partial(self._connect, role, handlers[role])
            self.subscriptions[role] = AutoSubscription(node, topics[role], connect, depth)

    def _simulated(self) -> bool:
        return bool(self._node.get_clock().ros_time_is_active)

    def _connect(self, role: str, handle: Handler, type_name: str) -> Callback:
        self._type_names[role] = type_name
        self._decoders[role] = make_decoder(role, type_name, self._predictor.settings, self.frames)
        self._node.get_logger().info(f"{role}: {self.subscriptions[role].topic} is {type_name}")

        def on_message(raw: bytes) -> None:
            now_ns = self._now_ns()
            self._heard_roles.add(role)
            try:
                sample = self._decoders[role](raw)
            except MessageError as error:
                self._predictor.note_fault(f"{role}.message", now_ns * 1e-9, str(error))
                return
            if sample is not None:
                # A simulated clock comes in steps, and is behind between them.
                if 0 < sample.stamp_ns - now_ns < _CLOCK_STEP_NS and self._simulated():
                    now_ns = sample.stamp_ns
                handle(sample, now_ns)

        return on_message

    def renew_decoders(self) -> None:
        """Decode by the predictor's present settings, after its arm has changed."""
        for role in self._decoders:
            settings = self._predictor.settings
            self._decoders[role] = make_decoder(role, self._type_names[role], settings, self.frames)

    def poll(self) -> None:
        """Look for publishers."""
        for subscription in (*self.subscriptions.values(), self._static):
            subscription.poll()

    def findings(self) -> list[Finding]:
        """The topics that cannot be read, send nothing, or never hold what is looked for."""
        found = []
        for role, subscription in self.subscriptions.items():
            problem = subscription.problem
            if not problem and role in self._decoders:
                problem = self._decoders[role].absence
            if problem:
                found.append(describe(f"{role}.message", problem))
            if role in self._heard_roles or subscription.found_s is None:
                continue
            if time.monotonic() - subscription.found_s > _FIRST_MESSAGE_S:
                found.append(describe(f"{role}.waiting.found"))
        return found
