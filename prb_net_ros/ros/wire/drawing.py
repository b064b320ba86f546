"""A list of RViz markers as styles and numbers, from which a message is built or filled in."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from builtin_interfaces.msg import Duration
from std_msgs.msg import ColorRGBA
from visualization_msgs.msg import Marker, MarkerArray

from prb_net_ros.geometry.poses import IDENTITY, Floats
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.ros.wire import fields
from prb_net_ros.ros.wire.fields import NS_PER_S, Integers, Numbers

# Lines and text are these fractions of the drawing's size: the rod's length plus the arm's.
_LINE_FRACTION = 0.004
_TEXT_FRACTION = 0.028
_ARM_M = 0.8
# Labels go this far above the clamp and at least this high, which clears the arm in any usual pose.
_ABOVE_THE_CLAMP_M = 0.4
_ABOVE_THE_ELBOW_M = 0.95


def label_place_m(clamp_m: list[float]) -> Floats:
    """Return the position of the lowest label."""
    x, y, z = clamp_m
    return x, y, max(z + _ABOVE_THE_CLAMP_M, _ABOVE_THE_ELBOW_M)


class Style(NamedTuple):
    """The part of a marker that stays the same between updates. The colour has an alpha."""

    namespace: str
    kind: int
    color: tuple[float, ...]
    points: int = 0
    text: str = ""


def marker_array(
    numbers: Numbers, integers: Integers, frame_id: str, styles: tuple[Style, ...], lifetime_ns: int
) -> MarkerArray:
    """Build the message from each marker's pose, scale and points, and from the stamp."""
    header = fields.header(integers, frame_id)
    markers = []
    for index, (name, kind, color, points, text) in enumerate(styles):
        # Rounded as the wire will round them.
        r, g, b, a = np.array(color, np.float32).tolist()
        marker = Marker(
            header=header,
            ns=name,
            id=sum(style.namespace == name for style in styles[:index]),
            type=kind,
            action=Marker.ADD if a else Marker.DELETE,
            pose=fields.pose(numbers),
            scale=fields.vector(numbers),
            points=[fields.point(numbers) for _ in range(points)],
            color=ColorRGBA(r=r, g=g, b=b, a=a),
            lifetime=Duration(sec=lifetime_ns // NS_PER_S, nanosec=lifetime_ns % NS_PER_S),
            text=text,
        )
        markers.append(marker)
    return MarkerArray(markers=markers)


class Drawing:
    """Markers for a rod of `length_m`. Lines are `line_m` wide, and text is `text_m` high."""

    def __init__(self, length_m: float) -> None:
        self.line_m = _LINE_FRACTION * (length_m + _ARM_M)
        self.text_m = _TEXT_FRACTION * (length_m + _ARM_M)
        self.styles: list[Style] = []
        self.numbers: list[Any] = []

    def points(
        self, name: str, kind: int, color: tuple[float, ...], size_m: float, points: Array
    ) -> None:
        """Add a line strip or a list of spheres."""
        width = (size_m, 0.0, 0.0) if kind == Marker.LINE_STRIP else (size_m,) * 3
        self.styles.append(Style(name, kind, color, len(points)))
        self.numbers += [IDENTITY + width, points.ravel()]

    def label(self, name: str, color: tuple[float, ...], place: Sequence[float], text: str) -> None:
        """Add text. rviz2 takes the width of a space from scale.x, and else makes it 1 m."""
        self.styles.append(Style(name, Marker.TEXT_VIEW_FACING, color, text=text))
        self.numbers.append((*place, *IDENTITY[3:], self.text_m / 3, 0.0, self.text_m))

    def solid(
        self, name: str, kind: int, color: Floats, pose: Floats, width_m: float, length_m: float
    ) -> None:
        """A solid of revolution about the pose's z axis."""
        self.styles.append(Style(name, kind, color))
        self.numbers.append((*pose, width_m, width_m, length_m + 1e-6))
