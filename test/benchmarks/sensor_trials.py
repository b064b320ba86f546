"""Uncalibrated takes through a mocap and through a camera, scored live on wide moves.

Usage: python -m benchmarks.sensor_trials [ROD ...] prints the figures of docs/accuracy.md.
"""

import sys
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from benchmarks import calibration_trials
from prb_net_ros import Plan, Predictor, Settings
from prb_net_ros.fitting import workflow
from prb_net_ros.fitting.calibration.find_rig import find_rig
from prb_net_ros.geometry.motion import STEP_S
from prb_net_ros.geometry.rms import rms
from prb_net_ros.network.uncertainty import CHI2_95
from prb_net_ros.settings import Rig
from support import camera, mujoco_rods
from support.data import streams_of

HORIZON_ROWS = 250
# Each forecast's plan has a waypoint in every third row, and reaches a little past the horizon.
PLAN_ROWS = np.arange(3, HORIZON_ROWS + 12, 3)
# The camera stands beside the arm, and looks a little downwards.
CAMERA_POSE = (1.0, 2.0, 0.8, *Rotation.from_euler("ZX", [0.3, 1.8]).as_quat())


class Scores(NamedTuple):
    rms_m: float
    worst_m: float
    size_m: float
    coverage: float
    faults: dict


def live_scores(model, settings, recording, tip_rows, first_s=1.5):
    """Five 1 s forecasts a second, each given the base's motion, against the recording's tip.

    `tip_rows` has the sensor's samples: arrival, stamp and xyz.
    """
    predictor = Predictor(settings, model)
    poses = recording.base.poses()
    twists = np.hstack([recording.base.velocity, recording.base.angular_velocity])
    waiting = tip_rows.tolist()[::-1]
    errors_m = []
    covariances = []
    for row, pose in enumerate(poses[: -PLAN_ROWS[-1]].tolist()):
        time_s = row * STEP_S
        predictor.add_robot(time_s, pose, time_s)
        while waiting and waiting[-1][0] <= time_s:
            arrival_s, stamp_s, *point_m = waiting.pop()
            predictor.add_tip(stamp_s, point_m, arrival_s)
        if row % 50 or time_s < first_s:
            continue
        ahead = row + PLAN_ROWS
        plan = Plan.cartesian(PLAN_ROWS * STEP_S, poses[ahead], twists[ahead], time_s)
        forecast = predictor.forecast(plan)
        errors_m.append(forecast.position - recording.tip[row : row + HORIZON_ROWS + 1, :3])
        covariances.append(forecast.covariance(HORIZON_ROWS))
    last_m = np.array(errors_m)[:, -1]
    chi2 = (np.linalg.solve(covariances, last_m[..., None])[..., 0] * last_m).sum(1)
    return Scores(
        rms_m=rms(np.array(errors_m)),
        worst_m=np.linalg.norm(last_m, axis=1).max(),
        size_m=np.sqrt(np.trace(covariances, axis1=1, axis2=2).mean()),
        coverage=np.mean(chi2 < CHI2_95),
        faults=predictor.status().fault_counts,
    )


def trial(set_up, take, moves, has_camera):
    """Fit to the take, and score against the true tip where the rig that was found puts it."""
    truth = calibration_trials.true_rig(set_up, 0)
    if has_camera:
        truth = replace(truth.with_mocap_at(CAMERA_POSE), tip_delay=camera.DELAY_S)
        streams = camera.streams(take, truth)
        tip_rows = camera.frames(moves, truth, seed=1)
    else:
        streams = streams_of(take, truth, truth.tip_delay)
        tip_rows = streams_of(moves, truth, truth.tip_delay).tip
    found = find_rig(streams, Rig(), None, len)
    model = workflow.fit(found.recordings, "rod", len, found.estimate).model
    settings = Settings(
        mocap_translation=found.rig.mocap_translation,
        mocap_rotation=found.rig.mocap_rotation,
        tip_delay=found.rig.tip_delay,
    )
    placed = calibration_trials.as_placed(moves, truth, found.rig)
    return live_scores(model, settings, placed, tip_rows)


if __name__ == "__main__":
    print("RMS error, worst error and size in cm, and coverage.")
    for name in sys.argv[1:] or mujoco_rods.RODS:
        set_up = mujoco_rods.RODS[name]
        seed = 200 + len(name)
        take = calibration_trials.recorded(set_up, calibration_trials.excitation(set_up, seed, 0.5))
        moves = calibration_trials.recorded(set_up, calibration_trials.wide_moves(seed))
        for has_camera in (False, True):
            scores = trial(set_up, take, moves, has_camera)
            sizes_cm = np.round(100 * np.array(scores[:3]), 2)
            sensor = "camera" if has_camera else "mocap"
            print(name, sensor, *sizes_cm, f"{scores.coverage:.0%}", flush=True)
