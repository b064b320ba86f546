"""Message classes by name, and their definitions."""

import importlib
import re
from functools import lru_cache, partial
from typing import Any

from rclpy.serialization import deserialize_message
from rosbags.typesys import TypesysError, get_types_from_msg

from prb_net_ros.common.errors import MessageError
from prb_net_ros.messages.decoder import Decoder
from prb_net_ros.messages.frames import Frames
from prb_net_ros.settings import Rig

_FROM_IDL = {"double": "float64", "float": "float32", "boolean": "bool", "octet": "byte"}
# Such as "double[3]", "string<8>" or "sequence<geometry_msgs/Point, 4>".
_FIELD = re.compile(r"(sequence<)?([\w/]+)(?:<(\d+)>)?(\[\d+\])?(?:, (\d+))?>?")


def message_class(type_name: str) -> Any:
    """Import `package/msg/Name`."""
    package, _, name = type_name.rpartition("/")
    try:
        found = getattr(importlib.import_module(package.replace("/", ".")), name)
        type(found).__import_type_support__()
    except Exception as error:  # Missing type support raises an error of rosidl's own.
        raise MessageError(
            f"{type_name} is not installed here; source the workspace that has "
            f"{package.partition('/')[0]}, then start again"
        ) from error
    return found


def _own_text(type_name: str, nested: dict[str, str]) -> str:
    """Return a type's own fields as in a .msg file, and add the types they use to `nested`."""
    lines = []
    for name, idl in message_class(type_name).get_fields_and_field_types().items():
        match = _FIELD.fullmatch(idl)
        if match is None:
            raise MessageError(f"{type_name} has a field of the unknown kind {idl}")
        sequence, kind, max_characters, array, max_entries = match.groups()
        if "/" in kind and kind not in nested:
            # This puts a type before the ones that it uses.
            nested[kind] = ""
            nested[kind] = _own_text(kind.replace("/", "/msg/"), nested)
        declared = _FROM_IDL.get(kind, kind)
        if max_characters:
            declared += f"<={max_characters}"
        if sequence and max_entries:
            declared += f"[<={max_entries}]"
        elif sequence:
            declared += "[]"
        elif array:
            declared += array
        lines.append(f"{declared} {name}\n")
    return "".join(lines)


@lru_cache(maxsize=64)
def definition(type_name: str) -> str:
    """The installed type's definition with all it depends on, as bags store it."""
    nested: dict[str, str] = {}
    text = _own_text(type_name, nested)
    separator = "=" * 80
    for name, body in nested.items():
        text += f"{separator}\nMSG: {name}\n{body}"
    return text


def make_decoder(role: str, type_name: str, rig: Rig, frames: Frames | None = None) -> Decoder:
    """A decoder for raw messages of the installed type."""
    plain = partial(deserialize_message, message_type=message_class(type_name))
    try:
        fields = get_types_from_msg(definition(type_name), type_name)
    except TypesysError:
        fields = None
    return Decoder(role, type_name, rig, plain, fields, frames)
