"""TF. Its messages give links, which `messages/frames.py` chains."""

from typing import Any

from prb_net_ros.geometry.poses import Floats
from prb_net_ros.messages import samples
from prb_net_ros.messages.samples import Family, Picked, TfLink, frame_name
from prb_net_ros.settings import Rig


def _pick(message: Any, _: Rig) -> Picked:
    entries = message.transforms
    names = [(frame_name(t.header.frame_id), frame_name(t.child_frame_id)) for t in entries]

    def make(*groups: Floats) -> list[TfLink]:
        parts = zip(groups[::2], names, groups[1::2], strict=True)
        return [TfLink(samples.to_ns(stamp), *frames, pose) for stamp, frames, pose in parts]

    groups = []
    for entry in entries:
        groups.append(samples.stamp_of(entry))
        groups.append(samples.pose_of(entry.transform))
    return Picked(groups, make, [child for _, child in names])


FAMILY = Family(tip={"TFMessage": _pick, "tfMessage": _pick})
