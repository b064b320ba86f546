"""Checks of the arguments that callers give the `Predictor`."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from prb_net_ros.base_motion.plan import Plan
from prb_net_ros.errors import PlanError, SettingError
from prb_net_ros.geometry.motion import STEP_S
from prb_net_ros.geometry.poses import Floats
from prb_net_ros.geometry.rotations import Array

# The longest horizon, as for the `horizon` parameter.
_LONGEST_S = 60.0
# Candidates times rows of one batch. With shapes and covariances, this many take about 2 GB.
MAX_BATCH_ROWS = 5_000_000


def forecast_rows(
    horizon_s: float | None, times_s: ArrayLike | None, default_s: float
) -> int | Array:
    """Return the number of 4 ms steps in the horizon, or else the times that were asked for."""
    if times_s is None:
        horizon_s = default_s if horizon_s is None else horizon_s
        if not 0 <= horizon_s <= _LONGEST_S:
            raise SettingError(f"horizon_s must be 0 to {_LONGEST_S:g}, not {horizon_s}")
        return int(round(horizon_s / STEP_S))  # noqa: RUF046
    ahead_s = np.array(times_s, float).ravel()
    if (
        horizon_s is not None
        or not len(ahead_s)
        or not 0 <= ahead_s.min() <= ahead_s.max() <= _LONGEST_S
    ):
        raise SettingError(f"times_s must be 0 to {_LONGEST_S:g} s from now, without horizon_s")
    return ahead_s


def check_batch_size(plan: Plan, rows: int | Array, stride: int) -> None:
    """Refuse a batch that would not fit in memory."""
    points, candidates, _ = plan.values.shape
    # A network step or a waypoint takes about as much memory as this many rows.
    longest = rows if isinstance(rows, int) else len(rows) + 3 * rows.max() / STEP_S / stride
    if (size := candidates * (longest + 4 * points + 10)) > MAX_BATCH_ROWS:
        raise PlanError(
            f"{candidates:,} candidates need {size:,.0f} rows, over the limit of "
            f"{MAX_BATCH_ROWS:,} for one batch; split it, or ask for fewer times_s"
        )


def floats(name: str, values: Sequence[float], *counts: int) -> Floats:
    """Return the values as floats, if there are as many as one of `counts`."""
    if len(values) not in counts:
        wanted = " or ".join(map(str, counts))
        raise SettingError(f"{name} must have {wanted} numbers, not {len(values)}")
    return tuple(map(float, values))
