"""A serial arm of revolute joints: its links, names, limits and ready pose."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from prb_net_ros.arm.fast_flange import FastFlange
from prb_net_ros.arm.shapes import Shape
from prb_net_ros.arm.urdf import Description
from prb_net_ros.common.errors import MessageError
from prb_net_ros.geometry import rotations
from prb_net_ros.geometry.poses import Floats
from prb_net_ros.geometry.rotations import Array

# A speed limit is never taken to be lower, so that a joint which stands at its end keeps it.
CREEP_RAD_S = 1e-3
_DIFFERENCE_STEP_RAD = 1e-6


@dataclass(frozen=True, eq=False)
class Link:
    """A joint and the link that it turns, as a URDF describes them.

    Attributes:
        joint_name: The joint's name after the arm's prefix, such as "joint1".
        origin: The link's frame in the one before it, at a joint angle of 0, as xyz xyzw.
        axis: The joint's axis in the link's frame, as a unit vector.
        mass_kg: The link's mass.
        centre_m: Its centre of mass, in its frame.
        inertia_kg_m2: Its 3×3 inertia about that centre, in its frame.
        armature_kg_m2: The motor's inertia, as seen through its gear.
        friction_n_m: The joint's dry friction.
    """

    joint_name: str
    origin: Floats
    axis: Floats
    mass_kg: float
    centre_m: Floats
    inertia_kg_m2: Array
    armature_kg_m2: float
    friction_n_m: float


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
    """All that is known of one kind of arm.

    Limits have one entry for each joint, or a linear and an angular one for the flange.

    Attributes:
        name: Its value of `robot.arm`.
        alias: A pattern for the prefixes that drivers give its joints.
        joint_prefix: The usual one of those.
        links: From the base to the flange.
        flange: The flange's frame in the last link's, as xyz xyzw.
        ready_rad: A pose with room to move, at which motions start by default.
        shapes: Its body. A link without any is not checked for collisions.
        hand: The shapes of its usual gripper, which it may or may not carry.
        links_that_meet: The pairs of links that can collide, by their numbers.
        base_height_m: Where it is mounted, along the z of the robot's frame.
        description: The URDF that it was read from, if any. Its joints' names are then whole, its
            shapes are read from there when they are needed, and `ready_rad` is only mid-range.
    """

    name: str
    alias: str
    joint_prefix: str
    links: tuple[Link, ...]
    flange: Floats
    ready_rad: Floats
    position_min_rad: Array
    position_max_rad: Array
    speed_rad_s: Array
    acceleration_rad_s2: Array
    jerk_rad_s3: Array
    flange_speed: Array
    flange_acceleration: Array
    braking_curves: tuple[BrakingCurve, ...] = ()
    shapes: tuple[Shape, ...] = ()
    hand: tuple[Shape, ...] = ()
    links_that_meet: frozenset[tuple[int, int]] = frozenset()
    base_height_m: float = 0.0
    description: Description | None = None

    @property
    def joint_count(self) -> int:
        """The number of joints."""
        return len(self.links)

    @cached_property
    def armature_kg_m2(self) -> Array:
        """Each joint's motor inertia."""
        return np.array([link.armature_kg_m2 for link in self.links])

    @cached_property
    def friction_n_m(self) -> Array:
        """Each joint's dry friction."""
        return np.array([link.friction_n_m for link in self.links])

    def speed_limit_rad_s(self, joints_rad: Array, rates_rad_s: Array) -> Array:
        """Return each joint's speed limit at these angles, in the direction that it moves in."""
        allowed_rad_s = np.broadcast_to(self.speed_rad_s, np.shape(joints_rad))
        for curve in self.braking_curves:
            allowed_rad_s = np.minimum(allowed_rad_s, curve.speed_rad_s(joints_rad, rates_rad_s))
        return np.asarray(np.maximum(allowed_rad_s, CREEP_RAD_S))

    @cached_property
    def is_continuous(self) -> Array:
        """Whether each joint can turn without end."""
        if self.description is None:
            return np.zeros(self.joint_count, bool)
        return np.array([joint.type == "continuous" for joint in self.description.joints])

    def nearest_turn_rad(self, joints_rad: Array, near_rad: Array) -> Array:
        """Return the same pose in the angles nearest to others: drivers wrap continuous joints."""
        turns = np.rint((near_rad - joints_rad) / (2 * np.pi)) * self.is_continuous
        return np.asarray(joints_rad + 2 * np.pi * turns)

    # The flange. `kinematics.LinkFrames` has the frames of all links.

    @cached_property
    def _fast_flange(self) -> FastFlange:
        joints = [(link.origin, link.axis) for link in self.links]
        return FastFlange(joints, self.flange)

    def flange_pose(self, joints_rad: Sequence[float] | Array) -> Floats:
        """Return the flange's pose in the robot's frame, as xyz xyzw."""
        return self._fast_flange.pose(joints_rad)

    def flange_poses(self, joints_rad: Array) -> Array:
        """Return `flange_pose` for `[..., joint]`. Smooth joints give continuous quaternions."""
        return self._fast_flange.poses(joints_rad)

    def flange_curve(self, joints: Array) -> Array:
        """Map joints and their two derivatives, `[derivative, ..., joint]`, to the flange's."""
        return self._fast_flange.curve(joints)

    def pose_jacobians(self, joints_rad: Array, tool: Floats) -> Array:
        """Return ∂ pose / ∂ q of the frame at `tool` in the flange, as `[..., joint, xyz xyzw]`."""
        nudges_rad = _DIFFERENCE_STEP_RAD * np.eye(self.joint_count + 1, self.joint_count, -1)
        flange = self.flange_poses(joints_rad[..., None, :] + nudges_rad)
        position_m = flange[..., :3] + rotations.to_matrix(flange[..., 3:]) @ tool[:3]
        xyzw = rotations.multiply(flange[..., 3:], np.array(tool[3:]))
        poses = np.concatenate([position_m, xyzw], axis=-1)
        return np.asarray((poses[..., 1:, :] - poses[..., :1, :]) / _DIFFERENCE_STEP_RAD)

    # The names. A Franka's driver puts a prefix before each, such as "left_panda_".

    def root_frame(self, prefix: str) -> str:
        """Return the name of the robot's frame."""
        return self.description.tree.root if self.description else f"{prefix}link0"

    def summary(self) -> str:
        """Return a described arm's name, joints and two ends, for the user to check."""
        assert self.description is not None
        ends = f"from {self.description.tree.root} to {self.description.flange}"
        return f"{self.name}, with the joints {', '.join(self.joint_names())}, {ends}"

    def joint_names(self, prefix: str | None = None) -> list[str]:
        """Return the joints' names with this prefix, or with the usual one."""
        if prefix is None or self.description:
            prefix = self.joint_prefix
        return [prefix + link.joint_name for link in self.links]

    def joints_text(self, prefix: str) -> str:
        """Return the first and the last name, for a message."""
        return f"{self.joint_names(prefix)[0]} to {self.links[-1].joint_name}"

    def prefix_of(self, names: Sequence[str]) -> str:
        """Return the prefix of all the joints' names, which are in the arm's order."""
        return names[0].removesuffix(self.links[0].joint_name)

    def joints_by_prefix(self, names: Sequence[str]) -> dict[str, dict[int, int]]:
        """Return, for each prefix among `names`, where each joint with that prefix is in them."""
        found: dict[str, dict[int, int]] = {}
        for index, name in enumerate(names):
            for joint, link in enumerate(self.links):
                may_be_prefixed = self.description is None and name.endswith(link.joint_name)
                if may_be_prefixed or name == link.joint_name:
                    found.setdefault(name.removesuffix(link.joint_name), {})[joint] = index
        return found

    def indices(self, names: Sequence[str], prefix: str = "") -> list[int] | None:
        """Return where each joint is in `names`, if all are. Several such arms need a prefix."""
        whole = {
            owner: index_by_joint
            for owner, index_by_joint in self.joints_by_prefix(names).items()
            if len(index_by_joint) == self.joint_count and self._has_prefix(owner, prefix)
        }
        if len(whole) > 1:
            raise MessageError(f"several arms ({', '.join(whole)}); set robot.joint_prefix")
        if not whole:
            return None
        (index_by_joint,) = whole.values()
        return [index_by_joint[joint] for joint in range(self.joint_count)]

    def has_a_joint_among(self, names: Sequence[str], prefix: str = "") -> bool:
        """Return whether any name is that of one of the arm's joints, and not a finger's."""
        owners = [owner for owner in self.joints_by_prefix(names) if "finger" not in owner]
        return any(self._has_prefix(owner, prefix) for owner in owners)

    def _has_prefix(self, owner: str, prefix: str) -> bool:
        if self.description:
            return True
        return not prefix or owner.rstrip("_") == prefix.rstrip("_")
