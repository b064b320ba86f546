"""Weighting the ensemble's members by their recent errors.

At each tick, the displacements that a member predicted n steps ago are compared with the measured
ones. Its error is Σₙ |predicted − measured|² / n², so each lead n counts by its mean velocity.
Its score is a fading sum of those errors, and its weight is score⁻³.
"""

from collections import deque

import numpy as np

from prb_net_ros.forecasting.base_motion.continuations.channels import (
    CHANNELS,
    EACH_CHANNEL,
    LAG_S,
    PREDICTED_STEPS,
)
from prb_net_ros.forecasting.base_motion.continuations.members import FIXED_MEMBERS, NAMES
from prb_net_ros.forecasting.base_motion.hypothesis import TICK_S
from prb_net_ros.geometry.rotations import Array

TICKS_A_STEP = round(LAG_S / TICK_S)

# The leads, the memory, the exponent and the cap are empirical, from docs/accuracy.md's motions.
# The leads are about a third, two thirds and the whole of a 1 s forecast.
_LEAD_STEPS = (4, 8, 12)
_MEMORY_S = 2.0
# A member with 1.5 times the best RMS error counts a tenth.
_WEIGHT_EXPONENT = -3.0
# An error counts up to that of the worse fixed member, plus this factor times the better one's.
_CAP_FACTOR = 4.0
# Far below the pose's noise. They keep the scores' ratios defined for an arm that stands still.
_FIRST_SCORE_M2 = 1e-11
_MIN_ERROR_M2 = 1e-14

# `[lead, step]`: a displacement is the sum of the steps up to its lead.
_SUM_UP_TO_LEAD = np.tri(PREDICTED_STEPS)[np.array(_LEAD_STEPS) - 1]


class Weighting:
    """The members' scores, and their predictions until these can be checked."""

    def __init__(self) -> None:
        self._scores_m2 = np.full(len(NAMES), _FIRST_SCORE_M2)
        # For each past tick, the newest first: displacements `[lead, member, channel]`, if any.
        self._predicted: deque[Array | None] = deque(maxlen=TICKS_A_STEP * max(_LEAD_STEPS))

    @property
    def favourite(self) -> str:
        """The name of the member with the least recent error."""
        return NAMES[int(np.argmin(self._scores_m2))]

    def mean(self, predictions: Array) -> Array:
        """Return the weighted mean `[channel, step]` of `predictions[member, channel, step]`."""
        scores_m2 = self._scores_m2.tolist()
        best_m2 = min(scores_m2)
        weights = [(score_m2 / best_m2) ** _WEIGHT_EXPONENT for score_m2 in scores_m2]
        normalised = np.array(weights) / sum(weights)
        flat = predictions.reshape(len(NAMES), -1)
        return np.asarray(normalised.dot(flat).reshape(CHANNELS, PREDICTED_STEPS))

    def skip_tick(self) -> None:
        """Note a tick without predictions, as in a gap of the robot's samples."""
        self._predicted.appendleft(None)

    def update(self, predictions: Array, history: Array) -> None:
        """Score earlier predictions against `history[channel, age in ticks]`, and keep these."""
        errors_m2 = self._errors_m2(history)
        # Without a cap, one wild prediction would shut a good model out for many seconds. The fixed
        # members are never wild, so they show how hard this moment was to predict.
        fixed_m2 = errors_m2[FIXED_MEMBERS].tolist()
        cap_m2 = max(fixed_m2) + _CAP_FACTOR * min(fixed_m2)
        self._scores_m2 *= 1 - TICK_S / _MEMORY_S
        self._scores_m2 += np.minimum(errors_m2, cap_m2) + _MIN_ERROR_M2

        displacements = _SUM_UP_TO_LEAD.dot(predictions.reshape(-1, PREDICTED_STEPS).T)
        self._predicted.appendleft(displacements.reshape(len(_LEAD_STEPS), len(NAMES), CHANNELS))

    def _errors_m2(self, history: Array) -> Array:
        """Return each member's error, over the leads for which there are predictions."""
        errors_m2 = np.zeros(len(NAMES))
        for lead_index, lead_steps in enumerate(_LEAD_STEPS):
            age_ticks = TICKS_A_STEP * lead_steps
            if len(self._predicted) < age_ticks:
                continue
            # The newest entry is already one tick old.
            predicted = self._predicted[age_ticks - 1]
            if predicted is None:
                continue
            measured = history[:, 0] - history[:, age_ticks]
            residuals = predicted[lead_index] - measured
            errors_m2 += (residuals * residuals).dot(EACH_CHANNEL) / lead_steps**2
        return errors_m2
