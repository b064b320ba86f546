"""Made-up arm motions that do not repeat, as joint angles every 4 ms.

Usage: python -m support.motions FOLDER writes the simulated foam cylinder under each.
"""

import sys
from pathlib import Path

import numpy as np
from scipy.ndimage import gaussian_filter1d

from prb_net_ros.arm.franka import PANDA
from prb_net_ros.geometry.motion import STEP_S, Motion
from prb_net_ros.planning.excitation import excite, smooth_step
from prb_net_ros.recordings.dataset import write_dataset
from prb_net_ros.settings import Rig, from_parameters
from prb_net_ros.settings.parameter_files import read_parameters

HOME_RAD = np.array([0, -0.52, 0, -2.09, 0, 2.09, 0.785])
MOUNT = from_parameters(Rig, read_parameters("paper_mount")).mount
PROFILES = {
    "quintic": lambda x: x**3 * (10 - 15 * x + 6 * x**2),
    # What MoveIt's time-optimal parameterisation gives: speed up, cruise, slow down.
    "trapezoid": lambda x: (
        (x**2 - np.maximum(x - 0.3, 0) ** 2 - np.maximum(x - 0.7, 0) ** 2) / 0.42
    ),
}


def moves(seconds, seed, profile="quintic"):
    """Point-to-point moves of random size and duration, with random pauses."""
    rng, time_s = np.random.default_rng(seed), np.arange(round(seconds / STEP_S)) * STEP_S
    joints, place, start_s = np.tile(HOME_RAD, (len(time_s), 1)), np.zeros(7), 1.0
    while start_s < seconds:
        goal, duration_s = rng.uniform(-0.2, 0.2, 7), rng.uniform(1.0, 2.5)
        joints += np.outer(
            PROFILES[profile](np.clip((time_s - start_s) / duration_s, 0, 1)), goal - place
        )
        place, start_s = goal, start_s + duration_s + rng.uniform(0.3, 2.0)
    return gaussian_filter1d(joints, 3, axis=0, mode="nearest")


def wander(seconds, seed):
    """Low-passed noise, as from a hand on a joystick."""
    noise = np.random.default_rng(seed).normal(size=(round(seconds / STEP_S), 7))
    wave = gaussian_filter1d(noise, 90, axis=0) + 0.1 * gaussian_filter1d(noise[::-1], 35, axis=0)
    return HOME_RAD + 0.1 * wave / wave.std() * smooth_step(np.arange(len(wave)) / 400)[:, None]


def tones(seconds, seed):
    """Forty-two tones that swell and fade: what `prb-net excite` writes."""
    return excite(seconds, 0.2, STEP_S, seed, tuple(HOME_RAD)).joints[0]


def base_of(joints):
    return Motion.through(np.arange(len(joints)) * STEP_S, PANDA.flange_poses(joints)).attach(MOUNT)


def foam_under(joints):
    """The simulated foam cylinder on an arm that moves so."""
    import pytest

    pytest.importorskip("jax", reason="needs the train extra")
    from prb_net_ros.recordings.rod_file import read_rod
    from prb_net_ros.training.simulation.simulate import simulate_rod

    recording = simulate_rod(read_rod("foam_identified"), base_of(joints))
    recording.joints = np.hstack([joints, np.gradient(joints, STEP_S, axis=0)])
    return recording


if __name__ == "__main__":
    for name, joints in {
        "quintic": moves(40, 0),
        "trapezoid": moves(40, 1, "trapezoid"),
        "wander": wander(30, 0),
        "tones": tones(30, 0),
    }.items():
        write_dataset(Path(sys.argv[1]) / f"{name}.csv", foam_under(joints))
