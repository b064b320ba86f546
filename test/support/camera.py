"""A simulated depth camera that sees a rod's tip: slow, late, noisy, and now and then wrong."""

import numpy as np
from scipy.interpolate import CubicSpline

from prb_net_ros.geometry import poses, rotations
from prb_net_ros.geometry.motion import STEP_S
from support.data import streams_of

RATE_HZ = 30
DELAY_S = 0.08
# In the camera's frame, whose z is the line of sight.
NOISE_M = np.array([0.002, 0.002, 0.008])
OUTLIER_FRACTION = 0.01


def frames(recording, rig, seed=0, rate_hz=RATE_HZ, noise_m=NOISE_M):
    """Rows of arrival, stamp and xyz in the camera's frame. Frames are lost more at speed."""
    rng = np.random.default_rng(seed)
    rows_s = np.arange(len(recording)) * STEP_S
    taken_s = np.arange(0.005, rows_s[-1], 1 / rate_hz)
    tip = CubicSpline(rows_s, recording.tip)(taken_s)
    robot_in_camera = np.array(poses.inverse(rig.mocap_in_robot))
    seen_m = tip[:, :3] @ rotations.to_matrix(robot_in_camera[3:]).T + robot_in_camera[:3]
    seen_m += rng.normal(0, noise_m, seen_m.shape)
    is_wrong = rng.random(len(seen_m)) < OUTLIER_FRACTION
    seen_m[:, 2] += is_wrong * rng.uniform(0.05, 0.3, len(seen_m))
    is_lost = rng.random(len(seen_m)) < 0.02 + 0.05 * np.linalg.norm(tip[:, 3:], axis=1)
    stamps_s = taken_s + DELAY_S
    return np.column_stack([stamps_s + 0.001, stamps_s, seen_m])[~is_lost]


def streams(recording, rig, seed=0, **camera):
    """A take's streams, with the camera in place of the mocap."""
    take = streams_of(recording, rig)
    take.tip = frames(recording, rig, seed, **camera)
    return take
