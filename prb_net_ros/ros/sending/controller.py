"""Finding the trajectory controller that has our joints."""

from collections.abc import Sequence

from action_msgs.msg import GoalStatus, GoalStatusArray
from action_msgs.srv import CancelGoal
from rcl_interfaces.srv import GetParameters
from rclpy.qos import qos_profile_action_status_default

from prb_net_ros.errors import ControllerError, MessageError
from prb_net_ros.geometry.arm import prefix_of
from prb_net_ros.messages.plans import CONTROLLER_ACTION, CONTROLLER_STATUS_TOPIC
from prb_net_ros.ros.introspection import message_class
from prb_net_ros.ros.nodes.subscription import topic_types
from prb_net_ros.ros.sending.spinner import DISCOVERY_S, Spinner

_RUNNING = (GoalStatus.STATUS_ACCEPTED, GoalStatus.STATUS_EXECUTING, GoalStatus.STATUS_CANCELING)
# A program whose first greeting was lost on the network is discovered by its next one, which
# Fast DDS sends 3 s later. Only then is it known that a controller is the only one.
_ALL_DISCOVERED_S = 3.5
# A controller that does not answer is asked this many times before its joints count as unknown.
_ASKS = 3
_ADVICE = "start the robot's driver, and check `ros2 control list_controllers` and ROS_DOMAIN_ID"


class Controller:
    """A trajectory controller by its full name, such as `/panda_arm_controller`."""

    def __init__(self, spinner: Spinner, name: str) -> None:
        self.name = name
        self.namespace = name.rpartition("/")[0]
        self.is_running_a_goal = False
        node = spinner.node
        node.create_subscription(
            GoalStatusArray,
            name + CONTROLLER_STATUS_TOPIC,
            self._on_status,
            qos_profile_action_status_default,
        )
        self._cancelling = node.create_client(
            CancelGoal, f"{name}{CONTROLLER_ACTION}/_action/cancel_goal"
        )

    def _on_status(self, message: GoalStatusArray) -> None:
        self.is_running_a_goal = any(goal.status in _RUNNING for goal in message.status_list)

    def cancel_every_goal(self) -> None:
        """Ask it to stop. A request without a goal's id and stamp means all goals."""
        if self._cancelling.service_is_ready():
            self._cancelling.call_async(CancelGoal.Request())


def _discovered(spinner: Spinner) -> list[str]:
    node = spinner.node
    topics = [topic for topic in topic_types(node) if topic.endswith(CONTROLLER_STATUS_TOPIC)]
    published = [topic for topic in topics if node.count_publishers(topic)]
    return sorted(topic.removesuffix(CONTROLLER_STATUS_TOPIC) for topic in published)


def _joints(spinner: Spinner, name: str) -> list[str] | None:
    """Return a controller's `joints` parameter; None if it does not tell."""
    request = GetParameters.Request(names=["joints"])
    for _ in range(_ASKS):
        response = spinner.call(GetParameters, f"{name}/get_parameters", request)
        if response is None:
            continue
        if not response.values:
            return None
        return list(response.values[0].string_array_value) or None
    return None


def _state(spinner: Spinner, name: str) -> str:
    """Return the state that the controller manager gives it; "active" if it cannot be asked."""
    namespace, _, own_name = name.rpartition("/")
    try:
        kind = message_class("controller_manager_msgs/srv/ListControllers")
    except MessageError:
        return "active"
    response = spinner.call(
        kind, f"{namespace}/controller_manager/list_controllers", kind.Request()
    )
    if response is None:
        return "active"
    states = {entry.name: entry.state for entry in response.controller}
    return str(states.get(own_name, "active"))


def _matches(name: str, wanted: str) -> bool:
    wanted = wanted.rstrip("/").removesuffix(CONTROLLER_ACTION)
    return name == wanted if wanted.startswith("/") else name.endswith(f"/{wanted}")


def _search(spinner: Spinner, joint_names: Sequence[str], wanted: str | None) -> list[str]:
    """Return the controllers with our joints, along with any whose joints are unknown."""
    namespace = spinner.node.get_namespace().rstrip("/") + "/"
    usual_name = f"{prefix_of(joint_names)}arm_controller"
    is_named_in_full = wanted is not None and wanted.startswith("/")
    asked: dict[str, list[str] | None] = {}

    def unasked() -> list[str]:
        names = [name for name in _discovered(spinner) if name not in asked]
        if wanted:
            return [name for name in names if _matches(name, wanted)]
        return [name for name in names if name.startswith(namespace)]

    def is_ours(name: str) -> bool:
        joints = asked[name]
        if joints is None:
            return bool(wanted) or _matches(name, usual_name)
        return sorted(joints) == sorted(joint_names)

    while spinner.wait_for(unasked, DISCOVERY_S):
        if not is_named_in_full:
            spinner.pause(_ALL_DISCOVERED_S - spinner.age_s)
        while names := unasked():
            asked[names[0]] = _joints(spinner, names[0])
        if any(map(is_ours, asked)):
            return [name for name, joints in asked.items() if joints is None or is_ours(name)]
        if wanted:
            break
    raise _not_found(spinner, joint_names, wanted, asked)


def _not_found(
    spinner: Spinner,
    joint_names: Sequence[str],
    wanted: str | None,
    asked: dict[str, list[str] | None],
) -> ControllerError:
    """Return the error that says what was found instead. `asked` has the controllers' joints."""
    found = [
        f"{name} has {', '.join(joints or ['unknown joints'])}" for name, joints in asked.items()
    ]
    if found:
        return ControllerError(
            f"no controller has exactly {joint_names[0]} to {joint_names[-1]}: {'; '.join(found)}"
        )
    called = f" called {wanted}" if wanted else ""
    if others := _discovered(spinner):
        return ControllerError(f"there is no controller{called} here, but {', '.join(others)}")
    return ControllerError(f"no trajectory controller{called} was found; {_ADVICE}")


def find_controller(spinner: Spinner, joint_names: Sequence[str], wanted: str | None) -> Controller:
    """Return the one active controller with these joints, or the one that is called `wanted`.

    Raises:
        ControllerError: There is none, it is inactive, or there are several.
    """
    states = {name: _state(spinner, name) for name in _search(spinner, joint_names, wanted)}
    active = [name for name, state in states.items() if state == "active"]
    if not active:
        name, state = next(iter(states.items()))
        raise ControllerError(
            f"{name} is {state}; run `ros2 control set_controller_state "
            f"{name.rpartition('/')[2]} active`"
        )
    if len(active) > 1:
        raise ControllerError(f"{' and '.join(active)} may have these joints; give --controller")
    return Controller(spinner, active[0])
