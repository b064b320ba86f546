"""The flange's pose alone, several times as quickly as `kinematics.LinkFrames` gives it.

As a dual quaternion, the transform of joint i is linear in the cosine and sine of half its angle:

    Dᵢ = originᵢ · (cos(qᵢ/2) + sin(qᵢ/2) axisᵢ)

So the product over k joints is a constant table times the 2ᵏ products of their cosines and sines.
The arm is split into two halves, which keeps the tables small.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from prb_net_ros.geometry import dual
from prb_net_ros.geometry.poses import POSE_SIZE, Floats
from prb_net_ros.geometry.rotations import Array

_DUAL_SIZE = 8
# Step of the central differences: truncation and rounding errors are both near 1e-8 here.
_DIFFERENCE_STEP_S = 1e-4
# The intermediate arrays of this many poses fit in a processor's cache.
_POSES_A_CHUNK = 2048


def _dual_of(pose: Floats) -> Array:
    """Return xyz xyzw as a dual quaternion: the shift, and then the turn."""
    return dual.compose(dual.of(dual.NO_TURN, pose[:3]), dual.of(np.array(pose[3:])))


def _table(joints: Sequence[tuple[Floats, Floats]]) -> Array:
    """Return `[product, dual quaternion]`, in the order of `_products`."""
    table = dual.of(dual.NO_TURN)[None]
    for origin, axis in joints:
        by_cosine = dual.compose(table, _dual_of(origin))
        by_sine = dual.compose(by_cosine, dual.of(np.append(axis, 0.0)))
        table = np.concatenate([by_cosine, by_sine])
    return table


def _products(cosines_and_sines: Array) -> Array:
    """Return `[product, pose]` with one factor from each joint of `[cos or sin, joint, pose]`."""
    products = cosines_and_sines[:, 0]
    for joint in range(1, cosines_and_sines.shape[1]):
        products = (cosines_and_sines[:, joint, None] * products).reshape(-1, products.shape[1])
    return products


def _float_products(joints_rad: Sequence[float]) -> list[float]:
    """Return `_products` for one pose."""
    products = [1.0]
    for angle_rad in joints_rad:
        cosine = math.cos(angle_rad / 2)
        sine = math.sin(angle_rad / 2)
        products = [factor * product for factor in (cosine, sine) for product in products]
    return products


def _pose_of(dual_quaternion: Any) -> tuple[Any, ...]:
    """Return xyz xyzw, as numbers or arrays. For the turn r and the dual part d, xyz is 2 d r*."""
    x, y, z, w, dx, dy, dz, dw = dual_quaternion
    return (
        2 * (w * dx - dw * x + y * dz - z * dy),
        2 * (w * dy - dw * y + z * dx - x * dz),
        2 * (w * dz - dw * z + x * dy - y * dx),
        x,
        y,
        z,
        w,
    )


class FastFlange:
    """The forward kinematics of `joints`, each an origin and an axis, up to the `flange`."""

    def __init__(self, joints: Sequence[tuple[Floats, Floats]], flange: Floats) -> None:
        self._count = len(joints)
        self._split = (len(joints) + 1) // 2
        lower = _table(joints[: self._split])
        upper = dual.compose(_table(joints[self._split :]), _dual_of(flange))
        # `[upper product × dual quaternion, lower product]`
        both = dual.compose(lower[None], upper[:, None])
        self._table = np.ascontiguousarray(both.swapaxes(1, 2).reshape(-1, len(lower)))

    def pose(self, joints_rad: Sequence[float] | Array) -> Floats:
        """Return one pose. Every robot sample needs one, so this works on floats where it can."""
        angles_rad = list(map(float, joints_rad))
        if len(angles_rad) != self._count:
            raise ValueError(f"{len(angles_rad)} angles for {self._count} joints")
        by_upper = self._table.dot(_float_products(angles_rad[: self._split]))
        upper = _float_products(angles_rad[self._split :])
        return _pose_of(by_upper.reshape(-1, _DUAL_SIZE).T.dot(upper).tolist())

    def _columns(self, angles_rad: Array) -> Array:
        """Return `[xyz xyzw, pose]` for `[joint, pose]`."""
        columns = np.empty((POSE_SIZE, angles_rad.shape[1]))
        for first in range(0, angles_rad.shape[1], _POSES_A_CHUNK):
            chunk = slice(first, first + _POSES_A_CHUNK)
            # One tangent is quicker than a sine and a cosine.
            tangents = np.tan(angles_rad[:, chunk] / 4)
            scales = 2 / (1 + tangents * tangents)
            cosines_and_sines = np.array([scales - 1, scales * tangents])
            lower = _products(cosines_and_sines[:, : self._split])
            upper = _products(cosines_and_sines[:, self._split :])
            by_upper = (self._table @ lower).reshape(len(upper), _DUAL_SIZE, -1)
            columns[:, chunk] = _pose_of(np.einsum("kdn,kn->dn", by_upper, upper))
        return columns

    def poses(self, joints_rad: Array) -> Array:
        """Return `[..., xyz xyzw]` for `[..., joint]`."""
        if joints_rad.shape[-1] != self._count:
            raise ValueError(f"{joints_rad.shape[-1]} angles for {self._count} joints")
        columns = self._columns(np.ascontiguousarray(joints_rad.reshape(-1, self._count).T))
        return np.ascontiguousarray(columns.T).reshape(*joints_rad.shape[:-1], POSE_SIZE)

    def curve(self, joints: Array) -> Array:
        """Map joints `[derivative 0..2, ..., joint]` to xyz xyzw, by central differences."""
        h = _DIFFERENCE_STEP_S
        taylor = np.array([[1, -h, h * h / 2], [1, 0, 0], [1, h, h * h / 2]])
        differences = np.array([[0, 1, 0], [-0.5 / h, 0, 0.5 / h], [h**-2, -2 * h**-2, h**-2]])
        # Each joint a moment before, now and a moment after, as `[joint, moment, row]`.
        by_joint = np.moveaxis(joints, -1, 0).reshape(self._count, 3, -1)
        angles_rad = taylor @ by_joint
        poses = self._columns(angles_rad.reshape(self._count, -1)).reshape(POSE_SIZE, 3, -1)
        curve = differences @ poses
        return np.asarray(np.moveaxis(curve, 0, -1).reshape(*joints.shape[:-1], POSE_SIZE))
