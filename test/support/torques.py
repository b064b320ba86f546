"""Takes without a marker: simulated torques, and the real steel strip's logs."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from prb_net_ros.arm.franka import PANDA
from prb_net_ros.estimation.ringdown import first_peak_hz, fit_ring_down
from prb_net_ros.evaluation.benchmarks import mujoco_chain, settling
from prb_net_ros.evaluation.offline import open_loop
from prb_net_ros.fitting.torque_take import NOISE_N_M, TorqueTake
from prb_net_ros.geometry import rotations
from prb_net_ros.geometry.motion import STEP_S, Motion
from prb_net_ros.planning.excitation import moves_and_pauses
from prb_net_ros.planning.problem import RetimingProblem
from prb_net_ros.planning.retiming.retime import retime
from prb_net_ros.planning.swing import RodOnArm, held, joint_trajectory
from prb_net_ros.recordings.bags.reader import Streams
from prb_net_ros.recordings.bags.storage import Topic
from prb_net_ros.settings import Rig
from support import bags
from support.data import READY_RAD, measured

# Roughly what holds a Panda up in its ready pose.
WEIGHT_N_M = np.array([0.0, -4.0, -0.6, 22.0, 0.6, 2.3, 0.0])
STRIP_M, _ALONG = 0.52, Rotation.from_euler("z", 225, degrees=True)
STRIP = Rig(
    tip_source="none",
    mount_translation=tuple(_ALONG.apply([0.03, 0, 0])),
    mount_rotation=tuple(_ALONG.as_quat()),
)
STRIP_FITTED = "Xdown_25cm_0.44s", "Xup_25cm_0.44s", "Z_25cm_0.50s"


def rig_of(set_up):
    mount = set_up.mount()
    return Rig(tip_source="none", mount_translation=mount[:3], mount_rotation=mount[3:])


def jacobians(joints, point_m):
    """`[row, joint, 6]`: the velocity of a point on the hand, and the hand's angular velocity."""
    here, moved = (
        PANDA.flange_poses(joints[:, None] + 1e-6 * x) for x in (0 * np.eye(7), np.eye(7))
    )
    spin = rotations.angular_rate(here[..., 3:], (moved - here)[..., 3:] / 1e-6)
    linear = (moved - here)[..., :3] / 1e-6 + np.cross(spin, point_m[:, None] - here[..., :3])
    return np.concatenate([linear, spin], axis=2)


def rod_torques(set_up, joints):
    """What a MuJoCo rod adds to the joints' torques, every 4 ms."""
    pytest.importorskip("mujoco", reason="needs MuJoCo")
    flange = Motion.through(np.arange(len(joints)) * STEP_S, PANDA.flange_poses(joints))
    recording, wrench = mujoco_chain.simulate(set_up.beam, flange.attach(set_up.mount()))
    return -np.einsum("tjk,tk->tj", jacobians(joints, recording.base.position), wrench)


def with_noise(torques_n_m, seed=0):
    """The real logs' noise on every sample, although these come at a quarter of their rate."""
    return (
        torques_n_m
        + WEIGHT_N_M
        + np.random.default_rng(seed).normal(0, NOISE_N_M, torques_n_m.shape)
    )


def take_of(times_s, joints, torques_n_m, rig, name="take"):
    rows = np.column_stack([times_s, times_s, PANDA.flange_poses(joints), joints, torques_n_m])
    topics = {"robot": Topic("/joint_states", "JointState", "", "")}
    return TorqueTake.of(name, Streams(0, topics, rows, np.empty((0, 5))), rig)


def simulated_take(set_up, seconds=42, amplitude_rad=0.15):
    moves = moves_and_pauses(seconds, amplitude_rad, STEP_S)
    joints = moves.joints[0]
    return take_of(moves.time_s, joints, with_noise(rod_torques(set_up, joints)), rig_of(set_up))


def joint_state_bag(path, joints, efforts):
    rows = []
    for k, angles in enumerate(joints):
        message = bags.stamped("sensor_msgs/msg/JointState", k * STEP_S)
        message.name, message.position = PANDA.joint_names(), angles
        message.effort = np.empty(0) if efforts is None else efforts[k]
        rows.append((k * STEP_S + 0.001, "/joint_states", message))
    return bags.bag_of(path, rows)


def strip_log(name, commanded=False):
    log = np.loadtxt(measured(f"steel_strip/{name}.csv.gz"), delimiter=",", skiprows=1)
    joints = log[:, 9:16] if commanded else log[:, 2:9]
    # Commanded angles repeat exactly, which is no relay's doing here.
    joints = joints + 1e-12 * np.arange(len(log))[:, None]
    return take_of((log[:, 0] - log[0, 0]) / 1e3, joints, log[:, 30:37], STRIP, name)


def strip_scores(model):
    """For each held-out log: predicted RMS swing, measured RMS moment, and both frequencies."""
    rows = []
    for path in sorted(measured("steel_strip").glob("*.gz")):
        if (name := path.name.removesuffix(".csv.gz")) not in STRIP_FITTED:
            take = strip_log(name, commanded=True)
            (pause,) = take.pauses(STRIP_M)
            tip_m = open_loop(model, take.base).tip_in_base()[pause.rows, 2:]
            # The clamp's moment through the whole Jacobian, and not as `fit` finds the force.
            row = slice(pause.rows.start, pause.rows.start + 1)
            jacobian = jacobians(take.joints_rad[row], take.base.position[row])[0]
            moment = (
                pause.torques
                @ np.linalg.pinv(jacobian).T[:, 3:]
                @ take.base.rotation[row][0, :, 1:2]
            )
            hz = [fit_ring_down(x, first_peak_hz(x)).frequency_hz for x in (tip_m, moment)]
            rows.append([tip_m[:500].std(), moment[:500].std(), *hz])
    return np.array(rows)


def swing_reduction(model, set_up, duration_s):
    """The swing in MuJoCo after a move as planned, over that after it is retimed."""
    rod = RodOnArm.at_rest(model, PANDA, set_up.mount(), np.array(READY_RAD))
    plan = settling.quintic_move(duration_s)
    before, after = (
        settling.simulated_swing_m(set_up.beam, rod.mount, held(joint_trajectory(p)), p.times_s[-1])
        for p in (plan, retime(RetimingProblem.bare(plan, rod)))
    )
    return before / after
