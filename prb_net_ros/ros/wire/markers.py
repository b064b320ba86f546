"""A forecast as RViz markers. Every update has the same ids, so nothing flickers."""

import itertools
import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from builtin_interfaces.msg import Duration
from std_msgs.msg import ColorRGBA
from visualization_msgs.msg import Marker, MarkerArray

from prb_net_ros.geometry import poses
from prb_net_ros.geometry.poses import Floats
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.network.uncertainty import CHI2_95, Region
from prb_net_ros.pipeline.forecast import Forecast
from prb_net_ros.ros.wire import fields
from prb_net_ros.ros.wire.fields import NS_PER_S, Integers, Numbers
from prb_net_ros.ros.wire.template import MessageTemplate

_FUTURES, _REGIONS, _PATH_POINTS = 8, 5, 51
_ROD, _FUTURE, _GREY = (1.0, 0.55, 0.1), (1.0, 0.72, 0.4), (0.62, 0.62, 0.66)
_PLANNED, _UNPLANNED = (0.15, 0.75, 1.0), (0.8, 0.5, 1.0)
_SEEN, _LOST = (0.2, 0.95, 0.35), (1.0, 0.15, 0.15)
_NO_POSE = (0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 1.0)
_PATH_WIDTH_M, _TEXT_HEIGHT_M = 0.014, 0.1
_AROUND_RAD = np.linspace(0, 2 * np.pi, 21)
# From a centre and two half axes to an ellipse.
_RING = np.column_stack([np.ones_like(_AROUND_RAD), np.cos(_AROUND_RAD), np.sin(_AROUND_RAD)])


class Style(NamedTuple):
    """What stays the same from one update to the next. The colour has an alpha."""

    namespace: str
    kind: int
    color: tuple[float, ...]
    points: int = 0
    text: str = ""


@lru_cache(maxsize=16)
def marker_layout(frame_id: str, styles: tuple[Style, ...], lifetime_ns: int) -> MessageTemplate:
    """Takes each marker's pose, scale and points, and the stamp. Alpha 0 deletes a marker."""

    def build(f: Numbers, i: Integers) -> MarkerArray:
        header, markers = fields.header(i, frame_id), []
        for index, (name, kind, color, points, text) in enumerate(styles):
            # Rounded as the wire will round them.
            r, g, b, a = np.array(color, np.float32).tolist()
            marker = Marker(
                header=header,
                ns=name,
                id=sum(style.namespace == name for style in styles[:index]),
                type=kind,
                action=Marker.ADD if a else Marker.DELETE,
                pose=fields.pose(f),
                scale=fields.vector(f),
                points=[fields.point(f) for _ in range(points)],
                color=ColorRGBA(r=r, g=g, b=b, a=a),
                lifetime=Duration(sec=lifetime_ns // NS_PER_S, nanosec=lifetime_ns % NS_PER_S),
                text=text,
            )
            markers.append(marker)
        return MarkerArray(markers=markers)

    return MessageTemplate(build, sum(10 + 3 * style.points for style in styles), 2)


def _z_along(axis: Sequence[float]) -> Floats:
    """A quaternion that turns z onto the axis or its opposite, which looks the same."""
    x, y, z = axis
    sign = math.copysign(1.0, z)
    return poses.normalised((-sign * y, sign * x, 0.0, math.hypot(x, y, z) + abs(z) + 1e-12))


class _Scene:
    def __init__(self) -> None:
        self.styles: list[Style] = []
        self.numbers: list[Any] = []

    def points(
        self, name: str, kind: int, color: tuple[float, ...], size_m: float, points: Array
    ) -> None:
        width = (size_m, 0.0, 0.0) if kind == Marker.LINE_STRIP else (size_m,) * 3
        self.styles.append(Style(name, kind, color, len(points)))
        self.numbers += [_NO_POSE + width, points.ravel()]

    def label(self, name: str, color: tuple[float, ...], place: Sequence[float], text: str) -> None:
        """No spaces: rviz2 sizes them for a text 1 m high, unless it heeds scale.x."""
        self.styles.append(Style(name, Marker.TEXT_VIEW_FACING, color, text=text))
        self.numbers.append((*place, *_NO_POSE[3:], _TEXT_HEIGHT_M / 3, 0.0, _TEXT_HEIGHT_M))

    def solid(
        self, name: str, kind: int, color: Floats, pose: Floats, width_m: float, length_m: float
    ) -> None:
        """A solid of revolution about the pose's z axis."""
        self.styles.append(Style(name, kind, color))
        self.numbers.append((*pose, width_m, width_m, length_m + 1e-6))


def _draw_rod(scene: _Scene, shapes: Array, diameter_m: float, lost: bool) -> None:
    """The first shape is the rod now, and the others fade."""
    color = (*(_GREY if lost else _ROD), 1.0)
    for (x, y, z), (i, j, k) in itertools.pairwise(shapes[0].tolist()):
        middle, axis = ((x + i) / 2, (y + j) / 2, (z + k) / 2), (i - x, j - y, k - z)
        pose = middle + _z_along(axis)
        scene.solid("rod", Marker.CYLINDER, color, pose, diameter_m, math.hypot(*axis))
    scene.points("rod", Marker.SPHERE_LIST, color, diameter_m, shapes[0])
    for index, shape in enumerate(shapes[1:]):
        faded = (*(_GREY if lost else _FUTURE), 0.6 - 0.48 * index / (_FUTURES - 1))
        scene.points("future", Marker.LINE_STRIP, faded, max(diameter_m / 3, 0.006), shape)


def _draw_regions(scene: _Scene, centres: Array, regions: list[Region], tint: Floats) -> None:
    """A flat ellipsoid is hard to see in RViz's lighting, so its widest ring is drawn too."""
    ellipses = []
    for centre, (direction, *variances) in zip(centres.tolist(), regions, strict=True):
        along_m, across_m = (math.sqrt(CHI2_95 * variance) for variance in variances)
        xyzw = _z_along(direction)
        scene.solid(
            "uncertainty", Marker.SPHERE, (*tint, 0.4), (*centre, *xyzw), 2 * across_m, 2 * along_m
        )
        second = (0.0, 0.0, along_m) if along_m > across_m else (0.0, across_m, 0.0)
        half_axes = (poses.apply((0.0, 0.0, 0.0, *xyzw), x) for x in ((across_m, 0.0, 0.0), second))
        ellipses.append((centre, *half_axes))
    for ring in _RING @ np.array(ellipses):
        scene.points("uncertainty", Marker.LINE_STRIP, (*tint, 0.9), _PATH_WIDTH_M / 3, ring)


def draw(
    forecast: Forecast, shape: Array | None, measured: Array, diameter_m: float, lost: bool
) -> tuple[tuple[Style, ...], Array]:
    """The rod's `shape` now and later, the tip's path with its 95% regions, and the marker."""
    scene, position = _Scene(), forecast.position

    def rows(count: int) -> list[int]:
        return [k * (len(position) - 1) // count for k in range(count + 1)]

    if shape is not None:
        _draw_rod(scene, shape.take(rows(_FUTURES), 0), diameter_m, lost)
    tint = _PLANNED if forecast.planned_s else _UNPLANNED
    path = position.take(rows(_PATH_POINTS - 1), 0)
    scene.points("path", Marker.LINE_STRIP, (*tint, 1.0), _PATH_WIDTH_M, path)
    at, covariance_model = rows(_REGIONS)[(not lost) :][:_REGIONS], forecast._covariance_model()
    _draw_regions(scene, position.take(at, 0), [covariance_model.region(row) for row in at], tint)
    ball = (*(_LOST if lost else _SEEN), 1.0)
    scene.points("measured", Marker.SPHERE_LIST, ball, max(1.4 * diameter_m, 0.04), measured[None])
    x, y, z = (position[0] if shape is None else shape[0, 0]).tolist()
    scene.label("source", (*tint, 1.0), (x, y, z + 0.15), forecast.source)
    scene.label("status", (*_LOST, float(lost)), (x, y, z + 0.28), "TIP_LOST")
    return tuple(scene.styles), np.concatenate(scene.numbers)


def marker_message(
    scene: tuple[tuple[Style, ...], Array], frame_id: str, stamp_ns: int, rate_hz: float
) -> Any:
    """Something to publish. The markers expire soon after updates stop."""
    lifetime_ns = round(max(0.5, 2.5 / rate_hz) * NS_PER_S)
    return marker_layout(frame_id, scene[0], lifetime_ns)(scene[1], divmod(stamp_ns, NS_PER_S))
