"""What a forecast offers. Everything but the tip's path is computed when it is asked for."""

from dataclasses import dataclass

import numpy as np

from prb_net_ros.errors import ModelError
from prb_net_ros.geometry.motion import STEP_S
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.network.rollout import Rollout
from prb_net_ros.pipeline.covariance import ErrorModel, ForecastCovariance


@dataclass(frozen=True)
class Forecast:
    """Row 0 is at `time_s`, the newest robot sample; the rows after it are 4 ms apart.

    If only some times were asked for, the rows are those.

    Arrays are in the robot's frame and SI units, `[row, ...]`, or `[candidate, row, ...]`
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
    _errors: ErrorModel | None

    def _arranged(self, values: Array) -> Array:
        """Put the candidate's axis first, in contiguous memory as other libraries expect."""
        return values.swapaxes(0, 1) if self._batched else np.ascontiguousarray(values[:, 0])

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

    def _covariance_model(self) -> ForecastCovariance:
        if self._errors is None:
            raise ModelError("this model's uncertainty is not calibrated")
        rows = round(self.blind_s / STEP_S), round(self.planned_s / STEP_S)
        return ForecastCovariance(self._rollout, self._recent_speed_m2_s2, self._errors, *rows)

    def covariance(self, row: int | None = None) -> Array:
        """The 3×3 covariance of each row's position, or of one row's."""
        covariance_model = self._covariance_model()
        rows = np.rint(self._rollout.rows.ahead_s / STEP_S).astype(int)
        if row is None:
            return self._arranged(covariance_model.covariances(rows))
        if self._batched:
            return np.asarray(covariance_model.covariances(rows[[row]])[0])
        return np.array(covariance_model.region(int(rows[row])).matrix())
