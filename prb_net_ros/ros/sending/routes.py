"""The two ways to run a trajectory: on the controller itself, or through MoveIt."""

import uuid
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

from action_msgs.srv import CancelGoal
from builtin_interfaces.msg import Duration
from rclpy.action import ActionClient
from std_msgs.msg import String
from trajectory_msgs.msg import JointTrajectory

from prb_net_ros.common.errors import ControllerError
from prb_net_ros.messages.goals import Tolerances
from prb_net_ros.messages.plans import CONTROLLER_ACTION, CONTROLLER_ACTION_TYPE
from prb_net_ros.ros.introspection import message_class
from prb_net_ros.ros.live_arm.controller import Controller
from prb_net_ros.ros.live_arm.search import require_one_server
from prb_net_ros.ros.live_arm.spinner import DISCOVERY_S, Spinner

MOVEIT_ACTION_TYPE = "moveit_msgs/action/ExecuteTrajectory"
_CONTROLLER_ERRORS = {
    -1: "the goal is invalid",
    -2: "the joints are invalid",
    -3: "its stamp is in the past",
    -4: "the arm left the path's tolerance",
    -5: "the arm missed the goal's tolerance",
}
_MOVEIT_SUCCESS = 1
_MOVEIT_ERRORS = {
    -4: "MoveIt or the controller gave it up; move_group's log says why",
    -6: "it took longer than MoveIt allows",
    -7: "it was stopped",
}


class Route(ABC):
    """An action that runs a trajectory. `name` is its server's, for messages."""

    # Whether the server sends feedback all the time, so that silence means that it has died.
    has_steady_feedback = False
    # How long after its acceptance a goal may begin.
    latest_start_s = 0.5

    def __init__(self, spinner: Spinner, type_name: str, action: str, name: str) -> None:
        self.name = name
        self._kind = message_class(type_name)
        self.client = ActionClient(spinner.node, self._kind, action)
        if not spinner.wait_for(self.client.server_is_ready, DISCOVERY_S):
            raise ControllerError(f"the action {action} was not found; is {name} running?")
        self._node = spinner.node
        self._status_topic = f"{action}/_action/status"

    def require_one_server(self) -> None:
        """Raise `ControllerError` if a goal would reach several."""
        require_one_server(self.name, self._node.count_publishers(self._status_topic))

    @abstractmethod
    def goal(self, trajectory: JointTrajectory, tolerances: Tolerances) -> Any:
        """Return the action's goal."""

    @abstractmethod
    def failure(self, result: Any) -> str | None:
        """Return the error in the action's result, if there is one."""

    @abstractmethod
    def halt(self) -> None:
        """Ask for the arm to stop, by other means than cancelling our own goal."""


class ThroughController(Route):
    """The controller's `follow_joint_trajectory`."""

    has_steady_feedback = True

    def __init__(self, spinner: Spinner, controller: Controller) -> None:
        action = controller.name + CONTROLLER_ACTION
        super().__init__(spinner, CONTROLLER_ACTION_TYPE, action, controller.name)
        self._cancelling = spinner.node.create_client(CancelGoal, f"{action}/_action/cancel_goal")
        self._require_cancelling(spinner)

    def _require_cancelling(self, spinner: Spinner) -> None:
        """Cancel a goal that does not exist, to know that a true cancel would arrive at once."""
        request = CancelGoal.Request()
        request.goal_info.goal_id.uuid = list(uuid.uuid4().bytes)
        spinner.wait_for(self._cancelling.service_is_ready, DISCOVERY_S)
        if spinner.ask(self._cancelling, request, DISCOVERY_S) is None:
            raise ControllerError(f"{self.name} does not answer, so a goal could not be stopped")

    def goal(self, trajectory: JointTrajectory, tolerances: Tolerances) -> Any:
        """See `Route`."""
        kind = message_class("control_msgs/msg/JointTolerance")

        def messages(entries: list[Mapping[str, Any]]) -> list[Any]:
            return [kind(**entry) for entry in entries]

        seconds, nanoseconds = divmod(round(1e9 * tolerances.goal_time_s), 10**9)
        return self._kind.Goal(
            trajectory=trajectory,
            path_tolerance=messages(tolerances.path),
            goal_tolerance=messages(tolerances.goal),
            goal_time_tolerance=Duration(sec=seconds, nanosec=nanoseconds),
        )

    def failure(self, result: Any) -> str | None:
        """See `Route`."""
        if result.error_code == 0:
            return None
        known = _CONTROLLER_ERRORS.get(result.error_code, f"error {result.error_code}")
        return str(result.error_string or known)

    def halt(self) -> None:
        """Cancel every goal. That is what a request without a goal's id and stamp means."""
        if self._cancelling.service_is_ready():
            self._cancelling.call_async(CancelGoal.Request())


class ThroughMoveIt(Route):
    """MoveIt's `execute_trajectory`, which keeps its start check, its Stop and its time limit."""

    # move_group first waits for a fresh joint state, to check the start.
    latest_start_s = 2.0

    def __init__(self, spinner: Spinner, direct: ThroughController) -> None:
        self._direct = direct
        self._events = spinner.node.create_publisher(String, "trajectory_execution_event", 1)
        super().__init__(spinner, MOVEIT_ACTION_TYPE, "execute_trajectory", "move_group")

    def goal(self, trajectory: JointTrajectory, tolerances: Tolerances) -> Any:
        """Return the goal. MoveIt takes no tolerances, and a shown plan has none."""
        goal = self._kind.Goal()
        goal.trajectory.joint_trajectory = trajectory
        return goal

    def failure(self, result: Any) -> str | None:
        """See `Route`."""
        code = result.error_code.val
        if code == _MOVEIT_SUCCESS:
            return None
        return _MOVEIT_ERRORS.get(code, f"MoveIt's error {code}")

    def halt(self) -> None:
        """Do what RViz's Stop does, since move_group runs a cancelled goal to its end."""
        self._events.publish(String(data="stop"))
        # The controller would run on if move_group had died.
        self._direct.halt()
