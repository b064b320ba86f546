"""A raw subscription that takes its type and reliability from whoever publishes."""

import time
from collections.abc import Callable
from contextlib import suppress
from importlib import import_module
from importlib.util import find_spec
from typing import Any, NamedTuple

from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy

from prb_net_ros.common.errors import MessageError, SettingError
from prb_net_ros.ros.introspection import message_class

# Humble has these under an older name.
events: Any = import_module(
    "rclpy.event_handler" if find_spec("rclpy.event_handler") else "rclpy.qos_event"
)

DISCOVERY_PERIOD_S = 0.1
Callback = Callable[[bytes], None]


LATCHED = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)


def quiet_publisher(node: Node, kind: Any, topic: str, qos: int | QoSProfile) -> Any:
    """A reliable publisher without the event handlers that slow every turn of the executor."""
    callbacks = events.PublisherEventCallbacks(use_default_callbacks=False)
    return node.create_publisher(kind, topic, qos, event_callbacks=callbacks)


def topic_types(node: Node) -> dict[str, str]:
    """Every topic that anyone publishes or subscribes to."""
    return {topic: types[0] for topic, types in node.get_topic_names_and_types()}


def is_in_namespace(name: str, namespace: str) -> bool:
    """Return whether a full name lies in that namespace, or in one below it."""
    return name.startswith(namespace.rstrip("/") + "/")


def static_topic(tip_topic: str) -> str:
    """Return the topic of the static links, also for a TF in a namespace."""
    return f"{tip_topic}_static" if tip_topic.rpartition("/")[2] == "tf" else "/tf_static"


class _Kind(NamedTuple):
    """What a subscription was made for."""

    type_name: str = ""
    reliable: bool = False
    latched: bool = False


class AutoSubscription:
    """Call `poll` regularly. `connect` gets the type's name and returns the message callback.

    Args:
        node: The subscriber.
        topic: A name, which may be relative.
        connect: Called anew whenever the type changes. It may raise `MessageError`.
        depth: Of the queue.
        lossless: Whether to be reliable where the publishers are. Otherwise it is best effort,
            which matches every publisher and never makes one wait.
        type_name: The type, if it is not to be discovered.
        latching: Whether to get what latched publishers sent before.

    Attributes:
        topic: The full name.
        problem: Why there is no subscription although there is a publisher.
        lost: How many messages DDS has reported lost.
        found_s: When the present publishers were found, on the monotonic clock.
        latched: Whether it does get what was sent before.
    """

    def __init__(
        self,
        node: Node,
        topic: str,
        connect: Callable[[str], Callback],
        depth: int,
        lossless: bool = False,
        type_name: str = "",
        latching: bool = False,
    ) -> None:
        self.topic = self.resolve(node, topic)
        self.problem: str | None = None
        self.lost = 0
        self.found_s: float | None = None
        self._node = node
        self._connect = connect
        self._depth = depth
        self._lossless = lossless
        self._fixed_type = type_name
        self._subscription = None
        self._kind = _Kind()
        self._latching = latching
        self.latched = False
        if type_name:
            self._subscribe(type_name, lossless, False)

    @staticmethod
    def resolve(node: Node, topic: str) -> str:
        """The topic's full name."""
        try:
            return str(node.resolve_topic_name(topic))
        except Exception as error:  # rcl's error class is private.
            raise SettingError(f"'{topic}' is not a valid topic name") from error

    def poll(self, listened_type: str | None = None) -> None:
        """Subscribe, or subscribe anew, if the publishers call for it.

        Another subscriber's type will do before there is a publisher, whose first message may be
        its only one.
        """
        offers = self._node.get_publishers_info_by_topic(self.topic)
        types = sorted({offer.topic_type for offer in offers})
        if not types:
            self.found_s = None
            if listened_type and not self._kind.type_name:
                self._subscribe(listened_type, self._lossless, False)
            return
        if self.found_s is None:
            self.found_s = time.monotonic()
        if self._fixed_type:
            type_name = self._fixed_type
        elif self._kind.type_name in types:
            type_name = self._kind.type_name
        else:
            type_name = types[0]
        profiles = [offer.qos_profile for offer in offers]
        reliable = self._lossless and all(
            p.reliability == ReliabilityPolicy.RELIABLE for p in profiles
        )
        latched = self._latching and all(
            p.durability == DurabilityPolicy.TRANSIENT_LOCAL for p in profiles
        )
        if _Kind(type_name, reliable, latched) != self._kind:
            self._subscribe(type_name, reliable, latched)

    def close(self) -> None:
        """Drop the subscription."""
        if self._subscription is not None:
            self._node.destroy_subscription(self._subscription)
            self._subscription = None

    def _subscribe(self, type_name: str, reliable: bool, latched: bool) -> None:
        self._kind = _Kind(type_name, reliable, latched)
        self.problem = None
        self.latched = latched
        self.close()
        try:
            kind = message_class(type_name)
            callback = self._connect(type_name)
        except MessageError as error:
            self.problem = str(error)
            return
        policy = ReliabilityPolicy.RELIABLE if reliable else ReliabilityPolicy.BEST_EFFORT
        durability = DurabilityPolicy.TRANSIENT_LOCAL if latched else DurabilityPolicy.VOLATILE
        profile = QoSProfile(depth=self._depth, reliability=policy, durability=durability)
        arguments = kind, self.topic, callback, profile
        counting = {}
        if self._lossless and not self._fixed_type:
            counting["message_lost"] = self._count_lost
        # Not every middleware can count lost messages.
        for handlers in (counting, {}):
            callbacks = events.SubscriptionEventCallbacks(use_default_callbacks=False, **handlers)
            with suppress(events.UnsupportedEventTypeError):
                self._subscription = self._node.create_subscription(
                    *arguments, raw=True, event_callbacks=callbacks
                )
                return

    def _count_lost(self, status: Any) -> None:
        self.lost += status.total_count_change
