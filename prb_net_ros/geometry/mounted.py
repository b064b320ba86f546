"""`Motion.from_curve(curve).attach(mount)` for the forecast's path, in a few flat products."""

from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from prb_net_ros.geometry import rotations
from prb_net_ros.geometry.motion import Motion
from prb_net_ros.geometry.poses import Floats
from prb_net_ros.geometry.rotations import Array


@lru_cache(maxsize=8)
def _tables(mount: Floats) -> tuple[Array, Array, Array, Array]:
    """From the sixteen products aᵢ bⱼ to M Rₘ, M pₘ, 2 a b* and a · b.

    M is the matrix of v → (a v b* + b v a*) / 2, and the mount is Rₘ, pₘ.
    """
    a, b = np.repeat(np.eye(4), 4, axis=0), np.tile(np.eye(4), (4, 1))
    matrix = (rotations.to_matrix(a + b) - rotations.to_matrix(a - b)) / 4
    axes = (matrix @ rotations.to_matrix(np.array(mount[3:]))).reshape(16, 9)
    return axes, matrix @ mount[:3], rotations.angular_rate(b, a), (a * b).sum(1, keepdims=True)


class MountedMotion(Motion):
    """The accelerations, which a tracker does not use, are computed only when asked for."""

    def __init__(self, curve: Array, mount: Floats) -> None:
        self._curve, self._mount = curve, mount
        self.position, self.velocity = curve[0, ..., :3], curve[1, ..., :3]
        (to_axes, to_lever, to_spin, to_dot), shape = _tables(mount), self.position.shape
        pairs = rotations.products_with_first(curve[:2, ..., 3:])
        pose, rate = pairs[0].T, pairs[1].T
        self.rotation = pose.dot(to_axes).reshape(*shape, 3)
        self.angular_velocity = rate.dot(to_spin).reshape(shape)
        if any(mount[:3]):
            lever = pose.dot(to_lever)
            swing = 2 * (rate.dot(to_lever) - rate.dot(to_dot) * lever)
            self.position = self.position + lever.reshape(shape)
            self.velocity = self.velocity + swing.reshape(shape)

    @cached_property
    def _whole(self) -> Motion:
        return Motion.from_curve(self._curve).attach(self._mount)

    def __getattr__(self, name: str) -> Any:
        if name not in ("acceleration", "angular_acceleration"):
            raise AttributeError(name)
        return getattr(self._whole, name)

    def __getitem__(self, index: Any) -> Motion:
        return self._whole[index]
