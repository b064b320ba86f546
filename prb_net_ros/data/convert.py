"""From a bag's streams to dataset recordings, with a report on their quality."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from prb_net_ros.bags.reader import Streams
from prb_net_ros.data.cleaning import MIN_PIECE_S, Track, clean
from prb_net_ros.data.dataset import MAX_DURATION_S, MAX_REACH_M, Recording
from prb_net_ros.data.smoothing import derivatives, smooth
from prb_net_ros.errors import FileError
from prb_net_ros.geometry import rotations
from prb_net_ros.geometry.motion import STEP_S, Motion
from prb_net_ros.settings import Rig

CUTOFF_HZ = 10.0
MAX_GAP_S = 0.25


def _overlaps(robot: Track, tip: Track, max_gap_s: float) -> Iterator[tuple[slice, slice]]:
    arms, tips = robot.pieces(max_gap_s), tip.pieces(max_gap_s)
    while arms and tips:
        yield arms[0], tips[0]
        arm_ends_first = robot.time_s[arms[0].stop - 1] < tip.time_s[tips[0].stop - 1]
        (arms if arm_ends_first else tips).pop(0)


def resample(
    robot: Track, tip: Track, rig: Rig, cutoff_hz: float = CUTOFF_HZ, max_gap_s: float = MAX_GAP_S
) -> list[Recording]:
    """One recording for each stretch in which both streams are unbroken."""
    mocap = np.array(rig.mocap_in_robot)
    points = tip.values @ rotations.to_matrix(mocap[3:]).T + mocap[:3]
    tip = replace(tip, time_s=tip.time_s - rig.tip_delay, values=points)
    origin_s, recordings = max(robot.time_s[0], tip.time_s[0]), []
    if robot.time_s[-1] - origin_s > MAX_DURATION_S:
        raise FileError(f"the bag is over the limit of {MAX_DURATION_S / 3600:g} h; split it")
    for arm, marker in _overlaps(robot, tip, max_gap_s):
        first_s = max(robot.time_s[arm.start], tip.time_s[marker.start]) - origin_s
        last_s = min(robot.time_s[arm.stop - 1], tip.time_s[marker.stop - 1]) - origin_s
        if last_s - first_s < MIN_PIECE_S:
            continue
        time_s = np.arange(np.ceil(first_s / STEP_S - 1e-3), last_s / STEP_S + 1e-3) * STEP_S
        curves = []
        for track, piece, count in ((robot, arm, 3), (tip, marker, 2)):
            times_s, values = track.time_s[piece], track.values[piece]
            around = slice(
                *np.searchsorted(times_s, origin_s + np.array([first_s - 1, last_s + 1]))
            )
            known = values[around, : 14 if np.isfinite(values[around]).all() else 7]
            curves.append(
                derivatives(smooth(times_s[around] - origin_s, known, cutoff_hz), time_s, count)
            )
        base = Motion.from_curve(curves[0][..., :7]).attach(rig.mount)
        joints = np.hstack([*curves[0][:2, :, 7:]]) if curves[0].shape[2] > 7 else None
        recordings.append(Recording("", time_s, base, np.hstack([*curves[1]]), joints=joints))
    if not recordings:
        raise FileError(f"the robot and the tip are never seen together for {MIN_PIECE_S:g} s")
    return recordings


def _stream_line(label: str, streams: Streams, track: Track) -> str:
    topic, gaps_s = streams.topics[label], np.diff(track.time_s)
    gaps = int((gaps_s > max(0.02, 3 / track.rate_hz())).sum())
    return (
        f"{label + ':':<12}{topic.name} ({topic.type_name}), {track.rate_hz():.0f} Hz, "
        f"{track.messages} messages, {track.messages - len(track.time_s)} unusable, "
        f"{gaps} gaps, longest step {1e3 * gaps_s.max():.0f} ms"
        + ", stamped in bursts"
        * bool(track.bursty)
    )


def _motion_lines(recordings: list[Recording]) -> Iterator[str]:
    def axes(name: str) -> str:
        values = np.concatenate([getattr(recording.base, name) for recording in recordings])
        return " ".join(f"{size:.2f}" for size in np.sqrt((values**2).mean(0)))

    tips = np.concatenate([recording.tip_in_base() for recording in recordings])
    reach_m, bending_m = np.linalg.norm(tips, axis=1), float(np.linalg.norm(tips.std(0)))
    if reach_m.max() > MAX_REACH_M:
        raise FileError(f"the tip is {reach_m.max():.0f} m from the mount; run `prb-net calibrate`")
    yield (
        f"excitation: base x y z RMS {axes('acceleration')} m/s², {axes('angular_velocity')} "
        f"rad/s; the rod bends by {100 * bending_m:.1f} cm RMS"
    )
    yield f"reach:      the tip is {reach_m.min():.2f} to {reach_m.max():.2f} m from the mount"
    if bending_m < 0.01:
        yield "warning:    too still to learn from; record a trajectory from `prb-net excite`"
    if tips[:, 0].mean() < 0.1 * reach_m.mean():
        yield "warning:    the tip is not along +x of the mount; run `prb-net calibrate`"


def convert(
    streams: Streams, rig: Rig, cutoff_hz: float = CUTOFF_HZ, max_gap_s: float = MAX_GAP_S
) -> tuple[list[Recording], list[str]]:
    """The recordings, and the lines of the quality report."""
    robot, tip = clean(streams, rig)
    recordings = resample(robot, tip, rig, cutoff_hz, max_gap_s)
    kept_s = sum(map(len, recordings)) * STEP_S
    report = [
        _stream_line("robot", streams, robot),
        _stream_line("tip", streams, tip),
        f"clock:      offset removed: robot {robot.clock_offset_s + 0:+.3f} s, tip a further "
        f"{tip.clock_offset_s + 0:+.3f} s; tip.delay {rig.tip_delay:.3f} s",
        f"kept:       {kept_s:.1f} s of {np.ptp(robot.time_s):.1f} s; pieces: {len(recordings)}",
        *_motion_lines(recordings),
        *(f"warning:    {warning}" for warning in streams.warnings),
    ]
    return recordings, report
