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
from typing import Any, NamedTuple

import numpy as np
from geometry_msgs.msg import PoseStamped
from nav_msgs.msg import Path as PathMessage
from rclpy.node import Node
from rclpy.qos import qos_profile_sensor_data
from rclpy.serialization import serialize_message
from std_msgs.msg import Float64
from visualization_msgs.msg import MarkerArray

from prb_net_ros.common.errors import MessageError, PrbNetError
from prb_net_ros.geometry import rotations
from prb_net_ros.recordings.dataset import Recording
from prb_net_ros.recordings.playback import Event, playback
from prb_net_ros.ros.introspection import message_class
from prb_net_ros.ros.nodes.fast_spin import spin
from prb_net_ros.ros.nodes.predictor_node import OUTPUTS
from prb_net_ros.ros.nodes.subscription import quiet_publisher
from prb_net_ros.ros.process import child, isolate, parameter, ros
from prb_net_ros.ros.tools.replay import Player, on_time, to_message
from prb_net_ros.ros.wire.fields import NS_PER_S
from prb_net_ros.settings import AUTO, Rig

# `model: auto` is to be as good as `fit` by then.
_LEARNED_S = 22.0
# It has its first model by then, and is fitting the next ones.
_FITTING_S = 14.0
_STAMP = struct.Struct("<iI")
# Where a serialised message with a header has its stamp.
_STAMP_BYTES = slice(4, 12)
_MAX_AWAITED = 2000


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
        columns[:3, :3] = rotations.to_matrix(event.value[3:]).T
        columns[3, :3] = event.value[:3]
        state.o_t_ee = columns.ravel()
        state.f_t_ee = np.eye(4).ravel()
    return state


def _serialised(recording: Recording, franka: Any) -> list[Event]:
    """Built beforehand, so that making the load costs little. The values are bytearrays."""
    state = franka and franka()
    events = []
    for event in playback(recording, plan_s=1.0):
        if franka and event.kind == "robot":
            message = _as_franka(state, event)
        else:
            message = to_message(event, 0)
        events.append(event._replace(value=bytearray(serialize_message(message))))  # type: ignore[arg-type]
    return events


def _looped(events: list[Event], seconds: float) -> Iterator[Event]:
    period_s = events[-1].time_s + 0.001
    for round_s in np.arange(0, seconds, period_s).tolist():
        for event in events:
            time_s = event.time_s + round_s
            if time_s < seconds:
                yield event._replace(time_s=time_s)


def _usage(process: "subprocess.Popen[Any]") -> tuple[float, float, float]:
    """Wall and CPU seconds, and resident megabytes."""
    stat_line = Path(f"/proc/{process.pid}/stat").read_text()
    # The process's name, in brackets, may hold spaces.
    stat = stat_line.rpartition(")")[2].split()
    user_ticks = int(stat[11])
    system_ticks = int(stat[12])
    resident_pages = int(stat[21])
    cpu_s = (user_ticks + system_ticks) / os.sysconf("SC_CLK_TCK")
    return time.monotonic(), cpu_s, resident_pages * os.sysconf("SC_PAGE_SIZE") / 1e6


def _children_mb(process: "subprocess.Popen[Any]") -> float:
    """The peak resident memory of the processes that it has started."""
    tasks = Path(f"/proc/{process.pid}/task").glob("*/children")
    texts = [
        Path(f"/proc/{pid}/status").read_text()
        for task in tasks
        for pid in task.read_text().split()
    ]
    peak_kib = 0
    for status in texts:
        after_label = status.partition("VmHWM:")[2]
        peak_kib += int(after_label.split()[0])
    return peak_kib * 1.024e-3


class _Run(NamedTuple):
    """One node under load. The latency is that of the first of `outputs`."""

    command: tuple[str, ...]
    outputs: dict[str, Any]
    recording: Recording
    seconds: float
    franka: Any = None
    warm_up_s: float = 2.0


class _Latencies:
    """The time from sending each robot sample to receiving the output that has its stamp."""

    def __init__(self) -> None:
        self.seconds = array("d")
        self._sent_s: dict[bytes, float] = {}

    def note_sent(self, raw: bytes) -> None:
        self._sent_s[raw[_STAMP_BYTES]] = time.perf_counter()
        if len(self._sent_s) > _MAX_AWAITED:
            del self._sent_s[next(iter(self._sent_s))]

    def note_received(self, raw: bytes) -> None:
        sent_s = self._sent_s.get(raw[_STAMP_BYTES])
        if sent_s is not None:
            self.seconds.append(time.perf_counter() - sent_s)


def _load(process: "subprocess.Popen[Any]", run: _Run, stop: threading.Event) -> dict[str, float]:
    franka = run.franka
    node = Node("prb_net_bench", start_parameter_services=False)
    events = _serialised(run.recording, franka)
    player = Player(node, Rig())
    latencies = _Latencies()
    if franka:
        node.destroy_publisher(player.publishers["robot"])
        player.publishers["robot"] = quiet_publisher(node, franka, "franka_state", 10)
    (topic, kind), *others = run.outputs.items()
    node.create_subscription(
        kind, topic, latencies.note_received, qos_profile_sensor_data, raw=True
    )
    # The node sends these all the same; taking them here would only cost it its core.
    sink = Node("prb_net_bench_sink", start_parameter_services=False)
    for topic, kind in others:
        sink.create_subscription(kind, topic, lambda _: None, qos_profile_sensor_data, raw=True)
    if not player.wait_for_listeners(60, stop):
        raise PrbNetError("the node under test did not start")
    # rclpy's executor would hold the interpreter for long enough to bunch the samples up.
    done = threading.Event()
    listener = threading.Thread(target=spin, args=(node, done))
    listener.start()
    before = None
    first = 0
    try:
        for event, stamp_ns in on_time(_looped(events, run.warm_up_s + run.seconds), stop):
            if before is None and event.time_s >= run.warm_up_s:
                before = _usage(process)
                first = len(latencies.seconds)
            _STAMP.pack_into(event.value, _STAMP_BYTES.start, *divmod(stamp_ns, NS_PER_S))  # type: ignore[arg-type]
            raw = bytes(event.value)
            if event.kind == "robot":
                latencies.note_sent(raw)
            player.publishers[event.kind].publish(raw)
        after = _usage(process)
    finally:
        done.set()
        listener.join()
        node.destroy_node()
        sink.destroy_node()
    if stop.is_set():
        raise KeyboardInterrupt
    if before is None or len(latencies.seconds) == first:
        raise PrbNetError("the node under test published nothing")
    wall_s, cpu_s, growth_mb = np.subtract(after, before).tolist()
    median_ms, p99_ms = (1e3 * np.quantile(latencies.seconds[first:], [0.5, 0.99])).tolist()
    return {
        "latency_median_ms": median_ms,
        "latency_p99_ms": p99_ms,
        "rate_hz": (len(latencies.seconds) - first) / wall_s,
        "cpu_cores": cpu_s / wall_s,
        "memory_mb": after[2],
        "memory_growth_mb": growth_mb,
        "fitter_memory_mb": _children_mb(process),
    }


def measure_nodes(
    model: str, recording: Recording, unknown_rod: Recording, seconds: float, soak_s: float
) -> dict[str, Any]:
    """Measure each node under 1 kHz state, a 250 Hz marker and a new plan every second."""
    isolate()
    # The load need not be the model's own rod, which the node would report as an error.
    quiet = ("predictor", "--ros-args", "--log-level", "fatal")
    path = {"prb_net/path": PathMessage}
    usual = _Run((*quiet, *parameter("model", model)), path, recording, seconds)
    everything = {f"prb_net/{name}": kind for name, kind in OUTPUTS.items()} | {
        "prb_net/markers": MarkerArray
    }
    runs = {
        "bare": _Run((), {"bare/pose": PoseStamped}, recording, seconds),
        "predictor": usual,
        "predictor, 1 kHz, all outputs": usual._replace(
            command=(*usual.command, "-p", "rate:=1000"), outputs=everything
        ),
        "predictor, with a scene": usual._replace(
            command=(*usual.command, "-p", "scene.floor:=-2.0"),
            outputs=path | {"prb_net/clearance": Float64},
        ),
        "predictor, model auto, first fits": _Run(
            (*quiet, *parameter("model", AUTO)), path, unknown_rod, seconds, None, _FITTING_S
        ),
        "predictor, model auto": _Run(
            (*quiet, *parameter("model", AUTO)), path, unknown_rod, seconds, None, _LEARNED_S
        ),
    }
    if franka := _franka_class():
        command = *usual.command, *parameter("robot.topic", "franka_state")
        runs[f"predictor, {franka.__name__}"] = usual._replace(command=command, franka=franka)
    if soak_s:
        runs[f"predictor, {soak_s / 60:g} min"] = usual._replace(seconds=soak_s)
    nodes = {}
    with ros() as stop:
        for name, run in runs.items():
            module = "prb_net_ros" if run.command else "prb_net_ros.ros.tools.bare_node"
            with child(*run.command, module=module) as process:
                nodes[name] = _load(process, run, stop)
    return {"nodes": nodes}
