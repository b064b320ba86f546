"""Retiming with models from `fit`, scored in MuJoCo beside a slowed move and a ZV shaper.

Usage: python -m benchmarks.retiming_trials [ROD ...] prints the figures of docs/accuracy.md.
"""

import sys

import numpy as np

from benchmarks.scenarios import HOME, Move
from prb_net_ros import PlanError
from prb_net_ros.arm.franka import PANDA
from prb_net_ros.evaluation.benchmarks.settling import compare_timings, quintic_move
from prb_net_ros.fitting import workflow
from prb_net_ros.planning.swing import RodOnArm
from support import mujoco_rods

PERIODS_S = {
    "steel_with_weight": 0.62,
    "plastic_tilted_up": 0.99,
    "foam_soft_clamp": 1.68,
    "hanging_hose": 1.71,
    "flat_strip": 0.61,
    "stiff_resonating": 0.44,
    "short_and_quick": 0.23,
    "long_pole": 1.1,
}


def moves(name):
    """A minimum-jerk move and two with trapezoidal speed, in random directions."""
    rng = np.random.default_rng(len(name))
    for k, periods in enumerate((1.45, 1.9, 2.6)):
        time_s = max(periods * PERIODS_S[name], 0.5 + 0.2 * k)
        move_rad = rng.uniform(-1, 1, 7) * min(0.35, 0.3 * time_s**2)
        speed = abs(move_rad).max() / (0.72 * time_s)
        trapezoid = Move(HOME, HOME + move_rad, speed, speed / (0.28 * time_s))
        yield trapezoid.plan() if k else quintic_move(time_s, move_rad)


if __name__ == "__main__":
    print("rod; as planned over retimed, slowed and ZV; ZV over retimed at 100, 103 and 97%")
    for name in sys.argv[1:] or mujoco_rods.RODS:
        set_up = mujoco_rods.RODS[name]
        model = workflow.fit([mujoco_rods.take(name, 0)], name, len).model
        rod = RodOnArm.at_rest(model, PANDA, set_up.mount(), HOME)
        for plan in moves(name):
            try:
                runs = [compare_timings(rod, set_up.beam, plan, each) for each in (1, 1.03, 0.97)]
            except PlanError as error:
                print(name, "refused:", error)
                continue
            keys = "retimed_m", "slowed_m", "zv_shaper_m"
            ratios = [runs[0]["planned_m"] / runs[0][key] for key in keys]
            ratios += [run["zv_shaper_m"] / run["retimed_longer_m"] for run in runs]
            print(name, np.round(ratios, 1), flush=True)
