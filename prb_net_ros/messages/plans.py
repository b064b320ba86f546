"""Plans from trajectory messages."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from prb_net_ros.base_motion.plan import Plan
from prb_net_ros.errors import MessageError, PlanError
from prb_net_ros.geometry import panda
from prb_net_ros.messages.samples import frame_name, pose_of, xyz_of

CARTESIAN, JOINTS = (f"trajectory_msgs/msg/{x}JointTrajectory" for x in ("MultiDOF", ""))
DISPLAY = "moveit_msgs/msg/DisplayTrajectory"
TYPES = CARTESIAN, JOINTS, DISPLAY


def seconds(time: Any) -> float:
    """Of a stamp or a duration."""
    return float(time.sec + time.nanosec * 1e-9)


def _times_s(message: Any) -> list[float]:
    return [seconds(point.time_from_start) for point in message.points]


def cartesian_plan(message: Any, frame_id: str) -> Plan:
    """From a `MultiDOFJointTrajectory` in `frame_id`."""
    if frame_name(message.header.frame_id) not in ("", frame_name(frame_id)):
        raise PlanError(f"its frame is '{message.header.frame_id:.60}', not '{frame_id}'")
    poses, twists = [], []
    for index, point in enumerate(message.points):
        if len(point.transforms) != 1:
            raise PlanError(f"point {index} has {len(point.transforms)} transforms, not one")
        poses.append(pose_of(point.transforms[0]))
        twists += [xyz_of(twist.linear) + xyz_of(twist.angular) for twist in point.velocities[:1]]
    start_s = seconds(message.header.stamp) or None
    return Plan.cartesian(
        _times_s(message), poses, twists if len(twists) == len(poses) else None, start_s
    )


def _columns(message: Any, field: str, order: list[int]) -> list[list[float]] | None:
    """None if the points leave that field empty, which positions may not be."""
    rows, count = [getattr(point, field) for point in message.points], len(message.joint_names)
    for index, row in enumerate(rows):
        if len(row) != count and (len(row) or field == "positions"):
            raise PlanError(f"point {index} has {len(row)} of {count} {field}")
    return [[row[i] for i in order] for row in rows] if all(map(len, rows)) else None


def _order(message: Any, joint_prefix: str) -> list[int] | None:
    try:
        return panda.arm_indices(list(message.joint_names), joint_prefix)
    except MessageError as error:
        raise PlanError(f"unknown joints: {error}") from error


def is_for_arm(message: Any, joint_prefix: str) -> bool:
    """Whether a `JointTrajectory` is ours, and not a gripper's or another arm's."""
    return bool(message.points) and panda.has_arm_joint(list(message.joint_names), joint_prefix)


def joint_plan(messages: Sequence[Any], joint_prefix: str) -> Plan:
    """From `JointTrajectory` messages that are run one after the other."""
    times_s: list[float] = []
    columns: dict[str, Any] = {"positions": [], "velocities": [], "accelerations": []}
    for message in messages:
        if (order := _order(message, joint_prefix)) is None:
            names = ", ".join(list(message.joint_names)[:16]) or "none"
            raise PlanError(f"unknown joints: needs {joint_prefix}joint1 to joint7 but has {names}")
        # A later part starts with the point at which the one before it ends.
        own_s = _times_s(message)
        first = int(bool(times_s) and own_s[0] == 0)
        times_s += np.add(own_s[first:], times_s[-1] if times_s else 0.0).tolist()
        for field, known in columns.items():
            rows = _columns(message, field, order)
            columns[field] = None if rows is None or known is None else known + rows[first:]
    start_s = seconds(messages[0].header.stamp) or None
    plan = Plan.joints(times_s, columns["positions"], columns["velocities"], start_s)
    return plan.as_controller_runs_it(columns["accelerations"])
