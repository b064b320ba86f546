"""The Jacobian of the tip's path by a plan's waypoints, by finite differences in one batch."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from prb_net_ros.arm.plan import JointPlan, Plan
from prb_net_ros.common.errors import PlanError
from prb_net_ros.geometry import rotations
from prb_net_ros.geometry.rotations import Array

# In metres and radians: well above the network's rounding, well below its curvature.
_DIFFERENCE_STEP = 5e-4
# The quaternions of a turn by that step about x, y and z.
_TURNS = np.column_stack(
    [np.sin(_DIFFERENCE_STEP / 2) * np.eye(3), np.full(3, np.cos(_DIFFERENCE_STEP / 2))]
)
# Each waypoint adds a candidate for each direction, so this bounds its memory.
MAX_WAYPOINTS = 200
# Three shifts, then three turns.
_POSE_DIRECTIONS = 6


def _perturbed(plan: Plan, values: Array, is_rate: bool) -> Array:
    """Return each waypoint moved a little in each direction, as `[waypoint, direction, ...]`."""
    if isinstance(plan, JointPlan):
        if is_rate:
            return np.repeat(values, plan.joint_count, axis=1)
        return values + _DIFFERENCE_STEP * np.eye(plan.joint_count)
    moved = np.repeat(values, _POSE_DIRECTIONS, axis=1)
    if not is_rate:
        moved[:, :3, :3] += _DIFFERENCE_STEP * np.eye(3)
        moved[:, 3:, 3:] = rotations.multiply(_TURNS, values[..., 3:])
        return moved
    # q̇ = ½ ω q for the same ω in the world, before and after a turn about the world's axes.
    xyzw = plan.values[..., 3:]
    half_spin = rotations.multiply(values[..., 3:], xyzw * rotations.CONJUGATE)
    moved[:, 3:, 3:] = rotations.multiply(half_spin, rotations.multiply(_TURNS, xyzw))
    return moved


def sensitivity(plan: Plan, positions_under: Callable[[Plan], Array]) -> Array:
    """Return the Jacobian `[row, xyz, waypoint, direction]`, by forward differences."""
    points = len(plan.times_s)
    if plan.batched or points > MAX_WAYPOINTS:
        raise PlanError(f"a sensitivity needs one plan of at most {MAX_WAYPOINTS} waypoints")
    directions = plan.joint_count if isinstance(plan, JointPlan) else _POSE_DIRECTIONS

    def candidates(values: Array, is_rate: bool) -> Array:
        """The plan itself, then one candidate for each waypoint and direction."""
        batch = np.repeat(values, 1 + points * directions, 1)
        moved = _perturbed(plan, values, is_rate)
        for point in range(points):
            first = 1 + point * directions
            batch[point, first : first + directions] = moved[point]
        return batch

    rates: dict[str, Any] = {}
    if plan.rates is not None:
        rates["rates"] = candidates(plan.rates, is_rate=True)
    if plan.second_rates is not None:
        rates["second_rates"] = candidates(plan.second_rates, is_rate=True)
    nudged = replace(plan, values=candidates(plan.values, is_rate=False), batched=True, **rates)
    paths = positions_under(nudged)
    jacobian = np.moveaxis((paths[1:] - paths[0]) / _DIFFERENCE_STEP, 0, -1)
    return jacobian.reshape(-1, 3, points, directions)
