"""Uncalibrated takes of the MuJoCo rods: how far off `fit` puts the tip, and what it says of that.

Usage: python -m benchmarks.calibration_trials SEEDS prints the figures of docs/accuracy.md.
"""

import sys
from dataclasses import replace
from multiprocessing import Pool

import numpy as np
from scipy.spatial.transform import Rotation

from prb_net_ros.arm.franka import PANDA
from prb_net_ros.evaluation.live import LiveRun
from prb_net_ros.evaluation.metrics import Windows
from prb_net_ros.fitting import workflow
from prb_net_ros.fitting.calibration.find_rig import find_rig
from prb_net_ros.geometry import poses
from prb_net_ros.geometry.motion import STEP_S, Motion
from prb_net_ros.geometry.rms import rms
from prb_net_ros.planning.excitation import excite
from prb_net_ros.settings import Rig
from support import mujoco_rods
from support.data import READY_RAD, streams_of
from support.motions import PROFILES

# The intervals were tuned on the seeds before this one.
FIRST_SEED = 2


def true_rig(set_up, seed):
    rng, mount = np.random.default_rng(seed), set_up.mount()
    turn = Rotation.from_euler("ZYX", [rng.uniform(-3, 3), *rng.normal(0, 0.01, 2)])
    return Rig(
        mount_translation=mount[:3],
        mount_rotation=mount[3:],
        mocap_translation=tuple(rng.uniform(-2, 2, 3)),
        mocap_rotation=tuple(turn.as_quat()),
        tip_delay=rng.uniform(0, 0.03),
    )


def recorded(set_up, joints):
    flange = Motion.through(np.arange(len(joints)) * STEP_S, PANDA.flange_poses(joints))
    return mujoco_rods.simulate(set_up.beam, flange.attach(set_up.mount()))


def wide_moves(seed, seconds=24):
    """Point-to-point moves of up to 1 rad a joint in 1 to 3 s, with pauses."""
    rng, time_s = np.random.default_rng(seed), np.arange(0, seconds, STEP_S)
    joints, place, start_s = np.tile(READY_RAD, (len(time_s), 1)), np.zeros(7), 1.5
    while start_s < seconds:
        goal, duration_s = rng.uniform(-0.5, 0.5, 7), rng.uniform(1.0, 3.0)
        fraction = PROFILES["quintic"](np.clip((time_s - start_s) / duration_s, 0, 1))
        joints += np.outer(fraction, goal - place)
        place, start_s = goal, start_s + duration_s + rng.uniform(0.5, 1.5)
    return joints


def as_placed(recording, truth, found):
    """The recording as the rig that was found has it."""
    error = np.array(poses.compose(found.mocap_in_robot, poses.inverse(truth.mocap_in_robot)))
    turn = np.kron(np.eye(2), Rotation.from_quat(error[3:]).as_matrix().T)
    base = recording.base.attach(poses.compose(poses.inverse(truth.mount), found.mount))
    return replace(recording, base=base, tip=recording.tip @ turn + [*error[:3], 0, 0, 0])


def calibrated(set_up, joints, seed):
    """The true rig, the take as `fit` calibrates it, and the errors that its intervals are for."""
    truth, recording = true_rig(set_up, seed), recorded(set_up, joints)
    take = find_rig(streams_of(recording, truth, truth.tip_delay), Rig(), None, len)
    found = take.rig
    errors = (
        rms(as_placed(recording, truth, found).tip[:, :3] - recording.tip[:, :3]),
        poses.angle_between(found.mocap_rotation, truth.mocap_rotation),
        np.linalg.norm(np.subtract(found.mocap_translation, truth.mocap_translation)),
        abs(found.tip_delay - truth.tip_delay),
    )
    return truth, take, np.array(errors)


def excitation(set_up, seed, sweep_rad):
    amplitude_rad = max(set_up.amplitudes_rad[0], 0.1)
    return excite(30, amplitude_rad, STEP_S, seed, READY_RAD, set_up.highest_hz, sweep_rad).joints[
        0
    ]


def trial(name, seed, sweep_rad):
    """Errors and their intervals. The first seed's model is also scored on wide moves."""
    set_up, scored, scores = mujoco_rods.RODS[name], seed == FIRST_SEED, [np.nan] * 5
    seed = 100 * seed + len(name)
    truth, take, errors = calibrated(set_up, excitation(set_up, seed, sweep_rad), seed)
    if scored:
        model = workflow.fit(take.recordings, name, len, take.estimate).model
        moves = recorded(set_up, wide_moves(seed))
        placed = as_placed(moves, truth, take.rig)
        windows = Windows.run(model, placed, 1.0)
        blind = LiveRun.run(model, placed, "plan", 1.0, "none").scores()
        scores = [
            rms(windows.tip[..., :3] - moves.tip[windows.rows, :3]),
            windows.scores()["position_rmse_m"],
            blind["position_rmse_m"],
            blind["coverage_95"],
            blind["end_size_m"],
        ]
    return [*errors, *take.intervals, *scores]


if __name__ == "__main__":
    for sweep_rad in (0.0, 0.5):
        cases = [
            (n, seed, sweep_rad)
            for seed in FIRST_SEED + np.arange(int(sys.argv[1]))
            for n in mujoco_rods.RODS
        ]
        with Pool(2) as pool:
            rows = np.array(pool.starmap(trial, cases, 1))
        print(f"sweep {sweep_rad}: {len(rows)} takes")
        print(
            "  held by the intervals (tip, rotation, origin, delay):",
            (rows[:, :4] < rows[:, 4:8]).sum(0),
        )
        print("  median tip error and interval, cm:", 100 * np.median(rows[:, [0, 4]], 0).round(4))
        print("  1 s error in cm against the true tip, the marker, and open loop; coverage %, size")
        scores = 100 * rows[: len(mujoco_rods.RODS), 8:]
        np.set_printoptions(suppress=True)
        print(scores.round(2), "median", np.median(scores, 0).round(2))
