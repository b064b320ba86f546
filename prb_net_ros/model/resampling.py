"""Cubic interpolation from a network's steps to the 4 ms output grid."""

import numpy as np

from prb_net_ros.geometry.motion import STEP_S
from prb_net_ros.geometry.rotations import Array

_BEFORE = np.array([[4.0, -6.0, 4.0, -1.0]])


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
        lagrange = np.linalg.inv(np.vander(np.arange(-1.0, 3.0), increasing=True))
        for phase in range(stride):
            for row in range(stride):
                knot, inside = divmod(phase + row, stride)
                powers = np.vander((inside + fractions) / stride, 4, increasing=True)
                slopes = powers[:, :3] * [1, 2, 3] @ lagrange[1:] / (stride * STEP_S)
                samples[phase, :, row, knot : knot + 4] = (powers @ lagrange).T, slopes.T
        self._table = samples @ np.linalg.inv(np.vander(fractions, increasing=True)).T

    def knots_needed(self, offset_s: float, rows: int) -> int:
        """How many knots cover `rows` rows, the first being `offset_s` after knot 0."""
        return self._split(offset_s)[0] + -(-rows // self._stride) + 3

    def _split(self, offset_s: float) -> tuple[int, int, float]:
        row, fraction = divmod(offset_s / STEP_S + 1e-7, 1.0)
        return *divmod(int(row), self._stride), fraction - 1e-7

    def __call__(self, knots: Array, offset_s: float, rows: int, orders: int = 1) -> Array:
        """`[order, row, ...]` of `knots[knot, ...]`: values, and slopes if `orders` is 2."""
        first, phase, f = self._split(offset_s)
        weights = self._table[phase, :orders, None].dot((1.0, f, f * f, f * f * f))
        groups, flat = -(-rows // self._stride), np.ascontiguousarray(knots).reshape(len(knots), -1)
        if not first:
            # A cubic through the first four knots stands in for the one before them.
            flat = np.concatenate((_BEFORE.dot(flat[:4]).astype(flat.dtype), flat))
        step, item = flat.strides
        shape, start = (groups, 5, flat.shape[1]), max(0, first - 1) * step
        windows: Array = np.ndarray(shape, flat.dtype, flat, start, (step, step, item))
        values = weights.astype(flat.dtype, copy=False) @ windows
        return values.reshape(orders, -1, *knots.shape[1:])[:, :rows]
