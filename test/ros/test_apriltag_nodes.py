"""A simulated camera with apriltag_ros through doctor, predictor and recorder, over DDS."""

import re

import numpy as np
import pytest
from nav_msgs.msg import Path

from prb_net_ros.common.files import shipped
from prb_net_ros.ros.tools.demo import timed_position
from prb_net_ros.settings.parameter_files import write_parameters
from support import apriltag, interfaces

pytestmark = pytest.mark.skipif(not interfaces.ARE_BUILT, reason="`make test` builds tf2_msgs")
CAMERA_FILE = ["--params-file", shipped("config") / "apriltag_ros.yaml"]


def test_doctor_and_the_recorder_on_the_first_day(lab, tmp_path):
    env = interfaces.environment("mocap")
    parameters = {"directory": tmp_path, "autostart": "true"}
    recorder = lab.start("recorder", parameters=parameters, ros_args=CAMERA_FILE, env=env)
    doctor = lab.start("doctor", "--params", "apriltag_ros", env=env)
    lab.status("take")
    lab.start(module="support.apriltag", env=env)
    assert lab.ended(doctor) == 0
    assert "prb-net fit" in doctor.output

    lab.status("take", lambda status: int(status["messages"]) > 800)
    assert lab.call("prb_net_recorder/stop").success
    status = lab.status("take", lambda status: "prb-net fit" in status["message"])
    assert "convert" not in status["faults"]
    assert recorder.end() == 0
    assert "FAILED" not in recorder.output
    assert re.search(r"tip: +/tf .* [23]\d Hz", recorder.output)


def test_the_predictor_forecasts_from_late_tags_with_frames_missing(lab, simulated, tmp_path):
    env = interfaces.environment("mocap")
    write_parameters(tmp_path / "rig.yaml", apriltag.RIG.calibration())
    files = [*CAMERA_FILE, "--params-file", tmp_path / "rig.yaml"]
    paths = lab.listen(Path, "prb_net/path")
    lab.start("predictor", parameters={"rate": 20, "horizon": 0.2}, ros_args=files, env=env)
    lab.status("robot")
    camera = lab.start(module="support.apriltag", env=env)
    lab.until(lambda: len(paths) > 60)
    assert not {"late", "clock", "message"} & set(lab.status("tip")["faults"].split())

    first_s = int(re.search(r"first stamp (\d+)", camera.output)[1]) * 1e-9
    now = np.array([timed_position(path.poses[0]) for path in paths])[10:60]
    rows = np.round((now[:, 0] - first_s) / 0.004).astype(int)
    errors_m = np.linalg.norm(now[:, 1:] - simulated.tip[rows, :3], axis=1)
    assert np.median(errors_m) < 0.02
