"""Telling the path that was planned from the overshoot of the spline through its waypoints.

A planner shows and checks its waypoints, and the straight lines between them. The controller's
spline also obeys their velocities and accelerations, and a wrong one throws it far off those lines.
"""

import numpy as np

from prb_net_ros.common.errors import PlanError
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.planning.retiming.stops import PlanSamples

# Within this of the straight line, the spline is the planned path.
_ON_THE_LINE_RAD = 0.015
# A smooth curve bulges by an eighth of its waypoints' second difference. Twice that is allowed.
_BULGE_OF_BEND = 0.25


def _offsets_rad(samples: PlanSamples, segments: Array) -> Array:
    """Return `[sample, joint]`, from the nearest point on the line of each sample's segment."""
    waypoints_rad = samples.joints_rad[samples.waypoint_rows]
    chords_rad = np.diff(waypoints_rad, axis=0)[segments]
    from_first_rad = samples.joints_rad - waypoints_rad[segments]
    fractions = (from_first_rad * chords_rad).sum(1) / ((chords_rad**2).sum(1) + 1e-18)
    return np.asarray(from_first_rad - fractions.clip(0, 1)[:, None] * chords_rad)


def _bulges_rad(samples: PlanSamples) -> Array:
    """Return for each segment how far off its line the bend of the waypoints can take a curve."""
    waypoints_rad = samples.joints_rad[samples.waypoint_rows]
    bends_rad = np.pad(np.linalg.norm(np.diff(waypoints_rad, 2, axis=0), axis=1), 1)
    return np.asarray(_BULGE_OF_BEND * np.maximum(bends_rad[:-1], bends_rad[1:]))


def check_overshoot(samples: PlanSamples) -> list[str]:
    """Return a warning if the spline leaves the lines between waypoints that are too sparse.

    Raises:
        PlanError: It leaves them by more than the waypoints themselves explain.
    """
    rows = np.arange(len(samples.times_s))
    segments = samples.waypoint_rows[1:].searchsorted(rows)
    offsets_rad = abs(_offsets_rad(samples, segments))
    off_line_rad = offsets_rad.max(1)

    def describe(row: np.intp) -> str:
        first_s, last_s = samples.times_s[samples.waypoint_rows[segments[row] + np.arange(2)]]
        return (
            f"between the waypoints at {first_s:.2f} and {last_s:.2f} s, the controller's spline "
            f"overshoots their straight line by {off_line_rad[row]:.3f} rad in joint "
            f"{offsets_rad[row].argmax() + 1}"
        )

    unexplained_rad = off_line_rad - _bulges_rad(samples)[segments]
    if unexplained_rad.max() > _ON_THE_LINE_RAD:
        raise PlanError(
            f"{describe(unexplained_rad.argmax())}, which is no planned path. Correct their "
            "velocities and accelerations, or add waypoints"
        )
    if off_line_rad.max() > _ON_THE_LINE_RAD:
        return [
            f"{describe(off_line_rad.argmax())}. That curve is kept, and a planner's collision "
            "check does not cover it; add waypoints to say where the arm should go"
        ]
    return []
