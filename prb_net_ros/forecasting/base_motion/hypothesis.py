"""How every hypothesis about the base's future is scored: see docs/following.md."""

import math
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from prb_net_ros.arm.trajectory import Trajectory
from prb_net_ros.geometry.pose_distance import TO_METRES, for_sign_of, length_m
from prb_net_ros.geometry.rms import rms
from prb_net_ros.geometry.rotations import Array

# Hypotheses are updated and scored this often: about once per step of the network.
TICK_S = 0.04
# They are scored on predictions this many ticks ahead. Over 0.2 s, a wrong acceleration of
# 0.1 m/s² shows as 2 mm, and a wrong hypothesis is still dropped well within half a second.
LEAD_TICKS = 5
LEAD_S = LEAD_TICKS * TICK_S
_LEADS_S = TICK_S * np.arange(LEAD_TICKS + 1)
# The least scale of a prediction's error: what a resting arm's noise and vibration leave.
RESIDUAL_FLOOR_M = 4e-4


class PoseHistory(NamedTuple):
    """The robot's poses `[sample, xyz xyzw]` at these ages before `time_s`, the newest first."""

    time_s: float
    ages_s: Array
    poses: Array

    @property
    def travel_m(self) -> float:
        """The RMS distance of the poses from their mean."""
        return float(rms((self.poses - self.poses.mean(0)) * TO_METRES))

    def newest(self, count: int) -> "PoseHistory":
        """Return only the newest `count` samples."""
        return PoseHistory(self.time_s, self.ages_s[:count], self.poses[:count])

    def since(self, time_s: float) -> "PoseHistory":
        """Return the samples from `time_s` on."""
        return self.newest(int(self.ages_s.searchsorted(self.time_s - time_s + 1e-6)))


class Residual(NamedTuple):
    """How a prediction turned out.

    Attributes:
        error_m: The distance between the predicted displacement and the measured one.
        moved_m: The length of the measured displacement.
        speed_change_m_s: The predicted change of velocity. A lag τ adds τ times this as error.
    """

    error_m: float
    moved_m: float
    speed_change_m_s: float


def log_likelihood(error_m: float, scale_m: float) -> float:
    """Return the log of the Cauchy density, scale / (scale² + error²), without its constant.

    Its heavy tail keeps one bad prediction from outweighing all the others.
    """
    return math.log(scale_m / (scale_m**2 + error_m**2))


class Predictions:
    """What one hypothesis predicted at each of the last ticks, until that can be checked."""

    def __init__(self) -> None:
        self._made: deque[tuple[float, Array, Array]] = deque(maxlen=LEAD_TICKS + 1)

    def add(self, time_s: float, pose: Array, trajectory: Trajectory) -> None:
        """Keep the motion that `trajectory` predicts for a robot that is now at `pose`."""
        curve = trajectory(time_s + _LEADS_S)[:2, :, 0]
        changes = for_sign_of(curve - curve[:, :1], curve[0, 0], pose)
        self._made.append((time_s, pose, changes))

    def longest_lead_ticks(self, time_s: float) -> int:
        """Return the age of the oldest prediction, up to `LEAD_TICKS`."""
        if not self._made:
            return 0
        return min(round((time_s - self._made[0][0]) / TICK_S), LEAD_TICKS)

    def check(self, time_s: float, pose: Array, lead_ticks: int = LEAD_TICKS) -> Residual | None:
        """Return the residual of the prediction from `lead_ticks` ago, if one was made then."""
        for made_s, before, changes in self._made:
            if round((time_s - made_s) / TICK_S) == lead_ticks:
                displacement, velocity_change = changes[:, lead_ticks]
                moved = pose - before
                return Residual(
                    length_m(moved - displacement), length_m(moved), length_m(velocity_change)
                )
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
