"""The announced plan that waits to be run, and an earlier one that is running still."""

import math
from collections import deque
from dataclasses import replace

import numpy as np

from prb_net_ros.geometry.rotations import Array
from prb_net_ros.live.ahead.alignment import Trail
from prb_net_ros.live.ahead.course import Course
from prb_net_ros.live.ahead.expectation import TRAIL_SAMPLES, Expectation
from prb_net_ros.live.ahead.interpolation import LEAD_IN_S, Arm, interpolate
from prb_net_ros.live.ahead.plan import Plan
from prb_net_ros.live.robot_track import RobotTrack

_TICK_S = 0.04
_AT_START_M, _MOVED_M = 0.02, 0.001
# A goal's status and its announcement come by different topics, in either order.
_STATUS_HOLDS_S = 0.25
# A robot whose goal is given up still moves along it for a moment.
_BRAKING_S = 0.4


class Expected:
    """MoveIt can plan the next move while one runs, so a new plan does not end a running one."""

    def __init__(self) -> None:
        self._plan: Plan | None = None
        self._newest: Expectation | None = None
        self._earlier: Expectation | None = None
        self._trail: deque[tuple[float, Array]] = deque(maxlen=TRAIL_SAMPLES)
        self._began_s = self._tick_s = -math.inf

    @property
    def course(self) -> Course | None:
        """The plan that the robot is running."""
        running = [x.course for x in (self._newest, self._earlier) if x and x.course]
        return running[0] if running else None

    @property
    def state(self) -> str:
        """For diagnostics: none, waiting or running."""
        return "running" if self.course else "waiting" if self._plan else "none"

    def expect(self, plan: Plan | None, arm: Arm | None) -> None:
        """Replace the plan that waits. None forgets both."""
        running = [x for x in (self._newest, self._earlier) if x and x.course and plan]
        self._earlier, self._newest = running[0] if running else None, None
        self._plan = plan and replace(plan, start_s=None)
        if arm is not None:
            self._prepare(arm)

    def _prepare(self, arm: Arm) -> None:
        if self._plan is not None:
            self._newest = Expectation(interpolate(self._plan, arm))
            self._heed_status(arm)

    def note_execution(self, began_s: float | None, arm: Arm | None) -> None:
        """A controller took a goal on at `began_s`, or gave one up (None)."""
        self._began_s = -math.inf if began_s is None else began_s
        if began_s is None:
            self.let_go()
            self._tick_s = arm.time_s + _BRAKING_S if arm else self._tick_s
        elif arm is not None:
            self._heed_status(arm)

    def let_go(self) -> None:
        """The robot has stopped, or its track is broken."""
        self._earlier = None
        self._trail.clear()
        if self._newest is not None:
            self._newest.let_go()

    def _heed_status(self, arm: Arm) -> None:
        fresh, newest = abs(arm.time_s - self._began_s) < _STATUS_HOLDS_S, self._newest
        if fresh and newest and newest.distance_to_start_m(arm.pose[0]) < _AT_START_M:
            newest.start(self._began_s)
            self._tick_s = min(self._tick_s, arm.time_s)

    def is_due(self, time_s: float) -> bool:
        """Whether `update` has work to do."""
        return self._plan is not None and not -_BRAKING_S <= time_s - self._tick_s < _TICK_S - 1e-6

    def update(self, robot: RobotTrack, arm: Arm) -> None:
        """Compare the plans with where the robot has been."""
        assert self._plan is not None
        now_s = self._tick_s = arm.time_s
        newest = self._newest
        # A goal is led up to from wherever the robot last stood.
        movable = newest and not newest.course and self._plan.times_s[0] > LEAD_IN_S
        if not newest or (
            movable and newest.distance_to_start_m(arm.pose[0]) > _MOVED_M and robot.resting
        ):
            self._prepare(arm)
        if self._trail and not 0 < now_s - self._trail[0][0] < 0.3:
            self._trail.clear()
        if not self._trail:
            past_s = now_s - _TICK_S * np.arange(1, TRAIL_SAMPLES)
            past_s = past_s[past_s >= robot.filter.started_s].tolist()
            self._trail.extend((s, robot.filter.curve_at(s)[0]) for s in past_s)
        self._trail.appendleft((now_s, arm.pose[0]))
        times_s, poses = map(np.array, zip(*self._trail, strict=True))
        for expectation in (self._newest, self._earlier) if len(times_s) > 3 else ():
            if expectation is not None:
                expectation.update(Trail(now_s - times_s, poses), now_s)
        if self._earlier and (not self._earlier.course or (self._newest and self._newest.course)):
            self._earlier = None
