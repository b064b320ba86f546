"""The fixed continuations, in which the base's velocity is a damped oscillation."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from prb_net_ros.geometry.rotations import Array
from prb_net_ros.settings import FIXED_CONTINUATIONS

if TYPE_CHECKING:
    from prb_net_ros.forecasting.base_motion.filtered_robot import FilteredRobot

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
        self._squares = np.full((2, 7), _TINY)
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


def continued(now: Array, ahead_s: Array, roots: Array) -> Array:
    """Extrapolate `now[derivative, candidate, 7]` to `[derivative, time, candidate, 7]`.

    v(t) = Re(A exp(r t)), with A such that velocity and acceleration are continuous.
    """
    position, velocity, acceleration = now
    amplitude = velocity - 1j * (acceleration - roots.real * velocity) / roots.imag
    wave = amplitude * np.exp(ahead_s[:, None, None] * roots)
    displacement = ((wave - amplitude) / roots).real
    return np.array([position + displacement, wave.real, (wave * roots).real])


@dataclass(frozen=True)
class DampedOscillation:
    """A hypothesis with r = −`decay_1_s` + i `frequency_rad_s`; None measures the frequency."""

    decay_1_s: float
    frequency_rad_s: float | None

    def roots(self, frequencies: FrequencyEstimator | None = None) -> Array:
        """Return r for each of xyz xyzw."""
        if self.frequency_rad_s is not None:
            return np.full(7, complex(-self.decay_1_s, self.frequency_rad_s))
        assert frequencies is not None
        return np.asarray(1j * frequencies.frequencies_rad_s() - self.decay_1_s)

    def future(self, robot: FilteredRobot, times_s: Array) -> Array:
        """See `Hypothesis`."""
        ahead_s = np.maximum(times_s - robot.time_s, 0)
        roots = self.roots(robot.frequencies)
        return continued(robot.smoothed()[:, None], ahead_s, roots).swapaxes(0, 1)


SWING = DampedOscillation(0.5, None)
COAST = DampedOscillation(3.0, 1.5)
BRAKE = DampedOscillation(12.0, 6.0)
# By the name that the `continuation` parameter takes.
FIXED = dict(zip(FIXED_CONTINUATIONS, (SWING, COAST, BRAKE), strict=True))
