"""A motion from rest to rest that takes the tip through given points at given times."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from prb_net_ros.common.errors import PlanError
from prb_net_ros.geometry.rms import rms
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.planning.checked_plan import CheckedPlan
from prb_net_ros.planning.excitation import smooth_step
from prb_net_ros.planning.expected_error import expected_error_m
from prb_net_ros.planning.gentle_move import gentle_move, period_s
from prb_net_ros.planning.problem import RetimingProblem
from prb_net_ros.planning.reaching import Reach, RestingTip
from prb_net_ros.planning.steering.optimiser import Solution, optimise
from prb_net_ros.planning.steering.result import checked_fields, knot_step_s
from prb_net_ros.planning.steering.spline import DEGREE, JointSpline
from prb_net_ros.planning.steering.tasks import ROW_S, Task
from prb_net_ros.planning.steering.tip_path import MAX_PATH_S, TipPath
from prb_net_ros.planning.swing import SWING_S, RodOnArm, rms_swing_m

# A lead-in or lead-out takes this long at least, or so many periods, beside the way to the path.
_LEAD_S = 2.0
_LEAD_PERIODS = 1.3
_MIN_LEAD_IN_S = 0.2
_MAX_LEAD_IN_S = 60.0
# A speed of the tip costs as much as the error that it makes in this time. That is little, and only
# keeps the rod from swinging where nothing is asked of it.
NEEDLESS_SPEED_S = 0.001
# A path is followed if the model's tip stays within these of it.
_MAX_RMS_M = 0.005
_MAX_ERROR_M = 0.02
_MAX_SWING_M = 0.008
# The same for a velocity: this fraction of the highest speed, or this speed.
_MAX_OF_SPEED = 0.05
_MAX_SPEED_ERROR_M_S = 0.05
# Joints that stick can stall the search. While it leaves more swing than this, it starts anew from
# its result.
_SMALL_SWING_M = 0.0025
_MAX_SEARCHES = 3
# For a path that cannot be followed, these slower ones are tried.
_SLOWDOWNS = (1.2, 1.5, 2.0, 3.0, 5.0)


@dataclass(frozen=True)
class SteeredPlan(CheckedPlan):
    """A joint plan that `steer` returns. It ends where it starts.

    Attributes:
        lead_in_s: The tip is at each point at this time plus the point's own.
        expected_error_m: The tip's RMS distance from the points that is to be expected.
    """

    lead_in_s: float = 0.0
    expected_error_m: float = 0.0


class Errors(NamedTuple):
    """How a tip has done: its distances from the points, its error of velocity, and its swing."""

    rms_m: float
    worst_m: float
    speed_m_s: float
    swing_m: float

    @classmethod
    def of(cls, path: TipPath, tips_m: Array, velocities_m_s: Array, after_m: Array) -> "Errors":
        """Compare a tip at the path's times with it. `after_m` is the tip after the motion."""
        misses_m = tips_m - path.points_m
        worst_m = float(np.linalg.norm(misses_m, axis=1).max())
        speed_m_s = 0.0
        if path.velocities_m_s is not None:
            speed_m_s = float(rms(velocities_m_s - path.velocities_m_s))
        swing_m = float(rms_swing_m(after_m)) if len(after_m) else math.nan
        return cls(float(rms(misses_m)), worst_m, speed_m_s, swing_m)

    @classmethod
    def predicted(
        cls, rod: RodOnArm, spline: JointSpline, path: TipPath, lead_in_s: float
    ) -> "Errors":
        """Return the model's."""
        count = len(path.times_s)
        times_s = np.append(lead_in_s + path.times_s, spline.end_s + np.arange(0, SWING_S, ROW_S))
        rollout = rod.roll_out(spline.joints_at, times_s)
        tips_m = rollout.position[:, 0]
        return cls.of(path, tips_m[:count], rollout.velocity[:count, 0], tips_m[count:])

    @property
    def total_m(self) -> float:
        """The error and the swing in one figure."""
        return math.hypot(self.rms_m, self.swing_m)

    def shortfall(self, path: TipPath) -> str | None:
        """Return how the path is not followed, if it is not."""
        if not (self.rms_m <= _MAX_RMS_M and self.worst_m <= _MAX_ERROR_M):
            return f"the tip would miss it by up to {100 * self.worst_m:.1f} cm"
        if path.velocities_m_s is not None:
            fastest_m_s = np.linalg.norm(path.velocities_m_s, axis=1).max()
            if self.speed_m_s > max(_MAX_OF_SPEED * fastest_m_s, _MAX_SPEED_ERROR_M_S):
                return f"the tip's velocity would be off by {self.speed_m_s:.2f} m/s"
        if self.swing_m > _MAX_SWING_M:
            return f"the rod would be left swinging by {100 * self.swing_m:.1f} cm"
        return None


def rest_task(rod: RodOnArm, end_s: float) -> Task:
    """Return the task of leaving no swing. A swing of x has a speed of ω x."""
    period = period_s(rod.model)
    return Task.be_still(end_s, end_s + period, period / (2 * math.pi))


def _pose_near(problem: RetimingProblem, path: TipPath, row: int) -> Array:
    """Return a pose that rests the tip near one of the points, or raise `PlanError`."""
    tip = RestingTip(problem.rod, problem.plan.values[0, 0])
    reach = Reach(tip, path.points_m[row], problem.limits, problem.rod.joint_costs())
    nearest = reach.nearest()
    if not reach.is_near(nearest, within_a_swing=True):
        raise PlanError(f"at t = {path.times_s[row]:g} s, {reach.out_of_reach()}")
    return nearest.joints_rad


class _Attempt(NamedTuple):
    solution: Solution
    lead_in_s: float
    errors: Errors


class _Steering:
    """The search for one path, at its own speed or a lower one."""

    def __init__(self, problem: RetimingProblem, path: TipPath) -> None:
        self._problem = problem
        self._start_rad = problem.plan.values[0, 0]
        self._first_rad = _pose_near(problem, path, 0)
        self._last_rad = self._first_rad
        if math.dist(path.points_m[0], path.points_m[-1]) > _MAX_ERROR_M:
            self._last_rad = _pose_near(problem, path, -1)

    def _lead_s(self, pose_rad: Array) -> float:
        """Return the time to get between the start and a pose, with the rod at rest or at speed."""
        rod = self._problem.rod
        way_s = gentle_move(rod.model, rod.arm, self._start_rad, pose_rad).times_s[-1]
        return round(max(way_s, _LEAD_S, _LEAD_PERIODS * period_s(rod.model)), 1)

    def _prior(self, first_s: float, last_s: float) -> JointSpline:
        """Return smooth moves from the start to the path's first pose, its last, and back."""
        lead_out_s = self._lead_s(self._last_rad)
        step_s = knot_step_s(self._problem.rod.model)
        spline = JointSpline.standing(self._start_rad, last_s + lead_out_s, step_s)
        free = slice(DEGREE, spline.segments)
        # Control point k weighs most at knot k − 1.
        times_s = step_s * (np.arange(free.start, free.stop)[:, None] - 1)
        going = smooth_step(times_s / first_s)
        along = np.clip((times_s - first_s) / max(last_s - first_s, step_s), 0, 1)
        returning = smooth_step((times_s - last_s) / lead_out_s)
        controls_rad = self._start_rad + going * (self._first_rad - self._start_rad)
        controls_rad += along * (self._last_rad - self._first_rad)
        controls_rad += returning * (self._start_rad - self._last_rad)
        return spline.with_controls(free, controls_rad)

    def attempt(self, path: TipPath, lead_in_s: float | None) -> _Attempt:
        """Return the best motion found for the path. It may miss it."""
        rod = self._problem.rod
        if lead_in_s is None:
            lead_in_s = round(max(self._lead_s(self._first_rad) - path.times_s[0], 0.0), 3)
        prior = self._prior(*lead_in_s + path.times_s[[0, -1]])
        tasks = [
            *path.tasks(lead_in_s),
            Task.be_still(0.0, prior.end_s, NEEDLESS_SPEED_S),
            rest_task(rod, prior.end_s),
        ]
        best = None
        for _ in range(_MAX_SEARCHES):
            solution = optimise(rod, prior, tasks, self._problem.limits)
            errors = Errors.predicted(rod, solution.spline, path, lead_in_s)
            if best is None or errors.total_m < best.errors.total_m:
                best = _Attempt(solution, lead_in_s, errors)
            if errors.swing_m < _SMALL_SWING_M or errors.worst_m > 2 * _MAX_ERROR_M:
                break
            prior = solution.spline
        assert best is not None
        return best

    def _require_reach(self, path: TipPath) -> None:
        """Name a point that is out of reach. The outermost ones are tried."""
        x_m, y_m, z_m = path.points_m.T
        for measure_m in np.linalg.norm(path.points_m, axis=1), x_m, y_m, z_m:
            for row in {int(measure_m.argmin()), int(measure_m.argmax())}:
                _pose_near(self._problem, path, row)

    def _remedy(self, path: TipPath, failed: _Attempt, is_lead_in_given: bool) -> str:
        if is_lead_in_given and self._lead_s(self._first_rad) > failed.lead_in_s + path.times_s[0]:
            unhurried = self.attempt(path, None)
            if not unhurried.errors.shortfall(path):
                return f"A lead-in of {unhurried.lead_in_s:g} s would do"
        tried = 1.0
        for factor in _SLOWDOWNS:
            slower = path.slowed(factor)
            if slower.times_s[-1] > MAX_PATH_S:
                break
            tried = factor
            found = self.attempt(slower, None)
            if not found.errors.shortfall(slower):
                return f"{factor:g} times slower would do, with a lead-in of {found.lead_in_s:g} s"
        return f"Not even {tried:g} times slower would do; bring it nearer, or round its corners"

    def refusal(self, path: TipPath, failed: _Attempt, is_lead_in_given: bool) -> PlanError:
        """Return the error that says what stops the path, and what would help."""
        self._require_reach(path)
        cause = "no limit of the arm stops it, but this rod cannot be moved so"
        if cut := failed.solution.binding:
            cause = f"to follow it, {cut.limit.describe(cut.sample, cut.column)}"
        return PlanError(
            f"the path cannot be followed, and {failed.errors.shortfall(path)}: {cause}. "
            f"{self._remedy(path, failed, is_lead_in_given)}"
        )


def rms_speed_m_s(rod: RodOnArm, spline: JointSpline, first_s: float, last_s: float) -> float:
    """Return the tip's RMS speed over that span, and over the lead-in's last second."""
    times_s = np.arange(max(first_s - 1.0, 0.0), last_s + ROW_S, ROW_S)
    return float(rms(rod.roll_out(spline.joints_at, times_s).velocity[:, 0]))


def steer(problem: RetimingProblem, path: TipPath, lead_in_s: float | None = None) -> SteeredPlan:
    """Return the motion that takes the tip along a path, and the arm back to its start.

    Args:
        problem: The arm standing at its start, with the rod, the limits and the scene.
        path: What the tip is to do.
        lead_in_s: The motion's time at the path's time 0. None chooses it.

    Raises:
        PlanError: The path cannot be followed, or something would touch. It names the cause.
    """
    if lead_in_s is not None:
        first_s = lead_in_s + path.times_s[0]
        if not (first_s >= _MIN_LEAD_IN_S and lead_in_s <= _MAX_LEAD_IN_S):
            raise PlanError(
                f"with a lead-in of {lead_in_s:g} s, the first point is due at {first_s:g} s. It "
                f"needs {_MIN_LEAD_IN_S:g} s or more, and a lead-in of at most {_MAX_LEAD_IN_S:g}"
            )
    steering = _Steering(problem, path)
    found = steering.attempt(path, lead_in_s)
    if found.errors.shortfall(path):
        raise steering.refusal(path, found, lead_in_s is not None)

    spline = found.solution.spline
    first_s, last_s = found.lead_in_s + path.times_s[[0, -1]]
    pose_rad = spline.joints_at(np.array([first_s]))[0, 0, 0]
    speed_m_s = rms_speed_m_s(problem.rod, spline, first_s, last_s)
    unforeseen_m = expected_error_m(problem.rod, pose_rad, path.points_m[0], speed_m_s)
    return SteeredPlan(
        **checked_fields(problem, spline, problem.limits),
        swing_after_m=found.errors.swing_m,
        lead_in_s=float(found.lead_in_s),
        expected_error_m=math.hypot(found.errors.rms_m, unforeseen_m),
    )
