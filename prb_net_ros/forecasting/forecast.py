"""What a forecast offers. Everything but the tip's path is computed when it is asked for."""

from dataclasses import dataclass

import numpy as np

from prb_net_ros.common.errors import ModelError
from prb_net_ros.forecasting.covariance import ErrorModel, ForecastCovariance
from prb_net_ros.geometry.motion import STEP_S
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.network.rollout import Rollout


@dataclass(frozen=True)
class Forecast:
    """The rod's predicted motion, in the robot's frame and SI units.

    Row 0 is at `time_s`, and the rows after it are 4 ms apart. If only some times were asked for,
    the rows are those. Arrays are `[row, ...]`, or `[candidate, row, ...]` for a batch of plans.

    Attributes:
        time_s: The time of the newest robot sample.
        source: Where the base's future comes from: "plan", or the continuation's name.
        planned_s: How far ahead the plan reaches. 0 without a plan.
        blind_s: How long the tip has been unseen.
    """

    time_s: float
    source: str
    planned_s: float
    blind_s: float
    # The other fields, and `covariance_model`, serve this package and are no promised interface.
    rollout: Rollout
    is_batch: bool
    recent_speed_m2_s2: float
    error_model: ErrorModel | None

    def _arranged(self, values: Array) -> Array:
        """Put the candidate's axis first, in contiguous memory as other libraries expect."""
        return values.swapaxes(0, 1) if self.is_batch else np.ascontiguousarray(values[:, 0])

    @property
    def times_s(self) -> Array:
        """The time that each row is for, on the clock of `time_s`."""
        return self.time_s + self.rollout.rows.ahead_s

    @property
    def position(self) -> Array:
        """The tip's position in metres, `[..., row, xyz]`."""
        return self._arranged(self.rollout.position)

    @property
    def velocity(self) -> Array:
        """The tip's velocity in m/s, `[..., row, xyz]`."""
        return self._arranged(self.rollout.velocity)

    def orientation(self) -> Array:
        """Return `[..., row, xyzw]`, whose x axis follows the rod's end. Twist is not observed."""
        return self._arranged(self.rollout.orientation())

    def shape(self) -> Array | None:
        """Return the chain's points from base to end, `[..., row, point, xyz]`.

        A black-box model has no chain, and gives None.
        """
        shape = self.rollout.shape()
        return None if shape is None else self._arranged(shape)

    def joints(self) -> tuple[Array, Array]:
        """Return the chain's angles in rad and rates in rad/s now: about z, then y, a joint."""
        q, dq = self.rollout.joints()
        return (q, dq) if self.is_batch else (q[0], dq[0])

    def covariance_model(self) -> ForecastCovariance:
        """Return what computes this forecast's covariances."""
        if self.error_model is None:
            raise ModelError("this model's uncertainty is not calibrated")
        return ForecastCovariance(
            self.rollout,
            self.recent_speed_m2_s2,
            self.error_model,
            blind_rows=round(self.blind_s / STEP_S),
            planned_rows=round(self.planned_s / STEP_S),
        )

    def covariance(self, row: int | None = None) -> Array:
        """Return the covariance of the tip's position in m².

        Args:
            row: The only row that is wanted. None gives all of them.

        Returns:
            `[..., row, 3, 3]`, or `[..., 3, 3]` for one row.

        Raises:
            ModelError: The model's file has no tables of errors.
        """
        covariance_model = self.covariance_model()
        rows = np.rint(self.rollout.rows.ahead_s / STEP_S).astype(int)
        if row is None:
            return self._arranged(covariance_model.covariances(rows))
        if self.is_batch:
            return np.asarray(covariance_model.covariances(rows[[row]])[0])
        region = covariance_model.region(int(rows[row]))
        return np.array(region.matrix())
