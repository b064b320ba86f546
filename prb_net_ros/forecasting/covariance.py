"""The covariance of one forecast: the model's tables, calibrated online and bounded."""

import math
from typing import NamedTuple

import numpy as np

from prb_net_ros.geometry import rotations
from prb_net_ros.geometry.motion import STEP_S
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.network import uncertainty
from prb_net_ros.network.rollout import Rollout
from prb_net_ros.network.uncertainty import Region

# A tip that was seen this few rows ago is not lost.
_SEEN_ROWS = 30
# A rod hardly stretches, so along it the open-loop variance is this fraction of that across it.
_OPEN_LOOP_ALONG = 0.16
# The tip stays within the arm's reach plus the rod's length of the shoulder. Points all over that
# ball lie within the 95% region if √trace is this fraction of its radius. A metre is the most that
# a controller can make use of.
_ARM_REACH_M = 0.9
_FRACTION_OF_REACH = 0.45
_MAX_M = 0.99


def largest_trace_m2(length_m: float) -> float:
    """Return the bound on the trace of every covariance, for a rod of this length."""
    return min(_FRACTION_OF_REACH * (_ARM_REACH_M + length_m), _MAX_M) ** 2


def error_scale(rollout: Rollout, recent_m2_s2: float, rows: Array) -> tuple[Array, Array]:
    """Return the tables' inputs at these rows: direction from the base, and mean square speed."""
    speed = uncertainty.mean_square_speed(recent_m2_s2, rollout.on_grid().velocity)
    knots = np.array(rollout.knot_near(rows * STEP_S), int)
    lever = rollout.knots.lever[knots]
    return rotations.unit(lever + 1e-12), speed[rows]


class CalibratedTable(NamedTuple):
    """A model's table T with the online coefficients of a T + b."""

    table: uncertainty.VarianceTable
    coefficients: Array

    def variances(self, rows: Array, speed_m2_s2: Array) -> Array:
        """Return `[row, candidate, along or across]`."""
        by_row = self.coefficients.take(rows, 0, mode="clip")
        scale = by_row[:, None, 0]
        floor = by_row[:, None, 1]
        return np.asarray(self.table.variances(rows, speed_m2_s2) * scale + floor)

    def at(self, row: int, speed_m2_s2: float) -> tuple[float, float]:
        """Return the same for one row of one candidate."""
        along, across = self.table.at(row, speed_m2_s2)
        scale, floor = self.coefficients[min(row, len(self.coefficients) - 1)].tolist()
        return along * scale[0] + floor[0], across * scale[1] + floor[1]


class ErrorModel(NamedTuple):
    """The errors with a plan and without, and the floor and gain of `open_loop_variance`."""

    with_plan: CalibratedTable
    without: CalibratedTable
    open_loop: tuple[float, float]
    largest_trace_m2: float


class ForecastCovariance(NamedTuple):
    """The rod's part grows from when the tip was last seen, and the base's from the plan's end."""

    rollout: Rollout
    recent_speed_m2_s2: float
    errors: ErrorModel
    blind_rows: int
    planned_rows: int

    def covariances(self, rows: Array) -> Array:
        """Return `[row, candidate, 3, 3]`."""
        direction, speed = error_scale(self.rollout, self.recent_speed_m2_s2, rows)
        errors = self.errors
        blind = self.blind_rows
        planned = self.planned_rows
        # Without a plan, the base's table includes the errors of a rod that is being seen.
        variances = errors.without.variances(rows - planned, speed)
        variances[rows < planned] = 0
        if planned or blind > _SEEN_ROWS:
            variances = np.maximum(variances, errors.with_plan.variances(rows + blind, speed))
        if any(errors.open_loop):
            floor_m2, gain_s2 = errors.open_loop
            variances += (floor_m2 + gain_s2 * speed[..., None]) * (_OPEN_LOOP_ALONG, 1.0)
        traces = variances.dot([[1.0], [2.0]])
        variances *= errors.largest_trace_m2 / np.maximum(traces, errors.largest_trace_m2)
        return uncertainty.covariance(variances, direction)

    def _speed(self, row: int) -> float:
        velocity = self.rollout.on_grid().tip_columns(1)[:, : row + 1].ravel()
        travelled = float(velocity.dot(velocity)) * STEP_S
        return float(uncertainty.mean_over(self.recent_speed_m2_s2, travelled, (row + 1) * STEP_S))

    def _published(self, row: int, speed_m2_s2: float) -> Region:
        errors = self.errors
        blind = self.blind_rows
        planned = self.planned_rows
        along = 0.0
        across = 0.0
        if planned or blind > _SEEN_ROWS:
            along, across = errors.with_plan.at(row + blind, speed_m2_s2)
        if row >= planned:
            of_base = errors.without.at(row - planned, speed_m2_s2)
            along = max(along, of_base[0])
            across = max(across, of_base[1])
        floor_m2, gain_s2 = errors.open_loop
        open_loop_m2 = floor_m2 + gain_s2 * speed_m2_s2
        along = along + _OPEN_LOOP_ALONG * open_loop_m2
        across = across + open_loop_m2
        scale = errors.largest_trace_m2 / max(along + 2 * across, errors.largest_trace_m2)
        rollout = self.rollout
        least = uncertainty.MIN_VARIANCE_M2
        knot = int(rollout.knot_near(row * STEP_S))
        x, y, z = rollout.knots.lever[knot, 0].tolist()
        size = math.hypot(x, y, z) + 1e-12
        return Region((x / size, y / size, z / size), scale * along + least, scale * across + least)

    def region(self, row: int) -> Region:
        """Return the same for one row of one candidate, in floats, in a tenth of the time."""
        return self._published(row, self._speed(row))

    def tabulated_and_published(self, row: int) -> tuple[Region, Region]:
        """Return a row's region as the model's table alone has it, and `region`."""
        speed = self._speed(row)
        source = self.errors.with_plan if self.planned_rows else self.errors.without
        published = self._published(row, speed)
        along, across = source.table.at(row, speed)
        least = uncertainty.MIN_VARIANCE_M2
        return Region(published.direction, along + least, across + least), published
