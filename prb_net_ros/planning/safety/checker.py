"""The check that every joint motion passes before it is written, published or sent.

It interpolates the waypoints as the joint trajectory controller does. It shares no interpolation
code with what makes the motions, so that a fault there cannot hide itself.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.interpolate import BPoly, PPoly

from prb_net_ros.arm.arm import Arm
from prb_net_ros.arm.plan import JointPlan
from prb_net_ros.common.errors import PlanError
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.planning.safety.arm_motion import ArmMotion
from prb_net_ros.planning.safety.limits import Limit

# A Franka takes a command this often.
CONTROL_PERIOD_S = 0.001
# A step in speed up to this passes for smooth. MoveIt's first points have up to 0.002 rad/s.
MAX_SPEED_STEP_RAD_S = 0.005
# The arm is at a goal's start if no joint is further from it. MoveIt allows the same.
START_TOLERANCE_RAD = 0.01
# Under the drivers' gains, the arm answers a step in speed within this time: inertia over damping.
_RESPONSE_S = 0.05
_MIN_SAMPLES_A_SEGMENT = 4
_SAMPLES_A_CHUNK = 20_000
# A value that is exactly at its limit may come out this much over it.
ROUNDING = 1e-6


class Breach(NamedTuple):
    """The worst moment of one broken limit. `limit` is None for a step between two segments."""

    time_s: float
    usage: float
    text: str
    limit: Limit | None

    def __str__(self) -> str:
        return f"at {self.time_s:.2f} s, {self.text}"


def with_lead_in(plan: JointPlan, start_rad: Array) -> JointPlan:
    """Return a plan whose first point is late, led in from rest at `start_rad` at time 0."""

    def led_in(values: Array | None, first: Array) -> Array | None:
        return None if values is None else np.concatenate([first[None, None], values])

    still = np.zeros_like(start_rad)
    return JointPlan(
        times_s=np.append(0.0, plan.times_s),
        start_s=plan.start_s,
        values=np.concatenate([start_rad[None, None], plan.values]),
        rates=led_in(plan.rates, still),
        batched=False,
        second_rates=led_in(plan.second_rates, still),
        linear=plan.linear,
    )


def controller_spline(plan: JointPlan) -> PPoly:
    """Return the joints over time: linear, cubic with velocities, quintic with accelerations too.

    Each segment is a Bézier curve of degree n over the time h. Its k-th difference of control
    points at either end is the k-th derivative there, times hᵏ (n − k)! / n!.
    """
    positions = plan.values[:, 0]
    first = positions[:-1]
    last = positions[1:]
    steps_s = np.diff(plan.times_s)[:, None]
    if plan.rates is None:
        points = [first, last]
    elif plan.second_rates is None:
        rates = plan.rates[:, 0]
        points = [first, first + rates[:-1] * steps_s / 3, last - rates[1:] * steps_s / 3, last]
    else:
        rates = plan.rates[:, 0]
        accelerations = plan.second_rates[:, 0]
        leaving = rates[:-1] * steps_s / 5
        arriving = rates[1:] * steps_s / 5
        points = [
            first,
            first + leaving,
            first + 2 * leaving + accelerations[:-1] * steps_s**2 / 20,
            last - 2 * arriving + accelerations[1:] * steps_s**2 / 20,
            last - arriving,
            last,
        ]
    # Measured from each segment's start, short segments lose no digits in their derivatives.
    spline = PPoly.from_bernstein_basis(BPoly(np.array(points) - first, plan.times_s))
    spline.c[-1] += first
    return spline


def _just_before(times_s: Array) -> Array:
    return np.nextafter(times_s, -math.inf)


def sample_times_s(waypoints_s: Array) -> Array:
    """Return times a control period apart or closer, with both ends of every segment."""
    counts = np.ceil(np.diff(waypoints_s) / CONTROL_PERIOD_S)
    ends = np.append(0, np.cumsum(np.maximum(counts, _MIN_SAMPLES_A_SEGMENT)))
    inside_s = np.interp(np.arange(ends[-1]), ends, waypoints_s)
    return np.union1d(inside_s, _just_before(waypoints_s[1:]))


def steps(spline: PPoly, order: int) -> Array:
    """Return a derivative's jump at each `[waypoint, joint]`, from rest before to rest after."""
    still = np.zeros((1, spline.c.shape[2]))
    before = np.vstack([still, spline(_just_before(spline.x[1:]), order)])
    after = np.vstack([spline(spline.x[:-1], order), still])
    return np.asarray(abs(after - before))


def _step_breaches(spline: PPoly, arm: Arm) -> Iterator[Breach]:
    allowed_steps = (
        (1, "speed", "rad/s", np.full(arm.joint_count, MAX_SPEED_STEP_RAD_S)),
        (2, "acceleration", "rad/s²", arm.jerk_rad_s3 * CONTROL_PERIOD_S),
    )
    for order, quantity, unit, allowed in allowed_steps:
        sizes = steps(spline, order)
        point, joint = np.unravel_index(np.argmax(sizes / allowed), sizes.shape)
        size = sizes[point, joint]
        if size > allowed[joint]:
            text = f"the {quantity} of joint {joint + 1} steps by {size:.3g} {unit}"
            yield Breach(float(spline.x[point]), float(size / allowed[joint]), text, None)


def worst_jolt(spline: PPoly, arm: Arm) -> Breach | None:
    """Return the worst change of speed that the arm cannot follow within its acceleration limits.

    That is |v(t + T) − v(t)| > limit · T, for the arm's response time T. It bounds one step in
    speed, and also many small ones in quick succession.
    """
    times_s = sample_times_s(spline.x)
    times_s = np.concatenate([times_s - _RESPONSE_S, times_s])

    def speeds_rad_s(at_s: Array) -> Array:
        """The spline is NaN outside the goal, where the arm rests."""
        return np.nan_to_num(spline(at_s, 1, extrapolate=False))

    changes_rad_s = abs(speeds_rad_s(times_s + _RESPONSE_S) - speeds_rad_s(times_s))
    allowed_rad_s = arm.acceleration_rad_s2 * _RESPONSE_S + MAX_SPEED_STEP_RAD_S
    usage = changes_rad_s / allowed_rad_s
    row, joint = np.unravel_index(np.argmax(usage), usage.shape)
    if usage[row, joint] <= 1:
        return None
    text = (
        f"the speed of joint {joint + 1} steps by {changes_rad_s[row, joint]:.3g} rad/s within "
        f"{1e3 * _RESPONSE_S:g} ms, and its acceleration limit allows {allowed_rad_s[joint]:.2g}"
    )
    return Breach(float(times_s[row] + _RESPONSE_S), float(usage[row, joint]), text, None)


def _limit_breaches(spline: PPoly, arm: Arm, limits: Sequence[Limit]) -> list[Breach]:
    worst: dict[int, Breach] = {}
    all_times_s = sample_times_s(spline.x)
    for first in range(0, len(all_times_s), _SAMPLES_A_CHUNK):
        times_s = all_times_s[first : first + _SAMPLES_A_CHUNK]
        joints = np.array([spline(times_s, order) for order in range(3)])
        motion = ArmMotion.of(arm, joints, spline(times_s, 3))
        for index, limit in enumerate(limits):
            usage = np.nan_to_num(limit.usage(motion), nan=math.inf)
            row, column = np.unravel_index(np.argmax(usage), usage.shape)
            peak = float(usage[row, column])
            to_exceed = worst[index].usage if index in worst else 1 + ROUNDING
            if peak > to_exceed:
                text = limit.describe(motion[row], int(column))
                worst[index] = Breach(float(times_s[row]), peak, text, limit)
    return [worst[index] for index in sorted(worst)]


def check(plan: JointPlan, arm: Arm, limits: Sequence[Limit]) -> list[Breach]:
    """Return the breaches of a joint plan, for an arm that is at rest at its first point.

    They come in the order of `limits`, and the steps come last. No breach means that it is safe.
    """
    if len(plan.times_s) == 1:
        raise PlanError("a single point is no motion that can be checked; give the start pose too")
    spline = controller_spline(plan)
    return [*_limit_breaches(spline, arm, limits), *_step_breaches(spline, arm)]
