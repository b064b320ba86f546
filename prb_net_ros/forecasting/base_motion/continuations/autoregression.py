"""Linear prediction of a smooth signal's steps, fitted as the steps come."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack, toeplitz

from prb_net_ros.geometry.rotations import Array

# Steps of 80 ms resolve an arm's motion up to 6 Hz, and 28 of them span two slow periods.
LAG_S = 0.08
LAGS = 28
CHANNELS = 7
EACH_CHANNEL = np.ones(CHANNELS)
# The squared step of the pose's noise.
_NOISE_M2 = 1e-9
# The squared step of an arm that creeps.
_STILL_M2 = 1e-4


class AutoregressionSettings(NamedTuple):
    """How one predictor is fitted.

    Attributes:
        lags: How many past steps predict the next.
        memory_s: The time over which old samples are forgotten.
        prior_weight: The fit is drawn towards band-limited noise with this weight.
        band_hz: The band of that noise.
        reversed_weight: That of the history played backwards. Like the prior, it aids stability.
        per_channel: Whether each channel has coefficients of its own.
        is_normalised: Whether samples are divided by their power, so that violent motion does not
            outweigh the gentle motion after it.
    """

    lags: int
    memory_s: float
    prior_weight: float
    band_hz: float
    reversed_weight: float
    per_channel: bool = False
    is_normalised: bool = False


def _prior_moments_of(settings: AutoregressionSettings) -> Array:
    hz = np.linspace(0, 0.5 / LAG_S, 400)
    power = (0.3 + (hz / 0.5) ** 2) / (1 + (hz / settings.band_hz) ** 8) + 1e-4
    lag_numbers = np.arange(settings.lags + 1)
    phases_rad = 2 * np.pi * LAG_S * np.outer(lag_numbers, hz)
    correlation = np.cos(phases_rad) @ power
    return np.asarray(toeplitz(correlation / correlation[0]))


class AutoregressiveModel:
    """step[0] ≈ Σ a[k] step[k], by least squares with forgetting. Steps are `[channel, age]`."""

    def __init__(self, settings: AutoregressionSettings) -> None:
        self._settings = settings
        self._prior_moments = _prior_moments_of(settings)
        self._moments = np.zeros(
            (CHANNELS if settings.per_channel else 1, *self._prior_moments.shape)
        )
        self._power = 0.0

    def learn(self, steps: Array, elapsed_s: float) -> None:
        """Take in the newest steps."""
        settings = self._settings
        recent = steps[:, : settings.lags + 1].copy()
        powers = EACH_CHANNEL.dot(recent * recent).tolist()
        weight = 1 / (sum(powers) + _STILL_M2) if settings.is_normalised else 1.0
        weighted = recent * (weight * elapsed_s / LAG_S)
        self._moments *= 1 - elapsed_s / settings.memory_s
        if settings.per_channel:
            self._moments += weighted[:, :, None] @ recent[:, None]
        else:
            self._moments[0] += weighted.T.dot(recent)
        self._power = weight * sum(powers[:3]) / 3

    def coefficients(self) -> Array:
        """Return the coefficients a as `[channel or 1, lag]`."""
        settings = self._settings
        size = len(self._prior_moments)
        # Flat, a matrix read backwards is that of the history played backwards.
        flat = self._moments.reshape(len(self._moments), -1)
        flat = flat + settings.reversed_weight * flat[:, ::-1]
        diagonals = flat[:, :: size + 1].tolist()
        powers = [sum(diagonal) / settings.lags + 1e-12 for diagonal in diagonals]
        power = sum(powers)
        if settings.per_channel:
            # Each channel learns from all channels, and as much again from itself.
            own_weights = [power / (channel_power + _NOISE_M2) for channel_power in powers]
            flat = (1 + np.diag(own_weights)).dot(flat)
        # While a motion sets in, a few samples make up the whole history: regularise more.
        prior_weight = settings.prior_weight * power + self._power**2 / power + _NOISE_M2
        moments = flat.reshape(-1, size, size) + prior_weight * self._prior_moments
        return np.array([_least_squares(matrix) for matrix in moments])


def _least_squares(moments: Array) -> Array:
    """The first variable from the others. Calling LAPACK directly spares numpy's overhead."""
    _, solution, failed = lapack.dposv(moments[1:, 1:], moments[1:, 0])
    return np.zeros(len(solution)) if failed else solution


def extrapolate(coefficients: Array, steps: Array, count: int) -> Array:
    """The next `count` steps `[step, column]`, for coefficients and past steps `[lag, column]`."""
    series = np.empty((count + LAGS, steps.shape[1]))
    ones = np.ones(LAGS)
    series[count:] = steps[:LAGS]
    for at in range(count, 0, -1):
        ones.dot(series[at : at + LAGS] * coefficients, series[at - 1])
    return series[count - 1 :: -1]
