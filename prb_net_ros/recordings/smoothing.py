"""Low-pass filtering without phase lag, for samples at irregular times and with gaps."""

import numpy as np
from scipy.interpolate import BSpline
from scipy.linalg import solveh_banded

from prb_net_ros.geometry.rotations import Array

# With so many knots in a period of the cutoff, the penalty alone sets the response.
_KNOTS_PER_PERIOD = 10
_THIRD_DIFFERENCE = np.array([-1.0, 3.0, -3.0, 1.0])


def _overhang(time_s: Array, values: Array, end: int, span_s: float) -> tuple[Array, Array]:
    """Samples past one end, on a polynomial. Without them the fit would end with zero jerk."""
    near = abs(time_s - time_s[end]) < span_s
    x = (time_s[near] - time_s[end]) / span_s
    if len(x) < 30 or np.diff(x).max() > 0.2:
        return time_s[:0], values[:0]
    outside = -x[(x != 0) & (abs(x) < 0.4)]
    coefficients = np.linalg.lstsq(np.vander(x, 5), values[near], rcond=None)[0]
    return time_s[end] + span_s * outside, np.vander(outside, 5) @ coefficients


def smooth(time_s: Array, values: Array, cutoff_hz: float) -> BSpline:
    """A cubic spline with penalised jerk, fitted in linear time.

    Its gain is 1 / (1 + (f / cutoff)⁶), that of a third-order Butterworth filter run both ways.
    It crosses gaps on the path of least jerk. SciPy 1.8 has no smoothing spline of this order.
    """
    before, after = (_overhang(time_s, values, end, 2 / cutoff_hz) for end in (0, -1))
    time_s, values = (
        np.concatenate([before[i][::-1], x, after[i][::-1]]) for i, x in enumerate((time_s, values))
    )
    step_s = 1 / (_KNOTS_PER_PERIOD * cutoff_hz)
    cell, x = np.divmod((time_s - time_s[0]) / step_s, 1.0)
    cell = cell.astype(int)
    count = int(cell.max()) + 4
    basis = [(1 - x) ** 3, 4 - 6 * x**2 + 3 * x**3, 1 + 3 * x * (1 + x - x**2), x**3]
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


def derivatives(spline: BSpline, time_s: Array, count: int) -> Array:
    """`[derivative, time, column]`, starting with the values."""
    return np.stack([spline(time_s, order) for order in range(count)])
