"""The limits that a retimed motion must keep, and its waypoints for a trajectory controller."""

from dataclasses import dataclass

import numpy as np

from prb_net_ros.base_motion.interpolation import waypoint_trajectory
from prb_net_ros.base_motion.plan import Plan
from prb_net_ros.geometry.arm import Arm
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.retiming.swing import JointsAt

# Waypoints start this far apart, as MoveIt's do. An interval is halved, up to this often, until the
# controller's quintic is within these of the motion's position and acceleration at every check.
_FIRST_STEP_S, _HALVINGS, _CHECKS = 0.1, 4, 12
_NEAR_RAD, _NEAR_SHARE = 1e-4, 0.015
# Less backward speed than this moves no encoder by a count.
_BACKWARD_RAD_S = 1e-5


@dataclass(frozen=True)
class Limits:
    """A share of the arm's limits, and further bounds on each joint's speed and acceleration."""

    arm: Arm
    scale: float
    speed_rad_s: Array
    acceleration_rad_s2: Array

    def usage(self, joints: Array) -> Array:
        """Return `[speed or acceleration, ..., joint]` as signed shares of their limits."""
        speed = np.minimum(self.scale * self.arm.speed_limit_rad_s(*joints[:2]), self.speed_rad_s)
        acceleration = np.minimum(
            self.scale * self.arm.acceleration_rad_s2, self.acceleration_rad_s2
        )
        return np.array([joints[1] / speed, joints[2] / acceleration])


def waypoints(joints_at: JointsAt, stops_s: Array, limits: Limits) -> Plan | None:
    """Sample a motion that is at rest at `stops_s`, the first of which is 0 and the last its end.

    Returns None if the motion, as the controller interpolates it, would break the limits.
    """
    pieces = np.ceil(np.diff(stops_s) / _FIRST_STEP_S).astype(int)
    times_s = np.unique(
        np.concatenate(list(map(np.linspace, stops_s, stops_s[1:], pieces + 1))).round(6)
    )
    shares = np.linspace(0, 1 - 1e-6, _CHECKS)
    for halving in range(_HALVINGS + 1):
        knots = joints_at(times_s)
        knots[1:, [0, -1]] = 0
        plan = Plan(times_s, None, knots[0], knots[1], True, False, knots[2])
        steps_s = np.diff(times_s)
        at_s = (times_s[:-1, None] + steps_s[:, None] * shares).ravel()
        run, wanted = waypoint_trajectory(plan, 0.0, 0.0, None).at_own(at_s), joints_at(at_s)
        direction = wanted[1] / (np.linalg.norm(wanted[1], axis=-1, keepdims=True) + 1e-12)
        backward = (run[1] * direction).sum(-1) < -_BACKWARD_RAD_S
        astray = np.linalg.norm(run[0] - wanted[0], axis=-1) > _NEAR_RAD
        usage = abs(limits.usage(run)).max(-1)
        rough = (usage[1] > 1) & (usage[1] > abs(limits.usage(wanted)[1]).max(-1) + _NEAR_SHARE)
        poor = (backward | astray | rough).reshape(-1, _CHECKS).any(1)
        if not poor.any() or halving == _HALVINGS:
            break
        times_s = np.union1d(times_s, (times_s[:-1] + steps_s / 2)[poor].round(6))
    accelerations = run[2].reshape(-1, _CHECKS, 7)
    jerks = abs(np.diff(accelerations, axis=1)) / (steps_s[:, None, None] * shares[1])
    # A quintic's jerk peaks at its ends, at up to twice these differences.
    smooth = (2 * jerks < limits.scale * limits.arm.jerk_rad_s3).all()
    return plan if smooth and usage.max() < 0.995 and not astray.any() else None
