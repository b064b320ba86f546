"""What the choice of a hypothesis must know about an arm that gives way."""

import math
from collections import deque

import numpy as np

from prb_net_ros.arm.trajectory import Trajectory
from prb_net_ros.forecasting.base_motion.accuracy import ArmAccuracy
from prb_net_ros.forecasting.base_motion.alignment import PoseHistory
from prb_net_ros.forecasting.base_motion.plan_monitor import HISTORY_SAMPLES, OFFSET_GAIN
from prb_net_ros.geometry.rotations import Array, with_sign_of

# The arm holds its pose while it is within this distance of it.
_HOLDING_M = 0.001
# An arm that gives way may add so many times its recent error.
_HOLDING_ERRORS = 3.0


class TrackingErrors:
    """The errors that the arm's model has predicted, which plans are not to be judged by."""

    def __init__(self) -> None:
        self._command: Trajectory | None = None
        self._error: Trajectory | None = None
        self._past: deque[Array] = deque(maxlen=HISTORY_SAMPLES)

    def expect(self, command: Trajectory | None, error: Trajectory | None) -> bool:
        """Take the newest prediction. Returns whether it is the first for its plan."""
        is_same_plan = self._command and command and self._command.joints is command.joints
        is_first = error is not None and not (self._error and is_same_plan)
        self._command = command
        self._error = error
        return is_first

    def at(self, time_s: float, pose: Array) -> Array:
        """Return the error as a difference of xyz xyzw, for the sign of this pose's quaternion."""
        if self._command is None:
            # Without a plan it is not known. A sag stays, so the last one is the best guess.
            return self._past[0] if self._past else np.zeros(7)
        if self._error is None:
            # A Cartesian plan is taken as it is.
            return np.zeros(7)
        error = self._error.at_instant(time_s)[0, 0]
        if self._command.at_instant(time_s)[0, 0, 3:].dot(pose[3:]) < 0:
            error[3:] *= -1
        return np.asarray(error)

    def removed_from(self, history: PoseHistory) -> PoseHistory:
        """Return the poses that must have been commanded. Call it once for each new pose."""
        if self._error is None and not self._past:
            return history
        self._past.appendleft(self.at(history.time_s, history.poses[0]))
        rows = np.minimum(np.arange(len(history.poses)), len(self._past) - 1)
        return history._replace(poses=history.poses - np.array(self._past)[rows])


class Holding:
    """The hypothesis that the controller holds the end of its last plan.

    The swinging rod still moves an arm that gives way, and that is no sign of a new move.
    """

    def __init__(self, accuracy: ArmAccuracy) -> None:
        self.trajectory: Trajectory | None = None
        self._accuracy = accuracy

    def begin(self, ended: Trajectory) -> None:
        """Note that a plan has ended at rest."""
        if self._accuracy.gives_way:
            self.trajectory = ended
            self._accuracy.is_holding = True

    def end(self) -> None:
        """Give the hypothesis up."""
        self.trajectory = None
        self._accuracy.is_holding = False

    def check(self, history: PoseHistory, is_learning: bool) -> None:
        """End it if the arm has moved on. Else learn the arm's offset, unless another plan runs."""
        held = self.trajectory
        if held is None or held.offset is None or history.time_s < held.end_s:
            return
        wanted = held.at_instant(history.time_s)[0, 0]
        error = with_sign_of(history.poses[0], wanted) - wanted
        if math.hypot(*error) > _HOLDING_M + _HOLDING_ERRORS * self._accuracy.error_m:
            self.end()
        elif is_learning:
            self._accuracy.offset = held.offset + OFFSET_GAIN * error
            self.trajectory = held.as_run(held.start_s, held.pace, self._accuracy.offset)
