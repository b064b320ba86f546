"""Training the general network on streams of simulated runs."""

from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from tqdm import tqdm

from prb_net_ros.files import atomic
from prb_net_ros.network.filter_noise import input_noise, noisy_observation
from prb_net_ros.network.weights import STATE_SIZE
from prb_net_ros.simulation.threads import THREADS
from prb_net_ros.training.general import corpus
from prb_net_ros.training.general.corpus import Runs
from prb_net_ros.training.general.network import General
from prb_net_ros.training.networks.optimise import Schedule, optimise

_STREAMS = 48  # in each thread
# Steps with the tip seen, then steps forecast: about one period and two and a half.
_TRACKED = 12
_FORECAST = 28
# The fraction of streams that start cold each step, which trains the encoder.
_RESTART_FRACTION = 0.18
# These streams go on from the end of their forecast, mostly blind, so long forecasts stay true.
_LONG_FRACTION = 0.17


class _Cursors(NamedTuple):
    """Where each stream is: its state, its run and the next step of that run."""

    state: Array
    run: Array
    step: Array


def _loss(net: General, at: _Cursors, data: Runs, key: Array, _: float) -> tuple[Array, _Cursors]:
    keys = jax.random.split(key, 8)
    steps = _TRACKED + _FORECAST
    long = np.arange(_STREAMS) < _LONG_FRACTION * _STREAMS
    cold = (at.step + steps > corpus.STEPS) | (
        jax.random.uniform(keys[0], (_STREAMS,)) < _RESTART_FRACTION
    )
    run = jnp.where(cold, jax.random.randint(keys[1], (_STREAMS,), 0, len(data.swing)), at.run)
    first = jnp.where(cold, jax.random.randint(keys[2], (_STREAMS,), 0, corpus.STEPS - 90), at.step)
    rows = run, first + jnp.arange(steps)[:, None]
    observation = data.observation[rows[0], rows[1][:_TRACKED]]
    m = net.modulation(data.conditions[run])
    level = jax.random.uniform(keys[3], (_STREAMS, 1)) ** 2
    step_s = data.step_s[run]
    normal = jax.random.normal(keys[7], (2, steps + 1, _STREAMS, 6))
    inputs = data.inputs[rows] + input_noise(jnp, normal[0], level, step_s) * data.input_gains[run]
    observation = noisy_observation(
        jnp, observation, normal[1, :_TRACKED], level, step_s, data.tip_gains[run]
    )
    seen = jax.random.uniform(keys[4], (_TRACKED, _STREAMS)) > 0.03
    seen &= cold | ~long | (jax.random.uniform(keys[5], (_STREAMS,)) < 0.4)
    pushes = net.pushes(m, inputs)

    # Track the tip, then forecast. A stream's state is that before its next correction.
    def track(state: Array, row: tuple[Array, Array, Array]) -> Any:
        state, innovation = net.correct(m, state, *row[:2])
        return net.advance(m, state, row[2]), (state, innovation)

    def forecast(state: Array, push: Array) -> Any:
        return net.advance(m, state, push), state

    start = jnp.where(cold[:, None], net.encode(m, observation[0]), at.state)
    middle, (tracked, innovations) = jax.lax.scan(
        track, start, (observation[..., :6], seen, pushes[1 : _TRACKED + 1])
    )
    end, blind = jax.lax.scan(forecast, middle, pushes[_TRACKED + 1 :])

    # Errors count as fractions of the run's own swing. Every other step says enough.
    def size(errors: Array, floor: float = 0.01) -> Array:
        return jnp.sqrt((errors**2).sum(-1) + floor**2)

    unit = data.swing[run] + 0.06 * data.bend_unit_rad[run]
    states = jnp.concatenate([tracked, blind, end[None]])[1::2]
    points = net.points(m, states, data.rest_rad[run], data.bend_unit_rad[run])[:, :, corpus.NODES]
    errors = (points - data.points[run, rows[1][1::2]]) / unit[:, None, None]
    tip = errors[:, :, -1]
    nodes = errors[:, :, :-1]
    loss = (
        size(tip).mean()
        + 0.3 * size(2 * jnp.diff(tip[_TRACKED // 2 - 1 :], axis=0)).mean()
        + 0.2 * size(nodes).mean()
        + 0.05 * size(innovations * (data.bend_unit_rad[run] / unit)[:, None], 0.05).mean()
    )
    state = jnp.where(long[:, None], blind[-1], middle)
    # The last blind state is one step before `end`.
    return loss, _Cursors(state, run, first + jnp.where(long, steps - 2, _TRACKED))


def _runs(folder: Path, batches: int, seed: int) -> Runs:
    """Return the simulated runs. Batches are kept on disk, for an interrupted training."""
    parts = []
    for number in tqdm(range(batches), "simulating", disable=None):
        path = folder / f"{number}.npz"
        if not path.exists():
            with atomic(path) as partial:
                np.savez(partial, *corpus.simulate_batch(seed, number))
        with np.load(path) as saved:
            parts.append(list(saved.values()))
    return Runs(*map(np.concatenate, zip(*parts, strict=True)))


def train_general(out: Path, batches: int, schedule: Schedule) -> None:
    """Simulate, train and write the weights."""
    data = jax.device_put(_runs(schedule.checkpoint.parent / "runs", batches, schedule.seed))
    whole = jnp.zeros(_STREAMS, jnp.int32)
    streams = _Cursors(jnp.zeros((_STREAMS, STATE_SIZE)), whole, whole + corpus.STEPS)
    net = General(jax.random.key(schedule.seed))
    net = optimise(net, _loss, [streams] * THREADS, data, schedule)
    with atomic(out) as partial, partial.open("wb") as file:
        np.savez(file, **net.arrays())
