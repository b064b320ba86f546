"""Plans from the topics that controllers, MoveIt and users publish them on. It only listens."""

import gc
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

from rclpy.node import Node
from rclpy.serialization import deserialize_message

from prb_net_ros.arm.plan import MAX_POINTS, Plan
from prb_net_ros.common.errors import MessageError, PlanError
from prb_net_ros.common.health import Finding, describe
from prb_net_ros.forecasting.predictor import Predictor
from prb_net_ros.messages import plans
from prb_net_ros.messages.cdr import UnknownLayoutError
from prb_net_ros.ros.introspection import message_class
from prb_net_ros.ros.nodes.preview import PlanPreview
from prb_net_ros.ros.nodes.subscription import AutoSubscription, Callback
from prb_net_ros.ros.nodes.verdict import ticket_in
from prb_net_ros.settings import OWN_PLAN_TOPICS

# A point with all four fields of nine joints takes 320 bytes.
_MAX_PLAN_BYTES = 400 * MAX_POINTS
# rclpy takes over 3 ms to decode a longer message, so it is read as a table, on a thread.
_INLINE_BYTES = 12_000
# More than this many undecoded plans means that they come faster than they can be read.
_MAX_WAITING = 64


class _Decoded(NamedTuple):
    """A plan, or None to cancel; and the names of its joints and its ticket, if it has any."""

    plan: Plan | None
    joint_names: list[str]
    ticket: str = ""


class PlanInputs:
    """Subscribes to the plan topics, and hands plans to the predictor in the order of arrival.

    Attributes:
        topic: The one that the last plan came on.
    """

    def __init__(
        self,
        node: Node,
        predictor: Predictor,
        frame_id: Callable[[], str],
        now_s: Callable[[], float],
        preview: PlanPreview,
    ) -> None:
        self._node = node
        self._predictor = predictor
        self._frame_id = frame_id
        self._now_s = now_s
        self._preview = preview
        self._thread = ThreadPoolExecutor(1)
        self._waiting: deque[tuple[Future[_Decoded | None], bool]] = deque()
        self._subscriptions: dict[str, AutoSubscription] = {}
        for name, type_name in plans.OWN_TYPES.items():
            self._subscribe(f"~/plan/{name}", name, type_name)
        for topic in predictor.settings.plan_topics:
            if topic and topic not in OWN_PLAN_TOPICS:
                self._subscribe(topic, plans.CONTROLLER, "")
        self.topic = ""
        # Importing MoveIt's messages when its topic appears would hold the forecasts up for 0.3 s.
        with suppress(MessageError):
            message_class(plans.DISPLAY)

    def _subscribe(self, topic: str, kind: str, type_name: str) -> None:
        name = AutoSubscription.resolve(self._node, topic)
        if name in self._subscriptions:
            return
        connect = partial(self._connect, name, kind)
        # MoveIt shows all items of a sequence within milliseconds, so none may be lost.
        self._subscriptions[name] = AutoSubscription(
            self._node, topic, connect, _MAX_WAITING // 2, lossless=True, type_name=type_name
        )

    def poll(self, topics: dict[str, str]) -> None:
        """Look for publishers. `topics` has the graph's names and types, if they were looked up."""
        for topic, subscription in self._subscriptions.items():
            subscription.poll(topics.get(topic))
        self.take_decoded()

    def findings(self) -> list[Finding]:
        """Return a finding for the topics that cannot be read."""
        problems = []
        for topic, subscription in self._subscriptions.items():
            if subscription.problem:
                problems.append(f"{topic}: {subscription.problem}")
        if not problems:
            return []
        return [describe("plan.message", "; ".join(problems))]

    def take_decoded(self) -> None:
        """Hand the predictor the next plan that the thread has decoded."""
        if self._waiting and self._waiting[0][0].done():
            future, is_announced = self._waiting.popleft()
            self._use(future.result, is_announced)

    def _connect(self, topic: str, kind: str, type_name: str) -> Callback:
        if type_name not in plans.TYPES:
            raise MessageError(f"{type_name} is no plan; use one of {', '.join(plans.TYPES)}")
        message_type = message_class(type_name)
        is_announced = plans.is_announcement(kind, type_name)

        def on_plan(raw: bytes) -> None:
            self.topic = topic
            decode = partial(self._decode, kind, type_name, message_type, raw)
            if len(self._waiting) >= _MAX_WAITING:
                self._refuse("plans come faster than they can be read; send fewer points")
            elif self._waiting or len(raw) > _INLINE_BYTES:
                future = self._thread.submit(_decode_on_thread, decode, self._robot_time_s())
                self._waiting.append((future, is_announced))
            else:
                self._use(decode, is_announced)

        return on_plan

    def _robot_time_s(self) -> float | None:
        """Return the newest robot sample's time on the robot's own clock, if there is one."""
        if not self._predictor.ready:
            return None
        robot = self._predictor.timing("robot")
        return robot.time_s - robot.shift_s

    def _refuse(self, reason: str) -> None:
        self._predictor.note_fault("plan.refused", self._now_s(), reason)

    def _use(self, result: Callable[[], _Decoded | None], is_announced: bool) -> None:
        try:
            if (decoded := result()) is None:
                return
            if is_announced:
                self._predictor.expect_plan(decoded.plan)
                self._preview.announce(decoded.plan, decoded.joint_names, decoded.ticket)
            else:
                self._predictor.set_plan(decoded.plan)
        except PlanError as error:
            self._refuse(str(error))
            if is_announced:
                self._preview.note_unusable(str(error))

    def _decode(self, kind: str, type_name: str, message_type: Any, raw: bytes) -> _Decoded | None:
        """Return None for a message that changes nothing."""
        if len(raw) > _MAX_PLAN_BYTES:
            raise PlanError(f"too many points ({len(raw):,} bytes); the limit is {MAX_POINTS}")
        message = _read(raw, type_name, message_type)
        found = plans.plan_in(message, type_name, kind, self._predictor.settings, self._frame_id())
        if found is None:
            return None
        ticket = ticket_in(found.parts[0].header.frame_id) if found.joint_names else ""
        # Freeing all points in one step would hold the interpreter's lock for tens of milliseconds.
        for part in found.parts:
            while isinstance(part.points, list) and part.points:
                part.points.pop()
        return _Decoded(found.plan, found.joint_names, ticket)


def _read(raw: bytes, type_name: str, message_type: Any) -> Any:
    """Return a message, with its points as a table if it is long and they are all alike."""
    if len(raw) > _INLINE_BYTES:
        with suppress(UnknownLayoutError):
            return plans.TABLE_READERS[type_name](raw)
    try:
        return deserialize_message(raw, message_type)
    except Exception as error:  # rclpy has no one type for this.
        raise PlanError(f"the bytes are not the {type_name} known here") from error


def _decode_on_thread(
    decode: Callable[[], _Decoded | None], arrival_s: float | None
) -> _Decoded | None:
    """Decode on the thread. A zero stamp means the arrival, not the end of this work."""
    # A collection would walk over all the points, and stop the forecasts meanwhile.
    gc.disable()
    try:
        decoded = decode()
    finally:
        gc.enable()
    if decoded and decoded.plan and decoded.plan.start_s is None and arrival_s is not None:
        return decoded._replace(plan=decoded.plan.starting_at(arrival_s))
    return decoded
