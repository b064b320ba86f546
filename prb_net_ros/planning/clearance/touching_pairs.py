"""Which shapes of a described arm lie against each other by design, and so are no contact."""

import itertools
from functools import lru_cache

import numpy as np

from prb_net_ros.arm.arm import Arm
from prb_net_ros.arm.kinematics import LinkFrames
from prb_net_ros.arm.shapes import BASE, Shape

_POSES = 60


def _is_within(distance_m: float, pair: tuple[Shape, Shape], frames: LinkFrames, row: int) -> bool:
    import fcl

    solids = []
    for shape in pair:
        place = fcl.Transform()
        if shape.link != BASE:
            index = row, shape.link - 1
            place = fcl.Transform(frames.rotations[index], frames.origins_m[index])
        solids.append(fcl.CollisionObject(shape.hull, place))
        distance_m += shape.radius_m + shape.error_m
    return bool(fcl.collide(*solids) or fcl.distance(*solids) < distance_m)


@lru_cache(maxsize=4)
def always_near(
    arm: Arm, shapes: tuple[Shape, ...], distance_m: float
) -> tuple[tuple[Shape, Shape], ...]:
    """Return the pairs, other than neighbours, that are this near in each of many random poses.

    MoveIt's set-up assistant finds the pairs to ignore in the same way.
    """
    size = _POSES, arm.joint_count
    joints_rad = np.random.default_rng(0).uniform(arm.position_min_rad, arm.position_max_rad, size)
    frames = LinkFrames.of(arm, joints_rad)
    pairs = [(a, b) for a, b in itertools.permutations(shapes, 2) if a.link < b.link - 1]
    return tuple(
        pair
        for pair in pairs
        if all(_is_within(distance_m, pair, frames, row) for row in range(_POSES))
    )
