"""TF, read and written as plain messages: `tf2_ros` would cost a thread and a buffer."""

from typing import Any

from geometry_msgs.msg import TransformStamped
from rclpy.node import Node

from prb_net_ros.common.errors import MessageError, SettingError
from prb_net_ros.messages.frames import Frames
from prb_net_ros.ros.introspection import make_decoder, message_class
from prb_net_ros.ros.nodes.subscription import (
    AutoSubscription,
    Callback,
    quiet_publisher,
    static_topic,
)
from prb_net_ros.ros.wire import fields
from prb_net_ros.settings import Rig


def follow_static(node: Node, rig: Rig, frames: Frames) -> AutoSubscription:
    """Keep `frames` up to date with the static links."""

    def connect(type_name: str) -> Callback:
        decode = make_decoder("tip", type_name, rig)

        def on_links(raw: bytes) -> None:
            frames.add(decode.read(raw), static=True)

        return on_links

    return AutoSubscription(
        node, static_topic(rig.tip_topic), connect, 100, lossless=True, latching=True
    )


class FramePublisher:
    """The rod's base, its tip now and its tip at the look-ahead, all stamped now."""

    def __init__(self, node: Node) -> None:
        try:
            self._message_class = message_class("tf2_msgs/msg/TFMessage")
        except MessageError as error:
            raise SettingError(f"publish_tf: {error}") from error
        self._publisher = quiet_publisher(node, self._message_class, "/tf", 10)
        self._prefix = node.get_fully_qualified_name().lstrip("/")

    def publish(self, frames: dict[str, Any], stamp_ns: int, frame_id: str) -> None:
        """Publish the named frames, given as xyz xyzw."""
        header = fields.header(iter(divmod(stamp_ns, fields.NS_PER_S)), frame_id)
        links = []
        for name, pose in frames.items():
            numbers = map(float, pose)
            link = TransformStamped(header=header, child_frame_id=f"{self._prefix}/{name}")
            link.transform.translation = fields.vector(numbers)
            link.transform.rotation = fields.quaternion(numbers)
            links.append(link)
        self._publisher.publish(self._message_class(transforms=links))
