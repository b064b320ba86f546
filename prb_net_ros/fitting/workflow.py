"""From calibrated recordings to a model of their rod."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from prb_net_ros.evaluation.metrics import Windows
from prb_net_ros.fitting import description, packaging, rest_checks, sensor_checks
from prb_net_ros.fitting.calibration import take_checks
from prb_net_ros.fitting.fitted_tracker import FittedTracker
from prb_net_ros.fitting.rod_search import search, suitability
from prb_net_ros.fitting.rod_search.estimate import RodEstimate
from prb_net_ros.fitting.rod_search.rests import Rests, is_only_a_rest
from prb_net_ros.fitting.rod_search.search import Progress
from prb_net_ros.fitting.rod_search.windows import WindowPool
from prb_net_ros.network.card import GIVEN_MOUNT, MIDDLE_FRACTION, Tracking
from prb_net_ros.network.model import Model
from prb_net_ros.recordings.dataset import Recording, bending_m

# Steps of Adam before the model is scored. So many times as many follow on the whole take.
TUNING_STEPS = 250
_FINAL_FACTOR = 2
# Tuning also learns what holds for this take alone. Keeping at most this fraction of its change to
# the weights forecasts other motions better.
_MOST_KEPT = 0.75


class FitResult(NamedTuple):
    """The model, the lines of its report, and the forecasts of the part that was held back.

    Those were made before the model learned from that part too.
    """

    model: Model
    report: list[str]
    held_back: Windows


def _moving_and_resting(recordings: Sequence[Recording]) -> tuple[list[Recording], list[Recording]]:
    """Return the recordings that a rod can be learned from, and those that are only a rest."""
    moving = []
    resting = []
    for recording in recordings:
        if is_only_a_rest(recording):
            resting.append(recording)
        else:
            moving.append(recording)
    min_s = suitability.MIN_BESIDE_RESTS_S if resting else suitability.MIN_TOTAL_S
    # If nothing moves at all, the refusal should say that, and not that there are no data.
    return suitability.learnable(moving or resting, min_s), resting


def _searched_rod(
    moving: list[Recording], pool: WindowPool, progress: Progress, length_m: float | None
) -> RodEstimate:
    """Return the rod of recordings whose calibration has not been checked yet."""
    progress("checking the calibration")
    take_checks.check_geometry(moving)
    estimate = search.search(pool, progress=progress, length_m=length_m)
    take_checks.check_same_set_up(estimate, moving)
    take_checks.check_calibration(estimate, pool)
    return estimate


def _finished(tracker: FittedTracker, pool: WindowPool, kept: float) -> FittedTracker:
    return tracker.carried_over(tracker.estimate, kept).with_tracking(pool)


def _score_line(model: Model, held_back: list[Recording]) -> str:
    error_m = model.card.scores["position_rmse_m"]
    swing_m = bending_m(held_back[0])
    return (
        f"Forecasts: 1 s error on the {suitability.seconds(held_back):.1f} s held back: "
        f"{100 * error_m:.2f} cm, {error_m / swing_m:.1%} of the tip's {100 * swing_m:.1f} cm RMS "
        "swing there"
    )


def _ringing_and_limits(tracking: Tracking, pool: WindowPool) -> list[str]:
    swing_m = max(map(bending_m, pool.recordings))
    limits = sensor_checks.limits(pool.sensor, swing_m, tracking.ringing_hz)
    return [description.ringing(tracking), *(f"Limit: {limit}" for limit in limits)]


def fit(
    recordings: Sequence[Recording],
    name: str,
    progress: Progress,
    estimate: RodEstimate | None = None,
    simulated: bool = False,
    length_m: float | None = None,
    has_given_mount: bool = False,
) -> FitResult:
    """Fit a model to recordings of one rod.

    Args:
        recordings: Motions and rests. Pieces of one take have the same name.
        name: The model's.
        progress: Told of each step.
        estimate: The rod, if the calibration has found it. That saves the search.
        simulated: Whether the card is to say that the data are simulated.
        length_m: The rod's length, if it has been measured.
        has_given_mount: Whether the recordings' mount is one that the user gave.

    Raises:
        TrainingError: The data are too few, wrongly calibrated, or of no rod in the range.
    """
    moving, resting = _moving_and_resting(recordings)
    training, held_back = suitability.hold_out(moving)
    pool = WindowPool(training)

    # Find the member of the family that is nearest to this rod.
    if estimate is None:
        estimate = _searched_rod(moving, pool, progress, length_m)
    else:
        take_checks.check_same_set_up(estimate, moving)
        estimate = search.refine(pool, estimate)
    suitability.check_explained(estimate, training)
    rests = rest_checks.useful(Rests.of([*resting, *training]), training)
    if rests is not None:
        progress(f"fitting the {len(rests.names)} rests")
        estimate = search.refine_with_rests(pool, rests, estimate)
        rest_errors_m = rest_checks.checked_errors_m(rests, estimate.tracker())

    progress("tuning the network to this rod and its sensor")
    tuned = FittedTracker.for_take(estimate, pool).tuned(pool, TUNING_STEPS, rests=rests)

    progress("scoring on the data that was held back")
    graph, scored = _finished(tuned, pool, _MOST_KEPT).package([*training, *resting], name)
    scored = packaging.calibrated(graph, scored, held_back, max(moving, key=len))

    progress("tuning on the whole take")
    whole = WindowPool(moving)
    # The part that was held back cannot judge what tuning learns from rests.
    kept = _MOST_KEPT
    if rests is None:
        kept = float(np.clip(tuned.useful_fraction(WindowPool(held_back)), 0.0, _MOST_KEPT))
        tuned = tuned.carried_over(search.polish(whole, estimate))
    tuned = tuned.tuned(whole, _FINAL_FACTOR * TUNING_STEPS, 1, rests)
    tracker = _finished(tuned, whole, kept)
    graph, model = tracker.package([*moving, *training, *held_back, *resting], name)
    card = model.card
    card.scores = scored.card.scores
    card.uncertainty = scored.card.uncertainty
    card.simulated = simulated
    card.provenance["validated_on"] = packaging.digests(held_back)
    card.provenance[GIVEN_MOUNT] = has_given_mount
    if whole.middle_m is not None:
        card.provenance[MIDDLE_FRACTION] = tracker.estimate.set_up.middle_fraction

    report = [_score_line(scored, held_back), *_ringing_and_limits(tracker.tracking, whole)]
    if rests is None:
        report += rest_checks.advice(estimate.parameters, moving)
    else:
        report.append(rest_checks.summary(rests, rest_errors_m, tracker.weights))
    report += description.describe(tracker.estimate)
    windows = Windows.run(scored, held_back[0], 1.0)
    return FitResult(packaging.as_model(graph, card, name), report, windows)
