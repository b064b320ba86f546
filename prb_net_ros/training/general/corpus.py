"""Simulated runs of random rods, in the general network's dimensionless units."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.interpolate import CubicSpline

from prb_net_ros.geometry.motion import STEP_S, Motion
from prb_net_ros.geometry.rotations import rotate
from prb_net_ros.network import family
from prb_net_ros.network.family import RodParameters
from prb_net_ros.network.features import tracker_inputs, tracker_observation
from prb_net_ros.network.general import LIMP_LOG_STIFFNESS
from prb_net_ros.recordings.rod_file import Rod
from prb_net_ros.training.general.rods import as_rod, draw_parameters
from prb_net_ros.training.general.shaking import draw_poses, draw_wide_moves
from prb_net_ros.training.simulation import physics

# Network steps in a run.
STEPS = 256
# Runs in a batch.
BATCH = 64
# The copy for limp rods also sees rods that are a little stiffer than any that it is used for.
STIFFEST_LIMP = RodParameters(1.0, LIMP_LOG_STIFFNESS + 0.3)
# Integration steps in a network step.
_SUBSTEPS = 4
# Gusts enter through the pull on the tip, with a coupling too weak to damp it.
_WEAK_COUPLING_1_S = 1e-4


class Runs(NamedTuple):
    """`[run, ...]` or `[run, step, ...]`. `points` are nodes 2, 4, 6 and the tip, over L."""

    conditions: Any
    rest_rad: Any
    bend_unit_rad: Any
    swing: Any
    step_s: Any
    input_gains: Any
    tip_gains: Any
    inputs: Any
    observation: Any
    points: Any


NODES = np.array([2, 4, 6, -1])


@jax.jit
def _simulate(rods: Rod, drive: physics.Drive, steps_s: Any) -> Any:
    def one(rod: Rod, drive: physics.Drive, step_s: Any) -> Any:
        start = physics.equilibrium(rod, drive.felt_gravity[0], family.ELEMENTS, 3)
        q = physics.integrate(rod, start, drive, step_s).q
        return jax.vmap(partial(physics.points, rod))(q)[:, NODES]

    return jax.vmap(one)(rods, drive, steps_s)


def _disturbed(
    rng: np.random.Generator, parameters: RodParameters, time_s: Any, motion: Callable[..., Any]
) -> tuple[Rod, Motion, Any]:
    """Draw a rod near these parameters, its motion, and gusts, for the observer to correct."""
    rod = as_rod(parameters)
    mismatch = rng.exponential(1.0)
    rod = rod._replace(
        youngs_modulus_pa=rod.youngs_modulus_pa * rng.lognormal(0, 0.003 * mismatch),
        viscosity_pa_s=rod.viscosity_pa_s * rng.lognormal(0, 0.08 * mismatch),
        friction_slip_rad_m=rod.friction_slip_rad_m * rng.lognormal(0, 0.15),
    )
    base = Motion.through(time_s, motion(rng, time_s, parameters))
    size_m_s2 = 0.006 * mismatch * np.sqrt(base.acceleration.var(0).sum())
    gusts = CubicSpline(np.linspace(0, time_s[-1], 50), rng.normal(0, size_m_s2, (50, 3)))
    drive = physics.drive_from(base, gusts(time_s) / _WEAK_COUPLING_1_S, _WEAK_COUPLING_1_S)
    return rod, base, drive


def _run(
    parameters: RodParameters, step_s: float, base: Motion, points_in_base: Any
) -> Runs | None:
    """None for a run that diverged, or in which the rod went over the top."""
    swing_m = np.linalg.norm(points_in_base[:, -1] - points_in_base[:, -1].mean(0), axis=1)
    if not swing_m.max() < parameters.length_m * min(1.0, 0.6 + parameters.softness):
        return None
    position = base.position + rotate(base.rotation, points_in_base[:, -1])
    time_s = np.arange(len(position)) * step_s / _SUBSTEPS
    tip = np.hstack([position, CubicSpline(time_s, position)(time_s, 1)])
    base = base[::_SUBSTEPS]
    tip = tip[::_SUBSTEPS]
    points_in_base = points_in_base[::_SUBSTEPS]
    matrix, offset = family.observation_map(parameters)
    gains = family.input_gains(parameters)
    rms_swing_m = np.sqrt((swing_m**2).mean())
    return Runs(
        conditions=family.conditions(parameters, step_s),
        rest_rad=parameters.rest_rad,
        bend_unit_rad=parameters.bend_unit_rad,
        swing=(rms_swing_m + 0.002) / parameters.length_m,
        step_s=np.array([step_s]),
        input_gains=gains,
        tip_gains=matrix.diagonal()[:6],
        inputs=tracker_inputs(base, step_s) * gains,
        observation=tracker_observation(base[1:], tip[1:]) @ matrix + offset,
        points=points_in_base[1:] / parameters.length_m,
    )


def any_batch(seed: int, number: int) -> Runs:
    """About `BATCH` runs. Each batch has its own random numbers, so any order gives the same."""
    rng = np.random.default_rng([seed, number])
    return _simulated(rng, [draw_parameters(rng) for _ in range(BATCH)], draw_poses)


def limp_batch(seed: int, number: int) -> Runs:
    """As `any_batch`, with limp rods on wide moves, in which their shape changes most."""
    rng = np.random.default_rng([seed, number, 1])
    parameters: list[RodParameters] = []
    while len(parameters) < BATCH:
        rod = draw_parameters(rng)
        if rod.log_stiffness < STIFFEST_LIMP.log_stiffness:
            parameters.append(rod)
    return _simulated(rng, parameters, draw_wide_moves)


def _simulated(
    rng: np.random.Generator, parameters: list[RodParameters], motion: Callable[..., Any]
) -> Runs:
    # A fit picks its step from a rough frequency, so the step must not be tied to the true one.
    strides = []
    for rod in parameters:
        rough = rod._replace(log_stiffness=rod.log_stiffness + rng.normal(0, 0.2))
        strides.append(rough.stride())
    steps_s = np.array(strides) * STEP_S
    ticks = np.arange(STEPS * _SUBSTEPS + 1) / _SUBSTEPS
    drawn = []
    for rod, step_s in zip(parameters, steps_s, strict=True):
        drawn.append(_disturbed(rng, rod, ticks * step_s, motion))
    rods, bases, drives = zip(*drawn, strict=True)
    points = np.asarray(_simulate(stack(rods), stack(drives), steps_s / _SUBSTEPS), float)
    return stack([run for run in map(_run, parameters, steps_s, bases, points) if run])


def stack(trees: Any) -> Any:
    """Equal tuples as one, with a new first axis."""
    return jax.tree.map(lambda *each: np.array(each, np.float32), *trees)
