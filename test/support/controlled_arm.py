"""A client of the real trajectory controller, and the errors of the forecasts made meanwhile."""

import time

import numpy as np
from control_msgs.action import FollowJointTrajectory
from geometry_msgs.msg import PoseStamped, PoseWithCovarianceStamped
from rclpy.action import ActionClient
from rclpy.duration import Duration
from rclpy.node import Node
from sensor_msgs.msg import JointState
from trajectory_msgs.msg import JointTrajectory, JointTrajectoryPoint

from prb_net_ros.arm.franka import PANDA
from prb_net_ros.messages.plans import seconds
from prb_net_ros.messages.samples import xyz_of
from prb_net_ros.ros.process import executor_for


def message_of(plan):
    rows = zip(
        plan.times_s.tolist(), plan.values[:, 0].tolist(), plan.rates[:, 0].tolist(), strict=True
    )
    points = [
        JointTrajectoryPoint(
            positions=q, velocities=v, time_from_start=Duration(seconds=t).to_msg()
        )
        for t, q, v in rows
    ]
    points[-1].velocities = [0.0] * 7
    return JointTrajectory(joint_names=PANDA.joint_names(), points=points)


class ControlledArm:
    """`predictors` are the names of predictor nodes whose 1 s forecasts are scored."""

    def __init__(self, controller, predictors):
        self.node, self.tips, self.joints = Node("client"), [], None
        node = self.node
        self.executor = executor_for(self.node)
        self.forecasts = {n: [] for n in predictors}
        self.client = ActionClient(
            node, FollowJointTrajectory, f"{controller}/follow_joint_trajectory"
        )
        self.topic = node.create_publisher(JointTrajectory, f"{controller}/joint_trajectory", 10)
        self.announced = node.create_publisher(JointTrajectory, "prb_net/plan/announced", 10)
        node.create_subscription(JointState, "joint_states", self._on_joints, 1)
        node.create_subscription(
            PoseStamped,
            "tip_pose",
            lambda m: self.tips.append((seconds(m.header.stamp), *xyz_of(m.pose.position))),
            200,
        )
        for name, rows in self.forecasts.items():

            def keep(m, rows=rows):
                rows.append((seconds(m.header.stamp), *xyz_of(m.pose.pose.position)))

            node.create_subscription(PoseWithCovarianceStamped, f"{name}/tip", keep, 50)
        self.until(
            lambda: self.client.server_is_ready() and all(self.forecasts.values()) and self.tips
        )
        self.pause(2)

    def _on_joints(self, message):
        self.joints = np.array(message.position)[PANDA.indices(message.name)]

    def pause(self, seconds_):
        end_s = time.time() + seconds_
        self.until(lambda: time.time() > end_s, seconds_ + 5)

    def until(self, condition, timeout_s=40):
        deadline_s = time.time() + timeout_s
        while not condition():
            assert time.time() < deadline_s, "timed out"
            self.executor.spin_once(timeout_sec=0.005)

    def result(self, future):
        self.until(future.done)
        return future.result()

    def send(self, trajectory, client=None):
        """Returns the goal's handle, once it is accepted."""
        goal = FollowJointTrajectory.Goal(trajectory=trajectory)
        handle = self.result((client or self.client).send_goal_async(goal))
        assert handle.accepted
        return handle

    def run(self, trajectory):
        assert self.result(self.send(trajectory).get_result_async()).result.error_code == 0

    def errors_m(self, first_s, last_s):
        """By predictor, of the forecasts made between those times. Waits until they are known."""
        self.until(lambda: self.tips[-1][0] > last_s + 1.1)
        tips, errors_m = np.array(self.tips), {}
        for name, rows in self.forecasts.items():
            rows = np.array([row for row in rows if first_s < row[0] - 1 < last_s])
            true_m = np.transpose([np.interp(rows[:, 0], tips[:, 0], x) for x in tips[:, 1:].T])
            errors_m[name] = np.linalg.norm(rows[:, 1:] - true_m, axis=1)
        return errors_m

    def swing_m(self):
        """The tip's RMS swing over the next 2 s."""
        first_s = time.time()
        self.pause(2.1)
        return np.linalg.norm(np.std([row[1:] for row in self.tips if row[0] > first_s], axis=0))
