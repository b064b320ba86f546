"""The `Arm` that a URDF describes. Nothing in it is taken from another arm."""

import math
from contextlib import suppress
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from prb_net_ros.arm import urdf
from prb_net_ros.arm.arm import Arm, Link
from prb_net_ros.arm.urdf import Description
from prb_net_ros.common.errors import DescriptionError
from prb_net_ros.common.files import expand_home
from prb_net_ros.geometry import poses, rotations
from prb_net_ros.geometry.poses import Floats
from prb_net_ros.geometry.rotations import Array

# No plan goes beyond a full turn either way, so that is a continuous joint's range.
_MAX_ANGLE_RAD = 2 * math.pi


class _Mass(NamedTuple):
    """A mass, its centre, and its inertia about that."""

    mass_kg: float
    centre_m: Array
    inertia_kg_m2: Array


def axis_of(joint: Any) -> Floats:
    """Return a joint's axis as a unit vector."""
    axis = joint.axis or (1.0, 0.0, 0.0)
    return tuple(value / math.hypot(*axis) for value in axis)


def range_of(joint: Any) -> tuple[float, float]:
    """Return a joint's range, within any soft limits, as MoveIt takes it."""
    if joint.type == "continuous":
        return -_MAX_ANGLE_RAD, _MAX_ANGLE_RAD
    if joint.limit is None or not joint.limit.lower <= joint.limit.upper:
        raise ValueError(f"joint {joint.name} needs a <limit> with lower under upper")
    lower = max(joint.limit.lower, -_MAX_ANGLE_RAD)
    upper = min(joint.limit.upper, _MAX_ANGLE_RAD)
    soft = joint.safety_controller
    if soft is not None and soft.soft_lower_limit < soft.soft_upper_limit:
        return max(lower, soft.soft_lower_limit), min(upper, soft.soft_upper_limit)
    return lower, upper


def _speed_rad_s(joint: Any) -> float:
    """Exporters write 0 for a speed that they do not know."""
    if joint.limit is None or not joint.limit.velocity > 0:
        return math.inf
    return float(joint.limit.velocity)


def _in_its_body(description: Description, link: str) -> Floats:
    """Return a link's pose in the arm's link that carries it, with any other joints at 0."""
    pose = poses.IDENTITY
    for joint in description.tree.chain(link):
        if joint in description.joints:
            pose = poses.IDENTITY
        else:
            pose = poses.compose(pose, urdf.pose_of(joint.origin))
    return pose


def _mass_of(description: Description, link: str) -> _Mass | None:
    element = description.tree.links[link].find("inertial")
    if element is None:
        return None
    try:
        inertial = urdf.parse_element("Inertial", element)
        pose = poses.compose(_in_its_body(description, link), urdf.pose_of(inertial.origin))
        mass_kg = float(inertial.mass)
        inertia = np.array(inertial.inertia.to_matrix()) if inertial.inertia else np.zeros((3, 3))
        if not (0 <= mass_kg < math.inf and np.isfinite(inertia).all()):
            raise ValueError("its mass is negative, or a number is not finite")
    except (ValueError, TypeError) as error:
        raise ValueError(f"link {link}: {error}") from error
    rotation = rotations.to_matrix(np.array(pose[3:]))
    return _Mass(mass_kg, np.array(pose[:3]), rotation @ inertia @ rotation.T)


def _lumped(parts: list[_Mass]) -> _Mass:
    """Return rigidly joined masses as one: I = Σ (Iᵢ + mᵢ (|rᵢ|² 1 − rᵢ rᵢᵀ))."""
    mass_kg = sum(part.mass_kg for part in parts)
    centre_m = np.zeros(3)
    inertia = np.zeros((3, 3))
    if mass_kg:
        centre_m = np.sum([part.mass_kg * part.centre_m for part in parts], axis=0) / mass_kg
    for part in parts:
        lever_m = part.centre_m - centre_m
        shift_m2 = lever_m.dot(lever_m) * np.eye(3) - np.outer(lever_m, lever_m)
        inertia += part.inertia_kg_m2 + part.mass_kg * shift_m2
    return _Mass(mass_kg, centre_m, inertia)


def _link(description: Description, number: int) -> Link:
    """Return a joint with all that it turns, up to the next one."""
    joint = description.joints[number - 1]
    carried = [link for link in description.tree.links if description.link_number(link) == number]
    masses = [_mass_of(description, link) for link in carried]
    mass = _lumped([part for part in masses if part is not None])
    friction_n_m = joint.dynamics.friction if joint.dynamics else None
    return Link(
        joint_name=joint.name,
        origin=poses.compose(_in_its_body(description, joint.parent), urdf.pose_of(joint.origin)),
        axis=axis_of(joint),
        mass_kg=mass.mass_kg,
        centre_m=tuple(mass.centre_m.tolist()),
        inertia_kg_m2=mass.inertia_kg_m2,
        armature_kg_m2=0.0,
        friction_n_m=max(0.0, friction_n_m or 0.0),
    )


def _arm(description: Description) -> Arm:
    joints = description.joints
    lower_rad, upper_rad = np.transpose([range_of(joint) for joint in joints])
    if (lower_rad >= upper_rad).any():
        raise ValueError(f"joint {joints[np.argmax(lower_rad >= upper_rad)].name} has no range")
    name = description.tree.xml.get("name", "")
    unlimited = np.full(len(joints), math.inf)
    return Arm(
        name=name if name and name.isprintable() else "arm",
        alias="",
        joint_prefix="",
        links=tuple(_link(description, number) for number in range(1, len(joints) + 1)),
        flange=_in_its_body(description, description.flange),
        ready_rad=tuple(((lower_rad + upper_rad) / 2).tolist()),
        position_min_rad=lower_rad,
        position_max_rad=upper_rad,
        speed_rad_s=np.array([_speed_rad_s(joint) for joint in joints]),
        acceleration_rad_s2=unlimited,
        jerk_rad_s3=unlimited,
        flange_speed=np.full(2, math.inf),
        flange_acceleration=np.full(2, math.inf),
        base_height_m=_in_its_body(description, joints[0].parent)[2],
        description=description,
    )


@lru_cache(maxsize=8)
def _read(source: str, flange: str, _version: tuple[int, int] | None) -> Arm:
    try:
        return _arm(Description.read(source, flange))
    except ValueError as error:
        where = f"the URDF on {urdf.TOPIC}" if urdf.is_text(source) else source
        raise DescriptionError(f"{where}: {error}") from error


def described_arm(source: str, flange: str = "") -> Arm:
    """Return the arm of a URDF, given as a path or as text. Limits that it lacks are infinite.

    Raises:
        DescriptionError: It cannot be read, or holds no one arm that leads to `flange`.
    """
    version = None
    if not urdf.is_text(source):
        # Reading it will name any fault.
        with suppress(OSError, ValueError):
            status = expand_home(source).stat()
            version = status.st_size, status.st_mtime_ns
    return _read(source, flange, version)
