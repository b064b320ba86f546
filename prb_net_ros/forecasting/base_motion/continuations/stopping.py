"""The cautious continuations: the arm stays at rest, or it ends its present move."""

import math

import numpy as np

from prb_net_ros.forecasting.base_motion.continuations.damped import (
    COAST,
    MAX_ACCELERATION_M_S2,
    continued,
)
from prb_net_ros.forecasting.base_motion.filtered_robot import FilteredRobot
from prb_net_ros.geometry.poses import POSE_SIZE
from prb_net_ros.geometry.rotations import Array

# A deceleration counts as braking if it stops the arm within this time. A longer stop would
# travel further than `coast` does.
_LONGEST_STOP_S = 1.0
# The speed is compared with that at these ages. The second outlasts the filter's ringing after an
# abrupt halt, which would otherwise look like the start of a move.
_AGES_S = (0.04, 0.12)
# Keeps the time to stop from being zero.
_MIN_STOP_S = 1e-6


class AtRest:
    """The hypothesis that the arm stays where it is."""

    def future(self, robot: FilteredRobot, times_s: Array) -> Array:
        """Return `[time, derivative, 1, xyz xyzw]`: the present pose, and no motion."""
        rows = np.zeros((len(times_s), 3, 1, POSE_SIZE))
        rows[:, 0, 0] = robot.filter.curve_at(robot.time_s)[0]
        return rows


def _deceleration(robot: FilteredRobot, speed: float) -> float:
    """Return the largest mean rate at which the speed has fallen since one of `_AGES_S`."""
    rates = []
    for age_s in _AGES_S:
        earlier_speed = math.hypot(*robot.filter.rate_at(robot.time_s - age_s))
        rates.append((earlier_speed - speed) / age_s)
    return max(rates)


def _coasting(now: Array, ahead_s: Array) -> Array:
    """Continue `now[derivative, xyz xyzw]` as `coast`. Its acceleration is limited in place."""
    acceleration = math.hypot(*now[2].tolist())
    if acceleration > MAX_ACCELERATION_M_S2:
        now[2] *= MAX_ACCELERATION_M_S2 / acceleration
    return continued(now[:, None], ahead_s, COAST.roots()).swapaxes(0, 1)


def _braking(now: Array, ahead_s: Array, stop_s: float) -> Array:
    """Continue `now[derivative, xyz xyzw]` at a constant deceleration, to rest after `stop_s`.

    With f = 1 − t / T until then: p = p₀ + v₀ T (1 − f²) / 2, v = v₀ f, and a = −v₀ / T.
    """
    fraction_left = np.maximum(1 - ahead_s / stop_s, 0)
    # Each is a factor on v₀.
    displacement = stop_s * (1 - fraction_left**2) / 2
    acceleration = np.where(fraction_left > 0, -1 / stop_s, 0.0)
    factors = np.array([displacement, fraction_left, acceleration]).T
    rows: Array = factors[:, :, None, None] * now[1]
    rows[:, 0] += now[0]
    return rows


class Stopping:
    """The hypothesis that the arm comes to rest without turning back."""

    def future(self, robot: FilteredRobot, times_s: Array) -> Array:
        """Return `[time, derivative, 1, xyz xyzw]`: braking if the arm brakes, or else coasting."""
        now = robot.smoothed()
        ahead_s = np.maximum(times_s - robot.time_s, 0)
        # Over all of xyz xyzw, so that a pure turn can brake too.
        speed = math.hypot(*now[1].tolist())
        deceleration = _deceleration(robot, speed)
        if speed >= deceleration * _LONGEST_STOP_S:
            return _coasting(now, ahead_s)
        return _braking(now, ahead_s, speed / deceleration + _MIN_STOP_S)
