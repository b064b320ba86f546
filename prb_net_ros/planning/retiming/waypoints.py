"""A timing as waypoints, close enough that the controller's quintics reproduce it."""

import itertools

import numpy as np

from prb_net_ros.arm.interpolation import waypoint_trajectory
from prb_net_ros.arm.plan import JointPlan, quintic_plan, rounded_for_a_goal
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.planning.retiming.timing import Timings

# Waypoints start this far apart, as MoveIt's do, and a poor interval is halved down to this.
_FIRST_STEP_S = 0.1
_MIN_STEP_S = 0.004
_MIN_INTERVALS_A_LEG = 3
_CHECKS_AN_INTERVAL = 8
# An interval is poor if its quintic is this far from the timing.
_MAX_POSITION_ERROR_RAD = 1e-4
# So it is if its acceleration is off by this fraction of the timing's peak.
_MAX_ACCELERATION_ERROR = 0.03
# Less backward speed than this moves no encoder by a count.
_MAX_BACKWARD_RAD_S = 1e-5


def _first_grid_s(timings: Timings, coefficients: Array) -> Array:
    """Return the times τ of waypoints that are evenly spaced in true time within each leg."""
    nominal = timings.nominal
    moving_s = timings.at_nominal(coefficients, nominal.times_s)[0]
    stops_s = np.interp(nominal.stops_s, nominal.times_s, moving_s)
    grids_s = [nominal.stops_s]
    for first_s, last_s in itertools.pairwise(stops_s):
        count = max(int(np.ceil((last_s - first_s) / _FIRST_STEP_S)), _MIN_INTERVALS_A_LEG)
        inner_s = np.linspace(first_s, last_s, count + 1)[1:-1]
        grids_s.append(np.interp(inner_s, moving_s, nominal.times_s))
    return np.sort(np.concatenate(grids_s))


def _poor_intervals(timings: Timings, coefficients: Array, grid_s: Array) -> Array:
    """Return which intervals between the waypoints at the times τ need another one."""
    times_s, joints = timings.at_nominal(coefficients, grid_s)
    fractions = (np.arange(_CHECKS_AN_INTERVAL) + 0.5) / _CHECKS_AN_INTERVAL
    checked_s = (grid_s[:-1, None] + np.diff(grid_s)[:, None] * fractions).ravel()
    true_s, wanted = timings.at_nominal(coefficients, checked_s)
    quintics = waypoint_trajectory(quintic_plan(times_s, joints), 0.0, 0.0, None)
    run = quintics.at_progress(true_s)[:, :, 0]
    direction = wanted[1] / (np.linalg.norm(wanted[1], axis=-1, keepdims=True) + 1e-12)
    is_poor = (run[1] * direction).sum(-1) < -_MAX_BACKWARD_RAD_S
    is_poor |= np.linalg.norm(run[0] - wanted[0], axis=-1) > _MAX_POSITION_ERROR_RAD
    is_poor |= abs(run[2] - wanted[2]).max(-1) > _MAX_ACCELERATION_ERROR * abs(wanted[2]).max()
    can_halve = np.diff(times_s) > 2 * _MIN_STEP_S
    return np.asarray(is_poor.reshape(-1, _CHECKS_AN_INTERVAL).any(1) & can_halve)


def waypoints(timings: Timings, coefficients: Array) -> JointPlan:
    """Return one candidate's plan from time 0, with the very numbers that will be written."""
    grid_s = _first_grid_s(timings, coefficients)
    while (is_poor := _poor_intervals(timings, coefficients, grid_s)).any():
        middles_s = (grid_s[1:] + grid_s[:-1]) / 2
        grid_s = np.union1d(grid_s, middles_s[is_poor])

    # A pause is its stop's waypoint twice.
    stops_s = timings.nominal.stops_s
    pauses_s = timings.nominal.path.pauses_s
    grid_s = np.sort(np.append(grid_s, stops_s[pauses_s > 0]))
    moving_s, joints = timings.at_nominal(coefficients, grid_s)
    waits_s = np.zeros(len(grid_s))
    waits_s[np.diff(grid_s, prepend=np.nan) == 0] = pauses_s[pauses_s > 0]
    joints[1:, np.isin(grid_s, stops_s)] = 0
    times_s = (moving_s + np.cumsum(waits_s)).round(9)
    return quintic_plan(times_s, rounded_for_a_goal(joints))
