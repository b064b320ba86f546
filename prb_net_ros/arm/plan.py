"""Plans: where the robot is going to move."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from prb_net_ros.arm.arm import JOINTS
from prb_net_ros.common.errors import PlanError
from prb_net_ros.geometry import rotations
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


def _array(name: str, values: ArrayLike, points: int, width: int) -> Array:
    """Return the values as a checked array `[point, candidate, width]`."""
    try:
        array = np.array(values, float)
    except (ValueError, TypeError) as error:
        raise PlanError(f"{name} are not an array of numbers") from error
    if array.ndim not in (2, 3) or array.shape[-2:] != (points, width) or not array.size:
        raise PlanError(f"{name} have shape {array.shape}, not ([candidates,] {points}, {width})")
    usable = abs(array) < 1e3
    if not usable.all():
        raise PlanError(f"{name} are NaN or huge at point {np.argwhere(~usable)[0][-2]}")
    return array.reshape(-1, points, width).swapaxes(0, 1)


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

    Build one with `cartesian` or `joints`. Give the values a leading axis to hold a batch of
    candidates with the same times.

    Attributes:
        values: `[point, candidate, 7]`: joint angles, or poses as xyz xyzw.
        rates: Their first derivatives, if they were given.
        in_joints: Whether the values are joint angles.
        batched: Whether the plan was given with an axis of candidates.
        second_rates: The second derivatives, if they were given.
        linear: Whether the points are joined by straight lines, as a controller joins positions.
    """

    times_s: Array
    start_s: float | None
    values: Array
    rates: Array | None
    in_joints: bool
    batched: bool
    second_rates: Array | None = None
    linear: bool = False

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
    ) -> Plan:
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
        values = _array("poses", poses, len(times), 7)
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
        return cls(times, start_s, values, rates, in_joints=False, batched=np.ndim(poses) == 3)

    @classmethod
    def joints(
        cls,
        times_s: ArrayLike,
        positions: ArrayLike,
        velocities: ArrayLike | None = None,
        start_s: float | None = None,
    ) -> Plan:
        """Return a plan for the arm's joints 1 to 7.

        Args:
            times_s: `[point]`, rising, in seconds after the start.
            positions: `[point, 7]` or `[candidate, point, 7]`, in rad.
            velocities: Of the same shape, in rad/s.
            start_s: On the robot's clock. None starts the plan at the newest robot sample.

        Raises:
            PlanError: A shape is wrong, or a value is not finite or beyond any robot.
        """
        times = _times(times_s)
        values = _array("joint positions", positions, len(times), JOINTS)
        if abs(values).max() > 2 * np.pi:
            raise PlanError("joint positions exceed a full turn; are they in radians?")
        rates = None if velocities is None else _array("velocities", velocities, len(times), JOINTS)
        return cls(times, start_s, values, rates, in_joints=True, batched=np.ndim(positions) == 3)

    def as_controller_runs_it(self, accelerations: ArrayLike | None) -> Plan:
        """Linear between positions, cubic with velocities, quintic with accelerations too."""
        if self.rates is None or accelerations is None:
            return replace(self, linear=self.rates is None)
        return replace(
            self, second_rates=_array("accelerations", accelerations, len(self.times_s), JOINTS)
        )

    def starting_at(self, start_s: float) -> Plan:
        """The same waypoints with another start."""
        return replace(self, start_s=start_s)


def quintic_plan(times_s: Array, joints: Array) -> Plan:
    """Return the joint plan through `joints[derivative 0..2, point, joint]`."""
    positions, velocities, accelerations = joints[:, :, None]
    return Plan(
        times_s=times_s,
        start_s=None,
        values=positions,
        rates=velocities,
        in_joints=True,
        batched=False,
        second_rates=accelerations,
    )


def rounded_for_a_goal(joints: Array) -> Array:
    """Return `joints[derivative 0..2, point, joint]` with the decimals that a goal file has."""
    columns = zip(joints, _GOAL_DECIMALS, strict=True)
    return np.array([values.round(decimals) for values, decimals in columns])


def one_after_another(plans: Sequence[Plan]) -> Plan:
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
