"""Plans from trajectory messages, whose `points` are objects or a `PointTable`."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from prb_net_ros.arm.plan import JointPlan, Plan, PosePlan, one_after_another
from prb_net_ros.common.errors import MessageError, PlanError, UnknownJointsError
from prb_net_ros.geometry.poses import POSE_SIZE
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.messages import point_table
from prb_net_ros.messages.point_table import PointTable
from prb_net_ros.messages.samples import frame_name, pose_of, xyz_of
from prb_net_ros.settings import Rig

CARTESIAN = "trajectory_msgs/msg/MultiDOFJointTrajectory"
JOINTS = "trajectory_msgs/msg/JointTrajectory"
DISPLAY = "moveit_msgs/msg/DisplayTrajectory"
CONTROLLER_ACTION = "/follow_joint_trajectory"
CONTROLLER_STATUS_TOPIC = f"{CONTROLLER_ACTION}/_action/status"
CONTROLLER_ACTION_TYPE = "control_msgs/action/FollowJointTrajectory"
CONTROLLER_STATE_TYPE = "control_msgs/msg/JointTrajectoryControllerState"
# A controller's names for a joint's stiffness, damping and feedforward.
CONTROLLER_GAINS = "p", "d", "ff_velocity_scale"
# The fields of a trajectory's point that describe its motion.
FIELDS = "positions", "velocities", "accelerations"
TYPES = CARTESIAN, JOINTS, DISPLAY
# A plan's topic is of one of these kinds: the node's own under ~/plan/, or anyone else's.
OWN_TYPES = {"cartesian": CARTESIAN, "joints": JOINTS, "announced": JOINTS}
CONTROLLER = "controller"
TABLE_READERS = {
    CARTESIAN: point_table.read_cartesian_trajectory,
    JOINTS: point_table.read_joint_trajectory,
    DISPLAY: point_table.read_display_trajectory,
}


def seconds(time: Any) -> float:
    """Convert a stamp or a duration to seconds."""
    return float(time.sec + time.nanosec * 1e-9)


def _times_s(message: Any) -> Array:
    if isinstance(message.points, PointTable):
        return message.points.times_s
    return np.array([seconds(point.time_from_start) for point in message.points])


def _poses_and_twists(points: Any) -> tuple[Array, Array | None]:
    """Return the points' poses, and their twists if all have one."""
    if isinstance(points, PointTable):
        poses = points.fields["transforms"]
        twists = points.fields["velocities"]
        if poses.shape[1] != POSE_SIZE:
            raise PlanError(f"point 0 has {poses.shape[1] // POSE_SIZE} transforms, not one")
        return poses, twists[:, :6] if twists.size else None
    poses = np.empty((len(points), POSE_SIZE))
    twists = np.empty((len(points), 6))
    with_twist = 0
    for index, point in enumerate(points):
        if len(point.transforms) != 1:
            raise PlanError(f"point {index} has {len(point.transforms)} transforms, not one")
        poses[index] = pose_of(point.transforms[0])
        if point.velocities:
            twist = point.velocities[0]
            twists[index] = xyz_of(twist.linear) + xyz_of(twist.angular)
            with_twist += 1
    return poses, twists if with_twist == len(poses) else None


def cartesian_plan(message: Any, frame_id: str) -> PosePlan:
    """Return the plan of a `MultiDOFJointTrajectory` in `frame_id`."""
    if frame_name(message.header.frame_id) not in ("", frame_name(frame_id)):
        raise PlanError(f"its frame is '{message.header.frame_id:.60}', not '{frame_id}'")
    start_s = seconds(message.header.stamp) or None
    return Plan.cartesian(_times_s(message), *_poses_and_twists(message.points), start_s)


def _columns(message: Any, field: str, order: list[int]) -> Array | None:
    """Return `[point, joint]`; None if the points leave that field empty, as positions may not."""
    count = len(message.joint_names)
    filled = 0
    if isinstance(message.points, PointTable):
        table = message.points.fields[field]
        if table.shape[1] != count and (table.shape[1] or field == "positions"):
            raise PlanError(f"point 0 has {table.shape[1]} of {count} {field}")
        return table[:, order] if table.shape[1] else None
    table = np.empty((len(message.points), count))
    for index, point in enumerate(message.points):
        row = getattr(point, field)
        if len(row) == count:
            table[index] = row
            filled += 1
        elif len(row) or field == "positions":
            raise PlanError(f"point {index} has {len(row)} of {count} {field}")
    return table[:, order] if filled == len(table) else None


def _order(message: Any, rig: Rig) -> list[int]:
    names = list(message.joint_names)
    try:
        order = rig.arm.indices(names, rig.robot_joint_prefix)
    except MessageError as error:
        raise PlanError(f"unknown joints: {error}") from error
    if order is None:
        found = ", ".join(names[:16]) or "none"
        needed = rig.arm.joints_text(rig.robot_joint_prefix)
        raise UnknownJointsError(
            f"unknown joints: needs {needed} but has {found}{rig.other_arm_hint}"
        )
    return order


def arm_joint_names(message: Any, rig: Rig) -> list[str]:
    """Return a `JointTrajectory`'s names in the arm's order. They must be a known arm's."""
    names = [message.joint_names[k] for k in _order(message, rig)]
    try:
        rig.arm_of(rig.arm.prefix_of(names))
    except MessageError as error:
        raise UnknownJointsError(
            f"{names[0]} is not a Franka's joint; set robot.description, or send Cartesian plans"
        ) from error
    return names


def is_for_arm(message: Any, rig: Rig) -> bool:
    """Whether a `JointTrajectory` is ours, and not a gripper's or another arm's."""
    names = list(message.joint_names)
    return bool(message.points) and rig.arm.has_a_joint_among(names, rig.robot_joint_prefix)


def _single_joint_plan(message: Any, rig: Rig) -> JointPlan:
    order = _order(message, rig)
    positions = _columns(message, "positions", order)
    velocities = _columns(message, "velocities", order)
    accelerations = _columns(message, "accelerations", order)
    assert positions is not None
    start_s = seconds(message.header.stamp) or None
    plan = Plan.joints(_times_s(message), positions, velocities, start_s)
    return plan.as_controller_runs_it(accelerations)


def joint_plan(messages: Sequence[Any], rig: Rig) -> JointPlan:
    """Return the plan of `JointTrajectory` messages that are run one after the other."""
    parts = [_single_joint_plan(message, rig) for message in messages]
    return parts[0] if len(parts) == 1 else one_after_another(parts)


class FoundPlan(NamedTuple):
    """A plan, or None to cancel; the names of any joints; and the trajectories that it is from."""

    plan: Plan | None
    joint_names: list[str]
    parts: list[Any]


def is_announcement(kind: str, type_name: str) -> bool:
    """Return whether a plan on this kind of topic may be run later, slower or never."""
    return kind == "announced" or type_name == DISPLAY


def plan_in(message: Any, type_name: str, kind: str, rig: Rig, frame_id: str) -> FoundPlan | None:
    """Return the plan in a message of one of `TYPES`, or None if the message changes nothing.

    `frame_id` is the robot's frame. Before the first robot sample, it is empty.
    """
    parts = [message]
    if type_name == DISPLAY:
        parts = [part.joint_trajectory for part in message.trajectory]
        parts = [part for part in parts if is_for_arm(part, rig)]
        if not parts:
            return None
    elif not message.points:
        # A controller rejects an empty trajectory, and keeps moving.
        if kind == CONTROLLER:
            return None
        return FoundPlan(None, [], [])
    if type_name == CARTESIAN:
        return FoundPlan(cartesian_plan(message, frame_id or message.header.frame_id), [], parts)
    names = arm_joint_names(parts[0], rig)
    return FoundPlan(joint_plan(parts, rig), names, parts)
