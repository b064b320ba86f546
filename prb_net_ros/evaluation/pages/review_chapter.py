"""A review as a chapter: the forecasts beside the measured tip, with the plans and the faults."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from prb_net_ros.arm.described_shapes import described_shapes
from prb_net_ros.common.health import ERROR
from prb_net_ros.evaluation import report
from prb_net_ros.evaluation.pages import solids
from prb_net_ros.evaluation.pages.content import (
    AMBER,
    BLUE,
    GREEN,
    INK,
    ORANGE,
    RED,
    VIOLET,
    Chapter,
    Curve,
    Line,
    Plot,
    Solid,
    Span,
    Table,
    View,
    centimetres,
    joined_spans,
    liveliest_axes,
)
from prb_net_ros.evaluation.review import findings
from prb_net_ros.evaluation.review.result import Forecasts, Review
from prb_net_ros.evaluation.review.reviewer import RATE_HZ
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.network.uncertainty import CHI2_95
from prb_net_ros.planning.clearance.scene import Scene

# The trail behind the tip lasts this long.
_TRAIL_S = 1.5
_LINE_POINTS = 26
_FROM_THE_SIDE_RAD = 1.15
_MAX_REGION_OF_LENGTH = 0.25
_MEASURED_STEP_S = 0.02
_RECORDED_COLOURS = (VIOLET, RED, AMBER)


def _has_small_region(review: Review, forecasts: Forecasts) -> Array:
    """Return whether each forecast's last 95% region is small enough not to hide the rod."""
    radii_m = forecasts.end_radii_m()
    if radii_m is None:
        return np.zeros(len(forecasts.made_s), bool)
    return radii_m < _MAX_REGION_OF_LENGTH * review.model.card.length_m


def _opening_s(forecasts: Forecasts, has_region: Array) -> float:
    """Return the time of the forecast that has the most to show."""
    travels_m = np.linalg.norm(forecasts.points_m[:, -1] - forecasts.points_m[:, 0], axis=1)
    is_scored = np.isfinite(forecasts.distances_m[:, -1])
    is_lively = travels_m > travels_m.max() / 2
    return float(forecasts.made_s[np.lexsort([travels_m, has_region, is_lively, is_scored])[-1]])


def _arm_solid(review: Review) -> Solid | None:
    _, rods_m, joints_rad = review.frames
    if joints_rad is None:
        return None
    shapes = list(review.arm.shapes)
    if review.arm.description:
        shapes += described_shapes(review.arm.description).shapes
    for frame in np.flatnonzero(np.isfinite(rods_m[:, 0, 0] + joints_rad[:, 0]))[:1]:
        shapes.append(solids.clamp_shape(review.arm, joints_rad[frame], rods_m[frame, 0]))
    return solids.arm_solid(review.arm, shapes, joints_rad)


def _view(review: Review, forecasts: Forecasts, body: list[Solid]) -> View:
    times_s = review.frames.times_s
    # Each frame shows the newest forecast, unless that is over.
    newest = np.maximum(np.searchsorted(forecasts.made_s, times_s + 1e-6) - 1, 0)
    is_valid = (forecasts.made_s[newest] <= times_s + 1e-6) & (
        times_s <= forecasts.times_s[newest, -1]
    )
    rows = np.linspace(0, forecasts.times_s.shape[1] - 1, _LINE_POINTS).round().astype(int)
    paths_m = np.where(is_valid[:, None, None], forecasts.points_m[:, rows][newest], np.nan)
    lines = [
        Line("rod", ORANGE, review.frames.rods_m, "rod"),
        Line(f"{forecasts.horizon_s:g} s forecast", BLUE, paths_m),
    ]
    tip = forecasts.tip
    if len(tip.times_s):
        trails_m = tip.at(times_s[:, None] + np.linspace(-_TRAIL_S, 0, _LINE_POINTS))
        lines += [
            Line("measured tip", GREEN, trails_m[:, -1:], "dot"),
            Line("its trail", GREEN, trails_m, "thin"),
            Line("where it then went", INK, tip.at(forecasts.times_s[:, rows][newest]), "dashed"),
        ]
    has_region = _has_small_region(review, forecasts)
    if forecasts.covariances_m2 is not None:
        covariances_m2 = forecasts.covariances_m2[:, -1] * has_region[:, None, None]
        covariances_m2 = covariances_m2[newest] * is_valid[:, None, None]
        centres_m = forecasts.points_m[newest, -1]
        body = [*body, solids.region_solid(BLUE, centres_m, covariances_m2)]
    return View(times_s, body, lines, _opening_s(forecasts, has_region), _FROM_THE_SIDE_RAD)


def _with_gaps(values: Array) -> Array:
    """Return rows one after the other, with NaN between them."""
    return np.pad(values, [(0, 0), (0, 1)], constant_values=np.nan).ravel()


def _coordinate_plot(review: Review, forecasts: Forecasts, axis: int) -> Plot:
    # Back-to-back forecasts only, since overlapping ones would hide the measurement.
    numbers = (forecasts.made_s - forecasts.made_s[0] + 0.5 / RATE_HZ) // forecasts.horizon_s
    _, shown = np.unique(numbers, return_index=True)
    times_s = np.pad(forecasts.times_s[shown], [(0, 0), (0, 1)], "edge").ravel()
    values_m = _with_gaps(forecasts.points_m[shown, :, axis])
    curves = []
    if len(forecasts.tip.times_s):
        grid_s = np.arange(review.frames.times_s[0], review.frames.times_s[-1], _MEASURED_STEP_S)
        curves.append(Curve("measured", INK, grid_s, forecasts.tip.at(grid_s)[:, axis]))
    curves.append(Curve(f"{forecasts.horizon_s:g} s forecasts", BLUE, times_s, values_m))
    if forecasts.covariances_m2 is not None:
        widths_m = _with_gaps(np.sqrt(CHI2_95 * forecasts.covariances_m2[shown, :, axis, axis]))
        curves.append(Curve("95% band", BLUE, times_s, values_m - widths_m, values_m + widths_m))
    return Plot(f"tip {'xyz'[axis]} (m)", curves)


def _broken_at_pauses(curve: Curve) -> Curve:
    """Return the curve with a gap wherever forecasts have paused."""
    if len(curve.x) < 2:
        return curve
    steps_s = np.diff(curve.x)
    after = 1 + np.flatnonzero(steps_s > 3 * np.median(steps_s))
    y_high = None if curve.y_high is None else np.insert(curve.y_high, after, np.nan)
    x = np.insert(curve.x, after, curve.x[after - 1])
    return curve._replace(x=x, y=np.insert(curve.y, after, np.nan), y_high=y_high)


def _error_plots(review: Review, forecasts: Forecasts) -> list[Plot]:
    """Return the last row's error over time, and the RMS error of each row."""
    over_time = []
    by_row = []
    for each, colour in [(forecasts, BLUE), *zip(review.recorded, _RECORDED_COLOURS, strict=False)]:
        if not each.scores():
            continue
        distances_cm = 100 * each.distances_m
        name = f"{each.name}, {each.horizon_s:.2g} s ahead"
        is_dashed = each is not forecasts
        over_time.append(Curve(name, colour, each.made_s, distances_cm[:, -1], None, is_dashed))
        if distances_cm.shape[1] > 1:
            ahead_s = np.median(each.times_s - each.made_s[:, None], axis=0)
            rms_cm = np.sqrt(np.ma.masked_invalid(distances_cm**2).mean(0).filled(np.nan))
            by_row.append(Curve(each.name, colour, ahead_s, rms_cm, None, is_dashed))
    if (radii_m := forecasts.end_radii_m()) is not None:
        if len(forecasts.tip.times_s):
            # These outlast the recording, and so have no error to stand beside.
            radii_m[forecasts.times_s[:, -1] > forecasts.tip.times_s[-1]] = np.nan
        over_time.append(Curve("95% band", BLUE, forecasts.made_s, 0 * radii_m, 100 * radii_m))
    plots = [
        Plot("error (cm)", [_broken_at_pauses(curve) for curve in over_time], from_zero=True),
        Plot("RMS error (cm)", by_row, "time ahead (s)", from_zero=True),
    ]
    return [plot for plot in plots if plot.curves]


def _spans(review: Review, forecasts: Forecasts) -> list[Span]:
    spans = []
    if forecasts.has_plan is not None:
        for made_s in forecasts.made_s[forecasts.has_plan].tolist():
            spans.append(Span("plan followed", GREEN, made_s, made_s + 1 / RATE_HZ))
        spans = joined_spans(spans, 0.5 / RATE_HZ)
    for fault in review.faults:
        colour = RED if fault.finding.level == ERROR else AMBER
        text = f"{fault.name}: {fault.finding.text}"
        spans.append(Span(fault.name, colour, fault.first_s, fault.last_s, text))
    return spans


def _lead(review: Review, forecasts: Forecasts) -> str:
    first_s, last_s = review.frames.times_s[[0, -1]]
    text = (
        f"The model {review.model.name} forecast the tip {forecasts.horizon_s:g} s ahead over "
        f"{last_s - first_s:.0f} s of {review.name}"
    )
    scores = forecasts.scores()
    if scores:
        text += f", and missed by {centimetres(scores['position_rmse_m'])} RMS."
    else:
        text += ", but there is no measured tip to score it by."
    for each in review.recorded:
        if error_m := each.scores().get("position_rmse_m"):
            return f"{text} The node's recorded forecasts missed by {centimetres(error_m)}."
    return text


def _key_figures(review: Review, forecasts: Forecasts) -> list[tuple[str, str]]:
    figures = []
    if scores := forecasts.scores():
        figures.append((centimetres(scores["position_rmse_m"]), "RMS error"))
        figures.append((centimetres(scores["end_rmse_m"]), f"at {forecasts.horizon_s:g} s ahead"))
    if "coverage_95" in scores:
        figures.append((f"{scores['coverage_95']:.0%}", "inside the 95% region"))
    if forecasts.has_plan is not None:
        figures.append((f"{forecasts.has_plan.mean():.0%}", "of the time with a plan"))
        figures.append((str(len(review.faults)), "fault" if len(review.faults) == 1 else "faults"))
    return figures


def review_chapter(
    review: Review,
    results: Sequence[dict[str, Any]],
    scene: Scene | None = None,
    chapter_count: int = 1,
) -> Chapter:
    """Return the chapter of a review that has forecasts. `results` are the rows of its table."""
    forecasts = review.forecasts
    assert forecasts is not None
    frames = review.frames
    body, scene_notes = solids.scene_solids(scene or Scene(), frames.rods_m, chapter_count)
    notes = [f"The model {review.model.name} is a {review.model.card.summary()}.", *review.notes]
    notes.append(
        "The RMS error is the distance from the marker, over all steps of all forecasts. The plot "
        "has each forecast's error at its end, at the time when it was made."
    )
    if forecasts.covariances_m2 is not None:
        notes.append(
            "The error's band is the longest half-axis of the 95% region. The 3-D view shows that "
            f"region while this is under {_MAX_REGION_OF_LENGTH:.0%} of the rod's length."
        )
    if not review.model.card.elements:
        notes.append("This model knows no shape, so the rod is drawn straight.")
    if arm := _arm_solid(review):
        body.append(arm)
    else:
        notes.append("The arm is not drawn: the recording has no joints of an arm that is known.")

    axes = liveliest_axes(forecasts.points_m[:, 0])
    plots = [_coordinate_plot(review, forecasts, axis) for axis in axes]
    tables = [Table("Scores", [row[1:] for row in report.cells(results)])] if results else []
    if review.faults:
        tables.append(Table("Faults", findings.fault_cells(review)))
    return Chapter(
        title="Forecasts of the rod's tip",
        lead=_lead(review, forecasts),
        view=_view(review, forecasts, body),
        plots=[*plots, *_error_plots(review, forecasts)],
        spans=_spans(review, forecasts),
        key_figures=_key_figures(review, forecasts),
        tables=tables,
        warnings=findings.warnings(review),
        notes=[*notes, *scene_notes],
    )
