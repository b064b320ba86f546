"""ros2-vicon-receiver before its version 1: millimetres, and no header."""

from typing import Any

from prb_net_ros.messages.samples import Family, Picked, TipSample, definition
from prb_net_ros.settings import Rig

_POSITION = definition(
    "float32 x_trans y_trans z_trans x_rot y_rot z_rot w",
    "string segment_name subject_name",
    "int32 frame_number",
    "string translation_type",
)


def _pick(message: Any, _: Rig) -> Picked:
    place = [message.x_trans, message.y_trans, message.z_trans]
    return Picked([place], lambda xyz: TipSample(0, "", xyz))


FAMILY = Family(
    tip={"Position": _pick},
    layouts={"vicon_receiver": {"vicon_receiver/msg/Position": _POSITION}},
    metres_per_unit=0.001,
)
