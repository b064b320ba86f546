"""Common message fields, filled from iterators of numbers."""

from collections.abc import Iterator

from builtin_interfaces.msg import Duration, Time
from geometry_msgs.msg import Point, Pose, Quaternion, Transform, Twist, Vector3
from std_msgs.msg import Header
from trajectory_msgs.msg import MultiDOFJointTrajectoryPoint

Numbers = Iterator[float]
Integers = Iterator[int]
NS_PER_S = 1_000_000_000


def header(integers: Integers, frame_id: str) -> Header:
    """Build a header from the next seconds and nanoseconds."""
    return Header(stamp=Time(sec=next(integers), nanosec=next(integers)), frame_id=frame_id)


def point(numbers: Numbers) -> Point:
    """Build a point from the next three numbers."""
    return Point(x=next(numbers), y=next(numbers), z=next(numbers))


def vector(numbers: Numbers) -> Vector3:
    """Build a vector from the next three numbers."""
    return Vector3(x=next(numbers), y=next(numbers), z=next(numbers))


def quaternion(numbers: Numbers) -> Quaternion:
    """Build a quaternion from the next xyzw."""
    return Quaternion(x=next(numbers), y=next(numbers), z=next(numbers), w=next(numbers))


def pose(numbers: Numbers) -> Pose:
    """Build a pose from the next xyz xyzw."""
    return Pose(position=point(numbers), orientation=quaternion(numbers))


def waypoint(numbers: Numbers, integers: Integers) -> MultiDOFJointTrajectoryPoint:
    """Build a trajectory point from the next pose, twist and duration."""
    return MultiDOFJointTrajectoryPoint(
        transforms=[Transform(translation=vector(numbers), rotation=quaternion(numbers))],
        velocities=[Twist(linear=vector(numbers), angular=vector(numbers))],
        time_from_start=Duration(sec=next(integers), nanosec=next(integers)),
    )
