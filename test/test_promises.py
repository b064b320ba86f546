"""What was written against a release keeps working, and what was stored with one keeps opening.

`released/` holds simulated data and files as release 0.1.0 wrote or shipped them,
and each of its folders those of the later release with that commit.
"""

import ast
import inspect
import runpy
from pathlib import Path

import numpy as np
import pytest
import yaml

import prb_net_ros
from prb_net_ros import Finding, Forecast, Plan, Predictor, RetimedPlan, Settings
from prb_net_ros.arm.franka import PANDA
from prb_net_ros.cli.main import build_parser, run
from prb_net_ros.common.health import describe
from prb_net_ros.evaluation.live import feed
from prb_net_ros.learning.rod import read_rod
from prb_net_ros.messages.goals import read_goal
from prb_net_ros.planning.placing import PlacedPlan
from prb_net_ros.planning.retiming.retime import Outcome
from prb_net_ros.recordings.dataset import read_dataset
from prb_net_ros.recordings.playback import playback
from prb_net_ros.settings import FIELDS, from_parameters
from prb_net_ros.settings.parameter_files import read_all, read_parameters
from support.data import ROOT

RELEASED = Path(__file__).with_name("released")
THIRD = RELEASED / "734b0e2"
FOURTH = RELEASED / "452faaf"
FITTED = ["040f4df/rod", "734b0e2/rod", "734b0e2/torques", "452faaf/rod"]
ROOM = "--limits --scene --floor"
MOTION = "--out --duration --amplitude --highest --sweep --seed --start"
RIG = "--params --robot-topic --tip-topic --tip-name"
SCHEDULE = "--rod --steps --learning-rate --seed --credit --out"
OPTIONS = {
    "demo": "--model --no-plan --plot --html --learn",
    "predictor": "",
    "recorder": "",
    "replay": "--params --plan --loop --plan-ahead --noise --wait",
    "doctor": f"{RIG} --model --seconds",
    "bench": "--model --json --seconds --soak",
    "excite": f"{MOTION} {RIG} {ROOM} --rate --goal --moves --rests --tilt --model --length",
    "retime": f"{ROOM} --model --params --out --duration --limit-scale --html",
    "place": f"{RIG} {ROOM} --model --start --out --joints --html",
    "steer": f"{RIG} {ROOM} --model --start --out --lead-in --improve --html",
    "send": "--params --controller --yes --model --scene --floor",
    "calm": f"{ROOM} --params --model --controller --yes",
    "sim": "--rod --stiff --compensated --start",
    "fit": f"{RIG} --out --rig --length --simulated",
    "pretrain": "--out --steps --batches --seed",
    "calibrate": f"{RIG} --out --length",
    "convert": f"{RIG} --out --cutoff --max-gap --strict",
    "simulate": f"{MOTION} --params --elements --no-twist",
    "identify": "--rod --out",
    "train": f"{SCHEDULE} --validate --architecture --no-middle --simulated --elements --alpha-q",
    "predict": "--model --start --steps --out",
    "evaluate": f"{RIG} --model --horizon --live --json --plot --html --window --csv",
    "compare": f"{SCHEDULE} --test",
}
STREAM_FAULTS = "waiting message duplicate order stamp unstamped bursts clock rewind slow repeated"
FAULTS = {
    "robot": f"{STREAM_FAULTS} silent gap dropped invalid jump stopped speed arm",
    "tip": f"{STREAM_FAULTS} lost zeros nan missing frozen outlier jump late reach",
    "plan": "refused astray message dropped missing retime contact scene gains mass",
    "model": "envelope score diverged learning fit unmeasured swing",
    "timing": "overload sim_time",
}
ARGUMENTS = {
    Predictor: "settings",
    Predictor.add_robot: "self stamp_s pose received_s joints tool stopped",
    Predictor.add_tip: "self stamp_s position received_s",
    Predictor.set_plan: "self plan",
    Predictor.forecast: "self plan horizon_s times_s threads",
    Predictor.expect_plan: "self plan",
    Predictor.sensitivity: "self plan horizon_s times_s",
    Predictor.retime: "self plan duration_s",
    Predictor.place: "self point_m",
    Predictor.steer: "self times_s points_m velocities_m_s lead_in_s",
    Predictor.calm: "self wait_s command_rad",
    Settings.from_files: "files",
    Predictor.findings: "self now_s",
    Plan.cartesian: "times_s poses twists start_s",
    Plan.joints: "times_s positions velocities start_s",
    Forecast.covariance: "self row",
    Finding: "source code level text",
    Settings: """robot_topic robot_frame robot_joint_prefix tip_topic tip_name tip_index tip_delay
        tip_max_latency mount_translation mount_rotation mocap_up_axis mocap_translation
        mocap_rotation model horizon rate lookahead continuation display_rate frame_id robot_timeout
        robot_bandwidth tip_bandwidth tool_translation tool_rotation plan_topics publish_tf""",
}
EXPORTS = """Finding Forecast Plan Predictor Settings PANDA RetimedPlan PlacedPlan SteeredPlan
    CalmingPlan Outcome PrbNetError NotReadyError PlanError SettingError FileError ModelError
    SceneError"""
MEMBERS = {
    Predictor: "reset ready",
    Forecast: "times_s position velocity shape orientation covariance joints",
    RetimedPlan: """positions velocities accelerations swing_before_m swing_after_m retimed warnings
        clearance_m outcome""",
    PlacedPlan: "expected_error_m",
    prb_net_ros.SteeredPlan: "lead_in_s expected_error_m",
    prb_net_ros.CalmingPlan: "swing_before_m swing_after_m",
    Outcome: "RETIMED MADE_SAFE NO_GAIN TOO_SHORT NO_MOTION",
}


def test_commands_keep_their_options():
    commands = build_parser()._subparsers._group_actions[0].choices
    for name, flags in OPTIONS.items():
        assert set(flags.split()) <= commands[name]._option_string_actions.keys()


def test_functions_keep_their_arguments_in_order():
    for function, names in ARGUMENTS.items():
        assert list(inspect.signature(function).parameters)[: len(names.split())] == names.split()
    assert set(EXPORTS.split()) <= set(prb_net_ros.__all__)


def test_classes_keep_their_members():
    for owner, names in MEMBERS.items():
        assert set(names.split()) <= set(dir(owner))
    assert issubclass(RetimedPlan, Plan)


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


@pytest.mark.parametrize(
    "folder",
    [RELEASED, pytest.param(THIRD, marks=pytest.mark.slow), FOURTH],
    ids=lambda folder: folder.name,
)
def test_a_copy_of_the_planner_example_still_damps_the_swing(folder):
    pytest.importorskip("jax", reason="needs the train extra")
    holding_s, planned_s = runpy.run_path(str(folder / "damp_swing.py"))["main"]()
    assert planned_s < holding_s / 5


@pytest.mark.parametrize("name", ["foam_cylinder", "prbn_rnn", "aluminium_rod", *FITTED])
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


@pytest.mark.parametrize(("folder", "count"), [(THIRD, 40), (FOURTH, 49)])
def test_every_released_parameter_keeps_its_default(folder, count):
    values = read_parameters(folder / "prb_net.yaml")
    assert len(values) == count
    assert values.keys() <= FIELDS.keys()
    assert from_parameters(Settings, values) == Settings()


def test_a_mount_that_was_given_as_a_direction_is_the_one_that_fit_wrote():
    given = from_parameters(Settings, read_parameters(THIRD / "no_marker.yaml"))
    written = from_parameters(Settings, read_parameters(THIRD / "torques.rig.yaml"))
    assert not given.has_marker
    np.testing.assert_allclose(given.mount, written.mount, atol=1e-9)


def test_a_file_with_gains_and_a_floor_opens_whole():
    values = read_parameters(FOURTH / "lab.yaml")
    parameters = from_parameters(Settings, values).parameters()
    assert len(values) == 4
    assert values.items() <= parameters.items()


@pytest.mark.parametrize("path", [THIRD / "retimed.yaml", FOURTH / "placed.yaml"])
def test_a_released_goal_opens_whole(path):
    points = yaml.safe_load(path.read_text())["trajectory"]["points"]
    plan = read_goal(path, Settings()).plan
    np.testing.assert_array_equal(plan.values[:, 0], [p["positions"] for p in points])
    np.testing.assert_array_equal(plan.rates[:, 0], [p["velocities"] for p in points])
    np.testing.assert_array_equal(plan.second_rates[:, 0], [p["accelerations"] for p in points])


@pytest.mark.parametrize("name", ["rod", "torques"])
def test_a_released_model_and_rig_retime_a_released_goal(name, tmp_path):
    files = ["--model", THIRD / f"{name}.onnx", "--params", THIRD / f"{name}.rig.yaml"]
    arguments = ["retime", THIRD / "retimed.yaml", *files, "--out", tmp_path / "again.yaml"]
    assert run([str(argument) for argument in arguments]) == 0
    given = read_goal(THIRD / "retimed.yaml", Settings()).plan
    written = read_goal(tmp_path / "again.yaml", Settings()).plan
    np.testing.assert_allclose(written.values[[0, -1]], given.values[[0, -1]], atol=1e-6)


def test_released_files_place_the_tip_where_they_did(tmp_path):
    """The released goal ends where the released model's tip rests. `place` must find that again."""
    files = [FOURTH / "rod.rig.yaml", FOURTH / "lab.yaml"]
    values = read_all(files) | {"model": str(FOURTH / "rod.onnx"), "tip.source": "none"}
    predictor = Predictor(from_parameters(Settings, values))
    then = read_goal(FOURTH / "placed.yaml", Settings()).plan
    start_rad = then.values[0, 0]
    for row in range(50):
        predictor.add_robot(0.004 * row, PANDA.flange_pose(start_rad), joints=start_rad)

    def resting_tip_m(plan):
        return predictor.forecast(plan, plan.times_s[-1] + 3).position[-500:].mean(0)

    point_m = resting_tip_m(then)
    options = ["--model", values["model"], "--params", files[0], "--params", files[1]]
    options += ["--start", *start_rad, "--out", tmp_path / "goal.yaml", "--", *point_m]
    assert run(["place", *map(str, options)]) == 0
    now = read_goal(tmp_path / "goal.yaml", Settings()).plan
    assert np.linalg.norm(resting_tip_m(now) - point_m) < 0.03


@pytest.mark.parametrize("name", FITTED)
def test_a_fitted_model_runs_live_with_its_rig_file(name):
    values = read_parameters(RELEASED / f"{name}.rig.yaml")
    settings = from_parameters(Settings, {**values, "model": str(RELEASED / f"{name}.onnx")})
    for parameter, value in values.items():
        assert settings.parameters()[parameter] == pytest.approx(value)
    predictor = Predictor(settings)
    for event in playback(read_dataset(RELEASED / "take.csv")[:100], settings):
        feed(predictor, event)
    assert predictor.model.is_fast
    assert np.isfinite(predictor.forecast().covariance()).all()


def test_the_version_is_the_same_everywhere(capsys):
    with pytest.raises(SystemExit):
        run(["--version"])
    version = capsys.readouterr().out.split()[-1]
    assert version == prb_net_ros.__version__
    assert f"<version>{version}</version>" in (ROOT / "package.xml").read_text()
