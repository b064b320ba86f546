"""`model: auto`: fitting the rod again and again as its samples come. It reads no clock."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from prb_net_ros.calibration import plausibility
from prb_net_ros.errors import FileError, TrainingError
from prb_net_ros.evaluation.metrics import rms
from prb_net_ros.evaluation.offline import forecasts
from prb_net_ros.fitting import packaging, search, suitability, workflow
from prb_net_ros.fitting.windows import WindowPool
from prb_net_ros.fitting.workflow import FittedTracker
from prb_net_ros.geometry import rotations
from prb_net_ros.geometry.motion import STEP_S
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.network.export import Graph
from prb_net_ros.network.general import GeneralNetwork
from prb_net_ros.network.model import Model
from prb_net_ros.recordings.cleaning import CleanStream, CleanStreams
from prb_net_ros.recordings.dataset import Recording
from prb_net_ros.recordings.resampling import resample
from prb_net_ros.settings import AUTO, Rig

# Seconds of samples: kept for fitting, used to compare two models, and watched for a changed rod.
_KEPT_S = 90.0
_JUDGED_S = 10.0
_WATCHED_S = 3.2
_FIRST_MOTION_S = 5.0
_MOVING = 0.02  # m/s plus rad/s
# A model tracks for 0.5 s before its 1 s forecasts are scored.
_SETTLING_ROWS = 125
_AHEAD_ROWS = 250
# A model that errs by this many times its usual fraction of the swing is of another rod.
_CHANGED = 2.2
_MIN_FRACTION = 0.02
_NOISE_M = 0.001
# The first fits are short, so that forecasts start soon.
_TUNING_STEPS = (120, 350, 600)
# Pauses between fits that gain nothing double up to this.
_LONGEST_PAUSE_S = 60.0
_NEEDED = "move the arm back and forth in several directions, so that the rod swings"


class LearnerStatus(NamedTuple):
    """The learner's need or activity, a new model if any, and the last fit's failure."""

    status: str
    content: bytes | None = None
    failure: str | None = None


class _Fitted(NamedTuple):
    """`until_s` is the end of the data that it has seen. `fraction` is its error over the swing."""

    draft: FittedTracker
    graph: Graph
    model: Model
    until_s: float
    swing_m: float
    fraction: float = math.inf


def _residual_m(model: Model, recording: Recording) -> float:
    starts = range(_SETTLING_ROWS, len(recording) - _AHEAD_ROWS, 40)
    rollouts = forecasts(model, recording, starts, _AHEAD_ROWS)
    errors = [
        r.position[:, 0] - recording.tip[s : s + _AHEAD_ROWS + 1, :3]
        for s, r in zip(starts, rollouts, strict=True)
    ]
    return float(rms(np.array(errors)))


def _after(recordings: Sequence[Recording], time_s: float) -> list[Recording]:
    parts = [r[int(np.searchsorted(r.time_s, time_s)) :] for r in recordings]
    return [part for part in parts if len(part) * STEP_S >= suitability.MIN_PIECE_S]


def _moving_s(recordings: Sequence[Recording]) -> float:
    speeds = (
        np.linalg.norm(r.base.velocity, axis=1) + np.linalg.norm(r.base.angular_velocity, axis=1)
        for r in recordings
    )
    return float(sum((speed > _MOVING).sum() for speed in speeds)) * STEP_S


class Learner:
    """A new model is judged on the samples that came while it was being fitted."""

    def __init__(self, mount: tuple[float, ...]) -> None:
        self._rig = Rig(mount_translation=mount[:3], mount_rotation=mount[3:])
        self._robot = np.empty((0, 8))
        self._tip = np.empty((0, 4))
        self._in_use: _Fitted | None = None
        self._candidate: _Fitted | None = None
        self._outdated = True
        self._rounds = 0
        self._searched_s = 0.0
        self._since_s = self._next_s = -math.inf
        self._pause_s = 0.0

    def add(self, robot: Array, tip: Array) -> None:
        """Rows of time and pose, and of time and the tip's position in the robot's frame."""
        self._robot, self._tip = np.vstack([self._robot, robot]), np.vstack([self._tip, tip])
        for name in ("_robot", "_tip"):
            rows = getattr(self, name)
            back = np.flatnonzero(np.diff(rows[:, 0]) <= 0)
            if len(back):
                # A clock was set back.
                rows = rows[back[-1] + 1 :]
                self._candidate = None
                self._since_s = self._next_s = -math.inf
            setattr(self, name, rows[rows[:, 0] > rows[-1:, 0] - _KEPT_S])

    def _recordings(self, last_s: float) -> list[Recording]:
        """Return the kept samples as recordings, on the samples' own clock."""
        if not len(self._robot):
            return []
        first_s = max(self._since_s, self._robot[-1, 0] - last_s)
        robot, tip = (
            CleanStream(rows[:, 0], rows[:, 1:], np.zeros(len(rows), bool), len(rows), 0.0, False)
            for rows in (x[x[:, 0] >= first_s] for x in (self._robot, self._tip))
        )
        if min(robot.messages, tip.messages) < 10:
            return []
        robot.values[:, 3:] = rotations.continuous(robot.values[:, 3:])
        try:
            recordings = resample(CleanStreams(robot, tip), self._rig)
        except FileError:
            return []
        for recording in recordings:
            recording.time_s = recording.time_s + max(robot.time_s[0], tip.time_s[0])
        return _after(recordings, first_s)

    def step(self) -> LearnerStatus:
        """Do the next piece of work, which may take seconds."""
        recent = self._recordings(_JUDGED_S)
        if recent:
            self._watch(recent[-1][-round(_WATCHED_S / STEP_S) :])
        if self._candidate is not None:
            return self._judge(self._candidate, _after(recent, self._candidate.until_s))
        if not recent or recent[-1].time_s[-1] < self._next_s or _moving_s(recent) < 1:
            return LearnerStatus(_NEEDED if self._outdated else "up to date")
        recordings = self._recordings(_KEPT_S)
        if (left_s := _FIRST_MOTION_S - _moving_s(recordings)) > 0:
            return LearnerStatus(f"{_NEEDED}, for {math.ceil(left_s)} s more")
        try:
            self._candidate = self._fit(suitability.learnable(recordings, _FIRST_MOTION_S))
        except TrainingError as error:
            self._wait(recordings[-1].time_s[-1])
            return LearnerStatus(str(error), failure=str(error))
        return LearnerStatus("checking a new fit; keep moving")

    def _wait(self, now_s: float) -> None:
        """Fits that bring nothing come ever more seldom."""
        self._pause_s = min(2 * self._pause_s + 1, 4.0 if self._outdated else _LONGEST_PAUSE_S)
        self._next_s = now_s + self._pause_s

    def _watch(self, newest: Recording) -> None:
        """Drop the old samples if the rod has changed, because they would mislead the fit."""
        in_use = self._in_use
        if in_use is None or self._outdated:
            return
        swing_m = max(plausibility.bending_m(newest), in_use.swing_m)
        if (
            _residual_m(in_use.model, newest)
            > _CHANGED * max(in_use.fraction, _MIN_FRACTION) * swing_m + _NOISE_M
        ):
            self._since_s = newest.time_s[-1] - 1.5
            self._next_s = -math.inf
            self._outdated = True
            self._candidate = None
            self._rounds = 0
            self._pause_s = 0.0

    def _fit(self, recordings: list[Recording]) -> _Fitted:
        general = GeneralNetwork.load()
        pool = WindowPool(recordings)
        prior_sigma = search.prior_sigmas(False)
        seconds = suitability.seconds(recordings)
        steps = _TUNING_STEPS[min(self._rounds, 2)]
        if self._in_use is None or self._outdated:
            if self._in_use is None:
                workflow.check_geometry(recordings)
            draft = FittedTracker.of(
                search.search(general, pool, prior_sigma, lambda _: None, stages=1)
            )
            steps = _TUNING_STEPS[0]
            workflow.check_fit(draft.estimate, recordings)
            self._searched_s = seconds
        elif seconds > 1.5 * self._searched_s:
            draft = FittedTracker.of(
                search.refine(general, pool, self._in_use.draft.estimate, prior_sigma, 1)
            )
            self._searched_s = seconds
        else:
            draft = self._in_use.draft
        self._rounds += 1
        draft = draft.tuned(pool, steps, self._rounds)
        swing_m = max(map(plausibility.bending_m, recordings))
        return _Fitted(draft, *draft.package(recordings, AUTO), recordings[-1].time_s[-1], swing_m)

    def _judge(self, candidate: _Fitted, unseen: list[Recording]) -> LearnerStatus:
        in_use = self._in_use
        if not unseen or (in_use and plausibility.bending_m(unseen[-1]) < 0.1 * candidate.swing_m):
            return LearnerStatus("checking a new fit; keep moving")
        recording = unseen[-1]
        self._candidate = None
        swing_m = max(plausibility.bending_m(recording), candidate.swing_m)
        residual_m = _residual_m(candidate.model, recording)
        limit_m = _residual_m(in_use.model, recording) if in_use else 0.4 * swing_m + _NOISE_M
        if not residual_m < limit_m:
            self._wait(recording.time_s[-1])
            return LearnerStatus(
                f"the last fit missed by {100 * residual_m:.1f} cm and was dropped; {_NEEDED}"
            )
        model = packaging.calibrated(candidate.graph, candidate.model, [recording[-1000:]])
        self._in_use = candidate._replace(fraction=residual_m / swing_m)
        self._outdated = False
        if residual_m < 0.9 * limit_m:
            self._pause_s = 0.0
        else:
            self._wait(recording.time_s[-1])
        return LearnerStatus(
            f"fitted; it missed by {100 * residual_m:.2f} cm on new data", model.content
        )
