"""The single markers of ROS 1's vicon_bridge: millimetres, with a flag for occlusion."""

from typing import Any

from prb_net_ros.messages.samples import Entry, Family, Picked, among
from prb_net_ros.settings import Rig


def _pick(message: Any, rig: Rig) -> Picked:
    markers = enumerate(message.markers)
    return among(
        message, [Entry(m.marker_name, k, m.translation, m.occluded) for k, m in markers], rig
    )


FAMILY = Family(tip={"vicon_bridge/msg/Markers": _pick}, metres_per_unit=0.001)
