"""A plan as a hypothesis: its trajectory, blended in from the measured state."""

import numpy as np

from prb_net_ros.arm.trajectory import Trajectory
from prb_net_ros.forecasting.base_motion.continuations.damped import DampedOscillation, continued
from prb_net_ros.forecasting.base_motion.filtered_robot import FilteredRobot
from prb_net_ros.forecasting.base_motion.hypothesis import LastResult
from prb_net_ros.geometry.pose_distance import TO_METRES
from prb_net_ros.geometry.rotations import Array

# The robot's offset from the plan fades over this time, as under a compliant controller.
_BLEND_S = 0.5
_POWERS = np.arange(6.0)
# A plan ends at rest if its last speed is under this.
_REST_M_S = 1e-3
# A spline through positions alone leaves more: what its deceleration removes in this time.
_REST_WITHIN_S = 0.025


def _blend_polynomials() -> Array:
    """Return `[power, derivative × (offset, its rate)]` of quintics that fade an offset away."""
    polynomial = np.polynomial.Polynomial
    vanishing = polynomial([1, -1 / _BLEND_S]) ** 3
    of_offset = vanishing * polynomial([1, 3 / _BLEND_S, 6 / _BLEND_S**2])
    of_rate = vanishing * polynomial([0, 1, 3 / _BLEND_S])
    table = np.zeros((len(_POWERS), 3, 2))
    for order in range(3):
        for column, fade in enumerate((of_offset, of_rate)):
            coefficients = fade.deriv(order).coef
            table[: len(coefficients), order, column] = coefficients
    return table.reshape(len(_POWERS), -1)


_BLEND = _blend_polynomials()


def ends_at_rest(end: Array) -> Array:
    """Return whether each candidate of a last state `[derivative, candidate, pose]` rests."""
    speed = abs(end[1] * TO_METRES).max(-1)
    acceleration = abs(end[2] * TO_METRES).max(-1)
    return np.asarray(speed <= _REST_M_S + _REST_WITHIN_S * acceleration)


def _with_signs(curve: Array, flipped: list[bool]) -> Array:
    """Negate the quaternions of these candidates of `curve[..., candidate, pose]`, in place."""
    if any(flipped):
        curve[..., flipped, 3:] *= -1
    return curve


class PlannedMotion:
    """The hypothesis that the robot runs `trajectory`.

    Past an end that is not at rest, it goes on as `learned` does, if that is given, and the
    difference between the two decays as `decay` does. `error` is added to all of it: the arm's
    predicted tracking error.
    """

    def __init__(
        self, trajectory: Trajectory, decay: DampedOscillation, learned: Trajectory | None
    ) -> None:
        self.trajectory = trajectory
        self.decay = decay
        self.learned = learned
        self.error: Trajectory | None = None
        self._cache = LastResult()

    def _past_the_end(self, end: Array, times_s: Array, robot: FilteredRobot) -> Array:
        """Return the curve after the plan's last state `end[derivative, candidate, pose]`."""
        stops = ends_at_rest(end) | self.trajectory.abrupt
        end[1:, stops] = 0
        if stops.all():
            return end[:, None]
        ahead_s = times_s - self.trajectory.end_s
        roots = self.decay.roots(robot.frequencies)
        if self.learned is None:
            return continued(end, ahead_s, roots)
        learned = self.learned(np.append(self.trajectory.end_s, times_s))
        learned = np.where(stops[:, None], 0.0, learned)
        return continued(end - learned[:, 0], ahead_s, roots) + learned[:, 1:]

    def _as_planned(self, robot: FilteredRobot, times_s: Array, flipped: list[bool]) -> Array:
        """Return the `future` of a robot that is exactly on the plan now."""
        trajectory = self.trajectory
        curve = _with_signs(trajectory(times_s), flipped)
        if times_s[-1] > trajectory.end_s:
            past = times_s.searchsorted(trajectory.end_s, "right")
            curve[:, past:] = self._past_the_end(curve[:, -1].copy(), times_s[past:], robot)
        if self.error is not None:
            curve += _with_signs(self.error(times_s), flipped)
        return np.ascontiguousarray(curve.swapaxes(0, 1))

    def future(self, robot: FilteredRobot, times_s: Array) -> Array:
        """See `Hypothesis`."""
        trajectory = self.trajectory
        now_s = robot.time_s
        measured = robot.filter.curve_at(now_s)
        wanted = trajectory.at_instant(now_s)[:2]
        if self.error is not None:
            wanted = wanted + self.error.at_instant(now_s)[:2]
        # q and −q are one rotation, so each candidate takes the measurement's sign.
        flipped = [cosine < 0 for cosine in wanted[0, :, 3:].dot(measured[0, 3:]).tolist()]
        wanted = _with_signs(wanted, flipped)

        if len(flipped) > 1:
            # A batch is never asked for twice.
            rows = self._as_planned(robot, times_s, flipped)
        else:
            key: tuple[object, ...] = (times_s.tobytes(), trajectory.start_s, flipped, self.error)
            if times_s[-1] > trajectory.end_s:
                key += (self.decay, self.learned, robot.frequencies.updates)
            kept_rows = self._cache.get(key, lambda: self._as_planned(robot, times_s, flipped))
            rows = kept_rows.copy()

        # Fade the robot's offset from the plan, in position and in velocity.
        offset = measured[:2, None] - wanted
        if trajectory.abrupt:
            offset[1] = 0
        ahead_s = times_s[: times_s.searchsorted(now_s + _BLEND_S), None] - now_s
        weights = (ahead_s**_POWERS).dot(_BLEND).reshape(-1, 2)
        change = weights.dot(offset.reshape(2, -1))
        rows.reshape(-1, change.shape[1])[: len(change)] += change
        return rows
