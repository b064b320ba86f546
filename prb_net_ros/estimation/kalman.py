"""A Kalman filter for smooth signals sampled at irregular times."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm

from prb_net_ros.geometry.rotations import Array

# The filter steps in whole ticks, so that its matrices can be looked up. A measurement is moved
# to the nearest tick along the estimated rate.
TICK_S = 0.00025
_TICKS_PER_MS = 4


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
    ringing, damping = 2e-3 * np.pi * tuning.vibration_hz, 0.2
    drift = np.eye(6, k=1)
    drift[3, 2:5] = -1e-6 / (tuning.jerk_s * tuning.acceleration_s), -1e-3 / tuning.jerk_s, 0
    drift[5, 4:] = -(ringing**2), -2 * damping * ringing
    forcing = np.zeros((6, 6))
    forcing[3, 3] = (2e-3 * np.pi * tuning.bandwidth_hz) ** 8
    forcing[5, 5] = tuning.vibration**2 * 4 * damping * ringing**3
    # Van Loan's method.
    block = expm(np.block([[-drift, forcing], [0 * drift, drift.T]]) * ticks / _TICKS_PER_MS)
    return block[6:, 6:].T.copy(), block[6:, 6:].T @ block[:6, 6:]


_MEASURED = np.array([1.0, 0, 0, 0, 1, 0])


class Kalman:
    """Value, rate and acceleration of several axes, which share one covariance."""

    def __init__(
        self, tuning: Tuning, time_s: float, value: Array, rate: Array | None = None
    ) -> None:
        self._tuning, self._origin_s, self._tick = tuning, time_s, 0
        self.time_s = time_s
        self.state = np.zeros((6, len(value)))
        self.state[0] = value
        self._covariance = np.diag([1.0, 1e4, 1e-1, 1e-6, tuning.vibration**2, 0])
        if rate is not None:
            self.state[1], self._covariance[1, 1] = rate / 1e3, 0.1

    def update(self, time_s: float, value: Array) -> None:
        """Take in a measurement that is not older than the last one."""
        tick = round((time_s - self._origin_s) / TICK_S)
        carry, noise = _step(self._tuning, tick - self._tick)
        self._tick, self.time_s = tick, self._origin_s + tick * TICK_S
        covariance = carry.dot(self._covariance).dot(carry.T) + noise
        shared = covariance.dot(_MEASURED)
        gain = (shared / (shared[0] + shared[4] + 1))[:, None]
        covariance -= gain * shared
        self._covariance = (covariance + covariance.T) * 0.5
        state = carry.dot(self.state)
        seen = np.array((1.0, (time_s - self.time_s) * 1e3, 0.0, 0.0, 1.0, 0.0))
        state += gain * (value - seen.dot(state))
        self.state = state


def extrapolate(state: Array, ahead_s: float) -> Array:
    """Value, rate and acceleration in SI units, `ahead_s` from a `Kalman.state`."""
    ms = ahead_s * 1e3
    taylor = np.array(((1.0, ms, ms * ms / 2), (0.0, 1e3, 1e3 * ms), (0.0, 0.0, 1e6)))
    return taylor.dot(state[:3])
