"""An arm as MoveIt and a controller drive one, with a made-up marker on a TF chain.

Each message on `stage` names a method to call. Needs the test-only `moveit_msgs` and `tf2_msgs`.
"""

import sys
import time

import numpy as np
from action_msgs.msg import GoalStatus, GoalStatusArray
from moveit_msgs.msg import DisplayTrajectory, RobotTrajectory
from rclpy.duration import Duration
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile, qos_profile_action_status_default
from sensor_msgs.msg import JointState
from std_msgs.msg import Header, String
from tf2_msgs.msg import TFMessage
from trajectory_msgs.msg import JointTrajectory, JointTrajectoryPoint

from prb_net_ros.arm.franka import PANDA
from prb_net_ros.geometry import poses
from prb_net_ros.ros.process import executor_for, ros
from support.drivers import transform
from support.motions import HOME_RAD, MOUNT, PROFILES

NAMES = PANDA.joint_names()
SECONDS = 6.0
VICON = (3.0, 2.0, 0.0, 0.0, 0.0, 0.6, 0.8)


def angles(progress_s):
    return HOME_RAD + 0.5 * PROFILES["quintic"](np.clip(progress_s / SECONDS, 0, 1)) * np.cos(
        np.arange(7)
    )


def trajectory(times_s, at=angles, names=NAMES):
    points = [
        JointTrajectoryPoint(
            positions=at(t).tolist()[: len(names)], time_from_start=Duration(seconds=t).to_msg()
        )
        for t in map(float, times_s)
    ]
    return JointTrajectory(joint_names=names, points=points)


class Arm(Node):
    def __init__(self):
        super().__init__("arm")
        latched = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
        self.out = {
            topic: self.create_publisher(kind, topic, qos)
            for kind, topic, qos in (
                (JointState, "franka/joint_states", 10),
                (TFMessage, "tf", 10),
                (TFMessage, "tf_static", latched),
                (DisplayTrajectory, "display_planned_path", 10),
                (JointTrajectory, "panda_arm_controller/joint_trajectory", 10),
                (JointTrajectory, "prb_net/plan/announced", 10),
                (
                    GoalStatusArray,
                    "panda_arm_controller/follow_joint_trajectory/_action/status",
                    qos_profile_action_status_default,
                ),
            )
        }
        self.started_s, self.held_s = None, 0.0
        links = ("panda_link0", "vicon", VICON), ("cluster", "marker", (0, 0, 0.02, 0, 0, 0, 1))
        static = [
            transform(Header(frame_id=p), child, map(float, pose)) for p, child, pose in links
        ]
        self.out["tf_static"].publish(TFMessage(transforms=static))
        self.create_subscription(String, "stage", lambda m: getattr(self, m.data)(), 10)
        self.create_timer(0.01, self.send)

    def send(self):
        now = self.get_clock().now()
        if self.started_s:
            self.held_s = 0.8 * (now.nanoseconds * 1e-9 - self.started_s)
        q, header = angles(self.held_s), Header(stamp=now.to_msg(), frame_id="/vicon")
        joints = self.out["franka/joint_states"]
        joints.publish(JointState(header=header, name=NAMES, position=q.tolist()))
        joints.publish(JointState(header=header, name=["panda_finger_joint1"], position=[0.0]))
        tip = poses.apply(poses.compose(PANDA.flange_pose(q), MOUNT), (1.2, 0, -1.2))
        cluster = (*poses.apply(poses.inverse(VICON), tip), *poses.IDENTITY[3:])
        self.out["tf"].publish(TFMessage(transforms=[transform(header, "cluster", cluster)]))

    def show(self):
        gripper = trajectory([0, 1], names=["panda_finger_joint1"])
        for part in (trajectory(np.arange(0, SECONDS, 0.1)), gripper):
            display = DisplayTrajectory(trajectory=[RobotTrajectory(joint_trajectory=part)])
            self.out["display_planned_path"].publish(display)

    def run(self):
        self.started_s = time.time()

    def stop(self):
        self.started_s = None

    def command(self):
        for plan in (
            trajectory([600], lambda _: angles(self.held_s)),
            JointTrajectory(),
            trajectory([2, 1]),
        ):
            self.out["panda_arm_controller/joint_trajectory"].publish(plan)

    def announce(self):
        self.out["prb_net/plan/announced"].publish(
            trajectory([0, 600], lambda _: angles(self.held_s))
        )

    def accept(self, code=GoalStatus.STATUS_EXECUTING):
        goal = GoalStatus(status=code)
        goal.goal_info.stamp = self.get_clock().now().to_msg()
        self.out["panda_arm_controller/follow_joint_trajectory/_action/status"].publish(
            GoalStatusArray(status_list=[goal])
        )

    def abort(self):
        self.accept(GoalStatus.STATUS_ABORTED)


if __name__ == "__main__":
    with ros(sys.argv[1:]) as stop:
        arm = Arm()
        executor, ready = executor_for(arm), False
        while not stop.is_set():
            executor.spin_once(timeout_sec=0.1)
            if not ready and all(
                publisher.get_subscription_count() for publisher in arm.out.values()
            ):
                ready = True
                print("ready", flush=True)
