"""Spinning a node whose subscriptions carry thousands of messages a second.

rclpy's executor rebuilds its view of the whole node for every message, which at 1250 Hz costs
more than the forecasts. This loop waits on the subscriptions alone, with the calls that the
executor makes on Humble, Jazzy and Kilted, and leaves timers and services to the executor.
"""

import threading
import time
from collections.abc import Callable

from rclpy.impl.implementation_singleton import rclpy_implementation
from rclpy.node import Node

from prb_net_ros.ros.process import executor_for

_CHORES_EVERY_S = 0.02
_MOST_PER_TURN = 256


def spin(node: Node, stop: threading.Event, caught_up: Callable[[], None] = lambda: None) -> None:
    """Run until `stop`. `caught_up` is called when a topic has no message left waiting."""
    executor = executor_for(node)
    while not stop.is_set():
        # Only the executor's callbacks add or remove subscriptions.
        executor.spin_once(timeout_sec=0)
        subscriptions = {entry.handle.pointer: entry for entry in node.subscriptions}
        waiting = rclpy_implementation.WaitSet(
            len(subscriptions), 0, 0, 0, 0, 0, node.context.handle
        )
        until_s = time.monotonic() + _CHORES_EVERY_S
        if not subscriptions:
            stop.wait(_CHORES_EVERY_S)
        while time.monotonic() < until_s and subscriptions:
            waiting.clear_entities()
            for entry in subscriptions.values():
                waiting.add_subscription(entry.handle)
            waiting.wait(round(_CHORES_EVERY_S * 1e9))
            for pointer in waiting.get_ready_entities("subscription"):
                entry = subscriptions[pointer]
                for _ in range(_MOST_PER_TURN):
                    if (taken := entry.handle.take_message(entry.msg_type, entry.raw)) is None:
                        break
                    entry.callback(taken[0])
                caught_up()
