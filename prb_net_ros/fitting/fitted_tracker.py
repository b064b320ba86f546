"""A tracker for one rod, on its way from the general network to a model file."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from prb_net_ros.compliance.pendulum import ring_down_along
from prb_net_ros.fitting import packaging
from prb_net_ros.fitting.live_tips import LiveTips
from prb_net_ros.fitting.observer_gains import ObserverGains, SensorTrial
from prb_net_ros.fitting.rod_search.estimate import RodEstimate
from prb_net_ros.fitting.rod_search.rests import Rests
from prb_net_ros.fitting.rod_search.windows import WindowPool, window_shape
from prb_net_ros.fitting.tuning import MotionGradient, shifted, tune
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.network.card import TRACKER, TRACKING, Card, Envelope, Tracking
from prb_net_ros.network.export import Graph, tracker_graph
from prb_net_ros.network.model import Model
from prb_net_ros.network.weights import TrackerWeights
from prb_net_ros.recordings.dataset import Recording

# The general network holds for motion this many times larger than the take's.
_ENVELOPE_FACTOR = 2.0
# It also holds at this much more tilt.
_ENVELOPE_TILT_RAD = 0.4
# The tip does not show the rod's thickness. It is taken as this fraction of the length, up to 2 cm.
_DIAMETER_FRACTION = 0.02
_MAX_DIAMETER_M = 0.02
# The part of a take that is held back is short, so its forecasts start after only so many steps.
_HELD_BACK_OBSERVED_STEPS = 20


def _swing_direction(pool: WindowPool) -> Array:
    """Return the direction in the base frame in which the tip swings most."""
    moves_m = [np.diff(recording.tip_in_base(), axis=0) for recording in pool.recordings]
    # The principal axes come in the order of their variances.
    _, axes = np.linalg.eigh(np.cov(np.concatenate(moves_m).T))
    return np.asarray(axes[:, -1])


class FittedTracker(NamedTuple):
    """A tracker for one rod and one sensor.

    Attributes:
        estimate: The rod that the weights started from.
        weights: The tracker's.
        gains: Those that the general network's observer was given for this sensor.
        tracking: For the model's card.
    """

    estimate: RodEstimate
    weights: TrackerWeights
    gains: ObserverGains = ObserverGains()
    tracking: Tracking = Tracking()

    @classmethod
    def of(cls, estimate: RodEstimate) -> "FittedTracker":
        """Return the general network as it is, for this rod."""
        return cls(estimate, estimate.tracker())

    @classmethod
    def for_take(cls, estimate: RodEstimate, pool: WindowPool) -> "FittedTracker":
        """Return the general network for this rod, with the gains that suit the take's sensor."""
        general = cls.of(estimate).with_tracking(pool)
        trial = SensorTrial(pool, general.tracking.ringing_hz, estimate.stride)
        gains = trial.best_gains(general.weights)
        return general._replace(weights=gains.applied_to(general.weights), gains=gains)

    def with_tracking(self, pool: WindowPool) -> "FittedTracker":
        """Return the tracker with its `tracking` measured on its present weights."""
        _, model = self.package(pool.recordings[:1], "")
        ringing = ring_down_along(model, _swing_direction(pool))
        trial = SensorTrial(pool, ringing.frequency_hz, self.estimate.stride)
        tracking = Tracking(
            ringing.frequency_hz,
            ringing.damping_ratio,
            float(pool.sensor.noise_m.max()),
            *trial.weights(self.weights),
            trial.filtered_noise_m,
        )
        return self._replace(tracking=tracking)

    def tuned(
        self, pool: WindowPool, steps: int, seed: int = 0, rests: Rests | None = None
    ) -> "FittedTracker":
        """Return the tracker after so many steps of gradient descent."""
        estimate = self.estimate
        shape = window_shape(estimate.stride)
        middle_fraction = estimate.set_up.middle_fraction
        live = LiveTips(pool.recordings, pool.sensor, self.tracking.ringing_hz)
        gradient = MotionGradient(pool, live, shape, middle_fraction, seed)
        weights = tune(self.weights, gradient, steps, estimate.residual_m, rests)
        return self._replace(weights=weights)

    def _untuned_weights(self) -> TrackerWeights:
        return self.gains.applied_to(self.estimate.tracker())

    def useful_fraction(self, held_back: WindowPool) -> float:
        """Return the fraction of what tuning has changed that best forecasts data it never saw."""
        trial = SensorTrial(
            held_back, self.tracking.ringing_hz, self.estimate.stride, _HELD_BACK_OBSERVED_STEPS
        )
        return trial.best_fraction(self._untuned_weights(), self.weights)

    def carried_over(self, estimate: RodEstimate, fraction: float = 1.0) -> "FittedTracker":
        """Return the general network for `estimate`, with a fraction of what tuning has changed."""
        before = self._untuned_weights()
        weights = shifted(self.gains.applied_to(estimate.tracker()), before, self.weights, fraction)
        return self._replace(estimate=estimate, weights=weights)

    def package(self, recordings: Sequence[Recording], name: str) -> tuple[Graph, Model]:
        """Return the graph and a model without scores or uncertainty, which need other data."""
        parameters = self.estimate.parameters
        graph = tracker_graph(self.weights)
        envelope = Envelope.around([recording.base for recording in recordings])
        card = Card(
            architecture=TRACKER,
            stride=self.estimate.stride,
            elements=len(self.weights.lengths_m) - 1,
            length_m=parameters.length_m,
            diameter_m=min(_MAX_DIAMETER_M, _DIAMETER_FRACTION * parameters.length_m),
            envelope=envelope.widened(_ENVELOPE_FACTOR, _ENVELOPE_TILT_RAD),
            simulated=False,
            provenance={
                "trained_on": packaging.digests(recordings),
                "traits": parameters._asdict(),
                "chain_axes": self.weights.axes.tolist(),
                TRACKING: self.tracking._asdict(),
            },
        )
        return graph, packaging.as_model(graph, card, name)
