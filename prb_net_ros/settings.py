"""Every setting of the nodes and the bag tools, with its description and its check.

A field `robot_topic` in the group `robot` is the ROS parameter `robot.topic`.
"""

import difflib
import json
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import Field, dataclass, field, fields
from pathlib import Path
from typing import Any, TypeVar

from prb_net_ros.errors import SettingError
from prb_net_ros.estimation.filters import ROBOT_BANDWIDTH_HZ, TIP_BANDWIDTH_HZ
from prb_net_ros.files import find_shipped, read_yaml, write_text
from prb_net_ros.geometry import poses
from prb_net_ros.geometry.poses import Floats

DEFAULT_MODEL = "foam_cylinder"
DEFAULT_FRAME = "panda_link0"
CONTINUATIONS = ("swing", "coast", "brake")
_GROUPS = ("robot", "tip", "mount", "mocap", "tool")
_Y_UP = (0.0, 0.0, 0.0, math.sqrt(0.5), 0.0, 0.0, math.sqrt(0.5))
# What a value must be, in words, and a function that returns it clean or raises ValueError.
Rule = tuple[str, Callable[[Any], Any]]


def _require(holds: bool, value: Any) -> Any:
    if not holds:
        raise ValueError
    return value


def _real(value: Any) -> float:
    return float(_require(type(value) is not bool and not isinstance(value, str), value))


def _between(low: float, high: float) -> Rule:
    return f"{low:g} to {high:g}", lambda x: _require(low <= _real(x) <= high, float(x))


def _one_of(*choices: str) -> Rule:
    return " or ".join(choices), lambda x: _require(x in choices, x)


def _translation(value: Any) -> Floats:
    xyz = tuple(map(_real, value))
    return tuple(_require(len(xyz) == 3 and math.hypot(*xyz) < 50, xyz))


def _rotation(value: Any) -> Floats:
    xyzw = tuple(map(_real, value))
    return poses.normalised(_require(len(xyzw) == 4 and abs(math.hypot(*xyzw) - 1) < 0.02, xyzw))


def _texts(value: Any) -> tuple[str, ...]:
    _require(not isinstance(value, str) and all(isinstance(x, str) for x in value), value)
    return tuple(value)


_TEXT: Rule = "text", lambda x: str(_require(type(x) in (str, int) or isinstance(x, Path), x))
_NAME: Rule = "text, not empty", lambda x: _require(isinstance(x, str) and bool(x.strip()), x)
_FLAG: Rule = "true or false", lambda x: _require(type(x) is bool, x)
_INDEX: Rule = "a whole number from -1", lambda x: _require(type(x) is int and x >= -1, x)
_XYZ: Rule = "[x, y, z] in metres", _translation
_XYZW: Rule = "a unit quaternion [x, y, z, w]", _rotation
_NO_SHIFT, _NO_TURN = poses.IDENTITY[:3], poses.IDENTITY[3:]


def _setting(default: Any, rule: Rule, description: str, live: bool = False) -> Any:
    return field(default=default, metadata={"rule": rule, "description": description, "live": live})


def parameter_name(entry: Field[Any]) -> str:
    """The ROS name of a settings field."""
    return entry.name.replace("_", ".", 1) if entry.name.startswith(_GROUPS) else entry.name


@dataclass(frozen=True)
class Rig:
    """Where the measurements come from and how their frames relate. Shared by every tool."""

    robot_topic: str = _setting("robot_state", _NAME, "Robot state topic; its type is discovered.")
    robot_frame: str = _setting(
        "flange",
        _one_of("flange", "end_effector"),
        "The frame taken from a Franka state message. Mount and Cartesian plans refer to it.",
    )
    robot_joint_prefix: str = _setting(
        "", _TEXT, "Text before 'joint1', such as 'left_panda_'. Needed only with several arms."
    )
    tip_topic: str = _setting("tip_pose", _NAME, "Tip marker topic; its type is discovered.")
    tip_name: str = _setting(
        "", _TEXT, "The marker, rigid body or TF child frame, on topics that carry several."
    )
    tip_index: int = _setting(-1, _INDEX, "The marker's index, if it has no name; -1 for none.")
    tip_delay: float = _setting(
        0.0, _between(-0.5, 0.5), "Seconds by which tip stamps are later than the measurement."
    )
    tip_max_latency: float = _setting(
        0.15,
        _between(0.0, 0.8),
        "Tip stamps up to this many seconds old are late; older ones are on another clock.",
    )
    mount_translation: Floats = _setting(
        _NO_SHIFT, _XYZ, "Where the rod leaves its clamp, in the frame that robot.topic reports."
    )
    mount_rotation: Floats = _setting(
        _NO_TURN, _XYZW, "The clamp's orientation in that frame. The rod lies along its +x."
    )
    mocap_up_axis: str = _setting(
        "z", _one_of("z", "y"), "The mocap's up axis. y is turned to z before the transform."
    )
    mocap_translation: Floats = _setting(_NO_SHIFT, _XYZ, "The mocap origin in the robot's base.")
    mocap_rotation: Floats = _setting(_NO_TURN, _XYZW, "The mocap axes in the robot's base.")

    def __post_init__(self) -> None:
        for entry in fields(self):
            (expected, clean), value = entry.metadata["rule"], getattr(self, entry.name)
            try:
                object.__setattr__(self, entry.name, clean(value))
            except (ValueError, TypeError):
                name = parameter_name(entry)
                raise SettingError(f"{name} must be {expected}, not {value!r:.80}") from None

    @property
    def mount(self) -> Floats:
        """The rod's base frame in the reported frame."""
        return self.mount_translation + self.mount_rotation

    @property
    def mocap_in_robot(self) -> Floats:
        """The frame that the mocap streams in, in the robot's base frame."""
        pose = self.mocap_translation + self.mocap_rotation
        return poses.compose(pose, _Y_UP) if self.mocap_up_axis == "y" else pose

    def parameters(self, kind: "type[Rig] | None" = None) -> dict[str, Any]:
        """The values by ROS name, with lists for tuples; only those of `kind` if it is given."""
        values = {parameter_name(e): getattr(self, e.name) for e in fields(kind or self)}
        return {name: list(x) if isinstance(x, tuple) else x for name, x in values.items()}


@dataclass(frozen=True)
class Settings(Rig):
    """The predictor's settings."""

    model: str = _setting(DEFAULT_MODEL, _TEXT, "A shipped model's name, or a path.")
    horizon: float = _setting(1.0, _between(0.004, 60), "Seconds to predict.", live=True)
    rate: float = _setting(
        250.0, _between(0.1, 1000), "Forecasts per second, at most one per robot sample.", live=True
    )
    lookahead: float = _setting(
        1.0, _between(0, 60), "Seconds ahead of the pose on ~/tip, at most the horizon.", live=True
    )
    continuation: str = _setting(
        "swing", _one_of(*CONTINUATIONS), "How the base goes on where there is no plan.", live=True
    )
    display_rate: float = _setting(20.0, _between(1, 100), "Marker updates per second.", live=True)
    frame_id: str = _setting(
        "", _TEXT, "The robot's base frame. Empty: as robot.topic says, or else panda_link0."
    )
    robot_timeout: float = _setting(
        0.2, _between(0.02, 0.5), "Seconds without a robot sample after which forecasts stop."
    )
    robot_bandwidth: float = _setting(
        ROBOT_BANDWIDTH_HZ, _between(2, 100), "Of the base filter, in Hz. Lower is smoother."
    )
    tip_bandwidth: float = _setting(
        TIP_BANDWIDTH_HZ, _between(2, 100), "Of the tip filter, in Hz. Lower is smoother."
    )
    tool_translation: Floats = _setting(
        _NO_SHIFT, _XYZ, "For joint plans with a pose topic: the reported frame in the flange."
    )
    tool_rotation: Floats = _setting(_NO_TURN, _XYZW, "The reported frame's axes in the flange.")


@dataclass(frozen=True)
class RecorderSettings(Rig):
    """The recorder's settings."""

    directory: str = _setting(".", _TEXT, "Each take is a new bag folder inside this one.")
    autostart: bool = _setting(False, _FLAG, "Start a take at once.")
    convert: bool = _setting(True, _FLAG, "Convert each finished take to a dataset file.")
    plan_topics: tuple[str, ...] = _setting(
        ("prb_net/plan/cartesian", "prb_net/plan/joints"),
        ("a list of topics", _texts),
        "Plan topics to record.",
    )
    extra_topics: tuple[str, ...] = _setting(
        ("",), ("a list of topics", _texts), "Other topics to record. Empty names are ignored."
    )


Kind = TypeVar("Kind", bound=Rig)


def from_parameters(kind: type[Kind], values: Mapping[str, Any]) -> Kind:
    """Settings from ROS names. Other nodes' parameters are ignored, but not misspellings."""
    known = [parameter_name(e) for owner in (Settings, RecorderSettings) for e in fields(owner)]
    for name in values.keys() - known:
        close = difflib.get_close_matches(name.lower(), known, 1, 0.8)
        if close or name.startswith(tuple(f"{group}." for group in _GROUPS)):
            hint = f"did you mean {close[0]}?" if close else "see docs/interface.md"
            raise SettingError(f"there is no parameter {name}; {hint}")
    names = {parameter_name(entry): entry.name for entry in fields(kind)}
    return kind(**{names[name]: value for name, value in values.items() if name in names})


def _flatten(tree: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in tree.items():
        if isinstance(value, dict):
            yield from _flatten(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}".rpartition("ros__parameters.")[2], value


def read_parameters(name: str | Path) -> dict[str, Any]:
    """The values in a ROS parameter file, given by path or by shipped name."""
    path = find_shipped(name, "config", ".yaml")
    values = dict(_flatten(read_yaml(path)))
    try:
        for kind in (Settings, RecorderSettings):
            from_parameters(kind, values)
    except SettingError as error:
        raise SettingError(f"{path}: {error}") from None
    return values


def format_parameters(values: Mapping[str, Any]) -> str:
    """A parameter file that both nodes load, under any name and namespace."""
    # JSON quotes all text, which keeps ROS from reading a name such as 7 or "on" as another type.
    lines = [
        f"    {name}: {json.dumps(value, ensure_ascii=False)}" for name, value in values.items()
    ]
    return "\n".join(["/**:", "  ros__parameters:", *lines, ""])


def write_parameters(path: Path, values: Mapping[str, Any]) -> None:
    """Write a parameter file atomically."""
    write_text(path, format_parameters(values))
