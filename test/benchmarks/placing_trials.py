"""`place` with models from `fit`, scored in MuJoCo.

Usage: python -m benchmarks.placing_trials [ROD ...] prints the figures of docs/accuracy.md.
"""

import sys

import numpy as np

from benchmarks import calibration_trials
from benchmarks.scenarios import HOME
from prb_net_ros import PlanError, Settings
from prb_net_ros.evaluation.benchmarks import settling
from prb_net_ros.fitting import workflow
from prb_net_ros.geometry.motion import STEP_S
from prb_net_ros.planning import excitation
from prb_net_ros.planning.placing import place
from prb_net_ros.planning.swing import SWING_S, held, joint_trajectory, rms_swing_m
from support import mujoco_rods


def fitted_model(name, rests):
    set_up = mujoco_rods.RODS[name]
    amplitude_rad = max(set_up.amplitudes_rad[0], 0.1)
    motion = excitation.excite(28, amplitude_rad, STEP_S, len(name), highest_hz=set_up.highest_hz)
    joints_rad = excitation.with_rests(motion, rests, 0.9).joints[0]
    return workflow.fit([calibration_trials.recorded(set_up, joints_rad)], name, len).model


def reachable_points_m(set_up, count, seed):
    """Where the true tip rests at poses up to 0.5 rad a joint from the start."""
    poses_rad = HOME + np.random.default_rng(seed).uniform(-0.5, 0.5, (count, 7))
    still = [np.tile(pose_rad, (20, 1)) for pose_rad in poses_rad]
    return [calibration_trials.recorded(set_up, joints).tip[0, :3] for joints in still]


def trial(set_up, model, point_m):
    """Return the error at rest, the error that was expected, and the swing left."""
    mount = set_up.mount()
    settings = Settings(mount_translation=mount[:3], mount_rotation=mount[3:])
    try:
        result = place(point_m, HOME, settings, model)
    except PlanError:
        # Some of the hose's points are under the robot's base.
        return np.nan, np.nan, np.nan
    end_s = result.times_s[-1]
    run = settling.simulate_move(set_up.beam, mount, held(joint_trajectory(result)), end_s + 4)
    tips_m = run.tip[round(end_s / STEP_S) :, :3]
    rest_m = np.average(tips_m, axis=0, weights=np.hanning(len(tips_m)))
    swing_m = rms_swing_m(tips_m[: round(SWING_S / STEP_S)])
    return np.linalg.norm(rest_m - point_m), result.expected_error_m, swing_m


if __name__ == "__main__":
    print("For each point, in cm: the error at rest, the error expected, and the swing left.")
    for name in sys.argv[1:] or mujoco_rods.RODS:
        set_up = mujoco_rods.RODS[name]
        points_m = reachable_points_m(set_up, 4, len(name))
        for rests in (0, 4):
            model = fitted_model(name, rests)
            found_cm = 100 * np.array([trial(set_up, model, point_m) for point_m in points_m])
            print(name, f"{rests} rests", *found_cm.T.round(2), flush=True)
