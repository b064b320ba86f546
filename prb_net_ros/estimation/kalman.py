"""A Kalman filter for smooth signals sampled at irregular times."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm

from prb_net_ros.geometry.rotations import Array

# The filter steps in whole ticks, so that its matrices can be looked up. A measurement is moved
# to the nearest tick along the estimated rate.
TICK_S = 0.00025
# Time steps are rounded to this, so that their transition matrices can be cached.
_TICKS_PER_MS = 4
_SIZE = 6  # A value, its three derivatives, and the ringing with its rate.
_ZEROS = (0.0,) * _SIZE


class Tuning(NamedTuple):
    """The signal model. Only noise ratios matter, so it needs no units of the signal.

    Jerk is a random process with the memory `jerk_s`, strong enough to give `bandwidth_hz`
    at 1 kHz. Measurements hold white noise and `vibration` times as much ringing.
    """

    bandwidth_hz: float
    jerk_s: float
    acceleration_s: float
    vibration: float = 0.0
    vibration_hz: float = 16.0


@lru_cache(maxsize=8192)
def _step(tuning: Tuning, ticks: int) -> tuple[Array, Array]:
    """Transition and process noise. Time is in milliseconds, which keeps them well scaled."""
    if ticks > 1:
        (first, first_noise), (then, noise) = (
            _step(tuning, n) for n in (ticks // 2, -(-ticks // 2))
        )
        return then @ first, then @ first_noise @ then.T + noise
    ringing = 2e-3 * np.pi * tuning.vibration_hz
    damping = 0.2
    drift = np.eye(6, k=1)
    drift[3, 2:5] = -1e-6 / (tuning.jerk_s * tuning.acceleration_s), -1e-3 / tuning.jerk_s, 0
    drift[5, 4:] = -(ringing**2), -2 * damping * ringing
    forcing = np.zeros((6, 6))
    forcing[3, 3] = (2e-3 * np.pi * tuning.bandwidth_hz) ** 8
    forcing[5, 5] = tuning.vibration**2 * 4 * damping * ringing**3
    # Van Loan's method.
    block = expm(np.block([[-drift, forcing], [0 * drift, drift.T]]) * ticks / _TICKS_PER_MS)
    return block[6:, 6:].T.copy(), block[6:, 6:].T @ block[:6, 6:]


@lru_cache(maxsize=64)
def _joint_step(tuning: Tuning, ticks: int, axes: int) -> tuple[Array, Array, Array]:
    """F, G and N such that F [P x] G + N is the prediction [F P Fᵀ + Q, F x]."""
    carry, noise = _step(tuning, ticks)
    carry_covariance = np.eye(_SIZE + axes)
    padded_noise = np.zeros((_SIZE, _SIZE + axes))
    carry_covariance[:_SIZE, :_SIZE] = carry.T
    padded_noise[:, :_SIZE] = noise
    return carry, carry_covariance, padded_noise


class Kalman:
    """Value, rate and acceleration of several axes, which share one covariance.

    Covariance and state lie side by side, as [P x], so that each product serves both.
    """

    def __init__(
        self, tuning: Tuning, time_s: float, value: Array, rate: Array | None = None
    ) -> None:
        self._tuning = tuning
        self._origin_s = time_s
        self._tick = 0
        self.time_s = time_s
        covariance = np.diag([1.0, 1e4, 1e-1, 1e-6, tuning.vibration**2, 0])
        self._both = np.hstack([covariance, np.zeros((_SIZE, len(value)))])
        self.state = self._both[:, _SIZE:]
        self.state[0] = value
        if rate is not None:
            self.state[1] = rate / 1e3
            self._both[1, 1] = 0.1

    def update(self, time_s: float, value: Sequence[float]) -> None:
        """Take in a measurement y that is not older than the last one.

        With H the measured part, [P x] −= P Hᵀ (H [P x] − [0 y]) / (H P Hᵀ + 1).
        """
        tick = round((time_s - self._origin_s) / TICK_S)
        carry, carry_covariance, noise = _joint_step(self._tuning, tick - self._tick, len(value))
        self._tick = tick
        self.time_s = self._origin_s + tick * TICK_S
        both = carry.dot(self._both).dot(carry_covariance)
        both += noise
        # The value is moved on to the measurement's time, and the ringing is added.
        late_ms = (time_s - self.time_s) * 1e3
        zeros = (0.0,) * len(value)
        numbers = np.array((1.0, late_ms, 0.0, 0.0, 1.0, 0.0, *zeros, *_ZEROS, *value))
        seen = numbers[: both.shape[1]]
        measured = numbers[both.shape[1] :]
        residual = seen[:_SIZE].dot(both) - measured
        gain = both.dot(seen) / (
            residual.item(0) + late_ms * residual.item(1) + residual.item(4) + 1
        )
        both -= gain[:, None].dot(residual[None])
        self._both = both
        self.state = both[:, _SIZE:]


def extrapolate(state: Array, ahead_s: float) -> Array:
    """Value, rate and acceleration in SI units, `ahead_s` from a `Kalman.state`."""
    ms = ahead_s * 1e3
    value = (1.0, ms, ms * ms / 2)
    rate = (0.0, 1e3, 1e3 * ms)
    change = (0.0, 0.0, 1e6)
    return np.array(value + rate + change).reshape(3, 3).dot(state[:3])
