"""What retiming starts from: the plan, the arm with its limits, and the rod on it.

The command, the node and `Predictor.retime` all set it up here.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from prb_net_ros.arm.arm import Arm
from prb_net_ros.arm.franka import HAND
from prb_net_ros.arm.interpolation import LEAD_IN_S
from prb_net_ros.arm.plan import NEAR_M, JointPlan, Plan, quintic_plan
from prb_net_ros.common.errors import PlanError
from prb_net_ros.compliance.loaded_arm import LoadedArm, joint_errors, with_swing
from prb_net_ros.geometry import poses
from prb_net_ros.geometry.motion import Motion
from prb_net_ros.geometry.pose_distance import distance_m, length_m
from prb_net_ros.geometry.poses import Floats
from prb_net_ros.geometry.rotations import Array, with_sign_of
from prb_net_ros.network.model import Model, RodState
from prb_net_ros.planning.clearance.body import Body
from prb_net_ros.planning.clearance.limit import ClearanceLimit, Clearances
from prb_net_ros.planning.clearance.scene import Scene
from prb_net_ros.planning.clearance.scene_file import scene_of
from prb_net_ros.planning.safety.checker import (
    MAX_SPEED_STEP_RAD_S,
    START_TOLERANCE_RAD,
    Breach,
    check,
    with_lead_in,
)
from prb_net_ros.planning.safety.limits import Limit, arm_limits
from prb_net_ros.planning.safety.rig_limits import arm_and_limits
from prb_net_ros.planning.swing import RodOnArm, held, joint_trajectory, standing
from prb_net_ros.settings import NO_GRIPPER, POSE_TOPIC, Settings

# The longest plan and duration. The work and the memory grow with it.
MAX_DURATION_S = 120.0
# The drivers' topic for the end effector's pose.
_END_EFFECTOR_TOPIC = "current_pose"
_ASK_FOR_START = "add the arm's start pose as a first point, at time 0"


class Measurement(NamedTuple):
    """The robot as it was last seen.

    Attributes:
        pose: The frame that the robot reports, as xyz xyzw.
        tool: That frame in the flange, as far as it is known.
        joints_rad: None if the robot reports no joints.
        is_standing: Whether the arm stands still.
        rod_state: The rod's state, for a motion that sets off now. None assumes a rod at rest.
        time_s: When the robot was seen.
        reference_rad: Where its controller commands it, if that is known.
    """

    pose: Floats
    tool: Floats
    joints_rad: Array | None
    is_standing: bool
    rod_state: RodState | None = None
    time_s: float = 0.0
    reference_rad: Array | None = None


@dataclass(frozen=True)
class RetimingProblem:
    """A joint plan, the rod as it is at the plan's first point, and the limits to keep.

    If the first point is due later than 0 s, the controller leads in to it from an unknown pose.
    `room` is the limit that keeps the arm and the rod clear of each other and of any scene.
    The rod's state `is_measured`, or else it is assumed to be at rest.
    """

    plan: JointPlan
    rod: RodOnArm
    limits: list[Limit]
    room: ClearanceLimit
    warnings: tuple[str, ...] = ()
    is_measured: bool = False

    @property
    def lead_in_s(self) -> float:
        """The time before the first point, which retiming keeps as it is."""
        return max(float(self.plan.times_s[0]), 0.0)

    @cached_property
    def breaches(self) -> list[Breach]:
        """How the plan breaks the limits as it is."""
        return check(self.plan, self.rod.arm, self.limits)

    def clearance(self, plan: JointPlan) -> Clearances:
        """Return the clearances under a timing of the plan."""
        joints_at = held(joint_trajectory(plan))
        found = self.room.along(self.rod, joints_at, float(np.ptp(plan.times_s)))
        return found.later_by(self.lead_in_s)

    @classmethod
    def bare(cls, plan: JointPlan, rod: RodOnArm) -> RetimingProblem:
        """Return the problem for an arm with no gripper, within its own limits, in no scene."""
        body = Body.of(rod.arm, NO_GRIPPER, poses.IDENTITY, rod.mount)
        return cls(plan, rod, arm_limits(rod.arm), ClearanceLimit(Scene(), body))

    @classmethod
    def standing(
        cls,
        joints_rad: Array,
        settings: Settings,
        model: Model,
        joint_prefix: str | None = None,
        measured: Measurement | None = None,
        scene: Scene | None = None,
    ) -> RetimingProblem:
        """Return `of` for an arm that is commanded to stay at a pose, for a motion from there."""
        joints = np.zeros((3, 2, len(joints_rad)))
        joints[0] = joints_rad
        plan = quintic_plan(np.array([0.0, 1.0]), joints)
        return cls.of(plan, settings, model, joint_prefix, measured, scene)

    @classmethod
    def of(
        cls,
        plan: Plan,
        settings: Settings,
        model: Model,
        joint_prefix: str | None = None,
        measured: Measurement | None = None,
        scene: Scene | None = None,
    ) -> RetimingProblem:
        """Set a plan up for retiming.

        Args:
            plan: A single joint plan.
            settings: They give the mount, the tool, the arm and further limits.
            model: A tracker model of the rod.
            joint_prefix: The prefix of the plan's joint names, if it has any.
            measured: The robot's present state, if it is known.
            scene: What to stay clear of. By default, the scene of the settings.

        Raises:
            PlanError: The plan's start or the mount's frame is not known.
        """
        if not isinstance(plan, JointPlan) or plan.batched:
            raise PlanError("only a single joint plan can be retimed")
        duration_s = plan.times_s[-1] - min(plan.times_s[0], 0)
        if duration_s > MAX_DURATION_S:
            raise PlanError(
                f"it lasts {duration_s:g} s; the limit for retiming is {MAX_DURATION_S:g}"
            )
        arm, limits = arm_and_limits(settings, joint_prefix, settings.retime_limit_scale)
        plan.require_joints_of(arm)
        plan, lead_in_warning = _from_its_start(plan, measured)
        start_rad = plan.values[0, 0]
        mount = mount_on_flange(settings, arm, start_rad, measured)
        loaded = LoadedArm.of(settings, model, arm, mount)

        rod = None
        start_warning = None
        if measured is not None and measured.rod_state is not None:
            rod = _measured_rod(model, arm, mount, start_rad, loaded, measured)
            if rod is None:
                start_warning = (
                    "the arm is not standing at the plan's start; a rod at rest is assumed there"
                )
        is_measured = rod is not None
        if rod is None:
            rod = _resting_rod(model, arm, mount, start_rad, loaded, measured)
        arm_warning = settings.arm_warning(joint_prefix)
        if scene is None:
            scene = scene_of(settings)
        room = ClearanceLimit(scene, body_of(settings, arm, mount), settings.rod_diameter)
        warnings = (start_warning, lead_in_warning, arm_warning, *scene.warnings)
        return cls(plan, rod, limits, room, tuple(filter(None, warnings)), is_measured)


def _from_its_start(plan: JointPlan, measured: Measurement | None) -> tuple[JointPlan, str | None]:
    """Return the plan with its lead-in if the start is known, and else a warning about that."""
    first_s = float(plan.times_s[0])
    is_late = first_s > LEAD_IN_S
    if is_late and measured and measured.is_standing and measured.joints_rad is not None:
        plan = with_lead_in(plan, measured.joints_rad)
        is_late = False
    if len(plan.times_s) == 1:
        raise PlanError(f"it has only one point, so its path is not known; {_ASK_FOR_START}")
    if plan.rates is None and not plan.linear:
        # A controller would join bare positions by straight lines, and not by this plan's spline.
        plan = replace(plan, rates=joint_trajectory(plan).at_progress(plan.times_s)[1])
    if not is_late:
        return plan, None
    if plan.rates is not None and abs(plan.rates[0]).max() > MAX_SPEED_STEP_RAD_S:
        raise PlanError(
            f"its first point is due at {first_s:g} s and is not at rest, so the motion before it "
            f"is not known; {_ASK_FOR_START}"
        )
    return plan, (
        f"the first point is due at {first_s:g} s. That lead-in is kept, but is neither checked "
        f"nor retimed; unless the arm already stands there, {_ASK_FOR_START}"
    )


def _offset(pose: Floats, wanted: Floats) -> Array:
    """Return the difference of two poses as xyz xyzw, which is small if they are close."""
    return np.asarray(with_sign_of(np.array(pose), np.array(wanted)) - wanted)


def _tool(settings: Settings, arm: Arm, start_rad: Array, measured: Measurement | None) -> Floats:
    """Return the frame that the mount refers to, in the flange."""
    tool = settings.tool if measured is None else measured.tool
    if tool != poses.IDENTITY:
        return tool
    is_bare_pose = measured is None or measured.joints_rad is None
    may_be_the_hand = settings.robot_frame != "flange"
    may_be_the_hand |= is_bare_pose and settings.robot_topic.endswith(_END_EFFECTOR_TOPIC)
    # Joints say nothing about the frame of the pose topic that the rig was found from.
    if measured is not None and (is_bare_pose or settings.robot_frame != POSE_TOPIC):
        flange = arm.flange_pose(start_rad if measured.joints_rad is None else measured.joints_rad)
        pose = np.array(measured.pose)
        if distance_m(pose, np.array(flange)) < NEAR_M:
            return tool
        hand = poses.compose(flange, HAND)
        may_be_the_hand |= distance_m(pose, np.array(hand)) < NEAR_M
    if may_be_the_hand:
        rotation = [round(value, 4) for value in HAND[3:]]
        raise PlanError(
            "the rig's mount refers to the end effector or to a pose topic's frame, whose place "
            f"on the flange is not known. For a Franka Hand, set tool.translation: "
            f"{list(HAND[:3])} and tool.rotation: {rotation}. If that frame is the flange, set "
            f"robot.frame: flange, with a robot.topic other than {_END_EFFECTOR_TOPIC}"
        )
    return tool


def mount_on_flange(
    settings: Settings, arm: Arm, start_rad: Array, measured: Measurement | None
) -> Floats:
    """Return the clamp's pose in the flange's frame. Raises `PlanError` if that is not known."""
    return poses.compose(_tool(settings, arm, start_rad, measured), settings.mount)


def body_of(settings: Settings, arm: Arm, mount: Floats) -> Body:
    """Return the arm's body with the clamp of a mount in the flange, and any Hand."""
    tool = settings.tool
    if tool == poses.IDENTITY:
        # The robot's messages may have told it.
        tool = poses.compose(mount, poses.inverse(settings.mount))
    return Body.of(arm, settings.robot_gripper, tool, mount)


def _command_before(loaded: LoadedArm, start_rad: Array, measured: Measurement | None) -> Array:
    """Return the command that holds the arm before the plan starts.

    MoveIt plans from the measured joints, which sag. The command then steps down by that sag.
    """
    if measured is None or measured.joints_rad is None or not measured.is_standing:
        return start_rad
    sag_rad = loaded.sag_rad(start_rad)
    error_rad = measured.joints_rad - start_rad
    is_at_the_start = abs(error_rad).max() < START_TOLERANCE_RAD
    if measured.reference_rad is not None and is_at_the_start:
        return measured.reference_rad
    if np.linalg.norm(error_rad) < np.linalg.norm(sag_rad) / 2:
        return np.asarray(measured.joints_rad - sag_rad)
    return start_rad


def _resting_rod(
    model: Model,
    arm: Arm,
    mount: Floats,
    start_rad: Array,
    loaded: LoadedArm | None,
    measured: Measurement | None,
) -> RodOnArm:
    """Return a rod at rest at the plan's start."""
    if loaded is None:
        return RodOnArm.at_rest(model, arm, mount, start_rad)
    before_rad = _command_before(loaded, start_rad, measured)
    rod = RodOnArm.at_rest(model, arm, mount, before_rad, loaded)
    assert rod.arm_state is not None
    return replace(rod, arm_state=loaded.after_step(rod.arm_state, before_rad, start_rad))


def _measured_rod(
    model: Model,
    arm: Arm,
    mount: Floats,
    start_rad: Array,
    loaded: LoadedArm | None,
    measured: Measurement,
) -> RodOnArm | None:
    """Return the rod in its present state, if the arm stands at the plan's start."""
    assert measured.rod_state is not None
    flange = poses.compose(measured.pose, poses.inverse(measured.tool))
    offset = _offset(flange, arm.flange_pose(start_rad))
    if not measured.is_standing or length_m(offset) >= NEAR_M:
        return None
    rod = RodOnArm(model, arm, mount, measured.rod_state, measured.time_s, offset)
    if loaded is None:
        return rod

    before_rad = _command_before(loaded, start_rad, measured)
    arm_state = loaded.after_step(loaded.resting_state(before_rad), before_rad, start_rad)
    sagged_rad = start_rad + joint_errors(arm_state)[0]
    rod = replace(rod, offset=_offset(flange, arm.flange_pose(sagged_rad)))

    def base_at(times_s: Array) -> Motion:
        return rod.base(standing(sagged_rad)(times_s))

    now_s = measured.rod_state.time_s
    now = model.roll_out(measured.rod_state, base_at, now_s, 1, None)
    arm_state = with_swing(loaded, arm_state, start_rad, base_at, now_s, now)
    return replace(rod, loaded=loaded, arm_state=arm_state)
