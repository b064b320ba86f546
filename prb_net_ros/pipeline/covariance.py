"""How far one forecast may be off: the model's tables, corrected by its recent misses."""

import math
from typing import NamedTuple

import numpy as np

from prb_net_ros.geometry import rotations
from prb_net_ros.geometry.motion import STEP_S
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.network import uncertainty
from prb_net_ros.network.rollout import Rollout
from prb_net_ros.network.uncertainty import Region
from prb_net_ros.pipeline.covariance_calibration import scale_at

# A tip that was seen this few rows ago is not lost.
_SEEN_ROWS = 30


def error_scale(rollout: Rollout, recent_m2_s2: float, rows: Array) -> tuple[Array, Array]:
    """What the tables need for these rows: the direction from the base, and mean square speed."""
    speed = uncertainty.mean_square_speed(recent_m2_s2, rollout.on_grid().velocity)
    lever = rollout.knots.lever[np.array(rollout.knot_near(rows * STEP_S), int)]
    return rotations.unit(lever + 1e-12), speed[rows]


class Source(NamedTuple):
    """The model's table for one source of the base's future, and factors on it by row."""

    table: uncertainty.VarianceTable
    scales: Array


class ForecastCovariance(NamedTuple):
    """It grows from when the tip was last seen, and again from where the plan ends."""

    rollout: Rollout
    recent_speed_m2_s2: float
    with_plan: Source
    without: Source
    blind_rows: int
    planned_rows: int

    def covariances(self, rows: Array) -> Array:
        """`[row, candidate, 3, 3]`."""
        direction, speed = error_scale(self.rollout, self.recent_speed_m2_s2, rows)
        blind, planned = self.blind_rows, self.planned_rows
        rod_scale = self.with_plan.scales.take(rows + blind, mode="clip")[:, None, None]
        base_scale = self.without.scales.take(rows - planned, mode="clip")[:, None, None]
        if not planned:
            rod_scale = np.maximum(base_scale, blind > _SEEN_ROWS)
        of_rod = self.with_plan.table.variances(rows + blind, speed) * rod_scale
        of_base = self.without.table.variances(rows - planned, speed) * base_scale
        variances = np.maximum(of_rod, of_base * (rows >= planned)[:, None, None])
        return uncertainty.covariance(variances, direction)

    def region(self, row: int, corrected: bool = True) -> Region:
        """The same for one row of one candidate, in floats, which takes a tenth of the time."""
        rollout, blind, planned = self.rollout, self.blind_rows, self.planned_rows
        velocity = rollout.on_grid().tip_columns(1)[:, : row + 1].ravel()
        travelled = float(velocity.dot(velocity)) * STEP_S
        speed = uncertainty.mean_over(self.recent_speed_m2_s2, travelled, (row + 1) * STEP_S)
        rod_scale = scale_at(self.with_plan.scales, row + blind) if corrected else 1.0
        base_scale = scale_at(self.without.scales, row - planned) if corrected else 1.0
        if not planned:
            rod_scale = max(base_scale, blind > _SEEN_ROWS)
        along, across = self.with_plan.table.at(row + blind, speed, rod_scale)
        if row >= planned:
            of_base = self.without.table.at(row - planned, speed, base_scale)
            along, across = max(along, of_base[0]), max(across, of_base[1])
        x, y, z = rollout.knots.lever[int(rollout.knot_near(row * STEP_S)), 0].tolist()
        size = math.hypot(x, y, z) + 1e-12
        least = uncertainty.LEAST_VARIANCE_M2
        return Region((x / size, y / size, z / size), along + least, across + least)
