import itertools
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

import prb_net_ros
from prb_net_ros.common.errors import ModelError
from prb_net_ros.common.files import shipped
from prb_net_ros.evaluation.live import LiveRun
from prb_net_ros.evaluation.metrics import Windows
from prb_net_ros.evaluation.offline import forecasts
from prb_net_ros.network import uncertainty
from prb_net_ros.network._onnx.layout import AXES
from prb_net_ros.network.model import Model
from prb_net_ros.network.resampling import AtTimes, OnGrid
from prb_net_ros.planning.excitation import excite
from prb_net_ros.recordings.dataset import Recording, bending_m
from support.data import foam, foam_from
from support.mujoco_rods import SetUp


@given(st.sampled_from([1, 2, 5, 10]), st.floats(0, 0.2) | st.just(0.04), st.integers(1, 60))
def test_resampling_is_exact_for_cubics(stride, offset_s, rows):
    cubic, ahead_s = np.polynomial.Polynomial([1, -2, 3, 4]), np.arange(rows) * 0.004
    for resample in (OnGrid(stride, offset_s, rows - 1), AtTimes(stride, offset_s, ahead_s)):
        knots = cubic(np.arange(resample.knots_needed) * stride * 0.004)
        # Many columns take another way than a few.
        for order, scales in itertools.product((0, 1), (np.ones(1), np.linspace(-1, 1, 300))):
            expected = np.outer(cubic.deriv(order)(offset_s + ahead_s), scales)
            np.testing.assert_allclose(
                resample(np.outer(knots, scales), order), expected, atol=1e-7
            )


def test_foam_cylinder_on_the_validation_recording(model):
    windows = Windows.run(model, foam(4), 1.0)
    scores, (ours, constant_velocity) = windows.scores(), windows.error_by_step()
    assert scores["position_rmse_m"] < 0.013
    assert scores["step0_rmse_m"] < 0.002
    assert scores["middle_to_chain_rmse_m"] < 0.02
    assert (ours <= constant_velocity + 1e-9).all()
    assert Windows.run(model, foam(4), 20.0).scores()["position_rmse_m"] < 0.025
    live = LiveRun.run(model, foam(4), "plan", 1.0).scores()
    assert live["position_rmse_m"] < 1.25 * scores["position_rmse_m"]


def test_foam_cylinder_on_the_simulated_foam(model, simulated):
    windows = Windows.run(model, simulated, 1.0)
    error_m = windows.scores()["position_rmse_m"]
    ours, constant_velocity = windows.error_by_step()
    live = LiveRun.run(model, simulated, "plan", 1.0).scores()
    assert error_m < 0.02
    assert (ours <= constant_velocity + 1e-9).all()
    assert Windows.run(model, simulated, 15.0).scores()["position_rmse_m"] < 0.035
    assert live["position_rmse_m"] < 1.25 * error_m


def test_prbn_rnn_is_as_good_as_the_authors():
    assert (
        Windows.run(Model.load("prbn_rnn"), foam(4), 1.0).scores()["position_rmse_m"]
        < 1.15 * 0.0341
    )


@pytest.mark.parametrize(("source", "limit_m"), [("simulated", 0.045), ("measured", 0.025)])
def test_it_starts_well_without_history(source, limit_m, model):
    recording = foam_from(source, 4)
    errors = [
        Windows.run(model, recording[row : row + 260], 1.0).errors()
        for row in range(500, 3500, 200)
    ]
    assert np.sqrt((np.concatenate(errors)[..., :3] ** 2).sum(-1).mean()) < limit_m


@pytest.mark.parametrize("name", ["foam_cylinder", "prbn_rnn"])
def test_a_forecast_does_not_see_the_tips_future(name, simulated):
    hidden = replace(
        simulated, tip=np.where(np.arange(len(simulated))[:, None] > 1203, np.nan, simulated.tip)
    )
    a, b = (next(forecasts(Model.load(name), data, [1203], 100)) for data in (simulated, hidden))
    np.testing.assert_array_equal(a.position, b.position)


def test_velocity_and_shape_fit_the_path(model, simulated):
    rollout = next(forecasts(model, simulated, [1503], 250))
    slope = np.gradient(rollout.position, 0.004, axis=0)
    np.testing.assert_allclose(slope[1:-1], rollout.velocity[1:-1], atol=0.02)
    shape = rollout.shape()[:, 0]
    lengths_m = np.linalg.norm(np.diff(shape, axis=1), axis=2).sum(1)
    np.testing.assert_allclose(lengths_m, model.card.length_m, atol=1e-3)
    np.testing.assert_allclose(shape[:, 0], simulated.base.position[1503:1754], atol=1e-3)


def test_the_orientation_is_that_of_the_files_last_body(model, simulated):
    rollout = next(forecasts(model, simulated, [1500], 250))
    axes = rollout.knots.vectors[:26, 0, AXES].swapaxes(1, 2)
    found = Rotation.from_quat(rollout.orientation()[::10, 0]).as_matrix()
    np.testing.assert_allclose(found, axes, atol=1e-5)


def test_fitted_regions_hold_their_share_of_fresh_errors():
    rng, speed = np.random.default_rng(0), np.tile([[0.01], [4.0]], (4000, 1))
    direction = np.tile([1.0, 0, 0], (8000, 1, 1))

    def draw():
        return (
            rng.normal(size=direction.shape) * [0.001, 0.01, 0.01] * np.sqrt(0.1 + speed[..., None])
        )

    table = uncertainty.VarianceTable(uncertainty.fit(np.zeros(1), draw(), direction, speed))
    covariance = uncertainty.covariance(table.variances(np.zeros(8000, int), speed), direction)
    errors = draw()
    inside = (errors * np.linalg.solve(covariance, errors[..., None])[..., 0]).sum(-1) < 7.815
    assert 0.95 < inside[::2].mean() < 0.99
    assert 0.95 < inside[1::2].mean() < 0.99


def test_the_aluminium_model_says_it_is_simulated():
    assert "SIMULATED" in Model.load("aluminium_rod").card.summary()


@pytest.mark.parametrize(("pitch_rad", "roll_rad"), [(0, 3), (1.57, 1), (-1.57, 2)])
def test_the_aluminium_model_holds_at_other_mount_angles(pitch_rad, roll_rad):
    pytest.importorskip("jax", reason="needs the train extra")
    mount = SetUp(None, pitch_rad=pitch_rad, roll_rad=roll_rad).mount()
    base = excite(8, 0.15, 0.004, 20).flange().attach(mount)
    tip = prb_net_ros.SimulatedRod("aluminium", base.poses()[0]).move(base.poses())
    tip = np.hstack([tip, np.gradient(tip, 0.004, axis=0)])
    recording = Recording("simulated", np.arange(len(tip)) * 0.004, base, tip)
    scores = Windows.run(Model.load("aluminium_rod"), recording, 1.0).scores()
    assert scores["position_rmse_m"] < 0.05 * bending_m(recording)


def test_wrong_model_files_are_refused(tmp_path):
    content = (shipped("models") / "foam_cylinder.onnx").read_bytes()
    cases = {
        "not an ONNX model": content[:5000],
        "no model card": content.replace(b"prb_net_card", b"something_el"),
        "format 9.*upgrade": content.replace(b'"format_version": 1', b'"format_version": 9'),
        "damaged": content.replace(b'"stride"', b'"strife"'),
    }
    for message, damaged in cases.items():
        (tmp_path / "m.onnx").write_bytes(damaged)
        with pytest.raises(ModelError, match=message):
            Model.load(tmp_path / "m.onnx")
    with pytest.raises(ModelError, match=r"neither a file nor a shipped name.*foam_cylinder"):
        Model.load("foam")
