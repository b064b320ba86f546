"""Checking the pipeline's own forecasts against what then happened, to size their regions."""

import math
from enum import Enum, auto

from prb_net_ros.forecasting.covariance import CalibratedTable, ErrorModel, largest_trace_m2
from prb_net_ros.forecasting.covariance_calibration import (
    LEAD_ROWS,
    LEADS_S,
    CalibrationKey,
    CovarianceCalibration,
)
from prb_net_ros.forecasting.filtered_tip import FilteredTip
from prb_net_ros.forecasting.forecast import Forecast
from prb_net_ros.geometry.motion import STEP_S
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.network.model import Model
from prb_net_ros.network.open_loop_error import open_loop_variance
from prb_net_ros.network.uncertainty import PLANNED


class _Step(Enum):
    """A check takes three robot samples, so that none of them waits long."""

    COMPARE = auto()
    FORECAST = auto()
    RECORD = auto()


class ForecastChecker:
    """Call `take` with a new forecast when it `needs_forecast`, and otherwise `work`."""

    def __init__(self, length_m: float) -> None:
        self._calibration = CovarianceCalibration(length_m)
        self._next_step = _Step.COMPARE
        self._newest: Forecast | None = None
        self._key = CalibrationKey(PLANNED, False)
        self._dropped_plans = 0

    def restart_calibration(self, length_m: float) -> None:
        """Forget the errors so far, which were another model's."""
        self._calibration = CovarianceCalibration(length_m)

    @property
    def needs_forecast(self) -> bool:
        """Whether the next step is to take a forecast in."""
        return self._next_step is _Step.FORECAST

    def take(self, forecast: Forecast | None, is_resting: bool) -> None:
        """Take a forecast to check later, or None if none can be made now."""
        self._newest = forecast
        if forecast is None or forecast.error_model is None:
            self._next_step = _Step.COMPARE
            return
        self._key = CalibrationKey(forecast.source, is_resting and not forecast.planned_s)
        self._next_step = _Step.RECORD

    def work(self, time_s: float, tip: FilteredTip | None, dropped_plans: int) -> None:
        """Record the forecast that was taken, or compare earlier ones if that is due.

        Args:
            time_s: Of the newest robot sample.
            tip: The measured tip. Without one, forecasts are compared with the pipeline's later
                estimates. That shows their errors about the base's future, and no others.
            dropped_plans: How often the robot has left a plan so far.
        """
        if self._next_step is _Step.RECORD:
            self._record()
            self._next_step = _Step.COMPARE
            return
        if not self._calibration.is_due(time_s):
            return
        # A plan's regions are for a robot that runs it.
        if dropped_plans != self._dropped_plans:
            self._dropped_plans = dropped_plans
            self._calibration.discard(PLANNED)
        if tip is None:
            self._calibration.check(time_s, self._estimated_tip_m)
        else:
            self._calibration.check(tip.time_s, tip.at)
        self._next_step = _Step.FORECAST

    def _estimated_tip_m(self, time_s: float) -> Array | None:
        forecast = self._newest
        if forecast is None:
            return None
        row = max(0, round((time_s - forecast.time_s) / STEP_S))
        return forecast.position[row] if row < len(forecast.position) else None

    def _record(self) -> None:
        forecast = self._newest
        assert forecast is not None
        position_m = forecast.position
        covariance = forecast.covariance_model()
        last_lead_s = forecast.planned_s or math.inf
        for lead, row in enumerate(LEAD_ROWS):
            if row < len(position_m) and LEADS_S[lead] <= last_lead_s:
                regions = covariance.tabulated_and_published(row)
                self._calibration.add(
                    forecast.time_s, self._key, lead, position_m[row].tolist(), regions
                )

    def error_model(
        self, model: Model, unplanned: CalibrationKey, blind_s: float
    ) -> ErrorModel | None:
        """Return the model's tables of errors, scaled to the errors that were seen.

        Args:
            model: None is returned if it has no tables.
            unplanned: How the base goes on where there is no plan.
            blind_s: How long the tip has been unseen. Infinite without a marker.
        """
        if not model.tables:
            return None
        with_plan = self._calibration.coefficients(CalibrationKey(PLANNED, False))
        without_plan = self._calibration.coefficients(unplanned)
        return ErrorModel(
            CalibratedTable(model.tables[PLANNED], with_plan),
            CalibratedTable(model.tables[unplanned.source], without_plan),
            open_loop_variance(model.card, blind_s),
            largest_trace_m2(model.card.length_m),
        )
