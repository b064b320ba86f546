"""Retiming a plan: choosing its duration and its limits, and saying what came of it."""

import math
from dataclasses import dataclass, fields
from functools import partial
from typing import NamedTuple

import numpy as np

from prb_net_ros.base_motion.interpolation import waypoint_trajectory
from prb_net_ros.base_motion.plan import Plan
from prb_net_ros.base_motion.trajectory import Trajectory
from prb_net_ros.errors import PlanError
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.retiming.limits import Limits, waypoints
from prb_net_ros.retiming.optimiser import TimingOptimiser
from prb_net_ros.retiming.path import SHORTEST_RAD, JointPath
from prb_net_ros.retiming.swing import SWING_S, RodOnArm, held, rms_swing_m
from prb_net_ros.retiming.timing import Timings

# The longest plan and duration. The work and the memory grow with it.
LONGEST_S = 120.0
# A slow plan stays slow: it may become this many times as fast, and accelerate this many times as
# hard, as it was planned to.
_FASTER, _HARDER = 1.5, 4.0
# A duration is enough if it leaves this share of the plan's swing, taken within these shares of the
# rod's length: 1 to 8 mm for a rod of 2 m.
_ENOUGH_SHARE, _ENOUGH_OF_LENGTH = 0.08, np.array([5e-4, 4e-3])
# If it is not, it grows by half a period or by this factor, this often, and is then bisected.
_GROWTH, _GROWTHS, _BISECTIONS = 1.25, 5, 3
# A result that breaks a limit between the optimiser's checks is moved back towards the plan's own
# timing, to these shares of the change.
_BACKING_OFF = (1.0, 0.95, 0.8, 0.4)
# The periods of the rods that a model can know.
_PERIOD_RANGE_S = (0.08, 3.0)


@dataclass(frozen=True)
class RetimedPlan(Plan):
    """A joint plan, with the predicted RMS swing over the 2 s after it, before and after retiming.

    If `retimed` is false, it is the original and `warnings` says why.
    """

    swing_before_m: float = 0.0
    swing_after_m: float = 0.0
    retimed: bool = False
    warnings: tuple[str, ...] = ()

    @property
    def positions(self) -> Array:
        """The joints' angles, `[point, joint]`, at `times_s`."""
        return self.values[:, 0]

    @property
    def velocities(self) -> Array | None:
        """Their rates; None only for an original that has none."""
        return None if self.rates is None else self.rates[:, 0]

    @property
    def accelerations(self) -> Array | None:
        """Their accelerations; None only for an original that has none."""
        return None if self.second_rates is None else self.second_rates[:, 0]


class _Attempt(NamedTuple):
    """A timing within the limits and its swing; None and infinity if there is none."""

    plan: Plan | None
    swing_m: float


def joint_trajectory(plan: Plan, joints_rad: Array | None = None) -> Trajectory:
    """Return a joint plan as a controller runs it, for an arm at rest at `joints_rad` if known."""
    if not plan.in_joints or plan.batched:
        raise PlanError("only a single joint plan can be retimed")
    if plan.times_s[-1] - min(plan.times_s[0], 0) > LONGEST_S:
        raise PlanError(f"it lasts {plan.times_s[-1]:g} s; the limit for retiming is {LONGEST_S:g}")
    start_rad = plan.values[0, 0] if joints_rad is None else joints_rad
    return waypoint_trajectory(plan, 0.0, 0.0, np.array([start_rad, np.zeros(7)]))


def _free_swing(rod: RodOnArm, trajectory: Trajectory) -> tuple[float, float]:
    """Return the RMS swing that a motion leaves, and its period 2π √(mean x² / mean v²)."""
    duration_s = trajectory.last_s - trajectory.first_s
    times_s, tips_m = rod.tips_after(held(trajectory), duration_s, SWING_S)
    swing_m = float(rms_swing_m(tips_m)[0])
    speed = float(rms_swing_m(np.diff(tips_m, axis=0))[0]) / times_s[1]
    return swing_m, float(np.clip(2 * math.pi * swing_m / (speed + 1e-12), *_PERIOD_RANGE_S))


class _Search:
    """Attempts at one path in different durations."""

    def __init__(
        self, rod: RodOnArm, path: JointPath, scale: float, swing_m: float, period_s: float
    ) -> None:
        self._rod, self._path, self._scale, self._period_s = rod, path, scale, period_s
        least_m, most_m = (_ENOUGH_OF_LENGTH * rod.model.card.length_m).tolist()
        self._enough_m = min(max(_ENOUGH_SHARE * swing_m, least_m), most_m)
        self._unit_m = max(swing_m, 2 * least_m)
        self._own_s = float(path.stops_s[-1])
        own = Timings(path, self._own_s, period_s)
        smoothed = own.joints(np.ones((1, own.count)), np.arange(0, self._own_s, 0.01))
        arm = rod.arm
        # The shares of the arm's limits that the plan uses.
        self._speed_share = float((path.peak_speeds_rad_s / arm.speed_rad_s).max())
        self._acceleration_share = float((abs(smoothed[2]) / arm.acceleration_rad_s2).max())

    def attempt(self, duration_s: float) -> _Attempt:
        rod, arm = self._rod, self._rod.arm
        hurry = max(self._own_s / duration_s, 1.0)
        limits = Limits(
            arm,
            self._scale,
            _FASTER * hurry * self._speed_share * arm.speed_rad_s,
            _HARDER * hurry**2 * self._acceleration_share * arm.acceleration_rad_s2,
        )
        timings = Timings(self._path, duration_s, self._period_s)
        best = TimingOptimiser(rod, timings, limits, self._period_s, self._unit_m).solve()
        for share in _BACKING_OFF:
            joints_at = partial(timings.joints, 1 + share * (best - 1))
            if plan := waypoints(joints_at, timings.stops_s, limits):
                break
        return _Attempt(plan, _free_swing(rod, joint_trajectory(plan))[0] if plan else math.inf)

    def shortest(self) -> _Attempt:
        """Return the plan's own duration if it is enough, else the shortest that is or the best."""
        short_s = long_s = self._own_s
        found = best = self.attempt(long_s)
        usage = max(
            self._speed_share / self._scale, (self._acceleration_share / self._scale) ** 0.5
        )
        for _ in range(_GROWTHS):
            if found.swing_m <= self._enough_m or long_s >= LONGEST_S:
                break
            short_s = long_s
            long_s = max(_GROWTH * long_s, long_s + self._period_s / 2, usage * self._own_s)
            found = self.attempt(long_s := min(long_s, LONGEST_S))
            # A longer move is worth its time only for a clearly smaller swing.
            best = found if found.swing_m < max(0.8 * best.swing_m, self._enough_m) else best
        for _ in range(_BISECTIONS if best.swing_m <= self._enough_m and short_s < long_s else 0):
            found = self.attempt(middle_s := (short_s + long_s) / 2)
            if found.swing_m <= self._enough_m:
                best, long_s = found, middle_s
            else:
                short_s = middle_s
        return best


def _envelope_warnings(rod: RodOnArm, trajectory: Trajectory) -> list[str]:
    times_s = np.linspace(0, trajectory.last_s - trajectory.first_s, 200)
    breaches = rod.model.card.envelope.breaches(rod.base(held(trajectory)(times_s)))
    text = (
        f"the move leaves the model's training data, so the swing may differ: {'; '.join(breaches)}"
    )
    return [text] if breaches else []


def retime(
    rod: RodOnArm,
    plan: Plan,
    trajectory: Trajectory,
    duration_s: float | None = None,
    limit_scale: float = 1.0,
) -> RetimedPlan:
    """Return `plan`, which runs as `trajectory`, with the timing that leaves the least swing."""
    if duration_s is not None and not 0 < duration_s <= LONGEST_S:
        raise PlanError(f"duration_s must be above 0 and at most {LONGEST_S:g}, not {duration_s}")
    before_m, period_s = _free_swing(rod, trajectory)
    if not math.isfinite(before_m):
        raise PlanError("the model's forecast for this plan is not finite")
    path, found = JointPath(trajectory, plan.times_s), _Attempt(None, math.inf)
    if path.length_rad < SHORTEST_RAD:
        reason = "the plan does not move the arm"
    else:
        search = _Search(rod, path, limit_scale, before_m, period_s)
        found = search.shortest() if duration_s is None else search.attempt(duration_s)
        duration = f"{duration_s:g} s" if duration_s else "every duration tried"
        reason = f"{duration} is too short for this path within the limits"
        reason = "the predicted swing is no smaller" if found.plan else reason
    retimed = found.plan is not None and found.swing_m < before_m
    warnings = [] if retimed else [f"{reason}, so the original is kept"]
    if found.plan is not None and retimed:
        plan, trajectory = found.plan, joint_trajectory(found.plan)
    return RetimedPlan(
        **{entry.name: getattr(plan, entry.name) for entry in fields(Plan)},
        swing_before_m=before_m,
        swing_after_m=found.swing_m if retimed else before_m,
        retimed=retimed,
        warnings=(*warnings, *_envelope_warnings(rod, trajectory)),
    )
