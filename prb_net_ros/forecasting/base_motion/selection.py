"""The one place that chooses a hypothesis about the base's future.

Every tick, each plan's run is filtered and scored against the continuation. Forecasts use the plan
with the best odds, or the continuation if no plan beats it. See docs/following.md.
"""

from collections import deque
from collections.abc import Callable
from enum import Enum

import numpy as np

from prb_net_ros.arm.plan import Plan
from prb_net_ros.arm.trajectory import Trajectory
from prb_net_ros.common.errors import PlanError
from prb_net_ros.common.health import Health
from prb_net_ros.forecasting.base_motion.blending import PlannedMotion
from prb_net_ros.forecasting.base_motion.continuation_choice import ContinuationChooser
from prb_net_ros.forecasting.base_motion.continuations.damped import COAST, FIXED
from prb_net_ros.forecasting.base_motion.controller_goal import ControllerGoal
from prb_net_ros.forecasting.base_motion.filtered_robot import FilteredRobot, Hypothesis
from prb_net_ros.forecasting.base_motion.hypothesis import PoseHistory
from prb_net_ros.forecasting.base_motion.plan_follower import PlanFollower
from prb_net_ros.forecasting.base_motion.plan_search import LONG_WINDOW_POSES
from prb_net_ros.forecasting.base_motion.plan_set import PlanSet
from prb_net_ros.forecasting.base_motion.tracking_noise import TrackingNoise
from prb_net_ros.geometry.pose_distance import for_sign_of, length_m
from prb_net_ros.geometry.poses import POSE_SIZE
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.settings import AUTO, Settings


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
    """

    def __init__(self, settings: Settings, health: Health) -> None:
        self.noise = TrackingNoise()
        self.plans = PlanSet(settings, self.noise)
        self.is_stopped = False
        self._health = health
        self._mount_xyzw = settings.mount[3:]
        self._pending: deque[Callable[[], None]] = deque()
        self._robot: FilteredRobot | None = None
        self._follower = PlanFollower(self.plans, self.noise, health)
        self._planned_motion: PlannedMotion | None = None
        self._expected_error: Trajectory | None = None
        self._goal: ControllerGoal | None = None

    def attach(self, robot: FilteredRobot) -> None:
        """Start on a new unbroken stretch of robot samples."""
        self._robot = robot
        self._continuations = ContinuationChooser(robot, self._mount_xyzw)
        # Each tick's time, its measured pose, and the tracking error that was predicted for it.
        self._ticks: deque[tuple[float, Array, Array]] = deque(maxlen=LONG_WINDOW_POSES)
        self._follower.attach(robot, self._continuations)
        self._pending.clear()

    @property
    def is_resting(self) -> bool:
        """Whether the arm stands still."""
        return self._robot is not None and self._continuations.is_resting

    @property
    def dropped_plans(self) -> int:
        """How often the robot has left a plan that was in use."""
        return self._follower.dropped_plans

    # What users and the controller tell.

    def set_plan(self, plan: Plan | None) -> None:
        """Replace the timed plan."""
        if plan is not None and self.is_stopped:
            raise PlanError("the robot is in a reflex or user stop")
        self.plans.set_timed(plan, self._robot)
        self._follower.choose()

    def announce(self, plan: Plan | None) -> None:
        """Add a plan that may be run; None forgets all of them."""
        self.plans.announce(plan, self._robot)
        self._match_goal()

    def goal_started(self, began_s: float) -> None:
        """Note that the arm's controller took a goal on at `began_s`."""
        self._goal = ControllerGoal(began_s)
        self._match_goal()

    def goal_ended(self, reached: bool) -> None:
        """Note that the arm's controller reached its goal, or gave it up."""
        self._goal = None
        if reached or self._robot is None:
            return
        self._continuations.suspend_ensemble(self._robot.time_s)
        self._follower.give_up(self._robot.time_s)

    def note_stopped(self, is_stopped: bool) -> None:
        """Note whether the robot reports a reflex or user stop."""
        self.is_stopped = is_stopped

    def void(self) -> None:
        """Drop the timed plan. The robot may still start an announced one anew."""
        self._follower.void()
        self._goal = None

    def expect_error(self, error: Trajectory | None) -> None:
        """Take the tracking error that the arm's model predicts under `commanded`."""
        self._expected_error = error
        run = self._follower.chosen_run
        robot = self._robot
        if error and run and robot and run.has_fitted_start:
            pose = robot.filter.curve_at(robot.time_s)[0]
            commanded = pose - self._predicted_error(robot.time_s, pose)
            history = PoseHistory(robot.time_s, np.zeros(1), commanded[None])
            run.allow_for_lag(history, self.noise)

    def _match_goal(self) -> None:
        if self._goal is not None and self._robot is not None:
            self._goal.start_plans(self.plans, self._robot, self.noise)
        self._follower.choose()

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

        follower = self._follower
        self._pending.extend(follower.steps(measured, commanded))
        self._pending.extend(learning_steps)
        if self._goal is not None:
            has_plan = follower.chosen is not None or follower.held_run is not None
            moves_without_plan = not (has_plan or self.is_resting)
            self._goal.tick(moves_without_plan, self.plans, self._health, robot.time_s)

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

    # The choice.

    def trajectory(self) -> Trajectory | None:
        """Return the plan that the robot is running, if there is one."""
        if self._robot is None:
            return None
        self._admit_early_plans(self._robot)
        run = self._follower.chosen_run
        if run is None:
            return None
        if run.trajectory.end_s > self._robot.time_s:
            return run.trajectory
        self._follower.after_the_end(run)
        return None

    @property
    def held(self) -> Trajectory | None:
        """The last plan, while an arm that gives way stands at its end."""
        run = self._follower.held_run
        return run.trajectory if run else None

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
        if self.trajectory() is not None and self._follower.chosen is not self.plans.timed:
            return AnnouncedPlans.RUNNING
        if self.plans.announced or self.plans.has_early:
            return AnnouncedPlans.WAITING
        return AnnouncedPlans.NONE

    def explain(self, continuation: str) -> str:
        """Return, in words, which hypothesis is in use."""
        running = self.trajectory()
        if running is not None:
            if self._follower.chosen is not self.plans.timed:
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
