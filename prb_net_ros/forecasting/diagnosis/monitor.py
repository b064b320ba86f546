"""Diagnosing while forecasts are off, a little with each sample so that none waits long."""

import math
from collections import deque
from collections.abc import Generator

import numpy as np

from prb_net_ros.common.health import Finding, describe
from prb_net_ros.estimation.filters import MEMORY_S
from prb_net_ros.forecasting.diagnosis.explanations import Evidence, Explanation, explain
from prb_net_ros.forecasting.diagnosis.replay import Replay
from prb_net_ros.forecasting.estimate import Estimate
from prb_net_ros.geometry.motion import Motion
from prb_net_ros.geometry.poses import Floats
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.network.model import Model

_CHECK_PERIOD_S = 0.25
# The filters still hold this much of the time before an alarm.
_LOOK_BACK_S = MEMORY_S - 0.9
# A diagnosis needs this much, and uses at most so many of the network's steps.
_MIN_RECORD_S = 2.0
_MAX_STEPS = 110
_MIN_RECORD_STEPS = 50
# The fault stays up for this long after the last large error. Later, its evidence is forgotten.
_QUIET_S = 3.0
_OVER_S = 10.0
# A diagnosis takes about 500 slices of work, and gets so many in a second.
_SLICES_A_SECOND = 500
_MAX_SLICES_AT_ONCE = 10
_PAUSE_S = 0.5
_STANDING_M = 0.005


class DiagnosisMonitor:
    """Call `update` with the samples. It costs next to nothing until forecasts are off.

    Attributes:
        explanations: The best first. None until a diagnosis has ended, and empty if nothing fits.
    """

    def __init__(self, mount: Floats) -> None:
        self._mount = mount
        self._checked_s = -math.inf
        self._alarm_s = -math.inf
        self._error_m = 0.0
        self._updated_s = -math.inf
        self._model: Model | None = None
        self._forget()

    def _forget(self) -> None:
        self.explanations: list[Explanation] | None = None
        self._evidence = Evidence()
        self._record: deque[tuple[Array, Array]] = deque()
        self._recorded_s = -math.inf
        self._work: Generator[None, None, list[Explanation]] | None = None
        self._ended_s = -math.inf

    def _is_alarmed(self, now_s: float) -> bool:
        return 0 <= now_s - self._alarm_s < _QUIET_S

    def findings(self, now_s: float) -> list[Finding]:
        """Return the `score` fault, if it is up at this time of the robot's samples."""
        if not self._is_alarmed(now_s):
            return []
        return [describe("model.score", self._error_m, self._cause())]

    def _cause(self) -> str:
        if self.explanations is None:
            return "the cause is being looked for"
        if not self.explanations:
            return (
                "no one change explains that. Check that the rod is this model's and swings "
                "freely, then calibrate and fit again"
            )
        return "; or else ".join(explanation.text for explanation in self.explanations)

    def update(self, estimate: Estimate) -> None:
        """Watch the alarm, and go on with the diagnosis while it is up."""
        if estimate.robot is None or estimate.observer is None:
            return
        now_s = estimate.robot.time_s
        if not 0 <= now_s - self._checked_s < _CHECK_PERIOD_S:
            self._checked_s = now_s
            model = estimate.observer.model
            if model is not self._model or not 0 <= now_s - self._alarm_s < _OVER_S:
                self._model = model
                self._alarm_s = -math.inf
                self._forget()
            error_m = estimate.excessive_error_m()
            if error_m is not None:
                self._alarm_s = now_s
                self._error_m = error_m
        if self._is_alarmed(now_s) and self._model is not None:
            self._extend_record(estimate, self._model)
            self._diagnose(self._model, now_s)
        self._updated_s = now_s

    def _extend_record(self, estimate: Estimate, model: Model) -> None:
        assert estimate.robot is not None
        robot = estimate.robot
        step_s = model.card.step_s
        known_s = min(robot.time_s, estimate.tip.time_s)
        first_s = max(robot.time_s - _LOOK_BACK_S, robot.filter.started_s)
        if self._recorded_s + step_s < first_s:
            self._record.clear()
            self._recorded_s = first_s
        # A few steps at a time, so that looking back holds no forecast up.
        for _ in range(_MAX_SLICES_AT_ONCE):
            if self._recorded_s + step_s > known_s:
                break
            self._recorded_s += step_s
            tip = estimate.tip.at(self._recorded_s)
            if tip is None:
                self._record.clear()
            else:
                self._record.append((robot.filter.curve_at(self._recorded_s), tip))
        while len(self._record) > max(_MAX_STEPS, _MIN_RECORD_S / step_s + 1):
            self._record.popleft()

    def _start(self, model: Model, now_s: float) -> None:
        if len(self._record) < max(_MIN_RECORD_STEPS, _MIN_RECORD_S / model.card.step_s):
            return
        curves = np.array([curve for curve, _ in self._record])
        tips = np.array([tip for _, tip in self._record])
        recent_poses = curves[len(curves) // 3 :, 0]
        is_standing = np.ptp(recent_poses, axis=0).max() < _STANDING_M
        # At rest, most causes look alike, so what was found in motion stands.
        if self.explanations and is_standing:
            self._ended_s = now_s
            return
        base = Motion.from_curve(curves.swapaxes(0, 1)[:, :, None]).attach(self._mount)
        self._work = explain(Replay(model, base, tips))

    def _diagnose(self, model: Model, now_s: float) -> None:
        if self._work is None:
            if now_s - self._ended_s > _PAUSE_S:
                self._start(model, now_s)
            return
        slices = math.ceil((now_s - self._updated_s) * _SLICES_A_SECOND - 0.5)
        try:
            for _ in range(min(max(slices, 1), _MAX_SLICES_AT_ONCE)):
                next(self._work)
        except StopIteration as end:
            self._evidence.add(end.value)
            self.explanations = self._evidence.likeliest()
            self._work = None
            self._ended_s = now_s
