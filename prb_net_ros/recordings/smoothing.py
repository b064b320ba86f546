"""Low-pass filtering without phase lag, for samples at irregular times and with gaps."""

import numpy as np
from scipy.interpolate import BSpline
from scipy.linalg import solveh_banded

from prb_net_ros.geometry.rotations import Array

# With so many knots in a period of the cutoff, the penalty alone sets the response.
_KNOTS_PER_PERIOD = 10
_THIRD_DIFFERENCE = np.array([-1.0, 3.0, -3.0, 1.0])
# An end is extended only if there are so many samples near it.
_MIN_OVERHANG_SAMPLES = 30
# The longest gap among them, and the extension's length, as fractions of their span.
_MAX_OVERHANG_GAP = 0.2
_OVERHANG_REACH = 0.4
# The cutoffs that are tried for noisy samples, as fractions of the highest.
_CUTOFF_FRACTIONS = np.geomspace(1, 0.15, 8)


def _overhang(time_s: Array, values: Array, end: int, span_s: float) -> tuple[Array, Array]:
    """Return made-up samples past the first or the last one, in order of time.

    They lie on a quartic through the nearby samples. Without them, the fit would end with no jerk.
    """
    is_near = abs(time_s - time_s[end]) < span_s
    inside = (time_s[is_near] - time_s[end]) / span_s
    if len(inside) < _MIN_OVERHANG_SAMPLES or np.diff(inside).max() > _MAX_OVERHANG_GAP:
        return time_s[:0], values[:0]
    outside = -inside[(inside != 0) & (abs(inside) < _OVERHANG_REACH)][::-1]
    coefficients = np.linalg.lstsq(np.vander(inside, 5), values[is_near], rcond=None)[0]
    return time_s[end] + span_s * outside, np.vander(outside, 5) @ coefficients


def smooth(time_s: Array, values: Array, cutoff_hz: float) -> BSpline:
    """A cubic spline with penalised jerk, fitted in linear time.

    Its gain is 1 / (1 + (f / cutoff)⁶), that of a third-order Butterworth filter run both ways.
    It crosses gaps on the path of least jerk. SciPy 1.8 has no smoothing spline of this order.
    """
    before_s, before = _overhang(time_s, values, 0, 2 / cutoff_hz)
    after_s, after = _overhang(time_s, values, -1, 2 / cutoff_hz)
    time_s = np.concatenate([before_s, time_s, after_s])
    values = np.concatenate([before, values, after])

    # Each sample lies at x in one cell between knots, where four B-splines are not zero.
    step_s = 1 / (_KNOTS_PER_PERIOD * cutoff_hz)
    cell, x = np.divmod((time_s - time_s[0]) / step_s, 1.0)
    cell = cell.astype(int)
    count = int(cell.max()) + 4
    basis = [(1 - x) ** 3, 4 - 6 * x**2 + 3 * x**3, 1 + 3 * x * (1 + x - x**2), x**3]

    # The normal equations, with the penalty on third differences, are banded.
    stiffness = len(time_s) / (count - 3) * (_KNOTS_PER_PERIOD / (2 * np.pi)) ** 6
    bands = np.zeros((4, count))
    right = np.zeros((count, values.shape[1]))
    for i in range(4):
        for column in range(values.shape[1]):
            right[:, column] += np.bincount(cell + i, basis[i] * values[:, column] / 6, count)
        for j in range(i, 4):
            bands[j - i] += np.bincount(cell + i, basis[i] * basis[j] / 36, count)
            bands[j - i, i : count - 3 + i] += stiffness * _THIRD_DIFFERENCE[[i, j]].prod()
    knots_s = time_s[0] + np.arange(-3, count + 1) * step_s
    return BSpline(knots_s, solveh_banded(bands, right, lower=True), 3)


def best_cutoff_hz(time_s: Array, values: Array, noise: float, highest_hz: float) -> float:
    """Return the cutoff that leaves `values[sample, 1]` nearest to the truth, by Mallows's Cₚ.

    That minimises Σ residual² + 2 σ² n. The smoother's degrees of freedom n are its gain's integral
    over all frequencies, 2π / 3 · cutoff, times the duration.
    """

    def risk(cutoff_hz: float) -> float:
        residuals = values - smooth(time_s, values, cutoff_hz)(time_s)
        freedom = 2 * np.pi / 3 * cutoff_hz * np.ptp(time_s)
        return float((residuals**2).sum() + 2 * noise**2 * min(freedom, len(time_s)))

    return float(min(highest_hz * _CUTOFF_FRACTIONS, key=risk))


def derivatives(spline: BSpline, time_s: Array, count: int) -> Array:
    """`[derivative, time, column]`, starting with the values."""
    return np.stack([spline(time_s, order) for order in range(count)])
