from dataclasses import replace

import numpy as np
import pytest
import yaml
from scipy.interpolate import BPoly
from scipy.spatial.transform import Rotation

from prb_net_ros.arm.franka import PANDA
from prb_net_ros.cli.main import run
from prb_net_ros.common.errors import FileError, SettingError
from prb_net_ros.fitting.calibration.calibrate import calibrate
from prb_net_ros.geometry.motion import Motion
from prb_net_ros.planning.excitation import excite
from prb_net_ros.recordings.dataset import Recording
from prb_net_ros.settings import Rig
from support.data import READY_RAD, RIG, streams_of

TRAJECTORY = excite(20, 0.3, 0.004, seed=1)


def noisy(recording, delay_s=0.02):
    streams = streams_of(recording, RIG, tip_delay_s=delay_s)
    outliers = np.random.default_rng(0).random(len(streams.tip)) < 0.03
    streams.tip[outliers, 2:] += np.random.default_rng(1).normal(0, 0.3, (outliers.sum(), 3))
    return streams


def rigid(base, along_m=0.0, delay_s=0.02):
    marker = base.attach((along_m, 0, 0, 0, 0, 0, 1))
    return noisy(
        Recording("", TRAJECTORY.time_s, base, np.hstack([marker.position, marker.velocity])),
        delay_s,
    )


def check(found, metres, radians):
    np.testing.assert_allclose(found.mocap_translation, RIG.mocap_translation, atol=metres)
    assert (
        Rotation.from_quat(found.mocap_rotation) * Rotation.from_quat(RIG.mocap_rotation).inv()
    ).magnitude() < radians
    np.testing.assert_allclose(found.mount_translation, RIG.mount_translation, atol=metres)
    assert found.tip_delay == pytest.approx(0.02, abs=0.002)
    directions = Rotation.from_quat([found.mount_rotation, RIG.mount_rotation]).apply([1, 0, 0])
    assert np.linalg.norm(directions[0] - directions[1]) < 2 * radians


def test_two_rigid_takes_give_everything_to_a_millimetre():
    base = TRAJECTORY.flange().attach(RIG.mount)
    first = calibrate(rigid(base), Rig())
    assert list(first.undetermined) == ["mount.rotation"]
    second = calibrate(rigid(base, 0.25), first.rig)
    assert not second.undetermined
    check(second.rig, 0.001, 0.002)


@pytest.mark.parametrize("delay_s", [-0.4, 0.33, 0.48])
def test_any_delay_that_a_rig_can_hold_is_found(delay_s):
    take = rigid(TRAJECTORY.flange().attach(RIG.mount), delay_s=delay_s)
    assert calibrate(take, Rig()).rig.tip_delay == pytest.approx(delay_s, abs=0.002)


@pytest.mark.parametrize("delay_s", [0.56, 0.9])
def test_a_longer_delay_is_refused_with_its_size(delay_s):
    take = rigid(TRAJECTORY.flange().attach(RIG.mount), delay_s=delay_s)
    with pytest.raises(FileError, match=f"delay is about {delay_s}"):
        calibrate(take, Rig())


def test_one_take_of_a_swinging_tip_gives_everything_roughly():
    pytest.importorskip("jax", reason="needs the train extra")
    from prb_net_ros.recordings.rod_file import read_rod
    from prb_net_ros.training.simulation.simulate import simulate_arm

    result = calibrate(
        noisy(simulate_arm(read_rod("aluminium"), TRAJECTORY, RIG.mount, 7, True)), Rig(), 1.92
    )
    assert not result.undetermined
    check(result.rig, 0.02, 0.01)


def test_without_turning_the_offsets_are_declared_unknown():
    poses = TRAJECTORY.flange().poses()
    poses[:, 3:] = poses[0, 3:]
    result = calibrate(rigid(Motion.through(TRAJECTORY.time_s, poses).attach(RIG.mount)), Rig())
    assert "turn the hand" in result.undetermined["mocap.translation"]
    assert "mocap.rotation" not in result.undetermined
    assert result.rig == replace(
        result.rig, mocap_translation=(0, 0, 0), mount_translation=(0, 0, 0)
    )


@pytest.mark.parametrize(("amplitude_rad", "highest_hz"), [(0.05, 1.5), (1.5, 1.5), (0.3, 8.0)])
def test_excitation_is_smooth_and_within_limits(amplitude_rad, highest_hz):
    trajectory = excite(15, amplitude_rad, 0.001, highest_hz=highest_hz)
    q, dq, ddq = trajectory.joints
    assert abs(q - READY_RAD).max() <= amplitude_rad + 1e-9
    assert ((q > PANDA.position_min_rad) & (q < PANDA.position_max_rad)).all()
    assert (abs(dq) < PANDA.speed_rad_s).all()
    assert (abs(ddq) < PANDA.acceleration_rad_s2).all()
    np.testing.assert_allclose(np.gradient(q, 0.001, axis=0), dq, atol=1e-3)
    np.testing.assert_allclose(np.gradient(dq, 0.001, axis=0), ddq, atol=2e-2)
    np.testing.assert_allclose(q[[0, -1]], [READY_RAD] * 2)
    assert np.linalg.cond(np.cov(dq.T)) < 100


def test_a_short_excitation_is_smooth_where_its_ramps_meet():
    joints = excite(5, 0.1, 0.002, sweep_rad=0.1).joints
    assert abs(joints[0] - joints[0, 0]).max() > 0.1


def test_excitation_refuses_a_start_at_a_limit():
    with pytest.raises(SettingError, match="joint 4"):
        excite(10, 0.1, 0.001, start_rad=(0, 0, 0, 0, 0, 1, 0))


def test_a_goal_leads_the_controller_along_the_same_motion(capsys):
    start = [0.1, -0.5, 0, -2.1, 0, 2.1, 0.8]
    assert run(["excite", "--goal", "--start", *map(str, start)]) == 0
    text = capsys.readouterr().out
    goal, motion = yaml.safe_load(text)["trajectory"], excite(30, 0.15, 0.002, 0, tuple(start))
    assert goal["joint_names"] == [f"panda_joint{k}" for k in range(1, 8)]
    assert len(text) < 128 * 1024
    times_s = [
        p["time_from_start"]["sec"] + p["time_from_start"]["nanosec"] / 1e9 for p in goal["points"]
    ]
    points = [
        [p[name] for name in ("positions", "velocities", "accelerations")] for p in goal["points"]
    ]
    assert all(type(x) is float for x in np.array(points, object).ravel())
    curve = BPoly.from_derivatives([0, *times_s], [[start, [0] * 7, [0] * 7], *points])
    np.testing.assert_allclose(curve(motion.time_s), motion.joints[0], atol=1e-5)
    np.testing.assert_allclose(curve(motion.time_s, 2), motion.joints[2], atol=0.02)
