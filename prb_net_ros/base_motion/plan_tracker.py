"""A plan that may be run later, slower or never: locking on to the robot, and letting go."""

import math

import numpy as np
from scipy.spatial import cKDTree

from prb_net_ros.base_motion.alignment import Alignment, PoseHistory, align
from prb_net_ros.base_motion.trajectory import Trajectory
from prb_net_ros.geometry.rotations import Array

TRAIL_SAMPLES = 24
_SHORT_TRAIL = 11
_GRID_S = 0.02
_NEAR_M, _LEAST_TRAVEL_M = 0.03, 4e-4
# The misfit that locks and the one that lets go: metres, plus a share of the trail's travel.
_LOCK, _LOCK_ANYWHERE, _LET_GO = (5e-5, 0.1), (0.0, 0.04), (4e-4, 0.22)
_LOCKED_DOUBTS, _SEARCH_DOUBTS = (0.015, 0.012), (1.0, 0.5)
_LIKELY_S = 0.7
_MOST_SLIP_S, _SLOWEST_PACE = 0.15, 0.04


def _fits(found: Alignment, trail: PoseHistory, limit: tuple[float, float]) -> bool:
    near = math.hypot(*found.offset) < _NEAR_M and found.pace > _SLOWEST_PACE
    return near and found.misfit_m < limit[0] + limit[1] * trail.travel_m


class PlanTracker:
    """`trajectory` is the plan on our clock while the robot runs it, and otherwise None."""

    def __init__(self, planned: Trajectory) -> None:
        self._planned = planned
        self._grid_s = np.arange(planned.first_s, planned.last_s, _GRID_S)
        self._poses, self._rates, _ = planned.at_own(self._grid_s)[:, :, 0]
        self._tree = cKDTree(self._poses[:, :3])
        moved = np.linalg.norm(self._poses - self._poses[0], axis=1) > _LEAST_TRAVEL_M
        # The robot is likeliest to be found where the plan first moves, or where it last left off.
        self._onset_s = self._left_s = float(self._grid_s[np.argmax(moved)])
        self._found: Alignment | None = None
        self._time_s = self._slip_s = 0.0
        self.trajectory: Trajectory | None = None

    def distance_to_start_m(self, pose: Array) -> float:
        """Counting a radian as half a metre."""
        flipped = np.append(pose[:3], -pose[3:])
        return min(math.dist(pose, self._poses[0]), math.dist(flipped, self._poses[0]))

    def start(self, time_s: float) -> None:
        """Lock on at once: the controller says that it began at `time_s`."""
        self._slip_s = 0.0
        self._lock(Alignment(self._planned.first_s, 1.0), time_s)

    def let_go(self) -> None:
        """Wait for the robot to take the plan up again."""
        if self._found is not None:
            self._left_s = self._found.progress_s
        self._found = self.trajectory = None

    def _lock(self, found: Alignment, time_s: float) -> None:
        self._found, self._time_s = found, time_s
        start_s = time_s - found.progress_s / found.pace
        self.trajectory = self._planned.retimed(start_s, found.pace, found.offset)

    def update(self, trail: PoseHistory, time_s: float) -> None:
        """Follow the robot's progress, or look for it."""
        found = self._follow(trail.newest(_SHORT_TRAIL), time_s) if self._found else None
        if found is None:
            self.let_go()
            self._slip_s, found = 0.0, self._search(trail)
        if found is not None:
            self._lock(found, time_s)

    def _follow(self, trail: PoseHistory, time_s: float) -> Alignment | None:
        assert self._found is not None
        progress_s, pace = self._found[:2]
        guess = Alignment(progress_s + pace * (time_s - self._time_s), pace)
        found = align(self._planned, trail, guess, _LOCKED_DOUBTS, 1)
        # A robot that stays behind where the plan moves off after a pause fits well, and slips.
        self._slip_s = 0.93 * self._slip_s + guess.progress_s - found.progress_s
        running = found.progress_s < self._planned.last_s and self._slip_s < _MOST_SLIP_S
        if not (running and _fits(found, trail, _LET_GO)):
            return None
        return found

    def _passes(self, trail: PoseHistory) -> list[Alignment]:
        """Each time that the plan comes by here in the robot's direction."""
        near = np.sort(self._tree.query_ball_point(trail.poses[0, :3], _NEAR_M)).astype(int)
        if not len(near):
            return []
        signs = np.where(
            np.arange(7) < 3, 1, np.sign(self._poses[near, 3:] @ trail.poses[0, 3:])[:, None]
        )
        velocity = (trail.poses[0] - trail.poses[1]) / trail.ages_s[1] * signs
        distances_m = np.linalg.norm(self._poses[near] - trail.poses[0] * signs, axis=1)
        speeds = np.linalg.norm(self._rates[near], axis=1) + 1e-9
        paces = (velocity * self._rates[near]).sum(1) / speeds**2
        alike = (paces * speeds > 0.8 * np.linalg.norm(velocity[0])) & (distances_m < _NEAR_M)
        runs = np.split(np.flatnonzero(alike), np.flatnonzero(np.diff(near[alike]) > 2) + 1)
        # Within a pass, the nearest point at which the speed is about right.
        costs = distances_m + 0.002 * abs(np.log(abs(paces) + 1e-9))
        best = [run[np.argmin(costs[run])] for run in runs if len(run)]
        return [Alignment(self._grid_s[near[k]], min(paces[k], 2.0)) for k in best]

    def _is_likely(self, found: Alignment) -> bool:
        return min(abs(found.progress_s - s) for s in (self._onset_s, self._left_s)) < _LIKELY_S

    def _search(self, trail: PoseHistory) -> Alignment | None:
        short = trail.newest(_SHORT_TRAIL)
        if short.travel_m < _LEAST_TRAVEL_M:
            return None
        # A plan may come by the same way again: the first time that lies ahead is tried first.
        passes = sorted(
            self._passes(short),
            key=lambda p: (not self._is_likely(p), p.progress_s < self._left_s - _LIKELY_S),
        )
        matches: list[tuple[float, Alignment]] = []
        for guess in passes[:4]:
            # Elsewhere, a chance likeness must not pass for the plan.
            shown, limit = (short, _LOCK) if self._is_likely(guess) else (trail, _LOCK_ANYWHERE)
            found = align(self._planned, shown, guess, _SEARCH_DOUBTS, 4)
            if _fits(found, shown, limit) and found.progress_s < self._planned.last_s:
                matches.append((found.misfit_m / shown.travel_m + 0.01 * len(matches), found))
        return min(matches, key=lambda match: match[0])[1] if matches else None
