"""Whether recordings can be learned from, and which part of them to hold back."""

import math
from collections.abc import Sequence

import numpy as np

from prb_net_ros.calibration.plausibility import bending_m, too_still
from prb_net_ros.errors import TrainingError
from prb_net_ros.evaluation.metrics import rms
from prb_net_ros.geometry.motion import STEP_S
from prb_net_ros.network.family import LENGTH_RANGE_M
from prb_net_ros.recordings.dataset import Recording

# A fit needs some periods of the slowest rod in all, and a piece must hold one window.
MIN_TOTAL_S = 10.0
MIN_PIECE_S = 3.0
# Rests show the stiffness, so beside them this much motion is enough.
MIN_BESIDE_RESTS_S = 6.0
# Less bending, or a slower base in m/s, is lost in the measurements' noise.
_MIN_BENDING_M = 0.002
_MIN_BASE_SPEED = 0.01
# The part that is held back for scoring. More would leave a short take too little to fit.
_HELD_OUT_FRACTION = 0.15
_MAX_HELD_OUT_S = 30.0
# An estimated length may be this factor outside the family's range.
_LENGTH_MARGIN = 1.07


def seconds(recordings: Sequence[Recording]) -> float:
    """Return the recordings' total duration."""
    return sum(map(len, recordings)) * STEP_S


def long_enough(recordings: Sequence[Recording], min_s: float = MIN_TOTAL_S) -> list[Recording]:
    """The pieces that are of use, if they add up to enough."""
    usable = [r for r in recordings if len(r) * STEP_S >= MIN_PIECE_S]
    if seconds(usable) < min_s:
        raise TrainingError(
            f"the data is too short: {seconds(usable):.1f} s in pieces of {MIN_PIECE_S:g} s or "
            f"more, and {min_s:g} s are needed; half a minute is better"
        )
    return usable


def check_base_moves(recordings: Sequence[Recording]) -> None:
    """This much can be told without a calibration."""
    speed = max(float(rms(r.base.velocity) + rms(r.base.angular_velocity)) for r in recordings)
    if speed < _MIN_BASE_SPEED:
        factor = (
            f"{math.ceil(0.2 / speed)} times larger" if speed > 0.001 else "from `prb-net excite`"
        )
        raise TrainingError(
            f"the data is too still: the base moves at {speed:.3f} m/s and rad/s; use a motion "
            f"{factor}"
        )


def learnable(recordings: Sequence[Recording], min_s: float = MIN_TOTAL_S) -> list[Recording]:
    """The recordings that are long enough; refuses data with nothing to learn from."""
    usable = long_enough(recordings, min_s)
    check_base_moves(usable)
    if (max_m := max(map(bending_m, usable))) < _MIN_BENDING_M:
        raise TrainingError(f"the data is {too_still(max_m)}")
    return usable


def check_length(length_m: float, what: str = "is") -> None:
    """The general network knows no other rods."""
    shortest_m, longest_m = LENGTH_RANGE_M
    if not shortest_m / _LENGTH_MARGIN < length_m < longest_m * _LENGTH_MARGIN:
        raise TrainingError(
            f"the rod {what} {length_m:.2f} m long, outside the range of {shortest_m:g} to "
            f"{longest_m:g} m that `fit` covers; use `prb-net train`"
        )


def hold_out(recordings: Sequence[Recording]) -> tuple[list[Recording], list[Recording]]:
    """Split off a moving stretch of the longest recording, to calibrate and score on."""
    longest = max(recordings, key=len)
    held_s = np.clip(_HELD_OUT_FRACTION * len(longest) * STEP_S, MIN_PIECE_S, _MAX_HELD_OUT_S)
    rows = round(held_s / STEP_S)
    travelled = np.cumsum(np.linalg.norm(longest.base.velocity, axis=1) + 1e-9)
    start = max(0, min(int(np.searchsorted(travelled, 0.7 * travelled[-1])), len(longest) - rows))
    if max(start, len(longest) - start - rows) * STEP_S < MIN_PIECE_S:
        # Of so short a recording, only one end leaves a piece to learn from.
        start = len(longest) - rows
    rest = [r for r in recordings if r is not longest] + [longest[:start], longest[start + rows :]]
    return [r for r in rest if len(r) * STEP_S >= MIN_PIECE_S], [longest[start : start + rows]]
