"""The motion that best does a list of tasks, within a list of limits.

It minimises the tasks' costs plus ∫ Σ |wₖ dᵏ(q − q_prior)/dtᵏ|² dt by Gauss-Newton steps. Each
Jacobian is one batch of rollouts, with one candidate for each unknown.

That batch grows with the square of the duration. So a long motion is solved in overlapping windows,
of which only the first part is kept, and the work grows in proportion to the duration.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from prb_net_ros.geometry.rotations import Array
from prb_net_ros.planning.gentle_move import period_s
from prb_net_ros.planning.safety.limits import Limit
from prb_net_ros.planning.steering.spline import DEGREE, JointSpline
from prb_net_ros.planning.steering.tasks import POSITION, Task
from prb_net_ros.planning.steering.within_limits import Cut, LimitedLeastSquares
from prb_net_ros.planning.swing import JointsAt, RodOnArm

# The w's: the tip's error that costs as much as a unit of a joint's angle, speed, acceleration and
# jerk. They keep the motion small and smooth, which is where the model is best. On an arm that
# gives way, the joints that stick most cost most.
EFFORT_M = (5e-3, 0.0, 1e-4, 6e-5)
# The effort is integrated by Gauss's rule, at these fractions (1 ∓ 1/√3) / 2 of each segment.
_GAUSS_POINTS = (0.2113, 0.7887)
# A window keeps this much of its motion.
_KEPT_S = 2.5
# It looks further by this time, or by so many periods of the rod if that is more.
_LOOKAHEAD_S = 1.5
_LOOKAHEAD_PERIODS = 1.2
# Far above the network's rounding, and far below where it is not linear.
_NUDGE_RAD = 2e-3
_MAX_STEPS_A_JACOBIAN = 5
_MAX_JACOBIANS = 5
# A step that leaves more than this fraction of what it promised to remove asks for a new Jacobian.
_POOR_STEP = 0.5
# The search ends when a step promises less than this fraction of the cost, or less than an error
# of 0.1 mm for a second.
_SMALL_FRACTION = 0.02
_SMALL_COST_M2_S = 1e-8
_STEP_FRACTIONS = (1.0, 0.4, 0.15)


class Solution(NamedTuple):
    """The best motion found, and the limit that has held it back most, if any has."""

    spline: JointSpline
    binding: Cut | None


def _shifted(joints_at: JointsAt, by_s: float) -> JointsAt:
    return lambda times_s: joints_at(times_s + by_s)


class _Window:
    """The problem for some control points, up to the end of segment `last`.

    `rod` has been carried on to `rod_s`, which is before those control points matter.
    """

    def __init__(
        self,
        rod: RodOnArm,
        rod_s: float,
        prior: JointSpline,
        tasks: Sequence[Task],
        controls: slice,
        last: int,
    ) -> None:
        self.has_friction = rod.loaded is not None and rod.loaded.has_friction
        self._rod = rod
        self._rod_s = rod_s
        self._controls = controls
        first_s = prior.time_s(controls.start - DEGREE)
        last_s = np.inf if last == prior.segments else prior.time_s(last)
        self._tasks = [task.during(first_s, last_s) for task in tasks]
        times_s = np.concatenate([task.times_s for task in self._tasks])
        self._times_s, rows = np.unique(times_s.round(9), return_inverse=True)
        self._rows = np.split(rows, np.cumsum([len(task.times_s) for task in self._tasks])[:-1])

        knots = np.arange(controls.start - DEGREE, last)[:, None] + _GAUSS_POINTS
        self._effort_s = prior.begin_s + prior.step_s * knots.ravel()
        by_order = np.sqrt(prior.step_s / 2) * np.array(EFFORT_M)[:, None, None]
        self._by_joint = rod.joint_costs()
        self._weights = by_order * self._by_joint
        self._by_control = by_order * prior.basis(self._effort_s, controls)
        self._prior_derivatives = prior.derivatives(self._effort_s)

    def _errors(self, rod: RodOnArm, joints_at: JointsAt) -> Array:
        """Return the tasks' weighted errors, as `[candidate, error]`."""
        rollout = rod.roll_out(_shifted(joints_at, self._rod_s), self._times_s - self._rod_s)
        errors = []
        for task, rows in zip(self._tasks, self._rows, strict=True):
            actual = rollout.position if task.order == POSITION else rollout.velocity
            errors.append(task.weights[:, None, None] * (actual[rows] - task.wanted[:, None]))
        by_candidate = np.concatenate(errors).swapaxes(0, 1)
        return by_candidate.reshape(len(by_candidate), -1)

    def residuals(self, spline: JointSpline) -> tuple[Array, Array]:
        """Return the tasks' weighted errors, and the weighted effort `[order, time, joint]`."""
        effort = self._weights * (spline.derivatives(self._effort_s) - self._prior_derivatives)
        return self._errors(self._rod, spline.joints_at)[0], effort

    def jacobian(self, spline: JointSpline, has_friction: bool) -> Array:
        """Return the errors' derivatives by the control points, as `[unknown, error]`."""
        joint_count = spline.controls_rad.shape[1]

        def nudged(times_s: Array) -> Array:
            basis = spline.basis(times_s, self._controls)[:3]
            unknowns = basis.shape[2] * joint_count
            joints = np.repeat(spline.joints_at(times_s), 1 + unknowns, axis=2)
            for joint in range(joint_count):
                joints[:, :, 1 + joint :: joint_count, joint] += _NUDGE_RAD * basis
            return joints

        rod = self._rod
        if rod.loaded is not None:
            rod = replace(rod, loaded=replace(rod.loaded, has_friction=has_friction))
        errors = self._errors(rod, nudged)
        return np.asarray((errors[1:] - errors[0]) / _NUDGE_RAD)

    def hessian(self, jacobian: Array) -> Array:
        """Return JᵀJ of the errors and of the effort."""
        of_a_joint = np.einsum("otc,otd->cd", self._by_control, self._by_control)
        return np.asarray(jacobian @ jacobian.T + np.kron(of_a_joint, np.diag(self._by_joint**2)))

    def gradient(self, jacobian: Array, residuals: tuple[Array, Array]) -> Array:
        """Return Jᵀr of the errors and of the effort."""
        errors, effort = residuals
        of_effort = np.einsum("otc,otj->cj", self._by_control, self._by_joint * effort)
        return np.asarray(jacobian @ errors + of_effort.ravel())


def _cost(residuals: tuple[Array, Array]) -> float:
    return float(sum((part**2).sum() for part in residuals))


def _is_small(change_m2_s: float, cost_m2_s: float) -> bool:
    return abs(change_m2_s) < _SMALL_FRACTION * cost_m2_s + _SMALL_COST_M2_S


class _Descent:
    """Gauss-Newton steps in one window. `spline` is the best motion so far."""

    def __init__(
        self, window: _Window, solver: LimitedLeastSquares, spline: JointSpline, controls: slice
    ) -> None:
        self.spline = spline
        self._window = window
        self._solver = solver
        self._controls = controls
        self._residuals = window.residuals(spline)

    def _take(self, change_rad: Array, must: bool) -> None:
        """Take a step or a part of it, if that lowers the cost or it `must` be taken."""
        values_rad = self.spline.controls_rad[self._controls].ravel()
        for fraction in _STEP_FRACTIONS:
            trial = self.spline.with_controls(self._controls, values_rad + fraction * change_rad)
            residuals = self._window.residuals(trial)
            if must or _cost(residuals) < _cost(self._residuals):
                self.spline = trial
                self._residuals = residuals
                return

    def _with_one_jacobian(self, has_friction: bool) -> bool:
        """Step for as long as steps do what they promise. Return whether the search is over."""
        jacobian = self._window.jacobian(self.spline, has_friction)
        hessian = self._window.hessian(jacobian)
        for step in range(_MAX_STEPS_A_JACOBIAN):
            values_rad = self.spline.controls_rad[self._controls].ravel()
            gradient = self._window.gradient(jacobian, self._residuals)
            solved_rad = self._solver.solve(hessian, gradient, values_rad)
            if solved_rad is None:
                return True
            change_rad = solved_rad - values_rad
            cost = _cost(self._residuals)
            promised = -change_rad @ (2 * gradient + hessian @ change_rad)
            # Only a motion that breaks a limit costs less than the best that keeps them.
            breaks_a_limit = promised < 0
            is_over = _is_small(promised, cost)
            if breaks_a_limit or not is_over:
                self._take(change_rad, must=breaks_a_limit)
            if is_over:
                return True
            gained = cost - _cost(self._residuals)
            if not breaks_a_limit and gained < _POOR_STEP * promised:
                return step == 0 and _is_small(gained, cost)
        return False

    def _search(self, has_friction: bool) -> None:
        for _ in range(_MAX_JACOBIANS):
            if self._with_one_jacobian(has_friction):
                return

    def run(self) -> JointSpline:
        """Return the best motion."""
        # A joint that sticks hides a nudge, so the first Jacobians leave friction out.
        self._search(has_friction=False)
        if self._window.has_friction:
            self._search(has_friction=True)
        return self.spline


def _kept_offset(spline: JointSpline, prior: JointSpline, last_good: int) -> JointSpline:
    """Return the next window's first guess: the prior, moved as far as one control point is."""
    later = slice(last_good, len(prior.controls_rad) - DEGREE)
    offset_rad = spline.controls_rad[last_good] - prior.controls_rad[last_good]
    fading = np.linspace(1, 0, later.stop - later.start)[:, None]
    return spline.with_controls(later, prior.controls_rad[later] + fading * offset_rad)


def optimise(
    rod: RodOnArm,
    prior: JointSpline,
    tasks: Sequence[Task],
    limits: Sequence[Limit],
) -> Solution:
    """Return the motion near `prior` that does the tasks best. It has the same start and end.

    Args:
        rod: At the time 0 of the spline and the tasks.
        prior: The first guess, from which the effort is measured.
        tasks: Together they must have rows throughout the motion.
        limits: They are kept at samples. The caller must check the result.
    """
    kept = round(_KEPT_S / prior.step_s)
    ahead = round(max(_LOOKAHEAD_S, _LOOKAHEAD_PERIODS * period_s(rod.model)) / prior.step_s)
    spline = prior
    binding = None
    rod_s = 0.0
    first = 0
    while True:
        is_final = prior.segments - first <= kept + ahead + ahead // 2
        last = prior.segments if is_final else first + kept + ahead
        controls = slice(first + DEGREE, last if is_final else last + DEGREE)
        window = _Window(rod, rod_s, prior, tasks, controls, last)
        solver = LimitedLeastSquares(rod.arm, limits, spline, controls, last)
        spline = _Descent(window, solver, spline, controls).run()
        binding = binding or solver.binding
        if is_final:
            return Solution(spline, binding)
        spline = _kept_offset(spline, prior, last - ahead // 3)
        first += kept
        later = rod.carried_on(_shifted(spline.joints_at, rod_s), spline.time_s(first) - rod_s)
        rod_s += later.start_s - rod.start_s
        rod = later
