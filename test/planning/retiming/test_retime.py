"""Retimed plans: safe to send as the controller interpolates them, and calm in MuJoCo."""

from dataclasses import replace

import numpy as np
import pytest
import yaml
from scipy.interpolate import PPoly
from scipy.optimize import LinearConstraint, minimize

from prb_net_ros import Plan, PlanError, Predictor, Settings
from prb_net_ros.arm.franka import PANDA
from prb_net_ros.cli.main import run
from prb_net_ros.evaluation.benchmarks import settling
from prb_net_ros.evaluation.benchmarks.mujoco_chain import ALUMINIUM
from prb_net_ros.evaluation.benchmarks.settling import LEVEL_MOUNT, quintic_move
from prb_net_ros.messages.goals import format_goal, read_goal
from prb_net_ros.planning.problem import RetimingProblem
from prb_net_ros.planning.retiming.optimiser import constrained_least_squares
from prb_net_ros.planning.retiming.retime import Outcome, retime
from prb_net_ros.planning.swing import RodOnArm, held, joint_trajectory, settling_time_s
from prb_net_ros.settings import Rig
from prb_net_ros.settings.parameter_files import write_parameters
from support.data import READY_RAD, measured
from support.goals import MOUNT, assert_safe, retimed, spline, through
from support.networks import aluminium


@pytest.mark.parametrize(
    "name", ["joint_goal", "pose_goal", "cartesian_path", "pilz_blend", "ompl_full_speed"]
)
def test_real_moveit_goals(name):
    plan = read_goal(measured(f"moveit_goals/{name}.yaml"), Rig()).plan
    result = retimed(plan)
    assert_safe(result, plan)
    assert result.swing_after_m < result.swing_before_m / 10
    assert result.times_s[-1] < 1.5 * plan.times_s[-1]


def test_a_goal_timed_as_moveit_times_it():
    """Steps of 0.1 s with a shorter last one, and accelerations that jump, at both ends too."""
    duration_s = 1.46
    times_s = np.append(np.arange(0, duration_s, 0.1), duration_s)
    knots_s = [0, 0.45, duration_s - 0.45, duration_s]
    acceleration = PPoly([[1.875, 0.0, -1.875]], knots_s)
    direction = [1.0, 0.44, 0.38, 0.44, 0.38, 0.38, 0.38]
    offsets_rad = np.outer(acceleration.antiderivative(2)(times_s), direction)
    velocities = np.outer(acceleration.antiderivative(1)(times_s), direction)
    accelerations = np.outer(acceleration(times_s), direction)
    plan = Plan.joints(times_s, READY_RAD + offsets_rad, velocities)
    plan = plan.as_controller_runs_it(accelerations)
    result = retimed(plan)
    assert_safe(result, plan)
    assert result.swing_after_m < result.swing_before_m / 4


def test_a_curved_path_of_many_waypoints():
    times_s = np.linspace(0, 2, 400)
    angle = np.pi * (1 - np.cos(np.pi * times_s / 2))
    joints = READY_RAD + 0.1 * np.pad(np.c_[np.sin(angle), 1 - np.cos(angle)], ((0, 0), (0, 5)))
    rates = np.gradient(joints, times_s, axis=0) * (times_s % 2 > 0)[:, None]
    plan = Plan.joints(times_s, joints, rates)
    assert_safe(result := retimed(plan), plan)
    assert result.swing_after_m < result.swing_before_m / 5


def test_a_slow_plan_stays_slow_and_keeps_its_duration():
    result = retimed(plan := quintic_move(3.0))
    speeds = [abs(spline(p)(np.arange(0, 3, 0.01), 1)).max() for p in (result, plan)]
    assert result.times_s[-1] == pytest.approx(3.0)
    assert speeds[0] < 1.55 * speeds[1]


@pytest.mark.parametrize(
    ("plan", "duration_s", "outcome", "cause"),
    [
        (quintic_move(1.0), 0.1, Outcome.TOO_SHORT, "0.1 s is too short"),
        (through([0, 1], np.zeros((2, 7))), None, Outcome.NO_MOTION, "does not move"),
    ],
)
def test_the_original_comes_back_with_the_reason(plan, duration_s, outcome, cause):
    result = retimed(plan, duration_s)
    assert not result.retimed
    assert result.outcome is outcome
    assert cause in result.warnings[0]
    assert result.swing_after_m == result.swing_before_m
    np.testing.assert_array_equal(result.positions, plan.values[:, 0])


def test_a_move_beyond_the_models_training_data_is_warned_of(model):
    plan = quintic_move(3.0, (0, 0, 0, 0, 2.5, 0, 0))
    assert (
        "training data" in retime(RetimingProblem.of(plan, Settings(**MOUNT), model)).warnings[-1]
    )


def test_in_mujoco_it_leaves_a_fraction_of_the_swing():
    pytest.importorskip("mujoco", reason="needs MuJoCo")
    rod = RodOnArm.at_rest(aluminium(), PANDA, LEVEL_MOUNT, np.array(READY_RAD))
    found = settling.compare_timings(rod, ALUMINIUM, quintic_move(1.3))
    assert found["retimed_m"] < found["planned_m"] / 10
    assert found["retimed_longer_m"] < min(found["zv_shaper_m"], found["slowed_m"])


def test_the_predictor_calms_a_rod_that_is_already_swinging():
    pytest.importorskip("mujoco", reason="needs MuJoCo")
    there, now_s = quintic_move(1.0), 3.0
    back = replace(there, values=there.values[::-1], times_s=1.6 * there.times_s)
    first = held(joint_trajectory(there))
    before = settling.simulate_move(ALUMINIUM, LEVEL_MOUNT, first, now_s + 0.002)
    predictor = Predictor(Settings(model="aluminium_rod", **MOUNT))
    for time_s, joints, tip in zip(
        before.time_s, first(before.time_s)[0, :, 0], before.tip, strict=True
    ):
        predictor.add_robot(time_s, PANDA.flange_pose(joints), joints=joints)
        predictor.add_tip(time_s, tip[:3])

    def swing_m(plan):
        then = held(joint_trajectory(plan))
        return settling.simulated_swing_m(
            ALUMINIUM,
            LEVEL_MOUNT,
            lambda t: np.where((t < now_s)[:, None, None], first(t), then(t - now_s)),
            now_s + plan.times_s[-1],
        )

    assert swing_m(predictor.retime(back)) < swing_m(retimed(back)) / 4
    with pytest.raises(PlanError, match="single joint plan"):
        predictor.retime(Plan.cartesian([1.0], [[0.4, 0, 0.5, 0, 0, 0, 1]]))


@pytest.mark.parametrize("seed", range(3))
def test_constrained_least_squares_agrees_with_slsqp(seed):
    rng = np.random.default_rng(seed)
    a, b, g = rng.normal(size=(12, 5)), 5 * rng.normal(size=12), rng.normal(size=(9, 5))
    h = -rng.random(9)
    expected = minimize(
        lambda x: ((a @ x - b) ** 2).sum(),
        np.zeros(5),
        constraints=LinearConstraint(g, h, np.inf),
        tol=1e-9,
    )
    np.testing.assert_allclose(constrained_least_squares(a, b, g, h), expected.x, atol=1e-4)


@pytest.fixture
def command(tmp_path, monkeypatch):
    plan = quintic_move(1.3)
    tolerance = {"goal_time_tolerance": {"sec": 1}}
    goal = format_goal(PANDA.joint_names(), plan, tolerance)
    monkeypatch.chdir(tmp_path)
    (tmp_path / "goal.yaml").write_text(goal)
    write_parameters(tmp_path / "rig.yaml", Rig(**MOUNT).calibration())
    return ["retime", "goal.yaml", "--model", "aluminium_rod", "--params", "rig.yaml"]


def test_the_command_writes_a_safe_goal_and_a_report(command, tmp_path, capsys):
    assert run([*command, "--out", "calm.yaml", "--html", "calm.html"]) == 0
    assert "settl" in capsys.readouterr().out
    written = read_goal(tmp_path / "calm.yaml", Rig())
    assert written.other == {"goal_time_tolerance": {"sec": 1}}
    result = replace(retimed(quintic_move(1.3)), **vars(written.plan))
    assert_safe(result, quintic_move(1.3))
    assert "retimed" in (tmp_path / "calm.html").read_text()
    assert run(command) == 0
    assert capsys.readouterr().out == (tmp_path / "calm.yaml").read_text()


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda t: t.pop("points"), "not a goal"),
        (lambda t: t["points"][1].update(positions=[0.0]), "point 1"),
        (lambda t: t["points"][1].update(velocitys=[0.0]), "velocitys"),
        (lambda t: t["points"][1]["positions"].__setitem__(0, "x"), "not a number"),
        (lambda t: t["points"][1]["time_from_start"].update(sec=500), "limit"),
        (lambda t: t["points"].append("..."), "--full-length"),
        (lambda t: t["points"].pop(0), "start pose"),
    ],
)
def test_a_bad_goal_is_named_and_nothing_is_printed(change, cause, command, tmp_path, capsys):
    goal = yaml.safe_load((tmp_path / "goal.yaml").read_text())
    change(goal["trajectory"])
    (tmp_path / "goal.yaml").write_text(yaml.safe_dump(goal))
    assert run(command) == 1
    said = capsys.readouterr()
    assert cause in said.err
    assert not said.out


@pytest.mark.parametrize(
    ("wrap", "ending"),
    [
        (lambda t: t, "---\n"),
        (lambda t: {"joint_trajectory": t, "multi_dof_joint_trajectory": {"points": []}}, ""),
        (lambda t: {"trajectory": {"joint_trajectory": t}, "controller_names": []}, ""),
        (lambda t: {"model_id": "panda", "trajectory": [{"joint_trajectory": t}]}, "---\n"),
    ],
)
def test_trajectories_are_read_as_ros_saves_them(wrap, ending, command, tmp_path):
    path = tmp_path / "goal.yaml"
    expected = read_goal(path, Rig()).plan
    path.write_text(yaml.safe_dump(wrap(yaml.safe_load(path.read_text())["trajectory"])) + ending)
    goal = read_goal(path, Rig())
    np.testing.assert_array_equal(goal.plan.values, expected.values)
    assert goal.other == {}


def test_the_notices_of_ros2_topic_echo_are_skipped(command, tmp_path):
    path = tmp_path / "goal.yaml"
    notices = (
        "WARNING: topic [/plan] does not appear to be published yet\n"
        "Some, but not all, publishers are offering QoSDurabilityPolicy.TRANSIENT_LOCAL.\n"
    )
    expected = read_goal(path, Rig())
    path.write_text(notices + path.read_text())
    assert read_goal(path, Rig()).other == expected.other


def test_the_settling_time_is_that_of_the_swing_and_not_of_a_slow_creep():
    times_s = np.arange(0, 120, 0.04)
    creep_m = np.outer(times_s, [0, 0, 3e-4])
    swing_m = np.outer(0.1 * np.exp(-times_s / 10) * np.sin(7 * times_s), [0, 1, 0])
    assert settling_time_s(times_s, creep_m) == 0
    assert settling_time_s(times_s, creep_m + swing_m) == pytest.approx(10 * np.log(10), abs=0.5)
