"""Training sequences for the tracker: the recordings, and simulations that resemble them."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.interpolate import CubicSpline
from scipy.spatial.transform import Rotation
from tqdm import tqdm

from prb_net_ros.data.dataset import Recording
from prb_net_ros.errors import TrainingError
from prb_net_ros.geometry import panda
from prb_net_ros.geometry.motion import STEP_S, Motion
from prb_net_ros.geometry.rotations import Array, continuous, multiply, rotate
from prb_net_ros.learning import physics
from prb_net_ros.learning.identify import ELEMENTS, stride_for
from prb_net_ros.learning.rod import Rod
from prb_net_ros.model.features import tracker_inputs, tracker_observation

_KNOTS = 320
_BATCH = 64
_TONES = 3
_REMOUNTED_SHARE = 0.08
# Rods creep and warm up. Varying these teaches the observer to adapt to today's rod.
_LOG_VARIATION = {
    "youngs_modulus_pa": 0.035,
    "viscosity_pa_s": 0.3,
    "twist_ratio": 0.2,
    "z_bending_ratio": 0.08,
    "clamp_z_ratio": 0.1,
    "friction_ratio": 0.2,
    "drag_coefficient": 0.15,
    "tip_mass_kg": 0.3,
}
_VARIATION = {
    "stiffness_taper": 0.08,
    "rest_bend_y_rad": 0.015,
    "rest_bend_z_rad": 0.02,
    "marker_x_m": 0.003,
    "marker_y_m": 0.004,
    "marker_z_m": 0.004,
}


class Episodes(NamedTuple):
    """Sequences laid end to end, one row per model step, in the base frame.

    `inputs[k]` leads up to row k. `shape` holds the chain's nodes (simulated) or the middle
    marker (recorded); `remaining` counts the rows left in the sequence.
    """

    inputs: Any
    observation: Any
    shape: Any
    has_shape: Any
    remaining: Any


def _episodes(base: Motion, tip: Array, shape: Array, has_shape: bool, step_s: float) -> Episodes:
    """From arrays `[time, sequence, ...]`."""
    remaining = np.broadcast_to(np.arange(len(tip) - 1, 0, -1)[:, None], tip[1:].shape[:2])
    columns = (
        tracker_inputs(base, step_s).astype(np.float32),
        tracker_observation(base[1:], tip[1:]).astype(np.float32),
        shape[1:].astype(np.float32),
        np.full(remaining.shape, has_shape, np.float32),
        remaining.astype(np.int32),
    )
    return Episodes(*(x.swapaxes(0, 1).reshape(-1, *x.shape[2:]) for x in columns))


def _join(parts: Sequence[Episodes]) -> Episodes:
    return Episodes(*map(np.concatenate, zip(*parts, strict=True)))


def recorded(recordings: Sequence[Recording], stride: int) -> Episodes:
    """Every recording at every phase of the model's step."""
    parts = []
    for recording in recordings:
        for phase in range(stride):
            r = recording[phase::stride]
            middle = r.in_base((r.tip if r.middle is None else r.middle)[:, :3])[:, None, None]
            has_shape = r.middle is not None
            parts.append(
                _episodes(r.base[:, None], r.tip[:, None], middle, has_shape, stride * STEP_S)
            )
    return _join(parts)


class _MotionStyle:
    """Draws base motions with the recordings' poses, directions and tempo, and some beyond."""

    def __init__(self, recordings: Sequence[Recording]) -> None:
        self.homes, self.mixings, tempi_hz = [], [], []
        for recording in recordings:
            base = recording.base[::5]
            turns = Rotation.from_matrix(base.rotation)
            self.homes.append(turns.mean().as_quat())
            offsets = np.hstack([base.position, (turns * turns.mean().inv()).as_rotvec()])
            values, vectors = np.linalg.eigh(np.cov(offsets.T))
            self.mixings.append(vectors * np.sqrt(abs(values)))
            twist = np.hstack([base.velocity, 0.5 * base.angular_velocity])
            power = (abs(np.fft.rfft(twist, axis=0)) ** 2).sum(1) + 1e-12
            quantiles = np.searchsorted(np.cumsum(power) / power.sum(), np.arange(0.02, 1, 0.04))
            tempi_hz.append(np.fft.rfftfreq(len(twist), 5 * STEP_S)[quantiles])
        self.tempi_hz = np.maximum(np.concatenate(tempi_hz), 0.1)
        sizes = np.array([np.linalg.norm(mixing) for mixing in self.mixings]) + 1e-9
        self.shares = sizes / sizes.sum()

    def _tones(self, rng: np.random.Generator, time_s: Array) -> Array:
        """Six independent signals of about unit size that start, pause and stop."""
        usual_hz = rng.choice(self.tempi_hz, (_TONES, 6)) * rng.lognormal(0, 0.25, (_TONES, 6))
        any_hz = np.exp(rng.uniform(np.log(0.08), np.log(3.0), (_TONES, 6)))
        tone_hz = np.where(rng.random((_TONES, 6)) < 0.65, usual_hz, any_hz)
        sizes = np.sqrt(2 * rng.dirichlet(np.full(_TONES, 0.5), 6).T)
        sizes *= np.minimum(1, (np.median(self.tempi_hz) * 1.3 / tone_hz) ** 1.7)
        phases = rng.uniform(0, 2 * np.pi, (_TONES, 6))
        # Slowing the clock to a halt leaves the base still wherever it happens to be.
        moving = np.ones_like(time_s)
        if rng.random() < 0.45:
            stop_s, ramp_s = rng.uniform(0.2, 0.9) * time_s[-1], rng.uniform(0.2, 2.0)
            restart_s = stop_s + ramp_s + rng.exponential(5.0)
            moving += _ramp((time_s - restart_s) / ramp_s) - _ramp((time_s - stop_s) / ramp_s)
        clock_s = np.cumsum(moving * _ramp(time_s / rng.uniform(0.3, 1.5))) * time_s[1]
        waves = sizes * np.sin(2 * np.pi * tone_hz * clock_s[:, None, None] + phases)
        return np.asarray(waves.sum(1))

    def draw(self, rng: np.random.Generator, time_s: Array) -> Array:
        """Poses `[time, xyz xyzw]` inside the Panda's Cartesian speed limits."""
        style = rng.choice(len(self.homes), p=self.shares)
        offsets = self._tones(rng, time_s) @ self.mixings[style].T * rng.uniform(0.2, 1.9)
        spread = np.repeat([0.05, 0.12], 3) * rng.uniform(0, 1.3) * rng.random(6)
        offsets += self._tones(rng, time_s) * spread
        offsets *= min(1.0, rng.uniform(0.05, 6.0))
        rates = np.linalg.norm(np.diff(offsets, axis=0).reshape(-1, 2, 3), axis=2) / time_s[1]
        offsets /= max(1.0, (rates / panda.CARTESIAN_SPEED_LIMITS).max())
        home = Rotation.from_rotvec(rng.normal(0, 0.07, 3)) * Rotation.from_quat(self.homes[style])
        if rng.random() < _REMOUNTED_SHARE:
            pitch = min(np.pi / 2, rng.uniform(-0.7, 2.0))
            home = Rotation.from_euler("YX", [pitch, rng.uniform(-np.pi, np.pi)])
        xyzw = multiply(Rotation.from_rotvec(offsets[:, 3:]).as_quat(), home.as_quat())
        return np.hstack([offsets[:, :3], continuous(xyzw)])


def _ramp(x: Array) -> Array:
    x = np.clip(x, 0, 1)
    return x**3 * (10 - 15 * x + 6 * x**2)


def _varied(rod: Rod, rng: np.random.Generator) -> Rod:
    values = {name: np.full(_BATCH, value) for name, value in rod._asdict().items()}
    for name, spread in _LOG_VARIATION.items():
        values[name] *= rng.lognormal(0, spread, _BATCH)
    for name, spread in _VARIATION.items():
        values[name] += rng.normal(0, spread, _BATCH)
    return Rod(**values)  # type: ignore[arg-type]


def simulated(
    rod: Rod, recordings: Sequence[Recording], stride: int, count: int, seed: int
) -> Episodes:
    """About `count` runs of slightly different rods, nudged by forces the model cannot see."""
    rng, style = np.random.default_rng(seed), _MotionStyle(recordings)
    substeps = max(2, stride // stride_for(rod))
    step_s = stride * STEP_S / substeps
    time_s = np.arange(_KNOTS * substeps) * step_s
    one = partial(physics.simulate, step_s=step_s, elements=ELEMENTS, twist=True)
    run = jax.jit(jax.vmap(one, in_axes=(0, 1), out_axes=1))
    tips = np.concatenate([recording.tip_in_base() for recording in recordings])
    max_swing_m = 0.2 * rod.length_m + 1.5 * np.linalg.norm(tips - tips.mean(0), axis=1).max()
    parts = []
    for _ in tqdm(range(-(-count // _BATCH)), "simulating", disable=None):
        base = Motion.through(time_s, np.stack([style.draw(rng, time_s) for _ in range(_BATCH)], 1))
        gust_times_s = np.linspace(0, time_s[-1], 40)
        gusts = rng.normal(size=(40, _BATCH, 3)) * rng.exponential(0.03, (_BATCH, 1))
        liveliness = 0.3 + np.linalg.norm(base.velocity, axis=-1, keepdims=True) * 3
        weak_1_s = 1e-3
        pull = CubicSpline(gust_times_s, gusts)(time_s) * liveliness / weak_1_s
        local = np.asarray(run(_varied(rod, rng), physics.drive_from(base, pull, weak_1_s)))
        swing_m = np.linalg.norm(local[:, :, -1] - local[:1, :, -1], axis=-1).max(0)
        position = base.position + rotate(base.rotation, local[:, :, -1])
        tip = np.concatenate([position, np.gradient(position, step_s, axis=0)], -1)
        keep = (slice(None, None, substeps), swing_m < max_swing_m)
        if keep[1].any():
            parts.append(
                _episodes(base[keep], tip[keep], local[keep][:, :, 2:-1], True, stride * STEP_S)
            )
    if not parts:
        raise TrainingError("simulating the identified rod diverged; check the recordings")
    return _join(parts)
