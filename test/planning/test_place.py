"""`place`, judged by MuJoCo's rod."""

import numpy as np
import pytest

from benchmarks import clearance_trials, placing_trials
from benchmarks import soft_arm_trials as rods
from benchmarks.scenarios import HOME
from prb_net_ros import PlanError, Predictor, Settings
from prb_net_ros.arm.franka import PANDA
from prb_net_ros.cli.main import run
from prb_net_ros.compliance.gains import SOFT
from prb_net_ros.messages.goals import read_goal
from prb_net_ros.planning.safety.checker import check
from prb_net_ros.planning.safety.limits import arm_limits
from prb_net_ros.settings.parameter_files import write_parameters
from support.networks import aluminium

ROD = rods.RODS["aluminium"]


def place(folder, point_m, *options, gains=None):
    write_parameters(folder / "rig.yaml", rods.settings_for("aluminium", gains).calibration())
    files = ["--params", folder / "rig.yaml", "--out", folder / "goal.yaml"]
    arguments = ["--start", *HOME, "--model", "aluminium_rod", *files, *options, "--", *point_m]
    return run(["place", *map(str, arguments)])


@pytest.mark.parametrize("point_m", [(2.0, -0.8, 0.5), (1.8, 0.6, -0.1)])
def test_the_tip_comes_to_rest_at_the_point(point_m):
    error_m, expected_m, swing_m = placing_trials.trial(ROD, aluminium(), np.array(point_m))
    assert error_m < 0.03
    assert error_m < 3 * expected_m
    assert swing_m < 0.01


def test_the_command_writes_a_safe_goal_that_allows_for_a_soft_arms_sag(tmp_path, capsys):
    point_m = (2.0, -0.8, 0.5)
    assert place(tmp_path, point_m, "--floor=-0.5", gains=SOFT) == 0
    said = capsys.readouterr().out
    assert "expected error at rest" in said
    assert "least clearance" in said
    plan = read_goal(tmp_path / "goal.yaml", Settings()).plan
    assert plan.second_rates is not None
    assert not check(plan, PANDA, arm_limits(PANDA))
    np.testing.assert_allclose(plan.values[0, 0], HOME, atol=1e-6)
    tip_m = clearance_trials.true_sweep_m("aluminium", SOFT, plan, 1.0)[-1]
    assert np.linalg.norm(tip_m - point_m) < 0.03


@pytest.mark.parametrize(
    ("point_m", "options", "cause"),
    [
        ((4, 0, 0.5), [], "out of reach"),
        ((0.3, 0, 0.5), [], "gets no nearer than"),
        ((1.8, 0.6, -0.1), ["--floor", 0], "would touch the floor"),
    ],
)
def test_a_point_that_cannot_be_had_writes_nothing(point_m, options, cause, tmp_path, capsys):
    assert place(tmp_path, point_m, *options) == 1
    assert cause in capsys.readouterr().err
    assert not (tmp_path / "goal.yaml").exists()


def test_python_places_from_where_the_arm_stands():
    mount = ROD.mount()
    settings = Settings(tip_source="none", mount_translation=mount[:3], mount_rotation=mount[3:])
    predictor = Predictor(settings, aluminium())
    for row in range(50):
        predictor.add_robot(0.004 * row, PANDA.flange_pose(HOME), joints=HOME)
    result = predictor.place([2.0, 0.5, 0.4])
    tip_m = predictor.forecast(result, horizon_s=result.times_s[-1] + 1).position[-1]
    np.testing.assert_allclose(tip_m, [2.0, 0.5, 0.4], atol=0.015)
    assert 0 < result.expected_error_m < 0.05

    here = predictor.place(predictor.forecast().position[0])
    assert np.ptp(here.positions, axis=0).max() < 0.005
    with pytest.raises(PlanError, match="three finite numbers"):
        predictor.place([1, np.nan, 0])
