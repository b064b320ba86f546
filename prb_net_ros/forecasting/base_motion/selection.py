"""The one place that chooses a hypothesis about the base's future.

Every tick, each plan's run is filtered and scored against the continuation. Forecasts use the plan
with the best odds, or the continuation if no plan beats it. See docs/following.md.
"""

from collections import deque
from collections.abc import Callable
from enum import Enum
from functools import partial

import numpy as np

from prb_net_ros.arm.plan import Plan
from prb_net_ros.arm.trajectory import Trajectory
from prb_net_ros.common.errors import PlanError
from prb_net_ros.common.health import Health
from prb_net_ros.forecasting.base_motion.blending import PlannedMotion, ends_at_rest
from prb_net_ros.forecasting.base_motion.continuation_choice import ContinuationChooser
from prb_net_ros.forecasting.base_motion.continuations.damped import COAST, FIXED
from prb_net_ros.forecasting.base_motion.filtered_robot import FilteredRobot, Hypothesis
from prb_net_ros.forecasting.base_motion.hypothesis import LEAD_S, TICK_S, PoseHistory
from prb_net_ros.forecasting.base_motion.known_plan import KnownPlan
from prb_net_ros.forecasting.base_motion.plan_run import PlanRun
from prb_net_ros.forecasting.base_motion.plan_search import LONG_WINDOW_POSES
from prb_net_ros.forecasting.base_motion.plan_set import PlanSet
from prb_net_ros.forecasting.base_motion.tracking_noise import TrackingNoise
from prb_net_ros.geometry.pose_distance import distance_m, for_sign_of, length_m
from prb_net_ros.geometry.poses import POSE_SIZE
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.settings import AUTO, Settings

# A goal's status and its plan come by different topics, in either order, within this time.
_STATUS_HOLDS_S = 0.25
# A goal that has moved the arm for this long without a plan is reported.
_MISSING_AFTER_S = 1.0
# Plans that end this close together have the same goal.
_SAME_GOAL_M = 0.003
# Waiting plans are searched in turn, which bounds the work.
_SEARCHES_A_TICK = 4
# Plans whose log odds are this close explain the motion equally well.
_TIED_LOG_ODDS = 0.1
# A pose's likelihood is exp(−χ²/2), so a lead of this much is worth the prior odds of a schedule.
_TIED_CHI2 = 2.0


class AnnouncedPlans(Enum):
    """The state of the announced plans together. The values appear in the diagnostics."""

    NONE = "none"
    WAITING = "waiting"
    RUNNING = "running"


class HypothesisSelector:
    """Scores the hypotheses a step at a time. Call `work` while it `has_work`.

    Attributes:
        noise: How closely the arm follows its plans.
        plans: The timed plan and the announced ones.
        is_stopped: Whether the robot reports a reflex or user stop.
        dropped_plans: How often the robot has left a plan that was in use.
    """

    def __init__(self, settings: Settings, health: Health) -> None:
        self.noise = TrackingNoise()
        self.plans = PlanSet(settings, self.noise)
        self.is_stopped = False
        self.dropped_plans = 0
        self._health = health
        self._mount_xyzw = settings.mount[3:]
        self._pending: deque[Callable[[], None]] = deque()
        self._robot: FilteredRobot | None = None
        self._chosen: KnownPlan | None = None
        self._held_run: PlanRun | None = None
        self._planned_motion: PlannedMotion | None = None
        self._expected_error: Trajectory | None = None
        self._goal_began_s: float | None = None
        self._moved_without_plan_s = 0.0
        self._keeps_schedules = False
        self._search_turn = 0

    def attach(self, robot: FilteredRobot) -> None:
        """Start on a new unbroken stretch of robot samples."""
        self._robot = robot
        self._continuations = ContinuationChooser(robot, self._mount_xyzw)
        # Each tick's time, its measured pose, and the tracking error that was predicted for it.
        self._ticks: deque[tuple[float, Array, Array]] = deque(maxlen=LONG_WINDOW_POSES)
        self._held_run = None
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
        for known in self.plans.all:
            # A timed plan that has only just come is what replaced the goal.
            is_new = known is self.plans.timed and now_s - self.plans.timed_at_s < _STATUS_HOLDS_S
            if known.run and not is_new:
                self._report_dropped(known, "the controller gave its goal up")
                known.abandon(now_s)
        self._choose()

    def note_stopped(self, is_stopped: bool) -> None:
        """Note whether the robot reports a reflex or user stop."""
        self.is_stopped = is_stopped

    def void(self) -> None:
        """Drop the timed plan. The robot may still start an announced one anew."""
        self.plans.set_timed(None, None)
        now_s = self._robot.time_s if self._robot else 0.0
        for known in self.plans.announced:
            known.release(now_s)
        self._chosen = None
        self._goal_began_s = None
        self._held_run = None

    def expect_error(self, error: Trajectory | None) -> None:
        """Take the tracking error that the arm's model predicts under `commanded`."""
        self._expected_error = error
        run = self._chosen.run if self._chosen else None
        robot = self._robot
        if error and run and robot and run.has_fitted_start:
            pose = robot.filter.curve_at(robot.time_s)[0]
            commanded = pose - self._predicted_error(robot.time_s, pose)
            history = PoseHistory(robot.time_s, np.zeros(1), commanded[None])
            run.allow_for_lag(history, self.noise)

    def _match_goal(self) -> None:
        """Take a fresh goal as evidence for each new plan that starts where the robot is."""
        robot = self._robot
        began_s = self._goal_began_s
        if robot and began_s is not None and abs(robot.time_s - began_s) < _STATUS_HOLDS_S:
            state = self.plans.state(robot)
            for known in self.plans.announced:
                # The goal replaces whatever was running before it.
                if known.run and known.run.trajectory.start_s < began_s - _STATUS_HOLDS_S:
                    known.release(robot.time_s)
                elif not (known.was_run or known.is_usable(robot.time_s)):
                    known.start_with_goal(began_s, state, self.noise)
        self._choose()

    def _admit_early_plans(self, robot: FilteredRobot) -> None:
        if not self.plans.has_early:
            return
        try:
            self.plans.admit_early(robot)
        except PlanError as error:
            self._health.note("plan.refused", robot.time_s, error)
        self._match_goal()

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
        measured, commanded = self._histories(robot, self._continuations.ensemble.time_s)
        self._continuations.score(measured)

        if self._held_run is not None:
            self._pending.append(partial(self._check_holding, commanded))
        for known in self._plans_to_score():
            self._pending.append(partial(self._score_plan, known, measured, commanded))
        self._pending.extend(learning_steps)
        self._report_missing_plan(robot.time_s)

    def _histories(self, robot: FilteredRobot, time_s: float) -> tuple[PoseHistory, PoseHistory]:
        """Return the poses as measured, and less the tracking error that was predicted."""
        pose = robot.filter.curve_at(time_s)[0]
        error = self._predicted_error(time_s, pose)
        self.noise.note_predicted(length_m(error))
        self._ticks.appendleft((time_s, pose, error))
        times_s, poses, errors = map(np.array, zip(*self._ticks, strict=True))
        ages_s = time_s - times_s
        return PoseHistory(time_s, ages_s, poses), PoseHistory(time_s, ages_s, poses - errors)

    def _predicted_error(self, time_s: float, pose: Array) -> Array:
        command = self.commanded()
        if command is None and self._ticks:
            # Without a plan it is not known. A sag stays, so the last one is the best guess.
            return self._ticks[0][2]
        if command is None or self._expected_error is None:
            return np.zeros(POSE_SIZE)
        error = self._expected_error.at_instant(time_s)[0, 0]
        return for_sign_of(error, command.at_instant(time_s)[0, 0], pose)

    def _plans_to_score(self) -> list[KnownPlan]:
        """Return the running plans, the newest waiting one, and some older ones in turn."""
        running = [known for known in self.plans.all if known.run]
        waiting = [known for known in self.plans.all if not known.run]
        older = waiting[1:]
        count = _SEARCHES_A_TICK - 1
        self._search_turn = (self._search_turn + count) % max(len(older), 1)
        in_turn = older[self._search_turn :] + older[: self._search_turn]
        return running + waiting[:1] + in_turn[:count]

    def _score_plan(self, known: KnownPlan, measured: PoseHistory, commanded: PoseHistory) -> None:
        assert self._robot is not None
        if known.run is not None:
            self._follow(known, known.run, measured, commanded)
        elif self.is_resting:
            known.wait_at(self.plans.state(self._robot))
        else:
            is_holding = self._held_run is not None
            known.search(commanded, self.noise, is_holding, self._keeps_schedules)
        if known.run is not None:
            known.run.keep_prediction(commanded)
        self._choose()

    def _follow(
        self, known: KnownPlan, run: PlanRun, measured: PoseHistory, commanded: PoseHistory
    ) -> None:
        """Update a running plan, and end its run if the robot has finished or left it."""
        now_s = commanded.time_s
        if run.trajectory.end_s <= now_s:
            self._finish(known, run, now_s)
            return
        continuation_error_m = partial(self._continuations.error_m, measured)
        is_on_path = run.update(commanded, self.noise, continuation_error_m)
        if is_on_path and run.is_trusted:
            if known is self._chosen:
                self.noise.note_offset(run.offset_at(commanded.poses[0]))
                self.noise.note_across(run.across_m, run.is_moving)
            return

        if self.is_resting:
            self._report_dropped(known, "the arm stands still")
        elif is_on_path:
            self._report_dropped(known, "its timing differs")
        else:
            self._report_dropped(known, "the arm left it")
        if not is_on_path or (self.is_resting and not run.estimate.is_on_schedule):
            known.abandon(now_s)

    def _report_dropped(self, known: KnownPlan, reason: str) -> None:
        """Report a plan that is in use, unless it is nearly over or another takes its place."""
        if known is not self._chosen:
            return
        assert known.run is not None and self._robot is not None
        now_s = self._robot.time_s
        self.noise.discard_unconfirmed()
        has_rival = any(other is not known for other in self._usable())
        if not has_rival and known.run.trajectory.end_s > now_s + LEAD_S:
            self._health.note("plan.dropped", now_s, reason)
            self.dropped_plans += 1
            self._keeps_schedules = False

    def _finish(self, known: KnownPlan, run: PlanRun, now_s: float) -> None:
        if known is self._chosen:
            self._after_the_end(run)
            self._keeps_schedules = run.estimate.is_on_schedule and not run.is_doubted
            # Other timings of the same path, such as the retimed form, end with it.
            for other in self.plans.announced:
                if other.run and distance_m(other.last_pose, known.last_pose) < _SAME_GOAL_M:
                    other.release(now_s)
        known.release(now_s)
        if known is self.plans.timed:
            self.plans.set_timed(None, None)

    def _after_the_end(self, run: PlanRun) -> None:
        """Assume that the arm stops after a plan that ends at rest."""
        ended = run.trajectory
        if ended.abrupt or ends_at_rest(ended.at_instant(ended.end_s)).all():
            self._continuations.suspend_ensemble(ended.end_s)
            # The swinging rod still moves an arm that gives way, and that is no new move.
            if self.noise.gives_way:
                self._held_run = run

    def _check_holding(self, commanded: PoseHistory) -> None:
        run = self._held_run
        if run is None or commanded.time_s < run.trajectory.end_s:
            return
        if not run.filter(commanded, self.noise):
            self._held_run = None
        elif self._chosen is None:
            self.noise.note_offset(run.offset_at(commanded.poses[0]))

    def _report_missing_plan(self, now_s: float) -> None:
        has_plan = self._chosen is not None or self._held_run is not None
        if self._goal_began_s is None or self.is_resting or has_plan:
            self._moved_without_plan_s = 0.0
            return
        self._moved_without_plan_s += TICK_S
        if self._moved_without_plan_s > _MISSING_AFTER_S:
            if all(known.was_run for known in self.plans.announced):
                reason = "its plan never came"
            else:
                reason = "it matches no announced plan"
            self._health.note("plan.missing", now_s, reason)

    # The choice.

    def _usable(self) -> list[KnownPlan]:
        robot = self._robot
        return [known for known in self.plans.all if robot and known.is_usable(robot.time_s)]

    def _choose(self) -> None:
        """Choose the timed plan if it is usable, and else the announced one with the best odds."""
        usable = self._usable()
        if not usable:
            self._chosen = None
        elif len(usable) == 1 or usable[0] is self.plans.timed:
            self._chosen = usable[0]
        else:
            self._chosen = self._best_of(usable)

    def _best_of(self, usable: list[KnownPlan]) -> KnownPlan | None:
        """Return the plan with the best odds. While the arm rests, a tie has no winner.

        Until a prediction is scored, only the newest pose can decide it. After that, it goes to a
        plan that has not been run, and to the one that travels least in a second.
        """
        assert self._robot is not None
        now_and_later_s = self._robot.time_s + np.array([0.0, 1.0])
        runs = {known: known.run for known in usable if known.run}

        def preference(known: KnownPlan) -> tuple[bool, float]:
            now, later = runs[known].trajectory(now_and_later_s)[0, :, 0]
            return known.was_run, distance_m(now, later)

        best_log_odds = max(run.log_odds for run in runs.values())
        tied = [known for known in runs if runs[known].log_odds > best_log_odds - _TIED_LOG_ODDS]
        is_scored = any(runs[known].is_scored for known in tied)
        if not (is_scored or self.is_resting):
            least_chi2 = min(runs[known].chi2 for known in tied)
            tied = [known for known in tied if runs[known].chi2 < least_chi2 + _TIED_CHI2]
        if len(tied) > 1 and (self.is_resting or not is_scored):
            return None
        return min(tied, key=preference)

    def trajectory(self) -> Trajectory | None:
        """Return the plan that the robot is running, if there is one."""
        if self._robot is None:
            return None
        self._admit_early_plans(self._robot)
        run = self._chosen.run if self._chosen else None
        if run is None:
            return None
        if run.trajectory.end_s > self._robot.time_s:
            return run.trajectory
        self._after_the_end(run)
        return None

    @property
    def held(self) -> Trajectory | None:
        """The last plan, while an arm that gives way stands at its end."""
        return self._held_run.trajectory if self._held_run else None

    def commanded(self) -> Trajectory | None:
        """Return the plan that the robot is running, or else the one at whose end it stands."""
        return self.trajectory() or self.held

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
            trajectory = trajectory or self.held
            if trajectory is None:
                return self._continuations.hypothesis()
            decay = COAST
            learned = self._continuations.learned_motion()

        # The plan in force keeps its motion, which caches what forecasts have in common.
        motion = self._planned_motion
        if motion is None or motion.trajectory is not trajectory:
            motion = PlannedMotion(trajectory, decay, learned)
            if trajectory is self.commanded():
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
        if self.held is not None:
            return f"{no_plan}; the arm is assumed to hold the end of its last plan"
        return f"{no_plan}; {self._continuations.explain()}"
