"""A simulated aluminium rod's tip draws a 30 cm circle in one second. Needs the `train` extra."""

import numpy as np
from scipy.interpolate import CubicHermiteSpline

from prb_net_ros import PANDA, Predictor, Settings, SimulatedRod

STEP_S = SimulatedRod.step_s


def main() -> float:
    """Return the tip's RMS distance from the circle, in metres."""
    ready_rad = PANDA.ready_rad
    rod = SimulatedRod("aluminium", PANDA.flange_pose(ready_rad))
    predictor = Predictor(Settings(model="aluminium_rod", tip_source="none"))
    for row in range(50):
        predictor.add_robot(row * STEP_S, joints=ready_rad)

    # The rod points diagonally between x and −y, and the circle lies across it.
    times_s = np.linspace(0, 1, 51)
    across = np.outer(np.sin(2 * np.pi * times_s), [0.707, 0.707, 0])
    upwards = np.outer(np.cos(2 * np.pi * times_s), [0, 0, 1])
    circle_m = predictor.forecast().position[0] + 0.15 * (across + upwards)
    plan = predictor.steer(times_s, circle_m)

    joints_at = CubicHermiteSpline(plan.times_s, plan.positions, plan.velocities)
    run_s = np.arange(STEP_S, plan.times_s[-1], STEP_S)
    tips_m = rod.move(PANDA.flange_poses(joints_at(run_s)))
    drawn_m = tips_m[run_s.searchsorted(plan.lead_in_s + times_s - STEP_S / 2)]
    return float(np.sqrt(((drawn_m - circle_m) ** 2).sum(1).mean()))


if __name__ == "__main__":
    print(f"The simulated tip is {100 * main():.2f} cm RMS from the circle.")
