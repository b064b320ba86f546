"""Whether the joints' torques agree with the given mount, and with gravity along the robot's -z.

Without a marker, nothing else can check either.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from prb_net_ros.arm.kinematics import LinkFrames
from prb_net_ros.arm.rigid_body import weight_torques_n_m
from prb_net_ros.common.errors import TrainingError
from prb_net_ros.estimation.ringdown import fit_ring_down
from prb_net_ros.fitting.torque_modes import Mode, median_hz
from prb_net_ros.fitting.torque_take import FORCE_AT, TorqueTake
from prb_net_ros.geometry import rotations
from prb_net_ros.geometry.motion import GRAVITY_M_S2
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.settings import Rig

# No clamp on a Franka is further from the flange.
_MAX_CLAMP_DISTANCE_M = 1.0
# Directions of the rod are tried on a grid of so many.
_DIRECTIONS = 1500
# The rod may lie this far from the given direction, or from where gravity bends that to.
_DIRECTION_TOLERANCE_RAD = np.radians(15)
# A cantilever's sag under its own weight is this times g / ω².
_SAG_FACTOR = 1.55
# Another direction contradicts the given one if it leaves under this fraction of the misfit, and
# that misfit is over this fraction of the ringing.
_FAR_BETTER = 0.7
_MIN_MISFIT = 0.05
_PAYLOADS_KG = np.linspace(0, 3, 7)
_MAX_TILT_RAD = np.radians(25)
# A weight explains the steady torques if it leaves under this fraction of them.
_EXPLAINED = 0.15
# The arm's weight must come out within this fraction of g, and a rod's must stand out by this.
_WEIGHT_TOLERANCE = 0.3
_MIN_ROD_TORQUE_N_M = 0.05


def check_clamp_distance(rig: Rig) -> None:
    """Refuse a clamp that is too far from the flange to be one."""
    distance_m = float(np.linalg.norm(rig.mount_translation))
    if distance_m > _MAX_CLAMP_DISTANCE_M:
        raise TrainingError(
            f"mount.translation puts the clamp {distance_m:.3g} m from the flange; is it in metres?"
        )


def _directions() -> Array:
    """Return unit vectors that cover the sphere evenly, on a Fibonacci spiral."""
    heights = np.linspace(-1, 1, _DIRECTIONS + 2)[1:-1]
    angles_rad = np.pi * (3 - np.sqrt(5)) * np.arange(_DIRECTIONS)
    radii = np.sqrt(1 - heights**2)
    return np.column_stack([heights, radii * np.cos(angles_rad), radii * np.sin(angles_rad)])


def _misfits(take: TorqueTake, mode: Mode, directions: Array, length_m: float) -> Array:
    """Return the squared ringing that a force across a rod in each direction leaves unexplained.

    The last entry is the whole squared ringing. Directions are in the clamp's frame.
    """
    row = mode.pause.rows.stop - 1
    noise_n_m = mode.pause.usual_noise_n_m
    ringing = fit_ring_down(mode.pause.torques / noise_n_m, mode.ring.frequency_hz).amplitude
    # A point's Jacobian is linear in the point.
    at_clamp = take.jacobian(row, np.zeros(3))
    slopes = np.array([take.jacobian(row, axis) - at_clamp for axis in np.eye(3)])
    jacobians = at_clamp + np.tensordot(FORCE_AT * length_m * directions, slopes, 1)
    # Two axes across each direction, and a basis of the torques that forces along them give.
    _, _, axes = np.linalg.svd(directions[:, None])
    across = axes[:, 1:].swapaxes(1, 2)
    patterns, _, _ = np.linalg.svd(jacobians @ across / noise_n_m[:, None], full_matrices=False)
    total = float((abs(ringing) ** 2).sum())
    explained = (abs(ringing @ patterns) ** 2).sum(1)
    return np.append(total - explained, total)


def check_direction(takes: Sequence[TorqueTake], modes: Sequence[Mode], length_m: float) -> None:
    """Refuse a mount if the ringing's torques are those of a rod that points elsewhere."""
    directions = _directions()
    sums = sum(_misfits(takes[mode.take], mode, directions, length_m) for mode in modes)
    assert isinstance(sums, np.ndarray)
    misfits = np.sqrt(np.maximum(sums[:-1] / sums[-1], 0))

    take = takes[modes[0].take]
    down = -take.base.rotation[modes[0].pause.rows.start, 2]
    sag = _SAG_FACTOR * GRAVITY_M_S2 / (2 * np.pi * median_hz(modes)) ** 2 / length_m
    droops = np.outer(np.linspace(0, 2 * sag, 12), down)
    drooping = rotations.unit(np.eye(3)[0] + droops + 1e-9)
    is_expected = (directions @ drooping.T).max(1) > np.cos(_DIRECTION_TOLERANCE_RAD)
    expected_misfit = misfits[is_expected].min()
    if expected_misfit > _MIN_MISFIT and misfits.min() < _FAR_BETTER * expected_misfit:
        best = directions[np.argmin(misfits)]
        in_flange = Rotation.from_quat(take.rig.mount_rotation).apply(best).round(1) + 0.0
        raise TrainingError(
            "the torques contradict the mount: they are those of a rod that points "
            f"{np.degrees(np.arccos(best[0])):.0f}° away, along about {in_flange.tolist()} in the "
            "flange. Check mount.direction or mount.rotation, and --length"
        )


class _Weight(NamedTuple):
    """The upward force that explains steady torques best, and the fraction that it leaves."""

    upward: Array
    misfit: float

    @classmethod
    def fitted(cls, torques_per_force: Array, torques_n_m: Array) -> "_Weight":
        upward = np.linalg.lstsq(torques_per_force, torques_n_m, rcond=None)[0]
        residual_n_m = torques_n_m - torques_per_force @ upward
        return cls(upward, float(np.linalg.norm(residual_n_m) / np.linalg.norm(torques_n_m)))

    @property
    def tilt_rad(self) -> float:
        return float(np.arctan2(np.hypot(*self.upward[:2]), self.upward[2]))


def _weight(take: TorqueTake, rows: slice, length_m: float) -> _Weight | None:
    """Return the weight that the steady torques show, if they are those of an arm or of a rod."""
    torques_n_m = take.torques_n_m[rows].mean(0)
    row = rows.stop - 1
    to_world = take.base.rotation[row].T
    # Each column has the torques that hold the links up against gravity along one axis.
    frames = LinkFrames.of(take.rig.arm, take.joints_rad[row])
    of_links = np.column_stack([weight_torques_n_m(frames, -axis) for axis in np.eye(3)])
    of_payload = take.jacobian(row, np.zeros(3)) @ to_world
    with_arm = [_Weight.fitted(of_links + kg * of_payload, torques_n_m) for kg in _PAYLOADS_KG]
    plausible = []
    for candidate in with_arm:
        gravity_ratio = np.linalg.norm(candidate.upward) / GRAVITY_M_S2
        if abs(gravity_ratio - 1) < _WEIGHT_TOLERANCE and candidate.misfit < _EXPLAINED:
            plausible.append(candidate)
    if plausible:
        return min(plausible, key=lambda weight: weight.tilt_rad)
    # Some drivers and simulators take the arm's own weight out.
    if np.linalg.norm(torques_n_m) < _MIN_ROD_TORQUE_N_M:
        return None
    of_rod = take.jacobian(row, np.array([length_m / 2, 0, 0])) @ to_world
    weight = _Weight.fitted(of_rod, torques_n_m)
    return weight if weight.misfit < _EXPLAINED else None


def check_gravity(takes: Sequence[TorqueTake], modes: Sequence[Mode], length_m: float) -> None:
    """Refuse takes whose steady torques all show that the robot's z is not up."""
    weights = [_weight(takes[mode.take], mode.pause.rows, length_m) for mode in modes]
    tilts_rad = [weight.tilt_rad for weight in weights if weight is not None]
    if len(tilts_rad) > len(modes) / 2 and min(tilts_rad) > _MAX_TILT_RAD:
        raise TrainingError(
            f"the steady torques show gravity {np.degrees(np.median(tilts_rad)):.0f}° away from "
            "the robot's -z, as on a wall or ceiling mount. A model from torques needs an upright "
            "robot; fit with a marker instead. Otherwise, the efforts have the wrong sign"
        )
