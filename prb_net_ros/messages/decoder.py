"""From serialised messages to samples."""

import itertools
from collections.abc import Callable, Mapping
from typing import Any

from prb_net_ros.common.errors import MessageError
from prb_net_ros.messages import families
from prb_net_ros.messages.cdr import FieldScanner, Layout, UnknownLayoutError
from prb_net_ros.messages.frames import Frames
from prb_net_ros.messages.samples import Family, frame_name, is_sighting
from prb_net_ros.settings import Rig

# These bound the caches of layouts and of markers' names, whatever a driver sends.
_MAX_SIZES = 64
_MAX_LAYOUTS_PER_SIZE = 8
_MAX_NAMES = 200
Make = Callable[[tuple[Any, ...]], Any]


def plays(role: str, type_name: str) -> bool:
    """Whether messages of this type can be the `robot` or the `tip`."""
    return families.reader(role, type_name) is not None


def is_tf(type_name: str) -> bool:
    """Return whether this is the TF message type of ROS 2 or ROS 1."""
    return type_name.lower().endswith("/tfmessage")


def _metres_per_unit(role: str, family: Family, rig: Rig) -> float:
    if role != "tip":
        return 1.0
    if family.metres_per_unit is not None:
        return family.metres_per_unit
    return 0.001 if rig.mocap_unit == "mm" else 1.0


class Decoder:
    """Decodes one topic: through learned layouts where it can, else through `deserialise`."""

    def __init__(
        self,
        role: str,
        type_name: str,
        rig: Rig,
        deserialise: Callable[[bytes], Any],
        definitions: Mapping[str, Any] | None,
        frames: Frames | None = None,
    ) -> None:
        if (reader := families.reader(role, type_name)) is None:
            types = families.type_names(role)
            raise MessageError(f"{type_name} cannot be the {role}; use one of {types}")
        self._pick, family = reader
        self._unit_m = _metres_per_unit(role, family, rig)
        self._role = role
        self._type_name = type_name
        self._rig = rig
        self._deserialise = deserialise
        self._definitions = definitions
        self._frames = None
        if is_tf(type_name):
            self._frames = frames or Frames()
        # By the message's size in bytes.
        self._layouts: dict[int, list[tuple[Layout, Make]]] = {}
        self._offered: dict[str, None] = {}
        self._chosen: set[str] = set()
        self._found = False

    @property
    def absence(self) -> str | None:
        """Return why no message has held a sample so far; None once one has."""
        if self._found or not self._offered:
            return None
        rig = self._rig
        names = ", ".join(itertools.islice(self._offered, 24))
        if self._role == "robot":
            needed = rig.arm.joints_text(rig.robot_joint_prefix)
            return f"needs {needed} but has {names}{rig.other_arm_hint}"
        if not rig.tip_name and self._frames:
            return f"set tip.name to one of: {names}"
        wanted = f"'{rig.tip_name}'" if rig.tip_name else f"index {rig.tip_index}"
        return f"{wanted} has never been seen; it is occluded, or should be one of: {names}"

    def _picked(self, message: Any) -> tuple[list[Any], Make]:
        """Return the fields that matter, and the function that makes a sample of them."""
        try:
            groups, make, offered, chosen = self._pick(message, self._rig)
        except (AttributeError, TypeError) as error:
            missing = getattr(error, "name", None)
            detail = f": it has no field {missing}" if missing else ""
            raise MessageError(f"this {self._type_name} has an unknown layout{detail}") from error
        if len(self._offered) < _MAX_NAMES:
            self._offered |= dict.fromkeys(offered)
        if chosen:
            self._chosen.add(chosen)
        fields: list[Any] = []
        parts = []
        for group in groups:
            parts.append(slice(len(fields), len(fields) + len(group)))
            fields.extend(group)

        def make_from_all(values: tuple[Any, ...]) -> Any:
            return make(*[values[part] for part in parts])

        return fields, make_from_all

    def plain(self, raw: bytes) -> Any:
        """Decode a message the slow way, through a whole message object."""
        try:
            message = self._deserialise(raw)
        except Exception as error:  # Neither rclpy nor rosbags has one type for this.
            raise MessageError(
                f"the bytes are not the {self._type_name} known here; another version of its "
                "package, or damage"
            ) from error
        fields, make = self._picked(message)
        return make(tuple(map(float, fields)))

    def read(self, raw: bytes) -> Any:
        """Decode a message through a learned layout, or else as `plain` does."""
        for layout, make in self._layouts.get(len(raw), ()):
            if (values := layout.read(raw)) is not None:
                return make(values)
        if self._definitions is None:
            return self.plain(raw)
        try:
            scanner = FieldScanner(self._definitions, self._type_name, raw)
        except UnknownLayoutError:
            return self.plain(raw)
        fields, make = self._picked(scanner.tree)
        layout = Layout(scanner, raw, fields)
        if len(self._layouts) > _MAX_SIZES:
            self._layouts.clear()
        others = self._layouts.get(len(raw), [])[:_MAX_LAYOUTS_PER_SIZE]
        self._layouts[len(raw)] = [(layout, make), *others]
        return make(layout.read(raw) or ())

    def __call__(self, raw: bytes) -> Any:
        """A `RobotSample`, or a `TipSample` in metres; None for a message about something else."""
        sample = self.read(raw)
        if len(self._chosen) > 1:
            setting = "robot.joint_prefix" if self._role == "robot" else "tip.name"
            raise MessageError(f"set {setting} to one of: {', '.join(sorted(self._chosen)[:12])}")
        if self._frames is not None:
            self._frames.add(sample)
            sample = self._frames.marker(frame_name(self._rig.tip_name), sample)
        if not is_sighting(sample):
            return sample
        self._found = True
        if self._unit_m == 1:
            return sample
        return sample._replace(position=tuple(self._unit_m * x for x in sample.position))
