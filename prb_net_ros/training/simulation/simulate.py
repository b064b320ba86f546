"""Simulated recordings: a rod on a Panda that runs an excitation trajectory."""

import numpy as np
from scipy.interpolate import CubicSpline

from prb_net_ros.common.errors import TrainingError
from prb_net_ros.geometry.motion import STEP_S, Motion
from prb_net_ros.geometry.poses import Floats
from prb_net_ros.geometry.rotations import Array, rotate
from prb_net_ros.planning.excitation import JointSamples
from prb_net_ros.recordings.dataset import Recording
from prb_net_ros.recordings.rod_file import Rod
from prb_net_ros.training.simulation import physics

# A tip that swings further than this fraction of the rod's length whips.
_MAX_SWING_FRACTION = 0.6


def simulate_rod(rod: Rod, base: Motion, elements: int = 7, twist: bool = True) -> Recording:
    """The rod, starting at rest, under a base motion given every 4 ms."""
    time_s = np.arange(len(base)) * STEP_S
    drive = physics.drive_from(base)
    # `[time, point, xyz]`: the chain's nodes, then the tip marker.
    points_in_base = np.asarray(physics.simulate(rod, drive, STEP_S, elements, twist), float)
    if not np.isfinite(points_in_base).all():
        raise TrainingError("the simulation diverged; check the rod's parameters and units")
    tip_in_base = points_in_base[:, -1]
    middle_weights = np.asarray(physics.middle_weights(rod, elements))
    middle_in_base = middle_weights @ points_in_base[:, :-1]

    def marker(in_base: Array) -> Array:
        """Return the position and the velocity in the world."""
        path = CubicSpline(time_s, base.position + rotate(base.rotation, in_base))
        return np.hstack([path(time_s), path(time_s, 1)])

    return Recording("simulated", time_s, base, marker(tip_in_base), marker(middle_in_base))


def simulate_arm(
    rod: Rod, trajectory: JointSamples, mount: Floats, elements: int, twist: bool
) -> Recording:
    """Simulate a rod on the arm, with the motion scaled down if the rod would whip."""
    while True:
        recording = simulate_rod(rod, trajectory.flange().attach(mount), elements, twist)
        tips = recording.tip_in_base()
        swing_m = np.linalg.norm(tips - tips[0], axis=1).max()
        if swing_m < _MAX_SWING_FRACTION * rod.length_m:
            angles, rates = trajectory.joints[:2]
            recording.joints = np.hstack([angles, rates])
            return recording
        trajectory = trajectory.scaled(0.8)
