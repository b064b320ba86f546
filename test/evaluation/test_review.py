"""`prb-net evaluate` on bags."""

import csv
import json
import shutil

import numpy as np
import pytest
from mcap.writer import Writer

from prb_net_ros import Plan, Predictor, Settings
from prb_net_ros.cli.main import run
from prb_net_ros.cli.ros_commands import demo_recording
from prb_net_ros.evaluation.review.result import MeasuredTip
from prb_net_ros.geometry.motion import STEP_S
from support import described, lab_bags
from support.bags import EPOCH_NS, POSE, STORE, bag_of, blank, stamped, store_with, write_bag
from support.browser import chapters_in

RIG = ["--params", "paper_mount"]


@pytest.fixture(scope="module")
def moving(simulated):
    return simulated[750:1751]


@pytest.fixture(scope="module")
def planned_bag(moving, tmp_path_factory):
    rows = [*lab_bags.samples(moving), lab_bags.plan(moving, 1.0, 4.0)]
    return bag_of(tmp_path_factory.mktemp("bags") / "planned", rows)


def evaluated(capsys, *arguments):
    assert run(["evaluate", *map(str, arguments), *RIG, "--json"]) == 0
    content = json.loads(capsys.readouterr().out)
    return {row["mode"]: row for row in content["results"]}, content


def rows_of(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


def test_a_bag_scores_what_a_predictor_forecasts_from_its_samples_and_plans(
    moving, planned_bag, tmp_path, capsys
):
    outputs = ["--csv", tmp_path / "e.csv", "--plot", tmp_path / "e.pdf"]
    scores, content = evaluated(capsys, planned_bag, *outputs)
    assert content["model"] == "foam_cylinder.onnx"
    assert content["warnings"] == []
    planned = scores["replayed, with a plan"]["position_rmse_m"]
    assert planned < 0.04 < scores["replayed, without a plan"]["position_rmse_m"]
    assert (tmp_path / "e.pdf").read_bytes().startswith(b"%PDF")

    rows = rows_of(tmp_path / "e.csv")
    assert all(row["has_plan"] == "0" for row in rows if float(row["t"]) < 0.95)
    row = next(row for row in rows if float(row["t"]) > 2)
    now = round((float(row["t"]) + lab_bags.LATENCY_S) / STEP_S)
    predictor = Predictor(Settings.from_files("paper_mount"))
    for k in range(now + 1):
        if k == 248:
            points = moving.joints[250::10]
            times_s = 0.04 * np.arange(len(points))
            predictor.set_plan(Plan.joints(times_s, points[:, :7], points[:, 7:], start_s=2.0))
        predictor.add_robot(1 + k * STEP_S, joints=moving.joints[k])
        if k % 2 == 0:
            predictor.add_tip(1 + k * STEP_S, moving.tip[k, :3])
    forecast_m = [float(row[f"forecast_{axis}"]) for axis in "xyz"]
    np.testing.assert_allclose(forecast_m, predictor.forecast().position[-1], atol=0.003)
    miss_m = np.linalg.norm(forecast_m - moving.tip[now + 250, :3])
    assert float(row["error_m"]) == pytest.approx(miss_m, abs=0.002)


def test_a_window_has_the_same_forecasts_as_the_whole(planned_bag, tmp_path, capsys):
    evaluated(capsys, planned_bag, "--csv", tmp_path / "all.csv")
    evaluated(capsys, planned_bag, "--csv", tmp_path / "part.csv", "--window", 1.5, 2.5)
    part = rows_of(tmp_path / "part.csv")
    assert part == [row for row in rows_of(tmp_path / "all.csv") if 1.5 <= float(row["t"]) <= 2.5]
    assert len(part) >= 10


def test_the_nodes_own_forecasts_are_scored_on_the_robots_clock(moving, tmp_path, capsys):
    rows = [*lab_bags.samples(moving, 500.0), *lab_bags.paths(moving, 0.03, 500.0)]
    rows += lab_bags.paths(moving, 1.0, 500.0, "/prb_net/preview/path")
    for row in range(100, 700, 25):
        tip = stamped("geometry_msgs/msg/PoseWithCovarianceStamped", 500.4 + row * STEP_S)
        point = tip.pose.pose.position
        point.x, point.y, point.z = moving.tip[row + 100, :3] + [0.05, 0, 0]
        tip.pose.covariance = np.eye(6).ravel() * 0.01**2
        rows.append((row * STEP_S + 0.003, "/lab/prb_net/tip", tip))
    scores, _ = evaluated(capsys, bag_of(tmp_path / "bag", rows, storage="MCAP"))
    assert len(scores) == 3
    path = scores["recorded on /prb_net/path"]
    assert (path["position_rmse_m"], path["horizon_s"]) == pytest.approx((0.03, 0.8), abs=0.002)
    tip = scores["recorded on /lab/prb_net/tip"]
    assert (tip["end_rmse_m"], tip["horizon_s"]) == pytest.approx((0.05, 0.4), abs=0.003)
    assert tip["coverage_95"] == 0


def test_faults_stand_at_their_times_and_an_unseen_tip_is_not_scored(moving, tmp_path, capsys):
    lost = {"/tip_pose": (1.5, 2.0), "/joint_states": (3.0, 3.5)}
    rows = [
        row for row in lab_bags.samples(moving) if not lost[row[1]][0] < row[0] < lost[row[1]][1]
    ]
    bad_plan = lab_bags.plan(moving, 0.5, 1.0)
    bad_plan[2].joint_names = list("abcdefg")
    bag = bag_of(tmp_path / "bag", [*rows, bad_plan])
    _, content = evaluated(capsys, bag, "--csv", tmp_path / "e.csv", "--html", tmp_path / "e.html")
    faults = {f"{fault['source']}.{fault['code']}": fault for fault in content["faults"][::-1]}
    assert 0.45 < faults["plan.refused"]["from_s"] < 0.65
    assert 1.6 < faults["tip.lost"]["from_s"] < faults["tip.lost"]["to_s"] < 2.1
    assert 3.15 < faults["robot.silent"]["from_s"] < faults["robot.silent"]["to_s"] < 3.55
    for row in rows_of(tmp_path / "e.csv"):
        if 0.52 < float(row["t"]) < 0.98:
            assert row["error_m"] == ""
        if 1.75 < float(row["t"]) < 1.9:
            assert "tip.lost" in row["faults"]
    assert "<td>tip.lost</td>" in (tmp_path / "e.html").read_text()


def test_a_bag_that_was_written_topic_by_topic_scores_the_same(
    moving, planned_bag, tmp_path, capsys
):
    rows = sorted([*lab_bags.samples(moving), lab_bags.plan(moving, 1.0, 4.0)], key=lambda r: r[1])
    messages = [(topic, EPOCH_NS + round(1e9 * time_s), message) for time_s, topic, message in rows]
    bag = write_bag(tmp_path / "planned", messages, STORE)
    assert evaluated(capsys, bag)[0] == evaluated(capsys, planned_bag)[0]


def test_a_controllers_topic_counts_if_the_node_or_our_recorder_would_have_heard_it(
    moving, tmp_path, capsys
):
    topic = "/arm_controller/joint_trajectory"
    rows = [*lab_bags.samples(moving[:500]), lab_bags.plan(moving, 0.5, 4.0, topic)]
    bag = bag_of(tmp_path / "bag", rows)
    scores, content = evaluated(capsys, bag)
    assert list(scores) == ["replayed"]
    assert f"the plans on {topic} are not used" in content["warnings"][0]
    listed = tmp_path / "plans.yaml"
    listed.write_text(f"/**: {{ros__parameters: {{plan_topics: [{topic}]}}}}")
    assert "replayed, with a plan" in evaluated(capsys, bag, "--params", listed)[0]
    (bag / "parameters.yaml").write_text("/**: {ros__parameters: {tip.topic: /tip_pose}}")
    assert "replayed, with a plan" in evaluated(capsys, bag)[0]


def test_moveits_plan_and_the_controllers_goal_reach_the_predictor(moving, tmp_path, capsys):
    display = "moveit_msgs/msg/DisplayTrajectory"
    store = store_with(
        {
            "moveit_msgs/msg/RobotTrajectory": "trajectory_msgs/JointTrajectory joint_trajectory\n"
            "trajectory_msgs/MultiDOFJointTrajectory multi_dof_joint_trajectory",
            display: "string model_id\nmoveit_msgs/RobotTrajectory[] trajectory",
        }
    )
    shown = blank(store, display)
    shown.trajectory.append(blank(store, "moveit_msgs/msg/RobotTrajectory"))
    _, _, shown.trajectory[0].joint_trajectory = lab_bags.plan(moving, 0.0, 4.0)
    goals = blank(store, "action_msgs/msg/GoalStatusArray")
    goals.status_list.append(blank(store, "action_msgs/msg/GoalStatus"))
    goals.status_list[0].status = 2
    goals.status_list[0].goal_info.stamp = stamped(POSE, 0.2).header.stamp
    running = 0.2, "/arm/follow_joint_trajectory/_action/status", goals
    rows = [*lab_bags.samples(moving[:750]), running]

    _, content = evaluated(capsys, bag_of(tmp_path / "unplanned", rows, store))
    assert "missing" in [fault["code"] for fault in content["faults"]]
    bag = bag_of(tmp_path / "planned", [*rows[:-1], (0.0, "/display_planned_path", shown)], store)
    scores, _ = evaluated(capsys, bag)
    assert scores["replayed, with a plan"]["position_rmse_m"] < 0.05


def test_a_take_of_another_arm_is_drawn_from_its_urdf(tmp_path):
    arm = described.ARM
    rows = []
    for row in range(400):
        robot = stamped("sensor_msgs/msg/JointState", row * STEP_S)
        robot.name = described.NAMES
        robot.position = described.START_RAD + 1e-4 * row
        rows.append((row * STEP_S, "/joint_states", robot))
    bag = bag_of(tmp_path / "take", rows)
    shutil.copy(described.URDF, bag / "robot.urdf")
    stored = "{robot.description: robot.urdf, tip.source: none, mount.translation: [0., 0., .1]}"
    (bag / "parameters.yaml").write_text(f"/**: {{ros__parameters: {stored}}}")
    assert run(["evaluate", str(bag), "--html", str(tmp_path / "e.html")]) == 0
    [data] = chapters_in(tmp_path / "e.html")
    last_link = np.array(data["solids"][0]["transforms"])[0, arm.joint_count]
    flange_m = last_link @ [*arm.flange[:3], 1]
    np.testing.assert_allclose(flange_m, arm.flange_pose(described.START_RAD)[:3], atol=0.002)


def test_the_model_of_another_rod_is_named(simulated, planned_bag, tmp_path, capsys):
    _, content = evaluated(capsys, demo_recording(), "--model", "aluminium_rod")
    assert "aluminium_rod.onnx seems to be the model of another rod" in content["warnings"][0]
    assert evaluated(capsys, demo_recording())[1]["warnings"] == []
    _, content = evaluated(capsys, planned_bag, "--model", "aluminium_rod")
    assert "another rod" in content["warnings"][0]

    part = simulated[750:1250]
    part.tip = part.tip.copy()
    part.tip[:, :3] += part.tip[:, :3] - part.base.position
    assert run(["evaluate", str(bag_of(tmp_path / "long", lab_bags.samples(part))), *RIG]) == 1
    text = capsys.readouterr().err
    assert "its rod is 1.92 m long, but the marker is 3." in text
    assert "gives no forecast with foam_cylinder.onnx: tip.reach" in text


def test_a_bag_without_a_marker_is_shown_and_not_scored(planned_bag, tmp_path, capsys):
    page = tmp_path / "e.html"
    assert (
        run(["evaluate", str(planned_bag), *RIG, "--params", "no_marker", "--html", str(page)]) == 0
    )
    assert "no score" in capsys.readouterr().out
    assert "no measured tip" in page.read_text()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--window 9 12", "begins at 9 s, but"),
        ("--window 2 1", "must end after it begins"),
        ("--model auto", "only the node"),
        ("--tip-topic nowhere", "no topic nowhere"),
        ("--csv BAG/metadata.yaml", "is an input"),
    ],
)
def test_bad_options_are_refused(arguments, message, planned_bag, capsys):
    words = arguments.replace("BAG", str(planned_bag)).split()
    assert run(["evaluate", str(planned_bag), *RIG, *words]) == 1
    assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    ("serialisation", "content", "compression", "reason"),
    [
        ("json", b"{}", b"zstd", "serialised as 'json'"),
        ("cdr", b"\x00\x07\x00\x00" + bytes(80), b"zstd", "extended CDR"),
        ("cdr", b"\x00\x01\x00\x00" + bytes(80), b"brot", "compressed with 'brot'"),
    ],
)
def test_a_sound_bag_in_another_format_is_not_called_damaged(
    serialisation, content, compression, reason, tmp_path, capsys
):
    path = tmp_path / "other.log"
    with path.open("wb") as file:
        writer = Writer(file)
        writer.start()
        schema = writer.register_schema(POSE, "", b"")
        for topic in "/robot_state", "/tip_pose":
            writer.add_message(writer.register_channel(topic, serialisation, schema), 1, content, 1)
        writer.finish()
    path.write_bytes(path.read_bytes().replace(b"zstd", compression))
    assert run(["evaluate", str(path)]) == 1
    text = capsys.readouterr().err
    assert reason in text
    assert "damage" not in text


def test_a_dataset_file_takes_a_window_too(simulated, tmp_path, capsys):
    data = shutil.copy(demo_recording(), tmp_path / "data.csv")
    evaluated(capsys, data, "--window", 4, 7, "--csv", tmp_path / "e.csv")
    rows = rows_of(tmp_path / "e.csv")
    assert [float(row["t"]) for row in rows] == [4, 5, 6]
    assert float(rows[0]["measured_y"]) == pytest.approx(simulated.tip[1250, 1], abs=1e-5)


def test_the_tip_is_known_between_a_cameras_frames_but_not_in_a_gap():
    times_s = np.delete(np.arange(60) / 30, range(20, 25))
    tip = MeasuredTip(times_s, np.sin(np.outer(times_s, [2, 4, 6])))
    asked_s = np.array([0.21, 1.51, -0.01, 0.7, 2.0])
    np.testing.assert_allclose(
        tip.at(asked_s)[:2], np.sin(np.outer(asked_s[:2], [2, 4, 6])), atol=1e-4
    )
    assert np.isnan(tip.at(asked_s)[2:]).all()
