"""A Kalman filter for smooth signals sampled at irregular times.

Each axis has six states: its value, three derivatives, and a vibration with its rate. Time is in
milliseconds, which keeps the matrices well scaled.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm

from prb_net_ros.geometry.rotations import Array

# The filter steps in whole ticks, so that its matrices can be looked up. A measurement is moved
# to the nearest tick along the estimated rate.
_TICKS_PER_MS = 4
TICK_S = 1e-3 / _TICKS_PER_MS
_SIZE = 6
_VALUE, _RATE, _ACCELERATION, _JERK, _VIBRATION, _VIBRATION_RATE = range(_SIZE)
_VIBRATION_DAMPING = 0.2


class Tuning(NamedTuple):
    """The signal model. Only noise ratios matter, so it needs no units of the signal.

    Attributes:
        bandwidth_hz: The filter's, at 1 kHz. It sets the strength of the random jerk.
        jerk_s: The time over which the jerk fades.
        acceleration_s: The time over which the acceleration fades.
        vibration: The RMS of a vibration in the measurements, over that of their white noise.
        vibration_hz: Its frequency.
    """

    bandwidth_hz: float
    jerk_s: float
    acceleration_s: float
    vibration: float = 0.0
    vibration_hz: float = 16.0


def _dynamics(tuning: Tuning) -> tuple[Array, Array]:
    """Return A and Q of ẋ = A x + w, where w is white noise with the density Q."""
    vibration_rad_ms = 2e-3 * np.pi * tuning.vibration_hz
    bandwidth_rad_ms = 2e-3 * np.pi * tuning.bandwidth_hz
    drift = np.zeros((_SIZE, _SIZE))
    drift[_VALUE, _RATE] = 1
    drift[_RATE, _ACCELERATION] = 1
    drift[_ACCELERATION, _JERK] = 1
    drift[_JERK, _ACCELERATION] = -1e-6 / (tuning.jerk_s * tuning.acceleration_s)
    drift[_JERK, _JERK] = -1e-3 / tuning.jerk_s
    drift[_VIBRATION, _VIBRATION_RATE] = 1
    drift[_VIBRATION_RATE, _VIBRATION] = -(vibration_rad_ms**2)
    drift[_VIBRATION_RATE, _VIBRATION_RATE] = -2 * _VIBRATION_DAMPING * vibration_rad_ms
    density = np.zeros((_SIZE, _SIZE))
    density[_JERK, _JERK] = bandwidth_rad_ms**8
    # This gives the vibration the variance `tuning.vibration`².
    density[_VIBRATION_RATE, _VIBRATION_RATE] = (
        tuning.vibration**2 * 4 * _VIBRATION_DAMPING * vibration_rad_ms**3
    )
    return drift, density


@lru_cache(maxsize=8192)
def _step(tuning: Tuning, ticks: int) -> tuple[Array, Array]:
    """Return the transition F and the process noise Q over so many ticks."""
    if ticks > 1:
        first, first_noise = _step(tuning, ticks // 2)
        second, second_noise = _step(tuning, ticks - ticks // 2)
        return second @ first, second @ first_noise @ second.T + second_noise
    # Van Loan's method.
    drift, density = _dynamics(tuning)
    block = np.block([[-drift, density], [np.zeros_like(drift), drift.T]])
    exponential = expm(block * ticks / _TICKS_PER_MS)
    transition = exponential[_SIZE:, _SIZE:].T
    return transition.copy(), transition @ exponential[:_SIZE, _SIZE:]


@lru_cache(maxsize=64)
def _joint_step(tuning: Tuning, ticks: int, axes: int) -> tuple[Array, Array, Array]:
    """Return F, G and N such that F [P x] G + N is the prediction [F P Fᵀ + Q, F x]."""
    transition, noise = _step(tuning, ticks)
    on_the_right = np.eye(_SIZE + axes)
    padded_noise = np.zeros((_SIZE, _SIZE + axes))
    on_the_right[:_SIZE, :_SIZE] = transition.T
    padded_noise[:, :_SIZE] = noise
    return transition, on_the_right, padded_noise


class Kalman:
    """Value, rate and acceleration of several axes, which share one covariance.

    Covariance and state lie side by side, as [P x], so that each product serves both.
    """

    def __init__(
        self, tuning: Tuning, time_s: float, value: Array, rate: Array | None = None
    ) -> None:
        self.tuning = tuning
        self._origin_s = time_s
        self._tick = 0
        self.time_s = time_s
        covariance = np.diag([1.0, 1e4, 1e-1, 1e-6, tuning.vibration**2, 0])
        self._both = np.hstack([covariance, np.zeros((_SIZE, len(value)))])
        self.state = self._both[:, _SIZE:]
        self.state[_VALUE] = value
        if rate is not None:
            self.state[_RATE] = rate / 1e3
            self._both[_RATE, _RATE] = 0.1

    def update(self, time_s: float, value: Sequence[float]) -> None:
        """Take in a measurement y that is not older than the last one.

        With H the measured part, [P x] −= P Hᵀ (H [P x] − [0 y]) / (H P Hᵀ + 1).
        """
        tick = round((time_s - self._origin_s) / TICK_S)
        transition, on_the_right, noise = _joint_step(self.tuning, tick - self._tick, len(value))
        self._tick = tick
        self.time_s = self._origin_s + tick * TICK_S
        both = transition.dot(self._both).dot(on_the_right)
        both += noise
        # H adds the vibration to the value, and moves that on to the measurement's own time.
        late_ms = (time_s - self.time_s) * 1e3
        h = np.array((1.0, late_ms, 0.0, 0.0, 1.0, 0.0))
        residual = h.dot(both)
        residual[_SIZE:] -= value
        p_h = both[:, :_SIZE].dot(h)
        gain = p_h / (h.dot(p_h) + 1)
        both -= gain[:, None].dot(residual[None])
        self._both = both
        self.state = both[:, _SIZE:]


def extrapolate(state: Array, ahead_s: float) -> Array:
    """Return the value, rate and acceleration in SI units, `ahead_s` from a `Kalman.state`."""
    ms = ahead_s * 1e3
    value = (1.0, ms, ms * ms / 2)
    rate = (0.0, 1e3, 1e3 * ms)
    change = (0.0, 0.0, 1e6)
    return np.array(value + rate + change).reshape(3, 3).dot(state[:3])
