"""A dataset file as a robot and a mocap system would have reported it: noisy poses only."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicHermiteSpline, CubicSpline

from prb_net_ros.geometry import poses, rotations
from prb_net_ros.geometry.motion import STEP_S, Motion
from prb_net_ros.geometry.poses import POSE_SIZE
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.recordings.dataset import Recording
from prb_net_ros.settings import Rig

ROBOT_STEP_S = 0.001
# About the noise of a Panda's pose.
ROBOT_NOISE_M = 2e-5
ROBOT_NOISE_RAD = 5e-5
# A new plan comes this often.
PLAN_EVERY_S = 1.0
# Its waypoints are this far apart.
PLAN_STEP_S = 0.06
# Seconds per metre of the return that closes a loop: slow enough to be gentle.
_GLIDE_S_M = 6.0


class Event(NamedTuple):
    """One message. `value` is a pose, a point, or a plan's rows of time, pose and twist."""

    time_s: float
    kind: str
    value: Array


def playback(
    recording: Recording,
    rig: Rig | None = None,
    plan_s: float = 0.0,
    noise: float = 1.0,
    seed: int = 0,
) -> Iterator[Event]:
    """Robot poses at 1 kHz and tip points as its sensor gives them, in the rig's frames.

    Time starts at 0. With `plan_s`, a plan that always reaches at least that far ahead is renewed
    every second.
    """
    rig = rig or Rig()
    rng = np.random.default_rng(seed)
    rows_s = np.arange(len(recording)) * STEP_S
    robot_in_mocap = np.array(poses.inverse(rig.mocap_in_robot))
    tips = recording.tip[:, :3] + noise * recording.sensor.draw_noise_m(rng, len(recording))
    tips = tips @ rotations.to_matrix(robot_in_mocap[3:]).T + robot_in_mocap[:3]
    per_row = round(STEP_S / ROBOT_STEP_S)
    per_tip = per_row * recording.sensor.rows_a_sample
    per_plan = round(PLAN_EVERY_S / STEP_S)
    sigma = noise * np.repeat([ROBOT_NOISE_M, ROBOT_NOISE_RAD / 2], [3, 4])
    for first in range(0, len(recording), per_plan):
        # The spline reaches beyond this second, for its ends' sake and for the plan.
        beyond = round((plan_s + 1) / STEP_S)
        around = slice(max(0, first - 20), first + per_plan + beyond)
        reported_poses = recording.base[around].attach(poses.inverse(rig.mount)).poses()
        reported = CubicSpline(rows_s[around], reported_poses)
        last_tick = (len(recording) - 1) * per_row
        end_tick = min((first + per_plan) * per_row, last_tick + 1)
        ticks = np.arange(first * per_row, end_tick)
        measured = reported(ticks * ROBOT_STEP_S) + rng.normal(size=(len(ticks), POSE_SIZE)) * sigma
        measured[:, 3:] = rotations.unit(measured[:, 3:])
        for tick, pose in zip(ticks.tolist(), measured, strict=True):
            time_s = tick * ROBOT_STEP_S
            if tick % per_tip == 0:
                yield Event(time_s, "tip", tips[tick // per_row])
            yield Event(time_s, "robot", pose)
            if plan_s and tick == ticks[0]:
                ahead_s = np.arange(0, PLAN_EVERY_S + plan_s + 0.3, PLAN_STEP_S)
                ahead_s = ahead_s[time_s + ahead_s <= rows_s[-1]]
                curve = np.stack([reported(time_s + ahead_s, order) for order in range(3)])
                motion = Motion.from_curve(curve)
                columns = ahead_s, curve[0], motion.velocity, motion.angular_velocity
                yield Event(time_s, "plan", np.column_stack(columns))


def _closed(recording: Recording) -> Recording:
    """Close the recording into a loop: a smooth return to its start, then its first rows."""
    ends = recording.base[[-1, 0]].curve()
    tips = recording.tip_in_base()
    end_tips = tips[[-1, 0]]
    end_velocities = (tips[[-1, 1]] - tips[[-2, 0]]) / STEP_S
    distance_m = np.linalg.norm(ends[0, 1] - ends[0, 0]) + np.linalg.norm(tips[0] - tips[-1])
    steps = round(np.clip(_GLIDE_S_M * distance_m, 0.4, 4.0) / STEP_S)
    span_s = [0, steps * STEP_S]
    at_s = np.arange(1, steps) * STEP_S
    curve = CubicHermiteSpline(span_s, ends[0], ends[1])
    pose_and_rates = np.stack([curve(at_s, order) for order in range(3)])
    glide = Motion.from_curve(pose_and_rates)
    tip_in_base = CubicHermiteSpline(span_s, end_tips, end_velocities)(at_s)
    tip = glide.position + rotations.rotate(glide.rotation, tip_in_base)
    base = Motion.joined([recording.base, glide, recording.base])
    tip = np.vstack([recording.tip, np.hstack([tip, np.zeros_like(tip)]), recording.tip])
    return Recording(recording.name, np.arange(len(tip)) * STEP_S, base, tip)


def looped(recording: Recording, rig: Rig, plan_s: float, noise: float) -> Iterator[Event]:
    """`playback` for ever, with no gap and no jump for a predictor to complain of."""
    closed = _closed(recording)
    rows = len(closed) - len(recording)
    closed = closed[: rows + round((plan_s + 2 * PLAN_EVERY_S) / STEP_S)]
    period_s = rows * STEP_S
    for number in itertools.count():
        for event in playback(closed, rig, plan_s, noise, number):
            if event.time_s > period_s - ROBOT_STEP_S / 2:
                break
            yield event._replace(time_s=event.time_s + number * period_s)
