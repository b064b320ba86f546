"""`prb-net calm`: watch the rod, and send moves that stop its swing, each exactly on time."""

from collections.abc import Sequence
from typing import NamedTuple

from prb_net_ros.common.errors import ControllerError, NotReadyError
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.messages.goals import Tolerances
from prb_net_ros.planning.placing import loaded_arm
from prb_net_ros.planning.problem import RetimingProblem
from prb_net_ros.planning.safety.arm_state import ArmState
from prb_net_ros.planning.safety.departure import Departure
from prb_net_ros.planning.steering import calm as calming
from prb_net_ros.ros.live_arm.search import ArmSearch
from prb_net_ros.ros.live_arm.spinner import Spinner
from prb_net_ros.ros.sending.review import warn
from prb_net_ros.ros.sending.sender import (
    FULL_SPEED,
    Order,
    Sender,
    before_sending,
    sending,
    with_published_arm,
)
from prb_net_ros.ros.sending.watched_rod import WatchedRod
from prb_net_ros.ros.wire.fields import NS_PER_S

# A smaller swing is that of a still rod.
_STILL_M = 0.002
# A move is made only if it is to leave at most this fraction of the swing, and another follows
# only if it has.
_WORTHWHILE_FRACTION = 0.7
_MAX_MOVES = 5
# A move is first planned to start this long after the newest sample.
_FIRST_WAIT_S = 0.45
_MAX_WAIT_S = 2.0
# A goal needs this long to reach the controller.
_DELIVERY_S = 0.1
# A late move is planned again with a wait of this many times what it took.
_MORE_TIME = 1.3
# The robot's stamps and the controller's must be on one clock, to this.
_SAME_CLOCK_S = 0.5


class _Seen(NamedTuple):
    """The arm, and the rod as it is at the robot sample of `stamp_ns`."""

    state: ArmState
    problem: RetimingProblem
    stamp_ns: int


class _Calmer:
    """The moves of one run of the command."""

    def __init__(self, spinner: Spinner, order: Order) -> None:
        assert order.model is not None
        self._spinner = spinner
        self._model = order.model
        # Made first, so that it watches the rod while the arm is being found.
        self._rod = WatchedRod(spinner, order)
        arm = ArmSearch(spinner, order.settings, order.controller_name).any_arm()
        arm.topic.close()
        self._joint_names = order.settings.arm.joint_names(arm.joint_prefix)
        self._sender = Sender(spinner, order, self._joint_names)
        self._wait_s = _FIRST_WAIT_S
        self._held_rad: Array | None = None

    def _command_rad(self, state: ArmState) -> Array:
        """Return where the arm is commanded. Every move ends there, so it is guessed only once."""
        if state.reference_rad is not None:
            return state.reference_rad
        if self._held_rad is None:
            sender = self._sender
            loaded = loaded_arm(sender.settings, self._model, state.joints_rad, sender.joint_prefix)
            self._held_rad = loaded.command_for(state.joints_rad) if loaded else state.joints_rad
        return self._held_rad

    def look(self) -> _Seen:
        """Return the arm and the rod at the newest sample."""
        sender = self._sender
        scene = sender.scene()
        self._rod.require_seen()
        state = sender.watch()
        state.require_ready()
        if (speed_scale := sender.arm.reading().speed_scale) < FULL_SPEED:
            raise ControllerError(
                f"the robot runs at {speed_scale:.0%} of a goal's speed, so no move would be on "
                "time. Set its speed to 100%"
            )
        self._rod.catch_up()
        if abs(sender.arm.reading().time_s - self._rod.now_s()) > _SAME_CLOCK_S:
            raise ControllerError(
                "the robot's stamps are not on the controller's clock, so no move could start on "
                "time. Give its joint states as robot.topic, on a computer that is not overloaded"
            )
        command_rad = self._command_rad(state)
        try:
            _, measured = self._rod.predictor.with_rod_state()
        except NotReadyError as error:
            raise ControllerError(str(error)) from error
        # The arm has been seen to stand, however much the rod shakes it.
        measured = measured._replace(is_standing=True, reference_rad=command_rad)
        problem = RetimingProblem.standing(
            command_rad, sender.settings, self._model, sender.joint_prefix, measured, scene
        )
        return _Seen(state, problem, self._rod.stamp_ns)

    def describe(self, seen: _Seen) -> None:
        """Say the most that the moves will do. Raises if one that starts now would not be safe."""
        plan = calming.calm(seen.problem, self._wait_s)
        print(
            f"{self._sender.controller_name} will make up to {_MAX_MOVES} moves of "
            f"{plan.times_s[-1] - self._wait_s:.2f} s, each back to where the arm is:"
        )
        for name in self._joint_names:
            print(f"  {name} by up to {calming.REACH_RAD:.3f} rad")
        print(f"in a move that starts now, {plan.clearance}", flush=True)
        for warning in plan.warnings:
            warn(warning)

    def _on_time(self, seen: _Seen) -> tuple[Departure, int] | None:
        """Return a checked move that can still start on time, with its stamp, if one would help."""
        while True:
            plan = calming.calm(seen.problem, self._wait_s)
            if plan.swing_after_m > _WORTHWHILE_FRACTION * plan.swing_before_m:
                return None
            departure = self._sender.departure(plan, seen.state)
            if departure.plan.times_s[-1] != plan.times_s[-1]:
                raise ControllerError("the arm's setpoint is not known, so no move can be timed")
            needed_s = self._rod.now_s() - seen.stamp_ns / NS_PER_S + _DELIVERY_S
            if needed_s < self._wait_s:
                return departure, seen.stamp_ns
            print(f"a move would have started {needed_s - self._wait_s:.2f} s late; it is not sent")
            self._wait_s = _MORE_TIME * needed_s
            if self._wait_s > _MAX_WAIT_S:
                raise ControllerError("no move can be planned in time; this computer is overloaded")
            seen = self.look()

    def move(self, seen: _Seen, outcome: str) -> bool:
        """Make one move, and return whether there was one that would help."""
        with before_sending(outcome):
            found = self._on_time(seen)
        if found is None:
            return False
        # Its stamp is in the past, and it holds the arm until it is due. With a stamp in the
        # future, the controller would lead in from the measured joints, and drop the rod.
        departure, stamp_ns = found
        self._sender.run(departure, Tolerances([], [], 0.0), stamp_ns)
        return True


def calm_the_rod(order: Order, ros_arguments: Sequence[str]) -> None:
    """Move until the rod is still or no move helps. Raises `ControllerError` if none has."""
    with sending("prb_net_calm", order, ros_arguments) as spinner:
        with before_sending():
            calmer = _Calmer(spinner, with_published_arm(spinner, order))
            seen = calmer.look()
            first_m = calming.free_swing_m(seen.problem)
            print(f"the rod swings by {100 * first_m:.2f} cm RMS", flush=True)
            if first_m > _STILL_M:
                calmer.describe(seen)
                if order.asks:
                    spinner.confirm("Move the arm?")
                seen = calmer.look()

        outcome = "nothing was sent"
        swing_m = first_m
        for _ in range(_MAX_MOVES):
            before_m = calming.free_swing_m(seen.problem)
            if before_m <= _STILL_M or not calmer.move(seen, outcome):
                swing_m = before_m
                break
            outcome = "no further move was sent"
            with before_sending(outcome):
                seen = calmer.look()
            swing_m = calming.free_swing_m(seen.problem)
            print(f"it now swings by {100 * swing_m:.2f} cm", flush=True)
            if swing_m > _WORTHWHILE_FRACTION * before_m:
                break
        _conclude(first_m, swing_m, seen.problem)


def _conclude(first_m: float, swing_m: float, problem: RetimingProblem) -> None:
    if swing_m <= _STILL_M:
        print("the rod is still")
    elif swing_m <= max(_WORTHWHILE_FRACTION * first_m, calming.least_swing_m(problem)):
        print(f"a swing of {100 * swing_m:.2f} cm is left, which no move would make much smaller")
    else:
        raise ControllerError(
            f"the rod still swings by {100 * swing_m:.1f} cm. Something keeps moving it, the "
            "limits leave no room, or the model or the rig is not this rod's"
        )
