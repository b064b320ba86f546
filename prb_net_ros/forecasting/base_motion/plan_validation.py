"""Whether a plan's predictions confirm it, and which of several trusted plans to use."""

import math

import numpy as np

from prb_net_ros.forecasting.base_motion.hypothesis import Residual
from prb_net_ros.forecasting.base_motion.plan_monitor import PlanMonitor

# A prediction is right within: floor + fraction · displacement. At that fraction, a plan whose
# pace drifts is still a better forecast than `coast`.
_RIGHT_FLOOR_M = 2.5e-4
_RIGHT_FRACTION = 0.06
# An arm that gives way may add its tracking error, up to this fraction of the displacement.
_MAX_WOBBLE_FRACTION = 0.1
# Only a displacement of this size is evidence for a plan.
_MIN_EVIDENCE_M = 0.0015

# A prediction is wrong only beyond this floor, so that noise does not toggle the verdict.
_WRONG_FLOOR_M = 5e-4
# A plan may err as much as the ensemble does, up to this fraction of the displacement.
_MAX_TOLERATED_FRACTION = 0.5
# Or it may lag by this time, as an arm that gives way does.
_MAX_LAG_S = 0.06

# Plans explain the motion equally if their residuals are within: factor · best + floor.
_TIE_FACTOR = 2.0
_TIE_FLOOR_M = 1e-4
_NOW_AND_A_SECOND_S = np.array([0.0, 1.0])


def is_right(residual: Residual, tracking_error_m: float) -> bool:
    """Return whether a prediction was good enough, and long enough, to confirm its plan."""
    wobble_m = min(tracking_error_m, _MAX_WOBBLE_FRACTION * residual.moved_m)
    limit_m = _RIGHT_FLOOR_M + _RIGHT_FRACTION * residual.moved_m + wobble_m
    return residual.error_m < limit_m and residual.moved_m > _MIN_EVIDENCE_M


def is_wrong(residual: Residual, ensemble_error_m: float, slack_m: float) -> bool:
    """Return whether a prediction was poor enough to contradict its plan.

    Args:
        residual: Of the plan's prediction.
        ensemble_error_m: The error that a forecast without the plan had over the same time.
        slack_m: How far the arm may be from its plan because it gives way.
    """
    as_ensemble_m = min(ensemble_error_m, _MAX_TOLERATED_FRACTION * residual.moved_m)
    from_lag_m = _MAX_LAG_S * residual.speed_change_m_s
    limit_m = _WRONG_FLOOR_M + _RIGHT_FRACTION * residual.moved_m
    return residual.error_m > limit_m + max(as_ensemble_m, from_lag_m) + slack_m


def best_of(trusted: list[PlanMonitor], now_s: float, is_resting: bool) -> PlanMonitor | None:
    """Return the trusted plan with the least residual.

    Of a tie, it is the one that has not been run before, and then the one that travels least in
    the next second. A tie has no winner until the arm has moved.
    """

    def preference(monitor: PlanMonitor) -> tuple[bool, float]:
        assert monitor.trajectory is not None
        now, later = monitor.trajectory(now_s + _NOW_AND_A_SECOND_S)[0, :, 0]
        return monitor.was_run, math.dist(now, later)

    limit_m = _TIE_FACTOR * min(monitor.residual_m for monitor in trusted) + _TIE_FLOOR_M
    tied = [monitor for monitor in trusted if monitor.residual_m <= limit_m]
    best = min(tied, key=preference)
    has_moved = not is_resting and best.residual_m > 0
    if len(tied) > 1 and not has_moved:
        return None
    return best
