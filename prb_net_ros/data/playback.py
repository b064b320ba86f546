"""A dataset file as a robot and a mocap system would have reported it: noisy poses only."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline

from prb_net_ros.data.dataset import Recording
from prb_net_ros.geometry import poses, rotations
from prb_net_ros.geometry.motion import STEP_S, Motion
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.settings import Rig

ROBOT_STEP_S = 0.001
ROBOT_NOISE_M, ROBOT_NOISE_RAD, TIP_NOISE_M = 2e-5, 5e-5, 3e-4
PLAN_EVERY_S, PLAN_STEP_S = 1.0, 0.06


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
    """Robot poses at 1 kHz and tip points at 250 Hz, from time zero, in the rig's frames.

    With `plan_s`, a plan that always reaches at least that far ahead is renewed every second.
    """
    rig, rng = rig or Rig(), np.random.default_rng(seed)
    rows_s = np.arange(len(recording)) * STEP_S
    reported = CubicSpline(rows_s, recording.base.attach(poses.inverse(rig.mount)).poses())
    robot_in_mocap = np.array(poses.inverse(rig.mocap_in_robot))
    tips = recording.tip[:, :3] @ rotations.to_matrix(robot_in_mocap[3:]).T + robot_in_mocap[:3]
    tips += rng.normal(0, noise * TIP_NOISE_M, tips.shape)
    per_row, per_plan = round(STEP_S / ROBOT_STEP_S), round(PLAN_EVERY_S / STEP_S)
    spread = noise * np.repeat([ROBOT_NOISE_M, ROBOT_NOISE_RAD / 2], [3, 4])
    for first in range(0, len(recording), per_plan):
        ticks = np.arange(
            first * per_row, min((first + per_plan) * per_row, (len(recording) - 1) * per_row + 1)
        )
        measured = reported(ticks * ROBOT_STEP_S) + rng.normal(size=(len(ticks), 7)) * spread
        measured[:, 3:] = rotations.unit(measured[:, 3:])
        for tick, pose in zip(ticks.tolist(), measured, strict=True):
            time_s = tick * ROBOT_STEP_S
            if tick % per_row == 0:
                yield Event(time_s, "tip", tips[tick // per_row])
            yield Event(time_s, "robot", pose)
            if plan_s and tick == ticks[0]:
                ahead_s = np.arange(0, PLAN_EVERY_S + plan_s + 0.3, PLAN_STEP_S)
                ahead_s = ahead_s[time_s + ahead_s <= rows_s[-1]]
                curve = np.stack([reported(time_s + ahead_s, order) for order in range(3)])
                motion = Motion.from_curve(curve)
                columns = ahead_s, curve[0], motion.velocity, motion.angular_velocity
                yield Event(time_s, "plan", np.column_stack(columns))
