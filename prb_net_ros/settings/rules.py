"""The kinds of value that a setting can take, and how each is checked."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from prb_net_ros.arm.known_arms import ARMS, DEFAULT_ARM
from prb_net_ros.geometry import poses
from prb_net_ros.geometry.poses import Floats

NO_GAINS = (0.0,) * DEFAULT_ARM.joint_count
_MAX_GAIN = 1e6
# A longer translation was probably given in millimetres.
_MAX_TRANSLATION_M = 50
# A quaternion that was typed with two decimals is this near to unit length.
_QUATERNION_TOLERANCE = 0.02


class Rule(NamedTuple):
    """What a value must be.

    Attributes:
        words: Completes the sentence "The parameter must be …".
        clean: Returns the value in its usual type, or raises `ValueError` or `TypeError`.
    """

    words: str
    clean: Callable[[Any], Any]


def between(low: float, high: float) -> Rule:
    """Return the rule for a number from `low` to `high`."""

    def clean(value: Any) -> float:
        number = _number(value)
        if not low <= number <= high:
            raise ValueError
        return number

    return Rule(f"{low:g} to {high:g}", clean)


def one_of(*choices: str) -> Rule:
    """Return the rule for one of a few words."""

    def clean(value: Any) -> Any:
        if value not in choices:
            raise ValueError
        return value

    return Rule(" or ".join(choices), clean)


def _number(value: Any) -> float:
    # float() would take both of these.
    if isinstance(value, bool | str):
        raise TypeError
    return float(value)


def _numbers(values: Any, count: int) -> Floats:
    numbers = tuple(_number(value) for value in values)
    if len(numbers) != count:
        raise ValueError
    return numbers


def _translation(value: Any) -> Floats:
    xyz = _numbers(value, 3)
    if not math.hypot(*xyz) < _MAX_TRANSLATION_M:
        raise ValueError
    return xyz


def _rotation(value: Any) -> Floats:
    xyzw = _numbers(value, 4)
    if not abs(math.hypot(*xyzw) - 1) < _QUATERNION_TOLERANCE:
        raise ValueError
    return poses.normalised(xyzw)


def _signed_gains(value: Any) -> Floats:
    """Return a gain of either sign for each joint. An empty list stands for zeros."""
    if value is None or len(value) == 0:
        return NO_GAINS
    gains = _numbers(value, len(value))
    if not all(abs(gain) <= _MAX_GAIN for gain in gains):
        raise ValueError
    return gains


def _gains(value: Any) -> Floats:
    gains = _signed_gains(value)
    if min(gains) < 0:
        raise ValueError
    return gains


def _stiffness(value: Any) -> Floats:
    gains = _gains(value)
    if any(gains) and not all(gains):
        raise ValueError
    return gains


def _arm(value: Any) -> Any:
    return one_of("", *ARMS).clean(value)


def _text(value: Any) -> str:
    # YAML reads a name such as 12 as a number.
    if type(value) in (str, int) or isinstance(value, Path):
        return str(value)
    raise TypeError


def _name(value: Any) -> str:
    if not isinstance(value, str) or not value.strip():
        raise ValueError
    return value


def _frame(value: Any) -> str:
    return _text(value).lstrip("/")


def _topics(value: Any) -> tuple[str, ...]:
    # ROS cannot hold an empty list, so one empty name stands for it.
    if not value:
        return ("",)
    if isinstance(value, str):
        value = value.split(",")
    if not all(isinstance(topic, str) for topic in value):
        raise TypeError
    return tuple(topic.strip() for topic in value)


def _flag(value: Any) -> bool:
    if not isinstance(value, bool):
        raise TypeError
    return value


def _index(value: Any) -> int:
    if type(value) is not int or value < -1:
        raise ValueError
    return value


def _up_axis(value: Any) -> str:
    # ROS reads a bare y as true, and launch_ros takes the quotes off a quoted one.
    if value is True:
        return "y"
    axis = str(value).lower()
    if axis not in ("z", "y"):
        raise ValueError
    return axis


TEXT = Rule("text", _text)
NAME = Rule("text, not empty", _name)
FRAME = Rule("text", _frame)
TOPICS = Rule("a list of topics", _topics)
FLAG = Rule("true or false", _flag)
INDEX = Rule("a whole number from -1", _index)
TRANSLATION = Rule("[x, y, z] in metres", _translation)
ROTATION = Rule("a unit quaternion [x, y, z, w]", _rotation)
UP_AXIS = Rule("z or y", _up_axis)
ARM = Rule(f"{' or '.join(sorted(ARMS))}, or empty", _arm)
STIFFNESS = Rule(f"a number for each joint, above 0 and up to {_MAX_GAIN:g}, or all 0", _stiffness)
DAMPING = Rule(f"a number for each joint, from 0 to {_MAX_GAIN:g}", _gains)
FEEDFORWARD = Rule(f"a number for each joint, from {-_MAX_GAIN:g} to {_MAX_GAIN:g}", _signed_gains)
