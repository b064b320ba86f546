"""From serialised messages to samples."""

from collections.abc import Callable, Mapping
from typing import Any

from prb_net_ros.errors import MessageError
from prb_net_ros.messages import samples
from prb_net_ros.messages.cdr import Layout, UnknownLayoutError, Walk
from prb_net_ros.settings import Rig

ROLES = {
    "robot": (samples.ROBOT_TYPES, samples.pick_robot),
    "tip": (samples.TIP_TYPES, samples.pick_tip),
}
_MAX_SIZES, _MAX_LAYOUTS_PER_SIZE = 64, 8


def plays(role: str, type_name: str) -> bool:
    """Whether messages of this type can be the `robot` or the `tip`."""
    return samples.short_name(type_name) in ROLES[role][0]


class Decoder:
    """Decodes one topic: through learned layouts where it can, else through `deserialise`."""

    def __init__(
        self,
        role: str,
        type_name: str,
        rig: Rig,
        deserialise: Callable[[bytes], Any],
        definitions: Mapping[str, Any] | None,
    ) -> None:
        types, self._pick = ROLES[role]
        if not plays(role, type_name):
            raise MessageError(f"{type_name} cannot be the {role}; use one of {', '.join(types)}")
        self._type_name, self._kind, self._rig = type_name, samples.short_name(type_name), rig
        self._deserialise, self._definitions = deserialise, definitions
        self._layouts: dict[int, list[tuple[Layout, Callable[[Any], Any]]]] = {}

    def plain(self, raw: bytes) -> Any:
        """The sample, by way of a whole message object."""
        try:
            message = self._deserialise(raw)
        except Exception as error:  # Neither rclpy nor rosbags has one type for this.
            raise MessageError(f"the bytes are not the {self._type_name} known here") from error
        fields, make = self._picked(message)
        return make(tuple(map(float, fields)))

    def _picked(self, message: Any) -> samples.Picked:
        try:
            return self._pick(self._kind, message, self._rig)
        except AttributeError as error:
            raise MessageError(f"this {self._type_name} has unfamiliar fields ({error})") from error

    def __call__(self, raw: bytes) -> Any:
        """A `RobotSample` or `TipSample`; None for a message that is about something else."""
        for layout, make in self._layouts.get(len(raw), ()):
            if (values := layout.read(raw)) is not None:
                return make(values)
        if self._definitions is None:
            return self.plain(raw)
        try:
            walk = Walk(self._definitions, self._type_name, raw)
        except UnknownLayoutError:
            return self.plain(raw)
        fields, make = self._picked(walk.tree)
        layout = Layout(walk, raw, fields)
        if len(self._layouts) > _MAX_SIZES:
            self._layouts.clear()
        others = self._layouts.get(len(raw), [])[:_MAX_LAYOUTS_PER_SIZE]
        self._layouts[len(raw)] = [(layout, make), *others]
        return make(layout.read(raw))
