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
        rotation, rate, change = rotations.kinematics(curve[..., 3:])
        return cls(curve[0, ..., :3], rotation, curve[1, ..., :3], rate, curve[2, ..., :3], change)

    @classmethod
    def through(cls, time_s: Array, poses: Array) -> Motion:
        """Differentiate smooth poses `[time, ..., xyz xyzw]` with continuous quaternions."""
        spline = CubicSpline(time_s, poses)
        return cls.from_curve(np.stack([spline(time_s, order) for order in range(3)]))

    @classmethod
    def joined(cls, parts: Sequence[Motion]) -> Motion:
        """Concatenate motions in time."""
        return cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))

    @classmethod
    def sampled(cls, time_s: Array, at: Callable[[Array], Motion]) -> Motion:
        """`at(time_s)`, a stretch at a time: over hours, its intermediates fill gigabytes."""
        whole = cls(*(np.empty((len(time_s), *x.shape[1:])) for x in vars(at(time_s[:2])).values()))
        for first in range(0, len(time_s), CHUNK_ROWS):
            rows = slice(first, first + CHUNK_ROWS)
            for name, values in vars(at(time_s[rows])).items():
                getattr(whole, name)[rows] = values
        return whole

    def curve(self) -> Array:
        """The inverse of `from_curve`, with quaternions continuous in time."""
        xyzw = self.poses()[..., 3:]
        zero = np.zeros_like(xyzw[..., :1])
        half_rate = np.concatenate([self.angular_velocity / 2, zero], axis=-1)
        half_change = np.concatenate([self.angular_acceleration / 2, zero], axis=-1)
        first = rotations.multiply(half_rate, xyzw)
        second = rotations.multiply(half_change, xyzw) + rotations.multiply(half_rate, first)
        linear = np.stack([self.position, self.velocity, self.acceleration])
        return np.concatenate([linear, np.stack([xyzw, first, second])], axis=-1)

    def attach(self, child: Floats) -> Motion:
        """The motion of a frame fixed to this one at the pose `child`."""
        if child == IDENTITY:
            return self
        lever = self.rotation.dot(child[:3])
        swing = rotations.cross(self.angular_velocity, lever)
        pull = rotations.cross(self.angular_velocity, swing)
        return Motion(
            self.position + lever,
            self.rotation @ rotations.to_matrix(np.array(child[3:])),
            self.velocity + swing,
            self.angular_velocity,
            self.acceleration + pull + rotations.cross(self.angular_acceleration, lever),
            self.angular_acceleration,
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
