"""A review's data, in the robot's frame. Times are seconds from the recording's start."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline

from prb_net_ros.arm.arm import Arm
from prb_net_ros.common.health import Finding
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.network.model import Model
from prb_net_ros.network.uncertainty import CHI2_95

# Of a forecast's rows, so many are kept.
_KEPT_ROWS = 51
# The tip is not known within a gap that is longer than this, and than so many usual steps.
_MAX_GAP_S = 0.05
_MAX_GAP_STEPS = 2.5


def kept_rows(count: int) -> Array:
    """Return the numbers of evenly spread rows, with the first and the last."""
    return np.linspace(0, count - 1, min(count, _KEPT_ROWS)).round().astype(int)


def _rms(lengths: Array) -> float:
    return float(np.sqrt(np.nanmean(lengths**2)))


class MeasuredTip:
    """The marker's `points_m[sample, xyz]` at rising `times_s`."""

    def __init__(self, times_s: Array, points_m: Array) -> None:
        self.times_s = times_s
        self.points_m = points_m
        self._spline = CubicSpline(times_s, points_m) if len(times_s) > 1 else None

    def at(self, times_s: Array) -> Array:
        """Return `[..., xyz]`, with NaN where the marker was not seen."""
        if self._spline is None:
            return np.full((*times_s.shape, 3), np.nan)
        steps_s = np.diff(self.times_s)
        max_gap_s = max(_MAX_GAP_S, _MAX_GAP_STEPS * float(np.median(steps_s)))
        steps = np.digitize(times_s, self.times_s[1:-1])
        is_seen = steps_s[steps] <= max_gap_s
        is_seen &= (self.times_s[0] <= times_s) & (times_s <= self.times_s[-1])
        return np.where(is_seen[..., None], self._spline(times_s), np.nan)


class Prediction(NamedTuple):
    """One forecast's `points_m[row, xyz]` for `times_s[row]`. Not each source tells the rest."""

    made_s: float
    times_s: Array
    points_m: Array
    covariances_m2: Array | None = None
    has_plan: bool | None = None


@dataclass(frozen=True)
class Forecasts:
    """The fields of many a `Prediction` from one source, with a leading axis of forecasts."""

    name: str
    tip: MeasuredTip
    made_s: Array
    times_s: Array
    points_m: Array
    covariances_m2: Array | None = None
    has_plan: Array | None = None

    @classmethod
    def of(cls, name: str, tip: MeasuredTip, predictions: Sequence[Prediction]) -> Forecasts:
        """Stack predictions that have as many rows each."""
        made_s, times_s, points_m, covariances_m2, has_plan = zip(*predictions, strict=True)
        return cls(
            name,
            tip,
            np.array(made_s),
            np.array(times_s),
            np.array(points_m),
            None if covariances_m2[0] is None else np.array(covariances_m2),
            None if has_plan[0] is None else np.array(has_plan),
        )

    @property
    def horizon_s(self) -> float:
        """How far ahead the last row usually is."""
        return round(float(np.median(self.times_s[:, -1] - self.made_s)), 3)

    @cached_property
    def errors_m(self) -> Array:
        """Forecast minus marker, `[forecast, row, xyz]`, or NaN where that is not known.

        A forecast that outlasts the recording has none, since only its easy rows would count.
        """
        errors_m = self.points_m - self.tip.at(self.times_s)
        if len(self.tip.times_s):
            errors_m[self.times_s[:, -1] > self.tip.times_s[-1]] = np.nan
        return errors_m

    @cached_property
    def distances_m(self) -> Array:
        """The errors' lengths, `[forecast, row]`."""
        return np.linalg.norm(self.errors_m, axis=-1)

    @cached_property
    def is_inside(self) -> Array | None:
        """Whether the marker is in the 95% region, eᵀ C⁻¹ e < χ², as `[forecast, row]`."""
        if self.covariances_m2 is None:
            return None
        errors_m = np.nan_to_num(self.errors_m)
        weighted = np.linalg.solve(self.covariances_m2, errors_m[..., None])[..., 0]
        return np.asarray((weighted * errors_m).sum(-1) < CHI2_95)

    def end_radii_m(self) -> Array | None:
        """Return the longest half-axis of each last row's 95% region, √(χ² λ_max)."""
        if self.covariances_m2 is None:
            return None
        return np.sqrt(CHI2_95 * np.linalg.eigvalsh(self.covariances_m2[:, -1])[:, -1])

    def scores(self, chosen: Array | slice = slice(None)) -> dict[str, float]:
        """Return the scores of the chosen forecasts, under `LiveRun`'s names; none if unseen."""
        distances_m = self.distances_m[chosen]
        is_known = np.isfinite(distances_m)
        if not is_known[:, -1].any():
            return {}
        scores = {}
        if distances_m.shape[1] > 1:
            scores["position_rmse_m"] = _rms(distances_m)
        scores["end_rmse_m"] = _rms(distances_m[:, -1])
        scores["end_worst_m"] = float(np.nanmax(distances_m[:, -1]))
        if self.is_inside is not None:
            scores["coverage_95"] = float(self.is_inside[chosen][is_known].mean())
        return scores


class Fault(NamedTuple):
    """A finding that was up from `first_s` to `last_s`."""

    finding: Finding
    first_s: float
    last_s: float

    @property
    def name(self) -> str:
        """Its source and its code, such as "tip.lost"."""
        return f"{self.finding.source}.{self.finding.code}"


class Frames(NamedTuple):
    """The rod's `rods_m[frame, point, xyz]` from the clamp on, and any `joints_rad[frame]`."""

    times_s: Array
    rods_m: Array
    joints_rad: Array | None


@dataclass
class Review:
    """What a model made of a recording.

    Attributes:
        name: The recording's.
        forecasts: The model's own. None if it could make none.
        reach_m: The marker's median distance from the clamp; NaN if it was never seen.
        recorded: Those that a node published at the time, by topic.
        warnings: Sentences for the user, about the recording.
        notes: Sentences that say what was used.
    """

    name: str
    model: Model
    arm: Arm
    frames: Frames
    forecasts: Forecasts | None
    reach_m: float
    faults: list[Fault] = field(default_factory=list)
    recorded: list[Forecasts] = field(default_factory=list)
    is_trained_on: bool = False
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
