"""`prb-net send` against real rclpy action servers."""

import signal
import subprocess

import pytest

pytest.importorskip("rclpy", reason="needs ROS 2 or the standalone extra")

from action_msgs.msg import GoalStatusArray
from rcl_interfaces.srv import SetParameters
from rclpy.parameter import Parameter
from trajectory_msgs.msg import JointTrajectory

from prb_net_ros.arm.arm import joint_names
from prb_net_ros.common.files import shipped
from prb_net_ros.messages.goals import format_goal
from prb_net_ros.ros.wire.preview import joint_trajectory
from support import interfaces
from support.goals import one_joint

pytestmark = pytest.mark.skipif(not interfaces.ARE_BUILT, reason="run `make test` first")
SHORT = one_joint(1, (0, 0), (0.7, 0.2))
LONG = one_joint(1, (0, 0), (30, 0.8))


def start_arm(lab, name="arm_controller", **parameters):
    arm = lab.start(
        parameters=parameters,
        ros_args=["-r", f"__node:={name}"],
        module="support.action_servers",
        env=interfaces.environment("control", "mocap"),
    )
    lab.until(lambda: lab.node.count_publishers(f"{name}/follow_joint_trajectory/_action/status"))
    return arm


@pytest.fixture
def send(lab, tmp_path):
    def start(plan, *options, other=None):
        if plan is not None:
            (tmp_path / "goal.yaml").write_text(format_goal(joint_names("panda_"), plan, other))
            options = (tmp_path / "goal.yaml", *options)
        env = interfaces.environment("control", "mocap")
        return lab.start("send", *options, env=env, stdin=subprocess.PIPE)

    return start


def ended(lab, sender):
    lab.until(lambda: sender.poll() is not None)
    assert "Traceback" not in sender.output
    return sender.returncode


def answer(lab, sender, text):
    lab.until(lambda: "[y/N]" in sender.output)
    sender.stdin.write(text)
    sender.stdin.close()
    return ended(lab, sender)


def test_it_finds_the_controller_asks_and_runs_the_goal_but_not_twice(lab, send):
    start_arm(lab, "other_controller", joints=f"[{','.join(joint_names('left_'))}]")
    arm = start_arm(lab)
    sender = send(SHORT, other={"path_tolerance": [{"name": "panda_joint1", "position": 1}]})
    assert answer(lab, sender, b"y\n") == 0
    assert "arm_controller will move the arm for 0.70 s" in sender.output
    assert "panda_joint1 by up to 0.200 rad" in sender.output
    assert "running: " in sender.output
    assert arm.output == "tolerances [1.0]\nstarted 2 points to 0.20\nreached\n"

    stale = send(SHORT, "--yes")
    assert ended(lab, stale) == 1
    assert "not at the goal's start: joint 1 is at 0.200" in stale.output
    assert arm.output.count("started") == 1


def test_it_checks_again_after_the_answer(lab, send):
    arm = start_arm(lab)
    sender = send(SHORT)
    lab.until(lambda: "[y/N]" in sender.output)
    push = Parameter("push_rad", value=0.05).to_parameter_msg()
    lab.call("arm_controller/set_parameters", SetParameters, parameters=[push])
    lab.pause(0.1)
    assert answer(lab, sender, b"y\n") == 1
    assert "not at the goal's start" in sender.output
    assert not arm.output


@pytest.mark.parametrize(
    "number",
    [signal.SIGINT, signal.SIGTERM, pytest.param(signal.SIGHUP, marks=pytest.mark.slow)],
)
def test_a_signal_cancels_the_goal(number, lab, send):
    arm = start_arm(lab)
    sender = send(LONG, "--yes", "--controller", "arm_controller")
    lab.until(lambda: "started" in arm.output)
    assert sender.end(number) == 130
    assert arm.output.endswith("cancelled\n")
    assert "the goal was cancelled" in sender.output


@pytest.mark.slow
@pytest.mark.parametrize(
    ("text", "cause"), [(b"n\n", "not yes"), (b"\n", "not yes"), (b"", "--yes")]
)
def test_only_a_yes_moves_the_arm(text, cause, lab, send):
    arm = start_arm(lab)
    sender = send(SHORT)
    assert answer(lab, sender, text) == 1
    assert cause in sender.output
    assert not arm.output


@pytest.mark.parametrize(
    ("behaviour", "cause"),
    [
        ("inactive", "rejected the goal. It is inactive"),
        ("drifts", "nothing was sent: the arm is moving"),
        pytest.param("aborts", "the arm left the path's tolerance", marks=pytest.mark.slow),
        pytest.param("never_ends", "has not finished the goal", marks=pytest.mark.slow),
    ],
)
def test_a_goal_that_does_not_succeed_is_an_error(behaviour, cause, lab, send):
    start_arm(lab, behaviour=behaviour)
    sender = send(SHORT, "--yes")
    assert ended(lab, sender) == 1
    assert cause in sender.output


def test_a_controller_that_dies_is_an_error(lab, send):
    arm = start_arm(lab)
    sender = send(LONG, "--yes")
    lab.until(lambda: "running: 1." in sender.output)
    arm.kill()
    assert ended(lab, sender) == 1
    assert "died" in sender.output
    assert "CHECK THAT THE ARM STANDS" in sender.output


@pytest.mark.slow
@pytest.mark.parametrize(
    ("names", "cause"),
    [((), "no trajectory controller was found"), (("one", "two"), "give --controller")],
)
def test_no_controller_or_two(names, cause, lab, send):
    arms = [start_arm(lab, name) for name in names]
    sender = send(SHORT, "--yes")
    assert ended(lab, sender) == 1
    assert cause in sender.output
    assert not any(arm.output for arm in arms)


@pytest.mark.slow
def test_a_controller_that_does_not_tell_its_joints_is_not_passed_over(lab, send):
    arm = start_arm(lab)
    lab.node.create_publisher(GoalStatusArray, "mute/follow_joint_trajectory/_action/status", 1)
    sender = send(SHORT, "--yes")
    assert ended(lab, sender) == 1
    assert "mute may have these joints; give --controller" in sender.output
    assert not arm.output


@pytest.fixture
def announce(lab):
    parameters = {"model": "aluminium_rod", "rate": 10, "robot.topic": "joint_states"}
    no_marker = ["--params-file", shipped("config") / "no_marker.yaml"]
    lab.start("predictor", parameters=parameters, ros_args=no_marker)
    publisher = lab.node.create_publisher(JointTrajectory, "prb_net/plan/announced", 5)

    def publish(*plans):
        lab.until(publisher.get_subscription_count)
        lab.status("robot", lambda status: not status["faults"])
        for plan in plans:
            publisher.publish(joint_trajectory(plan, joint_names("panda_")))

    return publish


def test_through_moveit_it_runs_all_of_what_is_shown_and_nothing_older(lab, send, announce):
    arm = start_arm(lab)
    announce(SHORT)
    sender = send(None)
    lab.until(lambda: "[y/N]" in sender.output)
    announce(one_joint(1, (0, 0), (1, 0.1)), one_joint(1, (0, 0.1), (1, 0.3)))
    assert answer(lab, sender, b"y\n") == 1
    assert "no longer shows that plan" in sender.output
    assert not arm.output

    sender = send(None, "--yes")
    assert ended(lab, sender) == 0
    points, last_rad = arm.output.split()[1:5:3]
    assert int(points) > 10
    assert last_rad == "0.30"


@pytest.mark.slow
def test_through_moveit_a_signal_presses_stop(lab, send, announce):
    arm = start_arm(lab)
    announce(one_joint(1, (0, 0), (8, 0.8)))
    sender = send(None, "--yes")
    lab.until(lambda: "started" in arm.output)
    assert sender.end() == 130
    assert arm.output.endswith("stopped\n")


@pytest.mark.slow
def test_through_moveit_the_nodes_refusal_is_passed_on(lab, send, announce):
    start_arm(lab)
    announce(one_joint(4, (0, -2.356), (4, 0.2)))
    sender = send(None, "--yes")
    assert ended(lab, sender) == 1
    assert "joint 4 reaches 0.2000 rad" in sender.output
