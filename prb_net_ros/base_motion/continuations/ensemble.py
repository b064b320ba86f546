"""The learned continuation: an ensemble of predictors, weighted by their past errors."""

import math
from collections import deque
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.interpolate import CubicSpline

from prb_net_ros.base_motion.continuations.autoregression import (
    CHANNELS,
    EACH_CHANNEL,
    LAG_S,
    LAGS,
    AutoregressionSettings,
    AutoregressiveModel,
    extrapolate,
)
from prb_net_ros.base_motion.continuations.damped import COAST, FIXED, continued
from prb_net_ros.base_motion.filtered_robot import FilteredRobot
from prb_net_ros.base_motion.hypothesis import TICK_S, LastResult
from prb_net_ros.base_motion.trajectory import PolynomialTrajectory, Trajectory, with_derivatives
from prb_net_ros.estimation.filters import PoseFilter
from prb_net_ros.geometry import poses, rotations
from prb_net_ros.geometry.arm import Arm
from prb_net_ros.geometry.poses import Floats
from prb_net_ros.geometry.rotations import Array

# Two long models for periodic motion and a short one for the present move. Their settings are the
# best of a search over the recordings and motions of docs/accuracy.md.
_MODELS = {
    "periodic, per axis": AutoregressionSettings(LAGS, 6.0, 0.003, 1.1, 0.15, own=True),
    "periodic": AutoregressionSettings(LAGS, 8.0, 0.01, 1.1, 1.0),
    "recent motion": AutoregressionSettings(12, 2.5, 0.01, 0.8, 1.0, evenly=True),
}
CANDIDATES = (*_MODELS, "finish the move", "a smooth move", "coast", "brake")
_RECENT = 2
_FINISH = 3
_SMOOTH = 4
_FIXED = slice(5, 7)
# The models are refitted on alternate ticks, because what they learn changes slowly.
_REFITS = (0,), (1, 2)
# Steps of `LAG_S` that are predicted, those at the end over which the motion fades to rest, and
# the past ones that the spline also passes through.
_STEPS = 24
_FADING_STEPS = 8
_PAST_STEPS = 2
_FADE = np.clip((_STEPS - 1.0 - np.arange(_STEPS)) / _FADING_STEPS, 0, 1)
# A shorter step is within a resting arm's noise.
_STILL_STEP_M = 3e-4
# Predictions are scored at these leads, in steps, with this memory. A weight is the mean square
# error to this power, so a candidate with 1.5 times the best RMS error counts a tenth as much.
_SCORED = np.array([4, 8, 12])
_SCORE_MEMORY_S = 2.0
_SHARPNESS = -3.0
# The fractions of the arm's limits that a step may use. The spline through the steps overshoots
# them.
_SPEED_FRACTION = 0.9
_ACCELERATION_FRACTION = 0.55
# Recent motion supports steps up to this many times the longest of the last 2 s, or the present
# step plus this many times its change.
_SUPPORTED_GROWTH = 1.3
_SUPPORTED_STEPS = 3.0
# The steps in a second, and the steps' worth of its speed that an arm needs to stop gently.
_SECOND = 12
_STOPPING_STEPS = 4.0
# The longest path of a second supports others for about this long, which spans a lab's pauses.
_PATH_MEMORY_S = 20.0
# The channels of position and of rotation.
_PART_SLICES = (slice(0, 3), slice(3, 7))
_PARTS = np.repeat(np.eye(2), (3, 4), axis=1)
# The fractions of an unforeseen position, velocity and acceleration that are extrapolated. The last
# is half noise, and beyond this size it is a step in velocity.
_BELIEF = np.diag([1.0, 1.0, 0.5])
_MAX_UNFORESEEN_M_S2 = 1.5
_EXPONENTS = np.array([[0, COAST.roots()[0]]]).view(float)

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
    path = continued(now[..., None], ahead_s, FIXED[mode].roots()[:1])[0, :, :, 0]
    return np.diff(path, axis=0).T


_FIXED_RESPONSES = np.stack([_fixed_response(mode) for mode in CANDIDATES[_FIXED]])


def _channels(pose: Floats, mount_xyzw: Floats) -> Array:
    """Return the matrix from xyz xyzw to metres and radians along the rod's first heading."""
    axes = rotations.to_matrix(np.array(poses.multiply(pose[3:], mount_xyzw)))
    x, y, _ = axes[:, 0] if abs(axes[2, 0]) < 0.9 else axes[:, 1]
    back = np.array(poses.exp((0.0, 0.0, -math.atan2(y, x))))
    matrix = np.zeros((CHANNELS, CHANNELS))
    matrix[:3, :3] = rotations.to_matrix(back).T
    matrix[3:, 3:] = 2 * rotations.multiply(
        rotations.multiply(back, np.eye(4)), np.array(mount_xyzw)
    )
    return matrix


def _waves(ahead_s: Array) -> Array:
    """Return `[time, (1, 0, Re exp(r t), Im exp(r t))]` for the root r of `coast`."""
    waves: Array = np.exp(ahead_s[:, None].dot(_EXPONENTS).view(complex)).view(float)
    return waves


def _unforeseen_response() -> Array:
    """Return `[wave, derivative × initial derivative]`: `coast` as a sum of those waves."""
    ahead_s = np.linspace(0, 1, 8)
    paths = continued(_BELIEF[..., None], ahead_s, COAST.roots()[:1]).swapaxes(0, 1)
    return np.linalg.lstsq(_waves(ahead_s), paths.reshape(len(ahead_s), 9), rcond=None)[0]


_RESPONSE = _unforeseen_response()


def _within_limits(steps: Array, past: Array, arm: Arm) -> Array:
    """Limit `steps[channel, step]` to what the arm can do and its `past` steps support."""
    # An arm turns back no faster than it has lately been going in that direction.
    ahead = past[:, 0] / (math.hypot(*past[:, 0].tolist()) + 1e-12)
    least = _SUPPORTED_GROWTH * min(ahead.dot(past).min(), 0.0) - _STILL_STEP_M
    steps += ahead[:, None] * np.maximum(least - ahead.dot(steps), 0)
    changes = steps - np.concatenate((past[:, :1], steps[:, :-1]), axis=1)
    sizes, sizes_of_change, past_sizes = (
        np.sqrt(_PARTS.dot(x * x)).tolist() for x in (steps, changes, past)
    )
    for k, part in enumerate(_PART_SLICES):
        last, before = past_sizes[k][:2]
        supported = max(
            _SUPPORTED_GROWTH * max(past_sizes[k]), last + _SUPPORTED_STEPS * (last - before)
        )
        most = min(_SPEED_FRACTION * arm.flange_speed[k] * LAG_S, supported + _STILL_STEP_M)
        max_change = _ACCELERATION_FRACTION * arm.flange_acceleration[k] * LAG_S**2
        if max(sizes[k]) > most or max(sizes_of_change[k]) > max_change:
            _limit(steps[part], past[part, 0].tolist(), most, max_change)
    return steps


def _within_path(steps: Array, last_m: float, usual_m: float) -> Array:
    """Fade `steps` if their first second is longer than `usual_m` and the way to a stop support."""
    lengths_m = np.sqrt(EACH_CHANNEL.dot(steps * steps)).tolist()
    allowed_m = _SUPPORTED_GROWTH * usual_m + _STOPPING_STEPS * max(last_m, lengths_m[1])
    if (path_m := sum(lengths_m[:_SECOND])) > allowed_m:
        steps *= np.maximum(1 - (1 - allowed_m / path_m) * 2 * np.arange(_STEPS) / _SECOND, 0)
    return steps


def _limit(steps: Array, before: list[float], most: float, max_change: float) -> None:
    most = max(most, math.hypot(*before))
    limited = []
    for step in steps.T.tolist():
        if (size := math.hypot(*step)) > most:
            step = [x * most / size for x in step]
        if (change := math.dist(step, before)) > max_change:
            step = [x + (y - x) * max_change / change for x, y in zip(before, step, strict=True)]
        limited.append(step)
        before = step
    steps.T[...] = limited


def _smooth_move(steps: Array) -> Array | None:
    """The rest of a move of least jerk, in which the speed's root is a parabola in time."""
    now, before, earlier = (math.sqrt(math.hypot(*step)) for step in steps[:, :3].T.tolist())
    slope = (3 * now - 4 * before + earlier) / 2
    bend = (now - 2 * before + earlier) / 2
    if min(now, earlier) ** 2 < _STILL_STEP_M or bend > 0:
        return None
    fractions = [max(1 + (slope + bend * k) * k / now, 0.0) ** 2 for k in range(1, _STEPS + 1)]
    return np.asarray(steps[:, :1].dot([fractions]))


class EnsemblePredictor:
    """The hypothesis that the base moves as the weighted mean of `CANDIDATES` predicts.

    `trajectory` is that mean, as of the last tick at `time_s`.
    """

    def __init__(self, pose_filter: PoseFilter, mount_xyzw: Floats) -> None:
        self._filter = pose_filter
        self.time_s = pose_filter.time_s + TICK_S
        self._cache = LastResult()
        self._largest_step_m = 0.0
        self._path_m = 0.0
        self._to_channels = _channels(pose_filter.pose, mount_xyzw)
        self._from_channels = np.linalg.inv(self._to_channels)
        self._history: Array | None = None  # [channel, age in ticks]
        self._predictors = [AutoregressiveModel(settings) for settings in _MODELS.values()]
        self._coefficients = np.zeros((LAGS, len(_MODELS), CHANNELS))
        self._predictions: deque[Array | None] = deque(maxlen=2 * int(_SCORED[-1]))
        self._scores = np.ones(len(CANDIDATES)) * 1e-9
        self._typical = 0.0
        self._ticks = 0
        self.trajectory: Trajectory | None = None

    @property
    def favourite(self) -> str:
        """The candidate with the least recent error."""
        return CANDIDATES[int(np.argmin(self._scores))]

    @property
    def due_s(self) -> float:
        """The time of the next tick."""
        return self.time_s + TICK_S - 1e-6

    def is_due(self) -> bool:
        """Whether the robot's samples have reached the next tick."""
        return self._filter.time_s >= self.due_s

    def tick(self, arm: Arm) -> list[Callable[[], None]]:
        """Predict anew from the base's newest pose. Returns work to do before the next tick."""
        while self.is_due():
            self.time_s += TICK_S
            history = self._remember(self._filter.curve_at(self.time_s))
            if self.is_due():
                self._predictions.appendleft(None)
        steps = history[:, : 2 * LAGS + 1 : 2] - history[:, 2 : 2 * LAGS + 3 : 2]
        if self.trajectory is None:
            for index in range(len(_MODELS)):
                self._refit(index, steps)
        predictions = self._predict(steps)
        scores = self._scores.tolist()
        weights = [(score / min(scores)) ** _SHARPNESS for score in scores]
        blend = (np.array(weights) / sum(weights)).dot(predictions.reshape(len(predictions), -1))
        lengths_m = np.sqrt(EACH_CHANNEL.dot(steps * steps)).tolist()
        self._largest_step_m = max(lengths_m)
        self._path_m = max(sum(lengths_m[:_SECOND]), self._path_m * (1 - TICK_S / _PATH_MEMORY_S))
        blend = _within_path(blend.reshape(CHANNELS, _STEPS) * _FADE, lengths_m[0], self._path_m)
        blend = _within_limits(blend, steps, arm)
        path = np.concatenate((history[:, 2 * _PAST_STEPS :: -2], blend), axis=1)
        pieces = _SPLINE.reshape(-1, len(_KNOTS_S)).dot(path.T.dot(self._from_channels))
        self.trajectory = PolynomialTrajectory(
            self.time_s, _KNOTS_S, pieces.reshape(*_SPLINE.shape[:3], 1, 7), False
        )
        self._ticks += 1
        refits = (partial(self._refit, k, steps) for k in _REFITS[self._ticks % 2])
        return [partial(self._score, predictions, history), *refits]

    def largest_displacement_m(self, seconds: float) -> float:
        """Return how far the base gets in `seconds` at its top speed of the last 2 s."""
        return self._largest_step_m * seconds / LAG_S

    def future(self, robot: FilteredRobot, times_s: Array) -> Array:
        """See `Hypothesis`. What the base has done unforeseen since the tick goes on as `coast`."""
        trajectory = self.trajectory
        now_s = robot.time_s
        assert trajectory is not None

        def predicted() -> Array:
            curve = trajectory(times_s)
            curve[1:, times_s.searchsorted(trajectory.end_s, "right") :] = 0
            return curve.swapaxes(0, 1)

        rows = self._cache.get((times_s.tobytes(), trajectory), predicted)
        unforeseen = robot.smoothed() - trajectory.at_instant(now_s)[:, 0]
        if (size := math.hypot(*unforeseen[2].tolist())) > _MAX_UNFORESEEN_M_S2:
            unforeseen[2] *= _MAX_UNFORESEEN_M_S2 / size
        change = _waves(times_s - now_s).dot(_RESPONSE).reshape(-1, 3).dot(unforeseen)
        curve: Array = rows + change.reshape(rows.shape)
        return curve

    def _remember(self, curve: Array) -> Array:
        place = curve[0].dot(self._to_channels)
        if self._history is None:
            # A base that is already moving is taken to have come smoothly to that speed.
            ages_s = np.arange(2 * LAGS + 3) * TICK_S
            rate = curve[1] @ self._to_channels
            self._history = place[:, None] - np.outer(rate, 0.5 * np.tanh(ages_s / 0.5))
        else:
            self._history = np.concatenate((place[:, None], self._history[:, :-1]), axis=1)
        return self._history

    def _predict(self, steps: Array) -> Array:
        """Return each candidate's predicted steps, `[candidate, channel, step]`."""
        predictions = np.empty((len(CANDIDATES), CHANNELS, _STEPS))
        last = steps[:, 0]
        pasts = np.concatenate([steps] * len(_MODELS)).T
        linear = extrapolate(self._coefficients.reshape(LAGS, -1), pasts, _STEPS).T
        # Nothing that a robot does is larger, and an unstable fit must not overflow the scores.
        bounded = np.minimum(np.maximum(linear, -0.3), 0.3)
        predictions[: len(_MODELS)] = bounded.reshape(-1, CHANNELS, _STEPS)
        onwards = [x > 0 for x in last.dot(predictions[_RECENT]).tolist()] + [False]
        left = onwards.index(False) if math.hypot(*last.tolist()) > _STILL_STEP_M else 0
        predictions[_FINISH, :, :left] = predictions[_RECENT, :, :left]
        predictions[_FINISH, :, left:] = 0
        smooth = _smooth_move(steps)
        predictions[_SMOOTH] = predictions[_FINISH] if smooth is None else smooth
        predictions[_FIXED] = steps[:, :2] @ _FIXED_RESPONSES
        return predictions

    def _refit(self, index: int, steps: Array) -> None:
        self._predictors[index].learn(steps, 2 * TICK_S)
        found = self._predictors[index].coefficients()
        self._coefficients[: found.shape[1], index] = found.T

    def _score(self, predictions: Array, history: Array) -> None:
        """Score earlier predictions by what the base then did, and keep these for later."""
        squares = np.zeros(len(CANDIDATES))
        for index, age in enumerate(_SCORED.tolist()):
            if (
                len(self._predictions) >= 2 * age
                and (moves := self._predictions[2 * age - 1]) is not None
            ):
                residual = moves[index] - (history[:, 0] - history[:, 2 * age])
                squares += (residual * residual).dot(EACH_CHANNEL) / age**2
        moves = _SUMS_UNTIL_SCORED.dot(predictions.reshape(-1, _STEPS).T)
        self._predictions.appendleft(moves.reshape(len(_SCORED), -1, CHANNELS))
        # Errors are normalised, so that one large error does not dominate the weights for long.
        fixed = squares[_FIXED].tolist()
        squares = np.minimum(squares, 4 * min(fixed) + max(fixed))
        self._typical += 0.05 * (sum(squares.tolist()) / len(squares) - self._typical)
        self._scores *= 1 - TICK_S / _SCORE_MEMORY_S
        self._scores += squares / math.sqrt(self._typical + 1e-7) + 1e-12
