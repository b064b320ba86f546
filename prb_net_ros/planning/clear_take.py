"""Making a take's motion smaller, only as far and only in the directions that contacts demand."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from prb_net_ros.arm.kinematics import LinkFrames
from prb_net_ros.arm.plan import quintic_plan
from prb_net_ros.arm.shapes import BASE
from prb_net_ros.common.errors import SettingError
from prb_net_ros.compliance.loaded_arm import LoadedArm
from prb_net_ros.geometry.motion import Motion
from prb_net_ros.geometry.poses import Floats
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.network.model import Model
from prb_net_ros.planning.clearance.body import POSSIBLE_HAND, Body, with_base
from prb_net_ros.planning.clearance.distance import Clearance
from prb_net_ros.planning.clearance.limit import SWING_CHECKED_S, ClearanceLimit, Clearances
from prb_net_ros.planning.clearance.parts import ROD_NAME, Frames
from prb_net_ros.planning.clearance.scene import Scene
from prb_net_ros.planning.clearance.unknown_rod import UnknownRod
from prb_net_ros.planning.excitation import JointSamples, within_limits
from prb_net_ros.planning.problem import body_of
from prb_net_ros.planning.swing import JointsAt, RodOnArm, held, joint_trajectory, standing
from prb_net_ros.settings import Settings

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
# The room from the arm itself is not measured, and is taken to be this.
_ROOM_FROM_THE_ARM_M = 0.2
# A motion is of no use once no joint moves this far.
_MIN_REACH_RAD = 0.01


def _rows(motion: JointSamples) -> Array:
    every = max(round(_STEP_S / motion.time_s[1]), 1)
    return np.arange(0, len(motion.time_s), every)


def _joints_at(motion: JointSamples) -> JointsAt:
    rows = _rows(motion)
    return held(joint_trajectory(quintic_plan(motion.time_s[rows], motion.joints[:, rows])))


class Judge:
    """It checks motions that start as a first one does. This one knows only the arm."""

    def __init__(
        self, settings: Settings, scene: Scene, mount: Floats, first: JointSamples
    ) -> None:
        body = body_of(settings, first.arm, mount)
        self.limit = ClearanceLimit(scene, body, settings.rod_diameter, is_given_path=False)
        self._mount = mount
        # A Hand that would touch at the start is not there.
        contact = self.limit.of_arm(standing(first.joints[0, 0]), 0.0).nearest
        if contact.touches and POSSIBLE_HAND in (contact.part, contact.name):
            self.limit = replace(self.limit, body=body.without_possible_hand())

    def clearances(self, motion: JointSamples) -> Clearances:
        """Return what the check of a motion finds."""
        return self.limit.of_arm(_joints_at(motion), float(motion.time_s[-1]))


class JudgeByModel(Judge):
    """It knows the rod's own model too."""

    def __init__(
        self, model: Model, settings: Settings, scene: Scene, mount: Floats, first: JointSamples
    ) -> None:
        super().__init__(settings, scene, mount, first)
        loaded = LoadedArm.of(settings, model, first.arm, mount)
        self._rod = RodOnArm.at_rest(model, first.arm, mount, first.joints[0, 0], loaded)

    def clearances(self, motion: JointSamples) -> Clearances:
        """See `Judge`."""
        return self.limit.along(self._rod, _joints_at(motion), float(motion.time_s[-1]))


class JudgeByLength(Judge):
    """It knows the rod's length, and its mount at least roughly."""

    def __init__(
        self,
        length_m: float,
        is_rough: bool,
        settings: Settings,
        scene: Scene,
        mount: Floats,
        first: JointSamples,
    ) -> None:
        super().__init__(settings, scene, mount, first)
        _, clamp, links = self._sampled(first)
        self._rod = UnknownRod(length_m, self.limit, clamp, links, is_rough)

    def _sampled(self, motion: JointSamples) -> tuple[Array, Motion, Frames]:
        """Return times, with the clamp's motion and the links' frames at them."""
        rows = _rows(motion)
        step_s = motion.time_s[rows[1]]
        # The last row is at rest, and stands for the swing afterwards.
        rows = np.append(rows, np.full(round(SWING_CHECKED_S / step_s), -1))
        flange = Motion.from_curve(motion.arm.flange_curve(motion.joints[:, rows]))
        links = with_base(LinkFrames.of(motion.arm, motion.joints[0, rows]))
        return step_s * np.arange(len(rows)), flange.attach(self._mount), links

    def clearances(self, motion: JointSamples) -> Clearances:
        """See `Judge`."""
        return self._rod.clearances(*self._sampled(motion))

    def tip_heights_m(self, motion: JointSamples) -> tuple[float, float]:
        """Return how low and how high the tip may go."""
        times_s, clamp, _ = self._sampled(motion)
        return self._rod.tip_heights_m(times_s, clamp)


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


def _approach(motion: JointSamples, body: Body, contact: Clearance) -> tuple[Array, float]:
    """Return how each joint carries the point of contact away, in m/rad, and how near they have."""
    joints_rad = motion.joints[0, motion.time_s[:-1].searchsorted(contact.time_s)]
    frames = LinkFrames.of(motion.arm, joints_rad)
    away_m_rad = frames.point_velocities(contact.point_m) @ contact.away
    # Only the joints between the two things move one against the other.
    away_m_rad[: body.link_of(contact.name, BASE)] = 0
    away_m_rad[body.link_of(contact.part, motion.arm.joint_count) :] = 0
    return away_m_rad, float(-away_m_rad.dot(joints_rad - motion.joints[0, 0]))


def _is_carried(found: Clearances, carried_m: float, at_rest: Clearances) -> bool:
    """Return whether the joints' own excursion has caused a contact, and not the rod's swing."""
    if found.nearest is found.rod_with_arm:
        return carried_m > _CARRIED_FRACTION * _ROOM_FROM_THE_ARM_M
    if found.nearest is found.rod and at_rest.rod is not None:
        return carried_m > _CARRIED_FRACTION * at_rest.rod.distance_m
    return carried_m > 0


def clear_take(
    make: Callable[[float], JointSamples], judge: Judge
) -> tuple[JointSamples, Clearances]:
    """Return the liveliest motion found in which nothing touches, and its clearances.

    Turns that carry the rod along an obstacle stay, since a calibration needs them.

    Args:
        make: Takes a factor on the amplitude of the quick part to a motion.
        judge: See `Judge`.

    Raises:
        SettingError: The arm or the rod is not clear at rest, or has no room to move.
    """
    amplitude = 1.0
    whole = make(amplitude)
    found = judge.clearances(whole)
    if not found.touches:
        return whole, found
    at_rest = judge.clearances(whole.scaled(0.0))
    if at_rest.touches:
        raise SettingError(f"the arm's start pose is not clear, with 5 mm to spare: {at_rest}")
    identity = np.eye(whole.arm.joint_count)
    matrix = identity
    motion = whole
    for round_number in range(1, _MAX_ROUNDS):
        away_m_rad, carried_m = _approach(motion, judge.limit.body, found.nearest)
        is_swings_turn = found.nearest.part == ROD_NAME and round_number % _ROUNDS_A_SWING == 0
        if _is_carried(found, carried_m, at_rest) and not is_swings_turn:
            direction = away_m_rad / np.linalg.norm(away_m_rad)
            matrix = matrix @ (identity - (1 - _SHRINKING) * np.outer(direction, direction))
        elif amplitude > _MIN_AMPLITUDE and found.nearest.part == ROD_NAME:
            amplitude *= _SHRINKING
            whole = make(amplitude)
        else:
            matrix = _SHRINKING * matrix
        motion = _mapped(whole, matrix)
        if np.ptp(motion.joints[0], axis=0).max() < _MIN_REACH_RAD:
            break
        found = judge.clearances(motion)
        if found.touches:
            continue
        # Mixing the joints' motions can take one beyond its limits.
        limited = within_limits(motion)
        if limited is not motion:
            motion = limited
            found = judge.clearances(motion)
        if not found.touches:
            return motion, found
    raise SettingError(
        f"no useful motion stays clear; move the arm. In the smallest one tried, {found}"
    )
