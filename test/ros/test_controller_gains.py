"""The node, the doctor and the commands read the gains of a controller that commands effort."""

import pytest

pytest.importorskip("rclpy", reason="needs ROS 2 or the standalone extra")
pytest.importorskip("mujoco", reason="needs MuJoCo")

from prb_net_ros.arm.franka import PANDA
from prb_net_ros.messages.goals import format_goal
from support import interfaces
from support.goals import one_joint

pytestmark = pytest.mark.skipif(not interfaces.ARE_BUILT, reason="run `make test` first")
RIG = {"model": "aluminium_rod", "tip.source": "none", "robot.topic": "joint_states", "rate": 10}


@pytest.mark.slow
def test_the_node_and_the_doctor_find_the_gains(lab):
    lab.start_arm()
    predictor = lab.start("predictor", parameters=RIG)
    lab.status("plan", lambda status: status["gains"].endswith("/panda_arm_controller"))
    assert "robot.stiffness [600.0, 600.0, 600.0, 600.0, 250.0, 150.0, 50.0]" in predictor.output
    assert "robot.feedforward [1.0, 1.0, 1.0, 1.0, 1.0, 1.0, 1.0]" in predictor.output
    assert predictor.end() == 0

    doctor = lab.start("doctor", "--seconds", 2)
    lab.ended(doctor)
    advice, _, parameters = doctor.output.partition("Parameters to use")
    assert "rod.mass is not" in advice
    assert "robot.damping: [30.0, 30.0, 30.0, 30.0, 10.0, 10.0, 5.0]" in parameters
    assert "robot.feedforward: [1.0," in parameters


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arm", "said"),
    [
        ("soft", "gives way, with the gains of /lab"),
        ("stiff", "panda_arm_controller commands position, so the arm is taken to follow"),
        (None, "no controller was found and no gains are given"),
    ],
)
def test_retime_says_what_it_assumes(arm, said, lab, tmp_path):
    if arm:
        lab.start_arm(arm)
    goal = tmp_path / "goal.yaml"
    goal.write_text(format_goal(PANDA.joint_names(), one_joint(1, (0, 0), (2, 0.4))))
    retime = lab.start("retime", goal, "--model", "aluminium_rod", "--params", "paper_mount")
    assert lab.ended(retime) == 0
    assert said in retime.output


@pytest.mark.slow
def test_unusable_gains_are_named_and_left(lab):
    lab.start_arm(**{"gains.panda_joint3.p": -1.0})
    predictor = lab.start("predictor", parameters=RIG)
    lab.until(lambda: "arm_controller cannot be used: robot.stiffness must be" in predictor.output)
    assert lab.status("plan")["gains"] == "none"
    assert predictor.end() == 0
