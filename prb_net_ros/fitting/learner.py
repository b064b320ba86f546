"""`model: auto`: fitting the rod again and again as its samples come. It reads no clock."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from prb_net_ros.common.errors import TrainingError
from prb_net_ros.evaluation.offline import forecasts
from prb_net_ros.fitting import packaging
from prb_net_ros.fitting.calibration import take_checks
from prb_net_ros.fitting.fitted_tracker import FittedTracker
from prb_net_ros.fitting.recent_samples import KEPT_S, RecentSamples, after
from prb_net_ros.fitting.rod_search import search, suitability
from prb_net_ros.fitting.rod_search.windows import WindowPool
from prb_net_ros.geometry.motion import STEP_S
from prb_net_ros.geometry.poses import Floats
from prb_net_ros.geometry.rms import rms
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.network.export import Graph
from prb_net_ros.network.model import Model
from prb_net_ros.recordings.dataset import Recording, bending_m
from prb_net_ros.settings import AUTO

# The first fit needs this much motion, and a later one this much in the samples that are judged.
_FIRST_MOTION_S = 5.0
_RECENT_MOTION_S = 1.0
# The base moves if its speed in m/s plus its angular speed in rad/s is over this.
_MOVING_SPEED = 0.02
# The steps of the first, the second and the later fits. The first is short, so forecasts start
# soon.
_TUNING_STEPS = (100, 250, 400)
# The rod's parameters are fitted again once there are this many times the data.
_MORE_DATA_FACTOR = 1.5

# Two models are compared over at most this time, by 1 s forecasts after half a second of observing.
_JUDGED_S = 10.0
_SETTLING_ROWS = 125
_AHEAD_ROWS = 250
_ROWS_BETWEEN_FORECASTS = 40
# The rod must swing with this fraction of what the new model was fitted to.
_MIN_JUDGED_SWING = 0.1
# A first model may miss by this fraction of the swing, plus the marker's noise.
_MAX_FIRST_ERROR = 0.4
_NOISE_M = 0.001
# A new model's uncertainty is calibrated on so many rows.
_CALIBRATION_ROWS = 1000

# A model that errs by this many times its usual fraction of the swing is of another rod.
_CHANGED_FACTOR = 2.2
_MIN_USUAL_ERROR = 0.02
# That is watched for over this time, and the change is taken to be this recent.
_WATCHED_S = 3.2
_CHANGED_WITHIN_S = 1.5

# A fit gains nothing if it leaves this fraction of the error. The pauses after such fits double.
_NO_GAIN_FRACTION = 0.9
_LONGEST_PAUSE_S = 60.0
_LONGEST_PAUSE_WITHOUT_MODEL_S = 4.0

_NEEDED = "move the arm back and forth in several directions, so that the rod swings"
_CHECKING = "checking a new fit; keep moving"


class LearnerStatus(NamedTuple):
    """The learner's need or activity, a new model's file if any, and the last fit's failure."""

    status: str
    content: bytes | None = None
    failure: str | None = None


class _Fitted(NamedTuple):
    """One fit.

    Attributes:
        until_s: The end of the data that it has seen.
        swing_m: The tip's RMS swing in those data.
        relative_error: Its error on new data over the swing, once it has been judged.
    """

    tracker: FittedTracker
    graph: Graph
    model: Model
    until_s: float
    swing_m: float
    relative_error: float = math.inf


def _error_m(model: Model, recording: Recording) -> float:
    """Return the RMS error of overlapping forecasts."""
    starts = range(_SETTLING_ROWS, len(recording) - _AHEAD_ROWS, _ROWS_BETWEEN_FORECASTS)
    rollouts = forecasts(model, recording, starts, _AHEAD_ROWS)
    errors_m = []
    for start, rollout in zip(starts, rollouts, strict=True):
        measured_m = recording.tip[start : start + _AHEAD_ROWS + 1, :3]
        errors_m.append(rollout.position[:, 0] - measured_m)
    return float(rms(np.array(errors_m)))


def _moving_s(recordings: Sequence[Recording]) -> float:
    rows = 0
    for recording in recordings:
        linear_m_s = np.linalg.norm(recording.base.velocity, axis=1)
        angular_rad_s = np.linalg.norm(recording.base.angular_velocity, axis=1)
        rows += int(np.count_nonzero(linear_m_s + angular_rad_s > _MOVING_SPEED))
    return rows * STEP_S


class Learner:
    """A new model is judged on the samples that came while it was being fitted."""

    def __init__(self, mount: Floats) -> None:
        self._samples = RecentSamples(mount)
        self._in_use: _Fitted | None = None
        self._candidate: _Fitted | None = None
        self._is_outdated = True
        self._fits = 0
        self._searched_on_s = 0.0
        self._rod_since_s = -math.inf
        self._next_fit_s = -math.inf
        self._pause_s = 0.0

    def add(self, robot: Array, tip: Array) -> None:
        """Take in rows of time and pose, and of time and the tip's place in the robot's frame."""
        clock_went_back = self._samples.add(robot, tip)
        if clock_went_back:
            self._candidate = None
            self._rod_since_s = -math.inf
            self._next_fit_s = -math.inf

    def step(self) -> LearnerStatus:
        """Do the next piece of work, which may take seconds."""
        recent = self._samples.recordings(_JUDGED_S, self._rod_since_s)
        if recent:
            self._watch_for_a_change(recent[-1][-round(_WATCHED_S / STEP_S) :])
        if self._candidate is not None:
            return self._judge(self._candidate, after(recent, self._candidate.until_s))
        if _moving_s(recent) < _RECENT_MOTION_S or recent[-1].time_s[-1] < self._next_fit_s:
            return LearnerStatus(_NEEDED if self._is_outdated else "up to date")

        recordings = self._samples.recordings(KEPT_S, self._rod_since_s)
        missing_s = _FIRST_MOTION_S - _moving_s(recordings)
        if missing_s > 0:
            return LearnerStatus(f"{_NEEDED}, for {math.ceil(missing_s)} s more")
        try:
            self._candidate = self._fit(suitability.learnable(recordings, _FIRST_MOTION_S))
        except TrainingError as error:
            self._pause(recordings[-1].time_s[-1])
            return LearnerStatus(str(error), failure=str(error))
        return LearnerStatus(_CHECKING)

    def _pause(self, now_s: float) -> None:
        longest_s = _LONGEST_PAUSE_WITHOUT_MODEL_S if self._is_outdated else _LONGEST_PAUSE_S
        self._pause_s = min(2 * self._pause_s + 1, longest_s)
        self._next_fit_s = now_s + self._pause_s

    def _watch_for_a_change(self, newest: Recording) -> None:
        """Drop the old samples if the rod has changed, because they would mislead the fit."""
        in_use = self._in_use
        if in_use is None or self._is_outdated:
            return
        swing_m = max(bending_m(newest), in_use.swing_m)
        usual_m = max(in_use.relative_error, _MIN_USUAL_ERROR) * swing_m
        if _error_m(in_use.model, newest) > _CHANGED_FACTOR * usual_m + _NOISE_M:
            self._rod_since_s = newest.time_s[-1] - _CHANGED_WITHIN_S
            self._next_fit_s = -math.inf
            self._is_outdated = True
            self._candidate = None
            self._fits = 0
            self._pause_s = 0.0

    def _fit(self, recordings: list[Recording]) -> _Fitted:
        pool = WindowPool(recordings)
        seconds = suitability.seconds(recordings)
        steps = _TUNING_STEPS[min(self._fits, len(_TUNING_STEPS) - 1)]
        if self._in_use is None:
            take_checks.check_geometry(recordings)
        if self._in_use is None or self._is_outdated:
            tracker = FittedTracker.for_take(search.search(pool, stages=1), pool)
            steps = _TUNING_STEPS[0]
            suitability.check_explained(tracker.estimate, recordings)
            self._searched_on_s = seconds
        elif seconds > _MORE_DATA_FACTOR * self._searched_on_s:
            estimate = search.refine(pool, self._in_use.tracker.estimate)
            tracker = FittedTracker.for_take(estimate, pool)
            self._searched_on_s = seconds
        else:
            tracker = self._in_use.tracker
        self._fits += 1
        tracker = tracker.tuned(pool, steps, seed=self._fits).with_tracking(pool)
        graph, model = tracker.package(recordings, AUTO)
        swing_m = max(map(bending_m, recordings))
        return _Fitted(tracker, graph, model, recordings[-1].time_s[-1], swing_m)

    def _judge(self, candidate: _Fitted, unseen: list[Recording]) -> LearnerStatus:
        """Put the candidate to use if it forecasts new samples better than the model in use."""
        in_use = self._in_use
        if not unseen:
            return LearnerStatus(_CHECKING)
        recording = unseen[-1]
        if in_use and bending_m(recording) < _MIN_JUDGED_SWING * candidate.swing_m:
            return LearnerStatus(_CHECKING)
        self._candidate = None
        swing_m = max(bending_m(recording), candidate.swing_m)
        error_m = _error_m(candidate.model, recording)
        if in_use:
            limit_m = _error_m(in_use.model, recording)
        else:
            limit_m = _MAX_FIRST_ERROR * swing_m + _NOISE_M
        if not error_m < limit_m:
            self._pause(recording.time_s[-1])
            return LearnerStatus(
                f"the last fit missed by {100 * error_m:.1f} cm and was dropped; {_NEEDED}"
            )

        newest = recording[-_CALIBRATION_ROWS:]
        model = packaging.calibrated(candidate.graph, candidate.model, [newest])
        self._in_use = candidate._replace(relative_error=error_m / swing_m)
        self._is_outdated = False
        if error_m < _NO_GAIN_FRACTION * limit_m:
            self._pause_s = 0.0
        else:
            self._pause(recording.time_s[-1])
        status = f"fitted; it missed by {100 * error_m:.2f} cm on new data"
        return LearnerStatus(status, model.content)
