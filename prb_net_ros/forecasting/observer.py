"""Keeping the network's state in step with the measurements."""

import math
import statistics
from collections import deque

import numpy as np

from prb_net_ros.forecasting.adaptation import Adaptation
from prb_net_ros.forecasting.filtered_tip import FilteredTip
from prb_net_ros.geometry import rotations
from prb_net_ros.geometry.motion import BaseAt
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.network.model import Model, RodState, TipFix
from prb_net_ros.network.rollout import NO_CORRECTION, POSITION_FADE_S, Rollout

# The model's score is the median error at this lead, over about 5 s of forecasts.
SCORED_AFTER_S = 0.5
# They overlap. One every half second can fall on the worst phase of each swing, for seconds on end.
_SCORED_EVERY_S = 0.11
_SCORE_MEMORY = 44
_MIN_SCORED = 10
# While the tip is unseen, the state steps on once the last measurement has faded from forecasts.
_MAX_BEHIND_S = POSITION_FADE_S + 0.1
# It stays this far behind the robot, so that a marker that returns late still corrects it.
_KEPT_BEHIND_S = 0.8


class Observer:
    """The state stays at or before the last measured tip, so a late sample still counts.

    Rollouts start there and run through the base's recent past into its future.
    """

    def __init__(self, model: Model, tip: FilteredTip, base_at: BaseAt, time_s: float) -> None:
        self.model = model
        self._tip = tip
        tip.follow(model.card.tracking)
        self._state = model.start(base_at, tip.fix(time_s))
        self._pending: deque[tuple[RodState, TipFix]] = deque()
        self._residuals_m: deque[Array] = deque(maxlen=_SCORE_MEMORY)
        self._adaptation = None
        if model.card.tracking.ringing_hz:
            self._adaptation = Adaptation(model, SCORED_AFTER_S)

    @property
    def score_m(self) -> float | None:
        """Median error of recent half-second forecasts, given the base motion that followed."""
        sizes_m = [math.hypot(*residual) for residual in self._residuals_m]
        return statistics.median(sizes_m) if len(sizes_m) >= _MIN_SCORED else None

    @property
    def residuals_m(self) -> Array:
        """The recent errors, measured minus forecast, as `[forecast, along or across]`.

        The two directions across are horizontal and upward.
        """
        return np.array(self._residuals_m)

    @property
    def time_s(self) -> float:
        """The time of the network's state."""
        return self._state.time_s

    def catch_up(self, base_at: BaseAt, robot_time_s: float) -> None:
        """Step over the time that both streams have covered, and score a past forecast."""
        self.step_to(base_at, robot_time_s)
        self._score(base_at, min(robot_time_s, self._tip.time_s))

    def step_to(self, base_at: BaseAt, robot_time_s: float) -> None:
        """Step over the time that both streams have covered."""
        model = self.model
        until_s = min(robot_time_s, self._tip.time_s)
        if not model.is_tracker and until_s > self._state.time_s:
            self._state = model.start(base_at, self._tip.fix(until_s))
        while model.is_tracker and self._state.time_s + model.card.step_s <= until_s:
            self._advance(base_at, self._tip.at(self._state.time_s + model.card.step_s))

    def _advance(self, base_at: BaseAt, tip: Array | None, steps: int = 1) -> None:
        self._state = self.model.advance(self._state, base_at, tip, steps)
        if self._adaptation:
            self._adaptation.note_step(self._state, tip)

    def carry_on(self, base_at: BaseAt, robot_time_s: float) -> None:
        """Step on blind once the last measured tip no longer matters, to keep rollouts short."""
        behind_s = robot_time_s - self._state.time_s
        if behind_s > _MAX_BEHIND_S:
            self.catch_up(base_at, robot_time_s)
            excess_s = robot_time_s - self._state.time_s - _KEPT_BEHIND_S
            steps = int(excess_s / self.model.card.step_s)
            if steps > 0:
                self._advance(base_at, None, steps)

    def anchor(self, base_at: BaseAt, time_s: float) -> tuple[RodState, TipFix | None]:
        """Return the state that a rollout starts from, and the measured tip it passes through."""
        fix = self._tip.fix(time_s)
        if fix.time_s < self._state.time_s:
            return self._state, None
        if self.model.is_tracker:
            return self._state, fix
        return self.model.start(base_at, fix), fix

    def roll_out(
        self, base_at: BaseAt, time_s: float, ahead: int | Array, threads: int = 1
    ) -> Rollout:
        """A rollout from `time_s`, or from the state's time if that is later. Changes nothing."""
        time_s = max(time_s, self._state.time_s)
        state, fix = self.anchor(base_at, time_s)
        correction = self._adaptation.correction if self._adaptation else NO_CORRECTION
        return self.model.roll_out(state, base_at, time_s, ahead, fix, threads, correction)

    def tip_at(self, base_at: BaseAt, time_s: float) -> Array:
        """Return the model's tip position and velocity."""
        rollout = self.roll_out(base_at, time_s, 0)
        return np.concatenate([rollout.position[0, 0], rollout.velocity[0, 0]])

    def _score(self, base_at: BaseAt, time_s: float) -> None:
        if self._pending and time_s - self._pending[0][1].time_s >= SCORED_AFTER_S:
            state, fix = self._pending.popleft()
            measured = self._tip.at(time_s)
            if measured is not None and time_s - fix.time_s < 2 * SCORED_AFTER_S:
                # Without the adaptation's correction, which would hide a fault's beginning.
                rollout = self.model.roll_out(state, base_at, time_s, 0, fix)
                axes = rotations.frame_along(rollout.knots.lever[-1, 0], np.eye(3)[2])
                self._residuals_m.append((measured[:3] - rollout.position[0, 0]) @ axes)
                if self._adaptation:
                    self._adaptation.learn(state, rollout.knots, base_at)
        elif not self._pending or time_s - self._pending[-1][1].time_s >= _SCORED_EVERY_S:
            state, newest = self.anchor(base_at, time_s)
            if newest is not None:
                self._pending.append((state, newest))
