"""Retiming a plan, and saying what came of it. Every result has passed the checker."""

import math
from dataclasses import dataclass, fields, replace
from enum import Enum

import numpy as np

from prb_net_ros.arm.arm import CREEP_RAD_S
from prb_net_ros.arm.franka import FR3
from prb_net_ros.arm.plan import MAX_POINTS, JointPlan
from prb_net_ros.common.errors import PlanError
from prb_net_ros.planning.checked_plan import CheckedPlan, envelope_warning
from prb_net_ros.planning.clearance.limit import Clearances
from prb_net_ros.planning.problem import MAX_DURATION_S, RetimingProblem
from prb_net_ros.planning.retiming.noise import without_noise
from prb_net_ros.planning.retiming.overshoot import check_overshoot
from prb_net_ros.planning.retiming.path import MIN_LENGTH_RAD
from prb_net_ros.planning.retiming.search import Attempt, DurationSearch
from prb_net_ros.planning.retiming.stops import PlanSamples
from prb_net_ros.planning.safety.checker import ROUNDING
from prb_net_ros.planning.safety.limits import JointRange
from prb_net_ros.planning.swing import Swing, free_swing, joint_trajectory

# A result that takes this many times as long as its plan says why.
_MAX_SILENT_SLOWDOWN = 2.0
# The limits are not the cause of that if they allow this fraction of its duration.
_WELL_WITHIN = 0.8
# A joint may move this far where its speed limit is zero, since that is noise.
_NOISE_RAD = 1e-4


class Outcome(Enum):
    """What retiming did. A plan that is not safe as it is and cannot be made so is refused."""

    RETIMED = "the swing is smaller"
    MADE_SAFE = "the swing is no smaller, but the original breaks a limit"
    NO_GAIN = "the predicted swing is no smaller"
    TOO_SHORT = "no timing keeps the limits in that duration"
    NO_MOTION = "the plan does not move the arm"


@dataclass(frozen=True)
class RetimedPlan(CheckedPlan):
    """A joint plan that `retime` returns.

    Attributes:
        swing_before_m: The tip's predicted RMS swing over the 2 s after the original plan.
        retimed: False if this is the original. `outcome` and `warnings` then say why.
        outcome: What retiming did.
    """

    swing_before_m: float = 0.0
    retimed: bool = False
    outcome: Outcome = Outcome.NO_GAIN


class ContactError(PlanError):
    """Something would touch under `plan`, which is the timing that retiming chose."""

    def __init__(self, clearance: Clearances, plan: JointPlan) -> None:
        super().__init__(str(clearance))
        self.clearance = clearance
        self.plan = plan


def _refuse_out_of_range(problem: RetimingProblem, samples: PlanSamples) -> None:
    """Raise `PlanError` if the path goes where no timing can take the arm."""
    arm = problem.rod.arm
    hint = ""
    if arm is FR3:
        hint = "; if the robot runs system 5.9 or later, set robot.arm: fr3_5_9"
    for limit in problem.limits:
        if not isinstance(limit, JointRange):
            continue
        usage = limit.usage_at(samples.joints_rad)
        row, column = np.unravel_index(np.argmax(usage), usage.shape)
        if usage[row, column] > 1 + ROUNDING:
            text = limit.describe_at(samples.joints_rad[row], int(column))
            raise PlanError(f"at {samples.times_s[row]:.2f} s, {text}{hint}")
    steps_rad = np.diff(samples.joints_rad, axis=0)
    is_barred = arm.speed_limit_rad_s(samples.joints_rad[1:], steps_rad) <= CREEP_RAD_S
    barred_rad = np.where(is_barred, abs(steps_rad), 0.0).sum(0)
    if barred_rad.max() > _NOISE_RAD:
        joint = int(np.argmax(barred_rad))
        raise PlanError(
            f"joint {joint + 1} comes so near the end of its range on the {arm.name}, "
            f"{arm.position_min_rad[joint]:.4f} to {arm.position_max_rad[joint]:.4f} rad, that its "
            f"speed limit is zero{hint}"
        )


def _why_so_long(
    problem: RetimingProblem, search: DurationSearch, duration_s: float, swing: Swing
) -> str | None:
    """Return the cause, if the duration that was found is over twice the plan's."""
    if duration_s <= _MAX_SILENT_SLOWDOWN * search.planned_s:
        return None
    breaches = problem.breaches
    if search.needed_s() < _WELL_WITHIN * duration_s:
        cause = f"the rod swings with a period of {swing.period_s:.2g} s, and needs that to settle"
    elif breaches and breaches[0].limit is not None:
        cause = f"the original breaks a limit: {breaches[0]}"
    else:
        stops = len(search.path.legs) - 1
        cause = f"the arm must slow down for the path's bends, and stop at {stops} corners"
    return f"it takes {duration_s:.3g} s in place of {search.planned_s:.3g}, because {cause}"


def _result(
    problem: RetimingProblem, outcome: Outcome, before: Swing, found: Attempt, warning: str | None
) -> RetimedPlan:
    plan = problem.plan
    swing_after_m = before.rms_m
    retimed = outcome in (Outcome.RETIMED, Outcome.MADE_SAFE)
    if retimed:
        assert found.plan is not None
        plan = replace(found.plan, times_s=found.plan.times_s + problem.lead_in_s)
        swing_after_m = problem.rod.promised_m(found.swing_m, before.rms_m)
    if len(plan.times_s) > MAX_POINTS:
        raise PlanError(f"its path is so winding that it needs over {MAX_POINTS} waypoints")
    clearance = problem.clearance(plan)
    if clearance.touches:
        raise ContactError(clearance, plan)
    warnings = (
        warning,
        *problem.warnings,
        *clearance.warnings,
        envelope_warning(problem.rod, plan),
    )
    return RetimedPlan(
        **{entry.name: getattr(plan, entry.name) for entry in fields(JointPlan)},
        swing_before_m=before.rms_m,
        swing_after_m=swing_after_m,
        retimed=retimed,
        warnings=tuple(filter(None, warnings)),
        outcome=outcome,
        clearance=clearance,
    )


def _original(
    problem: RetimingProblem, outcome: Outcome, reason: str, before: Swing
) -> RetimedPlan:
    if problem.breaches:
        raise PlanError(f"{reason}. The original is not safe either: {problem.breaches[0]}")
    return _result(problem, outcome, before, Attempt(None), f"{reason}, so the original is kept")


def _better_of(
    problem: RetimingProblem, before: Swing, found: Attempt, warning: str | None
) -> RetimedPlan:
    """Return the new timing if it swings less or the original is unsafe, and else the original."""
    if found.swing_m < before.rms_m:
        return _result(problem, Outcome.RETIMED, before, found, warning)
    if problem.breaches:
        warning = warning or f"{Outcome.MADE_SAFE.value}: {problem.breaches[0]}"
        return _result(problem, Outcome.MADE_SAFE, before, found, warning)
    return _original(problem, Outcome.NO_GAIN, Outcome.NO_GAIN.value, before)


def retime(
    problem: RetimingProblem, duration_s: float | None = None, harmless_m: float = 0.0
) -> RetimedPlan:
    """Return the problem's plan with the timing that leaves the least swing.

    Args:
        problem: The plan, the rod and the limits.
        duration_s: The time of the last point. By default the plan's own if that is enough to
            settle the rod, and else the shortest that is.
        harmless_m: A swing that is not worth a longer move or a longer search.

    Raises:
        PlanError: Neither a new timing nor the original keeps the limits. It names the cause.
        ContactError: The arm or the rod would touch something. This is a `PlanError` too.
    """
    if duration_s is not None and not 0 < duration_s <= MAX_DURATION_S:
        raise PlanError(
            f"duration_s must be above 0 and at most {MAX_DURATION_S:g}, not {duration_s}"
        )
    plan = problem.plan
    rod = problem.rod
    planned = joint_trajectory(plan)
    samples = PlanSamples.of(planned, plan.times_s)
    _refuse_out_of_range(problem, samples)
    problem = replace(problem, warnings=(*problem.warnings, *check_overshoot(samples)))
    before = free_swing(rod, planned)
    if not math.isfinite(before.rms_m):
        raise PlanError("the model's forecast for this plan is not finite")
    smooth = without_noise(plan)
    if PlanSamples.of(joint_trajectory(smooth), smooth.times_s).distances_rad[-1] < MIN_LENGTH_RAD:
        return _original(problem, Outcome.NO_MOTION, Outcome.NO_MOTION.value, before)

    search = DurationSearch(problem, samples, smooth, before.rms_m, before.period_s, harmless_m)
    if duration_s is not None:
        found = search.attempt(duration_s - problem.lead_in_s)
    elif before.rms_m <= search.enough_m and not problem.breaches:
        found = search.attempt(search.planned_s)
        if found.plan is None:
            return _original(problem, Outcome.NO_GAIN, "it hardly swings", before)
    else:
        found = search.shortest()

    if found.plan is None:
        tried = "every duration tried" if duration_s is None else f"{duration_s:g} s"
        reason = f"{tried} is too short for this path within the limits ({found.failure})"
        return _original(problem, Outcome.TOO_SHORT, reason, before)
    warning = None
    if duration_s is None:
        warning = _why_so_long(problem, search, float(found.plan.times_s[-1]), before)
    return _better_of(problem, before, found, warning)
