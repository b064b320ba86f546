"""The rod's mass, from what its swing adds to the joints' torques.

The model gives the rod's shape, and so its load on the joints per kilogram. The mass is that
load's coefficient in a linear regression. The other regressors stand for what is not known about
the arm, its sensors and the clamp. A rigid clamp loads the arm as a rod that never bends would, so
only the bending shows the rod's own mass.
"""

import math
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.ndimage import gaussian_filter1d
from scipy.signal import hilbert

from prb_net_ros.arm.kinematics import LinkFrames
from prb_net_ros.arm.rigid_body import link_torques_n_m, weight_torques_n_m
from prb_net_ros.common.errors import PrbNetError
from prb_net_ros.compliance.pendulum import tip_mass_ratio
from prb_net_ros.evaluation.offline import open_loop_rollout
from prb_net_ros.fitting.torque_take import TorqueTake, sensor_noise_n_m
from prb_net_ros.geometry.motion import GRAVITY_M_S2, STEP_S
from prb_net_ros.geometry.poses import POSE_SIZE
from prb_net_ros.geometry.rotations import Array, cross, rotate
from prb_net_ros.network.model import Model
from prb_net_ros.recordings.bags.reader import ARRIVAL, VALUES, read_streams
from prb_net_ros.settings import MAX_ROD_KG, Rig

NO_BAG = "Mass: dataset files have no joint torques, so they cannot show the mass."

# A minute is plenty, and the model drifts without a marker.
_MAX_DURATION_S = 60.0
# It begins this long before the flange's position, in metres, or its quaternion changes this much.
_BEFORE_MOTION_S = 3.0
_MOVED = 0.003
# All signals are smoothed by a Gaussian of this width, which removes the arm's vibration.
_SMOOTHING_S = 0.02
# Only one row of so many is then used, and the ends are left out.
_ROWS_APART = 5
_EDGE_ROWS = 25
# The residuals are taken to be correlated over this long, which is about half a swing.
_CORRELATED_S = 0.5
# The rod shows in the torques if the regression's mass is this many standard deviations.
_MIN_SIGNIFICANCE = 5.0
# The model's phase is taken to hold for this long.
_WINDOW_S = 1.0
_MIN_WINDOWS = 3
# The mass counts as found if its standard deviation is under this fraction of it.
_MAX_RELATIVE_SIGMA = 0.1
_MIN_MASS_KG = 0.002
# A mass that was given stays if the estimate is within this fraction of it: scales are better.
_AGREES_WITHIN = 0.25
# Errors in the links' weight are taken to follow the joints, smoothed over this time.
_SLOW_S = 0.4
_GRAVITY_M_S2 = np.array([0, 0, -GRAVITY_M_S2])


class MassEstimate(NamedTuple):
    """The mass of the rod with anything on its tip, and its standard deviation."""

    mass_kg: float
    sigma_kg: float

    @property
    def is_determined(self) -> bool:
        """Whether the take shows the mass well enough to use it."""
        is_possible = _MIN_MASS_KG < self.mass_kg < MAX_ROD_KG
        return is_possible and self.sigma_kg < _MAX_RELATIVE_SIGMA * self.mass_kg


def _smoothed(values: Array, order: int = 0) -> Array:
    """Return the smoothed values, or their derivative of that order, along the first axis."""
    values = gaussian_filter1d(values, _SMOOTHING_S / STEP_S, axis=0, mode="nearest")
    for _ in range(order):
        values = np.gradient(values, STEP_S, axis=0)
    return values


def _point_loads(frames: LinkFrames, points_m: Array) -> Array:
    """Return the torques `[row, point, joint]` that carry 1 kg along `[row, point, xyz]`."""
    forces_n = _smoothed(points_m, 2) - _GRAVITY_M_S2
    levers_m = _smoothed(points_m)[:, :, None] - frames.origins_m[:, None]
    return np.asarray((frames.axes[:, None] * cross(levers_m, forces_n[:, :, None])).sum(-1))


def _rod_load(frames: LinkFrames, take: TorqueTake, model: Model) -> Array:
    """Return the torques `[row, joint]` that carry one kilogram of this rod."""
    shapes_m = open_loop_rollout(model, take.base).shape()
    assert shapes_m is not None
    nodes_m = shapes_m[:, 0].astype(float)
    lengths_m = np.linalg.norm(np.diff(nodes_m[0], axis=0), axis=1)
    masses = np.append(lengths_m / lengths_m.sum(), tip_mass_ratio(model.card))
    centres_m = (nodes_m[:, :-1] + nodes_m[:, 1:]) / 2
    points_m = np.concatenate([centres_m, nodes_m[:, -1:]], axis=1)
    return np.asarray(masses / masses.sum() @ _point_loads(frames, points_m))


def _unknown_loads(frames: LinkFrames, take: TorqueTake) -> Array:
    """Return the other regressors, as `[row, joint, regressor]`."""
    rates_rad_s = _smoothed(take.joints_rad, 1)
    accelerations_rad_s2 = _smoothed(take.joints_rad, 2)
    # A simulator's efforts may lack the links' weight, so it has a coefficient of its own.
    links = [
        weight_torques_n_m(frames, _GRAVITY_M_S2),
        link_torques_n_m(frames, frames.motions(rates_rad_s, accelerations_rad_s2)),
    ]
    # Four point masses can stand for any small rigid body at the clamp.
    corners_m = 0.05 * np.eye(4, 3)
    clamp_m = take.base.position[:, None] + rotate(take.base.rotation[:, None], corners_m)
    shared = np.concatenate([np.stack(links, 1), _point_loads(frames, clamp_m)], axis=1)

    # The joints give way in step with their torques, so only their slow motion may be a regressor.
    slow_rad = gaussian_filter1d(take.joints_rad, _SLOW_S / STEP_S, axis=0, mode="nearest")
    joint_count = frames.arm.joint_count
    own = [np.column_stack([np.ones(len(slow_rad)), slow_rad])] * joint_count
    by_joint = block_diag(*own).reshape(joint_count, len(slow_rad), -1).swapaxes(0, 1)
    return np.concatenate([shared.swapaxes(1, 2), by_joint], axis=2)


def estimate_mass(take: TorqueTake, model: Model) -> MassEstimate:
    """Return the mass of the model's rod, which must be at rest when the take starts."""
    frames = LinkFrames.of(take.rig.arm, _smoothed(take.joints_rad))
    rows = slice(_EDGE_ROWS, -_EDGE_ROWS, _ROWS_APART)
    measured = _smoothed(take.torques_n_m)[rows]
    rod = _rod_load(frames, take, model)[rows]
    unknown = _unknown_loads(frames, take)[rows]

    # The second pass weighs each joint by what the first left unexplained.
    scatter_n_m = sensor_noise_n_m(take.rig.arm)
    for _ in range(2):
        others = (unknown / scatter_n_m[:, None]).reshape(measured.size, -1)
        pair = (np.stack([measured, rod], -1) / scatter_n_m[:, None]).reshape(-1, 2)
        explained = others @ np.linalg.lstsq(others, pair, rcond=None)[0]
        torques, load = (pair - explained).T
        mass_kg = torques.dot(load) / (load.dot(load) + 1e-12)
        residuals = torques - mass_kg * load
        scatter_n_m = scatter_n_m * (residuals.reshape(measured.shape).std(0) + 1e-3)
    correlated_rows = _CORRELATED_S / (_ROWS_APART * STEP_S)
    variance_kg2 = correlated_rows * residuals.var() / (load.dot(load) + 1e-12)
    if mass_kg < _MIN_SIGNIFICANCE * math.sqrt(variance_kg2):
        return MassEstimate(float(mass_kg), math.sqrt(variance_kg2))
    return _regardless_of_phase(torques.reshape(measured.shape), load.reshape(measured.shape))


def _regardless_of_phase(torques: Array, load: Array) -> MassEstimate:
    """Return the ratio of the amplitudes of two `[row, joint]`, as a mean over short windows.

    Without a marker the model's swing drifts in phase, and a plain regression would be too low.
    """
    duration_s = len(load) * _ROWS_APART * STEP_S
    count = max(round(duration_s / _WINDOW_S), _MIN_WINDOWS)
    analytic = hilbert(load, axis=0)
    products = np.array_split((hilbert(torques, axis=0) * analytic.conj()).sum(1), count)
    power_by_row = (abs(analytic) ** 2).sum(1)
    powers = np.array([part.sum() for part in np.array_split(power_by_row, count)])
    sums = np.array([part.sum() for part in products])
    masses_kg = abs(sums) / powers
    weights = powers / powers.sum()
    mass_kg = weights.dot(masses_kg)
    variance_kg2 = weights.dot((masses_kg - mass_kg) ** 2) * weights.dot(weights)
    return MassEstimate(float(mass_kg), math.sqrt(variance_kg2 / (1 - weights.dot(weights))))


def _take_with_torques(bag: Path, rig: Rig) -> TorqueTake:
    rig = replace(rig, tip_source="none")
    streams = read_streams(bag, rig)
    arrivals_s = streams.robot[:, ARRIVAL]
    poses = streams.robot[:, VALUES][:, :POSE_SIZE]
    has_moved = abs(poses - poses[0]).max(1) > _MOVED
    first_s = arrivals_s[np.argmax(has_moved)] - _BEFORE_MOTION_S
    is_used = (first_s <= arrivals_s) & (arrivals_s < first_s + _MAX_DURATION_S)
    streams.robot = streams.robot[is_used]
    return TorqueTake.of(bag.name, streams, rig)


def with_rod_mass(rig: Rig, bag: Path | None, model: Model) -> tuple[Rig, str]:
    """Return the rig with the mass that a bag shows, if it does, and a line for the report.

    `bag` is None if it is known to hold no joints, and so no torques.
    """
    otherwise = "Weigh the rod and set rod.mass, if the arm's controller commands torque"
    if rig.rod_mass:
        otherwise = f"rod.mass stays at {rig.rod_mass:g} kg"
    found = None
    if bag is not None:
        with suppress(PrbNetError):
            found = estimate_mass(_take_with_torques(bag, rig), model)
    if found is None:
        return rig, f"Mass: the take has no joint torques, so it cannot show the mass. {otherwise}."
    if not found.is_determined:
        cause = "the rod bends too little, or is too light"
        return rig, f"Mass: the take's torques cannot show the mass; {cause}. {otherwise}."
    line = f"Mass: {found.mass_kg:.3f} kg, from the joints' torques"
    if abs(found.mass_kg - rig.rod_mass) < _AGREES_WITHIN * rig.rod_mass:
        return rig, f"{line}; {otherwise}."
    if rig.rod_mass:
        line += f". It replaces the rod.mass of {rig.rod_mass:g} kg that was given"
    return replace(rig, rod_mass=round(found.mass_kg, 4)), f"{line}."
