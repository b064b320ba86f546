"""A clock that comes in steps, as `ros2 bag play --clock` publishes it at 40 Hz."""

import time

import pytest

pytest.importorskip("rclpy", reason="needs ROS 2 or the standalone extra")

from geometry_msgs.msg import PoseStamped
from rclpy.time import Time
from rosgraph_msgs.msg import Clock

from prb_net_ros.ros.wire import fields


def test_stamps_that_are_ahead_of_its_last_step_are_no_other_clock(lab, simulated):
    predictor = lab.start("predictor", parameters={"use_sim_time": "true", "rate": 20})
    clock = lab.node.create_publisher(Clock, "/clock", 10)
    robot, tip = (
        lab.node.create_publisher(PoseStamped, t, 50) for t in ("robot_state", "tip_pose")
    )
    lab.until(lambda: all(p.get_subscription_count() for p in (clock, robot, tip)))
    clock.publish(Clock(clock=Time(seconds=1000).to_msg()))
    lab.pause(0.3)
    poses, started_s = simulated.base.poses(), time.monotonic()
    for row in range(0, 750, 2):
        stamp = Time(seconds=1000 + row * 0.004).to_msg()
        if row % 6 == 0:
            clock.publish(Clock(clock=stamp))
        lab.pause(started_s + row * 0.004 - time.monotonic())
        for publisher, pose in ((robot, poses[row]), (tip, [*simulated.tip[row, :3], 0, 0, 0, 1])):
            message = PoseStamped(pose=fields.pose(map(float, pose)))
            message.header.stamp = stamp
            publisher.publish(message)
    assert lab.status("model")["score_m"]
    assert predictor.end() == 0
    assert "another clock" not in predictor.output
