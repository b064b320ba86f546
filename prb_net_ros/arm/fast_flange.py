"""The flange's pose alone, several times as quickly as `kinematics.LinkFrames` gives it.

As a dual quaternion, the transform of joint i is linear in the cosine and sine of half its angle:

    Dᵢ = originᵢ · (cos(qᵢ/2) + sin(qᵢ/2) axisᵢ)

So the product over k joints is a constant table times the 2ᵏ products of their cosines and sines.
For many poses, the joints are taken a few at a time, which keeps the tables small.

Each such product is also a sum of the 2ᵏ waves cos((±q₁ ± … ± qₖ)/2 − π/4). One pose uses a table
for the whole arm's waves: its time goes into calling numpy, and that form takes the fewest calls.
"""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from prb_net_ros.geometry import dual
from prb_net_ros.geometry.poses import POSE_SIZE, Floats
from prb_net_ros.geometry.rotations import Array

_DUAL_SIZE = 8
# The step h of the central differences: truncation and rounding errors are both near 1e-8 here.
_H_S = 1e-4
# A value and its two derivatives give the values at −h, 0 and h, and those give them back.
_TAYLOR = np.array([[1, -_H_S, _H_S**2 / 2], [1, 0, 0], [1, _H_S, _H_S**2 / 2]])
_DIFFERENCES = np.array([[0, 1, 0], [-0.5, 0, 0.5], [1, -2, 1]]) / [[1], [_H_S], [_H_S**2]]
# The intermediate arrays of this many poses fit in a processor's cache.
_POSES_A_CHUNK = 2048
# The first table is for this many joints. A later one also takes in the dual quaternion so far.
_FIRST_JOINTS = 4


def _dual_of(pose: Floats) -> Array:
    """Return xyz xyzw as a dual quaternion: the shift, and then the turn."""
    return dual.compose(dual.of(dual.NO_TURN, pose[:3]), dual.of(np.array(pose[3:])))


def _joined(table: Array, origin: Floats, axis: Floats) -> Array:
    """Return the dual quaternions `[row, 8]` times a joint: its cosine's rows, then its sine's."""
    by_cosine = dual.compose(table, _dual_of(origin))
    by_sine = dual.compose(by_cosine, dual.of(np.append(axis, 0.0)))
    return np.concatenate([by_cosine, by_sine])


def _times(cosine_and_sine: Array, rows: Array) -> Array:
    """Return `rows[row, pose]` times one joint's `[cos or sin, pose]`, in `_joined`'s order."""
    return np.asarray((cosine_and_sine[:, None] * rows).reshape(2 * len(rows), -1))


def _cosines_and_sines(angles_rad: Array) -> Array:
    """Return `[cos or sin, ...]` of half the angles, by one tangent, which is quicker than both."""
    tangents = np.tan(angles_rad / 4)
    scales = 2 / (1 + tangents * tangents)
    return np.array([scales - 1, scales * tangents])


def _around_now(angles_rad: Array, rates_rad_s: Array, accelerations_rad_s2: Array) -> Array:
    """Return `_cosines_and_sines` at −h, 0 and h, as `[cos or sin, joint, moment, row]`.

    For z = (cos, sin) of θ = q/2 and z⊥ = (−sin, cos), ż = θ̇ z⊥ and z̈ = θ̈ z⊥ − θ̇² z.
    """
    z = _cosines_and_sines(angles_rad)
    half_across = np.array([-z[1], z[0]]) / 2
    rate = rates_rad_s * half_across
    acceleration = accelerations_rad_s2 * half_across - rates_rad_s**2 / 4 * z
    return np.asarray(_TAYLOR @ np.stack([z, rate, acceleration], axis=2))


def _chunks(count: int, size: int) -> list[slice]:
    return [slice(first, first + size) for first in range(0, count, size)]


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
        first = dual.of(dual.NO_TURN)[None]
        for joint in joints[:_FIRST_JOINTS]:
            first = _joined(first, *joint)
        tables = [first, *(_joined(np.eye(_DUAL_SIZE), *joint) for joint in joints[_FIRST_JOINTS:])]
        tables[-1] = dual.compose(tables[-1], _dual_of(flange))
        self._tables = [np.ascontiguousarray(table.T) for table in tables]

        # The waves' table follows from the 2ᵏ poses in which each angle is 0 or π.
        corners = np.array(list(itertools.product((0, 1), repeat=self._count)))
        self._half_signs = corners - 0.5
        waves = [self._waves(angles_rad) for angles_rad in math.pi * corners]
        duals = self._duals(_cosines_and_sines(math.pi * corners.T))
        self._wave_table = np.linalg.solve(waves, duals.T)

    def _waves(self, joints_rad: Sequence[float] | Array) -> Array:
        """Return cos((±q₁ ± … ± qₖ)/2 − π/4) for each choice of signs."""
        waves: Array = np.cos(self._half_signs.dot(joints_rad) - math.pi / 4)
        return waves

    def _duals(self, cosines_and_sines: Array) -> Array:
        """Return `[dual quaternion, pose]` for `[cos or sin, joint, pose]`."""
        products, *by_joint = cosines_and_sines.swapaxes(0, 1)
        for joint in by_joint[: _FIRST_JOINTS - 1]:
            products = _times(joint, products)
        duals: Array = self._tables[0] @ products
        for table, joint in zip(self._tables[1:], by_joint[_FIRST_JOINTS - 1 :], strict=True):
            duals = table @ _times(joint, duals)
        return duals

    def _check_count(self, count: int) -> None:
        if count != self._count:
            raise ValueError(f"{count} angles for {self._count} joints")

    def pose(self, joints_rad: Sequence[float] | Array) -> Floats:
        """Return one pose, as every robot sample needs."""
        self._check_count(len(joints_rad))
        return _pose_of(self._waves(joints_rad).dot(self._wave_table).tolist())

    def poses(self, joints_rad: Array) -> Array:
        """Return `[..., xyz xyzw]` for `[..., joint]`."""
        self._check_count(joints_rad.shape[-1])
        rows_rad = joints_rad.reshape(-1, self._count)
        poses = np.empty((len(rows_rad), POSE_SIZE))
        for chunk in _chunks(len(rows_rad), _POSES_A_CHUNK):
            duals = self._duals(_cosines_and_sines(rows_rad[chunk].T.copy()))
            poses[chunk] = np.transpose(_pose_of(duals))
        return poses.reshape(*joints_rad.shape[:-1], POSE_SIZE)

    def curve(self, joints: Array) -> Array:
        """Map joints `[derivative 0..2, ..., joint]` to xyz xyzw, by central differences."""
        by_joint = np.moveaxis(joints, -1, 1).reshape(3, self._count, -1)
        # The rows come last in memory, because later steps work along them.
        curve = np.empty((3, POSE_SIZE, by_joint.shape[2]))
        for chunk in _chunks(by_joint.shape[2], _POSES_A_CHUNK // 3):
            duals = self._duals(_around_now(*by_joint[..., chunk]).reshape(2, self._count, -1))
            poses = np.reshape(_pose_of(duals), (POSE_SIZE, 3, -1))
            curve[..., chunk] = (_DIFFERENCES @ poses).swapaxes(0, 1)
        return curve.swapaxes(1, 2).reshape(*joints.shape[:-1], POSE_SIZE)
