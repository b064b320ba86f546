"""`prb-net calibrate`: a rig's calibration from one take, wherever on the hand the marker is."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.transform import Rotation

from prb_net_ros.common.errors import FileError
from prb_net_ros.fitting.calibration import beam_fit, delay_scan, network_check, rough
from prb_net_ros.fitting.calibration.beam_fit import RigidFit
from prb_net_ros.fitting.calibration.report import ON_AXIS, ON_CLAMP, OUTDATED, QUANTITIES
from prb_net_ros.fitting.calibration.rough import RoughCalibration
from prb_net_ros.fitting.calibration.samples import CalibrationSamples
from prb_net_ros.geometry import rotations
from prb_net_ros.recordings.bags.reader import Streams
from prb_net_ros.recordings.cleaning import clean
from prb_net_ros.recordings.resampling import with_tf
from prb_net_ros.settings import MAX_TIP_DELAY_S, Rig

_SAMPLES = 400
# A rigid marker's residual is within a mocap's error.
_RIGID_M = 0.003
# A fit with a larger residual cannot tell where the rod points.
_POOR_FIT_M = 0.015
# A clamp is within this of the flange.
_CLAMP_WITHIN_M = 0.7
# A rigid marker this far from the given mount shows the rod's direction.
_POINTER_M = 0.08

_TOO_SOFT = (
    f"the rod is too soft or curved for its tip to tell: use `prb-net fit`, or {ON_CLAMP}; "
    f"then {ON_AXIS}"
)


@dataclass
class Calibration:
    """The result of `calibrate`.

    Attributes:
        rig: The given rig, with the values that the take determines.
        undetermined: For each parameter that keeps its given value, what to record to find it.
        report: Lines for the user.
    """

    rig: Rig
    undetermined: dict[str, str]
    report: list[str]


def _from_rigid_marker(samples: CalibrationSamples, fit: RigidFit, rig: Rig) -> RoughCalibration:
    """Take the marker to be on the clamp, or on a stick in it if the clamp is given elsewhere."""
    errors = rough.largest_by_parameter(fit.errors)
    along_m = fit.rig.mount_m - rig.mount_translation
    distance_m = float(np.linalg.norm(along_m))
    if not any(rig.mount_translation) or distance_m < _POINTER_M:
        place = "the clamp, being rigid and near the hand"
        return RoughCalibration(fit.rig, None, errors, fit.distances_m, place)
    errors["mount.rotation"] = errors.pop("mount.translation") / distance_m
    axes = rotations.frame_along(along_m, samples.up_in_hand)
    return RoughCalibration(
        rig=fit.rig,
        mount_xyzw=Rotation.from_matrix(axes).as_quat(),
        errors=errors,
        distances_m=fit.distances_m,
        marker_place=f"the rod's axis, rigid and {distance_m:.2f} m from the given mount",
        kept=("mount.translation",),
    )


def _reported(found: RoughCalibration, rig: Rig, seconds: float) -> Calibration:
    """Return the rig with the values that are determined, and a line on each parameter."""
    median_m, most_m = np.quantile(found.distances_m, [0.5, 0.95])
    report = [f"The marker is taken to be on {found.marker_place}."]
    if found.is_outdated:
        report.append(OUTDATED)
    report.append(
        f"Residuals over {seconds:.0f} s: median {1e3 * median_m:.1f} mm, 95% under "
        f"{1e3 * most_m:.1f} mm."
    )
    is_poor = median_m > _POOR_FIT_M
    values = found.parameters()
    changes = {}
    undetermined = {}
    for quantity in QUANTITIES:
        name = quantity.name
        error = found.errors.get(name, math.inf)
        if name in found.kept:
            report.append(quantity.kept(error))
        elif error < quantity.limit and not (is_poor and name == "mount.rotation"):
            changes[name.replace(".", "_")] = np.round(values[name], 6).tolist()
            report.append(quantity.found(values[name], error))
        else:
            undetermined[name] = _TOO_SOFT if is_poor else quantity.advice
            report.append(quantity.undetermined(undetermined[name]))
    return Calibration(replace(rig, **changes), undetermined, report)


def calibrate(streams: Streams, rig: Rig, length_m: float | None = None) -> Calibration:
    """Improve a rig from one take.

    Args:
        streams: The take, with the marker on the clamp, on a stiff stick in it, or on the tip.
        rig: What is known already.
        length_m: From the clamp to a marker on the tip, if it has been measured.

    Raises:
        FileError: The take is too short, the mocap is mirrored, or its delay is too long.
    """
    rig = with_tf(streams, rig)
    pieces, rough_delay_s = rough.uncalibrated(clean(streams, rig), rig)
    samples = CalibrationSamples.of(pieces, _SAMPLES, rough_delay_s)
    rigid = beam_fit.fit_rigid(samples)
    if rigid.typical_m <= _RIGID_M and np.linalg.norm(rigid.rig.mount_m) <= _CLAMP_WITHIN_M:
        found = _from_rigid_marker(samples, rigid, rig)
    else:
        found = rough.from_tip(samples, rig, length_m)

    # The beam is a rough model of a soft rod, so the network has the last word on a given rig.
    if found.is_outdated:
        cleaned = network_check.liveliest_part(streams, rig)
        if network_check.confirmed_rod(cleaned, rig, length_m):
            return Calibration(rig, {}, [quantity.kept() for quantity in QUANTITIES])

    if samples.has_delay_at_edge(found.rig):
        found.errors["tip.delay"] = math.inf
    elif abs(found.rig.delay_s) > MAX_TIP_DELAY_S:
        raise FileError(delay_scan.too_late(found.rig.delay_s))
    return _reported(found, rig, samples.seconds)
