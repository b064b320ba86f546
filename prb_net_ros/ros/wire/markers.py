"""A forecast as RViz markers. Every update has the same ids, so nothing flickers."""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from builtin_interfaces.msg import Duration
from std_msgs.msg import ColorRGBA
from visualization_msgs.msg import Marker, MarkerArray

from prb_net_ros.geometry import rotations
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.live.forecast import Forecast
from prb_net_ros.model.uncertainty import CHI2_95
from prb_net_ros.ros.wire import fields
from prb_net_ros.ros.wire.fields import NS_PER_S, Integers, Numbers
from prb_net_ros.ros.wire.outputs import split_ns
from prb_net_ros.ros.wire.prelaid import Prelaid

_FUTURES, _REGIONS, _PATH_POINTS = 8, 5, 51
_ROD, _FUTURE, _GREY = (1.0, 0.55, 0.1), (1.0, 0.72, 0.4), (0.62, 0.62, 0.66)
_PLANNED, _UNPLANNED = (0.15, 0.75, 1.0), (0.8, 0.5, 1.0)
_SEEN, _LOST = (0.2, 0.95, 0.35), (1.0, 0.15, 0.15)
_NO_POSE = (0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 1.0)
_PATH_WIDTH_M, _TEXT_HEIGHT_M = 0.014, 0.1
_CIRCLE = np.exp(2j * np.pi * np.arange(21) / 20).view(float).reshape(-1, 2)


class Style(NamedTuple):
    """What stays the same from one update to the next. The colour has an alpha."""

    namespace: str
    kind: int
    color: tuple[float, ...]
    points: int = 0
    text: str = ""


@lru_cache(maxsize=16)
def marker_layout(frame_id: str, styles: tuple[Style, ...], lifetime_ns: int) -> Prelaid:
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

    return Prelaid(build, sum(10 + 3 * style.points for style in styles), 2)


def _z_along(directions: Array) -> Array:
    """Quaternions that turn z onto each direction or its opposite, which looks the same."""
    x, y, z = (rotations.unit(directions + 1e-12) * np.where(directions[:, 2:] < 0, -1, 1)).T
    return rotations.unit(np.column_stack([-y, x, 0 * z, 1 + z]))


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

    def label(self, name: str, color: tuple[float, ...], place: Array, text: str) -> None:
        """No spaces: rviz2 sizes them for a text 1 m high, unless it heeds scale.x."""
        self.styles.append(Style(name, Marker.TEXT_VIEW_FACING, color, text=text))
        self.numbers.append((*place, *_NO_POSE[3:], _TEXT_HEIGHT_M / 3, 0.0, _TEXT_HEIGHT_M))

    def solids(
        self,
        name: str,
        kind: int,
        color: tuple[float, ...],
        centres: Array,
        axes: Array,
        width_m: Any,
    ) -> None:
        """Solids of revolution, as long as `axes` and `width_m` across."""
        widths = np.broadcast_to(width_m, len(axes))
        sizes = widths, widths, np.linalg.norm(axes, axis=1) + 1e-6
        self.styles += [Style(name, kind, color)] * len(axes)
        self.numbers.append(np.column_stack([centres, _z_along(axes), *sizes]).ravel())


def draw(
    forecast: Forecast, measured: Array, diameter_m: float, lost: bool
) -> tuple[tuple[Style, ...], Array]:
    """The rod now and later, the tip's path with its 95% regions, and the measured tip."""
    scene, shape, last = _Scene(), forecast.shape(), len(forecast.position) - 1

    def rows(count: int) -> Array:
        return np.arange(count + 1) * last // count

    if shape is not None:
        now, color = shape[0], (*(_GREY if lost else _ROD), 1.0)
        scene.solids(
            "rod",
            Marker.CYLINDER,
            color,
            (now[1:] + now[:-1]) / 2,
            np.diff(now, axis=0),
            diameter_m,
        )
        scene.points("rod", Marker.SPHERE_LIST, color, diameter_m, now)
        for index, row in enumerate(rows(_FUTURES)[1:]):
            faded = (*(_GREY if lost else _FUTURE), 0.6 - 0.48 * index / (_FUTURES - 1))
            scene.points("future", Marker.LINE_STRIP, faded, max(diameter_m / 3, 0.006), shape[row])
    tint = _PLANNED if forecast.planned_s else _UNPLANNED
    path = forecast.position[rows(_PATH_POINTS - 1)]
    scene.points("path", Marker.LINE_STRIP, (*tint, 1.0), _PATH_WIDTH_M, path)
    at = rows(_REGIONS)[(not lost) :][:_REGIONS]
    variances, axes = np.linalg.eigh(forecast.covariance()[at])
    sizes_m = 2 * np.sqrt(CHI2_95 * variances)
    # Two of the three variances are equal; the odd one's axis is the axis of revolution.
    odd = np.where(sizes_m[:, 1] - sizes_m[:, 0] > sizes_m[:, 2] - sizes_m[:, 1], 0, 2)
    each = np.arange(len(at))
    long = axes[each, :, odd] * sizes_m[each, odd, None]
    scene.solids(
        "uncertainty", Marker.SPHERE, (*tint, 0.4), forecast.position[at], long, sizes_m[:, 1]
    )
    # A flat ellipsoid is hard to see in RViz's lighting, so its widest ring is drawn too.
    for centre, half_axes in zip(forecast.position[at], axes * sizes_m[:, None] / 2, strict=True):
        ring = centre + _CIRCLE @ half_axes[:, 1:].T
        scene.points("uncertainty", Marker.LINE_STRIP, (*tint, 0.9), _PATH_WIDTH_M / 3, ring)
    ball = (*(_LOST if lost else _SEEN), 1.0)
    scene.points("measured", Marker.SPHERE_LIST, ball, max(1.4 * diameter_m, 0.04), measured[None])
    base = forecast.position[0] if shape is None else shape[0, 0]
    scene.label("source", (*tint, 1.0), base + np.array([0, 0, 0.15]), forecast.source)
    scene.label("status", (*_LOST, float(lost)), base + np.array([0, 0, 0.28]), "TIP_LOST")
    return tuple(scene.styles), np.concatenate(scene.numbers)


def marker_message(
    scene: tuple[tuple[Style, ...], Array], frame_id: str, stamp_ns: int, rate_hz: float
) -> Any:
    """Something to publish. The markers expire soon after updates stop."""
    lifetime_ns = round(max(0.5, 2.5 / rate_hz) * NS_PER_S)
    return marker_layout(frame_id, scene[0], lifetime_ns)(scene[1], split_ns(stamp_ns))
