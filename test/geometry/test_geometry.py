import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from prb_net_ros.arm.franka import PANDA
from prb_net_ros.common.errors import MessageError
from prb_net_ros.geometry import euler, poses, rotations
from prb_net_ros.geometry.motion import Motion
from prb_net_ros.geometry.mounted import MountedMotion
from support.data import SOURCES, foam_from

turns = st.tuples(*[st.sampled_from([0, 1e-9, np.pi]) | st.floats(-3, 3)] * 3).map(
    Rotation.from_rotvec
)
TIME_S = np.arange(0, 1, 0.001)


def wobble(home):
    waves = np.sin(np.outer(TIME_S, [2, 3, 5, 4, 6, 7])) * 0.3
    xyzw = rotations.continuous((Rotation.from_rotvec(waves[:, 3:]) * home).as_quat())
    return Motion.through(TIME_S, np.hstack([waves[:, :3], xyzw]))


def slope(values):
    return (values[2:] - values[:-2]) / 0.002


@given(turns, turns)
def test_rotations_agree_with_scipy(a, b):
    for product in (
        rotations.multiply(a.as_quat(), b.as_quat()),
        poses.multiply(a.as_quat(), b.as_quat()),
    ):
        np.testing.assert_allclose(
            rotations.to_matrix(np.array(product)), (a * b).as_matrix(), atol=1e-12
        )
    apart_rad = poses.angle_between(a.as_quat(), -1.05 * b.as_quat())
    assert apart_rad == pytest.approx((a * b.inv()).magnitude(), abs=1e-7)
    matrix = np.eye(4)
    matrix[:3, :3], matrix[:3, 3] = a.as_matrix(), [1, 2, 3]
    pose = poses.from_column_major(matrix.ravel(order="F"))
    for xyzw in (
        rotations.to_quaternion(a.as_matrix()),
        pose[3:],
        poses.exp(poses.log(-a.as_quat())),
    ):
        assert abs(np.dot(xyzw, a.as_quat())) == pytest.approx(1, abs=1e-12)
    np.testing.assert_allclose(
        poses.apply(pose, (4, 5, 6)), (matrix @ [4, 5, 6, 1])[:3], atol=1e-12
    )
    np.testing.assert_allclose(poses.compose(pose, poses.inverse(pose)), poses.IDENTITY, atol=1e-12)


def test_an_attached_frame_moves_as_finite_differences_say():
    motion = wobble(Rotation.identity()).attach((0.1, -0.2, 0.3, 0.5, 0.5, 0.5, 0.5))
    turned = Rotation.from_matrix(motion.rotation[2:] @ motion.rotation[:-2].swapaxes(1, 2))
    np.testing.assert_allclose(turned.as_rotvec() / 0.002, motion.angular_velocity[1:-1], atol=1e-3)
    np.testing.assert_allclose(slope(motion.position), motion.velocity[1:-1], atol=1e-3)
    np.testing.assert_allclose(slope(motion.velocity), motion.acceleration[1:-1], atol=1e-2)
    np.testing.assert_allclose(
        slope(motion.angular_velocity), motion.angular_acceleration[1:-1], atol=1e-2
    )


def test_euler_columns_are_derivatives_of_the_angles():
    motion = wobble(Rotation.from_euler("ZYX", [3, -0.4, 3]))
    columns = euler.from_motion(motion)
    np.testing.assert_allclose(
        Rotation.from_euler("ZYX", columns[:, 3:6]).as_matrix(), motion.rotation, atol=1e-12
    )
    np.testing.assert_allclose(slope(columns[:, 3:6]), columns[1:-1, 9:12], atol=1e-3)
    np.testing.assert_allclose(slope(columns[:, 9:12]), columns[1:-1, 15:], atol=2e-2)


@pytest.mark.parametrize("pitch_rad", [0.3, np.pi / 2, -np.pi / 2])
def test_euler_columns_keep_the_motion_even_straight_down(pitch_rad):
    motion = wobble(Rotation.from_euler("y", pitch_rad))
    back = euler.to_motion(euler.from_motion(motion))
    for name, values in vars(motion).items():
        np.testing.assert_allclose(getattr(back, name), values, atol=1e-3)


@pytest.mark.parametrize("source", SOURCES)
def test_recorded_spatial_acceleration_becomes_the_plain_derivative(source):
    base = foam_from(source, 7).base
    assert abs(np.gradient(base.velocity, 0.004, axis=0) - base.acceleration).max() < 0.03


def test_panda_kinematics_match_the_documented_poses():
    zero, ready = PANDA.flange_poses(np.array([[0] * 7, [0, -1, 0, -3, 0, 2, 1]]) * np.pi / 4)
    np.testing.assert_allclose(
        [zero[:3], ready[:3]], [[0.088, 0, 0.926], [0.306891, 0, 0.590282]], atol=1e-6
    )
    np.testing.assert_allclose(rotations.to_matrix(zero[3:]), np.diag([1, -1, -1]), atol=1e-12)


@given(st.tuples(*[st.floats(-3, 3)] * 7))
def test_panda_kinematics_match_a_product_of_matrices(joints):
    a, d = [0, 0, 0, 0.0825, -0.0825, 0, 0.088, 0], [0.333, 0, 0.316, 0, 0.384, 0, 0, 0.107]
    position, turn = np.zeros(3), Rotation.identity()
    for k, (alpha, q) in enumerate(zip([0, -1, 1, 1, -1, 1, 1, 0], [*joints, 0], strict=True)):
        turn = turn * Rotation.from_euler("x", alpha * np.pi / 2)
        position, turn = position + turn.apply([a[k], 0, d[k]]), turn * Rotation.from_euler("z", q)
    pose = PANDA.flange_pose(joints)
    np.testing.assert_allclose(pose[:3], position, atol=1e-12)
    assert abs(np.dot(pose[3:], turn.as_quat())) == pytest.approx(1)


def test_joints_are_found_by_name():
    left, right = ([f"{side}_joint{k}" for k in range(7, 0, -1)] for side in ("left", "right"))
    assert PANDA.indices(["left_finger_joint1", *left]) == [7, 6, 5, 4, 3, 2, 1]
    assert PANDA.indices(left + right, "right")[0] == 13
    with pytest.raises(MessageError, match="several arms"):
        PANDA.indices(left + right)
    assert PANDA.indices(left[1:]) is None
    assert PANDA.has_a_joint_among(left[1:])
    assert not PANDA.has_a_joint_among(["left_finger_joint1"])
    assert not PANDA.has_a_joint_among(left, "right")


def test_the_quick_mounted_motion_equals_the_plain_one():
    rng = np.random.default_rng(0)
    curve, mount = rng.normal(size=(3, 5, 2, 7)), (0.1, -0.2, 0.3, 0.5, 0.1, -0.7, 0.5)
    quick = MountedMotion(curve, mount)
    for name, values in vars(Motion.from_curve(curve).attach(mount)).items():
        np.testing.assert_allclose(getattr(quick, name), values, atol=1e-9)
        np.testing.assert_allclose(getattr(quick[2], name), values[2], atol=1e-9)
