"""Whether the arm follows the goal that it runs.

The Panda drivers' controller does not notice a reflex or a user stop. Its setpoint runs on to the
end, it reports success, and the arm lunges there when it is recovered.
"""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from prb_net_ros.arm.plan import JointPlan
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.planning.safety.arm_state import worst_joint
from prb_net_ros.planning.safety.checker import START_TOLERANCE_RAD, controller_spline
from prb_net_ros.planning.safety.compliance import MAX_FRICTION_N_M, Compliance

# The joints' answer to a new setpoint may take this long to show.
_DELAY_S = 0.1
# A moving arm may trail its reference by this time, on top of what its compliance explains.
_MAX_LAG_S = 0.15
# Joints that stay this near to where they were have not moved.
_STILL_RAD = 0.001
# The step at which the goal is sampled.
_STEP_S = 0.01
# The readings of this time are kept, but no more than these, in case the arm's clock stands.
_REMEMBERED_S = 2.0
_MAX_MOMENTS = 1000
# A controller that tells no reference is taken to run at no less than this fraction of the speed.
_SLOWEST_PACE = 0.5
_HALTED = (
    "the arm stands while its setpoint moves on. It is in a reflex or a user stop, is blocked, or "
    "its hardware ignores this controller"
)


class Reading(NamedTuple):
    """The arm at one instant.

    Attributes:
        time_s: On the arm's own clock, which is slow in a slow simulator.
        joints_rad: The measured joints.
        reference_rad: The controller's reference, if it tells that.
        speed_scale: The fraction of a goal's speed that the controller runs at.
    """

    time_s: float
    joints_rad: Array
    reference_rad: Array | None = None
    speed_scale: float = 1.0


def joints_text(joints_rad: Array) -> str:
    """Return angles as `--start` and `--joints` take them."""
    return " ".join(f"{angle_rad:.3f}" for angle_rad in joints_rad)


class _ProgressFinder:
    """How far a controller that tells no reference has got, judging by the arm.

    It may start late or scale the speed down. So with each step of time, it advances by one row of
    the path or by none. Dynamic programming finds the sequence that best fits the measured joints.
    """

    def __init__(self, path_rad: Array, stiffness_n_m_rad: Array) -> None:
        self._path_rad = path_rad
        self._stiffness_n_m_rad = stiffness_n_m_rad
        self._steps = 0
        # For each row, the least sum of squared torque errors of any sequence that ends there.
        self._costs = np.zeros(1)

    def progress_s(self, elapsed_s: float, joints_rad: Array) -> float:
        """Take in the joints at this time since the goal was sent, and return the progress."""
        # More steps than the path has rows would change nothing, so a jump of the clock is cheap.
        due = math.ceil(elapsed_s / _STEP_S)
        for _ in range(min(due - self._steps, len(self._path_rad))):
            stayed = np.append(self._costs, np.inf)
            advanced = np.append(np.inf, self._costs)
            self._costs = np.minimum(stayed, advanced)[: len(self._path_rad)]
        self._steps = due
        errors_n_m = self._stiffness_n_m_rad * (self._path_rad[: len(self._costs)] - joints_rad)
        self._costs += (errors_n_m**2).sum(1)
        # The rows of a pause tie, and the last one is that of a controller that keeps its pace.
        return float(np.flatnonzero(self._costs == self._costs.min())[-1] * _STEP_S)


class _Moment(NamedTuple):
    """A reading, at a time since the goal was sent. It has a progress only if that was guessed."""

    elapsed_s: float
    joints_rad: Array
    reference_rad: Array
    progress_s: float | None


class TrackingMonitor:
    """Judges each reading of an arm that runs `plan`.

    Args:
        plan: The goal, with a first point at 0 s.
        compliance: How the arm gives way.
        start_rad: The measured joints before the goal.
        latest_start_s: How long after the first reading the goal may take to begin.
    """

    def __init__(
        self, plan: JointPlan, compliance: Compliance, start_rad: Array, latest_start_s: float
    ) -> None:
        spline = controller_spline(plan)
        times_s = np.append(np.arange(0, plan.times_s[-1], _STEP_S), plan.times_s[-1])
        command = np.array([spline(times_s, order) for order in range(3)])
        stiffness_n_m_rad = compliance.stiffness_n_m_rad
        self._compliance = compliance
        self._latest_start_s = latest_start_s
        self._start_rad = start_rad
        self._path_rad = command[0]
        self._first_error_rad = start_rad - command[0, 0]
        self._allowed_rad = START_TOLERANCE_RAD + compliance.moving_rad(command)
        # A joint stays put only while the controller's torque changes by under twice its friction.
        self._stuck_rad = 2 * _STILL_RAD + 2 * MAX_FRICTION_N_M / stiffness_n_m_rad
        self._finder = _ProgressFinder(command[0], stiffness_n_m_rad)
        self._first_s: float | None = None
        self._has_set_off = False
        self._moments: deque[_Moment] = deque(maxlen=_MAX_MOMENTS)

    def fault(self, reading: Reading) -> str | None:
        """Take in the next reading, and return what is wrong, if anything is."""
        self._remember(self._moment(reading))
        columns = zip(*self._moments, strict=True)
        times_s, joints_rad, references_rad, progresses_s = map(np.array, columns)

        # How far the setpoint had moved from each moment, by the last that the arm has answered.
        is_answered = times_s <= times_s[-1] - _DELAY_S
        if self._moments[-1].progress_s is None:
            commanded_rad = references_rad[is_answered][-1:] - references_rad[is_answered]
        else:
            spans_s = times_s[is_answered][-1:] - times_s[is_answered]
            firsts_s = progresses_s[is_answered]
            lasts_s = firsts_s + _SLOWEST_PACE * spans_s
            commanded_rad = self._path_at(lasts_s) - self._path_at(firsts_s)
        if self._has_halted(joints_rad, commanded_rad):
            return _HALTED
        return self._departure(joints_rad[-1], references_rad[times_s >= times_s[-1] - _MAX_LAG_S])

    def _remember(self, moment: _Moment) -> None:
        moments = self._moments
        if moments and (moments[-1].progress_s is None) != (moment.progress_s is None):
            moments.clear()
        moments.append(moment)
        while moments[0].elapsed_s < moment.elapsed_s - _REMEMBERED_S:
            moments.popleft()

    def _path_at(self, progress_s: Array | float) -> Array:
        rows = np.rint(np.divide(progress_s, _STEP_S)).astype(int)
        return np.asarray(self._path_rad[np.clip(rows, 0, len(self._path_rad) - 1)])

    def _moment(self, reading: Reading) -> _Moment:
        if self._first_s is None:
            self._first_s = reading.time_s
        elapsed_s = reading.time_s - self._first_s
        joints_rad = reading.joints_rad
        if reading.reference_rad is not None:
            return _Moment(elapsed_s, joints_rad, reading.reference_rad, None)
        progress_s = self._finder.progress_s(elapsed_s, joints_rad - self._first_error_rad)
        self._has_set_off |= bool(abs(joints_rad - self._start_rad).max() > _STILL_RAD)
        if not self._has_set_off:
            progress_s = min(progress_s, elapsed_s - self._latest_start_s)
        return _Moment(elapsed_s, joints_rad, self._path_at(progress_s), progress_s)

    def _has_halted(self, joints_rad: Array, commanded_rad: Array) -> bool:
        """Return whether, since some moment, the setpoint has moved on and the arm has hardly.

        Args:
            joints_rad: The measured joints at each moment.
            commanded_rad: How far the setpoint moved from each of the first moments until
                `_DELAY_S` ago.
        """
        distances_rad = abs(joints_rad - joints_rad[-1]).max(1)
        moved_rad = np.maximum.accumulate(distances_rad[::-1])[::-1][: len(commanded_rad)]
        times_stuck = (abs(commanded_rad) / self._stuck_rad).max(1)
        # An arm that halts from speed still shakes, so the allowance grows with that speed.
        return bool(((times_stuck > 1) & (moved_rad < _STILL_RAD * times_stuck)).any())

    def _departure(self, joints_rad: Array, references_rad: Array) -> str | None:
        """Return a fault if a joint is further from these references than it can give way."""
        nearest_rad = np.clip(joints_rad, references_rad.min(0), references_rad.max(0))
        errors_rad = joints_rad - nearest_rad
        joint = worst_joint(errors_rad, self._allowed_rad + abs(self._first_error_rad))
        if joint is None:
            return None
        return (
            f"joint {joint + 1} is {abs(errors_rad[joint]):.3f} rad off the trajectory, which its "
            "gains cannot explain. The arm is braking in a reflex or a user stop, or is blocked"
        )

    def end_fault(self, joints_rad: Array) -> str | None:
        """Return a fault unless an arm that rests at these angles has reached the last point."""
        end_rad = self._path_rad[-1]
        sag_rad = np.maximum(self._compliance.at_rest_rad(end_rad), abs(self._first_error_rad))
        errors_rad = joints_rad - end_rad
        joint = worst_joint(errors_rad, START_TOLERANCE_RAD + sag_rad)
        if joint is None:
            return None
        return (
            f"the controller reports success, but joint {joint + 1} is "
            f"{abs(errors_rad[joint]):.3f} rad from the goal's last point"
        )
