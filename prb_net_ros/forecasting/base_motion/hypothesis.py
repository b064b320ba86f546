"""The interface of every hypothesis about the base's future, and the record of its residuals."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple, Protocol

import numpy as np

from prb_net_ros.geometry.rotations import Array, with_sign_of

if TYPE_CHECKING:
    from prb_net_ros.forecasting.base_motion.filtered_robot import FilteredRobot

# Hypotheses are updated and scored this often: about once per step of the network.
TICK_S = 0.04
# They are scored on predictions this many ticks ahead. Over 0.2 s, a wrong acceleration of
# 0.1 m/s² shows as 2 mm, and a wrong hypothesis is still dropped well within half a second.
LEAD_TICKS = 5
LEAD_S = LEAD_TICKS * TICK_S
NOW_AND_LEAD_S = np.array([0, LEAD_S])


class Hypothesis(Protocol):
    """A plan or a continuation: one way in which the robot may go on moving."""

    def future(self, robot: FilteredRobot, times_s: Array) -> Array:
        """Return the reported frame's motion as `[time, derivative, candidate, xyz xyzw]`.

        It starts from the measured state. Rows before `robot.time_s` have no meaning.
        """


class Residual(NamedTuple):
    """The error of a predicted displacement, and the length of the measured displacement.

    Each second by which the robot lags adds `speed_change_m_s` to the error. All are Euclidean
    norms over xyz xyzw, in which a radian counts as half a metre.
    """

    error_m: float
    moved_m: float
    speed_change_m_s: float


class Predictions:
    """The displacements that one hypothesis predicted over `LEAD_S`, until they can be checked."""

    def __init__(self) -> None:
        self._pending: deque[tuple[float, Array, Array]] = deque(maxlen=LEAD_TICKS + 1)

    def add(self, time_s: float, pose: Array, predicted: Array) -> None:
        """Keep a prediction `[derivative, now or LEAD_S later, xyz xyzw]` made at `pose`."""
        predicted = with_sign_of(predicted, pose)
        self._pending.append((time_s, pose, predicted[:, 1] - predicted[:, 0]))

    def check(self, time_s: float, pose: Array) -> Residual | None:
        """Return the residual of the prediction that was made for `time_s`, if there is one."""
        for made_s, before, change in self._pending:
            if abs(time_s - made_s - LEAD_S) < TICK_S / 2:
                moved = (pose - before).tolist()
                displacement, speed_change, _ = change.tolist()
                error_m = math.dist(moved, displacement)
                return Residual(error_m, math.hypot(*moved), math.hypot(*speed_change))
        return None


class LastResult:
    """A cache of one array. Forecasts ask for the same times until the network steps on."""

    def __init__(self) -> None:
        self._key: tuple[object, ...] = ()
        self._rows = np.empty(0)

    def get(self, key: tuple[object, ...], compute: Callable[[], Array]) -> Array:
        """Return `compute()`, which is called only if `key` differs from the last one."""
        if key != self._key:
            self._rows = compute()
            self._key = key
        return self._rows
