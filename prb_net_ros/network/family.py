"""The family of rods that the general network knows, in dimensionless numbers.

With lengths in units of L and times in units of √(L/g), every rod has length one under the same
gravity. Fields may be numbers or arrays of one shape.
"""

from typing import Any, NamedTuple

import numpy as np

from prb_net_ros.geometry import chain
from prb_net_ros.geometry.motion import GRAVITY_M_S2, STEP_S
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.network.features import TRACKER_OBSERVATIONS

# The paper's best number of joints, with elements e² times as long at the tip as at the clamp.
ELEMENTS = 7
GRADING = 2.0
FRACTIONS = chain.element_fractions(ELEMENTS, GRADING)
LENGTH_FRACTIONS = np.convolve(FRACTIONS, [0.5, 0.5])
# The lengths and first frequencies that the general network was trained on.
LENGTH_RANGE_M = (0.3, 2.5)
HIGHEST_HZ = 12.0
# Gravity adds about this much to ω² L / g, whether the rod hangs or droops.
PENDULUM = 0.8
# A step is at most 40 ms, and at most this phase of the swing: 11 steps a period.
_LONGEST_STRIDE = 10
_LARGEST_STEP_RAD = 0.55


class RodParameters(NamedTuple):
    """One rod. Only `length_m` has a unit; `docs/method.md` defines the others."""

    length_m: Any
    log_stiffness: Any
    log_damping: Any = -4.0
    anisotropy: Any = 0.0
    log_inertia: Any = 0.0
    drag: Any = 0.0
    clamp_x: Any = 0.0
    clamp_y: Any = 0.0
    clamp_z: Any = 0.0
    bend_y: Any = 0.0
    bend_z: Any = 0.0
    curl_y: Any = 0.0
    curl_z: Any = 0.0
    stiffening: Any = 0.0
    friction: Any = 0.0
    relaxation: Any = 0.0
    taper: Any = 0.0
    handle: Any = 0.0

    @property
    def beam_rad_s(self) -> Any:
        """The first bending frequency without gravity."""
        return np.sqrt(np.exp(self.log_stiffness) * GRAVITY_M_S2 / self.length_m)

    @property
    def softness(self) -> Any:
        """Roughly the fraction of its length by which gravity bends the rod: g / (ω² L)."""
        return 1 / (np.exp(self.log_stiffness) + PENDULUM)

    @property
    def swing_rad_s(self) -> Any:
        """ω, the first frequency under gravity, roughly."""
        return np.sqrt(GRAVITY_M_S2 / (self.softness * self.length_m))

    @property
    def tip_mass_ratio(self) -> Any:
        """The tip's mass over the rod's. It multiplies the first mode's inertia by 1 + 4.12 μ."""
        return np.expm1(self.log_inertia) / 4.12

    @property
    def bend_unit_rad(self) -> Any:
        """The scale of deflections. Stiff rods resonate further, so it falls slower than sag."""
        return self.softness**0.8

    @property
    def rest_rad(self) -> Array:
        """The unloaded chain's angles, `[..., 2n]`: an arc and an S."""
        along = (np.cumsum(FRACTIONS) - FRACTIONS / 2 - 0.5)[:, None]
        bend = np.stack(np.broadcast_arrays(self.bend_z, self.bend_y), -1)[..., None, :]
        curl = np.stack(np.broadcast_arrays(self.curl_z, self.curl_y), -1)[..., None, :]
        angles = (bend + 4 * along * curl) * FRACTIONS[:, None]
        return angles.reshape(*angles.shape[:-2], -1)

    def stride(self) -> Any:
        """Dataset rows per network step: at least eleven steps a period, and at most 40 ms."""
        rows = _LARGEST_STEP_RAD / (self.swing_rad_s * STEP_S)
        return np.clip(rows, 1, _LONGEST_STRIDE).astype(int)


# The range of each parameter.
_RANGES = RodParameters(
    length_m=(0.25, 2.7),
    log_stiffness=(-3.6, 6.2),
    log_damping=(-7.0, -0.8),
    anisotropy=(-3.5, 3.5),
    log_inertia=(0, 2.6),
    drag=(0, 2.5),
    clamp_x=(0, 1.0),
    clamp_y=(0, 0.6),
    clamp_z=(0, 0.6),
    bend_y=(-1.3, 1.3),
    bend_z=(-1.3, 1.3),
    curl_y=(-0.7, 0.7),
    curl_z=(-0.7, 0.7),
    stiffening=(-0.2, 0.8),
    friction=(0, 1.3),
    relaxation=(0, 0.8),
    taper=(0, 1.5),
    handle=(0, 0.45),
)
LOWEST = RodParameters(*(low for low, _ in _RANGES))
HIGHEST = RodParameters(*(high for _, high in _RANGES))


def conditions(parameters: RodParameters, step_s: Any) -> Array:
    """Return the network's inputs for this rod and step, each within about ±1."""
    step_rad = parameters.swing_rad_s * step_s
    within = [
        2 * (value - low) / (high - low) - 1
        for value, low, high in zip(parameters[1:], LOWEST[1:], HIGHEST[1:], strict=True)
    ]
    # Some again, in the form in which they enter the equations of motion.
    direct = (
        np.log(step_rad / 0.25) * 1.5,
        6 * step_rad - 2,
        10 * step_rad**2 - 1,
        2 * parameters.softness - 1,
        3 * np.sqrt(np.exp(parameters.log_damping)) - 0.5,
        np.tanh(parameters.anisotropy),
    )
    return np.stack(np.broadcast_arrays(*within, *direct), -1)


def input_gains(parameters: RodParameters) -> Array:
    """The factors that make `tracker_inputs` dimensionless, `[..., 12]`."""
    time_s = np.sqrt(parameters.length_m / GRAVITY_M_S2)
    length_m = parameters.length_m
    gains = 2 / GRAVITY_M_S2, 3 * time_s / length_m, 2 * time_s, 2 * time_s**2
    return np.repeat(np.stack(np.broadcast_arrays(*gains), -1), 3, -1)


def observation_map(parameters: RodParameters) -> tuple[Array, Array]:
    """`observation @ matrix + offset` is the tip's departure from a rigid rod, and the rest.

    For one rod. The departure's rate is v_tip − v_base − ω × rest.
    """
    rest_m = chain.tip(parameters.rest_rad, parameters.length_m * LENGTH_FRACTIONS, np.zeros(3))
    unit_m = parameters.bend_unit_rad * parameters.length_m
    (_, speed, spin, _) = input_gains(parameters)[::3]
    position, rate, velocity, angular_velocity, up = range(5)
    blocks = np.zeros((5, 5, 3, 3))
    blocks[position, position] = np.eye(3) / unit_m
    blocks[rate, rate] = np.eye(3) / (unit_m * parameters.swing_rad_s)
    blocks[velocity, rate] = -blocks[rate, rate]
    blocks[angular_velocity, rate] = -np.cross(np.eye(3), rest_m) @ blocks[rate, rate]
    blocks[velocity, velocity] = speed * np.eye(3)
    blocks[angular_velocity, angular_velocity] = spin * np.eye(3)
    blocks[up, up] = np.eye(3)
    matrix = blocks.swapaxes(1, 2).reshape(TRACKER_OBSERVATIONS, -1)
    offset = np.zeros(TRACKER_OBSERVATIONS)
    offset[:3] = -rest_m / unit_m
    return matrix, offset
