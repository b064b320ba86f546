"""The benchmark's baseline: a node that takes both streams and republishes the pose at 250 Hz."""

import itertools

from geometry_msgs.msg import PoseStamped
from rclpy.node import Node
from rclpy.qos import qos_profile_sensor_data

from prb_net_ros.ros.nodes.diagnostics import wall_timer
from prb_net_ros.ros.process import executor_for, ros

if __name__ == "__main__":
    with ros() as stop:
        node = Node("bare")
        count = itertools.count()
        publisher = node.create_publisher(PoseStamped, "bare/pose", 1)
        node.create_subscription(
            PoseStamped,
            "robot_state",
            lambda pose: next(count) % 4 or publisher.publish(pose),
            qos_profile_sensor_data,
        )
        node.create_subscription(PoseStamped, "tip_pose", lambda _: None, qos_profile_sensor_data)
        # The timer lets Python see signals.
        wall_timer(node, 0.5, lambda: None)
        executor = executor_for(node)
        while not stop.is_set():
            executor.spin_once()
