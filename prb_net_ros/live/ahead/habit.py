"""`continuation: auto`: several guesses at the base's future, weighted by how they have done."""

import math
from collections import deque
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.interpolate import CubicSpline

from prb_net_ros.estimation.filters import PoseFilter
from prb_net_ros.geometry import panda, poses, rotations
from prb_net_ros.geometry.poses import Floats
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.live.ahead import future
from prb_net_ros.live.ahead.course import Course, with_derivatives
from prb_net_ros.live.ahead.prediction import CHANNELS, LAG_S, LAGS, LinearPredictor, Recipe, run_on

TICK_S = LAG_S / 2
_RECIPES = {
    "rhythm of each axis": Recipe(LAGS, 6.0, 0.003, 1.1, 0.15, own=True),
    "rhythm": Recipe(LAGS, 8.0, 0.01, 1.1, 1.0),
    "recent motion": Recipe(12, 2.5, 0.01, 0.8, 1.0, evenly=True),
}
CANDIDATES = (*_RECIPES, "finish the move", "a smooth move", "coast", "brake")
_RECENT, _FINISH, _SMOOTH, _FIXED = 2, 3, 4, slice(5, 7)
_REFITS = (0,), (1, 2)
_STEPS, _FADING_STEPS, _PAST_STEPS = 24, 8, 2
_FADE = np.clip((_STEPS - 1.0 - np.arange(_STEPS)) / _FADING_STEPS, 0, 1)
_STILL_STEP_M = 3e-4
# Guesses are scored at these ages, in steps, and weigh as their mean square error to this power.
_SCORED, _SCORE_MEMORY_S, _SHARPNESS = np.array([4, 8, 12]), 2.0, -3.0
# Of the limits on speed and acceleration. The spline through the steps overshoots them.
_SPEED_SHARE, _ACCELERATION_SHARE = 0.9, 0.55

_KNOTS_S = np.arange(-_PAST_STEPS, _STEPS + 1) * LAG_S
_UNIT_SPLINES = CubicSpline(
    _KNOTS_S, np.eye(len(_KNOTS_S)), bc_type=("not-a-knot", (1, np.zeros(len(_KNOTS_S))))
)
_SPLINE = with_derivatives(_UNIT_SPLINES.c)


def _fixed_response(mode: str) -> Array:
    """A fixed continuation's steps `[age, step]`, as a linear function of the last two."""
    now = np.array([[0, 0], [1.5 / LAG_S, -0.5 / LAG_S], [LAG_S**-2, -(LAG_S**-2)]])
    ahead_s = np.arange(_STEPS + 1) * LAG_S
    path = future.continued(now[..., None], ahead_s, future.Tempo().roots(mode)[:1])[0, :, :, 0]
    return np.diff(path, axis=0).T


_FIXED_RESPONSES = np.stack([_fixed_response(mode) for mode in CANDIDATES[_FIXED]])


def _channels(pose: Floats, mount_xyzw: Floats) -> Array:
    """From xyz xyzw to metres and radians along the rod's first heading, whichever that is."""
    axes = rotations.to_matrix(np.array(poses.multiply(pose[3:], mount_xyzw)))
    x, y, _ = axes[:, 0] if abs(axes[2, 0]) < 0.9 else axes[:, 1]
    back = np.array(poses.exp((0.0, 0.0, -math.atan2(y, x))))
    matrix = np.zeros((CHANNELS, CHANNELS))
    matrix[:3, :3] = rotations.to_matrix(back).T
    matrix[3:, 3:] = 2 * rotations.multiply(
        rotations.multiply(back, np.eye(4)), np.array(mount_xyzw)
    )
    return matrix


def _within_limits(steps: Array, last: Array) -> Array:
    """`steps[channel, step]` as far as a Panda can follow them; a faster arm keeps its speed."""
    limits = zip(panda.CARTESIAN_SPEED_LIMITS, panda.CARTESIAN_ACCELERATION_LIMITS, strict=True)
    for part, (speed, acceleration) in zip((slice(0, 3), slice(3, 7)), limits, strict=True):
        own, before = steps[part], last[part]
        most, most_change = (
            _SPEED_SHARE * speed * LAG_S,
            _ACCELERATION_SHARE * acceleration * LAG_S**2,
        )
        if abs(own).max() < min(most, most_change - abs(before).max()) / 2.5:
            continue
        most = max(most, math.hypot(*before))
        own *= most / np.maximum(np.sqrt((own**2).sum(0)), most)
        if (np.diff(own, prepend=before[:, None]) ** 2).sum(0).max() > most_change**2:
            for step in own.T:
                step[:] = before + (step - before) * most_change / max(
                    math.dist(step, before), most_change
                )
                before = step
    return steps


def _smooth_move(steps: Array) -> Array | None:
    """The rest of a move of least jerk, in which the speed's root is a parabola in time."""
    now, before, earlier = np.sqrt(np.sqrt((steps[:, :3] ** 2).sum(0))).tolist()
    slope, bend = (3 * now - 4 * before + earlier) / 2, (now - 2 * before + earlier) / 2
    if min(now, earlier) ** 2 < _STILL_STEP_M or bend > 0:
        return None
    ahead = np.arange(1, _STEPS + 1)
    return np.outer(steps[:, 0], (np.maximum(now + (slope + bend * ahead) * ahead, 0) / now) ** 2)


class Habit:
    """`course` is the newest blend of the guesses. `chores` holds the work that can wait."""

    def __init__(self, pose_filter: PoseFilter, mount_xyzw: Floats) -> None:
        self._filter, self._time_s = pose_filter, pose_filter.time_s + TICK_S
        self._to_channels = _channels(pose_filter.pose, mount_xyzw)
        self._from_channels = np.linalg.inv(self._to_channels)
        self._history: Array | None = None  # [channel, age in ticks]
        self._predictors = [LinearPredictor(recipe) for recipe in _RECIPES.values()]
        self._coefficients = np.zeros((len(_RECIPES), CHANNELS, LAGS))
        self._guesses: deque[Array | None] = deque(maxlen=2 * int(_SCORED[-1]))
        self._scores = np.ones(len(CANDIDATES)) * 1e-9
        self._typical, self._ticks = 0.0, 0
        self.course: Course | None = None
        self.chores: deque[Callable[[], None]] = deque()

    @property
    def favourite(self) -> str:
        """The guess that has done best lately."""
        return CANDIDATES[int(np.argmin(self._scores))]

    def is_due(self) -> bool:
        """Whether the robot's samples have reached the next tick."""
        return self._filter.time_s >= self._time_s + TICK_S - 1e-6

    def tick(self) -> None:
        """Note where the base has got to, and guess anew."""
        while self.chores:
            self.chores.popleft()()
        while self.is_due():
            self._time_s += TICK_S
            history = self._remember(self._filter.curve_at(self._time_s))
            if self.is_due():
                self._guesses.appendleft(None)
        steps = history[:, : 2 * LAGS + 1 : 2] - history[:, 2 : 2 * LAGS + 3 : 2]
        if self.course is None:
            for index in range(len(_RECIPES)):
                self._refit(index, steps)
        guesses = self._guess(steps)
        weights = (self._scores / self._scores.min()) ** _SHARPNESS
        blend = _within_limits(
            np.tensordot(weights / weights.sum(), guesses, 1) * _FADE, steps[:, 0]
        )
        path = np.hstack([history[:, 2 * _PAST_STEPS :: -2], history[:, :1] + blend.cumsum(1)])
        pieces = _SPLINE.reshape(-1, len(_KNOTS_S)) @ (path.T @ self._from_channels)
        self.course = Course(
            self._time_s, _KNOTS_S, pieces.reshape(*_SPLINE.shape[:3], 1, 7), False
        )
        self.chores.append(partial(self._score, guesses, history))
        # The fits take turns: what they learn changes slowly.
        self._ticks += 1
        self.chores.extend(partial(self._refit, k, steps) for k in _REFITS[self._ticks % 2])

    def _remember(self, curve: Array) -> Array:
        place, rate = curve[:2] @ self._to_channels
        if self._history is None:
            # A base that is already moving is taken to have come smoothly to that speed.
            ages_s = np.arange(2 * LAGS + 3) * TICK_S
            self._history = place[:, None] - np.outer(rate, 0.5 * np.tanh(ages_s / 0.5))
        else:
            self._history = np.hstack([place[:, None], self._history[:, :-1]])
        return self._history

    def _guess(self, steps: Array) -> Array:
        """Each candidate's steps, `[candidate, channel, step]`."""
        guesses, last = np.empty((len(CANDIDATES), CHANNELS, _STEPS)), steps[:, 0]
        pasts = np.tile(steps, (len(_RECIPES), 1))
        linear = run_on(self._coefficients.reshape(-1, LAGS), pasts, _STEPS)
        # Nothing that a robot does is larger, and an unstable fit must not overflow the scores.
        guesses[: len(_RECIPES)] = linear.reshape(-1, CHANNELS, _STEPS).clip(-0.3, 0.3)
        onwards = np.logical_and.accumulate(last @ guesses[_RECENT] > 0)
        guesses[_FINISH] = guesses[_RECENT] * onwards * (math.hypot(*last) > _STILL_STEP_M)
        smooth = _smooth_move(steps)
        guesses[_SMOOTH] = guesses[_FINISH] if smooth is None else smooth
        guesses[_FIXED] = steps[:, :2] @ _FIXED_RESPONSES
        return guesses

    def _refit(self, index: int, steps: Array) -> None:
        self._predictors[index].learn(steps, 2 * TICK_S)
        found = self._predictors[index].coefficients()
        self._coefficients[index, :, : found.shape[1]] = found

    def _score(self, guesses: Array, history: Array) -> None:
        """Compare earlier guesses with what the base then did, and keep these for later."""
        squares = np.zeros(len(CANDIDATES))
        for column, age in enumerate(_SCORED.tolist()):
            if len(self._guesses) >= 2 * age and (moves := self._guesses[2 * age - 1]) is not None:
                moved = history[:, 0] - history[:, 2 * age]
                squares += ((moves[..., column] - moved) ** 2).sum(1) / age**2
        self._guesses.appendleft(guesses.cumsum(2)[..., _SCORED - 1])
        # One wild guess must not rule a candidate out for long, nor a wild spell drown a calm one.
        squares = np.minimum(squares, 4 * squares[_FIXED].min() + squares[_FIXED].max())
        self._typical += 0.05 * (squares.mean() - self._typical)
        self._scores *= 1 - TICK_S / _SCORE_MEMORY_S
        self._scores += squares / math.sqrt(self._typical + 1e-7) + 1e-12
