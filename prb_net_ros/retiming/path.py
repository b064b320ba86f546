"""A plan's path in joint space, with a smooth version of its timing that stops at every corner."""

import itertools
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.ndimage import gaussian_filter1d, uniform_filter1d

from prb_net_ros.base_motion.trajectory import Trajectory
from prb_net_ros.geometry.rotations import Array

# The plan is sampled this often in time, and then this often along its path. Chords of that length
# cut a right angle by half a milliradian.
_TIME_STEP_S, _PATH_STEP_RAD = 0.005, 0.0015
# A path that turns by more than this within three samples has a corner, where the arm must stop.
_CORNER_RAD, _CORNER_SAMPLES = 0.3, 3
# Elsewhere the widest of these Gaussians, in samples, that moves it less than this smooths it.
_SMOOTHING_SAMPLES, _MOST_ROUNDING_RAD = (32, 16, 8, 4, 2, 1), 0.0007
# The timing is smoothed over this share of a leg, and at most this long. That removes the jumps in
# acceleration that would ring the rod's higher modes.
_BLEND_SHARE, _LONGEST_BLEND_S = 0.15, 0.2
# A shorter path is no move.
SHORTEST_RAD = 4 * _PATH_STEP_RAD


class _Leg(NamedTuple):
    """From corner to corner: the joints by the share of its length, and that share by time."""

    joints: CubicSpline
    progress: CubicSpline


def _resampled(lengths_rad: Array, joints: Array, at_rad: Array) -> Array:
    return np.transpose([np.interp(at_rad, lengths_rad, column) for column in joints.T])


def _corners(lengths_rad: Array, joints: Array) -> list[int]:
    """Return the samples at which the direction changes most, wherever it changes sharply."""
    reach_rad = _CORNER_SAMPLES * _PATH_STEP_RAD
    before, after = (
        sign * (_resampled(lengths_rad, joints, lengths_rad + sign * reach_rad) - joints)
        for sign in (-1, 1)
    )
    sizes = np.linalg.norm(before, axis=1) * np.linalg.norm(after, axis=1)
    # Lengths count as well as directions: near a cusp, a chord is shorter than its arc.
    straightness = np.einsum("ij,ij->i", before, after) / np.maximum(sizes, reach_rad**2 / 2)
    inner = (lengths_rad > reach_rad) & (lengths_rad < lengths_rad[-1] - reach_rad)
    sharp = np.flatnonzero(inner & (straightness < np.cos(_CORNER_RAD)))
    corners = []
    for run in np.split(sharp, np.flatnonzero(np.diff(lengths_rad[sharp]) > reach_rad) + 1):
        if len(run):
            # In a pause, all samples are equally sharp, and the middle one is taken.
            sharpest = run[straightness[run] < straightness[run].min() + 1e-6]
            corners.append(int(sharpest[len(sharpest) // 2]))
    return corners


def _smooth_path(lengths_rad: Array, joints: Array) -> CubicSpline:
    count = max(int(np.ptp(lengths_rad) / _PATH_STEP_RAD), 4)
    at_rad = np.linspace(lengths_rad[0], lengths_rad[-1], count + 1)
    points = smooth = _resampled(lengths_rad, joints, at_rad)
    for width in _SMOOTHING_SAMPLES:
        # Point reflection keeps the ends where they are.
        padded = np.pad(points, ((4 * width, 4 * width), (0, 0)), "reflect", reflect_type="odd")
        smooth = gaussian_filter1d(padded, width, axis=0)[4 * width : -4 * width]
        if np.linalg.norm(smooth - points, axis=1).max() < _MOST_ROUNDING_RAD:
            break
    return CubicSpline(np.linspace(0, 1, len(smooth)), smooth)


def _smooth_progress(times_s: Array, lengths_rad: Array) -> CubicSpline:
    """Filter with a triangle, which starts and ends at rest, and fit that into the same time."""
    span_s = float(np.ptp(times_s))
    even_s = np.linspace(times_s[0], times_s[-1], max(round(span_s / _TIME_STEP_S), 40) + 1)
    half = round(min(_BLEND_SHARE, _LONGEST_BLEND_S / span_s) * len(even_s) / 4)
    shares = (lengths_rad - lengths_rad[0]) / np.ptp(lengths_rad)
    progress = np.pad(np.interp(even_s, times_s, shares), 2 * half + 1, "edge")
    for _ in range(2):
        progress = uniform_filter1d(progress, 2 * half + 1, mode="nearest")
    return CubicSpline(
        np.linspace(times_s[0], times_s[-1], len(progress)), progress, bc_type="clamped"
    )


class JointPath:
    """A path in legs, which begin and end at rest at `stops_s` of the plan's own time.

    `peak_speeds_rad_s` are the plan's own. A path under `SHORTEST_RAD` cannot be evaluated.
    """

    def __init__(self, planned: Trajectory, waypoints_s: Array) -> None:
        grid_s = np.arange(planned.first_s, planned.last_s, _TIME_STEP_S)
        own_s = np.union1d(grid_s.round(6), waypoints_s.round(6))
        joints, rates, _ = planned.at_own(own_s)[:, :, 0]
        self.peak_speeds_rad_s, times_s = abs(rates).max(0), own_s - own_s[0]
        lengths_rad = np.append(0, np.cumsum(np.linalg.norm(np.diff(joints, axis=0), axis=1)))
        self.length_rad = float(lengths_rad[-1])
        if self.length_rad < SHORTEST_RAD:
            return
        ends = [0, *_corners(lengths_rad, joints), len(times_s) - 1]
        self.stops_s: Array = times_s[ends]
        self._legs = [
            _Leg(
                _smooth_path(lengths_rad[first : last + 1], joints[first : last + 1]),
                _smooth_progress(times_s[first : last + 1], lengths_rad[first : last + 1]),
            )
            for first, last in itertools.pairwise(ends)
        ]

    def speeds(self, own_s: Array) -> Array:
        """Return the smoothed plan's speed at its own times, in legs per second."""
        legs, speeds = self.stops_s[1:-1].searchsorted(own_s), np.empty(len(own_s))
        for index, leg in enumerate(self._legs):
            speeds[legs == index] = leg.progress(own_s[legs == index], 1)
        return np.maximum(speeds, 0)

    def joints(self, legs: Array, progress: Array) -> Array:
        """Map shares of `legs[time]`, as `[derivative, time, candidate]`, to the same of joints."""
        curve = np.empty((*progress.shape, 7))
        for index in np.unique(legs):
            rows = legs == index
            share, speed, acceleration = progress[:, rows, :, None]
            q, tangent, curvature = (self._legs[index].joints(share[..., 0], n) for n in range(3))
            curve[:, rows] = q, tangent * speed, tangent * acceleration + curvature * speed**2
        return curve
