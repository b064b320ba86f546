"""Plans: where the robot is going to move."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike

from prb_net_ros.arm.arm import Arm
from prb_net_ros.arm.urdf import JOINT_COUNTS
from prb_net_ros.common.errors import PlanError
from prb_net_ros.geometry import rotations
from prb_net_ros.geometry.poses import POSE_SIZE
from prb_net_ros.geometry.rotations import Array

# Limits that bound a plan's memory and the time to interpolate it.
MAX_POINTS = 20_000
MAX_DURATION_S = 3600.0
_MAX_SPEED = 50.0  # m/s or rad/s
# The robot may run a plan this far away. A compliant arm that sags by the controller's stock goal
# tolerance of 0.05 rad is 4 cm off, with a radian counted as half a metre.
NEAR_M = 0.06
# Of positions, velocities and accelerations. They keep a goal file short.
_GOAL_DECIMALS = (8, 6, 4)
_SomePlan = TypeVar("_SomePlan", bound="Plan")


def _array(name: str, values: ArrayLike, points: int, *widths: int) -> Array:
    """Return the values as a checked array `[point, candidate, width]`, of one of these widths."""
    try:
        array = np.array(values, float)
    except (ValueError, TypeError) as error:
        raise PlanError(f"{name} are not an array of numbers") from error
    shapes = [(points, width) for width in widths]
    if array.ndim not in (2, 3) or array.shape[-2:] not in shapes or not array.size:
        width = " or ".join(map(str, widths))
        raise PlanError(f"{name} have shape {array.shape}, not ([candidates,] {points}, {width})")
    usable = abs(array) < 1e3
    if not usable.all():
        raise PlanError(f"{name} are NaN or huge at point {np.argwhere(~usable)[0][-2]}")
    return array.reshape(-1, *array.shape[-2:]).swapaxes(0, 1)


def _times(times_s: ArrayLike) -> Array:
    times = np.array(times_s, float).ravel()
    if not 0 < len(times) <= MAX_POINTS:
        raise PlanError(f"{len(times)} points, but a plan has 1 to {MAX_POINTS}")
    if not (abs(times) <= MAX_DURATION_S).all():
        raise PlanError(f"times must be finite and within {MAX_DURATION_S:g} s of the start")
    if (np.diff(times) < 1e-6).any():
        raise PlanError(f"times do not rise at point {np.argmax(np.diff(times) < 1e-6) + 1}")
    return times


@dataclass(frozen=True)
class Plan:
    """Waypoints at `times_s` after `start_s`, or after the newest robot sample if that is None.

    Build one with `cartesian` or `joints`, which return a `PosePlan` and a `JointPlan`. Give the
    values a leading axis to hold a batch of candidates with the same times.

    Attributes:
        values: `[point, candidate, joint]`, or `[point, candidate, xyz xyzw]`.
        rates: Their first derivatives, if they were given.
        batched: Whether the plan was given with an axis of candidates.
        second_rates: The second derivatives, if they were given.
        linear: Whether the points are joined by straight lines, as a controller joins positions.
    """

    times_s: Array
    start_s: float | None
    values: Array
    rates: Array | None
    batched: bool
    second_rates: Array | None = None
    linear: bool = False

    @property
    def in_joints(self) -> bool:
        """Whether the values are joint angles."""
        return isinstance(self, JointPlan)

    def __post_init__(self) -> None:
        if self.rates is not None and self.rates.shape != self.values.shape:
            raise PlanError("positions and velocities differ in their number of candidates")
        if self.start_s is not None and not np.isfinite(self.start_s):
            raise PlanError("the start time is not finite")
        values = self.values
        times_s = self.times_s
        speeds = abs(values[1:] - values[:-1]).max((1, 2), initial=0) / (times_s[1:] - times_s[:-1])
        if (speeds > _MAX_SPEED).any():
            point = np.argmax(speeds > _MAX_SPEED) + 1
            raise PlanError(f"no robot reaches point {point} in time; are the units SI?")

    @classmethod
    def cartesian(
        cls,
        times_s: ArrayLike,
        poses: ArrayLike,
        twists: ArrayLike | None = None,
        start_s: float | None = None,
    ) -> PosePlan:
        """Return a plan for the frame that the robot reports.

        Args:
            times_s: `[point]`, rising, in seconds after the start.
            poses: `[point, 7]` or `[candidate, point, 7]`: xyz xyzw in the robot's frame.
            twists: Of the same shape with 6 columns: linear, then angular, in the robot's frame.
            start_s: On the robot's clock. None starts the plan at the newest robot sample.

        Raises:
            PlanError: A shape is wrong, or a value is not finite or beyond any robot.
        """
        times = _times(times_s)
        values = _array("poses", poses, len(times), POSE_SIZE)
        rates = None
        wrong = abs(np.linalg.norm(values[..., 3:], axis=-1) - 1) > 0.1
        if wrong.any():
            raise PlanError(f"the quaternion at point {np.argwhere(wrong)[0][0]} is not unit")
        values[..., 3:] = rotations.continuous(rotations.unit(values[..., 3:]))
        if twists is not None:
            twist = _array("twists", twists, len(times), 6)
            if twist.shape[1] != values.shape[1]:
                raise PlanError("poses and twists differ in their number of candidates")
            # q̇ = (ω / 2) q.
            spin = np.concatenate([twist[..., 3:] / 2, np.zeros_like(twist[..., :1])], -1)
            rates = np.concatenate([twist[..., :3], rotations.multiply(spin, values[..., 3:])], -1)
        return PosePlan(times, start_s, values, rates, batched=np.ndim(poses) == 3)

    @classmethod
    def joints(
        cls,
        times_s: ArrayLike,
        positions: ArrayLike,
        velocities: ArrayLike | None = None,
        start_s: float | None = None,
    ) -> JointPlan:
        """Return a plan for the arm's joints, in the arm's order.

        Args:
            times_s: `[point]`, rising, in seconds after the start.
            positions: `[point, joint]` or `[candidate, point, joint]`, in rad.
            velocities: Of the same shape, in rad/s.
            start_s: On the robot's clock. None starts the plan at the newest robot sample.

        Raises:
            PlanError: A shape is wrong, or a value is not finite or beyond any robot.
        """
        times = _times(times_s)
        values = _array("joint positions", positions, len(times), *JOINT_COUNTS)
        if abs(values).max() > 2 * np.pi:
            raise PlanError("joint positions exceed a full turn; are they in radians?")
        rates = None
        if velocities is not None:
            rates = _array("velocities", velocities, len(times), values.shape[2])
        return JointPlan(times, start_s, values, rates, batched=np.ndim(positions) == 3)

    def starting_at(self: _SomePlan, start_s: float) -> _SomePlan:
        """Return the same waypoints with another start."""
        return replace(self, start_s=start_s)


@dataclass(frozen=True)
class PosePlan(Plan):
    """A plan whose values are poses of the frame that the robot reports."""


@dataclass(frozen=True)
class JointPlan(Plan):
    """A plan whose values are joint angles."""

    @property
    def joint_count(self) -> int:
        """The number of joints that it moves."""
        return int(self.values.shape[2])

    def require_joints_of(self, arm: Arm) -> None:
        """Raise `PlanError` unless it has as many joints as the arm."""
        if self.joint_count != arm.joint_count:
            raise PlanError(
                f"it has {self.joint_count} joints, but the {arm.name} has {arm.joint_count}"
            )

    def at_speed(self, scale: float) -> JointPlan:
        """Return the same path, as a controller runs it at this fraction of its speed."""
        return replace(
            self,
            times_s=self.times_s / scale,
            rates=None if self.rates is None else scale * self.rates,
            second_rates=None if self.second_rates is None else scale**2 * self.second_rates,
        )

    def as_controller_runs_it(self, accelerations: ArrayLike | None) -> JointPlan:
        """Return it linear, cubic with velocities, or quintic with accelerations too."""
        if self.rates is None or accelerations is None:
            return replace(self, linear=self.rates is None)
        second_rates = _array("accelerations", accelerations, len(self.times_s), self.joint_count)
        return replace(self, second_rates=second_rates)


def quintic_plan(times_s: Array, joints: Array) -> JointPlan:
    """Return the joint plan through `joints[derivative 0..2, point, joint]`."""
    positions, velocities, accelerations = joints[:, :, None]
    return JointPlan(
        times_s=times_s,
        start_s=None,
        values=positions,
        rates=velocities,
        batched=False,
        second_rates=accelerations,
    )


def rounded_for_a_goal(joints: Array) -> Array:
    """Return `joints[derivative 0..2, point, joint]` with the decimals that a goal file has."""
    columns = zip(joints, _GOAL_DECIMALS, strict=True)
    return np.array([values.round(decimals) for values, decimals in columns])


def one_after_another(plans: Sequence[JointPlan]) -> JointPlan:
    """Return joint plans as one. It has only the derivatives that all of them have."""
    times_s = [plans[0].times_s]
    kept_rows = [slice(None)]
    end_s = plans[0].times_s[-1]
    for plan in plans[1:]:
        # A later part starts with the point at which the one before it ends.
        if plan.times_s[0] == 0:
            kept_rows.append(slice(1, None))
        else:
            kept_rows.append(slice(None))
        times_s.append(end_s + plan.times_s[kept_rows[-1]])
        end_s += plan.times_s[-1]

    def column(field: str) -> Array | None:
        parts = [getattr(plan, field) for plan in plans]
        if any(part is None for part in parts):
            return None
        return np.concatenate([part[rows, 0] for part, rows in zip(parts, kept_rows, strict=True)])

    positions = column("values")
    assert positions is not None
    whole = Plan.joints(np.concatenate(times_s), positions, column("rates"), plans[0].start_s)
    return whole.as_controller_runs_it(column("second_rates"))
