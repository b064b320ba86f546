"""Limits on an arm's motion. The optimiser and the checker both take a list of them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.spatial import KDTree

from prb_net_ros.arm.arm import Arm
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.planning.safety.arm_motion import ArmMotion

# These are by the order of the derivative.
_QUANTITIES = {1: "speed", 2: "acceleration", 3: "jerk"}
_TIME_UNITS = {1: "s", 2: "s²", 3: "s³"}


class Limit(Protocol):
    """A bound on one quantity, in one or more columns such as the joints."""

    @property
    def order(self) -> int:
        """Running a motion k times as fast multiplies the usage by k to this power."""

    def usage(self, motion: ArmMotion) -> Array:
        """Return the fraction of the limit that is used, shape (..., columns). Over 1 breaks it."""

    def describe(self, sample: ArmMotion, column: int) -> str:
        """Return how one sample breaks the limit, in words."""


@dataclass(frozen=True)
class JointRange:
    """The angles that each joint may take. `source` says whose range it is."""

    lower_rad: Array
    upper_rad: Array
    source: str
    order: int = 0

    def usage_at(self, joints_rad: Array) -> Array:
        """Return the distance from the middle of the range, over half its width."""
        middle_rad = (self.lower_rad + self.upper_rad) / 2
        return np.asarray(abs(joints_rad - middle_rad) / (self.upper_rad - middle_rad))

    def describe_at(self, joints_rad: Array, joint: int) -> str:
        """Return how one joint, counted from 0, is out of its range."""
        return (
            f"joint {joint + 1} reaches {joints_rad[joint]:.4f} rad, but {self.source} "
            f"allows {self.lower_rad[joint]:.4f} to {self.upper_rad[joint]:.4f}"
        )

    def usage(self, motion: ArmMotion) -> Array:
        """See `Limit`."""
        return self.usage_at(motion.position_rad)

    def describe(self, sample: ArmMotion, column: int) -> str:
        """See `Limit`."""
        return self.describe_at(sample.position_rad, column)


@dataclass(frozen=True)
class JointLimit:
    """The largest speed, acceleration or jerk of each joint, for the order 1, 2 or 3."""

    order: int
    maximum: Array
    source: str

    def usage(self, motion: ArmMotion) -> Array:
        """See `Limit`."""
        return np.asarray(abs(motion.joint_derivative(self.order)) / self.maximum)

    def describe(self, sample: ArmMotion, column: int) -> str:
        """See `Limit`."""
        value = abs(sample.joint_derivative(self.order)[column])
        return (
            f"the {_QUANTITIES[self.order]} of joint {column + 1} reaches {value:.4g} "
            f"rad/{_TIME_UNITS[self.order]}, but {self.source} allows {self.maximum[column]:.4g}"
        )


@dataclass(frozen=True)
class BrakingLimit:
    """The speed that an FR3's joint may have as it nears the end of its range, times `scale`."""

    arm: Arm
    scale: float
    source: str
    order: int = 1

    def _allowed_rad_s(self, motion: ArmMotion) -> Array:
        return self.scale * self.arm.speed_limit_rad_s(motion.position_rad, motion.velocity_rad_s)

    def usage(self, motion: ArmMotion) -> Array:
        """See `Limit`."""
        return np.asarray(abs(motion.velocity_rad_s) / self._allowed_rad_s(motion))

    def describe(self, sample: ArmMotion, column: int) -> str:
        """See `Limit`."""
        return (
            f"joint {column + 1} moves at {abs(sample.velocity_rad_s[column]):.3f} rad/s at "
            f"{sample.position_rad[column]:.3f} rad, but {self.source} allows "
            f"{self._allowed_rad_s(sample)[column]:.3f} so near the end of its range, which is "
            f"{self.arm.position_min_rad[column]:.4f} to {self.arm.position_max_rad[column]:.4f}"
        )


@dataclass(frozen=True)
class FlangeLimit:
    """The flange's largest linear and angular speed or acceleration, for the order 1 or 2."""

    order: int
    maximum: Array
    source: str

    def _sizes(self, motion: ArmMotion) -> Array:
        vectors = motion.flange_velocity if self.order == 1 else motion.flange_acceleration
        vectors = vectors.reshape(*vectors.shape[:-1], 2, 3)
        return np.asarray(np.sqrt(np.einsum("...i,...i", vectors, vectors)))

    def usage(self, motion: ArmMotion) -> Array:
        """See `Limit`."""
        return np.asarray(self._sizes(motion) / self.maximum)

    def describe(self, sample: ArmMotion, column: int) -> str:
        """See `Limit`."""
        kind, unit = ("linear", "m") if column == 0 else ("angular", "rad")
        return (
            f"the flange's {kind} {_QUANTITIES[self.order]} reaches "
            f"{self._sizes(sample)[column]:.3g} {unit}/{_TIME_UNITS[self.order]}, but "
            f"{self.source} allows {self.maximum[column]:.3g}"
        )


class NearPath:
    """The largest distance in joint space from a path, which is given as close `[point, joint]`."""

    order = 0

    def __init__(self, points_rad: Array, tolerance_rad: float) -> None:
        self._tree = KDTree(points_rad, balanced_tree=False)
        self._tolerance_rad = tolerance_rad

    def usage(self, motion: ArmMotion) -> Array:
        """See `Limit`."""
        distances_rad = np.asarray(self._tree.query(motion.position_rad)[0])
        return distances_rad[..., None] / self._tolerance_rad

    def describe(self, sample: ArmMotion, column: int) -> str:
        """See `Limit`."""
        distance_rad = self.usage(sample)[column] * self._tolerance_rad
        return f"the arm is {distance_rad:.4f} rad from the planned path"


def arm_limits(arm: Arm, scale: float = 1.0) -> list[Limit]:
    """Return an arm's own limits. `scale` applies to all but the joints' ranges."""
    name = f"the {arm.name}"
    source = name if scale == 1 else f"{name}, at {scale:g} of its limits,"
    limits: list[Limit] = [
        JointRange(arm.position_min_rad, arm.position_max_rad, name),
        JointLimit(1, scale * arm.speed_rad_s, source),
        JointLimit(2, scale * arm.acceleration_rad_s2, source),
        JointLimit(3, scale * arm.jerk_rad_s3, source),
        FlangeLimit(1, scale * arm.flange_speed, source),
        FlangeLimit(2, scale * arm.flange_acceleration, source),
    ]
    if arm.braking_curves:
        limits.append(BrakingLimit(arm, scale, source))
    return limits


def peak_usage(limits: Sequence[Limit], motion: ArmMotion, order: int) -> Array:
    """Return the largest usage at each sample, among the limits of one order."""
    peak = np.zeros(motion.velocity_rad_s.shape[:-1])
    for limit in limits:
        if limit.order == order:
            # This is several times as fast as a maximum over so short an axis.
            for column in np.moveaxis(limit.usage(motion), -1, 0):
                np.maximum(peak, column, out=peak)
    return peak
