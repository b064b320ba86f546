"""Forecasts of a real Franka's flange under four soft gains, from its command.

The arm follows sines, with no rod. Its controller damps the speed itself, so its feedforward is −d.
Usage: python -m benchmarks.real_soft_arm prints the figures of docs/accuracy.md.
"""

import numpy as np

from prb_net_ros import Plan, Predictor, Settings
from prb_net_ros.arm.franka import PANDA
from support.data import measured
from support.networks import aluminium

PERIOD_S = 0.02
HORIZON_ROWS = 50
WAYS = ("set", "whole", "rest")


def runs():
    """Yield the rows of each pair of gains."""
    log = np.loadtxt(measured("soft_arm/sines.csv"), delimiter=",", skiprows=1)
    for stiffness in np.unique(log[:, 1])[::-1]:
        yield log[log[:, 1] == stiffness]


def flange_errors_m(
    run, has_gains, way, has_rates=True, plan_step_rows=1, has_velocities=False, first_row=0
):
    """Return the errors `[forecast, lead]` of 1 s forecasts, five a second.

    The plan is `set` once, or each forecast is given the `whole` of it, or the `rest`.
    The other arguments vary what the caller passes: the joints' rates, and the whole plan's form.
    Nothing is set or forecast before `first_row`.
    """
    times_s = np.arange(len(run)) * PERIOD_S
    joints_rad = run[:, 3:10]
    rates_rad_s = run[:, 10:17]
    command_rad = run[:, 17:24]
    gains = {}
    if has_gains:
        gains["robot_stiffness"] = [run[0, 1]] * 7
        gains["robot_damping"] = [run[0, 2]] * 7
        gains["robot_feedforward"] = [-run[0, 2]] * 7
    predictor = Predictor(Settings(tip_source="none", **gains), aluminium())
    poses = PANDA.flange_poses(joints_rad)
    for time_s in np.arange(-1, 0, PERIOD_S):
        predictor.add_robot(10 + time_s, poses[0], joints=joints_rad[0])

    kept = slice(None, None, plan_step_rows)
    velocities_rad_s = np.gradient(command_rad, PERIOD_S, axis=0)[kept] if has_velocities else None
    whole = Plan.joints(times_s[kept], command_rad[kept], velocities_rad_s, start_s=10.0)
    errors_m = []
    for row in range(len(run) - HORIZON_ROWS):
        joints = np.append(joints_rad[row], rates_rad_s[row]) if has_rates else joints_rad[row]
        predictor.add_robot(10 + times_s[row], poses[row], joints=joints)
        if row == first_row and way == "set":
            predictor.set_plan(whole)
        if row <= first_row or row % 10:
            continue
        rest = Plan.joints(times_s[row:] - times_s[row], command_rad[row:])
        plan = {"set": None, "whole": whole, "rest": rest}[way]
        forecast = predictor.forecast(plan, times_s=times_s[1 : HORIZON_ROWS + 1])
        # With no mount, the rod's first point is the flange.
        true_m = poses[row + 1 : row + HORIZON_ROWS + 1, :3]
        errors_m.append(np.linalg.norm(forecast.shape()[:, 0] - true_m, axis=1))
    return np.array(errors_m)


def rms(errors_m):
    return np.sqrt(np.mean(np.square(errors_m)))


def pooled_ratio(way, **variant):
    """Return the RMS error over all runs with the gains, over that without."""
    found = [
        rms(np.vstack([flange_errors_m(run, has_gains, way, **variant) for run in runs()]))
        for has_gains in (True, False)
    ]
    return found[0] / found[1]


if __name__ == "__main__":
    print("RMS and worst error over all leads in cm, without the gains and with them.")
    for run in runs():
        for way in WAYS:
            found = [100 * flange_errors_m(run, has_gains, way) for has_gains in (False, True)]
            cells = [f"{rms(errors):.1f} | {errors.max():.1f}" for errors in found]
            print(f"| {run[0, 1]:g}, {run[0, 2]:g} | {way} | {' | '.join(cells)} |")
    for way in WAYS:
        print(f"{way}: {pooled_ratio(way):.2f} of the error without the gains")
