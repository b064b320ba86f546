"""What is kept from one forecast to the next must never show."""

import numpy as np
import pytest

from prb_net_ros import Plan, Predictor, Settings
from prb_net_ros.evaluation.live import feed
from prb_net_ros.forecasting.base_motion.hypothesis import LastResult
from prb_net_ros.recordings.playback import playback


def forgetful_forecast(predictor):
    selector, predictor._estimate.robot.filter._curves = predictor._selector, {}
    selector._continuations.ensemble._cache, selector._planned_motion = LastResult(), None
    return predictor.forecast()


@pytest.mark.parametrize("use", ["set_plan", "expect_plan"])
def test_kept_parts_follow_plans_continuations_and_a_drifting_clock(use, model, simulated):
    recording, sources, shifts_s = simulated[1000:1900], set(), set()
    asked, forgetful = both = Predictor(model=model), Predictor(model=model)
    rows = np.arange(0, 200, 10)
    for index, event in enumerate(playback(recording)):
        for predictor in both:
            feed(predictor, event, 1.005 * event.time_s + 0.3)
            if index % 1300 == 310:
                # It ends within the horizon, on the move, and its quaternions have the other sign.
                poses = simulated.base[1000 + round(event.time_s / 0.004) + rows].poses()
                getattr(predictor, use)(
                    Plan.cartesian(rows * 0.004, poses * [1, 1, 1, -1, -1, -1, -1])
                )
            if index % 333 == 0:
                predictor.settings = Settings(
                    continuation=("auto", "swing", "brake")[index // 333 % 3]
                )
        if index % 7 == 0 and asked.ready:
            found, expected = asked.forecast(), forgetful_forecast(forgetful)
            np.testing.assert_array_equal(found.position, expected.position)
            np.testing.assert_array_equal(found.covariance(200), expected.covariance(200))
            sources.add(found.source)
            shifts_s.add(asked.timing("robot").shift_s)
    assert sources >= {"plan", "auto", "swing"}
    assert len(shifts_s) > 50


def test_one_rows_region_is_the_same_as_in_all_rows(model, simulated):
    predictor, blind_s, planned_s = Predictor(model=model), [], []
    for index, event in enumerate(playback(simulated[1000:1900], plan_s=0.05)):
        if not (event.kind == "tip" and 2.0 < event.time_s < 2.5) and event.time_s != 3.0:
            feed(predictor, event)
        if index % 97 == 0 and predictor.ready:
            forecast = predictor.forecast()
            expected = forecast.covariance()
            for row in (0, 1, 17, 100, 180, -1):
                np.testing.assert_allclose(forecast.covariance(row), expected[row], 1e-6, 1e-15)
            miss = np.array([0.01, -0.02, 0.03])
            chi2 = forecast.covariance_model().region(100).chi2(miss)
            assert chi2 == pytest.approx(miss @ np.linalg.solve(expected[100], miss))
            blind_s.append(forecast.blind_s)
            planned_s.append(forecast.planned_s)
    assert max(blind_s) > 0.3
    assert min(planned_s) == 0 < 1 < max(planned_s)


def test_one_candidates_arrays_are_contiguous(model, simulated):
    predictor = Predictor(model=model)
    for event in playback(simulated[1000:1100]):
        feed(predictor, event)
    f = predictor.forecast()
    for array in (f.position, f.velocity, f.orientation(), f.shape(), f.covariance()):
        assert array.flags.c_contiguous
