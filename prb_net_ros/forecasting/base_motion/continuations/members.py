"""The ensemble's seven members. Each predicts the base's next steps from its past ones."""

import math

import numpy as np

from prb_net_ros.forecasting.base_motion.continuations.autoregression import (
    AutoregressionSettings,
    AutoregressiveModel,
    extrapolate,
)
from prb_net_ros.forecasting.base_motion.continuations.channels import (
    CHANNELS,
    LAG_S,
    LAGS,
    PREDICTED_STEPS,
    STILL_STEP_M,
)
from prb_net_ros.forecasting.base_motion.continuations.damped import FIXED, continued
from prb_net_ros.geometry.rotations import Array

# Two long models for periodic motion and a short one for the present move. Their settings are the
# best of a search over the recordings and motions of docs/accuracy.md.
MODELS = {
    "periodic, per axis": AutoregressionSettings(
        lags=LAGS,
        memory_s=6.0,
        prior_weight=0.003,
        band_hz=1.1,
        reversed_weight=0.15,
        per_channel=True,
    ),
    "periodic": AutoregressionSettings(
        lags=LAGS,
        memory_s=8.0,
        prior_weight=0.01,
        band_hz=1.1,
        reversed_weight=1.0,
    ),
    "recent motion": AutoregressionSettings(
        lags=12,
        memory_s=2.5,
        prior_weight=0.01,
        band_hz=0.8,
        reversed_weight=1.0,
        is_normalised=True,
    ),
}
NAMES = (*MODELS, "finish the move", "a smooth move", "coast", "brake")
_RECENT = NAMES.index("recent motion")
_FINISH = NAMES.index("finish the move")
_SMOOTH = NAMES.index("a smooth move")
FIXED_MEMBERS = slice(NAMES.index("coast"), None)

# 3.75 m/s, beyond any arm's speed. It keeps an unstable fit from swamping the weighted mean.
_MAX_STEP_M = 0.3


def _fixed_response(name: str) -> Array:
    """Return `[age, step]`: a fixed continuation's steps, which are linear in the last two."""
    # The parabola through the last three poses has v = (3 s₀ − s₁) / 2Δt and a = (s₀ − s₁) / Δt².
    position = np.zeros(2)
    velocity = np.array([1.5, -0.5]) / LAG_S
    acceleration = np.array([1.0, -1.0]) / LAG_S**2
    # The two ages take the place of candidates, on a single channel.
    now = np.array([position, velocity, acceleration])[:, :, None]
    ahead_s = np.arange(PREDICTED_STEPS + 1) * LAG_S
    path = continued(now, ahead_s, FIXED[name].roots()[:1])[0, :, :, 0]
    return np.diff(path, axis=0).T


_FIXED_RESPONSES = np.stack([_fixed_response(name) for name in NAMES[FIXED_MEMBERS]])


def _count_until_turning_back(predicted: Array, last_step: Array) -> int:
    """Return how many of the predicted steps go on in the last step's direction."""
    if math.hypot(*last_step.tolist()) <= STILL_STEP_M:
        return 0
    for count, along in enumerate(last_step.dot(predicted).tolist()):
        if along <= 0:
            return count
    return PREDICTED_STEPS


def _rest_of_minimum_jerk_move(steps: Array) -> Array | None:
    """Return the remaining steps of a straight minimum-jerk move, if the last three fit one.

    Such a move's speed is proportional to t² (T − t)² (Flash and Hogan, 1985). So the square root
    of its steps' lengths is a parabola that opens downwards, and the move ends where that is zero.
    """
    now, before, earlier = [math.sqrt(math.hypot(*step)) for step in steps[:, :3].T.tolist()]
    # The parabola now + linear k + quadratic k², through k = 0, −1 and −2.
    linear = (3 * now - 4 * before + earlier) / 2
    quadratic = (now - 2 * before + earlier) / 2
    if min(now, earlier) ** 2 < STILL_STEP_M or quadratic > 0:
        return None
    fractions_of_last = []
    for k in range(1, PREDICTED_STEPS + 1):
        root_ratio = 1 + (linear + quadratic * k) * k / now
        fractions_of_last.append(max(root_ratio, 0.0) ** 2)
    return np.asarray(steps[:, :1].dot([fractions_of_last]))


class Members:
    """The members, in the order of `NAMES`. Only the autoregressive `MODELS` have a state."""

    def __init__(self) -> None:
        self._models = [AutoregressiveModel(settings) for settings in MODELS.values()]
        # A short model's coefficients are padded with zeros, so that one loop runs all three.
        self._coefficients = np.zeros((LAGS, len(MODELS), CHANNELS))

    def refit(self, model_index: int, steps: Array, elapsed_s: float) -> None:
        """Let one model learn from the past steps `[channel, age]`."""
        model = self._models[model_index]
        model.learn(steps, elapsed_s)
        coefficients = model.coefficients().T
        self._coefficients[: len(coefficients), model_index] = coefficients

    def predict(self, steps: Array) -> Array:
        """Return `[member, channel, step]`, given the past steps `[channel, age]`."""
        predictions = np.empty((len(NAMES), CHANNELS, PREDICTED_STEPS))
        for_each_model = np.concatenate([steps] * len(MODELS)).T
        coefficients = self._coefficients.reshape(LAGS, -1)
        linear = extrapolate(coefficients, for_each_model, PREDICTED_STEPS).T
        bounded = np.minimum(np.maximum(linear, -_MAX_STEP_M), _MAX_STEP_M)
        predictions[: len(MODELS)] = bounded.reshape(-1, CHANNELS, PREDICTED_STEPS)

        # Finishing the move is the recent motion's prediction, up to where it would turn back.
        count = _count_until_turning_back(predictions[_RECENT], steps[:, 0])
        predictions[_FINISH, :, :count] = predictions[_RECENT, :, :count]
        predictions[_FINISH, :, count:] = 0

        smooth = _rest_of_minimum_jerk_move(steps)
        predictions[_SMOOTH] = predictions[_FINISH] if smooth is None else smooth
        predictions[FIXED_MEMBERS] = steps[:, :2] @ _FIXED_RESPONSES
        return predictions
