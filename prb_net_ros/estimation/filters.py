"""Causal filters for a pose and for a point, which remember their recent estimates."""

import bisect
from typing import Generic, TypeVar

import numpy as np

from prb_net_ros.estimation.kalman import Kalman, Tuning, extrapolate
from prb_net_ros.geometry import poses
from prb_net_ros.geometry.poses import POSE_SIZE, Floats
from prb_net_ros.geometry.rotations import Array

# The best balance of noise and lag on real Panda logs.
ROBOT_BANDWIDTH_HZ = 24.0
# A mocap is noisier than a robot's encoders.
TIP_BANDWIDTH_HZ = 9.0
# That suits rods which ring at up to this frequency. For quicker ones it grows in proportion.
_QUICK_ROD_HZ = 3.0
# The tip's jerk fades over this time.
_TIP_JERK_S = 0.15
# Long enough to restart the observer, and to take in a tip sample of the greatest delay.
MEMORY_S = 2.5
_MAX_CACHED_CURVES = 64

Entry = TypeVar("Entry")


class History(Generic[Entry]):
    """The entries of at least the last `MEMORY_S` seconds."""

    def __init__(self) -> None:
        self._times_s: list[float] = []
        self._entries: list[Entry] = []

    def append(self, time_s: float, entry: Entry) -> None:
        """Add the newest entry."""
        self._times_s.append(time_s)
        self._entries.append(entry)
        if time_s - self._times_s[0] > MEMORY_S + 0.05:
            old = bisect.bisect_left(self._times_s, time_s - MEMORY_S)
            del self._times_s[:old]
            del self._entries[:old]

    def near(self, time_s: float) -> tuple[float, Entry]:
        """Return the time from the nearest entry to `time_s`, and that entry.

        A later entry is preferred, because its estimate rests on more samples.
        """
        times_s = self._times_s
        index = min(bisect.bisect_left(times_s, time_s), len(times_s) - 1)
        if index > 0:
            to_later_s = times_s[index] - time_s
            to_earlier_s = time_s - times_s[index - 1]
            if to_later_s > 3 * to_earlier_s:
                index -= 1
        return time_s - times_s[index], self._entries[index]


class PoseFilter:
    """Pose, twist and acceleration from stamped poses.

    Orientation is an error state on SO(3): the filter sees the rotation vector from its own
    estimate to each measurement, and its correction is folded back into the estimate.
    """

    def __init__(
        self, time_s: float, pose: Floats, bandwidth_hz: float = ROBOT_BANDWIDTH_HZ
    ) -> None:
        tuning = Tuning(bandwidth_hz, jerk_s=0.0095, acceleration_s=0.35, vibration=0.9)
        self._kalman = Kalman(tuning, time_s, np.array((*pose[:3], 0.0, 0.0, 0.0)))
        self._xyzw = poses.normalised(pose[3:])
        self._history: History[tuple[Array, Floats]] = History()
        self._history.append(time_s, (self._kalman.state, self._xyzw))
        self._curves: dict[float, Array] = {}
        self.started_s = time_s
        self.time_s = time_s
        self.pose = pose

    def update(self, time_s: float, pose: Floats) -> None:
        """Take in a newer pose."""
        turn = poses.log(poses.multiply(pose[3:], poses.conjugate(self._xyzw)))
        self._kalman.update(time_s, pose[:3] + turn)
        state = self._kalman.state
        self._xyzw = poses.multiply(poses.exp(state[0, 3:].tolist()), self._xyzw)
        state[0, 3:] = 0.0
        self._history.append(self._kalman.time_s, (state, self._xyzw))
        self.time_s = time_s
        self.pose = pose

    def past_curve(self, time_s: float) -> Array:
        """`curve_at` for a time that is asked for again, and that no later sample changes."""
        curve = self._curves.get(time_s)
        if curve is None:
            if len(self._curves) >= _MAX_CACHED_CURVES:
                self._curves = {}
            curve = self.curve_at(time_s)
            curve.flags.writeable = False
            self._curves[time_s] = curve
        return curve

    def curve_at(self, time_s: float) -> Array:
        """`[derivative, xyz xyzw]` at a recent time, as `Motion.from_curve` takes it."""
        ahead_s, (state, xyzw) = self._history.near(time_s)
        value, rate, acceleration = extrapolate(state, ahead_s).tolist()
        xyzw = poses.multiply(poses.exp(value[3:]), xyzw)
        # q̇ = (ω / 2) q, and q̈ = (α / 2 − |ω / 2|²) q.
        x, y, z = _half_angular(rate)
        xyzw_rate = poses.multiply((x, y, z, 0.0), xyzw)
        factor = (*_half_angular(acceleration), -x * x - y * y - z * z)
        xyzw_acceleration = poses.multiply(factor, xyzw)
        numbers = (*value[:3], *xyzw, *rate[:3], *xyzw_rate, *acceleration[:3], *xyzw_acceleration)
        return np.array(numbers).reshape(3, POSE_SIZE)

    def rate_at(self, time_s: float) -> Floats:
        """The first derivative alone."""
        ahead_s, (state, xyzw) = self._history.near(time_s)
        value, rate, _ = extrapolate(state, ahead_s).tolist()
        xyzw = poses.multiply(poses.exp(value[3:]), xyzw)
        xyzw_rate = poses.multiply((*_half_angular(rate), 0.0), xyzw)
        return (*rate[:3], *xyzw_rate)


def _half_angular(twist: list[float]) -> Floats:
    """Return half of the angular part of a linear and angular vector."""
    return twist[3] / 2, twist[4] / 2, twist[5] / 2


def _tip_tuning(bandwidth_hz: float, ringing_hz: float) -> Tuning:
    """Return a model in which the acceleration swings at the rod's frequency, where that is known.

    The filter then has no lag at that frequency. It is ω² = 1 / (`jerk_s` · `acceleration_s`).
    """
    acceleration_s = 1.0
    if ringing_hz:
        acceleration_s = 1 / (_TIP_JERK_S * (2 * np.pi * ringing_hz) ** 2)
    widening = max(1.0, ringing_hz / _QUICK_ROD_HZ)
    return Tuning(widening * bandwidth_hz, _TIP_JERK_S, acceleration_s)


class PointFilter:
    """Position and velocity from stamped points, of a tip that rings at `ringing_hz` unless 0."""

    def __init__(self, bandwidth_hz: float = TIP_BANDWIDTH_HZ, ringing_hz: float = 0.0) -> None:
        self._bandwidth_hz = bandwidth_hz
        self._tuning = _tip_tuning(bandwidth_hz, ringing_hz)
        self._kalman: Kalman | None = None
        self._history: History[Array] = History()
        self.time_s = -np.inf

    def expect_ringing(self, ringing_hz: float) -> None:
        """Go over to another rod's frequency, and keep the estimate."""
        self._tuning = _tip_tuning(self._bandwidth_hz, ringing_hz)
        if self._kalman is not None:
            self._kalman.tuning = self._tuning

    def restart(self, time_s: float, position: Array, velocity: Array | None = None) -> None:
        """Start the filter anew, but keep the history of its estimates."""
        self._kalman = Kalman(self._tuning, time_s, position, velocity)
        self._history.append(time_s, self._kalman.state)
        self.time_s = time_s

    def update(self, time_s: float, position: Array) -> None:
        """Take in a newer point."""
        if self._kalman is None:
            self.restart(time_s, position)
            return
        self._kalman.update(time_s, position.tolist())
        self._history.append(self._kalman.time_s, self._kalman.state)
        self.time_s = time_s

    def at(self, time_s: float, within_s: float = np.inf) -> Array | None:
        """Position and velocity; None unless a point was measured `within_s` of that time."""
        if self._kalman is None:
            return None
        ahead_s, state = self._history.near(time_s)
        if abs(ahead_s) <= within_s:
            return extrapolate(state, ahead_s)[:2].ravel()
        return None
