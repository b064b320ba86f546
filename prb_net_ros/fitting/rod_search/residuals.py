"""How far the general network's forecasts miss the recordings, and the fit that reduces that."""

import numpy as np
from scipy.spatial.transform import Rotation

from prb_net_ros.estimation.least_squares import solve
from prb_net_ros.fitting.rod_search.estimate import RodEstimate
from prb_net_ros.fitting.rod_search.rests import Rests
from prb_net_ros.fitting.rod_search.unknowns import (
    HIGHEST_SET_UP,
    LOWEST_SET_UP,
    MAX_DELAY_S,
    SetUp,
    prior_mean,
)
from prb_net_ros.fitting.rod_search.windows import Batch, WindowPool, WindowShape
from prb_net_ros.geometry.motion import STEP_S, Motion
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.network.backpropagation import ForwardPass

# Errors are correlated in time: this many of each window count as independent, and of each rest.
_INDEPENDENT_ERRORS = 6
# No residual is taken to be smaller than these. Friction leaves a rest that uncertain.
_MOTION_NOISE_M = 1e-4
_REST_NOISE_M = 0.002
# A middle marker's errors count this much beside the tip's, or the prior would hide an elbow. It
# sits about this far off the rod's axis.
_MIDDLE_WEIGHT = 1.5
_OFF_AXIS_M = 0.005
# So many rounds of settling find a rest well enough for a search.
_SETTLING_ROUNDS = 2
# A fit ends once a step lowers its cost by less than this fraction.
_TOLERANCE = 0.01
# A window needs this margin if the marker's delay is unknown.
_DELAY_MARGIN_ROWS = round(MAX_DELAY_S / STEP_S) + 2


def _robust_weights(errors_m: Array, noise_m: float) -> Array:
    """Return weights under which a large error costs its size, and not its square."""
    sizes_m = np.linalg.norm(errors_m, axis=-1, keepdims=True)
    typical_m = sizes_m.sum() / max(sizes_m.size, 1) + noise_m
    return np.asarray(1 / np.sqrt((sizes_m + typical_m) * typical_m))


def _turned(marker: Array, rotation: Array) -> Array:
    """Return positions `[..., 3]`, or those with their velocities, after a rotation."""
    return np.asarray(marker @ np.kron(np.eye(marker.shape[-1] // 3), rotation.T))


def _tilt(set_up: SetUp) -> Array:
    return np.asarray(Rotation.from_rotvec([*set_up.robot_tilt_rad, 0]).as_matrix())


def rest_errors_m(rests: Rests, estimate: RodEstimate, stride: int | None = None) -> Array:
    """Return `[rest, xyz]`: where the estimate's tip rests, minus where the tip was measured."""
    return rests.errors_m(estimate.tracker(stride), _SETTLING_ROUNDS)


class ForecastResiduals:
    """Forecasts over a fixed set of windows, for any values of the unknowns.

    Args:
        pool: The recordings.
        shape: Of each window.
        count: How many windows.
        has_unknown_delay: Whether the windows must leave room to shift the marker in time.
        rests: Fitted together with the windows. They must be under the right calibration.
    """

    def __init__(
        self,
        pool: WindowPool,
        shape: WindowShape,
        count: int,
        has_unknown_delay: bool,
        rests: Rests | None = None,
    ) -> None:
        self._pool = pool
        self._shape = shape
        self._rests = rests
        margin_rows = _DELAY_MARGIN_ROWS if has_unknown_delay else 0
        self._rows = pool.evenly_spaced(shape, count, margin_rows)
        self._base = pool.base[self._rows]
        self._cached_for: list[float] = []
        self._cached_batch: Batch | None = None

    def _batch(self, set_up: SetUp) -> Batch:
        """Return the windows under the set-up's calibration, which seldom changes between calls."""
        calibration = np.hstack([*set_up.rig, set_up.robot_tilt_rad]).tolist()
        if self._cached_batch is None or calibration != self._cached_for:
            middle_m = None
            if self._pool.middle_m is not None:
                middle_m = self._corrected_marker(self._pool.middle_m, set_up)
            tip = self._corrected_marker(self._pool.tip, set_up)
            self._cached_batch = Batch.of(self._corrected_base(set_up), tip, self._shape, middle_m)
            self._cached_for = calibration
        return self._cached_batch

    def _corrected_marker(self, marker: Array, set_up: SetUp) -> Array:
        rig = set_up.rig
        whole_rows, fraction = divmod(rig.delay_s / STEP_S, 1)
        rows = self._rows + int(whole_rows)
        values = marker[rows]
        if fraction:
            values = values + fraction * (marker[rows + 1] - values)
        values = _turned(values, Rotation.from_rotvec(rig.mocap_turn_rad).as_matrix())
        values[..., :3] += rig.mocap_shift_m
        if set_up.robot_tilt_rad.any():
            return _turned(values, _tilt(set_up))
        return values

    def _corrected_base(self, set_up: SetUp) -> Motion:
        base = self._base.attach((*set_up.rig.mount_m.tolist(), 0.0, 0.0, 0.0, 1.0))
        if not set_up.robot_tilt_rad.any():
            return base
        tilt = _tilt(set_up)
        return Motion(
            position=base.position @ tilt.T,
            rotation=tilt @ base.rotation,
            velocity=base.velocity @ tilt.T,
            angular_velocity=base.angular_velocity @ tilt.T,
            acceleration=base.acceleration @ tilt.T,
            angular_acceleration=base.angular_acceleration @ tilt.T,
        )

    def _errors_m(self, estimate: RodEstimate) -> tuple[Array, Array]:
        """Return forecast minus measurement for the tip, and for the middle marker if there is one.

        Both are on every other step from the last one seen.
        """
        batch = self._batch(estimate.set_up)
        run = ForwardPass(estimate.tracker(self._shape.stride), batch.inputs, batch.observation)
        steps = slice(self._shape.observed - 1, None, 2)
        of_tip_m = (run.tip - batch.tip_m)[steps]
        if batch.middle_m is None:
            return of_tip_m, np.empty((0, 3))
        return of_tip_m, (run.middle(estimate.set_up.middle_fraction) - batch.middle_m)[steps]

    def _rest_errors_m(self, estimate: RodEstimate) -> Array:
        if self._rests is None:
            return np.empty((0, 3))
        return rest_errors_m(self._rests, estimate, self._shape.stride)

    def scored(self, estimate: RodEstimate) -> RodEstimate:
        """Return the estimate with its residual on these windows."""
        distances_m = np.linalg.norm(self._errors_m(estimate)[0], axis=-1)
        return estimate._replace(residual_m=float(distances_m.mean()))

    def improve(
        self,
        estimate: RodEstimate,
        sigmas: SetUp,
        max_evaluations: int,
        tolerance: float = _TOLERANCE,
    ) -> RodEstimate:
        """Return the estimate after a least-squares fit within the family's bounds, scored."""
        if self._pool.middle_m is None:
            sigmas = sigmas._replace(middle_fraction=0.0)
        errors_m, middle_errors_m = self._errors_m(estimate)
        a_step = np.sqrt(_INDEPENDENT_ERRORS / len(errors_m))
        weights = a_step * _robust_weights(errors_m, _MOTION_NOISE_M)
        middle_weights = _MIDDLE_WEIGHT * a_step * _robust_weights(middle_errors_m, _OFF_AXIS_M)
        rest_weights = _robust_weights(self._rest_errors_m(estimate), _REST_NOISE_M)
        rest_weights *= np.sqrt(_INDEPENDENT_ERRORS)

        def residuals(set_up: SetUp) -> Array:
            trial = estimate._replace(set_up=set_up)
            of_tip_m, of_middle_m = self._errors_m(trial)
            at_rest = self._rest_errors_m(trial) * rest_weights
            parts = of_tip_m * weights, of_middle_m * middle_weights, at_rest
            return np.concatenate([part.ravel() for part in parts])

        solution = solve(
            residuals,
            estimate.set_up,
            prior_mean(estimate.parameters),
            sigmas,
            max_evaluations=max_evaluations,
            tolerance=tolerance,
            lowest=LOWEST_SET_UP,
            highest=HIGHEST_SET_UP,
        )
        return self.scored(estimate._replace(set_up=solution.values, solution=solution))
