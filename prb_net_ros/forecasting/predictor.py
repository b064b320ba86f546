"""The pipeline that the node, the offline tools and controllers all run.

A robot sample passes through four steps, each of which returns to `Predictor.add_robot`: the intake
puts it on our clock, the estimate filters it, the selector scores the hypotheses about the base's
future, and the checker sizes the uncertainty.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from prb_net_ros.arm.arm import Arm
from prb_net_ros.arm.plan import Plan
from prb_net_ros.common.errors import NotReadyError, PlanError, SettingError
from prb_net_ros.common.health import Finding, Health, causes, describe
from prb_net_ros.forecasting import arguments, checks
from prb_net_ros.forecasting.base_motion.continuations.damped import BRAKE
from prb_net_ros.forecasting.base_motion.filtered_robot import FilteredRobot
from prb_net_ros.forecasting.base_motion.selection import AnnouncedPlans, HypothesisSelector
from prb_net_ros.forecasting.covariance_calibration import CalibrationKey, last_lead_s
from prb_net_ros.forecasting.diagnosis.monitor import DiagnosisMonitor
from prb_net_ros.forecasting.estimate import Estimate
from prb_net_ros.forecasting.forecast import Forecast
from prb_net_ros.forecasting.forecast_checker import ForecastChecker
from prb_net_ros.forecasting.intake import Intake
from prb_net_ros.forecasting.observer import Observer
from prb_net_ros.forecasting.open_loop import LastSwing, OpenLoopObserver
from prb_net_ros.forecasting.pacing import WorkPacer
from prb_net_ros.forecasting.sensitivity import sensitivity
from prb_net_ros.forecasting.status import Status
from prb_net_ros.forecasting.stream import StreamTiming
from prb_net_ros.forecasting.tracking_error import TrackingErrorPredictor
from prb_net_ros.geometry import poses
from prb_net_ros.geometry.motion import STEP_S
from prb_net_ros.geometry.poses import Floats
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.network.model import Model
from prb_net_ros.network.uncertainty import PLANNED
from prb_net_ros.planning.placing import PlacedPlan, loaded_arm, place
from prb_net_ros.planning.problem import Measurement, RetimingProblem
from prb_net_ros.planning.retiming.retime import RetimedPlan, retime
from prb_net_ros.planning.steering.calm import CalmingPlan, calm
from prb_net_ros.planning.steering.steer import SteeredPlan, steer
from prb_net_ros.planning.steering.tip_path import TipPath
from prb_net_ros.settings import AUTO, Settings

# The tip is lost once it has been unseen for this long, beyond its usual latency.
_LOST_AFTER_S = 0.12
# Slower than this, the same pose twice may well have been measured twice.
_CREEPING_M_S = 0.003
# Slower than this, the arm counts as standing for a retimed plan.
_STANDING_M_S = 0.05
# Enough samples for the filters to settle and the network to take a step.
_WARM_UP_SAMPLES = 39


class Predictor:
    """Feed it measurements, then ask what the rod will do. It is not thread-safe.

    Times are seconds on any one clock. Bad samples raise nothing: they are skipped, and appear in
    `findings`. With `tip_source="none"`, no tip is needed. The rod is then assumed to be at rest
    at the start, and its state is not measured.

    Args:
        settings: The node's parameters. None gives the defaults.
        model: A loaded model, in place of the one that `settings.model` names.

    Raises:
        ModelError: The model's file cannot be used.
        SettingError: There is no marker, and the model needs one.
    """

    def __init__(self, settings: Settings | None = None, model: Model | None = None) -> None:
        self.settings = settings or Settings()
        if model is None and self.settings.model != AUTO:
            model = Model.load(self.settings.model)
        if not self.settings.has_marker and not (model and model.is_tracker):
            raise SettingError(
                "tip.source none needs a tracker model, such as `prb-net fit` writes; "
                f"{model.name if model else AUTO} needs a marker"
            )
        self._arm = self.settings.arm
        self._start(model)
        if model is not None:
            self._warm_up(model)
            self._start(model)

    def _start(self, model: Model | None) -> None:
        self._health = Health()
        self._intake = Intake(self.settings, self._health)
        self._restart_estimate(model)

    def _restart_estimate(self, model: Model | None, swing: LastSwing | None = None) -> None:
        settings = self.settings
        self._estimate = Estimate(settings, self._health, model, swing)
        self._selector = HypothesisSelector(settings, self._health)
        self._selector.plans.use_arm(self._arm)
        self._checker = ForecastChecker(model.card.length_m if model else checks.LONGEST_ROD_M)
        self._diagnosis = DiagnosisMonitor(settings.mount)
        self._tracking_error = TrackingErrorPredictor()
        self._work_pacer = WorkPacer()

    def _warm_up(self, model: Model) -> None:
        """Forecast a made-up rod, because the first run allocates memory and fills caches."""
        settings = self.settings
        model.prepare(settings.mount)
        tip_in_robot = poses.apply(settings.mount, (0.9 * model.card.length_m, 0.0, 0.0))
        tip_in_mocap = poses.apply(poses.inverse(settings.mocap_in_robot), tip_in_robot)
        for row in range(1, _WARM_UP_SAMPLES + 1):
            self.add_robot(row * STEP_S, poses.IDENTITY)
            self.add_tip(row * STEP_S, tip_in_mocap, row * STEP_S)
        if self.ready:
            self.forecast().shape()

    def reset(self) -> None:
        """Forget every measurement and the plans."""
        self._intake.restart(self.settings)
        self._restart_estimate(self.model)

    # Samples.

    def add_robot(
        self,
        stamp_s: float | None,
        pose: Sequence[float] | None = None,
        received_s: float | None = None,
        *,
        joints: Sequence[float] | None = None,
        tool: Sequence[float] | None = None,
        stopped: bool = False,
    ) -> bool:
        """Take in one sample of the robot.

        Args:
            stamp_s: When it was measured. None if that is not known.
            pose: The reported frame in the robot's frame, as xyz xyzw. None takes it from `joints`.
            received_s: Its arrival on your own clock. Give it if stamps may be missing or on
                another clock.
            joints: The angles in rad, and optionally their rates. Joint plans need them.
            tool: The reported frame in the flange, as xyz xyzw.
            stopped: Whether the robot is in a reflex or user stop, which voids the plan.

        Returns:
            Whether the sample was used.

        Raises:
            SettingError: An argument has the wrong size, `tool` is not valid, or `joints` are not
                finite beside a `pose`.
        """
        tool = arguments.tool_pose(tool)
        if pose is None:
            pose, joints = arguments.pose_from_joints(joints, self._arm, self._known_tool(tool))
        pose = arguments.floats("pose", pose, poses.POSE_SIZE)
        joints = arguments.angles_and_rates(joints, self._arm.joint_count)

        # Put the sample on our clock.
        now_s = self._arrival_s("robot", stamp_s, received_s)
        if now_s is None:
            return False
        stream = self._intake.robot
        jumps_before = stream.clock.jumps
        time_s = self._intake.robot_time_s(stamp_s, pose, now_s)

        # Keep the plans on that clock, unless the robot has stopped or its clock has stepped.
        selector = self._selector
        selector.plans.shift_clock(stream.clock.shift_s)
        selector.note_stopped(stopped)
        if stopped:
            self._health.note("robot.stopped", now_s)
        if stopped or stream.clock.jumps != jumps_before:
            selector.void()
        if time_s is None:
            return False
        if self._intake.repeats_robot(pose, now_s) and self._estimate.is_moving(_CREEPING_M_S):
            return False
        selector.plans.note_joints(joints, tool)

        # Filter it, and learn from it.
        before = self._estimate.robot
        robot = self._estimate.add_robot(time_s, pose, now_s, stream.jumped)
        if robot is not before:
            selector.attach(robot)
        self._learn(robot)
        return robot.time_s == time_s

    def _known_tool(self, given: Floats | None) -> Floats:
        """Return the reported frame in the flange, where no pose says which frame that is."""
        if given is not None:
            return given
        tool = self._selector.plans.tool
        if tool == poses.IDENTITY and self.settings.robot_frame != "flange":
            raise SettingError(
                f"robot.frame is {self.settings.robot_frame}, whose place on the flange joints "
                "alone do not show; give the pose or the tool, or set tool.*"
            )
        return tool

    def add_tip(
        self,
        stamp_s: float | None,
        position: Sequence[float] | None,
        received_s: float | None = None,
    ) -> bool:
        """Take in one sample of the marker on the tip.

        Args:
            stamp_s: When it was measured. None if that is not known.
            position: In the mocap's frame, in metres. None if the marker was not seen.
            received_s: As in `add_robot`.

        Returns:
            Whether the sample was used.

        Raises:
            SettingError: `position` is not three numbers.
        """
        in_mocap = None if position is None else arguments.floats("position", position, 3)
        if not self.settings.has_marker:
            return False

        # Put the sample on our clock.
        now_s = self._arrival_s("tip", stamp_s, received_s)
        if now_s is None:
            return False
        intake = self._intake
        estimate = self._estimate
        time_s = intake.tip_time_s(stamp_s, in_mocap, now_s)
        if time_s is None:
            return False
        if intake.tip.jumped:
            estimate.restart_rod()

        # Put it in the robot's frame, and correct the rod's state with it.
        in_robot = intake.tip_point(in_mocap, now_s, estimate.anything_moves())
        estimate.tip.expect_period(intake.tip.period_s)
        if in_robot is None:
            return False
        return estimate.add_tip(time_s, in_robot, now_s)

    def _arrival_s(
        self, source: str, stamp_s: float | None, received_s: float | None
    ) -> float | None:
        arrival = self._intake.arrival(source, stamp_s, received_s)
        if arrival is None:
            return None
        if arrival.clock_went_back:
            self._restart_estimate(self.model, self._estimate.last_swing())
        return arrival.time_s

    def _learn(self, robot: FilteredRobot) -> None:
        """Do this sample's part of the scoring and checking, the most urgent first."""
        steps = self._work_pacer.steps_for(robot.time_s, self._intake.robot.period_s)
        if steps == 0:
            return
        selector = self._selector
        checker = self._checker
        tip = self._estimate.tip if self.settings.has_marker else None
        for _ in range(steps):
            if selector.has_work():
                selector.work()
            elif checker.needs_forecast:
                checker.take(self._forecast_to_check(), selector.is_resting)
            elif self._tracking_error.has_work():
                self._tracking_error.work()
            else:
                checker.work(robot.time_s, tip, selector.dropped_plans)
        self._work_pacer.pause(robot.time_s, selector.next_tick_s)
        self._diagnosis.update(self._estimate)
        self._update_tracking_error()

    def _forecast_to_check(self) -> Forecast | None:
        if self.tip_lost:
            return None
        try:
            return self.forecast(horizon_s=last_lead_s(self.settings.horizon))
        except NotReadyError:
            return None

    def _update_tracking_error(self) -> None:
        plans = self._selector.plans
        robot = self._estimate.robot
        observer = self._estimate.observer
        if robot is None or observer is None:
            return
        if not (self.settings.has_gains or self._selector.noise.is_modelled):
            return
        self._tracking_error.configure(self.settings, observer.model, plans.arm, plans.tool)
        self._selector.noise.use_model(self._tracking_error.arm is not None)
        command = self._selector.commanded()
        error = self._tracking_error.update(command, robot, observer, self.settings.horizon)
        self._selector.expect_error(error)

    # Plans.

    def set_plan(self, plan: Plan | None) -> None:
        """Use `plan` for as long as the robot runs it, in place of any other that was set.

        Args:
            plan: It starts at its `start_s`, or else now. None drops the plan that was set.

        Raises:
            PlanError: It is a batch, is over, or cannot be run from where the robot is.
        """
        self._selector.set_plan(plan)
        self._update_tracking_error()

    def expect_plan(self, plan: Plan | None) -> None:
        """Use `plan` whenever the robot is seen to run it, at any time and pace.

        Args:
            plan: Its `start_s` is ignored. The newest 32 are kept, and None forgets them all.

        Raises:
            PlanError: It is a batch, or cannot be run from where the robot is.
        """
        self._selector.announce(plan)

    def note_execution(self, began_s: float | None, reached: bool = False) -> None:
        """Note that the arm's controller began or ended a goal.

        Args:
            began_s: When the goal began, on the robot's clock. None says that it has ended.
            reached: Whether a goal that has ended was reached, and not given up.
        """
        if began_s is None:
            self._selector.goal_ended(reached)
        else:
            self._selector.goal_started(began_s + self._intake.robot.clock.shift_s)
        self._update_tracking_error()

    # Forecasts.

    def _continuation(self) -> str:
        return "brake" if self._selector.is_stopped else self.settings.continuation

    def _robot_and_observer(self) -> tuple[FilteredRobot, Observer | OpenLoopObserver]:
        robot = self._estimate.robot
        observer = self._estimate.observer
        if self.model is None:
            raise NotReadyError("model auto is fitted by the node; in Python, use `prb-net fit`")
        if robot is None or observer is None:
            streams = "both robot and tip" if self.settings.has_marker else "robot"
            raise NotReadyError(f"a forecast needs about 0.1 s of {streams} samples")
        if self._intake.received_s - robot.time_s > self.settings.robot_timeout:
            raise NotReadyError("the robot's samples have stopped")
        return robot, observer

    def forecast(
        self,
        plan: Plan | None = None,
        horizon_s: float | None = None,
        *,
        times_s: ArrayLike | None = None,
        threads: int = 1,
    ) -> Forecast:
        """Predict the rod's motion. Asking does not disturb the estimate.

        Args:
            plan: One plan or a batch of candidates. None takes the plan in force, if there is one.
            horizon_s: How far ahead to predict. None takes `settings.horizon`.
            times_s: The only times that are wanted, in seconds from now.
            threads: How many threads share a batch.

        Raises:
            NotReadyError: There are not enough recent samples.
            PlanError: The plan cannot be run from where the robot is, or the batch is too large.
            SettingError: Another argument is out of its range.
        """
        estimate = self._estimate
        selector = self._selector
        robot, observer = self._robot_and_observer()
        arguments.check_threads(threads)
        rows = arguments.forecast_rows(horizon_s, times_s, self.settings.horizon)
        is_batch = plan is not None and plan.batched
        if plan is not None and is_batch:
            arguments.check_batch_size(plan, rows, observer.model.card.stride)

        # Choose the base's future.
        continuation = self._continuation()
        if plan is None:
            trajectory = selector.trajectory()
        else:
            trajectory = selector.plans.interpolate(plan, robot)
        tracking_error = None
        if self.settings.has_gains:
            ahead_s = rows * STEP_S if isinstance(rows, int) else float(rows.max())
            command = trajectory or selector.held
            tracking_error = self._tracking_error.along(command, robot, observer, ahead_s)
        base_at = robot.base_at(selector.hypothesis(continuation, trajectory, tracking_error))

        # Run the network through it.
        rollout = estimate.roll_out(base_at, robot.time_s, rows, threads)
        if not rollout.is_finite():
            if plan is None:
                self._health.note("model.diverged", self._intake.received_s)
                estimate.restart_rod()
            raise NotReadyError("the model's output is not finite")

        # Say how far it can be trusted.
        blind_s = max(0.0, robot.time_s - max(estimate.tip.time_s, robot.filter.started_s))
        error_model = self._checker.error_model(
            observer.model,
            CalibrationKey(continuation, selector.is_resting),
            blind_s if self.settings.has_marker else math.inf,
        )
        return Forecast(
            time_s=robot.time_s,
            source=PLANNED if trajectory else continuation,
            planned_s=max(0.0, trajectory.end_s - robot.time_s) if trajectory else 0.0,
            blind_s=blind_s,
            rollout=rollout,
            is_batch=is_batch,
            recent_speed_m2_s2=estimate.mean_square_speed,
            error_model=error_model,
        )

    def sensitivity(
        self, plan: Plan, horizon_s: float | None = None, *, times_s: ArrayLike | None = None
    ) -> Array:
        """Return the derivative of the tip's position by a plan's waypoints, with velocities held.

        The arguments and errors are those of `forecast`, for one plan.

        Returns:
            `[row, xyz, waypoint, direction]`. The directions are the joints, or x, y, z and
            turns about the x, y and z of the robot's frame.
        """

        def positions_m(batch: Plan) -> Array:
            return self.forecast(batch, horizon_s, times_s=times_s).position

        return sensitivity(plan, positions_m)

    # Motions.

    def retime(self, plan: Plan, duration_s: float | None = None) -> RetimedPlan:
        """Return a plan on the same path, timed so that the rod arrives at rest.

        It is for an arm that sets off now, with the rod in its present state.

        Args:
            plan: One joint plan.
            duration_s: None keeps the plan's own duration if that is enough, and else takes the
                shortest that settles the rod.

        Raises:
            NotReadyError: There are not enough recent samples.
            PlanError: No result would be safe to send.
        """
        model, measured = self.with_rod_state()
        return retime(RetimingProblem.of(plan, self.settings, model, None, measured), duration_s)

    def place(self, point_m: ArrayLike) -> PlacedPlan:
        """Return a joint plan from where the arm stands that leaves the tip at rest at a point.

        It needs the arm's joints, and is retimed for the rod's present state. With gains, it starts
        at the command under which the arm sags to where it stands.

        Args:
            point_m: x, y and z in the robot's frame.

        Raises:
            NotReadyError: There are not enough recent samples.
            PlanError: The point is out of reach, the arm moves, or no result would be safe to send.
        """
        model, measured, start_rad = self._standing("place")
        return place(point_m, start_rad, self.settings, model, measured=measured)

    def steer(
        self,
        times_s: ArrayLike,
        points_m: ArrayLike,
        velocities_m_s: ArrayLike | None = None,
        lead_in_s: float | None = None,
    ) -> SteeredPlan:
        """Return a joint plan that takes the tip through points, and the arm back to its start.

        It is for an arm that stands and sets off now, with the rod in its present state.

        Args:
            times_s: `[point]`, rising. The tip is at each point at `lead_in_s` plus its time.
            points_m: `[point, xyz]`, in the robot's frame.
            velocities_m_s: The same for the tip's velocity, if that matters.
            lead_in_s: None chooses it. The result has it.

        Raises:
            NotReadyError: There are not enough recent samples.
            PlanError: The path cannot be followed, the arm moves, or no result would be safe.
        """
        path = TipPath.of(times_s, points_m, velocities_m_s)
        model, measured, start_rad = self._standing("steer")
        problem = RetimingProblem.standing(start_rad, self.settings, model, None, measured)
        return steer(problem, path, lead_in_s)

    def calm(self, wait_s: float = 0.3, command_rad: ArrayLike | None = None) -> CalmingPlan:
        """Return a short joint plan that stops the rod's swing, and ends where it starts.

        Its times count from its `start_s`, which is that of the newest robot sample. It must run
        exactly so: a move that starts a quarter of a period late makes the swing larger.

        Args:
            wait_s: For how long it first holds the arm, which gives you time to send it.
            command_rad: Where the controller holds the joints. Give it for an arm that gives way,
                whose measured joints shake with the rod.

        Raises:
            NotReadyError: There are not enough recent samples.
            PlanError: There is no marker, the arm moves, or no result would be safe to send.
        """
        if not self.settings.has_marker or self.tip_lost:
            raise PlanError("calm needs a marker that is seen, to know the rod's swing")
        if command_rad is None:
            model, measured, start_rad = self._standing("calm")
        else:
            model, measured = self.with_rod_state()
            start_rad = Plan.joints([1.0], np.atleast_2d(command_rad)).values[0, 0]
            measured = measured._replace(is_standing=True, reference_rad=start_rad)
        problem = RetimingProblem.standing(start_rad, self.settings, model, None, measured)
        return calm(problem, wait_s).starting_at(measured.time_s)

    def _standing(self, purpose: str) -> tuple[Model, Measurement, Array]:
        """Return `with_rod_state`, and the command under which the arm sags to where it stands."""
        model, measured = self.with_rod_state()
        if measured.joints_rad is None or not measured.is_standing:
            raise PlanError(f"{purpose} needs an arm that stands, and its joints from add_robot")
        start_rad = measured.joints_rad
        loaded = loaded_arm(self.settings, model, start_rad, measured=measured)
        if loaded is not None:
            start_rad = loaded.command_for(start_rad)
        return model, measured, start_rad

    def with_rod_state(self) -> tuple[Model, Measurement]:
        """Return the model, and the robot and the rod as they are now. No promised interface."""
        robot, observer = self._robot_and_observer()
        model = observer.model
        past = robot.base_at(BRAKE)
        rod_state, _ = observer.anchor(past, robot.time_s)
        steps = int((robot.time_s - rod_state.time_s) / model.card.step_s)
        if steps:
            rod_state = model.advance(rod_state, past, None, steps)
        return model, self._measurement(robot)._replace(rod_state=rod_state)

    def _measurement(self, robot: FilteredRobot) -> Measurement:
        state = self._selector.plans.state(robot)
        return Measurement(
            pose=tuple(state.pose[0].tolist()),
            tool=state.tool,
            joints_rad=None if state.joints is None else state.joints[0],
            is_standing=math.hypot(*robot.smoothed()[1]) < _STANDING_M_S,
            time_s=robot.time_s,
        )

    # The present state.

    @property
    def ready(self) -> bool:
        """Whether the streams have been seen for long enough to forecast."""
        return self._estimate.observer is not None

    def findings(self, now_s: float | None = None) -> list[Finding]:
        """Return the present faults, the worst first.

        Args:
            now_s: The time on your own clock. None takes the newest arrival, and so cannot show
                that the samples have stopped.
        """
        if now_s is None:
            now_s = self._intake.received_s
        estimate = self._estimate
        robot = estimate.robot
        # Without a model, the tip's filter starts anew after each missing frame of a camera.
        has_settled = self.ready if self.model else math.isfinite(estimate.tip.time_s)
        found = self._health.findings(now_s)
        if robot is None:
            found.append(describe("robot.waiting"))
        elif now_s - robot.time_s > self.settings.robot_timeout:
            found.append(describe("robot.silent", now_s - robot.time_s))
        elif not has_settled:
            found.append(describe("tip.waiting" if self.settings.has_marker else "robot.waiting"))
        else:
            found += self._findings_while_running(robot)
        if estimate.has_lost_the_swing:
            found.append(describe("model.swing"))
        if not self.settings.has_marker:
            found.append(describe("model.unmeasured"))
        return causes(found)

    def _findings_while_running(self, robot: FilteredRobot) -> list[Finding]:
        selector = self._selector
        trajectory = selector.trajectory()
        found = []
        if self.tip_lost:
            found.append(describe("tip.lost", robot.time_s - self._estimate.tip.time_s))
        found += self._diagnosis.findings(robot.time_s)
        if self.model is not None:
            found += checks.envelope(self.model.card, robot, trajectory, self.settings.horizon)
        found += checks.astray(robot, trajectory)
        found += checks.giving_way(self.settings, selector.noise, selector.commanded())
        return found

    # The rest serves the package's nodes and tools, and is no promised interface.

    def status(self, now_s: float | None = None) -> Status:
        """Return all that a node reports. `now_s` is as in `findings`."""
        return Status(
            findings=self.findings(now_s),
            fault_counts=dict(self._health.counts),
            source=self.source,
            source_in_words=self._selector.explain(self._continuation()),
            announced=self._selector.announced,
            model=self.model,
            score_m=self.score_m,
            is_ready=self.ready,
        )

    @property
    def source(self) -> str:
        """Where the base's future comes from: "plan", or a continuation's name."""
        return PLANNED if self._selector.trajectory() else self._continuation()

    @property
    def score_m(self) -> float | None:
        """The median error of recent half-second forecasts, given the base's true motion."""
        observer = self._estimate.observer
        return observer.score_m if observer else None

    def note_fault(self, fault: str, now_s: float, *details: object) -> None:
        """Count a fault, such as `plan.refused`, that occurred before the predictor was called."""
        self._health.note(fault, now_s, *details)

    @property
    def model(self) -> Model | None:
        """The model, unless it is `auto` and none has been fitted yet."""
        return self._estimate.model

    def use_model(self, model: Model) -> None:
        """Go over to another model of the same rod, without a jump."""
        self._estimate.model = model
        self._checker.restart_calibration(model.card.length_m)

    @property
    def arm(self) -> Arm:
        """The arm whose kinematics joint plans go through."""
        return self._arm

    def use_arm(self, arm: Arm) -> None:
        """Take the arm that the robot's messages have shown, in place of the settings' guess."""
        self._arm = arm
        self._selector.plans.use_arm(arm)

    @property
    def runs_announced_plan(self) -> bool:
        """Whether the robot is running a plan that was given to `expect_plan`."""
        return self._selector.announced is AnnouncedPlans.RUNNING

    @property
    def tip_lost(self) -> bool:
        """Whether the model is carrying the tip on without measurements."""
        if not self.settings.has_marker:
            return False
        tip = self._estimate.tip
        usual_s = self._intake.tip.clock.latency_s + self.settings.tip_delay
        allowed_s = max(_LOST_AFTER_S, tip.coast_s) + usual_s
        is_recent = self._intake.robot.time_s - tip.time_s <= allowed_s
        return not is_recent

    def timing(self, source: str) -> StreamTiming:
        """Return what is known about the times of the "robot" or the "tip"."""
        stream = self._intake.robot if source == "robot" else self._intake.tip
        return stream.timing()

    def measured_robot(self) -> Measurement | None:
        """Return the robot as it was last seen, if it has been."""
        robot = self._estimate.robot
        return None if robot is None else self._measurement(robot)

    def measured_base(self) -> Floats | None:
        """Return the last pose of the rod's base in the robot's frame, as xyz xyzw."""
        robot = self._estimate.robot
        return None if robot is None else poses.compose(robot.filter.pose, self.settings.mount)

    def measured_tip(self) -> Array | None:
        """Return the last filtered position of the tip, in the robot's frame."""
        tip = self._estimate.tip
        state = tip.at(tip.time_s)
        return None if state is None else state[:3]

    def last_tip_sample(self) -> tuple[float, Floats]:
        """Return the time and the position, in the robot's frame, of the last tip that was used."""
        return self._estimate.tip.time_s, self._estimate.point
