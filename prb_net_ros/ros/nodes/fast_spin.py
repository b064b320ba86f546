"""Spinning a node whose subscriptions carry thousands of messages a second.

rclpy's executor rebuilds its view of the whole node for every message, which at 1250 Hz costs
more than the forecasts. This loop waits on the subscriptions alone, with the calls that the
executor makes on Humble, Jazzy and Kilted, and leaves timers and services to the executor.
Those calls are private to rclpy: where they are missing or differ, the executor does it all.
"""

import threading
import time
from collections.abc import Callable
from importlib import import_module
from typing import Any

from rclpy.node import Node

from prb_net_ros.ros.process import executor_for

# Timers and services are run this often.
_TIMERS_EVERY_S = 0.033
# At most so many messages of one topic are taken at a time, so that a flood cannot starve them.
_MAX_PER_TURN = 256


class _PrivateInterfaceError(Exception):
    """rclpy's wait set is not as expected."""


class _Waiter:
    """Every private call is here, so that no callback's own error is taken for one of theirs."""

    def __init__(self, node: Node) -> None:
        try:
            module = import_module("rclpy.impl.implementation_singleton").rclpy_implementation
            self._subscriptions = {entry.handle.pointer: entry for entry in node.subscriptions}
            self._set = module.WaitSet(len(self._subscriptions), 0, 0, 0, 0, 0, node.context.handle)
        except Exception as error:
            raise _PrivateInterfaceError from error

    def ready(self) -> list[Any]:
        try:
            self._set.clear_entities()
            for entry in self._subscriptions.values():
                self._set.add_subscription(entry.handle)
            self._set.wait(round(_TIMERS_EVERY_S * 1e9))
            return [
                self._subscriptions[key] for key in self._set.get_ready_entities("subscription")
            ]
        except Exception as error:
            raise _PrivateInterfaceError from error

    @staticmethod
    def take(entry: Any) -> Any:
        try:
            taken = entry.handle.take_message(entry.msg_type, entry.raw)
            return None if taken is None else taken[0]
        except Exception as error:
            raise _PrivateInterfaceError from error


def _spin_fast(
    node: Node, executor: Any, stop: threading.Event, caught_up: Callable[[], None]
) -> None:
    while not stop.is_set():
        # Only the executor's callbacks add or remove subscriptions.
        executor.spin_once(timeout_sec=0)
        if not list(node.subscriptions):
            stop.wait(_TIMERS_EVERY_S)
            continue
        waiter = _Waiter(node)
        until_s = time.monotonic() + _TIMERS_EVERY_S
        while time.monotonic() < until_s:
            for entry in waiter.ready():
                for _ in range(_MAX_PER_TURN):
                    if (message := waiter.take(entry)) is None:
                        break
                    entry.callback(message)
                caught_up()


def take_waiting(node: Node, executor: Any) -> None:
    """Hand the node's subscriptions all their waiting messages, each in its turn, and return."""
    try:
        for _ in range(_MAX_PER_TURN):
            taken = [(entry, _Waiter.take(entry)) for entry in node.subscriptions]
            taken = [(entry, message) for entry, message in taken if message is not None]
            if not taken:
                return
            for entry, message in taken:
                entry.callback(message)
    except _PrivateInterfaceError:
        for _ in range(_MAX_PER_TURN):
            executor.spin_once(timeout_sec=0)


def spin(node: Node, stop: threading.Event, caught_up: Callable[[], None] = lambda: None) -> None:
    """Run until `stop`. `caught_up` is called when a topic has no message left waiting."""
    executor = executor_for(node)
    try:
        _spin_fast(node, executor, stop, caught_up)
    except _PrivateInterfaceError:
        node.get_logger().warning(
            "this rclpy's private wait set is missing or different; falling back to the public "
            "executor, which needs more CPU"
        )
    while not stop.is_set():
        executor.spin_once(timeout_sec=_TIMERS_EVERY_S)
        caught_up()
