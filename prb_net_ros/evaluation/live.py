"""Scores of the live pipeline on noisy poses, and the calibration of its uncertainty."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from prb_net_ros.data.dataset import Recording
from prb_net_ros.data.playback import Event, playback
from prb_net_ros.errors import SettingError
from prb_net_ros.evaluation.metrics import rms
from prb_net_ros.geometry.motion import STEP_S
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.live.forecast import Forecast
from prb_net_ros.live.plan import Plan
from prb_net_ros.live.predictor import Predictor
from prb_net_ros.model import uncertainty
from prb_net_ros.model.runtime import Model
from prb_net_ros.settings import CONTINUATIONS, Settings

SOURCES = (uncertainty.PLANNED, *CONTINUATIONS)
_EVERY_ROWS = 25
_TABLE_ROWS = (0, 5, 12, 25, 50, 100, 175, 250, 375, 500, 750, 1250)
_CALIBRATION_ROWS = 30_000


def feed(predictor: Predictor, event: Event, received_s: float | None = None) -> None:
    """Hand one event of a playback to the pipeline."""
    if event.kind == "robot":
        predictor.add_robot(event.time_s, event.value.tolist(), received_s)
    elif event.kind == "tip":
        predictor.add_tip(event.time_s, event.value.tolist(), received_s)
    else:
        rows = event.value
        predictor.set_plan(Plan.cartesian(rows[:, 0], rows[:, 1:8], rows[:, 8:], event.time_s))


@dataclass
class LiveRun:
    """Ten forecasts a second, and their errors `[forecast, row, xyz]`."""

    forecasts: list[Forecast]
    errors: Array

    @classmethod
    def run(cls, model: Model, recording: Recording, source: str, horizon_s: float) -> "LiveRun":
        """Play the recording through the pipeline, with its plan or with a continuation."""
        planned = source == uncertainty.PLANNED
        mode = CONTINUATIONS[0] if planned else source
        predictor = Predictor(Settings(horizon=horizon_s, continuation=mode), model)
        steps, forecasts, errors = round(horizon_s / STEP_S), [], []
        for event in playback(recording, plan_s=horizon_s * planned):
            feed(predictor, event)
            row, rest = divmod(round(event.time_s * 1e3), 4)
            due = event.kind == "robot" and not rest and row % _EVERY_ROWS == 0
            if due and predictor.ready and row + steps < len(recording):
                forecasts.append(predictor.forecast())
                errors.append(forecasts[-1].position - recording.tip[row : row + steps + 1, :3])
        if not forecasts:
            reasons = "; ".join(finding.text for finding in predictor.findings()) or "too short"
            raise SettingError(f"{recording.name} gives no {horizon_s:g} s forecast: {reasons}")
        return cls(forecasts, np.stack(errors))

    def scores(self) -> dict[str, float]:
        """RMS error over all rows, and how often the 95% region held the truth."""
        covariances = np.stack([forecast.covariance() for forecast in self.forecasts])
        whitened = np.linalg.solve(covariances, self.errors[..., None])[..., 0]
        inside = (whitened * self.errors).sum(-1) < uncertainty.CHI2_95
        return {"position_rmse_m": float(rms(self.errors)), "coverage_95": float(inside.mean())}


def calibrate_uncertainty(model: Model, recordings: Iterable[Recording]) -> dict[str, Any]:
    """The card's tables, from recordings that the model was not trained on."""
    recordings = [recording[:_CALIBRATION_ROWS] for recording in recordings]
    rows = np.array([row for row in _TABLE_ROWS if row <= min(map(len, recordings)) / 3])
    tables = {}
    for source in SOURCES:
        runs = [LiveRun.run(model, r, source, rows[-1] * STEP_S) for r in recordings]
        scales = [forecast._error_scale(rows) for run in runs for forecast in run.forecasts]
        direction, speed = (np.stack([scale[i][:, 0] for scale in scales]) for i in range(2))
        errors = np.concatenate([run.errors[:, rows] for run in runs])
        tables[source] = uncertainty.fit(rows * STEP_S, errors, direction, speed)
    return tables
