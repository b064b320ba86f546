"""The base's coming motion: a plan joined to the measured state, or a bounded continuation."""

from collections.abc import Callable

import numpy as np

from prb_net_ros.geometry.rotations import Array
from prb_net_ros.live.ahead.course import Course

_BLEND_S = 0.5
# Decay rate (1/s) and frequency (rad/s) of the velocity. `swing` measures its frequency.
_ROOTS = {"brake": -12.0 + 6j, "coast": -3.0 + 1.5j}
_ROOTS["auto"] = _ROOTS["coast"]  # For what its own forecast does not cover.
# Of a surprise in position, velocity and acceleration. The last is half noise.
_BELIEF = np.array([1.0, 1.0, 0.5])[:, None, None]
_SWING_DECAY_1_S = 0.5
_SWING_RANGE_RAD_S = (2.5, 12.0)
_TEMPO_MEMORY_S = 1.5
# Horizontal, vertical and turning motion each have one tempo, so that heading does not matter.
_GROUPS = np.eye(3)[[0, 0, 1, 2, 2, 2, 2]]
_SAME_GROUP = _GROUPS @ _GROUPS.T


class Tempo:
    """How fast the base has lately been swinging back and forth."""

    def __init__(self) -> None:
        self._squares = np.full((2, 7), 1e-9)

    def update(self, curve: Array, step_s: float) -> None:
        """Take in a `[derivative, xyz xyzw]` that held for `step_s`."""
        share = min(1.0, step_s / _TEMPO_MEMORY_S)
        self._squares += share * (curve[1:] ** 2 @ _SAME_GROUP + 1e-9 - self._squares)

    def mean_square_speed(self, lever_m: float) -> float:
        """Of a point that the base carries rigidly at `lever_m`, roughly."""
        horizontal, _, vertical, quaternion = self._squares[0, :4].tolist()
        return float(horizontal + vertical + 4 * quaternion * lever_m**2)

    def roots(self, mode: str) -> Array:
        """For each axis, the complex rate at which its velocity evolves."""
        if mode != "swing":
            return np.full(7, _ROOTS[mode])
        frequency = np.sqrt(self._squares[1] / self._squares[0]).clip(*_SWING_RANGE_RAD_S)
        return np.asarray(1j * frequency - _SWING_DECAY_1_S)


def continued(now: Array, ahead_s: Array, roots: Array) -> Array:
    """From `now[derivative, candidate, 7]`, with a velocity that dies away as a damped wave.

    v(t) = Re(A exp(r t)), with A such that velocity and acceleration are continuous.
    """
    amplitude = now[1] - 1j * (now[2] - roots.real * now[1]) / roots.imag
    wave = amplitude * np.exp(ahead_s[:, None, None] * roots)
    return np.array([now[0] + ((wave - amplitude) / roots).real, wave.real, (wave * roots).real])


def habitual(habit: Course, now: Array, now_s: float, times_s: Array, roots: Array) -> Array:
    """The learned guess, plus the continuation of what the base has done unforeseen since."""
    curve = habit(np.concatenate(((now_s,), times_s)))
    surprise, curve = (now[:, None] - curve[:, 0]) * _BELIEF, curve[:, 1:]
    if times_s[-1] > habit.end_s:
        curve[1:, times_s > habit.end_s] = 0
    return curve + continued(surprise, times_s - now_s, roots)


def _blend_polynomials() -> Array:
    """`[power, derivative, offset or its rate]` of quintics that fade an offset to nothing."""
    poly = np.polynomial.Polynomial
    left = poly([1, -1 / _BLEND_S])
    fades = left**3 * poly([1, 3 / _BLEND_S, 6 / _BLEND_S**2]), left**3 * poly([0, 1, 3 / _BLEND_S])
    table = [[np.pad(fade.deriv(order).coef, (0, order)) for fade in fades] for order in range(3)]
    return np.moveaxis(np.array(table), -1, 0)


_BLEND = _blend_polynomials().reshape(6, 6)
_POWERS = np.arange(6.0)


def _past_the_end(
    end: Array, times_s: Array, course: Course, roots: Array, habit: Course | None
) -> Array:
    """A plan that ends at rest stays there. Any other goes on, as the base has been going."""
    moving = (abs(end[1]).max(-1, keepdims=True) > 1e-3) & (not course.abrupt)
    end[1:] *= moving
    if not moving.any():
        return end[:, None]
    if habit is None:
        return continued(end, times_s - course.end_s, roots)
    usual = habit(np.append(course.end_s, times_s)) * moving
    return continued(end - usual[:, 0], times_s - course.end_s, roots) + usual[:, 1:]


def planned(
    course: Course,
    now: Array,
    now_s: float,
    times_s: Array,
    roots: Callable[[], Array],
    habit: Course | None,
) -> Array:
    """The course at `times_s`, starting from the measured `now[derivative, 7]`."""
    at_s = np.concatenate(((now_s,), times_s))
    curve = course(at_s)
    # q and -q are one rotation: the plan takes the measurement's sign.
    alike = curve[0, 0, :, 3:].dot(now[0, 3:])
    if min(alike.tolist()) < 0:
        curve[:, :, alike < 0, 3:] *= -1
    offset, curve = now[:2, None] - curve[:2, 0], curve[:, 1:]
    if course.abrupt:
        offset[1] = 0
    if times_s[-1] > course.end_s:
        past = times_s.searchsorted(course.end_s, "right")
        curve[:, past:] = _past_the_end(curve[:, -1].copy(), times_s[past:], course, roots(), habit)
    near = times_s.searchsorted(now_s + _BLEND_S)
    fades = ((times_s[:near, None] - now_s) ** _POWERS).dot(_BLEND).reshape(-1, 2)
    change = fades.dot(offset.reshape(2, -1)).reshape(near, 3, *offset.shape[1:])
    curve.swapaxes(0, 1)[:near] += change
    return curve
