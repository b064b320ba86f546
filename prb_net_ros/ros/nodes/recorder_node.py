"""The recorder node: raw topics into one bag per take, converted when the take ends."""

import shlex
import subprocess
import sys
import time
from collections import deque
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from rclpy.node import Node
from std_srvs.srv import Trigger

from prb_net_ros.arm import urdf
from prb_net_ros.common.errors import NOT_CALIBRATED_EXIT_CODE, DescriptionError, FileError
from prb_net_ros.common.health import ERROR, OK, PUBLISHER_WITHOUT_DATA, WARN, Finding
from prb_net_ros.messages.decoder import is_tf
from prb_net_ros.recordings.bags.storage import Topic
from prb_net_ros.recordings.bags.take import Take
from prb_net_ros.ros.introspection import definition
from prb_net_ros.ros.live_arm.description import PublishedDescription
from prb_net_ros.ros.nodes import parameters
from prb_net_ros.ros.nodes.diagnostics import REPORT_PERIOD_S, Diagnostics, wall_timer
from prb_net_ros.ros.nodes.fast_spin import spin
from prb_net_ros.ros.nodes.sim_clock import SimClockCheck
from prb_net_ros.ros.nodes.subscription import (
    DISCOVERY_PERIOD_S,
    AutoSubscription,
    Callback,
    static_topic,
    topic_types,
)
from prb_net_ros.ros.process import ros
from prb_net_ros.settings import RecorderSettings, Rig
from prb_net_ros.settings.parameter_files import RECORDER

# Enough for this process to stall for some seconds at 1 kHz.
_DEPTH = 4000
# So many latched TF messages are kept for the start of a take.
_MAX_STATIC = 500
# DDS may take this long to find a driver, so silence is no fault until then.
_DISCOVERY_S = 3.0
# `ros2 launch` grants five seconds after Ctrl-C.
_LAST_WAIT_S = 3.0


def _report_of(folder: Path) -> Path:
    return folder / "report.txt"


class RecorderNode(Node):
    """The recorder. It stays subscribed, so that a take starts with the next message."""

    def __init__(self, ros_arguments: Sequence[str]) -> None:
        super().__init__(RECORDER, automatically_declare_parameters_from_overrides=True)
        settings = parameters.declare(self, RecorderSettings, ros_arguments)
        self._settings = settings
        self._description = settings.arm.description
        self._published = PublishedDescription(self)
        self._published.on_change = self._on_description
        self._topics: dict[str, AutoSubscription] = {}
        self._received: dict[str, int] = {}
        self._latched: dict[str, deque[tuple[Topic, bytes]]] = {}
        robot = self._subscribe(settings.robot_topic, is_stream=True)
        tip = ""
        middle = ""
        if settings.has_marker:
            tip = self._subscribe(settings.tip_topic, is_stream=True)
            middle = self._subscribe(settings.middle_topic, is_stream=True)
        self._subscribe(static_topic(settings.tip_topic))
        self._plan_topics = {self._subscribe(name) for name in settings.plan_topics}
        for name in settings.extra_topics:
            self._subscribe(name)
        self._needed = (robot, tip)
        self._stored = settings.parameters(Rig) | {
            "robot.topic": robot,
            "tip.topic": tip or settings.tip_topic,
            "middle.topic": middle,
        }
        self._take: Take | None = None
        self._conversions: dict[Path, subprocess.Popen[bytes]] = {}
        self._outcomes: list[Finding] = []
        self._lost_before = 0
        self._started_s = time.monotonic()
        self._diagnostics = Diagnostics(self)
        self._sim_clock = SimClockCheck(self)
        self.create_service(Trigger, "~/start", partial(self._serve, self.start))
        self.create_service(Trigger, "~/stop", partial(self._serve, self.stop))
        wall_timer(self, DISCOVERY_PERIOD_S, self._poll)
        wall_timer(self, REPORT_PERIOD_S, self._report)
        if settings.autostart:
            self.start()

    def _subscribe(self, name: str, is_stream: bool = False) -> str:
        """Record a topic, unless its name is empty, and return its full name.

        Franka's state is latched, but an old sample of such a stream must not begin a take.
        """
        if not name:
            return ""
        topic = AutoSubscription.resolve(self, name)
        if topic not in self._topics:
            connect = partial(self._connect, topic)
            self._topics[topic] = AutoSubscription(
                self, name, connect, _DEPTH, lossless=True, latching=not is_stream
            )
        return topic

    def _on_description(self) -> None:
        try:
            rig = self._settings.with_published(self._published.text)
            self._description = rig.arm.description
            if self._take is not None and self._description:
                self._take.store_description(self._description)
        except DescriptionError as error:
            # The take keeps the message, so that `fit` can still be given robot.flange.
            self._subscribe(urdf.TOPIC)
            self.get_logger().warning(str(error))
        except FileError as error:
            self.get_logger().error(str(error))

    def _connect(self, name: str, type_name: str) -> Callback:
        topic = Topic(name, type_name, "ros2msg", definition(type_name), self._topics[name].latched)
        # Static links add up; of anything else, the newest counts.
        depth = 0
        if topic.latched:
            depth = _MAX_STATIC if is_tf(type_name) else 1
        kept: deque[tuple[Topic, bytes]] = deque(maxlen=depth)
        self._latched[name] = kept

        def on_message(raw: bytes) -> None:
            self._received[topic.name] = self._received.get(topic.name, 0) + 1
            kept.append((topic, raw))
            if self._take is not None:
                self._take.add(topic, self.get_clock().now().nanoseconds, raw)

        return on_message

    @staticmethod
    def _serve(action: Any, _: Any, response: Any) -> Any:
        try:
            response.success, response.message = action()
        except FileError as error:
            response.success = False
            response.message = str(error)
        return response

    def _lost(self) -> int:
        return sum(subscription.lost for subscription in self._topics.values()) - self._lost_before

    def start(self) -> tuple[bool, str]:
        """Begin a take. Returns success, and its folder or the reason."""
        if self._take is not None:
            return False, f"already recording {self._take.folder}"
        self._take = Take(Path(self._settings.directory).expanduser().resolve(), self._stored)
        if self._description:
            self._take.store_description(self._description)
        self._outcomes = []
        self._lost_before += self._lost()
        for kept in self._latched.values():
            for topic, raw in kept:
                self._take.add(topic, self.get_clock().now().nanoseconds, raw)
        self.get_logger().info(f"recording {self._take.folder}")
        return True, str(self._take.folder)

    def stop(self) -> tuple[bool, str]:
        """End the take and start converting it. Returns success, and its folder or the reason."""
        take = self._take
        self._take = None
        if take is None:
            return False, "not recording"
        take.stop()
        if take.error:
            self._outcomes = [Finding("take", "disk", ERROR, take.error)]
            self.get_logger().error(take.error)
            return False, take.error
        dropped = take.dropped + self._lost()
        self.get_logger().info(f"saved {take.folder}: {take.written} messages, {dropped} dropped")
        if self._settings.convert and self._settings.has_marker:
            self._convert(take.folder)
        return True, str(take.folder)

    def _convert(self, folder: Path) -> None:
        command = [
            "nice",
            sys.executable,
            "-m",
            "prb_net_ros",
            "convert",
            str(folder),
            "--out",
            f"{folder}.csv",
            "--strict",
        ]
        try:
            with _report_of(folder).open("wb") as report:
                # In its own session, it outlives a Ctrl-C that ends the recorder.
                self._conversions[folder] = subprocess.Popen(
                    command, stdout=report, stderr=report, start_new_session=True
                )
        except OSError as error:
            self._outcomes.append(Finding("take", "convert", ERROR, f"cannot convert: {error}"))

    def _poll(self) -> None:
        topics = topic_types(self)
        self._published.poll()
        for topic, subscription in self._topics.items():
            subscription.poll(topics.get(topic) if topic in self._plan_topics else None)
        if self._take is not None and self._take.error:
            self.stop()
        self.collect_conversions()

    def finish(self) -> None:
        """End the take. A conversion that takes long goes on by itself."""
        deadline_s = time.monotonic() + _LAST_WAIT_S
        self.stop()
        for process in self._conversions.values():
            with suppress(subprocess.TimeoutExpired):
                process.wait(max(0.0, deadline_s - time.monotonic()))
        self.collect_conversions()
        for folder in self._conversions:
            self.get_logger().info(
                f"converting in the background: the report will be {_report_of(folder)}, and if "
                f"the rig is calibrated, the file will be {folder}.csv"
            )

    def collect_conversions(self) -> None:
        """Log the conversions that have ended."""
        for folder, process in list(self._conversions.items()):
            if process.poll() is None:
                continue
            del self._conversions[folder]
            report = ""
            if folder.exists():
                report = _report_of(folder).read_text(errors="replace").strip()
            self.get_logger().info(f"{folder.name}:\n{report}")
            if process.returncode == NOT_CALIBRATED_EXIT_CODE:
                text = (
                    f"{folder.name} is saved. To calibrate the rig and get a model, run "
                    f"`prb-net fit {shlex.quote(str(folder))} --out rod.onnx`"
                )
                self._outcomes.append(Finding("take", "convert", OK, text))
            elif process.returncode:
                text = f"{folder.name} is kept but was not converted: {report}"
                self._outcomes.append(Finding("take", "convert", WARN, text))

    def _report(self) -> None:
        take = self._take
        found = list(self._outcomes)
        found += self._sim_clock.findings(any(self._received.values()))
        settled = time.monotonic() > self._started_s + _DISCOVERY_S
        dropped = self._lost() + (take.dropped if take else 0)
        if take and dropped:
            text = f"{dropped} messages dropped; a lossy link or a slow disk. Recording goes on"
            found.append(Finding("take", "dropped", WARN, text))
        for topic, subscription in self._topics.items():
            if subscription.problem:
                found.append(Finding("take", "message", ERROR, f"{topic}: {subscription.problem}"))
            elif topic in self._needed and not self._received.get(topic) and settled:
                cause = "is its driver running?"
                if subscription.found_s is not None and topic not in self._received:
                    cause = PUBLISHER_WITHOUT_DATA
                found.append(Finding("take", "silent", WARN, f"{topic} is silent; {cause}"))
        values = {
            "recording": take is not None,
            "messages": take.written if take else 0,
            "dropped": dropped,
            "converting": len(self._conversions),
        }
        self._received = dict.fromkeys(self._received, 0)
        fine = f"recording {take.folder}" if take else "the recorder is idle until ~/start"
        self._diagnostics.add("take", "", found, fine, values)
        self._diagnostics.publish()


def main(ros_arguments: Sequence[str]) -> None:
    """Run the node until it is signalled, then finish the take."""
    with ros(ros_arguments) as stop:
        node = RecorderNode(ros_arguments)
        try:
            spin(node, stop)
        finally:
            node.finish()
        node.destroy_node()
