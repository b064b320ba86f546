"""The commands and nodes beside a simulated arm that they know only from robot_description."""

import numpy as np
import pytest

pytest.importorskip("rclpy", reason="needs ROS 2 or the standalone extra")
pytest.importorskip("mujoco", reason="needs MuJoCo")

from nav_msgs.msg import Path
from std_msgs.msg import Float64

from prb_net_ros.arm.plan import Plan
from prb_net_ros.common.files import shipped
from prb_net_ros.messages.goals import format_goal
from prb_net_ros.planning.swing import rms_swing_m
from prb_net_ros.settings.parameter_files import read_parameters
from support import interfaces
from support.described import NAMES, START_RAD, URDF, write_params
from support.session import Session, start_sim

pytestmark = pytest.mark.skipif(not interfaces.ARE_BUILT, reason="run `make test` first")


@pytest.fixture
def session(lab, tmp_path):
    start_sim(
        lab, "--params", write_params(tmp_path, robot_description=str(URDF)), "--start", *START_RAD
    )
    running = Session(lab, tmp_path)
    running.params = f"sim,{write_params(tmp_path)}"
    return running


def write_move(session, seconds):
    positions_rad = START_RAD + np.outer([0, 0.2, 0], np.eye(6)[0])
    plan = Plan.joints(np.linspace(0, seconds, 3), positions_rad[:, ::-1], np.zeros((3, 6)))
    session.goal.write_text(format_goal(NAMES[::-1], plan))


def start_send(session, params):
    arguments = "send", session.goal, "--params", params, "--yes"
    return session.lab.start(*arguments, env=interfaces.environment("control"))


def test_a_goal_needs_limits_and_its_take_holds_the_description(session):
    write_move(session, 2)
    refused = start_send(session, "sim")
    assert session.lab.ended(refused) == 1
    assert "Set robot.limits" in refused.output
    take = session.recorded_send()
    assert read_parameters(take / "parameters.yaml")["robot.description"] == str(
        take / "robot.urdf"
    )


@pytest.mark.slow
def test_the_predictor_and_the_doctor_take_the_published_arm(session):
    lab = session.lab
    settings = {"tip.source": "none", "model": "aluminium_rod"}
    lab.start(
        "predictor", parameters=settings, ros_args=["--params-file", shipped("config") / "sim.yaml"]
    )
    assert session.heard(Path, "prb_net/path", 1)[0].header.frame_id == "world"
    doctor = lab.start("doctor", "--params", "sim", "--seconds", 1)
    lab.ended(doctor)
    assert "twist, from world to tool0" in doctor.output
    assert "acceleration limit of pan" in doctor.output
    assert "<robot" not in doctor.output


@pytest.mark.slow
def test_send_heeds_the_speed_slider_and_cancels_when_the_robot_pauses(session):
    lab = session.lab
    slider = Float64(data=50.0)
    topic = "speed_scaling_state_broadcaster/speed_scaling"
    publisher = lab.node.create_publisher(Float64, topic, 1)
    lab.node.create_timer(0.02, lambda: publisher.publish(slider))
    write_move(session, 10)
    sender = start_send(session, session.params)
    lab.until(lambda: "running:" in sender.output or sender.poll() is not None)
    assert "will move the arm for 20.00 s" in sender.output
    slider.data = 0.0
    assert lab.ended(sender) == 1
    assert "protective stop" in sender.output
    assert "the goal was cancelled" in sender.output


@pytest.mark.slow
def test_the_tip_is_placed_and_calmed_after_one_take(session):
    session.run(
        "excite", "--goal", "--sweep", 0.5, "--params", session.params, "--out", session.goal
    )
    fit = session.lab.start("fit", session.recorded_send(), "--out", session.model, ros=False)
    assert session.lab.ended(fit, 300) == 0
    session.params += f",{session.folder / 'rod.rig.yaml'}"
    point_m = session.tips_m().mean(0) + np.array([-0.15, 0.5, 0.2])
    session.lab.until(lambda: rms_swing_m(session.tips_m()) < 0.003, 120)
    session.place("--", *point_m)
    session.send()
    assert np.linalg.norm(session.tips_m().mean(0) - point_m) < 0.015

    session.lab.call("prb_net_sim/knock")
    knocked_m = rms_swing_m(session.tips_m())
    said = session.run("calm", "--model", session.model, "--params", session.params, "--yes")
    assert "twist by up to" in said
    assert rms_swing_m(session.tips_m()) < knocked_m / 3
