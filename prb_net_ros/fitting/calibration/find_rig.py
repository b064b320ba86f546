"""`fit`'s calibration: the mocap's frame, its delay and the mount, found together with the rod.

The beam fit gives a rough calibration. The search for the rod then corrects it.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from prb_net_ros.common.errors import TrainingError
from prb_net_ros.fitting.calibration import (
    beam_fit,
    delay_scan,
    network_check,
    plausibility,
    report,
    rough,
)
from prb_net_ros.fitting.calibration.intervals import Intervals, rig_intervals
from prb_net_ros.fitting.calibration.rough import RoughCalibration
from prb_net_ros.fitting.calibration.samples import CalibrationSamples
from prb_net_ros.fitting.rod_search import search, suitability
from prb_net_ros.fitting.rod_search.estimate import RodEstimate
from prb_net_ros.fitting.rod_search.search import Progress
from prb_net_ros.fitting.rod_search.unknowns import SIGMAS_WITH_RIG_ROUGH, RigValues, SetUp
from prb_net_ros.fitting.rod_search.windows import WindowPool
from prb_net_ros.geometry import poses, rotations
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.recordings.bags.reader import Streams
from prb_net_ros.recordings.cleaning import CleanStreams
from prb_net_ros.recordings.dataset import Recording
from prb_net_ros.recordings.pauses import without_tilted_pauses
from prb_net_ros.recordings.resampling import tip_recordings, with_tf
from prb_net_ros.settings import MAX_TIP_DELAY_S, Rig

_SAMPLES = 200
# A given mount that points this near to where the rough fit has the rod is believed.
_SAME_DIRECTION_RAD = 0.4
# A rod with a handle of at least this length is fitted again, with the handle as part of the mount.
_LONG_HANDLE_M = 0.1
# That second fit is used if it leaves under this fraction of the first one's residual.
_HANDLE_IN_MOUNT_FRACTION = 0.8


class CalibratedTake(NamedTuple):
    """The result of `find_rig`.

    Attributes:
        rig: The calibration that was found, or the given one if that fits.
        recordings: The take under that rig.
        estimate: The rod, if it has been searched for on the way.
        summary: The lines that lead `fit`'s report.
        details: The lines that end it.
        intervals: Those of the rig, unless it was given.
    """

    rig: Rig
    recordings: list[Recording]
    estimate: RodEstimate | None
    summary: list[str]
    details: list[str]
    intervals: Intervals | None = None


def _rough_calibration(cleaned: CleanStreams, rig: Rig, length_m: float | None) -> RoughCalibration:
    pieces, rough_delay_s = rough.uncalibrated(cleaned, rig)
    pieces = suitability.long_enough(pieces)
    suitability.check_base_moves(pieces)
    samples = CalibrationSamples.of(without_tilted_pauses(pieces), _SAMPLES, rough_delay_s)
    return rough.from_tip(samples, rig, length_m)


def _as_rig(given: Rig, found: RoughCalibration) -> Rig:
    values = found.parameters()
    return replace(
        given,
        mocap_rotation=tuple(values["mocap.rotation"].tolist()),
        mocap_translation=tuple(values["mocap.translation"].tolist()),
        tip_delay=float(np.clip(values["tip.delay"], -MAX_TIP_DELAY_S, MAX_TIP_DELAY_S)),
        mount_translation=tuple(values["mount.translation"].tolist()),
        mount_rotation=tuple(values["mount.rotation"].tolist()),
    )


def _beam_confirms(given: Rig, found: RoughCalibration) -> bool:
    """Return whether the beam fit has kept all of a given rig, and has the rod point its way."""
    if not {"mocap.rotation", "mount.translation"} <= set(found.kept):
        return False
    assert found.mount_xyzw is not None
    given_direction = rotations.to_matrix(np.array(given.mount_rotation))[:, 0]
    found_direction = rotations.to_matrix(found.mount_xyzw)[:, 0]
    return bool(given_direction @ found_direction > np.cos(_SAME_DIRECTION_RAD))


def _sigmas(found: RoughCalibration) -> SetUp:
    """Return how far the search may correct the rough calibration."""
    rig = SIGMAS_WITH_RIG_ROUGH.rig
    if "mocap.rotation" in found.kept:
        rig = RigValues(mount_m=rig.mount_m)
    elif beam_fit.is_level(found.rig):
        turn_rad = np.array([beam_fit.LEVEL_RAD, beam_fit.LEVEL_RAD, rig.mocap_turn_rad])
        rig = rig._replace(mocap_turn_rad=turn_rad)
    if "mount.translation" in found.kept:
        rig = rig._replace(mount_m=0)
    return SIGMAS_WITH_RIG_ROUGH._replace(rig=rig)


def _check_delay(rig: Rig, estimate: RodEstimate) -> None:
    """Refuse a delay that the search ran out of room for, or that no rig file can hold."""
    delay_s = rig.tip_delay + estimate.set_up.rig.delay_s
    if estimate.has_delay_at_edge:
        raise TrainingError(
            f"the mocap's delay was not found: the search ended at its edge, {delay_s:.2f} s. "
            "Check the mocap's stamps and latency, and record a livelier take"
        )
    if abs(delay_s) > MAX_TIP_DELAY_S:
        raise TrainingError(delay_scan.too_late(delay_s))


def _corrected(rig: Rig, estimate: RodEstimate, up_in_base: Array) -> tuple[Rig, RodEstimate]:
    """Return the rig with the estimate's corrections, and the same rod as that rig has it."""
    set_up = estimate.set_up
    change = set_up.rig
    mocap_change = (*change.mocap_shift_m.tolist(), *poses.exp(change.mocap_turn_rad.tolist()))
    mocap = poses.compose(mocap_change, rig.mocap_translation + rig.mocap_rotation)
    axes = rotations.frame_along(estimate.rod_axes[:, 0], up_in_base)
    mount = poses.compose(rig.mount, (*change.mount_m, *rotations.to_quaternion(axes)))
    corrected = replace(
        rig,
        mocap_translation=np.round(mocap[:3], 6).tolist(),
        mocap_rotation=np.round(mocap[3:], 6).tolist(),
        tip_delay=round(rig.tip_delay + change.delay_s, 5),
        mount_translation=np.round(mount[:3], 6).tolist(),
        mount_rotation=np.round(mount[3:], 6).tolist(),
    )
    same_rod = SetUp(set_up.rod, set_up.marker_m, middle_fraction=set_up.middle_fraction)
    return corrected, estimate._replace(set_up=same_rod, axes=axes.T @ estimate.rod_axes)


def _calibrated_take(
    streams: Streams, given: Rig, length_m: float | None, progress: Progress, *, has_length: bool
) -> CalibratedTake:
    """Calibrate with the rod's length held at `length_m`, or free if that is None.

    `has_length` says whether the user gave a length, so that the report does not ask for one.
    """
    progress("finding the mocap's frame and the mount, roughly")
    given = with_tf(streams, given)
    warnings = list(streams.warnings)
    cleaned = network_check.liveliest_part(streams, given)
    found = _rough_calibration(cleaned, given, length_m)

    # Keep a given calibration if the beam or the network confirms it.
    is_confirmed = _beam_confirms(given, found)
    rod = None if is_confirmed else network_check.confirmed_rod(cleaned, given, length_m)
    if is_confirmed or rod:
        recordings = tip_recordings(cleaned, given, warnings)
        return CalibratedTake(given, recordings, rod, [*warnings, report.ALL_KEPT], [])
    if found.is_outdated:
        warnings.append(report.OUTDATED)

    # Search for the rod and the rough calibration's errors together.
    rough_rig = _as_rig(given, found)
    recordings = suitability.learnable(tip_recordings(cleaned, rough_rig, warnings))
    # The rough length is uncertain, so it is moved towards the middle of the range.
    suitability.check_length(0.95 * found.length_m + 0.06, "seems to be")
    pool = WindowPool(suitability.hold_out(recordings)[0])
    estimate = search.search(pool, _sigmas(found), progress, length_m)
    progress("checking that the robot's z is up")
    tilted = network_check.with_tilted_robot(estimate, pool, _sigmas(found))
    if tilted:
        estimate = tilted
        warnings.append(report.tilted_robot(tilted.set_up.robot_tilt_rad))
    _check_delay(rough_rig, estimate)

    # Correct the calibration, and say how well it is known.
    rig, rod = _corrected(rough_rig, estimate, pool.base.rotation[:, 2].mean(0))
    recordings = tip_recordings(cleaned, rig)
    problem = plausibility.plain_problem(recordings)
    if problem:
        raise TrainingError(problem)
    is_level = beam_fit.is_level(found.rig) and not tilted
    intervals = rig_intervals(estimate, rig, recordings, is_level)
    if "mocap.rotation" in found.kept:
        summary = [report.MOCAP_KEPT]
    else:
        summary = report.tip_accuracy(intervals, recordings, has_length)
    details = report.rig_with_intervals(rig, intervals, found.kept)
    return CalibratedTake(rig, recordings, rod, [*warnings, *summary], details, intervals)


def find_rig(
    streams: Streams, given: Rig, length_m: float | None, progress: Progress
) -> CalibratedTake:
    """Calibrate the rig from a take of the tip. A given calibration that fits the take is kept.

    Raises:
        FileError, TrainingError: The take cannot give a calibration. The message says why.
    """
    take = _calibrated_take(streams, given, length_m, progress, has_length=bool(length_m))
    whole = take.estimate
    if not length_m or any(given.mount_translation) or whole is None:
        return take
    if whole.parameters.handle * length_m < _LONG_HANDLE_M:
        return take

    # The network models a limp rod on a long handle poorly, so that fit misplaces the mount. With
    # the length free, the mount moves to the handle's end and only the flexible part is modelled.
    progress("trying the rod's handle as part of the mount")
    try:
        from_handle = _calibrated_take(streams, given, None, progress, has_length=True)
    except TrainingError:
        return take
    flexible = from_handle.estimate
    assert flexible is not None
    if flexible.residual_m > _HANDLE_IN_MOUNT_FRACTION * whole.residual_m:
        return take
    note = report.handle_in_mount(length_m, flexible.parameters.length_m)
    return from_handle._replace(summary=[note, *from_handle.summary])
