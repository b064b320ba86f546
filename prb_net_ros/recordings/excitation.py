"""Smooth, rich joint trajectories inside the Panda's limits."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from prb_net_ros.errors import SettingError
from prb_net_ros.geometry.arm import DEFAULT_ARM
from prb_net_ros.geometry.motion import Motion
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.recordings.dataset import JOINT_COLUMNS
from prb_net_ros.recordings.table import write_table

READY_RAD = (0.0, -np.pi / 4, 0.0, -3 * np.pi / 4, 0.0, np.pi / 2, np.pi / 4)
_LIMIT_SHARE = 0.8
_MARGIN_RAD = 0.05
_TONES = 6
_RAMP_S, _REST_S = 2.0, 1.0


@dataclass
class JointSamples:
    """Joint angles, rates and accelerations as `[derivative, time, joint]`."""

    time_s: Array
    joints: Array

    def flange(self) -> Motion:
        """The flange's motion."""
        return Motion.through(self.time_s, DEFAULT_ARM.flange_poses(self.joints[0]))

    def scaled(self, factor: float) -> "JointSamples":
        """With every excursion from the start multiplied by `factor`."""
        joints = self.joints * factor
        joints[0] += (1 - factor) * self.joints[0, 0]
        return JointSamples(self.time_s, joints)

    def limit_usage(self) -> float:
        """The largest share of any speed or acceleration limit that is used."""
        flange = self.flange()
        speeds = np.linalg.norm([flange.velocity, flange.angular_velocity], axis=2).T
        changes = np.linalg.norm([flange.acceleration, flange.angular_acceleration], axis=2).T
        shares = (
            abs(self.joints[1]) / DEFAULT_ARM.speed_rad_s,
            abs(self.joints[2]) / DEFAULT_ARM.acceleration_rad_s2,
            speeds / DEFAULT_ARM.flange_speed,
            changes / DEFAULT_ARM.flange_acceleration,
        )
        return max(float(share.max()) for share in shares)

    def write(self, path: Path) -> None:
        """As a CSV of t, q, dq and ddq."""
        names = ["t", *JOINT_COLUMNS, *(f"ddq_{joint}" for joint in range(1, 8))]
        write_table(path, names, np.column_stack([self.time_s.round(6), *self.joints]))

    def as_goal(self, joint_names: Sequence[str], step_s: float) -> str:
        """A `FollowJointTrajectory` goal in YAML. The controller joins its points by quintics."""
        every, points = round(step_s / self.time_s[1]), []
        for row in sorted({*range(every, len(self.time_s), every), len(self.time_s) - 1}):
            seconds, milliseconds = divmod(round(1e3 * self.time_s[row]), 1000)
            columns = zip(
                ("positions", "velocities", "accelerations"),
                self.joints[:, row],
                (6, 4, 3),
                strict=True,
            )
            fields = [
                f"{name}: [{','.join(f'{x:.{digits}f}' for x in values)}]"
                for name, values, digits in columns
            ]
            fields.append(f"time_from_start: {{sec: {seconds}, nanosec: {milliseconds * 10**6}}}")
            points.append(f"  - {{{', '.join(fields)}}}")
        return "\n".join(
            [
                "trajectory:",
                f"  joint_names: {json.dumps(list(joint_names))}",
                "  points:",
                *points,
                "",
            ]
        )


def smooth_step(x: Array) -> Array:
    """From 0 at x ≤ 0 to 1 at x ≥ 1, with three continuous derivatives."""
    x = np.clip(x, 0, 1)
    return np.asarray(x**4 * (35 - 84 * x + 70 * x**2 - 20 * x**3))


def excite(
    duration_s: float,
    amplitude_rad: float,
    step_s: float,
    seed: int = 0,
    start_rad: tuple[float, ...] = READY_RAD,
    highest_hz: float = 1.5,
) -> JointSamples:
    """Tones that swell and fade, from rest at `start_rad` back to rest there.

    No joint moves further than `amplitude_rad`, nor uses more than 80% of any limit.
    """
    start = np.array(start_rad)
    room_rad = (
        np.minimum(DEFAULT_ARM.position_max_rad - start, start - DEFAULT_ARM.position_min_rad)
        - _MARGIN_RAD
    )
    if not (room_rad > 0).all():
        joint = int(np.argmin(room_rad > 0))
        raise SettingError(
            f"joint {joint + 1} starts at {start[joint]:g} rad, at or past its limit"
        )
    rng = np.random.default_rng(seed)
    time_s = np.arange(round(duration_s / step_s) + 1) * step_s
    bands = (np.arange(_TONES)[:, None] + rng.random((_TONES, 7))) / _TONES
    tones_hz = 0.1 * (highest_hz / 0.1) ** bands
    swells_hz, phases = rng.uniform(0.02, 0.09, (_TONES, 7)), rng.uniform(0, 7, (2, _TONES, 7))

    def offsets(at_s: Array) -> Array:
        turns = 2 * np.pi * at_s[:, None]
        total = sum(
            np.sin(turns * hz + phase) * np.sin(turns * swell + shift) * np.minimum(1, 0.4 / hz)
            for hz, swell, phase, shift in zip(tones_hz, swells_hz, *phases, strict=True)
        )
        gate = smooth_step((np.minimum(at_s, time_s[-1] - at_s) - _REST_S) / _RAMP_S)
        return np.asarray(total * gate[:, None])

    before, now, after = (offsets(time_s + shift_s) for shift_s in (-1e-4, 0, 1e-4))
    joints = np.stack([now, (after - before) / 2e-4, (after - 2 * now + before) / 1e-8])
    joints *= np.minimum(amplitude_rad, room_rad) / abs(now).max(0)
    joints[0] += start
    trajectory = JointSamples(time_s, joints)
    while (usage := trajectory.limit_usage()) > _LIMIT_SHARE:
        trajectory = trajectory.scaled(0.99 * _LIMIT_SHARE / usage)
    return trajectory
