import shutil
import sqlite3
from contextlib import closing

import numpy as np
import pytest
from rosbags.typesys import Stores
from scipy.spatial.transform import Rotation

from prb_net_ros.cli.main import run
from prb_net_ros.fitting.conversion import convert
from prb_net_ros.recordings.dataset import read_dataset
from prb_net_ros.recordings.smoothing import smooth
from prb_net_ros.settings import Rig
from support.bags import STORE, blank, pose_messages, store_with, write_bag
from support.data import RIG, assert_gives_back, streams_of


@pytest.fixture(scope="module")
def short(simulated):
    return simulated[1000:1750]


def converted(bag, tmp_path, *options):
    assert run(["convert", str(bag), "--out", str(tmp_path / "out.csv"), *options]) == 0
    return read_dataset(tmp_path / "out.csv")


@pytest.mark.parametrize(
    ("storage", "compression"),
    [
        ("SQLITE3", None),
        ("SQLITE3", "FILE"),
        ("SQLITE3", "MESSAGE"),
        ("MCAP", None),
        ("MCAP", "FILE"),
        ("MCAP", "STORAGE"),
    ],
)
def test_every_container_converts_without_its_metadata(storage, compression, short, tmp_path):
    bag = write_bag(tmp_path / "bag", pose_messages(short, STORE), STORE, storage, compression)
    (bag / "metadata.yaml").unlink()
    result = converted(bag, tmp_path)
    assert len(result) == len(short)
    assert_gives_back(result, short)


def test_a_split_humble_bag_without_definitions(short, tmp_path):
    (tmp_path / "bag").mkdir()
    for part in range(12):
        messages = (m for k, m in enumerate(pose_messages(short, STORE)) if k // 320 == part)
        path = tmp_path / "bag" / f"bag_{part}.db3"
        shutil.move(write_bag(tmp_path / f"p{part}", messages, STORE) / f"p{part}.db3", path)
        with closing(sqlite3.connect(path)) as db:
            db.execute("DROP TABLE message_definitions")
    assert len(converted(tmp_path / "bag", tmp_path)) == len(short)


@pytest.mark.parametrize("storage", ["SQLITE3", "MCAP"])
def test_a_cut_off_bag_gives_its_start(storage, simulated, tmp_path, capsys):
    bag = write_bag(tmp_path / "bag", pose_messages(simulated, STORE), STORE, storage)
    file = next(bag.glob("bag.*"))
    file.write_bytes(file.read_bytes()[: file.stat().st_size * 3 // 4])
    result = converted(bag, tmp_path)
    assert len(result) > len(simulated) / 3
    assert "cut off" in capsys.readouterr().out
    assert_gives_back(result, simulated[: len(result)])


def test_a_ros_1_bag_of_the_official_driver(short, tmp_path):
    type_name = "franka_msgs/msg/FrankaState"
    fields = "std_msgs/Header header\nfloat64[7] q\nfloat64[7] dq\n"
    fields += "float64[16] O_T_EE\nfloat64[16] F_T_EE\nuint8 robot_mode"
    store = store_with({type_name: fields}, Stores.ROS1_NOETIC)

    def messages():
        state = blank(store, type_name)
        state.F_T_EE, state.q = np.eye(4).ravel(), np.arange(7.0)
        for topic, arrival_ns, message in pose_messages(short, store):
            p, q, columns = message.pose.position, message.pose.orientation, np.eye(4)
            columns[:3, :3] = Rotation.from_quat([q.x, q.y, q.z, q.w]).as_matrix().T
            columns[3, :3] = (p.x, p.y, p.z)
            state.header, state.O_T_EE = message.header, columns.ravel()
            yield (
                (topic, arrival_ns, message)
                if "rod" in topic
                else ("/franka_states", arrival_ns, state)
            )

    result = converted(write_bag(tmp_path / "a.bag", messages(), store, "ROS1"), tmp_path)
    assert_gives_back(result, short)
    np.testing.assert_allclose(result.joints[100], [*range(7), *[0] * 7], atol=1e-6)


def test_a_choice_of_topics_is_left_to_the_user(short, tmp_path, capsys):
    names = {"/arm/current_pose": "/a", "/vrpn/rod/pose": "/b"}
    bag = write_bag(
        tmp_path / "bag", ((names[t], *rest) for t, *rest in pose_messages(short, STORE)), STORE
    )
    assert run(["convert", str(bag), "--out", str(tmp_path / "out.csv")]) == 1
    assert "give --robot-topic. Found: /b" in capsys.readouterr().err
    assert_gives_back(converted(bag, tmp_path, "--robot-topic", "a"), short)
    assert run(["convert", str(bag), "--out", str(bag / "bag.db3")]) == 1


def damage(streams, fault):
    tips, hidden = streams.tip, slice(300, 340)
    if fault in ("zeros", "NaN", "frozen"):
        tips[hidden, 2:] = {"zeros": 0, "NaN": np.nan, "frozen": tips[299, 2:]}[fault]
    elif fault == "swap and spikes":
        tips[hidden, 2:] += 0.4
        tips[::83, 3] += 0.03
        tips[::97, 2] += 0.3
    elif fault == "foreign clock":
        tips[:, :2] += [-0.001, -1e9]
    elif fault == "no stamps":
        tips[:, 0], tips[:, 1] = tips[:, 1], np.nan
    elif fault == "lossy robot":
        rng = np.random.default_rng(0)
        rows = np.sort(rng.integers(0, len(streams.robot), len(streams.robot)))
        streams.robot = streams.robot[rows + (rows % 50 == 1) - (rows % 50 == 2)]
        streams.robot[::3, 5:9] *= -1
    elif fault == "stalled recorder":
        for rows in (tips, streams.robot):
            rows[(rows[:, 0] > 1) & (rows[:, 0] < 2), 0] = 2


@pytest.mark.parametrize(
    "fault",
    [
        "zeros",
        "NaN",
        "frozen",
        "swap and spikes",
        "foreign clock",
        "no stamps",
        "lossy robot",
        "stalled recorder",
    ],
)
def test_driver_faults_do_not_reach_the_dataset(fault, short):
    streams = streams_of(short, RIG)
    damage(streams, fault)
    (result,), *_ = convert(streams, RIG)
    assert_gives_back(result[10:-10], short, tip_m=0.003)


def test_bursts_are_spread_out(short):
    streams = streams_of(short)
    streams.tip[:, 1] = np.ceil(streams.tip[:, 1] / 0.01 - 1e-6) * 0.01
    streams.tip[:, 0] = streams.tip[:, 1] + 0.001
    (result,), report, _ = convert(streams, Rig())
    assert "bursts" in report[1]
    assert_gives_back(result[50:-10], short)


def test_a_long_occlusion_splits_the_take(short):
    streams = streams_of(short)
    streams.tip[300:400, 2:] = 0
    pieces, report, _ = convert(streams, Rig())
    assert [len(piece) for piece in pieces] == [300, 350]
    assert "100 unusable, 1 gaps" in report[1]


def test_smoothing_has_no_lag_and_the_stated_gain():
    time_s = np.sort(np.random.default_rng(0).uniform(0, 10, 20_000))
    waves = np.sin(2 * np.pi * np.outer(time_s, [1, 10]))
    np.testing.assert_allclose(
        smooth(time_s, waves, 10)(time_s)[2000:-2000, 0], waves[2000:-2000, 0], atol=1e-4
    )
    assert smooth(time_s, waves, 10)(time_s)[:, 1] @ waves[:, 1] / 10_000 == pytest.approx(
        0.5, abs=0.03
    )
