"""Parsing YAML as ROS does, with a bound on the work that a small text can cause."""

import re
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import yaml

MAX_DEPTH = 64
# What a value costs beside its text, so that many short values count as much as one long one.
_BYTES_PER_VALUE = 16

# libyaml reads a long goal several times faster, but PyYAML can be built without it.
if TYPE_CHECKING:
    from yaml import SafeLoader as _SafeLoader
else:
    _SafeLoader = getattr(yaml, "CSafeLoader", yaml.SafeLoader)


class _Loader(_SafeLoader):
    """Reads `1e6` as a number, as ROS does, and refuses a key given twice."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode):
                if key.value in seen:
                    raise _error_at(key, f"'{key.value}' is given twice")
                seen.add(key.value)
        return super().construct_mapping(node, deep)


class _Speller(_SafeLoader):
    """Knows no plain value but text, and merge keys."""

    yaml_implicit_resolvers = {"<": yaml.SafeLoader.yaml_implicit_resolvers["<"]}  # noqa: RUF012


_Loader.add_implicit_resolver(
    "tag:yaml.org,2002:float",
    re.compile(r"^[-+]?(\d+\.?\d*|\.\d+)[eE][-+]?\d+$"),
    list("-+0123456789."),
)


@dataclass
class _Extent:
    """How large and how deep a value is once its aliases are written out."""

    anchor: str | None
    size_bytes: int = _BYTES_PER_VALUE
    depth: int = 0


def _error_at(place: Any, problem: str) -> yaml.MarkedYAMLError:
    return yaml.MarkedYAMLError(problem=problem, problem_mark=place.start_mark)


def _check_extent(text: str, max_alias_bytes: int) -> None:
    """Refuse a text that would be too large or too deep, without building any of its values."""
    anchored: dict[str | None, _Extent] = {}
    enclosing: list[_Extent] = []
    alias_bytes = 0
    for event in yaml.parse(text, _SafeLoader):
        if isinstance(event, yaml.ScalarEvent):
            value = _Extent(event.anchor, _BYTES_PER_VALUE + len(event.value))
        elif isinstance(event, yaml.CollectionStartEvent):
            enclosing.append(_Extent(event.anchor, depth=1))
            _check_depth(event, len(enclosing))
            continue
        elif isinstance(event, yaml.CollectionEndEvent):
            value = enclosing.pop()
        elif isinstance(event, yaml.AliasEvent):
            value = _target_of(event, anchored, enclosing)
            _check_depth(event, len(enclosing) + value.depth)
            alias_bytes += value.size_bytes
            if alias_bytes > max_alias_bytes:
                problem = f"its aliases expand to more than {max_alias_bytes:,} bytes"
                raise _error_at(event, problem)
        else:
            continue
        anchored[value.anchor] = value
        if enclosing:
            parent = enclosing[-1]
            parent.size_bytes += value.size_bytes
            parent.depth = max(parent.depth, value.depth + 1)


def _check_depth(event: yaml.Event, depth: int) -> None:
    if depth > MAX_DEPTH:
        raise _error_at(event, f"values are nested more than {MAX_DEPTH} deep")


def _target_of(
    alias: yaml.AliasEvent, anchored: dict[str | None, _Extent], enclosing: list[_Extent]
) -> _Extent:
    if any(value.anchor == alias.anchor for value in enclosing):
        raise _error_at(alias, f"the alias *{alias.anchor} makes a value contain itself")
    if alias.anchor not in anchored:
        raise _error_at(alias, f"the alias *{alias.anchor} has no anchor before it")
    return anchored[alias.anchor]


def load_documents(text: str, max_alias_bytes: int, as_spelt: bool = False) -> list[Any]:
    """Return the documents in a YAML text, without the empty ones.

    Args:
        text: One document, or several with `---` between them.
        max_alias_bytes: How much the aliases may add, if they were written out.
        as_spelt: Keep every value as the text that it was written as.

    Raises:
        yaml.YAMLError: The text is not YAML, is nested too deeply, or expands too far.
    """
    _check_extent(text, max_alias_bytes)
    loader = _Speller if as_spelt else _Loader
    return [content for content in yaml.load_all(text, loader) if content not in (None, "")]
