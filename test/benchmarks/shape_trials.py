"""Whether the clearance's margin holds the whole of rods whose tip does not tell their shape.

Usage: python -m benchmarks.shape_trials [ROD ...] prints the figures of docs/accuracy.md.
"""

import sys
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline

from benchmarks.calibration_trials import wide_moves
from prb_net_ros.arm.franka import PANDA
from prb_net_ros.arm.kinematics import LinkFrames
from prb_net_ros.geometry.motion import STEP_S
from prb_net_ros.planning.clearance.limit import open_loop_errors_m
from prb_net_ros.planning.clearance.whole_rod import CLAMP_RADIUS_M, WholeRod
from prb_net_ros.planning.swing import RodOnArm
from support import uneven_rods

# Every so many rows of the moves are compared.
ROW_STRIDE = 10


class Shape(NamedTuple):
    """The worst distance of the true rod from the model's, the widest margin, and their excess."""

    error_m: float
    margin_m: float
    outside_m: float


def densely(values, count=12):
    """`[row, point, ...]` with so many points on each segment."""
    places = np.linspace(0, values.shape[1] - 1, count * values.shape[1])
    weights = [np.interp(places, range(values.shape[1]), unit) for unit in np.eye(values.shape[1])]
    return np.einsum("pd,rp...->rd...", weights, values)


def compare(set_up, model, settings, is_whole_margin=False):
    """On wide moves. Only the whole margin, which a check uses, has the forecast's error in it."""
    joints_rad = wide_moves(1, 12)
    rows_s = np.arange(len(joints_rad)) * STEP_S
    spline = CubicSpline(rows_s, joints_rad, bc_type="clamped")

    def joints_at(at_s):
        return np.stack([spline(at_s.clip(0, rows_s[-1]), order) for order in range(3)])[:, :, None]

    times_s = rows_s[::ROW_STRIDE]
    rod = RodOnArm.at_rest(model, PANDA, settings.mount, joints_rad[0])
    rollout = rod.roll_out(joints_at, times_s)
    tip_errors_m = np.zeros(len(times_s))
    if is_whole_margin:
        tip_errors_m = open_loop_errors_m(model.card, rollout.velocity[:, 0], ROW_STRIDE * STEP_S)
    sweep = WholeRod.of(model.card, settings.mount, 0).sweep(
        times_s, rollout.shape()[:, 0], rollout.clamp_direction()[:, 0], tip_errors_m
    )
    flange_m = LinkFrames.of(PANDA, joints_rad[::ROW_STRIDE]).on_flange()[0]
    points_m = densely(np.concatenate([flange_m[:, None], sweep.shapes_m], axis=1))
    margins_m = densely(np.pad(sweep.margins_m, ((0, 0), (1, 0)), constant_values=CLAMP_RADIUS_M))
    true_m = densely(uneven_rods.true_shapes_m(set_up, joints_rad)[::ROW_STRIDE], 4)
    distances_m = np.linalg.norm(true_m[:, :, None] - points_m[:, None], axis=-1)
    beyond_m = (distances_m - margins_m[:, None]).min(2) + set_up.beam.diameter_m / 2
    return Shape(distances_m.min(2).max(), margins_m.max(), beyond_m.max())


if __name__ == "__main__":
    print("The shape's worst error, the widest margin, and how far the rod is outside it, in cm.")
    print("First for the shape's own margin, and then for the whole.")
    for name in sys.argv[1:] or uneven_rods.HELD_OUT:
        set_up = uneven_rods.HELD_OUT[name]
        for label, knows_length, has_middle in (
            ("tip", False, False),
            ("tip and length", True, False),
            ("tip and middle", False, True),
        ):
            fitted = uneven_rods.fitted(set_up, knows_length, has_middle=has_middle)
            found_m = [compare(set_up, *fitted, is_whole) for is_whole in (False, True)]
            print(name, label, *np.round(100 * np.array(found_m), 1), flush=True)
