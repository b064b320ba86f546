"""Cubic interpolation from a network's steps, the knots, to the output's rows.

Results are `[column, row]`, so that each later operation runs along the rows in one sweep.
"""

from abc import ABC, abstractmethod
from functools import lru_cache
from typing import Any

import numpy as np

from prb_net_ros.geometry.motion import STEP_S
from prb_net_ros.geometry.rotations import Array

# A cubic through the first four knots stands in for the one before them.
_BEFORE = np.array([4.0, -6.0, 4.0, -1.0])
# From the powers of the place between knots 0 and 1 to the weights of knots −1 to 2.
_LAGRANGE = np.linalg.inv(np.vander(np.arange(-1.0, 3.0), increasing=True))
# The rows from one knot's time on, for a knot's length, lie among five knots.
_WINDOW = 5
# Added before rounding down, so that a time on a knot or a row counts as reached.
_ROUNDING = 1e-7


def _weights(places: Array, step_s: float) -> Array:
    """`[order, place, knot]`: of knots −1 to 2, at places counted in steps from knot 0."""
    powers = np.vander(places, 4, increasing=True)
    for_value = powers @ _LAGRANGE
    slopes_of_powers = powers[:, :3] * [1, 2, 3]
    for_slope = slopes_of_powers @ _LAGRANGE[1:] / step_s
    return np.array([for_value, for_slope])


@lru_cache
def _weight_polynomials(stride: int) -> Array:
    """`[phase, order × knot × row, power]`, for rows that start `phase` rows after a knot.

    Each weight is a cubic in the start's further fraction of a row: fit it through four samples.
    """
    fractions = np.linspace(0, 1, 4)
    samples = np.zeros((stride, 2, _WINDOW, stride, 4))
    for phase in range(stride):
        for row in range(stride):
            knot, inside = divmod(phase + row, stride)
            weights = _weights((inside + fractions) / stride, stride * STEP_S)
            samples[phase, :, knot : knot + 4, row] = weights.swapaxes(1, 2)
    to_coefficients = np.linalg.inv(np.vander(fractions, increasing=True)).T
    return samples.reshape(stride, -1, 4) @ to_coefficients


@lru_cache(maxsize=16)
def _window_knots(first: int, windows: int) -> Array:
    """Return the knots' indices as `[window, knot]`. Each window begins one knot early."""
    return np.add.outer(first + np.arange(windows), np.arange(_WINDOW) - 1)


def value_and_slope(knots: Array, step_s: float, time_s: float) -> Array:
    """`[order, column]` at one time after knot 0."""
    first = max(0, int(time_s / step_s + _ROUNDING) - 1)
    x = time_s / step_s - first - 1
    values = (1.0, x, x * x, x**3)
    slopes = (0.0, 1 / step_s, 2 * x / step_s, 3 * x * x / step_s)
    weights = np.array(values + slopes).reshape(2, 4).dot(_LAGRANGE)
    both: Array = weights.dot(knots[first : first + 4].reshape(4, -1))
    return both


class Resampler(ABC):
    """The rows of a forecast.

    Attributes:
        offset_s: The time from knot 0 to the moment of the forecast.
        count: The number of rows.
        width: The number of rows that `columns` computes, which may be a few more.
        knots_needed: How many knots the network must give.
    """

    offset_s: float
    count: int
    width: int
    knots_needed: int

    @property
    @abstractmethod
    def ahead_s(self) -> Array:
        """The time of each row, counted from the forecast's time."""

    @abstractmethod
    def windows(self, knots: Array) -> Array:
        """The parts of `knots[knot, ...]` that `columns` needs, for either order."""

    @abstractmethod
    def columns(self, windows: Array, order: int) -> Array:
        """`[column, width]`: values, or slopes if `order` is 1. The first `count` are the rows."""

    def resampled(self, knots: Array, order: int = 0) -> Array:
        """`columns` straight from `knots[knot, ...]`."""
        return self.columns(self.windows(knots), order)

    def __call__(self, knots: Array, order: int = 0) -> Array:
        """The same as `[row, ...]`."""
        rows = self.resampled(knots, order).T[: self.count]
        return rows.reshape(-1, *knots.shape[1:])


class OnGrid(Resampler):
    """A row now, and `steps` more, 4 ms apart. Knots are `stride` rows apart.

    The weights repeat every `stride` rows, so one small matrix slides over the knots and the
    cost is linear in the horizon.
    """

    def __init__(self, stride: int, offset_s: float, steps: int) -> None:
        self.offset_s = offset_s
        self.count = steps + 1
        row = int(offset_s / STEP_S + _ROUNDING)
        self._first, phase = divmod(row, stride)
        fraction = offset_s / STEP_S - row
        self.knots_needed = max(4, (row + steps) // stride + 3)
        self._knots = _window_knots(self._first, steps // stride + 1)
        self.width = len(self._knots) * stride
        powers = (1.0, fraction, fraction**2, fraction**3)
        weights = _weight_polynomials(stride)[phase].dot(powers)
        self._weights = weights.reshape(2, _WINDOW, stride)

    @property
    def ahead_s(self) -> Array:
        """The time of each row, counted from the forecast's time."""
        return np.arange(self.count) * STEP_S

    def windows(self, knots: Array) -> Array:
        """`[column, window, knot]`. The last may reach too far, where no kept row has weight."""
        by_column = knots.reshape(len(knots), -1).T
        windows = by_column.take(self._knots, axis=1, mode="clip")
        if self._first == 0:
            windows[:, 0, 0] = windows[:, 0, 1:].dot(_BEFORE)
        return windows

    def columns(self, windows: Array, order: int) -> Array:
        """See `Resampler`."""
        weights = self._weights[order].astype(windows.dtype, copy=False)
        values: Array = windows.reshape(-1, _WINDOW).dot(weights)
        return values.reshape(-1, self.width)


class AtTimes(Resampler):
    """Rows at any times."""

    def __init__(self, stride: int, offset_s: float, ahead_s: Any) -> None:
        self.offset_s = offset_s
        self._ahead_s = ahead_s
        self.count = len(ahead_s)
        self.width = len(ahead_s)
        step_s = stride * STEP_S
        steps = int(np.ceil(ahead_s.max() / STEP_S))
        self.knots_needed = OnGrid(stride, offset_s, steps).knots_needed
        place = (offset_s + ahead_s) / step_s
        first = np.maximum((place + _ROUNDING).astype(int) - 1, 0)
        self._knots = first[:, None] + np.arange(4)
        self._weights = _weights(place - first - 1, step_s)

    @property
    def ahead_s(self) -> Array:
        """The time of each row, counted from the forecast's time."""
        return np.asarray(self._ahead_s)

    def windows(self, knots: Array) -> Array:
        """`[row, knot, column]`."""
        return np.asarray(knots.reshape(len(knots), -1)[self._knots])

    def columns(self, windows: Array, order: int) -> Array:
        """See `Resampler`."""
        return np.asarray(self._weights[order, :, None] @ windows)[:, 0].T
