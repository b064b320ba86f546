"""Bags as other tools write them."""

import numpy as np
from rosbags import rosbag1, rosbag2
from rosbags.interfaces import Nodetype
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

from prb_net_ros.recordings.playback import playback

POSE = "geometry_msgs/msg/PoseStamped"
EPOCH_NS = 1_800_000_000 * 10**9


def store_with(definitions, base=Stores.ROS2_HUMBLE):
    store = get_typestore(base)
    for name, text in definitions.items():
        store.register(get_types_from_msg(text, name))
    return store


def blank(store, type_name):
    def value(kind, detail):
        if kind == Nodetype.NAME:
            return blank(store, detail)
        if kind == Nodetype.BASE:
            return "" if detail[0] == "string" else 0
        (inner, what), count = detail[0], detail[1] * (kind == Nodetype.ARRAY)
        numeric = inner == Nodetype.BASE and what[0] != "string"
        return np.zeros(count, what[0]) if numeric else [value(inner, what) for _ in range(count)]

    return store.types[type_name](*(value(*field) for _, field in store.fielddefs[type_name][1]))


def set_pose(pose, values):
    p, q = pose.position, pose.orientation
    p.x, p.y, p.z, q.x, q.y, q.z, q.w = [*values, 0.0, 0.0, 0.0, 1.0][:7]


def pose_messages(recording, store, rig=None):
    message = blank(store, POSE)
    for time_s, kind, value in playback(recording, rig):
        stamp_ns = EPOCH_NS + round(time_s * 1e9)
        message.header.stamp.sec, message.header.stamp.nanosec = divmod(stamp_ns, 10**9)
        set_pose(message.pose, value)
        yield (
            {"robot": "/arm/current_pose", "tip": "/vrpn/rod/pose"}[kind],
            stamp_ns + 10**6,
            message,
        )


def write_bag(path, messages, store, storage="SQLITE3", compression=None):
    if storage == "ROS1":
        writer, serialise = rosbag1.Writer(path), store.serialize_ros1
    else:
        writer = rosbag2.Writer(path, version=9, storage_plugin=rosbag2.StoragePlugin[storage])
        serialise = store.serialize_cdr
        if compression:
            writer.set_compression(
                rosbag2.CompressionMode[compression], rosbag2.CompressionFormat.ZSTD
            )
    connections = {}
    with writer:
        for topic, arrival_ns, message in messages:
            if topic not in connections:
                connections[topic] = writer.add_connection(
                    topic, message.__msgtype__, typestore=store
                )
            writer.write(connections[topic], arrival_ns, serialise(message, message.__msgtype__))
    return path


STORE = store_with({})


def stamped(type_name, stamp_s, frame_id="", store=STORE):
    message = blank(store, type_name)
    stamp = message.header.stamp
    stamp.sec, stamp.nanosec = divmod(EPOCH_NS + round(stamp_s * 1e9), 10**9)
    message.header.frame_id = frame_id
    return message


def pose_message(stamp_s, values, frame_id="", store=STORE):
    message = stamped(POSE, stamp_s, frame_id, store)
    set_pose(message.pose, values)
    return message


def tf_message(stamp_s, *links):
    """Each link is a parent, a child and a pose."""
    message = blank(STORE, "tf2_msgs/msg/TFMessage")
    for parent, child, pose in links:
        link = stamped("geometry_msgs/msg/TransformStamped", stamp_s, parent)
        p, q, link.child_frame_id = link.transform.translation, link.transform.rotation, child
        p.x, p.y, p.z, q.x, q.y, q.z, q.w = [*pose, 0.0, 0.0, 0.0, 1.0][:7]
        message.transforms.append(link)
    return message


def bag_of(path, rows, store=STORE, storage="SQLITE3"):
    """From rows of arrival in seconds, topic and message, in any order."""
    timed = [
        (topic, EPOCH_NS + round(arrival_s * 1e9), message) for arrival_s, topic, message in rows
    ]
    return write_bag(path, sorted(timed, key=lambda row: row[1]), store, storage)
