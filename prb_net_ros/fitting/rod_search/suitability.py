"""Whether recordings can be learned from, and which part of them to hold back."""

import math
from collections.abc import Sequence

import numpy as np

from prb_net_ros.common.errors import TrainingError
from prb_net_ros.fitting import sensor_checks
from prb_net_ros.fitting.rod_search.estimate import RodEstimate
from prb_net_ros.geometry.motion import STEP_S
from prb_net_ros.network.family import HIGHEST_HZ, LENGTH_RANGE_M
from prb_net_ros.recordings.dataset import Recording, bending_m

# A fit needs some periods of the slowest rod in all, and a piece must hold one window.
MIN_TOTAL_S = 10.0
MIN_PIECE_S = 3.0
# Rests show the stiffness, so beside them this much motion is enough.
MIN_BESIDE_RESTS_S = 6.0
# Less bending is lost in the measurements' noise, and the ample amount is well above it.
_MIN_BENDING_M = 0.002
_AMPLE_BENDING_M = 0.02
# The same for the base's RMS speed in m/s plus its angular speed in rad/s.
_MIN_BASE_SPEED = 0.01
_AMPLE_BASE_SPEED = 0.2
# A base that is slower than this only shows its sensors' noise.
_STANDING_SPEED = 0.001
# A rod explains a take if its residual is under this fraction of the swing, plus the marker's
# noise.
_EXPLAINED_FRACTION = 0.35
_NOISE_M = 0.001
# The part that is held back for scoring. More would leave a short take too little to fit.
_HELD_OUT_FRACTION = 0.15
_MAX_HELD_OUT_S = 30.0
# It starts once the base has covered this fraction of its travel, so that it has motion in it.
_HELD_OUT_FROM = 0.7
# An estimated length may be this factor outside the family's range.
_LENGTH_MARGIN = 1.07


def seconds(recordings: Sequence[Recording]) -> float:
    """Return the recordings' total duration."""
    return sum(map(len, recordings)) * STEP_S


def long_enough(recordings: Sequence[Recording], min_s: float = MIN_TOTAL_S) -> list[Recording]:
    """Return the pieces that are of use, and refuse them unless they add up to `min_s`."""
    usable = [r for r in recordings if len(r) * STEP_S >= MIN_PIECE_S]
    if seconds(usable) < min_s:
        raise TrainingError(
            f"the data is too short: {seconds(usable):.1f} s in pieces of {MIN_PIECE_S:g} s or "
            f"more, and {min_s:g} s are needed; half a minute is better"
        )
    return usable


def _speed(recording: Recording) -> float:
    base = recording.base
    linear_m_s = np.linalg.norm(base.velocity) / math.sqrt(len(recording))
    angular_rad_s = np.linalg.norm(base.angular_velocity) / math.sqrt(len(recording))
    return float(linear_m_s + angular_rad_s)


def check_base_moves(recordings: Sequence[Recording]) -> None:
    """Refuse a base that hardly moves. This much can be told without a calibration."""
    speed = max(map(_speed, recordings))
    if speed >= _MIN_BASE_SPEED:
        return
    if speed > _STANDING_SPEED:
        motion = f"{math.ceil(_AMPLE_BASE_SPEED / speed)} times larger"
    else:
        motion = "from `prb-net excite`"
    raise TrainingError(
        f"the data is too still: the base moves at {speed:.3f} m/s and rad/s; use a motion {motion}"
    )


def too_still(swing_m: float) -> str:
    """Return the message for a rod that swings too little to learn from."""
    factor = math.ceil(_AMPLE_BENDING_M / max(swing_m, 1e-4))
    return (
        f"too still: the rod bends by {1e3 * swing_m:.1f} mm RMS; make the motion about {factor} "
        "times larger, or quicker (`prb-net excite --amplitude` and `--highest`)"
    )


def learnable(recordings: Sequence[Recording], min_s: float = MIN_TOTAL_S) -> list[Recording]:
    """Return the recordings that are long enough, and refuse data with nothing to learn from."""
    usable = long_enough(recordings, min_s)
    check_base_moves(usable)
    swing_m = max(map(bending_m, usable))
    if swing_m < _MIN_BENDING_M:
        raise TrainingError(f"the data is {too_still(swing_m)}")
    sensor_checks.check_swing_shows(usable)
    return usable


def check_length(length_m: float, what: str = "is") -> None:
    """Refuse a length that the general network does not know. `what` is the message's verb."""
    shortest_m, longest_m = LENGTH_RANGE_M
    if not shortest_m / _LENGTH_MARGIN < length_m < longest_m * _LENGTH_MARGIN:
        raise TrainingError(
            f"the rod {what} {length_m:.2f} m long, outside the range of {shortest_m:g} to "
            f"{longest_m:g} m that `fit` covers; use `prb-net train`"
        )


def is_explained(residual_m: float, recordings: Sequence[Recording]) -> bool:
    """Return whether a residual is small beside the swing in these recordings."""
    noise_m = max(_NOISE_M, sensor_checks.noisiest(recordings).total_noise_m)
    return residual_m <= _EXPLAINED_FRACTION * max(map(bending_m, recordings)) + noise_m


def check_explained(estimate: RodEstimate, recordings: Sequence[Recording]) -> None:
    """Refuse a search that found no rod of the family."""
    check_length(estimate.parameters.length_m)
    if not is_explained(estimate.residual_m, recordings):
        swing_m = max(map(bending_m, recordings))
        sensor = sensor_checks.noisiest(recordings)
        rough_hz = float(estimate.parameters.swing_rad_s) / (2 * math.pi)
        if limits := sensor_checks.limits(sensor, swing_m, rough_hz):
            raise TrainingError(f"no rod is found, most likely because {limits[0]}")
        raise TrainingError(
            f"no rod in the range of `fit` (up to {HIGHEST_HZ:g} Hz, clamped, swinging freely) "
            f"explains the tip: the best misses by {100 * estimate.residual_m:.1f} cm of a "
            f"{100 * swing_m:.1f} cm swing. Is the calibration right, tip.delay included?"
        )


def hold_out(recordings: Sequence[Recording]) -> tuple[list[Recording], list[Recording]]:
    """Return what to learn from, and a moving stretch of the longest recording to score on."""
    longest = max(recordings, key=len)
    held_s = np.clip(_HELD_OUT_FRACTION * len(longest) * STEP_S, MIN_PIECE_S, _MAX_HELD_OUT_S)
    held_rows = round(held_s / STEP_S)
    last_start = len(longest) - held_rows
    travelled = np.cumsum(np.linalg.norm(longest.base.velocity, axis=1) + 1e-9)
    start = int(np.searchsorted(travelled, _HELD_OUT_FROM * travelled[-1]))
    start = max(0, min(start, last_start))
    if max(start, last_start - start) * STEP_S < MIN_PIECE_S:
        # Of so short a recording, only one end leaves a piece to learn from.
        start = last_start
    stop = start + held_rows
    others = [recording for recording in recordings if recording is not longest]
    pieces = [*others, longest[:start], longest[stop:]]
    return [piece for piece in pieces if len(piece) * STEP_S >= MIN_PIECE_S], [longest[start:stop]]
