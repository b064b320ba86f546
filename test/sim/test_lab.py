"""The simulated lab has the habits of a real one."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from prb_net_ros import PlanError, Settings
from prb_net_ros.arm.franka import PANDA
from prb_net_ros.compliance.gains import SOFT, STIFF
from prb_net_ros.compliance.loaded_arm import LoadedArm
from prb_net_ros.geometry import poses
from prb_net_ros.recordings.rod_file import read_rod
from prb_net_ros.sim import lab as sim
from prb_net_ros.sim.controller import Ending, Limits, TrajectoryController, read_waypoints
from support.data import READY_RAD
from support.goals import one_joint, random_goal, spline
from support.networks import aluminium
from support.simulated_lab import lab_at_rest, readings, start, tips_m, waypoints_of

READY = np.array(READY_RAD)
STILL = np.zeros(7)
MOVE = one_joint(1, (0, 0), (1.5, 0.5))


@pytest.mark.parametrize("seed", range(8))
def test_the_setpoints_are_scipys_interpolation(seed):
    plan, _ = random_goal(np.random.default_rng(seed))
    plan = replace(plan, times_s=plan.times_s - plan.times_s[0])
    controller = TrajectoryController(READY)
    controller.run(waypoints_of(plan), 0.0, 0.0, np.array([READY, STILL]), Limits())
    curve = spline(plan)
    for time_s in np.arange(0.003, plan.times_s[-1], 0.037):
        assert controller.update(time_s, READY, STILL) is None
        np.testing.assert_allclose(controller.reference_rad, curve(time_s), atol=1e-9)
        np.testing.assert_allclose(controller.reference_rad_s, curve(time_s, 1), atol=1e-7)


def test_it_leads_in_from_the_measured_joints_and_succeeds_wherever_they_stand():
    controller = TrajectoryController(READY)
    sagged_rad = READY - 0.01
    late = replace(MOVE, times_s=MOVE.times_s + 1)
    controller.run(waypoints_of(late), 0.0, 0.0, np.array([sagged_rad, STILL]), Limits())
    controller.update(0.0, sagged_rad, STILL)
    np.testing.assert_allclose(controller.reference_rad, sagged_rad)
    assert controller.update(2.6, sagged_rad, STILL + 0.02) is None
    assert controller.update(2.7, sagged_rad, STILL) is Ending.SUCCEEDED
    np.testing.assert_array_equal(controller.reference_rad, MOVE.values[-1, 0])


@pytest.mark.parametrize(
    ("limits", "time_s", "ending"),
    [
        (Limits(path_rad=0.1), 1.0, Ending.PATH_TOLERANCE_VIOLATED),
        (Limits(goal_rad=0.1, late_s=0.5), 2.1, Ending.GOAL_TOLERANCE_VIOLATED),
    ],
)
def test_a_broken_tolerance_leaves_it_holding_the_measured_pose(limits, time_s, ending):
    controller = TrajectoryController(READY)
    controller.run(waypoints_of(MOVE), 0.0, 0.0, np.array([READY, STILL]), limits)
    assert controller.update(time_s, READY, STILL) is ending
    np.testing.assert_array_equal(controller.reference_rad, READY)


def trajectory(times_s=(0, 1), names="ba", last_speed=0.0, stamp_s=0, positions=(1.0, 2.0)):
    points = [
        SimpleNamespace(
            positions=positions,
            velocities=[last_speed, 0.0],
            accelerations=[],
            time_from_start=SimpleNamespace(sec=time_s, nanosec=0),
        )
        for time_s in times_s
    ]
    header = SimpleNamespace(stamp=SimpleNamespace(sec=stamp_s, nanosec=0))
    return SimpleNamespace(header=header, joint_names=list(names), points=points)


def test_joints_go_by_their_names():
    assert read_waypoints(trajectory(), "ab", 0.0)[0].derivatives.tolist() == [[2, 1], [0, 0]]


@pytest.mark.parametrize(
    ("message", "cause"),
    [
        (trajectory(times_s=()), "no points"),
        (trajectory(times_s=(1, 1)), "do not rise"),
        (trajectory(names="ac"), "not the controller's"),
        (trajectory(last_speed=5e-5), "last velocity"),
        (trajectory(stamp_s=5), "in the past"),
        (trajectory(positions=[1.0]), "1 positions for 2 joints"),
        (trajectory(positions=[1.0, np.nan]), "not finite"),
    ],
)
def test_bad_trajectories_are_rejected(message, cause):
    with pytest.raises(PlanError, match=cause):
        read_waypoints(message, "ab", now_s=10.0)


def test_in_a_reflex_the_setpoint_runs_on_and_the_arm_lunges_on_recovery():
    lab = lab_at_rest()
    start(lab, MOVE)
    tips_m(lab, 0.6)
    lab.trigger_reflex()
    last = list(readings(lab, 1.2))[-1]
    assert last.reference_rad[0] == 0.5
    assert 0.15 < last.joints_rad[0] < 0.2
    lab.recover()
    assert list(readings(lab, 0.3))[-1].joints_rad[0] > 0.45


def test_a_knock_swings_a_rod_that_was_at_rest():
    lab = lab_at_rest(gains=STIFF)
    assert np.ptp(tips_m(lab, 0.7), axis=0).max() < 1e-3
    lab.knock()
    assert np.ptp(tips_m(lab, 0.7), axis=0).max() > 0.05


def test_the_marker_is_late_and_in_a_frame_of_its_own():
    lab = lab_at_rest()
    tip_m = lab.arm.shape_m()[-1]
    lab.expose_marker()
    while (marker_m := lab.take_marker()) is None:
        lab.step()
    assert lab.time_s == pytest.approx(sim.TIP_DELAY_S)
    assert np.linalg.norm(marker_m - tip_m) > 1
    np.testing.assert_allclose(poses.apply(sim.MOCAP_IN_ROBOT, marker_m), tip_m, atol=1e-3)


@pytest.mark.parametrize("is_compensated", [False, True])
def test_the_arms_model_sags_as_the_simulation_does(is_compensated):
    lab = lab_at_rest("aluminium", is_compensated=is_compensated)
    settings = Settings(
        robot_stiffness=SOFT.stiffness,
        robot_damping=SOFT.damping,
        rod_mass=sim.beam_of(read_rod("aluminium")).mass_kg,
        rod_compensated=is_compensated,
    )
    loaded = LoadedArm.of(settings, aluminium(), PANDA, sim.MOUNT)
    friction_rad = 1.1 * PANDA.friction_n_m / loaded.stiffness_n_m_rad
    assert (abs(lab.arm.joints_rad - READY - loaded.sag_rad(READY)) < friction_rad).all()
    assert (abs(loaded.command_for(lab.arm.joints_rad) - READY) < friction_rad).all()
    assert (abs(lab.arm.joints_rad - READY).max() < 0.002) == is_compensated


def test_what_the_simulation_leaves_out_of_a_rod_file_is_named():
    assert sim.fields_left_out(read_rod("pipe")) == []
    assert "friction_ratio" in sim.fields_left_out(read_rod("foam_identified"))
