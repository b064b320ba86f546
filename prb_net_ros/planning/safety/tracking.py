"""Whether the arm follows the goal that it runs.

The Panda drivers' controller does not notice a reflex or a user stop. Its setpoint runs on to the
end, it reports success, and the arm lunges there when it is recovered.
"""

from collections import deque
from typing import NamedTuple

import numpy as np

from prb_net_ros.arm.plan import Plan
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


class _Progress:
    """How far a controller that tells no reference has got, judging by the arm.

    It may start late or scale the speed, so a moving arm shows the progress. While the arm stands,
    the goal is taken to run on at its own pace.
    """

    def __init__(self, path_rad: Array, latest_start_s: float) -> None:
        self._path_rad = path_rad
        self._latest_start_s = latest_start_s
        self._has_moved = False
        # The progress when the arm last moved, and the time since the start at which that was.
        self._progress_s = 0.0
        self._moved_s = 0.0

    def _row(self, progress_s: float) -> int:
        return int(np.clip(round(progress_s / _STEP_S), 0, len(self._path_rad) - 1))

    def note_motion(self, elapsed_s: float, commanded_rad: Array) -> None:
        """Take the furthest progress that the time allows, and that explains this pose."""
        furthest_s = self._progress_s + elapsed_s - self._moved_s
        first = self._row(self._progress_s)
        candidates_rad = self._path_rad[first : self._row(furthest_s) + 1]
        distances_rad = abs(candidates_rad - commanded_rad).max(1)
        fits = distances_rad <= max(distances_rad.min(), START_TOLERANCE_RAD)
        if fits[-1]:
            self._progress_s = furthest_s
        else:
            self._progress_s = (first + np.flatnonzero(fits)[-1]) * _STEP_S
        self._moved_s = elapsed_s
        self._has_moved = True

    def reference_rad(self, elapsed_s: float) -> Array:
        """Return the reference at this time since the goal was sent."""
        progress_s = self._progress_s + elapsed_s - self._moved_s
        if not self._has_moved:
            progress_s -= self._latest_start_s
        return np.asarray(self._path_rad[self._row(progress_s)])


class TrackingMonitor:
    """Judges each reading of an arm that runs `plan`.

    Args:
        plan: The goal, with a first point at 0 s.
        compliance: How the arm gives way.
        start_rad: The measured joints before the goal.
        latest_start_s: How long after the first reading the goal may take to begin.
    """

    def __init__(
        self, plan: Plan, compliance: Compliance, start_rad: Array, latest_start_s: float
    ) -> None:
        spline = controller_spline(plan)
        times_s = np.append(np.arange(0, plan.times_s[-1], _STEP_S), plan.times_s[-1])
        command = np.array([spline(times_s, order) for order in range(3)])
        self._compliance = compliance
        self._end_rad = command[0, -1]
        self._first_error_rad = start_rad - command[0, 0]
        self._allowed_rad = START_TOLERANCE_RAD + compliance.moving_rad(command)
        # A joint stays put only while the controller's torque changes by under twice its friction.
        self._stuck_rad = 2 * _STILL_RAD + 2 * MAX_FRICTION_N_M / compliance.stiffness_n_m_rad
        self._progress = _Progress(command[0], latest_start_s)
        self._first_s: float | None = None
        self._references: deque[tuple[float, Array]] = deque()
        # Where and since when the joints have stood, and what the reference was then.
        self._stood_rad = start_rad
        self._stood_since_s = 0.0
        self._reference_then_rad: Array | None = None

    def fault(self, reading: Reading) -> str | None:
        """Take in the next reading, and return what is wrong, if anything is."""
        if self._first_s is None:
            self._first_s = reading.time_s
        elapsed_s = reading.time_s - self._first_s
        has_moved = abs(reading.joints_rad - self._stood_rad).max() > _STILL_RAD
        reference_rad = reading.reference_rad
        if reference_rad is None:
            if has_moved:
                self._progress.note_motion(elapsed_s, reading.joints_rad - self._first_error_rad)
            reference_rad = self._progress.reference_rad(elapsed_s)
        if has_moved or self._reference_then_rad is None:
            self._stood_rad = reading.joints_rad
            self._stood_since_s = elapsed_s
            self._reference_then_rad = reference_rad

        self._references.append((elapsed_s, reference_rad))
        while len(self._references) > 1 and self._references[1][0] < elapsed_s - _MAX_LAG_S:
            self._references.popleft()
        return self._halt(elapsed_s) or self._departure(reading.joints_rad)

    def _halt(self, elapsed_s: float) -> str | None:
        """Return a fault if all joints have stood while the reference moved on."""
        for time_s, reference_rad in self._references:
            if not self._stood_since_s <= time_s <= elapsed_s - _DELAY_S:
                continue
            if worst_joint(reference_rad - self._reference_then_rad, self._stuck_rad) is not None:
                return (
                    "the arm stands while its setpoint moves on. It is in a reflex or a user stop, "
                    "is blocked, or its hardware ignores this controller"
                )
        return None

    def _departure(self, joints_rad: Array) -> str | None:
        """Return a fault if a joint is further from the recent references than it can give way."""
        references_rad = np.array([reference_rad for _, reference_rad in self._references])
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
        allowed_rad = START_TOLERANCE_RAD + np.maximum(
            self._compliance.at_rest_rad(self._end_rad), abs(self._first_error_rad)
        )
        errors_rad = joints_rad - self._end_rad
        joint = worst_joint(errors_rad, allowed_rad)
        if joint is None:
            return None
        return (
            f"the controller reports success, but joint {joint + 1} is "
            f"{abs(errors_rad[joint]):.3f} rad from the goal's last point"
        )
