"""Recorded samples through the live pipeline, with a note of all that it forecasts and reports."""

import math
from array import array
from contextlib import suppress

import numpy as np

from prb_net_ros.common.errors import NotReadyError
from prb_net_ros.common.health import OK
from prb_net_ros.evaluation.review.result import (
    Fault,
    Forecasts,
    Frames,
    MeasuredTip,
    Prediction,
    Review,
    kept_rows,
)
from prb_net_ros.forecasting.feeding import add_robot_sample, add_tip_sample
from prb_net_ros.forecasting.forecast import Forecast
from prb_net_ros.forecasting.pacing import Pacer
from prb_net_ros.forecasting.predictor import Predictor
from prb_net_ros.geometry import poses
from prb_net_ros.geometry.motion import STEP_S
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.messages.samples import RobotSample, TipSample
from prb_net_ros.network.model import Model
from prb_net_ros.network.uncertainty import PLANNED
from prb_net_ros.recordings.dataset import MAX_DURATION_S
from prb_net_ros.settings import Settings

REPLAYED = "replayed"
# So many forecasts a second are scored, and the faults are looked at as often.
RATE_HZ = 10.0
WHOLE = (-math.inf, math.inf)
# Arrivals that go back further than this show that the recorder's clock was set.
_REORDERED_S = 1.0
# Every recording begins with a wait for its first samples, which is no fault.
_START_UP_S = 1.0


class Reviewer:
    """Feed it a recording's samples in the order of their arrival, then ask for the `review`.

    Args:
        settings: The node's parameters.
        model: The model to forecast with.
        origin_s: The recording's start, on the clock of the arrivals.
        window_s: Only what lies between these seconds from the start is noted.
    """

    def __init__(
        self, settings: Settings, model: Model, origin_s: float, window_s: tuple[float, float]
    ) -> None:
        self.predictor = Predictor(settings, model)
        self.now_s = -math.inf
        self._model = model
        self._origin_s = origin_s
        self._window_s = window_s
        self._pacer = Pacer()
        self._joint_prefix: str | None = None
        self._joints_rad: tuple[float, ...] | None = None
        self._marker_in_mocap: tuple[float, ...] | None = None

        self._tips = array("d")
        self._predictions: list[Prediction] = []
        self._frames: list[tuple[float, Array | None, tuple[float, ...] | None]] = []
        self._reaches_m: list[float] = []
        self._looked_s = -math.inf
        self._faults: list[Fault] = []
        self._present: dict[str, Fault] = {}

    def since_start_s(self, time_s: float) -> float:
        """Return a time of the predictor's as seconds from the recording's start."""
        return time_s - self._origin_s

    def is_in_window(self, since_start_s: float) -> bool:
        """Return whether that time is to be reviewed."""
        return self._window_s[0] <= since_start_s <= self._window_s[1]

    def add_robot(self, sample: RobotSample, arrival_ns: int) -> None:
        """Take in a sample of the robot, and forecast if that is due."""
        predictor = self.predictor
        self._advance(arrival_ns * 1e-9)
        if sample.joint_prefix not in (None, self._joint_prefix):
            self._joint_prefix = sample.joint_prefix
            predictor.use_arm(predictor.settings.arm_of(sample.joint_prefix))
        if not add_robot_sample(predictor, sample, arrival_ns):
            return
        if sample.joints is not None:
            self._joints_rad = sample.joints[: predictor.arm.joint_count]
        time_s = self.since_start_s(predictor.timing("robot").time_s)
        if self._pacer.is_due(time_s, RATE_HZ):
            self._pacer.served(time_s, RATE_HZ)
            if self.is_in_window(time_s):
                self._note_frame(time_s)

    def add_tip(self, sample: TipSample, arrival_ns: int) -> None:
        """Take in a sample of the marker. Those that the pipeline accepts are the truth."""
        self._advance(arrival_ns * 1e-9)
        self._marker_in_mocap = sample.position
        if not add_tip_sample(self.predictor, sample, arrival_ns):
            return
        time_s, point_m = self.predictor.last_tip_sample()
        time_s = self.since_start_s(time_s)
        if not self._tips or time_s > self._tips[-4]:
            self._tips.extend((time_s, *point_m))

    def _advance(self, arrival_s: float) -> None:
        """Move on to an arrival, and look at the faults if that is due."""
        step_s = self.since_start_s(arrival_s) - self.now_s
        if math.isfinite(step_s) and not -_REORDERED_S < step_s < MAX_DURATION_S:
            # The review's own time goes on where it was.
            self._origin_s += step_s
        last_s = self.now_s
        self.now_s = self.since_start_s(arrival_s)
        # Nothing arrives during a silence, so its start is looked at afterwards.
        silent_s = last_s + self.predictor.settings.robot_timeout + STEP_S
        if math.isfinite(last_s) and silent_s < self.now_s:
            self._note_faults(silent_s)
        if self.now_s - self._looked_s >= 1 / RATE_HZ:
            self._note_faults(self.now_s)

    def _note_faults(self, now_s: float) -> None:
        self._looked_s = now_s
        if not self.is_in_window(now_s):
            return
        present = {}
        for finding in self.predictor.findings(now_s + self._origin_s):
            if finding.level == OK or (finding.code == "waiting" and now_s < _START_UP_S):
                continue
            fault = Fault(finding, now_s, now_s)
            # The newest text is kept, since it has the diagnosis or the whole length of a gap.
            if before := self._present.pop(fault.name, None):
                fault = fault._replace(first_s=before.first_s)
            present[fault.name] = fault
        self._faults += self._present.values()
        self._present = present

    def _note_frame(self, time_s: float) -> None:
        if self._frames and time_s <= self._frames[-1][0]:
            return
        predictor = self.predictor
        base = predictor.measured_base()
        assert base is not None
        marker = self._marker_in_mocap
        if marker is not None and any(marker) and math.isfinite(sum(marker)):
            in_robot = poses.apply(predictor.settings.mocap_in_robot, marker)
            self._reaches_m.append(math.dist(in_robot, base[:3]))
        rod_m = None
        with suppress(NotReadyError):
            forecast = predictor.forecast()
            self._predictions.append(self._prediction(forecast))
            shapes_m = forecast.shape()
            rod_m = np.array([base[:3], forecast.position[0]] if shapes_m is None else shapes_m[0])
        self._frames.append((time_s, rod_m, self._joints_rad))

    def _prediction(self, forecast: Forecast) -> Prediction:
        rows = kept_rows(len(forecast.times_s))
        covariances_m2 = None
        if forecast.error_model is not None:
            covariances_m2 = forecast.covariance_model().covariances(rows)[:, 0]
        return Prediction(
            made_s=self.since_start_s(forecast.time_s),
            times_s=forecast.times_s[rows] - self._origin_s,
            points_m=forecast.position[rows],
            covariances_m2=covariances_m2,
            has_plan=forecast.source == PLANNED,
        )

    def _stacked_frames(self) -> Frames:
        count = len(self._frames)
        point_counts = [len(rod_m) for _, rod_m, _ in self._frames if rod_m is not None]
        rods_m = np.full((count, max(point_counts, default=2), 3), np.nan)
        joints_rad = np.full((count, self.predictor.arm.joint_count), np.nan)
        for frame, (_, rod_m, angles_rad) in enumerate(self._frames):
            if rod_m is not None:
                rods_m[frame] = rod_m
            if angles_rad is not None:
                joints_rad[frame] = angles_rad
        times_s = np.array([time_s for time_s, _, _ in self._frames])
        return Frames(times_s, rods_m, joints_rad if np.isfinite(joints_rad).any() else None)

    def review(self, name: str) -> Review:
        """Return what has been noted."""
        tips = np.array(self._tips).reshape(-1, 4)
        forecasts = None
        if self._predictions:
            tip = MeasuredTip(tips[:, 0], tips[:, 1:])
            forecasts = Forecasts.of(REPLAYED, tip, self._predictions)
        faults = sorted([*self._faults, *self._present.values()], key=lambda fault: fault.first_s)
        reach_m = float(np.median(self._reaches_m)) if self._reaches_m else math.nan
        frames = self._stacked_frames()
        return Review(name, self._model, self.predictor.arm, frames, forecasts, reach_m, faults)
