"""Whether an arm may set off on a goal now, and the goal as it will then be run."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from prb_net_ros.base_motion.plan import Plan
from prb_net_ros.errors import PlanError
from prb_net_ros.geometry.arm import Arm
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.safety import checker
from prb_net_ros.safety.limits import arm_limits

# An arm stands if no joint moves further than `_STANDING_RAD` in this time.
WATCH_S = 0.3
_STANDING_RAD = 0.002
# A step of this size in the setpoint is lost in the controller's own error.
_MAX_STEP_RAD = 2e-4
# An arm that is further from the first point gets this long to glide there.
_GLIDE_S = 0.3


class Departure(NamedTuple):
    """The plan to send, each joint's largest distance from its start, and what is amiss."""

    plan: Plan
    reach_rad: Array
    warnings: list[str]


def is_moving(recent_rad: Array) -> bool:
    """Return whether the joints' recent angles, shape (n, 7), are those of a moving arm."""
    return bool(np.ptp(recent_rad, axis=0).max() > _STANDING_RAD)


def prepare_departure(plan: Plan, arm: Arm, recent_rad: Array) -> Departure:
    """Check a goal against the arm's limits, as it would run from where the arm stands.

    Args:
        plan: The goal's joint plan.
        arm: The arm.
        recent_rad: The joints' angles over the last `WATCH_S`, shape (n, 7).

    Raises:
        PlanError: The arm is moving or is not at the first point, or the goal breaks a limit.
    """
    if is_moving(recent_rad):
        joint = int(np.argmax(np.ptp(recent_rad, axis=0)))
        raise PlanError(f"the arm is moving (joint {joint + 1}); a goal must start from rest")
    joints_rad = recent_rad[-1]
    offsets_rad = abs(plan.values[0, 0] - joints_rad)
    if offsets_rad.max() > checker.START_TOLERANCE_RAD:
        joint = int(np.argmax(offsets_rad))
        raise PlanError(
            f"the arm is not at the goal's start: joint {joint + 1} is at {joints_rad[joint]:.3f} "
            f"rad, and the first point has {plan.values[0, 0, joint]:.3f}. Move it there, or make "
            "a goal whose first point is the arm's present pose"
        )
    if offsets_rad.max() > _MAX_STEP_RAD and plan.times_s[0] < _GLIDE_S:
        plan = replace(plan, times_s=plan.times_s - plan.times_s[0] + _GLIDE_S)

    as_run = plan
    if plan.times_s[0] > checker.CONTROL_PERIOD_S:
        as_run = checker.with_lead_in(plan, joints_rad)
    warnings = []
    for breach in checker.check(as_run, arm, arm_limits(arm)):
        if breach.limit is not None:
            raise PlanError(f"the goal breaks a limit: {breach}")
        # Goals without velocities always have such steps, and effort controllers bear them.
        warnings.append(f"{breach}, which jolts the arm; `prb-net retime` smooths that")
    spline = checker.controller_spline(as_run)
    positions_rad = spline(checker.sample_times_s(as_run.times_s))
    return Departure(plan, abs(positions_rad - joints_rad).max(0), warnings)
