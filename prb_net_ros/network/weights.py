"""A tracker for one rod as plain arrays, however it was made."""

from typing import NamedTuple

import numpy as np

from prb_net_ros.geometry.rotations import Array

# The number of the GRU's states in a new network.
STATE_SIZE = 96
# The innovation is multiplied by this, which brings it near 1.
INNOVATION_GAIN = 4.0
# The network gives joint angles in this unit, which brings them near 1.
Q_SCALE_RAD = 0.3


class Layer(NamedTuple):
    """x W + b."""

    weight: Array
    bias: Array

    def __call__(self, x: Array) -> Array:
        """Apply the layer to x with any leading axes."""
        flat = x.reshape(-1, x.shape[-1]) @ self.weight
        flat += self.bias
        return flat.reshape(*x.shape[:-1], len(self.bias))

    def then(self, other: "Layer") -> "Layer":
        """Return the single layer that equals this one followed by `other`."""
        return Layer(self.weight @ other.weight, self.bias @ other.weight + other.bias)

    def scaled(self, gain: Array | float, shift: Array | float = 0.0) -> "Layer":
        """Return the layer with its output multiplied by `gain`, then shifted."""
        return Layer(self.weight * gain, self.bias * gain + shift)

    def fed(self, gain: Array) -> "Layer":
        """Return the layer with its input multiplied by `gain`."""
        return Layer(gain[:, None] * self.weight, self.bias)


class Layers(NamedTuple):
    """What a tracker learns.

    With x the scaled inputs and y the scaled observation:

    cold start   h = encoder_out(tanh(encoder_in(y)))
    correction   h += corrector_out(tanh(corrector_in([h, 4 (y[:6] − expected(h))])))
    step         h = GRU(from_input(x), from_state(h)), in ONNX's gate order
    joints       q = rest + unit (angles(h) + bends_out(tanh(bends_in(h))))
    """

    encoder_in: Layer
    encoder_out: Layer
    expected: Layer
    corrector_in: Layer
    corrector_out: Layer
    from_input: Layer
    from_state: Layer
    angles: Layer
    bends_in: Layer
    bends_out: Layer


class TrackerWeights(NamedTuple):
    """The layers, the fixed maps around them, and the chain.

    Attributes:
        layers: What is learned.
        scale_inputs: From `features.tracker_inputs` to the x of `Layers`.
        scale_observation: From `features.tracker_observation` to its y.
        rest_rad: The chain's angles when the network gives 0.
        unit_rad: The angle that 1 of the network stands for.
        lengths_m: Of the chain's bodies, from the one that is fixed to the base.
        marker_m: The marker's offset from the chain's end, in the last body's frame.
        axes: Its columns are the axes of the chain's own frame, in the base frame.
    """

    layers: Layers
    scale_inputs: Layer
    scale_observation: Layer
    rest_rad: Array
    unit_rad: float
    lengths_m: Array
    marker_m: Array
    axes: Array

    @property
    def state_size(self) -> int:
        """The number of the GRU's states."""
        return len(self.layers.from_state.weight)

    @property
    def angle_count(self) -> int:
        """The number of the chain's angles: two for each joint."""
        return len(self.rest_rad)

    def turned(self, axes: Array) -> "TrackerWeights":
        """Return the weights for a base frame in which this one has the given axes."""

        def turned(layer: Layer) -> Layer:
            vector_count = len(layer.weight) // 3
            each_vector = np.kron(np.eye(vector_count), axes)
            return Layer(each_vector @ layer.weight, layer.bias)

        inputs = turned(self.scale_inputs)
        observation = turned(self.scale_observation)
        return self._replace(
            scale_inputs=inputs, scale_observation=observation, axes=axes @ self.axes
        )
