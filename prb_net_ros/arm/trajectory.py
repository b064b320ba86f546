"""Trajectories: planned or predicted motions as functions of time."""

import bisect
import copy
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable

import numpy as np

from prb_net_ros.arm.arm import Arm
from prb_net_ros.geometry import rotations
from prb_net_ros.geometry.motion import Motion
from prb_net_ros.geometry.poses import IDENTITY, Floats
from prb_net_ros.geometry.rotations import Array

# From this many columns on, copying each row's piece costs more than the arithmetic.
_WIDE_COLUMNS = 300
# A window reaches this far beyond what was asked for, so that it serves the next few seconds.
_BEHIND_S = 1.5
_AHEAD_S = 4.0
# One for the forecasts, one for the search along the plan and one for the plan's end.
_KEPT_WINDOWS = 3


def with_derivatives(coefficients: Array) -> Array:
    """Convert `PPoly` coefficients to `[piece, rising power, derivative 0..2, ...]`."""
    rising = coefficients[::-1].swapaxes(0, 1)
    table = np.zeros((*rising.shape[:2], 3, *rising.shape[2:]))
    # d/dt tᵏ = k tᵏ⁻¹
    exponents = np.arange(1, rising.shape[1]).reshape(-1, *[1] * (rising.ndim - 2))
    table[:, :, 0] = rising
    for order in (1, 2):
        table[:, :-1, order] = table[:, 1:, order - 1] * exponents
    return table


class Trajectory(ABC):
    """A motion as a function of its progress, which is the time as its plan has it.

    Attributes:
        start_s: The time on our clock at which the progress is 0.
        first_s: The progress of its first point. Before that, it holds that point.
        last_s: The same for its last point.
        abrupt: Whether it jumps to its speed from the measured one, and to a halt at its end.
        pace: Seconds of progress in a second of our clock.
        offset: How far beside it the robot runs, as a difference of xyz xyzw.
        joints: The same motion in joint space, if the plan was given so.
    """

    def __init__(self, start_s: float, first_s: float, last_s: float, abrupt: bool) -> None:
        self.start_s = start_s
        self.first_s = first_s
        self.last_s = last_s
        self.abrupt = abrupt
        self.pace = 1.0
        self.offset: Array | None = None
        self.joints: Trajectory | None = None

    @property
    def end_s(self) -> float:
        """The time at which the last waypoint is reached."""
        return self.start_s + self.last_s / self.pace

    def progress_at(self, time_s: float) -> float:
        """Return the progress at a time of our clock."""
        return (time_s - self.start_s) * self.pace

    @abstractmethod
    def at_progress(self, progress_s: Array) -> Array:
        """Return `[derivative, time, candidate, xyz xyzw]` at this progress, with a pace of 1."""

    def at_progress_instant(self, progress_s: float) -> Array:
        """Return `at_progress` for one time, without that axis."""
        return self.at_progress(np.array([progress_s]))[:, 0]

    def as_run(self, start_s: float, pace: float, offset: Array) -> "Trajectory":
        """Return a copy with another start, pace and offset."""
        trajectory = copy.copy(self)
        trajectory.start_s = start_s
        trajectory.pace = pace
        trajectory.offset = offset
        return trajectory

    def __call__(self, times_s: Array) -> Array:
        """Return `[derivative, time, candidate, xyz xyzw]` at times of our clock."""
        return self._scaled(self.at_progress((times_s - self.start_s) * self.pace))

    def at_instant(self, time_s: float) -> Array:
        """Return the same for one time, without that axis."""
        return self._scaled(self.at_progress_instant((time_s - self.start_s) * self.pace))

    def command_at(self, times_s: Array) -> Array:
        """Return the joints' angles and rates `[derivative, time, candidate, joint]`."""
        assert self.joints is not None
        progress_s = (times_s - self.start_s) * self.pace
        command = self.joints.at_progress(progress_s)[:2]
        command[1] *= self.pace
        if self.abrupt:
            command[1, (progress_s <= self.first_s) | (progress_s >= self.last_s)] = 0
        return command

    def _scaled(self, curve: Array) -> Array:
        if self.offset is not None:
            curve[0] += self.offset
            curve[1] *= self.pace
            curve[2] *= self.pace**2
        return curve


class PolynomialTrajectory(Trajectory):
    """A piecewise polynomial, with coefficients as `with_derivatives` gives them."""

    def __init__(self, start_s: float, knots_s: Array, coefficients: Array, abrupt: bool) -> None:
        super().__init__(start_s, float(knots_s[0]), float(knots_s[-1]), abrupt)
        self._knots_s = knots_s
        self._inner_s = knots_s[1:-1]
        self._shape = coefficients.shape[2:]
        self._table = coefficients.reshape(*coefficients.shape[:2], -1)
        self._powers = np.arange(coefficients.shape[1], dtype=float)
        self._starts_s: list[float] = knots_s[:-1].tolist()

    def at_progress(self, progress_s: Array) -> Array:
        """See `Trajectory`."""
        inside_s = np.minimum(np.maximum(progress_s, self.first_s), self.last_s)
        pieces = self._inner_s.searchsorted(inside_s, "right")
        inside_s -= self._knots_s[pieces]
        powers = inside_s[:, None, None] ** self._powers
        if self._table.shape[2] < _WIDE_COLUMNS:
            values = powers @ self._table.take(pieces, 0)
        else:
            values = np.empty((len(pieces), 1, self._table.shape[2]))
            for row, piece, out in zip(powers, pieces, values, strict=True):
                row.dot(self._table[piece], out)
        return values.reshape(-1, *self._shape).swapaxes(0, 1)

    def at_progress_instant(self, progress_s: float) -> Array:
        """See `Trajectory`. Every forecast calls this, so it works on floats."""
        inside_s = min(max(progress_s, self.first_s), self.last_s)
        piece = bisect.bisect_right(self._starts_s, inside_s) - 1
        powers = (inside_s - self._starts_s[piece]) ** self._powers
        return np.asarray(powers.dot(self._table[piece]).reshape(self._shape))


class JointTrajectory(Trajectory):
    """The motion of the frame at `tool` on an arm whose joints follow `joints`."""

    def __init__(self, joints: Trajectory, arm: Arm, tool: Floats) -> None:
        super().__init__(joints.start_s, joints.first_s, joints.last_s, joints.abrupt)
        self.joints: Trajectory = joints
        self._arm = arm
        self._tool = tool

    def at_progress(self, progress_s: Array) -> Array:
        """See `Trajectory`."""
        curve = self._arm.flange_curve(self.joints.at_progress(progress_s))
        if self._tool == IDENTITY:
            return curve
        attached = Motion.from_curve(curve).attach(self._tool).curve()
        # Matrices lose the quaternions' sign, which must be the same in every call.
        expected = rotations.multiply(curve[0, ..., 3:], np.array(self._tool[3:]))
        attached[..., 3:] *= np.sign((attached[0, ..., 3:] * expected).sum(-1, keepdims=True))
        return attached


class WindowedTrajectory(Trajectory):
    """A long motion, of which `build(first_s, last_s)` interpolates only the part in use."""

    def __init__(
        self,
        start_s: float,
        span_s: tuple[float, float],
        abrupt: bool,
        build: Callable[[float, float], Trajectory],
    ) -> None:
        super().__init__(start_s, *span_s, abrupt)
        self._build = build
        self._windows: deque[tuple[float, float, Trajectory]] = deque(maxlen=_KEPT_WINDOWS)

    def _covering(self, first_s: float, last_s: float) -> Trajectory:
        first_s = min(max(first_s, self.first_s), self.last_s)
        last_s = min(max(last_s, self.first_s), self.last_s)
        for from_s, until_s, window in self._windows:
            if from_s <= first_s and last_s <= until_s:
                return window
        span_s = max(first_s - _BEHIND_S, self.first_s), min(last_s + _AHEAD_S, self.last_s)
        self._windows.append((*span_s, self._build(*span_s)))
        return self._windows[-1][2]

    def at_progress(self, progress_s: Array) -> Array:
        """See `Trajectory`."""
        window = self._covering(float(progress_s.min()), float(progress_s.max()))
        return window.at_progress(progress_s)

    def at_progress_instant(self, progress_s: float) -> Array:
        """See `Trajectory`."""
        return self._covering(progress_s, progress_s).at_progress_instant(progress_s)
