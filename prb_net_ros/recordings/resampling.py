"""From a bag's cleaned samples to recordings with a row every 4 ms."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.interpolate import BSpline

from prb_net_ros.common.errors import FileError
from prb_net_ros.estimation.sensor import Sensor
from prb_net_ros.geometry import rotations
from prb_net_ros.geometry.motion import STEP_S, Motion
from prb_net_ros.geometry.poses import POSE_SIZE
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.recordings.bags.reader import Streams
from prb_net_ros.recordings.cleaning import MIN_PIECE_S, CleanStream, CleanStreams
from prb_net_ros.recordings.dataset import MAX_DURATION_S, Recording
from prb_net_ros.recordings.smoothing import best_cutoff_hz, derivatives, smooth
from prb_net_ros.settings import Rig

# Above most rods' first mode, and below the arm's own vibration.
CUTOFF_HZ = 10.0
# Longer gaps cannot be bridged within a swing. The middle marker moves less, so its may be longer.
MAX_GAP_S = 0.25
_MIDDLE_GAP_S = 0.4
# Less noise than this is harmless at the usual cutoff.
_HARMLESS_NOISE_M = 0.001


def is_stray(recording: Recording) -> bool:
    """Whether the marker stands still while the base moves."""
    tip_motion_m = np.linalg.norm(recording.tip[:, :3].std(0))
    base_motion_m = np.linalg.norm(recording.base.position.std(0))
    return bool(tip_motion_m < 0.001 and base_motion_m > 0.01)


def _overlaps(
    robot: CleanStream, tip: CleanStream, max_gap_s: float
) -> Iterator[tuple[slice, slice]]:
    arms = robot.pieces(max_gap_s)
    tips = tip.pieces(max_gap_s)
    while arms and tips:
        yield arms[0], tips[0]
        arm_ends_first = robot.time_s[arms[0].stop - 1] < tip.time_s[tips[0].stop - 1]
        if arm_ends_first:
            arms.pop(0)
        else:
            tips.pop(0)


def _curve(stream: CleanStream, piece: slice, time_s: Array, cutoff_hz: float) -> BSpline:
    """Fitted to the piece's samples around those times."""
    times_s = stream.time_s[piece]
    values = stream.values[piece]
    first, last = np.searchsorted(times_s, [time_s[0] - 1, time_s[-1] + 1])
    around = slice(first, last)
    known = values[around]
    has_joints = (abs(known) < 1e3).all()
    if not has_joints:
        known = known[:, :POSE_SIZE]
    return smooth(times_s[around], known, cutoff_hz)


def _values_and_rates(curve: BSpline, time_s: Array) -> Array:
    values, rates = derivatives(curve, time_s, 2)
    return np.hstack([values, rates])


def _denoised(
    stream: CleanStream, piece: slice, time_s: Array, cutoff_hz: float, sensor: Sensor
) -> Array:
    """Return a marker's positions and velocities, smoothed along each axis as its noise needs."""
    if sensor.noise_m.max() < _HARMLESS_NOISE_M:
        return _values_and_rates(_curve(stream, piece, time_s, cutoff_hz), time_s)
    states = np.zeros((2, len(time_s), 3))
    for axis, noise_m in zip(sensor.axes.T, sensor.noise_m, strict=True):
        along = replace(stream, values=stream.values @ axis[:, None])
        own_hz = best_cutoff_hz(along.time_s[piece], along.values[piece], noise_m, cutoff_hz)
        states += derivatives(_curve(along, piece, time_s, own_hz), time_s, 2) * axis
    return np.hstack(list(states))


def _base_at(poses: BSpline, rig: Rig, time_s: Array) -> Motion:
    return Motion.from_curve(derivatives(poses, time_s, 3)).attach(rig.mount)


def _middle(stream: CleanStream | None, time_s: Array, cutoff_hz: float) -> Array | None:
    """Return the middle marker if it is seen throughout: the format has no empty cells."""
    if stream is None:
        return None
    for piece in stream.pieces(_MIDDLE_GAP_S):
        first_s, last_s = stream.time_s[piece][[0, -1]]
        if first_s < time_s[0] + 0.05 and last_s > time_s[-1] - 0.05:
            return _denoised(stream, piece, time_s, cutoff_hz, stream.sensor())
    return None


def _in_robot_frame(stream: CleanStream, rig: Rig, origin_s: float) -> CleanStream:
    mocap = np.array(rig.mocap_in_robot)
    points = stream.values @ rotations.to_matrix(mocap[3:]).T + mocap[:3]
    return replace(stream, time_s=stream.time_s - rig.tip_delay - origin_s, values=points)


def resample(
    cleaned: CleanStreams, rig: Rig, cutoff_hz: float = CUTOFF_HZ, max_gap_s: float = MAX_GAP_S
) -> list[Recording]:
    """Return one recording for each stretch in which the robot and the tip are unbroken."""
    origin_s = max(cleaned.robot.time_s[0], cleaned.tip.time_s[0] - rig.tip_delay)
    robot = replace(cleaned.robot, time_s=cleaned.robot.time_s - origin_s)
    tip = _in_robot_frame(cleaned.tip, rig, origin_s)
    middle = cleaned.middle
    if middle is not None:
        middle = _in_robot_frame(middle, rig, origin_s)
    if robot.time_s[-1] > MAX_DURATION_S:
        raise FileError(f"the bag is over the limit of {MAX_DURATION_S / 3600:g} h; split it")
    sensor = tip.sensor()
    recordings = []
    for arm, marker in _overlaps(robot, tip, max_gap_s):
        first_s = max(robot.time_s[arm.start], tip.time_s[marker.start])
        last_s = min(robot.time_s[arm.stop - 1], tip.time_s[marker.stop - 1])
        if last_s - first_s < MIN_PIECE_S:
            continue
        time_s = np.arange(np.ceil(first_s / STEP_S - 1e-3), last_s / STEP_S + 1e-3) * STEP_S
        curve = _curve(robot, arm, time_s, cutoff_hz)
        poses = BSpline(curve.t, curve.c[:, :POSE_SIZE], curve.k)
        angles = BSpline(curve.t, curve.c[:, POSE_SIZE:], curve.k)
        base = Motion.sampled(time_s, partial(_base_at, poses, rig))
        joints = None
        if angles.c.size:
            joints = _values_and_rates(angles, time_s)
        tip_states = _denoised(tip, marker, time_s, cutoff_hz, sensor)
        middle_states = _middle(middle, time_s, cutoff_hz)
        recordings.append(Recording("", time_s, base, tip_states, middle_states, joints, sensor))
    if not recordings:
        raise FileError(_why_nothing(robot, tip, max_gap_s))
    return recordings


def _why_nothing(robot: CleanStream, tip: CleanStream, max_gap_s: float) -> str:
    for name, stream in (("robot", robot), ("tip", tip)):
        if np.median(np.diff(stream.time_s)) > max_gap_s:
            return f"the {name} comes only {stream.rate_hz():.1f} times a second; raise its rate"
    return f"the robot and the tip are never seen together for {MIN_PIECE_S:g} s"


def _reach_m(recording: Recording) -> float:
    distances_m = np.linalg.norm(recording.tip[:, :3] - recording.base.position, axis=1)
    return float(np.median(distances_m))


def of_the_tip(
    recordings: list[Recording], tip: CleanStream, warnings: list[str]
) -> list[Recording]:
    """Drop the pieces that follow another marker, as unlabelled ones trade places.

    The tip is the rod's farthest; a stray one stands still.
    """
    if jumps := int(tip.jumps.sum()):
        warnings.append(
            f"the tip jumps {jumps} times and stays; a marker swap, or someone moved the rod"
        )
    on_rod = [r for r in recordings if not is_stray(r)] or recordings
    reach_m = max(map(_reach_m, on_rod))
    min_fraction = 0.85 if jumps else 0.7
    kept = [piece for piece in on_rod if _reach_m(piece) > min_fraction * reach_m]
    left_rows = sum(map(len, recordings)) - sum(map(len, kept))
    if left_rows > 0:
        left_s = left_rows * STEP_S
        warnings.append(f"{left_s:.1f} s seem to follow another marker, and are left out")
    return kept


def tip_recordings(
    cleaned: CleanStreams, rig: Rig, warnings: list[str] | None = None
) -> list[Recording]:
    """Return the recordings that follow the rod's tip, and add what was left out to `warnings`."""
    return of_the_tip(resample(cleaned, rig), cleaned.tip, [] if warnings is None else warnings)


def with_tf(streams: Streams, rig: Rig) -> Rig:
    """Return the rig with the mocap's transform from the bag's TF, unless it has one."""
    if streams.mocap_in_tf and rig.mocap_use_tf and not rig.has_mocap:
        return rig.with_mocap_at(streams.mocap_in_tf)
    return rig
