"""Poses of the arm in which the rod's tip rests at a given point.

The pendulum gives the resting tip cheaply for any joints, and so leads the search. The network then
says how far off the pendulum is at the joints found, and the search is repeated with that offset.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from prb_net_ros.arm.kinematics import LinkFrames
from prb_net_ros.compliance.pendulum import pendulum_of
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.planning.gentle_move import gentle_move, period_s
from prb_net_ros.planning.safety.limits import JointRange, Limit
from prb_net_ros.planning.swing import RodOnArm, held, joint_trajectory, standing

# The rest is the mean over so many periods of the swing that a gentle move leaves.
_MEAN_PERIODS = 4
_MEAN_ROWS = 64
# The search ends once the network's tip is this near.
_NEAR_ENOUGH_M = 0.001
# A pose that misses the point by more than this does not reach it.
_MAX_MISS_M = 0.005
_MAX_ROUNDS = 8
# The pendulum's tip is within this fraction of the length of the network's.
_PENDULUM_ERROR = 0.05
# A swing can take the tip this fraction of the length beyond where it can rest.
_WIDEST_SWING = 0.2
# Poses are first sought with each joint this near to its start, and then anywhere.
USUAL_TURN_RAD = 1.6
_TURNS_RAD = (USUAL_TURN_RAD / 2, USUAL_TURN_RAD, math.inf)
# Each joint stays this far from the ends of its range.
_RANGE_MARGIN_RAD = 0.1
# A radian of a joint costs as much as missing the point by this. That is little, so it only chooses
# among the poses that reach the point.
_JOINT_COST_M = 0.002
# So does a radian of the clamp's tilt, since a model is best at the tilt that it was fitted at.
_TILT_COST_M = 0.006
_DIFFERENCE_STEP_RAD = 1e-6
# For each of those turns, so many poses are drawn, and the search starts from the best of them.
_DRAWN = 3000
_STARTS = 48
# They are solved in groups. If none of a group gets near, the later ones will not either.
_GROUP = 8


class RestingTip:
    """Where the tip of a rod that starts at `start_rad` comes to rest, for other joints."""

    def __init__(self, rod: RodOnArm, start_rad: Array) -> None:
        self.start_rad = start_rad
        self.length_m = rod.model.card.length_m
        self._rod = rod
        self._pendulum = pendulum_of(rod.model)

    def roughly(self, joints_rad: Array) -> tuple[Array, Array]:
        """Return the pendulum's tip, and the vertical in the clamp's frame, for `[..., joint]`."""
        clamp_m, rotation = LinkFrames.of(self._rod.arm, joints_rad).on_flange(self._rod.mount)
        pivot_m = self._pendulum.inertia.pivot_m
        link_m = (self.length_m - pivot_m) * self._pendulum.at_rest(rotation)[0]
        return clamp_m + pivot_m * rotation[..., 0] + link_m, rotation[..., 2, :]

    def at_rest(self, joints_rad: Array) -> Array:
        """Return the network's resting tip for one commanded pose."""
        rod = self._rod
        rod = RodOnArm.at_rest(rod.model, rod.arm, rod.mount, joints_rad, rod.loaded)
        return np.asarray(rod.roll_out(standing(joints_rad), np.zeros(1)).position[0, 0])

    def after_a_move(self, joints_rad: Array) -> Array:
        """Return the same ten times as quickly. A rod that creeps may be a centimetre off."""
        rod = self._rod
        move = gentle_move(rod.model, rod.arm, self.start_rad, joints_rad)
        after_s = np.linspace(0, _MEAN_PERIODS * period_s(rod.model), _MEAN_ROWS)
        rollout = rod.roll_out(held(joint_trajectory(move)), move.times_s[-1] + after_s)
        return np.asarray(np.average(rollout.position[:, 0], 0, np.hanning(_MEAN_ROWS)))


class Candidate(NamedTuple):
    """A pose, the one that it was sought near to, and the most that a joint was allowed to turn."""

    joints_rad: Array
    near_rad: Array
    turn_rad: float


class Reach:
    """The search for poses that rest the tip at a point. `joint_costs` weigh each joint's turn."""

    def __init__(
        self, tip: RestingTip, point_m: Array, limits: list[Limit], joint_costs: Array | float = 1.0
    ) -> None:
        self._joint_costs = joint_costs
        self._tip = tip
        self._point_m = point_m
        self._start_rad = tip.start_rad
        self._limits = limits
        self._start_up = tip.roughly(tip.start_rad)[1]
        self._misses: list[Array] = []

    def _bounds_rad(self, turn_rad: float) -> tuple[Array, Array]:
        start_rad = self._start_rad
        lower_rad = start_rad - turn_rad
        upper_rad = start_rad + turn_rad
        for limit in self._limits:
            if isinstance(limit, JointRange):
                lower_rad = np.maximum(lower_rad, limit.lower_rad + _RANGE_MARGIN_RAD)
                upper_rad = np.minimum(upper_rad, limit.upper_rad - _RANGE_MARGIN_RAD)
        # A joint that starts nearer to its end may stay there.
        return np.minimum(lower_rad, start_rad - 1e-9), np.maximum(upper_rad, start_rad + 1e-9)

    def _residuals(self, joints_rad: Array, near_rad: Array, offset_m: Array | float) -> Array:
        tips_m, ups = self._tip.roughly(joints_rad)
        costs = (
            _JOINT_COST_M * self._joint_costs * (joints_rad - near_rad),
            _TILT_COST_M * (ups - self._start_up),
        )
        return np.concatenate([tips_m + offset_m - self._point_m, *costs], axis=-1)

    def _solved(self, guess: Candidate, offset_m: Array | float = 0.0) -> Candidate:
        """Return the pose in which the pendulum's tip, moved by an offset, is nearest."""

        def residuals(joints_rad: Array) -> Array:
            return self._residuals(joints_rad, guess.near_rad, offset_m)

        def jacobian(joints_rad: Array) -> Array:
            count = len(joints_rad)
            nudged = residuals(joints_rad + _DIFFERENCE_STEP_RAD * np.eye(count + 1, count, -1))
            return np.asarray((nudged[1:] - nudged[0]).T / _DIFFERENCE_STEP_RAD)

        bounds = self._bounds_rad(guess.turn_rad)
        found = least_squares(residuals, guess.joints_rad, jacobian, bounds, ftol=1e-3, max_nfev=40)
        return guess._replace(joints_rad=found.x)

    def _cost(self, candidate: Candidate) -> float:
        return float(np.linalg.norm(self._residuals(candidate.joints_rad, self._start_rad, 0.0)))

    def is_near(self, candidate: Candidate, within_a_swing: bool = False) -> bool:
        """Return whether the network's tip may rest at the point near that pose, or swing to it."""
        fraction = _WIDEST_SWING if within_a_swing else _PENDULUM_ERROR
        tip_m = self._tip.roughly(candidate.joints_rad)[0]
        if math.dist(tip_m, self._point_m) < fraction * self._tip.length_m:
            return True
        self._misses.append(tip_m)
        return False

    def nearest(self) -> Candidate:
        """Return the pose near the start in which the pendulum's tip is nearest to the point."""
        return self._solved(Candidate(self._start_rad, self._start_rad, USUAL_TURN_RAD))

    def candidates(self) -> Iterator[Candidate]:
        """Yield poses that roughly reach the point: first the nearest, then others of all kinds."""
        nearest = self.nearest()
        if self.is_near(nearest):
            yield nearest
        rng = np.random.default_rng(0)
        for turn_rad in _TURNS_RAD:
            drawn_rad = rng.uniform(*self._bounds_rad(turn_rad), (_DRAWN, len(self._start_rad)))
            distances_m = np.linalg.norm(self._tip.roughly(drawn_rad)[0] - self._point_m, axis=1)
            starts_rad = drawn_rad[np.argsort(distances_m)[:_STARTS]]
            allowed_rad = max(turn_rad, USUAL_TURN_RAD)
            for group_rad in starts_rad.reshape(-1, _GROUP, len(self._start_rad)):
                solved = [self._solved(Candidate(one, one, allowed_rad)) for one in group_rad]
                near = list(filter(self.is_near, solved))
                if not near:
                    break
                yield from sorted(near, key=self._cost)

    def nearly(self, candidate: Candidate) -> Candidate | None:
        """Return `exactly`'s pose to about a centimetre, and far sooner."""
        return self._corrected(candidate, self._tip.after_a_move)

    def exactly(self, candidate: Candidate) -> Candidate | None:
        """Return the pose near a candidate that rests the network's tip at the point, if any."""
        return self._corrected(candidate, self._tip.at_rest)

    def _corrected(
        self, candidate: Candidate, tip_at: Callable[[Array], Array]
    ) -> Candidate | None:
        tried: list[tuple[float, Array, Candidate]] = []
        last_miss_m = None
        for _ in range(_MAX_ROUNDS):
            joints_rad = candidate.joints_rad
            tip_m = tip_at(joints_rad)
            miss_m = math.dist(tip_m, self._point_m)
            tried.append((miss_m, tip_m, candidate))
            if miss_m < _NEAR_ENOUGH_M:
                break
            rough_m = self._tip.roughly(joints_rad)[0]
            candidate = self._solved(candidate, tip_m - rough_m)
            if abs(candidate.joints_rad - joints_rad).max() < _DIFFERENCE_STEP_RAD:
                break
            # Each round shrinks the miss by about the same factor. If that makes the next one
            # small enough, the network need not be run again.
            if last_miss_m is not None and miss_m * (miss_m / last_miss_m) < _NEAR_ENOUGH_M:
                moved_m = self._tip.roughly(candidate.joints_rad)[0] - rough_m
                if math.dist(tip_m + moved_m, self._point_m) < _NEAR_ENOUGH_M:
                    return candidate
            last_miss_m = miss_m
        miss_m, tip_m, best = min(tried, key=lambda trial: trial[0])
        if miss_m < _MAX_MISS_M:
            return best
        self._misses.append(tip_m)
        return None

    def out_of_reach(self) -> str:
        """Return how near the tip has got, once no pose has reached the point."""
        tip_m = min(self._misses, key=lambda miss_m: math.dist(miss_m, self._point_m))
        nearest = " ".join(f"{value:.3f}" for value in tip_m)
        return (
            "the point is out of reach: the tip gets no nearer than "
            f"{100 * math.dist(tip_m, self._point_m):.1f} cm, at {nearest}"
        )
