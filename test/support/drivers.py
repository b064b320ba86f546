"""Plays the demo recording in a driver's own message type, with that driver's quirks.

Usage: python -m support.drivers ROBOT_TYPE TIP_TYPE [--ros-args ...]
"""

import math
import sys

import numpy as np
from geometry_msgs.msg import Point, TransformStamped
from rclpy.node import Node
from rclpy.qos import QoSProfile, ReliabilityPolicy
from rclpy.serialization import serialize_message
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

from prb_net_ros.arm.franka import PANDA
from prb_net_ros.cli.ros_commands import demo_recording
from prb_net_ros.geometry import poses
from prb_net_ros.recordings.dataset import read_dataset
from prb_net_ros.recordings.playback import playback
from prb_net_ros.ros.introspection import make_decoder, message_class
from prb_net_ros.ros.process import ros
from prb_net_ros.ros.tools.replay import on_time
from prb_net_ros.ros.wire import fields
from prb_net_ros.settings import Rig, from_parameters
from prb_net_ros.settings.parameter_files import read_parameters

HAND = (0.0, 0.0, 0.1034, 0.0, 0.0, math.sin(-math.pi / 8), math.cos(math.pi / 8))
ROWS = slice(500, 1250)
RIG = from_parameters(
    Rig,
    read_parameters("paper_mount")
    | {"mocap.up_axis": "y", "tip.name": "rod", "robot.joint_prefix": "left_panda_"},
)


def column_major(pose):
    matrix = np.eye(4)
    matrix[:3, :3], matrix[:3, 3] = Rotation.from_quat(pose[3:]).as_matrix(), pose[:3]
    return matrix.ravel(order="F")


def transform(header, name, pose):
    message, numbers = TransformStamped(header=header, child_frame_id=name), iter(pose)
    message.transform.translation = fields.vector(numbers)
    message.transform.rotation = fields.quaternion(numbers)
    return message


def joints_for(pose, guess):
    def errors(q):
        found = poses.compose(poses.inverse(pose), PANDA.flange_pose(q))
        return [*found[:3], *poses.log(found[3:]), 1e-3 * (q[2] - guess[2])]

    return least_squares(errors, guess, method="lm").x.tolist()


def robot_message(kind, header, flange, joints):
    message = kind(header=header)
    if hasattr(message, "name"):
        arm = {f"left_panda_joint{k}": q for k, q in enumerate(joints, 1)}
        others = {f"right_panda_joint{k}": 0.1 for k in range(1, 8)}
        fingers = {f"left_panda_finger_joint{k}": 0.04 for k in (1, 2)}
        entries = sorted((arm | others | fingers).items(), key=lambda entry: entry[0][::-1])
        message.name, message.position = ([entry[i] for entry in entries] for i in range(2))
    elif hasattr(message, "pose"):
        message.pose = fields.pose(iter(flange))
    elif hasattr(message, "q"):
        message.o_t_ee = column_major(poses.compose(flange, HAND))
        message.f_t_ee = column_major(HAND)
        message.q, message.robot_mode = np.array(joints), 2
    else:
        message.o_t_ee.pose = fields.pose(iter(poses.compose(flange, HAND)))
        message.f_t_ee.pose, message.o_t_ee.header.frame_id = fields.pose(iter(HAND)), "base"
        message.measured_joint_state.name = [f"panda_link{k}" for k in range(1, 9)]
        message.measured_joint_state.position = [*map(float, joints), 99.0]
    return message


def tip_message(kind, header, xyz):
    name, package = kind.__name__, kind.__module__.partition(".")[0]
    pose, decoy = (*xyz, *[math.nan] * 4), (1.0, 0.0, 0.0, 0.0, 0.0, 0.0, 1.0)
    both = ("other", decoy), ("rod", pose)

    def part(part_name, **values):
        return message_class(f"{package}/msg/{part_name}")(**values)

    if name == "Position":
        millimetres = {f"{axis}_trans": 1e3 * x for axis, x in zip("xyz", xyz, strict=True)}
        return kind(segment_name="rod", **millimetres)
    if name == "TransformStamped":
        return transform(header, "rod", pose)
    if name == "TFMessage":
        return kind(transforms=[transform(header, n, p) for n, p in both])
    if name == "Markers":
        content = {
            "markers": [
                part("Marker", marker_name=n, translation=fields.point(iter(p))) for n, p in both
            ]
        }
    elif name == "RigidBodies":
        content = {
            "rigidbodies": [
                part("RigidBody", rigid_body_name=n, pose=fields.pose(iter(p))) for n, p in both
            ]
        }
    elif name == "NamedPoseArray":
        content = {"poses": [part("NamedPose", name=n, pose=fields.pose(iter(p))) for n, p in both]}
    elif name == "PointStamped":
        content = {"point": Point(x=xyz[0], y=xyz[1], z=xyz[2])}
    else:
        content = {"pose": fields.pose(iter(pose))}
    return kind(header=header, **content)


def check_fast_path(role, type_name, make):
    """Learned layouts must read what rclpy reads, however the frame's name shifts the bytes."""
    decode = make_decoder(role, type_name, RIG)
    for length in [*range(18), *range(18)]:
        raw = serialize_message(make(fields.header(iter((17, length + 1)), "f" * length)))
        assert repr(decode.read(raw)) == repr(decode.plain(raw))
    assert decode._layouts


def main(robot_type, tip_type, *ros_arguments):
    kinds = {"robot": message_class(robot_type), "tip": message_class(tip_type)}
    events = list(playback(read_dataset(demo_recording())[ROWS], RIG))
    events = [e for e in events if e.kind == "tip" or round(e.time_s * 1e3) % 4 == 0]
    joints, solved = [0, -0.52, 0, -2.09, 0, 2.09, 0.785], {}
    for event in events:
        if event.kind == "robot" and (not solved or "Joint" in robot_type):
            joints = joints_for(tuple(event.value), joints)
        solved[event.time_s] = joints

    def message(event, header):
        if event.kind == "tip":
            return tip_message(kinds["tip"], header, event.value.tolist())
        return robot_message(kinds["robot"], header, event.value.tolist(), solved[event.time_s])

    for event, type_name in zip(events[2:4], (tip_type, robot_type), strict=True):
        check_fast_path(event.kind, type_name, lambda header, event=event: message(event, header))
    with ros(ros_arguments) as stop:
        node = Node("driver")
        # Like the drivers, half of these publish best effort.
        policy = ReliabilityPolicy.BEST_EFFORT if len(tip_type) % 2 else ReliabilityPolicy.RELIABLE
        qos = QoSProfile(depth=100, reliability=policy)
        topics = {"robot": "robot_state", "tip": "tip_pose"}
        out = {role: node.create_publisher(kinds[role], topics[role], qos) for role in kinds}
        while min(publisher.get_subscription_count() for publisher in out.values()) < 2:
            if stop.wait(0.05):
                return
        stop.wait(0.3)
        for event, stamp_ns in on_time(iter(events), stop):
            if event is events[0]:
                print(f"first stamp {stamp_ns}", flush=True)
            header = fields.header(iter(divmod(stamp_ns, fields.NS_PER_S)), "")
            out[event.kind].publish(message(event, header))
        stop.wait(0.2)


if __name__ == "__main__":
    main(*sys.argv[1:])
