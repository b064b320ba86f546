"""The manual's commands, one after another, on the simulated lab's soft arm."""

import re

import numpy as np
import pytest

pytest.importorskip("rclpy", reason="needs ROS 2 or the standalone extra")
pytest.importorskip("mujoco", reason="needs MuJoCo")

from sensor_msgs.msg import JointState

from prb_net_ros.planning.swing import rms_swing_m
from support import interfaces
from support.data import READY_RAD
from support.session import Session, start_sim

pytestmark = pytest.mark.skipif(not interfaces.ARE_BUILT, reason="run `make test` first")
POINTS_M = [(1.7, 0.6, 0.5), (1.6, -0.5, 0.1), (1.8, 0.0, 0.7)]


def run_the_manual(session):
    session.fit()
    session.lab.until(lambda: rms_swing_m(session.tips_m()) < 0.002, 120)

    for point_m in POINTS_M:
        assert "with the gains of" in session.place("--", *point_m)
        session.send()
        tips_m = session.tips_m()
        miss_m = np.linalg.norm(tips_m.mean(0) - point_m)
        print(f"miss {100 * miss_m:.2f} cm, swing {100 * rms_swing_m(tips_m):.2f} cm")
        assert miss_m < 0.01
        assert rms_swing_m(tips_m) < 0.003

    session.place("--joints", *READY_RAD)
    session.send()
    assert 0.01 < abs(session.joints_rad() - READY_RAD).max() < 0.02
    height_m = session.tips_m()[:, 2].mean()

    session.write_there_and_back(READY_RAD)
    for _ in range(3):
        session.send()
    for _ in range(2):
        session.write_there_and_back(session.joints_rad())
        assert "does not sink" in session.send()
    sunk_m = height_m - session.tips_m()[:, 2].mean()
    print(f"sunk by {100 * sunk_m:.2f} cm")
    assert abs(sunk_m) < 0.004


def draw_and_improve(session):
    times_s = np.linspace(0, 1.5, 76)
    turns_rad = 2 * np.pi * times_s / 1.5
    across_m = 0.15 * np.column_stack([0 * times_s, np.sin(turns_rad), np.cos(turns_rad)])
    rows = np.column_stack([times_s, session.tips_m().mean(0) + across_m])
    np.savetxt(session.folder / "path.csv", rows, delimiter=",", header="t,x,y,z", comments="")
    session.steer()
    errors_cm = []
    for _ in range(2):
        said = session.steer("--improve", session.goal, session.recorded_send())
        errors_cm.append(float(re.search(r"measured error: (\S+)", said)[1]))
    print("the circle's error in cm:", errors_cm)
    assert errors_cm[0] < 1.2
    assert errors_cm[1] < max(errors_cm[0], 0.3)


@pytest.mark.slow
def test_the_tip_is_placed_again_and_again_and_then_draws_a_circle(lab, tmp_path):
    sim = start_sim(lab)
    session = Session(lab, tmp_path)
    run_the_manual(session)
    draw_and_improve(session)
    assert sim.end() == 0


def test_the_simulation_does_not_start_beside_another_arm(lab):
    topic = "franka/joint_states"
    lab.node.create_publisher(JointState, topic, 1)
    sim = start_sim(lab)
    assert lab.ended(sim) == 1
    assert f"already publishing here: {lab.namespace}/{topic}" in sim.output
    assert not lab.node.count_publishers("joint_states")
