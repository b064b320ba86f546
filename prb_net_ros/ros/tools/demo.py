"""Replay and predictor as separate processes, scored by a third that only listens."""

import struct
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from geometry_msgs.msg import PoseStamped
from nav_msgs.msg import Path as PathMessage
from rclpy.node import Node
from rclpy.qos import qos_profile_sensor_data
from rclpy.serialization import deserialize_message
from scipy.interpolate import interp1d

from prb_net_ros.common.errors import PrbNetError
from prb_net_ros.evaluation import moves, plots
from prb_net_ros.evaluation.benchmarks import showcase
from prb_net_ros.evaluation.metrics import Windows
from prb_net_ros.evaluation.pages.content import Chapter
from prb_net_ros.evaluation.pages.review_chapter import review_chapter
from prb_net_ros.evaluation.pages.writing import write_page
from prb_net_ros.evaluation.review import dataset, findings
from prb_net_ros.geometry.rms import rms
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.network.model import Model
from prb_net_ros.recordings.dataset import bending_m, read_dataset
from prb_net_ros.ros.process import child, executor_for, isolate, parameter, ros
from prb_net_ros.settings import AUTO

_SCORED_EVERY_S = 0.1
# Generous, for the first imports on a slow machine.
_START_UP_S = 60.0
# The error of a model that is being learned is reported for spans of this length.
_SPAN_S = 5.0
# A replay that has sent nothing for this long has ended.
_QUIET_S = 0.1
# The listener may be discovered this much later than the predictor.
_MAX_MISSED_S = 3.0
_HOW = {True: "with a plan", False: "without a plan"}


@dataclass
class Watched:
    """Rows of time and position: the measured tip's, and `[forecast, row]` of the forecasts."""

    tip: Array
    forecasts: Array
    rate_hz: float

    def errors(self) -> Array:
        """Return each forecast minus the tip's true path."""
        measured = interp1d(self.tip[:, 0], self.tip[:, 1:], axis=0)(self.forecasts[..., 0])
        return np.asarray(self.forecasts[..., 1:] - measured)


def timed_position(message: PoseStamped) -> tuple[float, ...]:
    """Stamp in seconds, and xyz."""
    stamp = message.header.stamp
    p = message.pose.position
    return stamp.sec + stamp.nanosec * 1e-9, p.x, p.y, p.z


def _stamp_s(raw: bytes) -> float:
    seconds, nanoseconds = struct.unpack_from("<iI", raw, 4)
    return float(seconds + nanoseconds * 1e-9)


def _has_ended(tips: list[bytes], seconds: float) -> bool:
    """Return whether a replay of that length is over, also if its first samples were missed."""
    if not tips:
        return False
    now_s = time.time()
    left_s = seconds - (now_s - _stamp_s(tips[0]))
    is_quiet = now_s - _stamp_s(tips[-1]) > _QUIET_S
    return left_s < _QUIET_S or (is_quiet and left_s < _MAX_MISSED_S)


def watch(data: Path, seconds: float, model: str, plan: bool) -> Watched:
    """Run the two nodes over the whole file and collect what they publish."""
    isolate()
    tips: list[bytes] = []
    paths: list[bytes] = []
    arrivals_s: list[float] = []

    def on_path(raw: bytes) -> None:
        now_s = time.monotonic()
        if not arrivals_s or now_s // _SCORED_EVERY_S != arrivals_s[-1] // _SCORED_EVERY_S:
            paths.append(raw)
        arrivals_s.append(now_s)

    # The longer timeout leaves time to end the predictor once the replay has ended.
    arguments = [*parameter("model", model), "-p", "robot.timeout:=0.5"]
    with ros() as stop, child("predictor", "--ros-args", *arguments) as predictor:
        node = Node("prb_net_demo")
        node.create_subscription(PoseStamped, "tip_pose", tips.append, 4000, raw=True)
        node.create_subscription(
            PathMessage, "prb_net/path", on_path, qos_profile_sensor_data, raw=True
        )
        executor = executor_for(node)
        deadline_s = time.monotonic() + _START_UP_S
        while not node.count_publishers("prb_net/path") and not stop.wait(0.05):
            if predictor.poll() is not None or time.monotonic() > deadline_s:
                raise PrbNetError("the predictor did not start; see its message above")
        options = ["--plan"] if plan else []
        with child("replay", str(data.resolve()), *options) as replay:
            while replay.poll() is None and predictor.poll() is None and not stop.is_set():
                executor.spin_once(timeout_sec=0.02)
                # Before it can miss the robot.
                if _has_ended(tips, seconds):
                    predictor.terminate()
                    break
            else:
                if replay.poll() != 0 and not stop.is_set():
                    raise PrbNetError("a node ended early; see its message above")
            if stop.is_set():
                raise KeyboardInterrupt
        node.destroy_node()
    return _decoded(tips, paths, arrivals_s)


def _decoded(tips: list[bytes], paths: list[bytes], arrivals_s: list[float]) -> Watched:
    """Return the tip's messages, and those forecasts that they cover, as arrays."""
    tip_messages = [deserialize_message(raw, PoseStamped) for raw in tips]
    tip = np.array([timed_position(message) for message in tip_messages])
    forecasts = []
    for raw in paths:
        rows = [timed_position(pose) for pose in deserialize_message(raw, PathMessage).poses]
        is_covered = tip[0, 0] <= rows[0][0] and rows[-1][0] <= tip[-1, 0]
        if is_covered:
            forecasts.append(rows)
    if not forecasts:
        raise PrbNetError("no forecast could be scored; see the predictor's messages above")
    rate_hz = len(arrivals_s) / (arrivals_s[-1] - arrivals_s[0])
    return Watched(tip, np.array(forecasts), rate_hz)


def _write_page(
    path: Path, forecast: Chapter, retimed: Chapter, eight: Chapter, how: str, is_simulated: bool
) -> None:
    chapters = [
        replace(forecast, title="Forecast the tip"),
        replace(retimed, title="Arrive without a swing"),
        replace(eight, title="Draw a figure of eight"),
    ]
    error, _ = forecast.key_figures[0]
    (swing_before, _), (swing_after, _), *_ = retimed.key_figures
    miss, _ = eight.key_figures[0]
    source = "All of it is simulated." if is_simulated else "The last two are simulated."
    lead = (
        f"A neural network forecast the rod's tip {how} and missed by {error} RMS, cut the "
        f"swing after a move from {swing_before} to {swing_after}, and drew a figure of eight with "
        f"an error of {miss}. {source}"
    )
    write_page(path, chapters, "A robot arm holds a flexible rod", lead)


def forecasting(
    path: Path, model_name: str, plans: Sequence[bool], simulated: bool, plot: Path, page: Path
) -> str:
    """Play once for each of `plans`, retime a move, draw a figure, and return the report."""
    model = Model.load(model_name)
    recording = read_dataset(path)
    windows = Windows.run(model, recording, 1.0)
    offline_m = windows.scores()["position_rmse_m"]
    title = f"{model.name} on {path.name}"
    if simulated:
        title += " (simulated data)"
    review = dataset.review_playback(recording, model, plans[0])
    if review.forecasts is None:
        raise PrbNetError(f"{path} gives no forecast: {findings.why_no_forecast(review)}")
    about = {"file": path.name, "horizon_s": 1.0, "trained_on": review.is_trained_on}
    lines = list[str]()
    results = [{**about, "mode": "offline", "position_rmse_m": offline_m}]
    for plan in plans:
        watched = watch(path, np.ptp(recording.time_s), model_name, plan)
        errors = watched.errors()
        how = _HOW[plan]
        if not lines:
            heading = f"{title}, live {how}"
            plots.save(plots.forecast_figure(heading, watched.tip, watched.forecasts, errors), plot)
        live_m = float(rms(errors))
        results.append({**about, "mode": f"live over ROS 2, {how}", "position_rmse_m": live_m})
        lines.append(
            f"live 1 s error:    {100 * live_m:.2f} cm ({live_m / offline_m:.2f} times offline) "
            f"{how}, at {watched.rate_hz:.0f} forecasts a second"
        )

    in_mujoco = find_spec("mujoco") is not None
    retimed_chapter, timings = showcase.retimed_move(in_mujoco)
    eight_chapter = showcase.drawn_eight(in_mujoco)
    forecast_chapter = review_chapter(review, [*findings.results(review)[:1], *results])
    _write_page(page, forecast_chapter, retimed_chapter, eight_chapter, _HOW[plans[0]], simulated)
    lines += [f"offline 1 s error: {100 * offline_m:.2f} cm", f"plot: {plot}"]
    retimed = "\nOne move of a simulated 1.9 m aluminium rod, before and after `prb-net retime`"
    table = moves.summary(timings).splitlines()
    forecasts_text = "\n  ".join([f"\n{title}", *lines])
    retiming_text = "\n  ".join([retimed, *table])
    eight_text = f"\nA figure of eight with that rod, by `prb-net steer`\n  {eight_chapter.lead}"
    return (
        f"{forecasts_text}\n{retiming_text}\n{eight_text}\n\nopen the report in a browser: {page}"
    )


def learning(path: Path, plan: bool, simulated: bool, plot: Path) -> str:
    """Play once into `model: auto`, and return a report of how the error falls."""
    recording = read_dataset(path)
    watched = watch(path, np.ptp(recording.time_s), AUTO, plan)
    errors = watched.errors()
    made_s = watched.forecasts[:, 0, 0] - watched.tip[0, 0]
    title = f"model {AUTO} on {path.name}"
    if simulated:
        title += " (simulated by MuJoCo)"
    plots.save(plots.forecast_figure(title, watched.tip, watched.forecasts, errors), plot)
    lines = [
        f"\n{title}, which swings by {100 * bending_m(recording):.1f} cm RMS",
        f"first forecast after {made_s[0]:.1f} s",
    ]
    span_starts_s = made_s // _SPAN_S * _SPAN_S
    for first_s in np.unique(span_starts_s):
        error_cm = 100 * rms(errors[span_starts_s == first_s])
        lines.append(
            f"1 s error from {first_s:3.0f} to {first_s + _SPAN_S:3.0f} s: {error_cm:.2f} cm"
        )
    return "\n  ".join([*lines, f"plot: {plot}"])
