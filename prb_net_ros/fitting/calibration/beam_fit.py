"""Fits of the mocap's frame, its delay and the mount to one take, with a simple model of the rod.

A marker on the clamp is a rigid point. A marker on the tip is explained by a beam that bends under
gravity and under its own inertia, which the measured accelerations give.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from prb_net_ros.estimation.least_squares import Solution, Unknowns, solve
from prb_net_ros.fitting.calibration import mocap_guesses
from prb_net_ros.fitting.calibration.samples import CalibrationSamples
from prb_net_ros.fitting.calibration.verdict import is_far_better
from prb_net_ros.fitting.rod_search.unknowns import GIVEN_LENGTH_SIGMA_M, RigValues
from prb_net_ros.geometry import elastica
from prb_net_ros.geometry.motion import GRAVITY_M_S2, Motion
from prb_net_ros.geometry.rotations import Array, cross, frame_along, rotate, unit, unrotate

MIRRORED = "the mocap's frame is mirrored (left-handed); flip one axis in its streaming settings"
# How nearly level a mocap usually is.
LEVEL_RAD = 0.015

# Errors are correlated in time: this many per second are taken to be independent.
_INDEPENDENT_HZ = 2.0
# Residuals are weighted by their median, which is taken to be at least a mocap's noise.
_MIN_SCALE_M = 5e-4
# A residual of this many medians counts half.
_CAUCHY_WIDTH = 3.0
_TOLERANCE = 3e-3
# A residual of a few times a mocap's error needs no further starts.
_GOOD_M = 0.006
# The mocap is taken to be level unless a tilted one leaves under this fraction of the residual.
_TILTED_FRACTION = 0.75

# Standard deviations of the prior for a mocap that may be anywhere, and a marker anywhere.
_ANY_RIG = RigValues(mocap_turn_rad=3.0, mocap_shift_m=9.0, delay_s=0.1, mount_m=3.0)
# Those of a rod's mount, which is near the hand, and of one that the user has given.
_MOUNT_SIGMA_M = 0.05
_GIVEN_MOUNT_SIGMA_M = 0.002
# The beams to start from: the softness, and how far above its tip so soft a beam points.
_FIRST_BEAMS = ((0.03, 0.0), (0.3, 0.3), (1.5, 1.2))


class BeamUnknowns(NamedTuple):
    """The unknowns of a marker on a rod's tip.

    Attributes:
        rig: The calibration.
        aim: The slopes of the rod's direction against its first guess, sideways and upwards.
        length_m: From the mount to the marker.
        softness_s2_m: ρA L³ / EI, which times an acceleration is the elastica's load.
        viscosity_s: The time by which the bending lags its load.
        drag_1_s: The air's force over the rod's momentum.
    """

    rig: RigValues
    aim: Any
    length_m: float
    softness_s2_m: float
    viscosity_s: float = 0.0
    drag_1_s: float = 0.0


class RigidFit(NamedTuple):
    """A calibration, its standard errors, and each sample's residual."""

    rig: RigValues
    errors: RigValues
    distances_m: Array

    @property
    def typical_m(self) -> float:
        """The median residual."""
        return float(np.median(self.distances_m))


class BeamFit(NamedTuple):
    """A beam, its standard errors, its axes in the hand's frame, and each sample's residual."""

    beam: BeamUnknowns
    errors: BeamUnknowns
    axes: Array
    distances_m: Array

    @property
    def typical_m(self) -> float:
        """The median residual."""
        return float(np.median(self.distances_m))


def _rigid_errors_m(samples: CalibrationSamples, rig: RigValues) -> Array:
    """Return the residuals of a marker that is fixed to the hand at `rig.mount_m`."""
    hand = samples.hand
    return np.asarray(samples.marker(rig)[0] - hand.position - hand.rotation @ rig.mount_m)


def _point_on(hand: Motion, point_m: Array) -> Motion:
    return hand.attach((*point_m.tolist(), 0.0, 0.0, 0.0, 1.0))


def _along_beam(at_root: Array, if_rigid: Array, at_tip: Array) -> Array:
    """Return `[segment, sample, xyz]`: a velocity or acceleration between the root and the tip."""
    rigid = at_root + elastica.ALONG[:, None, None] * (if_rigid - at_root)
    return np.asarray(rigid + elastica.DEFLECTION_FRACTION[:, None, None] * (at_tip - if_rigid))


def _direction(first_axes: Array, beam: BeamUnknowns) -> Array:
    return unit(first_axes @ [1, *beam.aim])


def _bending_errors_m(samples: CalibrationSamples, first_axes: Array, beam: BeamUnknowns) -> Array:
    """Return the residuals of a marker on the tip of this beam."""
    direction = _direction(first_axes, beam)
    position, velocity, acceleration = samples.marker(beam.rig)
    root = _point_on(samples.hand, beam.rig.mount_m)
    rigid_end = _point_on(samples.hand, beam.rig.mount_m + beam.length_m * direction)

    inertia = _along_beam(root.acceleration, rigid_end.acceleration, acceleration)
    drag = beam.drag_1_s * _along_beam(root.velocity, rigid_end.velocity, velocity)
    loads = np.array([0, 0, -GRAVITY_M_S2]) - inertia - drag
    unit_tip = elastica.tip_of(direction, beam.softness_s2_m * unrotate(root.rotation, loads))

    lever_m = position - root.position
    bending_rate = velocity - root.velocity - cross(root.angular_velocity, lever_m)
    measured_m = lever_m + beam.viscosity_s * bending_rate
    return np.asarray(measured_m - beam.length_m * rotate(root.rotation, unit_tip))


def _reweighted_fit(
    samples: CalibrationSamples,
    errors_m: Callable[[Unknowns], Array],
    start: Unknowns,
    prior: tuple[Unknowns, Unknowns],
    rounds: int = 3,
    max_evaluations: int = 8,
) -> tuple[Solution[Unknowns], Array]:
    """Solve with Cauchy weights, for a prior's mean and sigma. Also return each residual's size."""
    independent = min(1.0, samples.seconds * _INDEPENDENT_HZ / len(samples.rows))
    distances_m = np.linalg.norm(errors_m(start), axis=1)
    for _ in range(rounds):
        scale_m = max(float(np.median(distances_m)), _MIN_SCALE_M)
        cauchy = 1 / (1 + (distances_m / (_CAUCHY_WIDTH * scale_m)) ** 2)
        weights = np.sqrt(independent * cauchy)[:, None] / scale_m

        def residuals(values: Unknowns, weights: Array = weights) -> Array:
            return np.asarray(errors_m(values) * weights)

        solution = solve(
            residuals, start, *prior, max_evaluations=max_evaluations, tolerance=_TOLERANCE
        )
        start = solution.values
        distances_m = np.linalg.norm(errors_m(start), axis=1)
    return solution, distances_m


def fit_rigid(samples: CalibrationSamples) -> RigidFit:
    """Fit the calibration to a marker that is fixed to the hand. `mount_m` is the marker."""
    first = mocap_guesses.any_rotation(samples, bends=False)
    errors_m = partial(_rigid_errors_m, samples)
    solution, distances_m = _reweighted_fit(samples, errors_m, first, (first, _ANY_RIG))
    return RigidFit(solution.values, solution.standard_errors(), distances_m)


def _sigmas(
    first: RigValues, holds_mocap: bool, holds_mount: bool, has_length: bool
) -> BeamUnknowns:
    if holds_mocap:
        rig = RigValues()
    elif first.mocap_turn_rad[:2].any():
        rig = _ANY_RIG
    else:
        turn_rad = np.array([LEVEL_RAD, LEVEL_RAD, _ANY_RIG.mocap_turn_rad])
        rig = _ANY_RIG._replace(mocap_turn_rad=turn_rad)
    return BeamUnknowns(
        rig=rig._replace(mount_m=_GIVEN_MOUNT_SIGMA_M if holds_mount else _MOUNT_SIGMA_M),
        aim=1.0,
        length_m=GIVEN_LENGTH_SIGMA_M if has_length else 0.5,
        softness_s2_m=3.0,
        viscosity_s=0.1,
        drag_1_s=1.0,
    )


def fit_beam(
    samples: CalibrationSamples,
    first: RigValues,
    holds_mocap: bool,
    holds_mount: bool,
    length_m: float | None = None,
) -> BeamFit:
    """Fit a marker on a rod's tip.

    Args:
        samples: The take.
        first: The calibration to start from. One that is exactly level stays nearly so.
        holds_mocap: Whether the mocap's frame and delay stay as in `first`.
        holds_mount: Whether the mount does. Otherwise it starts at the hand.
        length_m: The rod's length, if it has been measured.
    """
    if not holds_mount:
        first = first._replace(mount_m=np.zeros(3))
    sigmas = _sigmas(first, holds_mocap, holds_mount, bool(length_m))
    hand = samples.hand
    tips_m = unrotate(hand.rotation, samples.marker(first)[0] - hand.position) - first.mount_m
    length_m = length_m or float(np.quantile(np.linalg.norm(tips_m, axis=1), 0.95))
    up = samples.up_in_hand

    # Fit a stiff, a medium and a soft beam briefly.
    trials = []
    for softness_s2_m, lift in _FIRST_BEAMS:
        axes = frame_along(unit(tips_m.mean(0)) + lift * up, up)
        guess = BeamUnknowns(first, np.zeros(2), length_m, softness_s2_m)
        errors_m = partial(_bending_errors_m, samples, axes)
        brief, distances_m = _reweighted_fit(samples, errors_m, guess, (guess, sigmas), 1, 4)
        trials.append((float(np.median(distances_m)), axes, guess, brief.values))

    # Go on with the best.
    _, axes, guess, start = min(trials, key=lambda trial: trial[0])
    errors_m = partial(_bending_errors_m, samples, axes)
    solution, distances_m = _reweighted_fit(samples, errors_m, start, (guess, sigmas))
    found_axes = frame_along(_direction(axes, solution.values), up)
    return BeamFit(solution.values, solution.standard_errors(), found_axes, distances_m)


def fit_anew(
    samples: CalibrationSamples, mount_m: Array | None, length_m: float | None = None
) -> BeamFit:
    """Return `fit_beam` from no knowledge of the mocap. It is level unless it plainly is not."""

    def fitted(first: RigValues) -> BeamFit:
        if mount_m is not None:
            first = first._replace(mount_m=mount_m)
        return fit_beam(samples, first, False, mount_m is not None, length_m)

    tilted = fitted(mocap_guesses.any_rotation(samples, bends=True))
    if tilted.typical_m < _GOOD_M:
        return tilted
    level_fits = [fitted(first) for first in mocap_guesses.level_rotations(samples)]
    level = min(level_fits, key=lambda fit: fit.typical_m, default=tilted)
    return tilted if tilted.typical_m < _TILTED_FRACTION * level.typical_m else level


def is_level(rig: RigValues) -> bool:
    """Return whether this calibration has the mocap's z up."""
    cosine = Rotation.from_rotvec(rig.mocap_turn_rad).as_matrix()[2, 2]
    return bool(cosine > np.cos(3 * LEVEL_RAD))


def is_mirrored(samples: CalibrationSamples, best: BeamFit) -> bool:
    """Return whether a mocap axis is flipped.

    No rotation makes up for that, if the hand moves in all three directions.
    """
    if best.typical_m <= _GOOD_M:
        return False
    return is_far_better(fit_anew(samples.mirrored(), None).typical_m, best.typical_m)
