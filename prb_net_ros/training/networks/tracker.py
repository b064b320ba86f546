"""The tracker in JAX: a PRB-Net whose state is kept running by a learned observer."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from prb_net_ros.network.weights import INNOVATION_GAIN, Layer, Layers, TrackerWeights
from prb_net_ros.training.networks.layers import gru_update
from prb_net_ros.training.simulation import kinematics


def _dense(layer: Layer, x: Array) -> Array:
    return x @ layer.weight + layer.bias


def _mlp(first: Layer, second: Layer, x: Array) -> Array:
    return _dense(second, jnp.tanh(_dense(first, x)))


class Tracker(eqx.Module):
    """The trainable layers. The fixed maps and the chain come as `frame`.

    `overruled` is added to the gates in simulations that the recordings overrule, so that the
    network may learn where the simulator is wrong.
    """

    layers: Layers
    overruled: Array

    def __init__(self, start: TrackerWeights) -> None:
        self.layers = jax.tree.map(lambda x: jnp.asarray(x, jnp.float32), start.layers)
        self.overruled = jnp.zeros(len(start.layers.from_input.bias))

    def observe(
        self,
        frame: TrackerWeights,
        state: Array,
        cold: Array,
        inputs: Array,
        observation: Array,
        seen: Array,
        trusted: Array,
    ) -> tuple[Array, Array]:
        """States `[time, stream, size]` after each step's correction, and the innovations."""
        layers = self.layers
        observation = _dense(frame.scale_observation, observation)
        pushes = _dense(layers.from_input, _dense(frame.scale_inputs, inputs))
        pushes += (1 - trusted)[:, None] * self.overruled

        def advance(state: Array, push: Array) -> Array:
            return gru_update(state, push, _dense(layers.from_state, state))

        def step(
            state: Array, row: tuple[Array, Array, Array]
        ) -> tuple[Array, tuple[Array, Array]]:
            """Correct this step's state, and advance it to the next."""
            tip, seen, next_push = row
            innovation = tip - _dense(layers.expected, state)
            both = jnp.concatenate([state, INNOVATION_GAIN * innovation], -1)
            state += seen[:, None] * _mlp(layers.corrector_in, layers.corrector_out, both)
            return advance(state, next_push), (state, innovation)

        encoded = _mlp(layers.encoder_in, layers.encoder_out, observation[0])
        first = jnp.where(cold[:, None], encoded, advance(state, pushes[0]))
        next_pushes = jnp.roll(pushes, -1, 0)
        _, (states, innovations) = jax.lax.scan(
            step, first, (observation[..., :6], seen, next_pushes)
        )
        return states, innovations

    def points(self, frame: TrackerWeights, states: Array) -> Array:
        """Chain nodes and tip marker in the base frame."""
        layers = self.layers
        bend = _dense(layers.angles, states) + _mlp(layers.bends_in, layers.bends_out, states)
        q = jnp.array(frame.rest_rad) + frame.unit_rad * bend
        in_chain_m = kinematics.decode(q, jnp.array(frame.lengths_m), jnp.array(frame.marker_m))
        return in_chain_m @ frame.axes.T

    def weights(self, frame: TrackerWeights) -> TrackerWeights:
        """Return the weights as numpy arrays."""
        return frame._replace(layers=jax.device_get(self.layers))
