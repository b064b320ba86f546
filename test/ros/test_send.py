"""`prb-net send` against the simulated lab, over DDS."""

import re
import signal
import subprocess

import numpy as np
import pytest

pytest.importorskip("rclpy", reason="needs ROS 2 or the standalone extra")
pytest.importorskip("mujoco", reason="needs MuJoCo")

from action_msgs.msg import GoalStatusArray
from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue
from sensor_msgs.msg import JointState
from trajectory_msgs.msg import JointTrajectory

from prb_net_ros.arm.franka import PANDA
from prb_net_ros.common.files import shipped
from prb_net_ros.messages.goals import format_goal
from prb_net_ros.ros.wire.preview import joint_trajectory
from prb_net_ros.settings.parameter_files import write_parameters
from support import interfaces
from support.data import READY_RAD
from support.goals import one_joint
from support.scenes import LEVEL_ROD, write_pole

pytestmark = pytest.mark.skipif(not interfaces.ARE_BUILT, reason="run `make test` first")
NAMES = PANDA.joint_names()
SHORT = one_joint(1, (0, 0), (1.2, 0.2))
QUICK = one_joint(1, (0, 0), (4, 1.5))
LONG = one_joint(1, (0, 0), (30, 0.8))


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.fixture
def send(lab, tmp_path):
    def start(plan, *options, other=None):
        if plan is not None:
            (tmp_path / "goal.yaml").write_text(format_goal(NAMES, plan, other))
            options = (tmp_path / "goal.yaml", *options)
        env = interfaces.environment("control", "mocap")
        return lab.start("send", *options, env=env, stdin=subprocess.PIPE)

    return start


def answer(lab, sender, text):
    lab.until(lambda: "[y/N]" in sender.output)
    sender.stdin.write(text)
    sender.stdin.close()
    return lab.ended(sender)


def joints_now(lab):
    heard = lab.listen(JointState, "joint_states")
    lab.until(lambda: heard)
    return np.array(heard[-1].position)


def test_it_asks_and_runs_the_goal_but_not_twice(lab, send):
    arm = lab.start_arm()
    sender = send(SHORT, other={"path_tolerance": [{"name": "panda_joint1", "position": 1}]})
    assert answer(lab, sender, b"y\n") == 0
    assert "panda_arm_controller will move the arm for 1.20 s" in sender.output
    assert "panda_joint1 by up to 0.200 rad" in sender.output
    assert "the rod is NOT checked, and its tip's path is not known" in sender.output
    assert "no predictor is running" in sender.output
    assert "running: " in sender.output
    assert arm.output == "started 2 points to 0.20\nreached\n"

    stale = send(SHORT, "--yes")
    assert lab.ended(stale) == 1
    assert "not at the goal's start: joint 1 is at 0.200" in stale.output
    assert arm.output.count("started") == 1


@pytest.mark.slow
def test_it_passes_over_the_controller_of_other_joints(lab, send):
    others = f"[{','.join(PANDA.joint_names('left_'))}]"
    lab.start_arm("stiff", name="other", joints=others, remap="joint_states:=other_states")
    arm = lab.start_arm("stiff")
    lab.node.create_publisher(JointState, "external_joint_torques", 1)
    assert lab.ended(send(SHORT, "--yes")) == 0
    assert "reached" in arm.output


@pytest.mark.slow
def test_it_checks_again_after_the_answer(lab, send):
    arm = lab.start_arm()
    commands = lab.node.create_publisher(
        JointTrajectory, "panda_arm_controller/joint_trajectory", 1
    )
    sender = send(SHORT)
    lab.until(lambda: "[y/N]" in sender.output and commands.get_subscription_count())
    commands.publish(joint_trajectory(one_joint(1, (0, 0), (0.5, 0.05)), NAMES))
    lab.until(lambda: "reached" in arm.output)
    assert answer(lab, sender, b"y\n") == 1
    assert "not at the goal's start" in sender.output
    assert arm.output.count("started") == 1


@pytest.mark.parametrize("number", [signal.SIGINT, slow(signal.SIGTERM), slow(signal.SIGHUP)])
def test_a_signal_cancels_the_goal(number, lab, send):
    arm = lab.start_arm()
    sender = send(LONG, "--yes", "--controller", "panda_arm_controller")
    lab.until(lambda: "started" in arm.output)
    assert sender.end(number) == 130
    assert "cancelled" in arm.output
    assert arm.output.count("started") == 1
    assert "the goal was cancelled" in sender.output
    assert "the arm stopped at" in sender.output


@pytest.mark.slow
def test_a_signal_just_after_the_answer_sends_nothing(lab, send):
    arm = lab.start_arm()
    sender = send(SHORT)
    lab.until(lambda: "[y/N]" in sender.output)
    sender.stdin.write(b"y\n")
    sender.stdin.flush()
    lab.pause(0.05)
    assert sender.end() == 130
    assert "started" not in arm.output


@pytest.mark.slow
@pytest.mark.parametrize(
    ("text", "cause"), [(b"n\n", "not yes"), (b"\n", "not yes"), (b"", "--yes")]
)
def test_only_a_yes_moves_the_arm(text, cause, lab, send):
    arm = lab.start_arm()
    sender = send(SHORT)
    assert answer(lab, sender, text) == 1
    assert cause in sender.output
    assert "started" not in arm.output


@pytest.mark.parametrize(
    ("parameters", "cause"),
    [
        ({"fault": "inactive"}, "rejected the goal. It is inactive"),
        slow({"fault": "drifts"}, "nothing was sent: the arm is moving"),
        slow({"fault": "never_ends"}, "has not finished the goal"),
        slow({"interpolation_method": "none"}, "nothing was sent: .* would jump from point"),
    ],
)
def test_a_goal_that_does_not_succeed_is_an_error(parameters, cause, lab, send):
    lab.start_arm("stiff", **parameters)
    sender = send(SHORT, "--yes")
    assert lab.ended(sender) == 1
    assert re.search(cause, sender.output)


@pytest.mark.slow
def test_the_goals_tolerances_reach_the_controller(lab, send):
    lab.start_arm()
    tolerance = {"name": "panda_joint6", "position": 0.001}
    sender = send(SHORT, "--yes", other={"path_tolerance": [tolerance]})
    assert lab.ended(sender) == 1
    assert "the arm left the path's tolerance" in sender.output


def halted_in_a_reflex(lab, arm, sender):
    """Return the time that the cancel took by the lab's own clock, and where the arm stopped."""
    lab.until(lambda: "running: 1." in sender.output)
    lab.call("prb_net_sim/reflex")
    assert lab.ended(sender) == 1
    assert "reflex" in sender.output
    reflex_s, cancelled_s = map(float, re.findall(r" at ([\d.]+)", arm.output)[:2])
    told_rad = re.search("stopped at the joint angles (.*)", sender.output)[1].split()
    return cancelled_s - reflex_s, np.array(told_rad, float)


@pytest.mark.parametrize("fault", ["none", slow("keeps_setpoint"), slow("no_reference")])
def test_a_reflex_cancels_the_goal_and_leaves_nothing_to_lunge_to(fault, lab, send):
    arm = lab.start_arm("stiff" if fault == "no_reference" else "soft", fault=fault)
    delay_s, told_rad = halted_in_a_reflex(lab, arm, send(QUICK, "--yes"))
    assert delay_s < 0.3
    np.testing.assert_allclose(joints_now(lab), told_rad, atol=0.003)
    lab.call("prb_net_sim/recover")
    lab.pause(1.0)
    assert joints_now(lab)[0] == pytest.approx(told_rad[0], abs=0.005)


@pytest.mark.slow
def test_a_controller_that_dies_is_an_error(lab, send):
    arm = lab.start_arm()
    sender = send(LONG, "--yes")
    lab.until(lambda: "running: 1." in sender.output)
    arm.kill()
    assert lab.ended(sender) == 1
    assert "died" in sender.output
    assert "CHECK THAT THE ARM STANDS" in sender.output


@pytest.mark.slow
@pytest.mark.parametrize(
    ("names", "cause"),
    [
        ((), "no trajectory controller was found"),
        (("one", "two"), "give --controller"),
        (("same", "same"), "2 servers are called"),
    ],
)
def test_no_controller_or_two(names, cause, lab, send):
    arms = [lab.start_arm("stiff", name=name) for name in names]
    sender = send(SHORT, "--yes")
    assert lab.ended(sender) == 1
    assert cause in sender.output
    assert not any("started" in arm.output for arm in arms)


@pytest.mark.slow
def test_a_controller_that_does_not_tell_its_joints_is_not_passed_over(lab, send):
    arm = lab.start_arm()
    lab.node.create_publisher(GoalStatusArray, "mute/follow_joint_trajectory/_action/status", 1)
    sender = send(SHORT, "--yes")
    assert lab.ended(sender) == 1
    assert re.search("mute.* may have these joints; give --controller", sender.output)
    assert "started" not in arm.output


@pytest.mark.slow
@pytest.mark.parametrize("topic", ["franka/joint_states", "joint_states"])
def test_joint_states_that_disagree_are_refused(topic, lab, send):
    arm = lab.start_arm()
    publisher = lab.node.create_publisher(JointState, topic, 1)
    elsewhere = JointState(name=NAMES, position=[0.9, *READY_RAD[1:]])
    lab.node.create_timer(0.02, lambda: publisher.publish(elsewhere))
    sender = send(SHORT, "--yes")
    assert lab.ended(sender) == 1
    assert "disagree on where the arm is" in sender.output
    assert "started" not in arm.output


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
            publisher.publish(joint_trajectory(plan, NAMES))

    return publish


@pytest.mark.slow
def test_through_moveit_it_runs_all_of_what_is_shown_and_nothing_older(lab, send, announce):
    arm = lab.start_arm("stiff", "moveit")
    announce(SHORT)
    sender = send(None)
    lab.until(lambda: "[y/N]" in sender.output)
    announce(one_joint(1, (0, 0), (1, 0.1)), one_joint(1, (0, 0.1), (1, 0.3)))
    assert answer(lab, sender, b"y\n") == 1
    assert "no longer shows that plan" in sender.output
    assert "started" not in arm.output

    sender = send(None, "--yes")
    assert lab.ended(sender) == 0
    ((points, last_rad),) = re.findall(r"started (\d+) points to (\S+)", arm.output)
    assert int(points) > 10
    assert last_rad == "0.30"
    assert re.search("predictor's verdict: .*the tip will travel", sender.output)


@pytest.mark.slow
def test_through_moveit_a_signal_presses_stop(lab, send, announce):
    arm = lab.start_arm("stiff", "moveit")
    announce(one_joint(1, (0, 0), (8, 0.8)))
    sender = send(None, "--yes")
    lab.until(lambda: "started" in arm.output)
    assert sender.end() == 130
    assert "cancelled at" in arm.output
    lab.until(lambda: "stopped\n" in arm.output)


@pytest.mark.slow
def test_through_moveit_a_reflex_cancels_the_goal(lab, send, announce):
    arm = lab.start_arm("stiff", "moveit")
    announce(QUICK)
    delay_s, _ = halted_in_a_reflex(lab, arm, send(None, "--yes"))
    assert delay_s < 0.3


@pytest.mark.slow
def test_through_moveit_only_our_nodes_refusal_is_passed_on(lab, send, announce):
    lab.start_arm("stiff", "moveit")
    reports = lab.node.create_publisher(DiagnosticArray, "/diagnostics", 1)
    values = [KeyValue(key="preview", value="refused"), KeyValue(key="preview_warning", value="no")]
    other = DiagnosticStatus(name="left/prb_net: plan", hardware_id="left/prb_net", values=values)
    lab.node.create_timer(0.05, lambda: reports.publish(DiagnosticArray(status=[other])))
    sender = send(None, "--yes")
    lab.until(lambda: "press Plan" in sender.output)
    lab.pause(1.0)
    assert sender.poll() is None
    announce(one_joint(4, (0, -2.356), (4, 0.2)))
    assert lab.ended(sender) == 1
    assert "joint 4 reaches 0.2000 rad" in sender.output


@pytest.mark.slow
def test_a_shown_plan_is_taken_down_once_another_goal_runs(lab, send, announce):
    lab.start_arm("stiff")
    shown = []
    lab.node.create_subscription(JointTrajectory, "prb_net/preview/trajectory", shown.append, 5)
    announce(SHORT)
    lab.until(lambda: shown)
    assert shown[-1].points
    assert lab.ended(send(one_joint(1, (0, 0), (1.2, -0.2)), "--yes")) == 0
    lab.until(lambda: not shown[-1].points)


TO_THE_POLE = one_joint(1, (0, 0), (2, 0.4))
AWAY = one_joint(1, (0, 0), (2, -0.2))


@pytest.fixture
def rod(tmp_path):
    write_parameters(tmp_path / "rod.yaml", LEVEL_ROD)
    return "--params", tmp_path / "rod.yaml"


@pytest.mark.slow
def test_a_goal_that_touches_its_scene_is_refused(lab, send, rod, tmp_path):
    arm = lab.start_arm("stiff")
    sender = send(TO_THE_POLE, "--yes", *rod, "--scene", write_pole(tmp_path))
    assert lab.ended(sender) == 1
    assert re.search(r"nothing was sent: at \d\.\d+ s, the rod would touch 'pole'", sender.output)
    assert "started" not in arm.output


@pytest.mark.slow
def test_the_question_has_the_tips_travel_and_the_scene_is_read_again(lab, send, rod, tmp_path):
    arm = lab.start_arm("stiff")
    sender = send(TO_THE_POLE, *rod, "--scene", write_pole(tmp_path, y_m=-1.0), "--floor=-2")
    lab.until(lambda: "[y/N]" in sender.output)
    assert re.search("the tip will travel .* as low as .* as high as", sender.output)
    assert "least clearance" in sender.output
    write_pole(tmp_path)
    assert answer(lab, sender, b"y\n") == 1
    assert "would touch 'pole'" in sender.output
    assert "started" not in arm.output


def start_predictor(lab, scene):
    parameters = {**LEVEL_ROD, "rate": 10, "robot.topic": "joint_states", "scene.file": scene}
    no_marker = ["--params-file", shipped("config") / "no_marker.yaml"]
    lab.start("predictor", parameters=parameters, ros_args=no_marker)
    lab.status("robot", lambda status: "waiting" not in status["faults"])


@pytest.mark.slow
def test_the_predictors_verdict_is_on_this_very_goal(lab, send, tmp_path):
    arm = lab.start_arm("stiff")
    start_predictor(lab, write_pole(tmp_path))
    longer_than_retiming_takes = one_joint(1, (0, 0), (130, 0.4))
    sender = send(longer_than_retiming_takes, "--yes")
    assert lab.ended(sender, 120) == 1
    assert re.search("nothing was sent: the predictor finds a contact: .*'pole'", sender.output)

    sender = send(TO_THE_POLE)
    assert answer(lab, sender, b"n\n") == 1
    assert re.search(r"(?s)finds a CONTACT: .*'pole'.*\[y/N\]", sender.output)
    assert "started" not in arm.output

    sender = send(AWAY, "--yes")
    assert lab.ended(sender) == 0
    assert re.search("predictor's verdict: .*the tip will travel.*least clearance", sender.output)


@pytest.mark.slow
def test_the_predictor_is_asked_again_after_the_answer(lab, send, tmp_path):
    arm = lab.start_arm("stiff")
    start_predictor(lab, write_pole(tmp_path, y_m=-1.0))
    sender = send(TO_THE_POLE)
    lab.until(lambda: "[y/N]" in sender.output)
    write_pole(tmp_path)
    assert answer(lab, sender, b"y\n") == 1
    assert re.search("verdict has changed: .*would touch 'pole'", sender.output)
    assert "started" not in arm.output
