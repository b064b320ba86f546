"""Starting and ending ROS in a process, and running nodes as child processes."""

import os
import signal
import subprocess
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import rclpy
from rclpy.executors import SingleThreadedExecutor
from rclpy.node import Node
from rclpy.signals import SignalHandlerOptions

from prb_net_ros.common.errors import SettingError

# DDS domains 215 to 231 use ports above those that Linux hands out, and labs rarely take them.
_FIRST_OWN_DOMAIN = 215
_OWN_DOMAINS = 17

# `ros` shuts these down. One that is left to the garbage collector may print a traceback, because
# rclpy destroys its guard condition twice.
_executors: list[SingleThreadedExecutor] = []


@contextmanager
def ros(arguments: Sequence[str] = ()) -> Iterator[threading.Event]:
    """Initialise rclpy. The event is set by SIGINT or SIGTERM, with ROS still usable."""
    stop = threading.Event()
    numbers = signal.SIGINT, signal.SIGTERM
    before = [signal.signal(number, lambda *_: stop.set()) for number in numbers]
    try:
        rclpy.init(args=["prb-net", *arguments], signal_handler_options=SignalHandlerOptions.NO)
    except Exception as error:  # rcl's error classes are private.
        reason = str(error).split(", at ")[0]
        raise SettingError(f"ROS cannot start with these arguments: {reason}") from error
    try:
        yield stop
    finally:
        while _executors:
            _executors.pop().shutdown(timeout_sec=0)
        rclpy.try_shutdown()
        # `ros2 launch` repeats the terminal's signal, which must not interrupt the way out.
        for number, handler in zip(numbers, before, strict=True):
            signal.signal(number, signal.SIG_IGN if stop.is_set() else handler)


def executor_for(node: Node) -> SingleThreadedExecutor:
    """Return a single-threaded executor. rclpy's threaded one stalls at high rates."""
    executor = SingleThreadedExecutor()
    executor.add_node(node)
    _executors.append(executor)
    return executor


def isolate() -> None:
    """Keep this process and its children on this machine, in a DDS domain of their own."""
    os.environ["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "LOCALHOST"
    os.environ.pop("ROS_STATIC_PEERS", None)
    if os.environ.get("ROS_DISTRO") == "humble":
        os.environ["ROS_LOCALHOST_ONLY"] = "1"
    taken = os.environ.get("ROS_DOMAIN_ID")
    domain = _FIRST_OWN_DOMAIN + os.getpid() % _OWN_DOMAINS
    if str(domain) == taken:
        domain += 1
    os.environ["ROS_DOMAIN_ID"] = str(domain)


def parameter(name: str, text: str) -> tuple[str, str]:
    """Arguments that set a parameter, quoted so that ROS reads the value as text."""
    escaped = text.replace("'", "''")
    return "-p", f"{name}:='{escaped}'"


@contextmanager
def child(
    *arguments: str, module: str = "prb_net_ros", **options: Any
) -> Iterator[subprocess.Popen[Any]]:
    """Run a `prb-net` command for as long as the block lasts."""
    process = subprocess.Popen([sys.executable, "-m", module, *arguments], **options)
    try:
        yield process
    finally:
        process.terminate()
        try:
            process.wait(10)
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()
