"""What is believed about the robot and the rod, and when that belief starts again."""

import math
from functools import partial

import numpy as np

from prb_net_ros.common.health import Health
from prb_net_ros.forecasting import checks
from prb_net_ros.forecasting.base_motion.continuations.damped import BRAKE, COAST
from prb_net_ros.forecasting.base_motion.filtered_robot import FilteredRobot
from prb_net_ros.forecasting.filtered_tip import FilteredTip
from prb_net_ros.forecasting.observer import Observer
from prb_net_ros.forecasting.open_loop import SWING_LASTS_S, LastSwing, OpenLoopObserver
from prb_net_ros.geometry import poses
from prb_net_ros.geometry.motion import BaseAt
from prb_net_ros.geometry.poses import Floats
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.network.model import Model
from prb_net_ros.network.rollout import Rollout
from prb_net_ros.settings import AUTO, Settings

# Slower than this, a filtered speed may be noise.
_STILL_M_S = 0.02
# A new model's observer first runs through this much of the past.
_CATCH_UP_S = 1.5
# It takes one step with each sample, so that no sample waits long. With a slow sensor it takes
# more, to run at least this many times as fast as the present.
_CATCH_UP_SPEED = 2.0
# Its forecasts are then faded in over this time, in which each costs twice as much.
_HANDOVER_S = 0.3
# A tip sample this far from the robot's newest is on another clock.
_MAX_SKEW_S = 1.0


class Estimate:
    """The filtered robot and tip, and the observer of the rod's state.

    Attributes:
        model: The newest model. The observer goes over to it within a second.
        robot: None until the first sample.
        point: The last position of the tip that was believed, unfiltered, in the robot's frame.
        observer: None until there is a model and the filters have settled.
    """

    def __init__(
        self,
        settings: Settings,
        health: Health,
        model: Model | None,
        swing_before_break: LastSwing | None = None,
    ) -> None:
        self._settings = settings
        self._health = health
        self.model = model
        self.robot: FilteredRobot | None = None
        self.point: Floats = ()
        self._swing_before_break = swing_before_break
        self._swing_lost_s = -math.inf
        self.restart_rod()

    def restart_rod(self) -> None:
        """Forget the tip and the network's state."""
        self.tip = FilteredTip(self._settings.tip_bandwidth, self._health)
        self._forget_state()

    def _forget_state(self) -> None:
        self.observer: Observer | OpenLoopObserver | None = None
        self._successor: Observer | None = None
        self._successor_since_s = -math.inf
        self._former: Observer | None = None
        self._handover_s = -math.inf

    def is_moving(self, slowest_m_s: float = _STILL_M_S) -> bool:
        """Whether the base moves."""
        if self.robot is None:
            return False
        velocity = self.robot.filter.curve_at(self.robot.time_s)[1]
        return math.hypot(*velocity) > slowest_m_s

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
        return checks.excessive_error_m(
            self.observer, self.mean_square_speed, self.tip.mean_square_speed
        )

    def anything_moves(self) -> bool:
        """Whether the base moves or the tip has lately."""
        return self.tip.mean_square_speed > _STILL_M_S**2 or self.is_moving()

    def add_robot(self, time_s: float, pose: Floats, now_s: float, afresh: bool) -> FilteredRobot:
        """Filter a pose, or start the filter anew where the pose does not continue the last."""
        if self.robot is None or afresh or not self.robot.add(time_s, pose, now_s):
            self.robot = FilteredRobot(self._settings, self._health, time_s, pose)
            self._swing_before_break = self.last_swing()
            self.restart_rod()
        elif self.observer is not None:
            self.observer.carry_on(self.robot.base_at(BRAKE), self.robot.time_s)
        elif self.model and self.robot.ready and not self._settings.has_marker:
            self._start_open_loop(self.model, self.robot)
        return self.robot

    def last_swing(self) -> LastSwing | None:
        """Return the newest that is known of a rod without a marker, also during a break."""
        if isinstance(self.observer, OpenLoopObserver):
            return self.observer.last_swing()
        return self._swing_before_break

    def _start_open_loop(self, model: Model, robot: FilteredRobot) -> None:
        base_at = robot.base_at(BRAKE)
        observer = OpenLoopObserver(model, base_at, robot.time_s)
        former = self._swing_before_break
        if former is not None and not observer.take_over(former, base_at):
            self._swing_lost_s = robot.time_s
        self.observer = observer
        self._swing_before_break = None

    @property
    def has_lost_the_swing(self) -> bool:
        """Whether the arm has lately moved unseen, with no marker to show what that did."""
        if self.robot is None:
            return False
        return abs(self.robot.time_s - self._swing_lost_s) < SWING_LASTS_S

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
        if abs(time_s - robot.time_s) > _MAX_SKEW_S or time_s <= self.tip.time_s:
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
        if self._former and robot.time_s - self._handover_s < _HANDOVER_S:
            self._former.step_to(base_at, robot.time_s)
        elif self.model and self.model is not self.observer.model:
            self._former = None
            self._prepare_successor(self.model, self.observer, robot, base_at, known_s)

    def _prepare_successor(
        self,
        model: Model,
        observer: Observer,
        robot: FilteredRobot,
        base_at: BaseAt,
        known_s: float,
    ) -> None:
        if self._successor is None or self._successor.model is not model:
            first_s = known_s - _CATCH_UP_S
            seen = first_s > robot.filter.started_s and self.tip.at(first_s) is not None
            self._successor = Observer(model, self.tip, base_at, first_s if seen else known_s)
            self._successor_since_s = known_s
        successor = self._successor
        step_s = model.card.step_s
        since_s = self._successor_since_s
        due_s = since_s - _CATCH_UP_S + _CATCH_UP_SPEED * (known_s - since_s)
        until_s = max(due_s, successor.time_s + 1.5 * step_s)
        successor.step_to(base_at, min(known_s, until_s))
        if known_s - successor.time_s < step_s:
            self.observer = successor
            self._successor = None
            self._former = observer
            self._handover_s = robot.time_s

    def roll_out(self, base_at: BaseAt, time_s: float, ahead: int | Array, threads: int) -> Rollout:
        """The rod's path from `time_s`. Changes nothing."""
        assert self.observer is not None
        rollout = self.observer.roll_out(base_at, time_s, ahead, threads)
        progress = (time_s - self._handover_s) / _HANDOVER_S
        if self._former and progress < 1:
            former = self._former.roll_out(base_at, time_s, ahead, threads)
            # A cubic that falls from 1 to 0, with no slope at either end.
            rollout.mix_in(former, (1 - progress) ** 2 * (1 + 2 * progress))
        return rollout
