"""The retimed plan that the predictor node is showing in RViz."""

import math

from diagnostic_msgs.msg import DiagnosticArray
from trajectory_msgs.msg import JointTrajectory

from prb_net_ros.common.errors import ControllerError
from prb_net_ros.messages import plans
from prb_net_ros.messages.goals import Goal
from prb_net_ros.ros.live_arm.spinner import DISCOVERY_S, Spinner
from prb_net_ros.ros.nodes.preview import PreviewState
from prb_net_ros.ros.nodes.subscription import LATCHED, AutoSubscription
from prb_net_ros.settings import Rig
from prb_net_ros.settings.parameter_files import PREDICTOR

_TOPIC = f"{PREDICTOR}/preview/trajectory"
# How long a script waits for someone to plan.
_PLANNING_S = 30.0
# The node retimes at the lowest priority, which on a busy computer takes minutes.
_RETIMING_S = 300.0


class ShownPlan:
    """Follows the node's preview. `state` is what the node last said of it."""

    def __init__(self, spinner: Spinner) -> None:
        self._spinner = spinner
        self._topic = AutoSubscription.resolve(spinner.node, _TOPIC)
        self._newest = JointTrajectory()
        self._taken: JointTrajectory | None = None
        self._predictor_name = AutoSubscription.resolve(spinner.node, PREDICTOR).lstrip("/")
        self.state = PreviewState()
        spinner.node.create_subscription(JointTrajectory, _TOPIC, self._on_trajectory, LATCHED)
        spinner.node.create_subscription(DiagnosticArray, "/diagnostics", self._on_report, 10)

    def _on_trajectory(self, message: JointTrajectory) -> None:
        self._newest = message

    def _on_report(self, message: DiagnosticArray) -> None:
        for status in message.status:
            if status.hardware_id != self._predictor_name:
                continue
            values = {entry.key: entry.value for entry in status.values}
            if all(key in values for key in PreviewState._fields):
                self.state = PreviewState(*(values[key] for key in PreviewState._fields))

    def _has_node(self) -> bool:
        return bool(self._spinner.node.count_publishers(self._topic))

    def _has_news(self) -> bool:
        return bool(self._newest.points) or self.state.is_refused or not self._has_node()

    def _has_done_retiming(self) -> bool:
        # The state "shown" may arrive before the plan itself.
        return self._has_news() or self.state == PreviewState()

    def take(self, rig: Rig, may_wait: bool) -> Goal:
        """Return the plan that is shown. With `may_wait`, the user may still have to plan it."""
        if self._spinner.wait_for(self._has_node, DISCOVERY_S):
            print("waiting for the retimed form of a plan; press Plan in MoveIt", flush=True)
            self._spinner.wait_for(self._has_news, math.inf if may_wait else _PLANNING_S)
            self._spinner.wait_for(self._has_done_retiming, _RETIMING_S)
        if not self._has_node():
            raise ControllerError(
                f"nobody publishes {self._topic}; start the predictor, or give a goal file"
            )
        if not self._newest.points:
            raise ControllerError(self._why_none())
        self._taken = self._newest
        plan = plans.joint_plan([self._taken], rig)
        return Goal(plan, plans.arm_joint_names(self._taken, rig), {})

    def _why_none(self) -> str:
        if self.state.is_pending:
            return "the predictor is still retiming the plan; this computer is overloaded"
        return self.state.preview_warning or "the predictor shows no plan; plan first"

    def require_unchanged(self) -> None:
        """Raise `ControllerError` if the plan that was taken is no longer the one shown."""
        if self._newest is not self._taken or not self._has_node():
            raise ControllerError("RViz no longer shows that plan; run this again for the new one")
