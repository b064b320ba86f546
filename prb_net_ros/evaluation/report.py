"""Scores as a table of text, and offline forecasts as a figure."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from prb_net_ros.evaluation.metrics import Windows

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The heading of each score. Each unit is a hundredth of the score's own.
_HEADINGS = {
    "position_rmse_m": "position cm",
    "velocity_rmse_m_s": "velocity cm/s",
    "step0_rmse_m": "step 0 cm",
    "middle_to_chain_rmse_m": "middle cm",
    "end_rmse_m": "at the end cm",
    "end_worst_m": "worst cm",
    "end_size_m": "√trace cm",
    "coverage_95": "in 95% region %",
}


def cells(results: Sequence[dict[str, Any]]) -> list[list[str]]:
    """The heading and one row per result."""
    headings = ["file", "mode", "horizon s"]
    keys = []
    for key, heading in _HEADINGS.items():
        if any(key in result for result in results):
            keys.append(key)
            headings.append(heading)
    rows = [headings]
    for result in results:
        name = result["file"]
        if result["trained_on"]:
            name += " (trained on)"
        row = [name, result["mode"], f"{result['horizon_s']:g}"]
        for key in keys:
            row.append(f"{100 * result[key]:.2f}" if key in result else "")
        rows.append(row)
    return rows


def table(rows: Sequence[Sequence[str]]) -> str:
    """Aligned text: the first column to the left, the others to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = []
    for row in rows:
        aligned = [cell.rjust(width) for cell, width in zip(row, widths, strict=True)]
        aligned[0] = row[0].ljust(widths[0])
        lines.append("  ".join(aligned))
    return "\n".join(lines)


def figure(windows: Windows, model_name: str) -> "Figure":
    """Traces and error against horizon for one recording."""
    # Matplotlib is slow to import, and the commands that print a table need none of it.
    from prb_net_ros.evaluation.plots import forecast_figure

    recording = windows.recording
    forecasts = np.concatenate([recording.time_s[windows.rows, None], windows.tip[..., :3]], -1)
    tip = np.column_stack([recording.time_s, recording.tip[:, :3]])
    return forecast_figure(
        f"{model_name} on {recording.name}", tip, forecasts, windows.errors()[..., :3]
    )
