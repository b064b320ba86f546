"""The robot's filtered motion, joined to a hypothesis about its future."""

import bisect
import math
from functools import partial
from typing import Protocol

import numpy as np

from prb_net_ros.common.health import Health
from prb_net_ros.estimation.filters import PoseFilter
from prb_net_ros.forecasting.base_motion.frequencies import FrequencyEstimator
from prb_net_ros.geometry import poses
from prb_net_ros.geometry.motion import BaseAt, Motion
from prb_net_ros.geometry.mounted import MountedMotion
from prb_net_ros.geometry.pose_distance import LEVER_M
from prb_net_ros.geometry.poses import POSE_SIZE, Floats
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.settings import Settings

# The filter needs this long to know the velocity.
_SETTLE_S = 0.05
# The filter cannot bridge a longer gap, so it starts anew.
_RESTART_AFTER_S = 0.5
# Accelerations are means over one step of the network, which removes the arm's vibration.
_MEAN_OVER_S = 0.04
# A shorter gap does no harm, whatever the stream's rate.
_GAP_S = 0.03
# A pose is a jump if it is this much further from the last one than an arm can have travelled.
_JUMP_M = 0.05
# Twice the speed of the fastest arm.
_FASTEST_M_S = 6.0
# A jump that lasts this long is a new frame and not a stray sample.
_JUMP_LASTS_S = 0.1
# Gaps and dropped samples are counted over this time.
_COUNTED_S = 0.5
# A step is a gap from this many periods on.
_GAP_PERIODS = 2.5
_MAX_MISSING_FRACTION = 0.2


class Hypothesis(Protocol):
    """A plan or a continuation: one way in which the robot may go on moving."""

    def future(self, robot: "FilteredRobot", times_s: Array) -> Array:
        """Return the reported frame's motion as `[time, derivative, candidate, xyz xyzw]`.

        It starts from the measured state. Rows before `robot.time_s` have no meaning.
        """


class FilteredRobot:
    """One unbroken stretch of robot samples."""

    def __init__(self, settings: Settings, health: Health, time_s: float, pose: Floats) -> None:
        self.filter = PoseFilter(time_s, pose, settings.robot_bandwidth)
        self.time_s = time_s  # Of the newest sample.
        self._mount = settings.mount
        self._health = health
        self.frequencies = FrequencyEstimator()
        self._frequencies_s = time_s + _SETTLE_S
        self._steps_s: list[float] = []
        self._counted_s = time_s
        self._offered_s = time_s

    @property
    def ready(self) -> bool:
        """Whether there have been enough samples to know the velocity."""
        return self.time_s - self.filter.started_s >= _SETTLE_S

    def add(self, time_s: float, pose: Floats, now_s: float) -> bool:
        """Take in a sample. False if it does not continue this stretch, so a new one must start."""
        step_s = time_s - self.time_s
        if not 0 < step_s < _RESTART_AFTER_S:
            return False
        distance_m = math.dist(pose[:3], self.filter.pose[:3])
        # Skipped samples must not widen the gate until the jump fits through it.
        unseen_s = time_s - self._offered_s
        self._offered_s = time_s
        turn_rad = poses.angle_between(pose[3:], self.filter.pose[3:])
        if max(distance_m, LEVER_M * turn_rad) > _JUMP_M + _FASTEST_M_S * unseen_s:
            self._health.note("robot.jump", now_s, distance_m)
            return step_s < _JUMP_LASTS_S
        self.filter.update(time_s, pose)
        self.time_s = time_s
        self._count(step_s, now_s)
        if time_s - self._frequencies_s > _MEAN_OVER_S:
            self.frequencies.update(self.smoothed(), time_s - self._frequencies_s)
            self._frequencies_s = time_s
        return True

    def _count(self, step_s: float, now_s: float) -> None:
        self._steps_s.append(step_s)
        if self.time_s - self._counted_s < _COUNTED_S:
            return
        steps_s = sorted(self._steps_s)
        # Below the median, in case half of the samples are missing.
        period_s = steps_s[len(steps_s) // 3]
        if steps_s[-1] > max(_GAP_S, _GAP_PERIODS * period_s):
            self._health.note("robot.gap", now_s, 1e3 * steps_s[-1])
        missing = 1 - len(steps_s) * period_s / (self.time_s - self._counted_s)
        if missing > _MAX_MISSING_FRACTION:
            self._health.note("robot.dropped", now_s, missing)
        self._steps_s = []
        self._counted_s = self.time_s

    def smoothed(self) -> Array:
        """Return `[derivative, xyz xyzw]` now, with a mean acceleration: the raw one jitters."""
        now = self.filter.curve_at(self.time_s)
        now[2] = (now[1] - self.filter.rate_at(self.time_s - _MEAN_OVER_S)) / _MEAN_OVER_S
        return now

    def _base_at(self, hypothesis: Hypothesis, times_s: Array) -> Motion:
        times = times_s.tolist()
        known = bisect.bisect_right(times, self.time_s)
        if known == len(times):
            rows = np.empty((known, 3, 1, POSE_SIZE))
        else:
            rows = hypothesis.future(self, times_s)
        for row in range(known):
            rows[row] = self.filter.past_curve(times[row])[:, None]
        return MountedMotion(rows.swapaxes(0, 1), self._mount)

    def base_at(self, hypothesis: Hypothesis) -> BaseAt:
        """Return the motion of the rod's base: filtered up to now, and then as hypothesised."""
        return partial(self._base_at, hypothesis)
