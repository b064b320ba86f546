"""Waiting for things while a node's callbacks run."""

import math
import os
import select
import sys
import termios
import threading
import time
from collections.abc import Callable
from typing import Any

from rclpy.client import Client
from rclpy.node import Node

from prb_net_ros.common.errors import ControllerError
from prb_net_ros.ros.process import executor_for

# A program on the network may take this long to be discovered.
DISCOVERY_S = 10.0
# A program whose first greeting was lost on the network is discovered by its next one, which
# Fast DDS sends 3 s later. Only then is it known that an arm is the only one.
ALL_DISCOVERED_S = 3.5
_TURN_S = 0.01
# rclpy starts over at its first subscription whenever the timeout changes. A fast topic would then
# keep the others from being heard.
_SPIN_S = 0.005
_ANSWER_S = 1.0
_PATIENCE_S = 3.0


class Spinner:
    """A node with its executor. `stop` is set by a signal."""

    def __init__(self, node: Node, stop: threading.Event) -> None:
        self.node = node
        self.stop = stop
        self._executor = executor_for(node)
        self._started_s = time.monotonic()

    @property
    def age_s(self) -> float:
        """For how long the node has been discovering others."""
        return time.monotonic() - self._started_s

    def spin_until(self, condition: Callable[[], object], timeout_s: float) -> bool:
        """Return whether the condition came true in time. Signals do not end the wait."""
        end_s = time.monotonic() + timeout_s
        while not condition():
            if time.monotonic() >= end_s:
                return False
            turn_end_s = time.monotonic() + _TURN_S
            while time.monotonic() < turn_end_s:
                self._executor.spin_once(timeout_sec=_SPIN_S)
        return True

    def wait_for(self, condition: Callable[[], object], timeout_s: float) -> bool:
        """Return the same, but raise `KeyboardInterrupt` on a signal."""
        is_met = self.spin_until(lambda: self.stop.is_set() or condition(), timeout_s)
        if self.stop.is_set():
            raise KeyboardInterrupt
        return is_met

    def pause(self, seconds: float) -> None:
        """Let the callbacks run for so long."""
        self.wait_for(lambda: False, seconds)

    def call(self, kind: Any, name: str, request: Any) -> Any:
        """Return a service's response; None if it is not there or does not answer."""
        client = self.node.create_client(kind, name)
        try:
            if not self.wait_for(client.service_is_ready, _ANSWER_S):
                return None
            return self.ask(client, request, _PATIENCE_S)
        finally:
            self.node.destroy_client(client)

    def ask(self, client: Client, request: Any, timeout_s: float) -> Any:
        """Repeat a request until it is answered; None if it is not.

        One that is sent before the server has discovered the client is lost.
        """
        for _ in range(math.ceil(timeout_s / _ANSWER_S)):
            response = client.call_async(request)
            if self.wait_for(response.done, _ANSWER_S):
                return response.result()
        return None

    def confirm(self, question: str) -> None:
        """Ask on the terminal, and raise `ControllerError` unless the answer is yes."""
        answer = b""
        if sys.stdin is not None:
            if sys.stdin.isatty():
                # What was typed before the question is no answer to it.
                termios.tcflush(sys.stdin, termios.TCIFLUSH)
            print(f"{question} [y/N] ", end="", flush=True)
            self.wait_for(lambda: select.select([sys.stdin], [], [], 0)[0], math.inf)
            answer = os.read(sys.stdin.fileno(), 1024)
        if not answer:
            raise ControllerError("nobody can answer the question here; --yes skips it")
        if answer.splitlines()[0].strip().lower() not in (b"y", b"yes"):
            raise ControllerError("the answer was not yes")
