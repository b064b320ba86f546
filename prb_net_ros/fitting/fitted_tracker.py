"""A tracker for one rod, on its way from the general network to a model file."""

from collections.abc import Sequence
from typing import NamedTuple

from prb_net_ros.fitting import packaging
from prb_net_ros.fitting.rod_search.estimate import RodEstimate
from prb_net_ros.fitting.rod_search.rests import Rests
from prb_net_ros.fitting.rod_search.windows import WindowPool, window_shape
from prb_net_ros.fitting.tuning import tune
from prb_net_ros.network.card import TRACKER, Card, Envelope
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


class FittedTracker(NamedTuple):
    """A tracker's `weights`, and the `estimate` of the rod that they started from."""

    estimate: RodEstimate
    weights: TrackerWeights

    @classmethod
    def of(cls, estimate: RodEstimate) -> "FittedTracker":
        """Return the general network as it is, for this rod."""
        return cls(estimate, estimate.tracker())

    def tuned(
        self, pool: WindowPool, steps: int, seed: int = 0, rests: Rests | None = None
    ) -> "FittedTracker":
        """Return the tracker after so many steps of gradient descent."""
        shape = window_shape(self.estimate.stride)
        weights = tune(self.weights, pool, shape, steps, self.estimate.residual_m, seed, rests)
        return self._replace(weights=weights)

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
            },
        )
        return graph, packaging.as_model(graph, card, name)
