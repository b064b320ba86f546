"""How well a real Panda's flange is predicted from its command, in the steel strip's logs.

Usage: python -m benchmarks.real_arm prints the figures of docs/accuracy.md.
"""

from dataclasses import replace

import numpy as np
from scipy.ndimage import gaussian_filter1d

from prb_net_ros.arm.franka import PANDA
from prb_net_ros.compliance.gains import STIFF
from prb_net_ros.compliance.loaded_arm import LoadedArm, joint_errors
from prb_net_ros.fitting import torques as fitting
from prb_net_ros.geometry import rotations
from support import torques
from support.data import measured

# Steel of 0.52 m by 80 mm by 1 mm.
STRIP_KG = 0.33
STEP_S = 0.01
# Each log is scored over the move and the first swings.
SCORED_S = 2.0


def strip_model():
    takes = [torques.strip_log(name) for name in torques.STRIP_FITTED]
    return fitting.fit(takes, torques.STRIP_M, "strip", len)[0]


def held_out_logs():
    paths = [*measured("steel_strip").glob("*.gz"), *measured("panda_joints").glob("*.csv")]
    return sorted(p for p in paths if p.name.removesuffix(".csv.gz") not in torques.STRIP_FITTED)


def joints_of(path):
    """The measured and the commanded joints, every step."""
    log = np.loadtxt(path, delimiter=",", skiprows=1)
    times_s = np.arange(0, SCORED_S, STEP_S)
    smooth = gaussian_filter1d(log[:, 2:16], 2, axis=0, mode="nearest")
    columns = [np.interp(times_s, (log[:, 0] - log[0, 0]) / 1e3, x) for x in smooth.T]
    return np.split(np.transpose(columns), 2, axis=1)


def flange_errors(predicted_rad, measured_rad):
    """The distances and angles between the flanges, once the error at the start is removed."""
    predicted = PANDA.flange_poses(predicted_rad - predicted_rad[0] + measured_rad[0])
    difference = PANDA.flange_poses(measured_rad) - predicted
    turns = rotations.angular_rate(predicted[:, 3:], difference[:, 3:])
    return np.linalg.norm([difference[:, :3], turns], axis=2)


def errors_before_and_after(path, model, gains=STIFF):
    """Return `[plain command or with the arm's model, distance or angle, time]`."""
    measured_rad, command_rad = joints_of(path)
    rig = replace(
        torques.STRIP,
        robot_stiffness=gains.stiffness,
        robot_damping=gains.damping,
        rod_mass=STRIP_KG,
    )
    arm = LoadedArm.of(rig, model, PANDA, rig.mount)
    command = np.array([command_rad, np.gradient(command_rad, STEP_S, axis=0)])[:, :, None]
    states = arm.run(command, STEP_S, arm.resting_state(command_rad[0]))
    modelled_rad = command_rad + joint_errors(states)[0, :, 0]
    return np.array([flange_errors(x, measured_rad) for x in (command_rad, modelled_rad)])


if __name__ == "__main__":
    model = strip_model()
    errors = 1e3 * np.array([errors_before_and_after(path, model) for path in held_out_logs()])
    print(len(errors), "logs. Rows: the command alone, and with the model. Columns: mm and mrad.")
    print("RMS", np.sqrt((errors**2).mean((0, 3))).round(2), sep="\n")
    print("worst", errors.max((0, 3)).round(1), sep="\n")
    print("RMS of each log", np.sqrt((errors**2).mean(3)).round(1).reshape(-1, 4), sep="\n")
