"""The samples of a take that the rough calibration is fitted to."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.spatial.transform import Rotation

from prb_net_ros.common.errors import FileError
from prb_net_ros.fitting.rod_search.unknowns import RigValues
from prb_net_ros.geometry.motion import STEP_S, Motion
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.recordings.dataset import Recording

# The delay is searched within this many rows, or 0.3 s, of its rough value.
_MAX_DELAY_ROWS = 75
_MIN_SECONDS = 3.0
# The marker's acceleration is smoothed by a Gaussian of this width.
_SMOOTHING_ROWS = 3


def _leaves_room_for_delay(piece: Recording) -> Array:
    """Return a mask of the rows that are far enough from both ends of a piece."""
    rows = np.arange(len(piece))
    return np.minimum(rows, rows[::-1]) > _MAX_DELAY_ROWS


def is_long_enough(pieces: Sequence[Recording]) -> bool:
    """Return whether the pieces have enough rows that leave room for any delay."""
    rows = sum(_leaves_room_for_delay(piece).sum() for piece in pieces)
    return bool(rows * STEP_S >= _MIN_SECONDS)


def marker_accelerations(tip: Array) -> Array:
    """Return the accelerations `[row, xyz]` of a recording's tip."""
    return np.asarray(gaussian_filter1d(tip[:, 3:], _SMOOTHING_ROWS, axis=0, order=1) / STEP_S)


@dataclass(frozen=True)
class CalibrationSamples:
    """The hand's motion at sampled times, and the marker's around them.

    Attributes:
        hand: The frame that the robot reports, at each sample.
        rows: Each sample's row in `recorded_marker`.
        recorded_marker: `[derivative, row, xyz]` in the mocap's frame, every 4 ms.
        seconds: How long a take the samples stand for.
        rough_delay_s: What has already been taken out of the marker's times.
    """

    hand: Motion
    rows: Array
    recorded_marker: Array
    seconds: float
    rough_delay_s: float

    @classmethod
    def of(
        cls, pieces: Sequence[Recording], count: int, rough_delay_s: float = 0.0
    ) -> CalibrationSamples:
        """Return at most `count` evenly spaced samples of a take."""
        if not is_long_enough(pieces):
            raise FileError(
                f"the robot and the marker are seen together for less than {_MIN_SECONDS:g} s"
            )
        is_usable = np.concatenate([_leaves_room_for_delay(piece) for piece in pieces])
        usable = np.flatnonzero(is_usable)
        rows = usable[:: math.ceil(len(usable) / count)]
        hand = Motion.joined([piece.base for piece in pieces])[rows]
        tip = np.concatenate([piece.tip for piece in pieces])
        marker = np.stack([tip[:, :3], tip[:, 3:], marker_accelerations(tip)])
        return cls(hand, rows, marker, len(usable) * STEP_S, rough_delay_s)

    def mirrored(self) -> CalibrationSamples:
        """Return the samples as a mocap with one axis flipped would have seen them."""
        return replace(self, recorded_marker=self.recorded_marker * [1, 1, -1])

    @property
    def up_in_hand(self) -> Array:
        """The mean of the vertical, in the hand's frame."""
        return np.asarray(self.hand.rotation[:, 2].mean(0))

    def marker(self, rig: RigValues) -> Array:
        """Return the marker's position, velocity and acceleration in the robot's frame."""
        shift_rows = (rig.delay_s - self.rough_delay_s) / STEP_S
        shift_rows = np.clip(shift_rows, 1 - _MAX_DELAY_ROWS, _MAX_DELAY_ROWS - 1)
        whole_rows, fraction = divmod(shift_rows, 1)
        before = self.recorded_marker[:, self.rows + int(whole_rows)]
        after = self.recorded_marker[:, self.rows + int(whole_rows) + 1]
        values = (1 - fraction) * before + fraction * after
        values = values @ Rotation.from_rotvec(rig.mocap_turn_rad).as_matrix().T
        values[0] += rig.mocap_shift_m
        return np.asarray(values)

    def has_delay_at_edge(self, rig: RigValues) -> bool:
        """Return whether the delay is at an end of its search, and so was not found."""
        return bool(abs(rig.delay_s - self.rough_delay_s) / STEP_S > _MAX_DELAY_ROWS - 3)
