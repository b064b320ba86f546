"""Goals on the simulated lab without ROS, as `send` would prepare and watch them."""

import numpy as np
import pytest

from prb_net_ros.arm.franka import PANDA
from prb_net_ros.compliance.gains import SOFT
from prb_net_ros.planning.safety.arm_state import ArmState
from prb_net_ros.planning.safety.compliance import Compliance
from prb_net_ros.planning.safety.tracking import Reading
from prb_net_ros.recordings.rod_file import read_rod
from prb_net_ros.sim.controller import Limits, Waypoint
from prb_net_ros.sim.lab import SimulatedLab, beam_of
from support.data import READY_RAD

CYCLES_A_READING = 10


def lab_at_rest(rod="pipe", gains=SOFT, start_rad=READY_RAD, is_compensated=False):
    pytest.importorskip("mujoco", reason="needs MuJoCo")
    return SimulatedLab(beam_of(read_rod(rod)), gains, np.array(start_rad), is_compensated)


def waypoints_of(plan):
    given = [x[:, 0] for x in (plan.values, plan.rates, plan.second_rates) if x is not None]
    rows = np.stack(given, axis=1)
    return [Waypoint(*point) for point in zip(plan.times_s, rows, strict=True)]


def readings(lab, seconds):
    """Run the lab, and yield what its controller's state would say every 10 ms."""
    for _ in range(round(100 * seconds)):
        for _ in range(CYCLES_A_READING):
            lab.step()
        yield Reading(lab.time_s, lab.read_joints().angles_rad, lab.controller.reference_rad)


def state_of(lab, gains=SOFT, rod_kg=0.0):
    seen = list(readings(lab, 0.3))
    return ArmState(
        recent_rad=np.array([reading.joints_rad for reading in seen]),
        recent_reference_rad=np.array([reading.reference_rad for reading in seen]),
        compliance=Compliance(PANDA, gains, rod_kg=rod_kg),
    )


def start(lab, plan):
    lab.run(waypoints_of(plan), None, Limits())


def tips_m(lab, seconds):
    return np.array([lab.arm.shape_m()[-1] for _ in readings(lab, seconds)])
