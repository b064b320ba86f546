"""The cautious continuations: the arm stays at rest, or it ends its present move."""

import math

import numpy as np

from prb_net_ros.forecasting.base_motion.continuations.damped import COAST, continued
from prb_net_ros.forecasting.base_motion.filtered_robot import FilteredRobot
from prb_net_ros.geometry.poses import POSE_SIZE
from prb_net_ros.geometry.rotations import Array

# A deceleration counts as braking if it stops the arm within this time. A longer stop would
# travel further than `coast` does.
_LONGEST_STOP_S = 1.0
# The speed is compared with that at these ages. The second outlasts the filter's ringing after an
# abrupt halt, which would otherwise look like the start of a move.
_AGES_S = (0.04, 0.12)
# A step in velocity looks like a huge acceleration. No more than this is extrapolated.
_MAX_ACCELERATION_M_S2 = 1.5


class AtRest:
    """The hypothesis that the arm stays where it is."""

    def future(self, robot: FilteredRobot, times_s: Array) -> Array:
        """See `Hypothesis`."""
        rows = np.zeros((len(times_s), 3, 1, POSE_SIZE))
        rows[:, 0, 0] = robot.filter.curve_at(robot.time_s)[0]
        return rows


class Stopping:
    """The hypothesis that the arm comes to rest without turning back.

    While it brakes, v(t) = v₀ (1 − t / T) until T = speed / deceleration. Otherwise it coasts.
    """

    def future(self, robot: FilteredRobot, times_s: Array) -> Array:
        """See `Hypothesis`."""
        now = robot.smoothed()
        ahead_s = np.maximum(times_s - robot.time_s, 0)
        speed = math.hypot(*now[1].tolist())
        deceleration = -math.inf
        for age_s in _AGES_S:
            earlier_speed = math.hypot(*robot.filter.rate_at(robot.time_s - age_s))
            deceleration = max(deceleration, (earlier_speed - speed) / age_s)
        if speed >= deceleration * _LONGEST_STOP_S:
            acceleration = math.hypot(*now[2].tolist())
            if acceleration > _MAX_ACCELERATION_M_S2:
                now[2] *= _MAX_ACCELERATION_M_S2 / acceleration
            return continued(now[:, None], ahead_s, COAST.roots()).swapaxes(0, 1)
        stop_s = speed / deceleration + 1e-6
        left = np.maximum(1 - ahead_s / stop_s, 0)
        # The displacement, the velocity and the acceleration, each over the present velocity.
        profile = np.array([stop_s * (1 - left**2) / 2, left, -np.sign(left) / stop_s])
        rows: Array = profile.T[:, :, None, None] * now[1]
        rows[:, 0] += now[0]
        return rows
