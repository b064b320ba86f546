"""Without a marker, a break in the robot's samples keeps the swing, or says that it is lost."""

import numpy as np
import pytest

from prb_net_ros import Predictor, Settings
from support.networks import aluminium


def after_a_move(unseen_s=(0, 0), set_back_s=0.0):
    predictor = Predictor(Settings(tip_source="none"), aluminium())
    for time_s in np.arange(0, 6, 0.01):
        progress = np.clip((time_s - 0.5) / 0.7, 0, 1)
        pose = [0.4, 0.3 * progress**2 * (3 - 2 * progress), 0.5, 0, 0, 0, 1]
        stamp_s = 100 + time_s
        if time_s > 2:
            stamp_s -= set_back_s
        if not unseen_s[0] < time_s < unseen_s[1]:
            predictor.add_robot(stamp_s, pose)
    codes = {finding.code for finding in predictor.findings()}
    return predictor.forecast().position[:, 1], codes - {"unmeasured"}


@pytest.mark.parametrize("last_s", [2.7, 4.0])
def test_the_swing_goes_on_through_a_gap_in_which_the_arm_stands(last_s):
    path_m, codes = after_a_move((2.0, last_s))
    expected_m = after_a_move()[0]
    assert np.ptp(expected_m) > 0.05
    np.testing.assert_allclose(path_m, expected_m, atol=0.002)
    assert not codes


@pytest.mark.parametrize("set_back_s", [0.2, 30.0])
def test_the_swing_goes_on_when_the_clock_is_set_back(set_back_s):
    path_m, _ = after_a_move(set_back_s=set_back_s)
    assert np.ptp(path_m) == pytest.approx(np.ptp(after_a_move()[0]), rel=0.1)


@pytest.mark.parametrize("unseen_s", [(0.3, 1.5), (0.8, 1.5)])
def test_a_move_that_was_not_seen_leaves_a_standing_warning(unseen_s):
    assert after_a_move(unseen_s)[1] == {"swing"}
