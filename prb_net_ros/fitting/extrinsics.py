"""The mocap's frame, its delay and the mount, found together with the rod from one take."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from prb_net_ros.calibration import beam_fit, calibrate, delay_scan, observability, plausibility
from prb_net_ros.calibration.report import OUTDATED, QUANTITIES, SWEEP
from prb_net_ros.errors import TrainingError
from prb_net_ros.fitting import rig_check, search, suitability
from prb_net_ros.fitting.intervals import Intervals, rig_intervals
from prb_net_ros.fitting.search import (
    DELAY,
    MOCAP_SHIFT,
    MOCAP_TURN,
    MOUNT,
    ROBOT_TILT,
    TURN,
    RodEstimate,
)
from prb_net_ros.fitting.windows import WindowPool
from prb_net_ros.fitting.workflow import Progress, check_fit
from prb_net_ros.geometry import poses, rotations
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.network.general import GeneralNetwork
from prb_net_ros.recordings.bags.reader import Streams
from prb_net_ros.recordings.cleaning import CleanStreams, clean
from prb_net_ros.recordings.dataset import Recording
from prb_net_ros.recordings.pauses import without_tilted_pauses
from prb_net_ros.recordings.resampling import of_the_tip, resample, with_tf
from prb_net_ros.settings import MAX_TIP_DELAY_S, Rig

# A given mount that points this near to where a rough fit has the rod is believed.
_SAME_DIRECTION_RAD = 0.4
# Of a longer take, only the liveliest stretch of this length is used, which bounds the time.
_LONGEST_S = 180.0
# A take is wide if the hand turns this much, RMS, about two axes. `excite` gives about 0.1 rad by
# default and 0.4 rad with a sweep of 0.5.
_WIDE_RAD = 0.2
# Beyond the first of these intervals of the tip's place, the report says how to improve it. Beyond
# the second, it says which parameter is not determined. An interval is this many standard errors.
_GOOD_M = 0.03
_UNDETERMINED_M = 0.3
_SIGMAS_95 = 2.0


class CalibratedTake(NamedTuple):
    """The take's recordings under the rig that was found, and a start for their fit.

    `intervals` are the rig's, unless it was given. `summary` leads the report; `details` end it.
    """

    rig: Rig
    recordings: list[Recording]
    estimate: RodEstimate | None
    summary: list[str]
    details: list[str]
    intervals: Intervals | None = None


def _rough_rig(rig: Rig, solution: calibrate.Solution) -> Rig:
    x = solution.fit.x
    xyzw = solution.found["mount.rotation"]
    return replace(
        rig,
        mocap_rotation=tuple(Rotation.from_rotvec(x[beam_fit.TURN]).as_quat().tolist()),
        mocap_translation=tuple(x[beam_fit.SHIFT].tolist()),
        tip_delay=float(np.clip(x[beam_fit.DELAY][0], -MAX_TIP_DELAY_S, MAX_TIP_DELAY_S)),
        mount_translation=tuple(x[beam_fit.MOUNT].tolist()),
        mount_rotation=tuple(xyzw.tolist()),
    )


def _improved(rig: Rig, estimate: RodEstimate, up_in_base: Array) -> tuple[Rig, RodEstimate]:
    """The rig with the guess's corrections, and the same rod as seen from that rig."""
    x = estimate.x
    axes = rotations.frame_along(estimate.rod_axes[:, 0], up_in_base)
    moved = (*x[MOCAP_SHIFT].tolist(), *poses.exp(x[MOCAP_TURN].tolist()))
    mocap = np.round(poses.compose(moved, rig.mocap_translation + rig.mocap_rotation), 6).tolist()
    mount = np.round(
        poses.compose(rig.mount, (*x[MOUNT], *rotations.to_quaternion(axes))), 6
    ).tolist()
    rig = replace(
        rig,
        mocap_translation=mocap[:3],
        mocap_rotation=mocap[3:],
        tip_delay=round(rig.tip_delay + float(x[DELAY][0]), 5),
        mount_translation=mount[:3],
        mount_rotation=mount[3:],
    )
    same = x.copy()
    same[TURN.start :] = 0
    return rig, estimate._replace(x=same, axes=axes.T @ estimate.rod_axes)


def _check_delay(rough: Rig, estimate: RodEstimate) -> None:
    """Refuse a delay that the search ran out of room for, or that no rig file can hold."""
    delay_s = rough.tip_delay + float(estimate.x[DELAY][0])
    if estimate.has_delay_at_edge:
        raise TrainingError(
            f"the mocap's delay was not found: the search ended at its edge, {delay_s:.2f} s. "
            "Check the mocap's stamps and latency, and record a livelier take"
        )
    if abs(delay_s) > MAX_TIP_DELAY_S:
        raise TrainingError(delay_scan.too_late(delay_s))


def _details(rig: Rig, intervals: Intervals, kept: tuple[str, ...]) -> list[str]:
    values = rig.parameters()
    lines = ["The rig, with 95% intervals:"]
    widths = intervals.rotation_rad, intervals.translation_m, intervals.delay_s
    for quantity, width in zip(QUANTITIES, widths, strict=False):
        if quantity.name in kept:
            lines.append(f"  {quantity.kept()}")
        elif intervals.tip_m < _UNDETERMINED_M or width < _SIGMAS_95 * quantity.limit:
            lines.append(f"  {quantity.found(values[quantity.name], width)}")
        else:
            lines.append(f"  {quantity.undetermined()}")
    # A rod may bend sharply at its clamp, and its tip cannot tell that from another mount.
    return [*lines, "  mount.*: chosen to suit this model, so keep the two files together"]


def _summary(intervals: Intervals, recordings: list[Recording], length_given: bool) -> list[str]:
    lines = [
        f"In the robot's frame, the tip may be up to {100 * intervals.tip_m:.1f} cm off (95%)."
    ]
    hands = observability.sampled_poses(recordings)[1]
    # The RMS angle by which the hand's turning moves the direction that it moves least.
    turned_rad = np.sqrt(abs(1 - np.linalg.norm(hands.mean(0), 2) ** 2))
    if turned_rad < _WIDE_RAD:
        lines.append(
            f"  The hand turned by only {np.degrees(turned_rad):.0f}° about its second axis. "
            f"A take with {SWEEP} improves that, and the forecasts away from this pose."
        )
    if intervals.tip_m > _GOOD_M and not length_given:
        lines.append("  Giving --length, from clamp to marker, improves it.")
    if intervals.tip_m > _GOOD_M and turned_rad >= _WIDE_RAD:
        lines.append("  The rod is too soft for its tip to tell more; `prb-net calibrate` can.")
    return lines


def _cleaned(streams: Streams, rig: Rig) -> CleanStreams:
    """Return the cleaned streams. Of a long take, only the liveliest minutes are used."""
    robot = streams.robot
    arrival_s, *_ = streams.robot.T
    if not np.nanmax(arrival_s) - np.nanmin(arrival_s) > _LONGEST_S:
        return clean(streams, rig)
    sparse = np.nan_to_num(robot[:: len(robot) // 5000 + 1])
    travel = np.cumsum(np.minimum(np.linalg.norm(np.diff(sparse[:, 2:5], axis=0), axis=1), 0.3))
    ahead = np.interp(sparse[1:, 0] + _LONGEST_S, sparse[1:, 0], travel) - travel
    return clean(streams.during(float(sparse[np.argmax(ahead), 0]), _LONGEST_S), rig)


def _confirmed(cleaned: CleanStreams, rig: Rig, length_m: float | None) -> RodEstimate | None:
    """Return the rod as seen with a given calibration, if the take agrees with that."""
    try:
        recordings = suitability.learnable(of_the_tip(resample(cleaned, rig), cleaned.tip, []))
        if not (rig.has_mocap and any(rig.mount_translation)) or plausibility.plain_problem(
            recordings
        ):
            return None
        pool = WindowPool(suitability.hold_out(recordings)[0])
        sigmas = search.prior_sigmas(False)
        estimate = search.search(GeneralNetwork.load(), pool, sigmas, lambda _: None, length_m)
        check_fit(estimate, recordings)
    except TrainingError:
        return None
    return None if rig_check.misfit(estimate, pool).is_clear else estimate


def recordings_under(streams: Streams, rig: Rig) -> list[Recording]:
    """Return a further take's recordings under a calibration that is already known."""
    cleaned = clean(streams, rig)
    return of_the_tip(resample(cleaned, rig), cleaned.tip, [])


def given_rig_fits(streams: Streams, length_m: float | None, rig: Rig) -> bool:
    """Return whether a take of the tip confirms a whole calibration, such as `fit` writes."""
    return _confirmed(_cleaned(streams, rig), rig, length_m) is not None


def find_rig(
    streams: Streams, rig: Rig, length_m: float | None, progress: Progress
) -> CalibratedTake:
    """Calibrate the rig from a take of the tip. A given calibration that fits the take is kept."""
    progress("finding the mocap's frame and the mount, roughly")
    rig = with_tf(streams, rig)
    warnings = list(streams.warnings)
    cleaned = _cleaned(streams, rig)
    bare, rough_delay_s = calibrate.uncalibrated(cleaned, rig)
    bare = suitability.long_enough(bare)
    suitability.check_base_moves(bare)
    samples = beam_fit.CalibrationSamples(without_tilted_pauses(bare), 200, rough_delay_s)
    solution = calibrate.on_tip(samples, rig, length_m)
    rough = _rough_rig(rig, solution)
    kept = solution.kept
    turn = poses.multiply(poses.conjugate(rig.mount_rotation), rough.mount_rotation)
    aimed = rotations.to_matrix(np.array(turn))[0, 0] > np.cos(_SAME_DIRECTION_RAD)
    agrees = aimed and {"mocap.rotation", "mount.translation"} <= set(kept)
    confirmed = None if agrees else _confirmed(cleaned, rig, length_m)
    if agrees or confirmed:
        recordings = of_the_tip(resample(cleaned, rig), cleaned.tip, warnings)
        summary = [*warnings, "The given calibration fits this take, and is kept."]
        return CalibratedTake(rig, recordings, confirmed, summary, [])
    warnings += [OUTDATED] * solution.outdated

    recordings = suitability.learnable(of_the_tip(resample(cleaned, rough), cleaned.tip, warnings))
    suitability.check_length(float(solution.fit.x[beam_fit.LENGTH]) * 0.95 + 0.06, "seems to be")
    prior_sigma = search.prior_sigmas(True)
    if beam_fit.is_level(solution.fit.x):
        prior_sigma[MOCAP_TURN][:2] = beam_fit.LEVEL_RAD
    if "mocap.rotation" in kept:
        prior_sigma[MOCAP_TURN.start :] = 0
    if "mount.translation" in kept:
        prior_sigma[MOUNT] = 0
    pool = WindowPool(suitability.hold_out(recordings)[0])
    estimate = search.search(GeneralNetwork.load(), pool, prior_sigma, progress, length_m)
    progress("checking that the robot's z is up")
    if tilted := rig_check.with_tilted_robot(estimate, pool, prior_sigma):
        estimate = tilted
        tilt_deg = np.degrees(np.linalg.norm(tilted.x[ROBOT_TILT]))
        warnings.append(
            f"WARNING: the robot's base seems tilted by {tilt_deg:.0f}° against gravity. Models "
            "take its z as up, so this one holds only near this take's pose"
        )
    _check_delay(rough, estimate)
    rig, start = _improved(rough, estimate, pool.base.rotation[:, 2].mean(0))
    recordings = of_the_tip(resample(cleaned, rig), cleaned.tip, [])
    if problem := plausibility.plain_problem(recordings):
        raise TrainingError(problem)
    level = beam_fit.is_level(solution.fit.x) and not tilted
    intervals = rig_intervals(estimate, rig, recordings, level)
    summary = [*warnings, *_summary(intervals, recordings, bool(length_m))]
    if "mocap.rotation" in kept:
        summary = [*warnings, "The given mocap frame fits this take, and is kept."]
    return CalibratedTake(
        rig, recordings, start, summary, _details(rig, intervals, kept), intervals
    )
