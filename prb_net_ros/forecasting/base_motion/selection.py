"""The one place that chooses a hypothesis about the base's future.

Every tick, each hypothesis's prediction from `LEAD_S` ago is compared with the measured motion.
A trusted plan is used if there is one, and otherwise a continuation.
"""

import math
from collections import deque
from collections.abc import Callable
from enum import Enum
from functools import partial

import numpy as np

from prb_net_ros.arm.plan import Plan
from prb_net_ros.arm.trajectory import Trajectory
from prb_net_ros.common.errors import PlanError
from prb_net_ros.common.health import Health
from prb_net_ros.forecasting.base_motion import plan_validation
from prb_net_ros.forecasting.base_motion.alignment import PoseHistory
from prb_net_ros.forecasting.base_motion.blending import PlannedMotion, ends_at_rest
from prb_net_ros.forecasting.base_motion.continuation_choice import ContinuationChooser
from prb_net_ros.forecasting.base_motion.continuations.damped import COAST, FIXED
from prb_net_ros.forecasting.base_motion.filtered_robot import FilteredRobot
from prb_net_ros.forecasting.base_motion.giving_way import Holding, TrackingErrors
from prb_net_ros.forecasting.base_motion.hypothesis import (
    LEAD_S,
    NOW_AND_LEAD_S,
    TICK_S,
    Hypothesis,
)
from prb_net_ros.forecasting.base_motion.plan_monitor import HISTORY_SAMPLES, PlanMonitor
from prb_net_ros.forecasting.base_motion.plan_set import PlanSet
from prb_net_ros.forecasting.base_motion.plan_state import PlanEvent
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.settings import AUTO, Settings

# A plan that is found within this much of its own pace needs no further evidence.
_USUAL_PACE_RANGE = 0.12
# A goal's status and its plan come by different topics, in either order, within this time.
_STATUS_HOLDS_S = 0.25
# A goal that has moved the arm for this long without a plan is reported.
_MISSING_AFTER_S = 1.0
# Plans that end this close together have the same goal.
_SAME_GOAL_M = 0.003
# So many waiting plans are searched each tick, in turn, which bounds the work.
_SEARCHES_A_TICK = 4


class AnnouncedPlans(Enum):
    """The state of the announced plans together. The values appear in the diagnostics."""

    NONE = "none"
    WAITING = "waiting"
    RUNNING = "running"


class HypothesisSelector:
    """Scores the hypotheses a step at a time. Call `work` while it `has_work`.

    Attributes:
        plans: The timed plan and the announced ones.
        holding: The hypothesis that the arm holds the end of its last plan.
        is_stopped: Whether the robot reports a reflex or user stop.
        dropped_plans: How often the robot has left a plan that was in use.
    """

    def __init__(self, settings: Settings, health: Health) -> None:
        self.plans = PlanSet(settings)
        self.holding = Holding(self.plans.accuracy)
        self.is_stopped = False
        self.dropped_plans = 0
        self._health = health
        self._mount_xyzw = settings.mount[3:]
        self._pending: deque[Callable[[], None]] = deque()
        self._robot: FilteredRobot | None = None
        self._chosen: PlanMonitor | None = None
        self._planned_motion: PlannedMotion | None = None
        self._goal_began_s: float | None = None
        self._moved_without_plan_s = 0.0
        self._search_turn = 0

    def attach(self, robot: FilteredRobot) -> None:
        """Start on a new unbroken stretch of robot samples."""
        self._robot = robot
        self._continuations = ContinuationChooser(robot, self._mount_xyzw)
        self._poses: deque[tuple[float, Array]] = deque(maxlen=HISTORY_SAMPLES)
        self._tracking_errors = TrackingErrors()
        self.holding.end()
        self._pending.clear()

    @property
    def is_resting(self) -> bool:
        """Whether the arm stands still."""
        return self._robot is not None and self._continuations.is_resting

    # What users and the controller tell.

    def set_plan(self, plan: Plan | None) -> None:
        """Replace the timed plan."""
        if plan is not None and self.is_stopped:
            raise PlanError("the robot is in a reflex or user stop")
        self.plans.set_timed(plan, self._robot)
        self._choose()

    def announce(self, plan: Plan | None) -> None:
        """Add a plan that may be run; None forgets all of them."""
        self.plans.announce(plan, self._robot)
        self._match_goal()

    def goal_started(self, began_s: float) -> None:
        """Note that the arm's controller took a goal on at `began_s`."""
        self._goal_began_s = began_s
        self._moved_without_plan_s = 0.0
        self._match_goal()

    def goal_ended(self, reached: bool) -> None:
        """Note that the arm's controller reached its goal, or gave it up."""
        self._goal_began_s = None
        if reached or self._robot is None:
            return
        now_s = self._robot.time_s
        self._continuations.suspend_ensemble(now_s)
        for monitor in self.plans.monitors:
            # A timed plan that has only just come is what replaced the goal.
            is_new = monitor is self.plans.timed and now_s - self.plans.timed_at_s < _STATUS_HOLDS_S
            if monitor.trajectory and not is_new:
                self._reject(monitor, "the controller gave its goal up")
                monitor.release(now_s)
        self._choose()

    def void(self) -> None:
        """Drop the timed plan. The robot may still start an announced one anew."""
        self.plans.set_timed(None, None)
        now_s = self._robot.time_s if self._robot else 0.0
        for monitor in self.plans.announced:
            monitor.release(now_s)
        self._chosen = None
        self._goal_began_s = None
        self.holding.end()

    def _match_goal(self) -> None:
        """Take a fresh goal as evidence for each new plan that starts where the robot is."""
        robot = self._robot
        began_s = self._goal_began_s
        if robot and began_s is not None and abs(robot.time_s - began_s) < _STATUS_HOLDS_S:
            state = self.plans.state(robot)
            for monitor in self.plans.announced:
                # The goal replaces whatever was running before it.
                if monitor.trajectory and monitor.trajectory.start_s < began_s - _STATUS_HOLDS_S:
                    monitor.release(robot.time_s)
                elif not (monitor.was_run or monitor.is_trusted):
                    monitor.release(robot.time_s)
                    monitor.wait_at(state, starting=True)
                    if monitor.starts_near(state.pose[0]):
                        monitor.start(began_s, state._replace(time_s=began_s))
        self._choose()

    def _admit_early_plans(self, robot: FilteredRobot) -> None:
        if not self.plans.has_early:
            return
        try:
            self.plans.admit_early(robot)
        except PlanError as error:
            self._health.note("plan.refused", robot.time_s, error)
        self._match_goal()

    def expect_error(self, error: Trajectory | None) -> None:
        """Take the tracking error that the arm's model predicts under `commanded`."""
        robot = self._robot
        is_first = self._tracking_errors.expect(self.commanded(), error)
        if is_first and robot and self._chosen:
            # The plan was found without it, and so seems to have started later than it did.
            pose = robot.filter.curve_at(robot.time_s)[0]
            commanded = pose - self._tracking_errors.at(robot.time_s, pose)
            self._chosen.refine_schedule(robot.time_s, commanded)

    # Scoring.

    @property
    def next_tick_s(self) -> float:
        """The robot's time at which the next tick is due."""
        return self._continuations.ensemble.due_s

    def has_work(self) -> bool:
        """Return whether a tick is due, or a step of the last one is left."""
        return self._continuations.ensemble.is_due() or bool(self._pending)

    def work(self) -> None:
        """Do one step of the scoring."""
        if self._continuations.ensemble.is_due():
            self._tick()
        else:
            self._pending.popleft()()

    def _tick(self) -> None:
        """Score the continuations, and queue the same for the plans."""
        while self._pending:
            self._pending.popleft()()
        robot = self._robot
        assert robot is not None
        self._admit_early_plans(robot)
        learning_steps = self._continuations.tick(self.plans.arm)
        measured = self._history(robot, self._continuations.ensemble.time_s)
        self._continuations.score(measured)

        commanded = self._tracking_errors.removed_from(measured)
        self.holding.check(commanded, is_learning=self._chosen is None)
        for monitor in self._plans_to_score():
            self._pending.append(partial(self._score_plan, monitor, commanded))
        self._pending.extend(learning_steps)
        self._report_missing_plan(robot.time_s)

    def _history(self, robot: FilteredRobot, time_s: float) -> PoseHistory:
        self._poses.appendleft((time_s, robot.filter.curve_at(time_s)[0]))
        times_s, poses = zip(*self._poses, strict=True)
        return PoseHistory(time_s, time_s - np.array(times_s), np.array(poses))

    def _plans_to_score(self) -> list[PlanMonitor]:
        """Return the running plans, the newest waiting one, and some older ones in turn."""
        running = [monitor for monitor in self.plans.monitors if monitor.trajectory]
        waiting = [monitor for monitor in self.plans.monitors if not monitor.trajectory]
        older = waiting[1:]
        count = _SEARCHES_A_TICK - 1
        self._search_turn = (self._search_turn + count) % max(len(older), 1)
        in_turn = older[self._search_turn :] + older[: self._search_turn]
        return running + waiting[:1] + in_turn[:count]

    def _score_plan(self, monitor: PlanMonitor, history: PoseHistory) -> None:
        assert self._robot is not None
        if monitor.trajectory is not None:
            self._score_running_plan(monitor, monitor.trajectory, history)
        elif self.is_resting:
            monitor.wait_at(self.plans.state(self._robot))
        if monitor.trajectory is None and not self.is_resting:
            monitor.search(history)

        running = monitor.trajectory
        if running is not None:
            if abs(running.pace - 1) < _USUAL_PACE_RANGE:
                monitor.note(PlanEvent.HAS_USUAL_PACE)
            predicted = running(history.time_s + NOW_AND_LEAD_S)[:, :, 0]
            monitor.predictions.add(history.time_s, history.poses[0], predicted)
        self._choose()

    def _score_running_plan(
        self, monitor: PlanMonitor, running: Trajectory, history: PoseHistory
    ) -> None:
        residual = monitor.predictions.check(history.time_s, history.poses[0])
        if residual is not None:
            ensemble_error_m = self._continuations.ensemble_error_m
            if plan_validation.is_wrong(residual, ensemble_error_m, monitor.slack_m):
                self._reject(monitor, "its timing differs", standing_explains=True)
            elif plan_validation.is_right(residual, self.plans.accuracy.error_m):
                monitor.note(PlanEvent.PREDICTED_RIGHT)

        if running.end_s <= history.time_s:
            self._finish(monitor, history.time_s)
        elif not monitor.follow(history) or (self.is_resting and not monitor.is_trusted):
            self._reject(monitor, "the arm left it", standing_explains=True)
            monitor.release(history.time_s)

    def _reject(self, monitor: PlanMonitor, reason: str, standing_explains: bool = False) -> None:
        """Distrust a running plan, and report that if forecasts lose their plan by it."""
        assert monitor.trajectory is not None and self._robot is not None
        now_s = self._robot.time_s
        if standing_explains and self.is_resting:
            reason = "the arm stands still"
        is_the_only_trusted = self._trusted() == [monitor]
        is_unfinished = monitor.trajectory.end_s > now_s + LEAD_S
        if monitor is self._chosen and is_the_only_trusted and is_unfinished:
            self._health.note("plan.dropped", now_s, reason)
            self.dropped_plans += 1
        monitor.note(PlanEvent.PREDICTED_WRONG)

    def _finish(self, monitor: PlanMonitor, now_s: float) -> None:
        if monitor is self._chosen and monitor.trajectory is not None:
            self._after_the_end(monitor.trajectory)
            # Other timings of the same path, such as the retimed form, end with it.
            goal_m = monitor.last_pose[:3]
            for other in self.plans.announced:
                if other.trajectory and math.dist(other.last_pose[:3], goal_m) < _SAME_GOAL_M:
                    other.release(now_s)
        monitor.finish(now_s)
        if monitor is self.plans.timed:
            self.plans.timed = None

    def _after_the_end(self, ended: Trajectory) -> None:
        """Assume that the arm stops after a plan that ends at rest."""
        if ended.abrupt or ends_at_rest(ended.at_instant(ended.end_s)).all():
            self._continuations.suspend_ensemble(ended.end_s)
            self.holding.begin(ended)

    def _report_missing_plan(self, now_s: float) -> None:
        has_plan = self._chosen is not None or self.holding.trajectory is not None
        if self._goal_began_s is None or self.is_resting or has_plan:
            self._moved_without_plan_s = 0.0
            return
        self._moved_without_plan_s += TICK_S
        if self._moved_without_plan_s > _MISSING_AFTER_S:
            if all(monitor.was_run for monitor in self.plans.announced):
                reason = "its plan never came"
            else:
                reason = "it matches no announced plan"
            self._health.note("plan.missing", now_s, reason)

    # The choice.

    def _trusted(self) -> list[PlanMonitor]:
        return [monitor for monitor in self.plans.monitors if monitor.is_trusted]

    def _choose(self) -> None:
        """Choose the timed plan if it is trusted, and else the best trusted announced one."""
        trusted = self._trusted()
        before = self._chosen
        if not trusted or self._robot is None:
            self._chosen = None
        elif len(trusted) == 1 or trusted[0] is self.plans.timed:
            self._chosen = trusted[0]
        else:
            self._chosen = plan_validation.best_of(trusted, self._robot.time_s, self.is_resting)

        chosen = self._chosen
        if chosen is not None and chosen is not before and chosen is not self.plans.timed:
            end_pose = chosen.last_pose
            for monitor in self.plans.announced:
                if monitor is not chosen:
                    monitor.note_end_of_running_plan(end_pose)

    def trajectory(self) -> Trajectory | None:
        """Return the plan that the robot is running, if there is one."""
        if self._robot is None:
            return None
        self._admit_early_plans(self._robot)
        running = self._chosen.trajectory if self._chosen else None
        if running is None or running.end_s > self._robot.time_s:
            return running
        self._after_the_end(running)
        return None

    def commanded(self) -> Trajectory | None:
        """Return the plan that the robot is running, or else the one at whose end it stands."""
        return self.trajectory() or self.holding.trajectory

    def hypothesis(
        self, continuation: str, trajectory: Trajectory | None, error: Trajectory | None = None
    ) -> Hypothesis:
        """Return the motion of the robot for a forecast.

        Args:
            continuation: The name of what follows the plan, or stands in for it.
            trajectory: The plan, if there is one.
            error: The arm's predicted tracking error, along that plan or while it holds the last.
        """
        if continuation != AUTO:
            if trajectory is None:
                return FIXED[continuation]
            decay = FIXED[continuation]
            learned = None
        else:
            trajectory = trajectory or self.holding.trajectory
            if trajectory is None:
                return self._continuations.hypothesis()
            decay = COAST
            learned = self._continuations.learned_motion()

        # The plan in force keeps its motion, which caches what forecasts have in common.
        motion = self._planned_motion
        if motion is None or motion.trajectory is not trajectory:
            motion = PlannedMotion(trajectory, decay, learned)
            is_chosen = self._chosen and self._chosen.trajectory is trajectory
            if is_chosen or trajectory is self.holding.trajectory:
                self._planned_motion = motion
        motion.decay = decay
        motion.learned = learned
        motion.error = error
        return motion

    @property
    def announced(self) -> AnnouncedPlans:
        """Whether any plan is announced, and whether the robot runs one."""
        if self.trajectory() is not None and self._chosen is not self.plans.timed:
            return AnnouncedPlans.RUNNING
        if self.plans.announced or self.plans.has_early:
            return AnnouncedPlans.WAITING
        return AnnouncedPlans.NONE

    def explain(self, continuation: str) -> str:
        """Return, in words, which hypothesis is in use."""
        running = self.trajectory()
        if running is not None:
            if self._chosen is not self.plans.timed:
                return f"following the announced plan at {running.pace:.0%} of its pace"
            if running.pace == 1:
                return "following the plan"
            return f"following the plan at {running.pace:.0%} of its pace"
        no_plan = "no announced plan is running" if self.plans.announced else "there is no plan"
        if self._robot is None:
            return f"{no_plan}, and the arm has not been seen yet"
        if continuation != AUTO:
            return f"{no_plan}; the base is assumed to {continuation}"
        if self.holding.trajectory is not None:
            return f"{no_plan}; the arm is assumed to hold the end of its last plan"
        return f"{no_plan}; {self._continuations.explain()}"
