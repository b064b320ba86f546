"""Random base motions that swing a given rod by anything from millimetres to a resonance."""

import numpy as np
from scipy.signal import lfilter
from scipy.spatial.transform import Rotation

from prb_net_ros.arm.known_arms import DEFAULT_ARM
from prb_net_ros.geometry.rotations import Array, continuous, multiply
from prb_net_ros.network.family import RodParameters
from prb_net_ros.planning.excitation import smooth_step

# Sines per axis.
_TONES = 4
# The largest turn of the base, which is about an arm's.
_MAX_TURN_RAD = 1.3


def _tones(rng: np.random.Generator, time_s: Array, swing_rad_s: float) -> Array:
    """Sines that swell and fade, some of them near the rod's own frequency."""
    shape = _TONES, 6
    usual = np.exp(rng.uniform(np.log(0.7), np.log(rng.uniform(6, 18)), shape))
    resonant = swing_rad_s * rng.lognormal(0, rng.choice([0.04, 0.15, 0.4]), shape)
    rad_s = np.where(rng.random(shape) < rng.choice([0.05, 0.25, 0.6]), resonant, usual)
    sizes = np.sqrt(rng.dirichlet(np.full(_TONES, 0.7), 6).T) * np.minimum(1, 3 / rad_s) ** 1.3
    swell = np.sin(rng.uniform(0, 0.5, shape) * time_s[:, None, None] + rng.uniform(0, 7, shape))
    waves = np.sin(rad_s * time_s[:, None, None] + rng.uniform(0, 7, shape))
    gate = smooth_step(time_s / (time_s[-1] * rng.uniform(0.03, 0.15)))
    if rng.random() < 0.25:
        gate *= smooth_step((rng.uniform(0.5, 0.9) - time_s / time_s[-1]) / rng.uniform(0.04, 0.1))
    return np.asarray((sizes * swell * waves).sum(1) * gate[:, None])


def _trapezoid(x: Array, ramp: float) -> Array:
    """Return the progress at the fractions x of a move, with ramps that each last this fraction."""
    speeding_up = np.minimum(x, ramp) ** 2 / (2 * ramp) + np.maximum(x - ramp, 0)
    slowing_down = np.maximum(x - 1 + ramp, 0) ** 2 / (2 * ramp)
    return np.asarray((speeding_up - slowing_down) / (1 - ramp))


def _moves(rng: np.random.Generator, time_s: Array, swing_rad_s: float) -> Array:
    """Point-to-point moves with pauses, of least jerk or with a trapezoid of speed."""
    offsets = np.zeros((len(time_s), 6))
    start_s = 0.0
    place = np.zeros(6)
    while start_s < time_s[-1]:
        duration_s = rng.uniform(0.4, 2.2) * min(1.0, 12 / swing_rad_s)
        goal = rng.normal(0, 0.5, 6) * min(1.0, duration_s)
        x = np.clip((time_s - start_s) / duration_s, 0, 1)[:, None]
        if rng.random() < 0.5:
            progress = x**3 * (10 - 15 * x + 6 * x**2)
        else:
            progress = _trapezoid(x, rng.uniform(0.15, 0.5))
        offsets += (goal - place) * progress
        start_s = start_s + duration_s * (1 + rng.exponential(0.6))
        place = goal
    return offsets


def _linear_swing_m(offsets: Array, step_s: float, parameters: RodParameters) -> float:
    """The largest deflection of a damped oscillator that stands in for the rod."""
    lever = 0.73 * parameters.length_m
    sideways = offsets[:, 1:3] + lever * offsets[:, [5, 4]] * [1, -1]
    damping = (
        np.exp(parameters.log_damping) * parameters.beam_rad_s / parameters.swing_rad_s + 0.005
    )
    damping += 0.08 * (parameters.drag + parameters.friction + parameters.relaxation)
    pole = np.exp((1j - damping) * parameters.swing_rad_s * step_s)
    push = np.diff(sideways, 2, axis=0)
    swing = 1.5 * lfilter([1], [1, -2 * pole.real, abs(pole) ** 2], push, axis=0)
    return float(np.linalg.norm(swing, axis=1).max()) + 1e-9


def _mount_rotation(rng: np.random.Generator, parameters: RodParameters) -> Rotation:
    """Return a random pitch and roll. A pitch of 90° hangs the rod straight down."""
    if rng.random() < 0.12:
        pitch_rad = np.pi / 2
    else:
        pitch_rad = min(np.pi / 2, rng.triangular(-1.6, 0.1, 2.0))
    if parameters.softness > 0.3:
        # Upright, so soft a rod would topple.
        pitch_rad = max(pitch_rad, -0.9)
    # The fit rolls its frame so that gravity is within about 45° of the x-z plane.
    if rng.random() < 0.1:
        max_roll_rad = np.pi
    elif abs(parameters.anisotropy) > 0.2:
        max_roll_rad = 0.9
    else:
        max_roll_rad = 0.5
    return Rotation.from_euler("YX", [pitch_rad, rng.uniform(-max_roll_rad, max_roll_rad)])


def _usage(offsets: Array, step_s: float, parameters: RodParameters) -> float:
    """Return the largest fraction that a motion uses of any limit, the rod's swing included."""

    def largest(order: int) -> Array:
        rates = np.diff(offsets, order, axis=0).reshape(-1, 2, 3) / step_s**order
        return np.asarray(np.linalg.norm(rates, axis=2).max(0))

    max_swing_m = parameters.length_m * min(1.2, 0.45 + 1.2 * parameters.softness)
    return max(
        *largest(1) / DEFAULT_ARM.flange_speed,
        *largest(2) / DEFAULT_ARM.flange_acceleration,
        largest(0)[1] / _MAX_TURN_RAD,
        _linear_swing_m(offsets, step_s, parameters) / max_swing_m,
    )


def _poses(home: Rotation, offsets: Array) -> Array:
    xyzw = multiply(home.as_quat(), Rotation.from_rotvec(offsets[:, 3:]).as_quat())
    return np.hstack([home.apply(offsets[:, :3]), continuous(xyzw)])


def draw_poses(rng: np.random.Generator, time_s: Array, parameters: RodParameters) -> Array:
    """Poses `[time, xyz xyzw]` inside the Panda's Cartesian limits, at a random mount angle."""
    make = _moves if rng.random() < 0.4 else _tones
    offsets = make(rng, time_s, parameters.swing_rad_s) * rng.lognormal(0, 0.5, 6)
    offsets *= np.repeat([0.3, 0.55 * rng.choice([0.05, 0.5, 1, 1, 1.5])], 3)
    offsets *= np.exp(-min(3.0, rng.exponential(0.65))) / _usage(offsets, time_s[1], parameters)
    if rng.random() < 0.08:
        # Small swings are all that retiming leaves.
        offsets *= np.exp(-rng.uniform(1, 3))
    return _poses(_mount_rotation(rng, parameters), offsets)


def draw_wide_moves(rng: np.random.Generator, time_s: Array, parameters: RodParameters) -> Array:
    """Poses as from `draw_poses`, of brisk moves across the workspace that turn the base far."""
    offsets = _moves(rng, time_s, parameters.swing_rad_s) * rng.lognormal(0, 0.2, 6)
    offsets *= np.repeat([0.35, 1.0], 3)
    offsets /= max(1.0, _usage(offsets, time_s[1], parameters))
    return _poses(_mount_rotation(rng, parameters), offsets)
