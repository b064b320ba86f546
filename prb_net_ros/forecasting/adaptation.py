"""What the node learns while it runs: how the rod's frequency and rest differ from its model's.

Both matter most for small swings. A clamp that has been tightened anew changes the frequency by a
few percent, and any model has the rod rest a few millimetres off.
"""

from collections import deque
from typing import NamedTuple

import numpy as np

from prb_net_ros.geometry.motion import BaseAt
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.network.card import Card
from prb_net_ros.network.detuning import path_change_m
from prb_net_ros.network.knots import Knots
from prb_net_ros.network.model import Model, RodState
from prb_net_ros.network.rollout import Correction

# The candidates, as fractions of the model's frequency. Further off, the rod needs a new fit.
_DETUNINGS = np.linspace(-0.06, 0.06, 49)
_AS_FITTED = len(_DETUNINGS) // 2
# Each new forecast fades the older ones' errors by this factor.
_FORGETTING = 0.96
# A detuning counts fully if it leaves the first fraction of the squared errors, and not at all from
# the second on. A model's other faults can pass for a detuning, but explain less than that.
_LEFT_FRACTIONS = (0.5, 0.8)
# This much of the noise's share is taken off those errors. With all of it, chance would pass.
_NOISE_TAKEN_OFF = 0.8
# The drift is learned over this lead, and moves this fraction of the way to each forecast's errors.
_DRIFT_LEAD_S = 1.0
_DRIFT_GAIN = 0.2
# The next two are fractions of the rod's length. If the tip moves by more than this RMS, the drift
# changes with the pose, or is lost in the swing's own errors.
_SMALL_MOVEMENT = 0.015
# A larger error than this comes from a knock or a fault.
_MAX_DRIFT = 0.03
_TINY_DRIFT_M = 2e-5


class FrequencyTracker:
    """Finds the detuning that best explains the errors of recent forecasts.

    Args:
        card: Of a model whose ringing is known.
        steps: How many of the network's steps each forecast has.

    Attributes:
        detuning: The rod's frequency over the model's, less 1.
    """

    def __init__(self, card: Card, steps: int) -> None:
        self.detuning = 0.0
        self.steps = steps
        self._squares_m2 = np.zeros(len(_DETUNINGS))
        self._noise_m2 = _NOISE_TAKEN_OFF * steps * card.tracking.filtered_noise_m**2
        # An offset or a steady ringing is an error of the forecast's start, and is projected out.
        phases_rad = 2 * np.pi * card.tracking.ringing_hz * card.step_s * np.arange(steps)
        of_start = np.column_stack([np.ones(steps), np.cos(phases_rad), np.sin(phases_rad)])
        self._projection = np.eye(steps) - of_start @ np.linalg.pinv(of_start)
        # The change is linear in the path: `[candidate, step, step]`.
        changes = [path_change_m(np.eye(steps), card, each) for each in _DETUNINGS]
        self._changes = self._projection @ np.array(changes)

    def add(self, levers_m: Array, errors_m: Array) -> None:
        """Take in one forecast's levers, and the measured tips less its own, as `[step, xyz]`."""
        left_m = self._projection @ errors_m - self._changes @ levers_m
        squares_m2 = (left_m**2).sum((1, 2))
        # A sensor may be better than the model expects.
        noise_m2 = min(self._noise_m2, _NOISE_TAKEN_OFF * squares_m2.min())
        self._squares_m2 = _FORGETTING * self._squares_m2 + squares_m2 - noise_m2
        best = np.argmin(self._squares_m2)
        as_fitted_m2 = self._squares_m2[_AS_FITTED] + 1e-18
        weight = np.interp(self._squares_m2[best] / as_fitted_m2, _LEFT_FRACTIONS, (1, 0))
        shown = float(weight * _DETUNINGS[best])
        # The weight falls as the ringing fades, so the old value stays while it fits better.
        kept_m2, shown_m2 = np.interp([self.detuning, shown], _DETUNINGS, self._squares_m2)
        if shown_m2 < kept_m2:
            self.detuning = shown


class DriftTracker:
    """Finds the error that all forecasts share while the rod is nearly at rest.

    Each starts at the measured tip, and then drifts to where the model has the rod rest.

    Attributes:
        errors_m: `[step, xyz]`: the running mean of measured less forecast. None if it is tiny.
    """

    def __init__(self, card: Card) -> None:
        self.errors_m: Array | None = None
        self._length_m = card.length_m
        # A noisy sensor needs a longer mean.
        self._gain = _DRIFT_GAIN * card.tracking.position_weight

    def is_nearly_at_rest(self, tips_m: Array) -> bool:
        """Whether a tip that was at `tips_m[step, xyz]` has moved little enough to show a drift."""
        return bool(tips_m.var(0).sum() < (_SMALL_MOVEMENT * self._length_m) ** 2)

    def add(self, errors_m: Array) -> None:
        """Take in one forecast's errors `[step, xyz]`."""
        if np.linalg.norm(errors_m, axis=1).max() > _MAX_DRIFT * self._length_m:
            self.fade()
            return
        before_m = 0.0 if self.errors_m is None else self.errors_m
        self.errors_m = before_m + self._gain * (errors_m - before_m)

    def fade(self) -> None:
        """Forget some of the drift, which holds for one pose only."""
        if self.errors_m is not None:
            faded_m = (1 - _DRIFT_GAIN) * self.errors_m
            self.errors_m = faded_m if abs(faded_m).max() > _TINY_DRIFT_M else None


class _Step(NamedTuple):
    """The observer's state after one step, and the tip that it saw."""

    state: RodState
    tip_m: Array


class Adaptation:
    """Runs both trackers on forecasts from an observer's past states.

    Args:
        model: One whose ringing is known.
        lead_s: How long the forecasts are that `learn` is given, at least.

    Attributes:
        correction: For the next forecasts.
    """

    def __init__(self, model: Model, lead_s: float) -> None:
        self.correction = Correction()
        self._model = model
        card = model.card
        self._frequency: FrequencyTracker | None = None
        # In less than a period, any error of a wide swing can pass for a detuning.
        if card.tracking.ringing_hz * lead_s >= 1:
            self._frequency = FrequencyTracker(card, int(lead_s / card.step_s) + 1)
        self._drift = DriftTracker(card)
        self._steps: deque[_Step] = deque(maxlen=round(_DRIFT_LEAD_S / card.step_s) + 1)

    def note_step(self, state: RodState, tip: Array | None) -> None:
        """Keep the observer's next state. Forecasts are compared only with an unbroken run."""
        if tip is None:
            self._steps.clear()
        else:
            self._steps.append(_Step(state, tip[:3]))

    def _updated_detuning(self, start: RodState, knots: Knots, tips_m: Array) -> float:
        """Compare a forecast with the kept tips, if they cover it, and return the detuning."""
        if self._frequency is None:
            return 0.0
        count = self._frequency.steps
        for first, step in enumerate(self._steps):
            if step.state is start and first + count <= len(tips_m):
                errors_m = tips_m[first : first + count] - knots.tip[:count, 0]
                self._frequency.add(knots.lever[:count, 0], errors_m)
        return self._frequency.detuning

    def learn(self, start: RodState, knots: Knots, base_at: BaseAt) -> None:
        """Learn from a forecast that began at `start`, and from the oldest state that is kept."""
        tips_m = np.array([step.tip_m for step in self._steps])
        detuning = self._updated_detuning(start, knots, tips_m)

        if len(tips_m) == self._steps.maxlen and self._drift.is_nearly_at_rest(tips_m):
            oldest = self._steps[0].state
            leads_s = np.arange(len(tips_m)) * self._model.card.step_s
            rollout = self._model.roll_out(
                oldest, base_at, oldest.time_s, leads_s, None, correction=Correction(detuning)
            )
            self._drift.add(tips_m - rollout.position[:, 0])
        else:
            self._drift.fade()
        self.correction = Correction(detuning, self._drift.errors_m)
