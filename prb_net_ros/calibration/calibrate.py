"""A rig's calibration from one take, and a report on what the take could tell."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from prb_net_ros.calibration import beam_fit, delay_scan
from prb_net_ros.calibration.beam_fit import (
    DELAY,
    LENGTH,
    MOUNT,
    SHIFT,
    TURN,
    CalibrationSamples,
    Fit,
)
from prb_net_ros.calibration.report import ON_AXIS, ON_CLAMP, OUTDATED, QUANTITIES
from prb_net_ros.errors import FileError
from prb_net_ros.geometry import rotations
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.recordings.bags.reader import Streams
from prb_net_ros.recordings.cleaning import CleanStreams, clean
from prb_net_ros.recordings.dataset import Recording
from prb_net_ros.recordings.resampling import resample, with_tf
from prb_net_ros.settings import MAX_TIP_DELAY_S, Rig

# The beam's statics hold only for slow motion, so the take is low-passed at this.
CUTOFF_HZ = 4.0
# Residuals: a rigid marker's is within a mocap's error; a fit beyond the second is poor.
_RIGID_M = 0.003
_POOR_FIT_M = 0.015
# A clamp is within this of the flange. A marker this far from it shows the rod's direction.
_CLAMP_WITHIN_M = 0.7
_POINTER_M = 0.08
# Given values are outdated if freeing them shrinks the residuals by this factor and this much.
_OUTDATED_RATIO = 1.3
_OUTDATED_M = 0.0003

_TOO_SOFT = (
    f"the rod is too soft or curved for its tip to tell: use `prb-net fit`, or {ON_CLAMP}; "
    f"then {ON_AXIS}"
)


@dataclass
class Calibration:
    """`undetermined` maps parameters, which keep their given values, to what to record."""

    rig: Rig
    undetermined: dict[str, str]
    report: list[str]


@dataclass
class Solution:
    """`found` has the mount's parameters that the take can give; `kept` those held as given."""

    fit: Fit
    found: dict[str, Any]
    place: str
    kept: tuple[str, ...] = ()
    outdated: bool = False


def uncalibrated(cleaned: CleanStreams, rig: Rig) -> tuple[list[Recording], float]:
    """Return the take without the rig's calibration, and any long delay that was taken out."""
    bare = Rig(mocap_up_axis=rig.mocap_up_axis, tip_max_latency=rig.tip_max_latency)
    pieces = resample(cleaned, bare, CUTOFF_HZ)
    delay_s = delay_scan.long_delay_s(pieces) if pieces else 0.0
    if delay_s:
        pieces = resample(cleaned, replace(bare, tip_delay=delay_s), CUTOFF_HZ)
    return pieces, delay_s


def _given(rig: Rig) -> Array:
    turn = Rotation.from_quat(rig.mocap_rotation).as_rotvec()
    return np.array([*turn, *rig.mocap_translation, rig.tip_delay, *rig.mount_translation])


def on_tip(samples: CalibrationSamples, rig: Rig, length_m: float | None) -> Solution:
    """The bending model is rougher than whatever found the given values: they stay if they fit."""
    has_mount = any(rig.mount_translation)
    given = _given(rig)

    @cache
    def fitted(mocap: bool, mount: bool) -> tuple[Fit, Array]:
        if mocap:
            return beam_fit.fit_rod(samples, given, True, mount, length_m)
        return beam_fit.fit_anew(samples, given[MOUNT] if mount else None, length_m)

    free = fitted(False, False)[0]
    if beam_fit.is_mirrored(samples, free):
        raise FileError(beam_fit.MIRRORED)
    trusts = (rig.has_mocap, has_mount), (False, has_mount), (rig.has_mocap, False), (False, False)
    limit_m = _OUTDATED_RATIO * free.typical_m + _OUTDATED_M
    mocap, mount = next(trust for trust in trusts if fitted(*trust)[0].typical_m <= limit_m)
    fit, frame = fitted(mocap, mount)
    found = {"mount.rotation": Rotation.from_matrix(frame).as_quat()}
    # A longer rod that starts further back bends almost alike.
    if length_m and not mount:
        found["mount.translation"] = fit.x[MOUNT]
    place = f"the tip of a {fit.x[LENGTH]:.2f} m rod"
    kept = ("mocap.rotation", "mocap.translation", "tip.delay") * mocap + (
        "mount.translation",
    ) * mount
    # What is kept is confirmed only as far as the take could have found it.
    agreement = free.standard_errors + abs(free.x - fit.x)
    for part in (TURN, SHIFT, DELAY) * mocap + (MOUNT,) * mount:
        fit.standard_errors[part] = agreement[part]
    return Solution(fit, found, place, kept, (mocap, mount) != (rig.has_mocap, has_mount))


def _solve(samples: CalibrationSamples, rig: Rig, length_m: float | None) -> Solution:
    fit = beam_fit.fit_rigid(samples)
    given = np.array(rig.mount_translation)
    if fit.typical_m > _RIGID_M or np.linalg.norm(fit.x[MOUNT]) > _CLAMP_WITHIN_M:
        return on_tip(samples, rig, length_m)
    along = fit.x[MOUNT] - given
    errors = fit.standard_errors
    distance_m = np.linalg.norm(along)
    if not given.any() or distance_m < _POINTER_M:
        return Solution(
            fit, {"mount.translation": fit.x[MOUNT]}, "the clamp, being rigid and near the hand"
        )
    fit.standard_errors = np.append(errors, [errors[MOUNT].max() / distance_m] * 2)
    fit.standard_errors[MOUNT] = np.inf
    frame = rotations.frame_along(along, samples.hand.rotation[:, 2].mean(0))
    place = f"the rod's axis, rigid and {distance_m:.2f} m from the given mount"
    return Solution(
        fit,
        {"mount.rotation": Rotation.from_matrix(frame).as_quat()},
        place,
        ("mount.translation",),
    )


def calibrate(
    streams: Streams,
    rig: Rig,
    length_m: float | None = None,
    confirms: Callable[[Rig], bool] = lambda _: False,
) -> Calibration:
    """Improve `rig` from one take.

    The beam is a rough model of a soft rod. So before a given calibration is called outdated, a
    better model is asked whether it `confirms` it.
    """
    rig = with_tf(streams, rig)
    pieces, rough_delay_s = uncalibrated(clean(streams, rig), rig)
    samples = CalibrationSamples(pieces, rough_delay_s=rough_delay_s)
    solution = _solve(samples, rig, length_m)
    if solution.outdated and confirms(rig):
        return Calibration(rig, {}, [quantity.kept() for quantity in QUANTITIES])
    fit = solution.fit
    found = solution.found
    if samples.is_at_edge(fit.x):
        fit.standard_errors[DELAY] = np.inf
    elif abs(fit.x[DELAY][0]) > MAX_TIP_DELAY_S:
        raise FileError(delay_scan.too_late(fit.x[DELAY][0]))
    found["mocap.rotation"] = Rotation.from_rotvec(fit.x[TURN]).as_quat()
    found |= {"mocap.translation": fit.x[SHIFT], "tip.delay": fit.x[DELAY][0]}
    report = [
        f"The marker is taken to be on {solution.place}.",
        *[OUTDATED] * solution.outdated,
        f"Residuals over {samples.seconds:.0f} s: median {1e3 * fit.typical_m:.1f} mm, 95% under "
        f"{1e3 * np.quantile(fit.distances_m, 0.95):.1f} mm.",
    ]
    changes = {}
    undetermined = {}
    for quantity in QUANTITIES:
        name = quantity.name
        known = name in (*found, *solution.kept)
        error = fit.standard_errors[quantity.unknowns].max() if known else np.inf
        poor = fit.typical_m > _POOR_FIT_M
        if name in solution.kept:
            report.append(quantity.kept(error))
        elif error < quantity.limit and not (poor and name == "mount.rotation"):
            changes[name.replace(".", "_")] = np.round(found[name], 6).tolist()
            report.append(quantity.found(found[name], error))
        else:
            undetermined[name] = _TOO_SOFT if poor else quantity.advice
            report.append(quantity.undetermined(undetermined[name]))
    return Calibration(replace(rig, **changes), undetermined, report)
