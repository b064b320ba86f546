"""A clock that is set back a little while the predictor runs, on a simulated recording."""

import numpy as np
import pytest

from prb_net_ros import Predictor, Settings
from prb_net_ros.recordings.playback import playback

STEP_AT_S = 1.5


def faults_of(simulated, stamp_of, arrival_of):
    """Return the predictor after 2.5 s, and every fault that it named from the step on."""
    predictor = Predictor(Settings())
    faults = set()
    for time_s, source, value in playback(simulated[1000:1625]):
        add = predictor.add_robot if source == "robot" else predictor.add_tip
        add(stamp_of(time_s), value, arrival_of(time_s))
        if time_s > STEP_AT_S:
            faults |= {f"{finding.source}.{finding.code}" for finding in predictor.findings()}
    return predictor, faults


@pytest.mark.parametrize("size_s", [0.03, 0.1, 0.3, 0.49, 0.8])
@pytest.mark.parametrize("arrivals", ["same clock", "own clock", "unknown"])
def test_a_step_back_is_named_and_forecasts_go_on(size_s, arrivals, simulated):
    def clock(time_s):
        if time_s > STEP_AT_S:
            return 100 + time_s - size_s
        return 100 + time_s

    arrival_of = {
        "same clock": lambda time_s: clock(time_s) + 0.001,
        "own clock": lambda time_s: 100.001 + time_s,
        "unknown": lambda _: None,
    }[arrivals]
    predictor, faults = faults_of(simulated, clock, arrival_of)
    assert "robot.rewind" in faults
    assert not {fault.partition(".")[2] for fault in faults} & {"order", "jump", "swap"}
    tip_m = predictor.forecast().position[0]
    assert np.linalg.norm(tip_m - simulated.tip[1624, :3]) < 0.02


def test_a_late_burst_is_still_called_reordering(simulated):
    predictor = Predictor(Settings())
    poses = simulated.base.poses()
    arrival_s = 0.0
    for row in [*range(100), *range(110, 115), *range(100, 110), *range(115, 150)]:
        arrival_s = max(arrival_s + 1e-5, 0.004 * row + 0.001)
        predictor.add_robot(100 + 0.004 * row, poses[1000 + row], 100 + arrival_s)
    codes = {finding.code for finding in predictor.findings()}
    assert "order" in codes
    assert "rewind" not in codes


def test_the_covariance_survives_steps_while_the_tip_is_unseen(simulated):
    predictor = Predictor(Settings())
    for time_s, source, value in playback(simulated[1000:1750]):
        is_disturbed = 1.0 < time_s < 2.0
        if source == "robot":
            predictor.add_robot(100 + time_s - 0.6 * is_disturbed, value, 100 + time_s)
        elif not is_disturbed:
            predictor.add_tip(100 + time_s, value, 100 + time_s)
    assert np.isfinite(predictor.forecast().covariance()).all()
