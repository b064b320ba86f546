"""The stretches of a recording in which the clamp stands still."""

from collections.abc import Sequence

import numpy as np
from scipy.ndimage import maximum_filter1d, minimum_filter1d

from prb_net_ros.geometry.motion import STEP_S
from prb_net_ros.recordings.dataset import Recording

# The clamp stands still if no number of its pose changes by this much within this time. A swinging
# rod moves a soft arm by a few milliradians.
_STILL = 0.008
_AROUND_S = 1.0
_MIN_PAUSE_S = 2.5
# A pause is tilted if it is this far from the recording's first pose, and so are the moves within
# this time of it.
_TILTED_RAD = 0.3
_MOVE_S = 5.0
# A shorter piece is of no use to a calibration.
_MIN_PIECE_S = 10.0


def pauses(recording: Recording) -> list[slice]:
    """Return the rows of each pause."""
    base = recording.base
    pose = np.hstack([base.position, base.rotation.reshape(-1, 9)])
    size = round(_AROUND_S / STEP_S) + 1
    ranges = maximum_filter1d(pose, size, axis=0) - minimum_filter1d(pose, size, axis=0)
    edges = np.flatnonzero(np.diff(ranges.max(1) < _STILL, prepend=False, append=False))
    spans = [slice(first, last) for first, last in edges.reshape(-1, 2).tolist()]
    # A slow sweep is not still over a whole pause.
    found = []
    for rows in spans:
        duration_s = (rows.stop - rows.start) * STEP_S
        change = np.ptp(pose[rows], axis=0).max()
        if duration_s >= _MIN_PAUSE_S and change < 2 * _STILL:
            found.append(rows)
    return found


def without_tilted_pauses(recordings: Sequence[Recording]) -> list[Recording]:
    """Return the pieces between tilted pauses, or else all recordings if none is long enough.

    The simple beam that calibrations are judged by does not hold for a limp rod at a large tilt.
    """
    pieces = []
    margin = round(_MOVE_S / STEP_S)
    for recording in recordings:
        ups = recording.base.rotation[:, 2]
        first = 0
        for rows in pauses(recording):
            if ups[rows.start].dot(ups[0]) < np.cos(_TILTED_RAD):
                pieces.append(recording[first : max(rows.start - margin, first)])
                first = rows.stop + margin
        pieces.append(recording[first:])
    if len(pieces) == len(recordings):
        return list(recordings)
    long_pieces = [piece for piece in pieces if len(piece) * STEP_S >= _MIN_PIECE_S]
    return long_pieces or list(recordings)
