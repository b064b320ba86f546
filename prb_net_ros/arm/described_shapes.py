"""The body that a URDF's collision elements give its arm, as convex shapes."""

import itertools
import logging
import math
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element

import numpy as np
from scipy.spatial import ConvexHull, QhullError

from prb_net_ros.arm import urdf
from prb_net_ros.arm.described_arm import axis_of, range_of
from prb_net_ros.arm.shapes import BASE, Shape, box_corners
from prb_net_ros.arm.urdf import Description
from prb_net_ros.geometry import poses
from prb_net_ros.geometry.rotations import Array

_CYLINDER_SIDES = 48
# A larger shape was probably given in millimetres.
_MAX_SIZE_M = 20.0
# A hull is kept to within this, which spares most corners of a fine mesh.
_HULL_ERROR_M = 5e-4
# A finger that turns is placed at steps of this angle.
_SWEEP_STEP_RAD = 0.2
_FINGER_JOINTS = ("fixed", "revolute", "continuous", "prismatic")


class DescribedShapes(NamedTuple):
    """The shapes, and a sentence on each link that they leave out in whole or in part."""

    shapes: tuple[Shape, ...]
    left_out: tuple[str, ...]


def _mesh_corners_m(description: Description, mesh: Any) -> Array:
    import trimesh

    path = description.mesh_path(mesh.filename)
    if path is None:
        raise ValueError(f"{mesh.filename!r:.200} was not found")
    logging.getLogger("trimesh").setLevel(logging.CRITICAL)
    try:
        scene: Any = trimesh.load(path, force="scene", process=False, skip_materials=True)
        parts_m = []
        for part in scene.dump():
            # Only a COLLADA file names its unit.
            metres = trimesh.units.unit_conversion(part.units or "meters", "meters")
            parts_m.append(metres * part.vertices)
        return np.asarray(np.vstack(parts_m) * (mesh.scale or 1.0))
    except Exception as error:  # Each format's reader has errors of its own.
        raise ValueError(f"{mesh.filename!r:.200} is no mesh that can be read") from error


def _hull_corners_m(points_m: Array) -> Array:
    """Return few points whose hull is within `_HULL_ERROR_M` of that of all.

    One is kept in each cell of a grid, whose diagonal is that error.
    """
    if not abs(points_m).max() < _MAX_SIZE_M:
        raise ValueError("it is huge; does a mesh in millimetres lack its scale?")
    try:
        corners_m = points_m[ConvexHull(points_m).vertices]
        cells = np.floor(corners_m * math.sqrt(3) / _HULL_ERROR_M)
        corners_m = corners_m[np.unique(cells, axis=0, return_index=True)[1]]
        return np.asarray(corners_m[ConvexHull(corners_m).vertices])
    except QhullError as error:
        raise ValueError("it has no volume") from error


def _shape(description: Description, link: str, element: Element) -> Shape:
    """Return one collision element in its link's frame. Raises `ValueError` if it is unusable."""
    name = f"link {link}"
    number = description.link_number(link)
    collision = urdf.parse_element("Collision", element)
    geometry = collision.geometry
    if hasattr(geometry, "radius") and not 0 < geometry.radius < _MAX_SIZE_M:
        raise ValueError(f"its radius is {geometry.radius:g} m")
    error_m = _HULL_ERROR_M
    if hasattr(geometry, "filename"):
        corners_m = _mesh_corners_m(description, geometry)
    elif hasattr(geometry, "size"):
        half_m = np.array(geometry.size) / 2
        corners_m = box_corners(-half_m, half_m)
    elif hasattr(geometry, "length"):
        angles_rad = np.linspace(0, 2 * math.pi, _CYLINDER_SIDES, endpoint=False)
        rim_m = geometry.radius * np.column_stack([np.cos(angles_rad), np.sin(angles_rad)])
        heights_m = -geometry.length / 2, geometry.length / 2
        corners_m = np.array([(*xy, z) for xy, z in itertools.product(rim_m, heights_m)])
        error_m += geometry.radius * (1 - math.cos(math.pi / _CYLINDER_SIDES))
    else:
        ball = Shape.capsule(name, number, np.zeros((1, 3)), geometry.radius)
        return replace(ball, error_m=2 * _HULL_ERROR_M).moved_by(urdf.pose_of(collision.origin))
    shape = Shape(name, number, _hull_corners_m(corners_m), error_m=error_m)
    return shape.moved_by(urdf.pose_of(collision.origin))


def _swept(shape: Shape, joint: Any) -> Shape:
    """Return all that a shape covers over the range of a joint that is not the arm's."""
    if joint.type not in _FINGER_JOINTS:
        raise ValueError(f"it is moved by the {joint.type} joint {joint.name}")
    lower, upper = range_of(joint)
    axis = np.array(axis_of(joint))
    error_m = shape.error_m + _HULL_ERROR_M
    if joint.type == "prismatic":
        places = [(*(shift_m * axis), *poses.IDENTITY[3:]) for shift_m in (lower, upper)]
    else:
        angles_rad = np.linspace(lower, upper, 2 + int((upper - lower) / _SWEEP_STEP_RAD))
        places = [(0.0, 0.0, 0.0, *poses.exp(angle * axis)) for angle in angles_rad]
        reach_m = np.linalg.norm(shape.corners_m, axis=1).max()
        error_m += reach_m * (1 - math.cos(_SWEEP_STEP_RAD / 2))
    corners_m = np.vstack([shape.moved_by(place).corners_m for place in places])
    return replace(shape, corners_m=_hull_corners_m(corners_m), error_m=error_m)


def _in_the_arms_link(description: Description, link: str, shape: Shape) -> Shape:
    """Carry a shape down its branch, to the arm's link that bears it."""
    tree = description.tree
    for joint in reversed(tree.chain(link)):
        if joint in description.joints:
            break
        if joint.type != "fixed":
            shape = _swept(shape, joint)
        shape = shape.moved_by(urdf.pose_of(joint.origin))
    return shape


def _links_of_other_arms(description: Description) -> set[str]:
    """Return the links that a second arm moves. They could be anywhere."""
    tree = description.tree
    found = set()
    for link in tree.links:
        others = [joint for joint in tree.moving(link) if joint not in description.joints]
        if len(others) >= urdf.JOINT_COUNTS[0] and description.link_number(link) == BASE:
            found |= {others[0].child, *(joint.child for joint in tree.beyond(others[0].child))}
    return found


@lru_cache(maxsize=4)
def described_shapes(description: Description) -> DescribedShapes:
    """Return the shapes of all links, with a gripper's wherever its fingers may be."""
    shapes = []
    links_by_reason: dict[str, list[str]] = {}
    elsewhere = _links_of_other_arms(description)
    with_elements = set()
    for link, xml in description.tree.links.items():
        for element in xml.findall("collision"):
            with_elements.add(description.link_number(link))
            try:
                if link in elsewhere:
                    raise ValueError("another arm's pose is not known")
                shape = _shape(description, link, element)
                shapes.append(_in_the_arms_link(description, link, shape))
            except ValueError as error:
                links_by_reason.setdefault(str(error), []).append(link)
    moved = [joint.child for joint in description.joints]
    for number, link in enumerate([description.joints[0].parent, *moved]):
        if number not in with_elements:
            links_by_reason.setdefault("the URDF has no collision element", []).append(link)
    left_out = [
        f"NOT checked for contacts: {', '.join(dict.fromkeys(links))}, as {reason}"
        for reason, links in links_by_reason.items()
    ]
    return DescribedShapes(tuple(shapes), tuple(left_out))
