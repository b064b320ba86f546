"""`retime` and `excite` with a scene, judged by MuJoCo's rod."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from benchmarks import clearance_trials
from benchmarks import soft_arm_trials as rods
from benchmarks.scenarios import HOME, Move
from prb_net_ros import PlanError, Predictor, Settings
from prb_net_ros.arm.franka import PANDA
from prb_net_ros.arm.plan import quintic_plan
from prb_net_ros.cli.main import run
from prb_net_ros.compliance.gains import STIFF
from prb_net_ros.messages.goals import format_goal, read_goal
from prb_net_ros.planning.clearance.scene import Scene
from prb_net_ros.planning.excitation import excite
from prb_net_ros.planning.goal_check import check_goal
from prb_net_ros.settings.parameter_files import write_parameters
from support.networks import aluminium

# The rod points along x at first, and turns by 0.8 rad to the left.
TURN = Move(HOME, HOME + 0.8 * np.eye(7)[0], 0.6, 1.5).plan()


def pole_scene(folder, radius_m):
    x = radius_m * np.cos(0.4)
    y = radius_m * np.sin(0.4)
    text = (
        f"lab\n* <b>pole\n{x} {y} 0\n0 0 0 1\n1\ncylinder\n0.01 3\n0 0 0\n0 0 0 1\n0 0 0 0\n0\n.\n"
    )
    (folder / "lab.scene").write_text(text)
    return folder / "lab.scene"


def command(folder, name, *options, rod="aluminium"):
    write_parameters(folder / "rig.yaml", rods.settings_for(rod).calibration())
    arguments = [*options, "--params", folder / "rig.yaml", "--out", folder / "out.yaml"]
    return run([name, *map(str, arguments)])


@pytest.mark.parametrize(("radius_m", "code"), [(2.0, 1), (2.5, 0)])
def test_retime_names_a_contact_and_writes_nothing(radius_m, code, tmp_path, capsys):
    goal = tmp_path / "goal.yaml"
    goal.write_text(format_goal(PANDA.joint_names(), TURN))
    scene = pole_scene(tmp_path, radius_m)
    assert command(tmp_path, "retime", goal, "--model", "aluminium_rod", "--scene", scene) == code
    said = "".join(capsys.readouterr())
    assert (tmp_path / "out.yaml").exists() == (code == 0)
    assert ("the rod would touch '<b>pole'" if code else "least clearance is") in said


def test_python_retimes_against_the_scene_of_its_settings(tmp_path):
    def retimed(**scene):
        mount = rods.RODS["aluminium"].mount()
        settings = Settings(
            tip_source="none", mount_translation=mount[:3], mount_rotation=mount[3:], **scene
        )
        predictor = Predictor(settings, aluminium())
        for row in range(50):
            predictor.add_robot(0.004 * row, PANDA.flange_pose(HOME), joints=HOME)
        return predictor.retime(TURN)

    assert retimed().clearance_m == np.inf
    assert 0.1 < retimed(scene_floor=-0.1).clearance_m < 0.35
    with pytest.raises(PlanError, match="would touch"):
        retimed(scene_file=pole_scene(tmp_path, 1.5))


@pytest.mark.parametrize("seed", [0, pytest.param(3, marks=pytest.mark.slow)])
def test_no_touching_move_is_accepted_and_none_with_room_is_refused(seed):
    touching, spared = clearance_trials.trial("aluminium", aluminium(), seed, obstacles=3)
    assert max(touching) == 0
    assert min(spared) > 0


@pytest.mark.parametrize(
    ("rod", "options"),
    [
        pytest.param("aluminium", ["--model", "aluminium_rod"], marks=pytest.mark.slow),
        pytest.param("aluminium", ["--length", 1.92], marks=pytest.mark.slow),
        pytest.param("foam_soft_clamp", ["--length", 1.5], marks=pytest.mark.slow),
        pytest.param("hanging_hose", ["--length", 1.2], marks=pytest.mark.slow),
        pytest.param("steel_with_weight", ["--length", 1.0], marks=pytest.mark.slow),
    ],
)
def test_a_take_above_a_floor_stays_clear_and_still_turns_the_hand(rod, options, tmp_path):
    still = Move(HOME, HOME + 1e-6, 1, 1).plan()
    floor_m = clearance_trials.true_sweep_m(rod, STIFF, still, 0.1)[:, 2].min() - 0.4
    motion = ["--goal", "--start", *HOME, "--sweep", 0.5, f"--floor={floor_m}"]
    assert command(tmp_path, "excite", *motion, *options, rod=rod) == 0

    plan = read_goal(tmp_path / "out.yaml", Settings()).plan
    lowest_m = clearance_trials.true_sweep_m(rod, STIFF, plan)[:, 2].min()
    hand = Rotation.from_quat(PANDA.flange_poses(plan.values[:, 0])[:, 3:])
    turns_rad = np.sqrt(np.linalg.eigvalsh(np.cov((hand * hand[0].inv()).as_rotvec().T)))
    print(f"{100 * (lowest_m - floor_m):.0f} cm above the floor; RMS turns {turns_rad.round(2)}")
    assert lowest_m > floor_m + 0.01
    assert turns_rad[1] > 0.1


@pytest.mark.slow
@pytest.mark.parametrize("rod", ["plastic_tilted_up", "foam_soft_clamp"])
def test_a_first_take_needs_only_the_length_a_rough_direction_and_the_floor(rod, tmp_path):
    set_up = rods.RODS[rod]
    still = Move(HOME, HOME + 1e-6, 1, 1).plan()
    floor_m = clearance_trials.true_sweep_m(rod, STIFF, still, 0.1)[:, 2].min() - 0.35
    direction = Rotation.from_euler("yz", [set_up.pitch_rad - 0.17, 0.17]).apply([1, 0, 0])
    known = ["--length", set_up.beam.length_m, "--direction", *direction, f"--floor={floor_m}"]
    motion = ["--goal", "--start", *HOME, "--sweep", 0.5, "--duration", 15]
    assert run(["excite", *map(str, [*motion, *known, "--out", tmp_path / "out.yaml"])]) == 0
    plan = read_goal(tmp_path / "out.yaml", Settings()).plan
    assert clearance_trials.true_sweep_m(rod, STIFF, plan)[:, 2].min() > floor_m + 0.05
    assert np.ptp(plan.values[:, 0], axis=0).max() > 0.4


def test_a_take_is_shrunk_until_the_hand_misses_the_arm(tmp_path, capsys):
    start_rad = [*HOME[:4], 0.6, 0.75, HOME[6]]
    motion = ["--goal", "--start", *start_rad, "--sweep", 0.8, "--duration", 20]
    assert run(["excite", *map(str, [*motion, "--out", tmp_path / "out.yaml"])]) == 0
    assert "the rod is not checked" in capsys.readouterr().err

    def contact(plan):
        return check_goal(plan, Settings(robot_gripper="hand"), None, "", Scene()).contact

    whole = excite(20, 0.15, 0.02, start_rad=start_rad, sweep_rad=0.8)
    assert "the Hand would touch link" in contact(quintic_plan(whole.time_s, whole.joints))
    shrunk = read_goal(tmp_path / "out.yaml", Settings()).plan
    assert not contact(shrunk)
    assert np.ptp(shrunk.values[:, 0, 0]) > 0.5


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--floor=-1"], "give --model, or --length"),
        (["--floor", 0.4, "--length", 1.9], "must rest 0.3 m from everything"),
        (["--floor", 0.4, "--model", "aluminium_rod"], "start pose is not clear"),
    ],
)
def test_excite_refuses_rather_than_guesses(options, cause, tmp_path, capsys):
    assert command(tmp_path, "excite", "--goal", "--start", *HOME, *options) == 1
    assert cause in capsys.readouterr().err
    assert not (tmp_path / "out.yaml").exists()
