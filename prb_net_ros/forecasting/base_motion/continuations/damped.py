"""The fixed continuations, in which the base's velocity is a damped oscillation."""

from dataclasses import dataclass

import numpy as np

from prb_net_ros.forecasting.base_motion.filtered_robot import FilteredRobot
from prb_net_ros.forecasting.base_motion.frequencies import FrequencyEstimator
from prb_net_ros.geometry.poses import POSE_SIZE
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.settings import FIXED_CONTINUATIONS


def continued(now: Array, ahead_s: Array, roots: Array) -> Array:
    """Extrapolate `now[derivative, candidate, pose]` to `[derivative, time, candidate, pose]`.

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
            return np.full(POSE_SIZE, complex(-self.decay_1_s, self.frequency_rad_s))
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
