"""A raw subscription that takes its type and reliability from whoever publishes."""

from collections.abc import Callable
from contextlib import suppress
from importlib import import_module
from importlib.util import find_spec
from typing import Any

from rclpy.node import Node
from rclpy.qos import QoSProfile, ReliabilityPolicy

from prb_net_ros.errors import MessageError, SettingError
from prb_net_ros.ros.introspection import message_class

# Humble has these under an older name.
events: Any = import_module(
    "rclpy.event_handler" if find_spec("rclpy.event_handler") else "rclpy.qos_event"
)

DISCOVERY_PERIOD_S = 0.1
Callback = Callable[[bytes], None]


def quiet_publisher(node: Node, kind: Any, topic: str, depth: int) -> Any:
    """A reliable publisher without the event handlers that slow every turn of the executor."""
    callbacks = events.PublisherEventCallbacks(use_default_callbacks=False)
    return node.create_publisher(kind, topic, depth, event_callbacks=callbacks)


class Follower:
    """Call `poll` regularly. `connect` gets the type's name and returns the message callback.

    Unless `lossless`, the subscription is best effort: it matches every publisher and never
    makes one wait. `problem` says why there is no subscription although there is a publisher.
    """

    def __init__(
        self,
        node: Node,
        topic: str,
        connect: Callable[[str], Callback],
        depth: int,
        lossless: bool = False,
        type_name: str = "",
    ) -> None:
        try:
            self.topic: str = node.resolve_topic_name(topic)
        except Exception as error:  # rcl's error class is private.
            raise SettingError(f"'{topic}' is not a valid topic name") from error
        self.problem: str | None = None
        self.lost = 0
        self._node, self._connect, self._depth, self._lossless = node, connect, depth, lossless
        self._fixed_type, self._subscription = type_name, None
        self._wanted = "", False
        if type_name:
            self._subscribe(type_name, lossless)

    def poll(self) -> None:
        """Subscribe, or subscribe anew, if the publishers call for it."""
        offers = self._node.get_publishers_info_by_topic(self.topic)
        types = sorted({offer.topic_type for offer in offers})
        if not types:
            return
        type_name = self._fixed_type or (self._wanted[0] if self._wanted[0] in types else types[0])
        reliable = all(o.qos_profile.reliability == ReliabilityPolicy.RELIABLE for o in offers)
        if (type_name, reliable and self._lossless) != self._wanted:
            self._subscribe(type_name, reliable and self._lossless)

    def _subscribe(self, type_name: str, reliable: bool) -> None:
        self._wanted, self.problem = (type_name, reliable), None
        if self._subscription is not None:
            self._node.destroy_subscription(self._subscription)
            self._subscription = None
        try:
            kind, callback = message_class(type_name), self._connect(type_name)
        except MessageError as error:
            self.problem = str(error)
            return
        policy = ReliabilityPolicy.RELIABLE if reliable else ReliabilityPolicy.BEST_EFFORT
        arguments = kind, self.topic, callback, QoSProfile(depth=self._depth, reliability=policy)
        counting = (
            {"message_lost": self._count_lost} if self._lossless and not self._fixed_type else {}
        )
        for handlers in (counting, {}):
            callbacks = events.SubscriptionEventCallbacks(use_default_callbacks=False, **handlers)
            with suppress(events.UnsupportedEventTypeError):
                self._subscription = self._node.create_subscription(
                    *arguments, raw=True, event_callbacks=callbacks
                )
                return

    def _count_lost(self, status: Any) -> None:
        self.lost += status.total_count_change
