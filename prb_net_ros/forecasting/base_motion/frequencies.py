"""The frequency at which the base has recently moved."""

import numpy as np

from prb_net_ros.geometry.poses import POSE_SIZE
from prb_net_ros.geometry.rotations import Array

# The frequencies that an arm can sustain at a useful amplitude: 0.4 to 2 Hz.
_FREQUENCY_RANGE_RAD_S = (2.5, 12.0)
# About one period of such motion.
_FREQUENCY_MEMORY_S = 1.5
# Horizontal, vertical and rotary motion each share a frequency, so that heading does not matter.
_GROUPS = np.eye(3)[[0, 0, 1, 2, 2, 2, 2]]
# `[i, j]` is 1 where two of xyz xyzw are in the same group.
_SAME_GROUP = _GROUPS @ _GROUPS.T
# Keeps the ratio defined for an arm at rest.
_TINY = 1e-9


class FrequencyEstimator:
    """The base's dominant frequency, as ω² = mean(acceleration²) / mean(velocity²)."""

    def __init__(self) -> None:
        # The running means of the squared velocity and acceleration, summed over each group.
        self._squares = np.full((2, POSE_SIZE), _TINY)
        self.updates = 0

    def update(self, curve: Array, step_s: float) -> None:
        """Add a state `[derivative, xyz xyzw]` that held for `step_s`."""
        fraction = min(1.0, step_s / _FREQUENCY_MEMORY_S)
        squares_now = curve[1:] ** 2 @ _SAME_GROUP + _TINY
        self._squares += fraction * (squares_now - self._squares)
        self.updates += 1

    def mean_square_speed(self, lever_m: float) -> float:
        """Return the recent mean square speed of a point fixed to the base at `lever_m`."""
        horizontal, _, vertical, quaternion = self._squares[0, :4].tolist()
        # A quaternion changes at half the angular speed.
        return float(horizontal + vertical + 4 * quaternion * lever_m**2)

    def frequencies_rad_s(self) -> Array:
        """Return ω for each of xyz xyzw."""
        return np.sqrt(self._squares[1] / self._squares[0]).clip(*_FREQUENCY_RANGE_RAD_S)
