"""Simulated recordings: a rod on a Panda that runs an excitation trajectory."""

import numpy as np
from scipy.interpolate import CubicSpline

from prb_net_ros.errors import TrainingError
from prb_net_ros.geometry.motion import STEP_S, Motion
from prb_net_ros.geometry.poses import Floats
from prb_net_ros.geometry.rotations import Array, rotate
from prb_net_ros.recordings.dataset import Recording
from prb_net_ros.recordings.excitation import JointSamples
from prb_net_ros.simulation import physics
from prb_net_ros.simulation.rod import Rod

_MAX_SWING = 0.6  # of the rod's length


def simulate_rod(rod: Rod, base: Motion, elements: int = 7, twist: bool = True) -> Recording:
    """The rod, starting at rest, under a base motion given every 4 ms."""
    time_s = np.arange(len(base)) * STEP_S
    local = np.asarray(
        physics.simulate(rod, physics.drive_from(base), STEP_S, elements, twist), float
    )
    if not np.isfinite(local).all():
        raise TrainingError("the simulation diverged; check the rod's parameters and units")
    middle = np.asarray(physics.middle_weights(rod, elements)) @ local[:, :-1]

    def marker(in_base: Array) -> Array:
        path = CubicSpline(time_s, base.position + rotate(base.rotation, in_base))
        return np.hstack([path(time_s), path(time_s, 1)])

    return Recording("simulated", time_s, base, marker(local[:, -1]), marker(middle))


def simulate_arm(
    rod: Rod, trajectory: JointSamples, mount: Floats, elements: int, twist: bool
) -> Recording:
    """Simulate a rod on the arm, with the motion scaled down if the rod would whip."""
    while True:
        recording = simulate_rod(rod, trajectory.flange().attach(mount), elements, twist)
        tips = recording.tip_in_base()
        if np.linalg.norm(tips - tips[0], axis=1).max() < _MAX_SWING * rod.length_m:
            recording.joints = np.hstack([*trajectory.joints[:2]])
            return recording
        trajectory = trajectory.scaled(0.8)
