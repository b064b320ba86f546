"""The one sender: it finds the arm, checks that a goal may start, runs it and sees how it ends."""

import signal
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

from rclpy.node import Node

from prb_net_ros.arm.plan import JointPlan
from prb_net_ros.common.errors import ControllerError, FileError, PlanError, SceneError
from prb_net_ros.messages.goals import Tolerances
from prb_net_ros.messages.plans import CONTROLLER_ACTION_TYPE
from prb_net_ros.network.model import Model
from prb_net_ros.planning.clearance.scene import Scene
from prb_net_ros.planning.safety.arm_state import ArmState
from prb_net_ros.planning.safety.departure import Departure, prepare_departure
from prb_net_ros.planning.safety.rig_limits import choose_arm_to_move
from prb_net_ros.planning.safety.tracking import TrackingMonitor
from prb_net_ros.ros import planning_scene
from prb_net_ros.ros.introspection import message_class
from prb_net_ros.ros.live_arm.search import ArmSearch
from prb_net_ros.ros.live_arm.spinner import Spinner
from prb_net_ros.ros.nodes.scene_source import SceneOrigin, SceneSource
from prb_net_ros.ros.nodes.subscription import AutoSubscription
from prb_net_ros.ros.process import ros
from prb_net_ros.ros.sending import aftermath, routes
from prb_net_ros.ros.sending.execution import PAUSED, Execution, NotFollowingError
from prb_net_ros.ros.wire.fields import NS_PER_S
from prb_net_ros.ros.wire.preview import joint_trajectory
from prb_net_ros.settings import Settings

# After its goal, an arm that the rod still shakes gets this long to show its mean pose.
_ARRIVAL_S = 2.0
# A robot's measured speed scale counts as 1 from here on.
FULL_SPEED = 0.995


class Order(NamedTuple):
    """What the user has told `send` or `calm`.

    Attributes:
        settings: The rig, and the scene's file and floor.
        model: Of the rod, if the user has named one.
        uses_moveits_scene: Whether move_group is asked for the scene.
        controller_name: None for the one that has the goal's joints.
        asks: Whether the user is asked before the arm moves.
    """

    settings: Settings
    model: Model | None
    uses_moveits_scene: bool
    controller_name: str | None
    asks: bool


def with_published_arm(spinner: Spinner, order: Order) -> Order:
    """Return the order with the URDF that is published, unless it names its arm."""
    search = ArmSearch(spinner, order.settings)
    settings = search.described(order.settings)
    search.close()
    return order._replace(settings=settings)


class Sender:
    """Everything that is needed to run goals for these joints on their arm.

    Attributes:
        joint_prefix: Of the joints' names.
        arm: The running arm, which has a controller.
        settings: The order's, with the controller's gains in place of those that are not given.
    """

    def __init__(
        self, spinner: Spinner, order: Order, joint_names: list[str], through_moveit: bool = False
    ) -> None:
        self._spinner = spinner
        self._order = order
        self._joint_names = joint_names
        self._through_moveit = through_moveit
        rig = order.settings
        self.joint_prefix = rig.arm.prefix_of(joint_names)
        self._scenes = SceneSource()
        # A contradiction or a bad scene should be named before any waiting.
        choose_arm_to_move(rig, self.joint_prefix)
        self.scene()

        self.arm = ArmSearch(spinner, rig, order.controller_name).arm_to_command(joint_names)
        assert self.arm.controller is not None
        self._controller = self.arm.controller
        self.controller_name = self._controller.name
        self.settings = self._controller.with_gains(rig, self.joint_prefix)
        self._direct = routes.ThroughController(spinner, self._controller)
        self._route: routes.Route = self._direct
        if through_moveit:
            self._route = routes.ThroughMoveIt(spinner, self._direct)

    def scene(self) -> Scene:
        """Return the scene as it is now."""
        service = ""
        if self._order.uses_moveits_scene:
            service = AutoSubscription.resolve(self._spinner.node, planning_scene.SERVICE)
        settings = self._order.settings
        origin = SceneOrigin(settings, service, settings.arm.root_frame(self.joint_prefix))
        return self._scenes.scene(origin, 0.0)

    def _require_a_faithful_controller(self) -> None:
        """Refuse a controller that would run the goal otherwise than it was checked."""
        name = self._controller.name
        if not self._controller.parameters.interpolates:
            raise ControllerError(
                f"{name} has interpolation_method: none, so its setpoint would jump from point to "
                "point. Set that to splines"
            )
        speed_scale = self.arm.reading().speed_scale
        if speed_scale <= 0:
            raise ControllerError(PAUSED)
        if speed_scale > 1:
            raise ControllerError(
                f"{name} scales the speed by {speed_scale:g}, and the limits are checked for 1"
            )

    def watch(self) -> ArmState:
        """Return the arm as it is now, under a controller that runs goals as they are checked."""
        self._require_a_faithful_controller()
        return self.arm.watch()

    def departure(self, plan: JointPlan, state: ArmState) -> Departure:
        """Return a goal as it will be sent, or raise unless it may start from that state."""
        departure = prepare_departure(plan, state, self._through_moveit)
        # Checking a long goal takes a while, and news may have come meanwhile.
        self._spinner.pause(0.05)
        self._direct.require_one_server()
        self._route.require_one_server()
        if self._controller.is_running_a_goal:
            raise ControllerError(f"the arm is moving: {self._controller.name} runs another goal")
        return departure

    def _require_arrival(self, monitor: TrackingMonitor) -> None:
        end_s = time.monotonic() + _ARRIVAL_S
        fault = monitor.end_fault(self.arm.reading().joints_rad)
        while fault and time.monotonic() < end_s:
            fault = monitor.end_fault(self.arm.watch().joints_rad)
        if fault:
            raise NotFollowingError(fault)

    def run(self, departure: Departure, tolerances: Tolerances, stamp_ns: int = 0) -> None:
        """Move the arm. Raises `ControllerError` unless it has followed the goal to its end.

        A goal's times count from `stamp_ns` on the controller's clock, or else from its arrival.
        """
        plan = departure.plan
        trajectory = joint_trajectory(plan, self._joint_names)
        stamp = trajectory.header.stamp
        stamp.sec, stamp.nanosec = divmod(stamp_ns, NS_PER_S)
        goal = self._route.goal(trajectory, tolerances)
        start_rad = self.arm.reading().joints_rad
        monitor = TrackingMonitor(
            plan, self.arm.compliance(), start_rad, self._route.latest_start_s
        )
        execution = Execution(self.arm, self._route)
        try:
            execution.run(goal, float(plan.times_s[-1]), monitor)
            self._require_arrival(monitor)
        except BaseException as error:
            if execution.was_accepted:
                aftermath.secure(self.arm, self._direct, isinstance(error, NotFollowingError))
            raise


@contextmanager
def sending(node_name: str, order: Order, ros_arguments: Sequence[str]) -> Iterator[Spinner]:
    """Yield the node of a command that moves the arm."""
    # A missing package should be named before any waiting.
    message_class(CONTROLLER_ACTION_TYPE)
    if order.uses_moveits_scene:
        message_class(planning_scene.SERVICE_TYPE)
    with ros(ros_arguments) as stop:
        # A terminal that closes, or Ctrl-\, must stop the arm as Ctrl-C does.
        for number in (signal.SIGHUP, signal.SIGQUIT):
            signal.signal(number, lambda *_: stop.set())
        yield Spinner(Node(node_name), stop)


@contextmanager
def before_sending(outcome: str = "nothing was sent") -> Iterator[None]:
    """Add to any refusal that the arm has not been moved."""
    try:
        yield
    except (ControllerError, FileError, PlanError, SceneError) as error:
        raise ControllerError(f"{outcome}: {error}") from error
