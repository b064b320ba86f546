"""Common message fields, filled from iterators of numbers."""

from collections.abc import Iterator

from builtin_interfaces.msg import Duration, Time
from geometry_msgs.msg import Point, Pose, Quaternion, Transform, Twist, Vector3
from std_msgs.msg import Header
from trajectory_msgs.msg import MultiDOFJointTrajectoryPoint

Numbers = Iterator[float]
Integers = Iterator[int]
NS_PER_S = 1_000_000_000


def header(i: Integers, frame_id: str) -> Header:
    """Build a header from the next seconds and nanoseconds."""
    return Header(stamp=Time(sec=next(i), nanosec=next(i)), frame_id=frame_id)


def point(f: Numbers) -> Point:
    """Build a point from the next three numbers."""
    return Point(x=next(f), y=next(f), z=next(f))


def vector(f: Numbers) -> Vector3:
    """Build a vector from the next three numbers."""
    return Vector3(x=next(f), y=next(f), z=next(f))


def quaternion(f: Numbers) -> Quaternion:
    """Build a quaternion from the next xyzw."""
    return Quaternion(x=next(f), y=next(f), z=next(f), w=next(f))


def pose(f: Numbers) -> Pose:
    """Build a pose from the next xyz xyzw."""
    return Pose(position=point(f), orientation=quaternion(f))


def waypoint(f: Numbers, i: Integers) -> MultiDOFJointTrajectoryPoint:
    """Build a trajectory point from the next pose, twist and duration."""
    return MultiDOFJointTrajectoryPoint(
        transforms=[Transform(translation=vector(f), rotation=quaternion(f))],
        velocities=[Twist(linear=vector(f), angular=vector(f))],
        time_from_start=Duration(sec=next(i), nanosec=next(i)),
    )
