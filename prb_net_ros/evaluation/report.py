"""The evaluation as a table, a figure and a self-contained web page."""

import base64
import html
import io
import json
from collections.abc import Sequence
from pathlib import Path
from string import Template
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from prb_net_ros.common.files import write_text
from prb_net_ros.evaluation.metrics import Windows
from prb_net_ros.evaluation.plots import forecast_figure
from prb_net_ros.geometry.motion import STEP_S
from prb_net_ros.geometry.rotations import Array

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
# 25 frames a second, for at most a minute, keep the page small.
_FRAME_ROWS = 10
_MAX_FRAMES = 1500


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


def figure(windows: Windows, model_name: str) -> Figure:
    """Traces and error against horizon for one recording."""
    recording = windows.recording
    forecasts = np.concatenate([recording.time_s[windows.rows, None], windows.tip[..., :3]], -1)
    tip = np.column_stack([recording.time_s, recording.tip[:, :3]])
    return forecast_figure(
        f"{model_name} on {recording.name}", tip, forecasts, windows.errors()[..., :3]
    )


def section(title: str, plot: Figure, step_s: float, frames: dict[str, Array]) -> str:
    """Return HTML for a figure and an animation of `rod`, `predicted` and `measured` points."""
    image = io.BytesIO()
    plot.savefig(image, format="png", dpi=90)
    content = {name: values.astype(float).round(3).tolist() for name, values in frames.items()}
    data = json.dumps({"step_s": step_s, **content}, separators=(",", ":"))
    return (
        f"<section><h2>{html.escape(title)}</h2>"
        f'<img alt="The tip over time" '
        f'src="data:image/png;base64,{base64.b64encode(image.getvalue()).decode()}">'
        '<canvas width="990" height="360"></canvas>'
        '<p><button>Pause</button> <input type="range" value="0" aria-label="time"> '
        "<output></output></p>"
        f'<script type="application/json">{data}</script></section>'
    )


def _windows_section(windows: Windows, model_name: str) -> str:
    recording = windows.recording
    shown = slice(0, _FRAME_ROWS * _MAX_FRAMES, _FRAME_ROWS)
    # A window's last step is the next one's first.
    rows = windows.rows[:, :-1].ravel()[shown]
    tips = windows.tip[:, :-1, :3].reshape(-1, 1, 3)[shown]
    rods = recording.base.position[rows, None]
    if windows.shape is not None:
        rods = windows.shape[:, :-1].reshape(-1, *windows.shape.shape[2:])[shown]
    markers = [recording.tip[rows, :3]]
    if recording.middle is not None:
        markers.append(recording.middle[rows, :3])
    frames = {"rod": rods, "predicted": tips, "measured": np.stack(markers, 1)}
    return section(recording.name, figure(windows, model_name), _FRAME_ROWS * STEP_S, frames)


def _html_row(row: Sequence[str], tag: str) -> str:
    return "<tr>" + "".join(tag + html.escape(cell) for cell in row)


def write_html(
    path: Path, title: str, summary: str, rows: Sequence[Sequence[str]], sections: Sequence[str]
) -> None:
    """Write one self-contained page: a table whose first row is its heading, then `sections`."""
    lines = [_html_row(rows[0], "<th>")]
    for row in rows[1:]:
        lines.append(_html_row(row, "<td>"))
    template = Path(__file__).with_name("report.html").read_text(encoding="utf-8")
    page = Template(template).substitute(
        model=html.escape(title),
        summary=html.escape(summary),
        table="\n".join(lines),
        sections="\n".join(sections),
    )
    write_text(path, page)


def write_page(
    path: Path,
    model_name: str,
    summary: str,
    results: Sequence[dict[str, Any]],
    runs: Sequence[Windows],
    further: Sequence[str] = (),
) -> None:
    """Write an evaluation's table, each recording's figures, and `further` sections."""
    sections = [*(_windows_section(windows, model_name) for windows in runs), *further]
    summary += ". Errors are RMS over all steps of a forecast"
    write_html(path, model_name, summary, cells(results), sections)
