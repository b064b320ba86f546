"""A chapter's plots as a Matplotlib figure, for a paper."""

from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from prb_net_ros.evaluation.pages.content import Chapter, Plot, joined_spans

# The width of two columns.
_WIDTH_IN = 7.2
_PLOT_HEIGHT_IN = 1.5
_LANE_HEIGHT_IN = 0.17
_MAX_POINTS = 6000


def _as_text(name: str) -> str:
    """Matplotlib takes what stands between dollar signs for a formula."""
    return name.replace("$", r"\$")


def _draw(axes: Axes, plot: Plot) -> None:
    for whole in plot.curves:
        curve = whole.thinned(_MAX_POINTS)
        style: dict[str, Any] = {"color": curve.colour, "label": _as_text(curve.name)}
        if curve.y_high is None:
            axes.plot(curve.x, curve.y, ":" if curve.is_dashed else "-", linewidth=1, **style)
        else:
            axes.fill_between(curve.x, curve.y, curve.y_high, alpha=0.2, linewidth=0, **style)
    axes.set(xlabel=plot.x_label, ylabel=plot.y_label)
    if plot.from_zero:
        axes.set_ylim(bottom=0)
    axes.grid(alpha=0.3)
    if any(curve.name for curve in plot.curves):
        # Above the axes, it covers no data.
        place: dict[str, Any] = {"loc": "lower left", "bbox_to_anchor": (0, 1), "borderaxespad": 0}
        axes.legend(ncol=3, frameon=False, fontsize="small", **place)


def chapter_figure(chapter: Chapter) -> Figure:
    """Return the plots over time, then the spans, then any other plots."""
    first_s, last_s = chapter.view.times_s[[0, -1]]
    over_time = [plot for plot in chapter.plots if not plot.x_label]
    others = [plot for plot in chapter.plots if plot.x_label]
    spans = joined_spans(chapter.spans, (last_s - first_s) / _MAX_POINTS)
    lanes = list(dict.fromkeys(span.lane for span in spans))
    heights_in = [_PLOT_HEIGHT_IN] * len(over_time)
    if lanes:
        heights_in.append(_LANE_HEIGHT_IN * (len(lanes) + 1))
    time_rows = len(heights_in)
    heights_in += [_PLOT_HEIGHT_IN] * len(others)

    figure = Figure((_WIDTH_IN, sum(heights_in) + 2), constrained_layout=True)
    grid = figure.add_gridspec(len(heights_in), 1, height_ratios=heights_in)
    rows = [figure.add_subplot(grid[row]) for row in range(len(heights_in))]
    for axes, plot in zip(rows, over_time, strict=False):
        _draw(axes, plot)
    for axes, plot in zip(rows[time_rows:], others, strict=True):
        _draw(axes, plot)
    lowest = rows[time_rows - 1]
    for span in spans:
        row = lanes.index(span.lane)
        style: dict[str, Any] = {"color": span.colour, "edgecolor": span.colour, "linewidth": 0.5}
        lowest.barh(row, span.last_s - span.first_s, 0.7, span.first_s, **style)
    if lanes:
        lowest.set_yticks(range(len(lanes)), [_as_text(lane) for lane in lanes], fontsize="small")
        lowest.set_ylim(len(lanes) - 0.5, -0.5)
    for axes in rows[:time_rows]:
        axes.set_xlim(first_s, last_s)
        axes.tick_params(labelbottom=axes is lowest)
    lowest.set_xlabel("time (s)")
    return figure
