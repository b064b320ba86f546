"""From recordings to a model of their rod."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from prb_net_ros.calibration import plausibility
from prb_net_ros.errors import TrainingError
from prb_net_ros.fitting import description, packaging, search, suitability
from prb_net_ros.fitting.search import RodEstimate
from prb_net_ros.fitting.tuning import tune
from prb_net_ros.fitting.windows import WindowPool
from prb_net_ros.network._onnx.graph import Graph
from prb_net_ros.network._onnx.tracker_graph import tracker_graph
from prb_net_ros.network.card import TRACKER, Card, Envelope
from prb_net_ros.network.family import HIGHEST_HZ
from prb_net_ros.network.general import GeneralNetwork
from prb_net_ros.network.model import Model
from prb_net_ros.network.weights import TrackerWeights
from prb_net_ros.recordings.dataset import Recording

Progress = Callable[[str], None]
TUNING_STEPS = 700
# The general network holds for motion this many times larger, and tilted by this many radians more.
_BEYOND_THE_TAKE = 2.0, 0.4
# A miss of this share of the swing, beyond the marker's noise, is no rod's.
_MOVED_M, _MOVED_S, _FAR_BETTER = 0.05, 0.02, 0.6
_UNEXPLAINED, _NOISE_M = 0.35, 0.001


class FittedTracker(NamedTuple):
    """A tracker for one rod, and the member of the family that it started from."""

    estimate: RodEstimate
    weights: TrackerWeights

    @classmethod
    def of(cls, estimate: RodEstimate) -> "FittedTracker":
        """The general network as it is."""
        return cls(estimate, estimate.tracker(GeneralNetwork.load(), estimate.stride))

    def tuned(self, pool: WindowPool, steps: int, seed: int = 0) -> "FittedTracker":
        """After so many steps of gradient descent."""
        shape = search.window_shape(self.estimate.stride)
        return self._replace(
            weights=tune(self.weights, pool, shape, steps, self.estimate.residual_m, seed)
        )

    def package(self, recordings: Sequence[Recording], name: str) -> tuple[Graph, Model]:
        """Without scores or uncertainty, which need other data."""
        parameters, graph = self.estimate.parameters, tracker_graph(self.weights)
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
    prior_sigma, shape = search.prior_sigmas(False), search.window_shape(estimate.stride)
    prior_sigma[search.MOCAP_TURN.start :] = search.prior_sigmas(True)[search.MOCAP_TURN.start :]
    trial = search.ForecastResiduals(GeneralNetwork.load(), pool, shape, 14, moving_rig=True)
    freed = trial.improve(estimate, search.plain_rod(estimate), prior_sigma, 7)
    tips_m, delay_s = pool.tip[:: len(pool.tip) // 100, :3], freed.x[search.DELAY][0]
    moved = (
        Rotation.from_rotvec(freed.x[search.MOCAP_TURN]).apply(tips_m) + freed.x[search.MOCAP_SHIFT]
    )
    moved_m = float(np.linalg.norm(moved - tips_m, axis=1).mean())
    far = moved_m > _MOVED_M or abs(delay_s) > _MOVED_S
    if far and freed.residual_m + _NOISE_M < _FAR_BETTER * trial.scored(estimate).residual_m:
        raise TrainingError(
            f"{plausibility.MISPLACED} about {moved_m:.2f} m and "
            f"{1e3 * abs(delay_s):.0f} ms off; {plausibility.CALIBRATE}"
        )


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


def fit(
    recordings: Sequence[Recording],
    name: str,
    progress: Progress,
    estimate: RodEstimate | None = None,
    simulated: bool = False,
    length_m: float | None = None,
) -> tuple[Model, list[str]]:
    """The model, and the lines of a report. A `estimate` saves the search."""
    whole = suitability.learnable(recordings)
    training, held_back = suitability.hold_out(whole)
    general, pool, prior_sigma = (
        GeneralNetwork.load(),
        WindowPool(training),
        search.prior_sigmas(False),
    )
    if estimate is None:
        progress("checking the calibration")
        check_geometry(whole)
        estimate = search.search(general, pool, prior_sigma, progress, length_m)
        check_calibration(estimate, pool)
    else:
        estimate = search.refine(general, pool, estimate, prior_sigma, 1)
    check_fit(estimate, training)

    progress("tuning the network to this rod")
    graph, model = (
        FittedTracker.of(estimate).tuned(pool, TUNING_STEPS).package([*whole, *training], name)
    )
    model.card.simulated = simulated
    model.card.provenance["validated_on"] = packaging.digests(held_back)

    progress("scoring on the data that was held back")
    model = packaging.calibrated(graph, model, held_back)
    error_m, swing_m = model.card.scores["position_rmse_m"], plausibility.bending_m(held_back[0])
    return model, [
        *description.describe(estimate),
        f"1 s error on the {suitability.seconds(held_back):.1f} s held back: {100 * error_m:.2f} "
        "cm, "
        f"{error_m / swing_m:.1%} of the tip's {100 * swing_m:.1f} cm RMS swing there",
    ]
