"""The rigid-body dynamics of an arm's links, for many poses at once, in the robot's frame."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from prb_net_ros.arm.arm import Arm
from prb_net_ros.arm.kinematics import LinkFrames, LinkMotions, carried_acceleration
from prb_net_ros.geometry.rotations import Array, cross, rotate


class _Bodies(NamedTuple):
    """The links' masses as arrays `[link, ...]`. `moves[link, joint]` is 1 if that moves it."""

    masses_kg: Array
    centres_m: Array
    inertias_kg_m2: Array
    moves: Array


@lru_cache(maxsize=8)
def _bodies_of(arm: Arm) -> _Bodies:
    return _Bodies(
        masses_kg=np.array([link.mass_kg for link in arm.links]),
        centres_m=np.array([link.centre_m for link in arm.links]),
        inertias_kg_m2=np.array([link.inertia_kg_m2 for link in arm.links]),
        moves=np.tri(arm.joint_count),
    )


def _inertias_kg_m2(frames: LinkFrames) -> Array:
    """Return R I Rᵀ of each link."""
    in_links = _bodies_of(frames.arm).inertias_kg_m2
    return np.asarray(frames.rotations @ in_links @ frames.rotations.swapaxes(-1, -2))


def mass_matrix(frames: LinkFrames) -> Array:
    """Return M = Σ (m JᵥᵀJᵥ + JωᵀI Jω) + the motors' inertia, as `[..., joint, joint]`."""
    bodies = _bodies_of(frames.arm)
    centres_m = frames.origins_m + rotate(frames.rotations, bodies.centres_m)
    # These are `[..., link, joint, xyz]`.
    levers_m = centres_m[..., :, None, :] - frames.origins_m[..., None, :, :]
    angular = bodies.moves[..., None] * frames.axes[..., None, :, :]
    linear = cross(angular, levers_m)
    translating = bodies.masses_kg[:, None, None] * (linear @ linear.swapaxes(-1, -2))
    turning = angular @ _inertias_kg_m2(frames) @ angular.swapaxes(-1, -2)
    return np.asarray((translating + turning).sum(-3) + np.diag(frames.arm.armature_kg_m2))


def link_torques_n_m(frames: LinkFrames, motions: LinkMotions) -> Array:
    """Return the joint torques that move the links so, without gravity or the motors' inertia."""
    bodies = _bodies_of(frames.arm)
    spins = motions.spins_rad_s
    changes = motions.spin_changes_rad_s2
    levers_m = rotate(frames.rotations, bodies.centres_m)
    accelerations = motions.accelerations_m_s2 + carried_acceleration(spins, changes, levers_m)
    inertias = _inertias_kg_m2(frames)
    moments_n_m = rotate(inertias, changes) + cross(spins, rotate(inertias, spins))
    return _carrying(frames, bodies.masses_kg[:, None] * accelerations, moments_n_m)


def weight_torques_n_m(frames: LinkFrames, gravity_m_s2: Array) -> Array:
    """Return the joint torques that hold the links up against that gravity."""
    forces_n = -_bodies_of(frames.arm).masses_kg[:, None] * gravity_m_s2
    return _carrying(frames, np.broadcast_to(forces_n, frames.origins_m.shape), np.zeros(3))


def _carrying(frames: LinkFrames, forces_n: Array, moments_n_m: Array) -> Array:
    """Return the joint torques that exert these forces and moments at the links' centres."""
    bodies = _bodies_of(frames.arm)
    centres_m = frames.origins_m + rotate(frames.rotations, bodies.centres_m)
    # A joint carries all the links beyond it.
    total_moments = bodies.moves.T @ (moments_n_m + cross(centres_m, forces_n))
    total_forces = bodies.moves.T @ forces_n
    about_joints = total_moments - cross(frames.origins_m, total_forces)
    return np.asarray((frames.axes * about_joints).sum(-1))
