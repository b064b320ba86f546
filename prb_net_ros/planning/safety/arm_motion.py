"""All that the limits look at: the motion of the joints and of the flange."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from prb_net_ros.arm.arm import Arm
from prb_net_ros.geometry.motion import Motion
from prb_net_ros.geometry.rotations import Array


@dataclass(frozen=True)
class ArmMotion:
    """An arm's motion at some samples, which may have any leading axes.

    The joints' values are `[..., joint]`. The flange's have six entries each, with the
    linear part in metres before the angular part in radians, in the robot's frame.
    """

    position_rad: Array
    velocity_rad_s: Array
    acceleration_rad_s2: Array
    jerk_rad_s3: Array
    flange_velocity: Array
    flange_acceleration: Array

    @classmethod
    def of(cls, arm: Arm, joints: Array, jerk_rad_s3: Array) -> ArmMotion:
        """Return the motion for `joints[derivative 0..2, ..., joint]`."""
        flange = Motion.from_curve(arm.flange_curve(joints))
        return cls(
            position_rad=joints[0],
            velocity_rad_s=joints[1],
            acceleration_rad_s2=joints[2],
            jerk_rad_s3=jerk_rad_s3,
            flange_velocity=np.concatenate([flange.velocity, flange.angular_velocity], -1),
            flange_acceleration=np.concatenate(
                [flange.acceleration, flange.angular_acceleration], -1
            ),
        )

    def joint_derivative(self, order: int) -> Array:
        """Return the joints' velocity, acceleration or jerk, for the order 1, 2 or 3."""
        by_order = {1: self.velocity_rad_s, 2: self.acceleration_rad_s2, 3: self.jerk_rad_s3}
        return by_order[order]

    def warped(self, rates: Array) -> ArmMotion:
        """Return x(τ(t)) at the same samples, where this motion is x(τ), by the chain rule.

        Args:
            rates: The first three derivatives of τ by t, shape (3, ...).
        """
        first, second, third = rates[..., None]
        velocity = self.velocity_rad_s
        acceleration = self.acceleration_rad_s2
        jerk = self.jerk_rad_s3 * first**3 + acceleration * (3 * first * second) + velocity * third
        return ArmMotion(
            position_rad=self.position_rad,
            velocity_rad_s=velocity * first,
            acceleration_rad_s2=acceleration * first**2 + velocity * second,
            jerk_rad_s3=jerk,
            flange_velocity=self.flange_velocity * first,
            flange_acceleration=self.flange_acceleration * first**2 + self.flange_velocity * second,
        )

    def __getitem__(self, index: Any) -> ArmMotion:
        return ArmMotion(*(values[index] for values in vars(self).values()))
