"""The plan filters' measurement noise: how far the arm is from a plan that it does run."""

import math
import statistics
from collections import deque

import numpy as np

from prb_net_ros.geometry.pose_distance import LEVER_M
from prb_net_ros.geometry.poses import POSE_SIZE
from prb_net_ros.geometry.rotations import Array

# What is left of the encoders' noise and the arm's vibration in a filtered pose.
POSE_NOISE_M = 1e-4
# Dry friction holds the joints this far behind their command.
STICKING_M = 0.001
# The tracking error's standard deviation, over the recent peak of its part across the path.
_SIGMA_OVER_ACROSS = 1.5
# That of the arm's model: a floor, and a fraction of the error that it predicts.
_MODEL_FLOOR_M = 0.001
_MODEL_FRACTION = 0.15
# While it accelerates, a soft arm lags by about inertia / stiffness times the acceleration.
_SOFT_LAG_S2 = 0.003
_MODELLED_LAG_S2 = 0.001
# Each tick, a peak decays by this factor: to a third in four seconds.
_PEAK_DECAY = 0.99
# A larger error is not put down to a controller whose gains are not known.
_MAX_ACROSS_M = 0.015
# An arm that veers off its plan must not pass for one that gives way, so errors count late.
_CONFIRMING_TICKS = 8
_TYPICAL_ERROR_TICKS = 75


class TrackingNoise:
    """The tracking error that is left once the arm's model, if any, has explained what it can.

    Attributes:
        is_modelled: Whether the controller's gains are known and in use.
        offset: The error's slow part under the last plan, such as a sag, as a difference of
            xyz xyzw for the measured quaternion's sign.
    """

    def __init__(self) -> None:
        self.is_modelled = False
        self.offset: Array = np.zeros(POSE_SIZE)
        self._peak_across_m = 0.0
        self._peak_predicted_m = 0.0
        self._unconfirmed: deque[tuple[float, bool]] = deque()
        self._confirmed_m: deque[float] = deque(maxlen=_TYPICAL_ERROR_TICKS)

    @property
    def sigma_m(self) -> float:
        """The standard deviation of a pose about its plan, in the worst direction."""
        learned_m = _SIGMA_OVER_ACROSS * self._peak_across_m
        if not self.is_modelled:
            return math.hypot(POSE_NOISE_M, learned_m)
        # The model is linearised along the command, so its own error also grows as the square.
        predicted_m = self._peak_predicted_m
        model_m = _MODEL_FRACTION * predicted_m + predicted_m**2 / LEVER_M
        return max(_MODEL_FLOOR_M, learned_m, model_m)

    @property
    def lag_s2(self) -> float:
        """The lag that the arm may have beyond its model's, per unit of acceleration."""
        return _MODELLED_LAG_S2 if self.is_modelled else _SOFT_LAG_S2

    @property
    def gives_way(self) -> bool:
        """Whether the arm is known not to follow its plans exactly."""
        return self.sigma_m > 2 * POSE_NOISE_M

    @property
    def typical_error_m(self) -> float:
        """The median error across the path over the last moves; 0 until there are enough."""
        if len(self._confirmed_m) < _TYPICAL_ERROR_TICKS / 3:
            return 0.0
        return statistics.median(self._confirmed_m)

    def use_model(self, is_modelled: bool) -> None:
        """Note whether the arm's model predicts the tracking error."""
        self.is_modelled = is_modelled

    def note_predicted(self, error_m: float) -> None:
        """Take in the length of the tracking error that the model predicted for this tick."""
        self._peak_predicted_m = max(error_m, _PEAK_DECAY * self._peak_predicted_m)

    def note_offset(self, offset: Array) -> None:
        """Take in the offset from the plan in use."""
        self.offset = offset

    def note_across(self, across_m: float, is_moving: bool) -> None:
        """Take in this tick's error across the path of the plan in use."""
        # Where the plan stands still, an exact arm's error can only be one of timing.
        if not (is_moving or self.gives_way):
            return
        self._unconfirmed.append((across_m, is_moving))
        if len(self._unconfirmed) > _CONFIRMING_TICKS:
            confirmed_m, was_moving = self._unconfirmed.popleft()
            if was_moving:
                self._confirmed_m.append(confirmed_m)
            peak_m = max(confirmed_m, _PEAK_DECAY * self._peak_across_m)
            self._peak_across_m = min(peak_m, _MAX_ACROSS_M)

    def discard_unconfirmed(self) -> None:
        """Forget the newest errors, because the arm has left the plan that they were from."""
        self._unconfirmed.clear()
