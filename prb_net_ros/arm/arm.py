"""The supported arms: their kinematics, limits and joint names. A new arm is one more entry."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from prb_net_ros.arm import kinematics
from prb_net_ros.common.errors import MessageError
from prb_net_ros.geometry import rotations
from prb_net_ros.geometry.poses import Floats
from prb_net_ros.geometry.rotations import Array

JOINTS = 7
# A speed limit is never taken to be lower, so that a joint which stands at its end keeps it.
CREEP_RAD_S = 1e-3
_DIFFERENCE_STEP_RAD = 1e-6
_JOINT_NAME = re.compile(r"(.*?)joint([1-7])")
# Names of other makers' seven-joint arms, whose kinematics are certainly not a Franka's.
_OTHER_MAKERS = re.compile(
    r"iiwa|lbr|kuka|xarm|kinova|gen3|j2s7|sawyer|baxter|rizon|flexiv|yumi|realman|rm75|wam|diana"
)
# The name that Franka's newer descriptions give the Panda, to tell it from an FR3.
_PANDA_ALONE = r"(?<![a-z])fer(?![a-z])"
_POSE_TOPIC_NEEDED = (
    "another arm needs its pose topic as robot.topic; for a Panda or an FR3, set robot.arm"
)


@dataclass(frozen=True, eq=False)
class BrakingCurve:
    """A joint's speed must stay under √(2 × deceleration × distance to the end ahead) − offset."""

    lower_rad: Array
    upper_rad: Array
    deceleration_rad_s2: Array
    offset_rad_s: Array

    def speed_rad_s(self, joints_rad: Array, rates_rad_s: Array) -> Array:
        """Return the speed allowed at these angles, in the direction that each joint moves in."""
        ahead_rad = np.where(
            rates_rad_s > 0, self.upper_rad - joints_rad, joints_rad - self.lower_rad
        )
        braking_rad_s = np.sqrt(2 * self.deceleration_rad_s2 * np.maximum(ahead_rad, 0))
        return np.asarray(braking_rad_s - self.offset_rad_s)


@dataclass(frozen=True, eq=False)
class Arm:
    """A seven-joint arm. Limits are per joint, or linear then angular for the flange.

    `alias` matches the joint names that drivers give it, and `joint_prefix` is their usual start.
    """

    name: str
    alias: str
    joint_prefix: str
    links: kinematics.Links
    position_min_rad: Array
    position_max_rad: Array
    speed_rad_s: Array
    acceleration_rad_s2: Array
    jerk_rad_s3: Array
    flange_speed: Array
    flange_acceleration: Array
    braking_curves: tuple[BrakingCurve, ...] = ()

    def flange_pose(self, joints_rad: Iterable[float]) -> tuple[float, ...]:
        """Return the flange's pose in the robot's frame, as xyz xyzw."""
        return kinematics.flange_pose(self.links, joints_rad)

    def flange_poses(self, joints_rad: Array) -> Array:
        """Return `flange_pose` for `[..., joint]`. Smooth joints give continuous quaternions."""
        return kinematics.flange_poses(self.links, joints_rad)

    def flange_curve(self, joints: Array) -> Array:
        """Map joints and their two derivatives, `[derivative, ..., joint]`, to the flange's."""
        return kinematics.flange_curve(self.links, joints)

    def pose_jacobians(self, joints_rad: Array, tool: Floats) -> Array:
        """Return ∂ xyz xyzw / ∂ q of the frame at `tool` in the flange, as `[..., joint, 7]`."""
        nudges_rad = _DIFFERENCE_STEP_RAD * np.eye(JOINTS + 1, JOINTS, -1)
        flange = self.flange_poses(joints_rad[..., None, :] + nudges_rad)
        position_m = flange[..., :3] + rotations.to_matrix(flange[..., 3:]) @ tool[:3]
        xyzw = rotations.multiply(flange[..., 3:], np.array(tool[3:]))
        poses = np.concatenate([position_m, xyzw], axis=-1)
        return np.asarray((poses[..., 1:, :] - poses[..., :1, :]) / _DIFFERENCE_STEP_RAD)

    def speed_limit_rad_s(self, joints_rad: Array, rates_rad_s: Array) -> Array:
        """Return each joint's speed limit at these angles, in the direction that it moves in."""
        allowed_rad_s = np.broadcast_to(self.speed_rad_s, np.shape(joints_rad))
        for curve in self.braking_curves:
            allowed_rad_s = np.minimum(allowed_rad_s, curve.speed_rad_s(joints_rad, rates_rad_s))
        return np.asarray(np.maximum(allowed_rad_s, CREEP_RAD_S))


# The values are those of Franka's manual and robot description.
PANDA = Arm(
    name="panda",
    alias=f"panda|franka|{_PANDA_ALONE}",
    joint_prefix="panda_",
    links=(
        (0.0, 0.333, 0),
        (0.0, 0.0, -1),
        (0.0, 0.316, 1),
        (0.0825, 0.0, 1),
        (-0.0825, 0.384, -1),
        (0.0, 0.0, 1),
        (0.088, 0.107, 1),
    ),
    position_min_rad=np.array([-2.8973, -1.7628, -2.8973, -3.0718, -2.8973, -0.0175, -2.8973]),
    position_max_rad=np.array([2.8973, 1.7628, 2.8973, -0.0698, 2.8973, 3.7525, 2.8973]),
    speed_rad_s=np.array([2.175, 2.175, 2.175, 2.175, 2.61, 2.61, 2.61]),
    acceleration_rad_s2=np.array([15.0, 7.5, 10.0, 12.5, 15.0, 20.0, 20.0]),
    jerk_rad_s3=np.array([7500.0, 3750.0, 5000.0, 6250.0, 7500.0, 10000.0, 10000.0]),
    flange_speed=np.array([1.7, 2.5]),
    flange_acceleration=np.array([13.0, 25.0]),
)
_FR3_BEFORE_5_9 = BrakingCurve(
    lower_rad=np.array([-2.7437, -1.7837, -2.9007, -3.0421, -2.8065, 0.5445, -3.0159]),
    upper_rad=np.array([2.7437, 1.7837, 2.9007, -0.1518, 2.8065, 4.5169, 3.0159]),
    deceleration_rad_s2=np.array([6.0, 2.585, 3.5, 4.0, 17.0, 5.5, 17.0]),
    offset_rad_s=np.array([0.3, 0.2, 0.2, 0.3, 0.35, 0.35, 0.35]),
)
_FR3_FROM_5_9 = replace(
    _FR3_BEFORE_5_9,
    lower_rad=np.array([-2.90074, -1.83609, -2.90074, -3.07702, -2.87630, 0.43982, -3.05083]),
    upper_rad=np.array([2.90074, 1.83609, 2.90074, -0.11694, 2.87630, 4.62163, 3.05083]),
    offset_rad_s=np.array([0.65200, 0.24997, 0.20053, 0.35422, 0.57383, 0.48846, 0.45920]),
)
# The joints' names do not tell an FR3's system version, so this keeps the limits of all versions.
FR3 = replace(
    PANDA,
    name="fr3",
    alias=r"fr3|fp3",
    joint_prefix="fr3_",
    position_min_rad=_FR3_BEFORE_5_9.lower_rad,
    position_max_rad=_FR3_BEFORE_5_9.upper_rad,
    speed_rad_s=np.array([2.62, 2.62, 2.62, 2.62, 5.26, 4.18, 5.26]),
    acceleration_rad_s2=np.full(JOINTS, 10.0),
    jerk_rad_s3=np.full(JOINTS, 5000.0),
    flange_speed=np.array([3.0, 2.5]),
    flange_acceleration=np.array([9.0, 17.0]),
    braking_curves=(_FR3_BEFORE_5_9, _FR3_FROM_5_9),
)
# An FR3 that runs system 5.9 or later, as the FR3 v2.1 always does.
FR3_5_9 = replace(
    FR3,
    name="fr3_5_9",
    alias=r"fr3v2_1",
    position_min_rad=_FR3_FROM_5_9.lower_rad,
    position_max_rad=_FR3_FROM_5_9.upper_rad,
    braking_curves=(_FR3_FROM_5_9,),
)
# The more specific alias comes first: "franka_fr3_" is an FR3.
ARMS = {arm.name: arm for arm in (FR3_5_9, FR3, PANDA)}
# Assumed where nothing says which arm it is, and in simulated training data.
DEFAULT_ARM = PANDA


def recognise(name: str, prefix: str) -> Arm | None:
    """Return the arm called `name`, or else the one that a joint prefix stands for."""
    if name:
        return ARMS[name]
    for arm in ARMS.values():
        if re.search(arm.alias, prefix.lower()):
            return arm
    return None


def is_only_a_pandas(prefix: str) -> bool:
    """Return whether joints with this prefix cannot be an FR3's."""
    return bool(re.search(_PANDA_ALONE, prefix.lower()))


def choose_arm(name: str, prefix: str) -> Arm:
    """Return `recognise`'s arm or the default one. Another maker's joint names are refused."""
    arm = recognise(name, prefix)
    if arm is None and _OTHER_MAKERS.search(prefix.lower()):
        raise MessageError(f"{prefix}joint1 is not a Franka's joint: {_POSE_TOPIC_NEEDED}")
    return arm or DEFAULT_ARM


def unknown_arm_warning(name: str, prefix: str | None) -> str | None:
    """Return a warning if joints with this prefix get the default arm for want of a known name."""
    if prefix is None or recognise(name, prefix):
        return None
    return f"{prefix}joint1 names no known arm, so a Panda is assumed; {_POSE_TOPIC_NEEDED}"


def joint_names(prefix: str) -> list[str]:
    """Return the names of joints 1 to 7."""
    return [f"{prefix}joint{number}" for number in range(1, JOINTS + 1)]


def prefix_of(names: Sequence[str]) -> str:
    """Return the text before `joint1`, for the names of joints 1 to 7."""
    return names[0].removesuffix("joint1")


def _has_prefix(owner: str, prefix: str) -> bool:
    return not prefix or owner.rstrip("_") == prefix.rstrip("_")


def arm_indices(names: Sequence[str], prefix: str = "") -> list[int] | None:
    """Return where joints 1 to 7 are in `names`, if they are. Several arms need a prefix."""
    arms: dict[str, dict[int, int]] = {}
    for index, name in enumerate(names):
        if match := _JOINT_NAME.fullmatch(name):
            arms.setdefault(match[1], {})[int(match[2])] = index
    whole = [arm for arm, joints in arms.items() if len(joints) == JOINTS]
    chosen = [arm for arm in whole if _has_prefix(arm, prefix)]
    if len(chosen) > 1:
        raise MessageError(f"several arms ({', '.join(chosen)}); set robot.joint_prefix")
    if not chosen:
        return None
    index_by_joint = arms[chosen[0]]
    return [index_by_joint[number] for number in range(1, JOINTS + 1)]


def has_arm_joint(names: Sequence[str], prefix: str = "") -> bool:
    """Return whether any name is that of one of the arm's joints."""
    owners = [match[1] for match in map(_JOINT_NAME.fullmatch, names) if match]
    without_fingers = [owner for owner in owners if "finger" not in owner]
    return any(_has_prefix(owner, prefix) for owner in without_fingers)
