"""Running one goal to its end. However that ends, the arm is not left moving in silence."""

import sys
import time
from contextlib import suppress
from typing import Any

from action_msgs.msg import GoalStatus

from prb_net_ros.common.errors import ControllerError
from prb_net_ros.planning.safety.arm_state import is_moving
from prb_net_ros.planning.safety.tracking import TrackingMonitor
from prb_net_ros.ros.live_arm.arm import MAX_SILENCE_S, LiveArm
from prb_net_ros.ros.live_arm.controller import ControllerState, read_state
from prb_net_ros.ros.sending.routes import Route

_ACCEPTANCE_S = 5.0
# A goal is given up if it is this late by the arm's own clock, and the arm has stood for as long.
_OVERDUE_S = 4.0
# The request to stop is repeated this often, for this long: MoveIt misses one that comes early.
_HALT_PERIOD_S = 0.1
_HALT_S = 3.0
# An overdue result is asked for this often.
_RESULT_PERIOD_S = 1.0
_CHECK_PERIOD_S = 0.01
# Progress is printed this often on a terminal, and this seldom to a file or a pipe.
_TERMINAL_PERIOD_S = 0.1
_LOG_PERIOD_S = 1.0
# A longer step between two readings is a step of the arm's clock, or a silence.
_MAX_STEP_S = MAX_SILENCE_S
PAUSED = (
    "the robot's speed is scaled to 0: it is in a protective stop, its program is paused, or its "
    "speed slider is down"
)


class NotFollowingError(ControllerError):
    """The arm has halted, or is not where its goal has it."""


def say_on_the_way_out(text: str) -> None:
    """Print an urgent line. The terminal may be gone, which may be why the goal is ending."""
    with suppress(OSError):
        print(f"prb-net: {text}", file=sys.stderr, flush=True)


class Execution:
    """One goal on its way. Call `run` once."""

    def __init__(self, arm: LiveArm, route: Route) -> None:
        self._arm = arm
        self._spinner = arm.spinner
        self._route = route
        self._acceptance: Any = None
        self._result: Any = None
        self._asked_s = 0.0
        self._feedback: ControllerState | None = None
        self._feedback_s: float | None = None
        self._printed_s = -_LOG_PERIOD_S

    def run(self, goal: Any, duration_s: float, monitor: TrackingMonitor) -> None:
        """Send the route's goal, and return when its server reports success.

        Raises:
            NotFollowingError: The monitor found a fault, and the goal was cancelled.
            ControllerError: It was rejected or has failed, or its server has gone silent.
            KeyboardInterrupt: A signal came. The goal was cancelled, or was not sent.
        """
        route = self._route
        if self._spinner.stop.is_set():
            raise KeyboardInterrupt
        self._acceptance = route.client.send_goal_async(goal, self._on_feedback)
        try:
            if not self._spinner.wait_for(self._is_answered, _ACCEPTANCE_S):
                raise ControllerError(f"{route.name} does not answer; it has died or hangs")
            if self._result is not None:
                self._follow(duration_s, monitor)
        except BaseException:
            self._halt()
            raise
        self._require_success()

    @property
    def was_accepted(self) -> bool:
        """Whether the arm may have moved."""
        return self._result is not None

    def hold(self, goal: Any) -> None:
        """Send a goal that moves nothing, and wait for its end. No signal keeps it from that."""
        self._acceptance = self._route.client.send_goal_async(goal)
        self._spinner.spin_until(self._has_ended, _HALT_S)

    def _require_success(self) -> None:
        route = self._route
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

    def _on_feedback(self, message: Any) -> None:
        self._feedback_s = time.monotonic()
        feedback = message.feedback
        # MoveIt's feedback has no points.
        if hasattr(feedback, "desired"):
            points = feedback.desired, feedback.actual
            arm = self._arm
            self._feedback = read_state(feedback, *points, arm.rig.arm, arm.joint_prefix)

    def _is_answered(self) -> bool:
        """Return whether the server has answered, and ask for the result once it has accepted."""
        if not self._acceptance.done():
            return False
        if self._result is None and self._acceptance.result().accepted:
            self._ask_for_result()
        return True

    def _ask_for_result(self) -> None:
        self._result = self._acceptance.result().get_result_async()
        self._asked_s = time.monotonic()

    def _ask_again(self) -> None:
        """Repeat the request for an overdue result, which is lost if discovery was incomplete."""
        if not self._result.done() and time.monotonic() - self._asked_s > _RESULT_PERIOD_S:
            self._ask_for_result()

    def _follow(self, duration_s: float, monitor: TrackingMonitor) -> None:
        """Time goes by the arm's own clock, so that a slow simulator is no dead controller."""
        last_s = self._arm.reading().time_s
        progress_s = 0.0
        while not self._spinner.wait_for(self._result.done, _CHECK_PERIOD_S):
            reading = self._arm.reading(self._feedback)
            if self._arm.topic.is_stopped:
                raise NotFollowingError("the robot reports a reflex or user stop")
            if reading.speed_scale <= 0:
                # The goal would otherwise go on by itself, when the robot is released.
                raise NotFollowingError(PAUSED)
            if fault := monitor.fault(reading):
                raise NotFollowingError(fault)
            if 0 < reading.time_s - last_s < _MAX_STEP_S:
                progress_s += (reading.time_s - last_s) * reading.speed_scale
            last_s = reading.time_s
            if progress_s > duration_s:
                self._ask_again()
            self._print_progress(min(progress_s, duration_s), duration_s)
            self._require_life(progress_s - duration_s)
        if sys.stdout.isatty():
            print()

    def _print_progress(self, progress_s: float, duration_s: float) -> None:
        is_terminal = sys.stdout.isatty()
        period_s = _TERMINAL_PERIOD_S if is_terminal else _LOG_PERIOD_S
        if time.monotonic() - self._printed_s >= period_s:
            self._printed_s = time.monotonic()
            text = f"running: {progress_s:.1f} of {duration_s:.1f} s"
            print(text, end="\r" if is_terminal else "\n", flush=True)

    def _require_life(self, late_s: float) -> None:
        name = self._route.name
        topic = self._arm.topic
        now_s = time.monotonic()
        is_silent = self._feedback_s is not None and now_s - self._feedback_s > MAX_SILENCE_S
        has_lost_feedback = is_silent and self._route.has_steady_feedback
        if has_lost_feedback or not self._route.client.server_is_ready():
            raise ControllerError(f"{name} has died or gone silent in mid-move")
        if topic.silence_s() > MAX_SILENCE_S:
            raise ControllerError(f"{topic.name} stopped in mid-move; the driver has died")
        if late_s > _OVERDUE_S and not is_moving(topic.since(now_s - _OVERDUE_S)):
            raise ControllerError(
                f"the arm stands, but {name} has not finished the goal. It has died, or the arm "
                "is outside the goal's tolerance"
            )

    def _has_ended(self) -> bool:
        if not self._is_answered():
            return False
        controller = self._arm.controller
        is_over = self._result is None or self._result.done()
        return is_over and not (controller and controller.is_running_a_goal)

    def _halt(self) -> None:
        end_s = time.monotonic() + _HALT_S
        has_ended = False
        while not has_ended and time.monotonic() < end_s:
            if self._is_answered() and self._result is not None:
                self._acceptance.result().cancel_goal_async()
                self._ask_again()
            self._route.halt()
            has_ended = self._spinner.spin_until(self._has_ended, _HALT_PERIOD_S)
        with suppress(OSError):
            print(file=sys.stderr)
        if has_ended:
            say_on_the_way_out("the goal was cancelled")
        else:
            say_on_the_way_out(
                f"WARNING: {self._route.name} did not confirm the stop. CHECK THAT THE ARM STANDS"
            )
