"""A short move that stops the rod's swing, and leaves the arm where it was."""

import math
from dataclasses import dataclass

import numpy as np

from prb_net_ros.common.errors import PlanError
from prb_net_ros.planning.checked_plan import CheckedPlan
from prb_net_ros.planning.expected_error import friction_error_m
from prb_net_ros.planning.gentle_move import period_s
from prb_net_ros.planning.problem import RetimingProblem
from prb_net_ros.planning.safety.limits import JointRange
from prb_net_ros.planning.steering.optimiser import optimise
from prb_net_ros.planning.steering.result import checked_fields, knot_step_s
from prb_net_ros.planning.steering.spline import JointSpline
from prb_net_ros.planning.steering.steer import rest_task
from prb_net_ros.planning.steering.tasks import ROW_S, Task
from prb_net_ros.planning.swing import SWING_S, JointsAt, rms_swing_m, standing

# No joint moves further than this.
REACH_RAD = 0.2
# The move takes so many periods of the rod, and this long at least and at most.
_PERIODS = 1.3
_MIN_MOVE_S = 1.0
_MAX_MOVE_S = 2.2
MAX_WAIT_S = 5.0
# A swing during the move costs this fraction of one after it. That keeps the move from throwing the
# rod further out before it stops it.
_DURING_THE_MOVE = 0.1


@dataclass(frozen=True)
class CalmingPlan(CheckedPlan):
    """A joint plan that `calm` returns. It holds the arm until its move is due.

    Attributes:
        swing_before_m: The tip's predicted RMS swing over the 2 s after it, if it is not run.
    """

    swing_before_m: float = 0.0


def _swing_m(problem: RetimingProblem, joints_at: JointsAt, from_s: float) -> float:
    times_s = from_s + np.arange(0, SWING_S, ROW_S)
    return float(rms_swing_m(problem.rod.roll_out(joints_at, times_s).position[:, 0]))


def free_swing_m(problem: RetimingProblem) -> float:
    """Return the tip's RMS swing over the next 2 s, if the arm stays where it is."""
    return _swing_m(problem, standing(problem.plan.values[0, 0]), 0.0)


def least_swing_m(problem: RetimingProblem) -> float:
    """Return the swing that the joints' friction keeps any move from removing."""
    start_rad = problem.plan.values[0, 0]
    tip_m = problem.rod.roll_out(standing(start_rad), np.zeros(1)).position[0, 0]
    return 2 * friction_error_m(problem.rod.loaded, start_rad, tip_m)


def calm(problem: RetimingProblem, wait_s: float) -> CalmingPlan:
    """Return the move that leaves the least swing. It holds only if it runs exactly on time.

    Args:
        problem: The arm standing at its command, with the rod as it is measured at the time 0.
        wait_s: When the move begins.

    Raises:
        PlanError: No move is safe.
    """
    if not 0 <= wait_s <= MAX_WAIT_S:
        raise PlanError(f"wait_s must be from 0 to {MAX_WAIT_S:g}, not {wait_s}")
    rod = problem.rod
    if not problem.is_measured:
        raise PlanError("the arm does not stand at its command, so the rod's swing is not known")
    start_rad = problem.plan.values[0, 0]
    period = period_s(rod.model)
    move_s = min(max(_PERIODS * period, _MIN_MOVE_S), _MAX_MOVE_S)
    still = JointSpline.standing(start_rad, move_s, knot_step_s(rod.model), round(wait_s, 3))
    limits = [*problem.limits, JointRange(start_rad - REACH_RAD, start_rad + REACH_RAD, "calm")]
    tasks = [
        Task.be_still(still.begin_s, still.end_s, _DURING_THE_MOVE * period / (2 * math.pi)),
        rest_task(rod, still.end_s),
    ]
    spline = optimise(rod, still, tasks, limits).spline
    return CalmingPlan(
        **checked_fields(problem, spline, limits),
        swing_before_m=_swing_m(problem, still.joints_at, still.end_s),
        swing_after_m=_swing_m(problem, spline.joints_at, still.end_s),
    )
