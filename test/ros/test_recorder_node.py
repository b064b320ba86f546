"""The real recorder, in its own process, over DDS."""

import os
import resource
import signal
import time
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
import yaml
from rosbags.highlevel import AnyReader

from prb_net_ros.cli.main import run
from prb_net_ros.common.files import shipped
from prb_net_ros.recordings.bags.reader import read_streams
from prb_net_ros.recordings.dataset import bending_m, read_dataset, write_dataset
from prb_net_ros.settings import CALIBRATION, Rig
from prb_net_ros.settings.parameter_files import read_parameters, write_parameters
from support.data import RIG, SOURCES, assert_gives_back, foam_from


@pytest.mark.parametrize("source", SOURCES)
def test_a_recording_comes_back_whole(source, lab, tmp_path):
    original = foam_from(source, 7)[2000:3500]
    write_dataset(tmp_path / "in.csv", original)
    write_parameters(tmp_path / "rig.yaml", RIG.parameters())
    rig = ["--params-file", tmp_path / "rig.yaml"]
    recorder = lab.start("recorder", parameters={"directory": tmp_path / "takes"}, ros_args=rig)
    assert not lab.call("prb_net_recorder/stop").success
    folder = Path(lab.call("prb_net_recorder/start").message)
    assert not lab.call("prb_net_recorder/start").success
    assert lab.start("replay", tmp_path / "in.csv", "--plan", ros_args=rig).wait(60) == 0
    assert lab.status("take", lambda status: int(status["messages"]) >= 7503)["dropped"] == "0"
    assert lab.call("prb_net_recorder/stop").success
    assert Path(lab.call("prb_net_recorder/start").message) != folder
    assert recorder.end() == 0
    lab.until(Path(f"{folder}.csv").exists)

    with AnyReader([folder]) as reader:
        counts = Counter(
            connection.topic.rpartition("/")[2] for connection, _, _ in reader.messages()
        )
        connection, _, raw = next(reader.messages())
        assert reader.deserialize(raw, connection.msgtype).header.stamp.sec
    assert counts == {"robot_state": 5997, "tip_pose": 1500, "cartesian": 6}
    assert (
        yaml.safe_load((folder / "metadata.yaml").read_text())["rosbag2_bagfile_information"][
            "version"
        ]
        == 8
    )
    assert_gives_back(read_dataset(Path(f"{folder}.csv")), original)


def test_a_kill_loses_at_most_the_last_second(lab, tmp_path):
    recorder = lab.start("recorder", parameters={"directory": tmp_path, "autostart": "true"})
    lab.start("replay")
    lab.status("take", lambda status: int(status["messages"]) > 3000)
    lab.pause(0.3)
    killed_ns = time.time_ns()
    recorder.end(signal.SIGKILL)
    (folder,) = tmp_path.iterdir()
    streams = read_streams(folder, Rig())
    assert (killed_ns - streams.origin_ns) * 1e-9 - streams.robot[-1, 1] < 1
    assert np.diff(streams.robot[:, 1]).max() < 0.0011
    assert run(["convert", str(folder), "--out", str(tmp_path / "left.csv")]) == 0


def test_a_full_disk_stops_the_take_and_keeps_it(lab, tmp_path):
    recorder = lab.start("recorder", parameters={"directory": tmp_path, "autostart": "true"})
    resource.prlimit(recorder.pid, resource.RLIMIT_FSIZE, (600_000, 600_000))
    lab.start("replay")
    status = lab.status("take", lambda status: "disk" in status["faults"])
    assert status["recording"] == "False"
    assert recorder.end() == 0
    assert run(["convert", str(next(tmp_path.iterdir())), "--out", str(tmp_path / "kept.csv")]) == 0


@pytest.mark.slow
def test_the_whole_road_for_a_new_rod(lab, tmp_path, monkeypatch):
    from geometry_msgs.msg import PoseWithCovarianceStamped

    monkeypatch.chdir(tmp_path)
    rod = read_dataset(shipped("config") / "demo" / "simulated_unknown_rod.csv")
    write_dataset(Path("first.csv"), rod[500:4500])
    write_dataset(Path("unseen.csv"), rod[7000:9000])
    write_parameters(Path("truth.yaml"), RIG.parameters())
    recorder = lab.start("recorder", parameters={"directory": "takes", "autostart": "true"})
    lab.status("take")
    assert lab.start("replay", "first.csv", "--params", "truth.yaml").wait(90) == 0
    assert lab.call("prb_net_recorder/stop").success
    status = lab.status("take", lambda status: "prb-net fit" in status["message"])
    # The replay has ended.
    assert set(status["faults"].split()) <= {"silent"}
    assert recorder.end() == 0
    assert "FAILED" not in recorder.output

    (take,) = Path("takes").iterdir()
    assert run(["fit", str(take), "--out", "rod.onnx"]) == 0
    assert set(read_parameters("rod.rig.yaml")) == set(CALIBRATION)
    assert (
        run(["convert", str(take), "--params", "rod.rig.yaml", "--strict", "--out", "rod.csv"]) == 0
    )

    # A live predictor with the found calibration, on a motion that it has not seen.
    tips = lab.listen(PoseWithCovarianceStamped, "prb_net/tip")
    settings = {"model": "rod.onnx", "rate": 20}
    lab.start("predictor", parameters=settings, ros_args=["--params-file", "rod.rig.yaml"])
    lab.status("model")
    lab.start("replay", "unseen.csv", "--plan", "--params", "truth.yaml")
    lab.until(lambda: len(tips) > 100)
    assert float(lab.status("model")["score_m"]) < 0.05 * bending_m(rod)


def test_latched_topics_are_recorded_as_latched_in_every_take(lab, tmp_path):
    from rclpy.qos import DurabilityPolicy, QoSProfile
    from std_msgs.msg import String

    latched = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
    publisher = lab.node.create_publisher(String, "robot_description", latched)
    publisher.publish(String(data="<robot/>"))
    parameters = {"directory": tmp_path, "extra_topics": "[robot_description]", "convert": "false"}
    recorder = lab.start("recorder", parameters=parameters)
    for _ in range(2):
        folder = Path(lab.call("prb_net_recorder/start").message)
        lab.status("take", lambda status: status["messages"] == "1")
        assert lab.call("prb_net_recorder/stop").success
        with AnyReader([folder]) as reader:
            ((connection, _, raw),) = reader.messages()
            assert reader.deserialize(raw, connection.msgtype).data == "<robot/>"
            assert connection.ext.offered_qos_profiles[0].durability.name == "TRANSIENT_LOCAL"
    assert recorder.end() == 0


def test_ctrl_c_does_not_wait_for_a_long_conversion_and_says_where_the_file_will_be(lab, tmp_path):
    recorder = lab.start("recorder", parameters={"directory": tmp_path, "autostart": "true"})
    lab.start("replay")
    lab.status("take", lambda status: int(status["messages"]) > 1500)
    folder = lab.call("prb_net_recorder/stop").message
    children = Path(f"/proc/{recorder.pid}/task/{recorder.pid}/children")
    (converter,) = map(int, children.read_text().split())
    os.kill(converter, signal.SIGSTOP)
    try:
        assert recorder.end() == 0
    finally:
        os.kill(converter, signal.SIGCONT)
    assert f"the file will be {folder}.csv" in recorder.output
    lab.until(Path(f"{folder}.csv").exists)
