"""Finding an arm's joints and its controller. It refuses where it cannot tell which they are."""

import time
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from prb_net_ros.common.errors import ControllerError, MessageError
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.messages.plans import CONTROLLER_ACTION
from prb_net_ros.messages.topics import find_topic, likeliest
from prb_net_ros.planning.safety.arm_state import WATCH_S, is_moving, worst_joint
from prb_net_ros.planning.safety.checker import START_TOLERANCE_RAD
from prb_net_ros.ros.introspection import message_class
from prb_net_ros.ros.live_arm.arm import MAX_SILENCE_S, LiveArm
from prb_net_ros.ros.live_arm.controller import Controller, Controllers, controller_names
from prb_net_ros.ros.live_arm.description import PublishedDescription
from prb_net_ros.ros.live_arm.joint_topics import JointTopic, is_measured, shows_an_arm
from prb_net_ros.ros.live_arm.spinner import ALL_DISCOVERED_S, DISCOVERY_S, Spinner
from prb_net_ros.ros.nodes.diagnostics import wall_timer
from prb_net_ros.ros.nodes.subscription import (
    DISCOVERY_PERIOD_S,
    AutoSubscription,
    is_in_namespace,
    topic_types,
)
from prb_net_ros.settings import Kind, Rig
from prb_net_ros.settings.parameter_files import PREDICTOR

# A running program nearly always shows in the graph within this time.
_FIRST_GREETING_S = 1.0
# A controller that has not told its parameters after this long is taken not to have any.
_ANSWER_S = 3.0
_ADVICE = "start the robot's driver, and check `ros2 control list_controllers` and ROS_DOMAIN_ID"


def _is_called(name: str, wanted: str) -> bool:
    return name == wanted if wanted.startswith("/") else name.endswith(f"/{wanted}")


def require_one_server(name: str, count: int) -> None:
    """Raise `ControllerError` if several action servers have this name."""
    if count > 1:
        raise ControllerError(
            f"{count} servers are called {name}, and each would run the goal. Stop one, or give "
            "each arm a namespace or a ROS_DOMAIN_ID of its own"
        )


class ArmSearch:
    """Listens to the controllers and to every topic with joints, until one arm is chosen.

    Args:
        spinner: The command's node.
        rig: Its settings.
        wanted: The controller's name, if the user has given one.
    """

    def __init__(self, spinner: Spinner, rig: Rig, wanted: str | None = None) -> None:
        self._spinner = spinner
        self._node = spinner.node
        self._rig = rig
        self._wanted = (wanted or "").rstrip("/").removesuffix(CONTROLLER_ACTION)
        self._controllers = Controllers(self._node, rig.arm, self._wanted)
        self._types: dict[str, str] = {}
        self._topics: dict[str, JointTopic] = {}
        self._wants_topics = False
        self._timer = wall_timer(self._node, DISCOVERY_PERIOD_S, self._poll)

    def close(self) -> None:
        """Stop searching."""
        self._node.destroy_timer(self._timer)
        self._close_topics()

    def _close_topics(self) -> None:
        for topic in self._topics.values():
            topic.close()
        self._topics = {}

    def _poll(self) -> None:
        self._types = topic_types(self._node)
        self._controllers.poll(self._types)
        if not self._wants_topics:
            return
        for name, type_name in self._arm_types().items():
            is_wanted = is_measured(name) or name == self._named_topic()
            if is_wanted and name not in self._topics:
                self._topics[name] = JointTopic(self._node, name, type_name, self._rig)

    def _arm_types(self) -> dict[str, str]:
        """Return the published topics that can have an arm's joints, with their types."""
        return {
            name: type_name
            for name, type_name in self._types.items()
            if shows_an_arm(name, type_name) and self._node.count_publishers(name)
        }

    def described(self, settings: Kind) -> Kind:
        """Return the settings with the URDF that is published, and look for that arm from now on.

        Raises:
            DescriptionError: It is needed, and cannot be used.
        """
        if settings.names_its_arm:
            return settings
        published = PublishedDescription(self._node)
        timer = wall_timer(self._node, DISCOVERY_PERIOD_S, published.poll)
        namespace = self._node.get_namespace()

        def is_settled() -> bool:
            """A Franka's own names or messages spare the wait for a URDF that may never come."""
            near = [topic for topic in self._heard() if is_in_namespace(topic.name, namespace)]
            is_known = any(not settings.arm_warning(topic.joint_prefix) for topic in near)
            return published.text is not None or (is_known and not published.is_on_its_way)

        self._wants_topics = True
        self._spinner.wait_for(is_settled, ALL_DISCOVERED_S - self._spinner.age_s)
        self._spinner.wait_for(lambda: not published.is_on_its_way, _ANSWER_S)
        self._node.destroy_timer(timer)
        settings = settings.with_published(published.text)
        if settings.robot_description:
            self._rig = settings
            self._controllers.use_arm(settings.arm)
            self._close_topics()
        return settings

    # The controller.

    def _wait_for_answers(self) -> None:
        def have_answered() -> bool:
            return all(found.parameters.is_complete for found in self._controllers.running)

        self._spinner.wait_for(have_answered, _ANSWER_S)

    def _lifecycle_state(self, controller: Controller) -> str:
        """Return the state that the controller manager gives it; "active" if it cannot be asked."""
        try:
            kind = message_class("controller_manager_msgs/srv/ListControllers")
        except MessageError:
            return "active"
        service = f"{controller.namespace}/controller_manager/list_controllers"
        response = self._spinner.call(kind, service, kind.Request())
        if response is None:
            return "active"
        states = {entry.name: entry.state for entry in response.controller}
        return str(states.get(controller.name.rpartition("/")[2], "active"))

    def _eligible(self) -> list[Controller]:
        running = self._controllers.running
        if self._wanted:
            return [found for found in running if _is_called(found.name, self._wanted)]
        return running

    def _controller_to_command(self, joint_names: Sequence[str]) -> Controller:
        """Return the one active controller that has exactly these joints."""

        def is_ours(controller: Controller) -> bool:
            if joints := controller.parameters.joints:
                return sorted(joints) == sorted(joint_names)
            return bool(self._wanted) or controller.has_arm(
                self._rig.arm.prefix_of(joint_names), ""
            )

        self._spinner.wait_for(lambda: any(map(is_ours, self._eligible())), DISCOVERY_S)
        self._spinner.pause(ALL_DISCOVERED_S - self._spinner.age_s)
        self._wait_for_answers()
        if not any(map(is_ours, self._eligible())):
            raise self._no_controller(joint_names)
        # One that does not tell its joints may have ours too.
        found = [each for each in self._eligible() if is_ours(each) or not each.parameters.joints]
        states = {controller: self._lifecycle_state(controller) for controller in found}
        active = [controller for controller in found if states[controller] == "active"]
        if not active:
            raise ControllerError(
                f"{found[0].name} is {states[found[0]]}; run `ros2 control set_controller_state "
                f"{found[0].name.rpartition('/')[2]} active`"
            )
        if len(active) > 1:
            names = " and ".join(controller.name for controller in active)
            raise ControllerError(f"{names} may have these joints; give --controller")
        require_one_server(active[0].name, active[0].server_count)
        return active[0]

    def _no_controller(self, joint_names: Sequence[str]) -> ControllerError:
        """Return the error that says what was found instead."""
        found = [
            f"{each.name} has {', '.join(each.parameters.joints or ['unknown joints'])}"
            for each in self._eligible()
        ]
        if found:
            return ControllerError(
                f"no controller has exactly {joint_names[0]} to {joint_names[-1]}: "
                + "; ".join(found)
            )
        called = f" called {self._wanted}" if self._wanted else ""
        if others := controller_names(self._node, self._types):
            return ControllerError(f"there is no controller{called} here, but {', '.join(others)}")
        return ControllerError(f"no trajectory controller{called} was found; {_ADVICE}")

    def _with_arm(self, joint_prefix: str) -> list[Controller]:
        usual_prefix = self._rig.arm.joint_prefix
        running = self._controllers.running
        return [found for found in running if found.has_arm(joint_prefix, usual_prefix)]

    def controllers_of(self, joint_prefix: str) -> list[Controller]:
        """Return the active controllers of the arm with this prefix, if one is running at all."""
        spinner = self._spinner
        spinner.wait_for(lambda: self._with_arm(joint_prefix), ALL_DISCOVERED_S - spinner.age_s)
        if self._controllers.running:
            # A second controller of this arm may be a moment behind the first.
            spinner.pause(_FIRST_GREETING_S - spinner.age_s)
            self._wait_for_answers()
        found = self._with_arm(joint_prefix)
        return [each for each in found if self._lifecycle_state(each) == "active"]

    # The joints.

    def _named_topic(self) -> str | None:
        resolved = AutoSubscription.resolve(self._node, self._rig.robot_topic)
        if resolved in self._types:
            return resolved
        return find_topic(self._rig.robot_topic, self._types)

    def _heard(self) -> list[JointTopic]:
        return [topic for topic in self._topics.values() if topic.samples]

    def _namespace_of(self, topic: JointTopic, joint_prefix: str) -> str | None:
        """Return the deepest namespace around a topic that has a controller of such an arm."""
        namespaces = [controller.namespace for controller in self._with_arm(joint_prefix)]
        around = [name for name in namespaces if is_in_namespace(topic.name, name)]
        return max(around, key=len, default=None)

    def _topics_beside(self, controller: Controller, joint_prefix: str) -> list[JointTopic]:
        """Return the topics that have, or may have, the joints of this controller's arm."""
        named = AutoSubscription.resolve(self._node, self._rig.robot_topic)
        found = []
        for topic in self._heard():
            is_inside = is_in_namespace(topic.name, controller.namespace)
            namespace = self._namespace_of(topic, joint_prefix) or ""
            is_a_deeper_arms = len(namespace) > len(controller.namespace)
            is_ours = topic.name == named or (is_inside and not is_a_deeper_arms)
            if is_ours and topic.joint_prefix in (joint_prefix, None):
                found.append(topic)
        # A Franka's state does not name its joints, so it may be another arm's.
        certain = [each for each in found if each.joint_prefix is not None or each.name == named]
        return certain or found

    def _best(self, topics: list[JointTopic]) -> JointTopic:
        by_name = {topic.name: topic for topic in topics}
        if (named := self._named_topic()) in by_name:
            return by_name[named]
        types = {topic.name: topic.type_name for topic in topics}
        likely = likeliest("robot", types, lambda _role, _topic: True)
        return max((by_name[name] for name in likely), key=lambda topic: len(topic.samples))

    def _settle_on(self, arm: LiveArm, others: list[JointTopic]) -> LiveArm:
        """Return the arm once all witnesses agree on where it is, and stop hearing the others."""
        controller = arm.controller
        if controller is not None:
            controller.follow_state()
            self._spinner.wait_for(
                lambda: not controller.offers_state or arm.controller_state(), MAX_SILENCE_S
            )
            self._spinner.wait_for(lambda: not controller.awaits_slider, MAX_SILENCE_S)
        first_s = time.monotonic()
        state = arm.watch()
        if is_moving(state.recent_rad) and self._node.count_publishers(arm.topic.name) > 1:
            _require_one_pose(arm.topic, state.recent_rad)
        # Topics differ in their delay, so they can be compared only while the arm stands.
        if state.stands:
            in_controller = arm.controller_state()
            is_confirmed = controller is None
            if controller and in_controller and in_controller.measured_rad is not None:
                _require_agreement(
                    arm, state.recent_rad, controller.name, in_controller.measured_rad
                )
                is_confirmed = True
            if not (is_confirmed and arm.topic.name == self._named_topic()):
                for topic in others:
                    if topic.samples[-1].arrival_s > first_s - MAX_SILENCE_S:
                        latest_rad = topic.samples[-1].joints_rad
                        _require_agreement(arm, state.recent_rad, topic.name, latest_rad)

        self._wants_topics = False
        for topic in self._topics.values():
            if topic is not arm.topic:
                topic.close()
        return arm

    def arm_to_command(self, joint_names: Sequence[str]) -> LiveArm:
        """Return the arm with these joints, which has a controller that can run a goal.

        Raises:
            ControllerError: There is none, or it is not certain which it is or where it is.
        """
        prefix = self._rig.arm.prefix_of(joint_names)
        self._rig = replace(self._rig, robot_joint_prefix=prefix)
        self._wants_topics = True
        controller = self._controller_to_command(joint_names)
        if not self._spinner.wait_for(lambda: self._topics_beside(controller, prefix), DISCOVERY_S):
            raise ControllerError(
                f"no JointState topic has {joint_names[0]} to {joint_names[-1]}, so the arm's pose "
                "cannot be checked; start the joint_state_broadcaster"
            )
        topics = self._topics_beside(controller, prefix)
        arm = LiveArm(self._spinner, self._rig, self._best(topics), prefix, controller)
        return self._settle_on(arm, topics)

    def _no_joints(self) -> ControllerError:
        named = self._topics.get(self._named_topic() or "")
        if named is not None and named.problem:
            return ControllerError(f"{named.name}: {named.problem}")
        problems = [
            f" ({each.name}: {each.problem})" for each in self._topics.values() if each.problem
        ]
        return ControllerError(
            "no arm's joint states arrived; start its driver, set robot.joint_prefix, or give "
            f"--start{''.join(problems)}"
        )

    def _topics_of_any_arm(self) -> list[JointTopic]:
        """Wait for joints, and return the topics that have some: our namespace's, if it has any."""
        spinner = self._spinner
        is_named = self._rig.robot_topic != Rig().robot_topic

        def has_heard() -> bool:
            named = self._named_topic()
            if named in self._topics:
                return bool(self._topics[named].samples or self._topics[named].problem)
            return bool(self._heard()) and (named is not None or not is_named)

        self._wants_topics = True
        spinner.wait_for(has_heard, DISCOVERY_S)
        # A better topic may be a moment behind the first.
        spinner.pause(max(WATCH_S, _FIRST_GREETING_S - spinner.age_s))
        named = self._named_topic()
        if is_named and named is None:
            listed = ", ".join(self._arm_types()) or "none"
            raise ControllerError(f"no topic {self._rig.robot_topic}; there are: {listed}")
        heard = self._heard()
        if not heard or (named in self._topics and not self._topics[named].samples):
            raise self._no_joints()
        namespace = self._node.get_namespace()
        ours = [
            each for each in heard if is_in_namespace(each.name, namespace) or each.name == named
        ]
        return ours or heard

    def sees_a_predictor(self) -> bool:
        """Return whether the predictor of our namespace has been discovered so far."""
        return bool(self._spinner.node.count_publishers(f"{PREDICTOR}/preview/trajectory"))

    def any_arm(self) -> LiveArm:
        """Return the arm that `robot.topic` shows, or else the only one. It may have no controller.

        Raises:
            ControllerError: There is none, or it is not certain which it is or where it is.
        """
        topics = self._topics_of_any_arm()
        topic = self._best(topics)
        prefix = _joint_prefix(topic, topics)
        if prefix is None:
            prefix = self._rig.given_joint_prefix or self._rig.arm.joint_prefix
        found = self.controllers_of(prefix)
        namespace = self._namespace_of(topic, prefix)
        found = [controller for controller in found if controller.namespace == namespace]
        if len(found) > 1:
            names = " and ".join(controller.name for controller in found)
            raise ControllerError(f"{names} may both command this arm; deactivate one")
        controller = found[0] if found else None
        if controller is not None:
            require_one_server(controller.name, controller.server_count)
        return self._settle_on(LiveArm(self._spinner, self._rig, topic, prefix, controller), topics)


def _joint_prefix(chosen: JointTopic, topics: list[JointTopic]) -> str | None:
    """Return the prefix of the joints' names. Only some of an arm's topics may show it."""
    here_rad = chosen.samples[-1].joints_rad
    alike = [chosen]
    for topic in topics:
        if worst_joint(topic.samples[-1].joints_rad - here_rad, START_TOLERANCE_RAD) is None:
            alike.append(topic)
    for topic in alike:
        if topic.joint_prefix is not None:
            return topic.joint_prefix
    for topic in alike:
        if topic.frame_id.endswith("link0"):
            return topic.frame_id.removesuffix("link0")
    return None


def _require_one_pose(topic: JointTopic, recent_rad: Array) -> None:
    """No arm goes back and forth from one sample to the next, but two publishers do."""
    steps_rad = np.diff(recent_rad, axis=0)
    there_and_back = (steps_rad.max(0) > START_TOLERANCE_RAD) & (
        steps_rad.min(0) < -START_TOLERANCE_RAD
    )
    if there_and_back.any():
        raise ControllerError(
            f"the publishers of {topic.name} disagree on where the arm is; stop all but the driver"
        )


def _require_agreement(arm: LiveArm, recent_rad: Array, other: str, other_rad: Array) -> None:
    allowed_rad = START_TOLERANCE_RAD + np.ptp(recent_rad, axis=0)
    other_rad = arm.rig.arm.nearest_turn_rad(other_rad, recent_rad[-1])
    joint = worst_joint(other_rad - recent_rad[-1], allowed_rad)
    if joint is not None:
        raise ControllerError(
            f"{arm.topic.name} and {other} disagree on where the arm is: joint {joint + 1} is at "
            f"{recent_rad[-1, joint]:.3f} rad and at {other_rad[joint]:.3f}. Stop the wrong one, "
            "or name this arm's topic as robot.topic"
        )
