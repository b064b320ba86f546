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
    matrix = (rotations.sandwich(a, b) + rotations.sandwich(b, a)) / 2
    axes = (matrix @ rotations.to_matrix(np.array(mount[3:]))).reshape(16, 9)
    return axes, matrix @ mount[:3], rotations.angular_rate(b, a), (a * b).sum(1, keepdims=True)


class MountedMotion(Motion):
    """Each part is computed when it is first asked for: a tracker uses no accelerations."""

    def __init__(self, curve: Array, mount: Floats) -> None:
        self._curve, self.mount, self.reported_position = curve, mount, curve[0, ..., :3]

    def single_rows(self) -> Array | None:
        """The curve as `[time, derivative × xyz xyzw]`; None for several candidates."""
        _, times, candidates, _ = self._curve.shape
        return self._curve.swapaxes(0, 1).reshape(times, -1) if candidates == 1 else None

    def _pose_and_twist(self) -> dict[str, Array]:
        position, velocity = self._curve[:2, ..., :3]
        (to_axes, to_lever, to_spin, to_dot), shape = _tables(self.mount), position.shape
        pairs = rotations.products_with_first(self._curve[:2, ..., 3:])
        pose, rate = pairs[0].T, pairs[1].T
        if any(self.mount[:3]):
            lever = pose.dot(to_lever)
            swing = 2 * (rate.dot(to_lever) - rate.dot(to_dot) * lever)
            position, velocity = position + lever.reshape(shape), velocity + swing.reshape(shape)
        return {
            "position": position,
            "rotation": pose.dot(to_axes).reshape(*shape, 3),
            "velocity": velocity,
            "angular_velocity": rate.dot(to_spin).reshape(shape),
        }

    @cached_property
    def _whole(self) -> Motion:
        return Motion.from_curve(self._curve).attach(self.mount)

    def __getattr__(self, name: str) -> Any:
        if name in ("acceleration", "angular_acceleration"):
            return getattr(self._whole, name)
        if name not in Motion.__dataclass_fields__:
            raise AttributeError(name)
        vars(self).update(self._pose_and_twist())
        return vars(self)[name]

    def __getitem__(self, index: Any) -> Motion:
        part = MountedMotion(self._curve[(slice(None), *np.index_exp[index])], self.mount)
        known = vars(self).keys() & Motion.__dataclass_fields__
        vars(part).update({name: vars(self)[name][index] for name in known})
        return part
