"""The pipeline that the node, the offline tools and controllers all run."""

import math
from collections.abc import Sequence

from numpy.typing import ArrayLike

from prb_net_ros.base_motion.continuations.damped import BRAKE
from prb_net_ros.base_motion.filtered_robot import FilteredRobot
from prb_net_ros.base_motion.plan import Plan
from prb_net_ros.base_motion.selection import HypothesisSelector
from prb_net_ros.errors import NotReadyError, PlanError, SettingError
from prb_net_ros.geometry import poses
from prb_net_ros.geometry.motion import STEP_S
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.health import Finding, Health, causes, describe
from prb_net_ros.network.model import Model
from prb_net_ros.network.open_loop_error import open_loop_variance
from prb_net_ros.network.uncertainty import PLANNED
from prb_net_ros.pipeline import checks
from prb_net_ros.pipeline.arguments import check_batch_size, floats, forecast_rows
from prb_net_ros.pipeline.covariance import CalibratedTable, ErrorModel, largest_trace_m2
from prb_net_ros.pipeline.covariance_calibration import (
    CalibrationKey,
    CovarianceCalibration,
    last_lead_s,
)
from prb_net_ros.pipeline.diagnosis.monitor import DiagnosisMonitor
from prb_net_ros.pipeline.estimate import Estimate
from prb_net_ros.pipeline.forecast import Forecast
from prb_net_ros.pipeline.intake import Intake
from prb_net_ros.pipeline.observer import Observer
from prb_net_ros.pipeline.open_loop import OpenLoopObserver
from prb_net_ros.pipeline.scheduler import UpdateScheduler
from prb_net_ros.pipeline.sensitivity import sensitivity
from prb_net_ros.pipeline.tracking_error import TrackingErrorPredictor
from prb_net_ros.retiming.placing import PlacedPlan, place
from prb_net_ros.retiming.problem import Measurement, RetimingProblem
from prb_net_ros.retiming.retime import RetimedPlan, retime
from prb_net_ros.settings import AUTO, Settings

# The tip is lost once it has been unseen for this long, beyond its usual latency.
_LOST_AFTER_S = 0.12
# Slower than this, the same pose twice may well have been measured twice.
_CREEPING_M_S = 0.003
# Slower than this, the arm counts as standing for a retimed plan.
_STANDING_M_S = 0.05


class Predictor:
    """Feed it measurements, then ask what the rod will do. Not thread-safe.

    Times are seconds on any one clock. Pass `received_s`, the arrival on your own clock, if
    stamps may be missing (None) or on other clocks. Bad samples raise nothing: they are
    skipped and appear in `findings`. With `tip_source="none"`, no tip is needed: the rod is
    assumed to be at rest at the start, and its state is not measured.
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
        self._begin(model)
        if model is not None:
            self._warm_up(model)

    def _begin(self, model: Model | None) -> None:
        self.health = Health()
        self.intake = Intake(self.settings, self.health, self._clock_went_back)
        self.estimate = Estimate(self.settings, self.health, model)
        self.reset()

    def reset(self) -> None:
        """Forget every measurement and the plans."""
        settings = self.settings
        self.intake.restart(settings)
        self.estimate = Estimate(settings, self.health, self.estimate.model)
        self.diagnosis = DiagnosisMonitor(settings.mount)
        self.selector = HypothesisSelector(settings, self.health)
        self._tracking_error = TrackingErrorPredictor()
        length_m = self.model.card.length_m if self.model else checks.LONGEST_ROD_M
        self._scheduler = UpdateScheduler(self.selector, self._forecast_to_check, length_m)

    def _clock_went_back(self) -> None:
        observer = self.estimate.open_loop_observer
        self.reset()
        self.estimate.interrupted = observer

    def _warm_up(self, model: Model) -> None:
        """The first run allocates and fills caches; do that before it counts."""
        model.prepare(self.settings.mount)
        tip = poses.apply(self.settings.mount, (0.9 * model.card.length_m, 0.0, 0.0))
        for row in range(1, 40):
            self.add_robot(row * STEP_S, poses.IDENTITY)
            in_mocap = poses.apply(poses.inverse(self.settings.mocap_in_robot), tip)
            self.add_tip(row * STEP_S, in_mocap, row * STEP_S)
        if self.ready:
            self.forecast().shape()
        self._begin(model)

    def add_robot(
        self,
        stamp_s: float | None,
        pose: Sequence[float],
        received_s: float | None = None,
        *,
        joints: Sequence[float] | None = None,
        tool: Sequence[float] | None = None,
        stopped: bool = False,
    ) -> bool:
        """Take in the robot's pose, xyz xyzw. True if it was used.

        `joints` (7 angles, optionally 7 rates) and `tool` (the reported frame in the flange) serve
        joint plans. `stopped` means a reflex or user stop, which voids the plan.
        """
        pose = floats("pose", pose, 7)
        if joints is not None:
            joints = (*floats("joints", joints, 7, 14), *(0.0,) * (14 - len(joints)))
            if not math.isfinite(sum(joints)):
                raise SettingError(f"joints must be finite, not {joints}; leave out unknown ones")
        tool = None if tool is None else floats("tool", tool, 7)
        if tool is not None and not poses.is_valid(tool):
            raise SettingError(f"tool must be finite, with a unit quaternion, not {tool}")

        # Put the sample on our clock.
        if (now_s := self.intake.arrival_s("robot", stamp_s, received_s)) is None:
            return False
        intake = self.intake
        selector = self.selector
        clock = self.intake.robot.clock
        jumps = clock.jumps
        time_s = intake.robot_time_s(stamp_s, pose, now_s)

        # Keep the plans on that clock, unless the robot has stopped or its clock has stepped.
        selector.plans.shift_clock(clock.shift_s)
        selector.stopped = stopped
        if stopped:
            self.health.note("robot.stopped", now_s)
        if stopped or clock.jumps != jumps:
            selector.void()
        if time_s is None:
            return False
        if intake.repeats_robot(pose, now_s) and self.estimate.is_moving(_CREEPING_M_S):
            return False
        selector.plans.joints, selector.plans.tool = joints, tool or selector.plans.tool

        # Filter it, and learn from it.
        before = self.estimate.robot
        robot = self.estimate.add_robot(time_s, pose, now_s, intake.robot.jumped)
        if robot is not before:
            selector.attach(robot)
        if self._scheduler.is_due(robot.time_s):
            self._learn(robot)
        return robot.time_s == time_s

    def add_tip(
        self,
        stamp_s: float | None,
        position: Sequence[float] | None,
        received_s: float | None = None,
    ) -> bool:
        """Take in the marker's position in the mocap frame; None if unseen. True if used."""
        raw = None if position is None else floats("position", position, 3)
        if not self.settings.has_marker:
            return False

        # Put the sample on our clock.
        now_s = self.intake.arrival_s("tip", stamp_s, received_s)
        intake = self.intake
        estimate = self.estimate
        if now_s is None or (time_s := intake.tip_time_s(stamp_s, raw, now_s)) is None:
            return False
        if intake.tip.jumped:
            estimate.restart_rod()

        # Put it in the robot's frame, and correct the rod's state with it.
        point = intake.tip_point(raw, now_s, estimate.anything_moves)
        estimate.tip.expect_period(intake.tip.period_s)
        return point is not None and estimate.add_tip(time_s, point, now_s)

    def _learn(self, robot: FilteredRobot) -> None:
        tip = self.estimate.tip if self.settings.has_marker else None
        self._scheduler.update(robot.time_s, tip, self.intake.robot.period_s)
        self.diagnosis.update(self.estimate)
        self._update_tracking_error(robot)

    def _update_tracking_error(self, robot: FilteredRobot) -> None:
        selector = self.selector
        plans = selector.plans
        observer = self.estimate.observer
        if observer is None or not (self.settings.has_gains or plans.accuracy.is_modelled):
            return
        predictor = self._tracking_error
        predictor.configure(self.settings, observer.model, plans.arm, plans.tool)
        plans.accuracy.is_modelled = predictor.arm is not None
        error = predictor.update(selector.commanded(), robot, observer, self.settings.horizon)
        selector.expect_error(error)

    def _forecast_to_check(self) -> Forecast | None:
        if self.tip_lost:
            return None
        try:
            return self.forecast(horizon_s=last_lead_s(self.settings.horizon))
        except NotReadyError:
            return None

    @property
    def model(self) -> Model | None:
        """The model, unless it is `auto` and none has been fitted yet."""
        return self.estimate.model

    def use_model(self, model: Model) -> None:
        """Go over to another model of the same rod, without a jump."""
        self.estimate.model = model
        self._scheduler.calibration = CovarianceCalibration(model.card.length_m)

    @property
    def ready(self) -> bool:
        """Whether both streams have been seen for long enough to forecast."""
        return self.estimate.observer is not None

    @property
    def score_m(self) -> float | None:
        """Median error of recent half-second forecasts, given the true base motion."""
        return self.estimate.observer.score_m if self.estimate.observer else None

    @property
    def tip_lost(self) -> bool:
        """Whether the model is carrying the tip on without measurements."""
        stream = self.intake.tip
        tip = self.estimate.tip
        usual_s = stream.clock.latency_s + self.settings.tip_delay
        return self.settings.has_marker and (
            not self.intake.robot.time_s - tip.time_s <= max(_LOST_AFTER_S, tip.coast_s) + usual_s
        )

    def measured_tip(self) -> Array | None:
        """The last believed position of the tip, in the robot's frame."""
        state = self.estimate.tip.at(self.estimate.tip.time_s)
        return None if state is None else state[:3]

    def set_plan(self, plan: Plan | None) -> None:
        """Use `plan` for as long as the robot runs it, in place of any other that was set."""
        self.selector.set_plan(plan)
        if self.estimate.robot is not None:
            self._update_tracking_error(self.estimate.robot)

    def expect_plan(self, plan: Plan | None) -> None:
        """Use `plan` whenever the robot is seen to run it, at any time and pace.

        Its `start_s` is ignored. The newest 32 plans are kept, and None forgets them all.
        """
        self.selector.announce(plan)

    def note_execution(self, began_s: float | None, reached: bool = False) -> None:
        """Note that the arm's controller began a goal at that time of the robot's clock.

        None says that the goal has ended: it was `reached`, or else given up.
        """
        if began_s is None:
            self.selector.goal_ended(reached)
        else:
            self.selector.goal_started(began_s + self.intake.robot.clock.shift_s)
        if self.estimate.robot is not None:
            self._update_tracking_error(self.estimate.robot)

    def _continuation(self) -> str:
        return "brake" if self.selector.stopped else self.settings.continuation

    @property
    def source(self) -> str:
        """Where the base's future comes from: "plan" or a continuation's name."""
        return PLANNED if self.selector.trajectory() else self._continuation()

    def explain_source(self) -> str:
        """Return `source` in words."""
        return self.selector.explain(self._continuation())

    def _tracked(self) -> tuple[FilteredRobot, Observer | OpenLoopObserver]:
        robot = self.estimate.robot
        observer = self.estimate.observer
        if self.estimate.model is None:
            raise NotReadyError("model auto is fitted by the node; in Python, use `prb-net fit`")
        if robot is None or observer is None:
            streams = "both robot and tip" if self.settings.has_marker else "robot"
            raise NotReadyError(f"a forecast needs about 0.1 s of {streams} samples")
        if self.intake.received_s - robot.time_s > self.settings.robot_timeout:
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
        """Predict the rod's motion under `plan`, or else under the plan in force.

        `times_s` asks for only those seconds ahead, and `threads` shares out a batch. Asking does
        not disturb the estimate. Raises `NotReadyError` without enough data.
        """
        estimate = self.estimate
        now_s = self.intake.received_s
        robot, observer = self._tracked()
        if not 1 <= threads <= 64:
            raise SettingError(f"threads must be 1 to 64, not {threads}")
        rows = forecast_rows(horizon_s, times_s, self.settings.horizon)
        if plan is not None and plan.batched:
            check_batch_size(plan, rows, observer.model.card.stride)

        # Choose the base's future, and run the network through it.
        selector = self.selector
        mode = self._continuation()
        trajectory = (
            selector.trajectory() if plan is None else selector.plans.interpolate(plan, robot)
        )
        error = None
        if self.settings.has_gains:
            ahead_s = rows * STEP_S if isinstance(rows, int) else float(rows.max())
            command = trajectory or selector.holding.trajectory
            error = self._tracking_error.along(command, robot, observer, ahead_s)
        base_at = robot.base_at(selector.hypothesis(mode, trajectory, error))
        rollout = estimate.roll_out(base_at, robot.time_s, rows, threads)
        if not rollout.is_finite():
            if plan is None:
                self.health.note("model.diverged", now_s)
                estimate.restart_rod()
            raise NotReadyError("the model's output is not finite")

        # Say how far it can be trusted.
        model = observer.model
        blind_s = max(0.0, robot.time_s - max(estimate.tip.time_s, robot.filter.started_s))
        return Forecast(
            robot.time_s,
            PLANNED if trajectory else mode,
            max(0.0, trajectory.end_s - robot.time_s) if trajectory else 0.0,
            blind_s,
            rollout,
            plan is not None and plan.batched,
            estimate.mean_square_speed,
            self._error_model(model, mode, blind_s),
        )

    def _error_model(self, model: Model, continuation: str, blind_s: float) -> ErrorModel | None:
        if not model.tables:
            return None
        coefficients = self._scheduler.calibration.coefficients
        unplanned = CalibrationKey(continuation, self.selector.resting)
        return ErrorModel(
            CalibratedTable(model.tables[PLANNED], coefficients(CalibrationKey(PLANNED, False))),
            CalibratedTable(model.tables[continuation], coefficients(unplanned)),
            open_loop_variance(model.card, blind_s if self.settings.has_marker else math.inf),
            largest_trace_m2(model.card.length_m),
        )

    def sensitivity(
        self, plan: Plan, horizon_s: float | None = None, *, times_s: ArrayLike | None = None
    ) -> Array:
        """∂ position[row, xyz] / ∂ waypoint[point, direction], with velocities held.

        The directions are the seven joints, or x, y, z and turns about the world's x, y and z.
        """
        return sensitivity(
            plan, lambda batch: self.forecast(batch, horizon_s, times_s=times_s).position
        )

    def retime(self, plan: Plan, duration_s: float | None = None) -> RetimedPlan:
        """Return a joint plan on the same path, timed so that the rod arrives at rest.

        It is for an arm that sets off now, with the rod in its present state. Without `duration_s`,
        it keeps the plan's own if that is enough, and else takes the shortest that settles the rod.
        Raises `PlanError` if no result would be safe to send.
        """
        model, measured = self._with_rod_state()
        return retime(RetimingProblem.of(plan, self.settings, model, None, measured), duration_s)

    def place(self, point_m: ArrayLike) -> PlacedPlan:
        """Return a joint plan from where the arm stands that leaves the tip at rest at a point.

        It needs the arm's joints, and is retimed for the rod's present state.

        Args:
            point_m: x, y and z in the robot's frame.

        Raises:
            PlanError: The point is out of reach, the arm moves, or no result would be safe to send.
        """
        model, measured = self._with_rod_state()
        if measured.joints_rad is None or not measured.is_standing:
            raise PlanError("place needs an arm that stands, and its joints from add_robot")
        return place(point_m, measured.joints_rad, self.settings, model, measured=measured)

    def _with_rod_state(self) -> tuple[Model, Measurement]:
        """Return the model, and the robot and the rod as they are now."""
        robot, observer = self._tracked()
        model = observer.model
        past = robot.base_at(BRAKE)
        rod_state = observer.anchor(past, robot.time_s)[0]
        if steps := int((robot.time_s - rod_state.time_s) / model.card.step_s):
            rod_state = model.advance(rod_state, past, None, steps)
        return model, self._measurement(robot)._replace(rod_state=rod_state)

    def _measurement(self, robot: FilteredRobot) -> Measurement:
        state = self.selector.plans.state(robot)
        return Measurement(
            pose=tuple(state.pose[0].tolist()),
            tool=state.tool,
            joints_rad=None if state.joints is None else state.joints[0],
            is_standing=math.hypot(*robot.smoothed()[1]) < _STANDING_M_S,
            time_s=robot.time_s,
        )

    def measured_robot(self) -> Measurement | None:
        """Return the robot as it was last seen, if it has been."""
        robot = self.estimate.robot
        return None if robot is None else self._measurement(robot)

    def findings(self, now_s: float | None = None) -> list[Finding]:
        """Return the faults at `now_s` (by default the newest arrival), the worst first."""
        now_s = self.intake.received_s if now_s is None else now_s
        found = self.health.findings(now_s)
        estimate = self.estimate
        robot = estimate.robot
        model = estimate.model
        if robot is None:
            found.append(describe("robot.waiting"))
        elif now_s - robot.time_s > self.settings.robot_timeout:
            found.append(describe("robot.silent", now_s - robot.time_s))
        elif not (self.ready if model else estimate.tip.ready):
            found.append(describe("tip.waiting" if self.settings.has_marker else "robot.waiting"))
        else:
            trajectory = self.selector.trajectory()
            if self.tip_lost:
                found.append(describe("tip.lost", robot.time_s - estimate.tip.time_s))
            found += self.diagnosis.findings(robot.time_s)
            if model is not None:
                found += checks.envelope(model.card, robot, trajectory, self.settings.horizon)
            found += checks.astray(robot, trajectory)
            accuracy = self.selector.plans.accuracy
            found += checks.giving_way(self.settings, accuracy, self.selector.commanded())
        if estimate.has_lost_the_swing:
            found.append(describe("model.swing"))
        if not self.settings.has_marker:
            found.append(describe("model.unmeasured"))
        return causes(found)
