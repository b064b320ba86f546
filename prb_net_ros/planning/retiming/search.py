"""Attempts to time one path in different durations, each passed through the checker."""

import math
from typing import NamedTuple

import numpy as np

from prb_net_ros.arm.arm import Arm
from prb_net_ros.arm.plan import JointPlan
from prb_net_ros.planning.problem import MAX_DURATION_S, RetimingProblem
from prb_net_ros.planning.retiming.nominal import NominalTiming
from prb_net_ros.planning.retiming.optimiser import TimingOptimiser
from prb_net_ros.planning.retiming.path import JointPath
from prb_net_ros.planning.retiming.stops import PlanSamples
from prb_net_ros.planning.retiming.tabulated import TabulatedBase, tabulate
from prb_net_ros.planning.retiming.timing import Timings
from prb_net_ros.planning.retiming.waypoints import waypoints
from prb_net_ros.planning.safety import checker
from prb_net_ros.planning.safety.limits import JointLimit, Limit, NearPath, peak_usage
from prb_net_ros.planning.swing import free_swing, joint_trajectory

# A slow plan stays slow: it may become this many times as fast, and accelerate this many times as
# hard, as it was planned to.
_MAX_SPEED_RATIO = 1.5
_MAX_ACCELERATION_RATIO = 4.0
# A step in the plan's speed counts as an acceleration over this time at most.
_STEP_TIME_S = 0.2
_PATH_TOLERANCE_RAD = 0.002
_PATH_POINT_STEP_RAD = 0.0005
# A duration is enough if it leaves this fraction of the plan's swing, held between these fractions
# of the rod's length: 1 to 8 mm for a rod of 2 m.
_ENOUGH_OF_SWING = 0.04
_MIN_ENOUGH_OF_LENGTH = 5e-4
_MAX_ENOUGH_OF_LENGTH = 4e-3
# If it is not, it grows by half a period or by this factor, and is then bisected.
_GROWTH = 1.25
_MAX_GROWTHS = 5
_BISECTIONS = 3
# A longer move is worth its time only if its swing is under this fraction of a shorter one's.
_WORTHWHILE_FRACTION = 0.8
# The optimiser cannot win back more time than this, where the nominal timing breaks a limit.
_MAX_SPEED_UP = 1.5
# A duration that is chosen for the limits' sake uses this fraction of them.
_USABLE = 0.9
# A timing that leaves under this fraction of the plan's swing needs no finer knots.
_COARSE_IS_ENOUGH = 0.065
# A result that fails the check is moved back towards the nominal timing, to these fractions.
_BACKING_OFF = (1.0, 0.95, 0.8, 0.4, 0.0)


class Attempt(NamedTuple):
    """A timing that has passed the checker, and its swing; or else why there is none."""

    plan: JointPlan | None
    swing_m: float = math.inf
    failure: str = ""


def _planned_fractions(plan: JointPlan, arm: Arm) -> tuple[float, float]:
    """Return the largest fractions of the arm's speed and acceleration limits that a plan uses."""
    spline = checker.controller_spline(plan)
    times_s = checker.sample_times_s(plan.times_s)
    speeds_rad_s = abs(spline(times_s, 1)).max(0)
    accelerations_rad_s2 = abs(spline(times_s, 2)).max(0)
    steps_rad_s = checker.steps(spline, 1)
    # Between dense positions, each step in speed has only the time until the next one.
    gaps_s = np.diff(plan.times_s, prepend=-np.inf, append=np.inf)
    step_times_s = np.minimum((gaps_s[:-1] + gaps_s[1:]) / 2, _STEP_TIME_S)
    accelerations_rad_s2 = np.maximum(
        accelerations_rad_s2, (steps_rad_s / step_times_s[:, None]).max(0)
    )
    return (
        float((speeds_rad_s / arm.speed_rad_s).max()),
        float((accelerations_rad_s2 / arm.acceleration_rad_s2).max()),
    )


class DurationSearch:
    """Times the problem's path from its first point on. `swing_m` is what the plan leaves.

    It follows `smooth`, which is the plan without its noise, and stays near the plan's `samples`.

    Attributes:
        planned_s: The plan's own duration.
        enough_m: A swing that needs no longer move.
    """

    def __init__(
        self,
        problem: RetimingProblem,
        samples: PlanSamples,
        smooth: JointPlan,
        swing_m: float,
        period_s: float,
        harmless_m: float,
    ) -> None:
        self._problem = problem
        self._period_s = period_s
        self.path = JointPath(PlanSamples.of(joint_trajectory(smooth), smooth.times_s))
        self.planned_s = float(np.ptp(samples.times_s))
        self._paused_s = float(self.path.pauses_s.sum())
        self._fractions = _planned_fractions(smooth, problem.rod.arm)

        length_m = problem.rod.model.card.length_m
        min_m = _MIN_ENOUGH_OF_LENGTH * length_m
        max_m = _MAX_ENOUGH_OF_LENGTH * length_m
        self.enough_m = max(float(np.clip(_ENOUGH_OF_SWING * swing_m, min_m, max_m)), harmless_m)
        self._unit_m = max(swing_m, 2 * min_m)
        self._coarse_enough_m = max(_COARSE_IS_ENOUGH * self._unit_m, harmless_m)

        length_rad = samples.distances_rad[-1]
        count = math.ceil(length_rad / _PATH_POINT_STEP_RAD) + 1
        points_rad = samples.joints_at(np.linspace(0, length_rad, count))
        self._near_path = NearPath(points_rad, _PATH_TOLERANCE_RAD)
        self._nominals: dict[float, NominalTiming] = {}

    def _limits(self, moving_s: float) -> list[Limit]:
        """Return the problem's limits, and those that keep a slow plan slow."""
        arm = self._problem.rod.arm
        speed_up = max(self.path.moving_s / moving_s, 1.0)
        speed = _MAX_SPEED_RATIO * speed_up * self._fractions[0]
        acceleration = _MAX_ACCELERATION_RATIO * speed_up**2 * self._fractions[1]
        return [
            *self._problem.limits,
            JointLimit(1, speed * arm.speed_rad_s, "a plan this slow"),
            JointLimit(2, acceleration * arm.acceleration_rad_s2, "a plan this gentle"),
        ]

    def _nominal(self, moving_s: float) -> NominalTiming:
        """Return the nominal timing. All durations from the plan's own on stretch the same one."""
        moving_s = min(moving_s, self.path.moving_s)
        if moving_s not in self._nominals:
            arm = self._problem.rod.arm
            limits = self._limits(moving_s)
            self._nominals[moving_s] = NominalTiming(self.path, arm, limits, moving_s)
        return self._nominals[moving_s]

    def _needed_moving_s(self, moving_s: float) -> float:
        """Return the time in which the nominal timing for `moving_s` is well within the limits."""
        nominal = self._nominal(moving_s)
        limits = self._limits(moving_s)
        # A move that takes k times as long has its n-th derivative kⁿ times smaller.
        stretches = []
        for order in (1, 2, 3):
            usage = peak_usage(limits, nominal.motion, order).max()
            stretches.append((usage / _USABLE) ** (1 / order))
        stretch = max(stretches)
        return float(stretch * nominal.duration_s)

    def needed_s(self) -> float:
        """Return a duration that is sure to keep the limits, whatever the rod does."""
        return self._needed_moving_s(self.path.moving_s) + self._paused_s

    def attempt(self, duration_s: float) -> Attempt:
        """Return the best timing that takes `duration_s`."""
        moving_s = duration_s - self._paused_s
        if moving_s <= checker.CONTROL_PERIOD_S:
            return Attempt(None, failure="its pauses and its lead-in alone take that long")
        if self._needed_moving_s(moving_s) > _MAX_SPEED_UP * moving_s:
            return Attempt(None, failure=f"it needs about {self.needed_s():.3g} s")
        nominal = self._nominal(moving_s)
        limits = self._limits(moving_s)
        base = tabulate(self._problem.rod, nominal)
        coarse = self._optimised(base, Timings(nominal, duration_s, self._period_s, 1), limits)
        if coarse.plan is None or coarse.swing_m < self._coarse_enough_m:
            return coarse
        # Finer knots can also spare the rod's second mode, and take twice as long to optimise.
        fine = self._optimised(base, Timings(nominal, duration_s, self._period_s, 2), limits)
        return fine if fine.swing_m < coarse.swing_m else coarse

    def _optimised(self, base: TabulatedBase, timings: Timings, limits: list[Limit]) -> Attempt:
        rod = self._problem.rod
        best = TimingOptimiser(rod, base, timings, limits, self._period_s, self._unit_m).solve()
        for fraction in _BACKING_OFF:
            plan = waypoints(timings, 1 + fraction * (best - 1))
            breaches = checker.check(plan, rod.arm, [*limits, self._near_path])
            if not breaches:
                return Attempt(plan, free_swing(rod, joint_trajectory(plan)).rms_m)
        return Attempt(None, failure=str(breaches[0]))

    def shortest(self) -> Attempt:
        """Return the plan's own duration if it is enough, else the shortest that is or the best."""
        too_short_s = self.planned_s
        duration_s = self.planned_s
        best = self.attempt(duration_s)
        for _ in range(_MAX_GROWTHS):
            if best.swing_m <= self.enough_m or duration_s >= MAX_DURATION_S:
                break
            too_short_s = duration_s
            moving_s = duration_s - self._paused_s
            growth_s = max((_GROWTH - 1) * moving_s, self._period_s / 2)
            duration_s = min(max(duration_s + growth_s, self.needed_s()), MAX_DURATION_S)
            found = self.attempt(duration_s)
            is_better = found.swing_m < max(_WORTHWHILE_FRACTION * best.swing_m, self.enough_m)
            if is_better or best.plan is None:
                best = found
        if best.swing_m > self.enough_m or duration_s == too_short_s:
            return best
        for _ in range(_BISECTIONS):
            middle_s = (too_short_s + duration_s) / 2
            found = self.attempt(middle_s)
            if found.swing_m <= self.enough_m:
                best = found
                duration_s = middle_s
            else:
                too_short_s = middle_s
        return best
