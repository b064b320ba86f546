"""The node and the doctor read the gains of a controller that commands effort."""

import pytest

pytest.importorskip("rclpy", reason="needs ROS 2 or the standalone extra")

from support import interfaces

pytestmark = pytest.mark.skipif(not interfaces.ARE_BUILT, reason="run `make test` first")
RIG = {"model": "aluminium_rod", "tip.source": "none", "robot.topic": "joint_states", "rate": 10}


def start_arm(lab, **parameters):
    environment = interfaces.environment("control", "mocap")
    return lab.start(parameters=parameters, module="support.action_servers", env=environment)


def test_the_node_and_the_doctor_find_the_gains(lab):
    start_arm(lab, interface="effort")
    predictor = lab.start("predictor", parameters=RIG)
    lab.status("plan", lambda status: status["gains"].endswith("/arm_controller"))
    assert "robot.stiffness [600.0, 600.0, 600.0, 600.0, 250.0, 150.0, 50.0]" in predictor.output
    assert predictor.end() == 0

    doctor = lab.start("doctor", "--seconds", 3)
    lab.until(lambda: doctor.poll() is not None)
    advice, _, parameters = doctor.output.partition("Parameters to use")
    assert "rod.mass is not" in advice
    assert "robot.damping: [30.0, 30.0, 30.0, 30.0, 10.0, 10.0, 5.0]" in parameters


@pytest.mark.slow
def test_unusable_gains_are_named_and_left(lab):
    start_arm(lab, interface="effort", **{"gains.panda_joint3.p": -1.0})
    predictor = lab.start("predictor", parameters=RIG)
    lab.until(lambda: "arm_controller cannot be used: robot.stiffness must be" in predictor.output)
    assert lab.status("plan")["gains"] == "none"
    assert predictor.end() == 0
