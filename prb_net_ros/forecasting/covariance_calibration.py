"""Online calibration of the covariance, from how the pipeline's own forecasts turned out.

For each lead time, it keeps running sums of the squared error e² and of the model's tabulated
variance T. The calibrated variance is a T + b, whose mean is a margin times the mean of e².
"""

import bisect
import math
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from prb_net_ros.geometry.motion import STEP_S
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.network.uncertainty import CHI2_95, PLANNED, Region
from prb_net_ros.settings import AUTO

# One forecast is checked this often, at these lead times as far as the horizon goes.
EVERY_S = 0.1
LEADS_S = (0.04, 0.12, 0.28, 0.52, 0.76, 1.0, 2.0, 5.0)
LEAD_ROWS = tuple(round(lead_s / STEP_S) for lead_s in LEADS_S)
# The constants below are the result of a search for a coverage of 93 to 98% with the smallest
# regions, on the real and simulated motions of docs/accuracy.md.

# Errors are forgotten over this time.
_MEMORY_S = 3.3
# The prior counts as this many checks.
_PRIOR_CHECKS = 0.7
# The prior for `auto` is this fraction of the table that it borrows from `swing`.
_AUTO_FRACTION = 0.22
# Without a plan, a move may start at any moment. For that, the prior adds (this · length · lead²)²
# across the rod, with the lead counted up to one second.
_ONSET_1_S2 = 0.073
# Along the rod, it adds this fraction of that.
_ONSET_ALONG = 0.3
# This fraction of the variance follows the table, and the rest is constant. The start of a move
# errs far more than the table says for its low speed. A factor that covered that would make the
# regions huge once the arm is fast.
_TABLE_FRACTION = 0.5
# The largest factor on the table.
_MAX_SCALE = 0.82
# Each lead has a margin, which adapts until this fraction of the errors falls outside the region.
_OUTSIDE_FRACTION = 0.04
# An error outside raises the margin's logarithm by about this step.
_MARGIN_STEP = 0.24
# The margin's range bounds a region's size.
_MARGIN_RANGE = (0.35, 5.9)
_FIRST_MARGINS = 0.8 + 0.5 * np.minimum(LEADS_S, 1)


class CalibrationKey(NamedTuple):
    """Forecasts whose errors are alike. A base at rest may set off at any moment."""

    source: str
    resting: bool


class _PendingCheck(NamedTuple):
    time_s: float
    key: CalibrationKey
    lead: int
    position: list[float]
    tabulated: Region
    published: Region


class _Statistics:
    """One key's sums, as `[lead, count or e² or T, along or across]`."""

    def __init__(self, source: str, length_m: float) -> None:
        self.sums = np.zeros((len(LEADS_S), 3, 2))
        self._margins = _FIRST_MARGINS.copy()
        onset_1_s2 = 0.0 if source == PLANNED else _ONSET_1_S2
        onset_m = onset_1_s2 * length_m * np.minimum(LEADS_S, 1) ** 2
        scale = np.full((len(LEADS_S), 2), _AUTO_FRACTION if source == AUTO else 1.0)
        self._prior = np.hstack([scale, np.outer(onset_m**2, [_ONSET_ALONG, 1])])
        self.age(0.0)

    def add(self, check: _PendingCheck, error_m: list[float]) -> None:
        tabulated = check.tabulated
        variances_m2 = tabulated.along_m2, tabulated.across_m2
        self.sums[check.lead] += (1, 1), tabulated.squares(error_m), variances_m2
        outside = 1.0 if check.published.chi2(error_m) > CHI2_95 else 0.0
        margin = self._margins[check.lead] * math.exp(_MARGIN_STEP * (outside - _OUTSIDE_FRACTION))
        self._margins[check.lead] = min(max(margin, _MARGIN_RANGE[0]), _MARGIN_RANGE[1])

    def age(self, elapsed_s: float) -> None:
        """Forget a little, and compute the coefficients of every row."""
        self.sums *= math.exp(-elapsed_s / _MEMORY_S)
        checked_leads = int(np.count_nonzero(self.sums[:, 0, 0]))
        leads = max(LEADS_S.index(1.0) + 1, checked_leads)
        count, squares, tabulated = self.sums[:leads].swapaxes(0, 1)
        wanted = self._margins[:leads, None] * squares
        scale = np.minimum(_TABLE_FRACTION * wanted / (tabulated + 1e-30), _MAX_SCALE)
        learned = np.hstack([count * scale, wanted - scale * tabulated])
        # Now, and past the last lead, the table counts in full.
        knots = np.tile([1.0, 1.0, 0.0, 0.0], (leads + 2, 1))
        prior = _PRIOR_CHECKS * self._prior[:leads]
        knots[1:-1] = (learned + prior) / (count[:, :1] + _PRIOR_CHECKS)
        knots[-1, 2:] = knots[-2, 2:]
        # Standard deviations are interpolated, and not variances.
        by_row = _interpolation(leads).dot(np.sqrt(knots)) ** 2
        self.coefficients: Array = by_row.reshape(-1, 2, 2)


@lru_cache(maxsize=16)
def _interpolation(leads: int) -> Array:
    """Return `[row, knot]`, for knots now, at so many leads, and well beyond them."""
    knots_s = [0.0, *LEADS_S[:leads], 2.5 * LEADS_S[leads - 1]]
    rows_s = np.arange(0, knots_s[-1] + STEP_S, STEP_S)
    unit_vectors = np.eye(len(knots_s))
    weights_by_knot = [np.interp(rows_s, knots_s, unit) for unit in unit_vectors]
    return np.transpose(weights_by_knot)


def last_lead_s(horizon_s: float) -> float:
    """Return the longest lead time that is checked within this horizon."""
    return LEADS_S[max(0, bisect.bisect_right(LEADS_S, horizon_s) - 1)]


class CovarianceCalibration:
    """Scales the covariance to recent errors.

    When it `is_due`, `add` a forecast's rows and let it `check` the earlier ones.
    """

    def __init__(self, length_m: float) -> None:
        self._length_m = length_m
        self._statistics: dict[CalibrationKey, _Statistics] = {}
        self._pending: list[_PendingCheck] = []
        self._asked_s = -math.inf
        self._aged_s = -math.inf

    def coefficients(self, key: CalibrationKey) -> Array:
        """Return `[row, a or b, along or across]`. The last row holds for all later ones."""
        return self._of(key).coefficients

    def _of(self, key: CalibrationKey) -> _Statistics:
        if (statistics := self._statistics.get(key)) is None:
            statistics = _Statistics(key.source, self._length_m)
            self._statistics[key] = statistics
        return statistics

    def is_due(self, time_s: float) -> bool:
        """Return True once every `EVERY_S`."""
        if 0 <= time_s - self._asked_s < EVERY_S:
            return False
        self._asked_s = time_s
        return True

    def add(
        self,
        time_s: float,
        key: CalibrationKey,
        lead: int,
        position: list[float],
        regions: tuple[Region, Region],
    ) -> None:
        """Keep a forecast's row at one of `LEADS_S`, with its tabulated and published regions."""
        self._pending.append(_PendingCheck(time_s + LEADS_S[lead], key, lead, position, *regions))

    def discard(self, source: str) -> None:
        """Leave this source's forecasts unchecked, because the arm did something else."""
        self._pending = [check for check in self._pending if check.key.source != source]

    def check(self, known_s: float, tip_at: Callable[[float], Array | None]) -> None:
        """Compare the rows that are due by `known_s` with the measured tip."""
        # After a restart, the tip has not been seen yet.
        if not math.isfinite(known_s):
            self._pending.clear()
            return
        due = [check for check in self._pending if check.time_s <= known_s]
        self._pending = [c for c in self._pending if known_s < c.time_s < known_s + 10]
        elapsed_s = min(max(known_s - self._aged_s, 0.0), _MEMORY_S)
        self._aged_s = known_s
        for check in due:
            if (measured := tip_at(check.time_s)) is not None:
                error_m = [x - y for x, y in zip(measured.tolist(), check.position, strict=False)]
                self._of(check.key).add(check, error_m)
        for statistics in self._statistics.values():
            if statistics.sums[0, 0, 0] > 0.01 * _PRIOR_CHECKS:
                statistics.age(elapsed_s)
