"""Changing some values in a user's parameter file, and keeping its comments and all else."""

import json
import tempfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import yaml

from prb_net_ros.common.errors import FileError, PrbNetError
from prb_net_ros.common.files import MAX_YAML_BYTES, open_text, write_text
from prb_net_ros.settings import FIELDS
from prb_net_ros.settings.parameter_files import HEADING, node_name, our_sections, read_parameters

# What our parameters' names start with.
_GROUPS = tuple(name.split(".")[0] for name in FIELDS)


class _Entry(NamedTuple):
    """A parameter or a group of them, with the YAML nodes of its key and its value."""

    section: str
    name: str
    key: Any
    value: Any


class _Edit(NamedTuple):
    """The `text` that replaces the characters from `start` to `end`."""

    start: int
    end: int
    text: str


def _entries(mapping: Any, prefix: str = "") -> Iterator[_Entry]:
    for key, value in mapping.value:
        section, _, name = f"{prefix}{key.value}".rpartition(f"{HEADING}.")
        yield _Entry(node_name(section), name, key, value)
        if isinstance(value, yaml.MappingNode):
            yield from _entries(value, f"{prefix}{key.value}.")


def _replacement(text: str, old: Any, value: Any) -> _Edit:
    """Return the edit that puts a value in place of the YAML node `old`."""
    new = json.dumps(value)
    last = old
    if isinstance(old, yaml.SequenceNode) and not old.flow_style:
        # A block list may stand in its key's column, where a list in brackets may not.
        new = f"  {new}"
        # Its own end mark lies past any comment after it.
        last = old.value[-1]
    return _Edit(old.start_mark.index, len(text[: last.end_mark.index].rstrip()), new)


def _insertion(before: _Entry, values: Mapping[str, Any]) -> _Edit:
    mark = before.key.start_mark
    indent = " " * mark.column
    lines = [f"{name}: {json.dumps(value)}\n{indent}" for name, value in values.items()]
    return _Edit(mark.index, mark.index, "".join(lines))


def _edited(text: str, sections: list[str], values: Mapping[str, Any]) -> str | None:
    """Return the text with these values set in those sections; None if there is no place."""
    try:
        roots = [node for node in yaml.compose_all(text) if isinstance(node, yaml.MappingNode)]
    except yaml.YAMLError:
        return None
    if not roots:
        return None
    entries = [entry for entry in _entries(roots[0]) if entry.section in sections]
    # New entries go into the weakest section, which most nodes read.
    places = [e for e in entries if e.section == sections[0] and e.name.startswith(_GROUPS)]
    if not places:
        return None
    present = {entry.name for entry in entries}
    missing = {name: value for name, value in values.items() if name not in present}
    edits = [_insertion(places[0], missing)]
    for entry in entries:
        if entry.name in values:
            edits.append(_replacement(text, entry.value, values[entry.name]))
    # From the end, so that the places of the other edits stay.
    for edit in sorted(edits, reverse=True):
        text = text[: edit.start] + edit.text + text[edit.end :]
    return text


def _reads_as(text: str, path: Path, values: Mapping[str, Any]) -> bool:
    """Return whether a text holds the parameters of the file at `path`, updated by `values`."""
    as_read = json.loads(json.dumps(values))
    with tempfile.TemporaryDirectory() as folder:
        trial = Path(folder) / "trial.yaml"
        write_text(trial, text)
        try:
            return bool(read_parameters(trial) == read_parameters(path) | as_read)
        except PrbNetError:
            return False


def updated_text(path: Path, values: Mapping[str, Any]) -> str:
    """Return a parameter file's text with these values set, and all else in it as it was.

    Raises:
        FileError: That cannot be done without losing something.
    """
    with open_text(path, MAX_YAML_BYTES) as file:
        text = file.read()
    # Characters of a legacy encoding were replaced on reading, and would be lost.
    edited = None if "\ufffd" in text else _edited(text, our_sections(path), values)
    if edited is None or not _reads_as(edited, path, values):
        raise FileError(f"{path} cannot be updated without losing part of it; write another file")
    return edited
