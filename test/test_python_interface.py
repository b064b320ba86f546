"""The Python interface is what docs/python.md says."""

import inspect
import pickle
import re
from dataclasses import fields, is_dataclass, replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import prb_net_ros
from prb_net_ros import PANDA, FileError, Predictor, SettingError, Settings
from support.data import ROOT

PAGE = (ROOT / "docs" / "python.md").read_text()
TOOL = (0.01, 0.02, 0.1, *Rotation.from_euler("z", -0.8).as_quat())
OPEN_LOOP = Settings(model="aluminium_rod", tip_source="none")


def test_the_example_runs():
    (example,) = re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL)
    exec(example, {})


def test_the_page_and_the_package_name_the_same_classes():
    named = set(re.findall(r"`([A-Z][a-z]\w+|PANDA)\b", PAGE))
    assert named == {*prb_net_ros.__all__, "SimulatedRod"}
    assert named < set(dir(prb_net_ros))
    assert all(getattr(prb_net_ros, name) for name in prb_net_ros.__all__)


def without_types(function):
    parameters = [
        parameter.replace(annotation=inspect.Parameter.empty)
        for parameter in inspect.signature(function).parameters.values()
        if parameter.name != "self"
    ]
    return str(inspect.Signature(parameters))


def test_the_signatures_are_the_packages():
    members = re.findall(r"`([A-Z]\w+)\.(\w+)(\(.*?\))?`", PAGE)
    assert len(members) > 30
    for owner_name, name, signature in members:
        if owner_name == "SimulatedRod":
            continue  # It needs JAX. The examples run it.
        owner = getattr(prb_net_ros, owner_name)
        if signature:
            assert without_types(getattr(owner, name)) == signature
        elif not hasattr(owner, name):
            assert is_dataclass(owner)
            assert name in [entry.name for entry in fields(owner)]


def test_the_last_file_wins(tmp_path):
    (tmp_path / "rig.yaml").write_text("robot.topic: mine\nmount.direction: [0, 1, 0]")
    settings = Settings.from_files("paper_mount", "joint_states", tmp_path / "rig.yaml")
    assert settings.robot_topic == "mine"
    assert settings.mount_translation == Settings.from_files("paper_mount").mount_translation
    np.testing.assert_allclose(rod_axis(settings), [0, 1, 0], atol=1e-12)
    assert Settings.from_files() == Settings()
    with pytest.raises(FileError, match="absent"):
        Settings.from_files(tmp_path / "absent.yaml")


def rod_axis(settings):
    return Rotation.from_quat(settings.mount_rotation).apply([1, 0, 0])


@pytest.mark.parametrize("seed", range(5))
def test_of_a_direction_and_a_rotation_the_later_counts(seed):
    rng = np.random.default_rng(seed)
    settings = Settings()
    for _ in range(20):
        turn = Rotation.from_quat(rng.normal(size=4))
        wanted = turn.apply([1, 0, 0])
        if rng.random() < 0.5:
            settings = replace(settings, mount_direction=wanted)
        else:
            settings = replace(settings, mount_rotation=turn.as_quat())
        settings = pickle.loads(pickle.dumps(replace(settings, horizon=0.5)))
        np.testing.assert_allclose(rod_axis(settings), wanted, atol=1e-9)


def matrix(pose):
    transform = np.eye(4)
    transform[:3, :3] = Rotation.from_quat(pose[3:]).as_matrix()
    transform[:3, 3] = pose[:3]
    return transform


@pytest.mark.parametrize("tool_is_an_argument", [False, True])
def test_joints_alone_give_the_forecast_of_their_pose(tool_is_an_argument):
    settings = replace(OPEN_LOOP, robot_frame="end_effector")
    tool = TOOL if tool_is_an_argument else None
    if tool is None:
        settings = replace(settings, tool_translation=TOOL[:3], tool_rotation=TOOL[3:])
    from_joints = Predictor(settings)
    from_poses = Predictor(settings)
    for row in range(100):
        angles_rad = np.add(PANDA.ready_rad, 1e-5 * row**2)
        reported = matrix(PANDA.flange_pose(angles_rad)) @ matrix(TOOL)
        pose = [*reported[:3, 3], *Rotation.from_matrix(reported[:3, :3]).as_quat()]
        assert from_joints.add_robot(0.004 * row, joints=angles_rad, tool=tool)
        from_poses.add_robot(0.004 * row, pose, joints=angles_rad, tool=tool)
    np.testing.assert_allclose(
        from_joints.forecast().position, from_poses.forecast().position, atol=1e-5
    )


def test_joints_that_are_not_finite_are_a_bad_sample():
    predictor = Predictor(OPEN_LOOP)
    assert not predictor.add_robot(0.0, joints=[np.nan] * 7)
    assert predictor.add_robot(0.004, joints=[*PANDA.ready_rad, *np.zeros(7)])
    assert "invalid" in [finding.code for finding in predictor.findings()]


@pytest.mark.parametrize(
    ("frame", "joints", "cause"),
    [
        ("flange", None, "a pose or joints"),
        ("flange", [0.0] * 9, "7 or 14 numbers"),
        ("flange", np.degrees(PANDA.ready_rad), "in radians"),
        ("pose_topic", PANDA.ready_rad, r"set tool\.\*"),
    ],
)
def test_joints_that_give_no_pose_are_refused(frame, joints, cause):
    predictor = Predictor(replace(OPEN_LOOP, robot_frame=frame))
    with pytest.raises(SettingError, match=cause):
        predictor.add_robot(0.0, joints=joints)
