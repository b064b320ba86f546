"""The general PRB-Net: a tracker whose layers are modulated by the rod's parameters.

Each modulation is a gain or a bias, so for one rod it folds into plain weights:
`network/general.py` does that, and must agree with the methods here.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from prb_net_ros.network import family
from prb_net_ros.network.features import TRACKER_INPUTS, TRACKER_OBSERVATIONS
from prb_net_ros.network.general import HIDDEN, INPUT_RANK, MODULATION, RANK
from prb_net_ros.network.weights import INNOVATION_GAIN, Q_SCALE_RAD, STATE_SIZE
from prb_net_ros.training.networks.layers import Dense, Gru, Mlp, gru_update
from prb_net_ros.training.simulation import kinematics

_CONDITIONS = len(family.conditions(family.LOWEST, 1.0))
Modulation = dict[str, Array]


class General(eqx.Module):
    """Each `down` and `up` add a low-rank term to the GRU's weights, with gains set by the rod."""

    conditioner: Mlp
    encoder: Mlp
    expected: Dense
    corrector: Mlp
    dynamics: Gru
    down: Array
    up: Array
    input_down: Array
    input_up: Array
    angles: Dense
    bends: Mlp

    def __init__(self, key: Array) -> None:
        keys = jax.random.split(key, 11)
        size = STATE_SIZE
        joints = 2 * family.ELEMENTS
        self.conditioner = Mlp([_CONDITIONS, 128, 80, sum(MODULATION.values())], keys[0], 0.2)
        self.encoder = Mlp([TRACKER_OBSERVATIONS, HIDDEN, size], keys[1], 0.3)
        self.expected = Dense(size, 6, keys[2], 0.5)
        self.corrector = Mlp([size + 6, HIDDEN, size], keys[3], 0.1)
        self.dynamics = Gru(TRACKER_INPUTS, size, keys[4], 1.0)
        self.down = Dense(size, RANK, keys[5]).weight
        self.up = Dense(RANK, 3 * size, keys[6], 0.5).weight
        self.input_down = Dense(TRACKER_INPUTS, INPUT_RANK, keys[9]).weight
        self.input_up = Dense(INPUT_RANK, 3 * size, keys[10], 0.2).weight
        self.angles = Dense(size, joints, keys[7], 0.1)
        self.bends = Mlp([size, HIDDEN, joints], keys[8], 0.05)

    def modulation(self, conditions: Array) -> Modulation:
        """Every gain and bias, by name."""
        ends = np.cumsum(list(MODULATION.values()))
        parts = jnp.split(self.conditioner(conditions), ends[:-1], -1)
        return dict(zip(MODULATION, parts, strict=True))

    def encode(self, rod: Modulation, observation: Array) -> Array:
        """A state from one observation."""
        return _modulated(self.encoder, observation, rod, "encoder")

    def pushes(self, rod: Modulation, inputs: Array) -> Array:
        """The inputs' part of the gates, for all steps at once."""
        low_rank = (inputs @ self.input_down * rod["input_rank"]) @ self.input_up
        pushes = self.dynamics.from_input(inputs) + low_rank
        return pushes * (1 + rod["input_gain"]) + rod["input_bias"]

    def advance(self, rod: Modulation, state: Array, push: Array) -> Array:
        """Advance the state by one step."""
        recurrent = self.dynamics.from_state(state) + (state @ self.down * rod["rank"]) @ self.up
        return gru_update(state, push, recurrent * (1 + rod["state_gain"]))

    def correct(
        self, rod: Modulation, state: Array, tip: Array, seen: Array
    ) -> tuple[Array, Array]:
        """The state after a measurement, and the innovation."""
        innovation = tip - self.expected(state) * (1 + rod["expected_gain"]) - rod["expected_bias"]
        felt = INNOVATION_GAIN * innovation * (1 + rod["innovation_gain"])
        change = _modulated(self.corrector, jnp.concatenate([state, felt], -1), rod, "corrector")
        return state + seen[:, None] * change, innovation

    def points(self, rod: Modulation, states: Array, rest_rad: Array, unit_rad: Array) -> Array:
        """The nodes and the tip of a rod of length one."""
        linear = self.angles(states * (1 + rod["head_gain"]))
        bend = linear + _modulated(self.bends, states, rod, "bends")
        bend = bend * (1 + rod["angle_gain"]) + rod["angle_bias"]
        q = rest_rad + Q_SCALE_RAD * unit_rad[:, None] * bend
        return kinematics.decode(q, jnp.array(family.LENGTH_FRACTIONS), jnp.zeros(3))

    def arrays(self) -> dict[str, Any]:
        """The weights under their paths, such as `encoder.layers.0.weight`."""
        return {
            jax.tree_util.keystr(path, simple=True, separator="."): np.asarray(leaf)
            for path, leaf in jax.tree_util.tree_leaves_with_path(self)
        }


def _modulated(net: Mlp, x: Array, rod: Modulation, name: str) -> Array:
    first, second = net.layers
    hidden = jnp.tanh(first(x) + rod[f"{name}_bias"])
    return second(hidden * (1 + rod[f"{name}_gain"]))
