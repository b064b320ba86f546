"""What is believed about the robot and the rod, and when that belief starts again."""

import math
from functools import partial

import numpy as np

from prb_net_ros.base_motion.continuations.damped import BRAKE, COAST
from prb_net_ros.base_motion.filtered_robot import FilteredRobot
from prb_net_ros.geometry import poses
from prb_net_ros.geometry.motion import BaseAt
from prb_net_ros.geometry.poses import Floats
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.health import Health
from prb_net_ros.network.model import Model
from prb_net_ros.network.rollout import Rollout
from prb_net_ros.pipeline import checks
from prb_net_ros.pipeline.filtered_tip import FilteredTip
from prb_net_ros.pipeline.observer import Observer
from prb_net_ros.pipeline.open_loop import SWING_LASTS_S, OpenLoopObserver
from prb_net_ros.settings import AUTO, Settings

# Slower than this, a filtered speed may be noise.
_STILL_M_S = 0.02
# A new model first tracks this much of the past, a little with each sample, and is then faded in.
_REHEARSAL_S = 1.5
_REHEARSAL_STEPS = 2
_HANDOVER_S = 0.6


class Estimate:
    """The tracks of robot and tip, and the rod's observer if there is a `model`."""

    def __init__(self, settings: Settings, health: Health, model: Model | None) -> None:
        self._settings = settings
        self._health = health
        self.model = model
        self.robot: FilteredRobot | None = None
        self.point: Floats = ()  # The last one believed, as it was measured.
        # Without a marker: the observer from before a break, and since when its swing is unknown.
        self.interrupted: OpenLoopObserver | None = None
        self._swing_lost_s = -math.inf
        self.restart_rod()

    def restart_rod(self) -> None:
        """Forget the tip and the network's state."""
        self.tip = FilteredTip(self._settings.tip_bandwidth, self._health)
        self._forget_state()

    def _forget_state(self) -> None:
        self.observer: Observer | OpenLoopObserver | None = None
        self._successor: Observer | None = None
        self._former: tuple[Observer, float] | None = None

    def is_moving(self, slowest_m_s: float = _STILL_M_S) -> bool:
        """Whether the base moves."""
        robot = self.robot
        return (
            robot is not None and math.hypot(*robot.filter.curve_at(robot.time_s)[1]) > slowest_m_s
        )

    @property
    def mean_square_speed(self) -> float:
        """The tip's recent mean square speed, plus that of a rigid rod's. Errors grow with it."""
        assert self.robot is not None and self.observer is not None
        rigid = self.robot.frequencies.mean_square_speed(self.observer.model.card.length_m)
        return self.tip.mean_square_speed + rigid

    def excessive_error_m(self) -> float | None:
        """Return how far recent forecasts were off the measured tip, if that is too far."""
        if not isinstance(self.observer, Observer):
            return None
        return checks.excessive_error_m(self.observer, self.mean_square_speed)

    def anything_moves(self) -> bool:
        """Whether the base moves or the tip has lately."""
        return self.tip.mean_square_speed > _STILL_M_S**2 or self.is_moving()

    def add_robot(self, time_s: float, pose: Floats, now_s: float, afresh: bool) -> FilteredRobot:
        """Continue the robot's track, or start a new one where it cannot be continued."""
        if self.robot is None or afresh or not self.robot.add(time_s, pose, now_s):
            self.robot = FilteredRobot(self._settings, self._health, time_s, pose)
            self.interrupted = self.open_loop_observer
            self.restart_rod()
        elif self.observer is not None:
            self.observer.carry_on(self.robot.base_at(BRAKE), self.robot.time_s)
        elif self.model and self.robot.ready and not self._settings.has_marker:
            self._start_open_loop(self.model, self.robot)
        return self.robot

    @property
    def open_loop_observer(self) -> OpenLoopObserver | None:
        """The newest observer without a marker, also during a break in the samples."""
        return self.observer if isinstance(self.observer, OpenLoopObserver) else self.interrupted

    def _start_open_loop(self, model: Model, robot: FilteredRobot) -> None:
        base_at = robot.base_at(BRAKE)
        observer = OpenLoopObserver(model, base_at, robot.time_s)
        if self.interrupted is not None and not observer.take_over(self.interrupted, base_at):
            self._swing_lost_s = robot.time_s
        self.observer = observer
        self.interrupted = None

    @property
    def has_lost_the_swing(self) -> bool:
        """Whether the arm has lately moved unseen, with no marker to show what that did."""
        return (
            self.robot is not None and abs(self.robot.time_s - self._swing_lost_s) < SWING_LASTS_S
        )

    def _in_reach(self, point: Floats, robot: FilteredRobot, now_s: float) -> bool:
        mount = poses.apply(robot.filter.pose, self._settings.mount_translation)
        distance_m = math.dist(point, mount)
        length_m = checks.LONGEST_ROD_M
        # With `auto`, the rod may be swapped for a longer one at any time.
        if self.model and self._settings.model != AUTO:
            length_m = self.model.card.length_m
        if problem := checks.reach_problem(distance_m, length_m):
            self._health.note("tip.reach", now_s, distance_m, length_m, problem)
        return problem is None

    def add_tip(self, time_s: float, point: Floats, now_s: float) -> bool:
        """Offer a point in the robot's frame, and step the network up to it. True if it is used."""
        robot = self.robot
        observer = self.observer
        assert not isinstance(observer, OpenLoopObserver)
        if robot is None or not self._in_reach(point, robot, now_s):
            return False
        if abs(time_s - robot.time_s) > 1.0 or time_s <= self.tip.time_s:
            return False
        base_at = robot.base_at(COAST)
        expect = partial(observer.tip_at, base_at, time_s) if observer else lambda: None
        if self.tip.add(time_s, np.array(point), now_s, expect):
            self._forget_state()
        if self.tip.time_s != time_s:
            return False
        self.point = point
        self._step(robot, base_at, min(time_s, robot.time_s))
        return True

    def _step(self, robot: FilteredRobot, base_at: BaseAt, known_s: float) -> None:
        if not isinstance(self.observer, Observer):
            settled = self.tip.ready and robot.ready and known_s > robot.filter.started_s
            if self.model and settled and self.tip.at(known_s) is not None:
                self.observer = Observer(self.model, self.tip, base_at, known_s)
            return
        self.observer.catch_up(base_at, robot.time_s)
        if self._former and robot.time_s - self._former[1] < _HANDOVER_S:
            self._former[0].catch_up(base_at, robot.time_s)
        elif self.model and self.model is not self.observer.model:
            self._former = None
            self._rehearse(self.model, self.observer, robot, base_at, known_s)

    def _rehearse(
        self,
        model: Model,
        observer: Observer,
        robot: FilteredRobot,
        base_at: BaseAt,
        known_s: float,
    ) -> None:
        if self._successor is None or self._successor.model is not model:
            first_s = known_s - _REHEARSAL_S
            seen = first_s > robot.filter.started_s and self.tip.at(first_s) is not None
            self._successor = Observer(model, self.tip, base_at, first_s if seen else known_s)
        successor = self._successor
        step_s = model.card.step_s
        successor.catch_up(
            base_at, min(known_s, successor.time_s + (_REHEARSAL_STEPS + 0.5) * step_s)
        )
        if known_s - successor.time_s < step_s:
            self.observer = successor
            self._successor = None
            self._former = (observer, robot.time_s)

    def roll_out(self, base_at: BaseAt, time_s: float, ahead: int | Array, threads: int) -> Rollout:
        """The rod's path from `time_s`. Changes nothing."""
        assert self.observer is not None
        rollout = self.observer.roll_out(base_at, time_s, ahead, threads)
        if self._former and (x := (time_s - self._former[1]) / _HANDOVER_S) < 1:
            former = self._former[0].roll_out(base_at, time_s, ahead, threads)
            rollout.mix_in(former, (1 - x) ** 2 * (1 + 2 * x))
        return rollout
