"""Telling the motion that dense positions describe from their rounding and noise.

A script or a log gives positions alone, at 100 Hz or more. Four decimals at 1 kHz put the speed
between two of them off by 0.1 rad/s, so a smooth move seems to halt and turn all the time.
"""

from dataclasses import replace

import numpy as np
from scipy.interpolate import CubicSpline, make_interp_spline

from prb_net_ros.arm.plan import JointPlan
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.planning.retiming.path import blurred

# The Gaussians that are tried, in waypoints.
_WIDTHS = (256, 128, 64, 32, 16, 8, 4, 2, 1)
# Fewer waypoints than one Gaussian covers are no samples of a motion.
_MIN_POINTS = 9
# More is taken for the path's shape. Rounding to three decimals moves a joint by 0.5 mrad.
_MAX_NOISE_RAD = 0.0007


def _scatter_rad(times_s: Array, joints_rad: Array) -> float:
    """Return how far every second waypoint is from the spline through the others, at most.

    This is next to nothing for exact samples of a smooth motion.
    """
    spline = CubicSpline(times_s[::2], joints_rad[::2])
    return float(abs(spline(times_s[1:-1:2]) - joints_rad[1:-1:2]).max())


def _moving_rows(smooth_rad: Array, width: int, scatter_rad: float) -> Array:
    """Return which waypoints are not inside a standstill, where the steps are only noise.

    A Gaussian that is w points wide turns white noise of size e into steps of e / √(4 √π w³).
    """
    noise_step_rad = scatter_rad / np.sqrt(4 * np.sqrt(np.pi) * width**3)
    moves = abs(np.diff(smooth_rad, axis=0)).max(1) > noise_step_rad
    return np.concatenate([[True], moves[:-1] | moves[1:], [True]])


def without_noise(plan: JointPlan) -> JointPlan:
    """Return a plan of positions alone, smoothed over time as far as its own scatter allows.

    A plan with velocities, with exact samples or with sparse waypoints is returned as it is.
    """
    if plan.rates is not None or len(plan.times_s) < _MIN_POINTS:
        return plan
    joints_rad = plan.values[:, 0]
    scatter_rad = _scatter_rad(plan.times_s, joints_rad)
    # The noise itself takes up one scatter, and the Gaussian may cut the curve by another.
    tolerance_rad = min(2 * scatter_rad, _MAX_NOISE_RAD)
    even_s = np.linspace(plan.times_s[0], plan.times_s[-1], len(plan.times_s))
    even_rad = make_interp_spline(plan.times_s, joints_rad, k=1)(even_s)

    def is_close(times_s: Array, smooth_rad: Array) -> bool:
        at_waypoints_rad = make_interp_spline(times_s, smooth_rad, k=1)(plan.times_s)
        return bool(abs(at_waypoints_rad - joints_rad).max() < tolerance_rad)

    for width in _WIDTHS:
        smooth_rad = blurred(even_rad, width)
        if not is_close(even_s, smooth_rad):
            continue
        # What is left of the noise would hide a pause, so one straight line crosses each.
        kept = _moving_rows(smooth_rad, width, scatter_rad)
        if not is_close(even_s[kept], smooth_rad[kept]):
            kept[:] = True
        return replace(plan, times_s=even_s[kept], values=smooth_rad[kept, None])
    return plan
