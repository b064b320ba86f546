"""From the optimiser's spline to a plan that may be run."""

from collections.abc import Sequence
from typing import Any

from prb_net_ros.common.errors import PlanError
from prb_net_ros.network.model import Model
from prb_net_ros.planning.checked_plan import envelope_warning, fields_of
from prb_net_ros.planning.gentle_move import period_s
from prb_net_ros.planning.problem import RetimingProblem
from prb_net_ros.planning.safety.checker import check
from prb_net_ros.planning.safety.limits import Limit
from prb_net_ros.planning.steering.spline import JointSpline

# A spline has so many knots in a period of the rod, and they are this far apart at least and most.
_KNOTS_A_PERIOD = 6
_MIN_STEP_S = 0.07
_MAX_STEP_S = 0.125


def knot_step_s(model: Model) -> float:
    """Return the time between the knots of a spline for this rod."""
    return round(min(max(period_s(model) / _KNOTS_A_PERIOD, _MIN_STEP_S), _MAX_STEP_S), 3)


def checked_fields(
    problem: RetimingProblem, spline: JointSpline, limits: Sequence[Limit]
) -> dict[str, Any]:
    """Return the fields of a `CheckedPlan`, but for its swing.

    Raises:
        PlanError: The independent checker finds a breach, or something would touch.
    """
    plan = spline.plan()
    if breaches := check(plan, problem.rod.arm, limits):
        raise PlanError(f"no motion was found that keeps the limits: {breaches[0]}")
    clearance = problem.clearance(plan)
    if clearance.touches:
        raise PlanError(str(clearance))
    warnings = *problem.warnings, *clearance.warnings, envelope_warning(problem.rod, plan)
    return fields_of(plan) | {"clearance": clearance, "warnings": tuple(filter(None, warnings))}
