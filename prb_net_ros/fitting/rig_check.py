"""Whether a take fits its calibration, judged by whether another explains it far better."""

from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from prb_net_ros.fitting import search
from prb_net_ros.fitting.search import DELAY, MOCAP_SHIFT, MOCAP_TURN, ROBOT_TILT, RodEstimate
from prb_net_ros.fitting.windows import WindowPool
from prb_net_ros.network.general import GeneralNetwork

# Fewer windows than for a fit are enough to see a gross error.
_WINDOWS = 14
# A calibration is wrong if freeing it leaves under this fraction of the residual, beyond the
# marker's noise. To refuse data, the tip must also move this far, or its delay change this much.
_FAR_BETTER = 0.6
_NOISE_M = 0.001
_MOVED_M = 0.05
_MOVED_S = 0.02
# The prior on the base's tilt allows a wedge or a sloping mount. A tilt is believed above this
# angle, if it leaves under this fraction of the residual.
_TILT_SIGMA_RAD = 0.3
_MIN_TILT_RAD = np.radians(3)
_TILT_BETTER = 0.8


class Misfit(NamedTuple):
    """How far recalibrating moves the tip and its delay, and the residual before and after."""

    moved_m: float
    delay_s: float
    given_m: float
    freed_m: float
    has_delay_at_edge: bool

    @property
    def is_clear(self) -> bool:
        """Whether the freed calibration is far better."""
        return self.freed_m + _NOISE_M < _FAR_BETTER * self.given_m

    @property
    def is_gross(self) -> bool:
        """Whether it is also far from the given one."""
        return self.is_clear and (self.moved_m > _MOVED_M or abs(self.delay_s) > _MOVED_S)

    def __str__(self) -> str:
        bound = " or more" if self.has_delay_at_edge else ""
        return f"about {self.moved_m:.2f} m and {1e3 * abs(self.delay_s):.0f} ms{bound} off"


def residuals_for(estimate: RodEstimate, pool: WindowPool) -> search.ForecastResiduals:
    """Return the forecasts on which calibrations are compared."""
    shape = search.window_shape(estimate.stride)
    return search.ForecastResiduals(GeneralNetwork.load(), pool, shape, _WINDOWS, moving_rig=True)


def misfit(estimate: RodEstimate, pool: WindowPool, same_rod: bool = False) -> Misfit:
    """Fit the mocap's frame and delay again, and the rod too unless it is the `same_rod`."""
    sigmas = np.zeros(search.COUNT) if same_rod else search.prior_sigmas(False)
    residuals = residuals_for(estimate, pool)
    sigmas[MOCAP_TURN.start :] = search.prior_sigmas(True)[MOCAP_TURN.start :]
    freed = residuals.improve(estimate, search.plain_rod(estimate), sigmas, 7)
    tips_m = pool.tip[:: len(pool.tip) // 100, :3]
    moved = Rotation.from_rotvec(freed.x[MOCAP_TURN]).apply(tips_m) + freed.x[MOCAP_SHIFT]
    moved_m = float(np.linalg.norm(moved - tips_m, axis=1).mean())
    return Misfit(
        moved_m,
        freed.x[DELAY][0],
        residuals.scored(estimate).residual_m,
        freed.residual_m,
        freed.has_delay_at_edge,
    )


def with_tilted_robot(
    estimate: RodEstimate, pool: WindowPool, sigmas: np.ndarray
) -> RodEstimate | None:
    """Return the estimate for a robot whose z is not up, if that explains the take far better."""
    sigmas = sigmas.copy()
    residuals = residuals_for(estimate, pool)
    sigmas[ROBOT_TILT] = _TILT_SIGMA_RAD
    if sigmas[MOCAP_TURN].any():
        sigmas[MOCAP_TURN] = search.prior_sigmas(True)[MOCAP_TURN]
    tilted = residuals.improve(estimate, search.plain_rod(estimate), sigmas, 4)
    if np.linalg.norm(tilted.x[ROBOT_TILT]) < _MIN_TILT_RAD:
        return None
    tilted = search.refine(GeneralNetwork.load(), pool, tilted, sigmas, 4)
    better = tilted.residual_m < _TILT_BETTER * estimate.residual_m
    return tilted if better and np.linalg.norm(tilted.x[ROBOT_TILT]) > _MIN_TILT_RAD else None
