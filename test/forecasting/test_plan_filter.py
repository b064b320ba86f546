"""The distance between poses, and the filter of a plan's progress, pace and offset."""

import numpy as np
import pytest

from benchmarks.scenarios import GOAL, HOME, Move
from prb_net_ros.arm.franka import PANDA
from prb_net_ros.arm.interpolation import RobotState, interpolate
from prb_net_ros.forecasting.base_motion.hypothesis import TICK_S, PoseHistory
from prb_net_ros.forecasting.base_motion.plan_filter import PlanEstimate, correct
from prb_net_ros.geometry import poses
from prb_net_ros.geometry.pose_distance import LEVER_M, distance_m


@pytest.mark.parametrize("sign", [1, -1])
def test_a_radian_counts_as_the_lever_under_either_sign(sign):
    turned = np.array([0.03, 0, 0, *(sign * np.array(poses.exp((0, 0.1, 0))))])
    expected_m = np.hypot(0.03, 0.1 * LEVER_M)
    assert distance_m(turned, np.array(poses.IDENTITY)) == pytest.approx(expected_m, rel=1e-3)


def test_the_update_recovers_progress_pace_and_offset():
    at_rest = np.array([PANDA.flange_pose(HOME), np.zeros(poses.POSE_SIZE)])
    state = RobotState(0.0, at_rest, None, poses.IDENTITY, PANDA)
    plan = interpolate(Move(HOME, GOAL, 0.5, 1.0, quintic=True).plan(), state)
    ages_s = TICK_S * np.arange(11)
    offset_m = 0.005 * np.eye(poses.POSE_SIZE)[2]
    measured = plan.at_progress(0.6 - 0.7 * ages_s)[0, :, 0] + offset_m

    prior = PlanEstimate.of(0.0, (0.5, 1.0), (1.0, 0.5), (0 * offset_m, 0.01))
    found = correct(plan, prior, PoseHistory(0.0, ages_s, measured), 1e-4, iterations=5).estimate
    assert found.progress_s == pytest.approx(0.6, abs=1e-3)
    assert found.pace == pytest.approx(0.7, abs=1e-3)
    np.testing.assert_allclose(found.offset_m, offset_m, atol=1e-4)
