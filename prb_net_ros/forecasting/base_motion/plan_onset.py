"""Whether an arm that leaves rest at a plan's first point has begun that plan as written.

Only the start is unknown, so one tick of motion can decide it. docs/following.md derives the test.
"""

import math

import numpy as np

from prb_net_ros.arm.plan import NEAR_M
from prb_net_ros.arm.trajectory import Trajectory
from prb_net_ros.forecasting.base_motion.hypothesis import (
    LEAD_S,
    RESIDUAL_FLOOR_M,
    TICK_S,
    PoseHistory,
    log_likelihood,
)
from prb_net_ros.forecasting.base_motion.plan_filter import SOFT_START_SIGMA_S, PlanEstimate
from prb_net_ros.forecasting.base_motion.plan_search import MIN_POSES
from prb_net_ros.geometry.pose_distance import TO_METRES
from prb_net_ros.geometry.rotations import Array, with_sign_of

# The displacement is taken over this many ticks. After as many, a fit can find the plan.
_SPAN_TICKS = MIN_POSES - 1
# By Laplace's rule of succession, after one plan that was run as written.
_CHANCE_AS_WRITTEN = 2 / 3
# At this log-likelihood ratio, "as written" is as likely as another timing or another path.
_EVEN_LOG_RATIO = -math.log(2 * _CHANCE_AS_WRITTEN - 1)
# The start is looked for on a grid over the plan's first second.
_GRID_STEP_S = 0.005
_GRID_S = np.arange(0, 1.0, _GRID_STEP_S)
_SPAN_ROWS = round(_SPAN_TICKS * TICK_S / _GRID_STEP_S)
# The weights of a pose, its rate and its acceleration in the displacement v T + a T² / 2.
_EXTRAPOLATION = np.array([0.0, LEAD_S, LEAD_S**2 / 2])


def _beats_rest(error_m: float, moved_m: float, scale_m: float) -> bool:
    """Return whether the plan is likely enough against rest, whose error is all of `moved_m`."""
    return log_likelihood(error_m, scale_m) - log_likelihood(moved_m, scale_m) > _EVEN_LOG_RATIO


def find_onset(plan: Trajectory, history: PoseHistory, curve: Array) -> PlanEstimate | None:
    """Return an estimate on schedule if the arm has just set off as the plan does.

    Args:
        plan: As it is written.
        history: The poses of a robot that ran its last plan as written.
        curve: Its `[derivative, xyz xyzw]` at the newest of them.
    """
    if len(history.poses) <= 2 * _SPAN_TICKS:
        return None
    changes = history.poses[:-_SPAN_TICKS] - history.poses[_SPAN_TICKS:]
    lengths_m = np.linalg.norm(changes * TO_METRES, axis=1)
    moved_m = lengths_m[0]
    # A swinging rod moves a standing arm too, so the displacements before this one set the scale.
    scale_m = math.hypot(RESIDUAL_FLOOR_M, lengths_m[_SPAN_TICKS:].max())
    # Mostly not even an exact match would do, and the plan need not be looked at.
    if not _beats_rest(0.0, moved_m, scale_m):
        return None

    # The progress is where the plan first moves as far in that span.
    progress_s = plan.first_s + _GRID_S
    planned = plan.at_progress(progress_s)[:, :, 0]
    planned_m = planned * TO_METRES
    before_m = planned_m[0, np.maximum(np.arange(len(_GRID_S)) - _SPAN_ROWS, 0)]
    displacements_m = planned_m[0] - before_m
    row = int(np.argmax(np.linalg.norm(displacements_m, axis=1) >= moved_m))

    poses_m = with_sign_of(history.poses, planned[0, 0]) * TO_METRES
    offset_m = poses_m[_SPAN_TICKS] - before_m[row]
    if math.hypot(*offset_m) > NEAR_M:
        return None

    # The displacement so far tests the path. The extrapolated one tests the timing.
    path_error_m = math.dist(poses_m[0] - poses_m[_SPAN_TICKS], displacements_m[row])
    if not _beats_rest(path_error_m, moved_m, scale_m):
        return None
    ahead_m = _EXTRAPOLATION @ with_sign_of(curve, planned[0, 0]) * TO_METRES
    timing_error_m = math.dist(ahead_m, _EXTRAPOLATION @ planned_m[:, row])
    if not _beats_rest(timing_error_m, math.hypot(*ahead_m), scale_m):
        return None
    return PlanEstimate.of(
        history.time_s, (progress_s[row], SOFT_START_SIGMA_S), (1.0, 0.0), (offset_m, scale_m)
    )
