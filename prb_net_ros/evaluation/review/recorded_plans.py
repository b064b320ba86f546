"""The plans of a bag, and its controller's goals, given to a predictor as the node gives them."""

import re
from contextlib import suppress
from typing import Any

from prb_net_ros.common.errors import MessageError, PlanError
from prb_net_ros.evaluation.review.recorded_forecasts import NODE
from prb_net_ros.forecasting.predictor import Predictor
from prb_net_ros.messages import plans
from prb_net_ros.messages.cdr import UnknownLayoutError
from prb_net_ros.messages.topics import find_topic
from prb_net_ros.recordings.bags.reader import OpenBag
from prb_net_ros.recordings.bags.storage import Topic

_OWN_INPUT = re.compile(rf"{NODE}/plan/({'|'.join(plans.OWN_TYPES)})$")
_OWN_OUTPUT = re.compile(rf"{NODE}/(trajectory|plan/retimed|preview/trajectory)$")


class RecordedPlans:
    """Reads the node's own topics and `plan_topics`, or with `takes_any` all that hold plans.

    Attributes:
        topics: Those whose messages `add` wants.
        unheard: Other topics that hold plans.
        counts: How many plans were read, by topic.
    """

    def __init__(self, bag: OpenBag, predictor: Predictor, takes_any: bool) -> None:
        self._bag = bag
        self._predictor = predictor
        types = {name: topic.type_name for name, topic in bag.topics.items()}
        listed = {find_topic(name, types) for name in predictor.settings.plan_topics if name}
        self._kinds: dict[str, str] = {}
        self.unheard: list[str] = []
        for name, type_name in types.items():
            if type_name not in plans.TYPES or _OWN_OUTPUT.search(name):
                continue
            if own := _OWN_INPUT.search(name):
                self._kinds[name] = own[1]
            elif takes_any or name in listed:
                self._kinds[name] = plans.CONTROLLER
            else:
                self.unheard.append(name)
        self.counts: dict[str, int] = {}
        self.topics = list(self._kinds)

        # A bag does not say which of several controllers has the arm's joints.
        statuses = [name for name in types if name.endswith(plans.CONTROLLER_STATUS_TOPIC)]
        if len(statuses) == 1:
            self.topics += statuses
        self._running_goal: bytes | None = None

    def add(self, topic: Topic, arrival_s: float, raw: bytes, frame_id: str) -> None:
        """Take in one message. `frame_id` is the robot's frame, or empty before its samples."""
        try:
            if topic.name in self._kinds:
                self._add_plan(topic, arrival_s, raw, frame_id)
            else:
                self._add_goals(self._bag.decode(topic, raw).status_list)
        except PlanError as error:
            self._predictor.note_fault("plan.refused", arrival_s, str(error))
        except MessageError as error:
            self._predictor.note_fault("plan.message", arrival_s, f"{topic.name}: {error}")

    def _message(self, topic: Topic, raw: bytes) -> Any:
        # This needs no definition, and Humble's bags have none of MoveIt's messages.
        with suppress(UnknownLayoutError):
            return plans.TABLE_READERS[topic.type_name](raw)
        return self._bag.decode(topic, raw)

    def _add_plan(self, topic: Topic, arrival_s: float, raw: bytes, frame_id: str) -> None:
        predictor = self._predictor
        kind = self._kinds[topic.name]
        if topic.type_name not in plans.TYPES:
            raise MessageError(f"{topic.type_name} is no plan")
        message = self._message(topic, raw)
        found = plans.plan_in(message, topic.type_name, kind, predictor.settings, frame_id)
        if found is None:
            return
        plan = found.plan
        if plan is not None:
            self.counts[topic.name] = self.counts.get(topic.name, 0) + 1
        if plans.is_announcement(kind, topic.type_name):
            predictor.expect_plan(plan)
            return
        # A zero stamp means the arrival, even if the replay's samples begin much later.
        if plan is not None and plan.start_s is None and not frame_id:
            plan = plan.starting_at(arrival_s)
        predictor.set_plan(plan)

    def _add_goals(self, goals: list[Any]) -> None:
        if not goals:
            return
        goal = max(goals, key=lambda goal: plans.seconds(goal.goal_info.stamp))
        identity = bytes(goal.goal_info.goal_id.uuid)
        is_running = goal.status in (goal.STATUS_ACCEPTED, goal.STATUS_EXECUTING)
        if is_running and identity != self._running_goal:
            self._predictor.note_execution(plans.seconds(goal.goal_info.stamp))
        elif not is_running and self._running_goal is not None:
            self._predictor.note_execution(None, reached=goal.status == goal.STATUS_SUCCEEDED)
        self._running_goal = identity if is_running else None
