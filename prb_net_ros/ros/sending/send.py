"""Sending a goal: find the controller, check the arm, ask, check again and run."""

import signal
import sys
from collections.abc import Sequence

from rclpy.node import Node
from trajectory_msgs.msg import JointTrajectory

from prb_net_ros.errors import ControllerError, PlanError
from prb_net_ros.geometry.arm import prefix_of, unknown_arm_warning
from prb_net_ros.messages.goals import Goal, read_tolerances
from prb_net_ros.parameter_files import PREDICTOR
from prb_net_ros.ros.introspection import message_class
from prb_net_ros.ros.process import ros
from prb_net_ros.ros.sending import routes
from prb_net_ros.ros.sending.controller import find_controller
from prb_net_ros.ros.sending.execution import Execution
from prb_net_ros.ros.sending.joint_watch import JointWatch
from prb_net_ros.ros.sending.shown_plan import ShownPlan
from prb_net_ros.ros.sending.spinner import Spinner
from prb_net_ros.ros.wire.preview import joint_trajectory
from prb_net_ros.safety.departure import Departure, prepare_departure
from prb_net_ros.safety.rig_limits import choose_arm_to_move
from prb_net_ros.settings import Rig


class _Sender:
    """Everything that is needed to run one goal. Without `goal`, it is the one shown in RViz."""

    def __init__(
        self, spinner: Spinner, goal: Goal | None, rig: Rig, controller_name: str | None, asks: bool
    ) -> None:
        self._spinner = spinner
        self._asks = asks
        self._shown: ShownPlan | None = None
        # Made first, so that the predictor has discovered it by the time that it is used.
        self._announcer = spinner.node.create_publisher(
            JointTrajectory, f"{PREDICTOR}/plan/announced", 1
        )
        if goal is None:
            self._shown = ShownPlan(spinner)
            goal = self._shown.take(rig, may_wait=asks)
        self._goal = goal
        prefix = prefix_of(goal.joint_names)
        self._arm = choose_arm_to_move(rig, prefix)
        self._arm_warning = unknown_arm_warning(rig.robot_arm, prefix)
        tolerances = read_tolerances(goal.other)

        controller = find_controller(spinner, goal.joint_names, controller_name)
        self._controller = controller
        self._route: routes.Route
        if self._shown is None:
            self._route = routes.ThroughController(spinner, controller, tolerances)
        else:
            self._route = routes.ThroughMoveIt(spinner, controller)
        self._joints = JointWatch(spinner, goal.joint_names, controller.namespace, rig.robot_topic)

    def _check(self) -> Departure:
        departure = prepare_departure(self._goal.plan, self._arm, self._joints.watch())
        # Checking a long goal takes a while, and news may have come meanwhile.
        self._spinner.pause(0.05)
        if self._controller.is_running_a_goal:
            raise ControllerError(f"the arm is moving: {self._controller.name} runs another goal")
        if self._shown is not None:
            self._shown.require_unchanged()
        return departure

    def _describe(self, departure: Departure) -> None:
        print(f"{self._controller.name} will move the arm for {departure.plan.times_s[-1]:.2f} s:")
        for name, reach_rad in zip(self._goal.joint_names, departure.reach_rad, strict=True):
            print(f"  {name} by up to {reach_rad:.3f} rad")
        sys.stdout.flush()
        node_warning = self._shown.warning if self._shown else None
        for warning in filter(None, [*departure.warnings, self._arm_warning, node_warning]):
            print(f"prb-net: WARNING: {warning}", file=sys.stderr)

    def approved_trajectory(self) -> JointTrajectory:
        """Return the trajectory, once it has been checked and the user has agreed."""
        departure = self._check()
        self._describe(departure)
        if self._shown is None:
            self._announcer.publish(joint_trajectory(self._goal.plan, self._goal.joint_names))
        if self._asks:
            self._spinner.confirm("Move the arm?")
            departure = self._check()
        return joint_trajectory(departure.plan, self._goal.joint_names)

    def run(self, trajectory: JointTrajectory) -> None:
        """Move the arm."""
        Execution(self._spinner, self._route, self._controller, self._joints).run(trajectory)


def send_goal(
    goal: Goal | None,
    rig: Rig,
    controller_name: str | None,
    is_confirmed: bool,
    ros_arguments: Sequence[str],
) -> None:
    """Run a goal, or else the retimed plan that RViz shows. Return only if it has succeeded."""
    # A missing package should be named before any waiting.
    message_class(routes.CONTROLLER_ACTION_TYPE if goal else routes.MOVEIT_ACTION_TYPE)
    with ros(ros_arguments) as stop:
        # A terminal that closes, or Ctrl-\, must stop the arm as Ctrl-C does.
        for number in (signal.SIGHUP, signal.SIGQUIT):
            signal.signal(number, lambda *_: stop.set())
        spinner = Spinner(Node("prb_net_send"), stop)
        try:
            sender = _Sender(spinner, goal, rig, controller_name, asks=not is_confirmed)
            trajectory = sender.approved_trajectory()
        except (ControllerError, PlanError) as error:
            raise ControllerError(f"nothing was sent: {error}") from error
        sender.run(trajectory)
        print("the goal succeeded")
