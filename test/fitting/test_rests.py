"""Learning where the rod rests, from pauses and from files of their own."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from benchmarks import cables, calibration_trials
from benchmarks.scenarios import HOME
from prb_net_ros.cli.main import run
from prb_net_ros.common.errors import TrainingError
from prb_net_ros.fitting import workflow
from prb_net_ros.fitting.rod_search.rests import Rests, is_only_a_rest
from prb_net_ros.geometry.motion import STEP_S
from prb_net_ros.messages.goals import read_goal
from prb_net_ros.network.model import Model
from prb_net_ros.planning import excitation
from prb_net_ros.recordings.dataset import write_dataset
from prb_net_ros.settings import Rig
from support.mujoco_rods import RODS

HOSE = RODS["hanging_hose"]


@cache
def rest_at(wrist_rad):
    return calibration_trials.recorded(HOSE, np.tile(HOME + wrist_rad * np.eye(7)[5], (1000, 1)))


def test_rests_are_found_in_the_pauses_that_excite_makes():
    motion = excitation.with_rests(excitation.excite(6, 0.05, STEP_S), 3, 0.9)
    take = calibration_trials.recorded(HOSE, motion.joints[0])
    rests = Rests.of([take])
    assert len(rests.names) == 3
    assert rests.tilt_range_rad > 1.0
    assert not is_only_a_rest(take)
    at_second_rest = np.tile(motion.joints[0, round(18 / STEP_S)], (1000, 1))
    still = calibration_trials.recorded(HOSE, at_second_rest)
    assert is_only_a_rest(still)
    np.testing.assert_allclose(rests.tips_m[1], still.tip_in_base()[-1], atol=0.01)


def test_a_take_without_pauses_has_no_rests():
    motion = excitation.excite(12, 0.02, STEP_S, sweep_rad=0.5)
    assert not Rests.of([calibration_trials.recorded(HOSE, motion.joints[0])]).names


@pytest.mark.parametrize("count", [1, 4, 20])
def test_a_goal_with_rests_is_safe_and_comes_back(count, tmp_path):
    options = ["--goal", "--start", *HOME, "--rests", count, "--tilt", 2.5, "--duration", 5]
    assert run(["excite", *map(str, options), "--out", str(tmp_path / "goal.yaml")]) == 0
    plan = read_goal(tmp_path / "goal.yaml", Rig()).plan
    assert plan.times_s[-1] == pytest.approx(11 + 10 * count)
    np.testing.assert_allclose(plan.values[-1, 0], HOME, atol=1e-6)


@cache
def swing():
    return calibration_trials.recorded(HOSE, excitation.excite(14, 0.12, STEP_S).joints[0])


def resting_error_m(model, recording):
    state = model.rest_state(lambda times_s: recording.base[np.zeros(len(times_s), int), None], 0.0)
    still = recording.base[np.zeros(4, int), None]
    tip_m = model.roll_out(state, lambda times_s: still[: len(times_s)], 0.0, 0, None).position
    return np.linalg.norm(tip_m[0, 0] - recording.tip[-1, :3])


@pytest.mark.slow
def test_files_of_rests_teach_a_limp_rod_its_large_tilts(tmp_path, capsys):
    recordings = [swing(), *map(rest_at, (-1.3, -0.6, 0.7, 1.6))]
    paths = [tmp_path / f"{number}.csv" for number in range(len(recordings))]
    for path, recording in zip(paths, recordings, strict=True):
        write_dataset(path, recording)

    def fitted(files):
        out = tmp_path / "rod.onnx"
        assert run(["fit", *map(str, files), "--length", "1.2", "--out", str(out)]) == 0
        errors_m = [resting_error_m(Model.load(out), rest_at(tilt)) for tilt in (-1.0, 1.2)]
        return max(errors_m), capsys.readouterr().out

    before_m, report = fitted(paths[:1])
    assert "excite --rests" in report
    after_m, report = fitted(paths)
    assert "Rests: fitted to 4" in report
    assert after_m < min(0.015, before_m)


@pytest.mark.slow
def test_a_rest_of_another_rod_is_named():
    rests = [rest_at(wrist_rad) for wrist_rad in (-1.3, -0.6, 0.7, 1.6)]
    rests[1] = replace(rests[1], name="odd.csv", tip=rests[1].tip + 0.4 * np.eye(6)[2])
    with pytest.raises(TrainingError, match=r"misses odd\.csv by"):
        workflow.fit([swing(), *rests], "hose", len, length_m=1.2)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["orange_weighted", "black_unweighted", "black_short_weighted"])
def test_a_real_cable_rests_where_it_is_predicted_to(name):
    errors_m, _ = cables.held_out_errors_m(name)
    assert errors_m.mean() < 0.015
    assert errors_m.max() < 0.025
