"""95% intervals for a calibration that was found together with the rod."""

from typing import NamedTuple

import numpy as np

from prb_net_ros.fitting.calibration import observability
from prb_net_ros.fitting.calibration.beam_fit import LEVEL_RAD
from prb_net_ros.fitting.rod_search.estimate import RodEstimate
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.recordings.dataset import Recording
from prb_net_ros.settings import Rig

# The fit's residuals are the model's errors and not noise, so its own covariance is too small. The
# next two factors make the intervals hold on the simulated takes of docs/accuracy.md.
_STANDARD_ERRORS = 2.2
# This fraction of the residual counts as a systematic error, which the take's geometry magnifies.
_SYSTEMATIC_FRACTION = 0.25
# A mocap that is not known to be level may be tilted by this much.
_ANY_TILT_RAD = 1.0
# Stamps are not better than this, whatever the fit says.
_MIN_DELAY_S = 0.002


class Intervals(NamedTuple):
    """Error bounds of the tip's mean position, the mocap's rotation and origin, and the delay."""

    tip_m: float
    rotation_rad: float
    translation_m: float
    delay_s: float


def _rms_displacement_m(covariance: Array, points_m: Array) -> float:
    """Return how far the points move if their frame's turn and shift have this covariance."""
    jacobians = observability.displacement_jacobians(points_m)
    total_m2 = np.einsum("pij,jk,pik->", jacobians, covariance, jacobians)
    return float(np.sqrt(total_m2 / len(points_m)))


def rig_intervals(
    estimate: RodEstimate, rig: Rig, recordings: list[Recording], is_level: bool
) -> Intervals:
    """Return the intervals from the fit's covariance and from the geometry of the take's motion."""
    solution = estimate.solution
    assert solution is not None
    of_fit = solution.covariance_of(lambda x: [x.rig.mocap_turn_rad, x.rig.mocap_shift_m])
    of_geometry = observability.geometric_covariance(
        recordings,
        _SYSTEMATIC_FRACTION * estimate.residual_m,
        LEVEL_RAD if is_level else _ANY_TILT_RAD,
    )
    covariance = _STANDARD_ERRORS**2 * of_fit + of_geometry
    tips_m, _ = observability.sampled_poses(recordings)
    delay_error_s = solution.standard_errors().rig.delay_s
    rotation_variance_rad2 = np.trace(covariance[:3, :3])
    mocap_origin_m = np.array([rig.mocap_translation])
    return Intervals(
        tip_m=_rms_displacement_m(covariance, tips_m),
        rotation_rad=float(np.sqrt(rotation_variance_rad2)),
        translation_m=_rms_displacement_m(covariance, mocap_origin_m),
        delay_s=float(np.hypot(_STANDARD_ERRORS * delay_error_s, _MIN_DELAY_S)),
    )
