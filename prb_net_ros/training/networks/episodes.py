"""Training sequences for the tracker: the recordings, and simulations that resemble them."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.interpolate import CubicSpline
from tqdm import tqdm

from prb_net_ros.common.errors import TrainingError
from prb_net_ros.geometry import chain
from prb_net_ros.geometry.motion import STEP_S, Motion
from prb_net_ros.geometry.rotations import Array, rotate
from prb_net_ros.network import family
from prb_net_ros.network.features import tracker_inputs, tracker_observation
from prb_net_ros.recordings.dataset import Recording
from prb_net_ros.recordings.rod_file import Rod
from prb_net_ros.training.simulation import physics
from prb_net_ros.training.simulation.identify import ELEMENTS, integration_stride
from prb_net_ros.training.simulation.motions import MotionStyle

# The model steps in one simulated run, and the random forces along it.
_KNOTS = 320
_GUSTS = 40
# Rods that are simulated at once.
_BATCH = 64
# Rods creep and warm up. Varying these teaches the observer to adapt to today's rod.
_LOG_VARIATION = {
    "youngs_modulus_pa": 0.035,
    "viscosity_pa_s": 0.3,
    "twist_ratio": 0.2,
    "z_bending_ratio": 0.08,
    "clamp_x_ratio": 0.2,
    "clamp_z_ratio": 0.1,
    "friction_ratio": 0.2,
    "drag_coefficient": 0.15,
    "tip_mass_kg": 0.3,
}
_VARIATION = {
    "stiffness_taper": 0.08,
    "friction_loss": 0.15,
    "rest_bend_y_rad": 0.015,
    "rest_bend_z_rad": 0.02,
    "marker_x_m": 0.003,
    "marker_y_m": 0.004,
    "marker_z_m": 0.004,
}


class Episodes(NamedTuple):
    """Sequences laid end to end, one row per model step, in the base frame.

    `inputs[k]` leads up to row k. `shape` holds the chain's nodes (simulated) or the middle
    marker (recorded); `remaining` counts the rows left in the sequence. `trusted` is 1 for
    recordings, and for simulations of other mount angles, about which they say nothing.
    """

    inputs: Any
    observation: Any
    shape: Any
    has_shape: Any
    trusted: Any
    remaining: Any


def _episodes(
    base: Motion, tip: Array, shape: Array, has_shape: bool, trusted: Any, step_s: float
) -> Episodes:
    """Build episodes from arrays `[time, sequence, ...]`."""
    countdown = np.arange(len(tip) - 1, 0, -1)
    remaining = np.broadcast_to(countdown[:, None], tip[1:].shape[:2])
    columns = (
        tracker_inputs(base, step_s).astype(np.float32),
        tracker_observation(base[1:], tip[1:]).astype(np.float32),
        shape[1:].astype(np.float32),
        np.full(remaining.shape, has_shape, np.float32),
        np.full(remaining.shape, trusted, np.float32),
        remaining.astype(np.int32),
    )
    # Each episode's rows follow one another.
    flat = [column.swapaxes(0, 1).reshape(-1, *column.shape[2:]) for column in columns]
    return Episodes(*flat)


def _join(parts: Sequence[Episodes]) -> Episodes:
    columns = zip(*parts, strict=True)
    return Episodes(*(np.concatenate(column) for column in columns))


def recorded(recordings: Sequence[Recording], stride: int) -> Episodes:
    """Every recording at every phase of the model's step."""
    parts = []
    for recording in recordings:
        for phase in range(stride):
            part = recording[phase::stride]
            # Without a middle marker, the tip only fills the place.
            marker = part.tip if part.middle is None else part.middle
            marker_in_base = part.in_base(marker[:, :3])
            episodes = _episodes(
                base=part.base[:, None],
                tip=part.tip[:, None],
                shape=marker_in_base[:, None, None],
                has_shape=part.middle is not None,
                trusted=True,
                step_s=stride * STEP_S,
            )
            parts.append(episodes)
    return _join(parts)


def _varied(rod: Rod, rng: np.random.Generator) -> Rod:
    values = {name: np.full(_BATCH, value) for name, value in rod._asdict().items()}
    for name, sigma in _LOG_VARIATION.items():
        values[name] *= rng.lognormal(0, sigma, _BATCH)
    for name, sigma in _VARIATION.items():
        values[name] += rng.normal(0, sigma, _BATCH)
    return Rod(**values)  # type: ignore[arg-type]


def _with_gusts(base: Motion, time_s: Array, rng: np.random.Generator) -> physics.Drive:
    """Return the base's drive with smooth random forces on the tip, stronger when it is fast."""
    gust_times_s = np.linspace(0, time_s[-1], _GUSTS)
    gusts = rng.normal(size=(_GUSTS, _BATCH, 3)) * rng.exponential(0.03, (_BATCH, 1))
    liveliness = 0.3 + np.linalg.norm(base.velocity, axis=-1, keepdims=True) * 3
    # A weak coupling to a large velocity is a plain force.
    coupling_1_s = 1e-3
    tip_velocity = CubicSpline(gust_times_s, gusts)(time_s) * liveliness / coupling_1_s
    return physics.drive_from(base, tip_velocity, coupling_1_s)


def simulated(
    rod: Rod,
    recordings: Sequence[Recording],
    stride: int,
    count: int,
    seed: int,
    remounted_fraction: float,
) -> Episodes:
    """About `count` runs of slightly different rods, pushed by forces the model cannot see."""
    rng = np.random.default_rng(seed)
    style = MotionStyle(recordings)
    substeps = max(2, stride // integration_stride(rod))
    step_s = stride * STEP_S / substeps
    time_s = np.arange(_KNOTS * substeps) * step_s
    one = partial(physics.simulate, step_s=step_s, elements=ELEMENTS, twist=True)
    run = jax.jit(jax.vmap(one, in_axes=(0, 1), out_axes=1))
    tips = np.concatenate([recording.tip_in_base() for recording in recordings])
    recorded_swing_m = np.linalg.norm(tips - tips.mean(0), axis=1).max()
    max_swing_m = 0.2 * rod.length_m + 1.5 * recorded_swing_m
    # Pointing further up than this, a soft rod would topple.
    is_soft = rod.beam_frequency_hz**2 * rod.length_m < 1
    highest_rad = 0.7 if is_soft else 2.0
    lengths_m = np.asarray(physics.body_lengths_m(rod, ELEMENTS))
    to_our_nodes = chain.weights_at(lengths_m, np.cumsum(family.LENGTH_FRACTIONS)[1:])
    parts = []
    for _ in tqdm(range(math.ceil(count / _BATCH)), "simulating", disable=None):
        remounted = rng.random(_BATCH) < remounted_fraction
        pitches_rad = np.where(remounted, highest_rad, 0.0)
        poses = [style.draw(rng, time_s, pitch_rad) for pitch_rad in pitches_rad]
        base = Motion.through(time_s, np.stack(poses, 1))
        drive = _with_gusts(base, time_s, rng)
        # `[time, rod, point, xyz]`: the chain's nodes, then the tip marker.
        points_in_base = np.asarray(run(_varied(rod, rng), drive))
        tip_in_base = points_in_base[:, :, -1]
        position = base.position + rotate(base.rotation, tip_in_base)
        tip = np.concatenate([position, np.gradient(position, step_s, axis=0)], -1)
        swing_m = np.linalg.norm(tip_in_base - tip_in_base[:1], axis=-1).max(0)
        is_tame = swing_m < max_swing_m
        if not is_tame.any():
            continue
        kept = np.s_[::substeps, is_tame]
        episodes = _episodes(
            base=base[kept],
            tip=tip[kept],
            shape=to_our_nodes @ points_in_base[kept][:, :, :-1],
            has_shape=True,
            trusted=remounted[is_tame],
            step_s=stride * STEP_S,
        )
        parts.append(episodes)
    if not parts:
        raise TrainingError("simulating the identified rod diverged; check the recordings")
    return _join(parts)
