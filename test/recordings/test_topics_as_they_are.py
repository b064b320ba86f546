"""Bags from ordinary labs, through `convert`. The motion is the simulated demo recording's."""

import numpy as np
import pytest
from rosbags.typesys import Stores
from scipy.spatial.transform import Rotation

from prb_net_ros.cli.main import run
from prb_net_ros.geometry import poses
from prb_net_ros.messages import families
from prb_net_ros.recordings.bags import reader
from prb_net_ros.recordings.dataset import read_dataset
from prb_net_ros.settings.parameter_files import write_parameters
from support.bags import (
    STORE,
    bag_of,
    blank,
    pose_message,
    set_pose,
    stamped,
    store_with,
    tf_message,
)
from support.motions import HOME_RAD

ELSEWHERE = (1.0, -2.0, 0.3, *Rotation.from_euler("z", 2.2).as_quat())


@pytest.fixture(scope="module")
def truth(simulated):
    return simulated[1000:1500]


@pytest.fixture
def convert(truth, tmp_path, capsys):
    """Adds the robot's poses unless told not to. Gives the result and the text."""

    def go(rows, store=STORE, storage="SQLITE3", robot=True, **parameters):
        base = enumerate(truth.base.poses() if robot else ())
        rows = [
            *rows,
            *(
                (0.004 * k, "/robot_state", pose_message(0.004 * k, p, "/panda_link0", store))
                for k, p in base
            ),
        ]
        bag = bag_of(tmp_path / f"{len(list(tmp_path.iterdir()))}.bag", rows, store, storage)
        write_parameters(
            tmp_path / "p.yaml",
            {"rate": 1} | {k.replace("_", ".", 1): v for k, v in parameters.items()},
        )
        code = run(
            [
                "convert",
                str(bag),
                "--params",
                str(tmp_path / "p.yaml"),
                "--out",
                str(tmp_path / "out.csv"),
            ]
        )
        return None if code else read_dataset(tmp_path / "out.csv"), "".join(capsys.readouterr())

    return go


def tips(truth):
    return [(0.004 * k, tip) for k, tip in enumerate(truth.tip[:, :3])]


def assert_tip(result, truth):
    assert len(result) > len(truth) - 3
    np.testing.assert_allclose(result.tip[-400:, :3], truth.tip[-400:, :3], atol=5e-4)


@pytest.mark.parametrize(
    "type_name", ["nav_msgs/msg/Odometry", "geometry_msgs/msg/PoseWithCovarianceStamped"]
)
def test_poses_with_a_covariance_in_millimetres(type_name, truth, convert):
    rows = [(t, "/tip_pose", stamped(type_name, t)) for t, _ in tips(truth)]
    for (_, _, message), (_, tip) in zip(rows, tips(truth), strict=True):
        set_pose(message.pose.pose, 1e3 * tip)
    assert "set mocap.unit to mm" in convert(rows)[1]
    assert_tip(convert(rows, mocap_unit="mm")[0], truth)


def test_ros_1_vicon_markers_with_an_occlusion_and_a_middle_marker(truth, convert):
    marker = (
        "string marker_name\nstring subject_name\ngeometry_msgs/Point translation\nbool occluded"
    )
    store = store_with(
        {
            "vicon_bridge/msg/Marker": marker,
            "vicon_bridge/msg/Markers": "std_msgs/Header header\nMarker[] markers",
        },
        Stores.ROS1_NOETIC,
    )
    rows = []
    for t, tip in tips(truth):
        message, hidden = stamped("vicon_bridge/msg/Markers", t, store=store), 1.0 < t < 1.03
        for name, place in (("mid", tip / 2), ("end", tip + 0.01 * hidden)):
            message.markers.append(entry := blank(store, "vicon_bridge/msg/Marker"))
            entry.marker_name, entry.occluded = name, hidden
            entry.translation.x, entry.translation.y, entry.translation.z = 1e3 * place
        rows.append((t, "/vicon/markers", message))
    result, _ = convert(rows, store, "ROS1", tip_name="end", middle_name="mid")
    assert_tip(result, truth)
    np.testing.assert_allclose(result.middle[:, :3], truth.tip[:, :3] / 2, atol=5e-4)
    assert "should be one of: mid, end" in convert(rows, store, "ROS1", tip_name="tip")[1]


def test_a_tf_chain_with_static_links_and_the_labs_own_calibration(truth, convert):
    offset, turn = np.array([0.05, 0.0, 0.02]), Rotation.from_euler("y", 0.5)
    static = tf_message(
        0,
        ("/cluster", "marker", offset),
        ("lab", "vicon", ELSEWHERE),
        ("lab", "panda_link0", (0, 0, 0.7)),
    )
    in_vicon = poses.compose(poses.inverse(ELSEWHERE), (0, 0, 0.7, 0, 0, 0, 1))
    rows = [(0.0, "/tf_static", static)]
    for t, tip in tips(truth):
        cluster = (*(poses.apply(in_vicon, tip) - turn.apply(offset)), *turn.as_quat())
        rows.append((t, "/tf", tf_message(t, ("vicon", "cluster", cluster))))
        rows.append((t, "/tf", tf_message(t, ("panda_link0", "panda_link1", (t, 0, 0)))))
    result, text = convert(rows, tip_name="/marker", mocap_up_axis="y")
    assert_tip(result, truth)
    assert "taken from TF" in text
    # A calibration refers to the mocap's own frame, whatever lies above that.
    given = poses.inverse(in_vicon)
    assert_tip(
        convert(rows, tip_name="marker", mocap_translation=given[:3], mocap_rotation=given[3:])[0],
        truth,
    )
    assert "one of: cluster, panda_link1" in convert(rows, tip_name="rod_tip")[1]


def test_a_gripper_and_a_second_arm_share_the_joint_topic(truth, convert):
    def joints(t, names, angles):
        message = stamped("sensor_msgs/msg/JointState", t)
        message.name, message.position = names, np.array(angles, float)
        return t, "/joint_states", message

    def arm(prefix, turn_rad):
        names = [f"{prefix}joint{k}" for k in range(1, 8)]
        return [joints(t, names, HOME_RAD + turn_rad * t) for t, _ in tips(truth)]

    rows = [(t, "/tip_pose", pose_message(t, tip)) for t, tip in tips(truth)]
    rows += [joints(t, ["finger_joint1", "finger_joint2"], [0, 0]) for t in np.arange(0, 2, 0.001)]
    assert "needs joint1 to joint7 but has finger_joint1" in convert(rows, robot=False)[1]
    rows += arm("left_", 0.1)
    result, text = convert(rows, robot=False)
    np.testing.assert_allclose(result.joints[:, 7:], 0.1, atol=1e-3)
    assert "skipped" not in text
    rows += arm("right_", -0.1)
    assert "set robot.joint_prefix to one of: left_, right_" in convert(rows, robot=False)[1]
    np.testing.assert_allclose(
        convert(rows, robot=False, robot_joint_prefix="right")[0].joints[:, 7:], -0.1, atol=1e-3
    )


def test_one_marker_on_two_topics_needs_no_choice(truth, convert):
    rows = [
        (t, topic, pose_message(t, tip))
        for t, tip in tips(truth)
        for topic in ("/vicon/a/a", "/vicon/a/a/pose")
    ]
    assert_tip(convert(rows)[0], truth)


@pytest.mark.parametrize("tip_first", [True, False])
def test_after_unlabelled_markers_swap_only_the_tips_part_is_written(
    tip_first, truth, convert, tmp_path
):
    store, rows = store_with(families.LAYOUTS["mocap4r2_msgs"]), []
    for (t, tip), base in zip(tips(truth), truth.base.position, strict=True):
        message = stamped("mocap4r2_msgs/msg/Markers", t, store=store)
        message.markers.append(entry := blank(store, "mocap4r2_msgs/msg/Marker"))
        place = tip if (t < 1) == tip_first else (tip + base) / 2
        entry.translation.x, entry.translation.y, entry.translation.z = place
        rows.append((t, "/markers", message))
    result, text = convert(rows, store, tip_index=0)
    np.testing.assert_allclose(
        result.tip[:, :3], np.split(truth.tip[:, :3], 2)[not tip_first], atol=1e-3
    )
    assert "another marker" in text
    assert not (tmp_path / "out_2.csv").exists()


def test_an_unknown_layout_is_named_without_pythons_words(truth, convert):
    store = store_with({"other_msgs/msg/Markers": "std_msgs/Header header\nfloat64[] xyz"})
    rows = [
        (t, "/markers", stamped("other_msgs/msg/Markers", t, store=store)) for t, _ in tips(truth)
    ]
    assert "Markers has an unknown layout: it has no field markers" in convert(rows, store)[1]


@pytest.mark.parametrize("storage", ["SQLITE3", "MCAP", "ROS1"])
def test_damage_anywhere_gives_true_rows_or_is_named(storage, truth, tmp_path, capsys):
    store = store_with({}, Stores.ROS1_NOETIC if storage == "ROS1" else Stores.ROS2_HUMBLE)
    rows = [(t, "/tip_pose", pose_message(t, tip, store=store)) for t, tip in tips(truth)]
    rows += [
        (0.004 * k, "/robot_state", pose_message(0.004 * k, p, store=store))
        for k, p in enumerate(truth.base.poses())
    ]
    bag = bag_of(tmp_path / "whole.bag", rows, store, storage)
    file = bag if bag.is_file() else next(bag.glob("whole.*"))
    whole, rng, converted = file.read_bytes(), np.random.default_rng(0), 0
    for number, at in enumerate(np.linspace(0, len(whole) - 60, 45).astype(int)):
        size = min((8, 300, 5000)[number % 3], len(whole) - at)
        file.write_bytes(whole[:at] + rng.bytes(size) + whole[at + size :])
        code = run(["convert", str(bag), "--out", str(tmp_path / "out.csv")])
        text = capsys.readouterr()
        if code:
            assert any(word in text.err for word in ("damage", "not a bag")), (at, text.err)
            continue
        result, converted = read_dataset(tmp_path / "out.csv"), converted + 1
        for found, true in ((result.tip, truth.tip), (result.base.position, truth.base.position)):
            assert np.linalg.norm(found[:, None, :3] - true[:, :3], axis=2).min(1).max() < 0.01, at
    assert converted > 10


@pytest.mark.parametrize("storage", ["SQLITE3", "MCAP"])
def test_a_bag_over_the_limit_is_refused_unread(storage, truth, convert, monkeypatch):
    monkeypatch.setattr(reader, "MAX_SAMPLES", 900)
    monkeypatch.setattr(reader, "_values", None)
    rows = [(t, "/tip_pose", pose_message(t, tip)) for t, tip in tips(truth)]
    assert "over the limit of 900 samples" in convert(rows, storage=storage)[1]
