"""From a network's graph to a model file that knows its rod, its errors and its data."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from prb_net_ros.evaluation.live import calibrate_uncertainty
from prb_net_ros.evaluation.metrics import Windows, rms
from prb_net_ros.network._onnx.graph import Graph
from prb_net_ros.network.card import METADATA_KEY, Card
from prb_net_ros.network.model import Model
from prb_net_ros.recordings.dataset import Recording


def as_model(graph: Graph, card: Card, name: str) -> Model:
    """Its `content` is the file."""
    return Model(graph.model(**{METADATA_KEY: card.to_json()}), name)


def digests(recordings: Sequence[Recording]) -> dict[str, Any]:
    """For a card's provenance."""
    return {f"{r.name}@{r.time_s[0]:.1f}s+{len(r)}": r.digest() for r in recordings}


def scores(model: Model, recordings: Sequence[Recording]) -> dict[str, float]:
    """Over one second, as the RMS of each recording's."""
    each = [Windows.run(model, recording, 1.0).scores() for recording in recordings]
    shared = [name for name in each[0] if all(name in found for found in each)]
    return {name: float(rms(np.array([[found[name]] for found in each]))) for name in shared}


def calibrated(graph: Graph, model: Model, held_back: Sequence[Recording]) -> Model:
    """With the scores and the uncertainty that it shows on data that it was not fitted to."""
    card = model.card
    card.scores, card.uncertainty = (
        scores(model, held_back),
        calibrate_uncertainty(model, held_back),
    )
    return as_model(graph, card, model.name)
