"""`fit` without a marker: simulated torques, and the real steel strip."""

import re
from functools import cache

import numpy as np
import pytest

from prb_net_ros.cli.main import run
from prb_net_ros.common.errors import TrainingError
from prb_net_ros.estimation.ringdown import first_peak_hz, fit_ring_down
from prb_net_ros.evaluation.benchmarks import settling
from prb_net_ros.fitting import torques as fitting
from prb_net_ros.geometry import poses
from prb_net_ros.network.model import Model
from prb_net_ros.planning.excitation import moves_and_pauses
from prb_net_ros.settings import Rig
from prb_net_ros.settings.parameter_files import read_parameters, write_parameters
from support import torques
from support.mujoco_rods import RODS

STEEL = RODS["steel_with_weight"]
MOVES = moves_and_pauses(22, 0.15, 0.004)
JOINTS = MOVES.joints[0]


@cache
def of_the_rod():
    return torques.rod_torques(STEEL, JOINTS)


def fit(folder, efforts, *options):
    write_parameters(folder / "rig.yaml", torques.rig_of(STEEL).calibration())
    bag = torques.joint_state_bag(folder / "take", JOINTS, efforts)
    arguments = ["--params", str(folder / "rig.yaml"), "--out", str(folder / "rod.onnx")]
    return run(["fit", str(bag), *arguments, *options])


@pytest.mark.parametrize(("hz", "ratio"), [(0.9, 0.05), (3.1, 0.004), (9.0, 0.02)])
def test_a_ring_down_is_found_in_noise(hz, ratio):
    phase = 2 * np.pi * hz * np.arange(1000)[:, None] * 0.004
    signal = 5 + np.exp(-ratio * phase) * np.cos(phase + 1)
    signal += np.random.default_rng(0).normal(0, 0.05, signal.shape)
    ring = fit_ring_down(signal, first_peak_hz(signal))
    assert ring.frequency_hz == pytest.approx(hz, rel=0.005)
    assert ring.damping_ratio == pytest.approx(ratio, rel=0.15)


def test_a_rod_fitted_from_a_bag_of_torques_is_retimed_to_rest(tmp_path, capsys):
    assert fit(tmp_path, torques.with_noise(of_the_rod()), "--length", "1") == 0
    report, model = capsys.readouterr().out, Model.load(tmp_path / "rod.onnx")
    period_s, _ = settling.first_mode(STEEL.beam, STEEL.mount(), settling.quintic_move(0.8))
    assert float(re.search(r"frequency ([\d.]+)", report)[1]) * period_s == pytest.approx(1, 0.025)
    assert "Torques cannot show" in report
    assert model.card.from_torques
    assert read_parameters(tmp_path / "rod.rig.yaml")["tip.source"] == "none"
    assert torques.swing_reduction(model, STEEL, 0.8) > 5


def arm_vibration():
    """The big joints ring after each move, and the wrist does not."""
    moving = abs(MOVES.joints[1]).max(1) > 1e-6
    since_s = MOVES.time_s - np.maximum.accumulate(MOVES.time_s * moving)
    return np.outer(np.exp(-since_s) * np.sin(2 * np.pi * 9 * since_s), [1, 0.6, 1, 0.3, 0, 0, 0])


@pytest.mark.parametrize(
    ("efforts", "cause"),
    [
        (lambda: None, "efforts are absent"),
        (lambda: 0 * JOINTS, "are constant"),
        (lambda: torques.WEIGHT_N_M + MOVES.joints[2], "commanded"),
        (lambda: torques.with_noise(0 * JOINTS), "no ringing shows above"),
        (lambda: torques.with_noise(of_the_rod() / 3000), "too light"),
        (lambda: torques.with_noise(arm_vibration()), "arm's own vibration"),
    ],
)
def test_what_torques_cannot_show_is_named_and_no_model_is_written(
    efforts, cause, tmp_path, capsys
):
    assert fit(tmp_path, efforts(), "--length", "1") == 1
    assert cause in capsys.readouterr().err
    assert not list(tmp_path.glob("rod*"))


@pytest.mark.parametrize(
    ("turn_deg", "shift_m", "sign", "cause"),
    [
        ((0, 0, 90), 0, 1, r"contradict the mount.* (8|9)\d° away"),
        ((0, -45, 0), 0, 1, r"contradict the mount.* 4\d° away"),
        ((0, 0, 180), 0, 1, r"contradict the mount.* 17\d° away"),
        ((0, 0, 0), 10, 1, "is it in metres"),
        ((0, 0, 0), 0, -1, r"gravity 17\d° away"),
    ],
)
def test_a_mount_or_gravity_that_the_torques_contradict_is_refused(turn_deg, shift_m, sign, cause):
    wrong = (shift_m, 0, 0, *poses.exp(np.radians(turn_deg).tolist()))
    mount = poses.compose(STEEL.mount(), wrong)
    rig = Rig(tip_source="none", mount_translation=mount[:3], mount_rotation=mount[3:])
    take = torques.take_of(MOVES.time_s, JOINTS, sign * torques.with_noise(of_the_rod()), rig)
    with pytest.raises(TrainingError, match=cause):
        fitting.fit([take], STEEL.beam.length_m, "rod", len)


def test_a_rods_own_weight_shows_an_arm_that_hangs_from_the_ceiling():
    without_the_arm = torques.with_noise(-of_the_rod()) - torques.WEIGHT_N_M
    take = torques.take_of(MOVES.time_s, JOINTS, without_the_arm, torques.rig_of(STEEL))
    with pytest.raises(TrainingError, match="ceiling"):
        fitting.fit([take], STEEL.beam.length_m, "rod", len)


def test_the_length_is_asked_for(tmp_path, capsys):
    assert fit(tmp_path, None) == 1
    assert "--length" in capsys.readouterr().err


def test_the_real_strip_on_moves_that_it_was_not_fitted_to():
    takes = list(map(torques.strip_log, torques.STRIP_FITTED))
    model, report, _ = fitting.fit(takes, torques.STRIP_M, "strip", len)
    swing, moment, ours_hz, real_hz = torques.strip_scores(model).T
    assert "the soft direction" in report[1]
    assert np.corrcoef(swing, moment)[0, 1] > 0.98
    np.testing.assert_allclose(ours_hz, real_hz, rtol=0.025)
