"""From recordings to a model file."""

import hashlib
import logging
import shutil
import time
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path

import numpy as np

from prb_net_ros.common.errors import SettingError, TrainingError
from prb_net_ros.common.files import check_writable, write_bytes
from prb_net_ros.fitting import packaging
from prb_net_ros.fitting.rod_search.suitability import MIN_PIECE_S, hold_out, learnable
from prb_net_ros.geometry.motion import STEP_S
from prb_net_ros.network.card import TRACKER, Card, Envelope
from prb_net_ros.network.export import Graph, tracker_graph
from prb_net_ros.network.model import Model
from prb_net_ros.recordings.dataset import Recording, bending_m
from prb_net_ros.recordings.rod_file import Rod, read_rod, write_rod
from prb_net_ros.training.defaults import PAPER_SCHEDULE, TRACKER_SCHEDULE
from prb_net_ros.training.networks import paper
from prb_net_ros.training.networks.optimise import Schedule
from prb_net_ros.training.networks.paper_export import paper_graph
from prb_net_ros.training.networks.tracker_training import train_tracker
from prb_net_ros.training.simulation import identify

_log = logging.getLogger(__name__)
# This fraction of the simulated runs is at other mount angles than the recordings'.
_REMOUNTED_FRACTION = 0.08
# Data that are simulated themselves are no truer than those runs, so there are more of them.
_REMOUNTED_FRACTION_IF_SIMULATED = 0.75


@dataclass(frozen=True)
class TrainingSettings:
    """Everything that decides the weights, besides the data."""

    architecture: str = TRACKER
    rod: Rod | None = None
    steps: int | None = None
    learning_rate: float | None = None
    seed: int = 0
    elements: int = identify.ELEMENTS
    alpha_q: float = 1.0
    use_middle: bool = True

    def schedule(self, checkpoint: Path) -> Schedule:
        """Return the schedule, with the architecture's defaults filled in."""
        steps, rate = TRACKER_SCHEDULE if self.architecture == TRACKER else PAPER_SCHEDULE
        return Schedule(self.steps or steps, self.learning_rate or rate, self.seed, checkpoint)


def _fit(
    recordings: Sequence[Recording], settings: TrainingSettings, folder: Path, simulated: bool
) -> tuple[Graph, int, Rod]:
    """The graph, its stride, and the rod."""
    rod = settings.rod or identify.guess_rod(recordings)
    schedule = settings.schedule(folder / "net.eqx")
    if settings.architecture != TRACKER:
        options = settings.architecture, settings.elements, rod.length_m, settings.alpha_q
        return paper_graph(paper.train_paper(recordings, *options, schedule)), 1, rod
    if not (folder / "rod.yaml").exists():
        iterations = min(15, max(4, schedule.steps // 400))
        found = identify.identify(recordings, rod, iterations)
        _log.info(f"analytic chain: {100 * found.tip_error_m:.1f} cm from the training data")
        write_rod(folder / "rod.yaml", found.rod)
    rod = read_rod(folder / "rod.yaml")
    remounted = _REMOUNTED_FRACTION_IF_SIMULATED if simulated else _REMOUNTED_FRACTION
    weights, stride = train_tracker(recordings, rod, schedule, remounted)
    return tracker_graph(weights), stride, rod


def _check_learned(model: Model, recordings: Sequence[Recording]) -> None:
    """A model that cannot beat a tip frozen to the base has not learned."""
    error_m = packaging.scores(model, recordings)["position_rmse_m"]
    swing_m = max(map(bending_m, recordings))
    if not error_m < max(2 * swing_m, 0.1 * model.card.length_m):
        raise TrainingError(
            f"training diverged: the model errs by {error_m:.2f} m on held-out data; try more "
            "--steps or a lower --learning-rate"
        )


def train(
    recordings: Sequence[Recording],
    validation: Sequence[Recording],
    settings: TrainingSettings,
    out: Path,
    simulated: bool = False,
    credit: str = "",
) -> Card:
    """Train, calibrate, score and write a model. `out` is untouched unless all of it succeeds."""
    started_s = time.monotonic()
    check_writable(out)
    if settings.architecture == TRACKER and settings.elements != identify.ELEMENTS:
        raise SettingError(
            f"the tracker has {identify.ELEMENTS} elements; only the paper's models vary"
        )
    whole = learnable(recordings)
    recordings = whole
    if set(map(Recording.digest, recordings)) & set(map(Recording.digest, validation)):
        raise SettingError("a validation recording is also among the training recordings")
    if any(len(r) * STEP_S < MIN_PIECE_S for r in validation):
        raise TrainingError(f"a validation recording is too short: {MIN_PIECE_S:g} s are needed")
    if not validation:
        recordings, validation = hold_out(recordings)
    if not settings.use_middle:
        recordings = [replace(recording, middle=None) for recording in recordings]

    # A checkpoint is resumed only by a run with the same data and settings.
    data_digests = [recording.digest() for recording in recordings]
    description = repr((settings, simulated, data_digests))
    identity = hashlib.sha256(description.encode()).hexdigest()
    folder = out.with_name(f"{out.stem}.{identity[:8]}.checkpoint")
    graph, stride, rod = _fit(recordings, settings, folder, simulated)

    schedule = settings.schedule(folder)
    provenance = {
        "trained_on": packaging.digests([*whole, *recordings]),
        "validated_on": packaging.digests(validation),
        "recipe": {
            **asdict(replace(settings, steps=schedule.steps, learning_rate=schedule.learning_rate)),
            "rod": rod._asdict(),
        },
        "credit": credit,
    }
    card = Card(
        architecture=settings.architecture,
        stride=stride,
        elements=0 if settings.architecture in ("rnn", "resnet") else settings.elements,
        length_m=rod.length_m,
        diameter_m=rod.outer_diameter_m,
        envelope=Envelope.around([recording.base for recording in recordings]),
        simulated=simulated,
        provenance=provenance,
    )
    if simulated and settings.architecture == TRACKER:
        card.envelope.tilt_rad = np.pi
    model = packaging.as_model(graph, card, out.name)
    try:
        _check_learned(model, validation)
    except TrainingError:
        shutil.rmtree(folder)
        raise
    model = packaging.calibrated(graph, model, validation)
    _log.info(f"took {(time.monotonic() - started_s) / 60:.1f} min")
    write_bytes(out, model.content)
    shutil.rmtree(folder)
    return model.card
