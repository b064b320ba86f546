"""A first estimate of the mocap's delay, which needs no calibration."""

from collections.abc import Sequence

import numpy as np

from prb_net_ros.common.errors import FileError
from prb_net_ros.fitting.calibration.samples import marker_accelerations
from prb_net_ros.geometry.motion import STEP_S
from prb_net_ros.recordings.dataset import Recording
from prb_net_ros.settings import MAX_TIP_DELAY_S

_DELAYS_S = np.arange(-1.5, 1.501, 0.02)
_ROWS_A_SAMPLE = 10
_MIN_SAMPLES = 150
# The fits find a delay up to this by themselves.
_SHORT_DELAY_S = 0.2
# A longer one is believed if it leaves under this fraction of the residual of every short one.
_FAR_BETTER = 0.6
# The scan is late by up to this for a well damped rod.
_SCAN_ERROR_S = 0.1


def too_late(delay_s: float) -> str:
    """Return the error for a delay that tip.delay cannot hold."""
    return (
        f"the mocap's delay is about {delay_s:.2f} s, and tip.delay covers up to "
        f"{MAX_TIP_DELAY_S:g} s either way. Stamp its frames when they are taken, synchronise the "
        "clocks, or shorten the driver's filter or queue"
    )


def long_delay_s(pieces: Sequence[Recording]) -> float:
    """Return the marker's delay if it is plainly a long one, and else 0.

    A rod's tip follows x + ẍ / ω² = its rigid position. So at the right delay, the marker is nearly
    linear in the hand's pose and in both accelerations, whatever the mocap's frame.

    Raises:
        FileError: The delay is longer than `tip.delay` can be.
    """
    piece = max(pieces, key=len)
    shifts = np.rint(_DELAYS_S / STEP_S).astype(int)
    rows = np.arange(shifts.max(), len(piece) - shifts.max(), _ROWS_A_SAMPLE)
    if len(rows) < _MIN_SAMPLES:
        return 0.0
    hand = piece.base[rows]
    of_hand = [np.ones(len(rows)), hand.position, hand.rotation.reshape(-1, 9), hand.acceleration]
    accelerations = marker_accelerations(piece.tip)
    residuals_m = np.empty(len(shifts))
    for index, shift in enumerate(shifts):
        inputs = np.column_stack([*of_hand, accelerations[rows + shift]])
        marker_m = piece.tip[rows + shift, :3]
        explained_m = inputs @ np.linalg.lstsq(inputs, marker_m, rcond=None)[0]
        residuals_m[index] = np.linalg.norm(marker_m - explained_m)
    is_short = abs(_DELAYS_S) <= _SHORT_DELAY_S
    if residuals_m.min() >= _FAR_BETTER * residuals_m[is_short].min():
        return 0.0
    delay_s = float(_DELAYS_S[np.argmin(residuals_m)])
    if abs(delay_s) > MAX_TIP_DELAY_S + _SCAN_ERROR_S:
        raise FileError(too_late(delay_s))
    return float(np.clip(delay_s, -MAX_TIP_DELAY_S, MAX_TIP_DELAY_S))
