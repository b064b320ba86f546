"""The goal that the arm's controller is running, as evidence for the announced plans."""

from prb_net_ros.common.health import Health
from prb_net_ros.forecasting.base_motion.filtered_robot import FilteredRobot
from prb_net_ros.forecasting.base_motion.hypothesis import TICK_S
from prb_net_ros.forecasting.base_motion.plan_set import PlanSet
from prb_net_ros.forecasting.base_motion.tracking_noise import TrackingNoise

# A goal's status and its plan come by different topics, in either order, within this time.
STATUS_HOLDS_S = 0.25
# A goal that has moved the arm for this long without a plan is reported.
_MISSING_AFTER_S = 1.0


class ControllerGoal:
    """A goal that the controller took on at `began_s`."""

    def __init__(self, began_s: float) -> None:
        self._began_s = began_s
        self._moved_without_plan_s = 0.0

    def start_plans(self, plans: PlanSet, robot: FilteredRobot, noise: TrackingNoise) -> None:
        """While the goal is fresh, start each new plan that begins where the robot is."""
        if abs(robot.time_s - self._began_s) >= STATUS_HOLDS_S:
            return
        state = plans.state(robot)
        for known in plans.announced:
            # The goal replaces whatever was running before it.
            if known.run and known.run.trajectory.start_s < self._began_s - STATUS_HOLDS_S:
                known.release(robot.time_s)
            elif not (known.was_run or known.is_usable(robot.time_s)):
                known.start_with_goal(self._began_s, state, noise)

    def tick(self, moves_without_plan: bool, plans: PlanSet, health: Health, now_s: float) -> None:
        """Report the goal if it has moved the arm for a while, and no plan says how."""
        if not moves_without_plan:
            self._moved_without_plan_s = 0.0
            return
        self._moved_without_plan_s += TICK_S
        if self._moved_without_plan_s > _MISSING_AFTER_S:
            if all(known.was_run for known in plans.announced):
                reason = "its plan never came"
            else:
                reason = "it matches no announced plan"
            health.note("plan.missing", now_s, reason)
