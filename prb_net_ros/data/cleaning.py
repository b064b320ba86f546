"""A bag's two streams on one clock, without the samples that drivers get wrong."""

from dataclasses import dataclass

import numpy as np

from prb_net_ros.bags.reader import Streams
from prb_net_ros.data.smoothing import smooth
from prb_net_ros.errors import FileError
from prb_net_ros.estimation import clock
from prb_net_ros.geometry import rotations
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.settings import Rig

MIN_PIECE_S = 0.5
_CLOCK_STEP_S, _CLOCK_WINDOW_S = 0.5, 2.0
_JUMP_M, _FASTEST_M_S = 0.03, 8.0
_SWAP_S = 0.5
_SPIKE_M, _SPIKE_CUTOFF_HZ = 0.004, 12.0


@dataclass
class Track:
    """One stream's good samples in order of time. `jumps` marks those after a lasting jump."""

    time_s: Array
    values: Array
    jumps: Array
    messages: int
    clock_offset_s: float
    bursty: bool

    def rate_hz(self) -> float:
        """The rate while samples were coming."""
        steps_s = np.diff(self.time_s)
        return float(1 / steps_s[steps_s < 5 * np.quantile(steps_s, 0.9)].mean())

    def pieces(self, max_gap_s: float) -> list[slice]:
        """Unbroken stretches."""
        breaks = np.flatnonzero((np.diff(self.time_s) > max_gap_s) | self.jumps[1:]) + 1
        edges = [0, *breaks.tolist(), len(self.time_s)]
        spans = map(slice, edges[:-1], edges[1:])
        return [s for s in spans if s.stop - s.start > 5 and np.ptp(self.time_s[s]) >= MIN_PIECE_S]


def _shift_s(arrival_s: Array, stamp_s: Array, max_latency_s: float) -> Array:
    """What to add to stamps of one clock: its offset if it has one, and its drift."""
    delay_s = arrival_s - stamp_s
    window = np.floor((arrival_s - arrival_s[0]) / _CLOCK_WINDOW_S)
    starts = np.flatnonzero(np.diff(window, prepend=-1))
    floors_s, at_s = np.minimum.reduceat(delay_s, starts), arrival_s[starts] - arrival_s[0]
    half = len(starts) // 2
    slope = 0.0
    if half > 1:
        slope = float(
            np.median((floors_s[-half:] - floors_s[:half]) / (at_s[-half:] - at_s[:half]))
        )
    slope *= abs(slope) * np.ptp(arrival_s) > clock.DRIFT_NOTICED_S
    drift_s = slope * (stamp_s - stamp_s[0])
    offset_s = float(np.median(np.minimum.reduceat(delay_s - drift_s, starts)))
    return drift_s + (0.0 if clock.is_latency(offset_s, max_latency_s) else offset_s)


def _align(arrival_s: Array, stamp_s: Array, max_latency_s: float) -> tuple[Array, Array]:
    """Times on the recorder's clock, and the shifts that took the stamps there."""
    unset = np.isnan(stamp_s) | (np.ptp(stamp_s) == 0)
    stamp_s = np.where(unset, arrival_s, stamp_s)
    # A recorder that stalls also changes the delay, but its stamps still follow one another.
    steps = (abs(np.diff(arrival_s - stamp_s)) > _CLOCK_STEP_S) & (
        abs(np.diff(stamp_s)) > _CLOCK_STEP_S
    )
    parts = np.split(np.arange(len(stamp_s)), np.flatnonzero(steps) + 1)
    shift_s = np.concatenate([_shift_s(arrival_s[p], stamp_s[p], max_latency_s) for p in parts])
    return stamp_s + shift_s, shift_s


def _track(rows: Array, time_s: Array, offset_s: float) -> Track:
    order = np.argsort(time_s, kind="stable")
    changes = np.diff(np.nan_to_num(rows[order, 1:5]), axis=0).any(1)
    order = order[np.append(True, changes) | np.isnan(rows[order, 1])]
    time_s, bursty = time_s[order], (np.diff(time_s[order]) < 1e-4).mean() > 0.02
    if bursty or np.isnan(rows[:, 1]).all():
        time_s = np.fromiter(map(clock.BurstSpreader(), time_s.tolist()), float)
    return Track(time_s, rows[order, 2:], np.zeros(len(order), bool), len(rows), offset_s, bursty)


def _keep(track: Track, good: Array, what: str) -> None:
    if good.sum() < 10:
        raise FileError(f"only {good.sum()} of the {what}'s {track.messages} samples are usable")
    track.time_s, track.values, track.jumps = (
        track.time_s[good],
        track.values[good],
        track.jumps[good],
    )


def _drop_excursions(track: Track, what: str) -> None:
    """Remove short stretches that jump away and come back; mark the jumps that stay."""
    moves = np.diff(track.values[:, :3], axis=0)
    limit_m = _JUMP_M + _FASTEST_M_S * np.diff(track.time_s)
    jumps = np.flatnonzero(np.linalg.norm(moves, axis=1) > limit_m)
    good, lasting_s = np.ones(len(track.time_s), bool), np.diff(track.time_s[jumps + 1])
    track.jumps[jumps + 1] = True
    # The briefest first: between two spikes, the good stretch also jumps away and back.
    for index in np.argsort(lasting_s):
        ends = jumps[index : index + 2] + 1
        returns = moves[ends[0] - 1] @ moves[ends[1] - 1] < 0
        if lasting_s[index] < _SWAP_S and returns and track.jumps[ends].all():
            good[slice(*ends)] = track.jumps[ends] = False
    _keep(track, good, what)


def _drop_spikes(track: Track) -> None:
    good = np.ones(len(track.time_s), bool)
    for piece in track.pieces(0.1):
        time_s, values = track.time_s[piece], track.values[piece]
        for _ in range(3):
            fit = smooth(time_s[good[piece]], values[good[piece]], _SPIKE_CUTOFF_HZ)
            miss_m = np.linalg.norm(values - fit(time_s), axis=1)
            good[piece] = miss_m < max(_SPIKE_M, 6 * np.median(miss_m))
    _keep(track, good | track.jumps, "tip")


def _frozen(track: Track) -> Array:
    """Exact repeats of a position, unless they begin and end without a step: then it rested."""
    moves_m = np.append(np.inf, np.linalg.norm(np.diff(track.values, axis=0), axis=1))
    run = np.cumsum(moves_m > 0)
    step_after_m = np.append(moves_m[moves_m > 0], 0.0)[run]
    step_before_m = np.append(0.0, moves_m[moves_m > 0][1:])[run - 1]
    return np.asarray((moves_m == 0) & (np.maximum(step_after_m, step_before_m) > 0.001))


def clean(streams: Streams, rig: Rig) -> tuple[Track, Track]:
    """The robot's and the tip's track. The tip stays in the mocap's frame, with its delay."""
    (arrival_s, stamp_s), tips = streams.robot[:, :2].T, streams.tip
    time_s, shift_s = _align(arrival_s, stamp_s, clock.ROBOT_MAX_LATENCY_S)
    robot = _track(streams.robot, time_s, -float(np.median(shift_s)))
    # If both streams share a foreign clock, the robot's shift keeps their relation.
    shared_s = shift_s[np.minimum(np.searchsorted(arrival_s, tips[:, 0]), len(shift_s) - 1)]
    time_s, shift_s = _align(tips[:, 0], tips[:, 1] + shared_s, rig.tip_max_latency)
    tip = _track(tips, time_s, -float(np.median(shift_s)))

    size = np.linalg.norm(robot.values[:, 3:7], axis=1)
    _keep(robot, np.isfinite(robot.values[:, :3]).all(1) & (abs(size - 1) < 0.1), "robot")
    _drop_excursions(robot, "robot")
    robot.values[:, 3:7] = rotations.continuous(rotations.unit(robot.values[:, 3:7]))
    _keep(tip, np.asarray(np.isfinite(tip.values).all(1) & tip.values.any(1)), "tip")
    _keep(tip, ~_frozen(tip), "tip")
    if np.median(np.linalg.norm(tip.values, axis=1)) > 100:
        raise FileError(f"{streams.topics['tip'].name} seems to be in millimetres, not metres")
    _drop_excursions(tip, "tip")
    _drop_spikes(tip)
    return robot, tip
