"""95% intervals for a calibration that was found together with the rod."""

from typing import NamedTuple

import numpy as np

from prb_net_ros.calibration import observability
from prb_net_ros.calibration.beam_fit import LEVEL_RAD
from prb_net_ros.fitting.search import DELAY, MOCAP_SHIFT, MOCAP_TURN, RodEstimate
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.recordings.dataset import Recording
from prb_net_ros.settings import Rig

# The fit's residuals are the model's errors and not noise, so its own covariance is too small.
# These factors make the intervals hold on the simulated takes of docs/accuracy.md: on the fit's
# standard errors, and on its residual as the systematic error that the take's geometry magnifies.
_OF_FIT = 2.2
_OF_GEOMETRY = 0.25
# Stamps are not better than this, whatever the fit says.
_MIN_DELAY_S = 0.002


class Intervals(NamedTuple):
    """Error bounds of the tip's mean position, the mocap's rotation and origin, and the delay."""

    tip_m: float
    rotation_rad: float
    translation_m: float
    delay_s: float


def _rms_displacement_m(covariance: Array, points_m: Array) -> float:
    jacobians = observability.displacement_jacobians(points_m)
    return float(
        np.sqrt(np.einsum("pij,jk,pik->", jacobians, covariance, jacobians) / len(points_m))
    )


def rig_intervals(
    estimate: RodEstimate, rig: Rig, recordings: list[Recording], level: bool
) -> Intervals:
    """Return the intervals from the fit's covariance and from the geometry of the take's motion."""
    assert estimate.covariance is not None
    frame = slice(MOCAP_TURN.start, MOCAP_SHIFT.stop)
    covariance = _OF_FIT**2 * estimate.covariance[
        frame, frame
    ] + observability.geometric_covariance(
        recordings, _OF_GEOMETRY * estimate.residual_m, LEVEL_RAD if level else 1.0
    )
    return Intervals(
        _rms_displacement_m(covariance, observability.sampled_poses(recordings)[0]),
        float(np.sqrt(np.trace(covariance[:3, :3]))),
        _rms_displacement_m(covariance, np.array([rig.mocap_translation])),
        float(np.hypot(_OF_FIT * np.sqrt(estimate.covariance[DELAY, DELAY].item()), _MIN_DELAY_S)),
    )
