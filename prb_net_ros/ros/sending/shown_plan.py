"""The retimed plan that the predictor node is showing in RViz."""

import math

from trajectory_msgs.msg import JointTrajectory

from prb_net_ros.common.errors import ControllerError
from prb_net_ros.messages import plans
from prb_net_ros.messages.goals import Goal
from prb_net_ros.ros.live_arm.spinner import DISCOVERY_S, Spinner
from prb_net_ros.ros.nodes.preview import PreviewState
from prb_net_ros.ros.nodes.subscription import LATCHED
from prb_net_ros.ros.sending.predictor_link import HELPER_S, PredictorLink
from prb_net_ros.settings import Rig

# How long a script waits for someone to plan.
_PLANNING_S = 30.0


class ShownPlan:
    """Follows the node's preview."""

    def __init__(self, spinner: Spinner, predictor: PredictorLink) -> None:
        self._spinner = spinner
        self._predictor = predictor
        self._topic = predictor.preview_topic
        self._newest = JointTrajectory()
        self._taken: JointTrajectory | None = None
        spinner.node.create_subscription(JointTrajectory, self._topic, self._on_trajectory, LATCHED)

    def _on_trajectory(self, message: JointTrajectory) -> None:
        self._newest = message

    def _has_news(self) -> bool:
        predictor = self._predictor
        return bool(self._newest.points) or predictor.state.is_refused or not predictor.is_running()

    def _has_done_retiming(self) -> bool:
        # The state "shown" may arrive before the plan itself.
        return self._has_news() or self._predictor.state == PreviewState()

    def take(self, rig: Rig, may_wait: bool) -> Goal:
        """Return the plan that is shown. With `may_wait`, the user may still have to plan it."""
        if self._spinner.wait_for(self._predictor.is_running, DISCOVERY_S):
            print("waiting for the retimed form of a plan; press Plan in MoveIt", flush=True)
            self._spinner.wait_for(self._has_news, math.inf if may_wait else _PLANNING_S)
            self._spinner.wait_for(self._has_done_retiming, HELPER_S)
        if not self._predictor.is_running():
            raise ControllerError(
                f"nobody publishes {self._topic}; start the predictor, or give a goal file"
            )
        if not self._newest.points:
            raise ControllerError(self._why_none())
        self._taken = self._newest
        plan = plans.joint_plan([self._taken], rig)
        return Goal(plan, plans.arm_joint_names(self._taken, rig), {})

    def _why_none(self) -> str:
        if self._predictor.state.is_pending:
            return "the predictor is still retiming the plan; this computer is overloaded"
        return self._predictor.state.preview_warning or "the predictor shows no plan; plan first"

    def require_unchanged(self) -> None:
        """Raise `ControllerError` if the plan that was taken is no longer the one shown."""
        if self._newest is not self._taken or not self._predictor.is_running():
            raise ControllerError("RViz no longer shows that plan; run this again for the new one")
