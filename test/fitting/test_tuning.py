"""How much of its tuning a fitted model keeps, and limp rods on moves that their take lacks."""

import pytest

from benchmarks import soft_arm_trials
from prb_net_ros.compliance.gains import SOFT
from prb_net_ros.fitting.fitted_tracker import FittedTracker
from prb_net_ros.fitting.rod_search import search
from prb_net_ros.fitting.rod_search.windows import WindowPool
from support import mujoco_rods


@pytest.fixture(scope="module")
def take():
    return mujoco_rods.take("plastic_tilted_up", 0, 14)


@pytest.fixture(scope="module")
def estimate(take):
    return search.search(WindowPool([take]), stages=1)


def with_stiffness_off(estimate, change):
    return estimate.with_rod(log_stiffness=estimate.parameters.log_stiffness + change)


@pytest.mark.parametrize(
    ("before", "after", "fraction"), [(-0.05, 0.05, 0.5), (0.0, 0.1, 0.0), (0.1, 0.0, 1.0)]
)
def test_the_useful_fraction_leads_back_to_the_right_rod(take, estimate, before, after, fraction):
    pool = WindowPool([take])
    start = FittedTracker.of(with_stiffness_off(estimate, before)).with_tracking(pool)
    tuned = start._replace(weights=with_stiffness_off(estimate, after).tracker())
    assert tuned.useful_fraction(pool) == pytest.approx(fraction, abs=0.1)


@pytest.mark.slow
def test_a_hanging_hose_is_forecast_within_2_cm_on_wide_moves_of_a_soft_arm():
    pytest.importorskip("mujoco", reason="needs MuJoCo")
    name = "hanging_hose"
    session = soft_arm_trials.session(name, SOFT, seed=1, count=10)
    settings = soft_arm_trials.settings_for(name, SOFT)
    scores = soft_arm_trials.score(session, settings, soft_arm_trials.fitted_model(name), "whole")
    assert scores.rms_m < 0.02
