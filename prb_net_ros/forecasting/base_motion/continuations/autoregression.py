"""Linear prediction of the base's steps, fitted as the steps come.

With s₀ the newest step, the model is s₀ ≈ Σₖ aₖ sₖ for k = 1 … p. Least squares needs only the
moments M = Σ s sᵀ of the vectors s = (s₀ … sₚ), in which old samples fade exponentially. The normal
equations are

    A[1:, 1:] a = A[1:, 0],    A = M + β M_reversed + λ M_prior.

M_reversed belongs to the history played backwards, as in forward-backward linear prediction. It
discourages oscillations that grow. M_prior belongs to band-limited noise, and keeps the fit stable
while there are few data.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack, toeplitz

from prb_net_ros.forecasting.base_motion.continuations.channels import (
    CHANNELS,
    EACH_CHANNEL,
    LAG_S,
    LAGS,
)
from prb_net_ros.geometry.rotations import Array

# The squared step of the pose's noise: about 0.03 mm.
_NOISE_M2 = 1e-9
# Normalising must not magnify a creeping arm, whose squared steps sum to less than this. Empirical.
_CREEPING_M2 = 1e-4
# Keeps the power of a channel that has never moved from being zero.
_MIN_POWER = 1e-12
# The present power is a mean over the last quarter of a second.
_PRESENT_STEP_COUNT = 3

# The prior's spectrum is empirical: a constant plus a term in f², through a Butterworth low-pass.
_PRIOR_POWER_AT_ZERO_HZ = 0.3
_PRIOR_RISE_HZ = 0.5
_PRIOR_FILTER_ORDER = 4
_PRIOR_GRID_POINTS = 400


class AutoregressionSettings(NamedTuple):
    """How one model is fitted.

    Attributes:
        lags: p, the number of past steps that predict the next.
        memory_s: The time constant with which old samples are forgotten.
        prior_weight: λ over the history's power, once a motion is steady.
        band_hz: The prior's cut-off frequency.
        reversed_weight: β.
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
    """Return M_prior, shape (p + 1, p + 1), for noise of power one."""
    nyquist_hz = 0.5 / LAG_S
    hz = np.linspace(0, nyquist_hz, _PRIOR_GRID_POINTS)
    low_pass = 1 / (1 + (hz / settings.band_hz) ** (2 * _PRIOR_FILTER_ORDER))
    spectrum = (_PRIOR_POWER_AT_ZERO_HZ + (hz / _PRIOR_RISE_HZ) ** 2) * low_pass
    # Wiener-Khinchin: the autocorrelation is the spectrum's cosine transform.
    lags_s = LAG_S * np.arange(settings.lags + 1)
    autocorrelation = np.cos(2 * np.pi * np.outer(lags_s, hz)) @ spectrum
    return np.asarray(toeplitz(autocorrelation / autocorrelation[0]))


class AutoregressiveModel:
    """One such model. It has one M for each channel, or a single one for their sum."""

    def __init__(self, settings: AutoregressionSettings) -> None:
        self._settings = settings
        self._prior_moments = _prior_moments_of(settings)
        matrix_count = CHANNELS if settings.per_channel else 1
        self._moments = np.zeros((matrix_count, *self._prior_moments.shape))
        self._present_power = 0.0

    def learn(self, steps: Array, elapsed_s: float) -> None:
        """Add the newest steps `[channel, age]` to M, as a sample that stands for `elapsed_s`."""
        settings = self._settings
        recent = steps[:, : settings.lags + 1].copy()
        squares_m2 = EACH_CHANNEL.dot(recent * recent).tolist()
        weight = 1.0
        if settings.is_normalised:
            weight = 1 / (sum(squares_m2) + _CREEPING_M2)
        weighted = recent * (weight * elapsed_s / LAG_S)
        self._moments *= 1 - elapsed_s / settings.memory_s
        if settings.per_channel:
            self._moments += weighted[:, :, None] @ recent[:, None]
        else:
            self._moments[0] += weighted.T.dot(recent)
        self._present_power = weight * sum(squares_m2[:_PRESENT_STEP_COUNT]) / _PRESENT_STEP_COUNT

    def coefficients(self) -> Array:
        """Return the coefficients a as `[channel or 1, lag]`."""
        settings = self._settings
        size = settings.lags + 1
        # Reversing time reverses a matrix's rows and its columns, and so its flat form.
        flat = self._moments.reshape(len(self._moments), -1)
        flat = flat + settings.reversed_weight * flat[:, ::-1]
        diagonals = flat[:, :: size + 1].tolist()
        powers = [sum(diagonal) / settings.lags + _MIN_POWER for diagonal in diagonals]
        total_power = sum(powers)
        if settings.per_channel:
            # Each channel gets the sum of all channels, plus its own M scaled to the same power.
            own_weights = [total_power / (power + _NOISE_M2) for power in powers]
            flat = (1 + np.diag(own_weights)).dot(flat)
        # While a motion sets in, a few samples make up the whole history. The present power is then
        # near the total, and this empirical term makes the prior as strong as the data.
        onset_weight = self._present_power**2 / total_power
        prior_weight = settings.prior_weight * total_power + onset_weight + _NOISE_M2
        moments = flat.reshape(-1, size, size) + prior_weight * self._prior_moments
        return np.array([_solve_normal_equations(matrix) for matrix in moments])


def _solve_normal_equations(moments: Array) -> Array:
    # A Cholesky solve. Calling LAPACK directly spares numpy's overhead.
    _, solution, failed = lapack.dposv(moments[1:, 1:], moments[1:, 0])
    if failed:
        return np.zeros(len(solution))
    return np.asarray(solution)


def extrapolate(coefficients: Array, steps: Array, count: int) -> Array:
    """Return the next `count` steps `[step, column]`, each predicted from those before it.

    Args:
        coefficients: `[lag, column]`. Each column is a series of its own.
        steps: The past steps `[age, column]`.
        count: How many steps to predict.
    """
    # The series is kept newest first, like the coefficients, so it fills towards row 0.
    series = np.empty((count + LAGS, steps.shape[1]))
    series[count:] = steps[:LAGS]
    each_lag = np.ones(LAGS)
    for newest in range(count, 0, -1):
        each_lag.dot(series[newest : newest + LAGS] * coefficients, out=series[newest - 1])
    return series[count - 1 :: -1]
