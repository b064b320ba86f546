"""The paper's comparisons, regenerated."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from prb_net_ros.evaluation.metrics import Windows
from prb_net_ros.evaluation.offline import forecasts
from prb_net_ros.evaluation.timing import seconds_per_call
from prb_net_ros.geometry.motion import STEP_S
from prb_net_ros.geometry.rms import rms
from prb_net_ros.network.card import ARCHITECTURES
from prb_net_ros.network.model import Model
from prb_net_ros.recordings.dataset import Recording
from prb_net_ros.recordings.rod_file import Rod
from prb_net_ros.training.simulation import physics
from prb_net_ros.training.simulation.identify import guess_rod
from prb_net_ros.training.simulation.simulate import simulate_rod
from prb_net_ros.training.workflow import TrainingSettings, train

_log = logging.getLogger(__name__)
HORIZONS_S = (1, 2, 5, 10, 20)
ELEMENT_COUNTS = (2, 5, 7, 10)
# A rollout is timed over one second.
_TIMED_STEPS = 250


def variants(settings: TrainingSettings) -> dict[str, TrainingSettings]:
    """The four models, then PRBN-RNN with other element counts and without α_q."""
    found = {name: replace(settings, architecture=name) for name in ARCHITECTURES[1:]}
    prbn_rnn = found["prbn_rnn"]
    for elements in ELEMENT_COUNTS:
        if elements != prbn_rnn.elements:
            found[f"prbn_rnn_{elements}_elements"] = replace(prbn_rnn, elements=elements)
    found["prbn_rnn_no_alpha_q"] = replace(prbn_rnn, alpha_q=0.0)
    return found


def _horizons_s(test: Recording) -> list[int]:
    """Return the horizons that fit into the recording."""
    return [horizon_s for horizon_s in HORIZONS_S if horizon_s / STEP_S < len(test)]


def _model_row(name: str, model: Model, test: Recording) -> dict[str, Any]:
    scores = {}
    errors_m = {}
    for horizon_s in _horizons_s(test):
        scores[horizon_s] = Windows.run(model, test, horizon_s).scores()
        errors_m[horizon_s] = scores[horizon_s]["position_rmse_m"]

    def roll_out() -> None:
        rollout = next(forecasts(model, test, [0], _TIMED_STEPS))
        rollout.shape()

    return {
        "model": name,
        "position_rmse_m": errors_m,
        "middle_to_chain_rmse_m": scores[1].get("middle_to_chain_rmse_m"),
        "rollout_s": seconds_per_call(roll_out),
    }


def _analytic_row(rod: Rod, elements: int, test: Recording) -> dict[str, Any]:
    """The paper's chain has no encoder, so it runs once, from rest, over the longest horizon."""
    horizon_s = max(_horizons_s(test))
    test = test[: round(horizon_s / STEP_S) + 1]
    errors = simulate_rod(rod, test.base, elements, twist=False).tip - test.tip
    drive = physics.drive_from(test.base[: _TIMED_STEPS + 1])

    def roll_out() -> object:
        # JAX returns before it has finished, and numpy waits for it.
        return np.asarray(physics.simulate(rod, drive, STEP_S, elements, twist=False))

    return {
        "model": f"analytic_{elements}_elements",
        "position_rmse_m": {horizon_s: float(rms(errors[:, :3]))},
        "middle_to_chain_rmse_m": None,
        "rollout_s": seconds_per_call(roll_out),
    }


def compare(
    recordings: Sequence[Recording],
    test: Recording,
    settings: TrainingSettings,
    folder: Path,
    credit: str,
) -> Iterator[dict[str, Any]]:
    """Train the variants that `folder` lacks, then score every model in it."""
    for name, variant in variants(settings).items():
        if not (folder / f"{name}.onnx").exists():
            _log.info(f"training {name}")
            train(recordings, [test], variant, folder / f"{name}.onnx", credit=credit)
    for path in sorted(folder.glob("*.onnx")):
        yield _model_row(path.stem, Model.load(path), test)
    for elements in ELEMENT_COUNTS:
        yield _analytic_row(settings.rod or guess_rod(recordings), elements, test)
