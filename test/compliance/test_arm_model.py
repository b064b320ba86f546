"""The model of an arm that gives way, against MuJoCo's dynamics."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from benchmarks import real_arm, real_soft_arm
from benchmarks import soft_arm_trials as trials
from benchmarks.scenarios import HOME, Move, announced
from prb_net_ros import Plan, Predictor, Settings
from prb_net_ros.arm import rigid_body
from prb_net_ros.arm.franka import PANDA
from prb_net_ros.arm.kinematics import LinkFrames
from prb_net_ros.common.errors import SettingError
from prb_net_ros.compliance.gains import SOFT, STIFF
from prb_net_ros.compliance.loaded_arm import LoadedArm, joint_errors
from prb_net_ros.geometry import poses
from prb_net_ros.geometry.motion import STEP_S
from prb_net_ros.sim import dynamic_arm
from support.networks import aluminium

ROD = "aluminium"
MOUNT = trials.RODS[ROD].mount()


@pytest.mark.parametrize("seed", range(4))
def test_the_mass_matrix_and_the_torques_are_mujocos(seed):
    mujoco = pytest.importorskip("mujoco", reason="needs MuJoCo")
    model = mujoco.MjModel.from_xml_string(dynamic_arm.arm_xml(None, MOUNT))
    data = mujoco.MjData(model)
    angles, rates, accelerations = np.random.default_rng(seed).uniform(-2, 2, (3, 7))
    data.qpos[:] = angles
    data.qvel[:] = rates
    mujoco.mj_forward(model, data)
    inertial = np.empty(7)
    mujoco.mj_mulM(model, data, inertial, accelerations)

    frames = LinkFrames.of(PANDA, angles)
    np.testing.assert_allclose(rigid_body.mass_matrix(frames) @ accelerations, inertial, atol=2e-3)
    torques = rigid_body.link_torques_n_m(frames, frames.motions(rates, accelerations))
    torques += PANDA.armature_kg_m2 * accelerations
    torques += rigid_body.weight_torques_n_m(frames, model.opt.gravity)
    np.testing.assert_allclose(torques, inertial + data.qfrc_bias, atol=0.02)


def test_the_pose_jacobian_predicts_a_small_step():
    tool = (0.1, 0.0, 0.2, 0.0, 0.6, 0.0, 0.8)
    step_rad = 1e-4 * np.arange(7)
    before, after = (poses.compose(PANDA.flange_pose(q), tool) for q in (HOME, HOME + step_rad))
    predicted = step_rad @ PANDA.pose_jacobians(HOME, tool)
    np.testing.assert_allclose(predicted, np.subtract(after, before), atol=1e-6)


def short_session(gains):
    return trials.session(ROD, gains, seed=2, count=3)


def test_the_joints_error_is_predicted_from_the_command_alone():
    session = short_session(SOFT)
    arm = LoadedArm.of(trials.settings_for(ROD, SOFT), aluminium(), PANDA, MOUNT)
    rows = slice(400, 1400, 10)
    command = np.array([session.command_rad, np.gradient(session.command_rad, 0.004, axis=0)])
    states = arm.run(command[:, rows, None], 0.04, arm.resting_state(HOME))
    true_rad = (session.run.joints_rad - session.command_rad)[rows]
    missed_rad = joint_errors(states)[0, :, 0] - true_rad
    assert np.linalg.norm(missed_rad) < 0.3 * np.linalg.norm(true_rad)


@cache
def scores(arm, gains, how="whole", mass_factor=1.0):
    settings = trials.settings_for(ROD, gains, mass_factor)
    predictor = Predictor(settings, aluminium())
    return trials.score(short_session(arm), settings, None, how, predictor), predictor


@pytest.mark.parametrize("how", ["whole", "timed", "goal", "announced"])
def test_with_its_gains_a_soft_arm_is_forecast_well(how):
    found, predictor = scores(SOFT, SOFT, how)
    found = found.where(found.is_planned)
    assert len(found.times_s) > 25
    assert found.rms_m < 0.7 * scores(SOFT, None)[0].rms_m
    assert "plan.dropped" not in predictor.status().fault_counts


def clamp_errors_m(how):
    """Return the clamp's error at a lead of 1 s, 0.3 s into each move."""
    session = short_session(SOFT)
    predictor = Predictor(trials.settings_for(ROD, SOFT), aluminium())
    calls = trials.events(session, how)
    scored_rows = [round((start_s + 0.3) / STEP_S) for start_s in session.starts_s]
    errors_m = []
    for row, joints_rad in enumerate(session.run.joints_rad[: scored_rows[-1] + 1]):
        predictor.add_robot(row * STEP_S, PANDA.flange_pose(joints_rad), joints=joints_rad)
        predictor.add_tip(row * STEP_S, session.run.tips_m[row])
        while calls and calls[0][0] <= row * STEP_S:
            _, method, argument = calls.pop(0)
            getattr(predictor, method)(argument)
        if row in scored_rows:
            true_m = session.run.shapes_m[row + trials.HORIZON_ROWS, 0]
            errors_m.append(np.linalg.norm(predictor.forecast().shape()[-1, 0] - true_m))
    return np.array(errors_m)


@pytest.mark.slow
def test_a_plan_that_is_found_from_motion_is_nearly_as_good_as_one_with_a_goal():
    assert clamp_errors_m("announced").max() < 2 * clamp_errors_m("goal").max()


@pytest.mark.parametrize(("gain_factor", "mass_factor"), [(0.7, 1), (1.3, 1), (1, 0.7), (1, 1.3)])
def test_a_model_that_is_30_percent_off_is_better_than_none(gain_factor, mass_factor):
    found = scores(SOFT, trials.scaled(SOFT, gain_factor), mass_factor=mass_factor)[0]
    assert found.rms_m < scores(SOFT, None)[0].rms_m


@pytest.mark.parametrize("arm", [SOFT, STIFF])
def test_tracking_error_is_not_read_as_a_change_of_pace(arm):
    found, predictor = scores(arm, None)
    assert found.is_planned.all()
    assert predictor.status().source_in_words == "following the plan"


def test_a_missing_parameter_is_named():
    def texts(*arguments):
        found = scores(*arguments)[1].findings()
        return [finding.text for finding in found if finding.source == "plan"]

    assert "set robot.stiffness, robot.damping and rod.mass" in texts(SOFT, None)[0]
    assert "rod.mass is not" in texts(SOFT, SOFT, "whole", 0.0)[0]
    assert not texts(STIFF, None)
    assert not texts(SOFT, SOFT)


def test_renewing_the_tracking_error_is_spread_over_several_samples(monkeypatch):
    predictor = Predictor(replace(trials.settings_for(ROD, SOFT), tip_source="none"), aluminium())
    move = Move(HOME, HOME + 0.4, 0.3, 1.0)
    rows = {"steps_along": [], "forces_along": []}
    row = 0

    def noting_the_row(name, method):
        def noted(*arguments):
            rows[name].append(row)
            return method(*arguments)

        return noted

    for name in rows:
        monkeypatch.setattr(LoadedArm, name, noting_the_row(name, getattr(LoadedArm, name)))
    times_s = np.arange(400) * 0.004
    for row, joints_rad in enumerate(move(times_s - 0.5)):
        predictor.add_robot(times_s[row], PANDA.flange_pose(joints_rad), joints=joints_rad)
        if row == 120:
            predictor.set_plan(move.plan(0.5))
        if row > 120:
            predictor.forecast()

    # Only the new plan is predicted at once, and no forecast has to predict for itself.
    assert set(rows["steps_along"]) & set(rows["forces_along"]) == {120}
    assert 5 <= len(set(rows["forces_along"])) <= 8


def test_a_batch_agrees_with_its_single_plans():
    predictor = scores(SOFT, SOFT)[1]
    here_rad = short_session(SOFT).command_rad[-1]
    goals_rad = here_rad + np.random.default_rng(0).normal(0, 0.05, (12, 2, 7))
    batch_m = predictor.forecast(Plan.joints([0.5, 1.0], goals_rad)).position
    for goals, tips_m in zip(goals_rad[:3], batch_m, strict=False):
        single_m = predictor.forecast(Plan.joints([0.5, 1.0], goals)).position
        np.testing.assert_allclose(tips_m, single_m, atol=0.004)


@pytest.mark.parametrize("has_status", [False, True])
def test_a_plan_that_is_run_at_a_tenth_of_its_speed_does_no_harm(has_status):
    move = Move(HOME, HOME + 0.5, 2.0, 20.0)
    scenario = announced([move], lambda t: move(t / 10), 10 * move.end_s, status=[2.0] * has_status)
    assert scenario.run().rms_m < 1.3 * scenario.run(plans=False).rms_m


@pytest.mark.parametrize(
    "variant", [{}, {"has_rates": False}, {"plan_step_rows": 3}, {"has_velocities": True}], ids=str
)
def test_its_gains_cut_a_real_soft_arms_error_to_a_third(variant):
    assert real_soft_arm.pooled_ratio("set", **variant) < 0.35


@pytest.mark.parametrize("first_row", [25, 65])
def test_a_plan_is_kept_if_it_is_set_while_a_very_soft_arm_is_far_from_it(first_row):
    run = list(real_soft_arm.runs())[1]
    from_the_start_m = real_soft_arm.flange_errors_m(run, True, "set")
    set_late_m = real_soft_arm.flange_errors_m(run, True, "set", first_row=first_row)
    assert real_soft_arm.rms(set_late_m) < 1.2 * real_soft_arm.rms(from_the_start_m)


def test_an_arm_without_damping_never_forgets_its_state():
    settings = trials.settings_for(ROD, SOFT._replace(damping=(0, *SOFT.damping[1:])))
    assert LoadedArm.of(settings, aluminium(), PANDA, MOUNT).decay_time_s == np.inf


def test_retiming_for_a_soft_arm_keeps_its_promise():
    plan = next(trials.moves_to_retime(ROD))
    found = trials.retimed(ROD, trials.settings_for(ROD, SOFT), aluminium(), plan)
    assert found.before_m > 6 * found.after_m
    assert found.after_m < 2 * found.promised_m + 0.003


@pytest.mark.parametrize(
    "stiffness",
    [[600] * 6, [600] * 8, [-1] + [600] * 6, [np.nan] * 7, [np.inf] * 7, [0] + [600] * 6, 600, "a"],
)
def test_gains_that_no_arm_has_are_refused(stiffness):
    with pytest.raises(SettingError, match=r"robot\.stiffness must be a number for each joint"):
        Settings(robot_stiffness=stiffness, robot_damping=SOFT.damping)


def test_half_of_the_gains_is_refused():
    with pytest.raises(SettingError, match="must be given together"):
        Settings(robot_stiffness=SOFT.stiffness)


@pytest.mark.slow
def test_a_real_pandas_flange_is_predicted_no_worse_than_by_its_command():
    model = real_arm.strip_model()
    errors = [real_arm.errors_before_and_after(path, model) for path in real_arm.held_out_logs()]
    before, after = np.sqrt(np.mean(np.square(errors), (0, 3)))
    assert (after < before).all()
