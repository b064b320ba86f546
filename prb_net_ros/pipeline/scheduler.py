"""The pipeline's incremental updates, spread over the samples so that no sample waits long."""

import math
from collections import deque
from collections.abc import Callable
from functools import partial

from prb_net_ros.base_motion.selection import HypothesisSelector
from prb_net_ros.geometry.motion import STEP_S
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.network.uncertainty import PLANNED
from prb_net_ros.pipeline.covariance_calibration import (
    LEAD_ROWS,
    LEADS_S,
    CalibrationKey,
    CovarianceCalibration,
)
from prb_net_ros.pipeline.filtered_tip import FilteredTip
from prb_net_ros.pipeline.forecast import Forecast

# A robot below 125 Hz has too few samples for one update each, and gets this many.
_UPDATES_A_SLOW_SAMPLE = 12
# A node that serves every sample at 1 kHz needs this long to catch up after an update.
_APART_S = 0.0025


class UpdateScheduler:
    """Runs the selector's updates, and checks the forecasts that `sample` gives."""

    def __init__(
        self, selector: HypothesisSelector, sample: Callable[[], Forecast | None], length_m: float
    ) -> None:
        self.calibration = CovarianceCalibration(length_m)
        self._newest: Forecast | None = None
        self._selector = selector
        self._sample = sample
        self._drops = 0
        self._pause_s = math.inf, math.inf
        self._waiting: deque[Callable[[], None]] = deque()

    def is_due(self, time_s: float) -> bool:
        """Return False during the pause after an update."""
        return not self._pause_s[0] <= time_s < self._pause_s[1]

    def update(self, time_s: float, tip: FilteredTip | None, period_s: float) -> None:
        """Do the most urgent update, or several if samples are `period_s` apart.

        Without a `tip`, forecasts are checked against the pipeline's later estimates. That shows
        their errors about the base's future, which is all that can be known.
        """
        selector = self._selector
        for _ in range(1 if period_s < 2 * STEP_S else _UPDATES_A_SLOW_SAMPLE):
            if selector.is_due():
                selector.tick()
            elif waiting := selector.pending or self._waiting:
                waiting.popleft()()
            elif self.calibration.is_due(time_s):
                self._waiting.append(self._take_a_sample)
                # A plan's regions are for a robot that runs it.
                if self._drops != selector.drops:
                    self._drops = selector.drops
                    self.calibration.discard(PLANNED)
                self.calibration.check(*((tip.time_s, tip.at) if tip else (time_s, self._estimate)))
        self._pause_s = time_s, min(time_s + _APART_S, selector.ensemble.due_s)

    def _estimate(self, time_s: float) -> Array | None:
        if (forecast := self._newest) is None:
            return None
        row = max(0, round((time_s - forecast.time_s) / STEP_S))
        return forecast.position[row] if row < len(forecast.position) else None

    def _take_a_sample(self) -> None:
        forecast = self._newest = self._sample()
        if forecast is not None and forecast._errors:
            key = CalibrationKey(forecast.source, self._selector.resting and not forecast.planned_s)
            self._waiting.append(partial(self._keep, forecast, key))

    def _keep(self, forecast: Forecast, key: CalibrationKey) -> None:
        position = forecast.position
        covariance = forecast._covariance_model()
        for lead, (lead_s, row) in enumerate(zip(LEADS_S, LEAD_ROWS, strict=True)):
            if row < len(position) and lead_s <= (forecast.planned_s or math.inf):
                regions = covariance.tabulated_and_published(row)
                self.calibration.add(forecast.time_s, key, lead, position[row].tolist(), regions)
