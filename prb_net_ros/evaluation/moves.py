"""A move as planned and as retimed: what each does to the rod."""

import math
from collections.abc import Sequence
from typing import NamedTuple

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
    plan: JointPlan
    preview: Preview
    swing_m: float
    settling_s: float
    simulated_m: Array | None = None

    @property
    def tips_m(self) -> Array:
        """The simulator's tip if there is one, and else the model's."""
        return self.preview.tip_poses[:, :3] if self.simulated_m is None else self.simulated_m

    @property
    def simulated_swing_m(self) -> float | None:
        """The swing that is left in the simulator."""
        if self.simulated_m is None:
            return None
        since_s = self.preview.times_s - self.preview.end_s
        return float(rms_swing_m(self.simulated_m[(since_s >= 0) & (since_s < SWING_S)]))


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
        settling_s = settling_time_s(times_s, tips_m[:, 0])
        moves.append(Move(name, plan, preview, swing_m, settling_s))
    return moves


def cells(moves: Sequence[Move]) -> list[list[str]]:
    """Return a heading, and a row for each timing."""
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
        if move.simulated_swing_m is not None:
            rows[-1].append(f"{100 * move.simulated_swing_m:.2f}")
    return rows


def summary(moves: Sequence[Move]) -> str:
    """Return a text table of each timing's duration, RMS swing and settling time."""
    return report.table(cells(moves))
