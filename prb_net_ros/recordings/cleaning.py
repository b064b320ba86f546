"""A bag's two streams on one clock, without the samples that drivers get wrong."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.ndimage import median_filter

from prb_net_ros.common.errors import FileError
from prb_net_ros.estimation.sensor import Sensor, noise_of
from prb_net_ros.geometry import rotations
from prb_net_ros.geometry.poses import POSE_SIZE
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.recordings import stray_poses, timing
from prb_net_ros.recordings.bags.reader import ARRIVAL, STAMP, VALUES, Streams
from prb_net_ros.recordings.smoothing import smooth
from prb_net_ros.settings import Rig

# A shorter piece is all filter transient.
MIN_PIECE_S = 0.5
# Stamps this far from all others, and values this large, are corrupt.
_STRAY_S = 10.0
_FARTHEST = 1e6
# A step is a jump beyond this distance plus the travel at this speed, above any tip's usual.
_JUMP_M = 0.03
_FASTEST_M_S = 8.0
# A jump that returns within this time is a marker swap.
_SWAP_S = 0.5
# A spike lies this far from the marker's path, low-passed at this frequency, the quickest rod's.
_SPIKE_M = 0.004
_SPIKE_CUTOFF_HZ = 12.0
# A slow stream's path is low-passed further, so that it does not follow single samples.
_SPIKE_SAMPLES_A_PERIOD = 7
# A spike also misses that path by this many times the median miss. In a slow stream, the same must
# hold against the median of so many neighbours.
_SPIKE_OVER_MEDIAN = 6.0
_SPIKE_NEIGHBOURS = 21
# Samples this near to a step of a clock may be on its wrong side.
_STEP_MARGIN_S = 0.03
_TWO_MOTIONS = "a second publisher on its topic, or a clock that was set back"


@dataclass
class CleanStream:
    """One stream's good samples in order of time. `jumps` marks those after a lasting jump."""

    time_s: Array
    values: Array
    jumps: Array
    messages: int
    clock_offset_s: float
    bursty: bool
    # The first and last time of each stretch in which two motions alternate.
    tangled_spans_s: list[tuple[float, float]] = field(default_factory=list)
    outliers: int = 0

    def rate_hz(self) -> float:
        """The rate while samples were coming."""
        steps_s = np.diff(self.time_s)
        is_no_gap = steps_s < 5 * np.quantile(steps_s, 0.9)
        return float(1 / steps_s[is_no_gap].mean())

    def sensor(self) -> Sensor:
        """What a marker's samples show of their sensor."""
        noise_m, axes = noise_of(self.time_s, self.values)
        rate_hz = float(1 / np.median(np.diff(self.time_s)))
        return Sensor(rate_hz, noise_m, axes, self.outliers / self.messages)

    def pieces(self, max_gap_s: float) -> list[slice]:
        """Unbroken stretches."""
        breaks = np.flatnonzero((np.diff(self.time_s) > max_gap_s) | self.jumps[1:]) + 1
        edges = [0, *breaks.tolist(), len(self.time_s)]
        spans = map(slice, edges[:-1], edges[1:])
        long_spans = []
        for span in spans:
            times_s = self.time_s[span]
            if len(times_s) > 5 and np.ptp(times_s) >= MIN_PIECE_S:
                long_spans.append(span)
        return long_spans


def _in_time_order(rows: Array, time_s: Array, offset_s: float, what: str) -> CleanStream:
    order = np.argsort(time_s, kind="stable")
    stamp_s = rows[order, STAMP]
    values = rows[order, VALUES]
    stream = CleanStream(
        time_s[order], values, np.zeros(len(rows), bool), len(rows), offset_s, False
    )
    same = (np.diff(stamp_s) == 0) & (values[1:, :3] == values[:-1, :3]).all(1)
    has_no_stamps = np.ptp(stamp_s) == 0
    is_new = np.append(True, ~same | has_no_stamps)
    _keep(stream, is_new & ~_strays(stream.time_s), what)
    unstamped = bool(np.isnan(stamp_s).all())
    stream.time_s, good, stream.bursty = timing.spread_bursts(stream.time_s, unstamped)
    _keep(stream, good, what)
    stream.time_s, good = timing.skip_repeats(stream.time_s, stream.values[:, :POSE_SIZE])
    _keep(stream, good, what)
    latest_s = np.maximum.accumulate(stream.time_s)
    is_later = np.append(True, stream.time_s[1:] > latest_s[:-1])
    _keep(stream, is_later, what)
    return stream


def _strays(time_s: Array) -> Array:
    """Sorted times that have hardly any neighbours, as damage leaves them."""
    follows_closely = np.diff(time_s) < _STRAY_S
    group = np.cumsum(np.append(True, ~follows_closely))
    return np.asarray(np.bincount(group)[group] < 5)


def _keep(stream: CleanStream, good: Array, what: str) -> None:
    if good.sum() < 10:
        raise FileError(f"only {good.sum()} of the {what}'s {stream.messages} samples are usable")
    if not good.all():
        stream.time_s = stream.time_s[good]
        stream.jumps = stream.jumps[good]
        stream.values = stream.values[good]


def _drop_excursions(stream: CleanStream, points_m: Array, what: str) -> None:
    """Remove short stretches that jump away and come back; mark the jumps that stay."""
    moves = np.diff(points_m, axis=0)
    limit_m = _JUMP_M + _FASTEST_M_S * np.diff(stream.time_s)
    jumps = np.flatnonzero(np.linalg.norm(moves, axis=1) > limit_m)
    good = np.ones(len(stream.time_s), bool)
    lasting_s = np.diff(stream.time_s[jumps + 1])
    stream.jumps[jumps + 1] = True
    # The briefest first: between two spikes, the good stretch also jumps away and back.
    for index in np.argsort(lasting_s):
        ends = jumps[index : index + 2] + 1
        returns = moves[ends[0] - 1] @ moves[ends[1] - 1] < 0
        if lasting_s[index] < _SWAP_S and returns and stream.jumps[ends].all():
            good[slice(*ends)] = False
            stream.jumps[ends] = False
    # Of a slow stream's spike, the way there or the way back may be too short for a jump.
    detours_m = np.pad(stray_poses.detours_m(points_m[:-2], points_m[1:-1], points_m[2:]), 1)
    for row in jumps[stream.jumps[jumps + 1]]:
        spike = row + np.argmax(detours_m[row : row + 2])
        if detours_m[spike] > np.linalg.norm(moves[row]) / 2:
            good[spike] = False
            stream.jumps[row + 1] = False
    _keep(stream, good, what)


def _drop_spikes(stream: CleanStream) -> None:
    good = np.ones(len(stream.time_s), bool)
    rate_hz = stream.rate_hz()
    cutoff_hz = min(_SPIKE_CUTOFF_HZ, rate_hz / _SPIKE_SAMPLES_A_PERIOD)
    for piece in stream.pieces(max(0.1, 4.5 / rate_hz)):
        time_s = stream.time_s[piece]
        values = stream.values[piece]
        for _ in range(3):
            fit = smooth(time_s[good[piece]], values[good[piece]], cutoff_hz)
            miss_m = np.linalg.norm(values - fit(time_s), axis=1)
            usual_m = np.full_like(miss_m, np.median(miss_m))
            if cutoff_hz < _SPIKE_CUTOFF_HZ:
                # A quick swing then misses the path too, but with all of its samples.
                usual_m = np.maximum(usual_m, median_filter(miss_m, _SPIKE_NEIGHBOURS))
            good[piece] = miss_m < np.maximum(_SPIKE_M, _SPIKE_OVER_MEDIAN * usual_m)
    _keep(stream, good | stream.jumps, "tip")


def _frozen(stream: CleanStream) -> Array:
    """Exact repeats of a position, unless they begin and end without a step: then it rested."""
    moves_m = np.append(np.inf, np.linalg.norm(np.diff(stream.values, axis=0), axis=1))
    run = np.cumsum(moves_m > 0)
    step_after_m = np.append(moves_m[moves_m > 0], 0.0)[run]
    step_before_m = np.append(0.0, moves_m[moves_m > 0][1:])[run - 1]
    return np.asarray((moves_m == 0) & (np.maximum(step_after_m, step_before_m) > 0.001))


def _times(rows: Array) -> timing.StreamTimes:
    return timing.StreamTimes(rows[:, ARRIVAL], rows[:, STAMP])


def _timed(rows: Array) -> Array:
    unknown = np.isnan(rows[:, ARRIVAL]) & np.isnan(rows[:, STAMP])
    return rows[~unknown] if unknown.any() and not unknown.all() else rows


def _marker(
    rows: Array, robot: CleanStream, timeline: timing.Timeline, rig: Rig, what: str, topic: str
) -> CleanStream:
    rows = _timed(rows)
    time_s, offset_s = timeline.place(_times(rows), rig.tip_max_latency)
    # Where a clock was set back, the marker has two samples for each time, which look like bursts.
    is_tangled = np.zeros(len(rows), bool)
    for first_s, last_s in robot.tangled_spans_s:
        is_tangled |= (first_s <= time_s) & (time_s <= last_s)
    stream = _in_time_order(rows[~is_tangled], time_s[~is_tangled], offset_s, what)
    stream.messages = len(rows)
    is_near = (abs(stream.values) < _FARTHEST).all(axis=1)
    is_set = stream.values.any(axis=1)
    _keep(stream, np.asarray(is_near & is_set), what)
    _keep(stream, ~_frozen(stream), what)
    if np.median(np.linalg.norm(stream.values, axis=1)) > 100:
        raise FileError(f"{topic} seems to be in millimetres, not metres; set mocap.unit to mm")
    count = len(stream.time_s)
    _drop_excursions(stream, stream.values, what)
    _drop_spikes(stream)
    stream.outliers = count - len(stream.time_s)
    return stream


class CleanStreams(NamedTuple):
    """The markers stay in the mocap's frame, with their delay. `speed` is that of the stamps."""

    robot: CleanStream
    tip: CleanStream
    middle: CleanStream | None = None
    speed: float = 1.0


def _is_pose(values: Array) -> Array:
    in_range = np.asarray((abs(values[:, :POSE_SIZE]) < _FARTHEST).all(1))
    quaternions = np.where(in_range[:, None], values[:, 3:POSE_SIZE], 0.0)
    return np.asarray(abs(np.linalg.norm(quaternions, axis=1) - 1) < 0.1)


def _split_at(stream: CleanStream, times_s: Array) -> None:
    """End the stream's pieces at these times."""
    rows = np.searchsorted(stream.time_s, times_s)
    stream.jumps[rows[rows < len(stream.jumps)]] = True


def _stray_rows(streams: Streams, rows: Array, time_s: Array) -> tuple[Array, Array]:
    """Return a mask of the robot's rows that are not one arm's, and the times to split at."""
    usable = np.flatnonzero(_is_pose(rows[:, VALUES]))
    order = usable[np.argsort(time_s[usable], kind="stable")]
    mask = np.zeros(len(rows), bool)
    if len(order) < 3:
        return mask, time_s[:0]
    stray, tangled = stray_poses.detour_rows(time_s[order], rows[order, VALUES][:, :POSE_SIZE])
    mask[order] = stray | tangled
    if tangled.any():
        streams.warn(
            f"the robot jumps to and fro between two motions in {tangled.mean():.0%} of the take, "
            f"which is left out; {_TWO_MOTIONS}"
        )
    elif stray.any():
        streams.warn(
            f"the robot jumps away and back in {stray.sum()} messages, which are left out; a "
            "second publisher on its topic, or damage"
        )
    return mask, time_s[order[tangled]]


def _drop_robot_jumps(streams: Streams, robot: CleanStream) -> None:
    count = len(robot.time_s)
    _drop_excursions(robot, stray_poses.pose_points_m(robot.values[:, :POSE_SIZE]), "robot")
    if len(robot.time_s) < count or robot.jumps.any():
        streams.warn(
            f"the robot jumps as no arm can: {count - len(robot.time_s)} messages are left out, "
            f"and the take is split {robot.jumps.sum()} times; {_TWO_MOTIONS}"
        )


def _clock_step_times_s(streams: Streams, arrival_s: Array, time_s: Array) -> Array:
    """Return the robot's times at which a clock was set. A part of a take may have none."""
    latest_arrival_s = np.fmax.accumulate(np.nan_to_num(arrival_s))
    rows = np.searchsorted(latest_arrival_s, streams.clock_steps_s)
    is_inside = (rows > 0) & (rows < len(time_s))
    return np.asarray(time_s[rows[is_inside]])


def clean_robot(streams: Streams) -> tuple[CleanStream, timing.Timeline]:
    """Return the robot's good samples, and the clock that they are on.

    Poses that no arm can have taken are left out, with a warning added to `streams`.
    """
    rows = _timed(streams.robot)
    timeline = timing.Timeline(_times(rows))
    time_s = timeline.robot_s
    left_out, tangled_s = _stray_rows(streams, rows, time_s)
    steps_s = _clock_step_times_s(streams, rows[:, ARRIVAL], time_s)
    for step_s in steps_s:
        left_out |= abs(time_s - step_s) < _STEP_MARGIN_S
    if left_out.all():
        raise FileError(f"none of the robot's {len(rows)} samples is usable")

    robot = _in_time_order(rows[~left_out], time_s[~left_out], timeline.offset_s, "robot")
    robot.messages = len(rows)
    stretches_s = np.split(tangled_s, np.flatnonzero(np.diff(tangled_s) > _STRAY_S) + 1)
    robot.tangled_spans_s = [(part[0], part[-1]) for part in stretches_s if len(part)]
    _keep(robot, _is_pose(robot.values), "robot")
    robot.values[:, 3:POSE_SIZE] = rotations.unit(robot.values[:, 3:POSE_SIZE])
    _drop_robot_jumps(streams, robot)
    _split_at(robot, np.concatenate([tangled_s, steps_s]))
    robot.values[:, 3:POSE_SIZE] = rotations.continuous(robot.values[:, 3:POSE_SIZE])
    return robot, timeline


def clean(streams: Streams, rig: Rig) -> CleanStreams:
    """Return every stream's good samples."""
    robot, timeline = clean_robot(streams)
    tip = _marker(streams.tip, robot, timeline, rig, "tip", streams.topics["tip"].name)
    middle = None
    if streams.middle is not None:
        middle = _marker(
            streams.middle, robot, timeline, rig, "middle marker", streams.topics["middle"].name
        )
    return CleanStreams(robot, tip, middle, timeline.speed)
