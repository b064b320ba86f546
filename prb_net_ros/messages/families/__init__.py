"""Each driver's messages in one file, which defines a `FAMILY`. A new file is found by itself."""

import pkgutil
from importlib import import_module

from prb_net_ros.messages.samples import Family, Pick

_ALL: list[Family] = [
    import_module(f"{__name__}.{module.name}").FAMILY for module in pkgutil.iter_modules(__path__)
]
# Several sets define one name differently. A reader takes the first that spans the bytes.
LAYOUTS = {name: layout for family in _ALL for name, layout in family.layouts.items()}
_READERS = {
    role: {name: (pick, family) for family in _ALL for name, pick in getattr(family, role).items()}
    for role in ("robot", "tip")
}


def reader(role: str, type_name: str) -> tuple[Pick, Family] | None:
    """Return the function that reads the `robot` or the `tip` from this type, if any."""
    return _READERS[role].get(type_name) or _READERS[role].get(type_name.rpartition("/")[2])


def type_names(role: str) -> str:
    """The types that can play a role, for messages."""
    return ", ".join(sorted({name.rpartition("/")[2] for name in _READERS[role]}))
