import json
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from prb_net_ros.cli.main import run
from prb_net_ros.cli.ros_commands import demo_recording
from prb_net_ros.evaluation import timing
from prb_net_ros.evaluation.benchmarks import bench
from prb_net_ros.fitting.packaging import as_model
from prb_net_ros.network._onnx.tracker_graph import tracker_graph
from support.networks import some_tracker

DEMO = str(demo_recording())


def test_predict_writes_the_documented_columns(tmp_path, simulated):
    assert (
        run(["predict", DEMO, "--start", "1003", "--steps", "77", "--out", str(tmp_path / "p.csv")])
        == 0
    )
    rows = np.genfromtxt(tmp_path / "p.csv", delimiter=",", names=True)
    assert rows.dtype.names[:8] == (
        "t",
        "p_e_x",
        "p_e_y",
        "p_e_z",
        "dp_e_x",
        "dp_e_y",
        "dp_e_z",
        "node_0_x",
    )
    np.testing.assert_allclose(rows["t"], simulated.time_s[1003:1081])
    np.testing.assert_allclose(rows["p_e_y"], simulated.tip[1003:1081, 1], atol=0.03)


def test_evaluate_gives_json_a_plot_and_a_page_in_which_names_stay_text(tmp_path, capsys):
    data = shutil.copy(DEMO, tmp_path / "<img src=x>$_$.csv")
    outputs = ["--plot", str(tmp_path / "e.png"), "--html", str(tmp_path / "e.html")]
    assert run(["evaluate", str(data), "--horizon", "1", "2", "--json", *outputs]) == 0
    results = json.loads(capsys.readouterr().out)["results"]
    assert 0 < results[0]["position_rmse_m"] < results[1]["position_rmse_m"] < 0.06
    assert (tmp_path / "e.png").read_bytes().startswith(b"\x89PNG")
    page = (tmp_path / "e.html").read_text()
    assert "&lt;img src=x&gt;" in page
    assert "<img src=x>" not in page
    assert "http" not in page.split("<script>")[0].replace("http-equiv", "")


@pytest.mark.slow
def test_bench_reports_every_ratio_even_for_a_rod_shorter_than_the_demos(
    model, tmp_path, capsys, monkeypatch
):
    monkeypatch.setattr(bench, "interleaved", lambda calls, *_, **__: timing.interleaved(calls, 1))
    short = as_model(tracker_graph(some_tracker()), replace(model.card, length_m=0.5), "")
    (tmp_path / "short.onnx").write_bytes(short.content)
    assert run(["bench", "--model", str(tmp_path / "short.onnx"), "--seconds", "0", "--json"]) == 0
    ratios = {"forecast_floors", "streamed_auto_floors", "batch_speedup", "horizon_10_ratio"}
    assert ratios < json.loads(capsys.readouterr().out).keys()


@pytest.mark.parametrize("command", ["convert", "calibrate"])
def test_no_file_of_a_bag_is_overwritten(command, tmp_path, capsys):
    take = shutil.copytree(Path(__file__).parents[1] / "released/take", tmp_path / "take")
    before = {path: path.read_bytes() for path in take.iterdir()}
    for path in before:
        assert run([command, str(take), "--out", str(path)]) != 0
        assert "is an input" in capsys.readouterr().err
    assert {path: path.read_bytes() for path in take.iterdir()} == before


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["evaluate", "absent.csv"], "absent.csv: No such file"),
        (["evaluate", DEMO, "--model", DEMO], "not an ONNX model"),
        (["evaluate", DEMO, "--horizon", "50"], "does not fit"),
        (["predict", DEMO, "--start", "3999", "--out", "p.csv"], "ends at row 4000"),
        (["predict", DEMO, "--out", DEMO], "is an input"),
        (["convert", DEMO, "--out", "c.csv"], "not a bag"),
        (["calibrate", "absent", "--out", "c.yaml"], "no such bag"),
    ],
)
def test_mistakes_give_one_line_and_no_file(arguments, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert run(arguments) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert not list(tmp_path.iterdir())


def test_the_offline_tools_import_neither_ros_nor_jax():
    code = (
        "import sys, prb_net_ros.recordings.bags.reader;"
        "import prb_net_ros.fitting.calibration.calibrate;"
        "from prb_net_ros.cli.main import run; run(['evaluate', sys.argv[1]]);"
        "sys.exit(bool({'rclpy', 'jax', 'onnx'} & set(sys.modules)))"
    )
    assert subprocess.run([sys.executable, "-c", code, DEMO], check=False).returncode == 0
