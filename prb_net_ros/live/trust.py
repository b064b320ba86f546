"""Keeping the 95% regions true, from how the pipeline's own forecasts turned out."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from prb_net_ros.geometry.motion import STEP_S
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.model.uncertainty import CHI2_95

EVERY_S = 0.1
# Forecasts are checked at these times ahead, as far as the horizon goes.
LEADS_S = np.array([0.04, 0.12, 0.28, 0.52, 0.76, 1.0, 2.0, 5.0])
LEAD_ROWS, UNCORRECTED = np.rint(LEADS_S / STEP_S).astype(int), np.ones(1)
# The scale follows the mean of so many checks, of which the model's table stands in for the first.
_MEMORY, _PRIOR_CHECKS = 15, 3
_MOST_SURPRISE, _LEAST_SCALE = 30.0, 0.03
# 95% of a Gaussian's misses lie within this many times their mean.
_OVER_MEAN = CHI2_95 / 3
# Real misses have heavier tails: a margin grows with each that falls outside, and else shrinks.
_OUTSIDE_SHARE, _MARGIN_STEP, _MARGIN_RANGE = 0.04, 0.08, (-1.0, 4.0)


class Situation(NamedTuple):
    """A base at rest may set off at any moment, so its misses are unlike a moving one's."""

    source: str
    resting: bool


class _Promise(NamedTuple):
    time_s: float
    situation: Situation
    lead: int
    position: Array
    precision: Array
    scale: float


class _Record:
    """One situation's recent misses, as the scales that would just have held them."""

    def __init__(self) -> None:
        self._means, self._counts = np.full(len(LEADS_S), 1 / _OVER_MEAN), np.zeros(len(LEADS_S))
        self._log_margin = 0.0
        self.scales = UNCORRECTED

    def add(self, lead: int, needed: float, promised: float) -> None:
        self._counts[lead] += 1
        mean, share = self._means[lead], 1 / min(_MEMORY, self._counts[lead] + _PRIOR_CHECKS)
        self._means[lead] = max(mean + share * (min(needed, _MOST_SURPRISE * mean) - mean), 1e-4)
        margin = self._log_margin + _MARGIN_STEP * ((needed > promised) - _OUTSIDE_SHARE)
        self._log_margin = min(max(margin, _MARGIN_RANGE[0]), _MARGIN_RANGE[1])

    def rescale(self) -> None:
        scales = np.maximum(_OVER_MEAN * math.exp(self._log_margin) * self._means, _LEAST_SCALE)
        self.scales = _at_rows(np.where(self._counts > 0, scales, np.nan))


def last_lead_s(horizon_s: float) -> float:
    """How far a forecast must go to be checked."""
    return float(LEADS_S[max(0, int(LEADS_S.searchsorted(horizon_s, "right")) - 1)])


def _at_rows(scales: Array) -> Array:
    """Between the checks, interpolate. Beyond them, regions only ever grow."""
    known = ~np.isnan(scales)
    leads_s, logs = LEADS_S[known], np.log(scales[known])
    knots_s, values = [0.0, *leads_s, 2.5 * leads_s[-1]], [0.0, *logs, max(logs[-1], 0.0)]
    return np.exp(np.interp(np.arange(0, knots_s[-1] + STEP_S, STEP_S), knots_s, values))


class Trust:
    """Give it a forecast when it `is_due`, and let it `check` what has come to pass."""

    def __init__(self) -> None:
        self._records: dict[Situation, _Record] = {}
        self._promises: list[_Promise] = []
        self._asked_s = -math.inf

    def scales(self, situation: Situation) -> Array:
        """Factors on the variances, by row; the last holds on. Later checks make a new array."""
        record = self._records.get(situation)
        return record.scales if record else UNCORRECTED

    def is_due(self, time_s: float) -> bool:
        """True once every `EVERY_S`."""
        if 0 <= time_s - self._asked_s < EVERY_S:
            return False
        self._asked_s = time_s
        return True

    def promise(
        self, time_s: float, situation: Situation, position: Array, covariance: Array
    ) -> None:
        """Keep the first of a forecast's rows at `LEADS_S`, with the table's own covariances."""
        scales = self.scales(situation).take(LEAD_ROWS[: len(position)], mode="clip")
        rows = enumerate(zip(position, np.linalg.inv(covariance), scales, strict=True))
        self._promises += [_Promise(time_s + LEADS_S[k], situation, k, *row) for k, row in rows]

    def check(self, known_s: float, tip_at: Callable[[float], Array | None]) -> None:
        """Compare the promises that are due by `known_s` with the measured tip."""
        due = [promise for promise in self._promises if promise.time_s <= known_s]
        self._promises = [p for p in self._promises if known_s < p.time_s < known_s + 10]
        for promise in due:
            if (measured := tip_at(promise.time_s)) is not None:
                miss = measured[:3] - promise.position
                record = self._records.setdefault(promise.situation, _Record())
                record.add(
                    promise.lead, float(miss @ promise.precision @ miss) / CHI2_95, promise.scale
                )
        for situation in {promise.situation for promise in due} & self._records.keys():
            self._records[situation].rescale()
