"""Training the general network on streams of simulated runs."""

import math
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from tqdm import tqdm

from prb_net_ros.common.files import atomic
from prb_net_ros.network.filter_noise import input_noise, noisy_observation
from prb_net_ros.network.general import LIMP_PREFIX
from prb_net_ros.network.weights import STATE_SIZE
from prb_net_ros.training.general import corpus
from prb_net_ros.training.general.corpus import Runs
from prb_net_ros.training.general.network import General
from prb_net_ros.training.networks.layers import soft_length
from prb_net_ros.training.networks.optimise import Schedule, optimise
from prb_net_ros.training.simulation.threads import THREADS

# Streams in each thread.
_STREAMS = 48
# A stream sees the tip for about one period, and then forecasts two and a half.
_OBSERVED = 12
_FORECAST = 28
# The fraction of streams that start cold each step, which trains the encoder.
_RESTART_FRACTION = 0.18
# These streams go on from the end of their forecast, mostly blind, so long forecasts stay true.
_LONG_FRACTION = 0.17
_IS_LONG = np.arange(_STREAMS) < _LONG_FRACTION * _STREAMS
# The copy for limp rods gets this fraction of the steps and of the learning rate, and of the
# batches for its own wide moves.
_LIMP_FRACTION = 0.5


class _Cursors(NamedTuple):
    """Where each stream is: its state, its run and the next step of that run."""

    state: Array
    run: Array
    step: Array


class _Windows(NamedTuple):
    """One window for each stream. Arrays are `[step, stream, ...]` or `[stream]`."""

    run: Array
    steps: Array
    is_cold: Array
    inputs: Array
    observation: Array
    is_seen: Array


def _next_windows(at: _Cursors, data: Runs, key: Array) -> _Windows:
    """Continue each stream or restart it elsewhere, and add the filters' noise and dropouts."""
    keys = jax.random.split(key, 8)
    length = _OBSERVED + _FORECAST
    restarts = jax.random.uniform(keys[0], (_STREAMS,)) < _RESTART_FRACTION
    is_cold = restarts | (at.step + length > corpus.STEPS)
    other_run = jax.random.randint(keys[1], (_STREAMS,), 0, len(data.swing))
    other_step = jax.random.randint(keys[2], (_STREAMS,), 0, corpus.STEPS - 90)
    run = jnp.where(is_cold, other_run, at.run)
    steps = jnp.where(is_cold, other_step, at.step) + jnp.arange(length)[:, None]

    level = jax.random.uniform(keys[3], (_STREAMS, 1)) ** 2
    normal = jax.random.normal(keys[7], (2, length + 1, _STREAMS, 6))
    step_s = data.step_s[run]
    noise = input_noise(jnp, normal[0], level, step_s) * data.input_gains[run]
    exact = data.observation[run, steps[:_OBSERVED]]
    observation = noisy_observation(
        jnp, exact, normal[1, :_OBSERVED], level, step_s, data.tip_gains[run]
    )

    is_seen = jax.random.uniform(keys[4], (_OBSERVED, _STREAMS)) > 0.03
    is_seen &= is_cold | ~_IS_LONG | (jax.random.uniform(keys[5], (_STREAMS,)) < 0.4)
    return _Windows(run, steps, is_cold, data.inputs[run, steps] + noise, observation, is_seen)


def _loss(net: General, at: _Cursors, data: Runs, key: Array, _: float) -> tuple[Array, _Cursors]:
    windows = _next_windows(at, data, key)
    run = windows.run
    rod = net.modulation(data.conditions[run])
    pushes = net.pushes(rod, windows.inputs)

    # Observe the tip, then forecast. A stream's state is that before its next correction.
    def observe(state: Array, row: tuple[Array, Array, Array]) -> Any:
        tip, is_seen, push = row
        state, innovation = net.correct(rod, state, tip, is_seen)
        return net.advance(rod, state, push), (state, innovation)

    def forecast(state: Array, push: Array) -> Any:
        return net.advance(rod, state, push), state

    start = jnp.where(windows.is_cold[:, None], net.encode(rod, windows.observation[0]), at.state)
    rows = windows.observation[..., :6], windows.is_seen, pushes[1 : _OBSERVED + 1]
    middle, (observed, innovations) = jax.lax.scan(observe, start, rows)
    end, blind = jax.lax.scan(forecast, middle, pushes[_OBSERVED + 1 :])

    # Errors count as fractions of the run's own swing. Every other step says enough.
    bend_unit_rad = data.bend_unit_rad[run]
    unit = data.swing[run] + 0.06 * bend_unit_rad
    # A constant offset cancels in the drift, so a small swing can count more fully there.
    drift_gain = 2 * unit / (data.swing[run] + 0.015 * bend_unit_rad)
    states = jnp.concatenate([observed, blind, end[None]])[1::2]
    points = net.points(rod, states, data.rest_rad[run], bend_unit_rad)[:, :, corpus.NODES]
    errors = (points - data.points[run, windows.steps[1::2]]) / unit[:, None, None]
    tip_errors = errors[:, :, -1]
    drift = drift_gain[:, None] * jnp.diff(tip_errors[_OBSERVED // 2 - 1 :], axis=0)
    tip_loss = soft_length(tip_errors, 0.01).mean()
    drift_loss = soft_length(drift, 0.01).mean()
    shape_loss = soft_length(errors[:, :, :-1], 0.01).mean()
    innovation_loss = soft_length(innovations * (bend_unit_rad / unit)[:, None], 0.05).mean()
    loss = tip_loss + 0.3 * drift_loss + 0.2 * shape_loss + 0.05 * innovation_loss

    # The last blind state is one step before `end`.
    state = jnp.where(_IS_LONG[:, None], blind[-1], middle)
    step = jnp.where(_IS_LONG, windows.steps[-2], windows.steps[_OBSERVED])
    return loss, _Cursors(state, run, step)


def _joined(parts: list[Runs]) -> Runs:
    return Runs(*map(np.concatenate, zip(*parts, strict=True)))


def _runs(simulate: Callable[[int, int], Runs], folder: Path, batches: int, seed: int) -> Runs:
    """Return the simulated runs. Batches are kept on disk, for an interrupted training."""
    parts = []
    for number in tqdm(range(batches), "simulating", disable=None):
        path = folder / f"{number}.npz"
        if not path.exists():
            with atomic(path) as partial:
                np.savez(partial, *simulate(seed, number))
        with np.load(path) as saved:
            parts.append(Runs(*saved.values()))
    return _joined(parts)


def _trained(net: General, runs: Runs, schedule: Schedule) -> General:
    whole = jnp.zeros(_STREAMS, jnp.int32)
    streams = _Cursors(jnp.zeros((_STREAMS, STATE_SIZE)), whole, whole + corpus.STEPS)
    return optimise(net, _loss, [streams] * THREADS, jax.device_put(runs), schedule)


def train_general(out: Path, batches: int, schedule: Schedule) -> None:
    """Simulate, train on all rods, train a copy further on the limp ones, and write both."""
    folder = schedule.checkpoint.parent
    runs = _runs(corpus.any_batch, folder / "any_batch", batches, schedule.seed)
    net = _trained(General(jax.random.key(schedule.seed)), runs, schedule)

    is_limp = runs.bend_unit_rad > corpus.STIFFEST_LIMP.bend_unit_rad
    usual = Runs(*(values[is_limp] for values in runs))
    wide_batches = math.ceil(_LIMP_FRACTION * batches)
    wide = _runs(corpus.limp_batch, folder / "limp_batch", wide_batches, schedule.seed)
    limp_schedule = replace(
        schedule,
        steps=max(1, round(_LIMP_FRACTION * schedule.steps)),
        learning_rate=_LIMP_FRACTION * schedule.learning_rate,
        checkpoint=schedule.checkpoint.with_name("limp"),
    )
    limp = _trained(net, _joined([usual, wide]), limp_schedule)

    limp_arrays = {LIMP_PREFIX + name: array for name, array in limp.arrays().items()}
    with atomic(out) as partial, partial.open("wb") as file:
        np.savez(file, **net.arrays(), **limp_arrays)
