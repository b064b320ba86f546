"""A MuJoCo rod on whatever arm publishes `joint_states`, with a marker and torque sensors.

Usage: python -m support.mujoco_rod_node [ROD]. The rod is the aluminium one, or one of
`mujoco_rods.RODS`. It publishes `tip_pose`, and `rod/joint_states` with the torques, 30 ms late.
"""

import sys
from collections import deque

import numpy as np
from geometry_msgs.msg import PoseStamped
from rclpy.node import Node
from rclpy.time import Time
from scipy.interpolate import CubicSpline
from sensor_msgs.msg import JointState

from prb_net_ros.arm.franka import PANDA
from prb_net_ros.evaluation.benchmarks.mujoco_chain import ALUMINIUM, ReferenceChain
from prb_net_ros.evaluation.benchmarks.settling import LEVEL_MOUNT
from prb_net_ros.geometry import poses
from prb_net_ros.geometry.motion import Motion
from prb_net_ros.messages.plans import seconds
from prb_net_ros.ros.nodes.fast_spin import spin
from prb_net_ros.ros.process import ros
from support import mujoco_rods, torques

SAMPLE_S = 0.008


class Rod(Node):
    def __init__(self, beam, mount):
        super().__init__("rod")
        self.beam, self.mount, self.chain, self.samples = beam, mount, None, deque(maxlen=60)
        self.tips = self.create_publisher(PoseStamped, "tip_pose", 100)
        self.states = self.create_publisher(JointState, "rod/joint_states", 100)
        self.create_subscription(JointState, "joint_states", self.on_joints, 200)
        self.rng = np.random.default_rng(0)

    def on_joints(self, message):
        joints = np.array(message.position)[PANDA.indices(message.name)]
        if self.chain is None:
            self.chain = ReferenceChain(
                self.beam, poses.compose(PANDA.flange_pose(joints), self.mount)
            )
            self.origin_s, self.done = self.get_clock().now().nanoseconds * 1e-9 + 0.1, 0
        self.samples.append((seconds(message.header.stamp) - self.origin_s, *joints))
        rows, every = np.array(self.samples), round(SAMPLE_S / self.chain.step_s)
        if (count := int((rows[-1, 0] - 0.015) / SAMPLE_S) - self.done) < 2 or len(rows) < 4:
            return
        path = CubicSpline(rows[:, 0], rows[:, 1:])
        times_s = (self.done * every + np.arange(count * every)) * self.chain.step_s
        curve = np.array([path(times_s.clip(rows[0, 0]), order) for order in range(3)])
        base = Motion.from_curve(PANDA.flange_curve(curve)).attach(self.mount)
        points_m, at = self.chain.move(base), np.arange(count) * every + every // 2
        self.done += count
        accelerations = (points_m[at - 4] - 2 * points_m[at] + points_m[at + 4]) / (
            4 * self.chain.step_s
        ) ** 2
        wrench = self.chain.wrench(base.position[at], points_m[at], accelerations)
        efforts = -np.einsum(
            "tjk,tk->tj", torques.jacobians(curve[0, at], base.position[at]), wrench
        )
        for k, effort in zip(at, torques.with_noise(efforts, self.done), strict=True):
            tip, state = PoseStamped(), JointState(name=PANDA.joint_names())
            tip.header.stamp = state.header.stamp = Time(
                seconds=self.origin_s + times_s[k]
            ).to_msg()
            p = tip.pose.position
            p.x, p.y, p.z = self.rng.normal(points_m[k, -1], 2e-4).tolist()
            state.position = self.rng.normal(curve[0, k], 5e-6).tolist()
            state.effort = effort.tolist()
            self.tips.publish(tip)
            self.states.publish(state)


if __name__ == "__main__":
    set_up = mujoco_rods.RODS.get(sys.argv[1]) if sys.argv[1:] else None
    with ros(sys.argv[1:]) as stop:
        spin(Rod(*((set_up.beam, set_up.mount()) if set_up else (ALUMINIUM, LEVEL_MOUNT))), stop)
