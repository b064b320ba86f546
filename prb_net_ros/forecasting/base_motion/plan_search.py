"""Starting a plan's filter from the robot's recent poses, when its timing is not known."""

import math

import numpy as np

from prb_net_ros.arm.plan import NEAR_M
from prb_net_ros.arm.trajectory import Trajectory
from prb_net_ros.forecasting.base_motion.hypothesis import PoseHistory
from prb_net_ros.forecasting.base_motion.plan_filter import (
    MAX_PACE,
    MIN_PACE,
    Fit,
    PlanEstimate,
    correct,
)
from prb_net_ros.forecasting.base_motion.tracking_noise import POSE_NOISE_M, STICKING_M
from prb_net_ros.geometry.pose_distance import LEVER_M, TO_METRES
from prb_net_ros.geometry.poses import POSE_SIZE
from prb_net_ros.geometry.rotations import Array

# Progress, pace and offset cannot be told apart from fewer poses.
MIN_POSES = 4
# The poses of 0.4 s are fitted. Where the robot is not expected, those of 0.9 s are.
WINDOW_POSES = 11
LONG_WINDOW_POSES = 24
# Less motion than this is within a resting arm's noise and vibration.
_MIN_TRAVEL_M = 4 * POSE_NOISE_M

# The standard deviations of a fit's prior. The offset's is across the path.
_PROGRESS_SIGMA_S = 1.0
_PACE_SIGMA = 0.5
_OFFSET_SIGMA_M = 0.004
# A fit's noise is at least this many times its own residual across the path.
_NOISE_OVER_ACROSS = 3.0
# The 99% point of χ² with one degree of freedom, which is the pace.
PACE_GATE_CHI2 = 6.6
_ITERATIONS = 3

# The largest residual of a match, as a fraction of the travel: for a plan that was running, for one
# that is found where the robot is expected, and for one that is found elsewhere.
_RUNNING_MATCH = 0.22
_EXPECTED_MATCH = 0.1
_UNEXPECTED_MATCH = 0.04
# The robot is expected within this time of where the plan first moves, or where it left the plan.
_EXPECTED_WITHIN_S = 1.0

_GRID_STEP_S = 0.02
_GRID_BEHIND_S = 10.0
_GRID_AHEAD_S = 30.0
# Each tick adds 6 s to the grid, which takes a few milliseconds for the densest plan.
_GRID_POINTS_A_TICK = 300
# The cosine of the largest angle between the robot's direction and the plan's.
_SAME_DIRECTION_COSINE = 0.8
# A step under this fraction of the longest one, between longer steps, is a standstill.
_STANDSTILL_FRACTION = 0.3


def _fit_timing(
    plan: Trajectory, guess: PlanEstimate, window: PoseHistory, sigma_m: float, limit_m: float
) -> PlanEstimate | None:
    """Return the fit on schedule, unless a free pace lowers χ² by more than chance would.

    Returns None if the RMS residual is beyond `limit_m` at any pace.
    """
    velocity_m_s = plan.at_progress_instant(guess.progress_s)[1, 0] * TO_METRES

    def fit(progress_s: float, pace: tuple[float, float], noise_m: float, iterations: int) -> Fit:
        # Along the path, a freer offset would hide a slow move's wrong pace.
        offset_m = guess.offset_m, math.hypot(noise_m, STICKING_M)
        prior = PlanEstimate.of(window.time_s, (progress_s, _PROGRESS_SIGMA_S), pace, offset_m)
        prior = prior.with_drift(_OFFSET_SIGMA_M, velocity_m_s)
        return correct(plan, prior, window, noise_m, iterations)

    free = fit(guess.progress_s, (guess.pace, _PACE_SIGMA), sigma_m, _ITERATIONS)
    found = free.estimate
    # The offset that the arm is known to have turns with it.
    turned_m = min(math.hypot(*guess.offset_m), NEAR_M) * window.travel_m / LEVER_M
    if free.residual_m > math.hypot(limit_m, turned_m) or found.pace <= MIN_PACE:
        return None

    # An error of timing acts only along the path, so what is left across it is the arm's own.
    noise_m = max(sigma_m, free.residual_m, _NOISE_OVER_ACROSS * free.across_m)
    if noise_m > sigma_m:
        free = fit(found.progress_s, (found.pace, _PACE_SIGMA), noise_m, 1)
    on_schedule = fit(free.estimate.progress_s, (1.0, 0.0), noise_m, _ITERATIONS)
    if on_schedule.chi2 < free.chi2 + PACE_GATE_CHI2:
        return on_schedule.estimate
    return free.estimate


def refit(
    plan: Trajectory, guess: PlanEstimate, window: PoseHistory, sigma_m: float
) -> PlanEstimate | None:
    """Return a new timing for a plan that was running, or None if the robot has left its path."""
    if window.travel_m < _MIN_TRAVEL_M:
        return None
    limit_m = _RUNNING_MATCH * window.travel_m + sigma_m
    return _fit_timing(plan, guess, window, sigma_m, limit_m)


def _steps_m(history: PoseHistory) -> Array:
    return np.asarray(np.linalg.norm(np.diff(history.poses, axis=0) * TO_METRES, axis=1))


def _since_standstill(history: PoseHistory) -> PoseHistory:
    """Return the poses of the present move, without those of a move just before it."""
    steps_m = _steps_m(history).tolist()
    for age in range(1, len(steps_m) - 1):
        newer_m, step_m, older_m = steps_m[age - 1 : age + 2]
        is_slow = step_m < _STANDSTILL_FRACTION * max(steps_m)
        if is_slow and step_m < newer_m and step_m < older_m - POSE_NOISE_M:
            return history.newest(age + 1)
    return history


class PlanSearch:
    """Looks for the robot on a grid along a plan, around the progress `left_s`."""

    def __init__(self, plan: Trajectory, left_s: float) -> None:
        first_s = max(plan.first_s, left_s - _GRID_BEHIND_S)
        last_s = max(min(plan.last_s, left_s + _GRID_AHEAD_S), first_s + _GRID_STEP_S)
        self._plan = plan
        self._left_s = left_s
        self._onset_s = first_s
        self._grid_s = np.arange(first_s, last_s, _GRID_STEP_S)
        self._poses_m = np.empty((0, POSE_SIZE))
        self._rates_m_s = np.empty((0, POSE_SIZE))

    def find(
        self, history: PoseHistory, offset_m: Array, sigma_m: float, keeps_schedules: bool
    ) -> PlanEstimate | None:
        """Return an estimate if the robot's recent path matches a stretch of the plan.

        If the robot ran its last plan as written, it `keeps_schedules`, and one tick less will do.
        """
        window = _since_standstill(history.newest(WINDOW_POSES))
        # Any start from rest looks alike for its first few ticks.
        moving_ticks = np.count_nonzero(_steps_m(window) > POSE_NOISE_M)
        needed_ticks = MIN_POSES - 1 if keeps_schedules else MIN_POSES
        if moving_ticks < needed_ticks or window.travel_m < max(_MIN_TRAVEL_M, sigma_m / 2):
            return None
        self._extend_grid()
        for guess, is_expected in self._guesses(window, offset_m):
            if is_expected:
                limit_m = _EXPECTED_MATCH * window.travel_m
                limit_m += min(sigma_m, limit_m)
                found = _fit_timing(self._plan, guess, window, sigma_m, limit_m)
            else:
                # Here, a chance likeness must not pass for the plan.
                limit_m = _UNEXPECTED_MATCH * history.travel_m
                found = _fit_timing(self._plan, guess, history, sigma_m, limit_m)
            if found is None:
                continue
            if math.hypot(*found.offset_m) < NEAR_M and found.progress_s < self._plan.last_s:
                return found
        return None

    def _extend_grid(self) -> None:
        progress_s = self._grid_s[len(self._poses_m) :][:_GRID_POINTS_A_TICK]
        if len(progress_s):
            poses_m, rates_m_s, _ = self._plan.at_progress(progress_s)[:, :, 0] * TO_METRES
            self._poses_m = np.vstack([self._poses_m, poses_m])
            self._rates_m_s = np.vstack([self._rates_m_s, rates_m_s])
            has_moved = np.linalg.norm(self._poses_m - self._poses_m[0], axis=1) > _MIN_TRAVEL_M
            self._onset_s = float(self._grid_s[np.argmax(has_moved)])

    def _guesses(self, window: PoseHistory, offset_m: Array) -> list[tuple[PlanEstimate, bool]]:
        """Return the best grid point where the robot is expected, and then the best elsewhere."""
        poses_m = window.poses * TO_METRES
        apart_m = self._poses_m[:, :3] - poses_m[0, :3]
        rows = np.flatnonzero(np.einsum("ij,ij->i", apart_m, apart_m) < NEAR_M**2)
        if not len(rows):
            return []

        # Compare the robot with each near point, under the sign of that point's quaternion.
        signs = np.ones((len(rows), POSE_SIZE))
        signs[:, 3:] = np.sign(self._poses_m[rows, 3:] @ poses_m[0, 3:])[:, None]
        velocity_m_s = (poses_m[0] - poses_m[1]) / window.ages_s[1]
        speeds_m_s = np.linalg.norm(self._rates_m_s[rows], axis=1) + 1e-9
        along_m_s = (signs * velocity_m_s * self._rates_m_s[rows]).sum(1) / speeds_m_s
        is_same_way = along_m_s > _SAME_DIRECTION_COSINE * np.linalg.norm(velocity_m_s)
        paces = np.clip(along_m_s / speeds_m_s, MIN_PACE, MAX_PACE)

        # The cost is the distance now, and the error of the displacement over the window.
        earlier_rows = np.rint(rows - paces * window.ages_s[-1] / _GRID_STEP_S).astype(int)
        planned_m = self._poses_m[rows] - self._poses_m[np.maximum(earlier_rows, 0)]
        errors_m = np.linalg.norm(signs * (poses_m[0] - poses_m[-1]) - planned_m, axis=1)
        distances_m = np.linalg.norm(signs * poses_m[0] - self._poses_m[rows] - offset_m, axis=1)
        costs_m = errors_m + distances_m

        progress_s = self._grid_s[rows]
        from_expected_s = np.minimum(
            abs(progress_s - self._onset_s), abs(progress_s - self._left_s)
        )
        guesses = []
        for is_expected in (True, False):
            is_candidate = is_same_way & ((from_expected_s < _EXPECTED_WITHIN_S) == is_expected)
            if is_candidate.any():
                best = np.argmin(np.where(is_candidate, costs_m, np.inf))
                guess = PlanEstimate.of(
                    window.time_s, (progress_s[best], 0.0), (paces[best], 0.0), (offset_m, 0.0)
                )
                guesses.append((guess, is_expected))
        return guesses
