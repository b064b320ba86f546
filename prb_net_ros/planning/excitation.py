"""Smooth, rich joint trajectories inside the arm's limits."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from prb_net_ros.arm.arm import Arm
from prb_net_ros.arm.known_arms import DEFAULT_ARM
from prb_net_ros.arm.plan import MAX_POINTS, JointPlan, quintic_plan, rounded_for_a_goal
from prb_net_ros.common.errors import SettingError
from prb_net_ros.geometry.motion import CHUNK_ROWS, Motion
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.messages.goals import format_goal
from prb_net_ros.planning.safety.arm_motion import ArmMotion
from prb_net_ros.planning.safety.checker import check, with_lead_in
from prb_net_ros.planning.safety.limits import JointRange, Limit, arm_limits, peak_usage
from prb_net_ros.recordings.table import write_table

# The fraction of every speed and acceleration limit that is used, and the distance kept from the
# position limits. Both leave room for a controller's overshoot.
_LIMIT_FRACTION = 0.8
_MARGIN_RAD = 0.05
# Tones for each joint: enough to put some near any rod's resonance.
_TONES = 6
# Random phases are drawn up to this, a little over a turn. Another value would change each seed's.
_PHASES_RAD = 7
# The motion rests this long at each end, and its tones and its sweep fade in over these times.
_REST_S = 1.0
_RAMP_S = 2.0
_SWEEP_RAMP_S = 4.0
# The sweep is far slower than any rod, and still makes two turns or more in half a minute.
_SWEEP_HZ = (0.05, 0.13)
# Short moves take these times, so that between them they ring rods from 0.5 to 10 Hz. Each pause
# holds two periods of the slowest. All are multiples of a goal's 0.1 s between points.
_MOVES_S = (0.4, 0.3, 0.6, 0.3)
_PAUSE_S = 4.6
# A move to a tilted rest is so slow that any rod hardly swings, and the pause holds two periods.
_TO_A_REST_S = 5.0
_AT_A_REST_S = 5.0
# Quintics through a table's rows this far apart give its motion, and an hour of them fits memory.
_CHECKED_STEP_S = 0.02


@dataclass
class JointSamples:
    """Joint angles, rates and accelerations as `[derivative, time, joint]`."""

    time_s: Array
    joints: Array
    arm: Arm
    limits: Sequence[Limit]

    def flange(self) -> Motion:
        """The flange's motion."""
        return Motion.through(self.time_s, self.arm.flange_poses(self.joints[0]))

    def scaled(self, factor: float) -> "JointSamples":
        """Return the trajectory with every excursion from the start multiplied by `factor`."""
        joints = self.joints * factor
        joints[0] += (1 - factor) * self.joints[0, 0]
        return replace(self, joints=joints)

    def limit_usage(self) -> float:
        """Return the largest fraction of any limit on speed, acceleration or jerk that is used."""
        jerk_rad_s3 = np.gradient(self.joints[2], self.time_s, axis=0)
        usage = 0.0
        for first in range(0, len(self.time_s), CHUNK_ROWS):
            rows = slice(first, first + CHUNK_ROWS)
            motion = ArmMotion.of(self.arm, self.joints[:, rows], jerk_rad_s3[rows])
            for order in (1, 2, 3):
                usage = max(usage, float(peak_usage(self.limits, motion, order).max()))
        return usage

    def _checked(self, plan: JointPlan) -> JointPlan:
        """Return the plan, which a controller must be able to run from rest at the start."""
        as_run = plan if plan.times_s[0] == 0 else with_lead_in(plan, self.joints[0, 0])
        if breaches := check(as_run, self.arm, self.limits):
            raise SettingError(f"the motion is not safe, so nothing was written: {breaches[0]}")
        return plan

    def write(self, path: Path) -> None:
        """Write a CSV of t, q, dq and ddq."""
        every = max(round(_CHECKED_STEP_S / self.time_s[1]), 1)
        rows = np.union1d(np.arange(0, len(self.time_s), every), len(self.time_s) - 1)
        self._checked(quintic_plan(self.time_s[rows], self.joints[:, rows]))
        numbers = range(1, self.arm.joint_count + 1)
        names = ["t", *(f"{kind}_{number}" for kind in ("q", "dq", "ddq") for number in numbers)]
        write_table(path, names, np.column_stack([self.time_s.round(6), *self.joints]))

    def as_goal(self, joint_names: Sequence[str], step_s: float) -> str:
        """A `FollowJointTrajectory` goal in YAML. The controller joins its points by quintics."""
        every = round(step_s / self.time_s[1])
        count = len(self.time_s)
        # Without a point at 0 s, the controller leads in from where the arm really stands.
        rows = sorted({*range(every, count - every // 2, every), count - 1})
        if len(rows) > MAX_POINTS:
            raise SettingError(
                f"the goal would have over {MAX_POINTS} points; lower --duration or --highest"
            )
        plan = quintic_plan(self.time_s[rows].round(3), rounded_for_a_goal(self.joints[:, rows]))
        return format_goal(joint_names, self._checked(plan))


def smooth_step(x: Array) -> Array:
    """Rise from 0 at x ≤ 0 to 1 at x ≥ 1, with three continuous derivatives."""
    x = np.clip(x, 0, 1)
    return np.asarray(x**4 * (35 - 84 * x + 70 * x**2 - 20 * x**3))


def _room_rad(start_rad: Array, limits: Sequence[Limit]) -> Array:
    """Return how far each joint may move either way."""
    room_rad = np.full(len(start_rad), np.inf)
    for limit in limits:
        if not isinstance(limit, JointRange):
            continue
        room_rad = np.min([room_rad, limit.upper_rad - start_rad, start_rad - limit.lower_rad], 0)
        if not (room_rad > _MARGIN_RAD).all():
            joint = int(np.argmin(room_rad > _MARGIN_RAD))
            raise SettingError(
                f"joint {joint + 1} starts at {start_rad[joint]:g} rad, at or past its limit on "
                f"{limit.source}; robot.arm or robot.description names the arm"
            )
    return room_rad - _MARGIN_RAD


def within_limits(trajectory: JointSamples) -> JointSamples:
    """Return the trajectory itself if it is well within its limits, and else scaled down."""
    while (usage := trajectory.limit_usage()) > _LIMIT_FRACTION:
        trajectory = trajectory.scaled(max(0.99 * _LIMIT_FRACTION / usage, 0.1))
    return trajectory


def _scaled_curve(offsets: Callable[[Array], Array], time_s: Array, peak_rad: Array) -> Array:
    """Return `offsets` with their two derivatives, scaled so that each joint reaches its peak."""
    step_s = 1e-4
    before = offsets(time_s - step_s)
    now = offsets(time_s)
    after = offsets(time_s + step_s)
    rates = (after - before) / (2 * step_s)
    accelerations = (after - 2 * now + before) / step_s**2
    joints = np.stack([now, rates, accelerations])
    return np.asarray(joints * (peak_rad / abs(now).max(0)))


def _quintic(time_s: Array, start_s: float, duration_s: float) -> Array:
    """Return a minimum-jerk rise from 0 to 1 with its two derivatives, as `[derivative, time]`."""
    fraction = ((time_s - start_s) / duration_s).clip(0, 1)
    rise = np.polynomial.Polynomial([0, 0, 0, 10, -15, 6])
    return np.array([rise.deriv(order)(fraction) / duration_s**order for order in range(3)])


def moves_and_pauses(
    duration_s: float,
    amplitude_rad: float,
    step_s: float,
    seed: int = 0,
    start_rad: Sequence[float] | None = None,
    arm: Arm = DEFAULT_ARM,
    limits: Sequence[Limit] = (),
) -> JointSamples:
    """Return quick moves out and back in several directions, with pauses for the rod to ring."""
    limits = limits or arm_limits(arm)
    start = np.array(arm.ready_rad if start_rad is None else start_rad)
    count = arm.joint_count
    rng = np.random.default_rng(seed)
    time_s = np.arange(round(duration_s / step_s) + 1) * step_s
    reach_rad = np.minimum(amplitude_rad, _room_rad(start, limits))
    joints = np.zeros((3, len(time_s), count))
    first_s = _REST_S
    joints[0] = start
    # Orthogonal directions bend the rod both ways, however it is mounted.
    directions = np.linalg.qr(rng.normal(size=(count, count)))[0]
    for move_s, direction in zip(itertools.cycle(_MOVES_S), itertools.cycle(directions)):
        if first_s + 2 * move_s + _PAUSE_S + _REST_S > time_s[-1]:
            break
        back_s = first_s + move_s + _PAUSE_S
        shape = _quintic(time_s, first_s, move_s) - _quintic(time_s, back_s, move_s)
        pair = shape[..., None] * direction / abs(direction).max() * reach_rad
        pair[0] += start
        # Each pair is as large as the limits allow.
        joints += within_limits(JointSamples(time_s, pair, arm, limits)).joints
        joints[0] -= start
        first_s += 2 * (move_s + _PAUSE_S)
    if first_s == _REST_S:
        raise SettingError(f"short moves need a --duration of {_PAUSE_S + 3 * _REST_S:g} s or more")
    return JointSamples(time_s, joints, arm, limits)


def _rest_directions(count: int, joint_count: int) -> Array:
    """Return so many directions in the last three joints, which tilt a rod on any mount.

    They spiral over a sphere by the golden angle, so that any number of them is spread evenly.
    """
    heights = (2 * np.arange(count) + 1) / count - 1
    around_rad = np.pi * (3 - np.sqrt(5)) * np.arange(count)
    radii = np.sqrt(1 - heights**2)
    wrist = np.column_stack([radii * np.cos(around_rad), heights, radii * np.sin(around_rad)])
    # The last joint alone does not tilt a rod that hangs along it.
    wrist[:, :2] /= np.linalg.norm(wrist[:, :2], axis=1, keepdims=True)
    wrist[:, 2] /= 2
    return np.pad(wrist, ((0, 0), (joint_count - 3, 0)))


def with_rests(motion: JointSamples, count: int, tilt_rad: float) -> JointSamples:
    """Return the motion after slow moves to so many tilted poses, with a pause at each.

    They come first, while the rod does not swing yet. The wrist's joints move by up to `tilt_rad`.
    """
    if count == 0:
        return motion
    start_rad = motion.joints[0, 0]
    reach_rad = np.minimum(tilt_rad, _room_rad(start_rad, motion.limits))
    stops_rad = np.pad(_rest_directions(count, len(start_rad)) * reach_rad, ((1, 1), (0, 0)))
    step_s = motion.time_s[1]
    each_s = _TO_A_REST_S + _AT_A_REST_S
    total_s = _REST_S + count * each_s + _TO_A_REST_S
    time_s = step_s * np.arange(round(total_s / step_s) + 1)
    joints = np.zeros((3, len(time_s), len(start_rad)))
    joints[0] = start_rad
    for number, move_rad in enumerate(np.diff(stops_rad, axis=0)):
        joints += _quintic(time_s, _REST_S + number * each_s, _TO_A_REST_S)[..., None] * move_rad
    rests = within_limits(replace(motion, time_s=time_s, joints=joints))
    return replace(
        motion,
        time_s=np.append(time_s[:-1], time_s[-1] + motion.time_s),
        joints=np.concatenate([rests.joints[:, :-1], motion.joints], axis=1),
    )


def excite(
    duration_s: float,
    amplitude_rad: float,
    step_s: float,
    seed: int = 0,
    start_rad: Sequence[float] | None = None,
    highest_hz: float = 1.5,
    sweep_rad: float = 0.0,
    arm: Arm = DEFAULT_ARM,
    limits: Sequence[Limit] = (),
) -> JointSamples:
    """Return tones that swell and fade, from rest at `start_rad` back to rest there.

    No joint moves further than `amplitude_rad` plus a slow sine of `sweep_rad`, nor uses more than
    80% of any of `limits`, which are by default the arm's own.
    """
    limits = limits or arm_limits(arm)
    start = np.array(arm.ready_rad if start_rad is None else start_rad)
    count = arm.joint_count
    room_rad = _room_rad(start, limits)
    rng = np.random.default_rng(seed)
    time_s = np.arange(round(duration_s / step_s) + 1) * step_s
    bands = (np.arange(_TONES)[:, None] + rng.random((_TONES, count))) / _TONES
    tones_hz = 0.1 * (highest_hz / 0.1) ** bands
    swells_hz = rng.uniform(0.02, 0.09, (_TONES, count))
    phases = rng.uniform(0, _PHASES_RAD, (2, _TONES, count))

    # Each joint sweeps at a frequency of its own, so that the hand turns about every axis.
    sweeps_hz = rng.permutation(np.linspace(*_SWEEP_HZ, count))
    sweep_phases = rng.uniform(0, _PHASES_RAD, count)

    def gate(at_s: Array, ramp_s: float) -> Array:
        # A product stays smooth in a short motion, whose two ramps overlap.
        rising = smooth_step((at_s - _REST_S) / ramp_s)
        falling = smooth_step((time_s[-1] - at_s - _REST_S) / ramp_s)
        return np.asarray(rising * falling)[:, None]

    def tones(at_s: Array) -> Array:
        turns = 2 * np.pi * at_s[:, None]
        total = np.zeros((len(at_s), count))
        for tone_hz, swell_hz, phase, swell_phase in zip(tones_hz, swells_hz, *phases, strict=True):
            tone = np.sin(turns * tone_hz + phase)
            swell = np.sin(turns * swell_hz + swell_phase)
            # Quick tones are smaller, so that all have about the same speed.
            size = np.minimum(1, 0.4 / tone_hz)
            total += tone * swell * size
        return np.asarray(total * gate(at_s, _RAMP_S))

    def sweep(at_s: Array) -> Array:
        waves = np.sin(2 * np.pi * at_s[:, None] * sweeps_hz + sweep_phases)
        return np.asarray(waves * gate(at_s, _SWEEP_RAMP_S))

    joints = _scaled_curve(tones, time_s, np.minimum(amplitude_rad, room_rad))
    joints += _scaled_curve(sweep, time_s, np.clip(room_rad - amplitude_rad, 0, sweep_rad))
    joints[0] += start
    return within_limits(JointSamples(time_s, joints, arm, limits))
