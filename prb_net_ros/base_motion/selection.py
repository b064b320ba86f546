"""The one place that scores the hypotheses about the base's future and chooses between them.

Every tick, each hypothesis's prediction from `LEAD_S` ago is compared with the measured motion.
A plan that passes is used. Otherwise `auto` takes the first of these that passes: the arm is at
rest; it moves as the ensemble has learned; it is stopping.
"""

import itertools
import math
from collections import deque
from collections.abc import Callable
from functools import partial

import numpy as np

from prb_net_ros.base_motion.alignment import PoseHistory
from prb_net_ros.base_motion.blending import PlannedMotion, ends_at_rest
from prb_net_ros.base_motion.continuations.damped import COAST, FIXED
from prb_net_ros.base_motion.continuations.ensemble import EnsemblePredictor
from prb_net_ros.base_motion.continuations.stopping import AtRest, Stopping
from prb_net_ros.base_motion.filtered_robot import FilteredRobot
from prb_net_ros.base_motion.giving_way import Holding, TrackingErrors
from prb_net_ros.base_motion.hypothesis import LEAD_S, TICK_S, Hypothesis, Predictions, Residual
from prb_net_ros.base_motion.plan import Plan
from prb_net_ros.base_motion.plan_monitor import HISTORY_SAMPLES, PlanMonitor
from prb_net_ros.base_motion.plan_set import PlanSet
from prb_net_ros.base_motion.trajectory import Trajectory
from prb_net_ros.errors import PlanError
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.health import Health
from prb_net_ros.settings import AUTO, Settings

# The arm rests if it has moved less than this in each of the last two ticks. One tick would not
# do: at a turning point it comes back to where it was.
_REST_STEP_M = 2.5e-4
# A prediction is right within this distance plus this fraction of the displacement. At that
# fraction, a plan whose pace drifts is still a better forecast than `coast`.
_RIGHT_M = 5e-4
_RIGHT_FRACTION = 0.06
# A trusted plan may also err as much as the ensemble does, up to this fraction, and may lag this
# long, as a compliant arm does.
_MAX_FRACTION = 0.5
_MAX_LAG_S = 0.06
# Only a displacement of this size is evidence for a plan, and half that distance is allowed.
_EVIDENCE_M = 0.0015
# A plan that is found within this much of its own pace needs no further evidence.
_USUAL_PACE = 0.12
# Two plans explain the motion equally if their residuals are within this factor, plus noise.
_TIE_FACTOR = 2.0
_TIE_M = 1e-4
# The ensemble is surprised by an error of this many times its usual one, plus this fraction of the
# recent displacement.
_SURPRISE = 3.0
_SURPRISE_FRACTION = 0.1
# So it is by a step in acceleration, as when braking starts: a fourth difference of the poses of
# this many times the usual one, plus what a step of 0.1 m/s² gives.
_KINK = 3.5
_KINK_M = 1.5e-4
_FOURTH_DIFFERENCE = np.array([1.0, -4.0, 6.0, -4.0, 1.0])
# "Usual" is the RMS over this time. If the arm is slowing down, a surprised ensemble sits out until
# this long after the braking has ended.
_GATE_MEMORY_S = 3.0
_SIT_OUT_S = 0.18
# A goal's status and its plan come by different topics, in either order, within this time.
_STATUS_HOLDS_S = 0.25
# A goal that has moved the arm for this long without a plan is reported.
_MISSING_AFTER_S = 1.0
# Plans that end this close together have the same goal.
_SAME_GOAL_M = 0.003
# So many waiting plans are searched each tick, in turn, which bounds the work.
_SEARCHES = 4
_NOW_AND_LEAD_S = np.array([0, LEAD_S])
_AT_REST = AtRest()
_STOPPING = Stopping()


class _OutlierGate:
    """Tells whether a value is over `factor` times the RMS of the recent ones, plus a floor."""

    def __init__(self, factor: float) -> None:
        self._factor = factor
        self._mean_square = 0.0
        self._count = 0

    def rejects(self, value: float, floor: float) -> bool:
        limit = self._factor * math.sqrt(self._mean_square) + floor
        self._count += 1
        fraction = max(TICK_S / _GATE_MEMORY_S, 1 / self._count)
        self._mean_square += fraction * (min(value, limit) ** 2 - self._mean_square)
        return value > limit


class HypothesisSelector:
    """Call `tick` when it `is_due`, and run the `pending` work before the next tick.

    `stopped` is set while the robot reports a reflex or user stop. `drops` counts the plans that
    the robot has left.
    """

    def __init__(self, settings: Settings, health: Health) -> None:
        self.plans = PlanSet(settings)
        self._health = health
        self._mount_xyzw = settings.mount[3:]
        self.stopped = self.resting = False
        self.pending: deque[Callable[[], None]] = deque()
        self._robot: FilteredRobot | None = None
        self._chosen: PlanMonitor | None = None
        self._planned: PlannedMotion | None = None
        self._goal_s: float | None = None
        self.holding = Holding(self.plans.accuracy)
        self._unplanned_s = 0.0
        self._turn = 0
        self.drops = 0

    def attach(self, robot: FilteredRobot) -> None:
        """Start on a new track of the robot."""
        self._robot = robot
        self.resting = False
        self.ensemble = EnsemblePredictor(robot.filter, self._mount_xyzw)
        self._poses: deque[tuple[float, Array]] = deque(maxlen=HISTORY_SAMPLES)
        self._tracking_errors = TrackingErrors()
        self.holding.end()
        self._predictions = Predictions()
        self._error_gate = _OutlierGate(_SURPRISE)
        self._smoothness_gate = _OutlierGate(_KINK)
        self._baseline: Residual | None = None
        self._learned_from_s = -math.inf
        self.pending.clear()

    def set_plan(self, plan: Plan | None) -> None:
        """Replace the timed plan."""
        if plan is not None and self.stopped:
            raise PlanError("the robot is in a reflex or user stop")
        self.plans.set_timed(plan, self._robot)
        self._choose()

    def announce(self, plan: Plan | None) -> None:
        """Add a plan that may be run; None forgets all of them."""
        self.plans.announce(plan, self._robot)
        self._start_goal()

    def goal_started(self, began_s: float) -> None:
        """Note that the arm's controller took a goal on at `began_s`."""
        self._goal_s = began_s
        self._unplanned_s = 0.0
        self._start_goal()

    def goal_ended(self, reached: bool) -> None:
        """Note that the arm's controller reached its goal, or gave it up."""
        self._goal_s = None
        if reached or self._robot is None:
            return
        now_s = self._robot.time_s
        self._sit_out(now_s)
        for monitor in self.plans.monitors:
            fresh = monitor is self.plans.timed and now_s - self.plans.timed_at_s < _STATUS_HOLDS_S
            if monitor.trajectory and not fresh:
                self._reject(monitor, "the controller gave its goal up")
                monitor.release(now_s)
        self._choose()

    def void(self) -> None:
        """Drop the timed plan. The robot may still start an announced one anew."""
        self.plans.set_timed(None, None)
        for monitor in self.plans.announced:
            monitor.release(self._robot.time_s if self._robot else 0.0)
        self._chosen = self._goal_s = None
        self.holding.end()

    def _start_goal(self) -> None:
        """A fresh goal is evidence for each new plan that starts where the robot is."""
        robot = self._robot
        began_s = self._goal_s
        if robot and began_s is not None and abs(robot.time_s - began_s) < _STATUS_HOLDS_S:
            state = self.plans.state(robot)
            for monitor in self.plans.announced:
                # The goal replaces whatever was running before it.
                if monitor.trajectory and monitor.trajectory.start_s < began_s - _STATUS_HOLDS_S:
                    monitor.release(robot.time_s)
                elif not (monitor.was_run or monitor.trusted):
                    monitor.release(robot.time_s)
                    monitor.wait_at(state, starting=True)
                    if monitor.starts_near(state.pose[0]):
                        monitor.start(began_s, state._replace(time_s=began_s))
        self._choose()

    def is_due(self) -> bool:
        """Return whether the robot's samples have reached the next tick."""
        return self.ensemble.is_due()

    def tick(self) -> None:
        """Score the continuations, and queue the same for the plans."""
        while self.pending:
            self.pending.popleft()()
        robot = self._robot
        ensemble = self.ensemble
        assert robot is not None
        self._admit_early(robot)
        learning = ensemble.tick(self.plans.arm)
        history = self._history(robot, ensemble.time_s)
        self._score_continuations(history)
        history = self._tracking_errors.removed_from(history)
        self.holding.check(history, is_learning=self._chosen is None)
        running = [t for t in self.plans.monitors if t.trajectory]
        waiting = [t for t in self.plans.monitors if not t.trajectory]
        # The newest plan is the likeliest, so it is looked at every tick.
        turn = self._turn = (self._turn + _SEARCHES - 1) % max(len(waiting) - 1, 1)
        waiting = waiting[:1] + waiting[1:][turn:] + waiting[1:][:turn]
        monitors = running + waiting[:_SEARCHES]
        self.pending.extend(partial(self._score_plan, monitor, history) for monitor in monitors)
        self.pending.extend(learning)
        self._report_missing()

    def _history(self, robot: FilteredRobot, time_s: float) -> PoseHistory:
        self._poses.appendleft((time_s, robot.filter.curve_at(time_s)[0]))
        times_s, poses = map(np.array, zip(*self._poses, strict=True))
        return PoseHistory(time_s, time_s - times_s, poses)

    def commanded(self) -> Trajectory | None:
        """Return the plan that the robot is running, or else the one at whose end it stands."""
        return self.trajectory() or self.holding.trajectory

    def expect_error(self, error: Trajectory | None) -> None:
        """Take the tracking error that the arm's model predicts under `commanded`."""
        robot = self._robot
        is_first = self._tracking_errors.expect(self.commanded(), error)
        if is_first and robot and self._chosen:
            # The plan was found without it, and so seems to have started later than it did.
            pose = robot.filter.curve_at(robot.time_s)[0]
            commanded = pose - self._tracking_errors.at(robot.time_s, pose)
            self._chosen.refine_schedule(robot.time_s, commanded)

    def _score_continuations(self, history: PoseHistory) -> None:
        now_s = history.time_s
        poses = history.poses
        assert self.ensemble.trajectory is not None
        steps_m = [math.dist(*pair) for pair in itertools.pairwise(poses[:3].tolist())]
        self.resting = len(steps_m) == 2 and max(steps_m) < _REST_STEP_M
        residual = self._baseline = self._predictions.check(now_s, poses[0])
        predicted = self.ensemble.trajectory(now_s + _NOW_AND_LEAD_S)[:, :, 0]
        self._predictions.add(now_s, poses[0], predicted)
        if residual is None or self.resting or len(poses) < len(_FOURTH_DIFFERENCE):
            return
        floor_m = _RIGHT_M + _SURPRISE_FRACTION * self.ensemble.largest_displacement_m(LEAD_S)
        kink_m = math.hypot(*_FOURTH_DIFFERENCE.dot(poses[:5]).tolist())
        kinked = self._smoothness_gate.rejects(kink_m, _KINK_M)
        surprised = self._error_gate.rejects(residual.error_m, floor_m) or kinked
        if steps_m[0] < steps_m[1] and (surprised or now_s < self._learned_from_s):
            self._sit_out(now_s)

    def _score_plan(self, monitor: PlanMonitor, history: PoseHistory) -> None:
        assert self._robot is not None
        now_s = history.time_s
        pose = history.poses[0]
        if (running := monitor.trajectory) is not None:
            self._judge(monitor, monitor.predictions.check(now_s, pose))
            if running.end_s <= now_s:
                self._finish(monitor, history)
            elif not monitor.follow(history) or (self.resting and not monitor.trusted):
                self._reject(monitor, "the arm stands still" if self.resting else "the arm left it")
                monitor.release(now_s)
        elif self.resting:
            monitor.wait_at(self.plans.state(self._robot))
        if monitor.trajectory is None and not self.resting:
            monitor.search(history)
        if (running := monitor.trajectory) is not None:
            monitor.trusted |= abs(running.pace - 1) < _USUAL_PACE and not monitor.contradicted
            monitor.predictions.add(now_s, pose, running(now_s + _NOW_AND_LEAD_S)[:, :, 0])
        self._choose()

    def _judge(self, monitor: PlanMonitor, residual: Residual | None) -> None:
        """The validation gate: trust is won by a right prediction, and lost by a poor one."""
        if residual is None:
            return
        right_m = _RIGHT_M + _RIGHT_FRACTION * residual.moved_m
        baseline_m = self._baseline.error_m if self._baseline else math.inf
        excused_m = min(baseline_m, _MAX_FRACTION * residual.moved_m)
        excused_m = max(excused_m, _MAX_LAG_S * residual.speed_change_m_s)
        wobble_m = min(self.plans.accuracy.error_m, residual.moved_m / 10)
        is_right = residual.error_m < right_m - _RIGHT_M / 2 + wobble_m
        if residual.error_m > right_m + excused_m + monitor.slack_m:
            self._reject(monitor, "the arm stands still" if self.resting else "its timing differs")
        elif is_right and residual.moved_m > _EVIDENCE_M:
            monitor.trusted = True

    def _reject(self, monitor: PlanMonitor, reason: str) -> None:
        running = monitor.trajectory
        robot = self._robot
        assert running is not None and robot is not None
        others = any(t.trusted for t in self.plans.monitors if t is not monitor)
        unfinished = running.end_s > robot.time_s + LEAD_S
        if monitor is self._chosen and monitor.trusted and unfinished and not others:
            self._health.note("plan.dropped", robot.time_s, reason)
            self.drops += 1
        monitor.contradicted |= monitor.trusted
        monitor.trusted = False

    def _finish(self, monitor: PlanMonitor, history: PoseHistory) -> None:
        if monitor is self._chosen and monitor.trajectory is not None:
            self._after_the_end(monitor.trajectory)
            # Other timings of the same path, such as the retimed form, end with it.
            goal_m = monitor.last_pose[:3]
            for other in self.plans.announced:
                if other.trajectory and math.dist(other.last_pose[:3], goal_m) < _SAME_GOAL_M:
                    other.release(history.time_s)
        monitor.release(history.time_s)
        monitor.contradicted = monitor.follows_another = False
        if monitor is self.plans.timed:
            self.plans.timed = None

    def _choose(self) -> None:
        """Choose a trusted plan: the timed one, else the best, or the most cautious of a tie."""
        trusted = [t for t in self.plans.monitors if t.trusted]
        if len(trusted) > 1 and trusted[0] is not self.plans.timed:
            limit_m = _TIE_FACTOR * min(t.residual_m for t in trusted) + _TIE_M
            trusted = sorted((t for t in trusted if t.residual_m <= limit_m), key=self._boldness)
            # Until the arm has moved, nothing says which of them it will run.
            trusted = [] if len(trusted) > 1 and not self._has_moved(trusted[0]) else trusted
        chosen = trusted[0] if trusted else None
        before = self._chosen
        self._chosen = chosen
        if chosen is not None and chosen is not before and chosen is not self.plans.timed:
            last = chosen.last_pose
            for monitor in self.plans.announced:
                if monitor is not chosen:
                    monitor.follows_another = not monitor.was_run and monitor.starts_near(last)

    def _has_moved(self, monitor: PlanMonitor) -> bool:
        return not self.resting and monitor.residual_m > 0

    def _boldness(self, monitor: PlanMonitor) -> tuple[bool, float]:
        assert monitor.trajectory is not None and self._robot is not None
        now, later = monitor.trajectory(self._robot.time_s + np.array([0.0, 1.0]))[0, :, 0]
        return monitor.was_run, math.dist(now, later)

    def _report_missing(self) -> None:
        assert self._robot is not None
        unplanned = self._goal_s is not None and not self.resting and self._chosen is None
        unplanned &= self.holding.trajectory is None
        self._unplanned_s = self._unplanned_s + TICK_S if unplanned else 0.0
        if self._unplanned_s > _MISSING_AFTER_S:
            waiting = any(not monitor.was_run for monitor in self.plans.announced)
            reason = "it matches no announced plan" if waiting else "its plan never came"
            self._health.note("plan.missing", self._robot.time_s, reason)

    def _admit_early(self, robot: FilteredRobot) -> None:
        if self.plans.has_early:
            try:
                self.plans.admit_early(robot)
            except PlanError as error:
                self._health.note("plan.refused", robot.time_s, error)
            self._start_goal()

    def trajectory(self) -> Trajectory | None:
        """Return the plan that the robot is running, if there is one."""
        if (robot := self._robot) is None:
            return None
        self._admit_early(robot)
        running = self._chosen.trajectory if self._chosen else None
        if running is None or running.end_s > robot.time_s:
            return running
        self._after_the_end(running)
        return None

    def _after_the_end(self, ended: Trajectory) -> None:
        """A plan that ends at rest says that the arm is stopping, whatever the ensemble learned."""
        if ended.abrupt or ends_at_rest(ended.at_instant(ended.end_s)).all():
            self._sit_out(ended.end_s)
            self.holding.begin(ended)

    def _sit_out(self, from_s: float) -> None:
        self._learned_from_s = max(self._learned_from_s, from_s + _SIT_OUT_S)

    def _unplanned(self) -> Hypothesis:
        assert self._robot is not None
        if self.resting:
            return _AT_REST
        usable = self.ensemble.trajectory and self._robot.time_s >= self._learned_from_s
        return self.ensemble if usable else _STOPPING

    def hypothesis(
        self, continuation: str, trajectory: Trajectory | None, error: Trajectory | None = None
    ) -> Hypothesis:
        """Return the motion along `trajectory`, or else the continuation of that name.

        `error` is the arm's predicted tracking error, along that plan or while it holds the last.
        """
        unplanned = self._unplanned() if continuation == AUTO else FIXED[continuation]
        if trajectory is None and continuation == AUTO:
            trajectory = self.holding.trajectory
        if trajectory is None:
            return unplanned
        decay = FIXED.get(continuation, COAST)
        learned = self.ensemble.trajectory if unplanned is self.ensemble else None
        planned = self._planned
        if planned is None or planned.trajectory is not trajectory:
            planned = PlannedMotion(trajectory, decay, learned)
            is_chosen = self._chosen and self._chosen.trajectory is trajectory
            if is_chosen or trajectory is self.holding.trajectory:
                self._planned = planned
        planned.decay = decay
        planned.learned = learned
        planned.error = error
        return planned

    @property
    def announced_state(self) -> str:
        """The announced plans' state for diagnostics: none, waiting or running."""
        running = self.trajectory() is not None and self._chosen is not self.plans.timed
        waiting = self.plans.announced or self.plans.has_early
        if running:
            return "running"
        return "waiting" if waiting else "none"

    def explain(self, continuation: str) -> str:
        """Return, in words, which hypothesis is in use."""
        if (running := self.trajectory()) is not None:
            kind = "plan" if self._chosen is self.plans.timed else "announced plan"
            if kind == "plan" and running.pace == 1:
                return "following the plan"
            return f"following the {kind} at {running.pace:.0%} of its pace"
        plan = "no announced plan is running" if self.plans.announced else "there is no plan"
        if self._robot is None:
            return f"{plan}, and the arm has not been seen yet"
        if continuation != AUTO:
            return f"{plan}; the base is assumed to {continuation}"
        if self.holding.trajectory is not None:
            return f"{plan}; the arm is assumed to hold the end of its last plan"
        if (unplanned := self._unplanned()) is self.ensemble:
            best = f"the best predictor is '{self.ensemble.favourite}'"
            return f"{plan}; the base's future is learned from its past, and {best}"
        return (
            f"{plan}; the arm is assumed to {'stay at rest' if unplanned is _AT_REST else 'stop'}"
        )
