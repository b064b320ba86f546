"""MoveIt's `joint_limits.yaml`, as limits."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from prb_net_ros.arm.arm import Arm
from prb_net_ros.common.errors import FileError
from prb_net_ros.common.files import expand_home, read_yaml
from prb_net_ros.planning.safety.limits import JointLimit, JointRange, Limit

# For each key, the flag that can switch it off. MoveIt keeps a range whatever its flag says.
_FLAGS = {
    "min_position": None,
    "max_position": None,
    "max_velocity": "has_velocity_limits",
    "max_acceleration": "has_acceleration_limits",
    "max_deceleration": "has_deceleration_limits",
    "max_jerk": "has_jerk_limits",
}
_IGNORED_KEYS = (
    "has_position_limits",
    "max_effort",
    "has_effort_limits",
    "angle_wraparound",
    "has_soft_limits",
)
_IGNORED_PREFIXES = ("soft_", "k_")


def _find_table(content: Any) -> dict[Any, Any] | None:
    """Return the `joint_limits` mapping, which a parameter file has under a node's name."""
    if not isinstance(content, dict):
        return None
    if isinstance(content.get("joint_limits"), dict):
        return dict(content["joint_limits"])
    for value in content.values():
        table = _find_table(value)
        if table is not None:
            return table
    return None


def _number(key: str, value: Any) -> float:
    try:
        # YAML takes 1e3 for text.
        number = float(str(value))
    except ValueError:
        raise ValueError(f"{key} must be a number, not {value!r:.40}") from None
    if key == "max_deceleration":
        # Pilz wants it negative, and ros2_control positive.
        number = abs(number)
    if math.isnan(number) or ("position" not in key and number <= 0):
        raise ValueError(f"{key} must be a number above 0, not {value!r:.40}")
    return number


def _values_in_force(entry: Any) -> dict[str, float]:
    """Return one joint's limits, without those that a flag switches off."""
    if not isinstance(entry, dict):
        raise ValueError("it must hold entries such as max_velocity")
    for key, value in entry.items():
        if key and key in _FLAGS.values():
            if not isinstance(value, bool):
                raise ValueError(f"{key} must be true or false, not {value!r:.40}")
        elif key not in (*_FLAGS, *_IGNORED_KEYS) and not str(key).startswith(_IGNORED_PREFIXES):
            raise ValueError(f"{key!r:.40} is no limit; use one of {', '.join(_FLAGS)}")
    return {
        key: _number(key, entry[key])
        for key, flag in _FLAGS.items()
        if key in entry and (flag is None or entry.get(flag, True))
    }


def read_limits_table(path: Path, arm: Arm | None) -> dict[str, dict[str, float]]:
    """Return the limits in force for each of the arms' joints that a file names.

    While the arm is not known, that is any joint but a finger.

    Raises:
        FileError: The file is unreadable, has a bad value, or has no joint of an arm.
    """
    path = expand_home(path)
    entries = _find_table(read_yaml(path))
    if entries is None:
        raise FileError(f"{path}: it has no joint_limits, so it is no joint_limits.yaml of MoveIt")
    table = {}
    for name, entry in entries.items():
        if arm.has_a_joint_among([str(name)]) if arm else "finger" not in str(name):
            try:
                table[str(name)] = _values_in_force(entry)
            except ValueError as error:
                raise FileError(f"{path}, {name}: {error}") from None
    if arm and not table:
        raise FileError(
            f"{path}: its joint_limits have no joint whose name ends in {arm.joints_text('')}"
        )
    return table


def _rows(path: Path, arm: Arm, joint_prefix: str | None) -> list[dict[str, float]]:
    """Return the entry of each joint. Without a prefix, the file must be for one arm."""
    table = read_limits_table(path, arm)
    prefixes = sorted(arm.joints_by_prefix(list(table)))
    if joint_prefix is None:
        if len(prefixes) > 1:
            raise FileError(f"{path}: several arms ({', '.join(prefixes)}); set robot.joint_prefix")
        joint_prefix = prefixes[0]
    if joint_prefix not in prefixes:
        raise FileError(
            f"{path}: it limits {arm.joints_text(prefixes[0])}, but the joints are "
            f"{arm.joints_text(joint_prefix)}"
        )
    return [table.get(name, {}) for name in arm.joint_names(joint_prefix)]


def read_limits(path: Path, arm: Arm, joint_prefix: str | None, scale: float = 1.0) -> list[Limit]:
    """Return a file's limits for the joints with this prefix, to add to the arm's own.

    The lower of a joint's acceleration and deceleration counts for both. `scale` applies to all
    but the ranges.
    """
    rows = _rows(path, arm, joint_prefix)

    def column(key: str, default: float = math.inf) -> np.ndarray:
        return np.array([row.get(key, default) for row in rows])

    lower_rad = np.maximum(column("min_position", -math.inf), arm.position_min_rad)
    upper_rad = np.minimum(column("max_position"), arm.position_max_rad)
    if (lower_rad >= upper_rad).any():
        joint = np.argmax(lower_rad >= upper_rad) + 1
        raise FileError(
            f"{path}: it leaves joint {joint} of the {arm.name} no range. As in MoveIt, "
            "min_position and max_position count whatever has_position_limits says"
        )
    acceleration_rad_s2 = np.minimum(column("max_acceleration"), column("max_deceleration"))
    source = path.name if scale == 1 else f"{path.name}, at {scale:g} of its limits,"
    return [
        JointRange(lower_rad, upper_rad, path.name),
        JointLimit(1, scale * column("max_velocity"), source),
        JointLimit(2, scale * acceleration_rad_s2, source),
        JointLimit(3, scale * column("max_jerk"), source),
    ]
