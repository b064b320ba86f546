"""Rotations over any leading axes.

SciPy's `Rotation` costs tens of microseconds a call, too much for the forecast path, so the
few operations needed there are single matrix products with constant tables.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

_LEVI_CIVITA = np.cross(np.eye(3)[:, None], np.eye(3)[None])
_ONES = np.ones(4)
_ALL_ONES = np.ones((4, 4))
CONJUGATE = np.array([-1.0, -1.0, -1.0, 1.0])


def _product_table() -> Array:
    table = np.zeros((4, 4, 4))
    table[:3, :3, :3] = _LEVI_CIVITA
    table[:3, :3, 3] = -np.eye(3)
    table[3] = np.eye(4)
    table[:, 3] = np.eye(4)
    return table


def _outer_table() -> Array:
    """Return the table from a rotation matrix's nine entries, and a 1, to q qᵀ."""
    swapped = np.arange(16).reshape(4, 4).T.ravel()
    symmetric = (_MATRIX + _MATRIX[swapped]) / 2
    # The trace of q qᵀ is that 1.
    return np.linalg.pinv(np.column_stack([symmetric, np.eye(4).ravel()]))


# The next tables map the sixteen products aᵢ bⱼ of two quaternions to something bilinear in them.
# To a b:
_PRODUCT = _product_table()
# To the matrix of v → a v b*:
_MATRIX = np.einsum("icm,mjr,j->ijrc", _PRODUCT[:, :3], _PRODUCT[..., :3], CONJUGATE).reshape(16, 9)
# To the vector part of 2 a b*:
_RATE = 2 * (_PRODUCT * CONJUGATE[:, None])[..., :3].reshape(16, 3)
# To that and a · b:
_RATE_AND_GROWTH = np.vstack([_RATE.T, np.eye(4).ravel()])

# 2 a b* needs only the twelve products with i ≠ j. These are their i, their j and their table.
_OF_RATE, _OF_TURN = np.nonzero(1 - np.eye(4))
_RATE_TERMS = _RATE.reshape(4, 4, 3)[_OF_RATE, _OF_TURN].T.copy()
_OUTER = _outer_table()


def _pairs(a: Array, b: Array) -> Array:
    """Return all products aᵢ bⱼ along the last axis."""
    outer = a[..., :, None] * b[..., None, :]
    return outer.reshape(*outer.shape[:-2], -1)


def _apply(pairs: Array, table: Array) -> Array:
    """Multiply by a matrix in one flat product; numpy would loop over the leading axes."""
    flat = pairs.reshape(-1, len(table)).dot(table)
    return flat.reshape(*pairs.shape[:-1], -1)


def cross(a: Array, b: Array) -> Array:
    """`np.cross` at a tenth of its overhead."""
    return _apply(_pairs(a, b), _LEVI_CIVITA.reshape(9, 3))


def skew(vectors: Array) -> Array:
    """Return the matrices that take b to v × b."""
    return -_apply(vectors, _LEVI_CIVITA.reshape(3, 9)).reshape(*vectors.shape, 3)


def multiply(a_xyzw: Array, b_xyzw: Array) -> Array:
    """Hamilton product."""
    return _apply(_pairs(a_xyzw, b_xyzw), _PRODUCT.reshape(16, 4))


def unit(vectors: Array) -> Array:
    """Scale the last axis to length one."""
    return vectors / np.sqrt(np.einsum("...i,...i->...", vectors, vectors))[..., None]


def sandwich(a_xyzw: Array, b_xyzw: Array) -> Array:
    """The matrices that take v to the vector part of a v b*."""
    return _apply(_pairs(a_xyzw, b_xyzw), _MATRIX).reshape(*a_xyzw.shape[:-1], 3, 3)


def to_matrix(xyzw: Array) -> Array:
    """Rotation matrices of unit quaternions."""
    return sandwich(xyzw, xyzw)


def to_quaternion(matrices: Array) -> Array:
    """Unit quaternions of rotation matrices, of either sign."""
    outer = (matrices.reshape(-1, 9) @ _OUTER[:9] + _OUTER[9]).reshape(-1, 4, 4)
    # Every row of q qᵀ is parallel to q; the largest is the best conditioned.
    largest = outer.diagonal(0, 1, 2).argmax(1)
    rows = outer[np.arange(len(outer)), largest]
    return unit(rows).reshape(*matrices.shape[:-2], 4)


def scaled_quaternions(matrices: Array) -> Array:
    """Return positive multiples of a sequence's quaternions, smooth in time."""
    outer = matrices.reshape(-1, 9).dot(_OUTER[:9]) + _OUTER[9]
    diagonals = outer[:, ::5]
    least = diagonals.min(0).tolist()
    # One row of q qᵀ serves throughout, unless the rotation turns far.
    if max(least) < 0.1:
        return continuous(to_quaternion(matrices))
    row = least.index(max(least))
    return outer.reshape(*matrices.shape[:-2], 4, 4)[..., row, :]


def continuous(xyzw: Array) -> Array:
    """Flip signs so that neighbours along the first axis lie in one hemisphere."""
    flips = np.einsum("...i,...i->...", xyzw[1:], xyzw[:-1]) < 0
    if not flips.any():
        return xyzw
    signs = np.cumprod(np.where(flips, -1.0, 1.0), axis=0)
    return np.concatenate([xyzw[:1], xyzw[1:] * signs[..., None]])


def angular_rate(xyzw: Array, derivative: Array) -> Array:
    """2 q̇ q*: angular velocity from q̇, or acceleration from q̈, in the parent frame."""
    return _apply(_pairs(derivative, xyzw), _RATE)


def unit_by_column(xyzw: Array) -> Array:
    """`unit` for `[xyzw, column]`."""
    return np.asarray(xyzw / np.sqrt(_ALL_ONES.dot(xyzw * xyzw)))


def angular_rate_by_column(xyzw: Array, derivative: Array) -> Array:
    """`angular_rate` for `[xyzw, column]`."""
    products = derivative.take(_OF_RATE, 0)
    products *= xyzw.take(_OF_TURN, 0)
    return np.asarray(_RATE_TERMS.dot(products))


def _products_with_first(curve: Array) -> Array:
    """`[derivative, 16, row]`: each derivative's products with q, over |q|².

    With the components first, every operation runs along the rows, however many there are.
    """
    parts = curve.reshape(len(curve), -1, 4).swapaxes(1, 2).copy()
    q = parts[0]
    squared_length = _ONES.dot(q * q)
    products = parts[:, :, None] * (q / squared_length)
    return products.reshape(len(curve), 16, -1)


def kinematics(curve: Array) -> tuple[Array, Array, Array]:
    """Matrices, angular velocities and accelerations of `[derivative, ..., xyzw]` of any length.

    ω = 2 q̇ q* / |q|², and α = 2 q̈ q* / |q|² − 2 ω (q̇ · q) / |q|².
    """
    pairs = _products_with_first(curve)
    rows = curve.shape[1:-1]
    first, second = _RATE_AND_GROWTH @ pairs[1:]
    omega = first[:3]
    growth = first[3]
    alpha = second[:3] - 2 * growth * omega
    matrices = pairs[0].T.dot(_MATRIX).reshape(*rows, 3, 3)
    return matrices, omega.T.reshape(*rows, 3), alpha.T.reshape(*rows, 3)


def rotate(matrices: Array, vectors: Array) -> Array:
    """R v."""
    return np.einsum("...ij,...j->...i", matrices, vectors)


def unrotate(matrices: Array, vectors: Array) -> Array:
    """Rᵀ v."""
    return np.einsum("...ji,...j->...i", matrices, vectors)


def frame_along(direction: Array, up: Array) -> Array:
    """A rotation whose x is `direction`. A round rod has no roll, so z is taken to be up."""
    forward = unit(direction)
    side = cross(up, forward)
    if np.linalg.norm(side) < 0.1:
        side = cross(np.eye(3)[np.argmin(abs(forward))], forward)
    return np.column_stack([forward, unit(side), cross(forward, unit(side))])


def with_sign_of(poses: Array, reference: Array) -> Array:
    """Return `poses[..., xyz xyzw]` with the quaternions' sign that matches `reference`."""
    first = poses.reshape(-1, 7)[0]
    if first[3:].dot(reference[3:]) >= 0:
        return poses
    return poses * [1, 1, 1, -1, -1, -1, -1]
