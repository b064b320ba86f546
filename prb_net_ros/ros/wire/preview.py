"""A plan's preview and its retimed form as messages."""

import math

import numpy as np
from builtin_interfaces.msg import Duration
from geometry_msgs.msg import PoseStamped
from nav_msgs.msg import Path
from trajectory_msgs.msg import JointTrajectory, JointTrajectoryPoint
from visualization_msgs.msg import Marker, MarkerArray

from prb_net_ros.arm.plan import JointPlan
from prb_net_ros.geometry.poses import Floats
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.messages.plans import FIELDS
from prb_net_ros.network.card import Card
from prb_net_ros.planning.clearance.distance import Clearance
from prb_net_ros.planning.preview import Preview
from prb_net_ros.ros.wire import fields
from prb_net_ros.ros.wire.drawing import Drawing, label_place_m, marker_array
from prb_net_ros.ros.wire.fields import NS_PER_S

# As planned in red and as retimed in green, each with this many shapes during the move.
_PLANNED = (1.0, 0.42, 0.42)
_RETIMED = (0.35, 0.95, 0.6)
_SHAPES = 7
_WANTED = (1.0, 1.0, 1.0, 1.0)
_CONTACT = (1.0, 0.9, 0.0, 0.9)


def _split(time_s: float) -> tuple[int, int]:
    return divmod(round(time_s * NS_PER_S), NS_PER_S)


def joint_trajectory(plan: JointPlan, joint_names: list[str]) -> JointTrajectory:
    """Return a joint plan with a zero stamp, which a controller starts on arrival."""
    columns = dict(zip(FIELDS, (plan.values, plan.rates, plan.second_rates), strict=True))
    points = []
    for row, (seconds, nanoseconds) in enumerate(map(_split, plan.times_s.tolist())):
        given = {name: x[row, 0].tolist() for name, x in columns.items() if x is not None}
        duration = Duration(sec=seconds, nanosec=nanoseconds)
        points.append(JointTrajectoryPoint(time_from_start=duration, **given))
    return JointTrajectory(joint_names=joint_names, points=points)


def path(preview: Preview, frame_id: str) -> Path:
    """Return the tip's poses, each stamped with its time from the plan's start."""
    poses = []
    for time_s, pose in zip(preview.times_s.tolist(), preview.tip_poses.tolist(), strict=True):
        pose_header = fields.header(iter(_split(time_s)), frame_id)
        poses.append(PoseStamped(header=pose_header, pose=fields.pose(iter(pose))))
    return Path(header=fields.header(iter((0, 0)), frame_id), poses=poses)


def _draw(drawing: Drawing, name: str, preview: Preview, tint: Floats, label_m: Floats) -> None:
    tips_m = preview.tip_poses[:, :3]
    end = int(preview.times_s.searchsorted(preview.end_s))
    drawing.points(
        f"{name}/path", Marker.LINE_STRIP, (*tint, 0.9), drawing.line_m / 2, tips_m[: end + 1]
    )
    for row in np.linspace(0, end, _SHAPES).astype(int):
        drawing.points(
            f"{name}/shapes",
            Marker.LINE_STRIP,
            (*tint, 0.35),
            drawing.line_m / 2,
            preview.shapes[row],
        )
    drawing.points(
        f"{name}/swing", Marker.LINE_STRIP, (*tint, 1.0), 1.5 * drawing.line_m, tips_m[end:]
    )
    drawing.points(
        f"{name}/swing", Marker.SPHERE_LIST, (*tint, 1.0), 2.5 * drawing.line_m, tips_m[-1:]
    )
    text = f"{name}: {preview.end_s:.1f} s, then {100 * preview.swing_m:.1f} cm swing"
    clearance = preview.clearance.nearest if preview.clearance else Clearance()
    if clearance.touches:
        text += f", {clearance.part} TOUCHES {clearance.name} at {clearance.time_s:.1f} s"
        place_m = clearance.point_m[None]
        drawing.points(
            f"{name}/contact", Marker.SPHERE_LIST, _CONTACT, 12 * drawing.line_m, place_m
        )
    elif math.isfinite(clearance.distance_m):
        text += f", {100 * clearance.distance_m:.0f} cm from the scene"
    drawing.label(f"{name}/label", (*tint, 1.0), label_m, text)


def markers(
    planned: Preview,
    retimed: Preview | None,
    card: Card,
    frame_id: str,
    wanted_m: Array | None = None,
) -> MarkerArray:
    """Return the tip's path, the shapes swept and the swing left, and any wanted points."""
    drawing = Drawing(card.length_m)
    # Above the forecast's two labels.
    x, y, z = label_place_m(planned.shapes[0, 0].tolist())
    _draw(drawing, "planned", planned, _PLANNED, (x, y, z + 4.2 * drawing.text_m))
    if retimed is not None:
        _draw(drawing, "retimed", retimed, _RETIMED, (x, y, z + 2.8 * drawing.text_m))
    if wanted_m is not None:
        drawing.points("wanted", Marker.SPHERE_LIST, _WANTED, 1.5 * drawing.line_m, wanted_m)
    numbers = iter(np.concatenate(drawing.numbers).tolist())
    return marker_array(numbers, iter((0, 0)), frame_id, tuple(drawing.styles), 0)
