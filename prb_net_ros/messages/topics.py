"""Telling which topics are the robot and the tip."""

import re

from prb_net_ros.errors import SettingError
from prb_net_ros.messages.decoder import ROLES, plays
from prb_net_ros.settings import Rig

_TIP_WORDS = re.compile("tip|marker|mocap|vicon|vrpn|optitrack|qualisys|rigid")
_ROBOT_WORDS = re.compile("robot|franka|panda|flange|joint|current_pose")


def choose_topics(types: dict[str, str], rig: Rig) -> dict[str, str]:
    """The robot's and the tip's topic: as configured, or else the only one that fits."""
    wanted, defaults = {"robot": rig.robot_topic, "tip": rig.tip_topic}, Rig()
    chosen: dict[str, str] = {}
    for role, name in wanted.items():
        exact = [topic for topic in types if topic.lstrip("/") == name.lstrip("/")]
        matches = exact or [topic for topic in types if topic.endswith(f"/{name}")]
        if len(matches) == 1:
            chosen[role] = matches[0]
        elif name not in (defaults.robot_topic, defaults.tip_topic):
            raise SettingError(f"no topic {name}; there are: {', '.join(types) or 'none'}")
    for role, words in (("robot", _ROBOT_WORDS), ("tip", _TIP_WORDS)):
        if role in chosen:
            continue
        fits = [t for t in types if plays(role, types[t]) and t not in chosen.values()]
        fits = [t for t in fits if not t.endswith(("/rod_state", "/tf_static"))]
        if role == "tip" and not rig.tip_name:
            fits = [t for t in fits if t != "/tf"] or fits
        franka = [t for t in fits if role == "robot" and "/Franka" in types[t]]
        likely = franka or [t for t in fits if words.search(t.lower())] or fits
        if len(likely) != 1:
            options = ", ".join(f"{t} ({types[t]})" for t in fits or types) or "none"
            problem = "several topics" if fits else f"no topic ({', '.join(ROLES[role][0])})"
            raise SettingError(
                f"{problem} could be the {role}; give --{role}-topic. Found: {options}"
            )
        chosen[role] = likely[0]
    return chosen
