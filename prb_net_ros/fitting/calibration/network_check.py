"""Judging a calibration with the general network, which suits soft rods better than the beam."""

import numpy as np
from scipy.spatial.transform import Rotation

from prb_net_ros.common.errors import TrainingError
from prb_net_ros.fitting.calibration import plausibility
from prb_net_ros.fitting.calibration.verdict import Comparison, Verdict
from prb_net_ros.fitting.rod_search import search, suitability
from prb_net_ros.fitting.rod_search.estimate import RodEstimate
from prb_net_ros.fitting.rod_search.residuals import ForecastResiduals
from prb_net_ros.fitting.rod_search.unknowns import (
    ALL_HELD,
    SIGMAS_WITH_RIG_KNOWN,
    SIGMAS_WITH_RIG_ROUGH,
    SetUp,
)
from prb_net_ros.fitting.rod_search.windows import WindowPool, window_shape
from prb_net_ros.recordings.bags.reader import ARRIVAL, VALUES, Streams
from prb_net_ros.recordings.cleaning import CleanStreams, clean
from prb_net_ros.recordings.resampling import tip_recordings
from prb_net_ros.settings import Rig

# Fewer windows than for a fit are enough to see a gross error.
_WINDOWS = 14
# The prior on the robot's tilt allows a wedge or a sloping mount.
_TILT_SIGMA_RAD = 0.3
# A tilt is believed above this angle, if it leaves under this fraction of the residual.
_MIN_TILT_RAD = np.radians(3)
_TILTED_FRACTION = 0.8
# Of a longer take, only the liveliest stretch of this length is used, which bounds the time.
_LONGEST_S = 180.0
# That stretch is found from about so many poses. A longer step between two of them is a jump.
_SPARSE_POSES = 5000
_MAX_STEP_M = 0.3


def liveliest_part(streams: Streams, rig: Rig) -> CleanStreams:
    """Return a take's cleaned streams: of a long one, only where the hand travels most."""
    arrivals_s = streams.robot[:, ARRIVAL]
    if not np.nanmax(arrivals_s) - np.nanmin(arrivals_s) > _LONGEST_S:
        return clean(streams, rig)
    sparse = np.nan_to_num(streams.robot[:: len(arrivals_s) // _SPARSE_POSES + 1])
    steps_m = np.linalg.norm(np.diff(sparse[:, VALUES][:, :3], axis=0), axis=1)
    travelled_m = np.cumsum(np.minimum(steps_m, _MAX_STEP_M))
    times_s = sparse[1:, ARRIVAL]
    ahead_m = np.interp(times_s + _LONGEST_S, times_s, travelled_m) - travelled_m
    first_s = float(sparse[np.argmax(ahead_m), ARRIVAL])
    return clean(streams.during(first_s, _LONGEST_S), rig)


def residuals_for(estimate: RodEstimate, pool: WindowPool) -> ForecastResiduals:
    """Return the forecasts on which calibrations are compared."""
    shape = window_shape(estimate.stride)
    return ForecastResiduals(pool, shape, _WINDOWS, has_unknown_delay=True)


def compare(estimate: RodEstimate, pool: WindowPool, holds_rod: bool = False) -> Comparison:
    """Fit the mocap's frame and delay anew, and the rod with them unless it is held."""
    sigmas = ALL_HELD if holds_rod else SIGMAS_WITH_RIG_KNOWN
    sigmas = sigmas._replace(rig=SIGMAS_WITH_RIG_ROUGH.rig._replace(mount_m=0))
    residuals = residuals_for(estimate, pool)
    anew = residuals.improve(estimate, sigmas, max_evaluations=7)
    rig = anew.set_up.rig
    tips_m = pool.tip[:: len(pool.tip) // 100, :3]
    moved_tips_m = Rotation.from_rotvec(rig.mocap_turn_rad).apply(tips_m) + rig.mocap_shift_m
    movements_m = np.linalg.norm(moved_tips_m - tips_m, axis=1)
    return Comparison(
        given_m=residuals.scored(estimate).residual_m,
        anew_m=anew.residual_m,
        moved_m=float(movements_m.mean()),
        delay_s=rig.delay_s,
        has_delay_at_edge=anew.has_delay_at_edge,
    )


def confirmed_rod(cleaned: CleanStreams, rig: Rig, length_m: float | None) -> RodEstimate | None:
    """Return the rod as a whole given calibration has it, if the take agrees with that."""
    if not (rig.has_mocap and any(rig.mount_translation)):
        return None
    try:
        recordings = suitability.learnable(tip_recordings(cleaned, rig))
        if plausibility.plain_problem(recordings):
            return None
        pool = WindowPool(suitability.hold_out(recordings)[0])
        estimate = search.search(pool, length_m=length_m)
        suitability.check_explained(estimate, recordings)
    except TrainingError:
        return None
    return estimate if compare(estimate, pool).verdict < Verdict.ANOTHER else None


def _is_tilted(estimate: RodEstimate) -> bool:
    return bool(np.linalg.norm(estimate.set_up.robot_tilt_rad) > _MIN_TILT_RAD)


def with_tilted_robot(estimate: RodEstimate, pool: WindowPool, sigmas: SetUp) -> RodEstimate | None:
    """Return the estimate for a robot whose z is not up, if that explains the take far better."""
    sigmas = sigmas._replace(robot_tilt_rad=_TILT_SIGMA_RAD)
    if np.any(sigmas.rig.mocap_turn_rad):
        # A level mocap is tilted against such a robot.
        any_turn_rad = SIGMAS_WITH_RIG_ROUGH.rig.mocap_turn_rad
        sigmas = sigmas._replace(rig=sigmas.rig._replace(mocap_turn_rad=any_turn_rad))
    tilted = residuals_for(estimate, pool).improve(estimate, sigmas, max_evaluations=4)
    if not _is_tilted(tilted):
        return None
    tilted = search.refine(pool, tilted, sigmas, stages=4)
    is_better = tilted.residual_m < _TILTED_FRACTION * estimate.residual_m
    return tilted if is_better and _is_tilted(tilted) else None
