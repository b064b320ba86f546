"""Limiting the predicted steps `[channel, step]`, in place.

A linear model can predict any motion. These limits hold it to what the arm's recent motion
supports, and to the speed and acceleration that the arm can reach.
"""

import math

import numpy as np

from prb_net_ros.arm.arm import Arm
from prb_net_ros.forecasting.base_motion.continuations.channels import (
    LAG_S,
    POSITION,
    ROTATION,
    STILL_STEP_M,
    lengths_m,
)
from prb_net_ros.geometry.rotations import Array

STEPS_A_SECOND = int(1 / LAG_S)

# The spline through the steps overshoots them, so they stay below the arm's limits. Empirical.
_SPEED_FRACTION = 0.9
_ACCELERATION_FRACTION = 0.55
# The coming second's path may be longer than the usual one by this factor. Empirical.
_MAX_PATH_GROWTH = 1.3
# It may also be longer by a gentle stop, taken as four of the present steps. Empirical.
_STOPPING_STEPS = 4.0

# The arm may turn back faster than it lately went that way by this factor. Empirical.
_MAX_RETURN_GROWTH = 1.3
# Keeps the direction of a resting arm defined.
_TINY_M = 1e-12

# In the order of the arm's `flange_speed` and `flange_acceleration`.
_PARTS = (POSITION, ROTATION)
_SUM_OVER_PARTS = np.array(
    [
        [1.0, 1.0, 1.0, 0.0, 0.0, 0.0, 0.0],
        [0.0, 0.0, 0.0, 1.0, 1.0, 1.0, 1.0],
    ]
)


def limit_path(steps: Array, last_step_m: float, usual_path_m: float) -> None:
    """Fade the steps, if their first second is far longer than the usual second's path."""
    step_lengths_m = lengths_m(steps)
    # An arm that sets off has hardly a last step, so a predicted one may stand in for it.
    stopping_m = _STOPPING_STEPS * max(last_step_m, step_lengths_m[1])
    allowed_m = _MAX_PATH_GROWTH * usual_path_m + stopping_m
    path_m = sum(step_lengths_m[:STEPS_A_SECOND])
    if path_m > allowed_m:
        # The fade 1 − 2 e t starts at the present speed, and has the mean 1 − e over a second.
        excess_fraction = 1 - allowed_m / path_m
        ahead_s = np.arange(steps.shape[1]) / STEPS_A_SECOND
        steps *= np.maximum(1 - 2 * excess_fraction * ahead_s, 0)


def limit_turning_back(steps: Array, past_steps: Array) -> None:
    """Let the steps go against the newest one no faster than the `past_steps` have gone that way.

    A linear model takes braking for the start of a swing back. This costs rhythmic motion about 5%
    of accuracy, but it keeps the forecast of a halting arm from swinging away.
    """
    last_step = past_steps[:, 0]
    direction = last_step / (math.hypot(*last_step.tolist()) + _TINY_M)
    furthest_back_m = min(direction.dot(past_steps).min(), 0.0)
    min_along_m = _MAX_RETURN_GROWTH * furthest_back_m - STILL_STEP_M
    steps += direction[:, None] * np.maximum(min_along_m - direction.dot(steps), 0)


def _largest_by_part(steps: Array) -> list[float]:
    """Return the largest translation and the largest turn among the steps."""
    squares = _SUM_OVER_PARTS.dot(steps * steps).tolist()
    return [math.sqrt(max(of_part)) for of_part in squares]


def _clip(steps: Array, before: list[float], max_size: float, max_change: float) -> None:
    """Clip each step in its size, and then in its change from the one before."""
    # An arm that is already faster than the limit is not braked.
    max_size = max(max_size, math.hypot(*before))
    clipped = []
    for step in steps.T.tolist():
        size = math.hypot(*step)
        if size > max_size:
            step = [value * max_size / size for value in step]
        change = math.dist(step, before)
        if change > max_change:
            pairs = zip(before, step, strict=True)
            step = [old + (new - old) * max_change / change for old, new in pairs]
        clipped.append(step)
        before = step
    steps.T[...] = clipped


def limit_to_arm(steps: Array, last_step: Array, arm: Arm) -> None:
    """Hold the steps to v Δt and their changes to a Δt², for the flange's limits v and a.

    `last_step` is the newest measured one, shape (channels,).
    """
    changes = steps - np.concatenate((last_step[:, None], steps[:, :-1]), axis=1)
    largest_steps = _largest_by_part(steps)
    largest_changes = _largest_by_part(changes)
    for index, part in enumerate(_PARTS):
        max_size = _SPEED_FRACTION * arm.flange_speed[index] * LAG_S
        max_change = _ACCELERATION_FRACTION * arm.flange_acceleration[index] * LAG_S**2
        if largest_steps[index] > max_size or largest_changes[index] > max_change:
            _clip(steps[part], last_step[part].tolist(), max_size, max_change)
