"""The demo's simulated rod as a lab would have recorded it: joints, a marker, plans, forecasts."""

import numpy as np

from prb_net_ros.arm.franka import PANDA
from prb_net_ros.geometry.motion import STEP_S
from support.bags import STORE, blank, pose_message, stamped

JOINTS = "trajectory_msgs/msg/JointTrajectory"
NAMES = PANDA.joint_names()
LATENCY_S = 0.001


def samples(recording, robot_clock_s=0.0):
    """Rows for `bag_of`: the joints at 250 Hz, and the tip at 125 Hz."""
    noise_m = np.random.default_rng(0).normal(0, 3e-4, (len(recording), 3))
    for row, joints in enumerate(recording.joints):
        time_s = row * STEP_S
        robot = stamped("sensor_msgs/msg/JointState", time_s + robot_clock_s)
        robot.name = NAMES
        robot.position = joints[:7].copy()
        robot.velocity = joints[7:].copy()
        yield time_s + LATENCY_S, "/joint_states", robot
        if row % 2 == 0:
            tip = pose_message(time_s, recording.tip[row, :3] + noise_m[row])
            yield time_s + 2 * LATENCY_S, "/tip_pose", tip


def plan(recording, first_s, last_s, topic="/prb_net/plan/joints"):
    """One row: the joints' true motion between those times, sent just before."""
    message = stamped(JOINTS, first_s)
    message.joint_names = NAMES
    first = round(first_s / STEP_S)
    for row in range(first, min(round(last_s / STEP_S) + 1, len(recording)), 10):
        point = blank(STORE, f"{JOINTS}Point")
        point.positions, point.velocities = recording.joints[row].reshape(2, 7).copy()
        from_start = point.time_from_start
        from_start.sec, from_start.nanosec = divmod((row - first) * 4_000_000, 10**9)
        message.points.append(point)
    return first_s - 0.01, topic, message


def paths(recording, miss_m, robot_clock_s=0.0, topic="/prb_net/path"):
    """Rows of a node's forecasts over 0.8 s that are each `miss_m` too high."""
    for row in range(100, len(recording) - 200, 25):
        message = stamped("nav_msgs/msg/Path", row * STEP_S + robot_clock_s)
        for ahead in range(row, row + 201, 20):
            point_m = recording.tip[ahead, :3] + [0, 0, miss_m]
            message.poses.append(pose_message(ahead * STEP_S + robot_clock_s, point_m))
        yield row * STEP_S + 3 * LATENCY_S, topic, message
