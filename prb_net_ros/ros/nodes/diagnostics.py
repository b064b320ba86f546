"""Reporting health on /diagnostics and in the log."""

import re
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue
from rclpy.clock import Clock, ClockType
from rclpy.node import Node

from prb_net_ros.common.health import ERROR, OK, Finding
from prb_net_ros.ros.nodes.subscription import quiet_publisher

REPORT_PERIOD_S = 0.5
# A lasting fault is logged again after this long.
_LOG_AGAIN_S = 30.0
# Drivers may take this long to start, and until then their silence is nothing to warn of.
_START_UP_S = 20.0
# These faults are logged again at once when they name another cause.
_CODES_WITH_CAUSES = ("waiting", "score", "contact", "scene", "retime")


def wall_timer(node: Node, period_s: float, callback: Callable[[], None]) -> Any:
    """A timer that also runs while simulated time stands still."""
    return node.create_timer(period_s, callback, clock=Clock(clock_type=ClockType.STEADY_TIME))


class Diagnostics:
    """Collects one status per part of a node, then publishes them together."""

    def __init__(self, node: Node) -> None:
        self._node = node
        self._name = node.get_fully_qualified_name().lstrip("/")
        self._publisher = quiet_publisher(node, DiagnosticArray, "/diagnostics", 10)
        self._statuses: list[DiagnosticStatus] = []
        self._started_s = time.monotonic()
        self._logged_s: dict[tuple[str, str], float] = {}

    def add(
        self,
        part: str,
        subject: str,
        findings: Sequence[Finding],
        fine: str,
        values: Mapping[str, Any],
    ) -> None:
        """`subject` is the topic or file concerned; `fine` is said if there are no findings."""
        text = " | ".join(finding.text for finding in findings) or fine
        values = {
            **values,
            "faults": " ".join(finding.code for finding in findings if finding.level),
        }
        level = max((finding.level for finding in findings), default=OK)
        status = DiagnosticStatus(
            level=bytes([level]),
            name=f"{self._name}: {part}",
            message=f"{subject}: {text}" if subject else text,
            hardware_id=self._name,
            values=[KeyValue(key=key, value=str(value)) for key, value in values.items()],
        )
        self._statuses.append(status)
        for finding in findings:
            self._log(subject or part, finding)

    def _log(self, subject: str, finding: Finding) -> None:
        now_s = time.monotonic()
        key = subject, finding.code
        if finding.code in _CODES_WITH_CAUSES:
            without_numbers = re.sub(r"[-+.\d]", "", finding.text)
            key = subject, without_numbers
        if now_s - self._logged_s.get(key, -_LOG_AGAIN_S) < _LOG_AGAIN_S:
            return
        self._logged_s[key] = now_s
        is_starting = finding.code == "waiting" and now_s - self._started_s < _START_UP_S
        is_expected = finding.level == OK or finding.code == "learning" or is_starting
        text = f"{subject}: {finding.text}"
        # rclpy ties each line of code to one severity.
        if finding.level == ERROR:
            self._node.get_logger().error(text)
        elif is_expected:
            self._node.get_logger().info(text)
        else:
            self._node.get_logger().warning(text)

    def publish(self) -> None:
        """Send what was added since the last call."""
        message = DiagnosticArray(status=self._statuses)
        message.header.stamp = self._node.get_clock().now().to_msg()
        self._publisher.publish(message)
        self._statuses = []
