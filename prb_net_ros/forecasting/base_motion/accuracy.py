"""What has been learned about how closely the arm follows its plans."""

import statistics
from collections import deque

import numpy as np

from prb_net_ros.geometry.rotations import Array

# Each tick, the largest recent error decays by this factor: to a third in four seconds.
_ERROR_DECAY = 0.99
# Beyond this, an error is not put down to the controller. A radian counts as half a metre.
_MAX_ERROR_M = 0.015
# An arm whose error is larger than this gives way. It is twice the encoders' noise.
GIVES_WAY_M = 1.2e-4
# The arm's model is not trusted to be better than this.
_MIN_MODEL_ERROR_M = 0.001
# The typical error is taken over three seconds of motion.
_TYPICAL_TICKS = 75


class ArmAccuracy:
    """The tracking error that is left once the arm's model, if any, has explained what it can.

    Attributes:
        is_modelled: Whether the controller's gains are known and in use.
        is_holding: Whether the arm is known to stand at the end of its last plan.
        offset: The error's slow part, such as a sag, as a difference of xyz xyzw.
    """

    def __init__(self) -> None:
        self.is_modelled = False
        self.is_holding = False
        self.offset: Array = np.zeros(7)
        self._error_m = 0.0
        self._recent_m: deque[float] = deque(maxlen=_TYPICAL_TICKS)

    @property
    def error_m(self) -> float:
        """The largest recent error across the path, beyond the offset."""
        if self.is_modelled:
            return max(self._error_m, _MIN_MODEL_ERROR_M)
        return self._error_m

    @property
    def typical_error_m(self) -> float:
        """The median error across the path over the last moves; 0 until there are enough."""
        if len(self._recent_m) < _TYPICAL_TICKS / 3:
            return 0.0
        return statistics.median(self._recent_m)

    @property
    def gives_way(self) -> bool:
        """Whether the arm is known not to follow its plans exactly."""
        return self.error_m > GIVES_WAY_M

    def note_error(self, across_m: float) -> None:
        """Take in one tick's error across the path."""
        self._recent_m.append(across_m)
        self._error_m = min(max(across_m, _ERROR_DECAY * self._error_m), _MAX_ERROR_M)
