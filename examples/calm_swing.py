"""One short move stops a simulated aluminium rod's swing. Needs the `train` extra."""

import numpy as np
from scipy.interpolate import CubicHermiteSpline

from prb_net_ros import PANDA, Predictor, Settings, SimulatedRod

STEP_S = SimulatedRod.step_s


def main() -> tuple[float, float]:
    """Return the tip's RMS swing before and after, in metres."""
    ready_rad = np.array(PANDA.ready_rad)
    rod = SimulatedRod("aluminium", PANDA.flange_pose(ready_rad))
    predictor = Predictor(Settings(model="aluminium_rod"))
    rows_so_far = 0

    def run(joints_rad: np.ndarray) -> np.ndarray:
        """Move the simulated arm, and tell the predictor what is measured."""
        nonlocal rows_so_far
        tips_m = rod.move(PANDA.flange_poses(joints_rad))
        for angles_rad, tip_m in zip(joints_rad, tips_m, strict=True):
            rows_so_far += 1
            predictor.add_robot(rows_so_far * STEP_S, joints=angles_rad)
            predictor.add_tip(rows_so_far * STEP_S, tip_m)
        return tips_m

    def swing_m() -> float:
        tips_m = run(np.tile(ready_rad, (500, 1)))
        return float(np.sqrt(tips_m.var(0).sum()))

    # A flick of the first joint sets the rod swinging.
    run(ready_rad + np.outer(0.05 * np.hanning(150), np.eye(7)[0]))
    before_m = swing_m()

    plan = predictor.calm()
    joints_at = CubicHermiteSpline(plan.times_s, plan.positions, plan.velocities)
    run(joints_at(np.arange(STEP_S, plan.times_s[-1], STEP_S)))
    return before_m, swing_m()


if __name__ == "__main__":
    before_m, after_m = main()
    print(f"The simulated swing falls from {100 * before_m:.1f} to {100 * after_m:.2f} cm RMS.")
