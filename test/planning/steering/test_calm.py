"""`Predictor.calm` in the simulated lab, without ROS."""

import numpy as np
import pytest

from prb_net_ros import Predictor, Settings
from prb_net_ros.arm.franka import PANDA
from prb_net_ros.compliance.gains import SOFT, STIFF, with_gains
from prb_net_ros.planning.steering.calm import REACH_RAD
from prb_net_ros.planning.swing import rms_swing_m
from prb_net_ros.recordings.rod_file import read_rod
from prb_net_ros.sim import lab as sim
from prb_net_ros.sim.controller import Limits
from support.data import READY_RAD
from support.networks import aluminium
from support.simulated_lab import lab_at_rest, waypoints_of


def watched(lab, predictor, seconds):
    """Run the lab, feed the predictor, and return the true tip every 4 ms."""
    tips_m = []
    for _ in range(round(250 * seconds)):
        for _ in range(4):
            lab.step()
        joints = lab.read_joints()
        pose = PANDA.flange_pose(joints.angles_rad)
        predictor.add_robot(lab.time_s, pose, joints=[*joints.angles_rad, *joints.rates_rad_s])
        lab.expose_marker()
        if (marker_m := lab.take_marker()) is not None:
            predictor.add_tip(lab.time_s, marker_m)
        tips_m.append(lab.arm.shape_m()[-1])
    return np.array(tips_m)


def knocked(rod, model, gains, knocks=1):
    lab = lab_at_rest(rod, gains)
    settings = Settings(
        mount_translation=sim.MOUNT[:3],
        mount_rotation=sim.MOUNT[3:],
        mocap_translation=sim.MOCAP_IN_ROBOT[:3],
        mocap_rotation=sim.MOCAP_IN_ROBOT[3:],
        tip_delay=sim.TIP_DELAY_S,
        rod_mass=sim.beam_of(read_rod(rod)).mass_kg,
    )
    predictor = Predictor(with_gains(settings, None if gains is STIFF else gains), model)
    for _ in range(knocks):
        lab.knock()
        watched(lab, predictor, 0.2)
    watched(lab, predictor, 1.5)
    return lab, predictor


def calmed(lab, predictor, late_s=0.0):
    plan = predictor.calm(0.3, READY_RAD)
    assert abs(plan.positions - READY_RAD).max() <= REACH_RAD
    np.testing.assert_allclose(plan.positions[[0, -1]], [READY_RAD] * 2, atol=1e-7)
    lab.run(waypoints_of(plan), plan.start_s + late_s, Limits())
    return watched(lab, predictor, plan.times_s[-1] + late_s + 0.3)


@pytest.mark.slow
@pytest.mark.parametrize("gains", [STIFF, SOFT])
def test_two_moves_stop_a_knocks_swing_and_never_widen_it(gains):
    free_m = watched(*knocked("aluminium", aluminium(), gains), 7.0)
    lab, predictor = knocked("aluminium", aluminium(), gains)
    during_m = np.vstack([calmed(lab, predictor), calmed(lab, predictor)])
    rest_m = free_m.mean(0)
    widest_m = [np.linalg.norm(tips_m - rest_m, axis=1).max() for tips_m in (during_m, free_m)]
    assert widest_m[0] < 1.02 * widest_m[1]
    assert rms_swing_m(watched(lab, predictor, 2.0)) < rms_swing_m(free_m[-500:]) / 8


@pytest.mark.slow
def test_the_same_move_half_a_period_late_makes_it_worse():
    before_m = rms_swing_m(watched(*knocked("aluminium", aluminium(), STIFF), 2.0))
    lab, predictor = knocked("aluminium", aluminium(), STIFF)
    calmed(lab, predictor, late_s=0.5)
    assert rms_swing_m(watched(lab, predictor, 2.0)) > before_m
