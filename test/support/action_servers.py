"""A node with real action servers that move joints as a trajectory controller and MoveIt would.

It prints what it is asked to do. Like move_group, its `execute_trajectory` ignores a cancel.
"""

import sys
import time

import numpy as np
import rclpy
from control_msgs.action import FollowJointTrajectory
from moveit_msgs.action import ExecuteTrajectory
from rclpy.action import ActionServer, CancelResponse, GoalResponse
from rclpy.node import Node
from rclpy.task import Future
from sensor_msgs.msg import JointState
from std_msgs.msg import String

from prb_net_ros.geometry.arm import joint_names
from prb_net_ros.messages.plans import joint_plan
from prb_net_ros.recordings.excitation import READY_RAD
from support.dynamic_arm import SOFT
from support.goals import spline


class Arm(Node):
    def __init__(self):
        super().__init__("arm_controller")
        self.names = self.declare_parameter("joints", joint_names("panda_")).value
        self.declare_parameter("behaviour", "normal")
        self.declare_parameter("push_rad", 0.0)
        interface = self.declare_parameter("interface", "position").value
        self.declare_parameter("command_interfaces", [interface])
        if interface == "effort":
            for name, p, d in zip(self.names, *SOFT, strict=True):
                self.declare_parameter(f"gains.{name}.p", float(p))
                self.declare_parameter(f"gains.{name}.d", float(d))
        self.joints_rad = np.array(READY_RAD)
        self.running = None
        self.states = self.create_publisher(JointState, "joint_states", 10)
        self.create_timer(0.01, self.tick)
        self.create_subscription(String, "trajectory_execution_event", self.on_event, 1)
        self.servers = [
            ActionServer(
                self,
                FollowJointTrajectory,
                "~/follow_joint_trajectory",
                self.follow,
                goal_callback=self.on_goal,
                cancel_callback=lambda _: CancelResponse.ACCEPT,
            ),
            ActionServer(self, ExecuteTrajectory, "execute_trajectory", self.execute),
        ]

    @property
    def behaviour(self):
        return self.get_parameter("behaviour").value

    def on_goal(self, _):
        return GoalResponse.REJECT if self.behaviour == "inactive" else GoalResponse.ACCEPT

    def on_event(self, message):
        if message.data == "stop" and self.running:
            self.finish("stopped")

    def start(self, trajectory, handle):
        plan = joint_plan([trajectory], "")
        print(f"started {len(plan.times_s)} points to {plan.values[-1, 0, 0]:.2f}", flush=True)
        self.running = spline(plan), time.monotonic(), handle, Future()
        return self.running[-1]

    def finish(self, how):
        print(how, flush=True)
        self.running[-1].set_result(how)
        self.running = None

    async def follow(self, handle):
        print(f"tolerances {[x.position for x in handle.request.path_tolerance]}", flush=True)
        how = await self.start(handle.request.trajectory, handle)
        if how == "aborted":
            handle.abort()
            return FollowJointTrajectory.Result(error_code=-4)
        if how == "cancelled":
            handle.canceled()
        else:
            handle.succeed()
        return FollowJointTrajectory.Result()

    async def execute(self, handle):
        how = await self.start(handle.request.trajectory.joint_trajectory, None)
        result = ExecuteTrajectory.Result()
        if how == "stopped":
            handle.abort()
            result.error_code.val = -7
        else:
            handle.succeed()
            result.error_code.val = 1
        return result

    def advance(self):
        curve, started_s, handle, _ = self.running
        elapsed_s = time.monotonic() - started_s
        self.joints_rad = curve(np.clip(elapsed_s, curve.x[0], curve.x[-1]))
        if handle:
            handle.publish_feedback(FollowJointTrajectory.Feedback())
        if handle and handle.is_cancel_requested:
            self.finish("cancelled")
        elif self.behaviour == "aborts" and elapsed_s > 0.2:
            self.finish("aborted")
        elif elapsed_s > curve.x[-1] and self.behaviour != "never_ends":
            self.finish("reached")

    def tick(self):
        if self.running:
            self.advance()
        if self.behaviour == "drifts":
            self.joints_rad[0] = 0.008 * np.sin(6 * time.monotonic())
        positions = self.joints_rad + self.get_parameter("push_rad").value
        state = JointState(name=self.names[::-1], position=positions[::-1].tolist())
        state.header.stamp = self.get_clock().now().to_msg()
        self.states.publish(state)


if __name__ == "__main__":
    rclpy.init(args=sys.argv)
    rclpy.spin(Arm())
