"""A move that leaves the rod's tip at rest at a given point, and touches nothing on its way."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from prb_net_ros.arm.plan import JointPlan
from prb_net_ros.common.errors import ModelError, PlanError
from prb_net_ros.compliance.loaded_arm import LoadedArm
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.network.model import Model
from prb_net_ros.planning.checked_plan import fields_of
from prb_net_ros.planning.clearance.body import POSSIBLE_HAND
from prb_net_ros.planning.clearance.distance import least_clearance
from prb_net_ros.planning.clearance.limit import ClearanceLimit
from prb_net_ros.planning.clearance.parts import Sweep
from prb_net_ros.planning.clearance.scene import Scene
from prb_net_ros.planning.clearance.whole_rod import least_tip_margin_m
from prb_net_ros.planning.expected_error import expected_error_m
from prb_net_ros.planning.gentle_move import gentle_move
from prb_net_ros.planning.problem import Measurement, RetimingProblem, mount_on_flange
from prb_net_ros.planning.reaching import USUAL_TURN_RAD, Candidate, Reach, RestingTip
from prb_net_ros.planning.retiming.retime import ContactError, RetimedPlan, retime
from prb_net_ros.planning.safety.rig_limits import arm_and_limits
from prb_net_ros.planning.swing import held, joint_trajectory, standing
from prb_net_ros.settings import Settings

# A move that takes this many times as long hardly bends the rod.
_SLOWLY = 2.5
# No model places the tip better than this fraction of the length, so a smaller swing is harmless.
_HARMLESS_OF_LENGTH = 1e-3


@dataclass(frozen=True)
class PlacedPlan(RetimedPlan):
    """A retimed move, and the RMS distance from the point at which the tip is expected to rest."""

    expected_error_m: float = 0.0


def _require_tracker(model: Model) -> None:
    if not model.is_tracker:
        raise ModelError(
            f"{model.name} needs a marker; place needs a tracker, such as `fit` writes"
        )


def loaded_arm(
    settings: Settings,
    model: Model,
    joints_rad: Array,
    joint_prefix: str | None = None,
    measured: Measurement | None = None,
) -> LoadedArm | None:
    """Return the model of the arm under its controller, if the settings have gains."""
    arm, _ = arm_and_limits(settings, joint_prefix)
    mount = mount_on_flange(settings, arm, joints_rad, measured)
    return LoadedArm.of(settings, model, arm, mount)


def move_joints(
    goal_rad: Array,
    start_rad: Array,
    settings: Settings,
    model: Model,
    joint_prefix: str | None = None,
    measured: Measurement | None = None,
    scene: Scene | None = None,
) -> RetimedPlan:
    """Return the retimed straight move between two commanded poses.

    `RetimingProblem.of` describes the other arguments.

    Raises:
        PlanError: The move is not safe.
    """
    _require_tracker(model)
    arm, _ = arm_and_limits(settings, joint_prefix)
    plan = gentle_move(model, arm, start_rad, goal_rad)
    return retime(RetimingProblem.of(plan, settings, model, joint_prefix, measured, scene))


class _FreeMoveSearch:
    """The search for a pose that reaches a point, and to which the straight move is free."""

    def __init__(self, problem: RetimingProblem, reach: Reach) -> None:
        self._problem = problem
        self._reach = reach
        self._start_rad = problem.plan.values[0, 0]
        self._refusals: list[str] = []

    def _move(self, goal_rad: Array, slowdown: float = 1.0) -> JointPlan:
        rod = self._problem.rod
        return gentle_move(rod.model, rod.arm, self._start_rad, goal_rad, slowdown)

    def _is_arm_free(self, room: ClearanceLimit, goal_rad: Array) -> bool:
        """Return whether the arm has room to spare on its way, and at the goal."""
        cautious = replace(room, is_given_path=False)
        plan = self._move(goal_rad)
        joints_at = held(joint_trajectory(plan))
        found = cautious.of_arm(joints_at, plan.times_s[-1])
        # An arm that stands very near to something may leave it.
        starts_near = found.touches and cautious.of_arm(standing(self._start_rad), 0.0).touches
        if starts_near and not cautious.of_arm(standing(goal_rad), 0.0).touches:
            found = room.of_arm(joints_at, plan.times_s[-1])
        if found.touches:
            self._refusals.append(str(found))
        return not found.touches

    def _is_promising(self, room: ClearanceLimit, candidate: Candidate) -> bool:
        """Return whether a slow move is free. That is far quicker to tell than to retime it."""
        if not self._is_arm_free(room, candidate.joints_rad):
            return False
        nearly = self._reach.nearly(candidate)
        if nearly is None:
            return False
        found = self._problem.clearance(self._move(nearly.joints_rad, _SLOWLY))
        if found.touches:
            self._refusals.append(str(found))
        return not found.touches

    def _attempt(self, room: ClearanceLimit, candidate: Candidate) -> RetimedPlan | None:
        """Return the move at the usual pace or else slowly, if nothing touches in it."""
        # The first pose nearly always does, and most others do not.
        if self._refusals and not self._is_promising(room, candidate):
            return None
        goal = self._reach.exactly(candidate)
        if goal is None or not self._is_arm_free(room, goal.joints_rad):
            return None
        for slowdown in 1.0, _SLOWLY:
            problem = replace(self._problem, plan=self._move(goal.joints_rad, slowdown))
            try:
                return retime(problem, None, _HARMLESS_OF_LENGTH * problem.rod.model.card.length_m)
            except ContactError as error:
                self._refusals.append(str(error))
        return None

    def _require_a_clear_start(self) -> None:
        found = self._problem.room.along(self._problem.rod, standing(self._start_rad), 0.0)
        if found.touches:
            raise PlanError(f"the arm's start pose is not clear: {found}")

    def move(self) -> RetimedPlan:
        """Return the first free move. One that would be free for a Hand too comes first."""
        room = self._problem.room
        candidates: list[Candidate] = []
        for candidate in self._reach.candidates():
            if found := self._attempt(room, candidate):
                return found
            if not candidates:
                self._require_a_clear_start()
            candidates.append(candidate)
        if not self._refusals:
            raise PlanError(self._reach.out_of_reach())
        if any(POSSIBLE_HAND in refusal for refusal in self._refusals):
            room = replace(room, body=room.body.without_possible_hand())
            for candidate in candidates:
                if found := self._attempt(room, candidate):
                    return found
        certain = [refusal for refusal in self._refusals if POSSIBLE_HAND not in refusal]
        raise PlanError(
            f"none of the {len(candidates)} poses that were tried has a free, straight move. On "
            f"the way to one of the nearest, {(certain or self._refusals)[0]}"
        )


def _require_a_clear_point(point_m: Array, problem: RetimingProblem) -> None:
    """Raise `PlanError` if the tip would touch something at the point, whatever the pose."""
    margin_m = least_tip_margin_m(problem.rod.model.card, problem.room.diameter_m)
    tip = Sweep(np.arange(2.0), np.tile(point_m, (2, 2, 1)), np.full((2, 2), margin_m))
    if (found := least_clearance(tip, problem.room.scene)).touches:
        raise PlanError(
            f"at that point, the rod would touch {found.name}, allowing {100 * margin_m:.1f} cm "
            "for its thickness and the model's error"
        )


def place(
    point_m: ArrayLike,
    start_rad: Array,
    settings: Settings,
    model: Model,
    joint_prefix: str | None = None,
    measured: Measurement | None = None,
    scene: Scene | None = None,
) -> PlacedPlan:
    """Return the retimed move from the command `start_rad` that rests the tip at `point_m`.

    The point is in the robot's frame. `RetimingProblem.of` describes the other arguments.

    Raises:
        PlanError: The point is out of reach, or no move to it was found that touches nothing.
    """
    try:
        point = np.array(point_m, float)
    except (TypeError, ValueError):
        point = np.empty(0)
    if point.shape != (3,) or not np.isfinite(point).all():
        raise PlanError("the point must be three finite numbers: x, y and z in metres")
    _require_tracker(model)
    problem = RetimingProblem.standing(start_rad, settings, model, joint_prefix, measured, scene)
    _require_a_clear_point(point, problem)
    rod = problem.rod
    tip = RestingTip(rod, start_rad)
    result = _FreeMoveSearch(problem, Reach(tip, point, problem.limits)).move()

    goal_rad = result.positions[-1]
    values = fields_of(result)
    if (turn_rad := abs(goal_rad - start_rad).max()) > USUAL_TURN_RAD + 1e-3:
        values["warnings"] += (f"no nearer pose was found, so a joint turns by {turn_rad:.2f} rad",)
    return PlacedPlan(**values, expected_error_m=expected_error_m(rod, goal_rad, point))
