"""`prb-net send`: check a goal, ask, check again, and run it."""

from collections.abc import Sequence

from prb_net_ros.common.errors import ControllerError
from prb_net_ros.messages.goals import Goal, read_tolerances
from prb_net_ros.messages.plans import CONTROLLER_ACTION_TYPE
from prb_net_ros.planning.safety.departure import Departure
from prb_net_ros.ros.introspection import message_class
from prb_net_ros.ros.live_arm.spinner import Spinner
from prb_net_ros.ros.nodes.verdict import CLEAR, CONTACT
from prb_net_ros.ros.sending import routes
from prb_net_ros.ros.sending.predictor_link import PredictorLink
from prb_net_ros.ros.sending.review import Review, warn
from prb_net_ros.ros.sending.sender import (
    FULL_SPEED,
    Order,
    Sender,
    before_sending,
    sending,
    with_published_arm,
)
from prb_net_ros.ros.sending.shown_plan import ShownPlan

# The slowest setting of a speed slider, and the change in it that calls for a new check.
_SLOWEST = 0.01
_SAME_SPEED = 0.02


class _Approval:
    """The way of one goal to its sender. Without `goal`, it is the one that RViz shows."""

    def __init__(self, spinner: Spinner, order: Order, goal: Goal | None) -> None:
        self._spinner = spinner
        self._order = order
        rig = order.settings
        # Made first, so that the predictor has discovered it by the time that it is used.
        self._predictor = PredictorLink(spinner)
        self._shown: ShownPlan | None = None
        if goal is None:
            self._shown = ShownPlan(spinner, self._predictor)
            goal = self._shown.take(rig, may_wait=order.asks)
        self._goal = goal
        self.tolerances = read_tolerances(goal.other, goal.joint_names)
        self.sender = Sender(spinner, order, goal.joint_names, self._shown is not None)
        self._arm_warning = rig.arm_warning(self.sender.joint_prefix)

    def _check(self) -> Departure:
        departure = self.sender.departure(self._goal.plan, self.sender.watch())
        if self._shown is not None:
            self._shown.require_unchanged()
        return departure

    def _speed_scale(self) -> float:
        speed_scale = self.sender.arm.reading().speed_scale
        return 1.0 if speed_scale >= FULL_SPEED else max(speed_scale, _SLOWEST)

    def _describe(self, departure: Departure, speed_scale: float) -> None:
        controller_name = self.sender.controller_name
        duration_s = departure.plan.times_s[-1] / speed_scale
        print(f"{controller_name} will move the arm for {duration_s:.2f} s:")
        for name, reach_rad in zip(self._goal.joint_names, departure.reach_rad, strict=True):
            print(f"  {name} by up to {reach_rad:.3f} rad")
        for note in departure.notes:
            print(note)
        warnings = [*departure.warnings, self._arm_warning]
        if speed_scale < 1:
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
        speed_scale = self._speed_scale()
        self._describe(departure, speed_scale)
        goal = Goal(departure.plan, self._goal.joint_names, {})
        review = Review(
            goal, self.sender.settings, self._order.model, self.sender.scene, speed_scale
        )
        review.show_own_check()
        # The predictor then knows the pace from the start, and need not find it.
        goal = goal._replace(plan=goal.plan.at_speed(speed_scale))
        self._show_verdict(review, goal)
        if self._order.asks:
            self._spinner.confirm("Move the arm?")
            # A shown plan is taken down when its scene changes, which `_check` notices.
            review.require_still_valid(None if self._shown else self._predictor.announce(goal))
        # The checks and the answer have taken a while.
        departure = self._check()
        if abs(self._speed_scale() - speed_scale) > _SAME_SPEED:
            raise ControllerError("the robot's speed has changed since the goal was checked")
        return departure


def send_goal(goal: Goal | None, order: Order, ros_arguments: Sequence[str]) -> None:
    """Run a goal, or else the retimed plan that RViz shows. Return only if it has succeeded."""
    if goal is None:
        message_class(CONTROLLER_ACTION_TYPE)
        message_class(routes.MOVEIT_ACTION_TYPE)
    with sending("prb_net_send", order, ros_arguments) as spinner:
        with before_sending():
            if goal is None:
                order = with_published_arm(spinner, order)
            approval = _Approval(spinner, order, goal)
            departure = approval.approved_departure()
        approval.sender.run(departure, approval.tolerances)
        print("the goal succeeded")
