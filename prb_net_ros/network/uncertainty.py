"""The size of a forecast's error, as calibrated on data that the model was not trained on.

Variance along and across the line from base to tip is `floor + gain * speed²`, tabulated over
the time since the tip was last measured. `speed²` is a mean over the recent motion of tip
and base and the forecast so far, which lets one table serve gentle and violent motion.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from prb_net_ros.geometry.motion import STEP_S
from prb_net_ros.geometry.poses import Floats
from prb_net_ros.geometry.rotations import Array

PLANNED = "plan"
# The 95% quantile of χ² with three degrees of freedom.
CHI2_95 = 7.815
# New motions differ from the calibration's, so regions that hold just 95% there hold too few.
_CALIBRATED_FRACTION = 0.975
# The recent measured speed counts as this many seconds of the forecast's.
_PAST_WEIGHT_S = 1.0
# A floor of 0.1 mm keeps every covariance invertible.
MIN_VARIANCE_M2 = 1e-8


def mean_over(recent_m2_s2: float, travelled_m2_s: Any, elapsed_s: Any) -> Any:
    """The mean square speed of the recent motion, and of a forecast with this ∫ speed² dt."""
    return (_PAST_WEIGHT_S * recent_m2_s2 + travelled_m2_s) / (_PAST_WEIGHT_S + elapsed_s)


def mean_square_speed(recent_m2_s2: float, velocity: Array) -> Array:
    """Return the running mean of |v|² at each row of `velocity[row, ..., xyz]`."""
    travelled = np.cumsum(np.einsum("...i,...i->...", velocity, velocity), axis=0) * STEP_S
    elapsed_s = np.arange(1, len(velocity) + 1) * STEP_S
    return np.asarray(mean_over(recent_m2_s2, travelled.T, elapsed_s)).T


class VarianceTable:
    """Variance = floor + gain × mean square speed, for a plan or one continuation."""

    def __init__(self, stored: dict[str, list[Any]]) -> None:
        steps = round(stored["time_s"][-1] / STEP_S)
        grid_s = np.arange(steps + 1) * STEP_S
        roots = np.sqrt(np.hstack([stored["floor_m2"], stored["gain_s2"]]))
        rows = [np.interp(grid_s, stored["time_s"], column) ** 2 for column in roots.T]
        self._rows = np.transpose(rows).reshape(-1, 2, 1, 2)

    def variances(self, rows: Array, speed_m2_s2: Array) -> Array:
        """`[row, candidate, along or across]`. Rows past the table's end take its last entry."""
        entries = self._rows.take(rows, axis=0, mode="clip")
        return np.asarray(entries[:, 0] + entries[:, 1] * speed_m2_s2[..., None])

    def at(self, row: int, speed_m2_s2: float) -> tuple[float, float]:
        """Return one row's variances, along and across."""
        (floor,), (gain,) = self._rows[min(row, len(self._rows) - 1)].tolist()
        return floor[0] + gain[0] * speed_m2_s2, floor[1] + gain[1] * speed_m2_s2


class Region(NamedTuple):
    """One covariance, as its variances along and across a unit vector."""

    direction: Floats
    along_m2: float
    across_m2: float

    def matrix(self) -> list[list[float]]:
        """Return the covariance as 3×3."""
        x, y, z = self.direction
        more = self.along_m2 - self.across_m2
        across = self.across_m2
        xy = more * x * y
        xz = more * x * z
        yz = more * y * z
        return [
            [more * x * x + across, xy, xz],
            [xy, more * y * y + across, yz],
            [xz, yz, more * z * z + across],
        ]

    def squares(self, error_m: Sequence[float]) -> tuple[float, float]:
        """Return an error's square along the direction, and its mean square per axis across."""
        x, y, z = error_m
        i, j, k = self.direction
        along = (x * i + y * j + z * k) ** 2
        return along, (x * x + y * y + z * z - along) / 2

    def chi2(self, error_m: Sequence[float]) -> float:
        """Return an error's squared Mahalanobis length."""
        along, across = self.squares(error_m)
        return along / self.along_m2 + 2 * across / self.across_m2


def covariance(variances: Array, direction: Array) -> Array:
    """3×3 matrices from the variances along and across unit vectors."""
    along = variances[..., :1, None]
    across = variances[..., 1:, None]
    outer = direction[..., :, None] * direction[..., None, :]
    return np.asarray((across + MIN_VARIANCE_M2) * np.eye(3) + (along - across) * outer)


def fit(time_s: Array, errors: Array, direction: Array, speed_m2_s2: Array) -> dict[str, list[Any]]:
    """Return the table of variance = gain · (knee + speed²) that fits some forecasts' errors.

    Args:
        time_s: `[time]`: the leads.
        errors: `[forecast, time, xyz]`, in metres.
        direction: Of the same shape: unit vectors from the base to the tip.
        speed_m2_s2: `[forecast, time]`: the mean square speed.
    """
    along_m2 = (errors * direction).sum(-1) ** 2
    across_m2 = ((errors**2).sum(-1) - along_m2) / 2
    squares_m2 = np.stack([along_m2, across_m2], -1) + 1e-10

    # For each lead, take the likeliest of many knees, each with its likeliest gain.
    knees = np.geomspace(1e-3, 1, 25) * max(speed_m2_s2.mean(), 1e-6)
    shapes = knees[:, None, None, None] + speed_m2_s2[..., None]
    gains = (squares_m2 / shapes).mean(1, keepdims=True)
    best = np.log(gains * shapes).sum((1, 3)).argmin(0)
    gain = gains[best, 0, np.arange(len(time_s))]
    knee = knees[best, None]

    # Scale the gain so that the regions hold the wanted fraction. Two axes lie across the rod.
    chi2 = (squares_m2 / (gain * (knee + speed_m2_s2[..., None]))) @ [1, 2]
    gain = gain * np.quantile(chi2, _CALIBRATED_FRACTION, axis=0)[:, None] / CHI2_95

    # A region never shrinks with the lead.
    return {
        "time_s": time_s.tolist(),
        "floor_m2": np.maximum.accumulate(gain * knee).tolist(),
        "gain_s2": np.maximum.accumulate(gain).tolist(),
    }


def tables(stored: dict[str, dict[str, list[Any]]]) -> dict[str, VarianceTable]:
    """Return the tables by source. `auto` starts from `swing`'s and is calibrated online."""
    found = {source: VarianceTable(table) for source, table in stored.items()}
    return {"auto": found["swing"], **found} if found else {}
