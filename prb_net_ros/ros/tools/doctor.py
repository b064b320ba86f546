"""Listening to a set-up for a few seconds and saying what to fix."""

import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from rclpy.node import Node

from prb_net_ros.errors import MessageError, SettingError
from prb_net_ros.geometry import poses
from prb_net_ros.live.checks import reach_problem
from prb_net_ros.live.health import ERROR, Finding
from prb_net_ros.live.predictor import Predictor
from prb_net_ros.messages.decoder import plays
from prb_net_ros.messages.topics import choose_topics
from prb_net_ros.ros.introspection import make_decoder
from prb_net_ros.ros.nodes.follower import DISCOVERY_PERIOD_S, Callback, Follower
from prb_net_ros.ros.process import executor_for, ros
from prb_net_ros.settings import Settings, format_parameters

_DISCOVERY_S = 5.0
_SLOW_HZ = {"robot": 100, "tip": 80}


@dataclass
class _Heard:
    type_name: str
    follower: Follower | None = None
    messages: list[tuple[float, bytes]] = field(default_factory=list)

    def connect(self, node: Node, _: str) -> Callback:
        return lambda raw: self.messages.append((node.get_clock().now().nanoseconds * 1e-9, raw))

    def rate_hz(self) -> float:
        span_s = self.messages[-1][0] - self.messages[0][0] if self.messages else 0
        return (len(self.messages) - 1) / span_s if span_s else 0.0


def _listen(seconds: float, ros_arguments: Sequence[str]) -> dict[str, _Heard]:
    heard: dict[str, _Heard] = {}
    with ros(ros_arguments) as stop:
        node = Node("prb_net_doctor")
        executor, end_s = executor_for(node), time.monotonic() + _DISCOVERY_S
        flowing = False
        while time.monotonic() < end_s and not stop.is_set():
            # Discovery can take seconds, so the time counts from the first message.
            if not flowing and any(entry.messages for entry in heard.values()):
                flowing, end_s = True, time.monotonic() + seconds
            for topic, (type_name, *_) in node.get_topic_names_and_types():
                fits = plays("robot", type_name) or plays("tip", type_name)
                if fits and topic not in heard and node.count_publishers(topic):
                    entry = heard[topic] = _Heard(type_name)
                    entry.follower = Follower(node, topic, partial(entry.connect, node), 200)
                    entry.follower.poll()
            pause_s = time.monotonic() + DISCOVERY_PERIOD_S
            while time.monotonic() < pause_s:
                executor.spin_once(timeout_sec=DISCOVERY_PERIOD_S)
        node.destroy_node()
    return heard


def _samples(role: str, heard: _Heard, settings: Settings) -> list[tuple[float, str, Any]]:
    decode = make_decoder(role, heard.type_name, settings)
    decoded = [(arrival_s, role, decode(raw)) for arrival_s, raw in heard.messages]
    if not (found := [entry for entry in decoded if entry[2] is not None]):
        raise MessageError(f"no message with the {role} arrived; is its driver active?")
    return found


def _reach_m(robot: Any, tip: Any, settings: Settings) -> float:
    mount = poses.apply(robot.pose, settings.mount_translation)
    return float(
        np.linalg.norm(np.subtract(poses.apply(settings.mocap_in_robot, tip.position), mount))
    )


class Examination:
    """`lines` is the report; `healthy` is false if anything must be fixed."""

    def __init__(self, heard: dict[str, _Heard], settings: Settings) -> None:
        self.healthy, self._settings = True, settings
        self._predictor = Predictor(settings)
        self.lines = ["Topics:"]
        self.lines += [
            f"  {t}  {h.type_name}  {h.rate_hz():.0f} Hz" for t, h in sorted(heard.items())
        ]
        model = self._predictor.model
        self.lines += ["  none of a usable type"] * (not heard) + [
            f"Model: {model.name}, {model.card.summary()}"
        ]
        advice = list(self._examine(heard))
        self.lines += (
            ["To fix:", *(f"  - {text}" for text in advice)] if advice else ["Nothing to fix."]
        )
        defaults, shown = Settings().parameters(), ("robot.topic", "tip.topic", "model")
        values = {
            k: v for k, v in self._settings.parameters().items() if k in shown or v != defaults[k]
        }
        self.lines += ["Parameters to use:", format_parameters(values)]

    def _fault(self, text: str) -> str:
        self.healthy = False
        return text

    def _examine(self, heard: dict[str, _Heard]) -> Iterator[str]:
        if not heard:
            yield self._fault("start the robot and mocap drivers, and check ROS_DOMAIN_ID")
            return
        try:
            topics = choose_topics(
                {topic: h.type_name for topic, h in heard.items()}, self._settings
            )
        except SettingError as error:
            yield self._fault(str(error))
            return
        self._settings = replace(
            self._settings, robot_topic=topics["robot"], tip_topic=topics["tip"]
        )
        samples = []
        for role, topic in topics.items():
            try:
                samples += _samples(role, heard[topic], self._settings)
            except MessageError as error:
                yield self._fault(f"{topic}: {error}")
            if 0 < heard[topic].rate_hz() < _SLOW_HZ[role]:
                yield f"{topic}: only {heard[topic].rate_hz():.0f} Hz; raise the driver's rate"
        if self.healthy:
            yield from self._run(sorted(samples, key=lambda entry: entry[0]), topics)

    def _run(self, samples: list[tuple[float, str, Any]], topics: dict[str, str]) -> Iterator[str]:
        predictor, found = self._predictor, dict[tuple[str, str], Finding]()
        for index, (arrival_s, role, sample) in enumerate(samples):
            add = predictor.add_robot if role == "robot" else predictor.add_tip
            add(
                sample.stamp_ns * 1e-9 or None,
                sample.pose if role == "robot" else sample.position,
                arrival_s,
            )
            if index % 200 == 199 or index == len(samples) - 1:
                found = {key: f for key, f in found.items() if f.code != "waiting"}
                found |= {(f.source, f.code): f for f in predictor.findings()}
        for role, stream in (("robot", predictor.robot_stream), ("tip", predictor.tip_stream)):
            clock = stream.clock
            how = f"offset {-clock.shift_s + 0:+.3f} s, latency {1e3 * clock.latency_s:.1f} ms"
            self.lines.append(f"Clock of {topics[role]}: {'no stamps' if clock.unstamped else how}")
        yield from self._reach(samples)
        for finding in found.values():
            text = f"{topics.get(finding.source, finding.source)}: {finding.text}"
            yield self._fault(text) if finding.level == ERROR or finding.code == "waiting" else text

    def _reach(self, samples: list[tuple[float, str, Any]]) -> Iterator[str]:
        robots = [s for _, role, s in samples if role == "robot" and poses.is_valid(s.pose)]
        tips = [
            s
            for _, role, s in samples
            if role == "tip" and s.position and 0 < np.abs(s.position).sum() < 1e9
        ]
        if not robots or not tips:
            return
        length_m = self._predictor.model.card.length_m
        reach_m = _reach_m(robots[-1], tips[-1], self._settings)
        self.lines.append(
            f"Reach: the tip is {reach_m:.2f} m from the mount; the rod is {length_m:.2f} m"
        )
        if reach_m < 0.6 * length_m:
            yield self._fault(
                "the tip is too near the mount for this model; calibrate, or train on your rod"
            )
        other = replace(
            self._settings, mocap_up_axis="y" if self._settings.mocap_up_axis == "z" else "z"
        )
        if reach_problem(reach_m, length_m) and not reach_problem(
            _reach_m(robots[-1], tips[-1], other), length_m
        ):
            yield f"with mocap.up_axis {other.mocap_up_axis} the tip would be in reach"


def examine(settings: Settings, seconds: float, ros_arguments: Sequence[str]) -> Examination:
    """Listen, then run what was heard through the pipeline."""
    return Examination(_listen(seconds, ros_arguments), settings)
