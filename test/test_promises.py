"""What was written against a release keeps working, and what was stored with one keeps opening.

`released/` holds simulated data and files as release 0.1.0 wrote or shipped them, and
`released/040f4df/` those of 0.2.0.
"""

import ast
import inspect
import runpy
from pathlib import Path

import numpy as np
import pytest

import prb_net_ros
from prb_net_ros import Finding, Forecast, Plan, Predictor, Settings
from prb_net_ros.cli.main import build_parser, run
from prb_net_ros.evaluation.live import feed
from prb_net_ros.health import describe
from prb_net_ros.learning.rod import read_rod
from prb_net_ros.parameter_files import read_parameters
from prb_net_ros.recordings.dataset import read_dataset
from prb_net_ros.recordings.playback import playback
from prb_net_ros.settings import FIELDS, from_parameters
from support.data import ROOT

RELEASED = Path(__file__).with_name("released")
MOTION = "--out --duration --amplitude --highest --seed --start"
RIG = "--params --robot-topic --tip-topic --tip-name"
SCHEDULE = "--rod --steps --learning-rate --seed --credit --out"
OPTIONS = {
    "demo": "--model --no-plan --plot --html --learn",
    "predictor": "",
    "recorder": "",
    "replay": "--plan --loop --plan-ahead --noise --wait",
    "doctor": f"{RIG} --model --seconds",
    "bench": "--model --json --seconds --soak",
    "excite": f"{MOTION} {RIG} --rate --goal",
    "fit": f"{RIG} --out --rig --length --simulated",
    "pretrain": "--out --steps --seed",
    "calibrate": f"{RIG} --out --length",
    "convert": f"{RIG} --out --cutoff --max-gap --strict",
    "simulate": f"{MOTION} --params --elements --no-twist",
    "identify": "--rod --out",
    "train": f"{SCHEDULE} --validate --architecture --no-middle --simulated --elements --alpha-q",
    "predict": "--model --start --steps --out",
    "evaluate": "--model --horizon --live --json --plot --html",
    "compare": f"{SCHEDULE} --test",
}
STREAM_FAULTS = "waiting message duplicate order stamp unstamped bursts clock rewind slow repeated"
FAULTS = {
    "robot": f"{STREAM_FAULTS} silent gap dropped invalid jump stopped speed",
    "tip": f"{STREAM_FAULTS} lost zeros nan missing frozen outlier jump late reach",
    "plan": "refused astray message",
    "model": "envelope score diverged learning fit",
    "timing": "overload",
}
ARGUMENTS = {
    Predictor: "settings",
    Predictor.add_robot: "self stamp_s pose received_s joints tool stopped",
    Predictor.add_tip: "self stamp_s position received_s",
    Predictor.set_plan: "self plan",
    Predictor.forecast: "self plan horizon_s times_s threads",
    Predictor.expect_plan: "self plan",
    Predictor.sensitivity: "self plan horizon_s times_s",
    Predictor.findings: "self now_s",
    Plan.cartesian: "times_s poses twists start_s",
    Plan.joints: "times_s positions velocities start_s",
    Forecast.covariance: "self row",
    Finding: "source code level text",
    Settings: """robot_topic robot_frame robot_joint_prefix tip_topic tip_name tip_index tip_delay
        tip_max_latency mount_translation mount_rotation mocap_up_axis mocap_translation
        mocap_rotation model horizon rate lookahead continuation display_rate frame_id robot_timeout
        robot_bandwidth tip_bandwidth tool_translation tool_rotation""",
}


def test_commands_keep_their_options():
    commands = build_parser()._subparsers._group_actions[0].choices
    for name, flags in OPTIONS.items():
        assert set(flags.split()) <= commands[name]._option_string_actions.keys()


def test_functions_keep_their_arguments_in_order():
    for function, names in ARGUMENTS.items():
        assert list(inspect.signature(function).parameters)[: len(names.split())] == names.split()
    assert {"NotReadyError", "PlanError", "PrbNetError"} < set(prb_net_ros.__all__)


def test_faults_keep_their_codes():
    for source, codes in FAULTS.items():
        assert [
            describe(f"{source}.{code}", 1, 1, 1).code for code in codes.split()
        ] == codes.split()


def test_copies_of_the_launch_files_find_their_names():
    """Without ROS's `launch` the module cannot be imported, but it can be read."""
    tree = ast.parse((ROOT / "prb_net_ros" / "ros" / "launching.py").read_text())
    names = {getattr(node, "name", None) or ast.unparse(node).split()[0] for node in tree.body}
    assert {
        "Given",
        "PREDICTION",
        "SIM_TIME",
        "is_true",
        "node",
        "prediction",
        "with_arguments",
    } < names


def test_a_copy_of_the_planner_example_still_damps_the_swing():
    pytest.importorskip("jax", reason="needs the train extra")
    holding_s, planned_s = runpy.run_path(str(RELEASED / "damp_swing.py"))["main"]()
    assert planned_s < holding_s / 5


@pytest.mark.parametrize("name", ["foam_cylinder", "prbn_rnn", "aluminium_rod", "040f4df/rod"])
def test_a_released_model_gives_the_released_forecast(name, tmp_path):
    model = RELEASED / f"{name}.onnx"
    options = ["--model", str(model) if model.exists() else name, "--start", "900"]
    assert (
        run(["predict", str(RELEASED / "take.csv"), *options, "--out", str(tmp_path / "p.csv")])
        == 0
    )
    found = np.loadtxt(tmp_path / "p.csv", delimiter=",", skiprows=1)[::25, 1:4]
    np.testing.assert_allclose(found, np.loadtxt(RELEASED / f"{name}.txt"), atol=1e-4)


def test_a_released_take_converts_as_it_did(tmp_path):
    assert (
        run(["convert", str(RELEASED / "take"), "--strict", "--out", str(tmp_path / "t.csv")]) == 0
    )
    now, then = read_dataset(tmp_path / "t.csv"), read_dataset(RELEASED / "take.csv")
    np.testing.assert_allclose(now.tip, then.tip, atol=1e-4)
    np.testing.assert_allclose(now.base.curve(), then.base.curve(), atol=1e-3)


def test_released_rod_rig_and_parameter_files_open_whole():
    assert read_rod(RELEASED / "rod.yaml").friction_ratio == 1.0293
    rig = from_parameters(Settings, read_parameters(RELEASED / "take" / "parameters.yaml"))
    assert (rig.tip_topic, rig.mocap_translation) == ("/tip_pose", (1.0, 0.5, 0.0))
    values = read_parameters(RELEASED / "prb_net.yaml")
    assert len(values) == 30
    assert values.keys() <= FIELDS.keys()
    assert from_parameters(Settings, values).continuation == "swing"


def test_a_fitted_model_runs_live_with_its_rig_file():
    values = read_parameters(RELEASED / "040f4df" / "rod.rig.yaml")
    settings = from_parameters(Settings, {**values, "model": str(RELEASED / "040f4df/rod.onnx")})
    assert values.items() <= settings.parameters().items()
    predictor = Predictor(settings)
    for event in playback(read_dataset(RELEASED / "take.csv")[:100], settings):
        feed(predictor, event)
    assert predictor.model.is_fast
    assert np.isfinite(predictor.forecast().covariance()).all()


def test_the_version_is_the_same_everywhere(capsys):
    with pytest.raises(SystemExit):
        run(["--version"])
    version = capsys.readouterr().out.split()[-1]
    assert f'version="{version}"' in (ROOT / "setup.py").read_text()
    assert f"<version>{version}</version>" in (ROOT / "package.xml").read_text()
