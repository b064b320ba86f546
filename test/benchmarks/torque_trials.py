"""Models from joint torques alone: of the real steel strip, and of simulated rods.

Usage: python -m benchmarks.torque_trials prints the figures of docs/accuracy.md.
"""

from dataclasses import replace

import numpy as np

from benchmarks import calibration_trials
from prb_net_ros.common.errors import TrainingError
from prb_net_ros.evaluation.benchmarks import mujoco_chain
from prb_net_ros.evaluation.offline import open_loop
from prb_net_ros.fitting import torques
from prb_net_ros.geometry.rms import rms
from support import mujoco_rods
from support.torques import (
    STRIP_FITTED,
    STRIP_M,
    simulated_take,
    strip_log,
    strip_scores,
    swing_reduction,
)

if __name__ == "__main__":
    model, report, _ = torques.fit(list(map(strip_log, STRIP_FITTED)), STRIP_M, "strip", len)
    swing, moment, ours_hz, real_hz = strip_scores(model).T
    print(*report, f"correlation {np.corrcoef(swing, moment)[0, 1]:.4f}", sep="\n")
    print(
        "frequencies", ours_hz.round(3), real_hz.round(3), f"{abs(ours_hz / real_hz - 1).max():.1%}"
    )
    for name, set_up in mujoco_rods.RODS.items():
        model, report, _ = torques.fit([simulated_take(set_up)], set_up.beam.length_m, name, len)
        moves = calibration_trials.recorded(set_up, calibration_trials.wide_moves(0))
        errors_m = open_loop(model, moves.base).tip_in_base() - moves.tip_in_base()
        print(name, *report[1:4], sep="\n")
        print(
            f"  {swing_reduction(model, set_up, 0.8):.1f} times less swing; tip error "
            f"{100 * rms(errors_m):.1f} cm, "
            f"{100 * rms(errors_m - errors_m.mean(0)):.1f} without its mean"
        )
    for grams_m in (10, 5, 2.5, 1.2, 0.6):
        light = mujoco_rods.SetUp(
            replace(mujoco_chain.Beam(1.0, grams_m / 1e3, grams_m / 80, 0.001), diameter_m=0.003)
        )
        try:
            print(grams_m, "g:", torques.fit([simulated_take(light)], 1.0, "light", len)[1][1])
        except TrainingError as error:
            print(grams_m, "g:", error)
