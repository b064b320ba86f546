"""The motion of a rigid frame."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline

from prb_net_ros.geometry import rotations
from prb_net_ros.geometry.poses import IDENTITY, Floats
from prb_net_ros.geometry.rotations import Array

# The step of dataset files and of forecasts.
STEP_S = 0.004
GRAVITY_M_S2 = 9.81
# Long motions are differentiated in parts, which bounds the memory.
CHUNK_ROWS = 50_000


@dataclass
class Motion:
    """Pose, velocity and acceleration of a frame, all expressed in the world, in SI units.

    Time is the first axis. `acceleration` is the plain derivative of `velocity`.
    """

    position: Array
    rotation: Array
    velocity: Array
    angular_velocity: Array
    acceleration: Array
    angular_acceleration: Array

    @classmethod
    def from_curve(cls, curve: Array) -> Motion:
        """Build it from `[derivative 0..2, ..., xyz xyzw]`; quaternions need not be unit."""
        rotation, angular_velocity, angular_acceleration = rotations.kinematics(curve[..., 3:])
        return cls(
            position=curve[0, ..., :3],
            rotation=rotation,
            velocity=curve[1, ..., :3],
            angular_velocity=angular_velocity,
            acceleration=curve[2, ..., :3],
            angular_acceleration=angular_acceleration,
        )

    @classmethod
    def through(cls, time_s: Array, poses: Array) -> Motion:
        """Differentiate smooth poses `[time, ..., xyz xyzw]` with continuous quaternions."""
        spline = CubicSpline(time_s, poses)
        curve = np.stack([spline(time_s, order) for order in range(3)])
        return cls.from_curve(curve)

    @classmethod
    def joined(cls, parts: Sequence[Motion]) -> Motion:
        """Concatenate motions in time."""
        arrays = {}
        for name in vars(parts[0]):
            arrays[name] = np.concatenate([getattr(part, name) for part in parts])
        return cls(**arrays)

    @classmethod
    def sampled(cls, time_s: Array, at: Callable[[Array], Motion]) -> Motion:
        """Return `at(time_s)`, computed in parts: over hours, its intermediates fill gigabytes."""
        example = at(time_s[:2])
        arrays = {}
        for name, values in vars(example).items():
            arrays[name] = np.empty((len(time_s), *values.shape[1:]))
        whole = cls(**arrays)
        for first in range(0, len(time_s), CHUNK_ROWS):
            rows = slice(first, first + CHUNK_ROWS)
            for name, values in vars(at(time_s[rows])).items():
                getattr(whole, name)[rows] = values
        return whole

    def curve(self) -> Array:
        """The inverse of `from_curve`, with q̇ = ½ ω q and quaternions continuous in time."""
        xyzw = self.poses()[..., 3:]
        zero = np.zeros_like(xyzw[..., :1])
        half_omega = np.concatenate([self.angular_velocity / 2, zero], axis=-1)
        half_alpha = np.concatenate([self.angular_acceleration / 2, zero], axis=-1)
        rate = rotations.multiply(half_omega, xyzw)
        second_rate = rotations.multiply(half_alpha, xyzw) + rotations.multiply(half_omega, rate)
        linear = np.stack([self.position, self.velocity, self.acceleration])
        angular = np.stack([xyzw, rate, second_rate])
        return np.concatenate([linear, angular], axis=-1)

    def attach(self, child: Floats) -> Motion:
        """The motion of a frame fixed to this one at the pose `child`."""
        if child == IDENTITY:
            return self
        # One flat product is many times quicker than a small one for each rotation.
        matrix_rows = self.rotation.reshape(-1, 3)
        lever = matrix_rows.dot(child[:3]).reshape(self.rotation.shape[:-1])
        rotation = matrix_rows.dot(rotations.to_matrix(np.array(child[3:])))
        lever_velocity = rotations.cross(self.angular_velocity, lever)
        centripetal = rotations.cross(self.angular_velocity, lever_velocity)
        tangential = rotations.cross(self.angular_acceleration, lever)
        return Motion(
            position=self.position + lever,
            rotation=rotation.reshape(self.rotation.shape),
            velocity=self.velocity + lever_velocity,
            angular_velocity=self.angular_velocity,
            acceleration=self.acceleration + centripetal + tangential,
            angular_acceleration=self.angular_acceleration,
        )

    def poses(self) -> Array:
        """Rows of xyz xyzw, with quaternions continuous in time."""
        xyzw = rotations.continuous(rotations.to_quaternion(self.rotation))
        return np.concatenate([self.position, xyzw], axis=-1)

    def __len__(self) -> int:
        return len(self.position)

    def __getitem__(self, index: Any) -> Motion:
        return Motion(*(values[index] for values in vars(self).values()))


# A function from times to the base's motion `[time, candidate]`.
BaseAt = Callable[[Array], Motion]
