"""Running one goal to its end. However that ends, the arm is not left moving in silence."""

import sys
import time
from contextlib import suppress
from typing import Any

from action_msgs.msg import GoalStatus
from trajectory_msgs.msg import JointTrajectory

from prb_net_ros.errors import ControllerError
from prb_net_ros.messages.plans import seconds
from prb_net_ros.ros.sending.controller import Controller
from prb_net_ros.ros.sending.joint_watch import MAX_SILENCE_S, JointWatch
from prb_net_ros.ros.sending.routes import Route
from prb_net_ros.ros.sending.spinner import Spinner
from prb_net_ros.safety.departure import is_moving

_ACCEPTANCE_S = 5.0
# A goal is given up if it is this late and the arm has stood for as long. A controller with speed
# scaling may be late and still moving.
_OVERDUE_S = 4.0
# The request to stop is repeated this often, for this long: MoveIt misses one that comes early.
_HALT_PERIOD_S = 0.1
_HALT_S = 3.0
_CHECK_PERIOD_S = 0.1
# Progress that goes to a file or a pipe is printed this seldom.
_LOG_PERIOD_S = 1.0


class Execution:
    """One trajectory on its way. Call `run` once."""

    def __init__(
        self, spinner: Spinner, route: Route, controller: Controller, joints: JointWatch
    ) -> None:
        self._spinner = spinner
        self._route = route
        self._controller = controller
        self._joints = joints
        self._acceptance: Any = None
        self._result: Any = None
        self._feedback_s: float | None = None

    def run(self, trajectory: JointTrajectory) -> None:
        """Return when the goal has succeeded.

        Raises:
            ControllerError: It was rejected or has failed, or its server has gone silent.
            KeyboardInterrupt: A signal came, and the goal was cancelled.
        """
        route = self._route
        self._acceptance = route.client.send_goal_async(route.goal(trajectory), self._on_feedback)
        try:
            if not self._spinner.wait_for(self._is_answered, _ACCEPTANCE_S):
                raise ControllerError(f"{route.name} does not answer; it has died or hangs")
            if self._result is not None:
                self._follow(seconds(trajectory.points[-1].time_from_start))
        except BaseException:
            self._halt()
            raise
        if self._result is None:
            raise ControllerError(
                f"{route.name} rejected the goal. It is inactive (see `ros2 control "
                "list_controllers`), or its log says why"
            )
        response = self._result.result()
        failure = route.failure(response.result)
        if response.status == GoalStatus.STATUS_CANCELED:
            failure = "another program cancelled or replaced it"
        if failure or response.status != GoalStatus.STATUS_SUCCEEDED:
            raise ControllerError(f"the goal failed: {failure or 'it was aborted'}")

    def _on_feedback(self, _: Any) -> None:
        self._feedback_s = time.monotonic()

    def _is_answered(self) -> bool:
        """Return whether the server has answered, and ask for the result once it has accepted."""
        if not self._acceptance.done():
            return False
        if self._result is None and self._acceptance.result().accepted:
            self._result = self._acceptance.result().get_result_async()
        return True

    def _follow(self, duration_s: float) -> None:
        started_s = time.monotonic()
        logged_s = -_LOG_PERIOD_S
        while not self._spinner.wait_for(self._result.done, _CHECK_PERIOD_S):
            elapsed_s = time.monotonic() - started_s
            progress = f"running: {elapsed_s:.1f} of {duration_s:.1f} s"
            if sys.stdout.isatty():
                print(progress, end="\r", flush=True)
            elif elapsed_s - logged_s >= _LOG_PERIOD_S:
                print(progress, flush=True)
                logged_s = elapsed_s
            self._require_life(elapsed_s - duration_s)
        if sys.stdout.isatty():
            print()

    def _require_life(self, late_s: float) -> None:
        name = self._route.name
        now_s = time.monotonic()
        is_silent = self._feedback_s is not None and now_s - self._feedback_s > MAX_SILENCE_S
        has_lost_feedback = is_silent and self._route.has_steady_feedback
        if has_lost_feedback or not self._route.client.server_is_ready():
            raise ControllerError(f"{name} has died or gone silent in mid-move")
        if self._joints.silence_s() > MAX_SILENCE_S:
            raise ControllerError(f"{self._joints.topic} stopped in mid-move; the driver has died")
        if late_s > _OVERDUE_S and not is_moving(self._joints.since(now_s - _OVERDUE_S)):
            raise ControllerError(
                f"the arm stands, but {name} has not finished the goal. It has died, or the arm "
                "is outside the goal's tolerance"
            )

    def _has_ended(self) -> bool:
        if not self._is_answered():
            return False
        is_over = self._result is None or self._result.done()
        return is_over and not self._controller.is_running_a_goal

    def _halt(self) -> None:
        end_s = time.monotonic() + _HALT_S
        has_ended = False
        while not has_ended and time.monotonic() < end_s:
            if self._is_answered() and self._result is not None:
                self._acceptance.result().cancel_goal_async()
            self._route.halt()
            has_ended = self._spinner.spin_until(self._has_ended, _HALT_PERIOD_S)
        text = "the goal was cancelled"
        if not has_ended:
            text = (
                f"WARNING: {self._route.name} did not confirm the stop. CHECK THAT THE ARM STANDS"
            )
        # The terminal may be gone, which may be why we are here.
        with suppress(OSError):
            print(f"\nprb-net: {text}", file=sys.stderr)
