"""The rate and the noise of whatever measures the tip, from its samples alone."""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from prb_net_ros.geometry.motion import STEP_S
from prb_net_ros.geometry.rotations import Array

# About the noise of a Vicon marker.
MOCAP_NOISE_M = 3e-4
# Differences of this order leave under 1% of a swing that has six samples a period or more.
_ORDER = 8
# A run of samples is not used if gaps make it this many times as long as the usual one.
_MAX_SPAN_RATIO = 1.4
_MAX_RUNS = 20_000
# The median and the 99.9% quantile of χ² with three degrees of freedom.
_CHI2_MEDIAN = 2.366
_CHI2_OUTLIER = 16.27
_TRIMMING_ROUNDS = 4
# Keeps the covariance of exact samples invertible.
_MIN_VARIANCE_M2 = 1e-14


class Sensor(NamedTuple):
    """What measured a tip. The default is a good mocap.

    Attributes:
        rate_hz: While samples come.
        noise_m: The standard deviation along each of `axes`, from the least.
        axes: The noise's principal axes as columns, in the frame of the samples.
        outlier_fraction: Of its samples, those that were left out as spikes or swaps.
    """

    rate_hz: float = 1 / STEP_S
    noise_m: Array = np.full(3, MOCAP_NOISE_M)
    axes: Array = np.eye(3)
    outlier_fraction: float = 0.0

    @property
    def total_noise_m(self) -> float:
        """The RMS length of its error."""
        return float(np.linalg.norm(self.noise_m))

    @property
    def rows_a_sample(self) -> int:
        """Its period, in a recording's rows."""
        return max(1, round(1 / (self.rate_hz * STEP_S)))

    def draw_noise_m(self, rng: np.random.Generator, count: int) -> Array:
        """Return `[sample, xyz]`. No model relies on less noise than a good mocap's."""
        sizes_m = np.maximum(self.noise_m, MOCAP_NOISE_M)
        return np.asarray(rng.normal(0, sizes_m, (count, 3)) @ self.axes.T)


def _differences_m(time_s: Array, points_m: Array) -> Array:
    """Return Σ wⱼ pⱼ for each run of samples, with wⱼ ∝ 1 / Π (tⱼ − tₖ) and |w| = 1.

    This divided difference is 0 for a smooth motion, and has the covariance of white noise.
    """
    runs_s = sliding_window_view(time_s, _ORDER + 1)
    spans_s = runs_s[:, -1] - runs_s[:, 0]
    firsts = np.flatnonzero(spans_s <= _MAX_SPAN_RATIO * np.median(spans_s))
    firsts = firsts[:: len(firsts) // _MAX_RUNS + 1]
    apart = (runs_s[firsts, :, None] - runs_s[firsts, None, :]) / spans_s[firsts, None, None]
    weights = 1 / (apart + np.eye(_ORDER + 1)).prod(2)
    weights /= np.linalg.norm(weights, axis=1, keepdims=True)
    runs_m = sliding_window_view(points_m, _ORDER + 1, axis=0)[firsts]
    return np.asarray(np.einsum("rj,rij->ri", weights, runs_m))


def _robust_covariance(values: Array) -> Array:
    """Return the covariance of `values[sample, xyz]` about 0, without those that lie far out."""
    floor = _MIN_VARIANCE_M2 * np.eye(3)
    kept = values
    for _ in range(_TRIMMING_ROUNDS):
        covariance = kept.T @ kept / len(kept) + floor
        chi2 = (values @ np.linalg.inv(covariance) * values).sum(1)
        scale = np.median(chi2) / _CHI2_MEDIAN
        kept = values[chi2 <= _CHI2_OUTLIER * scale]
    return np.asarray(scale * covariance + floor)


def noise_of(time_s: Array, points_m: Array) -> tuple[Array, Array]:
    """Return a `Sensor`'s `noise_m` and `axes`, for over eight `points_m[sample, xyz]`."""
    variances_m2, axes = np.linalg.eigh(_robust_covariance(_differences_m(time_s, points_m)))
    return np.sqrt(variances_m2), axes
