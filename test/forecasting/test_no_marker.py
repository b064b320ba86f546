"""The predictor without a marker, and the changes that a marker lets it notice."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from benchmarks import calibration_trials
from prb_net_ros import PrbNetError, Predictor, Settings
from prb_net_ros.arm.franka import PANDA
from prb_net_ros.evaluation import live
from prb_net_ros.evaluation.benchmarks.settling import LEVEL_MOUNT, quintic_move
from prb_net_ros.fitting import workflow
from prb_net_ros.geometry.rms import rms
from prb_net_ros.network.uncertainty import CHI2_95
from prb_net_ros.planning.excitation import excite
from prb_net_ros.recordings.playback import playback
from support import mujoco_rods
from support.data import READY_RAD, moved

SETTINGS = Settings(
    model="aluminium_rod",
    tip_source="none",
    mount_translation=(0, 0, 0.1),
    mount_direction=(0.2, -0.2, 0),
)


def feed(predictor, first_s, joints, step_s=0.01):
    for k, angles in enumerate(joints):
        predictor.add_robot(first_s + k * step_s, PANDA.flange_pose(angles), joints=angles)
    return first_s + len(joints) * step_s


def test_a_mount_measured_with_a_ruler_points_the_rod():
    np.testing.assert_allclose(abs(np.dot(SETTINGS.mount[3:], [0, 0, -0.3826834, 0.9238795])), 1)
    assert SETTINGS.mount[:3] == LEVEL_MOUNT[:3]


def test_it_forecasts_and_retimes_from_rest_and_says_only_that_it_does_not_measure():
    predictor = Predictor(SETTINGS)
    feed(predictor, 0, [READY_RAD] * 50)
    assert not predictor.add_tip(0.5, [1.0, 0.0, 0.0])
    assert [(f.code, f.level) for f in predictor.findings()] == [("unmeasured", 0)]
    assert np.ptp(predictor.forecast().position, axis=0).max() < 0.003
    result = predictor.retime(quintic_move(1.3))
    assert result.swing_after_m < result.swing_before_m / 10


def test_the_rest_shape_does_not_drift_from_one_motion_to_the_next():
    predictor = Predictor(replace(SETTINGS, model="foam_cylinder"))
    now_s, tips = feed(predictor, 0, [READY_RAD] * 50), []
    for seed in range(3):
        now_s = feed(predictor, now_s, excite(6, 0.1, 0.01, seed).joints[0])
        now_s = feed(predictor, now_s, [READY_RAD] * 600, 0.04)
        tips.append(predictor.forecast().position[0])
    # Friction lets foam come to rest in slightly different places.
    assert np.ptp(tips, axis=0).max() < 0.03


@pytest.mark.parametrize("name", ["prbn_rnn", "auto"])
def test_models_that_need_a_marker_are_refused(name):
    with pytest.raises(PrbNetError, match="needs a marker"):
        Predictor(replace(SETTINGS, model=name))


@cache
def fitted():
    """A rod that was fitted with a marker, and other moves of it."""
    name = "steel_with_weight"
    model = workflow.fit([mujoco_rods.take(name, 0, 22)], name, len).model
    return model, mujoco_rods.take(name, 1, 12)


@cache
def wide_moves():
    joints = calibration_trials.wide_moves(0, 14)
    return calibration_trials.recorded(mujoco_rods.RODS["steel_with_weight"], joints)


class TestAFittedRod:
    @pytest.mark.parametrize("source", ["none", "marker"])
    def test_the_regions_hold_with_no_marker_and_in_a_long_occlusion(self, source):
        recording, predictor = wide_moves(), Predictor(Settings(tip_source=source), fitted()[0])
        errors_m, covariances = [], []
        for event in playback(recording[:-250], plan_s=1.0):
            if event.kind != "tip" or event.time_s < 1:
                live.feed(predictor, event)
            if event.kind == "tip" and (row := round(event.time_s / 0.004)) % 25 == 0 and row > 500:
                forecast = predictor.forecast(times_s=[0.5])
                errors_m.append(forecast.position[0] - recording.tip[row + 125, :3])
                covariances.append(forecast.covariance()[0])
        chi2 = np.einsum("ki,kij,kj->k", errors_m, np.linalg.inv(covariances), errors_m)
        error_m = rms(np.array(errors_m))
        assert error_m < 0.01
        assert np.mean(chi2 < CHI2_95) > 0.88
        assert np.sqrt(np.einsum("kii->k", covariances).mean()) < 3 * error_m

    @pytest.mark.parametrize(
        ("change", "cause"),
        [
            (lambda r: r, None),
            (lambda r: moved(r, turn=(0, 0, 0.035)), "mocap's frame"),
            (
                lambda r: replace(
                    r, tip=r.tip + np.pad(0.05 * r.base.rotation[:, :, 0], ((0, 0), (0, 3)))
                ),
                "slipped",
            ),
        ],
    )
    def test_a_change_after_the_fit_is_named(self, change, cause):
        predictor, recording = Predictor(model=fitted()[0]), change(fitted()[1])
        for time_s, pose, tip in zip(
            recording.time_s[:2000], recording.base.poses(), recording.tip, strict=False
        ):
            predictor.add_robot(time_s, pose)
            predictor.add_tip(time_s, tip[:3])
        texts = [f.text for f in predictor.findings() if f.code == "score"]
        assert [cause in text for text in texts] == [True] * bool(cause)
