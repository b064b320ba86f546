"""The four models of Mamedov et al.: PRBN-RNN, PRBN-ResNet and the black-box RNN and ResNet."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from prb_net_ros.network.features import (
    PAPER_INPUTS,
    paper_inputs,
    paper_observation,
)
from prb_net_ros.recordings.dataset import Recording
from prb_net_ros.training.networks.layers import Gru, Mlp, Scaling
from prb_net_ros.training.networks.optimise import Schedule, optimise
from prb_net_ros.training.simulation import kinematics

# A GRU keeps its state within ±1, so joint rates are stored in these units.
RATE_SCALE_RAD_S = 2.0
# The gain of the residual, small so that an untrained rollout stays bounded.
RESNET_STEP = 0.02
_BATCH = 64
# A chain's encoder sees the first half of the observation. The second is its time derivative.
_POSITION_INPUTS = PAPER_INPUTS // 2
# Rollouts grow over the stages of training, as in the paper.
_ROLLOUTS = (25, 100, 250, 250)
# Decoding every step would cost time and add little.
_SCORED_EVERY = 5
# Penalties that keep the learned lengths and the marker near the real ones.
_LENGTH_WEIGHT = 0.05
_MARKER_WEIGHT = 0.1


def _to_unit_range(values: np.ndarray, floor: float = 0.05) -> Scaling:
    low = values.min(0)
    high = values.max(0)
    return Scaling((high + low) / 2, np.maximum((high - low) / 2, floor))


class PaperNet(eqx.Module):
    """Encoder, dynamics and decoder over the state h = [q, q̇]. Black boxes have an MLP decoder."""

    input_scaling: Scaling
    observation_scaling: Scaling
    output_scaling: Scaling
    encoder: Mlp
    dynamics: Gru | Mlp
    decoder: Mlp | None
    length_logits: Array
    marker_m: Array
    length_m: float = eqx.field(static=True)
    alpha_q: float = eqx.field(static=True)

    def __init__(
        self,
        architecture: str,
        elements: int,
        length_m: float,
        alpha_q: float,
        data: Any,
        key: Array,
    ) -> None:
        keys = jax.random.split(key, 3)
        size = 4 * elements
        chain = architecture.startswith("prbn")
        self.input_scaling = _to_unit_range(data["inputs"])
        encoder_inputs = _POSITION_INPUTS if chain else PAPER_INPUTS
        self.observation_scaling = _to_unit_range(data["observation"][:, :encoder_inputs])
        self.output_scaling = _to_unit_range(data["output"])
        self.encoder = Mlp([encoder_inputs, 96, 96, size // 2 if chain else size], keys[0], 0.1)
        if architecture.endswith("rnn"):
            self.dynamics = Gru(PAPER_INPUTS, size, keys[1], 3.5)
        else:
            self.dynamics = Mlp([size + PAPER_INPUTS, 64, size], keys[1], 0.1)
        self.decoder = None if chain else Mlp([size, 96, 6], keys[2], 0.5)
        self.length_logits = jnp.zeros(elements + 1)
        self.marker_m = jnp.zeros(3)
        self.length_m = length_m
        self.alpha_q = alpha_q

    @property
    def elements(self) -> int:
        """Number of joints."""
        return len(self.length_logits) - 1

    def geometry(self) -> tuple[Array, Array]:
        """Body lengths, positive and summing to the rod's length, and the marker offset."""
        fractions = jax.nn.softmax(
            jnp.log(kinematics.length_fractions(self.elements)) + self.length_logits
        )
        return self.length_m * fractions, self.marker_m

    def encode(self, observation: Array) -> Array:
        """The first state. A chain's q̇ is the exact time derivative of its encoded q."""
        if self.decoder is not None:
            return self.encoder(self.observation_scaling(observation))
        positions = observation[..., :_POSITION_INPUTS]
        velocities = observation[..., _POSITION_INPUTS:]

        def angles(positions: Array) -> Array:
            return self.encoder(self.observation_scaling(positions))

        q, dq = jax.jvp(angles, (positions,), (velocities,))
        return jnp.concatenate([q, dq / RATE_SCALE_RAD_S], -1)

    def roll_out(self, state: Array, inputs: Array) -> Array:
        """`state` and one more state per input."""
        inputs = self.input_scaling(inputs)
        cell = self.dynamics

        def step(state: Array, x: Array) -> tuple[Array, Array]:
            if isinstance(cell, Gru):
                state = cell(state, x)
            else:
                state += RESNET_STEP * cell(jnp.concatenate([state, x], -1))
            return state, state

        pushes = cell.from_input(inputs) if isinstance(cell, Gru) else inputs
        _, later_states = jax.lax.scan(step, state, pushes)
        return jnp.concatenate([state[None], later_states])

    def decode(self, states: Array, rotation: Array, angular_velocity: Array) -> Array:
        """The tip's position and velocity minus the base's, in the world's axes."""
        if self.decoder is not None:
            scaling = self.output_scaling
            return self.decoder(states) * jnp.array(scaling.scale) + jnp.array(scaling.centre)
        q, dq = jnp.split(states, 2, -1)

        def tip_in_base(q: Array) -> Array:
            return kinematics.decode(q, *self.geometry())[..., -1, :]

        local_offset, local_speed = jax.jvp(tip_in_base, (q,), (dq * RATE_SCALE_RAD_S,))
        offset = (rotation * local_offset[..., None, :]).sum(-1)
        speed = (rotation * local_speed[..., None, :]).sum(-1)
        return jnp.concatenate([offset, speed + jnp.cross(angular_velocity, offset)], -1)


def _loss(net: PaperNet, carry: None, data: Any, key: Array, progress: float) -> tuple[Array, None]:
    steps = _ROLLOUTS[round(progress * len(_ROLLOUTS)) - 1]
    starts = jax.random.choice(key, data["starts"], (_BATCH,))
    inputs = data["inputs"][starts + jnp.arange(steps)[:, None]]
    # Neighbouring 4 ms steps say the same thing, and decoding is half the cost.
    scored = np.union1d(np.arange(3), np.arange(0, steps + 1, _SCORED_EVERY))
    states = net.roll_out(net.encode(data["observation"][starts]), inputs)[scored]
    rows = starts + scored[:, None]
    output = net.decode(states, data["rotation"][rows], data["angular_velocity"][rows])
    squares = ((output - data["output"][rows]) / jnp.array(net.output_scaling.scale)) ** 2
    if net.decoder is not None:
        return 100 * squares.mean(), carry
    # The first steps count more, which trains the encoder, and positions more than velocities.
    weights = (1 + 4 * np.exp(-scored / 5))[:, None, None] * np.repeat([2, 1], 3)
    q, dq = jnp.split(states, 2, -1)
    lengths_m, marker_m = net.geometry()
    stretch = lengths_m / net.length_m - kinematics.length_fractions(net.elements)
    rates_rad_s = dq * RATE_SCALE_RAD_S
    state_size = (q**2).mean() + 0.1 * (rates_rad_s**2).mean()
    loss = (
        (weights * squares).mean()
        + net.alpha_q * 0.02 * state_size
        + _LENGTH_WEIGHT * (stretch**2).sum()
        + _MARKER_WEIGHT * (marker_m**2).sum()
    )
    return 100 * loss, carry


def arrays(recordings: Sequence[Recording]) -> dict[str, np.ndarray]:
    """Return all rows end to end, and the rows where a one-second window may start."""

    def columns(r: Recording) -> dict[str, np.ndarray]:
        return {
            "inputs": paper_inputs(r.base),
            "observation": paper_observation(r.base, r.tip),
            "output": r.tip - np.hstack([r.base.position, r.base.velocity]),
            "rotation": r.base.rotation,
            "angular_velocity": r.base.angular_velocity,
            "starts": np.arange(len(r)) < len(r) - max(_ROLLOUTS),
        }

    parts = [columns(recording) for recording in recordings]
    data = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    return {**data, "starts": np.flatnonzero(data["starts"])}


def train_paper(
    recordings: Sequence[Recording],
    architecture: str,
    elements: int,
    length_m: float,
    alpha_q: float,
    schedule: Schedule,
) -> PaperNet:
    """Train on rolling windows that grow from 25 to 250 steps."""
    data = arrays(recordings)
    net = PaperNet(architecture, elements, length_m, alpha_q, data, jax.random.key(schedule.seed))
    return optimise(net, _loss, [None], jax.device_put(data), schedule, stages=len(_ROLLOUTS))
