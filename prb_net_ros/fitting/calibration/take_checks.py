"""Refusing recordings whose calibration would give a wrong model."""

from collections.abc import Sequence

import numpy as np

from prb_net_ros.common.errors import TrainingError
from prb_net_ros.fitting.calibration import beam_fit, network_check, plausibility
from prb_net_ros.fitting.calibration.verdict import CALIBRATE, MISPLACED, Verdict
from prb_net_ros.fitting.rod_search import search, suitability
from prb_net_ros.fitting.rod_search.estimate import RodEstimate
from prb_net_ros.fitting.rod_search.unknowns import SIGMAS_WITH_RIG_KNOWN, SIGMAS_WITH_RIG_ROUGH
from prb_net_ros.fitting.rod_search.windows import WindowPool
from prb_net_ros.recordings.dataset import Recording, bending_m

# A short rod that droops may be this many times as long as its reach.
_SHORT_ROD_M = 1.0
_LENGTH_OVER_REACH = 1.2
# Takes are compared by their residual over their swing plus this, so a still take is no suspect.
_SMALL_SWING_M = 0.01
# A take is examined if that ratio is this many times the best take's.
_SUSPECT_RATIO = 1.5
# Held to a wrong mount's +x, a limp rod would seem to be bent, and would hide that error.
_SIGMAS_WITH_ANY_DIRECTION = SIGMAS_WITH_RIG_KNOWN._replace(
    rod_turn_rad=SIGMAS_WITH_RIG_ROUGH.rod_turn_rad
)


def _network_accepts(recordings: Sequence[Recording], seems_mirrored: bool) -> bool:
    """Return whether a rod along the mount's +x explains the recordings as they are calibrated."""
    try:
        usable = suitability.learnable(recordings, suitability.MIN_PIECE_S)
        pool = WindowPool(usable)
        estimate = search.search(pool, _SIGMAS_WITH_ANY_DIRECTION)
        suitability.check_explained(estimate, usable)
        check_calibration(estimate, pool)
    except TrainingError:
        return False
    # A heavily damped rod half explains a mirrored take, so that doubt needs twice as good a fit.
    if seems_mirrored and not suitability.is_explained(2 * estimate.residual_m, usable):
        return False
    return bool(estimate.rod_axes[0, 0] > np.cos(plausibility.MAX_TILT_RAD))


def problem(recordings: Sequence[Recording]) -> str | None:
    """Return what is physically implausible in the recordings, if anything is.

    The beam is quick, but it is no model of a limp, hanging or much bent rod. Where it objects, the
    general network has the last word, by the rules with which `fit` accepts a take.
    """
    fault = plausibility.plain_problem(recordings)
    if fault:
        return fault
    objection = plausibility.calibration_problem(recordings)
    if objection and not _network_accepts(recordings, objection == beam_fit.MIRRORED):
        return objection
    return None


def check_geometry(recordings: Sequence[Recording]) -> None:
    """Refuse a wrong calibration, and a rod plainly outside the range."""
    found = problem(recordings)
    if found and found.startswith(MISPLACED):
        raise TrainingError(found)
    tips_in_base = np.concatenate([recording.tip_in_base() for recording in recordings])
    length_m = float(np.linalg.norm(tips_in_base, axis=1).max())
    if length_m < _SHORT_ROD_M:
        length_m *= _LENGTH_OVER_REACH
    try:
        suitability.check_length(length_m, "is about")
    except TrainingError as error:
        if found:
            raise TrainingError(f"{error}. Or else {found}") from error
        raise
    if found:
        raise TrainingError(found)


def check_calibration(estimate: RodEstimate, pool: WindowPool) -> None:
    """Refuse data that another mocap frame or delay explains far better."""
    comparison = network_check.compare(estimate, pool)
    if comparison.verdict is Verdict.WRONG:
        raise TrainingError(f"{MISPLACED} {comparison.difference()}; {CALIBRATE}")


def _relative_residual(estimate: RodEstimate, pieces: list[Recording]) -> float:
    residuals = network_check.residuals_for(estimate, WindowPool(pieces))
    return residuals.scored(estimate).residual_m / (max(map(bending_m, pieces)) + _SMALL_SWING_M)


def _why_odd(estimate: RodEstimate, name: str, pieces: list[Recording]) -> str | None:
    fault = plausibility.plain_problem(pieces)
    if fault:
        return f"{name}: {fault}"
    comparison = network_check.compare(estimate, WindowPool(pieces), holds_rod=True)
    if comparison.verdict >= Verdict.ANOTHER:
        return f"{name} has another calibration, which puts the tip {comparison.difference()}"
    if not suitability.is_explained(comparison.given_m, pieces):
        return f"{name} is of another rod, or has another calibration"
    return None


def check_same_set_up(estimate: RodEstimate, recordings: Sequence[Recording]) -> None:
    """Refuse takes that the rod and the calibration of the others do not explain, and name them."""
    takes: dict[str, list[Recording]] = {}
    for recording in recordings:
        takes.setdefault(recording.name, []).append(recording)
    if len(takes) < 2:
        return
    ratios = {name: _relative_residual(estimate, pieces) for name, pieces in takes.items()}
    best = min(ratios, key=lambda name: ratios[name])
    reasons = []
    for name, pieces in takes.items():
        if ratios[name] > _SUSPECT_RATIO * ratios[best]:
            reason = _why_odd(estimate, name, pieces)
            if reason:
                reasons.append(reason)
    if not reasons:
        return
    if len(takes) > 2 and len(reasons) == len(takes) - 1:
        raise TrainingError(
            f"the takes do not belong together: {best} is the odd one: no other take has its rod "
            "and its calibration. Fit each set-up by itself"
        )
    raise TrainingError(
        f"the takes do not belong together: {'; '.join(reasons)}. Fit each set-up by itself "
        f"(compared with {best})"
    )
