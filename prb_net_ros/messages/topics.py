"""Telling which topics are the robot and the tip."""

import re
from collections.abc import Callable

from prb_net_ros.errors import SettingError
from prb_net_ros.messages import families
from prb_net_ros.messages.decoder import is_tf, plays
from prb_net_ros.settings import Rig

_WORDS = {
    "robot": re.compile("robot|franka|panda|flange|joint|current_pose"),
    "tip": re.compile("tip|marker|mocap|vicon|vrpn|optitrack|qualisys|rigid"),
}
_OUR_OUTPUTS = re.compile(r"(/rod_state|/prb_net[^/]*/tip|/tf_static)$")


def find_topic(name: str, topics: dict[str, str]) -> str | None:
    """The topic of that name, in whichever namespace if there is only one."""
    exact = [topic for topic in topics if topic.lstrip("/") == name.lstrip("/")]
    matches = exact or [topic for topic in topics if topic.endswith(f"/{name}")]
    return matches[0] if len(matches) == 1 else None


def _guess(role: str, fits: dict[str, str], holds: Callable[[str, str], bool]) -> list[str]:
    """Pick the likeliest topic. A preference that would leave none is skipped."""
    likely = list(fits)
    preferences: list[Callable[[str], object]] = [
        lambda t: len(likely) > 1 and holds(role, t),
        lambda t: "/Franka" in fits[t],
        lambda t: _WORDS[role].search(t.lower()),
        lambda t: not is_tf(fits[t]),
        # Drivers publish one thing twice: name and name/pose, markers and rigid_bodies.
        lambda t: t.rpartition("/")[0] not in likely,
        lambda t: not (t.endswith("markers") and f"{t[:-7]}rigid_bodies" in likely),
        # This one is merged anew at 30 Hz.
        lambda t: t != "/joint_states",
    ]
    for preferred in preferences:
        likely = list(filter(preferred, likely)) or likely
    return likely


def choose_topics(
    types: dict[str, str], rig: Rig, holds: Callable[[str, str], bool]
) -> dict[str, str]:
    """Return each role's topic: the configured one, or else the likeliest.

    `holds(role, topic)` says whether a topic's messages contain that role.
    """
    wanted = {"robot": rig.robot_topic, "tip": rig.tip_topic}
    defaults = Rig()
    wanted = {role: name for role, name in wanted.items() if role in rig.roles}
    chosen: dict[str, str] = {}
    for role, name in wanted.items():
        if topic := find_topic(name, types):
            chosen[role] = topic
        elif name not in (defaults.robot_topic, defaults.tip_topic):
            raise SettingError(f"no topic {name}; there are: {', '.join(types) or 'none'}")
    for role in [role for role in wanted if role not in chosen]:
        fits = {
            topic: kind
            for topic, kind in types.items()
            if plays(role, kind) and topic not in chosen.values() and not _OUR_OUTPUTS.search(topic)
        }
        likely = _guess(role, fits, holds)
        if len(likely) != 1:
            options = ", ".join(f"{t} ({types[t]})" for t in fits or types) or "none"
            problem = "several topics" if fits else f"no topic ({families.type_names(role)})"
            raise SettingError(
                f"{problem} could be the {role}; give --{role}-topic. Found: {options}"
                + (
                    "; without motion capture, set tip.source to none"
                    * (role == "tip" and not fits)
                )
            )
        chosen[role] = likely[0]
    return chosen
