"""The announced plan that waits to be run, and an earlier one that is running still."""

import math
from collections import deque
from dataclasses import replace

import numpy as np

from prb_net_ros.base_motion.alignment import PoseHistory
from prb_net_ros.base_motion.interpolation import LEAD_IN_S, RobotState, interpolate
from prb_net_ros.base_motion.plan import Plan
from prb_net_ros.base_motion.plan_tracker import TRAIL_SAMPLES, PlanTracker
from prb_net_ros.base_motion.trajectory import Trajectory
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.pipeline.robot_track import RobotTrack

_TICK_S = 0.04
_AT_START_M, _MOVED_M = 0.02, 0.001
# A goal's status and its announcement come by different topics, in either order.
_STATUS_HOLDS_S = 0.25
# A robot whose goal is given up still moves along it for a moment.
_BRAKING_S = 0.4


class AnnouncedPlans:
    """MoveIt can plan the next move while one runs, so a new plan does not end a running one."""

    def __init__(self) -> None:
        self._plan: Plan | None = None
        self._newest: PlanTracker | None = None
        self._earlier: PlanTracker | None = None
        self._trail: deque[tuple[float, Array]] = deque(maxlen=TRAIL_SAMPLES)
        self._began_s = self._tick_s = -math.inf

    @property
    def trajectory(self) -> Trajectory | None:
        """The plan that the robot is running."""
        running = [x.trajectory for x in (self._newest, self._earlier) if x and x.trajectory]
        return running[0] if running else None

    @property
    def state(self) -> str:
        """For diagnostics: none, waiting or running."""
        return "running" if self.trajectory else "waiting" if self._plan else "none"

    def expect(self, plan: Plan | None, state: RobotState | None) -> None:
        """Replace the plan that waits. None forgets both."""
        running = [x for x in (self._newest, self._earlier) if x and x.trajectory and plan]
        self._earlier, self._newest = running[0] if running else None, None
        self._plan = plan and replace(plan, start_s=None)
        if state is not None:
            self._prepare(state)

    def _prepare(self, state: RobotState) -> None:
        if self._plan is not None:
            self._newest = PlanTracker(interpolate(self._plan, state))
            self._heed_status(state)

    def note_execution(self, began_s: float | None, state: RobotState | None) -> None:
        """A controller took a goal on at `began_s`, or gave one up (None)."""
        self._began_s = -math.inf if began_s is None else began_s
        if began_s is None:
            self.let_go()
            self._tick_s = state.time_s + _BRAKING_S if state else self._tick_s
        elif state is not None:
            self._heed_status(state)

    def let_go(self) -> None:
        """The robot has stopped, or its track is broken."""
        self._earlier = None
        self._trail.clear()
        if self._newest is not None:
            self._newest.let_go()

    def _heed_status(self, state: RobotState) -> None:
        fresh, newest = abs(state.time_s - self._began_s) < _STATUS_HOLDS_S, self._newest
        if fresh and newest and newest.distance_to_start_m(state.pose[0]) < _AT_START_M:
            newest.start(self._began_s)
            self._tick_s = min(self._tick_s, state.time_s)

    def is_due(self, time_s: float) -> bool:
        """Whether `update` has work to do."""
        return self._plan is not None and not -_BRAKING_S <= time_s - self._tick_s < _TICK_S - 1e-6

    def update(self, robot: RobotTrack, state: RobotState) -> None:
        """Compare the plans with where the robot has been."""
        assert self._plan is not None
        now_s = self._tick_s = state.time_s
        newest = self._newest
        # A goal is led up to from wherever the robot last stood.
        movable = newest and not newest.trajectory and self._plan.times_s[0] > LEAD_IN_S
        if not newest or (
            movable and newest.distance_to_start_m(state.pose[0]) > _MOVED_M and robot.resting
        ):
            self._prepare(state)
        if self._trail and not 0 < now_s - self._trail[0][0] < 0.3:
            self._trail.clear()
        if not self._trail:
            past_s = now_s - _TICK_S * np.arange(1, TRAIL_SAMPLES)
            past_s = past_s[past_s >= robot.filter.started_s].tolist()
            self._trail.extend((s, robot.filter.curve_at(s)[0]) for s in past_s)
        self._trail.appendleft((now_s, state.pose[0]))
        times_s, poses = map(np.array, zip(*self._trail, strict=True))
        for expectation in (self._newest, self._earlier) if len(times_s) > 3 else ():
            if expectation is not None:
                expectation.update(PoseHistory(now_s - times_s, poses), now_s)
        if self._earlier and (
            not self._earlier.trajectory or (self._newest and self._newest.trajectory)
        ):
            self._earlier = None
