"""The mocap's frame, its delay and the mount, found together with the rod from one take."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from prb_net_ros.calibration import beam_fit, calibrate, plausibility
from prb_net_ros.conversion import of_the_tip, resample, with_tf
from prb_net_ros.errors import TrainingError
from prb_net_ros.fitting import search, suitability
from prb_net_ros.fitting.description import SIGMA_INFLATION
from prb_net_ros.fitting.search import DELAY, MOCAP_SHIFT, MOCAP_TURN, MOUNT, TURN, RodEstimate
from prb_net_ros.fitting.windows import WindowPool
from prb_net_ros.fitting.workflow import Progress
from prb_net_ros.geometry import poses, rotations
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.network.general import GeneralNetwork
from prb_net_ros.recordings.bags.reader import Streams
from prb_net_ros.recordings.cleaning import Tracks, clean
from prb_net_ros.recordings.dataset import Recording
from prb_net_ros.settings import Rig

# A given mount that points this near to where a rough fit has the rod is believed.
_SAME_DIRECTION_RAD = 0.4
_LONGEST_S = 180.0


class CalibratedTake(NamedTuple):
    """The take's recordings under the rig that was found, and a start for their fit."""

    rig: Rig
    recordings: list[Recording]
    estimate: RodEstimate | None
    report: list[str]


def _rough_rig(rig: Rig, solution: calibrate.Solution) -> Rig:
    x, xyzw = solution.fit.x, solution.found["mount.rotation"]
    return replace(
        rig,
        mocap_rotation=tuple(Rotation.from_rotvec(x[beam_fit.TURN]).as_quat().tolist()),
        mocap_translation=tuple(x[beam_fit.SHIFT].tolist()),
        tip_delay=float(np.clip(x[beam_fit.DELAY][0], -0.35, 0.35)),
        mount_translation=tuple(x[beam_fit.MOUNT].tolist()),
        mount_rotation=tuple(xyzw.tolist()),
    )


def _improved(rig: Rig, estimate: RodEstimate, up_in_base: Array) -> tuple[Rig, RodEstimate]:
    """The rig with the guess's corrections, and the same rod as seen from that rig."""
    x, axes = estimate.x, beam_fit.frame_along(estimate.rod_axes[:, 0], up_in_base)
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


def _report(rig: Rig, estimate: RodEstimate, kept: tuple[str, ...]) -> list[str]:
    assert estimate.covariance is not None
    unit = np.eye(search.COUNT)
    # A turn about the robot's base also moves the mocap's origin.
    origin = unit[MOCAP_SHIFT] + np.cross(np.eye(3), rig.mocap_translation).T @ unit[MOCAP_TURN]
    maps = unit[MOCAP_TURN], origin, unit[DELAY], unit[MOUNT], unit[TURN][1:]
    values, lines = rig.parameters(), []
    # A soft rod may bend sharply at its clamp, and its tip cannot tell that from another mount.
    hidden = {"mount.translation": 0.2, "mount.rotation": 1.0}
    for (name, _, limit, units, advice), linear in zip(calibrate.QUANTITIES, maps, strict=True):
        error = SIGMA_INFLATION * np.sqrt(
            np.linalg.eigvalsh(linear @ estimate.covariance @ linear.T)[-1]
        )
        error = np.hypot(error, hidden.get(name, 0) * estimate.parameters.softness)
        if name in kept:
            lines.append(f"  {name}: kept as given")
        elif error < 2 * limit:
            lines.append(f"  {name}: {np.round(values[name], 4).tolist()} ± {error:.3f} {units}")
        else:
            lines.append(
                f"  {name}: NOT DETERMINED by this take (± {error:.2f} {units}). The value written "
                f"suits this model and such motion; to know it, {advice}"
            )
    return lines


def _tracks(streams: Streams, rig: Rig) -> Tracks:
    """Of a long take, the liveliest minutes."""
    robot, (arrival_s, *_) = streams.robot, streams.robot.T
    if not np.nanmax(arrival_s) - np.nanmin(arrival_s) > _LONGEST_S:
        return clean(streams, rig)
    sparse = np.nan_to_num(robot[:: len(robot) // 5000 + 1])
    travel = np.cumsum(np.minimum(np.linalg.norm(np.diff(sparse[:, 2:5], axis=0), axis=1), 0.3))
    ahead = np.interp(sparse[1:, 0] + _LONGEST_S, sparse[1:, 0], travel) - travel
    return clean(streams.during(float(sparse[np.argmax(ahead), 0]), _LONGEST_S), rig)


def find_rig(
    streams: Streams, rig: Rig, length_m: float | None, progress: Progress
) -> CalibratedTake:
    """A calibration that is given and fits the take is kept."""
    progress("finding the mocap's frame and the mount, roughly")
    rig, warnings = with_tf(streams, rig), list(streams.warnings)
    tracks = _tracks(streams, rig)
    bare = suitability.long_enough(resample(tracks, calibrate.bare(rig), calibrate.CUTOFF_HZ))
    suitability.check_base_moves(bare)
    samples = beam_fit.CalibrationSamples(bare, 200)
    solution = calibrate.on_tip(samples, rig, length_m)
    rough, kept = _rough_rig(rig, solution), solution.kept
    turn = poses.multiply(poses.conjugate(rig.mount_rotation), rough.mount_rotation)
    aimed = rotations.to_matrix(np.array(turn))[0, 0] > np.cos(_SAME_DIRECTION_RAD)
    if aimed and {"mocap.rotation", "mount.translation"} <= set(kept):
        recordings = of_the_tip(resample(tracks, rig), tracks.tip, warnings)
        return CalibratedTake(
            rig, recordings, None, [*warnings, "The given calibration fits this take, and is kept."]
        )
    if solution.outdated:
        warnings.append("The given calibration is OUTDATED: it does not fit this take.")

    recordings = suitability.learnable(of_the_tip(resample(tracks, rough), tracks.tip, warnings))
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
    rig, start = _improved(rough, estimate, pool.base.rotation[:, 2].mean(0))
    recordings = of_the_tip(resample(tracks, rig), tracks.tip, [])
    if problem := plausibility.plain_problem(recordings):
        raise TrainingError(problem)
    return CalibratedTake(rig, recordings, start, [*warnings, *_report(rig, estimate, kept)])
