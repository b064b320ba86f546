"""From recordings to a model file."""

import hashlib
import shutil
import time
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path

import numpy as np

from prb_net_ros.data.dataset import Recording
from prb_net_ros.errors import SettingError, TrainingError
from prb_net_ros.evaluation.live import calibrate_uncertainty
from prb_net_ros.evaluation.metrics import Windows, rms
from prb_net_ros.files import atomic, check_writable
from prb_net_ros.geometry.motion import STEP_S
from prb_net_ros.learning.export import export
from prb_net_ros.learning.networks import paper, tracker
from prb_net_ros.learning.networks.optimise import Schedule
from prb_net_ros.learning.physical import identify
from prb_net_ros.learning.physical.rod import Rod, read_rod, write_rod
from prb_net_ros.model.card import TRACKER, Card, Envelope
from prb_net_ros.model.runtime import Model

_MIN_TOTAL_S, _MIN_PIECE_S = 10.0, 3.0
_MIN_BENDING_M, _MIN_BASE_SPEED = 0.005, 0.01
_HELD_OUT_SHARE = 0.15


@dataclass(frozen=True)
class Recipe:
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
        """With the architecture's defaults filled in."""
        steps, rate = (22_000, 0.002) if self.architecture == TRACKER else (4_000, 0.005)
        return Schedule(self.steps or steps, self.learning_rate or rate, self.seed, checkpoint)


def learnable(recordings: Sequence[Recording]) -> list[Recording]:
    """The recordings that are long enough; refuses data with nothing to learn from."""
    usable = [r for r in recordings if len(r) * STEP_S >= _MIN_PIECE_S]
    total_s = sum(map(len, usable)) * STEP_S
    if total_s < _MIN_TOTAL_S:
        raise TrainingError(
            f"the data is too short: {total_s:.1f} s in pieces of {_MIN_PIECE_S:g} s or more, "
            f"and {_MIN_TOTAL_S:g} s are needed; a minute or two is better"
        )
    bending_m = max(float(rms(r.tip_in_base() - r.tip_in_base().mean(0))) for r in usable)
    speed = max(float(rms(r.base.velocity) + rms(r.base.angular_velocity)) for r in usable)
    if bending_m < _MIN_BENDING_M or speed < _MIN_BASE_SPEED:
        raise TrainingError(
            f"the data is too still: the rod bends by {1e3 * bending_m:.1f} mm RMS and the base "
            f"moves at {speed:.3f} m/s and rad/s; record a trajectory from `prb-net excite`"
        )
    return usable


def hold_out(recordings: Sequence[Recording]) -> tuple[list[Recording], list[Recording]]:
    """Split off a moving stretch of the longest recording, to calibrate and score on."""
    longest = max(recordings, key=len)
    rows = max(round(_MIN_PIECE_S / STEP_S), round(_HELD_OUT_SHARE * len(longest)))
    travelled = np.cumsum(np.linalg.norm(longest.base.velocity, axis=1) + 1e-9)
    start = max(0, min(int(np.searchsorted(travelled, 0.7 * travelled[-1])), len(longest) - rows))
    rest = [r for r in recordings if r is not longest] + [longest[:start], longest[start + rows :]]
    return [r for r in rest if len(r) * STEP_S >= _MIN_PIECE_S], [longest[start : start + rows]]


def _fit(
    recordings: Sequence[Recording], recipe: Recipe, folder: Path
) -> tuple[tracker.Tracker | paper.PaperNet, Rod]:
    rod, schedule = (
        recipe.rod or identify.guess_rod(recordings),
        recipe.schedule(folder / "net.eqx"),
    )
    if recipe.architecture != TRACKER:
        options = recipe.architecture, recipe.elements, rod.length_m, recipe.alpha_q
        return paper.train_paper(recordings, *options, schedule), rod
    if not (folder / "rod.yaml").exists():
        found = identify.identify(recordings, rod, min(15, max(6, schedule.steps // 200)))
        print(f"analytic chain: {100 * found.tip_error_m:.1f} cm from the training data")
        write_rod(folder / "rod.yaml", found.rod)
    rod = read_rod(folder / "rod.yaml")
    return tracker.train_tracker(recordings, rod, schedule), rod


def _validate(model: Model, recordings: Sequence[Recording]) -> dict[str, float]:
    """One-second scores. A model that cannot beat a tip frozen to the base has not learned."""
    windows = [Windows.run(model, recording, 1.0) for recording in recordings]
    each = [window.scores() for window in windows]
    shared = [name for name in each[0] if all(name in scores for scores in each)]
    scores = {name: float(rms(np.array([[s[name]] for s in each]))) for name in shared}
    rigid_m = max(float(rms(r.tip_in_base() - r.tip_in_base().mean(0))) for r in recordings)
    if not scores["position_rmse_m"] < max(2 * rigid_m, 0.1 * model.card.length_m):
        raise TrainingError(
            f"training diverged: the model errs by {scores['position_rmse_m']:.2f} m on held-out "
            "data; try more --steps or a lower --learning-rate"
        )
    return scores


def train(
    recordings: Sequence[Recording],
    validation: Sequence[Recording],
    recipe: Recipe,
    out: Path,
    simulated: bool = False,
    credit: str = "",
) -> Card:
    """Train, calibrate, score and write a model. `out` is untouched unless all of it succeeds."""
    started_s = time.monotonic()
    check_writable(out)
    if recipe.architecture == TRACKER and recipe.elements != identify.ELEMENTS:
        raise SettingError(
            f"the tracker has {identify.ELEMENTS} elements; only the paper's models vary"
        )
    recordings = learnable(recordings)
    if set(map(Recording.digest, recordings)) & set(map(Recording.digest, validation)):
        raise SettingError("a validation recording is also among the training recordings")
    if any(len(r) * STEP_S < _MIN_PIECE_S for r in validation):
        raise TrainingError(f"a validation recording is too short: {_MIN_PIECE_S:g} s are needed")
    if not validation:
        recordings, validation = hold_out(recordings)
    if not recipe.use_middle:
        recordings = [replace(recording, middle=None) for recording in recordings]

    # A checkpoint is resumed only by a run with the same data and recipe.
    identity = hashlib.sha256(
        repr((recipe, list(map(Recording.digest, recordings)))).encode()
    ).hexdigest()
    folder = out.with_name(f"{out.stem}.{identity[:8]}.checkpoint")
    net, rod = _fit(recordings, recipe, folder)

    schedule = recipe.schedule(folder)
    provenance = {
        "trained_on": {f"{r.name}@{r.time_s[0]:.1f}s": r.digest() for r in recordings},
        "validated_on": {f"{r.name}@{r.time_s[0]:.1f}s": r.digest() for r in validation},
        "recipe": {
            **asdict(replace(recipe, steps=schedule.steps, learning_rate=schedule.learning_rate)),
            "rod": rod._asdict(),
        },
        "credit": credit,
    }
    card = Card(
        architecture=recipe.architecture,
        stride=net.stride if isinstance(net, tracker.Tracker) else 1,
        elements=0 if recipe.architecture in ("rnn", "resnet") else recipe.elements,
        length_m=rod.length_m,
        diameter_m=rod.outer_diameter_m,
        envelope=Envelope.around([recording.base for recording in recordings]),
        simulated=simulated,
        provenance=provenance,
    )
    model = Model(export(net, card), out.name)
    try:
        card.scores = _validate(model, validation)
    except TrainingError:
        shutil.rmtree(folder)
        raise
    card.uncertainty = calibrate_uncertainty(model, validation)
    print(f"took {(time.monotonic() - started_s) / 60:.1f} min")
    with atomic(out) as partial:
        partial.write_bytes(export(net, card))
    shutil.rmtree(folder)
    return card
