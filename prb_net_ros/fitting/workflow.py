"""From recordings to a model of their rod."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from prb_net_ros.calibration import plausibility
from prb_net_ros.errors import TrainingError
from prb_net_ros.fitting import description, packaging, rest_checks, rig_check, search, suitability
from prb_net_ros.fitting.rests import Rests, is_only_a_rest
from prb_net_ros.fitting.search import RodEstimate
from prb_net_ros.fitting.tuning import between, tune
from prb_net_ros.fitting.windows import WindowPool
from prb_net_ros.network.card import TRACKER, Card, Envelope
from prb_net_ros.network.export import Graph, tracker_graph
from prb_net_ros.network.family import HIGHEST_HZ
from prb_net_ros.network.general import GeneralNetwork
from prb_net_ros.network.model import Model
from prb_net_ros.network.weights import TrackerWeights
from prb_net_ros.recordings.dataset import Recording

Progress = Callable[[str], None]
# Steps of Adam, which take a few seconds.
TUNING_STEPS = 700
# Tuning also learns what holds for this take alone. Keeping only this fraction of its change to the
# weights forecasts other motions better.
_TUNING_KEPT = 0.75
# The general network holds for motion this many times larger, and tilted by this many radians more.
_BEYOND_THE_TAKE = 2.0, 0.4
# A fit is refused if its residual exceeds this fraction of the tip's RMS swing plus marker noise.
_UNEXPLAINED = 0.35
_NOISE_M = 0.001
# One of several takes is examined if its residual over its swing is this many times the least.
_ODD = 1.5


class FittedTracker(NamedTuple):
    """A tracker for one rod, and the member of the family that it started from."""

    estimate: RodEstimate
    weights: TrackerWeights

    @classmethod
    def of(cls, estimate: RodEstimate) -> "FittedTracker":
        """The general network as it is."""
        return cls(estimate, estimate.tracker(GeneralNetwork.load(), estimate.stride))

    def tuned(
        self, pool: WindowPool, steps: int, seed: int = 0, rests: Rests | None = None
    ) -> "FittedTracker":
        """Return the tracker after so many steps of gradient descent."""
        shape = search.window_shape(self.estimate.stride)
        return self._replace(
            weights=tune(self.weights, pool, shape, steps, self.estimate.residual_m, seed, rests)
        )

    def package(self, recordings: Sequence[Recording], name: str) -> tuple[Graph, Model]:
        """Return the graph and a model without scores or uncertainty, which need other data."""
        parameters = self.estimate.parameters
        graph = tracker_graph(self.weights)
        card = Card(
            architecture=TRACKER,
            stride=self.estimate.stride,
            elements=len(self.weights.lengths_m) - 1,
            length_m=parameters.length_m,
            diameter_m=min(0.02, 0.02 * parameters.length_m),
            envelope=Envelope.around([r.base for r in recordings]).widened(*_BEYOND_THE_TAKE),
            simulated=False,
            provenance={
                "trained_on": packaging.digests(recordings),
                "traits": parameters._asdict(),
                "chain_axes": self.weights.axes.tolist(),
            },
        )
        return graph, packaging.as_model(graph, card, name)


def check_geometry(recordings: Sequence[Recording]) -> None:
    """Refuse a wrong calibration, and a rod that is plainly outside the range."""
    problem = plausibility.problem(recordings)
    reach_m = max(float(np.linalg.norm(r.tip_in_base(), axis=1).max()) for r in recordings)
    try:
        # A drooping rod is longer than its reach.
        suitability.check_length(reach_m * (1.2 if reach_m < 1 else 1), "is about")
    except TrainingError as error:
        if not problem or not problem.startswith(plausibility.MISPLACED):
            raise TrainingError(f"{error}. Or else {problem}" if problem else error) from error
    if problem:
        raise TrainingError(problem)


def check_calibration(estimate: RodEstimate, pool: WindowPool) -> None:
    """Refuse data that another mocap frame or delay explains far better. This suits soft rods."""
    if (found := rig_check.misfit(estimate, pool)).is_gross:
        raise TrainingError(f"{plausibility.MISPLACED} {found}; {plausibility.CALIBRATE}")


def check_fit(estimate: RodEstimate, recordings: Sequence[Recording]) -> None:
    """Refuse a fit that found no rod of the family."""
    suitability.check_length(estimate.parameters.length_m)
    swing_m = max(map(plausibility.bending_m, recordings))
    if estimate.residual_m > _UNEXPLAINED * swing_m + _NOISE_M:
        raise TrainingError(
            f"no rod in the range of `fit` (up to {HIGHEST_HZ:g} Hz, clamped, swinging freely) "
            f"explains the tip: the best misses by {100 * estimate.residual_m:.1f} cm of a "
            f"{100 * swing_m:.1f} cm swing. Is the calibration right, tip.delay included?"
        )


def _odd_one(estimate: RodEstimate, name: str, recordings: list[Recording]) -> str | None:
    if problem := plausibility.plain_problem(recordings):
        return f"{name}: {problem}"
    found = rig_check.misfit(estimate, WindowPool(recordings), same_rod=True)
    if found.is_clear:
        return f"{name} has another calibration, which puts the tip {found}"
    unexplained = (
        found.given_m > _UNEXPLAINED * max(map(plausibility.bending_m, recordings)) + _NOISE_M
    )
    return f"{name} is of another rod, or has another calibration" if unexplained else None


def check_same_set_up(estimate: RodEstimate, recordings: Sequence[Recording]) -> None:
    """Refuse takes that the rod and the calibration of the others do not explain, and name them."""
    takes: dict[str, list[Recording]] = {}
    for recording in recordings:
        takes.setdefault(recording.name, []).append(recording)
    if len(takes) < 2:
        return
    fractions = {
        name: rig_check.residuals_for(estimate, WindowPool(pieces)).scored(estimate).residual_m
        / (max(map(plausibility.bending_m, pieces)) + 10 * _NOISE_M)
        for name, pieces in takes.items()
    }
    best = min(fractions, key=fractions.__getitem__)
    suspects = [name for name in takes if fractions[name] > _ODD * fractions[best]]
    if odd := list(filter(None, (_odd_one(estimate, name, takes[name]) for name in suspects))):
        if len(odd) == len(takes) - 1 > 1:
            odd = [f"{best} is the odd one: no other take has its rod and its calibration"]
        raise TrainingError(
            f"the takes do not belong together: {'; '.join(odd)}. Fit each set-up by itself"
            + f" (compared with {best})" * (not odd[0].startswith(best))
        )


class FitResult(NamedTuple):
    """The model, the lines of its report, and the recording that it was scored on."""

    model: Model
    report: list[str]
    held_back: Recording


def fit(
    recordings: Sequence[Recording],
    name: str,
    progress: Progress,
    estimate: RodEstimate | None = None,
    simulated: bool = False,
    length_m: float | None = None,
) -> FitResult:
    """Fit a model to the recordings. An `estimate` of the rod saves the search."""
    rest_files = [recording for recording in recordings if is_only_a_rest(recording)]
    moving = [r for r in recordings if not any(r is rest for rest in rest_files)] or recordings
    min_s = suitability.MIN_BESIDE_RESTS_S if rest_files else suitability.MIN_TOTAL_S
    whole = suitability.learnable(moving, min_s)
    training, held_back = suitability.hold_out(whole)
    general = GeneralNetwork.load()
    pool = WindowPool(training)
    prior_sigma = search.prior_sigmas(False)
    if estimate is None:
        progress("checking the calibration")
        check_geometry(whole)
        estimate = search.search(general, pool, prior_sigma, progress, length_m)
        check_same_set_up(estimate, whole)
        check_calibration(estimate, pool)
    else:
        check_same_set_up(estimate, whole)
        estimate = search.refine(general, pool, estimate, prior_sigma, 1)
    check_fit(estimate, training)

    rests = rest_checks.useful(Rests.of([*rest_files, *training]), training)
    if rests is not None:
        progress(f"fitting the {len(rests.names)} rests")
        estimate = search.refine_with_rests(general, pool, rests, estimate, prior_sigma)
        rest_errors_m = rest_checks.checked_errors_m(rests, FittedTracker.of(estimate).weights)

    progress("tuning the network to this rod")
    untuned = FittedTracker.of(estimate)
    tuned = untuned.tuned(pool, TUNING_STEPS, rests=rests)
    tracker = tuned._replace(weights=between(untuned.weights, tuned.weights, _TUNING_KEPT))
    graph, model = tracker.package([*whole, *training, *rest_files], name)
    model.card.simulated = simulated
    model.card.provenance["validated_on"] = packaging.digests(held_back)

    progress("scoring on the data that was held back")
    model = packaging.calibrated(graph, model, held_back, max(whole, key=len))
    error_m = model.card.scores["position_rmse_m"]
    swing_m = plausibility.bending_m(held_back[0])
    score = (
        f"Forecasts: 1 s error on the {suitability.seconds(held_back):.1f} s held back: "
        f"{100 * error_m:.2f} cm, {error_m / swing_m:.1%} of the tip's {100 * swing_m:.1f} cm RMS "
        "swing there"
    )
    if rests is None:
        on_rests = rest_checks.advice(estimate.parameters, whole)
    else:
        on_rests = [rest_checks.summary(rests, rest_errors_m, tracker.weights)]
    return FitResult(model, [score, *on_rests, *description.describe(estimate)], held_back[0])
