"""MOCAP4ROS2, for Vicon, OptiTrack and Qualisys, under both names of its message package."""

from typing import Any

from prb_net_ros.messages.samples import HEADER, Entry, Family, Picked, among, definition
from prb_net_ros.settings import Rig


def _markers(message: Any, rig: Rig) -> Picked:
    entries = [Entry(m.marker_name, m.marker_index, m.translation) for m in message.markers]
    return among(message, entries, rig)


def _bodies(message: Any, rig: Rig) -> Picked:
    entries = []
    for index, body in enumerate(message.rigidbodies):
        entries.append(Entry(body.rigid_body_name, index, body.pose.position))
    return among(message, entries, rig)


def _layout(package: str) -> dict[str, str]:
    fields = {
        "Marker": (
            "int8 id_type",
            "int32 marker_index",
            "string marker_name",
            "geometry_msgs/Point translation",
        ),
        "Markers": (HEADER, "uint32 frame_number", "Marker[] markers"),
        "RigidBody": ("string rigid_body_name", "Marker[] markers", "geometry_msgs/Pose pose"),
        "RigidBodies": (HEADER, "uint32 frame_number", "RigidBody[] rigidbodies"),
    }
    return {f"{package}/msg/{name}": definition(*groups) for name, groups in fields.items()}


FAMILY = Family(
    tip={"Markers": _markers, "RigidBodies": _bodies},
    layouts={package: _layout(package) for package in ("mocap4r2_msgs", "mocap_msgs")},
)
