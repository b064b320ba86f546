"""Rotations over any leading axes.

SciPy's `Rotation` costs tens of microseconds a call, too much for the forecast path, so the
few operations needed there are single matrix products with constant tables.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

_LEVI_CIVITA = np.cross(np.eye(3)[:, None], np.eye(3)[None])
CONJUGATE = np.array([-1.0, -1.0, -1.0, 1.0])


def _product_table() -> Array:
    table = np.zeros((4, 4, 4))
    table[:3, :3, :3] = _LEVI_CIVITA
    table[:3, :3, 3] = -np.eye(3)
    table[3] = table[:, 3] = np.eye(4)
    return table


_PRODUCT = _product_table()
_MATRIX = np.einsum("icm,mjr,j->ijrc", _PRODUCT[:, :3], _PRODUCT[..., :3], CONJUGATE).reshape(16, 9)
_RATE = 2 * (_PRODUCT * CONJUGATE[:, None])[..., :3].reshape(16, 3)
_OUTER = np.linalg.pinv(np.column_stack([_MATRIX + _MATRIX[np.arange(16).reshape(4, 4).T.ravel()],
                                         2 * np.eye(4).ravel()]) / 2)  # fmt: skip


def _pairs(a: Array, b: Array) -> Array:
    outer = a[..., :, None] * b[..., None, :]
    return outer.reshape(*outer.shape[:-2], -1)


def cross(a: Array, b: Array) -> Array:
    """`np.cross` at a tenth of its overhead."""
    return _pairs(a, b) @ _LEVI_CIVITA.reshape(9, 3)


def multiply(a_xyzw: Array, b_xyzw: Array) -> Array:
    """Hamilton product."""
    return _pairs(a_xyzw, b_xyzw) @ _PRODUCT.reshape(16, 4)


def unit(vectors: Array) -> Array:
    """Scale the last axis to length one."""
    return vectors / np.sqrt(np.einsum("...i,...i->...", vectors, vectors))[..., None]


def to_matrix(xyzw: Array) -> Array:
    """Rotation matrices of unit quaternions."""
    return (_pairs(xyzw, xyzw) @ _MATRIX).reshape(*xyzw.shape[:-1], 3, 3)


def to_quaternion(matrices: Array) -> Array:
    """Unit quaternions of rotation matrices, of either sign."""
    outer = (matrices.reshape(-1, 9) @ _OUTER[:9] + _OUTER[9]).reshape(-1, 4, 4)
    # Every row of q qᵀ is parallel to q; the largest is the best conditioned.
    largest = outer.diagonal(0, 1, 2).argmax(1)
    return unit(outer[np.arange(len(outer)), largest]).reshape(*matrices.shape[:-2], 4)


def continuous(xyzw: Array) -> Array:
    """Flip signs so that neighbours along the first axis lie in one hemisphere."""
    flips = np.einsum("...i,...i->...", xyzw[1:], xyzw[:-1]) < 0
    if not flips.any():
        return xyzw
    signs = np.cumprod(np.where(flips, -1.0, 1.0), axis=0)
    return np.concatenate([xyzw[:1], xyzw[1:] * signs[..., None]])


def angular_rate(xyzw: Array, derivative: Array) -> Array:
    """2 q̇ q*: angular velocity from q̇, or acceleration from q̈, in the parent frame."""
    return _pairs(derivative, xyzw) @ _RATE


def rotate(matrices: Array, vectors: Array) -> Array:
    """R v."""
    return np.einsum("...ij,...j->...i", matrices, vectors)


def unrotate(matrices: Array, vectors: Array) -> Array:
    """Rᵀ v."""
    return np.einsum("...ji,...j->...i", matrices, vectors)
