"""The Jacobian of the tip's path by a plan's waypoints, by finite differences in one batch."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from prb_net_ros.base_motion.plan import Plan
from prb_net_ros.errors import PlanError
from prb_net_ros.geometry import rotations
from prb_net_ros.geometry.rotations import Array

# In metres and radians: well above the network's rounding, well below its curvature.
_DIFFERENCE_STEP = 5e-4
_TURNS = np.column_stack(
    [np.sin(_DIFFERENCE_STEP / 2) * np.eye(3), np.full(3, np.cos(_DIFFERENCE_STEP / 2))]
)
# Each waypoint adds up to 7 candidates to one batch, so this bounds its memory.
MAX_WAYPOINTS = 200


def _perturbed(plan: Plan, values: Array, is_rate: bool) -> Array:
    """`[waypoint, direction, 7]`: each waypoint moved a little in each of its directions."""
    if plan.in_joints:
        step = 0.0 if is_rate else _DIFFERENCE_STEP
        return values + step * np.eye(7)
    moved = np.repeat(values, 6, axis=1)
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
    directions = 7 if plan.in_joints else 6

    def candidates(values: Array, is_rate: bool) -> Array:
        """The plan itself, then one candidate for each waypoint and direction."""
        batch = np.repeat(values, 1 + points * directions, 1)
        moved = _perturbed(plan, values, is_rate)
        for point in range(points):
            batch[point, 1 + point * directions : 1 + (point + 1) * directions] = moved[point]
        return batch

    rates, accelerations = (
        None if x is None else candidates(x, True) for x in (plan.rates, plan.second_rates)
    )
    values = candidates(plan.values, False)
    paths = positions_under(
        replace(plan, values=values, rates=rates, second_rates=accelerations, batched=True)
    )
    jacobian = np.moveaxis((paths[1:] - paths[0]) / _DIFFERENCE_STEP, 0, -1)
    return jacobian.reshape(-1, 3, points, directions)
