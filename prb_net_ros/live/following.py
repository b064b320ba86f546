"""The plan in force, and what must be known of the robot to interpolate one."""

from collections.abc import Sequence

import numpy as np

from prb_net_ros.errors import PlanError
from prb_net_ros.geometry.poses import Floats
from prb_net_ros.live.health import Health
from prb_net_ros.live.plan import Course, Plan
from prb_net_ros.live.robot_track import RobotTrack

_FAR_CLOCK_S = 10.0


class Following:
    """A plan that comes before the first robot sample waits for it."""

    def __init__(self, health: Health, tool: Floats) -> None:
        self.tool = tool
        self.joints: Sequence[float] | None = None
        self.stopped = False
        self._health, self._clock_shift_s = health, 0.0
        self._course: Course | None = None
        self._early_plan: Plan | None = None

    def shift_clock(self, shift_s: float) -> None:
        """Keep the plan on the robot's clock, whose stamps now need `shift_s` to be ours."""
        if self._course is not None:
            self._course.start_s += shift_s - self._clock_shift_s
        self._clock_shift_s = shift_s

    def follow(self, plan: Plan | None, robot: RobotTrack | None) -> None:
        """Replace the plan. If the new one is refused, the old one stays."""
        if plan is not None and plan.batched:
            raise PlanError("a batch of candidates can be forecast but not followed")
        if plan is not None and self.stopped:
            raise PlanError("the robot is in a reflex or user stop")
        course = self.interpolate(plan, robot) if plan and robot else None
        self._course, self._early_plan = course, None if course else plan

    def interpolate(self, plan: Plan, robot: RobotTrack) -> Course:
        """Any plan as a function of our time, starting from where the robot is."""
        shift_s = self._clock_shift_s
        if plan.start_s is not None:
            age_s = robot.time_s - plan.start_s
            # A plan is on the robot's clock, unless it is plainly on ours and the robot's is not.
            if abs(shift_s) < _FAR_CLOCK_S or abs(age_s - shift_s) < abs(age_s):
                plan = plan.starting_at(plan.start_s + shift_s)
        joints = None if self.joints is None else np.array(self.joints, float).reshape(2, 7)
        pose = robot.filter.curve_at(robot.time_s)[:2]
        course = plan.course(robot.time_s, pose, joints, self.tool)
        if course.end_s < robot.time_s - 1.0:
            late_s = robot.time_s - course.end_s
            raise PlanError(f"it ended {late_s:.1f} s ago; is its stamp on the robot's clock?")
        return course

    def course(self, robot: RobotTrack, now_s: float) -> Course | None:
        """The plan in force, unless it has ended."""
        if self._early_plan is not None:
            try:
                self.follow(self._early_plan, robot)
            except PlanError as error:
                self._early_plan = None
                self._health.note("plan.refused", now_s, error)
        return self._course if self._course and self._course.end_s > robot.time_s else None
