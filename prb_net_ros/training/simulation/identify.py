"""Fitting the analytic chain to recordings by nonlinear least squares."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from tqdm import tqdm

from prb_net_ros.common.errors import TrainingError
from prb_net_ros.geometry.motion import STEP_S
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.recordings.dataset import Recording
from prb_net_ros.recordings.rod_file import Rod
from prb_net_ros.training.simulation import physics
from prb_net_ros.training.simulation.threads import in_threads

ELEMENTS = 7
# The recordings are cut into pieces of so many integration steps.
_PIECE_STEPS = 1300
# Only the liveliest pieces are fitted, which bounds the time.
_MAX_PIECES = 8
# A piece's unknown first state is found by pulling the tip to the measured velocity for this long.
_SYNCHRONISE_S = 1.5
# The rate of that pull.
_COUPLING_1_S = 8.0
# A parameter one standard deviation from its guess costs as much as this error over all the data.
_PRIOR_M = 0.0012

# How far each parameter may plausibly be from its guess: as a logarithm, or in its own unit.
_LOG_SIGMA = {
    "youngs_modulus_pa": 2.0,
    "viscosity_pa_s": 3.0,
    "twist_ratio": 0.7,
    "z_bending_ratio": 0.2,
    "clamp_x_ratio": 0.7,
    "clamp_y_ratio": 0.4,
    "clamp_z_ratio": 0.4,
    "relaxation_ratio": 2.0,
    "relaxation_s": 1.0,
    "friction_ratio": 2.0,
    "friction_slip_rad_m": 1.0,
    "friction_recovery_s": 1.0,
    "drag_coefficient": 1.0,
    "air_damping_1_s": 2.0,
    "tip_mass_kg": 2.0,
    "length_m": 0.02,
}
_SIGMA = {
    "stiffness_taper": 0.3,
    "grading": 1.0,
    "stiffening": 0.3,
    "friction_growth": 0.4,
    "friction_loss": 0.5,
    "rest_twist_rad": 0.5,
    "rest_tilt_y_rad": 0.4,
    "rest_tilt_z_rad": 0.2,
    "rest_bend_y_rad": 0.3,
    "rest_bend_z_rad": 0.3,
    "rest_curl_y_rad": 0.1,
    "rest_curl_z_rad": 0.1,
    "marker_x_m": 0.02,
    "marker_y_m": 0.02,
    "marker_z_m": 0.02,
    "middle_marker_fraction": 0.2,
}


@dataclass
class Identified:
    """The fitted rod, and its free-running RMS errors on the recordings it was fitted to."""

    rod: Rod
    tip_error_m: float
    middle_error_m: float | None

    def describe(self) -> str:
        """The findings in physical units."""
        rod = self.rod
        lines = [f"{name:24}{value:.4g}" for name, value in rod._asdict().items()]
        errors = f"tip {100 * self.tip_error_m:.2f} cm"
        if self.middle_error_m is not None:
            errors += f", middle {100 * self.middle_error_m:.2f} cm"
        lines += [
            "The diameters and the density are assumed, not fitted.",
            f"Bending stiffness EI: {rod.youngs_modulus_pa * rod.second_moment_m4:.4g} N m²; "
            f"mass: {rod.mass_kg_m:.4g} kg/m; beam frequency: {rod.beam_frequency_hz:.3g} Hz",
            f"Free-running RMS error of the fit: {errors}",
        ]
        return "\n".join(lines)


class _Pieces(NamedTuple):
    """`markers` and `weight` are `[piece, step, tip or middle, ...]`, in the base frame."""

    drive: physics.Drive
    markers: Array
    weight: Array


def guess_rod(recordings: Sequence[Recording], diameter_m: float = 0.02) -> Rod:
    """A starting point from the data alone. Motion fixes only stiffness over mass."""
    tips_in_base = np.concatenate([recording.tip_in_base() for recording in recordings])
    reach_m = np.linalg.norm(tips_in_base, axis=1).max()
    return Rod(1.02 * float(reach_m), diameter_m, 500.0, 1e8, 1e6)


def integration_stride(rod: Rod) -> int:
    """Dataset rows per integration step: about a hundredth of the first period."""
    if rod.beam_frequency_hz < 0.8:
        return 5
    return 2 if rod.beam_frequency_hz < 2.5 else 1


def _liveliness(piece: Recording) -> float:
    """Return the sum of the tip's squared speeds."""
    return float((piece.tip[:, 3:] ** 2).sum())


def _cut(recordings: Sequence[Recording], stride: int) -> _Pieces:
    """Equal pieces, padded with zero weight; the liveliest ones if there are many."""
    rows = min(_PIECE_STEPS * stride, max(map(len, recordings)))
    pieces = [r[start : start + rows] for r in recordings for start in range(0, len(r), rows)]
    pieces = [piece for piece in pieces if len(piece) * STEP_S > _SYNCHRONISE_S + 0.5]
    pieces.sort(key=_liveliness, reverse=True)
    pieces = pieces[:_MAX_PIECES]
    wanted = np.arange(0, rows, stride)
    early = wanted * STEP_S < _SYNCHRONISE_S

    def pad(piece: Recording) -> _Pieces:
        at = np.minimum(wanted, len(piece) - 1)
        middle = piece.tip if piece.middle is None else piece.middle
        markers = np.stack([piece.tip_in_base(), piece.in_base(middle[:, :3])], 1)
        weight = np.zeros((len(wanted), 2))
        weight[(wanted < len(piece)) & ~early] = 1
        if piece.middle is None:
            weight[:, 1] = 0
        coupling_1_s = np.where(early, _COUPLING_1_S, 0.0)
        drive = physics.drive_from(piece.base[at], piece.tip[at, 3:], coupling_1_s)
        return _Pieces(drive, markers[at], weight[..., None])

    padded = [pad(piece) for piece in pieces]
    return jax.tree.map(lambda *arrays: np.stack(arrays).astype(np.float32), *padded)


def _errors(rod: Rod, pieces: _Pieces, step_s: float) -> Any:
    def simulate(drive: Any) -> Any:
        return physics.simulate(rod, drive, step_s, ELEMENTS, True)

    points = jax.vmap(simulate)(pieces.drive)
    middle = physics.middle_weights(rod, ELEMENTS) @ points[:, :, :-1]
    return (jnp.stack([points[:, :, -1], middle], 2) - pieces.markers) * pieces.weight


def _with_modulus(rod: Rod, frequency_hz: float) -> Rod:
    modulus = rod.youngs_modulus_pa * (frequency_hz / rod.beam_frequency_hz) ** 2
    return rod._replace(youngs_modulus_pa=modulus, viscosity_pa_s=modulus * 0.015 / frequency_hz)


def _scan_stiffness(rod: Rod, recordings: Sequence[Recording]) -> Rod:
    """The error has many minima in stiffness, so start from the best of a coarse sweep."""
    pieces = _cut(recordings, 2)
    candidates = [_with_modulus(rod, hz) for hz in np.geomspace(0.15, 6.0, 40).tolist()]

    @jax.jit
    def cost(candidate: Rod) -> Any:
        tip_errors_m = _errors(candidate, pieces, 2 * STEP_S)[:, :, 0]
        return (tip_errors_m**2).mean()

    costs = np.nan_to_num([float(cost(candidate)) for candidate in candidates], nan=np.inf)
    return candidates[int(np.argmin(costs))]


def _moved(guess: Rod, x: Any) -> Rod:
    changes = {}
    for index, (name, sigma) in enumerate({**_LOG_SIGMA, **_SIGMA}.items()):
        value = getattr(guess, name)
        change = sigma * x[index]
        changes[name] = value * jnp.exp(change) if name in _LOG_SIGMA else value + change
    return guess._replace(**changes)


class _Trial(NamedTuple):
    cost: float
    damping: float
    x: Array
    residuals: Array


def _descend(
    residuals: Callable[[Array], Any], jacobian: Callable[[Array], Any], x: Array, iterations: int
) -> Array:
    """Levenberg-Marquardt with second-order corrections.

    Stiffness and rest shape trade off along a narrow curved valley, in which SciPy's solver
    crawls. A Jacobian costs thirty residuals, so each is reused to bend the step into the valley.
    """
    now = residuals(x)
    damping = 1000.0
    for _ in tqdm(range(iterations), "identifying", disable=None):
        slope = np.nan_to_num(jacobian(x), posinf=0, neginf=0)
        # If no step helps, stay, and damp the next steps far more.
        trials = [_Trial(now @ now, damping * 100, x, now)]
        for tried in (damping / 10, damping, damping * 10):
            solve = np.linalg.solve(slope.T @ slope + tried * np.eye(len(x)), slope.T)
            step = -solve @ now
            for _ in range(4):
                found = residuals(x + step)
                if not np.isfinite(found).all():
                    break
                trials.append(_Trial(found @ found, tried, x + step, found))
                step = -solve @ (found - slope @ step)
        _, damping, x, now = min(trials, key=lambda trial: trial.cost)
        damping = max(damping, 0.1)
    return x


def identify(recordings: Sequence[Recording], guess: Rod, iterations: int = 15) -> Identified:
    """Fit everything but the cross-section and density, which motion cannot reveal."""
    guess = guess._replace(
        grading=guess.grading or 1.5,
        relaxation_ratio=guess.relaxation_ratio or 0.05,
        friction_ratio=guess.friction_ratio or 0.05,
        drag_coefficient=guess.drag_coefficient or 1.0,
        air_damping_1_s=guess.air_damping_1_s or 0.02,
        tip_mass_kg=guess.tip_mass_kg or 0.01 * guess.mass_kg_m * guess.length_m,
    )
    guess = _scan_stiffness(guess, recordings)
    stride = integration_stride(guess)
    pieces = _cut(recordings, stride)
    scale = 1 / np.sqrt(pieces.weight[:, ::4, 0].sum()) / _PRIOR_M

    @jax.jit
    def errors(x: Any, pieces: _Pieces) -> Any:
        return _errors(_moved(guess, x), pieces, stride * STEP_S)

    def residuals(x: Array, pieces: _Pieces) -> Array:
        return np.append(np.array(errors(x, pieces), float)[:, ::4] * scale, x)

    def piece_residuals(x: Any, piece: _Pieces) -> Any:
        return errors(x, piece)[:, ::4].ravel() * scale

    piece_jacobian = jax.jit(jax.jacfwd(piece_residuals))

    def jacobian(x: Array, pieces: _Pieces) -> Array:
        each = (jax.tree.map(itemgetter([k]), pieces) for k in range(len(pieces.weight)))
        return np.vstack([*in_threads(partial(piece_jacobian, x), each), np.eye(len(x))])

    coupled = pieces._replace(
        drive=pieces.drive._replace(coupling_1_s=np.maximum(pieces.drive.coupling_1_s, 2))
    )
    x = np.zeros(len(_LOG_SIGMA) + len(_SIGMA))
    # While the tip is coupled to the recording, phase errors cannot pile up into false minima.
    stages = [(coupled, max(2, iterations // 3)), (pieces, max(2, iterations - iterations // 3))]
    for data, count in stages:
        x = _descend(partial(residuals, pieces=data), partial(jacobian, pieces=data), x, count)

    rod = Rod(*map(float, _moved(guess, x)))
    squares = (np.asarray(errors(x, pieces)) ** 2).sum((0, 1, 3))
    counts = pieces.weight.sum((0, 1, 3))
    tip_m, middle_m = np.sqrt(squares / np.maximum(counts, 1)).tolist()
    if not tip_m < 0.25 * rod.length_m:
        raise TrainingError(
            f"no clamped rod explains these recordings (tip error {tip_m:.2f} m); "
            "check that the rod leaves the base frame along +x, with `prb-net calibrate`"
        )
    return Identified(rod, tip_m, middle_m if counts[1] else None)
