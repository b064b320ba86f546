"""Figures of forecasts against measurements."""

from pathlib import Path

import numpy as np
from matplotlib import rc_context
from matplotlib.figure import Figure

from prb_net_ros.common.errors import SettingError
from prb_net_ros.common.files import atomic
from prb_net_ros.geometry.rms import rms
from prb_net_ros.geometry.rotations import Array


def forecast_figure(title: str, tip: Array, forecasts: Array, errors: Array) -> Figure:
    """Traces and error against horizon. `tip` and `forecasts[k]` have rows of time and xyz."""
    figure = Figure(figsize=(11, 5.5), constrained_layout=True)
    figure.suptitle(title.replace("$", r"\$"))
    grid = figure.add_gridspec(3, 3)
    start_s = tip[0, 0]
    ahead_s = forecasts[0, :, 0] - forecasts[0, 0, 0]
    # Back-to-back forecasts only; overlapping ones would hide the measurement.
    made_s = forecasts[:, 0, 0] - start_s
    window_numbers = (made_s + 1e-6) // ahead_s[-1]
    _, shown = np.unique(window_numbers, return_index=True)
    shown_times_s = forecasts[shown, :, 0].T - start_s
    for axis, name in enumerate("xyz", 1):
        plot = figure.add_subplot(grid[axis - 1, :2], ylabel=f"tip {name} (m)")
        plot.plot(tip[:, 0] - start_s, tip[:, axis], color="0.7", linewidth=3, label="measured")
        lines = plot.plot(shown_times_s, forecasts[shown, :, axis].T, "C0", linewidth=1)
        lines[0].set_label(f"{ahead_s[-1]:.3g} s forecasts")
    plot.set_xlabel("time (s)")
    # Above the axes, it covers no data.
    figure.axes[0].legend(loc="lower left", bbox_to_anchor=(0, 1), ncol=2, frameon=False)
    plot = figure.add_subplot(grid[:, 2], xlabel="time ahead (s)", ylabel="RMS error (cm)")
    plot.plot(ahead_s, 100 * rms(errors, 0))
    plot.set_ylim(bottom=0)
    plot.grid(alpha=0.3)
    return figure


def check_format(path: Path) -> None:
    """Refuse a name that says no known image format."""
    if path.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise SettingError(f"{path}: a plot's name must end in .png, .svg or .pdf")


def save(figure: Figure, path: Path) -> None:
    """Write atomically, in the format that the name says."""
    check_format(path)
    # Journals refuse the Type 3 fonts that a PDF would otherwise have.
    with atomic(path) as partial, rc_context({"pdf.fonttype": 42}):
        figure.savefig(partial, dpi=110)
