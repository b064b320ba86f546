"""Keeping the 95% regions true, from how the pipeline's own forecasts turned out."""

import bisect
import math
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from prb_net_ros.geometry.motion import STEP_S
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.network.uncertainty import CHI2_95, Region

EVERY_S = 0.1
# Forecasts are checked at these times ahead, as far as the horizon goes.
LEADS_S = (0.04, 0.12, 0.28, 0.52, 0.76, 1.0, 2.0, 5.0)
LEAD_ROWS = tuple(round(lead_s / STEP_S) for lead_s in LEADS_S)
_UNCORRECTED = np.ones(1)
# The scale follows the mean of so many checks, of which the model's table stands in for the first.
_MEMORY, _PRIOR_CHECKS = 15, 3
_MOST_SURPRISE, _LEAST_SCALE = 30.0, 0.03
# 95% of a Gaussian's misses lie within this many times their mean.
_OVER_MEAN = CHI2_95 / 3
# Real misses have heavier tails: a margin grows with each that falls outside, and else shrinks.
_OUTSIDE_SHARE, _MARGIN_STEP, _MARGIN_RANGE = 0.04, 0.08, (-1.0, 4.0)


class CalibrationKey(NamedTuple):
    """A base at rest may set off at any moment, so its misses are unlike a moving one's."""

    source: str
    resting: bool


class _Promise(NamedTuple):
    time_s: float
    situation: CalibrationKey
    lead: int
    position: list[float]
    region: Region
    scale: float


class _Record:
    """One situation's recent misses, as the scales that would just have held them."""

    def __init__(self) -> None:
        self._means, self._counts = [1 / _OVER_MEAN] * len(LEADS_S), [0] * len(LEADS_S)
        self._log_margin = 0.0
        self.scales = _UNCORRECTED

    def add(self, lead: int, needed: float, promised: float) -> None:
        self._counts[lead] += 1
        mean, share = self._means[lead], 1 / min(_MEMORY, self._counts[lead] + _PRIOR_CHECKS)
        self._means[lead] = max(mean + share * (min(needed, _MOST_SURPRISE * mean) - mean), 1e-4)
        margin = self._log_margin + _MARGIN_STEP * ((needed > promised) - _OUTSIDE_SHARE)
        self._log_margin = min(max(margin, _MARGIN_RANGE[0]), _MARGIN_RANGE[1])

    def rescale(self) -> None:
        """Between the checks, interpolate. Beyond them, regions only ever grow."""
        factor = _OVER_MEAN * math.exp(self._log_margin)
        leads = tuple(lead for lead, count in enumerate(self._counts) if count)
        logs = [math.log(max(factor * self._means[lead], _LEAST_SCALE)) for lead in leads]
        self.scales = np.exp(_interpolation(leads).dot([*logs, max(logs[-1], 0.0)]))


@lru_cache(maxsize=16)
def _interpolation(leads: tuple[int, ...]) -> Array:
    """`[row, knot]`, from zero now through knots at these leads and one well beyond them."""
    knots_s = [0.0, *(LEADS_S[lead] for lead in leads), 2.5 * LEADS_S[leads[-1]]]
    rows_s = np.arange(0, knots_s[-1] + STEP_S, STEP_S)
    return np.transpose([np.interp(rows_s, knots_s, unit) for unit in np.eye(len(knots_s))[1:]])


def scale_at(scales: Array, row: int) -> float:
    """One row's entry of `CovarianceCalibration.scales`."""
    return float(scales.item(min(max(row, 0), len(scales) - 1)))


def last_lead_s(horizon_s: float) -> float:
    """How far a forecast must go to be checked."""
    return LEADS_S[max(0, bisect.bisect_right(LEADS_S, horizon_s) - 1)]


class CovarianceCalibration:
    """Give it a forecast when it `is_due`, and let it `check` what has come to pass."""

    def __init__(self) -> None:
        self._records: dict[CalibrationKey, _Record] = {}
        self._promises: list[_Promise] = []
        self._asked_s = -math.inf

    def scales(self, situation: CalibrationKey) -> Array:
        """Factors on the variances, by row; the last holds on. Later checks make a new array."""
        record = self._records.get(situation)
        return record.scales if record else _UNCORRECTED

    def is_due(self, time_s: float) -> bool:
        """True once every `EVERY_S`."""
        if 0 <= time_s - self._asked_s < EVERY_S:
            return False
        self._asked_s = time_s
        return True

    def promise(
        self,
        time_s: float,
        situation: CalibrationKey,
        lead: int,
        position: list[float],
        region: Region,
    ) -> None:
        """Keep a forecast's row at one of `LEADS_S`, with the table's own region."""
        scale = scale_at(self.scales(situation), LEAD_ROWS[lead])
        due_s = time_s + LEADS_S[lead]
        self._promises.append(_Promise(due_s, situation, lead, position, region, scale))

    def check(self, known_s: float, tip_at: Callable[[float], Array | None]) -> None:
        """Compare the promises that are due by `known_s` with the measured tip."""
        due = [promise for promise in self._promises if promise.time_s <= known_s]
        self._promises = [p for p in self._promises if known_s < p.time_s < known_s + 10]
        for promise in due:
            if (measured := tip_at(promise.time_s)) is not None:
                residual = [
                    x - y for x, y in zip(measured.tolist(), promise.position, strict=False)
                ]
                if promise.situation not in self._records:
                    self._records[promise.situation] = _Record()
                needed = promise.region.chi2(residual) / CHI2_95
                self._records[promise.situation].add(promise.lead, needed, promise.scale)
        for situation in {promise.situation for promise in due} & self._records.keys():
            self._records[situation].rescale()
