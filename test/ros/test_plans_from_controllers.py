"""Plans as MoveIt and controllers have them, and a lab's TF, through the real node."""

import re

import pytest

pytest.importorskip("rclpy", reason="needs ROS 2 or the standalone extra")

from std_msgs.msg import String
from visualization_msgs.msg import MarkerArray

from prb_net_ros.settings.parameter_files import read_all, write_parameters
from support import interfaces


def test_a_moveit_lab_needs_no_code(lab, tmp_path):
    if not interfaces.ARE_BUILT:
        pytest.skip("the drivers' message packages are not built; `make test` builds them")
    values = read_all(["moveit_fork,paper_mount"]) | {
        "tip.topic": "tf",
        "tip.name": "marker",
        "rate": 20,
    }
    write_parameters(tmp_path / "p.yaml", values | {"publish_tf": True})
    env, markers = interfaces.environment("mocap"), lab.listen(MarkerArray, "prb_net/markers")
    predictor = lab.start(
        "predictor", env=env, ros_args=["--params-file", tmp_path / "p.yaml", "-r", "/tf:=tf"]
    )
    arm = lab.start(module="support.moveit_arm", env=env)
    stages = lab.node.create_publisher(String, "stage", 10)
    lab.until(lambda: "ready" in arm.output and markers and stages.get_subscription_count())
    assert "taken from TF" in predictor.output
    assert "message" not in lab.status("robot")["faults"]

    def stage(name, wanted):
        stages.publish(String(data=name))
        return lab.status("plan", wanted)

    def label():
        return next(marker.text for marker in markers[-1].markers if marker.ns == "source")

    assert stage("show", lambda s: s["announced"] == "waiting")["source"] == "auto"
    assert label().startswith("no plan")
    stage(
        "run",
        lambda s: s["source"] == "plan" and re.search(r"at (7[7-9]|8[0-3])% of", s["message"]),
    )
    lab.until(lambda: label() == "following the plan")
    stage("stop", lambda s: s["source"] == "auto")

    stage("announce", lambda s: s["message"].startswith(f"{lab.namespace}/prb_net/plan/announced"))
    stage("accept", lambda s: s["announced"] == "running")
    stage("abort", lambda s: s["announced"] == "waiting")

    # Neither the empty plan nor the malformed one ends the first.
    assert stage("command", lambda s: "do not rise" in s["message"])["source"] == "plan"
    assert predictor.end() == arm.end() == 0
