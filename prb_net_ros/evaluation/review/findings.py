"""What a review has found: as scores, warnings, a list of faults and a CSV file."""

import csv
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from prb_net_ros.common.files import atomic
from prb_net_ros.evaluation.review.dataset import OFFLINE
from prb_net_ros.evaluation.review.result import Forecasts, Review
from prb_net_ros.forecasting import checks
from prb_net_ros.geometry.rotations import Array

# However a rod sags, its tip is usually further from the clamp than this fraction of its length.
_MIN_REACH_OF_LENGTH = 0.75
# A model is plainly wrong if the pipeline distrusts it for this fraction of the time.
_DISTRUSTED_FRACTION = 0.4
# Offline, it is so if its error is this fraction of the length, and so many times its usual one.
_FAR_OFF_OF_LENGTH = 0.03
_FAR_OFF_OF_USUAL = 4.0
_CSV_COLUMNS = (
    *("file", "source", "t", "ahead_s", "has_plan"),
    *(f"{what}_{axis}" for what in ("forecast", "measured") for axis in "xyz"),
    *("error_m", "radius_95_m", "is_inside_95", "faults"),
)


def results(review: Review) -> list[dict[str, Any]]:
    """Return a row of scores for each source of forecasts, as `report.cells` takes them."""
    rows = []
    for forecasts in filter(None, [review.forecasts, *review.recorded]):
        modes = {forecasts.name: forecasts.scores()}
        has_plan = forecasts.has_plan
        if has_plan is not None and has_plan.any() and not has_plan.all():
            modes[f"{forecasts.name}, with a plan"] = forecasts.scores(has_plan)
            modes[f"{forecasts.name}, without a plan"] = forecasts.scores(~has_plan)
        about = {
            "file": review.name,
            "horizon_s": forecasts.horizon_s,
            "trained_on": review.is_trained_on and forecasts is review.forecasts,
        }
        rows += [{**about, "mode": mode, **scores} for mode, scores in modes.items() if scores]
    return rows


def _sign_of_another_rod(review: Review) -> str | None:
    card = review.model.card
    is_too_far = checks.reach_problem(np.nan_to_num(review.reach_m), card.length_m)
    if is_too_far or review.reach_m < _MIN_REACH_OF_LENGTH * card.length_m:
        return (
            f"its rod is {card.length_m:.2f} m long, but the marker is {review.reach_m:.2f} m "
            "from the clamp"
        )
    alarms = [fault for fault in review.faults if fault.name == "model.score"]
    fraction = sum(fault.last_s - fault.first_s for fault in alarms) / np.ptp(review.frames.times_s)
    if fraction > _DISTRUSTED_FRACTION:
        return f"for {min(fraction, 1):.0%} of the time, it misses even given the true base motion"
    if review.forecasts is not None and review.forecasts.name == OFFLINE:
        # The card's score is for one second.
        is_soon = review.forecasts.times_s[0] - review.forecasts.made_s[0] <= 1.0
        error_m = np.sqrt(np.nanmean(review.forecasts.distances_m[:, is_soon] ** 2))
        usual_m = card.scores.get("position_rmse_m", 0.0)
        if error_m > max(_FAR_OFF_OF_LENGTH * card.length_m, _FAR_OFF_OF_USUAL * usual_m):
            return f"it misses by {100 * error_m:.1f} cm even given the true base motion"
    return None


def unscored(review: Review) -> list[str]:
    """Return a warning if there is a marker, and yet no score."""
    forecasts = review.forecasts
    if forecasts is None or not len(forecasts.tip.times_s) or forecasts.scores():
        return []
    return [f"no {forecasts.horizon_s:g} s forecast ends while the marker is seen"]


def warnings(review: Review) -> list[str]:
    """Return the recording's warnings, after any about the model."""
    name = review.model.name
    found = []
    if sign := _sign_of_another_rod(review):
        found.append(
            f"{name} seems to be the model of another rod, or else the rig is wrong: {sign}. "
            "`prb-net fit` makes both"
        )
    if review.is_trained_on:
        found.append(f"{name} was fitted to {review.name}, so this score flatters it")
    return [*found, *unscored(review), *review.warnings]


def why_no_forecast(review: Review) -> str:
    """Return the fault that is most to blame for a review without forecasts."""
    if not review.faults:
        return "it is too short"
    worst = max(
        review.faults, key=lambda fault: (fault.finding.level, fault.last_s - fault.first_s)
    )
    return f"{worst.name}: {worst.finding.text}"


def fault_cells(review: Review) -> list[list[str]]:
    """Return a heading, and a row for each fault."""
    rows = [["from s", "to s", "fault", "cause and response"]]
    for fault in review.faults:
        rows.append([f"{fault.first_s:.1f}", f"{fault.last_s:.1f}", fault.name, fault.finding.text])
    return rows


def _cells(values: Array | None, count: int, form: str) -> list[str]:
    """Return numbers as text, and nothing for one that is not known."""
    if values is None:
        return [""] * count
    return [format(value, form) if np.isfinite(value) else "" for value in values.astype(float)]


def _csv_rows(review: Review, forecasts: Forecasts) -> Iterator[tuple[str, ...]]:
    count = len(forecasts.made_s)
    points_m = forecasts.points_m[:, -1]
    distances_m = forecasts.distances_m[:, -1]
    is_inside = None
    if forecasts.is_inside is not None:
        is_inside = np.where(np.isfinite(distances_m), forecasts.is_inside[:, -1], np.nan)
    faults: list[list[str]] = [[] for _ in range(count)]
    for fault in review.faults:
        # A fault counts for the forecasts nearest to its ends too.
        first, last = np.interp([fault.first_s, fault.last_s], forecasts.made_s, range(count))
        for names in faults[round(first) : round(last) + 1]:
            names.append(fault.name)
    measured_m = points_m - forecasts.errors_m[:, -1]
    lengths_m = [*points_m.T, *measured_m.T, distances_m, forecasts.end_radii_m()]
    return zip(
        [review.name] * count,
        [forecasts.name] * count,
        _cells(forecasts.made_s, count, ".4f"),
        _cells(forecasts.times_s[:, -1] - forecasts.made_s, count, ".4f"),
        _cells(forecasts.has_plan, count, ".0f"),
        *(_cells(column, count, ".6f") for column in lengths_m),
        _cells(is_inside, count, ".0f"),
        [" ".join(dict.fromkeys(names)) for names in faults],
        strict=True,
    )


def write_csv(path: Path, reviews: Sequence[Review]) -> None:
    """Write a row for the end of each forecast."""
    with (
        atomic(path) as partial,
        partial.open("w", newline="", encoding="utf-8", errors="replace") as file,
    ):
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(_CSV_COLUMNS)
        for review in reviews:
            for forecasts in filter(None, [review.forecasts, *review.recorded]):
                writer.writerows(_csv_rows(review, forecasts))
