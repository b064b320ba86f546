"""No command destroys an input, nothing is uploaded, and a bad runtime or batch is named."""

import os
import shutil
import subprocess
import sys

import numpy as np
import pytest

from prb_net_ros import Plan, PrbNetError, Predictor
from prb_net_ros.cli.main import run
from prb_net_ros.cli.ros_commands import demo_recording
from prb_net_ros.network.model import Model
from prb_net_ros.settings.parameter_editing import updated_text
from prb_net_ros.settings.parameter_files import read_parameters
from support.data import ROOT

POSE = [0.4, 0.0, 0.5, 0.0, 0.0, 0.0, 1.0]


@pytest.mark.parametrize(
    "command",
    [
        "predict data.csv --model rod.onnx --out rod.onnx",
        "predict data.csv --out link.csv",
        "evaluate data.csv --html data.csv",
        "evaluate data.csv --model rod.onnx --plot rod.onnx",
        "fit data.csv --out data.csv",
        "fit take --params lab.yaml --out lab.yaml",
        "fit take --out x.onnx --rig take/metadata.yaml",
        "convert take --params lab.yaml --out lab.yaml",
        "calibrate take --out take/metadata.yaml",
        "excite --params lab.yaml --out lab.yaml",
        "retime lab.yaml --out lab.yaml",
    ],
)
def test_no_output_replaces_an_input(command, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    shutil.copy(demo_recording(), "data.csv")
    shutil.copy(ROOT / "models" / "foam_cylinder.onnx", "rod.onnx")
    shutil.copytree(ROOT / "test" / "released" / "take", "take")
    (tmp_path / "lab.yaml").write_text("horizon: 0.5\n")
    (tmp_path / "link.csv").symlink_to("data.csv")
    before = {path: path.read_bytes() for path in tmp_path.rglob("*.*")}
    assert run(command.split()) == 1
    assert "is an input" in capsys.readouterr().err
    assert before == {path: path.read_bytes() for path in tmp_path.rglob("*.*")}


@pytest.mark.parametrize(
    "text",
    [
        "horizon: 0.5  # kept\ntip.delay: 0.1\n",
        "/**:\n  ros__parameters:\n    tip:\n      delay: 0.1\n    horizon: 0.5  # kept\n",
        "other:\n  ros__parameters: {tip.delay: 7, port: 1}  # kept\n"
        "/**:\n  ros__parameters:\n    horizon: 0.5\n",
        "horizon: 0.5  # kept\nmount.translation:\n- 1.0\n- 2.0\n- 3.0\n",
    ],
)
def test_an_updated_parameter_file_keeps_its_other_entries(text, tmp_path):
    (path := tmp_path / "lab.yaml").write_text(text)
    values = {"tip.delay": 0.02, "mount.translation": [0.0, 0.1, 0.2]}
    path.write_text(new := updated_text(path, values))
    assert dict(read_parameters(path)) == {"horizon": 0.5, **values}
    assert "# kept" in new
    assert ("tip.delay: 7" in new) == ("tip.delay: 7" in text)


def python(code, **variables):
    env = {n: x for n, x in os.environ.items() if n != "ORT_DISABLE_TELEMETRY"} | variables
    return subprocess.run(
        [sys.executable, "-c", code], env=env, capture_output=True, text=True, check=False
    )


def test_telemetry_is_off_before_the_runtime_loads_unless_the_user_chose():
    code = "import os, sys, prb_net_ros; print(os.environ['ORT_DISABLE_TELEMETRY'], "
    code += "'onnxruntime' in sys.modules)"
    assert python(code).stdout == "1 False\n"
    assert python(code, ORT_DISABLE_TELEMETRY="0").stdout == "0 False\n"


def test_shipped_trackers_take_the_fast_path_and_a_converted_one_says_that_it_cannot(caplog):
    onnx = pytest.importorskip("onnx")
    from onnx import version_converter

    model = Model.load("aluminium_rod")
    assert model.is_fast
    graph = onnx.load_from_string(model.content)
    newer = version_converter.convert_version(graph, 18)
    if not newer.metadata_props:
        newer.metadata_props.extend(graph.metadata_props)
    converted, tips = Model(newer.SerializeToString(), "converted"), []
    assert converted.is_fast != ("twice the time" in caplog.text)
    for predictor in (Predictor(model=model), Predictor(model=converted)):
        tips.append(fed(predictor).forecast().position)
    np.testing.assert_allclose(*tips, atol=1e-4)
    graph.opset_import[0].version = 99
    with pytest.raises(PrbNetError, match="opset"):
        Model(graph.SerializeToString(), "future")


def fed(predictor):
    for k in range(50):
        predictor.add_robot(k * 0.004, POSE)
        predictor.add_tip(k * 0.004, [2.2, 0.0, 0.2])
    return predictor


@pytest.mark.parametrize("name", ["joints", "tool"])
def test_nan_is_named(name, model):
    with pytest.raises(PrbNetError, match=f"{name} must be finite"):
        Predictor(model=model).add_robot(0.0, POSE, **{name: [np.nan, *POSE[1:]]})


def test_a_huge_batch_is_refused_against_the_limit(model):
    with pytest.raises(PrbNetError, match="limit of 5,000,000"):
        fed(Predictor(model=model)).forecast(Plan.cartesian([1.0], [[POSE]] * 2000), 60)
