"""Following all known plans from tick to tick, and keeping the one that forecasts use."""

from collections.abc import Callable
from functools import partial

from prb_net_ros.common.health import Health
from prb_net_ros.forecasting.base_motion.blending import ends_at_rest
from prb_net_ros.forecasting.base_motion.continuation_choice import ContinuationChooser
from prb_net_ros.forecasting.base_motion.controller_goal import STATUS_HOLDS_S
from prb_net_ros.forecasting.base_motion.filtered_robot import FilteredRobot
from prb_net_ros.forecasting.base_motion.hypothesis import LEAD_S, PoseHistory
from prb_net_ros.forecasting.base_motion.known_plan import KnownPlan
from prb_net_ros.forecasting.base_motion.plan_choice import best_of
from prb_net_ros.forecasting.base_motion.plan_run import PlanRun
from prb_net_ros.forecasting.base_motion.plan_set import PlanSet
from prb_net_ros.forecasting.base_motion.tracking_noise import TrackingNoise
from prb_net_ros.geometry.pose_distance import distance_m

# Plans that end this close together have the same goal.
_SAME_GOAL_M = 0.003
# Waiting plans are searched in turn, which bounds the work.
_SEARCHES_A_TICK = 4


class PlanFollower:
    """Starts, updates and ends the plans' runs.

    Attributes:
        chosen: The plan that forecasts use.
        held_run: The last plan's run, while an arm that gives way stands at its end.
        dropped_plans: How often the robot has left a plan that was in use.
    """

    def __init__(self, plans: PlanSet, noise: TrackingNoise, health: Health) -> None:
        self.chosen: KnownPlan | None = None
        self.held_run: PlanRun | None = None
        self.dropped_plans = 0
        self._plans = plans
        self._noise = noise
        self._health = health
        self._robot: FilteredRobot | None = None
        # Whether the robot ran its last plan as written.
        self._keeps_schedules = False
        self._search_turn = 0

    def attach(self, robot: FilteredRobot, continuations: ContinuationChooser) -> None:
        """Start on a new unbroken stretch of robot samples."""
        self._robot = robot
        self._continuations = continuations
        self.held_run = None

    @property
    def chosen_run(self) -> PlanRun | None:
        """The run of the plan that forecasts use."""
        return self.chosen.run if self.chosen else None

    @property
    def _is_resting(self) -> bool:
        return self._continuations.is_resting

    def _usable(self) -> list[KnownPlan]:
        robot = self._robot
        return [known for known in self._plans.all if robot and known.is_usable(robot.time_s)]

    def choose(self) -> None:
        """Choose the timed plan if it is usable, and else the announced one with the best odds."""
        usable = self._usable()
        if self._robot is None or not usable:
            self.chosen = None
        elif len(usable) == 1 or usable[0] is self._plans.timed:
            self.chosen = usable[0]
        else:
            self.chosen = best_of(usable, self._robot.time_s, self._is_resting)

    def give_up(self, now_s: float) -> None:
        """End the runs, because the controller has given its goal up."""
        plans = self._plans
        for known in plans.all:
            # A timed plan that has only just come is what replaced the goal.
            is_new = known is plans.timed and now_s - plans.timed_at_s < STATUS_HOLDS_S
            if known.run and not is_new:
                self._report_dropped(known, "the controller gave its goal up")
                known.abandon(now_s)
        self.choose()

    def void(self) -> None:
        """Drop the timed plan. The robot may still start an announced one anew."""
        self._plans.set_timed(None, None)
        now_s = self._robot.time_s if self._robot else 0.0
        for known in self._plans.announced:
            known.release(now_s)
        self.chosen = None
        self.held_run = None

    def steps(self, measured: PoseHistory, commanded: PoseHistory) -> list[Callable[[], None]]:
        """Return one tick's work. `commanded` is `measured` less the predicted tracking error."""
        steps: list[Callable[[], None]] = []
        if self.held_run is not None:
            steps.append(partial(self._check_holding, commanded))
        for known in self._plans_to_score():
            steps.append(partial(self._score_plan, known, measured, commanded))
        return steps

    def _plans_to_score(self) -> list[KnownPlan]:
        """Return the running plans, the newest waiting one, and some older ones in turn."""
        running = [known for known in self._plans.all if known.run]
        waiting = [known for known in self._plans.all if not known.run]
        older = waiting[1:]
        count = _SEARCHES_A_TICK - 1
        self._search_turn = (self._search_turn + count) % max(len(older), 1)
        in_turn = older[self._search_turn :] + older[: self._search_turn]
        return running + waiting[:1] + in_turn[:count]

    def _score_plan(self, known: KnownPlan, measured: PoseHistory, commanded: PoseHistory) -> None:
        assert self._robot is not None
        if known.run is not None:
            self._follow(known, known.run, measured, commanded)
        elif self._is_resting:
            known.wait_at(self._plans.state(self._robot))
        else:
            self._search(known, commanded)
        if known.run is not None:
            known.run.keep_prediction(commanded)
        self.choose()

    def _search(self, known: KnownPlan, commanded: PoseHistory) -> None:
        assert self._robot is not None
        is_holding = self.held_run is not None
        known.search(commanded, self._noise, is_holding, self._keeps_schedules)
        if known.run is None and self._keeps_schedules:
            known.start_from_rest(commanded, self._robot.filter.curve_at(commanded.time_s))

    def _follow(
        self, known: KnownPlan, run: PlanRun, measured: PoseHistory, commanded: PoseHistory
    ) -> None:
        """Update a running plan, and end its run if the robot has finished or left it."""
        now_s = commanded.time_s
        if run.trajectory.end_s <= now_s:
            self._finish(known, run, now_s)
            return
        continuation_error_m = partial(self._continuations.error_m, measured)
        is_on_path = run.update(commanded, self._noise, continuation_error_m)
        if is_on_path and run.is_trusted:
            if known is self.chosen:
                self._noise.note_offset(run.offset_at(commanded.poses[0]))
                self._noise.note_across(run.across_m, run.is_moving)
            return

        if self._is_resting:
            self._report_dropped(known, "the arm stands still")
        elif is_on_path:
            self._report_dropped(known, "its timing differs")
        else:
            self._report_dropped(known, "the arm left it")
        if not is_on_path or (self._is_resting and not run.estimate.is_on_schedule):
            known.abandon(now_s)

    def _report_dropped(self, known: KnownPlan, reason: str) -> None:
        """Report a plan that is in use, unless it is nearly over or another takes its place."""
        if known is not self.chosen:
            return
        assert known.run is not None and self._robot is not None
        now_s = self._robot.time_s
        self._noise.discard_unconfirmed()
        has_rival = any(other is not known for other in self._usable())
        if not has_rival and known.run.trajectory.end_s > now_s + LEAD_S:
            self._health.note("plan.dropped", now_s, reason)
            self.dropped_plans += 1
            self._keeps_schedules = False

    def _finish(self, known: KnownPlan, run: PlanRun, now_s: float) -> None:
        if known is self.chosen:
            self.after_the_end(run)
            self._keeps_schedules = run.estimate.is_on_schedule and not run.is_doubted
            # Other timings of the same path, such as the retimed form, end with it.
            for other in self._plans.announced:
                if other.run and distance_m(other.last_pose, known.last_pose) < _SAME_GOAL_M:
                    other.release(now_s)
        known.release(now_s)
        if known is self._plans.timed:
            self._plans.set_timed(None, None)

    def after_the_end(self, run: PlanRun) -> None:
        """Assume that the arm stops after a plan that ends at rest."""
        ended = run.trajectory
        if ended.abrupt or ends_at_rest(ended.at_instant(ended.end_s)).all():
            self._continuations.suspend_ensemble(ended.end_s)
            # The swinging rod still moves an arm that gives way, and that is no new move.
            if self._noise.gives_way:
                self.held_run = run

    def _check_holding(self, commanded: PoseHistory) -> None:
        run = self.held_run
        if run is None or commanded.time_s < run.trajectory.end_s:
            return
        if not run.filter(commanded, self._noise):
            self.held_run = None
        elif self.chosen is None:
            self._noise.note_offset(run.offset_at(commanded.poses[0]))
