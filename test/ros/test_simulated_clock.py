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


@pytest.mark.parametrize(
    ("command", "part", "has_clock", "cause"),
    [
        ("predictor", "timing", False, "nobody publishes /clock"),
        pytest.param(
            "predictor", "timing", True, "/clock does not advance", marks=pytest.mark.slow
        ),
        pytest.param("recorder", "take", False, "nobody publishes /clock", marks=pytest.mark.slow),
    ],
)
def test_a_simulated_clock_that_stands_is_named(command, part, has_clock, cause, lab):
    if has_clock:
        clock = lab.node.create_publisher(Clock, "/clock", 10)
        lab.node.create_timer(0.1, lambda: clock.publish(Clock(clock=Time(seconds=9).to_msg())))
    lab.start(command, parameters={"use_sim_time": "true"})
    lab.start("replay", "--loop")
    assert cause in lab.status(part, lambda status: "sim_time" in status["faults"])["message"]
    if command == "predictor":
        assert lab.status("tip")["faults"] == ""
        assert lab.status("robot")["faults"] == ""


@pytest.mark.slow
def test_the_doctor_names_a_missing_clock(lab):
    lab.start("replay", "--loop", "--wait", 0)
    lab.until(lambda: lab.node.count_publishers(f"{lab.namespace}/robot_state"))
    doctor = lab.start("doctor", "--seconds", 1, parameters={"use_sim_time": "true"})
    assert doctor.wait(60) == 1
    assert "nobody publishes /clock" in doctor.output
