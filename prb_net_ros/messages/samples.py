"""Robot and tip samples from the drivers' messages.

Decoding has two steps, so that it can run on rclpy's objects, on those of `rosbags` and on raw
bytes alike: pick the fields that matter, then make a sample of their numbers.
"""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

from prb_net_ros.errors import MessageError
from prb_net_ros.geometry import panda, poses
from prb_net_ros.geometry.poses import Floats
from prb_net_ros.settings import Rig

ROBOT_TYPES = ("FrankaState", "FrankaRobotState", "PoseStamped", "JointState", "TransformStamped")
TIP_TYPES = (
    "RigidBodies",
    "Markers",
    "NamedPoseArray",
    "Position",
    "PointStamped",
    "PoseStamped",
    "TransformStamped",
    "TFMessage",
    "tfMessage",
)
_REFLEX, _USER_STOPPED = 4, 5


class RobotSample(NamedTuple):
    """`stamp_ns` is 0 if unset. `joints` has 7 angles, then 7 rates, which are 0 if unknown."""

    stamp_ns: int
    frame_id: str
    pose: Floats
    joints: Floats | None = None
    tool: Floats | None = None
    stopped: bool = False


class TipSample(NamedTuple):
    """`position` is in metres in the mocap's frame; None if the marker is not in the message."""

    stamp_ns: int
    position: Floats | None


class Picked(NamedTuple):
    """Fields of a message, and the function that makes a sample (or None) of their numbers."""

    fields: Sequence[Any]
    make: Callable[[Any], Any]


def short_name(type_name: str) -> str:
    """`PoseStamped` of `geometry_msgs/msg/PoseStamped`."""
    return type_name.rpartition("/")[2]


def _stamp(message: Any) -> list[Any]:
    return [message.header.stamp.sec, message.header.stamp.nanosec]


def _ns(values: Sequence[Any]) -> int:
    return int(values[0]) * 1_000_000_000 + int(values[1])


def _xyz(vector: Any) -> list[Any]:
    return [vector.x, vector.y, vector.z]


def _pose(pose: Any) -> list[Any]:
    flat = hasattr(pose, "position")
    place, turn = (pose.position, pose.orientation) if flat else (pose.translation, pose.rotation)
    return [*_xyz(place), *_xyz(turn), turn.w]


def _joint_values(values: Floats) -> Floats | None:
    if not math.isfinite(sum(values[:7])):
        return None
    return values if len(values) == 14 and math.isfinite(sum(values)) else values[:7] + (0.0,) * 7


def _pick_joints(message: Any, rig: Rig) -> Picked:
    order, frame_id = panda.arm_indices(list(message.name), rig.robot_joint_prefix), ""
    if len(message.position) != len(message.name):
        raise MessageError(f"{len(message.name)} joint names but {len(message.position)} positions")
    arrays = [x for x in (message.position, message.velocity) if len(x) == len(message.name)]
    if prefix := message.name[order[0]].removesuffix("joint1"):
        frame_id = f"{prefix}link0"

    def make(values: Floats) -> RobotSample:
        joints = _joint_values(values[2:])
        pose = panda.flange_pose(joints[:7]) if joints else (math.nan,) * 7
        return RobotSample(_ns(values), frame_id, pose, joints, poses.IDENTITY)

    return Picked([*_stamp(message), *(array[i] for array in arrays for i in order)], make)


@lru_cache(maxsize=4)
def _tool_and_inverse(values: Floats) -> tuple[Floats, Floats]:
    tool = poses.from_column_major(values) if len(values) == 16 else values
    if not poses.is_valid(tool):
        tool = poses.IDENTITY  # Simulated drivers leave it unset.
    return tool, poses.inverse(tool)


def _pick_franka(message: Any, rig: Rig) -> Picked:
    # ROS 1 spells the fields in capitals.
    names = ("o_t_ee", "f_t_ee") if hasattr(message, "o_t_ee") else ("O_T_EE", "F_T_EE")
    hand, tool = (getattr(message, name) for name in names)
    if hasattr(hand, "pose"):
        # Entries 0 to 6 are this arm's joints, whatever their names say.
        state, frame_id = message.measured_joint_state, hand.header.frame_id
        transforms, joints = _pose(hand.pose) + _pose(tool.pose), [*state.position[:7]]
        joints += [*state.velocity[:7]]
    else:
        frame_id = message.header.frame_id
        transforms, joints = [*hand, *tool], [*message.q, *message.dq]
    size = len(transforms) // 2

    def make(values: Floats) -> RobotSample:
        pose, arm = values[3 : 3 + size], values[3 + 2 * size :]
        pose = poses.from_column_major(pose) if size == 16 else pose
        tool, back = _tool_and_inverse(values[3 + size : 3 + 2 * size])
        if rig.robot_frame == "flange":
            pose, tool = poses.compose(pose, back), poses.IDENTITY
        stopped = values[2] in (_REFLEX, _USER_STOPPED)
        known = _joint_values(arm) if len(arm) >= 7 and any(arm) else None
        return RobotSample(_ns(values), frame_id, pose, known, tool, stopped)

    return Picked([*_stamp(message), message.robot_mode, *transforms, *joints], make)


def pick_robot(kind: str, message: Any, rig: Rig) -> Picked:
    """For a message of one of `ROBOT_TYPES`."""
    if kind == "JointState":
        return _pick_joints(message, rig)
    if kind.startswith("Franka"):
        return _pick_franka(message, rig)
    pose = message.pose if kind == "PoseStamped" else message.transform
    frame_id = message.header.frame_id
    return Picked(_stamp(message) + _pose(pose), lambda v: RobotSample(_ns(v), frame_id, v[2:]))


def _entries(kind: str, message: Any) -> list[tuple[str, int, Any, Any]]:
    """Name, index, owner of the stamp and position of everything in a message."""
    if kind == "Markers":
        return [(m.marker_name, m.marker_index, message, m.translation) for m in message.markers]
    if kind == "RigidBodies":
        found = [(b.rigid_body_name, message, b.pose.position) for b in message.rigidbodies]
    elif kind == "NamedPoseArray":
        found = [(body.name, message, body.pose.position) for body in message.poses]
    else:
        found = [(t.child_frame_id, t, t.transform.translation) for t in message.transforms]
    return [(name, index, *rest) for index, (name, *rest) in enumerate(found)]


def _tip(values: Floats) -> TipSample:
    return TipSample(_ns(values), values[2:] or None)


def pick_tip(kind: str, message: Any, rig: Rig) -> Picked:
    """For a message of one of `TIP_TYPES`. Orientations are never read: some are NaN."""
    if kind == "Position":
        millimetres = [message.x_trans, message.y_trans, message.z_trans]
        return Picked(millimetres, lambda v: TipSample(0, (v[0] / 1e3, v[1] / 1e3, v[2] / 1e3)))
    if kind == "PointStamped":
        return Picked(_stamp(message) + _xyz(message.point), _tip)
    if kind in ("PoseStamped", "TransformStamped"):
        pose = message.pose if kind == "PoseStamped" else message.transform
        return Picked(_stamp(message) + _pose(pose)[:3], _tip)
    entries, is_tf = _entries(kind, message), kind.lower() == "tfmessage"
    if rig.tip_name:
        entries = [entry for entry in entries if entry[0].lstrip("/") == rig.tip_name.lstrip("/")]
    elif rig.tip_index >= 0 and not is_tf:
        entries = [entry for entry in entries if entry[1] == rig.tip_index]
    elif is_tf or len(entries) > 1:
        found = ", ".join(name or f"index {index}" for name, index, _, _ in entries[:12])
        raise MessageError(f"set tip.name or tip.index to one of: {found}")
    if entries:
        return Picked(_stamp(entries[0][2]) + _xyz(entries[0][3]), _tip)
    # Other nodes publish on /tf too, and their messages say nothing about the marker.
    return Picked([], lambda _: None) if is_tf else Picked(_stamp(message), _tip)
