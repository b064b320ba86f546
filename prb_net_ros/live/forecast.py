"""What a forecast offers. Everything but the tip's path is computed when it is asked for."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from prb_net_ros.errors import ModelError
from prb_net_ros.geometry.motion import STEP_S
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.live.trust import UNCORRECTED
from prb_net_ros.model import uncertainty
from prb_net_ros.model.rollout import Rollout

# A tip that was seen this few rows ago is not lost.
_SEEN_ROWS = 30


class Doubt(NamedTuple):
    """The model's table for one source, and the correction from recent misses."""

    table: uncertainty.Table
    scales: Array


@dataclass(frozen=True)
class Forecast:
    """Row 0 is at `time_s`, the newest robot sample; the rows after it are 4 ms apart.

    If only some times were asked for, the rows are those.

    Arrays are in the robot's base frame and SI units, `[row, ...]`, or `[candidate, row, ...]`
    for a batch of plans. `source` is "plan" or the continuation's name; `planned_s` is how far
    ahead the plan reaches, and `blind_s` how long the tip has been unseen.
    """

    time_s: float
    source: str
    planned_s: float
    blind_s: float
    _rollout: Rollout
    _batched: bool
    _recent_speed_m2_s2: float
    _doubts: tuple[Doubt, Doubt] | None

    def _arranged(self, values: Array) -> Array:
        return values.swapaxes(0, 1) if self._batched else values[:, 0]

    @property
    def times_s(self) -> Array:
        """The time that each row is for."""
        return self.time_s + self._rollout.rows.ahead_s

    @property
    def position(self) -> Array:
        """The tip's position."""
        return self._arranged(self._rollout.position)

    @property
    def velocity(self) -> Array:
        """The tip's velocity."""
        return self._arranged(self._rollout.velocity)

    def orientation(self) -> Array:
        """Quaternions xyzw whose x axis follows the rod's end. Twist is not observed."""
        return self._arranged(self._rollout.orientation())

    def shape(self) -> Array | None:
        """The chain's points from base to end, `[..., point, xyz]`; None for a black box."""
        shape = self._rollout.shape()
        return None if shape is None else self._arranged(shape)

    def joints(self) -> tuple[Array, Array]:
        """The chain's angles and rates now: about z, then y, for each joint."""
        q, dq = self._rollout.joints()
        return (q, dq) if self._batched else (q[0], dq[0])

    def _error_scale(self, rows: Array) -> tuple[Array, Array]:
        """What the covariance depends on: the direction from the base, and mean square speed."""
        velocity = self._rollout.on_grid().velocity
        speed = uncertainty.mean_square_speed(self._recent_speed_m2_s2, velocity)
        return self._rollout.from_base(rows * STEP_S), speed[rows]

    def _covariance(self, ahead_s: Array, corrected: bool = True) -> Array:
        if self._doubts is None:
            raise ModelError("this model's uncertainty is not calibrated")
        rows = np.rint(ahead_s / STEP_S).astype(int)
        (direction, speed), (with_plan, without) = self._error_scale(rows), self._doubts
        blind, planned = round(self.blind_s / STEP_S), round(self.planned_s / STEP_S)
        planned_scale, unplanned_scale = (
            (doubt.scales if corrected else UNCORRECTED).take(at, mode="clip")[:, None, None]
            for doubt, at in ((with_plan, rows + blind), (without, rows - planned))
        )
        # The doubt grows from when the tip was last seen, and again from where the plan ends.
        of_rod = with_plan.table.variances(rows + blind, speed)
        of_base = without.table.variances(rows - planned, speed) * (rows >= planned)[:, None, None]
        rod_scale = planned_scale if planned else np.maximum(unplanned_scale, blind > _SEEN_ROWS)
        variances = np.maximum(of_rod * rod_scale, of_base * unplanned_scale)
        return self._arranged(uncertainty.covariance(variances, direction))

    def covariance(self, row: int | None = None) -> Array:
        """The 3×3 covariance of each row's position, or of one row's."""
        ahead_s = self._rollout.rows.ahead_s
        return (
            self._covariance(ahead_s)
            if row is None
            else self._covariance(ahead_s[[row]])[..., 0, :, :]
        )
