"""The spline, the constrained solver and the windows, each against another method."""

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, minimize

from prb_net_ros.arm.franka import PANDA
from prb_net_ros.compliance.gains import SOFT, with_gains
from prb_net_ros.planning.problem import RetimingProblem
from prb_net_ros.planning.safety.checker import check, controller_spline
from prb_net_ros.planning.safety.limits import JointLimit, arm_limits
from prb_net_ros.planning.steering.spline import JointSpline
from prb_net_ros.planning.steering.within_limits import LimitedLeastSquares
from support.goals import through
from support.networks import aluminium
from support.scenes import LEVEL_SETTINGS

READY = np.array(PANDA.ready_rad)
FREE = slice(3, 10)


def wiggle(seed, size_rad, begin_s=0.0):
    still = JointSpline.standing(READY, 1.0, 0.1, begin_s)
    return still.with_controls(
        FREE, READY + np.random.default_rng(seed).normal(0, size_rad, (7, 7))
    )


@pytest.mark.parametrize("begin_s", [0.0, 0.35])
def test_a_controller_runs_the_plan_as_the_spline_from_rest_to_rest(begin_s):
    spline = wiggle(0, 0.005, begin_s)
    times_s = np.linspace(0, spline.end_s, 200)
    as_run = controller_spline(spline.plan())
    for order, tolerance in enumerate([1e-7, 1e-5, 1e-3]):
        expected = spline.joints_at(times_s)[order, :, 0]
        np.testing.assert_allclose(as_run(times_s, order), expected, atol=tolerance)
    assert not check(spline.plan(), PANDA, arm_limits(PANDA))


def test_only_a_steered_plan_gives_its_spline_back():
    spline = wiggle(1, 0.02)
    found = JointSpline.of(spline.plan())
    np.testing.assert_allclose(found.controls_rad, spline.controls_rad, atol=1e-6)
    assert JointSpline.of(through(np.arange(6), 0.1 * np.eye(6, 7))) is None


@pytest.mark.parametrize("seed", range(3))
def test_the_cuts_find_the_optimum_that_all_constraints_at_once_give(seed):
    still = wiggle(seed, 0.0)
    wanted_rad = (wiggle(seed, 0.05).controls_rad[FREE] - READY).ravel()
    limit = JointLimit(2, np.full(7, 5.0), "the test")
    solver = LimitedLeastSquares(PANDA, [limit], still, FREE, still.segments)
    start_rad = still.controls_rad[FREE].ravel()
    found_rad = solver.solve(np.eye(49), -wanted_rad, start_rad) - start_rad
    assert solver.binding.limit is limit

    second_differences = np.diff(np.eye(13), 2, axis=0)[:, FREE] / 0.1**2
    for joint in range(7):
        goal_rad = wanted_rad[joint::7]
        best = minimize(
            lambda x, goal_rad=goal_rad: 1e3 * ((x - goal_rad) ** 2).sum(),
            np.zeros(7),
            constraints=LinearConstraint(second_differences, -4.5, 4.5),
        )
        np.testing.assert_allclose(found_rad[joint::7], best.x, atol=1e-3)


@pytest.mark.parametrize("gains", [None, SOFT])
def test_a_rod_that_is_carried_on_goes_on_as_it_would_have(gains):
    rod = RetimingProblem.standing(READY, with_gains(LEVEL_SETTINGS, gains), aluminium()).rod
    spline = wiggle(2, 0.01)
    later = rod.carried_on(spline.joints_at, 0.5)
    by_s = later.start_s - rod.start_s
    assert 0.5 - aluminium().card.step_s <= by_s <= 0.5
    times_s = np.linspace(0.5, 2, 20)
    resumed = later.roll_out(lambda at_s: spline.joints_at(at_s + by_s), times_s - by_s)
    whole = rod.roll_out(spline.joints_at, times_s)
    assert np.ptp(whole.position, axis=0).max() > 0.02
    np.testing.assert_allclose(resumed.position, whole.position, atol=2e-4)
