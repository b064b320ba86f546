"""A forecast as RViz markers. Every update has the same ids, so nothing flickers."""

import itertools
import math
from collections.abc import Sequence
from functools import lru_cache, partial
from typing import Any

import numpy as np
from visualization_msgs.msg import Marker

from prb_net_ros.forecasting.forecast import Forecast
from prb_net_ros.geometry import poses
from prb_net_ros.geometry.poses import Floats
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.network.card import Card
from prb_net_ros.network.uncertainty import CHI2_95, Region
from prb_net_ros.ros.wire.drawing import Drawing, Style, label_place_m, marker_array
from prb_net_ros.ros.wire.fields import NS_PER_S
from prb_net_ros.ros.wire.template import MessageTemplate

_FUTURES = 8
_REGIONS = 5
_PATH_POINTS = 51
_ROD = (1.0, 0.55, 0.1)
_FUTURE = (1.0, 0.72, 0.4)
_GREY = (0.62, 0.62, 0.66)
_PLANNED = (0.15, 0.75, 1.0)
_UNPLANNED = (0.8, 0.5, 1.0)
_SEEN = (0.2, 0.95, 0.35)
_LOST = (1.0, 0.15, 0.15)
_SOURCES = {"plan": "following the plan", "auto": "no plan: guessing the arm's motion"}
_AROUND_RAD = np.linspace(0, 2 * np.pi, 21)
# From a centre and two half axes to an ellipse.
_RING = np.column_stack([np.ones_like(_AROUND_RAD), np.cos(_AROUND_RAD), np.sin(_AROUND_RAD)])


@lru_cache(maxsize=16)
def marker_layout(frame_id: str, styles: tuple[Style, ...], lifetime_ns: int) -> MessageTemplate:
    """Return the template for each marker's pose, scale and points, and the stamp.

    An alpha of 0 deletes a marker.
    """
    build = partial(marker_array, frame_id=frame_id, styles=styles, lifetime_ns=lifetime_ns)
    # A marker has 7 numbers for its pose, 3 for its scale, and 3 for each point.
    count = sum(7 + 3 + 3 * style.points for style in styles)
    return MessageTemplate(build, count, 2)


def _z_along(axis: Sequence[float]) -> Floats:
    """A quaternion that turns z onto the axis or its opposite, which looks the same."""
    x, y, z = axis
    sign = math.copysign(1.0, z)
    return poses.normalised((-sign * y, sign * x, 0.0, math.hypot(x, y, z) + abs(z) + 1e-12))


def _draw_rod(drawing: Drawing, shapes: Array, diameter_m: float, lost: bool) -> None:
    """The first shape is the rod now, and the others fade."""
    color = (*(_GREY if lost else _ROD), 1.0)
    for (x0, y0, z0), (x1, y1, z1) in itertools.pairwise(shapes[0].tolist()):
        middle = ((x0 + x1) / 2, (y0 + y1) / 2, (z0 + z1) / 2)
        axis = (x1 - x0, y1 - y0, z1 - z0)
        pose = middle + _z_along(axis)
        drawing.solid("rod", Marker.CYLINDER, color, pose, diameter_m, math.hypot(*axis))
    drawing.points("rod", Marker.SPHERE_LIST, color, diameter_m, shapes[0])
    for index, shape in enumerate(shapes[1:]):
        faded = (*(_GREY if lost else _FUTURE), 0.6 - 0.48 * index / (_FUTURES - 1))
        drawing.points("future", Marker.LINE_STRIP, faded, max(diameter_m / 3, 0.006), shape)


def _draw_regions(drawing: Drawing, centres: Array, regions: list[Region], tint: Floats) -> None:
    """Each region is drawn as its widest ring. A solid would hide the tip and dim the path."""
    ellipses = []
    for centre, (direction, along_m2, across_m2) in zip(centres.tolist(), regions, strict=True):
        along_m = math.sqrt(CHI2_95 * along_m2)
        across_m = math.sqrt(CHI2_95 * across_m2)
        first = (across_m, 0.0, 0.0)
        second = (0.0, 0.0, along_m) if along_m > across_m else (0.0, across_m, 0.0)
        turn = (0.0, 0.0, 0.0, *_z_along(direction))
        ellipses.append((centre, poses.apply(turn, first), poses.apply(turn, second)))
    for ring in _RING @ np.array(ellipses):
        drawing.points("uncertainty", Marker.LINE_STRIP, (*tint, 0.7), drawing.line_m / 3, ring)


def draw(
    forecast: Forecast, shape: Array | None, measured: Array | None, card: Card, lost: bool
) -> tuple[tuple[Style, ...], Array]:
    """Draw the rod's `shape` now and later, the tip's path with its 95% regions, and the marker."""
    drawing = Drawing(card.length_m)
    position = forecast.position

    def rows(count: int) -> list[int]:
        return [k * (len(position) - 1) // count for k in range(count + 1)]

    if shape is not None:
        _draw_rod(drawing, shape.take(rows(_FUTURES), 0), card.diameter_m, lost)
    tint = _PLANNED if forecast.planned_s else _UNPLANNED
    path = position.take(rows(_PATH_POINTS - 1), 0)
    drawing.points("path", Marker.LINE_STRIP, (*tint, 1.0), drawing.line_m, path)
    # The region now is worth showing only while the marker is lost.
    at = rows(_REGIONS)[:-1] if lost else rows(_REGIONS)[1:]
    covariance = forecast.covariance_model()
    _draw_regions(drawing, position.take(at, 0), [covariance.region(row) for row in at], tint)
    if measured is not None:
        ball = (*(_LOST if lost else _SEEN), 1.0)
        size_m = max(1.4 * card.diameter_m, 4 * drawing.line_m)
        drawing.points("measured", Marker.SPHERE_LIST, ball, size_m, measured[None])
    base_m = position[0] if shape is None else shape[0, 0]
    x, y, z = label_place_m(base_m.tolist())
    source = _SOURCES.get(forecast.source, f"no plan: assuming '{forecast.source}'")
    drawing.label("source", (*tint, 1.0), (x, y, z), source)
    if measured is None:
        status = "no marker: not measured"
        color = (*_GREY, 1.0)
    else:
        status = "marker lost"
        color = (*_LOST, 1.0 if lost else 0.0)
    drawing.label("status", color, (x, y, z + 1.4 * drawing.text_m), status)
    return tuple(drawing.styles), np.concatenate(drawing.numbers)


def marker_message(
    drawing: tuple[tuple[Style, ...], Array], frame_id: str, stamp_ns: int, rate_hz: float
) -> Any:
    """Return the message to publish. The markers expire soon after updates stop."""
    lifetime_ns = round(max(0.5, 2.5 / rate_hz) * NS_PER_S)
    styles, numbers = drawing
    template = marker_layout(frame_id, styles, lifetime_ns)
    return template(numbers, divmod(stamp_ns, NS_PER_S))
