"""Finding the rod's parameters, and where the rod sits, by forward runs of the general network."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

from prb_net_ros.calibration import elastica
from prb_net_ros.fitting.rests import Rests
from prb_net_ros.fitting.windows import Batch, WindowPool, WindowShape
from prb_net_ros.geometry import rotations
from prb_net_ros.geometry.motion import STEP_S, Motion
from prb_net_ros.geometry.rotations import Array, unrotate
from prb_net_ros.network import family
from prb_net_ros.network.backpropagation import ForwardPass
from prb_net_ros.network.family import HIGHEST, LOWEST, RodParameters
from prb_net_ros.network.general import GeneralNetwork
from prb_net_ros.network.weights import TrackerWeights

# The unknowns after the rod's parameters: the marker's offset and the rod's turn in its clamp; the
# rig's mount, mocap frame and delay; and the tilt of the robot's base about its x and y.
PARAMETERS = slice(0, len(RodParameters._fields))
MARKER, TURN, MOUNT, MOCAP_TURN, MOCAP_SHIFT, DELAY, ROBOT_TILT = (
    slice(PARAMETERS.stop + first, PARAMETERS.stop + last)
    for first, last in ((0, 2), (2, 5), (5, 8), (8, 11), (11, 14), (14, 15), (15, 17))
)
LENGTH = 0
ROD = slice(0, TURN.stop)
COUNT = ROBOT_TILT.stop
STIFFNESS = RodParameters._fields.index("log_stiffness")
# The delay is searched this far either side of its rough value.
MAX_DELAY_S = 0.12
# How far each trait is expected from its first guess.
_PARAMETER_SIGMA = RodParameters(
    0.1, 2, 1.5, 1, 0.8, 0.7, 0.4, 0.25, 0.25, 0.25, 0.25, 0.08, 0.08, 0.3, 0.4, 0.3
)
_DIFFERENCE_STEP = 0.004  # of a prior standard deviation
# Errors are correlated in time: this many numbers of each window count as independent.
_INDEPENDENT = 6
# A rest counts as much as a window. Friction leaves it this uncertain at least.
_REST_WEIGHT = _INDEPENDENT**0.5
_REST_NOISE_M = 0.002
# These are enough for a search.
_SETTLING_ROUNDS = 2
_REST_STAGES = 3


class RodEstimate(NamedTuple):
    """The unknowns, the rod's axes before TURN, and the typical residual of its forecasts."""

    x: Array
    axes: Array
    residual_m: float = np.inf
    covariance: Array | None = None

    @property
    def parameters(self) -> RodParameters:
        """The rod."""
        return RodParameters(*self.x[PARAMETERS].tolist())

    @property
    def stride(self) -> int:
        """Dataset rows per step of its network."""
        return int(self.parameters.stride())

    @property
    def has_delay_at_edge(self) -> bool:
        """Whether the delay is at an end of its search, and so was not found."""
        return bool(abs(self.x[DELAY][0]) > MAX_DELAY_S - 2 * STEP_S)

    @property
    def rod_axes(self) -> Array:
        """The rod's frame in the recordings' base frame."""
        return np.asarray(self.axes @ Rotation.from_rotvec(self.x[TURN]).as_matrix())

    def tracker(self, general: GeneralNetwork, stride: int) -> TrackerWeights:
        """The general network for this rod."""
        marker_m = np.append(0.0, self.x[MARKER])
        return general.tracker(self.parameters, stride * STEP_S, marker_m).turned(self.rod_axes)


def prior_sigmas(calibrating: bool) -> Array:
    """The prior's width for every unknown; 0 holds one fixed."""
    prior_sigma = np.zeros(COUNT)
    prior_sigma[PARAMETERS] = _PARAMETER_SIGMA
    prior_sigma[MARKER] = 0.015
    prior_sigma[TURN] = (0.5, 0.08, 0.08)
    if calibrating:
        prior_sigma[TURN] = 0.5
        prior_sigma[MOUNT] = 0.08
        prior_sigma[DELAY] = 0.04
        prior_sigma[MOCAP_TURN] = 0.3
        prior_sigma[MOCAP_SHIFT] = 0.5
        prior_sigma[LENGTH] = 0.2
    return prior_sigma


class ForecastResiduals:
    """Forecasts over a fixed set of windows, for any values of the unknowns.

    `improve` also fits the `rests`, if there are any. They must be under the right calibration.
    """

    def __init__(
        self,
        general: GeneralNetwork,
        pool: WindowPool,
        shape: WindowShape,
        count: int,
        moving_rig: bool,
        rests: Rests | None = None,
    ) -> None:
        self._rests = rests
        self._general = general
        self._pool = pool
        self._shape = shape
        self._rows = pool.evenly_spaced(
            shape, count, moving_rig * (round(MAX_DELAY_S / STEP_S) + 2)
        )
        self._base = pool.base[self._rows]
        self._last: tuple[bytes, Batch] | None = None

    def _batch(self, x: Array) -> Batch:
        rig = x[ROD.stop :].tobytes()
        if self._last is None or self._last[0] != rig:
            whole, part = divmod(x[DELAY][0] / STEP_S, 1)
            rows = self._rows + int(whole)
            tip = self._pool.tip[rows]
            if part:
                tip = tip + part * (self._pool.tip[rows + 1] - tip)
            tip = tip @ np.kron(np.eye(2), Rotation.from_rotvec(x[MOCAP_TURN]).as_matrix().T)
            tip[..., :3] += x[MOCAP_SHIFT]
            base = self._base.attach((*x[MOUNT].tolist(), 0.0, 0.0, 0.0, 1.0))
            if x[ROBOT_TILT].any():
                tilt = Rotation.from_rotvec([*x[ROBOT_TILT], 0]).as_matrix()
                turned = {
                    n: tilt @ v if n == "rotation" else v @ tilt.T for n, v in vars(base).items()
                }
                base = Motion(**turned)
                tip = tip @ np.kron(np.eye(2), tilt.T)
            self._last = rig, Batch.of(base, tip, self._shape)
        return self._last[1]

    def errors(self, estimate: RodEstimate) -> Array:
        """Forecast minus measurement, on every other step from the last one seen."""
        batch = self._batch(estimate.x)
        shape = self._shape
        tip_m = ForwardPass(estimate.tracker(self._general, shape.stride), *batch[:2]).tip
        return np.asarray((tip_m - batch.tip_m)[shape.tracked - 1 :: 2])

    def _rest_errors_m(self, estimate: RodEstimate) -> Array:
        if self._rests is None:
            return np.empty((0, 3))
        tracker = estimate.tracker(self._general, self._shape.stride)
        return self._rests.errors_m(tracker, _SETTLING_ROUNDS)

    def scored(self, estimate: RodEstimate) -> RodEstimate:
        """Return the estimate with its residual filled in."""
        return estimate._replace(
            residual_m=float(np.linalg.norm(self.errors(estimate), axis=-1).mean())
        )

    def improve(
        self, estimate: RodEstimate, prior: Array, prior_sigma: Array, rounds: int
    ) -> RodEstimate:
        """Gauss-Newton within the family's bounds. Large residuals count less than their square."""
        free = prior_sigma > 0
        residual_sizes = np.linalg.norm(self.errors(estimate), axis=-1, keepdims=True)
        weights = 1 / np.sqrt(
            (residual_sizes + residual_sizes.mean() + 1e-4) * (residual_sizes.mean() + 1e-4)
        )
        weights *= np.sqrt(_INDEPENDENT / len(residual_sizes))
        rest_sizes_m = np.linalg.norm(self._rest_errors_m(estimate), axis=-1, keepdims=True)
        typical_m = rest_sizes_m.sum() / max(len(rest_sizes_m), 1) + _REST_NOISE_M
        rest_weights = _REST_WEIGHT / np.sqrt((rest_sizes_m + typical_m) * typical_m)
        low = np.full(COUNT, -np.inf)
        high = np.full(COUNT, np.inf)
        low[PARAMETERS] = LOWEST
        high[PARAMETERS] = HIGHEST
        low[DELAY] = -MAX_DELAY_S
        high[DELAY] = MAX_DELAY_S

        def moved(z: Array) -> RodEstimate:
            x = estimate.x.copy()
            x[free] = prior[free] + prior_sigma[free] * z
            return estimate._replace(x=x)

        def residuals(z: Array) -> Array:
            trial = moved(z)
            at_rest = self._rest_errors_m(trial) * rest_weights
            return np.concatenate([(self.errors(trial) * weights).ravel(), at_rest.ravel(), z])

        def jacobian(z: Array) -> Array:
            here = residuals(z)
            return (
                np.transpose([residuals(z + _DIFFERENCE_STEP * e) - here for e in np.eye(len(z))])
                / _DIFFERENCE_STEP
            )

        low, high, z = ((x - prior)[free] / prior_sigma[free] for x in (low, high, estimate.x))
        z = np.clip(z, low + 0.02, high - 0.02)
        found = least_squares(residuals, z, jacobian, (low, high), max_nfev=rounds, ftol=0.01)
        covariance = np.zeros((COUNT, COUNT))
        covariance[np.ix_(free, free)] = np.linalg.inv(found.jac.T @ found.jac)
        return self.scored(moved(found.x))._replace(
            covariance=covariance * np.outer(prior_sigma, prior_sigma)
        )


def rolled(roll_rad: float) -> Array:
    """Return the rotation matrix about x."""
    return np.asarray(Rotation.from_euler("x", roll_rad).as_matrix())


def strip_section(soft_yz: Array, down: Array) -> tuple[float, float]:
    """Return the roll and the anisotropy's sign of a rod that bends most easily along `soft_yz`.

    The network knows gravity near its x-z plane, so the soft side is its y or its z as need be.
    """
    level_rad = float(np.arctan2(down[1], -down[2]))
    quarters, rest_rad = divmod(
        np.arctan2(soft_yz[1], soft_yz[0]) - level_rad + np.pi / 4, np.pi / 2
    )
    return float(level_rad + rest_rad - np.pi / 4), 1.0 if quarters % 2 else -1.0


def _sections(tips_m: Array, down: Array) -> list[tuple[float, float]]:
    """Return the roll and anisotropy of a round rod, and of a strip if the swing is flat."""
    sizes, directions = np.linalg.eigh(np.cov(tips_m[:, 1:].T))
    (roll_rad, sign) = strip_section(directions[:, 1], down)
    level_rad = float(np.arctan2(down[1], -down[2]))
    sections = [(level_rad, 0.0)]
    if sizes[1] > 3 * sizes[0]:
        sections.append((roll_rad, 2.5 * sign))
    return sections


def _hanging(parameters: RodParameters, tip_m: Array, down: Array) -> RodParameters:
    """The length and the rest bend that put a rod of this stiffness at `tip_m`."""
    sideways = 2 / (1 + np.exp(np.array([0, 1, -1]) * parameters.anisotropy))
    load = 12.36 / np.exp(parameters.log_stiffness) * down * sideways
    sagging = elastica.tip_of(np.eye(3)[0], np.tile(load, (elastica.SEGMENTS, 1, 1)))[0]
    # An arc's chord turns by half of the arc's bend.
    _, bend_y, bend_z = 2 * rotations.cross(rotations.unit(sagging), rotations.unit(tip_m))
    length_m = np.linalg.norm(tip_m) / np.linalg.norm(sagging)
    found = parameters._replace(length_m=length_m, bend_y=bend_y, bend_z=bend_z)
    return RodParameters(*np.clip(found, LOWEST, HIGHEST).tolist())


def _initial_estimates(pool: WindowPool) -> Iterator[list[RodEstimate]]:
    """Scan the stiffness for each kind of section, since the error has many minima."""
    rotation = pool.base.rotation[::10]
    tips_m = unrotate(rotation, pool.tip[::10, :3] - pool.base.position[::10])
    down = -rotation[:, 2].mean(0)
    for roll_rad, anisotropy in _sections(tips_m, down):
        axes = rolled(roll_rad)
        sweep = []
        for log_stiffness in np.arange(LOWEST.log_stiffness + 0.6, HIGHEST.log_stiffness, 0.35):
            parameters = RodParameters(
                1.0, log_stiffness, -3.5, anisotropy, 0.2, 0.2, 0.1, 0.05, 0.05
            )
            parameters = _hanging(parameters, tips_m.mean(0) @ axes, down @ axes)
            if parameters.swing_rad_s < 2.4 * np.pi * family.HIGHEST_HZ:
                sweep.append(RodEstimate(np.pad(parameters, (0, COUNT - PARAMETERS.stop)), axes))
        yield sweep


def plain_rod(estimate: RodEstimate) -> Array:
    """The prior: this length, stiffness and section, and no complication."""
    parameters = estimate.parameters
    plain = RodParameters(
        parameters.length_m, parameters.log_stiffness, -4.0, parameters.anisotropy
    )
    return np.pad(plain, (0, COUNT - PARAMETERS.stop))


def window_shape(stride: int) -> WindowShape:
    """A forecast of one second, or of some periods of a quick rod."""
    return WindowShape(stride, 14, min(40, round(1 / (stride * STEP_S))))


def search(
    general: GeneralNetwork,
    pool: WindowPool,
    prior_sigma: Array,
    progress: Callable[[str], None],
    length_m: float | None = None,
    stages: int = 3,
) -> RodEstimate:
    """The best member of the family, from no knowledge of the rod."""
    moving_rig = bool(prior_sigma[DELAY].any())

    def quick(estimate: RodEstimate) -> ForecastResiduals:
        stride = estimate.stride
        return ForecastResiduals(general, pool, WindowShape(stride, 10, 13), 14, moving_rig)

    def compared(estimates: Sequence[RodEstimate]) -> RodEstimate:
        """Over equally long forecasts, whatever their steps."""
        strides = [estimate.stride for estimate in estimates]
        shapes = [WindowShape(s, 10, 24 * min(strides) // s + 1) for s in strides]
        trials = [ForecastResiduals(general, pool, shape, 20, moving_rig) for shape in shapes]
        return min(
            map(ForecastResiduals.scored, trials, estimates),
            key=lambda estimate: estimate.residual_m,
        )

    progress("scanning the stiffness")
    finalists = []
    for sweep in _initial_estimates(pool):
        residuals_m = np.array([quick(estimate).scored(estimate).residual_m for estimate in sweep])
        for _ in range(2):
            best = int(np.argmin(residuals_m))
            residuals_m[max(0, best - 2) : best + 3] = np.inf
            finalists.append(sweep[best])
    if length_m:
        prior_sigma = prior_sigma.copy()
        prior_sigma[LENGTH] = 0.003
        for estimate in finalists:
            estimate.x[LENGTH] = length_m
    progress("comparing the likeliest rods")
    best_estimate = compared([quick(g).improve(g, plain_rod(g), prior_sigma, 5) for g in finalists])
    progress("fitting the rod's parameters")
    return refine(general, pool, best_estimate, prior_sigma, stages)


def refine(
    general: GeneralNetwork,
    pool: WindowPool,
    estimate: RodEstimate,
    prior_sigma: Array,
    stages: int,
) -> RodEstimate:
    """Improve an estimate that is about right. Each stage reweights data against prior."""
    for _ in range(stages):
        shape = window_shape(estimate.stride)
        trial = ForecastResiduals(general, pool, shape, 26, bool(prior_sigma[DELAY].any()))
        before_m = trial.scored(estimate).residual_m
        estimate = trial.improve(estimate, plain_rod(estimate), prior_sigma, 5)
        if estimate.residual_m > 0.95 * before_m:
            break
    return estimate


def refine_with_rests(
    general: GeneralNetwork,
    pool: WindowPool,
    rests: Rests,
    estimate: RodEstimate,
    prior_sigma: Array,
) -> RodEstimate:
    """Improve an estimate on the motion and the rests together.

    A hanging rod swings as a pendulum, whatever its stiffness, so that is first scanned anew.
    """

    def rest_error_m(trial: RodEstimate) -> float:
        errors_m = rests.errors_m(trial.tracker(general, trial.stride), _SETTLING_ROUNDS)
        return float(np.linalg.norm(errors_m, axis=1).mean())

    trials = [estimate]
    for log_stiffness in np.arange(LOWEST.log_stiffness + 0.3, estimate.x[STIFFNESS] + 2, 0.3):
        x = estimate.x.copy()
        x[STIFFNESS] = min(log_stiffness, HIGHEST.log_stiffness)
        trials.append(estimate._replace(x=x))
    estimate = min(trials, key=rest_error_m)
    for _ in range(_REST_STAGES):
        before_m = rest_error_m(estimate)
        shape = window_shape(estimate.stride)
        residuals = ForecastResiduals(general, pool, shape, 26, False, rests)
        estimate = residuals.improve(estimate, plain_rod(estimate), prior_sigma, 5)
        if rest_error_m(estimate) > 0.9 * before_m:
            break
    return estimate
