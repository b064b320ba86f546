"""A rig's calibration from one take, and a report on what the take could tell."""

from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from prb_net_ros.calibration import beam_fit
from prb_net_ros.calibration.beam_fit import (
    DELAY,
    LENGTH,
    MOUNT,
    SHIFT,
    TILT,
    TURN,
    CalibrationSamples,
    Fit,
)
from prb_net_ros.conversion import resample, with_tf
from prb_net_ros.errors import FileError
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.recordings.bags.reader import Streams
from prb_net_ros.recordings.cleaning import clean
from prb_net_ros.settings import Rig

CUTOFF_HZ = 4.0
_RIGID_M, _POOR_FIT_M = 0.003, 0.015
_CLAMP_WITHIN_M, _POINTER_M = 0.7, 0.08
# Given values are outdated if freeing them shrinks the residuals by this factor and this much.
_OUTDATED_RATIO, _OUTDATED_M = 1.3, 0.0003

_MOVE_MORE = "turn the hand about two axes by 20° or more while moving it by 20 cm or more"
_ON_CLAMP = "record a take with the marker on the clamp, where the rod leaves it"
_ON_AXIS = "record the marker on a stiff stick in the clamp, 10 to 40 cm out, and pass --params"
_TOO_SOFT = (
    f"the rod is too soft or curved for its tip to tell: use `prb-net fit`, or {_ON_CLAMP}; "
    f"then {_ON_AXIS}"
)
# Parameter, its unknowns, the standard error that counts as determined, and what to do if not.
QUANTITIES = (
    ("mocap.rotation", TURN, 0.03, "rad", "move the hand by 20 cm or more in two directions"),
    ("mocap.translation", SHIFT, 0.03, "m", _MOVE_MORE),
    ("tip.delay", DELAY, 0.01, "s", "move faster, with changes of direction"),
    ("mount.translation", MOUNT, 0.02, "m", f"give --length, or {_ON_CLAMP}"),
    ("mount.rotation", TILT, 0.05, "rad", f"record the tip as it swings, or {_ON_AXIS}"),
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


def bare(rig: Rig) -> Rig:
    """Without its calibration."""
    return Rig(mocap_up_axis=rig.mocap_up_axis, tip_max_latency=rig.tip_max_latency)


def _given(rig: Rig) -> Array:
    turn = Rotation.from_quat(rig.mocap_rotation).as_rotvec()
    return np.array([*turn, *rig.mocap_translation, rig.tip_delay, *rig.mount_translation])


def on_tip(samples: CalibrationSamples, rig: Rig, length_m: float | None) -> Solution:
    """The bending model is rougher than whatever found the given values: they stay if they fit."""
    has_mount, given = any(rig.mount_translation), _given(rig)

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
    fit, given = beam_fit.fit_rigid(samples), np.array(rig.mount_translation)
    if fit.typical_m > _RIGID_M or np.linalg.norm(fit.x[MOUNT]) > _CLAMP_WITHIN_M:
        return on_tip(samples, rig, length_m)
    along, errors = fit.x[MOUNT] - given, fit.standard_errors
    distance_m = np.linalg.norm(along)
    if not given.any() or distance_m < _POINTER_M:
        return Solution(
            fit, {"mount.translation": fit.x[MOUNT]}, "the clamp, being rigid and near the hand"
        )
    fit.standard_errors = np.append(errors, [errors[MOUNT].max() / distance_m] * 2)
    fit.standard_errors[MOUNT] = np.inf
    frame = beam_fit.frame_along(along, samples.hand.rotation[:, 2].mean(0))
    place = f"the rod's axis, rigid and {distance_m:.2f} m from the given mount"
    return Solution(
        fit,
        {"mount.rotation": Rotation.from_matrix(frame).as_quat()},
        place,
        ("mount.translation",),
    )


def calibrate(streams: Streams, rig: Rig, length_m: float | None = None) -> Calibration:
    """Improve `rig` from one take."""
    rig = with_tf(streams, rig)
    samples = CalibrationSamples(resample(clean(streams, rig), bare(rig), CUTOFF_HZ))
    solution = _solve(samples, rig, length_m)
    fit, found = solution.fit, solution.found
    found["mocap.rotation"] = Rotation.from_rotvec(fit.x[TURN]).as_quat()
    found |= {"mocap.translation": fit.x[SHIFT], "tip.delay": fit.x[DELAY][0]}
    report = [
        f"The marker is taken to be on {solution.place}.",
        *["The given calibration is OUTDATED: it does not fit this take."] * solution.outdated,
        f"Residuals over {samples.seconds:.0f} s: median {1e3 * fit.typical_m:.1f} mm, 95% under "
        f"{1e3 * np.quantile(fit.distances_m, 0.95):.1f} mm.",
    ]
    changes, undetermined = {}, {}
    for name, unknowns, limit, units, advice in QUANTITIES:
        error = fit.standard_errors[unknowns].max() if name in (*found, *solution.kept) else np.inf
        poor = fit.typical_m > _POOR_FIT_M and name == "mount.rotation"
        if name in solution.kept:
            checked = f"agrees within {error:.3f} {units}" if error < 1 else "cannot check it"
            report.append(f"{name}: kept as given; this take {checked}.")
        elif error < limit and not poor:
            changes[name.replace(".", "_")] = value = np.round(found[name], 6).tolist()
            report.append(f"{name}: {value} ± {error:.4f} {units}")
        else:
            undetermined[name] = _TOO_SOFT if fit.typical_m > _POOR_FIT_M else advice
            report.append(f"{name}: NOT DETERMINED by this take; {undetermined[name]}.")
    return Calibration(replace(rig, **changes), undetermined, report)
