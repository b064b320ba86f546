"""Least-squares fits of the mocap's frame, its delay and the mount to one take.

A marker on the clamp is a rigid point. A marker on the tip is explained by a rod that bends
under gravity and under its own inertia, which the measured accelerations give.
"""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

from prb_net_ros.calibration import elastica
from prb_net_ros.errors import FileError
from prb_net_ros.geometry import poses
from prb_net_ros.geometry.motion import GRAVITY_M_S2, STEP_S, Motion
from prb_net_ros.geometry.rotations import Array, cross, frame_along, rotate, unit, unrotate
from prb_net_ros.recordings.dataset import Recording

# Ample samples for the unknowns, and a search for the delay within ±0.3 s.
_SAMPLES = 400
_MAX_DELAY_ROWS = 75
# Errors are correlated in time: this many per second are taken to be independent.
_INDEPENDENT_HZ = 2.0

# The unknowns. A rigid marker uses those up to MOUNT.
TURN = slice(0, 3)
SHIFT = slice(3, 6)
DELAY = slice(6, 7)
MOUNT = slice(7, 10)
TILT = slice(10, 12)
LENGTH = 12
SOFTNESS = 13
VISCOSITY = 14
DRAG = 15
LEVEL_RAD = 0.015  # How nearly level a mocap usually is.
# A residual of a few times a mocap's error needs no further starts.
_GOOD_M = 0.006
_DIFFERENCE_STEP = 1e-3
MIRRORED = "the mocap's frame is mirrored (left-handed); flip one axis in its streaming settings"


class CalibrationSamples:
    """The hand's motion at sampled times, and the marker's around them.

    `rough_delay_s` has already been taken out of the pieces. The delay is searched around it.
    """

    def __init__(
        self, pieces: Sequence[Recording], samples: int = _SAMPLES, rough_delay_s: float = 0.0
    ) -> None:
        self.rough_delay_s = rough_delay_s
        if not is_long_enough(pieces):
            raise FileError("the robot and the marker are seen together for less than 3 s")
        inner = np.concatenate([_is_inner(len(piece)) for piece in pieces])
        self.seconds = float(inner.sum() * STEP_S)
        self._rows = np.flatnonzero(inner)[:: -(-inner.sum() // samples)]
        self.hand = Motion.joined([piece.base for piece in pieces])[self._rows]
        tip = np.concatenate([piece.tip for piece in pieces])
        acceleration = gaussian_filter1d(tip[:, 3:], 3, axis=0, order=1) / STEP_S
        self._marker = np.stack([tip[:, :3], tip[:, 3:], acceleration])

    def mirrored(self) -> "CalibrationSamples":
        """Return the samples as a mocap with one axis flipped would have seen them."""
        other = copy.copy(self)
        other._marker = self._marker * [1, 1, -1]
        return other

    def marker(self, x: Array) -> Array:
        """Position, velocity and acceleration in the robot's frame, given the unknowns."""
        shift = (x[DELAY][0] - self.rough_delay_s) / STEP_S
        whole, part = divmod(np.clip(shift, 1 - _MAX_DELAY_ROWS, _MAX_DELAY_ROWS - 1), 1)
        rows = self._rows + int(whole)
        values = (1 - part) * self._marker[:, rows] + part * self._marker[:, rows + 1]
        values = values @ Rotation.from_rotvec(x[TURN]).as_matrix().T
        values[0] += x[SHIFT]
        return np.asarray(values)

    def is_at_edge(self, x: Array) -> bool:
        """Return whether the delay is at an end of its search, and so was not found."""
        return bool(abs(x[DELAY][0] - self.rough_delay_s) / STEP_S > _MAX_DELAY_ROWS - 3)

    def unshifted(self, turn: Array) -> Array:
        """Return the unknowns up to the delay, for a mocap that is only turned."""
        return np.array([*turn, 0.0, 0.0, 0.0, self.rough_delay_s])

    def rigid_errors(self, x: Array) -> Array:
        """Return the residuals of a marker that is fixed to the hand."""
        return self.marker(x)[0] - self.hand.position - self.hand.rotation @ x[MOUNT]

    def bending_errors(self, x: Array, direction: Array) -> Array:
        """Return the residuals of a marker on the tip of a rod along `direction`."""
        position, velocity, acceleration = self.marker(x)
        root, end = (
            self.hand.attach((*point.tolist(), *poses.IDENTITY[3:]))
            for point in (x[MOUNT], x[MOUNT] + x[LENGTH] * direction)
        )
        along = elastica.ALONG[:, None, None]
        fraction = elastica.DEFLECTION_FRACTION[:, None, None]

        def distributed(at_root: Array, if_rigid: Array, at_tip: Array) -> Array:
            return at_root + along * (if_rigid - at_root) + fraction * (at_tip - if_rigid)

        loads = [0, 0, -GRAVITY_M_S2] - distributed(
            root.acceleration, end.acceleration, acceleration
        )
        loads -= x[DRAG] * distributed(root.velocity, end.velocity, velocity)
        shape = elastica.tip_of(direction, x[SOFTNESS] * unrotate(root.rotation, loads))
        lever = position - root.position
        bending_rate = velocity - root.velocity - cross(root.angular_velocity, lever)
        return lever + x[VISCOSITY] * bending_rate - x[LENGTH] * rotate(root.rotation, shape)

    def first_guess(self, turn: Array, bends: bool) -> tuple[Array, Array]:
        """Return the errors and the best shift and marker offset for one mocap rotation.

        The rod is taken to bend in proportion to its load, which keeps the problem linear.
        """
        position, _, acceleration = self.marker(self.unshifted(turn))
        rotation = self.hand.rotation
        columns = [np.broadcast_to(-np.eye(3), rotation.shape), rotation]
        if bends:
            for load in (acceleration, self.hand.acceleration):
                local = unrotate(rotation, load)
                columns += [rotation * local[:, axis, None, None] for axis in range(3)]
        matrix = np.concatenate(columns, 2).reshape(rotation.size // 3, -1)
        target = position - self.hand.position
        solution = np.linalg.solve(
            matrix.T @ matrix + 1e-3 * np.eye(matrix.shape[1]), matrix.T @ target.ravel()
        )
        return matrix @ solution - target.ravel(), solution[:6]


def _is_inner(rows: int) -> Array:
    return np.minimum(np.arange(rows), np.arange(rows)[::-1]) > _MAX_DELAY_ROWS


def is_long_enough(pieces: Sequence[Recording]) -> bool:
    """Whether there are 3 s that leave room for any delay."""
    return bool(sum(_is_inner(len(piece)).sum() for piece in pieces) * STEP_S >= 3)


def start(samples: CalibrationSamples, bends: bool) -> Array:
    """The best of a search over all mocap rotations."""

    def errors(turn: Array) -> Array:
        return samples.first_guess(turn, bends)[0]

    turns = sorted(Rotation.create_group("I").as_rotvec(), key=lambda t: (errors(t) ** 2).sum())
    turn = min((least_squares(errors, t, max_nfev=12) for t in turns[:4]), key=lambda r: r.cost).x
    offsets = samples.first_guess(turn, bends)[1]
    return np.concatenate([turn, offsets[:3], [samples.rough_delay_s], offsets[3:]])


@dataclass
class Fit:
    """The unknowns, each sample's residual, and how well each unknown is known."""

    x: Array
    distances_m: Array
    standard_errors: Array

    @property
    def typical_m(self) -> float:
        """The median residual."""
        return float(np.median(self.distances_m))


def fit(
    samples: CalibrationSamples,
    errors: Callable[[Array], Array],
    x: Array,
    prior: Array,
    prior_sigma: Array,
    rounds: int,
    evaluations: int = 8,
) -> Fit:
    """Solve by iteratively reweighted least squares, with Cauchy weights and a Gaussian prior."""
    for _ in range(rounds):
        distances = np.linalg.norm(errors(x), axis=1, keepdims=True)
        scale = max(float(np.median(distances)), 5e-4)
        independent = min(1.0, samples.seconds * _INDEPENDENT_HZ / len(distances))
        weights = np.sqrt(independent / (1 + (distances / (3 * scale)) ** 2)) / scale

        def residuals(x: Array, weights: Array = weights) -> Array:
            return np.concatenate([(errors(x) * weights).ravel(), (x - prior) / prior_sigma])

        def jacobian(x: Array, residuals: Any = residuals) -> Array:
            # The difference step is well above the tolerance to which the rod's shape is found.
            here = residuals(x)
            return (
                np.transpose(
                    [residuals(x + step) - here for step in _DIFFERENCE_STEP * np.eye(len(x))]
                )
                / _DIFFERENCE_STEP
            )

        result = least_squares(
            residuals, x, jacobian, x_scale="jac", max_nfev=evaluations, ftol=3e-3
        )
        x = result.x
    variances = np.diag(np.linalg.inv(result.jac.T @ result.jac))
    return Fit(x, np.linalg.norm(errors(x), axis=1), np.sqrt(abs(variances)))


def fit_rigid(samples: CalibrationSamples) -> Fit:
    """Fit the calibration to a marker that is fixed to the hand."""
    first = start(samples, bends=False)
    return fit(
        samples, samples.rigid_errors, first, first, np.repeat([3, 9, 0.1, 3], [3, 3, 1, 3]), 3
    )


def fit_rod(
    samples: CalibrationSamples,
    first: Array,
    trust_mocap: bool,
    trust_mount: bool,
    length_m: float | None = None,
) -> tuple[Fit, Array]:
    """Fit a marker on a rod's tip, starting from the unknowns up to MOUNT. Also give its axes."""
    given = first[MOUNT] * trust_mount
    prior_sigma = np.ones(DRAG + 1)
    prior_sigma[TURN], prior_sigma[SHIFT], prior_sigma[DELAY] = (
        (1e-4,) * 3 if trust_mocap else (3, 9, 0.1)
    )
    prior_sigma[MOUNT] = 0.002 if trust_mount else 0.05
    prior_sigma[LENGTH] = 0.003 if length_m else 0.5
    prior_sigma[SOFTNESS] = 3
    prior_sigma[VISCOSITY] = 0.1
    if not trust_mocap and not first[:2].any():
        prior_sigma[:2] = LEVEL_RAD
    tips = unrotate(samples.hand.rotation, samples.marker(first)[0] - samples.hand.position) - given
    down = -samples.hand.rotation[:, 2].mean(0)
    reach_m = float(np.quantile(np.linalg.norm(tips, axis=1), 0.95))
    fits = []
    # A stiff rod points at its tip; a soft one points well above it.
    for softness, lift in ((0.03, 0.0), (0.3, 0.3), (1.5, 1.2)):
        frame = frame_along(unit(tips.mean(0)) - lift * down, -down)

        def aim(x: Array, frame: Array = frame) -> Array:
            return unit(frame @ [1, *x[TILT]])

        def errors(x: Array, aim: Any = aim) -> Array:
            return samples.bending_errors(x, aim(x))

        x = np.concatenate(
            [first[: DELAY.stop], given, [0, 0, length_m or reach_m, softness, 0, 0]]
        )
        fits.append((fit(samples, errors, x, x, prior_sigma, 1, 4), errors, aim, x))
    rough, errors, aim, prior = min(fits, key=lambda entry: entry[0].typical_m)
    found = fit(samples, errors, rough.x, prior, prior_sigma, 3)
    return found, frame_along(aim(found.x), -down)


def _on_a_sphere(samples: CalibrationSamples) -> list[Array]:
    """The likeliest headings and shifts of a level mocap, if the tip keeps its distance.

    |lever + shift|² = r² is linear in the shift. A soft rod swings far enough to show that sphere.
    """
    found = []
    for heading in np.linspace(-np.pi, np.pi, 36, endpoint=False):
        first = samples.unshifted(np.array([0.0, 0.0, heading]))
        lever = samples.marker(first)[0] - samples.hand.position
        matrix = np.column_stack([2 * lever, np.ones(len(lever))])
        shift = np.linalg.lstsq(matrix, -(lever**2).sum(1), rcond=None)[0][:3]
        first[SHIFT] = shift
        found.append((np.linalg.norm(lever + shift, axis=1).std(), first))
    scatters = np.array([scatter for scatter, _ in found])
    best = np.flatnonzero((scatters < np.roll(scatters, 1)) & (scatters <= np.roll(scatters, -1)))
    return [found[k][1] for k in best[np.argsort(scatters[best])][:2]]


def fit_anew(
    samples: CalibrationSamples, mount: Array | None, length_m: float | None = None
) -> tuple[Fit, Array]:
    """`fit_rod` from no knowledge of the mocap. It is level unless it plainly is not."""

    def tried(first: Array) -> tuple[Fit, Array]:
        first = np.append(first[: DELAY.stop], np.zeros(3) if mount is None else mount)
        return fit_rod(samples, first, False, mount is not None, length_m)

    free = tried(start(samples, bends=True))
    if free[0].typical_m < _GOOD_M:
        return free
    level = min(map(tried, _on_a_sphere(samples)), key=lambda each: each[0].typical_m, default=free)
    return free if free[0].typical_m < 0.75 * level[0].typical_m else level


def is_level(x: Array) -> bool:
    """Whether these unknowns have the mocap's z up."""
    return bool(Rotation.from_rotvec(x[TURN]).as_matrix()[2, 2] > np.cos(3 * LEVEL_RAD))


def is_mirrored(samples: CalibrationSamples, best: Fit) -> bool:
    """Return whether a mocap axis is flipped.

    No rotation makes up for that, if the hand moves in all three directions.
    """
    poor = best.typical_m > _GOOD_M
    return poor and fit_anew(samples.mirrored(), None)[0].typical_m < 0.6 * best.typical_m
