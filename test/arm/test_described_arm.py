"""An arm from its URDF: against MuJoCo's own reader, and with files that are odd or wrong."""

from xml.etree import ElementTree

import numpy as np
import pytest
import trimesh

from prb_net_ros.arm.described_arm import described_arm
from prb_net_ros.arm.described_shapes import described_shapes
from prb_net_ros.arm.franka import PANDA
from prb_net_ros.arm.kinematics import LinkFrames
from prb_net_ros.arm.rigid_body import mass_matrix
from prb_net_ros.common.errors import DescriptionError, SettingError
from prb_net_ros.geometry import poses
from prb_net_ros.planning.clearance.body import Body
from prb_net_ros.planning.clearance.limit import ClearanceLimit
from prb_net_ros.planning.clearance.scene import Scene
from prb_net_ros.planning.safety.rig_limits import arm_and_limits
from prb_net_ros.planning.swing import standing
from prb_net_ros.settings import Rig
from support.described import ARM, NAMES, START_RAD, TEXT, URDF, changed, write_limits

HANGING = changed('xyz="0.1 -0.05 0.2" rpy="0 0 0.2"', 'xyz="0 0 2" rpy="3.1 0.4 0.2"')
BOX = '<box size="0.3 0.07 0.07"/>'
ENTITIES = "".join(f'<!ENTITY e{k + 1} "{f"&e{k};" * 10}">' for k in range(12))


def branch(name, parent):
    joint = f'<joint name="{name}" type="fixed"><parent link="{parent}"/><child link="{name}"/>'
    return f'<link name="{name}"/>{joint}</joint></robot>'


@pytest.mark.parametrize("text", [TEXT, HANGING], ids=["upright", "hanging"])
def test_kinematics_and_inertia_are_mujocos(text):
    mujoco = pytest.importorskip("mujoco", reason="needs MuJoCo")
    options = '<mujoco><compiler fusestatic="false"/></mujoco></robot>'
    model = mujoco.MjModel.from_xml_string(text.replace("</robot>", options))
    data = mujoco.MjData(model)
    arm = described_arm(text)
    assert arm.joint_names() == NAMES
    dofs = [model.joint(name).dofadr[0] for name in NAMES]
    for joints_rad in np.random.default_rng(0).uniform(-3, 3, (10, 6)):
        data.qpos[dofs] = joints_rad
        mujoco.mj_forward(model, data)
        frames = LinkFrames.of(arm, joints_rad)
        assert np.allclose(arm.flange_pose(joints_rad)[:3], data.body("tool0").xpos, atol=1e-9)
        assert np.allclose(frames.on_flange()[1].ravel(), data.body("tool0").xmat, atol=1e-9)
        columns = np.zeros((6, model.nv))
        for column, unit in zip(columns, np.eye(model.nv)[dofs], strict=True):
            mujoco.mj_mulM(model, data, column, unit)
        assert np.allclose(mass_matrix(frames), columns[:, dofs], atol=1e-6)


def test_joints_go_by_their_whole_names_in_any_order():
    names = ["grip", "left_pan", *NAMES[::-1]]
    assert [names[index] for index in ARM.indices(names, "unused_")] == NAMES


@pytest.mark.parametrize(
    ("text", "flange", "said"),
    [
        (changed("</robot>", '<xacro:arm xmlns:xacro="wiki/xacro"/></robot>'), "", "xacro FILE"),
        (changed("</robot>", "<xacro:arm/></robot>"), "", "xacro FILE"),
        (changed('"elbow" type="revolute"', '"elbow" type="prismatic"'), "", "elbow is a pris"),
        (changed("<dynamics", '<mimic joint="pan"/><dynamics'), "", "lift is a mimic"),
        (changed("tool0", "end", "</robot>", branch("camera", "plate")), "", "flange.*camera"),
        (changed("<robot ", f'<!DOCTYPE r [<!ENTITY e0 "a">{ENTITIES}]><robot '), "", "entities"),
        (TEXT, "cuff", "has 4 joints"),
        (TEXT, "tool", "its links are .*tool0"),
        (TEXT[:900], "", "not XML"),
        ("<sdf/>", "", "no URDF"),
        (changed('xyz="0.36 0 0"', 'xyz="360 0 0"'), "", "roll.*not in metres"),
        (changed('xyz="0.36 0 0"', 'xyz="0,36 0 0"'), "", "joint roll"),
        (changed('xyz="0 2 0"', 'xyz="0 0 0"'), "", "lift.*no direction"),
        (changed('lower="-2.9" upper="2.9"', ""), "", "elbow has no range"),
        (changed('value="2.5"', 'value="nan"'), "", "link fore"),
        (changed('<parent link="foot"/>', '<parent link="fore"/>'), "", "loop"),
        (changed('"roll"', '"pan"'), "", "repeated name"),
        (changed('<link name="tool0"/>', ""), "", "no link 'tool0'"),
        ("missing.urdf", "", "robot.description: missing.urdf"),
    ],
    ids=lambda value: value[-16:],
)  # fmt: skip
def test_a_description_that_is_no_arm_is_refused_with_its_cause(text, flange, said):
    with pytest.raises(DescriptionError, match=said):
        described_arm(text, flange)


def test_without_tool0_the_only_end_is_the_flange():
    xml = ElementTree.fromstring(changed("tool0", "end"))
    for element in xml.findall("*[@name='grip']") + xml.findall("*[@name='finger']"):
        xml.remove(element)
    assert described_arm(ElementTree.tostring(xml, encoding="unicode")).description.flange == "end"


def test_motions_are_refused_until_each_joint_has_an_acceleration(tmp_path):
    with pytest.raises(SettingError, match=r"acceleration limit of pan.*robot.limits"):
        arm_and_limits(Rig(robot_description=URDF), None)
    rig = Rig(robot_description=URDF, robot_limits=write_limits(tmp_path, NAMES[:-1]))
    with pytest.raises(SettingError, match="acceleration limit of twist"):
        arm_and_limits(rig, None)
    write_limits(tmp_path)
    arm, _ = arm_and_limits(rig, None)
    assert arm.speed_rad_s.tolist() == [2, 2, 2.5, 3, 3, 3.5]
    assert (arm.acceleration_rad_s2 == 6).all()
    assert np.isinf([*arm.jerk_rad_s3, *arm.flange_speed]).all()


def seven_joints(prefix):
    text = '<robot name="seven"><link name="l0"/>'
    for k in range(1, 8):
        text += (
            f'<link name="l{k}"/><joint name="{prefix}joint{k}" type="continuous">'
            f'<parent link="l{k - 1}"/><child link="l{k}"/><origin xyz="0 0.1 0"/></joint>'
        )
    return f"{text}</robot>"


def test_a_published_description_overrules_only_a_guess():
    guessed = Rig().with_published(seven_joints(""))
    assert guessed.arm_of("").name == "seven"
    assert guessed.arm_warning("") is None
    assert Rig().with_published(seven_joints("panda_")).arm is PANDA
    assert Rig(robot_arm="panda").with_published(seven_joints("")).arm is PANDA
    assert Rig().with_published('<robot><link name="cart"/></robot>').arm is PANDA


def clearances(text, joints_rad, floor_m=None):
    arm = described_arm(text)
    body = Body.of(arm, "auto", poses.IDENTITY, poses.IDENTITY)
    return ClearanceLimit(Scene().with_floor(floor_m), body).of_arm(standing(joints_rad), 0.0)


def test_the_body_touches_itself_and_a_finger_counts_wherever_it_may_be():
    assert "does not touch itself" in str(clearances(TEXT, START_RAD))
    assert clearances(TEXT, np.array([0, 0, -1.65, 0, 0, 0])).touches
    (finger,) = [each for each in described_shapes(ARM.description).shapes if "finger" in each.name]
    assert np.ptp(finger.bounds_m, axis=0) == pytest.approx([0.06, 0.05, 0.01], abs=1e-5)


def test_a_floor_under_a_raised_base_is_checked():
    found = clearances(TEXT, np.array([0, 1.9, -0.4, 0, 0, 0]), floor_m=0.1)
    assert "floor" in str(found)
    assert found.touches


@pytest.mark.parametrize(
    "address", ["kit/fore.stl", "package://kit/fore.obj", "file://{}/kit/fore.dae"]
)
def test_a_mesh_in_millimetres_is_the_box_that_it_holds(tmp_path, address):
    (tmp_path / "kit").mkdir()
    trimesh.creation.box([300, 70, 70]).export(tmp_path / "kit" / address.rpartition("/")[2])
    mesh = f'<mesh filename="{address.format(tmp_path)}" scale="0.001 0.001 0.001"/>'
    (tmp_path / "arm.urdf").write_text(changed(BOX, mesh))
    from_file = described_arm(str(tmp_path / "arm.urdf")).description
    expected = described_shapes(ARM.description).shapes
    for description in from_file, described_arm(from_file.portable_text()).description:
        shapes, left_out = described_shapes(description)
        assert not left_out
        assert np.allclose([each.bounds_m for each in shapes], [each.bounds_m for each in expected])


@pytest.mark.parametrize(
    ("geometry", "said"),
    [
        ('<mesh filename="package://none/fore.stl"/>', "none/fore.stl' was not found"),
        (f'<mesh filename="{URDF}"/>', "no mesh that can be read"),
        ('<capsule radius="0.1" length="0.2"/>', "capsule"),
        ('<box size="300 70 70"/>', "millimetres"),
        ('<box size="0.3 0 0.07"/>', "no volume"),
    ],
)
def test_a_link_whose_shape_cannot_be_read_is_named_and_not_called_clear(geometry, said):
    found = clearances(changed(BOX, geometry), START_RAD)
    (warning,) = found.warnings
    assert "NOT checked for contacts: fore" in warning
    assert said in warning
    assert "NOT checked" in str(found)
    assert "not touch" not in str(found)


def test_a_collada_file_has_a_unit_of_its_own(tmp_path):
    content = trimesh.creation.box([300, 70, 70]).export(file_type="dae").decode()
    assert "<unit" not in content
    unit = '<unit name="millimeter" meter="0.001"/></asset>'
    (tmp_path / "fore.dae").write_text(content.replace("</asset>", unit))
    arm = described_arm(changed(BOX, f'<mesh filename="{tmp_path}/fore.dae"/>'))
    (fore,) = [each for each in described_shapes(arm.description).shapes if "fore" in each.name]
    assert np.ptp(fore.bounds_m, axis=0) == pytest.approx([0.3, 0.07, 0.07])


def test_only_a_continuous_joint_is_unwrapped():
    turned_rad = ARM.nearest_turn_rad(np.full(6, -3.1), np.full(6, 3.1))
    assert turned_rad == pytest.approx([-3.1] * 5 + [2 * np.pi - 3.1])
