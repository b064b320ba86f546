"""Seeded goals among obstacles, judged by the arm's real collision meshes and by MuJoCo's rod.

Usage: python -m benchmarks.contact_trials MESHES [GOALS] prints the figures of docs/accuracy.md.
MESHES is a folder with link0.stl to link7.stl and hand.stl, such as moveit_resources has.
"""

import itertools
import sys
from collections import Counter
from dataclasses import replace
from functools import cache, partial
from pathlib import Path

import fcl
import numpy as np
from scipy.spatial.transform import Rotation

from benchmarks.clearance_trials import swept_points_m, true_distances_m
from prb_net_ros.arm.franka import PANDA
from prb_net_ros.arm.kinematics import LinkFrames
from prb_net_ros.common.errors import PrbNetError
from prb_net_ros.geometry.motion import STEP_S
from prb_net_ros.planning import clear_take, placing
from prb_net_ros.planning.clearance.scene import Obstacle, Scene, floor_at
from prb_net_ros.planning.excitation import excite
from prb_net_ros.planning.gentle_move import gentle_move
from prb_net_ros.planning.problem import RetimingProblem
from prb_net_ros.planning.reaching import RestingTip
from prb_net_ros.planning.safety.checker import controller_spline
from prb_net_ros.planning.swing import RodOnArm, held, joint_trajectory
from support import uneven_rods

READY_RAD = np.array(PANDA.ready_rad)
SPARE_M = 0.03
# The rod leaves the arm among these shapes: links 6 and 7, and the Hand.
AT_THE_CLAMP = (6, 7, 8)
# The meshes are tested at every fifth row, in which a link moves by under 2 cm.
ROWS_APART = 5
STL_TRIANGLE = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("spare", "<u2")])


class Meshes:
    def __init__(self, folder):
        names = [*(f"link{link}" for link in range(8)), "hand"]
        self.objects = [self._read(Path(folder, f"{name}.stl")) for name in names]
        pairs = itertools.combinations(range(len(names)), 2)
        self.pairs = [(a, b) for a, b in pairs if min(b, 7) - a > 1]

    @staticmethod
    def _read(path):
        corners_m = np.frombuffer(path.read_bytes()[84:], STL_TRIANGLE)["corners"].reshape(-1, 3)
        triangles = np.arange(len(corners_m)).reshape(-1, 3)
        return Obstacle("", "mesh", corners_m.astype(float), triangles=triangles).solid

    def put(self, joints_rad):
        frames = LinkFrames.of(PANDA, joints_rad)
        hand = frames.on_flange((0, 0, 0, *Rotation.from_euler("z", -np.pi / 4).as_quat()))
        places = [*zip(frames.origins_m, frames.rotations, strict=True), hand]
        for item, (origin_m, rotation) in zip(self.objects[1:], places, strict=True):
            item.setTransform(fcl.Transform(rotation, origin_m))

    def is_near(self, a, b, within_m):
        return fcl.collide(a, b) if within_m == 0 else fcl.distance(a, b) < within_m

    def arm_touches(self, joints_rad, scene, spare_m=0.0):
        solids = [item.solid for item in scene.obstacles if item.kind != "plane"]
        for floor in (item for item in scene.obstacles if item.kind == "plane"):
            place = fcl.Transform(np.array([0, 0, -floor.size[3] - 1]))
            solids.append(fcl.CollisionObject(fcl.Box(20, 20, 2), place))
        for row_rad in joints_rad:
            self.put(row_rad)
            for a, b in self.pairs:
                # Links 5 and 7 are never more than 23 mm apart, and so are others near a joint.
                within_m = min(spare_m, 0.015) if min(b, 7) - a < 4 else spare_m
                if (a, b) in ((1, 3), (3, 5), (4, 6)):
                    within_m = 0.0
                if self.is_near(self.objects[a], self.objects[b], within_m):
                    return True
            for link, solid in itertools.product(self.objects[1:], solids):
                if self.is_near(link, solid, spare_m):
                    return True
        return False

    def rod_touches(self, joints_rad, shapes_m, radius_m):
        for row_rad, shape_m in zip(joints_rad, shapes_m, strict=True):
            self.put(row_rad)
            for segment, (start_m, end_m) in enumerate(itertools.pairwise(shape_m)):
                turn = Rotation.align_vectors([end_m - start_m], [[0, 0, 1]])[0].as_matrix()
                capsule = fcl.Capsule(radius_m, np.linalg.norm(end_m - start_m))
                rod = fcl.CollisionObject(capsule, fcl.Transform(turn, (start_m + end_m) / 2))
                for number, link in enumerate(self.objects):
                    if (segment > 0 or number not in AT_THE_CLAMP) and fcl.collide(link, rod):
                        return True
        return False


@cache
def fitted(name):
    knows_length = list(uneven_rods.HELD_OUT).index(name) % 2
    return uneven_rods.fitted(uneven_rods.HELD_OUT[name], knows_length)


def random_scene(rng):
    """A floor, a wall near the arm, and a pole and a box anywhere."""
    turn = Rotation.from_euler("z", rng.uniform(1.3, 2 * np.pi - 1.3))
    wall_m = turn.apply([rng.uniform(0.35, 0.6), 0, 0.5])
    wall = Obstacle("wall", "box", np.array([0.1, 1.2, 2.0]), (*wall_m, *turn.as_quat()))
    pole_m = Rotation.from_euler("z", rng.choice([-1, 1]) * rng.uniform(0.5, 1.5)).apply([1, 0, 0])
    pole_pose = (*rng.uniform(0.5, 1.8) * pole_m, 0, 0, 0, 1)
    pole = Obstacle("pole", "cylinder", np.array([0.02, 4.0]), pole_pose)
    box_m = rng.uniform([0.2, -0.7, -0.2], [0.9, 0.7, 0.0])
    box = Obstacle("box", "box", np.full(3, 0.3), (*box_m, *Rotation.random(None, rng).as_quat()))
    return Scene((floor_at(rng.uniform(-1.2, -0.8)), wall, pole, box))


def random_pose(rng, turn_rad):
    pose_rad = READY_RAD + rng.uniform(-turn_rad, turn_rad, 7)
    return pose_rad.clip(PANDA.position_min_rad + 0.1, PANDA.position_max_rad - 0.1)


def resting_tip_m(model, settings, joints_rad):
    rod = RodOnArm.at_rest(model, PANDA, settings.mount, READY_RAD)
    return RestingTip(rod, READY_RAD).at_rest(joints_rad)


def rows_of(plan):
    times_s = np.arange(0, plan.times_s[-1] + 2, STEP_S).clip(*plan.times_s[[0, -1]])
    return controller_spline(plan)(times_s)


def written_rows(kind, model, settings, scene, rng):
    """The joints of what a command writes, a row every 4 ms. Raises if it refuses."""
    if kind == "excite":
        seed = rng.integers(1000)
        make = cache(lambda factor: excite(12, 0.2 * factor, STEP_S, seed, sweep_rad=1.0))
        judge = clear_take.JudgeByModel(model, settings, scene, settings.mount, make(1.0))
        return clear_take.clear_take(make, judge)[0].joints[0]
    goal_rad = random_pose(rng, rng.uniform(0.6, 2.0))
    if kind == "retime":
        return rows_of(placing.move_joints(goal_rad, READY_RAD, settings, model, scene=scene))
    point_m = resting_tip_m(model, settings, goal_rad)
    return rows_of(placing.place(point_m, READY_RAD, settings, model, scene=scene))


def rod_gap_m(shapes_m, scene):
    points_m = swept_points_m(shapes_m)
    floor, *solids = scene.obstacles
    gaps_m = [true_distances_m(item, points_m).min() for item in solids]
    return min(*gaps_m, points_m[:, 2].min() + floor.size[3])


def what_touches(meshes, set_up, joints_rad, scene):
    shapes_m = uneven_rods.true_shapes_m(set_up, joints_rad)[::ROWS_APART]
    joints_rad = joints_rad[::ROWS_APART]
    radius_m = set_up.beam.diameter_m / 2
    if meshes.arm_touches(joints_rad, scene):
        return "the arm touches"
    if rod_gap_m(shapes_m, scene) < radius_m:
        return "the rod touches the scene"
    if meshes.rod_touches(joints_rad[::2], shapes_m[::2], radius_m):
        return "the rod touches the arm"
    return "free"


def goal_trial(meshes, seed):
    rng = np.random.default_rng(seed)
    name = rng.choice(list(uneven_rods.HELD_OUT))
    kind = str(rng.choice(["place", "retime", "excite"], p=[0.4, 0.5, 0.1]))
    model, settings = fitted(name)
    scene = random_scene(rng)
    try:
        joints_rad = written_rows(kind, model, replace(settings, robot_gripper="hand"), scene, rng)
    except PrbNetError:
        return kind, "refused"
    return kind, what_touches(meshes, uneven_rods.HELD_OUT[name], joints_rad, scene)


def spare_trial(meshes, seed):
    """For a move with 3 cm to spare: whether the arm is accepted, and whether `place` gets there.

    The rod must have 3 cm beyond its margin, since no marker shows it better.
    """
    rng = np.random.default_rng([1, seed])
    model, settings = fitted(rng.choice(list(uneven_rods.HELD_OUT)))
    settings = replace(settings, robot_gripper="hand")
    scene = random_scene(rng)
    goal_rad = random_pose(rng, rng.uniform(0.6, 2.0))
    if meshes.arm_touches(np.linspace(READY_RAD, goal_rad, 60), scene, SPARE_M):
        return []
    plan = gentle_move(model, PANDA, READY_RAD, goal_rad, 2.0)
    problem = RetimingProblem.of(plan, settings, model, scene=scene)
    # The meshes have no clamp.
    body = replace(problem.room.body, shapes=(*PANDA.shapes, *PANDA.hand))
    arm = replace(problem.room, body=body).of_arm(held(joint_trajectory(plan)), plan.times_s[-1])
    found = [("arm with 3 cm", "refused" if arm.touches else "accepted")]
    clearances = problem.clearance(plan)
    if clearances.touches or clearances.rod.distance_m < SPARE_M:
        return found
    point_m = resting_tip_m(model, settings, goal_rad)
    try:
        placing.place(point_m, READY_RAD, settings, model, scene=scene)
    except PrbNetError:
        return [*found, ("point with 3 cm", "not found")]
    return [*found, ("point with 3 cm", "found")]


def main(folder, goals=300):
    meshes = Meshes(folder)
    counts = Counter()
    results = map(partial(goal_trial, meshes), itertools.count())
    while sum(count for (_, result), count in counts.items() if result != "refused") < int(goals):
        counts[next(results)] += 1
    for seed in range(int(goals)):
        counts.update(spare_trial(meshes, seed))
    for (kind, result), count in sorted(counts.items()):
        print(f"{kind}: {result}: {count}")


if __name__ == "__main__":
    main(*sys.argv[1:])
