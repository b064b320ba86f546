"""From a plan's waypoints to a course, as a controller would get there."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline

from prb_net_ros.base_motion.plan import Plan
from prb_net_ros.base_motion.trajectory import JointTrajectory, Trajectory, with_derivatives
from prb_net_ros.geometry.poses import Floats
from prb_net_ros.geometry.rotations import Array

# Waypoints further apart than this are goals to stop at, not samples of a longer motion.
_SPARSE_S = 0.15
_JOINT_STEP_S, _FEW_POINTS = 0.02, 32
LEAD_IN_S = 0.01


class RobotState(NamedTuple):
    """The robot at `time_s`. `pose` and `joints` hold the value, then its rate."""

    time_s: float
    pose: Array
    joints: Array | None
    tool: Floats


def _hermite(times_s: Array, *orders: Array) -> Array:
    """`PPoly` coefficients of the lowest degree that meets all given derivatives at both ends."""
    h = np.diff(times_s)[:, None, None]
    p, slope = orders[0][:-1], np.diff(orders[0], axis=0) / h
    if len(orders) == 1:
        return np.stack([slope, p])
    v, next_v = orders[1][:-1], orders[1][1:]
    if len(orders) == 2:
        return np.stack([(v + next_v - 2 * slope) / h**2, (3 * slope - 2 * v - next_v) / h, v, p])
    a, next_a = orders[2][:-1], orders[2][1:]
    fifth = (6 * slope - 3 * (v + next_v) + (next_a - a) * h / 2) / h**4
    fourth = (-15 * slope + 8 * v + 7 * next_v + (1.5 * a - next_a) * h) / h**3
    third = (10 * slope - 6 * v - 4 * next_v + (next_a - 3 * a) * h / 2) / h**2
    return np.stack([fifth, fourth, third, a / 2, v, p])


def _spline(times_s: Array, values: Array, first_rate: Array) -> Array:
    """With sparse waypoints, it sets off at `first_rate` and ends at rest."""
    steps_s, rates = np.diff(times_s)[[0, -1]], (first_rate, 0 * first_rate)
    ends = [
        (1, rate) if step_s > _SPARSE_S or len(times_s) < 4 else "not-a-knot"
        for step_s, rate in zip(steps_s, rates, strict=True)
    ]
    return with_derivatives(CubicSpline(times_s, values, bc_type=ends).c)


@lru_cache(maxsize=4)
def _unit_splines(times_s: tuple[float, ...]) -> Array:
    """A spline is linear in its values and first rate, and a planner keeps its waypoints' times."""
    units = np.eye(len(times_s) + 1)
    return _spline(np.array(times_s), units[:-1], units[-1])


def _pieces(plan: Plan, now_s: float, here: Array | None) -> tuple[Array, Array]:
    """Knots and coefficients through the waypoints, leading in from `here` (value, rate)."""
    times_s, orders = (
        plan.times_s,
        [x for x in (plan.values, plan.rates, plan.accelerations) if x is not None],
    )
    first_rate = np.zeros_like(plan.values[0])
    if here is not None and times_s[0] > now_s - 0.002:
        start = np.zeros((3, *first_rate.shape))
        start[:2] = here[:, None]
        if not plan.in_joints:
            start[:, (start[0, :, 3:] * plan.values[0, :, 3:]).sum(-1) < 0, 3:] *= -1
        first_rate = start[1]
        if times_s[0] > now_s + LEAD_IN_S:
            times_s = np.append(now_s, times_s)
            orders = [np.concatenate([start[k, None], x]) for k, x in enumerate(orders)]
    if len(times_s) == 1:
        times_s, orders = np.append(times_s - 1, times_s), [np.repeat(orders[0], 2, 0)]
    if len(orders) > 1 or plan.linear:
        return times_s, with_derivatives(_hermite(times_s, *orders))
    (values,) = orders
    if len(times_s) > _FEW_POINTS:
        return times_s, _spline(times_s, values, first_rate)
    unit = _unit_splines(tuple(times_s.tolist()))
    given = np.concatenate([values, first_rate[None]]).reshape(len(values) + 1, -1)
    pieces = unit.reshape(-1, len(given)).dot(given)
    return times_s, pieces.reshape(*unit.shape[:-1], *first_rate.shape)


def interpolate(plan: Plan, state: RobotState) -> Trajectory:
    """For a robot that is where `state` says."""
    start_s = state.time_s if plan.start_s is None else plan.start_s
    knots_s, pieces = _pieces(
        plan, state.time_s - start_s, state.joints if plan.in_joints else state.pose
    )
    if not plan.in_joints:
        return Trajectory(start_s, knots_s, pieces, plan.linear)
    trajectory = JointTrajectory(start_s, knots_s, pieces, plan.linear)
    trajectory.tool = state.tool
    if plan.batched and state.joints is not None:
        return trajectory
    # A plan that is asked for again and again goes through the kinematics once, densely.
    times_s = np.linspace(
        trajectory.first_s, trajectory.last_s, int(np.ptp(knots_s) / _JOINT_STEP_S) + 4
    )
    values, rates, _ = trajectory.at_own(times_s)
    dense = Plan(times_s, start_s, values, rates, False, plan.batched, None, plan.linear)
    return interpolate(dense, state)
