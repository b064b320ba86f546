"""Robot and tip samples, and what the readers of the drivers' messages share.

Reading has two steps, so that it can run on rclpy's objects, on those of `rosbags` and on raw
bytes alike: pick the fields that matter, then make a sample of their numbers.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from prb_net_ros.common.errors import MessageError
from prb_net_ros.geometry.poses import Floats
from prb_net_ros.settings import Rig


class RobotSample(NamedTuple):
    """One measurement of the robot.

    Attributes:
        stamp_ns: The message's stamp; 0 if it is unset.
        frame_id: The name of the robot's frame, if the message says.
        pose: The reported frame in the robot's frame, as xyz xyzw.
        joints: The angles, then their rates. The rates are 0 if they are unknown.
        tool: The reported frame in the flange, if the message says.
        stopped: Whether the robot says that it has stopped.
        joint_prefix: Given where the pose comes from the joints' angles.
        torques: The joints' measured torques in N m, where they are needed.
    """

    stamp_ns: int
    frame_id: str
    pose: Floats
    joints: Floats | None = None
    tool: Floats | None = None
    stopped: bool = False
    joint_prefix: str | None = None
    torques: Floats = ()


class TipSample(NamedTuple):
    """`position` is in the mocap's frame; None if the marker is not in the message."""

    stamp_ns: int
    frame_id: str
    position: Floats | None


def is_sighting(sample: RobotSample | TipSample | None) -> bool:
    """Whether a message had the thing in it that was looked for."""
    if isinstance(sample, TipSample):
        return sample.position is not None
    return sample is not None


class TfLink(NamedTuple):
    """One TF transform: the child's pose in the parent."""

    stamp_ns: int
    parent: str
    child: str
    pose: Floats


class Picked(NamedTuple):
    """Groups of a message's fields, and the function that makes a sample of their numbers.

    `make` gets one tuple for each group. It returns None for a message that is about something
    else. Where a message holds several things, `offered` names them and `chosen` the one picked.
    """

    groups: Sequence[Sequence[Any]]
    make: Callable[..., Any]
    offered: Sequence[str] = ()
    chosen: str = ""


Pick = Callable[[Any, Rig], Picked]


class Family(NamedTuple):
    """One driver's messages. Readers are listed by the type's short or full name.

    `layouts` holds sets of definitions for bags that carry none. `metres_per_unit` is given if
    the driver fixes its unit, and otherwise `mocap.unit` decides.
    """

    robot: Mapping[str, Pick] = {}
    tip: Mapping[str, Pick] = {}
    layouts: Mapping[str, Mapping[str, str]] = {}
    metres_per_unit: float | None = None


HEADER = "std_msgs/Header header"


def definition(*groups: str) -> str:
    """Return a message definition, from groups of one type and its field names."""
    text = ""
    for group in groups:
        kind, *names = group.split()
        for name in names:
            text += f"{kind} {name}\n"
    return text


def frame_name(text: str) -> str:
    """tf2 rejects the leading slash that ROS 1 drivers send."""
    return text.lstrip("/")


def stamp_of(message: Any) -> list[Any]:
    """The header's two numbers."""
    return [message.header.stamp.sec, message.header.stamp.nanosec]


def to_ns(stamp: Sequence[Any]) -> int:
    """Convert seconds and nanoseconds to nanoseconds."""
    return int(stamp[0]) * 1_000_000_000 + int(stamp[1])


def xyz_of(vector: Any) -> list[Any]:
    """Return the coordinates of a point or a vector."""
    return [vector.x, vector.y, vector.z]


def pose_of(pose: Any) -> list[Any]:
    """Return the xyz xyzw of a pose or a transform."""
    if hasattr(pose, "position"):
        return [*xyz_of(pose.position), *xyz_of(pose.orientation), pose.orientation.w]
    return [*xyz_of(pose.translation), *xyz_of(pose.rotation), pose.rotation.w]


def joint_values(angles: Floats, rates: Floats, count: int) -> Floats | None:
    """Return the joints as `RobotSample` holds them; None unless all angles are known."""
    if len(angles) < count or not math.isfinite(sum(angles)):
        return None
    if len(rates) != count or not math.isfinite(sum(rates)):
        rates = (0.0,) * count
    return angles + rates


def one_marker(message: Any, point: Any, occluded: Any = None) -> Picked:
    """Return the reader of a message with a header. Orientations, often NaN, are unread."""
    frame_id = frame_name(message.header.frame_id)

    def make(stamp: Floats, xyz: Floats, hidden: Floats) -> TipSample:
        if not xyz or any(hidden):
            return TipSample(to_ns(stamp), frame_id, None)
        return TipSample(to_ns(stamp), frame_id, xyz)

    place = [] if point is None else xyz_of(point)
    flag = [] if occluded is None else [occluded]
    return Picked([stamp_of(message), place, flag], make)


class Entry(NamedTuple):
    """One of a message's markers or bodies."""

    name: str
    number: int
    point: Any
    occluded: Any = None


def among(message: Any, entries: Sequence[Entry], rig: Rig) -> Picked:
    """The entry that `tip.name` or `tip.index` asks for, or the only one."""
    offered = [frame_name(entry.name) or f"index {entry.number}" for entry in entries]
    if rig.tip_name:
        entries = [e for e in entries if frame_name(e.name) == frame_name(rig.tip_name)]
    elif rig.tip_index >= 0:
        entries = [entry for entry in entries if entry.number == rig.tip_index]
    elif len(entries) > 1:
        raise MessageError(f"set tip.name or tip.index to one of: {', '.join(offered[:12])}")
    if not entries:
        return one_marker(message, None)._replace(offered=offered)
    entry = entries[0]
    name = entry.name if rig.tip_index < 0 else ""
    return one_marker(message, entry.point, entry.occluded)._replace(offered=offered, chosen=name)
