"""What `fit` says of its takes and their calibration."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from benchmarks import calibration_trials
from prb_net_ros.cli.main import run
from prb_net_ros.fitting import workflow
from prb_net_ros.fitting.calibration.find_rig import find_rig
from prb_net_ros.planning.excitation import excite
from prb_net_ros.settings import Rig
from prb_net_ros.settings.parameter_files import read_parameters
from support import bags, mujoco_rods
from support.data import READY_RAD, RIG, streams_of

NAME = "plastic_tilted_up"
SET_UP = mujoco_rods.RODS[NAME]


def bag(path, recording, rig=RIG):
    return str(bags.write_bag(path, bags.pose_messages(recording, bags.STORE, rig), bags.STORE))


def test_a_sweep_makes_the_calibration_close_and_its_intervals_hold():
    joints = calibration_trials.excitation(SET_UP, 7, 0.5)
    _, take, errors = calibration_trials.calibrated(SET_UP, joints, 7)
    assert (errors < take.intervals).all()
    assert take.intervals.tip_m < 0.08
    assert "--sweep" not in "".join(take.summary)


@pytest.mark.slow
def test_a_take_that_turns_one_joint_is_not_trusted():
    joints = np.tile(READY_RAD, (5001, 1))
    joints[:, 0] = excite(20, 0.3, 0.004, 1).joints[0][:5001, 0]
    _, take, errors = calibration_trials.calibrated(SET_UP, joints, 1)
    assert errors[0] < take.intervals.tip_m
    assert "--sweep" in take.summary[1]
    assert "NOT DETERMINED" in take.details[1]


@pytest.mark.slow
def test_a_tilted_robot_is_named():
    recording, wedge = mujoco_rods.take(NAME, 0, 20), Rotation.from_euler("y", 30, degrees=True)
    base, turn = recording.base, wedge.as_matrix()
    vectors = "position velocity acceleration angular_velocity angular_acceleration".split()  # noqa: SIM905
    base = replace(
        base, rotation=turn @ base.rotation, **{n: getattr(base, n) @ turn.T for n in vectors}
    )
    tilted = replace(recording, base=base, tip=recording.tip @ np.kron(np.eye(2), turn.T))
    rig = replace(RIG, mocap_rotation=tuple(wedge.as_quat()))
    take = find_rig(streams_of(tilted, rig), Rig(), None, len)
    assert "tilted by" in take.summary[0]


@pytest.mark.slow
def test_an_empty_take_is_skipped_and_the_new_rig_is_not_outdated(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(workflow, "TUNING_STEPS", 7)
    recording, lab = mujoco_rods.take(NAME, 0, 20), tmp_path / "lab.yaml"
    lab.write_text("/**:\n  ros__parameters:\n    horizon: 0.5  # ours\n")
    takes = bag(tmp_path / "good", recording), bag(tmp_path / "aborted", recording[:50])
    options = ["--params", str(lab), "--rig", str(lab), "--out", str(tmp_path / "rod.onnx")]
    assert run(["fit", *takes, *options]) == 0
    said = capsys.readouterr()
    assert said.out.startswith("In the robot's frame, the tip may be up to")
    assert f"skipped {takes[1]}" in said.err
    assert (tmp_path / "rod.fit.png").read_bytes().startswith(b"\x89PNG")
    assert "horizon: 0.5  # ours" in lab.read_text()
    assert "mocap.rotation" in read_parameters(lab)
    assert read_parameters(lab)["robot.frame"] == "pose_topic"
    assert "retiming need tool.translation" in said.out
    assert run(["fit", takes[0], *options]) == 0
    assert "fits this take, and is kept" in (report := capsys.readouterr().out)
    assert "OUTDATED" not in report


@pytest.mark.slow
def test_a_take_with_another_calibration_is_named(tmp_path, capsys):
    other = replace(RIG, mocap_translation=tuple(np.add(RIG.mocap_translation, [0, 0.1, 0])))
    takes = [
        bag(tmp_path / "monday", mujoco_rods.take(NAME, 0, 20)),
        bag(tmp_path / "friday", mujoco_rods.take(NAME, 1, 12), other),
    ]
    assert run(["fit", *takes, "--out", str(tmp_path / "rod.onnx")]) == 1
    assert "together: friday" in capsys.readouterr().err
    assert not (tmp_path / "rod.onnx").exists()
