"""The search for a rod: scan the stiffness, fit the likeliest rods briefly, and refine the best."""

from collections.abc import Callable

import numpy as np

from prb_net_ros.fitting.rod_search.estimate import RodEstimate
from prb_net_ros.fitting.rod_search.first_guesses import stiffness_scans
from prb_net_ros.fitting.rod_search.residuals import ForecastResiduals, rest_errors_m
from prb_net_ros.fitting.rod_search.rests import Rests
from prb_net_ros.fitting.rod_search.unknowns import (
    GIVEN_LENGTH_SIGMA_M,
    SIGMAS_WITH_RIG_KNOWN,
    SetUp,
)
from prb_net_ros.fitting.rod_search.windows import WindowPool, WindowShape, window_shape
from prb_net_ros.network.family import HIGHEST, LOWEST

# Takes a phrase that says what is being done.
Progress = Callable[[str], None]

# The scan and the brief fits use few and short windows.
_BRIEF_WINDOWS = 14
_BRIEF_OBSERVED_STEPS = 10
_BRIEF_FORECAST_STEPS = 13
# The finalists are compared on more and longer ones.
_COMPARED_WINDOWS = 20
_COMPARED_FORECAST_STEPS = 24
_REFINING_WINDOWS = 26
_EVALUATIONS_A_FIT = 5
# The last fit, which is kept, is more thorough.
_POLISHING_WINDOWS = 60
_POLISHING_EVALUATIONS = 10
_POLISHING_TOLERANCE = 0.002
# Each scan gives this many finalists, which are more than so many of its steps apart.
_FINALISTS_A_SCAN = 2
_FINALISTS_APART = 2
# Refining goes on while a stage leaves less than this fraction of the residual.
_WORTHWHILE_FRACTION = 0.95
_WORTHWHILE_FRACTION_AT_REST = 0.9
_REST_STAGES = 3


def no_progress(_: str) -> None:
    """Tell nobody what is being done."""


def _brief_residuals(pool: WindowPool, estimate: RodEstimate, sigmas: SetUp) -> ForecastResiduals:
    shape = WindowShape(estimate.stride, _BRIEF_OBSERVED_STEPS, _BRIEF_FORECAST_STEPS)
    return ForecastResiduals(pool, shape, _BRIEF_WINDOWS, sigmas.rig.delay_s > 0)


def _finalists(pool: WindowPool, sigmas: SetUp) -> list[RodEstimate]:
    """Return the best few rods of each scan."""
    finalists = []
    for scan in stiffness_scans(pool):
        scored = [_brief_residuals(pool, guess, sigmas).scored(guess) for guess in scan]
        residuals_m = np.array([guess.residual_m for guess in scored])
        for _ in range(_FINALISTS_A_SCAN):
            best = int(np.argmin(residuals_m))
            finalists.append(scan[best])
            residuals_m[max(0, best - _FINALISTS_APART) : best + _FINALISTS_APART + 1] = np.inf
    return finalists


def _without_details(sigmas: SetUp) -> SetUp:
    """Hold the unknowns that matter too little to decide between two stiffnesses."""
    rod = sigmas.rod._replace(
        drag=0,
        clamp_x=0,
        curl_y=0,
        curl_z=0,
        stiffening=0,
        friction=0,
        relaxation=0,
        taper=0,
        handle=0,
    )
    return sigmas._replace(rod=rod, marker_m=0)


def _best_of(estimates: list[RodEstimate], pool: WindowPool, sigmas: SetUp) -> RodEstimate:
    """Compare estimates over equally long forecasts, whatever their steps."""
    forecast_rows = _COMPARED_FORECAST_STEPS * min(estimate.stride for estimate in estimates)
    scored = []
    for estimate in estimates:
        steps = forecast_rows // estimate.stride + 1
        shape = WindowShape(estimate.stride, _BRIEF_OBSERVED_STEPS, steps)
        residuals = ForecastResiduals(pool, shape, _COMPARED_WINDOWS, sigmas.rig.delay_s > 0)
        scored.append(residuals.scored(estimate))
    return min(scored, key=lambda estimate: estimate.residual_m)


def search(
    pool: WindowPool,
    sigmas: SetUp = SIGMAS_WITH_RIG_KNOWN,
    progress: Progress = no_progress,
    length_m: float | None = None,
    stages: int = 3,
) -> RodEstimate:
    """Return the best member of the family, from no knowledge of the rod.

    Args:
        pool: The recordings.
        sigmas: The prior's standard deviations. An unknown with 0 is not searched for.
        progress: Told of each step.
        length_m: The rod's length, if it has been measured.
        stages: The most that `refine` takes.
    """
    progress("scanning the stiffness")
    finalists = _finalists(pool, sigmas)
    if length_m:
        sigmas = sigmas._replace(rod=sigmas.rod._replace(length_m=GIVEN_LENGTH_SIGMA_M))
        finalists = [finalist.with_rod(length_m=length_m) for finalist in finalists]

    progress("comparing the likeliest rods")
    fitted = []
    for finalist in finalists:
        residuals = _brief_residuals(pool, finalist, sigmas)
        fitted.append(residuals.improve(finalist, _without_details(sigmas), _EVALUATIONS_A_FIT))

    progress("fitting the rod's parameters")
    return refine(pool, _best_of(fitted, pool, sigmas), sigmas, stages)


def refine(
    pool: WindowPool, estimate: RodEstimate, sigmas: SetUp = SIGMAS_WITH_RIG_KNOWN, stages: int = 1
) -> RodEstimate:
    """Improve an estimate that is about right. Each stage weighs data against prior anew."""
    for _ in range(stages):
        shape = window_shape(estimate.stride)
        residuals = ForecastResiduals(pool, shape, _REFINING_WINDOWS, sigmas.rig.delay_s > 0)
        before_m = residuals.scored(estimate).residual_m
        estimate = residuals.improve(estimate, sigmas, _EVALUATIONS_A_FIT)
        if estimate.residual_m > _WORTHWHILE_FRACTION * before_m:
            break
    return estimate


def polish(pool: WindowPool, estimate: RodEstimate) -> RodEstimate:
    """Return the best rod near a good estimate, under a known calibration."""
    residuals = ForecastResiduals(pool, window_shape(estimate.stride), _POLISHING_WINDOWS, False)
    return residuals.improve(
        estimate, SIGMAS_WITH_RIG_KNOWN, _POLISHING_EVALUATIONS, _POLISHING_TOLERANCE
    )


def refine_with_rests(pool: WindowPool, rests: Rests, estimate: RodEstimate) -> RodEstimate:
    """Improve an estimate on the motion and the rests together, under a known calibration.

    A hanging rod swings as a pendulum, whatever its stiffness, so that is first scanned anew.
    """

    def mean_error_m(trial: RodEstimate) -> float:
        return float(np.linalg.norm(rest_errors_m(rests, trial), axis=1).mean())

    scan = np.arange(LOWEST.log_stiffness + 0.3, estimate.parameters.log_stiffness + 2, 0.3)
    scan = np.minimum(scan, HIGHEST.log_stiffness)
    trials = [estimate.with_rod(log_stiffness=value) for value in scan.tolist()]
    estimate = min([estimate, *trials], key=mean_error_m)
    for _ in range(_REST_STAGES):
        before_m = mean_error_m(estimate)
        shape = window_shape(estimate.stride)
        residuals = ForecastResiduals(pool, shape, _REFINING_WINDOWS, False, rests)
        estimate = residuals.improve(estimate, SIGMAS_WITH_RIG_KNOWN, _EVALUATIONS_A_FIT)
        if mean_error_m(estimate) > _WORTHWHILE_FRACTION_AT_REST * before_m:
            break
    return estimate
