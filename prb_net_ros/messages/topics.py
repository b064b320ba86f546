"""Telling which topics are the robot and the tip."""

import re
from collections.abc import Callable

from prb_net_ros.common.errors import SettingError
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


def _repeats_rigid_bodies(topic: str, topics: list[str]) -> bool:
    """Whether this is a driver's `markers` topic, and the same driver has `rigid_bodies`."""
    if not topic.endswith("markers"):
        return False
    return topic.removesuffix("markers") + "rigid_bodies" in topics


def likeliest(role: str, fits: dict[str, str], holds: Callable[[str, str], bool]) -> list[str]:
    """Return the likeliest of these topics and types. A preference that leaves none is skipped."""
    likely = list(fits)
    preferences: list[Callable[[str], object]] = [
        lambda topic: len(likely) > 1 and holds(role, topic),
        lambda topic: "/Franka" in fits[topic],
        lambda topic: _WORDS[role].search(topic.lower()),
        lambda topic: not is_tf(fits[topic]),
        # Drivers publish one thing twice: name and name/pose, markers and rigid_bodies.
        lambda topic: topic.rpartition("/")[0] not in likely,
        lambda topic: not _repeats_rigid_bodies(topic, likely),
        # This one is merged anew at 30 Hz.
        lambda topic: topic != "/joint_states",
    ]
    for preferred in preferences:
        remaining = list(filter(preferred, likely))
        if remaining:
            likely = remaining
    return likely


def _why_undecided(role: str, fits: dict[str, str], types: dict[str, str]) -> str:
    listed = [f"{topic} ({types[topic]})" for topic in fits or types]
    found = ", ".join(listed) or "none"
    problem = "several topics" if fits else f"no topic ({families.type_names(role)})"
    message = f"{problem} could be the {role}; give --{role}-topic. Found: {found}"
    if role == "tip" and not fits:
        message += "; without motion capture, set tip.source to none"
    return message


def choose_topics(
    types: dict[str, str], rig: Rig, holds: Callable[[str, str], bool]
) -> dict[str, str]:
    """Return each role's topic: the configured one, or else the likeliest.

    `holds(role, topic)` says whether a topic's messages contain that role.
    """
    configured = {"robot": rig.robot_topic, "tip": rig.tip_topic}
    wanted = {role: name for role, name in configured.items() if role in rig.roles}
    defaults = Rig()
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
        likely = likeliest(role, fits, holds)
        if len(likely) != 1:
            raise SettingError(_why_undecided(role, fits, types))
        chosen[role] = likely[0]
    return chosen
