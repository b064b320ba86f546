"""A take without a marker: the arm's pauses, and the force of the ringing rod in each."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d, minimum_filter1d

from prb_net_ros.arm.arm import Arm
from prb_net_ros.arm.kinematics import LinkFrames
from prb_net_ros.common.errors import TrainingError
from prb_net_ros.geometry.motion import STEP_S, Motion
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.recordings.bags.reader import POSE, Streams
from prb_net_ros.recordings.cleaning import clean_robot
from prb_net_ros.recordings.resampling import MAX_GAP_S
from prb_net_ros.recordings.smoothing import derivatives, smooth
from prb_net_ros.settings import Rig

# The noise of a Panda's torque sensors at 1 kHz, in real logs. It weighs the joints.
NOISE_N_M = np.array([0.027, 0.025, 0.027, 0.029, 0.007, 0.006, 0.02])
# A cantilever's first mode acts like one force at this fraction of its length.
FORCE_AT = 0.73
# Above the quickest rod, and the arm's own vibration.
_CUTOFF_HZ = 30.0
# The arm pauses where no joint moves by this much within this time on either side. A ringing rod
# shakes a Panda's joints by up to 2 mrad.
_STILL_RAD = 0.006
_AROUND_S = 0.25
# A pause is used if it is this long, up to this length. Of a long take, only so many are.
MIN_PAUSE_S = 1.2
_LONGEST_PAUSE_S = 8.0
_MAX_PAUSES = 16


def sensor_noise_n_m(arm: Arm) -> Array:
    """Return the usual noise of each torque. A described arm's joints all weigh the same."""
    if arm.description:
        return np.full(arm.joint_count, NOISE_N_M.mean())
    return NOISE_N_M


class Pause(NamedTuple):
    """The take's `rows` in one pause, and the `torques[row, joint]` there.

    `jacobian[joint, y or z]` has the torques of a unit force across the rod, in its base frame.
    `usual_noise_n_m` weighs the joints.
    """

    rows: slice
    torques: Array
    jacobian: Array
    usual_noise_n_m: Array

    def forces(self) -> Array:
        """Return the weighted least-squares force `[row, y or z]`, less its mean."""
        inverse = np.linalg.pinv(self.jacobian / self.usual_noise_n_m[:, None])
        return np.asarray((self.torques - self.torques.mean(0)) / self.usual_noise_n_m @ inverse.T)


@dataclass
class TorqueTake:
    """The rod's `base` and the arm's joints and torques, every 4 ms.

    `noise_n_m` is each torque's scatter from sample to sample.
    """

    name: str
    rig: Rig
    base: Motion
    joints_rad: Array
    torques_n_m: Array
    noise_n_m: Array

    @classmethod
    def of(cls, name: str, streams: Streams, rig: Rig) -> "TorqueTake":
        """Take the longest unbroken stretch of a bag. Refuses efforts that are no measurement."""
        if rig.has_marker:
            raise TrainingError("it was recorded with a marker, unlike the other takes")
        if rig.robot_effort != "torque":
            raise TrainingError(
                "robot.effort says that the arm reports its motors' currents, and no joint "
                "torques; fit with a marker instead"
            )
        angles = slice(POSE.stop, POSE.stop + rig.arm.joint_count)
        torques = slice(angles.stop, None)
        robot = clean_robot(streams)[0]
        topic = streams.topics["robot"].name
        known = np.isfinite(robot.values).all(1)
        if known.mean() < 0.5:
            raise TrainingError(
                f"the efforts are absent: {topic} has no joint torques. Record a Franka state "
                "topic, or joint states with the effort state interface"
            )
        robot = replace(
            robot, time_s=robot.time_s[known], values=robot.values[known], jumps=robot.jumps[known]
        )
        if not np.ptp(robot.values[:, torques], axis=0).any():
            raise TrainingError(
                f"the efforts on {topic} are constant, so they are not measured; mock hardware "
                "has no torque sensors"
            )
        piece = max(robot.pieces(MAX_GAP_S), key=lambda s: s.stop - s.start, default=slice(0, 0))
        time_s = robot.time_s[piece]
        values = robot.values[piece]
        if not len(time_s) or np.ptp(time_s) < MIN_PAUSE_S:
            raise TrainingError(f"the data is too short: under {MIN_PAUSE_S:g} s without a gap")
        time_s = time_s - time_s[0]
        grid_s = np.arange(0, time_s[-1], STEP_S)
        curve = derivatives(smooth(time_s, values, _CUTOFF_HZ), grid_s, 3)
        base = Motion.from_curve(curve[..., POSE]).attach(rig.mount)
        # For white noise, the median size of a second difference is 1.65 standard deviations.
        second_differences_n_m = np.diff(values[:, torques], 2, axis=0)
        noise_n_m = np.median(abs(second_differences_n_m), axis=0) / 1.65
        return cls(name, rig, base, curve[0, :, angles], curve[0, :, torques], noise_n_m)

    def jacobian(self, row: int, point_m: Array) -> Array:
        """Return the torques `[joint, xyz]` of unit forces at a point, all in the clamp's frame."""
        base = self.base[row]
        in_world_m = base.position + base.rotation @ point_m
        frames = LinkFrames.of(self.rig.arm, self.joints_rad[row])
        return np.asarray(frames.point_velocities(in_world_m) @ base.rotation)

    def pauses(self, length_m: float) -> list[Pause]:
        """Return the pauses that follow a move."""
        size = 2 * round(_AROUND_S / STEP_S) + 1
        highest_rad = maximum_filter1d(self.joints_rad, size, 0)
        lowest_rad = minimum_filter1d(self.joints_rad, size, 0)
        is_still = (highest_rad - lowest_rad).max(1) < _STILL_RAD
        edges = np.flatnonzero(np.diff(is_still, prepend=False, append=False))
        max_rows = round(_LONGEST_PAUSE_S / STEP_S)
        spans = []
        for first, last in edges.reshape(-1, 2).tolist():
            follows_a_move = first > 0
            if follows_a_move and (last - first) * STEP_S >= MIN_PAUSE_S:
                spans.append(slice(first, min(last, first + max_rows)))
        force_at_m = np.array([FORCE_AT * length_m, 0.0, 0.0])
        pauses = []
        for rows in spans[:_MAX_PAUSES]:
            across_the_rod = self.jacobian(rows.stop - 1, force_at_m)[:, 1:]
            pauses.append(
                Pause(rows, self.torques_n_m[rows], across_the_rod, sensor_noise_n_m(self.rig.arm))
            )
        return pauses
