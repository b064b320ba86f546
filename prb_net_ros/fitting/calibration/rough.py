"""A calibration from the beam fit, which keeps those of the given values that fit the take."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from prb_net_ros.common.errors import FileError
from prb_net_ros.fitting.calibration import beam_fit, delay_scan
from prb_net_ros.fitting.calibration.beam_fit import BeamFit
from prb_net_ros.fitting.calibration.samples import CalibrationSamples
from prb_net_ros.fitting.calibration.verdict import Comparison, Verdict
from prb_net_ros.fitting.rod_search.unknowns import RigValues
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.recordings.cleaning import CleanStreams
from prb_net_ros.recordings.dataset import Recording
from prb_net_ros.recordings.resampling import resample
from prb_net_ros.settings import Rig

# The beam's statics hold only for slow motion, so the take is low-passed at this.
_CUTOFF_HZ = 4.0
_MOCAP_PARAMETERS = ("mocap.rotation", "mocap.translation", "tip.delay")


@dataclass(frozen=True)
class RoughCalibration:
    """What one take says of the rig, with the rig's parameters by their names.

    Attributes:
        rig: The fitted values.
        mount_xyzw: The rod's axes in the hand's frame, if the marker shows them.
        errors: The standard errors of the parameters that the take can give. For one that was
            kept, it is how closely the take confirms it.
        distances_m: Each sample's residual.
        marker_place: Where the marker seems to be, in words.
        length_m: The rod's, if the marker is on its tip.
        kept: The parameters that stay as they were given.
        is_outdated: Whether some given value does not fit the take.
    """

    rig: RigValues
    mount_xyzw: Array | None
    errors: dict[str, float]
    distances_m: Array
    marker_place: str
    length_m: float = 0.0
    kept: tuple[str, ...] = ()
    is_outdated: bool = False

    def parameters(self) -> dict[str, Any]:
        """Return the fitted values as the parameters of a rig file."""
        return {
            "mocap.rotation": Rotation.from_rotvec(self.rig.mocap_turn_rad).as_quat(),
            "mocap.translation": self.rig.mocap_shift_m,
            "tip.delay": self.rig.delay_s,
            "mount.translation": self.rig.mount_m,
            "mount.rotation": self.mount_xyzw,
        }


def largest_by_parameter(rig: RigValues) -> dict[str, float]:
    """Return the largest component of each field, under its name in a rig file."""
    names = (*_MOCAP_PARAMETERS, "mount.translation")
    return {name: float(np.max(values)) for name, values in zip(names, rig, strict=True)}


def uncalibrated(cleaned: CleanStreams, rig: Rig) -> tuple[list[Recording], float]:
    """Return the take without the rig's calibration, and any long delay that was taken out."""
    bare = Rig(mocap_up_axis=rig.mocap_up_axis, tip_max_latency=rig.tip_max_latency)
    pieces = resample(cleaned, bare, _CUTOFF_HZ)
    delay_s = delay_scan.long_delay_s(pieces) if pieces else 0.0
    if delay_s:
        pieces = resample(cleaned, replace(bare, tip_delay=delay_s), _CUTOFF_HZ)
    return pieces, delay_s


def _keeping_what_fits(
    samples: CalibrationSamples, rig: Rig, length_m: float | None, free: BeamFit
) -> tuple[BeamFit, bool, bool]:
    """Return the fit that holds the most of what is given, and whether it holds mocap and mount."""
    given = RigValues(
        mocap_turn_rad=Rotation.from_quat(rig.mocap_rotation).as_rotvec(),
        mocap_shift_m=np.array(rig.mocap_translation),
        delay_s=rig.tip_delay,
        mount_m=np.array(rig.mount_translation),
    )
    has_mount = any(rig.mount_translation)
    for holds_mocap, holds_mount in ((True, True), (False, True), (True, False)):
        if (holds_mocap and not rig.has_mocap) or (holds_mount and not has_mount):
            continue
        if holds_mocap:
            fit = beam_fit.fit_beam(samples, given, True, holds_mount, length_m)
        else:
            fit = beam_fit.fit_anew(samples, given.mount_m, length_m)
        if Comparison(fit.typical_m, free.typical_m).verdict is Verdict.FITS:
            return fit, holds_mocap, holds_mount
    return free, False, False


def from_tip(samples: CalibrationSamples, rig: Rig, length_m: float | None) -> RoughCalibration:
    """Calibrate from a marker on the rod's tip.

    The beam is a rougher model than whatever found the given values, so they stay if they fit.

    Raises:
        FileError: The mocap's frame is mirrored.
    """
    free = beam_fit.fit_anew(samples, None, length_m)
    if beam_fit.is_mirrored(samples, free):
        raise FileError(beam_fit.MIRRORED)
    fit, holds_mocap, holds_mount = _keeping_what_fits(samples, rig, length_m, free)

    errors = largest_by_parameter(fit.errors.rig)
    errors["mount.rotation"] = float(fit.errors.aim.max())
    if not length_m:
        # A longer rod that starts further back bends almost alike.
        del errors["mount.translation"]

    kept: tuple[str, ...] = ()
    if holds_mocap:
        kept += _MOCAP_PARAMETERS
    if holds_mount:
        kept += ("mount.translation",)
    # What is kept is confirmed only as far as the take could have found it.
    fields = zip(free.errors.rig, free.beam.rig, fit.beam.rig, strict=True)
    bounds = [error + abs(found - held) for error, found, held in fields]
    agreements = RigValues(*bounds)
    for name in kept:
        errors[name] = largest_by_parameter(agreements)[name]

    return RoughCalibration(
        rig=fit.beam.rig,
        mount_xyzw=Rotation.from_matrix(fit.axes).as_quat(),
        errors=errors,
        distances_m=fit.distances_m,
        marker_place=f"the tip of a {fit.beam.length_m:.2f} m rod",
        length_m=fit.beam.length_m,
        kept=kept,
        is_outdated=(holds_mocap, holds_mount) != (rig.has_mocap, any(rig.mount_translation)),
    )
