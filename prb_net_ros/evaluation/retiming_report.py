"""A move as planned and as retimed: a table, and figures with animations."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from prb_net_ros.arm.plan import JointPlan
from prb_net_ros.evaluation import report
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.planning.preview import Preview
from prb_net_ros.planning.swing import (
    LONGEST_SETTLING_S,
    SETTLED_M,
    SWING_S,
    RodOnArm,
    held,
    joint_trajectory,
    rms_swing_m,
    settling_time_s,
)

# The report shows this long after the move.
SHOWN_S = 4.0


class Move(NamedTuple):
    """A move with one timing. `simulated_m` is an independent simulator's tip at its times."""

    name: str
    preview: Preview
    swing_m: float
    settling_s: float
    simulated_m: Array | None = None


def predicted_moves(rod: RodOnArm, planned: JointPlan, retimed: JointPlan) -> list[Move]:
    """Return what the model predicts for both joint plans."""
    moves: list[Move] = []
    for name, plan in (("as planned", planned), ("retimed", retimed)):
        trajectory = joint_trajectory(plan)
        preview = Preview.of(rod, trajectory, SHOWN_S)
        times_s, tips_m = rod.tips_after(held(trajectory), preview.end_s, LONGEST_SETTLING_S)
        swing_m = float(rms_swing_m(tips_m[times_s < SWING_S, 0]))
        if moves:
            swing_m = rod.promised_m(swing_m, moves[0].swing_m)
        moves.append(Move(name, preview, swing_m, settling_time_s(times_s, tips_m[:, 0])))
    return moves


def _cells(moves: Sequence[Move]) -> list[list[str]]:
    headings = [
        "timing",
        "duration s",
        "predicted swing cm",
        f"settling time to {100 * SETTLED_M:g} cm, s",
    ]
    if moves[0].simulated_m is not None:
        headings.append("swing in MuJoCo cm")
    rows = [headings]
    for move in moves:
        if math.isinf(move.settling_s):
            settling = f"over {LONGEST_SETTLING_S:g}"
        else:
            settling = f"{move.settling_s:.1f}"
        rows.append([move.name, f"{move.preview.end_s:.2f}", f"{100 * move.swing_m:.2f}", settling])
        if move.simulated_m is not None:
            since_s = move.preview.times_s - move.preview.end_s
            swing_m = rms_swing_m(move.simulated_m[(since_s >= 0) & (since_s < SWING_S)])
            rows[-1].append(f"{100 * swing_m:.2f}")
    return rows


def summary(moves: Sequence[Move]) -> str:
    """Return a text table of each timing's duration, RMS swing and settling time."""
    return report.table(_cells(moves))


def _figure(move: Move, limit_cm: float) -> Figure:
    preview = move.preview
    figure = Figure((11, 2.6), layout="constrained")
    tips_m = preview.tip_poses[:, :3] if move.simulated_m is None else move.simulated_m
    axes = figure.subplots()
    rest_m = tips_m[preview.times_s >= preview.end_s].mean(0)
    axes.plot(preview.times_s, 100 * (tips_m - rest_m), label=list("xyz"))
    axes.axvspan(0, preview.end_s, color="0.92", label="the arm moves")
    source = "predicted" if move.simulated_m is None else "simulated"
    axes.set(xlabel="time, s", ylabel=f"{source} tip, cm", ylim=(-limit_cm, limit_cm))
    axes.legend(ncol=4, loc="lower right")
    return figure


def sections(moves: Sequence[Move]) -> list[str]:
    """Return a figure and an animation of each timing, with the tip measured from its rest."""
    largest_swing_cm = 100 * max(move.swing_m for move in moves)
    limit_cm = 3 * largest_swing_cm + 0.1
    found = []
    for move in moves:
        preview = move.preview
        tips_m = move.preview.tip_poses[:, None, :3]
        if move.simulated_m is None:
            measured = np.empty((len(tips_m), 0, 3))
        else:
            measured = move.simulated_m[:, None]
        frames = {"rod": preview.shapes, "predicted": tips_m, "measured": measured}
        title = f"A move {move.name}: {100 * move.swing_m:.1f} cm of predicted swing"
        found.append(report.section(title, _figure(move, limit_cm), preview.times_s[1], frames))
    return found


def write_page(path: Path, title: str, moves: Sequence[Move]) -> None:
    """Write the table and the sections as one page."""
    about = f"The swing is the tip's RMS motion over the {SWING_S:g} s after the move"
    report.write_html(path, title, about, _cells(moves), sections(moves))
