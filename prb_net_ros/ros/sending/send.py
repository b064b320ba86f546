"""Sending a goal: find the arm, check, ask, check again, run, and check what happened."""

import signal
import time
from collections.abc import Sequence
from typing import NamedTuple

from rclpy.node import Node

from prb_net_ros.arm.known_arms import unknown_arm_warning
from prb_net_ros.common.errors import ControllerError, FileError, PlanError, SceneError
from prb_net_ros.messages.goals import Goal, read_tolerances
from prb_net_ros.messages.plans import CONTROLLER_ACTION_TYPE
from prb_net_ros.network.model import Model
from prb_net_ros.planning.clearance.scene import Scene
from prb_net_ros.planning.safety.departure import Departure, prepare_departure
from prb_net_ros.planning.safety.rig_limits import choose_arm_to_move
from prb_net_ros.planning.safety.tracking import TrackingMonitor
from prb_net_ros.ros import planning_scene
from prb_net_ros.ros.introspection import message_class
from prb_net_ros.ros.live_arm.search import ArmSearch
from prb_net_ros.ros.live_arm.spinner import Spinner
from prb_net_ros.ros.nodes.scene_source import SceneOrigin, SceneSource
from prb_net_ros.ros.nodes.subscription import AutoSubscription
from prb_net_ros.ros.nodes.verdict import CLEAR, CONTACT
from prb_net_ros.ros.process import ros
from prb_net_ros.ros.sending import aftermath, routes
from prb_net_ros.ros.sending.execution import Execution, NotFollowingError
from prb_net_ros.ros.sending.predictor_link import PredictorLink
from prb_net_ros.ros.sending.review import Review, warn
from prb_net_ros.ros.sending.shown_plan import ShownPlan
from prb_net_ros.ros.wire.preview import joint_trajectory
from prb_net_ros.settings import Settings

# After its goal, an arm that the rod still shakes gets this long to show its mean pose.
_ARRIVAL_S = 2.0


class Order(NamedTuple):
    """What the user has told `send`.

    Attributes:
        goal: None stands for the retimed plan that RViz shows.
        settings: The rig, and the scene's file and floor.
        model: Of the rod, if the user has named one.
        uses_moveits_scene: Whether move_group is asked for the scene.
        controller_name: None for the one that has the goal's joints.
        asks: Whether the user is asked before the arm moves.
    """

    goal: Goal | None
    settings: Settings
    model: Model | None
    uses_moveits_scene: bool
    controller_name: str | None
    asks: bool


class _Sender:
    """Everything that is needed to run one goal."""

    def __init__(self, spinner: Spinner, order: Order) -> None:
        self._spinner = spinner
        self._order = order
        rig = order.settings
        goal = order.goal
        # Made first, so that the predictor has discovered it by the time that it is used.
        self._predictor = PredictorLink(spinner)
        self._shown: ShownPlan | None = None
        if goal is None:
            self._shown = ShownPlan(spinner, self._predictor)
            goal = self._shown.take(rig, may_wait=order.asks)
        self._goal = goal
        prefix = rig.arm.prefix_of(goal.joint_names)
        self._prefix = prefix
        self._scenes = SceneSource()
        # A contradiction or a bad scene should be named before any waiting.
        choose_arm_to_move(rig, prefix)
        self._scene()
        self._arm_warning = unknown_arm_warning(rig.robot_arm, prefix)
        tolerances = read_tolerances(goal.other, goal.joint_names)

        self._arm = ArmSearch(spinner, rig, order.controller_name).arm_to_command(goal.joint_names)
        assert self._arm.controller is not None
        self._controller = self._arm.controller
        self._direct = routes.ThroughController(spinner, self._controller)
        self._tolerances = tolerances
        self._route: routes.Route = self._direct
        if self._shown is not None:
            self._route = routes.ThroughMoveIt(spinner, self._direct)

    def _scene(self) -> Scene:
        """Return the scene as it is now."""
        service = ""
        if self._order.uses_moveits_scene:
            service = AutoSubscription.resolve(self._spinner.node, planning_scene.SERVICE)
        origin = SceneOrigin(self._order.settings, service, f"{self._prefix}link0")
        return self._scenes.scene(origin, 0.0)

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
        warnings = [*departure.warnings, self._arm_warning]
        if (speed_scale := self._arm.reading().speed_scale) < 1:
            warnings.append(
                f"the controller runs at {speed_scale:.0%} of the goal's speed, so it takes "
                "longer, and a retimed move will not leave the rod at rest"
            )
        for warning in filter(None, warnings):
            warn(warning)

    def _show_verdict(self, review: Review, goal: Goal) -> None:
        if self._shown is None:
            review.show_verdict(self._predictor.announce(goal), may_overrule=self._order.asks)
            return
        verdict = self._predictor.verdict_on_shown(self._goal)
        if verdict.verdict == CONTACT:
            # No retimed plan that touches is shown, so it is the original timing that does.
            verdict = verdict._replace(verdict=CLEAR)
        review.show_verdict(verdict, may_overrule=False)
        if self._predictor.state.preview_warning:
            warn(self._predictor.state.preview_warning)

    def approved_departure(self) -> Departure:
        """Return the goal as it will be sent, once it has been checked and the user has agreed."""
        departure = self._check()
        self._describe(departure)
        goal = Goal(departure.plan, self._goal.joint_names, {})
        settings = self._controller.with_gains(self._order.settings, self._prefix)
        review = Review(goal, settings, self._order.model, self._scene)
        review.show_own_check()
        self._show_verdict(review, goal)
        if self._order.asks:
            self._spinner.confirm("Move the arm?")
            # A shown plan is taken down when its scene changes, which `_check` notices.
            review.require_still_valid(None if self._shown else self._predictor.announce(goal))
        # The checks and the answer have taken a while.
        return self._check()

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


def send_goal(order: Order, ros_arguments: Sequence[str]) -> None:
    """Run a goal, or else the retimed plan that RViz shows. Return only if it has succeeded."""
    # A missing package should be named before any waiting.
    message_class(CONTROLLER_ACTION_TYPE)
    if order.goal is None:
        message_class(routes.MOVEIT_ACTION_TYPE)
    if order.uses_moveits_scene:
        message_class(planning_scene.SERVICE_TYPE)
    with ros(ros_arguments) as stop:
        # A terminal that closes, or Ctrl-\, must stop the arm as Ctrl-C does.
        for number in (signal.SIGHUP, signal.SIGQUIT):
            signal.signal(number, lambda *_: stop.set())
        spinner = Spinner(Node("prb_net_send"), stop)
        try:
            sender = _Sender(spinner, order)
            departure = sender.approved_departure()
        except (ControllerError, FileError, PlanError, SceneError) as error:
            raise ControllerError(f"nothing was sent: {error}") from error
        sender.run(departure)
        print("the goal succeeded")
