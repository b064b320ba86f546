"""The pipeline's learning, cut into small pieces, spread out so that no sample waits long."""

import math
from collections import deque
from collections.abc import Callable
from functools import partial

from prb_net_ros.geometry.motion import STEP_S
from prb_net_ros.live.ahead.following import Following
from prb_net_ros.live.doubt import Source
from prb_net_ros.live.forecast import Forecast
from prb_net_ros.live.robot_track import RobotTrack
from prb_net_ros.live.tip_track import TipTrack
from prb_net_ros.live.trust import LEAD_ROWS, LEADS_S, Situation, Trust
from prb_net_ros.model.runtime import Model
from prb_net_ros.model.uncertainty import PLANNED

_CHORES_A_TICK = 9
_APART_S = 0.0025  # A node that serves every sample at 1 kHz needs that long to catch up.


class Chores:
    """Refits the habit, aligns an expected plan, and checks the forecasts that `sample` gives."""

    def __init__(self, following: Following, sample: Callable[[], Forecast | None]) -> None:
        self.trust = Trust()
        self._following, self._sample, self._resting = following, sample, False
        self._pause_s = math.inf, math.inf
        self._waiting: deque[Callable[[], None]] = deque()

    def is_due(self, time_s: float) -> bool:
        """False during the pause after a piece."""
        return not self._pause_s[0] <= time_s < self._pause_s[1]

    def do_some(self, robot: RobotTrack, tip: TipTrack, period_s: float) -> None:
        """One piece; more for a robot whose samples come too seldom for that."""
        expected, habit = self._following.expected, robot.habit
        for _ in range(1 if period_s < 2 * STEP_S else _CHORES_A_TICK):
            if habit.is_due():
                habit.tick()
                self._resting = robot.resting
            elif expected.is_due(robot.time_s):
                expected.update(robot, self._following.arm(robot))
            elif waiting := habit.chores or self._waiting:
                waiting.popleft()()
            elif self.trust.is_due(robot.time_s):
                self._waiting.append(self._take_a_sample)
                self.trust.check(tip.time_s, tip.at)
        self._pause_s = robot.time_s, min(robot.time_s + _APART_S, habit.due_s)

    def sources(self, model: Model, continuation: str) -> tuple[Source, Source] | None:
        """With a plan and without; None if the model's uncertainty is not calibrated."""
        if not model.tables:
            return None
        scales = self.trust.scales
        return (
            Source(model.tables[PLANNED], scales(Situation(PLANNED, False))),
            Source(model.tables[continuation], scales(Situation(continuation, self._resting))),
        )

    def _take_a_sample(self) -> None:
        forecast = self._sample()
        if forecast is not None and forecast._sources:
            situation = Situation(forecast.source, self._resting and not forecast.planned_s)
            self._waiting.append(partial(self._promise, forecast, situation))

    def _promise(self, forecast: Forecast, situation: Situation) -> None:
        position, doubt = forecast.position, forecast._doubt()
        for lead, (lead_s, row) in enumerate(zip(LEADS_S, LEAD_ROWS, strict=True)):
            if row < len(position) and lead_s <= (forecast.planned_s or math.inf):
                promised = position[row].tolist(), doubt.region(row, corrected=False)
                self.trust.promise(forecast.time_s, situation, lead, *promised)
