"""The benchmark's baseline: a node that takes both streams and republishes the pose at 250 Hz."""

from geometry_msgs.msg import PoseStamped
from rclpy.node import Node
from rclpy.qos import qos_profile_sensor_data

from prb_net_ros.ros.nodes.diagnostics import wall_timer
from prb_net_ros.ros.process import executor_for, ros

# The robot's state arrives at 1 kHz.
_SAMPLES_PER_OUTPUT = 4


class _BareNode(Node):
    def __init__(self) -> None:
        super().__init__("bare")
        self._received = 0
        self._pose_publisher = self.create_publisher(PoseStamped, "bare/pose", 1)
        qos = qos_profile_sensor_data
        self.create_subscription(PoseStamped, "robot_state", self._on_robot_state, qos)
        self.create_subscription(PoseStamped, "tip_pose", lambda _: None, qos)
        # The timer lets Python see signals.
        wall_timer(self, 0.5, lambda: None)

    def _on_robot_state(self, pose: PoseStamped) -> None:
        if self._received % _SAMPLES_PER_OUTPUT == 0:
            self._pose_publisher.publish(pose)
        self._received += 1


if __name__ == "__main__":
    with ros() as stop:
        executor = executor_for(_BareNode())
        while not stop.is_set():
            executor.spin_once()
