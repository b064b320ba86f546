"""Drivers that are discovered and send nothing, as one in a container can."""

import pytest

pytest.importorskip("rclpy", reason="needs ROS 2 or the standalone extra")

from geometry_msgs.msg import PoseStamped

FOUND = "a publisher was found"


def advertise(lab, *topics):
    return [lab.node.create_publisher(PoseStamped, topic, 10) for topic in topics]


def test_the_node_tells_a_silent_publisher_from_none(lab):
    predictor = lab.start("predictor")
    assert "is the driver running" in lab.status("robot")["message"]
    assert "the arm has not been seen yet" in lab.status("plan")["message"]
    assert "idle until it has usable samples" in lab.status("timing")["message"]

    publishers = advertise(lab, "robot_state", "tip_pose")
    for part in ("robot", "tip"):
        status = lab.status(part, lambda status: FOUND in status["message"])
        assert status["faults"] == "waiting"
        assert "shared memory" in status["message"]
    assert FOUND in predictor.output

    lab.node.destroy_publisher(publishers[0])
    lab.status("robot", lambda status: "is the driver running" in status["message"])


@pytest.mark.slow
@pytest.mark.parametrize("topics", [("robot_state", "tip_pose"), ("left", "right")])
def test_the_doctor_says_that_it_found_the_publishers(topics, lab):
    advertise(lab, *topics)
    doctor = lab.start("doctor", "--seconds", 1)
    assert doctor.wait(60) == 1
    for topic in topics:
        assert f"{topic}: {FOUND}" in doctor.output


@pytest.mark.slow
def test_the_recorder_says_that_it_found_the_publisher(lab):
    advertise(lab, "robot_state")
    lab.start("recorder")
    message = lab.status("take", lambda status: FOUND in status["message"])["message"]
    assert "tip_pose is silent; is its driver running?" in message
