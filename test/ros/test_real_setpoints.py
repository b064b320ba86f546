"""The same goals through the simulated lab's controller and through the real one."""

import shutil
import signal
import subprocess
from dataclasses import replace

import numpy as np
import pytest

pytest.importorskip("controller_manager", reason="needs ros2_control and ros2_controllers")
pytest.importorskip("mujoco", reason="needs MuJoCo")
if not shutil.which("ros2"):
    pytest.skip("needs `ros2 launch`", allow_module_level=True)

from control_msgs.action import FollowJointTrajectory
from control_msgs.msg import JointTrajectoryControllerState
from rclpy.action import ActionClient
from scipy.interpolate import CubicHermiteSpline

from prb_net_ros import Plan
from prb_net_ros.arm.franka import PANDA
from prb_net_ros.messages.plans import seconds
from prb_net_ros.ros.wire.preview import joint_trajectory
from support.data import READY_RAD, ROOT

READY = np.array(READY_RAD)
TIMES_S = [0, 0.7, 1.5, 2.0]
POSITIONS = READY + np.outer([0, 0.2, -0.1, 0], np.cos(np.arange(7)))
VELOCITIES = np.outer([0, 0.1, -0.2, 0], np.ones(7))
CUBIC = Plan.joints(TIMES_S, POSITIONS, VELOCITIES)
GOALS = {
    "linear": Plan.joints(TIMES_S, POSITIONS),
    "cubic": CUBIC,
    "quintic": CUBIC.as_controller_runs_it(np.outer([0, -1, 1, 0], np.ones(7))),
    "led in": Plan.joints(TIMES_S[1:], POSITIONS[1:], VELOCITIES[1:]),
}


class Client:
    def __init__(self, lab, controller):
        self.lab = lab
        action = f"{controller}/follow_joint_trajectory"
        self.action = ActionClient(lab.node, FollowJointTrajectory, action)
        self.states = lab.listen(JointTrajectoryControllerState, f"{controller}/controller_state")
        lab.until(lambda: self.action.server_is_ready() and len(self.states) > 50)

    def done(self, future):
        self.lab.until(future.done)
        return future.result()

    def send(self, plan):
        trajectory = joint_trajectory(plan, PANDA.joint_names())
        return self.done(
            self.action.send_goal_async(FollowJointTrajectory.Goal(trajectory=trajectory))
        )

    def setpoints(self, plan):
        """Return the times since the goal's start, and the setpoints' angles and rates."""
        handle = self.send(plan)
        self.lab.pause(0.1)
        self.states.raw.clear()
        assert self.done(handle.get_result_async()).result.error_code == 0
        points = [self.states[index].reference for index in range(len(self.states))]
        times_s = np.array([seconds(point.time_from_start) for point in points])
        if not times_s.any():
            pytest.skip("this controller does not tell its progress")
        count = np.argmax(np.append(times_s, np.inf) > TIMES_S[-1] - 0.03)
        rows = [(point.positions, point.velocities) for point in points[:count]]
        return times_s[:count], *np.array(rows).swapaxes(0, 1)

    def held_after_a_cancel(self):
        handle = self.send(CUBIC)
        self.lab.pause(0.5)
        self.done(handle.cancel_goal_async())
        self.lab.pause(0.5)
        return self.states[-1]


@pytest.fixture
def clients(lab):
    lab.start("sim", "--stiff")
    real = subprocess.Popen(["ros2", "launch", str(ROOT / "test/support/mock_arm.launch.py")])
    try:
        yield Client(lab, "panda_arm_controller"), Client(lab, "/first")
    finally:
        real.send_signal(signal.SIGINT)
        real.wait(30)


def test_the_simulated_controller_commands_what_the_real_one_does(clients):
    ours, real = clients
    for name, plan in GOALS.items():
        our_curve = CubicHermiteSpline(*ours.setpoints(plan), extrapolate=False)
        times_s, angles_rad, _ = real.setpoints(plan)
        errors_rad = abs(our_curve(times_s) - angles_rad)
        print(f"{name}: {np.nanmax(errors_rad):.1e} rad over {len(times_s)} setpoints")
        assert np.isfinite(errors_rad).mean() > 0.8
        # Straight lines have corners between our samples, and a lead-in starts from a sagging arm.
        assert np.nanmax(errors_rad) < (2e-3 if name in ("linear", "led in") else 1e-5)

    for client in clients:
        assert not client.send(replace(CUBIC, rates=CUBIC.rates + 5e-5)).accepted
        state = client.held_after_a_cancel()
        assert abs(state.reference.positions[0] - READY[0]) > 0.05
        np.testing.assert_allclose(state.reference.positions, state.feedback.positions, atol=3e-3)
