"""The search for the least clearance, against distances in closed form."""

import numpy as np
import pytest
from scipy.spatial import ConvexHull
from scipy.spatial.transform import Rotation

from benchmarks.clearance_trials import obstacle_at, swept_points_m, true_distances_m
from prb_net_ros.planning.clearance.distance import least_clearance
from prb_net_ros.planning.clearance.parts import Sweep
from prb_net_ros.planning.clearance.scene import Obstacle, Scene, floor_at

MARGIN_M = 0.01


def waving(rng, rows):
    """A bent rod of 1.5 m that turns and bobs for a second."""
    times_s = np.linspace(0, 1, rows)
    yaw, pitch = np.sin(np.outer(rng.uniform(1, 5, 2), times_s) + rng.uniform(0, 6, (2, 1)))
    turns = Rotation.from_euler("zy", np.column_stack([yaw, pitch / 2])).as_matrix()
    rod_m = np.array([[0, 0, 0], [0.5, 0, 0], [1.0, 0, -0.1], [1.45, 0, -0.3]])
    return Sweep(times_s, rod_m @ turns.swapaxes(1, 2), np.full((rows, 4), MARGIN_M))


def as_mesh(box):
    corners_m = box.size / 2 * np.array(np.meshgrid(*[[-1, 1]] * 3)).reshape(3, -1).T
    return Obstacle("it", "mesh", corners_m, box.pose, ConvexHull(corners_m).simplices)


@pytest.mark.parametrize("seed", range(20))
def test_the_clearance_is_just_under_the_true_one(seed):
    sweep = waving(np.random.default_rng(seed), 101)
    points_m = swept_points_m(waving(np.random.default_rng(seed), 401).shapes_m, 40)
    rng = np.random.default_rng(seed)
    obstacles = [obstacle_at(rng.uniform(0.01, 0.3), points_m, MARGIN_M, rng) for _ in range(2)]
    true_m = min(true_distances_m(item, points_m).min() for item in obstacles) - MARGIN_M
    meshes = [as_mesh(item) if item.kind == "box" else item for item in obstacles]
    for scene in (obstacles, meshes):
        found = least_clearance(sweep, Scene(tuple(scene)))
        assert 0.97 * true_m - 0.005 < found.distance_m < true_m + 0.001
        # The point is on the rod, and the direction leads away from the obstacle.
        assert np.linalg.norm(points_m - found.point_m, axis=1).min() < 0.02
        ends_m = found.point_m + np.outer([0, 0.01], found.away)
        near_m, far_m = np.min([true_distances_m(item, ends_m) for item in obstacles], axis=0)
        assert far_m - near_m > 0.008


def sliding(height_m=0.0):
    """A rod along x that crosses y = 0 between its only two rows, at 0.25 s."""
    shapes_m = np.array([[[0, y, height_m], [1, y, height_m]] for y in (-1.0, 3.0)])
    return Sweep(np.array([0.0, 1.0]), shapes_m, np.zeros((2, 2)))


def test_a_wire_between_two_rows_is_not_stepped_over_and_the_first_contact_is_named():
    wires = [
        Obstacle(name, "cylinder", np.array([1e-4, 2.0]), (0.5, y, 0, 0, 0, 0, 1))
        for name, y in (("first", 0.0), ("second", 2.0))
    ]
    found = least_clearance(sliding(), Scene(tuple(wires)))
    assert found.touches
    assert found.name == "first"
    assert found.time_s == pytest.approx(0.25, abs=0.002)


def test_a_cone_points_up_from_its_centre():
    cone = Obstacle("cone", "cone", np.array([0.3, 1.0]), (0.5, 0, 0, 0, 0, 0, 1))
    found = least_clearance(sliding(0.6), Scene((cone,)))
    assert found.distance_m == pytest.approx(0.1, abs=0.005)


def test_a_plane_has_two_sides_and_the_floor_only_one():
    plane = Obstacle("shelf", "plane", np.array([0, 0, 2.0, -1.0]))
    assert least_clearance(sliding(0.2), Scene((plane,))).distance_m == pytest.approx(0.3)
    assert least_clearance(sliding(0.6), Scene((plane,))).distance_m == pytest.approx(0.1)
    assert least_clearance(sliding(0.2), Scene((floor_at(0.5),))).touches
