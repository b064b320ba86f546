"""The objects that the rod must not touch, in the robot's frame."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from prb_net_ros.common.errors import SceneError
from prb_net_ros.geometry import poses
from prb_net_ros.geometry.poses import Floats
from prb_net_ros.geometry.rotations import Array

PLANE = "plane"
MESH = "mesh"
FLOOR_NAME = "the floor"
# How many numbers give each shape's size: sides; a radius; a radius and a length along z; and the
# a, b, c and d of a x + b y + c z + d = 0. Solids are centred on their pose.
SIZES = {"box": 3, "sphere": 1, "cylinder": 2, "cone": 2, PLANE: 4}
MAX_SHAPES = 10_000
MAX_TRIANGLES = 500_000
# No room is this large, but one in millimetres is.
_MAX_SIZE_M = 1000.0
# Only a floor or a wall is longer than this, and as a solid that is thinner than the second size.
_LONGEST_OBJECT_M = 20.0
_THICKEST_WALL_M = 1.0
# The collision library cannot take a size of zero.
_MIN_SIZE_M = 1e-6
_MAX_NAME_LENGTH = 80
_IN_METRES = "a scene is in metres, not millimetres"


def plain_name(name: str) -> str:
    """Return an object's name in quotes, shortened, and with control characters spelt out."""
    if len(name) > _MAX_NAME_LENGTH:
        name = name[:_MAX_NAME_LENGTH] + "…"
    return repr(name)


def checked_pose(numbers: Floats) -> Floats:
    """Return xyz xyzw with a unit quaternion. Raises `SceneError` if it is no pose."""
    if not all(abs(number) < _MAX_SIZE_M for number in numbers):
        raise SceneError(f"a pose must be finite and within {_MAX_SIZE_M:g} m; {_IN_METRES}")
    if not any(numbers[3:]):
        # MoveIt takes an unset orientation for no rotation.
        return (*numbers[:3], *poses.IDENTITY[3:])
    return (*numbers[:3], *poses.normalised(numbers[3:]))


@dataclass(frozen=True, eq=False)
class Obstacle:
    """One shape of an object.

    Attributes:
        name: The object's name as messages show it.
        kind: One of `SIZES`, or "mesh".
        size: Its numbers in metres, or a mesh's vertices of shape (n, 3).
        pose: The shape's frame, as xyz xyzw.
        triangles: A mesh's triangles as indices of vertices, shape (m, 3).
    """

    name: str
    kind: str
    size: Array
    pose: Floats = poses.IDENTITY
    triangles: Array = field(default_factory=lambda: np.empty((0, 3), int))

    def __post_init__(self) -> None:
        if not (abs(self.size) < _MAX_SIZE_M).all():
            raise SceneError(
                f"a {self.kind} must be finite and within {_MAX_SIZE_M:g} m; {_IN_METRES}"
            )
        if self.kind == MESH:
            if not len(self.triangles):
                raise SceneError("a mesh has no triangles")
            if self.triangles.min() < 0 or self.triangles.max() >= len(self.size):
                raise SceneError(f"a triangle names none of its mesh's {len(self.size)} vertices")
        elif len(self.size) != SIZES[self.kind]:
            raise SceneError(f"a {self.kind} needs {SIZES[self.kind]} numbers")
        elif self.kind == PLANE:
            if not self.size[:3].any():
                raise SceneError("a plane's normal is zero")
        elif (self.size < 0).any():
            raise SceneError(f"a {self.kind}'s size is negative")

    def moved_by(self, pose: Floats) -> Obstacle:
        """Return the obstacle as seen from a frame in which its present one is at `pose`."""
        return replace(self, pose=poses.compose(pose, self.pose))

    @cached_property
    def bounds_m(self) -> Array:
        """The lowest and the highest corner of a box around a solid, in its own frame."""
        if self.kind == MESH:
            return np.array([self.size.min(0), self.size.max(0)])
        if self.kind == "box":
            half_m = self.size / 2
        elif self.kind == "sphere":
            half_m = np.repeat(self.size, 3)
        else:
            radius_m, length_m = self.size
            half_m = np.array([radius_m, radius_m, length_m / 2])
        return np.array([-half_m, half_m])

    @cached_property
    def solid(self) -> Any:
        """The collision library's object, for any kind but a plane."""
        import fcl

        if self.kind == MESH:
            geometry = fcl.BVHModel()
            geometry.beginModel(len(self.size), len(self.triangles))
            geometry.addSubModel(self.size, self.triangles)
            geometry.endModel()
        else:
            kinds = {
                "box": fcl.Box,
                "sphere": fcl.Sphere,
                "cylinder": fcl.Cylinder,
                "cone": fcl.Cone,
            }
            geometry = kinds[self.kind](*np.maximum(self.size, _MIN_SIZE_M))
        x, y, z, w = self.pose[3:]
        placement = fcl.Transform(np.array([w, x, y, z]), np.array(self.pose[:3]))
        return fcl.CollisionObject(geometry, placement)


def moveit_shape(name: str, kind: str, numbers: Array) -> Obstacle:
    """Return one of `SIZES` from its numbers as MoveIt's collision check takes them.

    Its plane is a x + b y + c z = d, although `shape_msgs/Plane` documents the other sign.
    """
    if kind == PLANE:
        numbers = numbers * [1, 1, 1, -1]
    return Obstacle(name, kind, numbers)


def _seems_in_millimetres(obstacle: Obstacle) -> bool:
    if obstacle.kind == PLANE:
        return False
    sides_m = np.ptp(obstacle.bounds_m, axis=0)
    may_be_a_wall = obstacle.kind != MESH and sides_m.min() < _THICKEST_WALL_M
    return bool(sides_m.max() > _LONGEST_OBJECT_M and not may_be_a_wall)


def unit_warnings(obstacles: Sequence[Obstacle]) -> list[str]:
    """Return a warning if any shape is too large for a lab. Such a mesh would pass for clear."""
    huge = list(filter(_seems_in_millimetres, obstacles))
    if not huge:
        return []
    sides = " x ".join(f"{side_m:.4g}" for side_m in np.ptp(huge[0].bounds_m, axis=0))
    others = f", and {len(huge) - 1} more are that large" if len(huge) > 1 else ""
    return [
        f"{huge[0].name} measures {sides} m{others}. Is it in millimetres? Then the real object "
        "is not checked; scale it by 0.001"
    ]


def floor_at(height_m: float) -> Obstacle:
    """Return a level plane."""
    return Obstacle(FLOOR_NAME, PLANE, np.array([0.0, 0.0, 1.0, -height_m]))


@dataclass(frozen=True)
class Scene:
    """The obstacles, and `warnings` that name what else there is and is not checked."""

    obstacles: tuple[Obstacle, ...] = ()
    warnings: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if len(self.obstacles) > MAX_SHAPES:
            raise SceneError(f"the scene has over {MAX_SHAPES:,} shapes, which is the limit")
        if sum(len(obstacle.triangles) for obstacle in self.obstacles) > MAX_TRIANGLES:
            raise SceneError(f"the scene has over {MAX_TRIANGLES:,} triangles, which is the limit")

    def moved_by(self, pose: Floats) -> Scene:
        """Return the scene as seen from a frame in which its present one is at `pose`."""
        return replace(self, obstacles=tuple(item.moved_by(pose) for item in self.obstacles))

    def with_floor(self, height_m: float | None) -> Scene:
        """Return the scene with a floor too, if a height is given."""
        if height_m is None or not math.isfinite(height_m):
            return self
        return replace(self, obstacles=(*self.obstacles, floor_at(height_m)))

    @cached_property
    def digest(self) -> str:
        """A text that differs between scenes whose geometry does."""
        content = hashlib.sha256(repr(self.warnings).encode())
        for obstacle in self.obstacles:
            content.update(repr((obstacle.name, obstacle.kind, obstacle.pose)).encode())
            content.update(obstacle.size.tobytes() + obstacle.triangles.tobytes())
        return content.hexdigest()
