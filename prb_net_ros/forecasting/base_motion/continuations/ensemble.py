"""The learned continuation: an ensemble of predictors, weighted by their past errors."""

import math
from collections import deque
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.interpolate import CubicSpline

from prb_net_ros.arm.arm import Arm
from prb_net_ros.arm.trajectory import PolynomialTrajectory, Trajectory, with_derivatives
from prb_net_ros.estimation.filters import PoseFilter
from prb_net_ros.forecasting.base_motion.continuations import step_limits
from prb_net_ros.forecasting.base_motion.continuations.autoregression import (
    CHANNELS,
    EACH_CHANNEL,
    LAG_S,
    LAGS,
    AutoregressionSettings,
    AutoregressiveModel,
    extrapolate,
)
from prb_net_ros.forecasting.base_motion.continuations.damped import COAST, FIXED, continued
from prb_net_ros.forecasting.base_motion.continuations.step_limits import (
    STEPS_A_SECOND,
    STILL_STEP_M,
)
from prb_net_ros.forecasting.base_motion.filtered_robot import FilteredRobot
from prb_net_ros.forecasting.base_motion.hypothesis import TICK_S, LastResult
from prb_net_ros.geometry import poses, rotations
from prb_net_ros.geometry.poses import POSE_SIZE, Floats
from prb_net_ros.geometry.rotations import Array

# Two long models for periodic motion and a short one for the present move. Their settings are the
# best of a search over the recordings and motions of docs/accuracy.md.
_MODELS = {
    "periodic, per axis": AutoregressionSettings(
        LAGS, memory_s=6.0, prior_weight=0.003, band_hz=1.1, reversed_weight=0.15, per_channel=True
    ),
    "periodic": AutoregressionSettings(
        LAGS, memory_s=8.0, prior_weight=0.01, band_hz=1.1, reversed_weight=1.0
    ),
    "recent motion": AutoregressionSettings(
        12, memory_s=2.5, prior_weight=0.01, band_hz=0.8, reversed_weight=1.0, is_normalised=True
    ),
}
CANDIDATES = (*_MODELS, "finish the move", "a smooth move", "coast", "brake")
_RECENT = CANDIDATES.index("recent motion")
_FINISH = CANDIDATES.index("finish the move")
_SMOOTH = CANDIDATES.index("a smooth move")
_FIXED = slice(CANDIDATES.index("coast"), None)
# The models to refit on even and on odd ticks. What they learn changes slowly.
_REFITS = (0,), (1, 2)

# So many steps of `LAG_S` are predicted. A step is two ticks.
_STEPS = 24
# Over the last so many, the motion fades to rest.
_FADING_STEPS = 8
_FADE = np.clip((_STEPS - 1.0 - np.arange(_STEPS)) / _FADING_STEPS, 0, 1)
# The spline through the steps also passes through so many past ones.
_PAST_STEPS = 2
# No robot takes a larger step, and an unstable fit must not overflow the scores.
_MAX_STEP_M = 0.3
# The longest path of a second supports others for about this long, which spans a lab's pauses.
_PATH_MEMORY_S = 20.0

# Predictions are scored so many steps ahead.
_SCORED = np.array([4, 8, 12])
_SCORE_MEMORY_S = 2.0
# A weight is the mean square error to this power: 1.5 times the best RMS error counts a tenth.
_WEIGHT_EXPONENT = -3.0
# Each tick, the typical error moves by this fraction towards the newest one.
_TYPICAL_ERROR_GAIN = 0.05

# How much of an unforeseen position, velocity and acceleration goes on. The last is half noise.
_UNFORESEEN_KEPT = np.diag([1.0, 1.0, 0.5])
# A larger unforeseen acceleration is a step in velocity.
_MAX_UNFORESEEN_M_S2 = 1.5
# 0 and the root of `coast`, each as its real and its imaginary part.
_EXPONENTS = np.array([[0, COAST.roots()[0]]]).view(float)

# A spline is linear in its points, so one constant matrix takes the steps to its pieces.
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
    # The views read each pair of columns as one complex number, and back.
    exponents = ahead_s[:, None].dot(_EXPONENTS).view(complex)
    waves: Array = np.exp(exponents).view(float)
    return waves


def _unforeseen_response() -> Array:
    """Return `[wave, derivative × initial derivative]`: `coast` as a sum of those waves."""
    ahead_s = np.linspace(0, 1, 8)
    paths = continued(_UNFORESEEN_KEPT[..., None], ahead_s, COAST.roots()[:1]).swapaxes(0, 1)
    return np.linalg.lstsq(_waves(ahead_s), paths.reshape(len(ahead_s), 9), rcond=None)[0]


_RESPONSE = _unforeseen_response()


def _smooth_move(steps: Array) -> Array | None:
    """The rest of a move of least jerk, in which the speed's root is a parabola in time."""
    roots = [math.sqrt(math.hypot(*step)) for step in steps[:, :3].T.tolist()]
    now, before, earlier = roots
    slope = (3 * now - 4 * before + earlier) / 2
    bend = (now - 2 * before + earlier) / 2
    if min(now, earlier) ** 2 < STILL_STEP_M or bend > 0:
        return None
    fractions = []
    for k in range(1, _STEPS + 1):
        root_ratio = 1 + (slope + bend * k) * k / now
        fractions.append(max(root_ratio, 0.0) ** 2)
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
        self._typical_m2 = 0.0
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
        ahead = self._weighted_mean(predictions) * _FADE

        past_lengths_m = step_limits.lengths_m(steps)
        self._largest_step_m = max(past_lengths_m)
        remembered_m = self._path_m * (1 - TICK_S / _PATH_MEMORY_S)
        self._path_m = max(sum(past_lengths_m[:STEPS_A_SECOND]), remembered_m)
        step_limits.limit_path(ahead, past_lengths_m[0], self._path_m)
        step_limits.limit_speed(ahead, steps, arm)

        path = np.concatenate((history[:, 2 * _PAST_STEPS :: -2], ahead), axis=1)
        pieces = _SPLINE.reshape(-1, len(_KNOTS_S)).dot(path.T.dot(self._from_channels))
        self.trajectory = PolynomialTrajectory(
            self.time_s, _KNOTS_S, pieces.reshape(*_SPLINE.shape[:3], 1, POSE_SIZE), False
        )
        self._ticks += 1
        refits = (partial(self._refit, k, steps) for k in _REFITS[self._ticks % 2])
        return [partial(self._score, predictions, history), *refits]

    def _weighted_mean(self, predictions: Array) -> Array:
        scores = self._scores.tolist()
        weights = [(score / min(scores)) ** _WEIGHT_EXPONENT for score in scores]
        flat = predictions.reshape(len(predictions), -1)
        normalised = np.array(weights) / sum(weights)
        return np.asarray(normalised.dot(flat).reshape(CHANNELS, _STEPS))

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
        response = _waves(times_s - now_s).dot(_RESPONSE).reshape(-1, 3)
        change = response.dot(unforeseen)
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
        bounded = np.minimum(np.maximum(linear, -_MAX_STEP_M), _MAX_STEP_M)
        predictions[: len(_MODELS)] = bounded.reshape(-1, CHANNELS, _STEPS)
        # Finishing the move is the recent motion's prediction, up to where it would turn back.
        onward_steps = 0
        if math.hypot(*last.tolist()) > STILL_STEP_M:
            is_onward = [along > 0 for along in last.dot(predictions[_RECENT]).tolist()]
            onward_steps = [*is_onward, False].index(False)
        predictions[_FINISH, :, :onward_steps] = predictions[_RECENT, :, :onward_steps]
        predictions[_FINISH, :, onward_steps:] = 0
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
            if len(self._predictions) < 2 * age:
                continue
            moves = self._predictions[2 * age - 1]
            if moves is not None:
                residual = moves[index] - (history[:, 0] - history[:, 2 * age])
                squares += (residual * residual).dot(EACH_CHANNEL) / age**2
        moves = _SUMS_UNTIL_SCORED.dot(predictions.reshape(-1, _STEPS).T)
        self._predictions.appendleft(moves.reshape(len(_SCORED), -1, CHANNELS))
        # Errors are normalised, so that one large error does not dominate the weights for long.
        fixed = squares[_FIXED].tolist()
        squares = np.minimum(squares, 4 * min(fixed) + max(fixed))
        self._typical_m2 += _TYPICAL_ERROR_GAIN * (
            sum(squares.tolist()) / len(squares) - self._typical_m2
        )
        self._scores *= 1 - TICK_S / _SCORE_MEMORY_S
        self._scores += squares / math.sqrt(self._typical_m2 + 1e-7) + 1e-12
