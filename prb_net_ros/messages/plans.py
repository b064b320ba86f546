"""Plans from trajectory messages."""

from typing import Any

from prb_net_ros.errors import MessageError, PlanError
from prb_net_ros.geometry import panda
from prb_net_ros.live.plan import Plan


def _seconds(time: Any) -> float:
    return float(time.sec + time.nanosec * 1e-9)


def _timing(message: Any) -> tuple[list[float], float | None]:
    times_s = [_seconds(point.time_from_start) for point in message.points]
    return times_s, _seconds(message.header.stamp) or None


def cartesian_plan(message: Any, frame_id: str) -> Plan | None:
    """From a `MultiDOFJointTrajectory` in `frame_id`. An empty one cancels the plan."""
    if not message.points:
        return None
    if message.header.frame_id.lstrip("/") not in ("", frame_id.lstrip("/")):
        raise PlanError(f"its frame is '{message.header.frame_id:.60}', not '{frame_id}'")
    poses, twists = [], []
    for index, point in enumerate(message.points):
        if len(point.transforms) != 1:
            raise PlanError(f"point {index} has {len(point.transforms)} transforms, not one")
        p, q = point.transforms[0].translation, point.transforms[0].rotation
        poses.append((p.x, p.y, p.z, q.x, q.y, q.z, q.w))
        for twist in point.velocities[:1]:
            v, w = twist.linear, twist.angular
            twists.append((v.x, v.y, v.z, w.x, w.y, w.z))
    times_s, start_s = _timing(message)
    return Plan.cartesian(times_s, poses, twists if len(twists) == len(poses) else None, start_s)


def joint_plan(message: Any, joint_prefix: str) -> Plan | None:
    """From a `JointTrajectory`. An empty one cancels the plan."""
    if not message.points:
        return None
    names, points = list(message.joint_names), message.points
    try:
        order = panda.arm_indices(names, joint_prefix)
    except MessageError as error:
        raise PlanError(f"unknown joints: {error}") from error
    for index, point in enumerate(points):
        if len(point.positions) != len(names):
            raise PlanError(f"point {index} has {len(point.positions)} of {len(names)} positions")
    positions, velocities = [[point.positions[i] for i in order] for point in points], None
    if all(len(point.velocities) == len(names) for point in points):
        velocities = [[point.velocities[i] for i in order] for point in points]
    times_s, start_s = _timing(message)
    return Plan.joints(times_s, positions, velocities, start_s)
