"""Listening for a few seconds to every topic that could be the robot or the tip."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

from rclpy.node import Node

from prb_net_ros.common.errors import MessageError
from prb_net_ros.common.health import PUBLISHER_WITHOUT_DATA, Finding
from prb_net_ros.messages.decoder import plays
from prb_net_ros.messages.frames import Frames
from prb_net_ros.messages.samples import is_sighting
from prb_net_ros.messages.topics import find_topic
from prb_net_ros.ros.introspection import make_decoder
from prb_net_ros.ros.live_arm.controller import Controller, Controllers
from prb_net_ros.ros.live_arm.description import PublishedDescription
from prb_net_ros.ros.nodes.sim_clock import standing_clock
from prb_net_ros.ros.nodes.subscription import (
    DISCOVERY_PERIOD_S,
    AutoSubscription,
    Callback,
    topic_types,
)
from prb_net_ros.ros.nodes.tf import follow_static
from prb_net_ros.ros.process import executor_for, ros
from prb_net_ros.settings import Rig

# How long a topic is waited for: one that is named, and one that is guessed. A controller manager
# has been seen to appear 2 s after the other nodes, on an idle computer.
_NAMED_WITHIN_S = 12.0
_GUESSED_WITHIN_S = 5.0
# A topic with more messages than this is a stream.
_FLOWING_COUNT = 10


class TimedSample(NamedTuple):
    """A sample, and when it came."""

    arrival_s: float
    sample: Any


@dataclass
class TopicCapture:
    """One topic's raw messages with their arrivals."""

    type_name: str
    subscription: AutoSubscription | None = None
    messages: list[tuple[float, bytes]] = field(default_factory=list)

    def connect(self, node: Node, _: str) -> Callback:
        """See `AutoSubscription`."""

        def keep(raw: bytes) -> None:
            arrival_s = node.get_clock().now().nanoseconds * 1e-9
            self.messages.append((arrival_s, raw))

        return keep

    def rate_hz(self) -> float:
        """Return the mean rate of the messages."""
        span_s = self.messages[-1][0] - self.messages[0][0] if self.messages else 0
        return (len(self.messages) - 1) / span_s if span_s else 0.0


@dataclass
class Capture:
    """`types` covers the whole graph, `frames` the static links, and `faults` the listener."""

    by_topic: dict[str, TopicCapture] = field(default_factory=dict)
    types: dict[str, str] = field(default_factory=dict)
    frames: Frames = field(default_factory=Frames)
    faults: list[Finding] = field(default_factory=list)
    controllers: list[Controller] = field(default_factory=list)
    description: str | None = None

    def samples(self, role: str, topic: str, rig: Rig) -> list[TimedSample]:
        """Raises `MessageError` unless some message holds the robot or the tip."""
        decode = make_decoder(role, self.by_topic[topic].type_name, rig, self.frames)
        if not self.by_topic[topic].messages:
            raise MessageError(PUBLISHER_WITHOUT_DATA)
        found = [
            TimedSample(arrival_s, decode(raw)) for arrival_s, raw in self.by_topic[topic].messages
        ]
        if not any(is_sighting(timed.sample) for timed in found):
            raise MessageError(
                decode.absence or f"no message with the {role} arrived; is its driver active?"
            )
        return [timed for timed in found if timed.sample is not None]

    def holds(self, role: str, topic: str, rig: Rig) -> bool:
        """Whether `samples` would give any."""
        try:
            return bool(self.samples(role, topic, rig))
        except MessageError:
            return False


def _named_topic(rig: Rig, role: str) -> str | None:
    """Return the role's topic if the user has named one."""
    name: str = getattr(rig, f"{role}_topic")
    if name == getattr(Rig(), f"{role}_topic"):
        return None
    return name


def _has_arrived(capture: Capture, rig: Rig, role: str) -> bool:
    """Whether the role's topic has a message: the named one, or any that could be the role."""
    flowing = {}
    for topic, heard in capture.by_topic.items():
        if heard.messages:
            flowing[topic] = heard.type_name
    name = _named_topic(rig, role)
    if name is not None:
        return any(find_topic(name, {topic: kind}) for topic, kind in flowing.items())
    # The predictor's own joint states are the rod's.
    flowing = {topic: kind for topic, kind in flowing.items() if not topic.endswith("/rod_state")}
    # A pose may be either, so a robot is certain only once it has a topic of its own.
    fitting = [kind for kind in flowing.values() if plays(role, kind)]
    if role == "tip":
        return bool(fitting)
    return len(fitting) > 1 or any(not plays("tip", kind) for kind in fitting)


def _clock_stood_still(capture: Capture) -> bool:
    """Whether some topic flowed, and all of its messages arrived at the same time."""
    flowing = [entry for entry in capture.by_topic.values() if len(entry.messages) > _FLOWING_COUNT]
    return any(entry.rate_hz() == 0 for entry in flowing)


def listen(rig: Rig, roles: Sequence[str], seconds: float, ros_arguments: Sequence[str]) -> Capture:
    """Listen for `seconds` once all `roles` have been heard, or the wait for them is over."""
    named = any(_named_topic(rig, role) is not None for role in roles)
    capture = Capture()
    by_topic = capture.by_topic
    with ros(ros_arguments) as stop:
        node = Node("prb_net_doctor")
        executor = executor_for(node)
        end_s = time.monotonic() + (_NAMED_WITHIN_S if named else _GUESSED_WITHIN_S)
        flowing = False
        controllers = Controllers(node, rig.arm)
        published = PublishedDescription(node)
        static = follow_static(node, rig, capture.frames)
        while time.monotonic() < end_s and not stop.is_set():
            if not flowing and all(_has_arrived(capture, rig, role) for role in roles):
                flowing = True
                end_s = time.monotonic() + seconds
            static.poll()
            published.poll()
            capture.types |= topic_types(node)
            for topic, type_name in capture.types.items():
                fits = plays("robot", type_name) or plays("tip", type_name)
                is_new = topic != static.topic and topic not in by_topic
                if fits and is_new and node.count_publishers(topic):
                    entry = TopicCapture(type_name)
                    by_topic[topic] = entry
                    entry.subscription = AutoSubscription(
                        node, topic, partial(entry.connect, node), 200
                    )
                    entry.subscription.poll()
            capture.controllers += controllers.poll(capture.types)
            pause_s = time.monotonic() + DISCOVERY_PERIOD_S
            while time.monotonic() < pause_s:
                executor.spin_once(timeout_sec=DISCOVERY_PERIOD_S)
        capture.description = published.text
        if _clock_stood_still(capture) and node.get_clock().ros_time_is_active:
            capture.faults.append(standing_clock(node))
        node.destroy_node()
        if stop.is_set():
            raise KeyboardInterrupt
    return capture
