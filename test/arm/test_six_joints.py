"""A new arm is one entry: a made-up one of six joints is forecast, retimed and placed."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from benchmarks.scenarios import Move
from prb_net_ros import Plan, PlanError, Predictor, Settings
from prb_net_ros.arm import rigid_body
from prb_net_ros.arm.franka import PANDA
from prb_net_ros.arm.kinematics import LinkFrames
from prb_net_ros.common.errors import SettingError
from prb_net_ros.evaluation.benchmarks.mujoco_chain import ALUMINIUM
from prb_net_ros.geometry.motion import STEP_S, Motion
from prb_net_ros.messages.decoder import Decoder
from prb_net_ros.messages.goals import format_goal, read_goal
from prb_net_ros.planning.excitation import excite, moves_and_pauses, with_rests
from prb_net_ros.planning.placing import place
from prb_net_ros.planning.problem import RetimingProblem
from prb_net_ros.planning.retiming.retime import retime
from prb_net_ros.planning.swing import rms_swing_m
from support import mujoco_rods
from support.goals import assert_safe, assert_within_limits, spline
from support.networks import aluminium
from support.six_joints import MOUNT, READY, SIX, mujoco_xml

pytestmark = pytest.mark.usefixtures("six_joints")
MOVE = Move(READY, READY + np.array([0.5, 0.15, -0.1, 0.2, 0.1, -0.2]), 0.5, 1.5)
GAINS = {
    "robot_stiffness": [900, 900, 600, 200, 200, 100],
    "robot_damping": [40, 40, 30, 10, 10, 5],
    "rod_mass": ALUMINIUM.mass_kg,
}


def settings(**more):
    return Settings(robot_arm="six", mount_translation=MOUNT[:3], mount_rotation=MOUNT[3:], **more)


def true_tips_m(joints_rad):
    flange = Motion.through(STEP_S * np.arange(len(joints_rad)), SIX.flange_poses(joints_rad))
    return mujoco_rods.simulate(ALUMINIUM, flange.attach(MOUNT)).tip[:, :3]


def tips_after_m(plan):
    end_s = plan.times_s[-1]
    times_s = np.arange(0, end_s + 2, STEP_S)
    return true_tips_m(spline(plan)(np.minimum(times_s, end_s)))[times_s > end_s]


@pytest.mark.parametrize("seed", range(4))
def test_its_kinematics_and_dynamics_are_mujocos(seed):
    mujoco = pytest.importorskip("mujoco", reason="needs MuJoCo")
    model = mujoco.MjModel.from_xml_string(mujoco_xml())
    data = mujoco.MjData(model)
    angles, rates, accelerations = np.random.default_rng(seed).uniform(-3, 3, (3, 6))
    data.qpos[:] = angles
    data.qvel[:] = rates
    mujoco.mj_forward(model, data)
    inertial = np.empty(6)
    mujoco.mj_mulM(model, data, inertial, accelerations)

    frames = LinkFrames.of(SIX, angles)
    flange_m, rotation = frames.on_flange()
    np.testing.assert_allclose(flange_m, data.site_xpos[0], atol=1e-12)
    np.testing.assert_allclose(rotation.ravel(), data.site_xmat[0], atol=1e-12)
    np.testing.assert_allclose(rigid_body.mass_matrix(frames) @ accelerations, inertial, atol=1e-5)
    torques = rigid_body.link_torques_n_m(frames, frames.motions(rates, 0 * rates))
    torques += rigid_body.weight_torques_n_m(frames, model.opt.gravity)
    np.testing.assert_allclose(torques, data.qfrc_bias, atol=1e-5)


@pytest.mark.parametrize("arm", [SIX, PANDA], ids=lambda arm: arm.name)
def test_the_fast_flange_is_the_plain_one(arm):
    angles_rad = np.random.default_rng(0).uniform(-6, 6, (3, 900, arm.joint_count))
    flange_m, rotations = LinkFrames.of(arm, angles_rad).on_flange()
    poses = arm.flange_poses(angles_rad)
    np.testing.assert_allclose(poses[..., :3], flange_m, atol=1e-12)
    fast = Rotation.from_quat(poses[..., 3:].reshape(-1, 4)).as_matrix()
    np.testing.assert_allclose(fast, rotations.reshape(-1, 3, 3), atol=1e-12)
    np.testing.assert_allclose(arm.flange_pose(angles_rad[1, 5]), poses[1, 5], atol=1e-12)


@pytest.mark.parametrize("arm", [SIX, PANDA], ids=lambda arm: arm.name)
def test_the_flange_s_curve_has_the_derivatives_of_its_poses(arm):
    joints = np.random.default_rng(0).uniform(-2, 2, (3, 2, 900, arm.joint_count))
    step_s = 1e-4
    before, now, after = (
        arm.flange_poses(joints[0] + time_s * joints[1] + time_s**2 / 2 * joints[2])
        for time_s in (-step_s, 0, step_s)
    )
    expected = [now, (after - before) / (2 * step_s), (before - 2 * now + after) / step_s**2]
    np.testing.assert_allclose(arm.flange_curve(joints), expected, atol=1e-5)


@pytest.mark.parametrize("tell", ["set_plan", "expect_plan"])
def test_its_tip_is_forecast_from_a_joint_plan(tell):
    times_s = np.arange(0, 4, STEP_S)
    joints_rad = MOVE(times_s - 1)
    tips_m = true_tips_m(joints_rad)
    predictor = Predictor(settings(), aluminium())
    errors_m = []
    for row, pose in enumerate(SIX.flange_poses(joints_rad)[:600]):
        predictor.add_robot(times_s[row], pose, joints=joints_rad[row])
        predictor.add_tip(times_s[row], tips_m[row])
        if row == 200:
            getattr(predictor, tell)(MOVE.plan(1.0))
        if row > 350 and row % 25 == 0:
            errors_m.append(predictor.forecast().position - tips_m[row : row + 251])
    assert np.linalg.norm(errors_m, axis=2).max() < 0.02


def standing_predictor(**more):
    predictor = Predictor(settings(tip_source="none", **more), aluminium())
    for row in range(50):
        predictor.add_robot(row * STEP_S, SIX.flange_pose(READY), joints=READY)
    return predictor


@pytest.mark.parametrize("gains", [{}, GAINS], ids=["exact", "gives way"])
def test_its_batches_and_sensitivities_agree_with_single_plans(gains):
    predictor = standing_predictor(**gains)
    # Every joint moves, since dry friction has no derivative while one sticks.
    moving_rad = READY + np.array([[0.1], [0.2]])
    goals_rad = moving_rad + np.random.default_rng(0).normal(0, 0.003, (8, 2, 6))
    batch_m = predictor.forecast(Plan.joints([0.5, 1.0], goals_rad)).position
    first = Plan.joints([0.5, 1.0], goals_rad[0])
    np.testing.assert_allclose(batch_m[0], predictor.forecast(first).position, atol=0.002)
    slopes = predictor.sensitivity(first)
    predicted_m = np.einsum("rxwj,wj->rx", slopes, goals_rad[1] - goals_rad[0])
    np.testing.assert_allclose(predicted_m, batch_m[1] - batch_m[0], atol=0.002)


def test_retiming_calms_its_rod():
    plan = MOVE.plan()
    result = retime(RetimingProblem.of(plan, settings(), aluminium()))
    assert_safe(result, plan, SIX)
    assert rms_swing_m(tips_after_m(result)) < rms_swing_m(tips_after_m(plan)) / 10


@pytest.mark.slow
def test_it_is_retimed_with_gains_too():
    result = standing_predictor(**GAINS).retime(MOVE.plan())
    assert_safe(result, MOVE.plan(), SIX)
    assert result.swing_after_m < result.swing_before_m / 5


@pytest.mark.slow
def test_its_tip_is_placed():
    point_m = true_tips_m(np.tile(MOVE.goal, (5, 1)))[0]
    result = place(point_m, READY, settings(), aluminium())
    assert np.linalg.norm(tips_after_m(result).mean(0) - point_m) < 0.02


def test_its_takes_are_written_and_read_back_by_name(tmp_path):
    motions = (
        with_rests(excite(6, 0.3, 0.01, sweep_rad=0.3, arm=SIX), 1, 0.5),
        moves_and_pauses(8, 0.2, 0.01, arm=SIX),
    )
    for motion in motions:
        (tmp_path / "goal.yaml").write_text(motion.as_goal(SIX.joint_names(), 0.1))
        plan = read_goal(tmp_path / "goal.yaml", settings()).plan
        assert_within_limits(plan, SIX)

    backwards = Plan.joints([0, 1], [READY[::-1], READY[::-1]])
    (tmp_path / "goal.yaml").write_text(format_goal(SIX.joint_names()[::-1], backwards))
    np.testing.assert_allclose(
        read_goal(tmp_path / "goal.yaml", settings()).plan.values[0, 0], READY
    )


def test_its_joint_states_are_decoded():
    message = SimpleNamespace(
        header=SimpleNamespace(stamp=SimpleNamespace(sec=1, nanosec=0)),
        name=SIX.joint_names()[::-1],
        position=READY[::-1],
        velocity=[],
        effort=[],
    )
    sample = Decoder("robot", "sensor_msgs/msg/JointState", settings(), lambda _: message, None)(
        b""
    )
    assert sample.joints == (*READY, *np.zeros(6))
    assert sample.pose == SIX.flange_pose(READY)


def test_another_arms_joints_are_refused():
    predictor = standing_predictor()
    seven = Plan.joints([0, 1], [PANDA.ready_rad, PANDA.ready_rad])
    for use in (predictor.forecast, predictor.retime, predictor.set_plan):
        with pytest.raises(PlanError, match="7 joints, but the six has 6"):
            use(seven)
    with pytest.raises(SettingError, match="must have 6 or 12 numbers"):
        predictor.add_robot(1.0, SIX.flange_pose(READY), joints=PANDA.ready_rad)
    with pytest.raises(SettingError, match="the six has 6, not 7"):
        settings(robot_stiffness=[600] * 7, robot_damping=[30] * 7)
