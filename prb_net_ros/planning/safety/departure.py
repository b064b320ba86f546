"""Whether an arm may set off on a goal now, and the goal as it will then be run.

A controller leads in to a later first point from the *measured* joints, which would drop the
setpoint by the arm's sag. So every goal leaves here with a first point at 0 s.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from prb_net_ros.arm.plan import JointPlan
from prb_net_ros.common.errors import PlanError
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.planning.safety import checker
from prb_net_ros.planning.safety.arm_state import ArmState, worst_joint
from prb_net_ros.planning.safety.checker import MAX_SPEED_STEP_RAD_S, START_TOLERANCE_RAD
from prb_net_ros.planning.safety.limits import arm_limits

# A step of this size in the setpoint is lost in the controller's own error.
_MAX_STEP_RAD = 2e-4
# A setpoint that is further from the first point gets this long to glide there.
_GLIDE_S = 0.3
_MOVE_THERE = "`prb-net place --joints` moves it there"


class Departure(NamedTuple):
    """The plan to send, and what to tell the user.

    Attributes:
        plan: It starts at 0 s.
        reach_rad: Each joint's largest distance from its start.
        notes: What has been changed or assumed.
        warnings: What is amiss.
    """

    plan: JointPlan
    reach_rad: Array
    notes: list[str]
    warnings: list[str]


class _Start(NamedTuple):
    """A plan, the setpoint that it is to start from, and a note on that."""

    plan: JointPlan
    setpoint_rad: Array
    note: str | None = None


def _require_near(plan: JointPlan, start_rad: Array, verb: str, remedy: str) -> None:
    first_rad = plan.values[0, 0]
    joint = worst_joint(first_rad - start_rad, START_TOLERANCE_RAD)
    if joint is not None:
        raise PlanError(
            f"the arm is not at the goal's start: joint {joint + 1} {verb} "
            f"{start_rad[joint]:.3f} rad, and the first point has {first_rad[joint]:.3f}. {remedy}"
        )


def _from_reference(plan: JointPlan, measured_rad: Array, reference_rad: Array) -> _Start:
    """A goal that was made from the measured joints is raised by the sag, or the arm would sink."""
    first_rad = plan.values[0, 0]
    sag_rad = measured_rad - reference_rad
    is_from_measured = math.dist(first_rad, measured_rad) < math.dist(first_rad, reference_rad)
    if not is_from_measured or abs(sag_rad).max() <= _MAX_STEP_RAD:
        _require_near(plan, reference_rad, "is at", _MOVE_THERE)
        return _Start(plan, reference_rad)
    _require_near(plan, measured_rad, "is at", _MOVE_THERE)
    note = (
        f"the goal starts at the measured joints, which sag by up to {abs(sag_rad).max():.4f} rad. "
        "All its points are raised by that, so that the arm does not sink"
    )
    return _Start(replace(plan, values=plan.values - sag_rad), reference_rad, note)


def _without_reference(plan: JointPlan, state: ArmState) -> _Start:
    """The setpoint is taken to be as near to the first point as the rod's weight can explain."""
    compliance = state.compliance
    measured_rad = state.joints_rad
    if compliance.gains is None:
        remedy = f"{_MOVE_THERE}. If it only sags, give its gains and rod.mass"
        _require_near(plan, measured_rad, "is at", remedy)
        return _Start(plan, measured_rad)
    sag_rad = compliance.sag_rad(measured_rad, compliance.rod_kg)
    setpoint_rad = np.clip(plan.values[0, 0], measured_rad - sag_rad, measured_rad + sag_rad)
    if compliance.rod_kg:
        _require_near(plan, setpoint_rad, "is, allowing for its sag, no nearer than", _MOVE_THERE)
    else:
        _require_near(plan, setpoint_rad, "is at", f"{_MOVE_THERE}. If it only sags, set rod.mass")
    note = (
        "the controller publishes no reference, so the goal's first point is taken for it. If that "
        "point was measured, the arm will sink by its sag"
    )
    return _Start(plan, setpoint_rad, note)


def _through_moveit(plan: JointPlan, state: ArmState) -> _Start:
    """MoveIt takes only a goal that starts at the measured joints. The preview allows for that."""
    _require_near(plan, state.joints_rad, "is at", "Plan again")
    if state.compliance.gains is None:
        return _Start(plan, state.joints_rad)
    note = "MoveIt starts at the measured joints, so the arm will end below the plan by its sag"
    return _Start(plan, plan.values[0, 0], note)


def _led_in(plan: JointPlan, setpoint_rad: Array) -> JointPlan:
    """Return the plan with a first point at 0 s, from which the setpoint makes no step."""
    first_s = float(plan.times_s[0])
    since_first_s = plan.times_s - first_s
    if abs(plan.values[0, 0] - setpoint_rad).max() > _MAX_STEP_RAD:
        first_s = max(first_s, _GLIDE_S)
    if first_s <= checker.CONTROL_PERIOD_S:
        return replace(plan, times_s=since_first_s)
    return checker.with_lead_in(replace(plan, times_s=since_first_s + first_s), setpoint_rad)


def _ending_at_rest(plan: JointPlan) -> JointPlan:
    """Jazzy's controller rejects any last speed, and Humble's would go on commanding it."""
    if plan.rates is None:
        return plan
    last_rad_s = plan.rates[-1, 0]
    joint = worst_joint(last_rad_s, MAX_SPEED_STEP_RAD_S)
    if joint is not None:
        raise PlanError(
            f"the goal does not end at rest: joint {joint + 1} has {last_rad_s[joint]:.3g} rad/s "
            "at its last point. `prb-net retime` mends that"
        )
    rates = plan.rates.copy()
    rates[-1] = 0
    return replace(plan, rates=rates)


def prepare_departure(
    plan: JointPlan, state: ArmState, is_through_moveit: bool = False
) -> Departure:
    """Check a goal against the arm's limits, as it would run from where the arm is commanded.

    Raises:
        PlanError: The arm is not ready or not at the first point, or the goal breaks a limit.
    """
    state.require_ready()
    if is_through_moveit:
        start = _through_moveit(plan, state)
    elif state.reference_rad is None:
        start = _without_reference(plan, state)
    else:
        start = _from_reference(plan, state.joints_rad, state.reference_rad)
    plan = _ending_at_rest(_led_in(start.plan, start.setpoint_rad))

    arm = state.compliance.arm
    warnings = []
    for breach in checker.check(plan, arm, arm_limits(arm)):
        if breach.limit is not None:
            raise PlanError(f"the goal breaks a limit: {breach}")
        # Goals without velocities always have such steps, and effort controllers bear small ones.
        warnings.append(f"{breach}, which jolts the arm; `prb-net retime` smooths that")
    spline = checker.controller_spline(plan)
    if jolt := checker.worst_jolt(spline, arm):
        raise PlanError(f"the goal jolts the arm too hard: {jolt}. `prb-net retime` smooths that")
    if state.swing_warning:
        warnings.append(state.swing_warning)

    positions_rad = spline(checker.sample_times_s(plan.times_s))
    reach_rad = abs(positions_rad - start.setpoint_rad).max(0)
    return Departure(plan, reach_rad, [start.note] if start.note else [], warnings)
