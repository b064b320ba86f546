"""Cubic interpolation from a network's steps to the output's rows."""

from functools import lru_cache
from typing import Any

import numpy as np

from prb_net_ros.geometry.motion import STEP_S
from prb_net_ros.geometry.rotations import Array

_BEFORE = np.array([[4.0, -6.0, 4.0, -1.0]])
# From the powers of the place between knots 0 and 1 to the weights of knots −1 to 2.
_LAGRANGE = np.linalg.inv(np.vander(np.arange(-1.0, 3.0), increasing=True))


class Resampler:
    """Interpolates between knots `stride` rows apart, at rows with any offset in time.

    The weights repeat every `stride` rows, so one small matrix slides over the knots and the
    cost is linear in the horizon.
    """

    def __init__(self, stride: int) -> None:
        self._stride = stride
        # Each weight is a cubic in the offset's fraction of a row: fit it through four samples.
        fractions = np.linspace(0, 1, 4)
        samples = np.zeros((stride, 2, stride, 5, 4))
        for phase in range(stride):
            for row in range(stride):
                knot, inside = divmod(phase + row, stride)
                powers = np.vander((inside + fractions) / stride, 4, increasing=True)
                slopes = powers[:, :3] * [1, 2, 3] @ _LAGRANGE[1:] / (stride * STEP_S)
                samples[phase, :, row, knot : knot + 4] = (powers @ _LAGRANGE).T, slopes.T
        self._table = samples @ np.linalg.inv(np.vander(fractions, increasing=True)).T

    def knots_needed(self, offset_s: float, rows: int) -> int:
        """How many knots cover `rows` rows, the first being `offset_s` after knot 0."""
        first, phase, _ = self._split(offset_s)
        return max(4, first + (phase + rows - 1) // self._stride + 3)

    def _split(self, offset_s: float) -> tuple[int, int, float]:
        row, fraction = divmod(offset_s / STEP_S + 1e-7, 1.0)
        return *divmod(int(row), self._stride), fraction - 1e-7

    def __call__(self, knots: Array, offset_s: float, rows: int, order: int = 0) -> Array:
        """`[row, ...]` of `knots[knot, ...]`: values, or slopes if `order` is 1."""
        first, phase, f = self._split(offset_s)
        weights = self._table[phase, order].dot((1.0, f, f * f, f * f * f))
        groups, flat = -(-rows // self._stride), knots.reshape(len(knots), -1)
        # A cubic through the first four knots stands in for the one before them. The last window
        # may reach one knot too far, where the rows that are kept have no weight.
        parts = _BEFORE.dot(flat[:4]), flat, flat[-1:]
        flat = np.ascontiguousarray(np.concatenate(parts, dtype=flat.dtype))
        step, item = flat.strides
        shape, start = (groups, 5, flat.shape[1]), first * step
        windows: Array = np.ndarray(shape, flat.dtype, flat, start, (step, step, item))
        values = weights.astype(flat.dtype, copy=False) @ windows
        return values.reshape(-1, *knots.shape[1:])[:rows]


_resampler = lru_cache(Resampler)


def value_and_slope(knots: Array, step_s: float, time_s: float) -> Array:
    """`[order, ...]` at one time after knot 0."""
    first = max(0, int(time_s / step_s + 1e-7) - 1)
    x = time_s / step_s - first - 1
    powers = np.array(
        ((1.0, x, x * x, x**3), (0.0, 1 / step_s, 2 * x / step_s, 3 * x * x / step_s))
    )
    flat = powers.dot(_LAGRANGE).dot(knots[first : first + 4].reshape(4, -1))
    return flat.reshape(2, *knots.shape[1:])


class OnGrid:
    """The row `offset_s` after knot 0, and `steps` more, 4 ms apart."""

    def __init__(self, stride: int, offset_s: float, steps: Any) -> None:
        self.offset_s, self.count, self._resample = offset_s, int(steps) + 1, _resampler(stride)
        self.knots_needed = self._resample.knots_needed(offset_s, self.count)

    @property
    def ahead_s(self) -> Array:
        """Each row's time after the first."""
        return np.arange(self.count) * STEP_S

    def __call__(self, knots: Array, order: int = 0) -> Array:
        """The values at the rows, or their slopes."""
        return self._resample(knots, self.offset_s, self.count, order)


class AtTimes:
    """Rows at any times `ahead_s` of the moment that is `offset_s` after knot 0."""

    def __init__(self, stride: int, offset_s: float, ahead_s: Any) -> None:
        self.offset_s, self.ahead_s, self.count = offset_s, ahead_s, len(ahead_s)
        self._step_s = stride * STEP_S
        self.knots_needed = OnGrid(stride, offset_s, np.ceil(ahead_s.max() / STEP_S)).knots_needed
        place = (offset_s + ahead_s) / self._step_s
        first = np.maximum((place + 1e-7).astype(int) - 1, 0)
        self._knots = first[:, None] + np.arange(4)
        self._powers = np.vander(place - first - 1, 4, increasing=True)

    def __call__(self, knots: Array, order: int = 0) -> Array:
        """The values at the rows, or their slopes."""
        weights = self._powers @ _LAGRANGE
        if order:
            weights = self._powers[:, :3] * [1, 2, 3] @ _LAGRANGE[1:] / self._step_s
        windows = knots.reshape(len(knots), -1)[self._knots]
        return np.asarray(weights[:, None] @ windows).reshape(self.count, *knots.shape[1:])
