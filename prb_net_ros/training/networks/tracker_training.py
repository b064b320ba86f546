"""Training a tracker on recordings mixed with simulations, from the general network's start."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from prb_net_ros.fitting.rod_search import search
from prb_net_ros.fitting.rod_search.windows import WindowPool
from prb_net_ros.geometry import chain
from prb_net_ros.geometry.motion import STEP_S
from prb_net_ros.network import family
from prb_net_ros.network.filter_noise import input_noise, noisy_observation
from prb_net_ros.network.weights import STATE_SIZE, TrackerWeights
from prb_net_ros.recordings.dataset import Recording
from prb_net_ros.recordings.rod_file import Rod
from prb_net_ros.training.networks import episodes
from prb_net_ros.training.networks.episodes import Episodes
from prb_net_ros.training.networks.layers import soft_length
from prb_net_ros.training.networks.optimise import Schedule, optimise
from prb_net_ros.training.networks.tracker import Tracker
from prb_net_ros.training.simulation.threads import THREADS

# These are in each thread.
_SIMULATED_STREAMS = 18
_RECORDED_STREAMS = 6
# Steps that are backpropagated through: 2 s of a slow rod.
_CHUNK = 50
# The fraction of streams that start cold each step, which trains the encoder.
_RESTART_FRACTION = 0.35
# These streams see the tip only when they start and rarely restart, so long forecasts stay true.
_BLIND_FRACTION = 0.25
_BLIND_RESTART_FRACTION = 0.05


class _Task(NamedTuple):
    """`unit_m` is the tip's usual travel: in it, stiff and soft rods train alike."""

    frame: TrackerWeights
    step_s: float
    unit_m: float
    middle_weights: np.ndarray


class _Source(NamedTuple):
    """Episodes, and the rows where a stream may begin."""

    episodes: Episodes
    starts: Any


class _Streams(NamedTuple):
    """Every stream's state, and the next rows of the simulated and of the recorded ones."""

    state: Array
    simulated_rows: Array
    recorded_rows: Array


def _blind(streams: int) -> np.ndarray:
    return np.arange(streams) < round(_BLIND_FRACTION * streams)


def _visibility(key: Array, cold: Array) -> Array:
    """A stretch with the tip seen, then a forecast. Some streams stay blind, to run long."""
    keys = jax.random.split(key, 4)
    count = len(cold)
    step = jnp.arange(_CHUNK)[:, None]
    seen = step < jax.random.randint(keys[0], (count,), 1, _CHUNK // 2 + 4)
    seen &= (jax.random.uniform(keys[1], (count,)) > 0.25) | cold
    seen |= ~cold & (jax.random.uniform(keys[2], (count,)) < 0.05)
    seen &= cold | ~np.concatenate([_blind(_SIMULATED_STREAMS), _blind(_RECORDED_STREAMS)])
    # Single samples drop out, but never the one that a cold stream starts from.
    seen &= jax.random.uniform(keys[3], seen.shape) > 0.03
    return seen.at[0].max(cold)


def _next_chunk(key: Array, row: Array, source: _Source) -> Any:
    """Continue each stream where it stopped, or restart it cold somewhere else."""
    first, second = jax.random.split(key)
    data, starts = source
    fraction = np.where(_blind(len(row)), _BLIND_RESTART_FRACTION, _RESTART_FRACTION)
    cold = (row < 0) | (jax.random.uniform(first, row.shape) < fraction)
    row = jnp.where(cold, jax.random.choice(second, starts, row.shape), row)
    chunk_rows = row + jnp.arange(_CHUNK)[:, None]
    chunk = jax.tree.map(lambda column: column[chunk_rows], data)
    return chunk, cold, jnp.where(data.remaining[row] >= 2 * _CHUNK, row + _CHUNK, -1)


def _loss(
    task: _Task, net: Tracker, at: _Streams, data: tuple[_Source, _Source], key: Array, _: float
) -> tuple[Array, _Streams]:
    keys = jax.random.split(key, 5)
    sim, sim_cold, sim_rows = _next_chunk(keys[0], at.simulated_rows, data[0])
    real, real_cold, real_rows = _next_chunk(keys[1], at.recorded_rows, data[1])
    cold = jnp.concatenate([sim_cold, real_cold])
    trusted = jnp.concatenate([sim.trusted[0], real.trusted[0]])
    inputs = jnp.concatenate([sim.inputs, real.inputs], 1)
    truth = jnp.concatenate([sim.observation, real.observation], 1)
    seen = _visibility(keys[2], cold)
    level = jax.random.uniform(keys[3], (len(cold), 1)) ** 2
    normal = jax.random.normal(keys[4], (2, _CHUNK + 1, len(cold), 6))
    inputs += input_noise(jnp, normal[0], level, task.step_s)
    observation = noisy_observation(jnp, truth, normal[1, 1:], level, task.step_s)
    states, innovations = net.observe(
        task.frame, at.state, cold, inputs, observation, seen, trusted
    )

    size = partial(soft_length, floor=0.02)
    points = net.points(task.frame, states)
    tip = (points[:, :, -1] - truth[..., :3]) / task.unit_m
    drift = jnp.where(seen[1:], 0.0, size(jnp.diff(tip, axis=0) * 4))
    nodes = size((points[:, :_SIMULATED_STREAMS, 2:-1] - sim.shape) / task.unit_m)
    middle = task.middle_weights @ points[:, _SIMULATED_STREAMS:, :-1] - real.shape[:, :, 0]
    middle_loss = (size(middle / task.unit_m) * real.has_shape).mean()
    innovation_loss = soft_length(innovations, 0.1).mean()
    loss = (
        size(tip).mean()
        + 0.5 * drift.mean()
        + 0.2 * nodes.mean()
        + 0.05 * middle_loss
        + 0.05 * innovation_loss
    )
    return loss, _Streams(states[-1], sim_rows, real_rows)


def _starts(data: Episodes, seed: int) -> np.ndarray:
    """Rows where a stream may begin, lively ones more often."""
    rows = np.flatnonzero(data.remaining >= _CHUNK)
    speed = np.linalg.norm(data.observation[rows + _CHUNK // 2, 3:6], axis=1).astype(float)
    weight = np.minimum(speed, 2 * speed.mean()) + 0.4 * speed.mean() + 1e-9
    return np.random.default_rng(seed).choice(rows, 1_000_000, p=weight / weight.sum())


def _start(recordings: Sequence[Recording], rod: Rod) -> tuple[TrackerWeights, int]:
    """The general network's best fit, on a chain of the identified rod's length."""
    guess = search.search(WindowPool(recordings))
    guess = guess.with_rod(length_m=rod.length_m)
    return guess.tracker(), guess.stride


def train_tracker(
    recordings: Sequence[Recording], rod: Rod, schedule: Schedule, remounted_fraction: float
) -> tuple[TrackerWeights, int]:
    """The weights, and the stride that they step by."""
    frame, stride = _start(recordings, rod)
    count = int(np.clip(schedule.steps // 3, 128, 6000))
    simulated = episodes.simulated(
        rod, recordings, stride, count, schedule.seed, remounted_fraction
    )
    sources = simulated, episodes.recorded(recordings, stride)
    tips_m = np.concatenate([recording.tip_in_base() for recording in recordings])
    unit_m = float(np.sqrt(tips_m.var(0).mean())) + 1e-3
    along = chain.weights_at(family.LENGTH_FRACTIONS, np.array([rod.middle_marker_fraction]))[0]
    sources_with_starts = [_Source(each, _starts(each, schedule.seed)) for each in sources]
    data = jax.device_put(tuple(sources_with_starts))
    streams = _Streams(
        state=jnp.zeros((_SIMULATED_STREAMS + _RECORDED_STREAMS, STATE_SIZE)),
        # A row of -1 makes a stream start cold.
        simulated_rows=jnp.full(_SIMULATED_STREAMS, -1, jnp.int32),
        recorded_rows=jnp.full(_RECORDED_STREAMS, -1, jnp.int32),
    )
    loss = partial(_loss, _Task(frame, stride * STEP_S, unit_m, along))
    trained = optimise(Tracker(frame), loss, [streams] * THREADS, data, schedule)
    return trained.weights(frame), stride
