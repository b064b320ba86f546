"""ROS parameter files, also those that a whole lab shares."""

import json
import logging
import math
import operator
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import yaml

from prb_net_ros.common.errors import DescriptionError, SettingError
from prb_net_ros.common.files import expand_home, find_shipped, parse_yaml, read_yaml, write_text
from prb_net_ros.geometry import poses
from prb_net_ros.settings import FIELDS, RecorderSettings, Settings, from_parameters, misspelling

PREDICTOR = "prb_net"
RECORDER = "prb_net_recorder"
REPLAY = "prb_net_replay"
OUR_NODES = (PREDICTOR, RECORDER, REPLAY)
_log = logging.getLogger(__name__)
HEADING = "ros__parameters"
_OF_ROS = ("use_sim_time", "start_type_description_service", "qos_overrides.")
# Names that other nodes use too, or that are no slip for one of ours.
_COMMON = {"frame_id", "rate", "model", "mode", "directory", "autostart", "publish_tf"}
# Each pair has two ways to say one thing, so a later source that sets either replaces both.
_ALTERNATIVES = (
    ("mount.rotation", "mount.direction"),
    ("tip.name", "tip.index"),
    ("middle.name", "middle.index"),
)
_SAME_DIRECTION_DEG = 1.0


class _Section(NamedTuple):
    """`node` is a full name or a pattern. A file without headings is one section for `/**`."""

    node: str
    values: dict[str, Any]

    @property
    def name(self) -> str:
        return self.node.rpartition("/")[2]

    @property
    def is_pattern(self) -> bool:
        return "*" in self.name

    @property
    def only_ours(self) -> bool:
        return all(name in FIELDS or name.startswith(_OF_ROS) for name in self.values)

    def reaches(self, namespace: str) -> bool:
        pattern = re.escape(self.node).replace(r"/\*\*", "(/.+)?").replace(r"\*", "[^/]+")
        name = self.name.replace("*", "x")
        return bool(re.fullmatch(pattern, f"/{namespace.strip('/')}/{name}".replace("//", "/")))


def _flatten(tree: Mapping[Any, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in tree.items():
        if isinstance(value, dict):
            yield from _flatten(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def node_name(keys: str) -> str:
    """Return the node's name or pattern that a section's keys, joined by dots, stand for."""
    return re.sub(r"[./]+", "/", f"/{keys or '**'}").rstrip("/")


def _sections(path: Path) -> list[_Section]:
    """Text parameters keep their spelling: a marker may be called 007, 1.10 or on."""
    spelt = dict(_flatten(read_yaml(path, as_spelt=True)))
    found = dict[str, dict[str, Any]]()
    for key, value in _flatten(read_yaml(path)):
        node, _, name = key.rpartition(f"{HEADING}.")
        if name in FIELDS and FIELDS[name].type is str and not isinstance(value, list):
            value = spelt.get(key, value)
        found.setdefault(node_name(node), {})[name] = value
    return [_Section(*entry) for entry in found.items()]


def _meant_for_us(sections: list[_Section], node: str, namespace: str) -> list[_Section]:
    """Return the sections to read, the weakest first: patterns, our other nodes, this node."""
    patterns = [s for s in sections if s.is_pattern and s.reaches(namespace)]
    named = [s for s in sections if s.name in OUR_NODES] or _renamed(sections)
    in_namespace = [s for s in named if s.reaches(namespace)]
    if in_namespace:
        named = in_namespace
    elif len({s.node.rpartition("/")[0] for s in named}) > 1:
        names = ", ".join(s.node for s in named)
        raise SettingError(f"it has sections for {names}, but the namespace is '{namespace}'")
    chosen = patterns + sorted(named, key=lambda s: s.name == node)
    if not chosen and len(sections) == 1 and sections[0].is_pattern:
        return sections
    return chosen


def _renamed(sections: list[_Section]) -> list[_Section]:
    """Return the sections that seem to be for a node of ours under another name."""
    found = []
    for section in sections:
        has_telling_name = any(name in FIELDS and name not in _COMMON for name in section.values)
        if (
            section.only_ours
            and not section.is_pattern
            and (len(sections) == 1 or has_telling_name)
        ):
            found.append(section)
    return found


def _is_shared(section: _Section, sections: list[_Section]) -> bool:
    """Whether a name in it that is almost ours may well be another node's."""
    if not section.is_pattern:
        return False
    for other in sections:
        if not other.is_pattern and other.name not in OUR_NODES:
            return True
    for name in section.values:
        is_ours = name in FIELDS or misspelling(name)
        if not is_ours and not name.startswith(_OF_ROS):
            return True
    return False


def overridden(older: Mapping[str, Any], newer: Mapping[str, Any]) -> dict[str, Any]:
    """Return `older` updated by `newer`, also where `newer` says one thing by another name."""
    values = dict(older)
    for names in _ALTERNATIVES:
        if any(_is_set(name, newer) for name in names):
            for name in names:
                values.pop(name, None)
    return values | dict(newer)


def _is_set(name: str, values: Mapping[str, Any]) -> bool:
    """Return whether a parameter is given, and not at the default that stands for unset."""
    if name not in values:
        return False
    value = values[name]
    if isinstance(value, Iterable) and not isinstance(value, str):
        value = tuple(value)
    return bool(value != FIELDS[name].default)


def _warn_of_two_mounts(path: Path, values: Mapping[str, Any]) -> None:
    if not (_is_set("mount.direction", values) and _is_set("mount.rotation", values)):
        return
    rod_axis = poses.apply((0.0, 0.0, 0.0, *poses.normalised(values["mount.rotation"])), (1, 0, 0))
    direction = values["mount.direction"]
    cosine = sum(map(operator.mul, rod_axis, direction)) / math.hypot(*direction)
    angle_deg = math.degrees(math.acos(max(-1.0, min(1.0, cosine))))
    if angle_deg > _SAME_DIRECTION_DEG:
        _log.warning(
            "prb-net: WARNING: %s: mount.direction is ignored, since mount.rotation is also set. "
            "They are %.0f° apart; remove the one that is wrong",
            path,
            angle_deg,
        )


def _values(sections: list[_Section], node: str, namespace: str) -> dict[str, Any]:
    values: dict[str, Any] = {}
    for section in _meant_for_us(sections, node, namespace):
        ours = {}
        for name, value in section.values.items():
            if name in FIELDS or name.startswith(_OF_ROS):
                ours[name] = value
                continue
            problem = misspelling(name)
            is_for_any_node = section.is_pattern and name in _COMMON
            if problem and not is_for_any_node:
                if not _is_shared(section, sections):
                    raise SettingError(problem)
                _log.warning("prb-net: ignoring a shared parameter: %s", problem)
        values = overridden(values, ours)
    for name, value in values.items():
        if "\ufffd" in str(value):
            raise SettingError(f"{name} is in a legacy encoding; save the file as UTF-8")
    for kind in (Settings, RecorderSettings):
        # Another file may describe the arm.
        with suppress(DescriptionError):
            from_parameters(kind, values)
    return values


def found_beside(path: Path, name: str) -> str:
    """Return the whole path of a file that a parameter file names, if it lies beside that."""
    with suppress(OSError):
        if (beside := path.absolute().parent / name).is_file():
            return str(beside)
    return name


def read_parameters(
    name: str | Path, node: str = PREDICTOR, namespace: str = "", may_be_empty: bool = False
) -> dict[str, Any]:
    """Our values in a parameter file, given by path or by shipped name."""
    path = find_shipped(name, "config", ".yaml")
    sections = _sections(path)
    try:
        values = _values(sections, node, namespace)
    except SettingError as error:
        raise SettingError(f"{path}: {error}") from None
    _warn_of_two_mounts(path, values)
    if "robot.description" in values:
        values["robot.description"] = found_beside(path, values["robot.description"])
    if not values and not may_be_empty:
        if any("length_m" in section.values for section in sections):
            raise SettingError(f"{path} is a rod file, for --rod; it holds no parameter")
        nodes = ", ".join(section.node for section in sections)
        raise SettingError(f"{path} holds no parameter of {node}; it has sections for {nodes}")
    return values


def read_all(
    lists: Iterable[str | Path], node: str = PREDICTOR, namespace: str = ""
) -> dict[str, Any]:
    """Read several files, also from lists with commas. The last one wins."""
    values: dict[str, Any] = {}
    for name in file_names(lists):
        values = overridden(values, read_parameters(name, node, namespace))
    return values


def file_names(lists: Iterable[str | Path]) -> Iterator[str]:
    """Yield each name in texts that are one file's path, or names separated by commas."""
    for text in map(str, lists):
        if expand_home(text).is_file():
            yield text
        else:
            yield from filter(None, map(str.strip, text.split(",")))


def parse_value(name: str, text: str) -> Any:
    """A parameter's value as typed on a command line."""
    if name in FIELDS and FIELDS[name].type is str:
        return text
    try:
        return parse_yaml(text)
    except yaml.YAMLError:
        return text


def format_parameters(values: Mapping[str, Any]) -> str:
    """A parameter file that both nodes load, under any name and namespace."""
    # JSON quotes all text, which keeps ROS from reading a name such as 7 or "on" as another type.
    lines = [
        f"    {name}: {json.dumps(value, ensure_ascii=False)}" for name, value in values.items()
    ]
    return "\n".join(["/**:", f"  {HEADING}:", *lines, ""])


def write_parameters(path: Path, values: Mapping[str, Any]) -> None:
    """Write a parameter file atomically."""
    write_text(path, format_parameters(values))


def our_sections(path: Path) -> list[str]:
    """Return the nodes or patterns of the sections that the predictor reads, the weakest first."""
    return [section.node for section in _meant_for_us(_sections(path), PREDICTOR, "")]


def spellings(path: Path, name: str) -> list[Any]:
    """Every value that a file has for a parameter, in any section."""
    return [section.values[name] for section in _sections(path) if name in section.values]
