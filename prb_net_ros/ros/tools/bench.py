"""Latency, CPU and memory of the predictor under load, beside a bare node's."""

import os
import struct
import subprocess
import threading
import time
from array import array
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from geometry_msgs.msg import PoseStamped
from nav_msgs.msg import Path as PathMessage
from rclpy.node import Node
from rclpy.qos import qos_profile_sensor_data
from rclpy.serialization import serialize_message

from prb_net_ros.data.dataset import Recording
from prb_net_ros.data.playback import Event, playback
from prb_net_ros.errors import MessageError, PrbNetError
from prb_net_ros.geometry import rotations
from prb_net_ros.ros.introspection import message_class
from prb_net_ros.ros.nodes.follower import quiet_publisher
from prb_net_ros.ros.process import child, executor_for, isolate, parameter, ros
from prb_net_ros.ros.tools.replay import Player, on_time, to_message
from prb_net_ros.ros.wire.fields import NS_PER_S
from prb_net_ros.settings import Rig

_WARM_UP_S = 2.0
_STAMP = struct.Struct("<iI")


def _franka_class() -> Any:
    for name in ("FrankaState", "FrankaRobotState"):
        with suppress(MessageError):
            return message_class(f"franka_msgs/msg/{name}")
    return None


def _as_franka(state: Any, event: Event) -> Any:
    if hasattr(state.o_t_ee, "pose"):
        state.o_t_ee = to_message(event, 0)
    else:
        columns = np.eye(4)
        columns[:3, :3], columns[3, :3] = rotations.to_matrix(event.value[3:]).T, event.value[:3]
        state.o_t_ee, state.f_t_ee = columns.ravel(), np.eye(4).ravel()
    return state


def _serialised(recording: Recording, franka: Any) -> list[Event]:
    """Built beforehand, so that making the load costs little. The values are bytearrays."""
    state, events = franka and franka(), []
    for event in playback(recording, plan_s=1.0):
        message = (
            _as_franka(state, event) if franka and event.kind == "robot" else to_message(event, 0)
        )
        events.append(event._replace(value=bytearray(serialize_message(message))))  # type: ignore[arg-type]
    return events


def _looped(events: list[Event], seconds: float) -> Iterator[Event]:
    period_s = events[-1].time_s + 0.001
    for round_s in np.arange(0, seconds, period_s).tolist():
        yield from (
            e._replace(time_s=e.time_s + round_s) for e in events if e.time_s + round_s < seconds
        )


def _usage(process: "subprocess.Popen[Any]") -> tuple[float, float, float]:
    """Wall and CPU seconds, and resident megabytes."""
    stat = Path(f"/proc/{process.pid}/stat").read_text().rpartition(")")[2].split()
    cpu_s = (int(stat[11]) + int(stat[12])) / os.sysconf("SC_CLK_TCK")
    return time.monotonic(), cpu_s, int(stat[21]) * os.sysconf("SC_PAGE_SIZE") / 1e6


def _load(
    process: "subprocess.Popen[Any]",
    output: tuple[Any, str],
    recording: Recording,
    franka: Any,
    seconds: float,
    stop: threading.Event,
) -> dict[str, float]:
    node, events = (
        Node("prb_net_bench", start_parameter_services=False),
        _serialised(recording, franka),
    )
    player, latencies_s = Player(node, Rig()), array("d")
    if franka:
        node.destroy_publisher(player.publishers["robot"])
        player.publishers["robot"] = quiet_publisher(node, franka, "franka_state", 10)
    sent_s: dict[bytes, float] = {}

    def on_output(raw: bytes) -> None:
        if (then_s := sent_s.get(raw[4:12])) is not None:
            latencies_s.append(time.perf_counter() - then_s)

    node.create_subscription(*output, on_output, qos_profile_sensor_data, raw=True)
    if not player.wait_for_listeners(60, stop):
        raise PrbNetError("the node under test did not start")
    executor = executor_for(node)
    listener = threading.Thread(target=executor.spin)
    listener.start()
    before, first = None, 0
    try:
        for event, stamp_ns in on_time(_looped(events, _WARM_UP_S + seconds), stop):
            if before is None and event.time_s >= _WARM_UP_S:
                before, first = _usage(process), len(latencies_s)
            _STAMP.pack_into(event.value, 4, *divmod(stamp_ns, NS_PER_S))  # type: ignore[arg-type]
            raw = bytes(event.value)
            if event.kind == "robot":
                sent_s[raw[4:12]] = time.perf_counter()
                if len(sent_s) > 2000:
                    del sent_s[next(iter(sent_s))]
            player.publishers[event.kind].publish(raw)
        after = _usage(process)
    finally:
        executor.shutdown()
        listener.join()
        node.destroy_node()
    if stop.is_set():
        raise KeyboardInterrupt
    if before is None or len(latencies_s) == first:
        raise PrbNetError("the node under test published nothing")
    wall_s, cpu_s, growth_mb = np.subtract(after, before).tolist()
    median_ms, p99_ms = (1e3 * np.quantile(latencies_s[first:], [0.5, 0.99])).tolist()
    return {
        "latency_median_ms": median_ms,
        "latency_p99_ms": p99_ms,
        "rate_hz": (len(latencies_s) - first) / wall_s,
        "cpu_cores": cpu_s / wall_s,
        "memory_mb": after[2],
        "memory_growth_mb": growth_mb,
    }


def measure_nodes(
    model: str, recording: Recording, seconds: float, soak_s: float
) -> dict[str, Any]:
    """With 1 kHz state, a 250 Hz marker and a new plan every second."""
    isolate()
    franka, path = _franka_class(), (PathMessage, "prb_net/path")
    predictor = "predictor", "--ros-args", "--log-level", "error", *parameter("model", model)
    runs: list[tuple[str, tuple[str, ...], Any, float]] = [("predictor", predictor, None, seconds)]
    if franka:
        arguments = *predictor, *parameter("robot.topic", "franka_state")
        runs.append((f"predictor, {franka.__name__}", arguments, franka, seconds))
    if soak_s:
        runs.append((f"predictor, {soak_s / 60:g} min", predictor, None, soak_s))
    with ros() as stop:
        with child(module="prb_net_ros.ros.tools.bare_node") as process:
            nodes = {
                "bare": _load(process, (PoseStamped, "bare/pose"), recording, None, seconds, stop)
            }
        for name, command, kind, duration_s in runs:
            with child(*command) as process:
                nodes[name] = _load(process, path, recording, kind, duration_s, stop)
    return {"nodes": nodes}
