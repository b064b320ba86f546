"""The arm, the scene and a forecast's 95% region as meshes for the 3-D view."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial import ConvexHull

from prb_net_ros.arm.arm import Arm
from prb_net_ros.arm.described_shapes import described_shapes
from prb_net_ros.arm.kinematics import LinkFrames
from prb_net_ros.arm.shapes import BASE, Shape, box_corners
from prb_net_ros.evaluation.pages.content import Solid
from prb_net_ros.geometry import poses, rotations
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.network.uncertainty import CHI2_95
from prb_net_ros.planning.clearance.body import CLAMP_NAME, with_base
from prb_net_ros.planning.clearance.scene import MESH, PLANE, Obstacle, Scene

_ARM_COLOUR = "#e9ecf1"
_SCENE_COLOUR = "#b9a88c"
_PLANE_COLOUR = "#c5ccd6"
# A link without a shape is drawn as a bar of this radius.
_BAR_RADIUS_M = 0.025
# These keep the page small. A finer mesh is drawn as its convex hull.
_MAX_SCENE_TRIANGLES = 12_000
_MAX_MESH_TRIANGLES = 6_000
_CIRCLE_POINTS = 24
_MAX_PLANES = 50
# A plane is drawn this much beyond the motion and the objects.
_PLANE_MARGIN_M = 0.25


class _Mesh(NamedTuple):
    vertices_m: Array
    triangles: Array


def _directions(count: int) -> Array:
    """Return unit vectors that cover the sphere evenly: a Fibonacci lattice."""
    z = np.linspace(-1, 1, count)
    azimuths_rad = np.pi * (3 - np.sqrt(5)) * np.arange(count)
    across = np.sqrt(1 - z**2)
    return np.column_stack([across * np.cos(azimuths_rad), across * np.sin(azimuths_rad), z])


_DIRECTIONS = _directions(160)


def _hull(points_m: Array) -> _Mesh:
    """Return the convex hull, with each triangle anticlockwise as seen from outside."""
    # Joggling lets a flat shape have a hull too.
    hull = ConvexHull(points_m, qhull_options="QJ")
    triangles = hull.simplices
    a, b, c = points_m[triangles].swapaxes(0, 1)
    is_inward = (np.cross(b - a, c - a) * hull.equations[:, :3]).sum(1) < 0
    triangles[is_inward] = triangles[is_inward, ::-1]
    kept, renumbered = np.unique(triangles, return_inverse=True)
    return _Mesh(points_m[kept], renumbered.reshape(-1, 3))


def _grown_hull(corners_m: Array, radius_m: float) -> _Mesh:
    """Return a hull of bounded size, through the outermost point in each of some directions."""
    outermost = np.argmax(corners_m @ _DIRECTIONS.T, axis=0)
    points_m = np.unique(corners_m[outermost] + radius_m * _DIRECTIONS, axis=0)
    return _hull(points_m if len(points_m) > 3 else np.tile(points_m, (4, 1)))


def _joined(meshes: Sequence[_Mesh]) -> tuple[_Mesh, Array]:
    """Return one mesh of all, and for each of its vertices the number of its own mesh."""
    counts = [len(mesh.vertices_m) for mesh in meshes]
    firsts = np.cumsum([0, *counts[:-1]])
    triangles = [mesh.triangles + first for mesh, first in zip(meshes, firsts, strict=True)]
    whole = _Mesh(np.vstack([mesh.vertices_m for mesh in meshes]), np.vstack(triangles))
    return whole, np.repeat(np.arange(len(meshes)), counts)


def _bars(arm: Arm) -> list[Shape]:
    """Return a bar to the next joint for each link that has no shape of its own."""
    with_shape = {shape.link for shape in arm.shapes}
    if arm.description:
        with_shape = {shape.link for shape in described_shapes(arm.description).shapes}
    next_origins = [*(link.origin for link in arm.links), arm.flange]
    bars = []
    for link, origin in enumerate(next_origins, BASE):
        if link not in with_shape:
            ends_m = np.array([(0.0, 0.0, 0.0), origin[:3]])
            bars.append(Shape.capsule(f"link {link}", link, ends_m, _BAR_RADIUS_M))
    return bars


def arm_solid(arm: Arm, shapes: Sequence[Shape], joints_rad: Array) -> Solid:
    """Return the arm's body at `joints_rad[frame, joint]`. `shapes` may add a clamp or a hand."""
    shapes = [*shapes, *_bars(arm)]
    mesh, owners = _joined([_grown_hull(shape.corners_m, shape.radius_m) for shape in shapes])
    links = np.array([shape.link for shape in shapes])
    frames = with_base(LinkFrames.of(arm, joints_rad))
    transforms = np.concatenate([frames.rotations, frames.origins_m[..., None]], axis=-1)
    return Solid("", _ARM_COLOUR, *mesh, links[owners], transforms)


def clamp_shape(arm: Arm, joints_rad: Array, clamp_m: Array) -> Shape:
    """Return a bar from the flange to where the rod begins, in the robot's frame, at one pose."""
    flange_in_robot = arm.flange_pose(joints_rad)
    clamp_in_flange_m = poses.apply(poses.inverse(flange_in_robot), clamp_m.tolist())
    ends_m = np.array([(0.0, 0.0, 0.0), clamp_in_flange_m])
    return Shape.capsule(CLAMP_NAME, arm.joint_count, ends_m, _BAR_RADIUS_M).moved_by(arm.flange)


def region_solid(colour: str, centres_m: Array, covariances_m2: Array) -> Solid:
    """Return each frame's ellipsoid eᵀ C⁻¹ e < χ²: a unit sphere, stretched by √(χ² C)."""
    variances_m2, axes = np.linalg.eigh(covariances_m2)
    half_axes_m = np.sqrt(CHI2_95 * np.maximum(variances_m2, 0))
    stretches_m = (axes * half_axes_m[:, None]) @ axes.swapaxes(1, 2)
    transforms = np.concatenate([stretches_m, centres_m[..., None]], axis=-1)
    sphere = _hull(_DIRECTIONS)
    parts = np.zeros(len(sphere.vertices_m), int)
    return Solid("95% region", colour, *sphere, parts, transforms[:, None], opacity=0.25)


def _in_own_frame(obstacle: Obstacle) -> _Mesh:
    if obstacle.kind == MESH:
        if len(obstacle.triangles) > _MAX_MESH_TRIANGLES:
            return _grown_hull(obstacle.size[np.unique(obstacle.triangles)], 0.0)
        used, renumbered = np.unique(obstacle.triangles, return_inverse=True)
        return _Mesh(obstacle.size[used], renumbered.reshape(-1, 3))
    if obstacle.kind == "box":
        return _hull(box_corners(*obstacle.bounds_m))
    if obstacle.kind == "sphere":
        return _hull(obstacle.size * _DIRECTIONS)
    radius_m, length_m = obstacle.size
    angles_rad = np.linspace(0, 2 * np.pi, _CIRCLE_POINTS, endpoint=False)
    rim_m = radius_m * np.column_stack([np.cos(angles_rad), np.sin(angles_rad), 0 * angles_rad])
    top_m = np.array([[0.0, 0.0, length_m / 2]])
    if obstacle.kind == "cone":
        return _hull(np.vstack([rim_m - top_m, top_m]))
    return _hull(np.vstack([rim_m - top_m, rim_m + top_m]))


def _plane_near(obstacle: Obstacle, bounds_m: Array) -> _Mesh:
    """Return the part of a plane n · x + d = 0 that lies beside a box, in the robot's frame."""
    own_normal = obstacle.size[:3]
    scale = np.linalg.norm(own_normal)
    normal = rotations.to_matrix(np.array(obstacle.pose[3:])) @ own_normal / scale
    offset_m = obstacle.size[3] / scale - normal @ obstacle.pose[:3]
    corners_m = box_corners(bounds_m[0] - _PLANE_MARGIN_M, bounds_m[1] + _PLANE_MARGIN_M)
    projected_m = corners_m - np.outer(corners_m @ normal + offset_m, normal)
    return _hull(projected_m)


def _placed(obstacle: Obstacle) -> _Mesh:
    mesh = _in_own_frame(obstacle)
    rotation = rotations.to_matrix(np.array(obstacle.pose[3:]))
    return mesh._replace(vertices_m=mesh.vertices_m @ rotation.T + obstacle.pose[:3])


def _distance_m(obstacle: Obstacle) -> float:
    """Return about how far an obstacle is from the robot."""
    if obstacle.kind == PLANE:
        return 0.0
    rotation = rotations.to_matrix(np.array(obstacle.pose[3:]))
    robot_m = -rotation.T @ obstacle.pose[:3]
    return float(np.linalg.norm(robot_m - np.clip(robot_m, *obstacle.bounds_m)))


def scene_solids(
    scene: Scene, rods_m: Array, chapter_count: int = 1
) -> tuple[list[Solid], list[str]]:
    """Return the scene around the rod's points `[..., xyz]`, and notes on what is not drawn.

    The `chapter_count` chapters of a page share its room for triangles.
    """
    obstacles = sorted(scene.obstacles, key=_distance_m)
    objects: list[tuple[Obstacle, _Mesh]] = []
    triangle_count = 0
    for obstacle in obstacles:
        if obstacle.kind != PLANE:
            mesh = _placed(obstacle)
            triangle_count += len(mesh.triangles)
            if triangle_count > _MAX_SCENE_TRIANGLES / chapter_count:
                break
            objects.append((obstacle, mesh))
    shown_m = [np.zeros(3), rods_m.reshape(-1, 3), *(mesh.vertices_m for _, mesh in objects)]
    points_m = np.vstack(shown_m)
    bounds_m = np.array([np.nanmin(points_m, axis=0), np.nanmax(points_m, axis=0)])
    flat = [obstacle for obstacle in obstacles if obstacle.kind == PLANE]
    planes = [(obstacle, _plane_near(obstacle, bounds_m)) for obstacle in flat[:_MAX_PLANES]]

    solids = []
    for name, colour, drawn in ("", _PLANE_COLOUR, planes), ("scene", _SCENE_COLOUR, objects):
        if drawn:
            mesh, owners = _joined([mesh for _, mesh in drawn])
            labels = [drawn[owner][0].name for owner in owners]
            solids.append(Solid(name, colour, *mesh, opacity=0.6, labels=labels))
    notes = []
    if left_out := len(scene.obstacles) - len(planes) - len(objects):
        notes.append(f"The scene's {left_out} farthest shapes are not drawn.")
    if any(len(obstacle.triangles) > _MAX_MESH_TRIANGLES for obstacle, _ in objects):
        notes.append(f"Meshes of over {_MAX_MESH_TRIANGLES} triangles are drawn as convex hulls.")
    return solids, notes
