"""`calm` on the simulated lab's soft arm, over DDS."""

from subprocess import PIPE

import numpy as np
import pytest

pytest.importorskip("rclpy", reason="needs ROS 2 or the standalone extra")
pytest.importorskip("mujoco", reason="needs MuJoCo")

from benchmarks.soft_arm_trials import fitted_model
from prb_net_ros.evaluation.benchmarks.mujoco_chain import ALUMINIUM
from prb_net_ros.planning.swing import rms_swing_m
from prb_net_ros.settings.parameter_files import write_parameters
from prb_net_ros.sim import lab as sim
from support import interfaces
from support.session import Session, start_sim

pytestmark = pytest.mark.skipif(not interfaces.ARE_BUILT, reason="run `make test` first")
RIG = {
    "mount.translation": list(sim.MOUNT[:3]),
    "mount.rotation": list(sim.MOUNT[3:]),
    "mocap.translation": list(sim.MOCAP_IN_ROBOT[:3]),
    "mocap.rotation": list(sim.MOCAP_IN_ROBOT[3:]),
    "tip.delay": sim.TIP_DELAY_S,
    "rod.mass": ALUMINIUM.mass_kg,
}


@pytest.mark.slow
def test_it_asks_once_stops_a_knocks_swing_and_leaves_the_arm_where_it_was(lab, tmp_path):
    (tmp_path / "rod.onnx").write_bytes(fitted_model("aluminium").content)
    start_sim(lab, "--rod", "aluminium")
    session = Session(lab, tmp_path)
    write_parameters(tmp_path / "rig.yaml", RIG)
    options = "--model", tmp_path / "rod.onnx", "--params", f"sim,{tmp_path / 'rig.yaml'}"
    before_rad = session.joints_rad()
    lab.call("prb_net_sim/knock")

    calm = lab.start("calm", *options, env=interfaces.environment("control"), stdin=PIPE)
    lab.until(lambda: "[y/N]" in calm.output or calm.poll() is not None)
    assert "panda_joint7 by up to 0.200 rad" in calm.output
    # It must plan from the swing as it is after the answer.
    lab.call("prb_net_sim/knock")
    before_m = rms_swing_m(session.tips_m())
    calm.stdin.write(b"y\n")
    calm.stdin.close()
    assert lab.ended(calm) == 0
    assert calm.output.count("[y/N]") == 1
    assert before_m > 0.01
    assert rms_swing_m(session.tips_m()) < before_m / 8
    np.testing.assert_allclose(session.joints_rad(), before_rad, atol=0.01)
