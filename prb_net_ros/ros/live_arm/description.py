"""The URDF that a running robot publishes."""

from collections.abc import Callable

from rclpy.node import Node
from rclpy.serialization import deserialize_message
from std_msgs.msg import String

from prb_net_ros.arm import urdf
from prb_net_ros.ros.nodes.subscription import AutoSubscription, Callback


class PublishedDescription:
    """Listens to `robot_description`. Call `poll` regularly.

    Attributes:
        text: The newest one; None until one has come.
        on_change: Called when that changes.
    """

    def __init__(self, node: Node) -> None:
        self.text: str | None = None
        self.on_change: Callable[[], None] = lambda: None
        self._subscription = AutoSubscription(
            node, urdf.TOPIC, self._connect, 1, lossless=True, latching=True
        )

    def _connect(self, type_name: str) -> Callback:
        def on_message(raw: bytes) -> None:
            if type_name != "std_msgs/msg/String":
                return
            text = deserialize_message(raw, String).data
            if text != self.text:
                self.text = text
                self.on_change()

        return on_message

    def poll(self) -> None:
        """Subscribe once there is a publisher."""
        self._subscription.poll()

    @property
    def is_on_its_way(self) -> bool:
        """Whether a publisher holds one that has not come yet."""
        is_held = self._subscription.found_s is not None and self._subscription.latched
        return is_held and self.text is None
