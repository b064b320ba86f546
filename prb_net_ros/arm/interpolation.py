"""Interpolating a plan's waypoints as a controller does."""

from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline

from prb_net_ros.arm.arm import Arm
from prb_net_ros.arm.plan import JointPlan, Plan, PosePlan
from prb_net_ros.arm.trajectory import (
    JointTrajectory,
    PolynomialTrajectory,
    Trajectory,
    WindowedTrajectory,
    with_derivatives,
)
from prb_net_ros.geometry import poses
from prb_net_ros.geometry.pose_distance import distance_m
from prb_net_ros.geometry.poses import Floats
from prb_net_ros.geometry.rotations import Array

# Waypoints further apart than this are goals to stop at, not samples of a longer motion.
_SPARSE_S = 0.15
# A joint plan's poses are computed this far apart. Cubics between them err by micrometres.
_JOINT_STEP_S = 0.02
# Up to this many waypoints, a spline is a product with a cached matrix.
_FEW_POINTS = 32
# A first waypoint later than this is approached from the robot's present state.
LEAD_IN_S = 0.01
# A plan beyond either size would take over 2 ms to interpolate whole, so it is done in windows.
_LONG_S = 15.0
_MANY_POINTS = 1000
# In a window, waypoints are thinned to this step, which is the trajectory controller's own.
_THINNED_S = 0.01
# A spline's end condition fades by 0.27 per waypoint, so this many beyond a window hide it.
_MARGIN_POINTS = 12
# A soft arm under a heavy rod is this far from its command. A radian counts as half a metre.
_MAX_SAG_M = 0.04


class RobotState(NamedTuple):
    """The robot at `time_s`. `pose` and `joints` hold the value, then its rate.

    `may_sag` says that the arm is known to give way, and so stands a little beside its command.
    """

    time_s: float
    pose: Array
    joints: Array | None
    tool: Floats
    arm: Arm
    may_sag: bool = False


def _hermite(times_s: Array, *orders: Array) -> Array:
    """`PPoly` coefficients of the lowest degree that meets all given derivatives at both ends.

    Each piece lasts h, and starts at the position p with the velocity v and the acceleration a.
    """
    h = np.diff(times_s)[:, None, None]
    p = orders[0][:-1]
    slope = np.diff(orders[0], axis=0) / h
    if len(orders) == 1:
        return np.stack([slope, p])
    v = orders[1][:-1]
    next_v = orders[1][1:]
    if len(orders) == 2:
        third = (v + next_v - 2 * slope) / h**2
        second = (3 * slope - 2 * v - next_v) / h
        return np.stack([third, second, v, p])
    a = orders[2][:-1]
    next_a = orders[2][1:]
    fifth = (6 * slope - 3 * (v + next_v) + (next_a - a) * h / 2) / h**4
    fourth = (-15 * slope + 8 * v + 7 * next_v + (1.5 * a - next_a) * h) / h**3
    third = (10 * slope - 6 * v - 4 * next_v + (next_a - 3 * a) * h / 2) / h**2
    return np.stack([fifth, fourth, third, a / 2, v, p])


def _spline(times_s: Array, values: Array, first_rate: Array) -> Array:
    """Return a cubic spline. With sparse waypoints, it starts at `first_rate` and ends at rest."""
    steps_s = np.diff(times_s)[[0, -1]]
    rates = (first_rate, 0 * first_rate)
    ends: list[object] = []
    for step_s, rate in zip(steps_s, rates, strict=True):
        if step_s > _SPARSE_S or len(times_s) < 4:
            # SciPy's notation for a given first derivative.
            ends.append((1, rate))
        else:
            ends.append("not-a-knot")
    return with_derivatives(CubicSpline(times_s, values, bc_type=ends).c)


@lru_cache(maxsize=4)
def _unit_splines(times_s: tuple[float, ...]) -> Array:
    """A spline is linear in its values and first rate, and a planner keeps its waypoints' times."""
    units = np.eye(len(times_s) + 1)
    return _spline(np.array(times_s), units[:-1], units[-1])


def _pieces(plan: Plan, now_s: float, here: Array | None) -> tuple[Array, Array]:
    """Knots and coefficients through the waypoints, leading in from `here` (value, rate)."""
    times_s = plan.times_s
    orders = [x for x in (plan.values, plan.rates, plan.second_rates) if x is not None]
    first_rate = np.zeros_like(plan.values[0])
    if here is not None and times_s[0] > now_s - 0.002:
        start = np.zeros((3, *first_rate.shape))
        start[:2] = here[:, None]
        if not plan.in_joints:
            # q and −q are one rotation, so the start takes each candidate's sign.
            is_opposite = (start[0, :, 3:] * plan.values[0, :, 3:]).sum(-1) < 0
            start[:, is_opposite, 3:] *= -1
        first_rate = start[1]
        if times_s[0] > now_s + LEAD_IN_S:
            times_s = np.append(now_s, times_s)
            orders = [np.concatenate([start[k, None], x]) for k, x in enumerate(orders)]
    if len(times_s) == 1:
        times_s = np.append(times_s - 1, times_s)
        orders = [np.repeat(orders[0], 2, 0)]
    if len(orders) > 1 or plan.linear:
        return times_s, with_derivatives(_hermite(times_s, *orders))
    (values,) = orders
    if len(times_s) > _FEW_POINTS:
        return times_s, _spline(times_s, values, first_rate)
    unit = _unit_splines(tuple(times_s.tolist()))
    given = np.concatenate([values, first_rate[None]]).reshape(len(values) + 1, -1)
    pieces = unit.reshape(-1, len(given)).dot(given)
    return times_s, pieces.reshape(*unit.shape[:-1], *first_rate.shape)


def cubic_through(times_s: Array, values: Array, rates: Array) -> Trajectory:
    """Return the cubics through `values[time, candidate, ...]`, at times of our clock."""
    progress_s = times_s - times_s[0]
    coefficients = with_derivatives(_hermite(progress_s, values, rates))
    return PolynomialTrajectory(float(times_s[0]), progress_s, coefficients, abrupt=False)


def waypoint_trajectory(plan: Plan, start_s: float, now_s: float, here: Array | None) -> Trajectory:
    """Return the polynomial through the plan's own values, whether poses or joint angles."""
    return PolynomialTrajectory(start_s, *_pieces(plan, now_s - start_s, here), plan.linear)


def _window(
    plan: Plan,
    state: RobotState,
    start_s: float,
    span_s: tuple[float, float] | None,
    leads_in: bool,
) -> Trajectory:
    here = None
    if leads_in:
        here = state.joints if plan.in_joints else state.pose
    trajectory = waypoint_trajectory(plan, start_s, state.time_s, here)
    if not plan.in_joints:
        return trajectory
    joints = trajectory
    trajectory = JointTrajectory(joints, state.arm, state.tool)
    if plan.batched and state.joints is not None:
        return trajectory
    # A plan that is asked for again and again goes through the kinematics once, densely.
    first_s, last_s = span_s or (trajectory.first_s, trajectory.last_s)
    first_s = min(max(first_s, trajectory.first_s), last_s - 1e-3)
    times_s = np.linspace(first_s, last_s, int((last_s - first_s) / _JOINT_STEP_S) + 4)
    values, rates, _ = trajectory.at_progress(times_s)
    dense = PosePlan(times_s, start_s, values, rates, plan.batched, linear=plan.linear)
    near = leads_in and first_s <= trajectory.first_s
    trajectory = waypoint_trajectory(dense, start_s, state.time_s, state.pose if near else None)
    trajectory.joints = joints
    return trajectory


def _thinned(plan: Plan, first: int, last: int) -> Plan:
    bins = np.floor(plan.times_s[first:last] / _THINNED_S + 1e-6)
    starts_a_bin = np.diff(bins, prepend=-np.inf) > 0
    # The last point is always kept.
    starts_a_bin[-1] = True
    kept = first + np.flatnonzero(starts_a_bin)
    rates = None if plan.rates is None else plan.rates[kept]
    accelerations = None if plan.second_rates is None else plan.second_rates[kept]
    times_s = plan.times_s[kept]
    values = plan.values[kept]
    return replace(plan, times_s=times_s, values=values, rates=rates, second_rates=accelerations)


def _as_commanded(plan: Plan, state: RobotState) -> RobotState:
    """Return the state at the plan's first point, if the arm only sags away from that."""
    if not (state.may_sag and plan.in_joints) or plan.batched or plan.times_s[0] > LEAD_IN_S:
        return state
    first_rad = plan.values[0, 0]
    pose = np.array(poses.compose(state.arm.flange_pose(first_rad), state.tool))
    if distance_m(pose, state.pose[0]) > _MAX_SAG_M:
        return state
    at_rest = np.zeros_like(first_rad)
    return state._replace(pose=np.array([pose, 0 * pose]), joints=np.array([first_rad, at_rest]))


def interpolate(plan: Plan, state: RobotState) -> Trajectory:
    """Return the reported frame's motion under `plan`, for a robot that is now in `state`."""
    if isinstance(plan, JointPlan):
        plan.require_joints_of(state.arm)
    state = _as_commanded(plan, state)
    start_s = state.time_s if plan.start_s is None else plan.start_s
    times_s = plan.times_s
    first_s = float(times_s[0])
    now_s = state.time_s - start_s
    if first_s > now_s + LEAD_IN_S:
        first_s = now_s
    if plan.batched or (times_s[-1] - first_s < _LONG_S and len(times_s) < _MANY_POINTS):
        return _window(plan, state, start_s, None, True)

    def build(from_s: float, until_s: float) -> Trajectory:
        first, last = times_s.searchsorted([from_s, until_s]).tolist()
        first = max(first - _MARGIN_POINTS, 0)
        last = min(last + _MARGIN_POINTS, len(times_s))
        return _window(_thinned(plan, first, last), state, start_s, (from_s, until_s), first == 0)

    def build_joints(from_s: float, until_s: float) -> Trajectory:
        joints = build(from_s, until_s).joints
        assert joints is not None
        return joints

    span_s = first_s, float(times_s[-1])
    trajectory = WindowedTrajectory(start_s, span_s, plan.linear, build)
    if plan.in_joints:
        trajectory.joints = WindowedTrajectory(start_s, span_s, plan.linear, build_joints)
    return trajectory
