"""The simulated trajectory controller's action, topics and parameters."""

from typing import Any, NamedTuple

import numpy as np
from builtin_interfaces.msg import Duration, Time
from rcl_interfaces.msg import ParameterDescriptor
from rclpy.action import ActionServer, CancelResponse, GoalResponse
from rclpy.node import Node
from rclpy.task import Future
from trajectory_msgs.msg import JointTrajectory, JointTrajectoryPoint

from prb_net_ros.common.errors import PlanError
from prb_net_ros.compliance.gains import Gains
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.messages import plans
from prb_net_ros.ros.introspection import message_class
from prb_net_ros.ros.nodes.subscription import quiet_publisher
from prb_net_ros.ros.wire.fields import NS_PER_S
from prb_net_ros.sim.controller import Ending, Limits, read_waypoints
from prb_net_ros.sim.lab import JointReading, SimulatedLab

NAME = "panda_arm_controller"
_INVALID_GOAL = -1
_ERROR_TEXTS = {
    Ending.SUCCEEDED: "",
    Ending.PATH_TOLERANCE_VIOLATED: "the arm left the path's tolerance",
    Ending.GOAL_TOLERANCE_VIOLATED: "the arm missed the goal's tolerance",
}


class _Goal(NamedTuple):
    """A running goal. `result` completes its action."""

    handle: Any
    result: Future


def _tolerances_rad(entries: Any, joint_names: list[str]) -> Array:
    by_name = {entry.name: entry.position for entry in entries if entry.position > 0}
    return np.array([by_name.get(name, np.inf) for name in joint_names])


class ControllerNode(Node):
    """The controller of `lab`. With `gains` it commands effort, and otherwise position.

    Attributes:
        origin_ns: The ROS time at which the lab's own time is 0.
    """

    def __init__(self, lab: SimulatedLab, gains: Gains | None) -> None:
        super().__init__(NAME)
        self.origin_ns = 0
        self._lab = lab
        self._joint_names = lab.kind.joint_names()
        self._goal: _Goal | None = None
        self._action = message_class(plans.CONTROLLER_ACTION_TYPE)
        self._state_class = message_class(plans.CONTROLLER_STATE_TYPE)
        self._declare_parameters(gains)
        self._states = quiet_publisher(self, self._state_class, "~/controller_state", 10)
        self.create_subscription(JointTrajectory, "~/joint_trajectory", self._on_trajectory, 10)
        self._server = ActionServer(
            self,
            self._action,
            f"~{plans.CONTROLLER_ACTION}",
            self._execute,
            goal_callback=self.judge,
            cancel_callback=lambda _: CancelResponse.ACCEPT,
        )

    def _tell(self, name: str, value: Any) -> None:
        """Declare a parameter that only reports. Setting it would not change the simulation."""
        descriptor = ParameterDescriptor(read_only=True)
        self.declare_parameter(name, value, descriptor, ignore_override=True)

    def _declare_parameters(self, gains: Gains | None) -> None:
        self._tell("joints", self._joint_names)
        self._tell("command_interfaces", ["effort" if gains else "position"])
        self._tell("state_interfaces", ["position", "velocity"])
        self._tell("interpolation_method", "splines")
        if gains is None:
            return
        for kind, values in zip(plans.CONTROLLER_GAINS, gains, strict=True):
            for name, value in zip(self._joint_names, values, strict=True):
                self._tell(f"gains.{name}.{kind}", value)

    def _now_s(self) -> float:
        return self.origin_ns / NS_PER_S + self._lab.time_s

    def _is_valid(self, trajectory: JointTrajectory) -> bool:
        try:
            read_waypoints(trajectory, self._joint_names, self._now_s())
        except PlanError as error:
            self.get_logger().error(f"a trajectory is rejected: {error}")
            return False
        return True

    def judge(self, goal: Any) -> GoalResponse:
        """Accept or reject an action's goal."""
        if self._is_valid(goal.trajectory):
            return GoalResponse.ACCEPT
        return GoalResponse.REJECT

    def _start(self, trajectory: JointTrajectory, limits: Limits) -> None:
        start_s = None
        if stamp_s := plans.seconds(trajectory.header.stamp):
            start_s = stamp_s - self.origin_ns / NS_PER_S
        # It was valid on arrival, even if it has ended since.
        self._lab.run(read_waypoints(trajectory, self._joint_names, now_s=0.0), start_s, limits)

    def _on_trajectory(self, trajectory: JointTrajectory) -> None:
        if self._is_valid(trajectory):
            self._start(trajectory, Limits())

    async def _execute(self, handle: Any) -> Any:
        if self._goal is not None:
            self._goal.handle.abort()
            self._complete(_INVALID_GOAL, "another goal replaced it")
        request = handle.request
        limits = Limits(
            path_rad=_tolerances_rad(request.path_tolerance, self._joint_names),
            goal_rad=_tolerances_rad(request.goal_tolerance, self._joint_names),
            late_s=plans.seconds(request.goal_time_tolerance) or np.inf,
        )
        self._start(request.trajectory, limits)
        goal = _Goal(handle, Future())
        self._goal = goal
        return await goal.result

    def _complete(self, error_code: int, text: str) -> None:
        assert self._goal is not None
        self._goal.result.set_result(self._action.Result(error_code=error_code, error_string=text))
        self._goal = None

    def heed_cancel(self) -> None:
        """End a goal whose cancellation has been asked for."""
        if self._goal is not None and self._goal.handle.is_cancel_requested:
            self._lab.cancel()
            self._goal.handle.canceled()
            self._complete(0, "")

    def report(self, ending: Ending) -> None:
        """End the goal, if there is one, as the controller has ended its trajectory."""
        if self._goal is None:
            return
        if ending is Ending.SUCCEEDED:
            self._goal.handle.succeed()
        else:
            self._goal.handle.abort()
        self._complete(ending.value, _ERROR_TEXTS[ending])

    def publish_state(self, stamp: Time, reading: JointReading, with_feedback: bool) -> None:
        """Publish the reference beside the measured joints, also as the goal's feedback."""
        controller = self._lab.controller
        seconds, nanoseconds = divmod(round(max(controller.progress_s, 0) * NS_PER_S), NS_PER_S)
        reference = JointTrajectoryPoint(
            positions=controller.reference_rad.tolist(),
            velocities=controller.reference_rad_s.tolist(),
            time_from_start=Duration(sec=seconds, nanosec=nanoseconds),
        )
        measured = JointTrajectoryPoint(
            positions=reading.angles_rad.tolist(), velocities=reading.rates_rad_s.tolist()
        )
        error_rad = controller.reference_rad - reading.angles_rad
        error = JointTrajectoryPoint(positions=error_rad.tolist())
        state = self._state_class(
            joint_names=self._joint_names, reference=reference, feedback=measured, error=error
        )
        state.header.stamp = stamp
        # Humble's message has no such field.
        if hasattr(state, "speed_scaling_factor"):
            state.speed_scaling_factor = 1.0
        self._states.publish(state)
        if with_feedback and self._goal is not None:
            feedback = self._action.Feedback(
                joint_names=self._joint_names, desired=reference, actual=measured, error=error
            )
            feedback.header.stamp = stamp
            self._goal.handle.publish_feedback(feedback)
