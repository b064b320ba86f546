"""The arm's body against itself, the scene and the rod, beside distances found in another way."""

import itertools

import numpy as np
import pytest
from scipy.optimize import nnls

from prb_net_ros import PlanError, Settings
from prb_net_ros.arm.franka import FR3_5_9, HAND, PANDA
from prb_net_ros.arm.kinematics import LinkFrames
from prb_net_ros.arm.shapes import box_corners
from prb_net_ros.evaluation.benchmarks.settling import LEVEL_MOUNT
from prb_net_ros.geometry import poses
from prb_net_ros.planning.clearance.body import Body, with_base
from prb_net_ros.planning.clearance.limit import ClearanceLimit
from prb_net_ros.planning.clearance.scene import Obstacle, Scene, floor_at
from prb_net_ros.planning.gentle_move import gentle_move
from prb_net_ros.planning.goal_check import check_goal
from prb_net_ros.planning.placing import move_joints, place
from prb_net_ros.planning.swing import held, joint_trajectory, standing
from support import six_joints
from support.networks import aluminium
from support.scenes import LEVEL_SETTINGS

READY = np.array(PANDA.ready_rad)
FOLDED = np.array([*READY[:4], 1.12, 0.08, -0.7])


def limit(*obstacles, gripper="none", arm=PANDA, mount=poses.IDENTITY):
    return ClearanceLimit(Scene(obstacles), Body.of(arm, gripper, poses.IDENTITY, mount))


def move_to(goal_rad):
    plan = gentle_move(aluminium(), PANDA, READY, goal_rad)
    return held(joint_trajectory(plan)), plan.times_s[-1]


def wall_behind(x_m):
    return Obstacle("wall", "box", np.array([0.1, 3, 2]), (x_m - 0.05, 0, 0.5, 0, 0, 0, 1))


def corners_m(shape, joints_rad, arm=PANDA):
    links = with_base(LinkFrames.of(arm, joints_rad[None]))
    return shape.corners_m @ links.rotations[0, shape.link].T + links.origins_m[0, shape.link]


def hull_distance_m(a_m, b_m):
    """The shortest difference of two convex combinations, by non-negative least squares."""
    sums = 100 * np.repeat(np.eye(2), [len(a_m), len(b_m)], axis=1)
    points = np.hstack([a_m.T, -b_m.T])
    weights, _ = nnls(np.vstack([points, sums]), [0, 0, 0, 100, 100], maxiter=10_000)
    return np.linalg.norm(points @ weights)


@pytest.mark.parametrize("seed", range(5))
def test_the_arms_clearance_is_just_under_the_true_one(seed):
    rng = np.random.default_rng(seed)
    goal_rad = READY + rng.uniform(-0.6, 0.6, 7)
    centre_m = rng.uniform([-0.3, 0.55, 0.2], [0.5, 0.7, 0.8])
    box = Obstacle("box", "box", np.full(3, 0.2), (*centre_m, 0, 0, 0, 1))
    box_m = box_corners(centre_m - 0.1, centre_m + 0.1)
    poses_rad = np.linspace(READY, goal_rad, 25)
    pairs = itertools.product(PANDA.shapes[1:], poses_rad)
    true_m = min(hull_distance_m(corners_m(*pair), box_m) for pair in pairs) - 0.002
    found = limit(box).of_arm(*move_to(goal_rad)).arm
    assert 0.97 * true_m - 0.01 < found.distance_m < true_m


@pytest.mark.parametrize("arm", [PANDA, FR3_5_9])
@pytest.mark.parametrize("seed", range(2))
def test_a_pose_is_refused_just_if_two_links_overlap(arm, seed):
    # Most contacts are near the ends of the ranges.
    fractions = np.random.default_rng(seed).beta(0.4, 0.4, (12, 7))
    poses_rad = arm.position_min_rad + fractions * (arm.position_max_rad - arm.position_min_rad)
    pairs = itertools.combinations((*arm.shapes, *arm.hand), 2)
    pairs = [(a, b) for a, b in pairs if b.link - a.link > 1]
    for pose_rad in poses_rad:
        hulls = [(corners_m(a, pose_rad, arm), corners_m(b, pose_rad, arm)) for a, b in pairs]
        gap_m = min(itertools.starmap(hull_distance_m, hulls)) - 0.004
        found = limit(gripper="hand", arm=arm).of_arm(standing(pose_rad), 0.0)
        assert found.touches == (gap_m < -0.002)


def test_a_folded_wrist_names_both_links_and_the_time():
    with pytest.raises(PlanError, match=r"at \d\.\d\d s, link 7 would touch link 5"):
        move_joints(FOLDED, READY, LEVEL_SETTINGS, aluminium())


def test_the_rod_is_checked_against_the_links_without_a_scene():
    behind = np.array([*READY[:6], -2.7])
    with pytest.raises(PlanError, match=r"the rod would touch link [1-4]"):
        move_joints(behind, READY, LEVEL_SETTINGS, aluminium())


def test_send_checks_the_arm_without_a_model():
    plan = gentle_move(aluminium(), PANDA, READY, FOLDED)
    assert "link 7 would touch link 5" in check_goal(plan, Settings(), None, "", Scene()).contact


@pytest.mark.parametrize(("gap_m", "verdict"), [(-0.002, "touch"), (0.001, "near"), (0.01, "free")])
def test_a_given_path_may_graze_a_wall_with_a_warning(gap_m, verdict):
    rearmost_m = min(corners_m(shape, READY)[:, 0].min() for shape in PANDA.shapes[1:]) - 0.002
    found = limit(wall_behind(rearmost_m - gap_m)).of_arm(standing(READY), 0.0)
    assert found.touches == (verdict == "touch")
    assert any("only just misses wall" in text for text in found.warnings) == (verdict == "near")


def test_the_base_may_stand_on_its_table_and_a_link_may_not_reach_it():
    table = Obstacle("table", "box", np.array([2, 2, 0.1]), (0, 0, -0.049, 0, 0, 0, 1))
    for under in table, floor_at(0.0):
        assert not limit(under).of_arm(standing(READY), 0.0).touches
        assert limit(under).of_arm(*move_to(READY + 1.6 * np.eye(7)[1])).touches


def test_a_floor_above_the_base_says_which_links_it_leaves_out():
    found = limit(floor_at(0.2)).of_arm(standing(READY), 0.0)
    assert not found.touches
    assert found.warnings[0].endswith("not checked against link 1")


def test_the_hand_and_the_clamp_count_where_there_are_some():
    # It is 6 cm under the flange.
    shelf = Obstacle("shelf", "box", np.full(3, 0.2), (0.35, 0, 0.43, 0, 0, 0, 1))

    def found(**body):
        return limit(shelf, **body).of_arm(standing(READY), 0.0)

    assert not found(gripper="none").warnings
    assert "the Hand would touch shelf" in str(found(gripper="hand"))
    assert "the clamp would touch shelf" in str(found(mount=LEVEL_MOUNT))
    assert not found(gripper="auto").touches
    assert "set robot.gripper" in found(gripper="auto").warnings[0]
    assert not Body.of(PANDA, "auto", HAND, poses.IDENTITY).possible


def test_an_arm_without_shapes_is_not_called_clear():
    found = limit(arm=six_joints.SIX).of_arm(standing(six_joints.READY), 0.0)
    assert "links are not checked" in str(found)
    assert "does not touch" not in str(found)


@pytest.mark.slow
def test_place_finds_a_pose_that_keeps_the_elbow_off_a_wall():
    point_m = (1.6, -0.3, 0.15)
    rearmost_m = []
    for scene in Scene(), Scene((wall_behind(-0.3),)):
        result = place(point_m, READY, LEVEL_SETTINGS, aluminium(), scene=scene)
        pairs = itertools.product(PANDA.shapes, result.positions)
        rearmost_m.append(min(corners_m(*pair)[:, 0].min() for pair in pairs))
    assert rearmost_m[0] < -0.3 < rearmost_m[1] - 0.005
