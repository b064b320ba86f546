"""The tracker: a PRB-Net whose state is kept running by a learned observer."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from prb_net_ros.data.dataset import Recording
from prb_net_ros.geometry.motion import STEP_S
from prb_net_ros.learning.networks import episodes
from prb_net_ros.learning.networks.episodes import Episodes
from prb_net_ros.learning.networks.layers import Dense, Gru, Mlp, Scaling
from prb_net_ros.learning.networks.optimise import Schedule, optimise
from prb_net_ros.learning.physical import kinematics, physics
from prb_net_ros.learning.physical.identify import ELEMENTS
from prb_net_ros.learning.physical.rod import Rod
from prb_net_ros.learning.threads import THREADS

STATE_SIZE = 96
INNOVATION_GAIN = 4.0
Q_SCALE_RAD = 0.3
_SIMULATED_STREAMS, _RECORDED_STREAMS = 18, 6  # in each thread
_CHUNK = 50
_RESTART_SHARE = 0.35
# These streams see the tip only when they start and rarely restart, so long forecasts stay true.
_BLIND_SHARE, _BLIND_RESTART_SHARE = 0.25, 0.05


class Tracker(eqx.Module):
    """GRU dynamics, an observer that corrects their state, and a map to joint angles.

    The last input of `dynamics` is 0 for simulations that the recordings overrule and otherwise
    1, so that the network may learn where the simulator is wrong.
    """

    input_scaling: Scaling
    observation_scaling: Scaling
    encoder: Mlp
    expected: Dense
    corrector: Mlp
    dynamics: Gru
    angles: Dense
    bends: Mlp
    rod: Rod = eqx.field(static=True)
    stride: int = eqx.field(static=True)

    def __init__(self, rod: Rod, stride: int, data: Episodes, key: Array) -> None:
        keys = jax.random.split(key, 6)
        self.input_scaling, self.observation_scaling = (
            Scaling(x.mean(0), np.repeat(np.sqrt(x.var(0).reshape(-1, 3).mean(1)) + 1e-3, 3))
            for x in (data.inputs[::7], data.observation[::7])
        )
        self.encoder = Mlp([15, 64, STATE_SIZE], keys[0], 0.3)
        self.expected = Dense(STATE_SIZE, 6, keys[1], 0.5)
        self.corrector = Mlp([STATE_SIZE + 6, 48, STATE_SIZE], keys[2], 0.1)
        self.dynamics = Gru(13, STATE_SIZE, keys[3], 1.0)
        self.angles = Dense(STATE_SIZE, 2 * ELEMENTS, keys[4], 0.1)
        self.bends = Mlp([STATE_SIZE, 48, 2 * ELEMENTS], keys[5], 0.05)
        self.rod, self.stride = rod, stride

    def geometry(self) -> tuple[Any, Any]:
        """Body lengths and marker offset, both as identified."""
        rod = self.rod
        marker_m = np.array([rod.marker_x_m, rod.marker_y_m, rod.marker_z_m])
        return physics.body_lengths_m(rod, ELEMENTS), marker_m

    def track(
        self, state: Array, cold: Array, inputs: Array, observation: Array, seen: Array, real: Array
    ) -> tuple[Array, Array]:
        """States `[time, stream, size]` after each step's correction, and the innovations."""
        observation = self.observation_scaling(observation)
        flag = jnp.broadcast_to(real[:, None], (*inputs.shape[:2], 1))
        inputs = jnp.concatenate([self.input_scaling(inputs), flag], -1)

        def advance(state: Array, now: Array) -> Array:
            return self.dynamics(state, self.dynamics.from_input(now))

        def correct(state: Array, tip: Array, seen: Array) -> tuple[Array, tuple[Array, Array]]:
            innovation = tip - self.expected(state)
            change = self.corrector(jnp.concatenate([state, INNOVATION_GAIN * innovation], -1))
            state += seen[:, None] * change
            return state, (state, innovation)

        def step(state: Array, row: tuple[Array, Array, Array]) -> Any:
            return correct(advance(state, row[0]), *row[1:])

        tips = observation[..., :6]
        state = jnp.where(cold[:, None], self.encoder(observation[0]), advance(state, inputs[0]))
        state, first = correct(state, tips[0], seen[0])
        _, rest = jax.lax.scan(step, state, (inputs[1:], tips[1:], seen[1:]))
        return jnp.concatenate([first[0][None], rest[0]]), jnp.concatenate(
            [first[1][None], rest[1]]
        )

    def points(self, states: Array) -> Array:
        """Chain nodes and tip marker in the base frame."""
        q = Q_SCALE_RAD * (self.angles(states) + self.bends(states))
        return kinematics.decode(q, *self.geometry())


def _blind(streams: int) -> np.ndarray:
    return np.arange(streams) < round(_BLIND_SHARE * streams)


def _visibility(key: Array, cold: Array) -> Array:
    """A stretch with the tip seen, then a forecast. Some streams stay blind, to run long."""
    keys = jax.random.split(key, 4)
    count, step = len(cold), jnp.arange(_CHUNK)[:, None]
    seen = step < jax.random.randint(keys[0], (count,), 1, _CHUNK // 2 + 4)
    seen &= (jax.random.uniform(keys[1], (count,)) > 0.25) | cold
    seen |= ~cold & (jax.random.uniform(keys[2], (count,)) < 0.05)
    seen &= cold | ~np.concatenate([_blind(_SIMULATED_STREAMS), _blind(_RECORDED_STREAMS)])
    return (seen & (jax.random.uniform(keys[3], seen.shape) > 0.03)).at[0].max(cold)


def _as_filtered(key: Array, inputs: Array, observation: Array, step_s: float) -> Any:
    """Add the noise and lag of the live filters, from none up to a poor set-up's."""
    keys = jax.random.split(key, 4)
    level = jax.random.uniform(keys[0], (inputs.shape[1], 1)) ** 2
    lag = jax.random.uniform(keys[1], level.shape) * level * 0.015 / step_s
    twist = jax.random.normal(keys[2], (_CHUNK + 1, inputs.shape[1], 6)) * level
    twist *= jnp.repeat(jnp.array([0.005, 0.012]), 3)
    change = jnp.diff(twist, axis=0) / step_s
    noise = jnp.concatenate([-change[..., :3], twist[1:], change[..., 3:]], -1)
    tip_noise = jax.random.normal(keys[3], (*inputs.shape[:2], 6)) * level
    tip_noise *= jnp.repeat(jnp.array([0.001, 0.05]), 3)
    late = jnp.diff(observation[..., 3:6], axis=0, prepend=observation[:1, :, 3:6])
    observation = observation.at[..., :6].add(tip_noise).at[..., 3:6].add(-lag * late)
    return inputs + noise - lag / 3 * jnp.diff(inputs, axis=0, prepend=inputs[:1]), observation


def _next_chunk(key: Array, row: Array, data: Episodes, starts: Array) -> Any:
    """Continue each stream where it stopped, or restart it cold somewhere else."""
    first, second = jax.random.split(key)
    share = np.where(_blind(len(row)), _BLIND_RESTART_SHARE, _RESTART_SHARE)
    cold = (row < 0) | (jax.random.uniform(first, row.shape) < share)
    row = jnp.where(cold, jax.random.choice(second, starts, row.shape), row)
    chunk = jax.tree.map(lambda x: x[row + jnp.arange(_CHUNK)[:, None]], data)
    return chunk, cold, jnp.where(data.remaining[row] >= 2 * _CHUNK, row + _CHUNK, -1)


def _loss(net: Tracker, carry: Any, data: Any, key: Array, _: float) -> tuple[Array, Any]:
    keys = jax.random.split(key, 4)
    state, rows = carry
    (sim, sim_cold, sim_row), (real, real_cold, real_row) = (
        _next_chunk(keys[i], rows[i], *data[i]) for i in range(2)
    )
    cold = jnp.concatenate([sim_cold, real_cold])
    trusted = jnp.concatenate([sim.trusted[0], real.trusted[0]])
    inputs = jnp.concatenate([sim.inputs, real.inputs], 1)
    truth = jnp.concatenate([sim.observation, real.observation], 1)
    seen = _visibility(keys[2], cold)
    step_s = net.stride * STEP_S
    filtered_inputs, filtered_tip = _as_filtered(keys[3], inputs, truth, step_s)
    states, innovations = net.track(state, cold, filtered_inputs, filtered_tip, seen, trusted)

    # Errors count in units of the tip's usual travel, so stiff and soft rods train alike.
    unit_m = net.observation_scaling.spread[0]

    def size(errors: Array, floor: float = 0.02) -> Array:
        return jnp.sqrt((errors**2).sum(-1) + floor**2)

    points = net.points(states)
    tip = (points[:, :, -1] - truth[..., :3]) / unit_m
    drift = size(jnp.diff(tip, axis=0) * 4) * ~seen[1:]
    nodes = size((points[:, :_SIMULATED_STREAMS, 2:-1] - sim.shape) / unit_m)
    along = physics.middle_weights(net.rod, ELEMENTS)
    middle = along @ points[:, _SIMULATED_STREAMS:, :-1] - real.shape[:, :, 0]
    loss = (
        size(tip).mean()
        + 0.5 * drift.mean()
        + 0.2 * nodes.mean()
        + 0.05 * (size(middle / unit_m) * real.has_shape).mean()
        + 0.05 * size(innovations, 0.1).mean()
    )
    return loss, (states[-1], (sim_row, real_row))


def _starts(data: Episodes, seed: int) -> np.ndarray:
    """Rows where a stream may begin, lively ones more often."""
    rows = np.flatnonzero(data.remaining >= _CHUNK)
    speed = np.linalg.norm(data.observation[rows + _CHUNK // 2, 3:6], axis=1).astype(float)
    weight = np.minimum(speed, 2 * speed.mean()) + 0.4 * speed.mean() + 1e-9
    return np.random.default_rng(seed).choice(rows, 1_000_000, p=weight / weight.sum())


def _model_stride(rod: Rod) -> int:
    """Dataset rows per model step: at least sixteen steps in the rod's first period."""
    return 10 if rod.beam_frequency_hz < 1.5 else 5 if rod.beam_frequency_hz < 3 else 2


def train_tracker(recordings: Sequence[Recording], rod: Rod, schedule: Schedule) -> Tracker:
    """Train on the recordings mixed with simulations of the identified `rod`."""
    stride = _model_stride(rod)
    count = int(np.clip(schedule.steps // 5, 128, 6000))
    sources = (
        episodes.simulated(rod, recordings, stride, count, schedule.seed),
        episodes.recorded(recordings, stride),
    )
    net = Tracker(rod, stride, sources[0], jax.random.key(schedule.seed))
    data = jax.device_put([(source, _starts(source, schedule.seed)) for source in sources])
    rows = tuple(
        jnp.full(count, -1, jnp.int32) for count in (_SIMULATED_STREAMS, _RECORDED_STREAMS)
    )
    state = jnp.zeros((_SIMULATED_STREAMS + _RECORDED_STREAMS, STATE_SIZE))
    return optimise(net, _loss, [(state, rows)] * THREADS, data, schedule)
