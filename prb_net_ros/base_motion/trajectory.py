"""Motions as functions of time: `[derivative 0..2, time, candidate, xyz xyzw]`."""

import bisect
import copy

import numpy as np

from prb_net_ros.geometry import panda
from prb_net_ros.geometry.motion import Motion
from prb_net_ros.geometry.poses import IDENTITY, Floats
from prb_net_ros.geometry.rotations import Array

_WIDE = 300


def with_derivatives(coefficients: Array) -> Array:
    """From `PPoly` coefficients to `[piece, rising power, derivative 0..2, ...]`."""
    rising = coefficients[::-1].swapaxes(0, 1)
    table, factors = (
        np.zeros((*rising.shape[:2], 3, *rising.shape[2:])),
        np.arange(1, rising.shape[1]),
    )
    table[:, :, 0] = rising
    for order in (1, 2):
        table[:, :-1, order] = table[:, 1:, order - 1] * factors.reshape(
            -1, *[1] * (rising.ndim - 2)
        )
    return table


class Trajectory:
    """A piecewise polynomial whose own time is `pace` times the seconds since `start_s`.

    An `abrupt` one jumps to its speed from the measured one, and to a halt at its end.
    """

    def __init__(self, start_s: float, knots_s: Array, coefficients: Array, abrupt: bool) -> None:
        self.start_s, self.pace, self.abrupt = start_s, 1.0, abrupt
        self.first_s, self.last_s = float(knots_s[0]), float(knots_s[-1])
        self._knots_s, self._inner_s, self._shape = knots_s, knots_s[1:-1], coefficients.shape[2:]
        self._table = coefficients.reshape(*coefficients.shape[:2], -1)
        self._powers = np.arange(coefficients.shape[1], dtype=float)
        self._shift: Array | None = None
        self._starts_s: list[float] = knots_s[:-1].tolist()

    @property
    def end_s(self) -> float:
        """When the last waypoint is reached."""
        return self.start_s + self.last_s / self.pace

    def at_own(self, own_s: Array) -> Array:
        """At its own times and pace."""
        inside_s = np.minimum(np.maximum(own_s, self.first_s), self.last_s)
        pieces = self._inner_s.searchsorted(inside_s, "right")
        inside_s -= self._knots_s[pieces]
        powers = inside_s[:, None, None] ** self._powers
        if self._table.shape[2] < _WIDE:
            values = powers @ self._table.take(pieces, 0)
        else:
            # Copying each row's piece would cost more than the arithmetic.
            values = np.empty((len(pieces), 1, self._table.shape[2]))
            for row, piece, out in zip(powers, pieces, values, strict=True):
                row.dot(self._table[piece], out)
        return values.reshape(-1, *self._shape).swapaxes(0, 1)

    def retimed(self, start_s: float, pace: float, shift: Array) -> "Trajectory":
        """As a robot runs it that keeps another time, and stays `shift` away from it."""
        trajectory = copy.copy(self)
        trajectory.start_s, trajectory.pace, trajectory._shift = start_s, pace, shift
        return trajectory

    def __call__(self, times_s: Array) -> Array:
        """At our times."""
        return self._as_run(self.at_own((times_s - self.start_s) * self.pace))

    def _as_run(self, curve: Array) -> Array:
        if self._shift is not None:
            curve[0] += self._shift
            curve[1] *= self.pace
            curve[2] *= self.pace**2
        return curve

    def at_instant(self, time_s: float) -> Array:
        """The same for one time, without that axis, and at a fraction of the cost."""
        inside_s = min(max((time_s - self.start_s) * self.pace, self.first_s), self.last_s)
        piece = bisect.bisect_right(self._starts_s, inside_s) - 1
        since_s = inside_s - self._starts_s[piece]
        powers = since_s**self._powers
        return self._as_run(powers.dot(self._table[piece]).reshape(self._shape))


class JointTrajectory(Trajectory):
    """Its polynomial holds joint angles, which each call takes through the kinematics."""

    tool: Floats = IDENTITY

    def at_own(self, own_s: Array) -> Array:
        """At its own times and pace."""
        curve = panda.flange_curve(super().at_own(own_s))
        return (
            curve if self.tool == IDENTITY else Motion.from_curve(curve).attach(self.tool).curve()
        )

    def at_instant(self, time_s: float) -> Array:
        """See `Trajectory`."""
        return self(np.array([time_s]))[:, 0]
