"""ROS parameter files, also those that a whole lab shares."""

import json
import logging
import math
import operator
import re
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import yaml

from prb_net_ros.errors import FileError, PrbNetError, SettingError
from prb_net_ros.files import (
    MAX_YAML_BYTES,
    expand_home,
    find_shipped,
    open_text,
    parse_yaml,
    read_yaml,
    write_text,
)
from prb_net_ros.geometry import poses
from prb_net_ros.settings import FIELDS, RecorderSettings, Settings, from_parameters, misspelling

PREDICTOR = "prb_net"
RECORDER = "prb_net_recorder"
REPLAY = "prb_net_replay"
OUR_NODES = (PREDICTOR, RECORDER, REPLAY)
_log = logging.getLogger(__name__)
_HEADING = "ros__parameters"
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


def _node_name(keys: str) -> str:
    return re.sub(r"[./]+", "/", f"/{keys or '**'}").rstrip("/")


def _sections(path: Path) -> list[_Section]:
    """Text parameters keep their spelling: a marker may be called 007, 1.10 or on."""
    spelt = dict(_flatten(read_yaml(path, as_spelt=True)))
    found = dict[str, dict[str, Any]]()
    for key, value in _flatten(read_yaml(path)):
        node, _, name = key.rpartition(f"{_HEADING}.")
        if name in FIELDS and FIELDS[name].type is str and not isinstance(value, list):
            value = spelt.get(key, value)
        found.setdefault(_node_name(node), {})[name] = value
    return [_Section(*entry) for entry in found.items()]


def _meant_for_us(sections: list[_Section], node: str, namespace: str) -> list[_Section]:
    """Weakest first: patterns, our other nodes, this node."""
    named = [s for s in sections if s.name in OUR_NODES]
    if not named:
        # A node of ours may have been renamed.
        renamed = [s for s in sections if "*" not in s.name and s.only_ours]
        named = [
            s for s in renamed if len(sections) == 1 or s.values.keys() & FIELDS.keys() - _COMMON
        ]
    chosen = [s for s in sections if "*" in s.name and s.reaches(namespace)]
    if here := [s for s in named if s.reaches(namespace)]:
        named = here
    elif len({s.node.rpartition("/")[0] for s in named}) > 1:
        names = ", ".join(s.node for s in named)
        raise SettingError(f"it has sections for {names}, but the namespace is '{namespace}'")
    chosen += sorted(named, key=lambda s: s.name == node)
    return chosen or (sections if len(sections) == 1 and "*" in sections[0].name else [])


def _is_shared(section: _Section, sections: list[_Section]) -> bool:
    """Whether a name in it that is almost ours may well be another node's."""
    unknown = [name for name in section.values if name not in FIELDS and not misspelling(name)]
    others = any("*" not in s.name and s.name not in OUR_NODES for s in sections)
    return "*" in section.name and (others or any(not n.startswith(_OF_ROS) for n in unknown))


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
            is_for_any_node = "*" in section.name and name in _COMMON
            if problem and not is_for_any_node:
                if not _is_shared(section, sections):
                    raise SettingError(problem)
                _log.warning("prb-net: ignoring a shared parameter: %s", problem)
        values = overridden(values, ours)
    for name, value in values.items():
        if "\ufffd" in str(value):
            raise SettingError(f"{name} is in a legacy encoding; save the file as UTF-8")
    for kind in (Settings, RecorderSettings):
        from_parameters(kind, values)
    return values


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
    return "\n".join(["/**:", f"  {_HEADING}:", *lines, ""])


def write_parameters(path: Path, values: Mapping[str, Any]) -> None:
    """Write a parameter file atomically."""
    write_text(path, format_parameters(values))


def spellings(path: Path, name: str) -> list[Any]:
    """Every value that a file has for a parameter, in any section."""
    return [section.values[name] for section in _sections(path) if name in section.values]


def _entries(node: Any, prefix: str = "") -> Iterator[tuple[str, str, Any, Any]]:
    """Yield each entry's section, its name within that, and the YAML nodes of its key and value."""
    for key, value in node.value:
        section, _, name = f"{prefix}{key.value}".rpartition(f"{_HEADING}.")
        yield _node_name(section), name, key, value
        if isinstance(value, yaml.MappingNode):
            yield from _entries(value, f"{prefix}{key.value}.")


def updated_text(path: Path, values: Mapping[str, Any]) -> str:
    """Return a parameter file's text with these values set, and all else in it as it was."""
    with open_text(path, MAX_YAML_BYTES) as file:
        text = file.read()
    refusal = FileError(f"{path} cannot be updated without losing part of it; write another file")
    ours = [section.node for section in _meant_for_us(_sections(path), PREDICTOR, "")]
    try:
        documents = yaml.compose_all(text)
        root = next(node for node in documents if isinstance(node, yaml.MappingNode))
        entries = [entry for entry in _entries(root) if entry[0] in ours]
    except (yaml.YAMLError, StopIteration):
        raise refusal from None
    edits = [
        (value.start_mark.index, len(text[: _end(value)].rstrip()), _spelt(value, values[name]))
        for _, name, _, value in entries
        if name in values
    ]
    # New entries go before the first one of the weakest section, which most nodes read.
    first = next(
        (
            e[2]
            for e in entries
            if e[0] == ours[0] and e[1].startswith(tuple(n.split(".")[0] for n in FIELDS))
        ),
        None,
    )
    if first is None or "\ufffd" in text:
        raise refusal
    missing = values.keys() - {entry[1] for entry in entries}
    indent = " " * first.start_mark.column
    lines = "".join(f"{n}: {json.dumps(x)}\n{indent}" for n, x in values.items() if n in missing)
    for start, end, new in sorted(
        [*edits, (first.start_mark.index, first.start_mark.index, lines)]
    )[::-1]:
        text = text[:start] + new + text[end:]
    with tempfile.TemporaryDirectory() as folder:
        trial = Path(folder) / "trial.yaml"
        write_text(trial, text)
        with suppress(PrbNetError):
            if read_parameters(trial) == read_parameters(path) | json.loads(json.dumps(values)):
                return text
    raise refusal


def _end(node: Any) -> int:
    """Return where a YAML value ends. A block list's own mark lies past any comment after it."""
    is_block = isinstance(node, yaml.SequenceNode) and not node.flow_style
    return int((node.value[-1] if is_block else node).end_mark.index)


def _spelt(old: Any, value: Any) -> str:
    """A block list may stand at its key's indentation, where a value in brackets may not."""
    if isinstance(old, yaml.SequenceNode) and not old.flow_style:
        # A block list may stand in its key's column, but a flow list may not.
        return f"  {json.dumps(value)}"
    return json.dumps(value)
