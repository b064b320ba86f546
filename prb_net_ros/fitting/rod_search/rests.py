"""Poses at which the rod was seen at rest, and where a tracker lets it rest there."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from prb_net_ros.geometry.motion import GRAVITY_M_S2, STEP_S
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.network.backpropagation import ForwardPass
from prb_net_ros.network.features import TRACKER_INPUTS, TRACKER_OBSERVATIONS
from prb_net_ros.network.model import SETTLING_ROUNDS, SETTLING_WINDOW
from prb_net_ros.network.weights import TrackerWeights
from prb_net_ros.recordings.dataset import Recording
from prb_net_ros.recordings.pauses import pauses

# The tip's mean over a pause is its rest, if it swings less than this fraction of its reach.
_MAX_SWING = 0.06
# It does not move at all if it swings less than this fraction.
_NO_SWING = 0.008
# A recording with no more than this outside a single pause is a rest and nothing else.
_MAX_OTHER_S = 0.5
# Rests whose verticals are this close say the same, and only one is kept.
_SAME_TILT_RAD = 0.03
_MAX_RESTS = 40


def _rest_in(pause: Recording) -> tuple[Array, Array] | None:
    """Return the vertical and the mean tip in the clamp's frame; None if the rod swings widely."""
    tips_m = pause.tip_in_base()
    weights = np.hanning(len(pause) + 2)[1:-1]
    mean_m = np.average(tips_m, axis=0, weights=weights)
    if np.linalg.norm(tips_m.std(0)) > _MAX_SWING * np.linalg.norm(mean_m):
        return None
    return np.average(pause.base.rotation[:, 2], axis=0, weights=weights), mean_m


def is_only_a_rest(recording: Recording) -> bool:
    """Return whether nothing moves in the recording."""
    found = pauses(recording)
    if len(found) != 1:
        return False
    other_rows = len(recording) - len(recording[found[0]])
    if other_rows * STEP_S > _MAX_OTHER_S:
        return False
    tips_m = recording.tip_in_base()
    return bool(np.linalg.norm(tips_m.std(0)) < _NO_SWING * np.linalg.norm(tips_m.mean(0)))


class Rests(NamedTuple):
    """Each rest's recording, and its vertical and its tip in the clamp's frame, as (rest, 3)."""

    names: list[str]
    ups: Array
    tips_m: Array

    @classmethod
    def of(cls, recordings: Sequence[Recording]) -> Rests:
        """Return the rests in all pauses of these recordings, one for each tilt."""
        names: list[str] = []
        found = np.empty((0, 2, 3))
        for recording in recordings:
            for rows in pauses(recording):
                rest = _rest_in(recording[rows])
                if rest is None:
                    continue
                tilts_rad = np.linalg.norm(found[:, 0] - rest[0], axis=1)
                if (tilts_rad >= _SAME_TILT_RAD).all():
                    names.append(recording.name)
                    found = np.append(found, [rest], axis=0)
        count = min(len(names), _MAX_RESTS)
        kept = np.linspace(0, len(names) - 1, count).round().astype(int)
        return cls([names[index] for index in kept], found[kept, 0], found[kept, 1])

    @property
    def tilt_range_rad(self) -> float:
        """The largest angle between the verticals of two rests."""
        least_cosine = (self.ups @ self.ups.T).min(initial=1.0)
        return float(np.arccos(np.clip(least_cosine, -1, 1)))

    def inputs(self, steps: int) -> Array:
        """Return a tracker's inputs `[step, rest, input]` for a clamp that stands still."""
        inputs = np.zeros((steps, len(self.ups), TRACKER_INPUTS))
        inputs[..., :3] = -GRAVITY_M_S2 * self.ups
        return inputs

    def observations(self, tips_m: Array, steps: int) -> Array:
        """Return a tracker's observations `[step, rest, value]` of tips that stand still."""
        observations = np.zeros((steps, len(self.ups), TRACKER_OBSERVATIONS))
        observations[..., :3] = tips_m
        observations[..., -3:] = self.ups
        return observations

    def settled(self, net: TrackerWeights, rounds: int = SETTLING_ROUNDS) -> Array:
        """Return the tracker's state at each rest, found as `Model.rest_state` does."""
        straight_m = net.lengths_m.sum() * np.eye(3)[0]
        state = ForwardPass(net, self.inputs(0), self.observations(straight_m, 1)).states[0]
        inputs = self.inputs(len(SETTLING_WINDOW))
        for _ in range(rounds):
            states = ForwardPass.blind(net, inputs, state).states[1:]
            state = np.average(states, axis=0, weights=SETTLING_WINDOW).astype(np.float32)
        return state

    def errors_m(self, net: TrackerWeights, rounds: int = SETTLING_ROUNDS) -> Array:
        """Return the tracker's resting tips minus the measured ones."""
        tips_m = ForwardPass.blind(net, self.inputs(0), self.settled(net, rounds)).tip[0]
        return np.asarray(tips_m - self.tips_m)
