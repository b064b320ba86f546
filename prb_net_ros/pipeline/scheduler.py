"""The pipeline's learning, cut into small pieces, spread out so that no sample waits long."""

import math
from collections import deque
from collections.abc import Callable
from functools import partial

from prb_net_ros.base_motion.selection import HypothesisSelector
from prb_net_ros.geometry.motion import STEP_S
from prb_net_ros.network.model import Model
from prb_net_ros.network.uncertainty import PLANNED
from prb_net_ros.pipeline.covariance import Source
from prb_net_ros.pipeline.covariance_calibration import (
    LEAD_ROWS,
    LEADS_S,
    CalibrationKey,
    CovarianceCalibration,
)
from prb_net_ros.pipeline.forecast import Forecast
from prb_net_ros.pipeline.robot_track import RobotTrack
from prb_net_ros.pipeline.tip_track import TipTrack

_CHORES_A_TICK = 9
_APART_S = 0.0025  # A node that serves every sample at 1 kHz needs that long to catch up.


class UpdateScheduler:
    """Refits the habit, aligns an expected plan, and checks the forecasts that `sample` gives."""

    def __init__(self, selector: HypothesisSelector, sample: Callable[[], Forecast | None]) -> None:
        self.calibration = CovarianceCalibration()
        self._selector, self._sample, self._resting = selector, sample, False
        self._pause_s = math.inf, math.inf
        self._waiting: deque[Callable[[], None]] = deque()

    def is_due(self, time_s: float) -> bool:
        """False during the pause after a piece."""
        return not self._pause_s[0] <= time_s < self._pause_s[1]

    def do_some(self, robot: RobotTrack, tip: TipTrack, period_s: float) -> None:
        """One piece; more for a robot whose samples come too seldom for that."""
        expected, ensemble = self._selector.expected, robot.ensemble
        for _ in range(1 if period_s < 2 * STEP_S else _CHORES_A_TICK):
            if ensemble.is_due():
                ensemble.tick()
                self._resting = robot.resting
            elif expected.is_due(robot.time_s):
                expected.update(robot, self._selector.state(robot))
            elif waiting := ensemble.pending or self._waiting:
                waiting.popleft()()
            elif self.calibration.is_due(robot.time_s):
                self._waiting.append(self._take_a_sample)
                self.calibration.check(tip.time_s, tip.at)
        self._pause_s = robot.time_s, min(robot.time_s + _APART_S, ensemble.due_s)

    def sources(self, model: Model, continuation: str) -> tuple[Source, Source] | None:
        """With a plan and without; None if the model's uncertainty is not calibrated."""
        if not model.tables:
            return None
        scales = self.calibration.scales
        return (
            Source(model.tables[PLANNED], scales(CalibrationKey(PLANNED, False))),
            Source(model.tables[continuation], scales(CalibrationKey(continuation, self._resting))),
        )

    def _take_a_sample(self) -> None:
        forecast = self._sample()
        if forecast is not None and forecast._sources:
            situation = CalibrationKey(forecast.source, self._resting and not forecast.planned_s)
            self._waiting.append(partial(self._promise, forecast, situation))

    def _promise(self, forecast: Forecast, situation: CalibrationKey) -> None:
        position, covariance_model = forecast.position, forecast._covariance_model()
        for lead, (lead_s, row) in enumerate(zip(LEADS_S, LEAD_ROWS, strict=True)):
            if row < len(position) and lead_s <= (forecast.planned_s or math.inf):
                promised = position[row].tolist(), covariance_model.region(row, corrected=False)
                self.calibration.promise(forecast.time_s, situation, lead, *promised)
