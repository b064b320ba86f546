"""Sending a goal: find the arm, check it, ask, check again, run, and check what happened."""

import signal
import sys
import time
from collections.abc import Sequence

from rclpy.node import Node
from trajectory_msgs.msg import JointTrajectory

from prb_net_ros.arm.known_arms import unknown_arm_warning
from prb_net_ros.common.errors import ControllerError, PlanError
from prb_net_ros.messages.goals import Goal, read_tolerances
from prb_net_ros.messages.plans import CONTROLLER_ACTION_TYPE
from prb_net_ros.planning.safety.departure import Departure, prepare_departure
from prb_net_ros.planning.safety.rig_limits import choose_arm_to_move
from prb_net_ros.planning.safety.tracking import TrackingMonitor
from prb_net_ros.ros.introspection import message_class
from prb_net_ros.ros.live_arm.search import ArmSearch
from prb_net_ros.ros.live_arm.spinner import Spinner
from prb_net_ros.ros.process import ros
from prb_net_ros.ros.sending import aftermath, routes
from prb_net_ros.ros.sending.execution import Execution, NotFollowingError
from prb_net_ros.ros.sending.shown_plan import ShownPlan
from prb_net_ros.ros.wire.preview import joint_trajectory
from prb_net_ros.settings import Rig
from prb_net_ros.settings.parameter_files import PREDICTOR

# After its goal, an arm that the rod still shakes gets this long to show its mean pose.
_ARRIVAL_S = 2.0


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
        prefix = rig.arm.prefix_of(goal.joint_names)
        # A contradiction should be named before any waiting.
        choose_arm_to_move(rig, prefix)
        self._arm_warning = unknown_arm_warning(rig.robot_arm, prefix)
        tolerances = read_tolerances(goal.other, goal.joint_names)

        self._arm = ArmSearch(spinner, rig, controller_name).arm_to_command(goal.joint_names)
        assert self._arm.controller is not None
        self._controller = self._arm.controller
        self._direct = routes.ThroughController(spinner, self._controller)
        self._tolerances = tolerances
        self._route: routes.Route = self._direct
        if self._shown is not None:
            self._route = routes.ThroughMoveIt(spinner, self._direct)

    def _require_a_faithful_controller(self) -> None:
        """Refuse a controller that would run the goal otherwise than it was checked."""
        name = self._controller.name
        if not self._controller.parameters.interpolates:
            raise ControllerError(
                f"{name} has interpolation_method: none, so its setpoint would jump from point to "
                "point. Set that to splines"
            )
        speed_scale = self._arm.reading().speed_scale
        if speed_scale > 1:
            raise ControllerError(
                f"{name} scales the speed by {speed_scale:g}, and the limits are checked for 1"
            )

    def _check(self) -> Departure:
        self._require_a_faithful_controller()
        state = self._arm.watch()
        departure = prepare_departure(self._goal.plan, state, self._shown is not None)
        # Checking a long goal takes a while, and news may have come meanwhile.
        self._spinner.pause(0.05)
        self._direct.require_one_server()
        self._route.require_one_server()
        if self._controller.is_running_a_goal:
            raise ControllerError(f"the arm is moving: {self._controller.name} runs another goal")
        if self._shown is not None:
            self._shown.require_unchanged()
        return departure

    def _describe(self, departure: Departure) -> None:
        print(f"{self._controller.name} will move the arm for {departure.plan.times_s[-1]:.2f} s:")
        for name, reach_rad in zip(self._goal.joint_names, departure.reach_rad, strict=True):
            print(f"  {name} by up to {reach_rad:.3f} rad")
        for note in departure.notes:
            print(note)
        sys.stdout.flush()
        warnings = [*departure.warnings, self._arm_warning]
        if (speed_scale := self._arm.reading().speed_scale) < 1:
            warnings.append(
                f"the controller runs at {speed_scale:.0%} of the goal's speed, so it takes "
                "longer, and a retimed move will not leave the rod at rest"
            )
        if self._shown is not None:
            warnings.append(self._shown.state.preview_warning)
        for warning in filter(None, warnings):
            print(f"prb-net: WARNING: {warning}", file=sys.stderr)

    def approved_departure(self) -> Departure:
        """Return the goal as it will be sent, once it has been checked and the user has agreed."""
        departure = self._check()
        self._describe(departure)
        if self._shown is None:
            self._announcer.publish(joint_trajectory(departure.plan, self._goal.joint_names))
        if self._asks:
            self._spinner.confirm("Move the arm?")
            departure = self._check()
        return departure

    def _require_arrival(self, monitor: TrackingMonitor) -> None:
        end_s = time.monotonic() + _ARRIVAL_S
        fault = monitor.end_fault(self._arm.reading().joints_rad)
        while fault and time.monotonic() < end_s:
            fault = monitor.end_fault(self._arm.watch().joints_rad)
        if fault:
            raise NotFollowingError(fault)

    def run(self, departure: Departure) -> None:
        """Move the arm. Raises `ControllerError` unless it has followed the goal to its end."""
        plan = departure.plan
        trajectory = joint_trajectory(plan, self._goal.joint_names)
        goal = self._route.goal(trajectory, self._tolerances)
        start_rad = self._arm.reading().joints_rad
        monitor = TrackingMonitor(
            plan, self._arm.compliance(), start_rad, self._route.latest_start_s
        )
        execution = Execution(self._arm, self._route)
        try:
            execution.run(goal, float(plan.times_s[-1]), monitor)
            self._require_arrival(monitor)
        except BaseException as error:
            if execution.was_accepted:
                aftermath.secure(self._arm, self._direct, isinstance(error, NotFollowingError))
            raise


def send_goal(
    goal: Goal | None,
    rig: Rig,
    controller_name: str | None,
    is_confirmed: bool,
    ros_arguments: Sequence[str],
) -> None:
    """Run a goal, or else the retimed plan that RViz shows. Return only if it has succeeded."""
    # A missing package should be named before any waiting.
    message_class(CONTROLLER_ACTION_TYPE)
    if goal is None:
        message_class(routes.MOVEIT_ACTION_TYPE)
    with ros(ros_arguments) as stop:
        # A terminal that closes, or Ctrl-\, must stop the arm as Ctrl-C does.
        for number in (signal.SIGHUP, signal.SIGQUIT):
            signal.signal(number, lambda *_: stop.set())
        spinner = Spinner(Node("prb_net_send"), stop)
        try:
            sender = _Sender(spinner, goal, rig, controller_name, asks=not is_confirmed)
            departure = sender.approved_departure()
        except (ControllerError, PlanError) as error:
            raise ControllerError(f"nothing was sent: {error}") from error
        sender.run(departure)
        print("the goal succeeded")
