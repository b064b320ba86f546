"""From a network's graph to a model file that knows its rod, its errors and its data."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from prb_net_ros.evaluation.live import calibrate_uncertainty
from prb_net_ros.evaluation.metrics import Windows
from prb_net_ros.evaluation.offline import open_loop
from prb_net_ros.geometry.rms import rms
from prb_net_ros.network.card import METADATA_KEY, Card
from prb_net_ros.network.export import Graph
from prb_net_ros.network.model import Model
from prb_net_ros.recordings.dataset import Recording

# A minute is enough for the errors without a marker to build up.
_OPEN_LOOP_ROWS = 15_000


def as_model(graph: Graph, card: Card, name: str) -> Model:
    """Return the model of a graph and its card. Its `content` is the file."""
    return Model(graph.model(**{METADATA_KEY: card.to_json()}), name)


def digests(recordings: Sequence[Recording]) -> dict[str, Any]:
    """Return the recordings' digests, for a card's provenance."""
    found = {}
    for recording in recordings:
        label = f"{recording.name}@{recording.time_s[0]:.1f}s+{len(recording)}"
        found[label] = recording.digest()
    return found


def scores(model: Model, recordings: Sequence[Recording]) -> dict[str, float]:
    """Return the errors over one second, each as the RMS of the recordings' errors."""
    by_recording = [Windows.run(model, recording, 1.0).scores() for recording in recordings]
    combined = {}
    for name in by_recording[0]:
        # Only a recording with a middle marker has that marker's score.
        if all(name in found for found in by_recording):
            errors = np.array([found[name] for found in by_recording])
            combined[name] = float(np.sqrt(np.mean(errors**2)))
    return combined


def calibrated(
    graph: Graph, model: Model, held_back: Sequence[Recording], whole: Recording | None = None
) -> Model:
    """Return the model with the scores and uncertainty that it shows on data held back from it.

    Errors without a marker build up slowly and vary with the pose, so their size is taken from a
    `whole` take. It sets the regions, and is no score: the model has seen most of that take.
    """
    card = model.card
    card.scores = scores(model, held_back)
    card.uncertainty = calibrate_uncertainty(model, held_back)
    if whole is not None:
        whole = whole[:_OPEN_LOOP_ROWS]
        # The rod may not have been at rest at the start.
        settled = slice(len(whole) // 5, None)
        errors_m = (open_loop(model, whole.base).tip - whole.tip)[settled, :3]
        card.scores["open_loop_rmse_m"] = float(rms(errors_m))
        card.scores["open_loop_speed_m_s"] = float(rms(whole.tip[settled, 3:]))
    return as_model(graph, card, model.name)
