"""`steer` and `--improve`, judged by MuJoCo's rod."""

import re
from functools import cache

import numpy as np
import pytest

from benchmarks import soft_arm_trials as rods
from benchmarks import steering_trials as trials
from benchmarks.scenarios import HOME
from prb_net_ros import PlanError, Predictor, Settings
from prb_net_ros.arm.franka import PANDA
from prb_net_ros.cli.main import run
from prb_net_ros.common.errors import FileError
from prb_net_ros.compliance.gains import SOFT
from prb_net_ros.messages.goals import read_goal
from prb_net_ros.planning.problem import RetimingProblem
from prb_net_ros.planning.safety.checker import check, controller_spline
from prb_net_ros.planning.safety.limits import arm_limits
from prb_net_ros.planning.steering.steer import steer
from prb_net_ros.planning.steering.tip_path import TipPath, read_path
from prb_net_ros.planning.swing import standing
from prb_net_ros.settings.parameter_files import write_parameters
from support import bags
from support.networks import aluminium

SETTINGS = rods.settings_for("aluminium")
IDEAL = trials.Lab(rods.RODS["aluminium"])
Y, Z = np.eye(3)[1:]


@cache
def problem():
    return RetimingProblem.standing(HOME, SETTINGS, aluminium())


def fitted():
    pytest.importorskip("mujoco", reason="needs MuJoCo")
    return rods.fitted_model("aluminium")


def resting_m():
    return problem().rod.roll_out(standing(HOME), np.zeros(1)).position[0, 0]


def circle(seconds=1.0, width_m=0.3):
    return trials.figure(resting_m(), np.array([Y, Z]), width_m, seconds)


def command(folder, path, *options, out="goal.yaml"):
    rows = np.column_stack([path.times_s, path.points_m])
    np.savetxt(folder / "path.csv", rows, delimiter=",", header="t,x,y,z", comments="")
    # With gains, no controller is looked for. These are far stiffer than any arm.
    rigid = {"robot.stiffness": [1e6] * 7, "robot.damping": [1e3] * 7}
    write_parameters(folder / "rig.yaml", SETTINGS.calibration() | rigid)
    files = ["--params", folder / "rig.yaml", "--model", "aluminium_rod", "--out", folder / out]
    return run(["steer", *map(str, [folder / "path.csv", "--start", *HOME, *files, *options])])


def take_of(folder, goal, name):
    """Run a goal, and return the bag."""
    plan = read_goal(folder / goal, Settings()).plan
    recording = IDEAL.run(controller_spline(plan), plan.times_s[-1], SETTINGS)
    rows = []
    for time_s, joints, tip in zip(recording.time_s, recording.joints, recording.tip, strict=True):
        robot = bags.stamped("sensor_msgs/msg/JointState", time_s + 2)
        robot.name = PANDA.joint_names()
        robot.position = joints[:7]
        rows.append((time_s + 2, "/robot_state", robot))
        rows.append((time_s + 2, "/tip_pose", bags.pose_message(time_s + 2, tip[:3])))
    return bags.bag_of(folder / name, rows)


@pytest.mark.slow
@pytest.mark.parametrize("gains", [None, SOFT])
def test_the_tip_draws_a_circle_that_a_rigid_plan_misses(gains):
    lab = trials.Lab(rods.RODS["aluminium"], gains)
    ((errors, _),) = trials.runs(lab, fitted(), SETTINGS, circle(), 1)
    assert errors.rms_m < 0.012
    assert errors.swing_m < 0.01
    assert trials.rigid_errors(lab, aluminium(), SETTINGS, circle()).rms_m > 0.2


@pytest.mark.slow
def test_a_strike_has_its_point_and_its_velocity():
    path = TipPath.of([0.0], [resting_m() + 0.1 * Z], [2.5 * Y])
    ((errors, _),) = trials.runs(IDEAL, fitted(), SETTINGS, path, 1)
    assert errors.rms_m < 0.02
    assert errors.speed_m_s < 0.08 * 2.5


@pytest.mark.slow
def test_a_long_path_is_followed_across_its_windows():
    times_s = np.arange(0, 20, 0.05)
    waves = np.sin(np.outer(times_s, [0.3, 1.7, 2.9]))
    path = TipPath.of(times_s, resting_m() + waves * [0.1, 0.4, 0.15])
    ((errors, _),) = trials.runs(IDEAL, fitted(), SETTINGS, path, 1)
    assert errors.worst_m < 0.03
    assert errors.swing_m < 0.01


@pytest.mark.slow
def test_a_goal_learns_from_its_own_bag_and_from_no_other(tmp_path, capsys):
    assert command(tmp_path, circle(2.0), out="0.yaml") == 0
    measured_cm = []
    for number in range(3):
        take = take_of(tmp_path, f"{number}.yaml", f"take_{number}")
        improving = "--improve", tmp_path / f"{number}.yaml", take, "--html", tmp_path / "page.html"
        assert command(tmp_path, circle(2.0), *improving, out=f"{number + 1}.yaml") == 0
        measured_cm += map(float, re.findall(r"measured error: (\S+)", capsys.readouterr().out))
    assert measured_cm[2] < min(0.1, measured_cm[0] / 4)
    assert f"The last run missed by {measured_cm[2]:.2f} cm" in (tmp_path / "page.html").read_text()

    assert command(tmp_path, circle(2.0, 0.36), out="wider.yaml") == 0
    wrong = [
        (circle(2.0), "3.yaml", "take_2", "already learned from it"),
        (circle(2.0, 0.36), "wider.yaml", "take_0", "no whole run of this goal"),
        (circle(1.0), "0.yaml", "take_0", "does not follow this path"),
    ]
    for path, goal, take, cause in wrong:
        assert command(tmp_path, path, "--improve", tmp_path / goal, tmp_path / take) == 1
        assert cause in capsys.readouterr().err
    assert not (tmp_path / "goal.yaml").exists()


def test_the_command_writes_a_safe_goal_that_ends_where_it_starts(tmp_path, capsys):
    assert command(tmp_path, circle(), "--lead-in", 1.5, "--floor=-1") == 0
    assert re.search("(?s)lead-in of 1.5 s.*expected error.*clearance", capsys.readouterr().out)
    plan = read_goal(tmp_path / "goal.yaml", Settings()).plan
    assert not check(plan, PANDA, arm_limits(PANDA))
    np.testing.assert_allclose(plan.values[[0, -1], 0], [HOME, HOME], atol=1e-7)


@pytest.mark.slow
def test_a_path_that_is_too_quick_names_a_limit_and_a_pace_that_does():
    with pytest.raises(PlanError, match=r"but the panda allows .* times slower would do") as error:
        steer(problem(), circle(0.35, 0.4))
    factor = float(re.search(r"(\S+) times slower", str(error.value))[1])
    assert steer(problem(), circle(0.35, 0.4).slowed(factor)).swing_after_m < 0.008


@pytest.mark.parametrize(
    ("shift_m", "options", "cause"),
    [
        ((3, 0, 0), [], "at t = 0 s, the point is out of reach"),
        ((0, 0, 0), ["--floor", -0.0], "the rod would touch the floor"),
        ((0, 0, 0), ["--lead-in", 0], "the first point is due at 0 s"),
    ],
)
def test_a_path_that_cannot_be_had_writes_nothing(shift_m, options, cause, tmp_path, capsys):
    path = TipPath.of([0.0], [resting_m() * [1, 1, 0] + shift_m])
    assert command(tmp_path, path, *options) == 1
    assert cause in capsys.readouterr().err
    assert not (tmp_path / "goal.yaml").exists()


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("t,x,y,z\n0,1900,0,300\n", "row 2: it is over 20 m from the robot; give metres"),
        ("t,x [mm],y,z\n0,1,0,0\n", "unit 'mm' is not SI"),
        ("t,x,y,z\n0,1,0,0\n\n2,1,0,0\n1,1,0,0\n", "row 5: its time is not after the one before"),
        ("t,x,y,z\n1.8e9,1,0,0\n", "Give seconds from the path's start"),
        ("t,x,y,z,vx\n0,1,0,0,1\n", "missing column vy, vz"),
        ("t,x,y,z,vx,vy,vz\n0,1,0,0,2500,0,0\n", "its speed is over 25 m/s"),
        ("t,x,y,z\n" + "0,1,0,0\n" * (3 << 20), "over the limit of 16 MiB"),
    ],
    ids=range(7),
)
def test_a_bad_table_names_its_fault(text, cause, tmp_path):
    (tmp_path / "path.csv").write_text(text)
    with pytest.raises(FileError, match=re.escape(cause)):
        read_path(tmp_path / "path.csv")


def test_a_table_is_read_as_a_spreadsheet_saves_it(tmp_path):
    (tmp_path / "path.csv").write_text("\ufeffZ [m];Y;X;T (s)\r\n0,3;0;1,5;0\r\n", encoding="utf-8")
    assert read_path(tmp_path / "path.csv").points_m.tolist() == [[1.5, 0.0, 0.3]]


def test_python_steers_from_where_the_arm_stands():
    mount = rods.RODS["aluminium"].mount()
    settings = Settings(tip_source="none", mount_translation=mount[:3], mount_rotation=mount[3:])
    predictor = Predictor(settings, aluminium())
    for row in range(50):
        predictor.add_robot(0.004 * row, PANDA.flange_pose(HOME), joints=HOME)
    path = circle(2.0)
    plan = predictor.steer(path.times_s, path.points_m)
    tips_m = predictor.forecast(plan, times_s=plan.lead_in_s + path.times_s).position
    np.testing.assert_allclose(tips_m, path.points_m, atol=0.003)
    with pytest.raises(PlanError, match="needs a marker"):
        predictor.calm()
    with pytest.raises(PlanError, match="not as many points"):
        predictor.steer([0, 1], [[2, 0, 0]])
