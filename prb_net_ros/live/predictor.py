"""The pipeline that the node, the offline tools and controllers all run."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from prb_net_ros.errors import NotReadyError, SettingError
from prb_net_ros.estimation.clock import ROBOT_MAX_LATENCY_S
from prb_net_ros.geometry import poses
from prb_net_ros.geometry.motion import STEP_S
from prb_net_ros.geometry.poses import Floats
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.live import checks
from prb_net_ros.live.following import Following
from prb_net_ros.live.forecast import Forecast
from prb_net_ros.live.health import Finding, Health, describe
from prb_net_ros.live.observer import Observer
from prb_net_ros.live.plan import Plan
from prb_net_ros.live.robot_track import RobotTrack
from prb_net_ros.live.stream import Stream
from prb_net_ros.live.tip_track import TipTrack
from prb_net_ros.model import uncertainty
from prb_net_ros.model.runtime import Model
from prb_net_ros.settings import Settings

_LOST_AFTER_S = 0.12
_REWIND_S = 0.5
_STILL_M_S = 0.02


class Predictor:
    """Feed it measurements, then ask what the rod will do. Not thread-safe.

    Times are seconds on any one clock. Pass `received_s`, the arrival on your own clock, if
    stamps may be missing (None) or on other clocks. Bad samples raise nothing: they are
    skipped and appear in `findings`.
    """

    def __init__(self, settings: Settings | None = None, model: Model | None = None) -> None:
        self.settings = settings or Settings()
        self.model = model or Model.load(self.settings.model)
        self.health = Health()
        self._mocap = self.settings.mocap_in_robot
        self._tables = {n: uncertainty.Table(t) for n, t in self.model.card.uncertainty.items()}
        self._received_s = -math.inf
        self.reset()
        self._warm_up()

    def reset(self) -> None:
        """Forget every measurement and the plan."""
        self.robot_stream = Stream("robot", ROBOT_MAX_LATENCY_S, self.health)
        self.tip_stream = Stream("tip", self.settings.tip_max_latency, self.health)
        self._robot: RobotTrack | None = None
        self._raw_tip: Floats | None = None
        tool = self.settings.tool_translation + self.settings.tool_rotation
        self._following = Following(self.health, tool)
        self._restart_rod()

    def _restart_rod(self) -> None:
        self._tip = TipTrack(self.settings.tip_bandwidth, self.health)
        self._observer: Observer | None = None

    def _warm_up(self) -> None:
        """The first run allocates and fills caches; do that before it counts."""
        tip = poses.apply(self.settings.mount, (0.9 * self.model.card.length_m, 0.0, 0.0))
        for row in range(1, 40):
            self.add_robot(row * STEP_S, poses.IDENTITY)
            self.add_tip(row * STEP_S, poses.apply(poses.inverse(self._mocap), tip), row * STEP_S)
        if self.ready:
            self.forecast().shape()
        self.health, self._received_s = Health(), -math.inf
        self.reset()

    def _arrival_s(self, stamp_s: float | None, received_s: float | None) -> float | None:
        now_s = stamp_s if received_s is None else received_s
        if now_s is None or not math.isfinite(now_s + (stamp_s or 0.0)):
            return None
        # Without arrival times, a stream may lag the other by as much as its latency.
        if now_s < self._received_s - _REWIND_S - (received_s is None) * _REWIND_S:
            self.reset()
            self.health.note("robot.rewind", now_s)
            self._received_s = now_s
        self._received_s = max(self._received_s, now_s)
        return now_s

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
        pose = _floats("pose", pose, 7)
        if joints is not None:
            joints = (*_floats("joints", joints, 7, 14), *(0.0,) * (14 - len(joints)))
        tool = None if tool is None else _floats("tool", tool, 7)
        now_s = self._arrival_s(stamp_s, received_s)
        if now_s is None:
            self.health.note("robot.stamp", self._received_s)
            return False
        following, clock = self._following, self.robot_stream.clock
        following.stopped = stopped
        if stopped:
            self.set_plan(None)
            self.health.note("robot.stopped", now_s)
        if not poses.is_valid(pose):
            self.health.note("robot.invalid", now_s)
            return False
        jumps = clock.jumps
        time_s = self.robot_stream.admit(stamp_s, now_s, pose)
        following.shift_clock(clock.shift_s)
        if time_s is None:
            return False
        following.joints, following.tool = joints, tool or following.tool
        if clock.jumps != jumps:
            self.set_plan(None)
        if self.robot_stream.jumped:
            self.tip_stream = Stream("tip", self.settings.tip_max_latency, self.health)
        if (
            self._robot is None
            or self.robot_stream.jumped
            or not self._robot.add(time_s, pose, now_s)
        ):
            self._robot = RobotTrack(self.settings, self.health, time_s, pose)
            self._restart_rod()
        elif self._observer is not None:
            self._observer.carry_on(self._robot.base_at("brake"), self._robot.time_s)
        return self._robot.time_s == time_s

    def add_tip(
        self,
        stamp_s: float | None,
        position: Sequence[float] | None,
        received_s: float | None = None,
    ) -> bool:
        """Take in the marker's position in the mocap frame; None if unseen. True if used."""
        raw = None if position is None else _floats("position", position, 3)
        now_s = self._arrival_s(stamp_s, received_s)
        if now_s is None:
            self.health.note("tip.stamp", self._received_s)
            return False
        # A bag played without its clock puts both streams on the same foreign one.
        shift_s = self.robot_stream.clock.shift_s if self._robot else 0.0
        time_s = self.tip_stream.admit(stamp_s, now_s, raw, shift_s)
        robot = self._robot
        if time_s is None or robot is None:
            return False
        if self.tip_stream.jumped:
            self._restart_rod()
        time_s -= self.settings.tip_delay
        point = self._believable(raw, robot, now_s)
        if point is None or abs(time_s - robot.time_s) > 1.0 or time_s <= self._tip.time_s:
            return False
        if self.tip_stream.clock.latency_s > 0.05:
            self.health.note("tip.late", now_s, 1e3 * self.tip_stream.clock.latency_s)
        base_at, observer = robot.base_at("coast"), self._observer
        expect = partial(observer.tip_at, base_at, time_s) if observer else lambda: None
        if self._tip.add(time_s, point, now_s, expect):
            self._observer = None
        if self._tip.time_s != time_s:
            return False
        known_s = min(time_s, robot.time_s)
        settled = self._tip.ready and robot.ready and known_s > robot.filter.started_s
        if self._observer is not None:
            self._observer.catch_up(base_at, robot.time_s)
        elif settled and self._tip.at(known_s) is not None:
            self._observer = Observer(self.model, self._tip, base_at, known_s)
        return True

    def _believable(self, raw: Floats | None, robot: RobotTrack, now_s: float) -> Array | None:
        """The position in the robot's frame, unless the driver signals an occlusion with it."""
        repeated, self._raw_tip = raw == self._raw_tip, raw
        if raw is None or not math.isfinite(sum(raw)) or not any(raw):
            kind = "missing" if raw is None else "nan" if any(raw) else "zeros"
            self.health.note(f"tip.{kind}", now_s)
            return None
        if repeated:
            base_speed = math.hypot(*robot.filter.curve_at(robot.time_s)[1])
            if max(math.sqrt(self._tip.mean_square_speed), base_speed) > _STILL_M_S:
                self.health.note("tip.frozen", now_s)
                return None
        point = poses.apply(self._mocap, raw)
        mount = poses.apply(robot.filter.pose, self.settings.mount_translation)
        distance_m, length_m = math.dist(point, mount), self.model.card.length_m
        if problem := checks.reach_problem(distance_m, length_m):
            self.health.note("tip.reach", now_s, distance_m, length_m, problem)
            return None
        return np.array(point)

    @property
    def ready(self) -> bool:
        """Whether both streams have been seen for long enough to forecast."""
        return self._observer is not None

    @property
    def score_m(self) -> float | None:
        """Median error of recent half-second forecasts, given the true base motion."""
        return self._observer.score_m if self._observer else None

    @property
    def tip_lost(self) -> bool:
        """Whether the model is carrying the tip on without measurements."""
        usual_s = self.tip_stream.clock.latency_s + self.settings.tip_delay
        return not self.robot_stream.time_s - self._tip.time_s <= _LOST_AFTER_S + usual_s

    def measured_tip(self) -> Array | None:
        """The last believed position of the tip, in the robot's frame."""
        state = self._tip.at(self._tip.time_s)
        return None if state is None else state[:3]

    def set_plan(self, plan: Plan | None) -> None:
        """Follow `plan` from now on, in place of any other; None for no plan."""
        self._following.follow(plan, self._robot)

    def _continuation(self) -> str:
        return "brake" if self._following.stopped else self.settings.continuation

    @property
    def source(self) -> str:
        """Where the base's future comes from: "plan" or a continuation's name."""
        course = self._robot and self._following.course(self._robot, self._received_s)
        return uncertainty.PLANNED if course else self._continuation()

    def forecast(self, plan: Plan | None = None, horizon_s: float | None = None) -> Forecast:
        """What the rod will do under `plan`, or else under the plan that is set.

        Asking does not disturb the estimate. Raises `NotReadyError` without enough data.
        """
        robot, observer = self._robot, self._observer
        if robot is None or observer is None:
            raise NotReadyError("a forecast needs about 0.1 s of both robot and tip samples")
        if self._received_s - robot.time_s > self.settings.robot_timeout:
            raise NotReadyError("the robot's samples have stopped")
        horizon_s = self.settings.horizon if horizon_s is None else horizon_s
        if not 0 <= horizon_s <= 60:
            raise SettingError(f"horizon_s must be 0 to 60, not {horizon_s}")
        if plan is None:
            course = self._following.course(robot, self._received_s)
        else:
            course = self._following.interpolate(plan, robot)
        mode = self._continuation()
        rollout = observer.roll_out(
            robot.base_at(mode, course), robot.time_s, round(horizon_s / STEP_S)
        )
        if not math.isfinite(rollout.position.sum()):
            if plan is None:
                self.health.note("model.diverged", self._received_s)
                self._restart_rod()
            raise NotReadyError("the model's output is not finite")
        tables = self._tables
        return Forecast(
            robot.time_s,
            uncertainty.PLANNED if course else mode,
            max(0.0, course.end_s - robot.time_s) if course else 0.0,
            max(0.0, robot.time_s - self._tip.time_s),
            rollout,
            plan is not None and plan.batched,
            self._tip.mean_square_speed + robot.tempo.mean_square_speed(self.model.card.length_m),
            (tables[uncertainty.PLANNED], tables[mode]) if tables else None,
        )

    def findings(self, now_s: float | None = None) -> list[Finding]:
        """What is wrong at `now_s` (by default the newest arrival), the worst first."""
        now_s = self._received_s if now_s is None else now_s
        found, robot = self.health.findings(now_s), self._robot
        if robot is None:
            found.append(describe("robot.waiting"))
        elif now_s - robot.time_s > self.settings.robot_timeout:
            found.append(describe("robot.silent", now_s - robot.time_s))
        elif self._observer is None:
            found.append(describe("tip.waiting"))
        else:
            card, course = self.model.card, self._following.course(robot, self._received_s)
            if self.tip_lost:
                found.append(describe("tip.lost", robot.time_s - self._tip.time_s))
            found += checks.score(card, self.score_m)
            found += checks.envelope(card, robot, course, self.settings.horizon)
            found += checks.astray(robot, course)
        return sorted(found, key=lambda finding: -finding.level)


def _floats(name: str, values: Sequence[float], *counts: int) -> Floats:
    if len(values) not in counts:
        wanted = " or ".join(map(str, counts))
        raise SettingError(f"{name} must have {wanted} numbers, not {len(values)}")
    return tuple(map(float, values))
