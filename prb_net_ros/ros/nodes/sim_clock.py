"""Noticing that a node is told to use simulated time, and that nothing drives that clock."""

import time

from rclpy.node import Node

from prb_net_ros.common.health import Finding, describe

# A simulator's /clock may be discovered this much later than its other topics.
_PATIENCE_S = 2.0


class SimClockCheck:
    """Watches the node's clock against the computer's."""

    def __init__(self, node: Node) -> None:
        self._node = node
        self._clock_ns = 0
        self._standing_since_s = time.monotonic()

    def findings(self, has_messages: bool) -> list[Finding]:
        """Return the fault, if the clock stands although messages have come since the last call.

        A paused bag or simulator stops its messages together with its clock, which is no fault.
        """
        clock = self._node.get_clock()
        clock_ns = clock.now().nanoseconds
        if not clock.ros_time_is_active or not has_messages or clock_ns != self._clock_ns:
            self._standing_since_s = time.monotonic()
        self._clock_ns = clock_ns
        if time.monotonic() - self._standing_since_s < _PATIENCE_S:
            return []
        return [standing_clock(self._node)]


def standing_clock(node: Node) -> Finding:
    """Return the finding for a node whose simulated clock does not advance."""
    if node.count_publishers("/clock"):
        return describe("timing.sim_time", "/clock does not advance")
    return describe("timing.sim_time", "nobody publishes /clock")
