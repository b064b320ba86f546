"""Scores of the live pipeline on noisy poses, and the calibration of its uncertainty."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from prb_net_ros.arm.plan import Plan
from prb_net_ros.common.errors import SettingError, TrainingError
from prb_net_ros.forecasting.covariance import error_scale
from prb_net_ros.forecasting.predictor import Predictor
from prb_net_ros.geometry.motion import STEP_S
from prb_net_ros.geometry.rms import rms
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.network import uncertainty
from prb_net_ros.network.model import Model
from prb_net_ros.recordings.dataset import Recording
from prb_net_ros.recordings.playback import Event, playback
from prb_net_ros.settings import AUTO, CONTINUATIONS, FIXED_CONTINUATIONS, Settings

SOURCES = (uncertainty.PLANNED, *CONTINUATIONS)
_ROW_MS = round(STEP_S * 1e3)
# Ten forecasts a second are scored.
_EVERY_ROWS = 25
# The lead times of a variance table, from 0 to 5 s, closer where the variance grows fastest.
_TABLE_ROWS = (0, 5, 12, 25, 50, 100, 175, 250, 375, 500, 750, 1250)
# Two minutes of each recording bound the time that the tables take.
_CALIBRATION_ROWS = 30_000


def as_plan(event: Event) -> Plan:
    """Return the plan of a playback's plan event."""
    times_s, poses, twists = np.split(event.value, [1, 8], axis=1)
    return Plan.cartesian(times_s, poses, twists, event.time_s)


def feed(predictor: Predictor, event: Event, received_s: float | None = None) -> None:
    """Hand one event of a playback to the pipeline."""
    if event.kind == "robot":
        predictor.add_robot(event.time_s, event.value.tolist(), received_s)
    elif event.kind == "tip":
        predictor.add_tip(event.time_s, event.value.tolist(), received_s)
    else:
        predictor.set_plan(as_plan(event))


def _due_row(event: Event) -> int | None:
    """The dataset's row, if this event is a robot sample at which to forecast."""
    if event.kind != "robot":
        return None
    row, past_row_ms = divmod(round(event.time_s * 1e3), _ROW_MS)
    if past_row_ms == 0 and row % _EVERY_ROWS == 0:
        return row
    return None


@dataclass
class LiveRun:
    """Ten forecasts a second: errors `[forecast, row, xyz]`, and fractions in the 95% region.

    `end_traces_m2` has the trace of each forecast's last covariance.
    """

    errors: Array
    inside: Array
    end_traces_m2: Array

    @classmethod
    def run(
        cls,
        model: Model,
        recording: Recording,
        source: str,
        horizon_s: float,
        tip_source: str = "marker",
    ) -> "LiveRun":
        """Play the recording through the pipeline, with its plan or with a continuation."""
        planned = source == uncertainty.PLANNED
        mode = AUTO if planned else source
        settings = Settings(horizon=horizon_s, continuation=mode, tip_source=tip_source)
        predictor = Predictor(settings, model)
        steps = round(horizon_s / STEP_S)
        errors = []
        inside = []
        traces = []
        for event in playback(recording, plan_s=horizon_s if planned else 0.0):
            feed(predictor, event)
            row = _due_row(event)
            if row is None or not predictor.ready or row + steps >= len(recording):
                continue
            forecast = predictor.forecast()
            error = forecast.position - recording.tip[row : row + steps + 1, :3]
            errors.append(error.astype(np.float32))
            covariance = forecast.covariance()
            traces.append(np.trace(covariance[-1]))
            # The squared Mahalanobis distance is eᵀ C⁻¹ e.
            weighted = np.linalg.solve(covariance, error[..., None])[..., 0]
            squared_distances = (weighted * error).sum(-1)
            inside.append((squared_distances < uncertainty.CHI2_95).mean())
        if not errors:
            texts = [finding.text for finding in predictor.findings()]
            reasons = "; ".join(texts) or "too short"
            raise SettingError(f"{recording.name} gives no {horizon_s:g} s forecast: {reasons}")
        return cls(np.stack(errors), np.array(inside), np.array(traces))

    def scores(self) -> dict[str, float]:
        """Return the RMS error and the coverage over all rows, and figures of the last row."""
        return {
            "position_rmse_m": float(rms(self.errors)),
            "coverage_95": float(self.inside.mean()),
            "end_rmse_m": float(rms(self.errors[:, -1])),
            "end_worst_m": float(np.linalg.norm(self.errors[:, -1], axis=1).max()),
            "end_size_m": float(np.sqrt(self.end_traces_m2.mean())),
        }


def _residuals(
    model: Model, recording: Recording, rows: Array
) -> Iterator[tuple[str, Array, Array, Array]]:
    """Return error, direction and speed at those rows, for every source with a table."""
    settings = {
        mode: Settings(horizon=rows[-1] * STEP_S, continuation=mode) for mode in FIXED_CONTINUATIONS
    }
    predictor = Predictor(settings["swing"], model)
    plan = None
    for event in playback(recording, plan_s=rows[-1] * STEP_S):
        if event.kind == "plan":
            plan = as_plan(event)
            continue
        feed(predictor, event)
        row = _due_row(event)
        if row is None or not predictor.ready or row + rows[-1] >= len(recording):
            continue
        for source in (uncertainty.PLANNED, *FIXED_CONTINUATIONS):
            if source == uncertainty.PLANNED:
                forecast = predictor.forecast(plan)
            else:
                predictor.settings = settings[source]
                forecast = predictor.forecast()
            errors_m = forecast.position[rows] - recording.tip[row + rows, :3]
            direction, speed = error_scale(forecast.rollout, forecast.recent_speed_m2_s2, rows)
            yield source, errors_m, direction[:, 0], speed[:, 0]


def calibrate_uncertainty(model: Model, recordings: Iterable[Recording]) -> dict[str, Any]:
    """The card's tables, from recordings that the model was not trained on."""
    recordings = [recording[:_CALIBRATION_ROWS] for recording in recordings]
    shortest = min(len(recording) for recording in recordings)
    rows = np.array([row for row in _TABLE_ROWS if row <= shortest / 3])
    residuals: dict[str, list[list[Array]]] = {}
    for recording in recordings:
        for source, *residual in _residuals(model, recording, rows):
            residuals.setdefault(source, []).append(residual)
    if not residuals:
        raise TrainingError(
            "the held-out data gives no forecast; is the tip within the rod's reach?"
        )
    tables = {}
    for source, by_forecast in residuals.items():
        errors_m, directions, speeds = zip(*by_forecast, strict=True)
        tables[source] = uncertainty.fit(
            rows * STEP_S, np.stack(errors_m), np.stack(directions), np.stack(speeds)
        )
    return tables
