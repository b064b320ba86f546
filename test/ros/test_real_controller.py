"""The predictor beside the real controller manager and trajectory controller, on mock hardware.

MuJoCo simulates the rod. Two more predictors, which get no plans, are the baselines.
"""

import os
import shutil
import signal
import subprocess
import sys
import time

import numpy as np
import pytest

pytest.importorskip("controller_manager", reason="needs ros2_control and ros2_controllers")
pytest.importorskip("mujoco", reason="needs MuJoCo")
if not shutil.which("ros2"):
    pytest.skip("needs `ros2 launch`", allow_module_level=True)

import rclpy
from control_msgs.action import FollowJointTrajectory
from rclpy.action import ActionClient
from rclpy.duration import Duration
from trajectory_msgs.msg import JointTrajectory, JointTrajectoryPoint

from benchmarks.scenarios import GOAL, HOME, OTHER, THIRD, Move
from prb_net_ros.evaluation.benchmarks.settling import LEVEL_MOUNT
from support.controlled_arm import ControlledArm, message_of
from support.data import ROOT

pytestmark = pytest.mark.realtime


def predictor(name, *parameters):
    given = ["model:=aluminium_rod", "robot.topic:=joint_states", "rate:=25.0", *parameters]
    given += [
        f"mount.translation:={list(LEVEL_MOUNT[:3])}",
        f"mount.rotation:={list(LEVEL_MOUNT[3:])}",
    ]
    arguments = [text for value in given for text in ("-p", value)]
    return [
        sys.executable,
        "-m",
        "prb_net_ros",
        "predictor",
        "--ros-args",
        "-r",
        f"__node:={name}",
        *arguments,
    ]


@pytest.fixture(scope="module")
def system():
    commands = [
        ["ros2", "launch", str(ROOT / "test" / "support" / "mock_arm.launch.py")],
        [sys.executable, "-m", "support.mujoco_rod_node"],
        predictor("prb_net", "plan_topics:=[first/joint_trajectory]"),
        predictor("unplanned"),
        predictor("coast", "continuation:=coast"),
    ]
    env = os.environ | {
        "PYTHONPATH": f"{ROOT / 'test'}{os.pathsep}{os.environ.get('PYTHONPATH', '')}"
    }
    children = [subprocess.Popen(command, env=env) for command in commands]
    rclpy.init()
    try:
        yield ControlledArm("first", ["prb_net", "unplanned", "coast"])
    finally:
        rclpy.try_shutdown()
        for child in children:
            child.send_signal(signal.SIGINT)
        for child in children:
            child.wait(30)


@pytest.fixture
def arm(system):
    """At rest at home, with no plan known."""
    system.announced.publish(JointTrajectory())
    if abs(system.joints - HOME).max() > 1e-3:
        system.run(message_of(Move(system.joints, HOME, 0.25, 0.3, quintic=True).plan()))
    system.pause(1.5)
    return system


def worst(arm, first_s, last_s=None):
    found = {name: x.max() for name, x in arm.errors_m(first_s, last_s or time.time()).items()}
    print("worst 1 s error, cm:", {name: round(100 * float(x), 1) for name, x in found.items()})
    return found


def planned(start=HOME, goal=GOAL, speed=0.3, acceleration=0.6):
    return message_of(Move(start, goal, speed, acceleration).plan())


def test_the_first_move_without_a_plan(arm):
    first_s = time.time()
    arm.run(planned(speed=0.25, acceleration=0.5))
    found = worst(arm, first_s)
    assert found["prb_net"] < 2 * found["coast"]


@pytest.mark.parametrize("announce", [False, True])
def test_a_cancelled_goal(announce, arm):
    if announce:
        arm.announced.publish(planned())
    handle = arm.send(planned())
    arm.pause(1.2)
    arm.result(handle.cancel_goal_async())
    found = worst(arm, time.time() + 0.2, time.time() + 1.5)
    assert found["prb_net"] < 1.5 * found["coast"] + 0.05


def test_a_timed_plan_that_the_controller_rejects(arm):
    rejected = planned()
    rejected.points[-1].velocities = [0.1] * 7
    arm.topic.publish(rejected)
    found = worst(arm, time.time() + 0.5, time.time() + 2)
    assert abs(arm.joints - HOME).max() < 1e-3
    assert found["prb_net"] < found["unplanned"] + 0.02


def test_a_timed_plan_that_a_goal_replaces(arm):
    arm.topic.publish(planned())
    arm.pause(1.0)
    back = planned(arm.joints, OTHER)
    back.points, first_s = back.points[4:], time.time()
    arm.run(back)
    found = worst(arm, first_s + 0.5)
    assert found["prb_net"] < 1.2 * found["unplanned"] + 0.02


def test_a_timed_plan_under_speed_scaling(arm):
    from control_msgs.msg import SpeedScalingFactor
    from rclpy.qos import DurabilityPolicy, QoSProfile

    latched = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
    scaling = arm.node.create_publisher(SpeedScalingFactor, "first/speed_scaling_input", latched)
    scaling.publish(SpeedScalingFactor(factor=0.6))
    arm.pause(1.0)
    arm.topic.publish(planned())
    found = worst(arm, time.time() + 0.7, time.time() + 4.5)
    scaling.publish(SpeedScalingFactor(factor=1.0))
    assert found["prb_net"] < min(0.08, found["unplanned"] / 2)


def test_any_of_several_plans_up_to_its_end_and_the_next_at_once(arm):
    for plan in (planned(), planned(GOAL, OTHER), planned(goal=THIRD)):
        arm.announced.publish(plan)
    arm.pause(0.5)
    first_s = time.time()
    arm.run(planned())
    second_s = time.time()
    arm.run(planned(GOAL, OTHER))
    assert worst(arm, first_s + 0.3, second_s - 1.1)["prb_net"] < 0.06
    assert worst(arm, second_s + 0.1, time.time() + 1)["prb_net"] < 0.06


def test_another_controllers_goal(arm):
    hand = ActionClient(arm.node, FollowJointTrajectory, "second/follow_joint_trajectory")
    arm.announced.publish(planned(speed=0.6, acceleration=2.0))
    arm.until(hand.server_is_ready)
    point = JointTrajectoryPoint(positions=[0.03], time_from_start=Duration(seconds=1).to_msg())
    first_s = time.time()
    arm.send(JointTrajectory(joint_names=["panda_finger_joint1"], points=[point]), hand)
    found = worst(arm, first_s, first_s + 1)
    assert found["prb_net"] < found["unplanned"] + 0.01


def test_a_path_that_is_run_with_another_timing(arm):
    arm.announced.publish(planned(speed=0.25, acceleration=1.0))
    first_s = time.time()
    arm.run(message_of(Move(HOME, GOAL, 0.4, 0.4, quintic=True).plan()))
    found = {n: np.sqrt(np.mean(x**2)) for n, x in arm.errors_m(first_s, time.time()).items()}
    print("RMS 1 s error, m:", found)
    assert found["prb_net"] < 1.05 * found["unplanned"]


def test_an_arm_that_runs_2_cm_off_its_plan(arm):
    sag = np.array([0, 0.035, 0, -0.0175, 0, 0, 0])
    arm.run(planned(HOME, HOME + sag, 0.02, 0.02))
    arm.announced.publish(planned())
    arm.pause(0.5)
    first_s = time.time()
    arm.run(planned(HOME + sag, GOAL + sag))
    assert worst(arm, first_s + 0.1)["prb_net"] < 0.06
