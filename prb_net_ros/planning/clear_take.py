"""Making a take's motion smaller, only as far and only in the directions that a scene demands."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from prb_net_ros.arm.kinematics import LinkFrames
from prb_net_ros.arm.plan import quintic_plan
from prb_net_ros.common.errors import SettingError
from prb_net_ros.compliance.loaded_arm import LoadedArm
from prb_net_ros.geometry.motion import Motion
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.network.model import Model
from prb_net_ros.planning.clearance.distance import Clearance
from prb_net_ros.planning.clearance.limit import SWING_CHECKED_S, ClearanceLimit
from prb_net_ros.planning.clearance.scene import Scene
from prb_net_ros.planning.clearance.unknown_rod import UnknownRod
from prb_net_ros.planning.excitation import JointSamples, within_limits
from prb_net_ros.planning.problem import mount_on_flange
from prb_net_ros.planning.swing import RodOnArm, held, joint_trajectory
from prb_net_ros.settings import Settings

# Takes a motion to the rod's least clearance under it.
Judge = Callable[[JointSamples], Clearance]
# The rod's motion is computed from the joints' at this step.
_STEP_S = 0.02
# Each round shrinks the motion towards the obstacle, or else its quick part, by this factor.
_SHRINKING = 0.8
_MAX_ROUNDS = 200
# The swing adds to every contact, so one round of so many shrinks the quick part in any case.
_ROUNDS_A_SWING = 8
# Once the quick part is down to this fraction, the whole motion shrinks instead.
_MIN_AMPLITUDE = 0.1
# A contact is the arm's doing if the arm has carried the rod towards the obstacle by this fraction
# of the room that it had at rest. Otherwise the rod has swung there.
_CARRIED_FRACTION = 0.4
# A motion is of no use once no joint moves this far.
_MIN_REACH_RAD = 0.01


def _rows(motion: JointSamples) -> Array:
    every = max(round(_STEP_S / motion.time_s[1]), 1)
    return np.arange(0, len(motion.time_s), every)


def judge_by_model(model: Model, settings: Settings, scene: Scene, motion: JointSamples) -> Judge:
    """Return a judge for motions that start as this one does, with the rod's own model."""
    start_rad = motion.joints[0, 0]
    mount = mount_on_flange(settings, motion.arm, start_rad, None)
    loaded = LoadedArm.of(settings, model, motion.arm, mount)
    rod = RodOnArm.at_rest(model, motion.arm, mount, start_rad, loaded)
    limit = ClearanceLimit(scene, settings.rod_diameter)

    def judge(motion: JointSamples) -> Clearance:
        rows = _rows(motion)
        plan = quintic_plan(motion.time_s[rows], motion.joints[:, rows])
        roll_out = partial(rod.roll_out, held(joint_trajectory(plan)))
        return limit.along(model.card, roll_out, float(motion.time_s[-1]))

    return judge


def judge_by_length(
    length_m: float, settings: Settings, scene: Scene, motion: JointSamples
) -> Judge:
    """Return the same for a rod of which only the length and the mount are known."""
    mount = mount_on_flange(settings, motion.arm, motion.joints[0, 0], None)

    def clamp_of(motion: JointSamples) -> tuple[Array, Motion]:
        rows = _rows(motion)
        step_s = motion.time_s[rows[1]]
        # The last row is at rest, and stands for the swing afterwards.
        rows = np.append(rows, np.full(round(SWING_CHECKED_S / step_s), -1))
        flange = Motion.from_curve(motion.arm.flange_curve(motion.joints[:, rows]))
        return step_s * np.arange(len(rows)), flange.attach(mount)

    rod = UnknownRod(length_m, settings.rod_diameter, scene, clamp_of(motion)[1])
    return lambda motion: rod.clearance(*clamp_of(motion))


def _mapped(motion: JointSamples, matrix: Array) -> JointSamples:
    """Return the motion with its excursions from the start multiplied by a matrix.

    No joint then moves further than it did.
    """
    start_rad = motion.joints[0, 0]
    excursions = motion.joints.copy()
    excursions[0] -= start_rad
    mapped = excursions @ matrix
    growth = abs(mapped[0]).max(0) / (abs(excursions[0]).max(0) + 1e-12)
    mapped /= max(growth.max(), 1.0)
    mapped[0] += start_rad
    return replace(motion, joints=mapped)


def _approach(motion: JointSamples, contact: Clearance) -> tuple[Array, float]:
    """Return how each joint carries the point of contact away, in m/rad, and how near they have."""
    joints_rad = motion.joints[0, motion.time_s[:-1].searchsorted(contact.time_s)]
    frames = LinkFrames.of(motion.arm, joints_rad)
    away_m_rad = frames.point_velocities(contact.point_m) @ contact.away
    return away_m_rad, float(-away_m_rad.dot(joints_rad - motion.joints[0, 0]))


def clear_take(
    make: Callable[[float], JointSamples], judge: Judge
) -> tuple[JointSamples, Clearance]:
    """Return the liveliest motion found that keeps the rod clear, and its clearance.

    Turns that carry the rod along an obstacle stay, since a calibration needs them.

    Args:
        make: Takes a factor on the amplitude of the quick part to a motion.
        judge: See `Judge`.

    Raises:
        SettingError: The rod is not clear at rest, or has no room to move.
    """
    amplitude = 1.0
    whole = make(amplitude)
    at_rest = judge(whole.scaled(0.0))
    if at_rest.touches:
        raise SettingError(f"the arm's start pose is not clear: {at_rest}")
    identity = np.eye(whole.arm.joint_count)
    matrix = identity
    motion = whole
    for round_number in range(1, _MAX_ROUNDS):
        contact = judge(motion)
        if not contact.touches:
            checked = within_limits(motion)
            if checked is motion:
                return motion, contact
            motion = checked
            continue
        away_m_rad, carried_m = _approach(motion, contact)
        is_carried = carried_m > _CARRIED_FRACTION * at_rest.distance_m
        if is_carried and round_number % _ROUNDS_A_SWING != 0:
            direction = away_m_rad / np.linalg.norm(away_m_rad)
            matrix = matrix @ (identity - (1 - _SHRINKING) * np.outer(direction, direction))
        elif amplitude > _MIN_AMPLITUDE:
            amplitude *= _SHRINKING
            whole = make(amplitude)
        else:
            matrix = _SHRINKING * matrix
        motion = _mapped(whole, matrix)
        if np.ptp(motion.joints[0], axis=0).max() < _MIN_REACH_RAD:
            break
    raise SettingError(f"no useful motion keeps the rod clear; move the arm. At rest, {at_rest}")
