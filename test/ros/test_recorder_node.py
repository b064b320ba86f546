"""The real recorder, in its own process, over DDS."""

import resource
import signal
import time
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
import yaml
from rosbags.highlevel import AnyReader

from prb_net_ros.bags.reader import read_streams
from prb_net_ros.cli.main import run
from prb_net_ros.data.dataset import read_dataset, write_dataset
from prb_net_ros.parameter_files import write_parameters
from prb_net_ros.settings import Rig
from support.data import RIG, assert_gives_back, foam


def test_a_real_recording_comes_back_whole(lab, tmp_path):
    original = foam(7)[2000:3500]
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


def test_the_whole_road_for_a_new_rod(lab, tmp_path, monkeypatch):
    pytest.importorskip("jax", reason="needs the train extra")
    from geometry_msgs.msg import PoseWithCovarianceStamped

    monkeypatch.chdir(tmp_path)
    write_parameters(Path("truth.yaml"), RIG.parameters())
    Path("pvc.yaml").write_text(
        "length_m: 1.3\nouter_diameter_m: 0.01\ndensity_kg_m3: 1300\n"
        "youngs_modulus_pa: 2.5e9\nviscosity_pa_s: 4e7\n"
    )
    for name, seed in (("simulated.csv", "1"), ("unseen.csv", "2")):
        options = [
            "--params",
            "truth.yaml",
            "--duration",
            "18",
            "--amplitude",
            "0.25",
            "--seed",
            seed,
        ]
        assert run(["simulate", "pvc.yaml", *options, "--out", name]) == 0
    truth = ["--params-file", "truth.yaml"]
    recorder = lab.start(
        "recorder", parameters={"directory": "takes", "autostart": "true", "convert": "false"}
    )
    lab.status("take")
    assert lab.start("replay", "simulated.csv", ros_args=truth).wait(90) == 0
    assert recorder.end() == 0

    take = str(next(Path("takes").iterdir()))
    assert run(["calibrate", take, "--length", "1.3", "--out", "rig.yaml"]) == 0
    assert run(["convert", take, "--params", "rig.yaml", "--out", "rod.csv"]) == 0
    assert run(["train", "rod.csv", "--steps", "900", "--simulated", "--out", "rod.onnx"]) == 0
    assert (
        run(
            [
                "predict",
                "rod.csv",
                "--model",
                "rod.onnx",
                "--start",
                "2000",
                "--out",
                "forecast.csv",
            ]
        )
        == 0
    )

    # A live predictor with the found calibration, on a motion that it has not seen.
    tips = lab.listen(PoseWithCovarianceStamped, "prb_net/tip")
    settings = {"model": "rod.onnx", "rate": 20}
    lab.start("predictor", parameters=settings, ros_args=["--params-file", "rig.yaml"])
    lab.status("model")
    lab.start("replay", "unseen.csv", "--plan", ros_args=truth)
    lab.until(lambda: len(tips) > 160)
    score_m, swing = (
        float(lab.status("model")["score_m"]),
        read_dataset(Path("unseen.csv")).tip_in_base(),
    )
    print(
        f"half-second error {score_m:.3f} m; the rod bends by {np.linalg.norm(swing.std(0)):.3f} m"
    )
    assert score_m < 0.35 * np.linalg.norm(swing.std(0))
