"""The overshoot of a spline is not taken for a planned path."""

import numpy as np
import pytest

from prb_net_ros import Plan, PlanError
from prb_net_ros.arm.plan import quintic_plan
from prb_net_ros.planning.retiming.overshoot import check_overshoot
from prb_net_ros.planning.retiming.stops import PlanSamples
from prb_net_ros.planning.swing import joint_trajectory
from support.data import READY_RAD
from support.goals import retimed

TIMES_S = np.arange(31) / 10


def out_and_back(amplitude_rad=0.15, hz=1 / 3):
    """Return `[derivative, point, joint]`, in which joint 1 follows a cosine."""
    rate_rad_s = 2 * np.pi * hz
    cosine = np.cos(rate_rad_s * TIMES_S)
    sine = np.sin(rate_rad_s * TIMES_S)
    joints = np.zeros((3, len(TIMES_S), 7))
    joints[0] = READY_RAD
    joints[..., 0] += amplitude_rad * np.array(
        [1 - cosine, rate_rad_s * sine, rate_rad_s**2 * cosine]
    )
    return joints


def warnings_of(plan):
    return check_overshoot(PlanSamples.of(joint_trajectory(plan), plan.times_s))


@pytest.mark.parametrize(
    ("order", "point", "joint", "spike"),
    [(2, 15, 1, 800), (2, 8, 3, -300), (1, 15, 1, 2), (1, 8, 6, 1.5), (2, 0, 2, 400)],
)
def test_a_spike_is_refused_with_its_place(order, point, joint, spike):
    joints = out_and_back()
    joints[order, point, joint - 1] = spike
    place = (
        rf"waypoints at .*{point / 10:.2f}.* overshoots .* in joint {joint}, which is no planned"
    )
    with pytest.raises(PlanError, match=place):
        retimed(quintic_plan(TIMES_S, joints))


def test_two_points_with_a_stray_velocity_are_refused():
    positions_rad = READY_RAD + np.outer([0, 0.4], np.eye(7)[0])
    with pytest.raises(PlanError, match=r"overshoots .* in joint 2"):
        retimed(Plan.joints([0, 3], positions_rad, np.outer([0.3, 0], np.eye(7)[1])))


def test_a_curve_through_sparse_points_is_kept_with_a_warning():
    positions_rad = READY_RAD + np.pad([[0, 0], [0.4, 0], [0.4, 0.4]], [(0, 0), (0, 5)])
    velocities_rad_s = np.pad([[0.13, 0.13]], [(1, 1), (0, 5)])
    result = retimed(Plan.joints([0, 1.5, 3], positions_rad, velocities_rad_s))
    assert any("That curve is kept" in warning for warning in result.warnings)


def test_samples_of_a_smooth_motion_are_a_planned_path():
    assert not warnings_of(quintic_plan(TIMES_S, out_and_back()))
    assert not warnings_of(quintic_plan(TIMES_S, out_and_back(0.1, hz=5 / 3)))
