"""Bounded continuations of the base's motion, for where there is no plan."""

import numpy as np

from prb_net_ros.geometry.rotations import Array

# Decay rate (1/s) and frequency (rad/s) of the velocity. `swing` measures its frequency.
ROOTS = {"brake": -12.0 + 6j, "coast": -3.0 + 1.5j}
ROOTS["auto"] = ROOTS["coast"]  # For what its own forecast does not cover.
_SWING_DECAY_1_S = 0.5
_SWING_RANGE_RAD_S = (2.5, 12.0)
_TEMPO_MEMORY_S = 1.5
# Horizontal, vertical and turning motion each have one tempo, so that heading does not matter.
_GROUPS = np.eye(3)[[0, 0, 1, 2, 2, 2, 2]]
_SAME_GROUP = _GROUPS @ _GROUPS.T


class FrequencyEstimator:
    """How fast the base has lately been swinging back and forth."""

    def __init__(self) -> None:
        self._squares = np.full((2, 7), 1e-9)
        self.updates = 0

    def update(self, curve: Array, step_s: float) -> None:
        """Take in a `[derivative, xyz xyzw]` that held for `step_s`."""
        share = min(1.0, step_s / _TEMPO_MEMORY_S)
        self._squares += share * (curve[1:] ** 2 @ _SAME_GROUP + 1e-9 - self._squares)
        self.updates += 1

    def mean_square_speed(self, lever_m: float) -> float:
        """Of a point that the base carries rigidly at `lever_m`, roughly."""
        horizontal, _, vertical, quaternion = self._squares[0, :4].tolist()
        return float(horizontal + vertical + 4 * quaternion * lever_m**2)

    def roots(self, mode: str) -> Array:
        """For each axis, the complex rate at which its velocity evolves."""
        if mode != "swing":
            return np.full(7, ROOTS[mode])
        frequency = np.sqrt(self._squares[1] / self._squares[0]).clip(*_SWING_RANGE_RAD_S)
        return np.asarray(1j * frequency - _SWING_DECAY_1_S)


def continued(now: Array, ahead_s: Array, roots: Array) -> Array:
    """From `now[derivative, candidate, 7]`, with a velocity that dies away as a damped wave.

    v(t) = Re(A exp(r t)), with A such that velocity and acceleration are continuous.
    """
    amplitude = now[1] - 1j * (now[2] - roots.real * now[1]) / roots.imag
    wave = amplitude * np.exp(ahead_s[:, None, None] * roots)
    return np.array([now[0] + ((wave - amplitude) / roots).real, wave.real, (wave * roots).real])
