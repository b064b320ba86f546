"""Finding the mocap's frame, its delay and the rod's mount from one take.

A marker on the clamp is a rigid point. A marker on the tip is explained by a rod that bends
under gravity and under its own inertia, which the measured accelerations give.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

from prb_net_ros.bags.reader import Streams
from prb_net_ros.data import elastica
from prb_net_ros.data.cleaning import clean
from prb_net_ros.data.convert import resample
from prb_net_ros.errors import FileError
from prb_net_ros.geometry import poses
from prb_net_ros.geometry.motion import GRAVITY_M_S2, STEP_S, Motion
from prb_net_ros.geometry.rotations import Array, cross, rotate, unit, unrotate
from prb_net_ros.settings import Rig

_CUTOFF_HZ = 4.0
_SAMPLES, _MAX_DELAY_ROWS = 700, 75
_RIGID_M, _POOR_FIT_M = 0.003, 0.015
_CLAMP_WITHIN_M, _POINTER_M = 0.7, 0.08
# Errors are correlated in time: this many per second are taken to be independent.
_INDEPENDENT_HZ = 2.0

# The unknowns. A rigid marker uses those up to MOUNT.
TURN, SHIFT, DELAY, MOUNT = slice(0, 3), slice(3, 6), slice(6, 7), slice(7, 10)
TILT, LENGTH, SOFTNESS, VISCOSITY, DRAG = slice(10, 12), 12, 13, 14, 15
_MOVE_MORE = "turn the hand about two axes by 20° or more while moving it by 20 cm or more"
_ON_CLAMP = "record a take with the marker on the clamp, where the rod leaves it"
_ON_AXIS = "record the marker on a stiff stick in the clamp, 10 to 40 cm out, and pass --params"
_TOO_SOFT = f"the rod is too soft or curved for its tip to tell: {_ON_CLAMP}; then {_ON_AXIS}"
# Parameter, its unknowns, the standard error that counts as determined, and what to do if not.
_QUANTITIES = (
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


class _Take:
    """The hand's motion at sampled times, and the marker's around them."""

    def __init__(self, streams: Streams, rig: Rig) -> None:
        bare = Rig(mocap_up_axis=rig.mocap_up_axis, tip_max_latency=rig.tip_max_latency)
        pieces = resample(*clean(streams, rig), bare, _CUTOFF_HZ)
        inner = np.concatenate([_is_inner(len(piece)) for piece in pieces])
        if inner.sum() * STEP_S < 3:
            raise FileError("the robot and the marker are seen together for less than 3 s")
        self.seconds = float(inner.sum() * STEP_S)
        self._rows = np.flatnonzero(inner)[:: -(-inner.sum() // _SAMPLES)]
        columns = zip(*(vars(piece.base).values() for piece in pieces), strict=True)
        self.hand = Motion(*map(np.concatenate, columns))[self._rows]
        tip = np.concatenate([piece.tip for piece in pieces])
        self._marker = np.stack([tip[:, :3], tip[:, 3:], np.gradient(tip[:, 3:], STEP_S, axis=0)])

    def marker(self, x: Array) -> Array:
        """Position, velocity and acceleration in the robot's frame, given the unknowns."""
        whole, part = divmod(np.clip(x[6] / STEP_S, 1 - _MAX_DELAY_ROWS, _MAX_DELAY_ROWS - 1), 1)
        rows = self._rows + int(whole)
        values = (1 - part) * self._marker[:, rows] + part * self._marker[:, rows + 1]
        values = values @ Rotation.from_rotvec(x[TURN]).as_matrix().T
        values[0] += x[SHIFT]
        return np.asarray(values)

    def rigid_errors(self, x: Array) -> Array:
        """Of a marker fixed to the hand."""
        return self.marker(x)[0] - self.hand.position - self.hand.rotation @ x[MOUNT]

    def bending_errors(self, x: Array, direction: Array) -> Array:
        """Of a marker on the tip of a rod along `direction`."""
        position, velocity, acceleration = self.marker(x)
        root, end = (
            self.hand.attach((*point.tolist(), *poses.IDENTITY[3:]))
            for point in (x[MOUNT], x[MOUNT] + x[LENGTH] * direction)
        )
        along, share = elastica.ALONG[:, None, None], elastica.DEFLECTION_SHARE[:, None, None]

        def spread(at_root: Array, if_rigid: Array, at_tip: Array) -> Array:
            return at_root + along * (if_rigid - at_root) + share * (at_tip - if_rigid)

        loads = [0, 0, -GRAVITY_M_S2] - spread(root.acceleration, end.acceleration, acceleration)
        loads -= x[DRAG] * spread(root.velocity, end.velocity, velocity)
        shape = elastica.tip_of(direction, x[SOFTNESS] * unrotate(root.rotation, loads))
        lever = position - root.position
        bending_rate = velocity - root.velocity - cross(root.angular_velocity, lever)
        return lever + x[VISCOSITY] * bending_rate - x[LENGTH] * rotate(root.rotation, shape)

    def first_guess(self, turn: Array, bends: bool) -> tuple[Array, Array]:
        """For one mocap rotation, the errors and the best shift and marker offset.

        The rod is taken to bend in proportion to its load, which keeps the problem linear.
        """
        position, _, acceleration = self.marker(np.concatenate([turn, np.zeros(4)]))
        rotation = self.hand.rotation
        columns = [np.broadcast_to(-np.eye(3), rotation.shape), rotation]
        if bends:
            for load in (acceleration, self.hand.acceleration):
                local = unrotate(rotation, load)
                columns += [rotation * local[:, axis, None, None] for axis in range(3)]
        matrix, target = (
            np.concatenate(columns, 2).reshape(rotation.size // 3, -1),
            position - self.hand.position,
        )
        solution = np.linalg.solve(
            matrix.T @ matrix + 1e-3 * np.eye(matrix.shape[1]), matrix.T @ target.ravel()
        )
        return matrix @ solution - target.ravel(), solution[:6]


def _is_inner(rows: int) -> Array:
    return np.minimum(np.arange(rows), np.arange(rows)[::-1]) > _MAX_DELAY_ROWS


def _start(take: _Take, bends: bool) -> Array:
    """The best of a search over all mocap rotations."""

    def errors(turn: Array) -> Array:
        return take.first_guess(turn, bends)[0]

    turns = sorted(Rotation.create_group("I").as_rotvec(), key=lambda t: (errors(t) ** 2).sum())
    turn = min((least_squares(errors, t, max_nfev=12) for t in turns[:4]), key=lambda r: r.cost).x
    offsets = take.first_guess(turn, bends)[1]
    return np.concatenate([turn, offsets[:3], [0.0], offsets[3:]])


@dataclass
class _Fit:
    x: Array
    distances_m: Array
    standard_errors: Array

    @property
    def typical_m(self) -> float:
        return float(np.median(self.distances_m))


def _fit(
    take: _Take,
    errors: Callable[[Array], Array],
    x: Array,
    prior: Array,
    spread: Array,
    rounds: int,
) -> _Fit:
    """Reweighted least squares, so that outliers lose their say. Priors hold what is unseen."""
    for _ in range(rounds):
        distances = np.linalg.norm(errors(x), axis=1, keepdims=True)
        scale = max(float(np.median(distances)), 5e-4)
        independent = min(1.0, take.seconds * _INDEPENDENT_HZ / len(distances))
        weights = np.sqrt(independent / (1 + (distances / (3 * scale)) ** 2)) / scale

        def residuals(x: Array, weights: Array = weights) -> Array:
            return np.concatenate([(errors(x) * weights).ravel(), (x - prior) / spread])

        result = least_squares(residuals, x, x_scale="jac", max_nfev=8, ftol=1e-3)
        x = result.x
    variances = np.diag(np.linalg.inv(result.jac.T @ result.jac))
    return _Fit(x, np.linalg.norm(errors(x), axis=1), np.sqrt(abs(variances)))


def _has_mocap(rig: Rig) -> bool:
    return rig.mocap_translation + rig.mocap_rotation != poses.IDENTITY


def _fit_rod(take: _Take, rig: Rig, length_m: float | None) -> tuple[_Fit, Array]:
    start, given = _start(take, bends=True), np.array(rig.mount_translation)
    spread = np.array(
        [3, 3, 3, 9, 9, 9, 0.1, *[0.002 if given.any() else 0.05] * 3, 1, 1, 1, 3, 0.1, 1]
    )
    spread[LENGTH] = 0.003 if length_m else 0.5
    if _has_mocap(rig):
        # The bending model is rougher than whatever found these.
        turn = Rotation.from_quat(rig.mocap_rotation).as_rotvec()
        start[:7], spread[:7] = [*turn, *rig.mocap_translation, rig.tip_delay], 1e-4
    tips = unrotate(take.hand.rotation, take.marker(start)[0] - take.hand.position) - given
    down = -take.hand.rotation[:, 2].mean(0)
    reach_m = float(np.quantile(np.linalg.norm(tips, axis=1), 0.95))
    fits = []
    # A stiff rod points at its tip; a soft one points well above it.
    for softness, lift in ((0.03, 0.0), (0.3, 0.3), (1.5, 1.2)):
        frame = _frame_along(unit(tips.mean(0)) - lift * down, -down)

        def aim(x: Array, frame: Array = frame) -> Array:
            return unit(frame @ [1, *x[TILT]])

        def errors(x: Array, aim: Any = aim) -> Array:
            return take.bending_errors(x, aim(x))

        x = np.concatenate([start[:7], given, [0, 0, length_m or reach_m, softness, 0, 0]])
        fits.append((_fit(take, errors, x, x, spread, 1), errors, aim, x))
    rough, errors, aim, prior = min(fits, key=lambda entry: entry[0].typical_m)
    fit = _fit(take, errors, rough.x, prior, spread, 3)
    return fit, _frame_along(aim(fit.x), -down)


def _frame_along(direction: Array, up: Array) -> Array:
    """A rotation whose x is `direction`. A round rod has no roll, so z is taken to be up."""
    forward = unit(direction)
    side = cross(up, forward)
    if np.linalg.norm(side) < 0.1:
        side = cross(np.eye(3)[np.argmin(abs(forward))], forward)
    return np.column_stack([forward, unit(side), cross(forward, unit(side))])


def _solve(take: _Take, rig: Rig, length_m: float | None) -> tuple[_Fit, dict[str, Any], str]:
    """The fit, the mount's parameters that such a take can give, and what the marker is on."""
    start, given = _start(take, bends=False), np.array(rig.mount_translation)
    fit = _fit(take, take.rigid_errors, start, start, np.array([3, 3, 3, 9, 9, 9, 0.1, 3, 3, 3]), 3)
    if fit.typical_m > _RIGID_M or np.linalg.norm(fit.x[MOUNT]) > _CLAMP_WITHIN_M:
        fit, frame = _fit_rod(take, rig, length_m)
        found = {"mount.rotation": Rotation.from_matrix(frame).as_quat()}
        # A longer rod that starts further back bends almost alike.
        if length_m or given.any():
            found["mount.translation"] = given if given.any() else fit.x[MOUNT]
        return fit, found, f"the tip of a {fit.x[LENGTH]:.2f} m rod"
    along = fit.x[MOUNT] - given
    if not given.any() or np.linalg.norm(along) < _POINTER_M:
        return fit, {"mount.translation": fit.x[MOUNT]}, "the clamp, being rigid and near the hand"
    errors = fit.standard_errors
    fit.standard_errors = np.append(errors, [errors[MOUNT].max() / np.linalg.norm(along)] * 2)
    frame = _frame_along(along, take.hand.rotation[:, 2].mean(0))
    found = {"mount.translation": given, "mount.rotation": Rotation.from_matrix(frame).as_quat()}
    return (
        fit,
        found,
        f"the rod's axis, rigid and {np.linalg.norm(along):.2f} m from the given mount",
    )


def calibrate(streams: Streams, rig: Rig, length_m: float | None = None) -> Calibration:
    """Improve `rig` from one take. A take of the tip trusts what `rig` already has."""
    take = _Take(streams, rig)
    fit, found, place = _solve(take, rig, length_m)
    found["mocap.rotation"] = Rotation.from_rotvec(fit.x[TURN]).as_quat()
    found |= {"mocap.translation": fit.x[SHIFT], "tip.delay": fit.x[6]}
    report = [
        f"The marker is taken to be on {place}.",
        f"Residuals over {take.seconds:.0f} s: median {1e3 * fit.typical_m:.1f} mm, 95% under "
        f"{1e3 * np.quantile(fit.distances_m, 0.95):.1f} mm.",
    ]
    changes, undetermined = {}, {}
    for name, unknowns, limit, units, advice in _QUANTITIES:
        error = fit.standard_errors[unknowns].max() if name in found else np.inf
        poor = fit.typical_m > _POOR_FIT_M and name == "mount.rotation"
        if error < limit and not poor:
            changes[name.replace(".", "_")] = value = np.round(found[name], 6).tolist()
            report.append(f"{name}: {value} ± {error:.4f} {units}")
        else:
            undetermined[name] = _TOO_SOFT if fit.typical_m > _POOR_FIT_M else advice
            report.append(f"{name}: NOT DETERMINED by this take; {undetermined[name]}.")
    return Calibration(replace(rig, **changes), undetermined, report)
