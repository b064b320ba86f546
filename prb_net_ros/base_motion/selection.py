"""The plan in force, and what must be known of the robot to interpolate one."""

import math
from collections.abc import Sequence

import numpy as np

from prb_net_ros.base_motion.announced import AnnouncedPlans
from prb_net_ros.base_motion.interpolation import RobotState, interpolate
from prb_net_ros.base_motion.plan import Plan
from prb_net_ros.base_motion.trajectory import Trajectory
from prb_net_ros.errors import PlanError
from prb_net_ros.geometry.poses import Floats
from prb_net_ros.health import Health
from prb_net_ros.pipeline.robot_track import RobotTrack

_FAR_CLOCK_S = 10.0
# Plans that follow one another this quickly and end this soon are a servo's set-points.
_STREAMED_EVERY_S = 0.25
_SET_POINT_S, _ONE_SET_POINT_S = 0.15, 0.7


class HypothesisSelector:
    """A plan that is set overrules an expected one. Either may come before the robot does."""

    def __init__(self, health: Health, tool: Floats) -> None:
        self.tool = tool
        self.joints: Sequence[float] | None = None
        self.stopped = False
        self.expected = AnnouncedPlans()
        self._health, self._clock_shift_s = health, 0.0
        self._trajectory: Trajectory | None = None
        self._early_plan: Plan | None = None
        self._last_plan: tuple[float, Plan | None] = -math.inf, None

    def shift_clock(self, shift_s: float) -> None:
        """Keep the plan on the robot's clock, whose stamps now need `shift_s` to be ours."""
        if self._trajectory is not None:
            self._trajectory.start_s += shift_s - self._clock_shift_s
        self._clock_shift_s = shift_s

    def state(self, robot: RobotTrack) -> RobotState:
        """The robot now."""
        joints = None if self.joints is None else np.array(self.joints, float).reshape(2, 7)
        return RobotState(robot.time_s, robot.filter.curve_at(robot.time_s)[:2], joints, self.tool)

    def void(self) -> None:
        """The robot will not go on with any plan, though it may start an expected one anew."""
        self._trajectory = self._early_plan = None
        self.expected.let_go()

    def follow(self, plan: Plan | None, robot: RobotTrack | None) -> None:
        """Replace the plan. If the new one is refused, the old one stays."""
        _check_single(plan)
        if plan is not None and self.stopped:
            raise PlanError("the robot is in a reflex or user stop")
        if plan is None or robot is None:
            self._trajectory, self._early_plan = None, plan
            return
        set_point = self._is_set_point(self._on_our_clock(plan, robot), robot.time_s)
        self._trajectory, self._early_plan = (
            None if set_point else self.interpolate(plan, robot),
            None,
        )
        self._last_plan = robot.time_s, plan

    def _is_set_point(self, plan: Plan, now_s: float) -> bool:
        """A set-point says where the robot is going, but not that it will stop there."""
        then_s, last = self._last_plan
        if last is None or now_s - then_s > _STREAMED_EVERY_S:
            return False
        reach_s = plan.times_s[-1] + (0.0 if plan.start_s is None else plan.start_s - now_s)
        moving_goal = len(plan.times_s) == 1 and not np.array_equal(plan.values, last.values)
        return -1.0 < reach_s < (_ONE_SET_POINT_S if moving_goal else _SET_POINT_S)

    def expect(self, plan: Plan | None, robot: RobotTrack | None) -> None:
        """Replace the plan that may be run."""
        _check_single(plan)
        self.expected.expect(plan, self.state(robot) if robot else None)

    def _on_our_clock(self, plan: Plan, robot: RobotTrack) -> Plan:
        """A plan is on the robot's clock, unless it is plainly on ours and the robot's is not."""
        if plan.start_s is None or not (shift_s := self._clock_shift_s):
            return plan
        age_s = robot.time_s - plan.start_s
        robots = abs(shift_s) < _FAR_CLOCK_S or abs(age_s - shift_s) < abs(age_s)
        return plan.starting_at(plan.start_s + shift_s) if robots else plan

    def interpolate(self, plan: Plan, robot: RobotTrack) -> Trajectory:
        """Any plan as a function of our time, starting from where the robot is."""
        trajectory = interpolate(self._on_our_clock(plan, robot), self.state(robot))
        if trajectory.end_s < robot.time_s - 1.0:
            late_s = robot.time_s - trajectory.end_s
            raise PlanError(f"it ended {late_s:.1f} s ago; is its stamp on the robot's clock?")
        return trajectory

    def trajectory(self, robot: RobotTrack, now_s: float) -> Trajectory | None:
        """The plan in force, unless it has ended."""
        if self._early_plan is not None:
            try:
                self.follow(self._early_plan, robot)
            except PlanError as error:
                self._early_plan = None
                self._health.note("plan.refused", now_s, error)
        trajectory = self._trajectory
        if trajectory is None or trajectory.end_s <= robot.time_s:
            trajectory = self.expected.trajectory
        return trajectory if trajectory and trajectory.end_s > robot.time_s else None


def _check_single(plan: Plan | None) -> None:
    if plan is not None and plan.batched:
        raise PlanError("a batch of candidates can be forecast but not followed")
