"""A plan as a hypothesis: its trajectory, blended in from the measured state."""

import numpy as np

from prb_net_ros.base_motion.continuations.damped import DampedOscillation, continued
from prb_net_ros.base_motion.filtered_robot import FilteredRobot
from prb_net_ros.base_motion.hypothesis import LastResult
from prb_net_ros.base_motion.trajectory import Trajectory
from prb_net_ros.geometry.rotations import Array

# The robot's offset from the plan fades over this time, as under a compliant controller.
_BLEND_S = 0.5
_POWERS = np.arange(6.0)
# A plan ends at rest if its last speed is under this, plus what its deceleration removes in this
# time. Splines through positions alone leave such a remainder.
_REST_M_S = 1e-3
_REST_WITHIN_S = 0.025


def _blend_polynomials() -> Array:
    """`[power, derivative × (offset, its rate)]` of quintics that fade an offset to nothing."""
    poly = np.polynomial.Polynomial
    left = poly([1, -1 / _BLEND_S])
    fades = left**3 * poly([1, 3 / _BLEND_S, 6 / _BLEND_S**2]), left**3 * poly([0, 1, 3 / _BLEND_S])
    table = [[np.pad(fade.deriv(order).coef, (0, order)) for fade in fades] for order in range(3)]
    return np.moveaxis(np.array(table), -1, 0).reshape(6, 6)


_BLEND = _blend_polynomials()


def ends_at_rest(end: Array) -> Array:
    """Return, for each candidate, whether a last state `[derivative, candidate, 7]` is a rest."""
    return np.asarray(abs(end[1]).max(-1) <= _REST_M_S + _REST_WITHIN_S * abs(end[2]).max(-1))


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
        moving = ~ends_at_rest(end)[:, None]
        end_s = self.trajectory.end_s
        moving &= not self.trajectory.abrupt
        end[1:] *= moving
        if not moving.any():
            return end[:, None]
        roots = self.decay.roots(robot.frequencies)
        if self.learned is None:
            return continued(end, times_s - end_s, roots)
        usual = self.learned(np.append(end_s, times_s)) * moving
        return continued(end - usual[:, 0], times_s - end_s, roots) + usual[:, 1:]

    def future(self, robot: FilteredRobot, times_s: Array) -> Array:
        """See `Hypothesis`."""
        trajectory = self.trajectory
        now_s = robot.time_s
        now = robot.filter.curve_at(now_s)
        wanted = trajectory.at_instant(now_s)[:2]
        error = self.error
        if error is not None:
            wanted = wanted + error.at_instant(now_s)[:2]
        # q and -q are one rotation: the plan takes the measurement's sign.
        flipped = [alike < 0 for alike in wanted[0, :, 3:].dot(now[0, 3:]).tolist()]
        if any(flipped):
            wanted[:, flipped, 3:] *= -1
        overruns = times_s[-1] > trajectory.end_s

        def planned() -> Array:
            curve = trajectory(times_s)
            if any(flipped):
                curve[:, :, flipped, 3:] *= -1
            if overruns:
                past = times_s.searchsorted(trajectory.end_s, "right")
                curve[:, past:] = self._past_the_end(curve[:, -1].copy(), times_s[past:], robot)
            if error is not None:
                deviation = error(times_s)
                if any(flipped):
                    deviation[:, :, flipped, 3:] *= -1
                curve += deviation
            return curve.swapaxes(0, 1)

        beyond = overruns and (self.decay, self.learned, robot.frequencies.updates)
        key = times_s.tobytes(), trajectory.start_s, flipped, beyond, error
        # A batch is never asked for twice.
        rows = self._cache.get(key, planned).copy() if len(flipped) == 1 else planned()
        rows = np.ascontiguousarray(rows)
        offset = now[:2, None] - wanted
        if trajectory.abrupt:
            offset[1] = 0
        ahead_s = times_s[: times_s.searchsorted(now_s + _BLEND_S), None] - now_s
        change = (ahead_s**_POWERS).dot(_BLEND).reshape(-1, 2).dot(offset.reshape(2, -1))
        rows.reshape(-1, change.shape[1])[: len(change)] += change
        return rows
