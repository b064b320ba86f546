"""What a report shows, apart from how it is drawn. Positions are in the robot's frame."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from prb_net_ros.geometry.rotations import Array

# As far as it has them, these are the colours of the RViz display.
ORANGE = "#e8791a"
BLUE = "#1f6fd6"
VIOLET = "#8a4fd3"
GREEN = "#0b8f6b"
RED = "#d1495b"
AMBER = "#e0a100"
INK = "#28313d"
GREY = "#9aa3af"


class Solid(NamedTuple):
    """A mesh of triangles, whose parts may move.

    Attributes:
        name: Its entry in the legend, if it is not empty.
        vertices_m: `[vertex, xyz]`, each in the frame of its part.
        triangles: `[triangle, corner]`, as numbers of vertices.
        parts: `[vertex]`, the number of the part that carries it.
        transforms: Each part's [R | p], as `[frame, part, 3, 4]`. None if nothing moves.
        labels: `[vertex]`, what the pointer shows there.
    """

    name: str
    colour: str
    vertices_m: Array
    triangles: Array
    parts: Array | None = None
    transforms: Array | None = None
    opacity: float = 1.0
    labels: Sequence[str] = ()


class Line(NamedTuple):
    """Points `[frame, point, xyz]`, with one frame if they stay. NaN leaves a point out.

    `style` is one of `LINE_STYLES` in page.js. A "trail" is one point that draws its way.
    """

    name: str
    colour: str
    points_m: Array
    style: str = "path"


@dataclass(frozen=True)
class View:
    """The 3-D view, with a frame for each of `times_s`.

    It opens at `opens_at_s`, seen from `azimuth_rad` beside the direction of the rod's tip.
    """

    times_s: Array
    solids: Sequence[Solid]
    lines: Sequence[Line]
    opens_at_s: float
    azimuth_rad: float = 0.7

    def thinned(self, max_frames: int) -> "View":
        """Return the view with at most so many frames, evenly chosen."""
        count = len(self.times_s)
        kept = np.linspace(0, count - 1, min(count, max_frames)).round().astype(int)
        solids = []
        for solid in self.solids:
            if solid.transforms is not None:
                solid = solid._replace(transforms=solid.transforms[kept])
            solids.append(solid)
        lines = []
        for line in self.lines:
            if len(line.points_m) > 1:
                line = line._replace(points_m=line.points_m[kept])
            lines.append(line)
        return replace(self, times_s=self.times_s[kept], solids=solids, lines=lines)


class Curve(NamedTuple):
    """`y` over `x`, with gaps at NaN. With `y_high`, it is the band between the two."""

    name: str
    colour: str
    x: Array
    y: Array
    y_high: Array | None = None
    is_dashed: bool = False

    def thinned(self, max_points: int) -> "Curve":
        """Return at most so many points: the extremes of equal spans, so that no peak is lost."""
        if len(self.x) <= max_points:
            return self
        count = max_points // 2
        edges = np.linspace(self.x.min(), self.x.max(), count + 1)
        spans = np.digitize(self.x, edges[1:-1])
        lowest = np.full(count, np.nan)
        highest = np.full(count, np.nan)
        np.fmin.at(lowest, spans, self.y)
        np.fmax.at(highest, spans, self.y if self.y_high is None else self.y_high)
        middles = (edges[:-1] + edges[1:]) / 2
        if self.y_high is not None:
            return self._replace(x=middles, y=lowest, y_high=highest)
        return self._replace(x=middles.repeat(2), y=np.column_stack([lowest, highest]).ravel())


class Plot(NamedTuple):
    """Curves over the slider's time, or else over what `x_label` says. Errors start `from_zero`."""

    y_label: str
    curves: Sequence[Curve]
    x_label: str = ""
    from_zero: bool = False


class Span(NamedTuple):
    """A stretch of time. Those with the same `lane` share a row below the plots."""

    lane: str
    colour: str
    first_s: float
    last_s: float
    text: str = ""


class Table(NamedTuple):
    """Rows of text, of which the first is the heading."""

    title: str
    rows: Sequence[Sequence[str]]


@dataclass(frozen=True)
class Chapter:
    """One thing that was done.

    Attributes:
        title: A few words.
        lead: A sentence that says what was done, and what came of it.
        key_figures: Pairs of a figure with its unit, and what it measures.
        notes: Sentences on the method and on what is assumed.
    """

    title: str
    lead: str
    view: View
    plots: Sequence[Plot]
    spans: Sequence[Span] = ()
    key_figures: Sequence[tuple[str, str]] = ()
    tables: Sequence[Table] = ()
    warnings: Sequence[str] = ()
    notes: Sequence[str] = ()


def joined_spans(spans: Sequence[Span], gap_s: float) -> list[Span]:
    """Return the spans, with those of one lane made one where less than `gap_s` parts them."""
    joined: list[Span] = []
    newest: dict[str, int] = {}
    for span in sorted(spans, key=lambda span: span.first_s):
        index = newest.get(span.lane)
        if index is not None and span.first_s - joined[index].last_s < gap_s:
            last_s = max(span.last_s, joined[index].last_s)
            joined[index] = joined[index]._replace(last_s=last_s)
        else:
            newest[span.lane] = len(joined)
            joined.append(span)
    return joined


def liveliest_axes(points_m: Array) -> list[int]:
    """Return the two axes along which `points_m[row, xyz]` vary most, in their order."""
    return sorted(np.argsort(points_m.std(0))[1:].tolist())


def centimetres(length_m: float) -> str:
    """Return a length with its unit, and with two decimals only if it is short."""
    decimals = 2 if length_m < 0.1 else 1
    return f"{100 * length_m:.{decimals}f} cm"
