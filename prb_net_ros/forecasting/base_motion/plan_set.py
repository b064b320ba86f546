"""The plans that are known: at most one timed plan, and the announced ones."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from prb_net_ros.arm.interpolation import RobotState, interpolate
from prb_net_ros.arm.plan import Plan
from prb_net_ros.arm.trajectory import Trajectory
from prb_net_ros.common.errors import PlanError
from prb_net_ros.forecasting.base_motion.accuracy import ArmAccuracy
from prb_net_ros.forecasting.base_motion.filtered_robot import FilteredRobot
from prb_net_ros.forecasting.base_motion.plan_monitor import PlanMonitor
from prb_net_ros.geometry.poses import Floats
from prb_net_ros.settings import Settings

# Enough for a long Pilz sequence. Plans that have been run are forgotten first, then the oldest.
MAX_ANNOUNCED = 32
# Beyond this offset between the clocks, a plan's stamp shows which of them it is on.
_FAR_CLOCK_S = 10.0
# Plans that follow one another this quickly and end this soon are a servo's set-points.
_STREAMED_EVERY_S = 0.25
_SET_POINT_S = 0.15
_ONE_SET_POINT_S = 0.7


class PlanSet:
    """The plans' monitors, and what is needed of the robot to interpolate a plan.

    Plans that come before the robot's first sample wait for `admit_early`.
    """

    def __init__(self, settings: Settings) -> None:
        self.arm = settings.arm
        self.accuracy = ArmAccuracy()
        self.tool: Floats = settings.tool
        self.joints: Sequence[float] | None = None
        self.timed: PlanMonitor | None = None
        self.announced: list[PlanMonitor] = []
        self.timed_at_s = -math.inf
        self._early_timed: Plan | None = None
        self._early_announced: list[Plan] = []
        self._last_timed: Plan | None = None
        self._clock_shift_s = 0.0

    @property
    def monitors(self) -> list[PlanMonitor]:
        """The timed plan's monitor, then the announced plans' from the newest."""
        if self.timed is None:
            return list(self.announced)
        return [self.timed, *self.announced]

    @property
    def has_early(self) -> bool:
        """Whether any plan waits for the robot."""
        return bool(self._early_timed or self._early_announced)

    def note_joints(self, joints: Sequence[float] | None, tool: Floats | None) -> None:
        """Take the newest 7 angles and 7 rates, and the reported frame's pose in the flange."""
        self.joints = joints
        if tool is not None:
            self.tool = tool

    def state(self, robot: FilteredRobot) -> RobotState:
        """Return the robot's state now."""
        joints = None if self.joints is None else np.array(self.joints, float).reshape(2, -1)
        pose = robot.filter.curve_at(robot.time_s)[:2]
        return RobotState(
            robot.time_s, pose, joints, self.tool, self.arm, self.accuracy.is_modelled
        )

    def shift_clock(self, shift_s: float) -> None:
        """Keep the timed plan on the robot's clock, whose stamps now need `shift_s` to be ours."""
        if self.timed is not None:
            self.timed.nominal.start_s += shift_s - self._clock_shift_s
            if self.timed.trajectory is not None:
                self.timed.trajectory.start_s += shift_s - self._clock_shift_s
        self._clock_shift_s = shift_s

    def set_timed(self, plan: Plan | None, robot: FilteredRobot | None) -> None:
        """Replace the timed plan. If the new one is refused, the old one stays."""
        _check_single(plan)
        if plan is None or robot is None:
            self.timed = None
            self._early_timed = plan
            return
        ours = self._on_our_clock(plan, robot)
        monitor = None
        if not self._is_set_point(ours, robot.time_s):
            started = ours if ours.start_s is not None else ours.starting_at(robot.time_s)
            monitor = PlanMonitor(started, self.state(robot), self.accuracy)
            _check_not_over(monitor.nominal, robot)
            monitor.start(None, self.state(robot))
        self.timed = monitor
        self.timed_at_s = robot.time_s
        self._early_timed = None
        self._last_timed = plan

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
                monitor
                for monitor in self.announced
                if monitor.trajectory or not _is_same(monitor.plan, plan)
            ]
            if len(others) >= MAX_ANNOUNCED:
                others.remove(max(reversed(others), key=_dispensability))
            monitor = PlanMonitor(replace(plan, start_s=None), self.state(robot), self.accuracy)
            self.announced = [monitor, *others]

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

    def _is_set_point(self, plan: Plan, now_s: float) -> bool:
        """A set-point says where the robot is going, but not that it will stop there."""
        last = self._last_timed
        if last is None or now_s - self.timed_at_s > _STREAMED_EVERY_S:
            return False
        reach_s = plan.times_s[-1] + (0.0 if plan.start_s is None else plan.start_s - now_s)
        moving_goal = len(plan.times_s) == 1 and not np.array_equal(plan.values, last.values)
        return -1.0 < reach_s < (_ONE_SET_POINT_S if moving_goal else _SET_POINT_S)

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


def _dispensability(monitor: PlanMonitor) -> tuple[bool, bool]:
    """Return a key that is largest for a plan that is not running and has been run."""
    return monitor.trajectory is None, monitor.was_run


def _is_same(a: Plan, b: Plan) -> bool:
    return np.array_equal(a.times_s, b.times_s) and np.array_equal(a.values, b.values)


def _check_single(plan: Plan | None) -> None:
    if plan is not None and plan.batched:
        raise PlanError("a batch of candidates can be forecast but not followed")


def _check_not_over(trajectory: Trajectory, robot: FilteredRobot) -> None:
    if (late_s := robot.time_s - trajectory.end_s) > 1.0:
        raise PlanError(f"it ended {late_s:.1f} s ago; is its stamp on the robot's clock?")
