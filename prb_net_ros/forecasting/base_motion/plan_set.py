"""The plans that are known: at most one timed plan, and the announced ones."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from prb_net_ros.arm.arm import Arm
from prb_net_ros.arm.interpolation import RobotState, interpolate
from prb_net_ros.arm.plan import Plan
from prb_net_ros.arm.trajectory import Trajectory
from prb_net_ros.common.errors import PlanError
from prb_net_ros.forecasting.base_motion.filtered_robot import FilteredRobot
from prb_net_ros.forecasting.base_motion.known_plan import KnownPlan
from prb_net_ros.forecasting.base_motion.tracking_noise import TrackingNoise
from prb_net_ros.geometry.poses import Floats
from prb_net_ros.settings import Settings

# Enough for a long Pilz sequence. Plans that have been run are forgotten first, then the oldest.
MAX_ANNOUNCED = 32
# Beyond this offset between the clocks, a plan's stamp shows which of them it is on.
_FAR_CLOCK_S = 10.0
# Timed plans that follow one another this quickly are a stream.
_STREAM_PERIOD_S = 0.25
# One and the same plan is a stream even at this period.
_REPEATED_WITHIN_S = 1.0
# A streamed plan that ends this soon is a servo's set-point.
_SET_POINT_REACH_S = 0.15
# A plan that ended longer ago than this has a stamp from another clock.
_MAX_OVERDUE_S = 1.0


class PlanSet:
    """The known plans, and what is needed of the robot to interpolate a plan.

    Plans that come before the robot's first sample wait for `admit_early`.
    """

    def __init__(self, settings: Settings, noise: TrackingNoise) -> None:
        self.arm = settings.arm
        self._noise = noise
        self.tool: Floats = settings.tool
        self.joints: Sequence[float] | None = None
        self.timed: KnownPlan | None = None
        self.announced: list[KnownPlan] = []
        self.timed_at_s = -math.inf
        self._early_timed: Plan | None = None
        self._early_announced: list[Plan] = []
        self._last_timed: Plan | None = None
        self._was_streamed = False
        self._clock_shift_s = 0.0

    @property
    def all(self) -> list[KnownPlan]:
        """The timed plan, then the announced ones from the newest."""
        if self.timed is None:
            return list(self.announced)
        return [self.timed, *self.announced]

    @property
    def has_early(self) -> bool:
        """Whether any plan waits for the robot."""
        return bool(self._early_timed or self._early_announced)

    def use_arm(self, arm: Arm) -> None:
        """Take the arm whose kinematics new joint plans go through."""
        self.arm = arm

    def note_joints(self, joints: Sequence[float] | None, tool: Floats | None) -> None:
        """Take the newest angles and rates, and the reported frame's pose in the flange."""
        self.joints = joints
        if tool is not None:
            self.tool = tool

    def state(self, robot: FilteredRobot) -> RobotState:
        """Return the robot's state now."""
        joints = None if self.joints is None else np.array(self.joints, float).reshape(2, -1)
        pose = robot.filter.curve_at(robot.time_s)[:2]
        return RobotState(robot.time_s, pose, joints, self.tool, self.arm, self._noise.is_modelled)

    def shift_clock(self, shift_s: float) -> None:
        """Keep the timed plan on the robot's clock, whose stamps now need `shift_s` to be ours."""
        if self.timed is not None and shift_s != self._clock_shift_s:
            self.timed.shift_clock(shift_s - self._clock_shift_s)
        self._clock_shift_s = shift_s

    def set_timed(self, plan: Plan | None, robot: FilteredRobot | None) -> None:
        """Replace the timed plan. If the new one is refused, the old one stays."""
        _check_single(plan)
        if plan is None or robot is None:
            self.timed = None
            self._early_timed = plan
            return
        now_s = robot.time_s
        ours = self._on_our_clock(plan, robot)
        if ours.start_s is None:
            ours = ours.starting_at(now_s)
        period_s = now_s - self.timed_at_s
        is_streamed = period_s <= _STREAM_PERIOD_S
        known = None
        if not (is_streamed and -_MAX_OVERDUE_S < _end_s(ours) - now_s < _SET_POINT_REACH_S):
            state = self.state(robot)
            known = KnownPlan(ours, state)
            _check_not_over(known.nominal, robot)
            known.start_as_stamped(state, self._noise)
            if self._puts_off_its_goal(ours, period_s):
                # If no other follows, the controller does run this one to its end.
                known.withhold_until(now_s + period_s + _STREAM_PERIOD_S)
            elif is_streamed and self._was_streamed and self.timed is not None:
                known.continue_stream(self.timed)
        self.timed = known
        self.timed_at_s = now_s
        self._early_timed = None
        self._last_timed = ours
        self._was_streamed = is_streamed

    def announce(self, plan: Plan | None, robot: FilteredRobot | None) -> None:
        """Add a plan that may be run. None forgets all of them."""
        _check_single(plan)
        if plan is None:
            self.announced = []
            self._early_announced = []
        elif robot is None:
            self._early_announced = [*self._early_announced[1 - MAX_ANNOUNCED :], plan]
        else:
            # A plan that is announced again replaces its earlier copy.
            others = [
                known for known in self.announced if known.run or not _is_same(known.plan, plan)
            ]
            if len(others) >= MAX_ANNOUNCED:
                others.remove(max(reversed(others), key=_dispensability))
            known = KnownPlan(replace(plan, start_s=None), self.state(robot))
            self.announced = [known, *others]

    def admit_early(self, robot: FilteredRobot) -> None:
        """Take in the plans that came before the robot. Raises `PlanError` as `set_timed` does."""
        while self._early_announced:
            self.announce(self._early_announced.pop(0), robot)
        if (plan := self._early_timed) is not None:
            self._early_timed = None
            self.set_timed(plan, robot)

    def interpolate(self, plan: Plan, robot: FilteredRobot) -> Trajectory:
        """Return any plan as a function of our time, starting from where the robot is."""
        trajectory = interpolate(self._on_our_clock(plan, robot), self.state(robot))
        _check_not_over(trajectory, robot)
        return trajectory

    def _puts_off_its_goal(self, plan: Plan, period_s: float) -> bool:
        """Return whether a plan is one of a stream that keeps moving its time of arrival.

        The next one will do so again, so it says where the robot is going, but not when.
        """
        last = self._last_timed
        if last is None or _end_s(plan) - _end_s(last) < period_s / 2:
            return False
        is_bare_goal = len(plan.times_s) <= 2
        is_moving = bool(np.ptp(plan.values, axis=0).any())
        if _is_same(plan, last) and (is_bare_goal or is_moving):
            longest_s = min(_REPEATED_WITHIN_S, float(plan.times_s[-1]) / 2)
            return period_s <= max(longest_s, _STREAM_PERIOD_S)
        return is_bare_goal and period_s <= _STREAM_PERIOD_S

    def _on_our_clock(self, plan: Plan, robot: FilteredRobot) -> Plan:
        """A plan is on the robot's clock, unless it is plainly on ours and the robot's is not."""
        shift_s = self._clock_shift_s
        if plan.start_s is None or not shift_s:
            return plan
        age_s = robot.time_s - plan.start_s
        is_on_robots_clock = abs(shift_s) < _FAR_CLOCK_S or abs(age_s - shift_s) < abs(age_s)
        if is_on_robots_clock:
            return plan.starting_at(plan.start_s + shift_s)
        return plan


def _dispensability(known: KnownPlan) -> tuple[bool, bool]:
    """Return a key that is largest for a plan that is not running and has been run."""
    return known.run is None, known.was_run


def _end_s(plan: Plan) -> float:
    assert plan.start_s is not None
    return plan.start_s + float(plan.times_s[-1])


def _is_same(a: Plan, b: Plan) -> bool:
    return np.array_equal(a.times_s, b.times_s) and np.array_equal(a.values, b.values)


def _check_single(plan: Plan | None) -> None:
    if plan is not None and plan.batched:
        raise PlanError("a batch of candidates can be forecast but not followed")


def _check_not_over(trajectory: Trajectory, robot: FilteredRobot) -> None:
    if (late_s := robot.time_s - trajectory.end_s) > _MAX_OVERDUE_S:
        raise PlanError(f"it ended {late_s:.1f} s ago; is its stamp on the robot's clock?")
