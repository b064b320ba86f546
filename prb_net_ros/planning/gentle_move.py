"""A straight move between two poses, at a pace that suits the rod."""

import math

import numpy as np

from prb_net_ros.arm.arm import Arm
from prb_net_ros.arm.plan import JointPlan, quintic_plan, rounded_for_a_goal
from prb_net_ros.compliance.pendulum import pendulum_of
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.network.model import Model

# The move is planned to take at least this many periods of the rod.
_PERIODS = 1.6
# It uses at most this fraction of the arm's limits.
_LIMIT_FRACTION = 0.3
# A minimum-jerk move of 1 in 1 s has this peak speed and this peak acceleration.
_PEAK_SPEED = 1.875
_PEAK_ACCELERATION = 5.774


def period_s(model: Model) -> float:
    """Return the period of the rod's first mode, when its clamp is level."""
    pendulum = pendulum_of(model)
    stiffness_1_s2 = math.hypot(*pendulum.spring_1_s2, pendulum.inertia.gravity_1_s2)
    return 2 * math.pi / math.sqrt(stiffness_1_s2)


def gentle_move(
    model: Model, arm: Arm, start_rad: Array, goal_rad: Array, slowdown: float = 1.0
) -> JointPlan:
    """Return a minimum-jerk move along the straight line in joint space, slow for this rod."""
    turns_rad = abs(goal_rad - start_rad) / _LIMIT_FRACTION
    duration_s = max(
        _PERIODS * period_s(model),
        (_PEAK_SPEED * turns_rad / arm.speed_rad_s).max(),
        math.sqrt((_PEAK_ACCELERATION * turns_rad / arm.acceleration_rad_s2).max()),
    )
    joints = np.zeros((3, 2, arm.joint_count))
    joints[0] = start_rad, goal_rad
    return quintic_plan(
        np.array([0.0, round(slowdown * duration_s, 2)]), rounded_for_a_goal(joints)
    )
