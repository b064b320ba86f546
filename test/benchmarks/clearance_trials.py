"""Obstacles put in the way of a MuJoCo rod, or just beside it, and what `retime` says of them.

Usage: python -m benchmarks.clearance_trials [ROD ...] prints the figures of docs/accuracy.md.
"""

import sys
from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from benchmarks import soft_arm_trials as rods
from benchmarks.scenarios import HOME, Move
from prb_net_ros.compliance.gains import SOFT, STIFF
from prb_net_ros.geometry.motion import STEP_S
from prb_net_ros.planning.clearance.scene import Obstacle, Scene
from prb_net_ros.planning.problem import RetimingProblem
from prb_net_ros.planning.retiming.retime import retime
from prb_net_ros.planning.safety.checker import controller_spline
from support import mujoco_rods

SPARE_M = 0.15


def true_distances_m(obstacle, points_m):
    """The signed distance of points from a box, a sphere or a cylinder, in closed form."""
    local_m = Rotation.from_quat(obstacle.pose[3:]).inv().apply(points_m - obstacle.pose[:3])
    if obstacle.kind == "sphere":
        return np.linalg.norm(local_m, axis=1) - obstacle.size[0]
    if obstacle.kind == "box":
        beyond_m = abs(local_m) - obstacle.size / 2
    else:
        radial_m = np.hypot(local_m[:, 0], local_m[:, 1]) - obstacle.size[0]
        beyond_m = np.column_stack([radial_m, abs(local_m[:, 2]) - obstacle.size[1] / 2])
    return np.linalg.norm(beyond_m.clip(0), axis=1) + beyond_m.max(1).clip(None, 0)


def swept_points_m(shapes_m, per_link=8):
    fractions = np.linspace(0, 1, per_link + 1)[:, None, None, None]
    return (shapes_m[:, :-1] + fractions * np.diff(shapes_m, axis=1)).reshape(-1, 3)


def true_sweep_m(name, gains, plan, after_s=3.0):
    pytest.importorskip("mujoco", reason="needs MuJoCo")
    rod = rods.RODS[name]
    end_s = plan.times_s[-1]
    times_s = np.arange(0, end_s + after_s, STEP_S).clip(plan.times_s[0], end_s)
    run = mujoco_rods.on_dynamic_arm(rod.beam, rod.mount(), gains, controller_spline(plan)(times_s))
    return swept_points_m(run.shapes_m)


def obstacle_at(gap_m, points_m, radius_m, rng):
    """A box, a ball or a 2 cm pole, slid towards the sweep until the rod misses it by that gap."""
    kind = rng.choice(["box", "sphere", "cylinder"])
    size = {"box": rng.uniform(0.05, 0.6, 3), "sphere": [0.1], "cylinder": [0.01, 1.5]}[kind]
    turn = Rotation.from_quat(rng.normal(size=4)).as_quat()
    away = rng.normal(size=3)
    away /= np.linalg.norm(away)
    centre_m = points_m[rng.integers(len(points_m))] + 4 * away
    for _ in range(200):
        obstacle = Obstacle("it", kind, np.array(size), (*centre_m, *turn))
        excess_m = true_distances_m(obstacle, points_m).min() - radius_m - gap_m
        if excess_m < 5e-4:
            break
        centre_m = centre_m - max(excess_m, 4e-4) * away
    return obstacle


def trial(name, model, seed, obstacles=5):
    """Return the clearances found for obstacles that the rod just touches, and that it spares."""
    rng = np.random.default_rng([seed, len(name)])
    gains = STIFF if seed % 2 else SOFT
    known_gains = None if seed % 2 else SOFT
    diameter_m = rods.RODS[name].beam.diameter_m
    plan = Move(HOME, HOME + rng.uniform(-0.7, 0.7, 7), rng.uniform(0.4, 1), rng.uniform(1, 2.5))
    problem = RetimingProblem.of(plan.plan(), rods.settings_for(name, known_gains), model)
    # Half of the moves keep their own timing, under which the rod swings far more.
    timing = retime(problem) if seed % 4 < 2 else problem.plan
    points_m = true_sweep_m(name, gains, timing)

    def clearance_m(gap_m):
        scene = Scene((obstacle_at(gap_m, points_m, diameter_m / 2, rng),))
        room = replace(problem.room, scene=scene, diameter_m=diameter_m)
        return replace(problem, room=room).clearance(timing).rod.distance_m

    return [[clearance_m(gap_m) for _ in range(obstacles)] for gap_m in (-0.001, SPARE_M)]


if __name__ == "__main__":
    print("rod; touching and accepted; 15 cm to spare and refused; least clearance found for those")
    for name in sys.argv[1:] or rods.RODS:
        touching, spared = np.hstack([trial(name, rods.fitted_model(name), k) for k in range(8)])
        counts = (
            f"{(touching > 0).sum()} of {len(touching)} | {(spared == 0).sum()} of {len(spared)}"
        )
        print(f"| {name} | {counts} | {100 * spared.min():.1f} cm |", flush=True)
