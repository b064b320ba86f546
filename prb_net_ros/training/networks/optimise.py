"""The training loop shared by every model: seeded, checkpointed and watched for divergence."""

import logging
import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import equinox as eqx
import jax
import optax
from tqdm import tqdm

from prb_net_ros.common.errors import TrainingError
from prb_net_ros.common.files import atomic
from prb_net_ros.training.simulation.threads import in_threads

_log = logging.getLogger(__name__)
Net = TypeVar("Net")
# (net, carry, data, key, progress from 0 to 1) -> (loss, carry)
Loss = Callable[[Any, Any, Any, jax.Array, float], tuple[jax.Array, Any]]
# An interrupted run loses at most this much.
_CHECKPOINT_EVERY_S = 20.0
# A smoothed loss of this many times the first one does not recover.
_DIVERGED_RATIO = 30.0


@dataclass(frozen=True)
class Schedule:
    """How long and how fast to train, and where to keep the checkpoint."""

    steps: int
    learning_rate: float
    seed: int
    checkpoint: Path


def _optimiser(schedule: Schedule) -> optax.GradientTransformation:
    warm_up = max(1, min(100, schedule.steps // 10))
    rate = optax.join_schedules(
        [
            optax.linear_schedule(0.0, schedule.learning_rate, warm_up),
            optax.linear_schedule(schedule.learning_rate, 0.0, schedule.steps - warm_up + 1),
        ],
        [warm_up],
    )
    muon = optax.contrib.muon(rate, consistent_rms=0.2, weight_decay=0.01)
    return optax.chain(optax.clip_by_global_norm(1.0), muon)


def _resumed(checkpoint: Path, fresh_run: Any) -> tuple[int, Any]:
    """Return the step to begin with and the run's state, from the checkpoint if there is one."""
    if not checkpoint.exists():
        return 0, fresh_run
    with checkpoint.open("rb") as saved:
        step, run = eqx.tree_deserialise_leaves(saved, (0, fresh_run))
    _log.info(f"resuming at step {step} from {checkpoint}")
    return step, run


def optimise(
    net: Net, loss: Loss, carries: Sequence[Any], data: Any, schedule: Schedule, stages: int = 1
) -> Net:
    """Minimise `loss`, resuming from the checkpoint if there is one.

    Each step averages one batch per carry, and the batches run side by side.
    `loss` sees the progress as a Python number with `stages` distinct values, each compiled once.
    """
    optimiser = _optimiser(schedule)
    fresh_run = (net, optimiser.init(net), tuple(carries))
    start, run = _resumed(schedule.checkpoint, fresh_run)

    @partial(jax.jit, static_argnums=4)
    def gradient(net: Any, carry: Any, data: Any, batch: int, progress: float) -> Any:
        key = jax.random.fold_in(jax.random.key(schedule.seed), batch)
        return jax.value_and_grad(loss, has_aux=True)(net, carry, data, key, progress)

    @jax.jit
    def descend(net: Any, moments: Any, found: Any) -> tuple[Any, Any, jax.Array]:
        value, slope = jax.tree.map(lambda *each: sum(each) / len(each), *found)
        change, moments = optimiser.update(slope, moments, net)
        return optax.apply_updates(net, change), moments, value

    def update(run: Any, step: int, progress: float) -> tuple[Any, jax.Array]:
        net, moments, carries = run

        def of_batch(index: int) -> Any:
            return gradient(net, carries[index], data, step * len(carries) + index, progress)

        losses_and_gradients = []
        new_carries = []
        for (value, carry), slope in in_threads(of_batch, range(len(carries))):
            losses_and_gradients.append((value, slope))
            new_carries.append(carry)
        net, moments, value = descend(net, moments, losses_and_gradients)
        return (net, moments, tuple(new_carries)), value

    saved_s = time.monotonic()
    first = math.nan
    smooth = math.nan
    steps = range(start, schedule.steps)
    with tqdm(steps, "training", schedule.steps, initial=start, mininterval=1.0) as bar:
        for step in bar:
            progress = (step * stages // schedule.steps + 1) / stages
            run, value = update(run, step, progress)
            if step == start:
                smooth = float(value)
                first = smooth
            smooth += 0.02 * (float(value) - smooth)
            if not smooth < _DIVERGED_RATIO * max(first, 1.0):
                schedule.checkpoint.unlink(missing_ok=True)
                raise TrainingError(
                    f"training diverged at step {step} (loss {smooth:.3g}); "
                    "try a lower --learning-rate"
                )
            bar.set_postfix_str(f"loss {smooth:.4f}", refresh=False)
            if time.monotonic() - saved_s > _CHECKPOINT_EVERY_S or step == schedule.steps - 1:
                with atomic(schedule.checkpoint) as draft, draft.open("wb") as file:
                    eqx.tree_serialise_leaves(file, (step + 1, run))
                saved_s = time.monotonic()
    trained: Net = run[0]
    return trained
