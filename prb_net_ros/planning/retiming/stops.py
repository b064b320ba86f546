"""Where a plan's path has to be at rest: its ends, its pauses, its stops and its corners."""

import itertools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from prb_net_ros.arm.trajectory import Trajectory
from prb_net_ros.geometry.rotations import Array

_SAMPLE_S = 0.005
# The plan stops where it is slower than this, and than this fraction of its peak speed.
_STOP_RAD_S = 0.005
_STOP_FRACTION = 0.01
# It pauses between waypoints that creep slower than this, for at least this long.
_PAUSE_RAD_S = 5e-4
_MIN_PAUSE_S = 0.09
# The controller's polynomial may wander this far between the waypoints of a pause.
_MAX_WANDER_RAD = 0.001
# A corner is a turn by more than this angle, between the chords of this length on either side.
# A gentler bend only slows the arm down.
_CORNER_ANGLE_RAD = 0.7
_CORNER_CHORD_RAD = 0.0045
# Stops that are closer together are one stop.
MIN_LEG_RAD = 5e-4


@dataclass(frozen=True)
class PlanSamples:
    """A plan sampled finely in time. Distances are along its path in joint space.

    Attributes:
        times_s: Shape (n,).
        joints_rad: `[sample, joint]`.
        speeds_rad_s: Along the path, shape (n,).
        distances_rad: From the start, shape (n,).
        waypoint_rows: The samples that are the plan's waypoints.
    """

    times_s: Array
    joints_rad: Array
    speeds_rad_s: Array
    distances_rad: Array
    waypoint_rows: Array

    @classmethod
    def of(cls, planned: Trajectory, waypoints_s: Array) -> "PlanSamples":
        """Sample a joint trajectory from its first waypoint to its last."""
        grid_s = np.arange(waypoints_s[0], waypoints_s[-1], _SAMPLE_S)
        # The grid can miss all of the motion between two waypoints that are close in time.
        steps_s = np.diff(waypoints_s)
        middles_s = (waypoints_s[:-1] + steps_s / 2)[steps_s < 2 * _SAMPLE_S]
        times_s = np.unique(np.concatenate([grid_s, waypoints_s, middles_s]))
        joints_rad, rates_rad_s, _ = planned.at_progress(times_s)[:, :, 0]
        chords_rad = np.linalg.norm(np.diff(joints_rad, axis=0), axis=1)
        return cls(
            times_s=times_s,
            joints_rad=joints_rad,
            speeds_rad_s=np.linalg.norm(rates_rad_s, axis=1),
            distances_rad=np.append(0, np.cumsum(chords_rad)),
            waypoint_rows=times_s.searchsorted(waypoints_s),
        )

    def joints_at(self, distances_rad: Array) -> Array:
        """Return the joints at these distances along the path, as `[distance, joint]`."""
        columns = [np.interp(distances_rad, self.distances_rad, q) for q in self.joints_rad.T]
        return np.transpose(columns)


class Stop(NamedTuple):
    """A sample at which the arm is at rest, and how long it waits there."""

    row: int
    pause_s: float = 0.0


def _runs(mask: Array) -> list[Array]:
    """Return the indices of each run of true values."""
    rows = np.flatnonzero(mask)
    if not len(rows):
        return []
    return np.split(rows, np.flatnonzero(np.diff(rows) > 1) + 1)


def _pauses(samples: PlanSamples) -> list[Stop]:
    rows = samples.waypoint_rows
    steps_s = np.diff(samples.times_s[rows])
    chords_rad = np.linalg.norm(np.diff(samples.joints_rad[rows], axis=0), axis=1)
    arcs_rad = np.diff(samples.distances_rad[rows])
    creep_rad_s = min(_PAUSE_RAD_S, _STOP_FRACTION * samples.speeds_rad_s.max())
    is_still = (chords_rad <= creep_rad_s * steps_s) & (arcs_rad < chords_rad + _MAX_WANDER_RAD)
    pauses = []
    for run in _runs(is_still):
        pause_s = float(steps_s[run].sum())
        if pause_s >= _MIN_PAUSE_S:
            # Of a run that begins or ends by creeping, the stillest part is the pause's place.
            stillest = run[np.argmin(chords_rad[run] / steps_s[run])]
            pauses.append(Stop(int(rows[stillest]), pause_s))
    return pauses


def _row_of_least(values: Array, rows: Array) -> int:
    """Return the one of `rows` at which `values` is least."""
    return int(rows[np.argmin(values[rows])])


def _halts(samples: PlanSamples) -> list[Stop]:
    """Return the slowest sample of each stretch in which the plan all but stands."""
    speeds_rad_s = samples.speeds_rad_s
    is_slow = speeds_rad_s < min(_STOP_RAD_S, _STOP_FRACTION * speeds_rad_s.max())
    return [Stop(_row_of_least(speeds_rad_s, run)) for run in _runs(is_slow)]


def _corners(samples: PlanSamples, first: int, last: int) -> list[Stop]:
    """Return the samples between two stops at which the direction changes sharply."""
    distances_rad = samples.distances_rad[first : last + 1]
    joints_rad = samples.joints_rad[first : last + 1]
    before_rad = joints_rad - samples.joints_at(distances_rad - _CORNER_CHORD_RAD)
    after_rad = samples.joints_at(distances_rad + _CORNER_CHORD_RAD) - joints_rad
    sizes_rad2 = np.linalg.norm(before_rad, axis=1) * np.linalg.norm(after_rad, axis=1)
    # Lengths count as well as directions: near a cusp, a chord is shorter than its arc.
    sizes_rad2 = np.maximum(sizes_rad2, _CORNER_CHORD_RAD**2 / 2)
    cosines = np.einsum("ij,ij->i", before_rad, after_rad) / sizes_rad2
    from_ends_rad = np.minimum(distances_rad - distances_rad[0], distances_rad[-1] - distances_rad)
    is_sharp = (from_ends_rad > _CORNER_CHORD_RAD) & (cosines < np.cos(_CORNER_ANGLE_RAD))
    return [Stop(first + _row_of_least(cosines, run)) for run in _runs(is_sharp)]


def _merged(samples: PlanSamples, inner: list[Stop]) -> list[Stop]:
    """Return the stops in order, from the plan's start to its end, with close ones joined."""
    last_row = len(samples.times_s) - 1
    stops = [Stop(0)]
    for stop in [*sorted(inner), Stop(last_row)]:
        previous = stops[-1]
        if samples.distances_rad[stop.row] - samples.distances_rad[previous.row] >= MIN_LEG_RAD:
            stops.append(stop)
            continue
        row = previous.row
        if len(stops) > 1 and (stop.row == last_row or stop.pause_s > previous.pause_s):
            row = stop.row
        stops[-1] = Stop(row, previous.pause_s + stop.pause_s)
    return stops


def find_stops(samples: PlanSamples) -> list[Stop]:
    """Return every stop of a path that is at least twice `MIN_LEG_RAD` long, in order."""
    stops = _merged(samples, _pauses(samples) + _halts(samples))
    corners = []
    for before, after in itertools.pairwise(stops):
        corners += _corners(samples, before.row, after.row)
    return _merged(samples, stops + corners)
