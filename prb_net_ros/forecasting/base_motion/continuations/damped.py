"""The fixed continuations, in which the base's velocity is a damped oscillation.

With a complex root r = −decay + i frequency, each of xyz xyzw goes on as

    v(t) = Re(A exp(r t)),    a(t) = Re(A r exp(r t)),    p(t) = p₀ + Re(A (exp(r t) − 1) / r).

The amplitude A has two real unknowns, which make the velocity and the acceleration continuous.
"""

from dataclasses import dataclass

import numpy as np

from prb_net_ros.forecasting.base_motion.filtered_robot import FilteredRobot
from prb_net_ros.forecasting.base_motion.frequencies import FrequencyEstimator
from prb_net_ros.geometry.poses import POSE_SIZE
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.settings import FIXED_CONTINUATIONS

# A step in velocity looks like a huge acceleration, so `auto` continues no more. Empirical.
MAX_ACCELERATION_M_S2 = 1.5


def amplitude_of(velocity: Array, acceleration: Array, roots: Array | complex) -> Array:
    """Return A, from Re(A) = v₀ and Re(A r) = a₀."""
    amplitude: Array = velocity - 1j * (acceleration - roots.real * velocity) / roots.imag
    return amplitude


def continued(now: Array, ahead_s: Array, roots: Array) -> Array:
    """Extrapolate `now[derivative, candidate, pose]` to `[derivative, time, candidate, pose]`.

    `roots` has r for each column of the pose.
    """
    position, velocity, acceleration = now
    amplitude = amplitude_of(velocity, acceleration, roots)
    wave = amplitude * np.exp(ahead_s[:, None, None] * roots)
    displacement = ((wave - amplitude) / roots).real
    return np.array([position + displacement, wave.real, (wave * roots).real])


@dataclass(frozen=True)
class DampedOscillation:
    """The hypothesis of one such oscillation. Without a frequency, it takes the measured one."""

    decay_1_s: float
    frequency_rad_s: float | None

    def roots(self, frequencies: FrequencyEstimator | None = None) -> Array:
        """Return r for each of xyz xyzw."""
        if self.frequency_rad_s is not None:
            return np.full(POSE_SIZE, complex(-self.decay_1_s, self.frequency_rad_s))
        assert frequencies is not None
        return np.asarray(1j * frequencies.frequencies_rad_s() - self.decay_1_s)

    def future(self, robot: FilteredRobot, times_s: Array) -> Array:
        """Return `[time, derivative, 1, xyz xyzw]`, from the measured state on."""
        ahead_s = np.maximum(times_s - robot.time_s, 0)
        roots = self.roots(robot.frequencies)
        return continued(robot.smoothed()[:, None], ahead_s, roots).swapaxes(0, 1)


# All values are empirical. `swing` keeps up a periodic motion for about 2 s. The other two decay
# twice as fast as they oscillate, so they come to rest and hardly swing back.
SWING = DampedOscillation(decay_1_s=0.5, frequency_rad_s=None)
COAST = DampedOscillation(decay_1_s=3.0, frequency_rad_s=1.5)
BRAKE = DampedOscillation(decay_1_s=12.0, frequency_rad_s=6.0)
# By the name that the `continuation` parameter takes.
FIXED = dict(zip(FIXED_CONTINUATIONS, (SWING, COAST, BRAKE), strict=True))
