"""Trajectories that are read as tables give the same plans as those that rclpy decodes."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

pytest.importorskip("rclpy", reason="needs ROS 2 or the standalone extra")

from geometry_msgs.msg import Quaternion, Transform, Twist, Vector3
from rclpy.duration import Duration
from rclpy.serialization import serialize_message
from trajectory_msgs import msg

from prb_net_ros.arm.franka import PANDA
from prb_net_ros.common.errors import PlanError
from prb_net_ros.messages import plans, point_table
from prb_net_ros.messages.cdr import UnknownLayoutError
from prb_net_ros.settings import Rig
from support import bags

# Text of any length shifts the padding of everything after it.
TEXT, COUNTS = st.text("abc", max_size=9), st.integers(1, 6)


def joint_message(count, frame_id="", fields=plans.FIELDS, others=()):
    rng, names = np.random.default_rng(count), [*others, *PANDA.joint_names()[::-1]]
    message = msg.JointTrajectory(joint_names=names)
    message.header.frame_id, message.header.stamp.sec = frame_id, count
    for k in range(count):
        values = {field: rng.uniform(-0.01, 0.01, len(names)).tolist() for field in fields}
        time = Duration(seconds=0.7 * k).to_msg()
        message.points.append(msg.JointTrajectoryPoint(time_from_start=time, **values))
    return message


def assert_same(found, expected):
    for name, value in vars(expected).items():
        np.testing.assert_array_equal(getattr(found, name), value)


@given(COUNTS, TEXT, st.sets(st.sampled_from([*plans.FIELDS[1:], "effort"])), st.lists(TEXT))
def test_joint_trajectories(count, frame_id, fields, others):
    message = joint_message(count, frame_id, ["positions", *sorted(fields)], others)
    table = point_table.read_joint_trajectory(serialize_message(message))
    assert_same(plans.joint_plan([table], Rig()), plans.joint_plan([message], Rig()))


@given(COUNTS, TEXT, st.integers(0, 1), st.integers(0, 1))
def test_cartesian_trajectories(count, frame_id, twists, accelerations):
    message = msg.MultiDOFJointTrajectory()
    message.header.frame_id = frame_id
    for k in range(count):
        point = msg.MultiDOFJointTrajectoryPoint(time_from_start=Duration(seconds=k / 3).to_msg())
        turn = Quaternion(y=0.6, w=0.8)
        point.transforms = [Transform(translation=Vector3(x=0.1 * k, z=0.5), rotation=turn)]
        point.velocities = [Twist(linear=Vector3(x=0.3), angular=Vector3(z=0.01 * k))] * twists
        point.accelerations = [Twist()] * accelerations
        message.points.append(point)
    table = point_table.read_cartesian_trajectory(serialize_message(message))
    assert_same(plans.cartesian_plan(table, frame_id), plans.cartesian_plan(message, frame_id))


@given(st.lists(COUNTS, min_size=1, max_size=3), TEXT)
def test_display_trajectories(counts, model_id):
    part = "trajectory_msgs/JointTrajectory joints\ntrajectory_msgs/MultiDOFJointTrajectory others"
    whole = "string model_id\nmoveit_msgs/RobotTrajectory[] trajectory\nfloat64 start"
    store = bags.store_with({"moveit_msgs/msg/RobotTrajectory": part, plans.DISPLAY: whole})
    messages = [joint_message(count, fields=[*plans.FIELDS, "effort"]) for count in counts]
    display = bags.blank(store, plans.DISPLAY)
    display.model_id, display.trajectory = model_id, []
    for message in messages:
        display.trajectory.append(bags.blank(store, "moveit_msgs/msg/RobotTrajectory"))
        raw = serialize_message(message)
        display.trajectory[-1].joints = store.deserialize_cdr(raw, plans.JOINTS)
    found = point_table.read_display_trajectory(bytes(store.serialize_cdr(display, plans.DISPLAY)))
    tables = [entry.joint_trajectory for entry in found.trajectory]
    assert_same(plans.joint_plan(tables, Rig()), plans.joint_plan(messages, Rig()))


@pytest.mark.parametrize("odd", [0, 1, 3, 5])
def test_points_that_differ_are_left_to_rclpy(odd):
    message = joint_message(6, fields=plans.FIELDS[:2])
    message.points[odd].accelerations = message.points[odd].velocities
    message.points[odd].velocities = []
    with pytest.raises(UnknownLayoutError):
        point_table.read_joint_trajectory(serialize_message(message))


def test_cut_off_bytes_and_missing_positions_are_refused():
    raw = serialize_message(joint_message(3, fields=[*plans.FIELDS, "effort"]))
    for size in range(len(raw) - 16):
        with pytest.raises(UnknownLayoutError):
            point_table.read_joint_trajectory(raw[:size])
    raw = serialize_message(joint_message(3, fields=["velocities"]))
    with pytest.raises(PlanError, match="0 of 7 positions"):
        plans.joint_plan([point_table.read_joint_trajectory(raw)], Rig())
