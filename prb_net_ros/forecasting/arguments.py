"""Checks of the arguments that callers give the `Predictor`."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from prb_net_ros.arm.arm import Arm
from prb_net_ros.arm.plan import Plan
from prb_net_ros.common.errors import PlanError, SettingError
from prb_net_ros.geometry import poses
from prb_net_ros.geometry.motion import STEP_S
from prb_net_ros.geometry.poses import Floats
from prb_net_ros.geometry.rotations import Array

# The longest horizon, as for the `horizon` parameter.
_LONGEST_S = 60.0
# Candidates times rows of one batch. With shapes and covariances, this many take about 2 GB.
MAX_BATCH_ROWS = 5_000_000
# The memory of a network step, of a waypoint and of a candidate itself, in rows.
_ROWS_A_STEP = 3
_ROWS_A_WAYPOINT = 4
_ROWS_A_CANDIDATE = 10
_MAX_THREADS = 64
_TWO_TURNS_RAD = 4 * math.pi


def forecast_rows(
    horizon_s: float | None, times_s: ArrayLike | None, default_s: float
) -> int | Array:
    """Return the number of 4 ms steps in the horizon, or else the times that were asked for."""
    if times_s is None:
        horizon_s = default_s if horizon_s is None else horizon_s
        if not 0 <= horizon_s <= _LONGEST_S:
            raise SettingError(f"horizon_s must be 0 to {_LONGEST_S:g}, not {horizon_s}")
        return round(float(horizon_s) / STEP_S)
    ahead_s = np.array(times_s, float).ravel()
    is_in_range = len(ahead_s) > 0 and 0 <= ahead_s.min() <= ahead_s.max() <= _LONGEST_S
    if horizon_s is not None or not is_in_range:
        raise SettingError(f"times_s must be 0 to {_LONGEST_S:g} s from now, without horizon_s")
    return ahead_s


def check_threads(threads: int) -> None:
    """Refuse a number of threads that no computer has a use for."""
    if not 1 <= threads <= _MAX_THREADS:
        raise SettingError(f"threads must be 1 to {_MAX_THREADS}, not {threads}")


def check_batch_size(plan: Plan, rows: int | Array, stride: int) -> None:
    """Refuse a batch that would not fit in memory."""
    waypoints, candidates, _ = plan.values.shape
    if isinstance(rows, int):
        output_rows = float(rows)
    else:
        steps = rows.max() / STEP_S / stride
        output_rows = len(rows) + _ROWS_A_STEP * steps
    size = candidates * (output_rows + _ROWS_A_WAYPOINT * waypoints + _ROWS_A_CANDIDATE)
    if size > MAX_BATCH_ROWS:
        raise PlanError(
            f"{candidates:,} candidates need {size:,.0f} rows, over the limit of "
            f"{MAX_BATCH_ROWS:,} for one batch; split it, or ask for fewer times_s"
        )


def angles_and_rates(joints: Sequence[float] | None, count: int) -> Floats | None:
    """Return the arm's angles followed by its rates, which are zero if they were not given."""
    if joints is None:
        return None
    values = floats("joints", joints, count, 2 * count)
    if len(values) == count:
        values += (0.0,) * count
    if not math.isfinite(sum(values)):
        raise SettingError(f"joints must be finite, not {values}; leave out unknown ones")
    return values


def pose_from_joints(
    joints: Sequence[float] | None, arm: Arm, tool: Floats
) -> tuple[Floats, Floats | None]:
    """Return the pose of the frame at `tool` in the flange, and the joints.

    Joints that are not finite are a bad sample, and give a pose that the predictor skips.
    """
    if joints is None:
        raise SettingError("add_robot needs a pose or joints")
    count = arm.joint_count
    values = floats("joints", joints, count, 2 * count)
    if not math.isfinite(sum(values)):
        return (math.nan,) * poses.POSE_SIZE, None
    if max(map(abs, values[:count])) > _TWO_TURNS_RAD:
        raise SettingError("joints exceed two full turns; are they in radians?")
    return poses.compose(arm.flange_pose(values[:count]), tool), values


def tool_pose(tool: Sequence[float] | None) -> Floats | None:
    """Return the tool's xyz xyzw, if it is a pose."""
    if tool is None:
        return None
    pose = floats("tool", tool, poses.POSE_SIZE)
    if not poses.is_valid(pose):
        raise SettingError(f"tool must be finite, with a unit quaternion, not {pose}")
    return pose


def floats(name: str, values: Sequence[float], *counts: int) -> Floats:
    """Return the values as floats, if there are as many as one of `counts`."""
    if len(values) not in counts:
        wanted = " or ".join(map(str, counts))
        raise SettingError(f"{name} must have {wanted} numbers, not {len(values)}")
    return tuple(map(float, values))
