"""The robot's measured motion, joined to its expected motion."""

import bisect
import math
from functools import partial

import numpy as np

from prb_net_ros.base_motion import extrapolation
from prb_net_ros.base_motion.blending import ReferenceBlender
from prb_net_ros.base_motion.ensemble import EnsemblePredictor
from prb_net_ros.base_motion.trajectory import Trajectory
from prb_net_ros.estimation.filters import PoseFilter
from prb_net_ros.geometry import poses
from prb_net_ros.geometry.motion import Motion
from prb_net_ros.geometry.mounted import MountedMotion
from prb_net_ros.geometry.poses import Floats
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.health import Health
from prb_net_ros.network.model import BaseAt
from prb_net_ros.settings import AUTO, Settings

_SETTLE_S = 0.05
_RESTART_AFTER_S = 0.5
_MEAN_OVER_S = 0.04
_GAP_S = 0.03
_JUMP_M, _FASTEST_M_S, _LEVER_M = 0.05, 6.0, 0.5
_JUMP_LASTS_S = 0.1
_RESTING_M_S = 0.005


class RobotTrack:
    """One unbroken stretch of robot samples."""

    def __init__(self, settings: Settings, health: Health, time_s: float, pose: Floats) -> None:
        self.filter = PoseFilter(time_s, pose, settings.robot_bandwidth)
        self.time_s = time_s  # Of the newest sample.
        self._mount, self._health = settings.mount, health
        self.frequencies, self._frequencies_s = (
            extrapolation.FrequencyEstimator(),
            time_s + _SETTLE_S,
        )
        self.ensemble = EnsemblePredictor(self.filter, settings.mount_rotation)
        self._blender = ReferenceBlender(self.frequencies)
        self._steps_s: list[float] = []
        self._counted_s = self._offered_s = time_s

    @property
    def ready(self) -> bool:
        """Whether there have been enough samples to know the velocity."""
        return self.time_s - self.filter.started_s >= _SETTLE_S

    @property
    def resting(self) -> bool:
        """Whether the base stands still."""
        _, velocity, acceleration = self._smoothed().tolist()
        return bool(math.hypot(*velocity) < _RESTING_M_S and math.hypot(*acceleration) < 0.1)

    def add(self, time_s: float, pose: Floats, now_s: float) -> bool:
        """Take in a sample. False if it does not continue this track, so a new one must start."""
        step_s = time_s - self.time_s
        if not 0 < step_s < _RESTART_AFTER_S:
            return False
        distance_m = math.dist(pose[:3], self.filter.pose[:3])
        # Skipped samples must not widen the gate until the jump fits through it.
        unseen_s, self._offered_s = time_s - self._offered_s, time_s
        turn_rad = poses.angle_between(pose[3:], self.filter.pose[3:])
        if max(distance_m, _LEVER_M * turn_rad) > _JUMP_M + _FASTEST_M_S * unseen_s:
            self._health.note("robot.jump", now_s, distance_m)
            return step_s < _JUMP_LASTS_S
        self.filter.update(time_s, pose)
        self.time_s = time_s
        self._count(step_s, now_s)
        if time_s - self._frequencies_s > _MEAN_OVER_S:
            self.frequencies.update(self._smoothed(), time_s - self._frequencies_s)
            self._frequencies_s = time_s
        return True

    def _count(self, step_s: float, now_s: float) -> None:
        self._steps_s.append(step_s)
        if self.time_s - self._counted_s < 0.5:
            return
        steps_s = sorted(self._steps_s)
        period_s = steps_s[len(steps_s) // 3]
        if steps_s[-1] > max(_GAP_S, 2.5 * period_s):
            self._health.note("robot.gap", now_s, 1e3 * steps_s[-1])
        missing = 1 - len(steps_s) * period_s / (self.time_s - self._counted_s)
        if missing > 0.2:
            self._health.note("robot.dropped", now_s, missing)
        self._steps_s, self._counted_s = [], self.time_s

    def _smoothed(self) -> Array:
        """The state now, with a mean acceleration: continuing the raw one would jitter."""
        now = self.filter.curve_at(self.time_s)
        now[2] = (now[1] - self.filter.rate_at(self.time_s - _MEAN_OVER_S)) / _MEAN_OVER_S
        return now

    def _ahead(self, times_s: Array, continuation: str, trajectory: Trajectory | None) -> Array:
        now_s, blender = self.time_s, self._blender
        ensemble = self.ensemble.trajectory if continuation == AUTO else None
        if trajectory is not None:
            now = self.filter.curve_at(now_s)
            return blender.planned(trajectory, now, now_s, times_s, continuation, ensemble)
        if ensemble is not None:
            return blender.predicted(ensemble, self._smoothed(), now_s, times_s)
        ahead_s, roots = np.maximum(times_s - now_s, 0), self.frequencies.roots(continuation)
        return extrapolation.continued(self._smoothed()[:, None], ahead_s, roots).swapaxes(0, 1)

    def _base_at(self, continuation: str, trajectory: Trajectory | None, times_s: Array) -> Motion:
        times = times_s.tolist()
        known = bisect.bisect_right(times, self.time_s)
        if known == len(times):
            rows = np.empty((known, 3, 1, 7))
        else:
            rows = self._ahead(times_s, continuation, trajectory)
        for row in range(known):
            rows[row] = self.filter.past_curve(times[row])[:, None]
        return MountedMotion(rows.swapaxes(0, 1), self._mount)

    def base_at(self, continuation: str, trajectory: Trajectory | None = None) -> BaseAt:
        """The rod's base: as filtered up to now, then on `trajectory` or continued."""
        return partial(self._base_at, continuation, trajectory)
