"""`continuation: auto`, a servo's set-points, and regions that correct themselves."""

from functools import cache

import numpy as np
import pytest

from prb_net_ros import Plan, Predictor, Settings
from prb_net_ros.arm.franka import PANDA
from prb_net_ros.evaluation.live import LiveRun
from prb_net_ros.geometry.rms import rms
from prb_net_ros.network.model import Model
from support import motions
from support.data import foam


def base_forecasts(poses, continuation="auto"):
    """The base's coming second as it is foreseen every 0.2 s, and as it then was."""
    predictor, ahead_s, found = Predictor(Settings(model="auto")), np.arange(1, 26) * 0.04, []
    noisy = poses + np.random.default_rng(0).normal(0, 2e-5, poses.shape)
    for row, pose in enumerate(noisy[:-250]):
        predictor.add_robot(row * 0.004, pose)
        if row % 50 == 25:
            hypothesis = predictor._selector.hypothesis(continuation, None)
            found.append(
                (
                    predictor._estimate.robot.base_at(hypothesis)(row * 0.004 + ahead_s),
                    poses[row + 10 : row + 251 : 10],
                )
            )
    return found


def errors_m(poses, continuation="auto"):
    return np.array(
        [
            rms(seen.position[:, 0] - true[:, :3])
            for seen, true in base_forecasts(poses, continuation)
        ]
    )


@cache
def made_up(name):
    return PANDA.flange_poses({"moves": motions.moves, "tones": motions.tones}[name](16, 0))


@pytest.mark.parametrize("name", ["moves", "tones"])
def test_it_beats_every_fixed_continuation_and_is_safe_from_the_start(name):
    fixed = [errors_m(made_up(name), mode) for mode in ("swing", "coast", "brake")]
    ours = errors_m(made_up(name))
    assert rms(ours[:, None]) < 0.9 * min(rms(errors[:, None]) for errors in fixed)
    assert (ours[:15] < np.max(fixed, 0)[:15].max() + 1e-3).all()


def test_it_recovers_within_seconds_when_shaking_turns_into_moves():
    time_s = np.arange(2500)[:, None] * 0.004
    shaking = motions.HOME_RAD + 0.25 * np.sin(5 * time_s) * np.sin(np.pi * time_s / 10) ** 0.5
    poses = PANDA.flange_poses(np.vstack([shaking, motions.moves(16, 0)]))
    assert rms(errors_m(poses)[70:, None]) < rms(errors_m(poses, "coast")[70:, None])


def test_it_stays_within_the_pandas_limits_while_the_motion_explodes():
    time_s = np.arange(1300) * 0.004
    poses = np.tile([0.4, 0, 0.5, 0, 0, 0, 1.0], (1300, 1))
    poses[:, 1] = 0.16 * np.exp(2.5 * (time_s - 4.2)).clip(max=1) * np.sin(8.5 * time_s)
    for seen, _ in base_forecasts(poses):
        assert np.linalg.norm(seen.velocity, axis=-1).max() < PANDA.flange_speed[0]
        assert abs(np.diff(seen.velocity, axis=0) / 0.04).max() < 1.1 * PANDA.flange_acceleration[0]


def test_on_a_violent_real_recording(model):
    run = LiveRun.run(model, foam(7), "auto", 1.0)
    assert rms(run.errors[19:]) < 0.055
    assert 0.92 < run.inside.mean() < 0.985


@pytest.mark.parametrize("source", ["plan", "auto"])
def test_regions_hold_on_motion_that_the_released_tables_never_saw(source):
    run = LiveRun.run(
        Model.load("foam_cylinder"), motions.foam_under(motions.moves(24, 0)), source, 1.0
    )
    assert 0.92 < run.inside.mean() < 0.985


@pytest.mark.parametrize(("ahead_s", "points"), [(0.01, 1), (0.034, 1), (0.4, 1), (0.1, 5)])
def test_a_stream_of_set_points_is_no_worse_than_no_plan(ahead_s, points, model, simulated):
    poses, streamed, plain = simulated.base.poses(), Predictor(model=model), Predictor(model=model)
    rows_ahead = np.ceil(np.arange(1, points + 1) * ahead_s / points / 0.004).astype(int)
    for row in range(1000, 1200):
        for predictor in (streamed, plain):
            predictor.add_robot(row * 0.004, poses[row])
            predictor.add_tip(row * 0.004, simulated.tip[row, :3])
        streamed.set_plan(Plan.cartesian(rows_ahead * 0.004, poses[row + rows_ahead]))
    np.testing.assert_array_equal(streamed.forecast().position, plain.forecast().position)
