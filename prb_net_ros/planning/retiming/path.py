"""A plan's path in joint space, as smooth legs from one stop to the next."""

import itertools
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline, PPoly
from scipy.ndimage import gaussian_filter1d

from prb_net_ros.geometry.rotations import Array
from prb_net_ros.planning.retiming.stops import MIN_LEG_RAD, PlanSamples, find_stops

# A shorter path is no move.
MIN_LENGTH_RAD = 2 * MIN_LEG_RAD
# A leg's spline has knots this far apart. Chords of that length cut a right angle by 0.5 mrad.
_KNOT_STEP_RAD = 0.0015
_MIN_INTERVALS = 4
# A leg is smoothed by the widest of these Gaussians, in knots, that moves it by less than this.
_SMOOTHING_WIDTHS = (32, 16, 8, 4, 2, 1)
_MAX_ROUNDING_RAD = 0.0007
_MIN_GRID_INTERVALS = 40


class Leg(NamedTuple):
    """An even grid of distances along the path from stop to stop, and the plan's speeds there."""

    distances_rad: Array
    planned_speeds_rad_s: Array


def blurred(points_rad: Array, width: int) -> Array:
    """Return `[point, joint]` under a Gaussian that is `width` points wide, with the same ends."""
    margin = 4 * width
    # Point reflection keeps the ends where they are.
    padded = np.pad(points_rad, ((margin, margin), (0, 0)), "reflect", reflect_type="odd")
    smooth_rad = gaussian_filter1d(padded, width, axis=0)[margin:-margin]
    smooth_rad[[0, -1]] = points_rad[[0, -1]]
    return np.asarray(smooth_rad)


def _smoothed(points_rad: Array) -> Array:
    for width in _SMOOTHING_WIDTHS:
        smooth_rad = blurred(points_rad, width)
        if np.linalg.norm(smooth_rad - points_rad, axis=1).max() < _MAX_ROUNDING_RAD:
            return smooth_rad
    return points_rad


class JointPath:
    """The joints as a function of the distance along the path.

    Attributes:
        legs: The stretches between its stops.
        pauses_s: How long the plan waits at each stop, from its start to its end.
        moving_s: The plan's duration without those pauses.
    """

    def __init__(self, samples: PlanSamples) -> None:
        stops = find_stops(samples)
        self.pauses_s: Array = np.array([stop.pause_s for stop in stops])
        self.moving_s = float(np.ptp(samples.times_s) - self.pauses_s.sum())
        self.legs: list[Leg] = []
        splines = []
        for before, after in itertools.pairwise(stops):
            first_rad, last_rad = samples.distances_rad[[before.row, after.row]]
            intervals = max(int((last_rad - first_rad) / _KNOT_STEP_RAD), _MIN_INTERVALS)
            knots_rad = np.linspace(first_rad, last_rad, intervals + 1)
            splines.append(CubicSpline(knots_rad, _smoothed(samples.joints_at(knots_rad))))
            grid_rad = np.linspace(first_rad, last_rad, max(intervals, _MIN_GRID_INTERVALS) + 1)
            speeds_rad_s = np.interp(grid_rad, samples.distances_rad, samples.speeds_rad_s)
            self.legs.append(Leg(grid_rad, speeds_rad_s))
        coefficients = np.concatenate([spline.c for spline in splines], axis=1)
        # Each leg starts at the knot at which the one before it ends.
        later_knots_rad = [spline.x[1:] for spline in splines]
        all_knots_rad = np.concatenate([splines[0].x[:1], *later_knots_rad])
        self.spline = PPoly(coefficients, all_knots_rad)

    def joints(self, progress: Array) -> Array:
        """Map distances `[derivative 0..2, ...]` to joints `[derivative 0..2, ..., joint]`."""
        distance, speed, acceleration = progress
        tangent = self.spline(distance, 1)
        curvature = self.spline(distance, 2)
        return np.array(
            [
                self.spline(distance),
                tangent * speed[..., None],
                tangent * acceleration[..., None] + curvature * speed[..., None] ** 2,
            ]
        )
