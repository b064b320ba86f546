"""Plans from the topics that controllers, MoveIt and users publish them on. It only listens."""

from collections.abc import Callable
from functools import partial
from typing import Any

from rclpy.node import Node
from rclpy.serialization import deserialize_message

from prb_net_ros.base_motion.plan import MAX_POINTS
from prb_net_ros.errors import MessageError, PlanError
from prb_net_ros.health import Finding, describe
from prb_net_ros.messages import plans
from prb_net_ros.pipeline.predictor import Predictor
from prb_net_ros.ros.introspection import message_class
from prb_net_ros.ros.nodes.subscription import AutoSubscription, Callback
from prb_net_ros.settings import OWN_PLAN_TOPICS

_MAX_PLAN_BYTES = 400 * MAX_POINTS
_STATUS_TOPIC = "/follow_joint_trajectory/_action/status"
_OWN = {"cartesian": plans.CARTESIAN, "joints": plans.JOINTS, "announced": plans.JOINTS}
_RUNNING, _GIVEN_UP = (1, 2), (3, 5, 6)  # accepted, executing; cancelling, cancelled, aborted


class PlanInputs:
    """`topic` is the one that the last plan came on."""

    def __init__(
        self,
        node: Node,
        predictor: Predictor,
        frame_id: Callable[[], str],
        now_s: Callable[[], float],
    ) -> None:
        self._node, self._predictor, self._frame_id, self._now_s = node, predictor, frame_id, now_s
        self._subscriptions: dict[str, AutoSubscription] = {}
        self._goals: dict[str, bytes] = {}
        for name, type_name in _OWN.items():
            self._follow(f"~/plan/{name}", name, type_name)
        for topic in predictor.settings.plan_topics:
            if topic and topic not in OWN_PLAN_TOPICS:
                self._follow(topic, "controller", "")
        self.topic = next(iter(self._subscriptions))

    def _follow(self, topic: str, kind: str, type_name: str) -> None:
        connect = partial(self._connect, topic, kind)
        if (name := AutoSubscription.resolve(self._node, topic)) not in self._subscriptions:
            self._subscriptions[name] = AutoSubscription(
                self._node, topic, connect, 4, True, type_name
            )

    def poll(self, topics: dict[str, str]) -> None:
        """`topics` has the graph's names and types, whenever they have been looked up."""
        namespace = self._node.get_namespace().rstrip("/") + "/"
        for topic in topics:
            if (
                topic.endswith(_STATUS_TOPIC)
                and topic.startswith(namespace)
                and topic not in self._subscriptions
            ):
                connect = partial(self._connect_status, topic)
                self._subscriptions[topic] = AutoSubscription(
                    self._node, topic, connect, 4, True, topics[topic]
                )
        for topic, subscription in self._subscriptions.items():
            subscription.poll(topics.get(topic))

    def findings(self) -> list[Finding]:
        """The topics that cannot be read."""
        problems = [f"{t}: {f.problem}" for t, f in self._subscriptions.items() if f.problem]
        return [describe("plan.message", "; ".join(problems))] if problems else []

    def _connect(self, topic: str, kind: str, type_name: str) -> Callback:
        if type_name not in plans.TYPES:
            raise MessageError(f"{type_name} is no plan; use one of {', '.join(plans.TYPES)}")
        name, message_type = AutoSubscription.resolve(self._node, topic), message_class(type_name)

        def on_plan(raw: bytes) -> None:
            try:
                if len(raw) > _MAX_PLAN_BYTES:
                    raise PlanError(
                        f"too many points ({len(raw):,} bytes); the limit is {MAX_POINTS}"
                    )
                self._take(kind, type_name, _read(raw, message_type, type_name))
            except PlanError as error:
                self._predictor.health.note("plan.refused", self._now_s(), str(error))
            self.topic = name

        return on_plan

    def _take(self, kind: str, type_name: str, message: Any) -> None:
        predictor, prefix = self._predictor, self._predictor.settings.robot_joint_prefix
        use = predictor.expect_plan if kind == "announced" else predictor.set_plan
        if type_name == plans.DISPLAY:
            parts = [part.joint_trajectory for part in message.trajectory]
            if ours := [part for part in parts if plans.is_for_arm(part, prefix)]:
                predictor.expect_plan(plans.joint_plan(ours, prefix))
        elif not message.points:
            # A controller rejects an empty trajectory, and keeps moving.
            if kind != "controller":
                use(None)
        elif type_name == plans.JOINTS:
            use(plans.joint_plan([message], prefix))
        else:
            # Before the first robot sample, the frame is not known.
            use(plans.cartesian_plan(message, self._frame_id() or message.header.frame_id))

    def _connect_status(self, topic: str, type_name: str) -> Callback:
        message_type = message_class(type_name)

        def on_status(raw: bytes) -> None:
            goals = deserialize_message(raw, message_type).status_list
            if goals:
                self._heed(topic, max(goals, key=lambda goal: plans.seconds(goal.goal_info.stamp)))

        return on_status

    def _heed(self, topic: str, goal: Any) -> None:
        identity = bytes(goal.goal_info.goal_id.uuid)
        known = self._goals.get(topic) == identity
        if goal.status in _RUNNING and not known:
            self._goals[topic] = identity
            self._predictor.note_execution(plans.seconds(goal.goal_info.stamp))
        elif goal.status in _GIVEN_UP and known:
            self._predictor.note_execution(None)


def _read(raw: bytes, message_type: Any, type_name: str) -> Any:
    try:
        return deserialize_message(raw, message_type)
    except Exception as error:  # rclpy has no one type for this.
        raise PlanError(f"the bytes are not the {type_name} known here") from error
