"""Each driver's messages in one file, which defines a `FAMILY`. A new file is found by itself."""

import pkgutil
from importlib import import_module

from prb_net_ros.messages.samples import Family, Pick


def _find_families() -> list[Family]:
    found = []
    for module_info in pkgutil.iter_modules(__path__):
        module = import_module(f"{__name__}.{module_info.name}")
        found.append(module.FAMILY)
    return found


def _readers_by_type(role: str) -> dict[str, tuple[Pick, Family]]:
    readers = {}
    for family in _ALL:
        for type_name, pick in getattr(family, role).items():
            readers[type_name] = (pick, family)
    return readers


_ALL = _find_families()
# Several sets define one name differently. A reader takes the first that spans the bytes.
LAYOUTS = {name: layout for family in _ALL for name, layout in family.layouts.items()}
_READERS = {
    "robot": _readers_by_type("robot"),
    "tip": _readers_by_type("tip"),
}


def reader(role: str, type_name: str) -> tuple[Pick, Family] | None:
    """Return the function that reads the `robot` or the `tip` from this type, if any."""
    return _READERS[role].get(type_name) or _READERS[role].get(type_name.rpartition("/")[2])


def type_names(role: str) -> str:
    """The types that can play a role, for messages."""
    return ", ".join(sorted({name.rpartition("/")[2] for name in _READERS[role]}))
