"""The convex shapes that an arm's body is made of."""

from __future__ import annotations

import csv
import itertools
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from prb_net_ros.geometry import rotations
from prb_net_ros.geometry.poses import Floats
from prb_net_ros.geometry.rotations import Array

# The link that does not move. Joint k turns link k.
BASE = 0
# A capsule's ends are cubes of this size, since a convex hull needs a volume.
_END_M = 1e-3


def box_corners(lowest_m: Floats | Array, highest_m: Floats | Array) -> Array:
    """Return the eight corners of a box that lies along the axes."""
    return np.array(list(itertools.product(*zip(lowest_m, highest_m, strict=True))))


@dataclass(frozen=True, eq=False)
class Shape:
    """All points within `radius_m` of the convex hull of some corners.

    Attributes:
        name: As messages show it, such as "link 4".
        link: The number of the link that carries it.
        corners_m: `[corner, xyz]`, in that link's frame.
        radius_m: By how much the hull is grown.
        error_m: The true surface is within this of the shape's, on either side.
    """

    name: str
    link: int
    corners_m: Array
    radius_m: float = 0.0
    error_m: float = 0.0

    @classmethod
    def capsule(cls, name: str, link: int, ends_m: Array, radius_m: float) -> Shape:
        """Return the shape around a straight line between two ends."""
        cube_m = box_corners(np.full(3, -_END_M / 2), np.full(3, _END_M / 2))
        return cls(name, link, (ends_m[:, None] + cube_m).reshape(-1, 3), radius_m)

    def moved_by(self, pose: Floats) -> Shape:
        """Return the shape as seen from a frame in which its present one is at `pose`."""
        rotation = rotations.to_matrix(np.array(pose[3:]))
        return replace(self, corners_m=self.corners_m @ rotation.T + pose[:3])

    @cached_property
    def bounds_m(self) -> Array:
        """The lowest and the highest corner of a box around the hull."""
        return np.array([self.corners_m.min(0), self.corners_m.max(0)])

    @cached_property
    def hull(self) -> Any:
        """The collision library's geometry of the hull, without the radius."""
        import fcl
        from scipy.spatial import ConvexHull

        hull = ConvexHull(self.corners_m)
        # The library walks from corner to corner along edges, so each must have some.
        kept, triangles = np.unique(hull.simplices, return_inverse=True)
        faces = np.insert(triangles.reshape(-1, 3), 0, 3, axis=1)
        return fcl.Convex(self.corners_m[kept], len(faces), faces.ravel())


def read_corners(path: Path) -> dict[str, Array]:
    """Return each shape's corners in metres, from rows of its name and a corner in mm."""
    lines = path.read_text(encoding="utf-8").splitlines()
    _, *rows = csv.reader(line for line in lines if not line.startswith("#"))
    corners_mm: dict[str, list[list[str]]] = {}
    for name, *corner_mm in rows:
        corners_mm.setdefault(name, []).append(corner_mm)
    return {name: np.array(values, float) / 1000 for name, values in corners_mm.items()}
