"""`continuation: auto`: several guesses at the base's future, weighted by how they have done."""

import math
from collections import deque
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.interpolate import CubicSpline

from prb_net_ros.base_motion import extrapolation
from prb_net_ros.base_motion.autoregression import (
    CHANNELS,
    EACH_CHANNEL,
    LAG_S,
    LAGS,
    AutoregressionSettings,
    AutoregressiveModel,
    extrapolate,
)
from prb_net_ros.base_motion.trajectory import Trajectory, with_derivatives
from prb_net_ros.estimation.filters import PoseFilter
from prb_net_ros.geometry import panda, poses, rotations
from prb_net_ros.geometry.poses import Floats
from prb_net_ros.geometry.rotations import Array

TICK_S = LAG_S / 2
_MODELS = {
    "rhythm of each axis": AutoregressionSettings(LAGS, 6.0, 0.003, 1.1, 0.15, own=True),
    "rhythm": AutoregressionSettings(LAGS, 8.0, 0.01, 1.1, 1.0),
    "recent motion": AutoregressionSettings(12, 2.5, 0.01, 0.8, 1.0, evenly=True),
}
CANDIDATES = (*_MODELS, "finish the move", "a smooth move", "coast", "brake")
_RECENT, _FINISH, _SMOOTH, _FIXED = 2, 3, 4, slice(5, 7)
_REFITS = (0,), (1, 2)
_STEPS, _FADING_STEPS, _PAST_STEPS = 24, 8, 2
_FADE = np.clip((_STEPS - 1.0 - np.arange(_STEPS)) / _FADING_STEPS, 0, 1)
_STILL_STEP_M = 3e-4
# Guesses are scored at these ages, in steps, and weigh as their mean square error to this power.
_SCORED, _SCORE_MEMORY_S, _SHARPNESS = np.array([4, 8, 12]), 2.0, -3.0
# Of the limits on speed and acceleration. The spline through the steps overshoots them.
_SPEED_SHARE, _ACCELERATION_SHARE = 0.9, 0.55
# For position and for turning: their channels, the longest step, and its largest change.
_LIMITS = list(
    zip(
        (slice(0, 3), slice(3, 7)),
        (_SPEED_SHARE * panda.CARTESIAN_SPEED_LIMITS * LAG_S).tolist(),
        (_ACCELERATION_SHARE * panda.CARTESIAN_ACCELERATION_LIMITS * LAG_S**2).tolist(),
        strict=True,
    )
)
_PARTS = np.repeat(np.eye(2), (3, 4), axis=1)

_KNOTS_S = np.arange(-_PAST_STEPS, _STEPS + 1) * LAG_S
_UNIT_SPLINES = CubicSpline(
    _KNOTS_S, np.eye(len(_KNOTS_S)), bc_type=("not-a-knot", (1, np.zeros(len(_KNOTS_S))))
)
# From the places up to now and the steps after them to all places, and on to the spline's pieces.
_SUMS = np.eye(len(_KNOTS_S))
_SUMS[_PAST_STEPS:, _PAST_STEPS:] = np.tri(_STEPS + 1)
_SPLINE = with_derivatives(_UNIT_SPLINES.c) @ _SUMS
_SUMS_UNTIL_SCORED = np.tri(_STEPS)[_SCORED - 1]


def _fixed_response(mode: str) -> Array:
    """A fixed continuation's steps `[age, step]`, as a linear function of the last two."""
    now = np.array([[0, 0], [1.5 / LAG_S, -0.5 / LAG_S], [LAG_S**-2, -(LAG_S**-2)]])
    ahead_s = np.arange(_STEPS + 1) * LAG_S
    path = extrapolation.continued(
        now[..., None], ahead_s, extrapolation.FrequencyEstimator().roots(mode)[:1]
    )[0, :, :, 0]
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
    changes = steps - np.concatenate((last[:, None], steps[:, :-1]), axis=1)
    squares = (_PARTS.dot(x * x).tolist() for x in (steps, changes))
    for (part, most, most_change), sizes, sizes_of_change in zip(_LIMITS, *squares, strict=True):
        if max(sizes) > most**2 or max(sizes_of_change) > most_change**2:
            _limit(steps[part], last[part].tolist(), most, most_change)
    return steps


def _limit(steps: Array, before: list[float], most: float, most_change: float) -> None:
    most, limited = max(most, math.hypot(*before)), []
    for step in steps.T.tolist():
        if (size := math.hypot(*step)) > most:
            step = [x * most / size for x in step]
        if (change := math.dist(step, before)) > most_change:
            step = [x + (y - x) * most_change / change for x, y in zip(before, step, strict=True)]
        limited.append(before := step)
    steps.T[...] = limited


def _smooth_move(steps: Array) -> Array | None:
    """The rest of a move of least jerk, in which the speed's root is a parabola in time."""
    now, before, earlier = (math.sqrt(math.hypot(*step)) for step in steps[:, :3].T.tolist())
    slope, bend = (3 * now - 4 * before + earlier) / 2, (now - 2 * before + earlier) / 2
    if min(now, earlier) ** 2 < _STILL_STEP_M or bend > 0:
        return None
    shares = [max(1 + (slope + bend * k) * k / now, 0.0) ** 2 for k in range(1, _STEPS + 1)]
    return np.asarray(steps[:, :1].dot([shares]))


class EnsemblePredictor:
    """`trajectory` is the newest blend of the guesses. `pending` holds the work that can wait."""

    def __init__(self, pose_filter: PoseFilter, mount_xyzw: Floats) -> None:
        self._filter, self._time_s = pose_filter, pose_filter.time_s + TICK_S
        self._to_channels = _channels(pose_filter.pose, mount_xyzw)
        self._from_channels = np.linalg.inv(self._to_channels)
        self._history: Array | None = None  # [channel, age in ticks]
        self._predictors = [AutoregressiveModel(settings) for settings in _MODELS.values()]
        self._coefficients = np.zeros((LAGS, len(_MODELS), CHANNELS))
        self._guesses: deque[Array | None] = deque(maxlen=2 * int(_SCORED[-1]))
        self._scores = np.ones(len(CANDIDATES)) * 1e-9
        self._typical, self._ticks = 0.0, 0
        self.trajectory: Trajectory | None = None
        self.pending: deque[Callable[[], None]] = deque()

    @property
    def favourite(self) -> str:
        """The guess that has done best lately."""
        return CANDIDATES[int(np.argmin(self._scores))]

    @property
    def due_s(self) -> float:
        """When the next tick is."""
        return self._time_s + TICK_S - 1e-6

    def is_due(self) -> bool:
        """Whether the robot's samples have reached the next tick."""
        return self._filter.time_s >= self.due_s

    def tick(self) -> None:
        """Note where the base has got to, and guess anew."""
        while self.pending:
            self.pending.popleft()()
        while self.is_due():
            self._time_s += TICK_S
            history = self._remember(self._filter.curve_at(self._time_s))
            if self.is_due():
                self._guesses.appendleft(None)
        steps = history[:, : 2 * LAGS + 1 : 2] - history[:, 2 : 2 * LAGS + 3 : 2]
        if self.trajectory is None:
            for index in range(len(_MODELS)):
                self._refit(index, steps)
        guesses = self._guess(steps)
        scores = self._scores.tolist()
        weights = [(score / min(scores)) ** _SHARPNESS for score in scores]
        blend = (np.array(weights) / sum(weights)).dot(guesses.reshape(len(guesses), -1))
        blend = _within_limits(blend.reshape(CHANNELS, _STEPS) * _FADE, steps[:, 0])
        path = np.concatenate((history[:, 2 * _PAST_STEPS :: -2], blend), axis=1)
        pieces = _SPLINE.reshape(-1, len(_KNOTS_S)).dot(path.T.dot(self._from_channels))
        self.trajectory = Trajectory(
            self._time_s, _KNOTS_S, pieces.reshape(*_SPLINE.shape[:3], 1, 7), False
        )
        self.pending.append(partial(self._score, guesses, history))
        # The fits take turns: what they learn changes slowly.
        self._ticks += 1
        self.pending.extend(partial(self._refit, k, steps) for k in _REFITS[self._ticks % 2])

    def _remember(self, curve: Array) -> Array:
        place = curve[0].dot(self._to_channels)
        if self._history is None:
            # A base that is already moving is taken to have come smoothly to that speed.
            ages_s, rate = np.arange(2 * LAGS + 3) * TICK_S, curve[1] @ self._to_channels
            self._history = place[:, None] - np.outer(rate, 0.5 * np.tanh(ages_s / 0.5))
        else:
            self._history = np.concatenate((place[:, None], self._history[:, :-1]), axis=1)
        return self._history

    def _guess(self, steps: Array) -> Array:
        """Each candidate's steps, `[candidate, channel, step]`."""
        guesses, last = np.empty((len(CANDIDATES), CHANNELS, _STEPS)), steps[:, 0]
        pasts = np.concatenate([steps] * len(_MODELS)).T
        linear = extrapolate(self._coefficients.reshape(LAGS, -1), pasts, _STEPS).T
        # Nothing that a robot does is larger, and an unstable fit must not overflow the scores.
        bounded = np.minimum(np.maximum(linear, -0.3), 0.3)
        guesses[: len(_MODELS)] = bounded.reshape(-1, CHANNELS, _STEPS)
        onwards = [x > 0 for x in last.dot(guesses[_RECENT]).tolist()] + [False]
        left = onwards.index(False) if math.hypot(*last.tolist()) > _STILL_STEP_M else 0
        guesses[_FINISH, :, :left], guesses[_FINISH, :, left:] = guesses[_RECENT, :, :left], 0
        smooth = _smooth_move(steps)
        guesses[_SMOOTH] = guesses[_FINISH] if smooth is None else smooth
        guesses[_FIXED] = steps[:, :2] @ _FIXED_RESPONSES
        return guesses

    def _refit(self, index: int, steps: Array) -> None:
        self._predictors[index].learn(steps, 2 * TICK_S)
        found = self._predictors[index].coefficients()
        self._coefficients[: found.shape[1], index] = found.T

    def _score(self, guesses: Array, history: Array) -> None:
        """Compare earlier guesses with what the base then did, and keep these for later."""
        squares = np.zeros(len(CANDIDATES))
        for index, age in enumerate(_SCORED.tolist()):
            if len(self._guesses) >= 2 * age and (moves := self._guesses[2 * age - 1]) is not None:
                residual = moves[index] - (history[:, 0] - history[:, 2 * age])
                squares += (residual * residual).dot(EACH_CHANNEL) / age**2
        moves = _SUMS_UNTIL_SCORED.dot(guesses.reshape(-1, _STEPS).T)
        self._guesses.appendleft(moves.reshape(len(_SCORED), -1, CHANNELS))
        # One wild guess must not rule a candidate out for long, nor a wild spell drown a calm one.
        fixed = squares[_FIXED].tolist()
        squares = np.minimum(squares, 4 * min(fixed) + max(fixed))
        self._typical += 0.05 * (sum(squares.tolist()) / len(squares) - self._typical)
        self._scores *= 1 - TICK_S / _SCORE_MEMORY_S
        self._scores += squares / math.sqrt(self._typical + 1e-7) + 1e-12
