"""`fit` on rods that MuJoCo simulated, and on the real foam."""

import re
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

from prb_net_ros.cli.main import run
from prb_net_ros.evaluation.metrics import Windows
from prb_net_ros.fitting import workflow
from prb_net_ros.fitting.calibration.find_rig import find_rig
from prb_net_ros.network.model import Model
from prb_net_ros.recordings.cleaning import clean
from prb_net_ros.recordings.dataset import bending_m, write_dataset
from prb_net_ros.recordings.resampling import resample
from prb_net_ros.settings import Rig
from support import mujoco_rods
from support.data import RIG, foam, moved, streams_of


def error_m(model, recording):
    return Windows.run(model, recording, 1.0).scores()["position_rmse_m"]


def test_the_command_needs_no_jax_and_holds_in_a_resonance_far_larger_than_its_takes(tmp_path):
    first, second = (mujoco_rods.take("stiff_resonating", number, 14) for number in range(2))
    write_dataset(tmp_path / "take.csv", first)
    code = "import sys; from prb_net_ros.cli.main import run; assert run(sys.argv[1:]) == 0;"
    code += "assert not {'jax', 'onnx', 'tqdm', 'rclpy'} & set(sys.modules)"
    command = [sys.executable, "-c", code, "fit", "take.csv", "--out", "rod.onnx"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    beam = mujoco_rods.RODS["stiff_resonating"].beam
    found = {
        name: float(re.search(rf"{name}\D+([\d.]+)", done.stdout)[1])
        for name in ("length", "EI over")
    }
    assert found["length"] == pytest.approx(beam.length_m, abs=0.005)
    assert found["EI over"] == pytest.approx(beam.ei_n_m2 / beam.mass_kg_m, rel=0.25)
    assert "held back" in done.stdout
    model = Model.load(tmp_path / "rod.onnx")
    assert bending_m(second) > 4 * bending_m(first)
    assert error_m(model, second) < 0.06 * bending_m(second)
    assert first.digest() in model.card.provenance["trained_on"].values()
    assert set(model.tables) == {"plan", "auto", "swing", "coast", "brake"}


@pytest.mark.parametrize(
    "name", [pytest.param("flat_strip", marks=pytest.mark.slow), "hanging_hose"]
)
def test_other_rods_within_a_few_percent_of_their_swing(name, monkeypatch):
    monkeypatch.setattr(workflow, "TUNING_STEPS", 40)
    recording = mujoco_rods.take(name, 0, 22)
    model, *_ = workflow.fit([recording[:4000]], name, print)
    assert error_m(model, recording[4000:]) < 0.08 * bending_m(recording)


@pytest.mark.slow
def test_the_real_foam_from_one_uncalibrated_take():
    calibrated = find_rig(streams_of(foam(7), RIG, 0.02), Rig(), None, print)
    assert calibrated.rig.tip_delay == pytest.approx(0.02, abs=0.015)
    # One pose of so soft a rod cannot do better than 7 to 14 cm, and the report must say so.
    assert calibrated.intervals.tip_m > 0.07
    model, *_ = workflow.fit(calibrated.recordings, "foam", print, calibrated.estimate)
    streams = streams_of(foam(5), RIG, 0.02)
    (other,) = resample(clean(streams, calibrated.rig), calibrated.rig)
    assert error_m(model, other) < 0.035


def scaled(recording, length=1.0, swing=1.0):
    tips = recording.tip_in_base()
    tips = length * (tips.mean(0) + swing * (tips - tips.mean(0)))
    tip = recording.base.position + np.einsum("tij,tj->ti", recording.base.rotation, tips)
    return replace(recording, tip=np.hstack([tip, np.gradient(tip, 0.004, axis=0)]))


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda r: r[:2000], "too short: 8.0 s"),
        (lambda r: scaled(r, swing=0.002), r"too still.*about \d+ times larger"),
        (lambda r: scaled(r, length=2.5), r"about \d\.\d\d m long, outside the range"),
        (lambda r: scaled(r, length=0.1), "outside the range"),
        (lambda r: moved(r, shift=(0.15, -0.15, 0)), "calibration is wrong"),
        (lambda r: moved(r, turn=(0, 0, 2)), "calibrat"),
    ],
)
def test_a_hopeless_take_is_named_and_the_old_model_stays(
    change, cause, simulated, tmp_path, capsys
):
    write_dataset(tmp_path / "take.csv", change(simulated))
    (tmp_path / "rod.onnx").write_text("old")
    assert run(["fit", str(tmp_path / "take.csv"), "--out", str(tmp_path / "rod.onnx")]) == 1
    assert re.search(cause, capsys.readouterr().err)
    assert (tmp_path / "rod.onnx").read_text() == "old"
