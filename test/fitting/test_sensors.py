"""`fit` with a camera in place of the mocap, with a middle marker, and on a real quick beam."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks import calibration_trials, cart_beam, sensor_trials
from prb_net_ros.common.errors import TrainingError
from prb_net_ros.estimation.filters import PointFilter
from prb_net_ros.estimation.sensor import Sensor
from prb_net_ros.fitting import sensor_checks, workflow
from prb_net_ros.fitting.live_tips import LiveTips
from prb_net_ros.fitting.rod_search import suitability
from prb_net_ros.geometry import rotations
from prb_net_ros.geometry.motion import STEP_S
from prb_net_ros.geometry.rms import rms
from prb_net_ros.recordings.cleaning import clean
from prb_net_ros.recordings.resampling import tip_recordings
from prb_net_ros.settings import Rig
from support import camera, mujoco_rods

CAMERA_RIG = Rig(tip_delay=camera.DELAY_S).with_mocap_at(sensor_trials.CAMERA_POSE)


def through_the_camera(recording, seed=0, **kind):
    streams = camera.streams(recording, CAMERA_RIG, seed, **kind)
    return tip_recordings(clean(streams, CAMERA_RIG), CAMERA_RIG)


@pytest.mark.parametrize("seed", range(4))
def test_a_cameras_take_is_measured_and_freed_of_outliers_and_most_noise(simulated, seed):
    (take,) = through_the_camera(simulated, seed)

    sensor = take.sensor
    sight = rotations.to_matrix(np.array(CAMERA_RIG.mocap_rotation))[:, 2]
    assert sensor.rate_hz == pytest.approx(camera.RATE_HZ)
    np.testing.assert_allclose(sensor.noise_m, camera.NOISE_M, rtol=0.3)
    assert abs(sensor.axes[:, -1] @ sight) > 0.99
    assert sensor.outlier_fraction < 3 * camera.OUTLIER_FRACTION
    first = np.argmin(np.linalg.norm(simulated.tip[:30, :3] - take.tip[0, :3], axis=1))
    truths_m = [simulated.tip[row : row + 3900, :3] for row in range(first + 30)]
    errors_m = min((take.tip[:3900, :3] - truth_m for truth_m in truths_m), key=rms)
    assert rms(errors_m) < 0.65 * sensor.total_noise_m
    assert np.linalg.norm(errors_m, axis=1).max() < 0.025


def test_a_burst_of_quick_ringing_is_no_outlier_to_a_slow_camera(simulated):
    time_s = simulated.time_s - simulated.time_s[0]
    burst_m = 0.04 * np.exp(-(((time_s - 8) / 1.0) ** 2)) * np.sin(2 * np.pi * 4.5 * time_s)
    ringing = replace(simulated, tip=simulated.tip + np.outer(burst_m, [0, 0, 1, 0, 0, 0]))
    (calm,) = through_the_camera(simulated, noise_m=0.001)
    (lively,) = through_the_camera(ringing, noise_m=0.001)
    assert lively.sensor.outlier_fraction <= calm.sensor.outlier_fraction
    assert abs(lively.tip - calm.tip)[:, 2].max() == pytest.approx(0.04, rel=0.2)


def test_a_swing_that_the_noise_hides_is_blamed_on_the_sensor(simulated):
    noisy = replace(simulated, sensor=Sensor(30.0, np.array([0.1, 0.1, 0.6])))
    with pytest.raises(TrainingError, match="sensor is too noisy"):
        suitability.learnable([noisy])


def test_only_a_sensor_that_limits_the_forecasts_is_named():
    depth_camera = Sensor(30.0, camera.NOISE_M)
    assert sensor_checks.limits(depth_camera, 0.3, 1.0) == []
    slow, noisy = sensor_checks.limits(depth_camera, 0.02, 5.5)
    assert "slow: 30 Hz" in slow
    assert "8.5 mm beside a swing of 20 mm" in noisy


@pytest.mark.parametrize(("rate_hz", "ringing_hz"), [(250, 5.5), (31.25, 0.8)])
def test_tuning_sees_the_tip_as_the_nodes_filter_gives_it(simulated, rate_hz, ringing_hz):
    sensor = Sensor(rate_hz)
    take = simulated[1000:1800]
    point_filter = PointFilter(ringing_hz=ringing_hz)
    for row in range(0, len(take), sensor.rows_a_sample):
        point_filter.update(row * STEP_S, take.tip[row, :3])
    rows = np.arange(400, 700)
    filtered = np.array([point_filter.at(row * STEP_S + 1e-9) for row in rows])

    many_windows = np.tile(rows[:, None], 400)
    seen = LiveTips([take], sensor, ringing_hz).at(many_windows, np.random.default_rng(0))

    np.testing.assert_allclose(seen.mean(1)[:, :3], filtered[:, :3], atol=2e-4)
    np.testing.assert_allclose(seen.mean(1)[:, 3:], filtered[:, 3:], atol=0.008)


@pytest.mark.slow
def test_a_camera_costs_little_beside_a_mocap():
    set_up = mujoco_rods.RODS["plastic_tilted_up"]
    take = calibration_trials.recorded(set_up, calibration_trials.excitation(set_up, 7, 0.5))
    moves = calibration_trials.recorded(set_up, calibration_trials.wide_moves(7, 16))
    with_mocap = sensor_trials.trial(set_up, take, moves, has_camera=False)
    with_camera = sensor_trials.trial(set_up, take, moves, has_camera=True)
    assert with_camera.rms_m < 1.3 * with_mocap.rms_m + 0.005
    assert min(with_camera.coverage, with_mocap.coverage) > 0.88
    assert "tip.jump" not in with_camera.faults


@pytest.mark.slow
def test_once_the_real_beam_rings_it_is_forecast_better_than_by_the_textbook():
    chirp = cart_beam.recording("chirp")
    step = cart_beam.recording("step")[:3000]
    model = workflow.fit([chirp], "beam", len).model
    assert model.card.tracking.ringing_hz == pytest.approx(5.5, rel=0.04)
    mode = cart_beam.textbook_mode(chirp)
    ours, textbook = cart_beam.shares(model, mode, step, cart_beam.AFTER_THE_STEP_S)
    assert ours < textbook
