"""Limiting predicted steps to what the arm can do, and to what its recent motion supports.

Steps are `[channel, step]`, `LAG_S` apart. Three channels are the position, and four the rotation.
"""

import math

import numpy as np

from prb_net_ros.arm.arm import Arm
from prb_net_ros.forecasting.base_motion.continuations.autoregression import EACH_CHANNEL, LAG_S
from prb_net_ros.geometry.rotations import Array

# A shorter step is within a resting arm's noise.
STILL_STEP_M = 3e-4
STEPS_A_SECOND = 12

# A step may use these fractions of the arm's limits. The spline through the steps overshoots them.
_SPEED_FRACTION = 0.9
_ACCELERATION_FRACTION = 0.55
# Recent motion supports steps, and paths, of up to this many times its own.
_SUPPORTED_GROWTH = 1.3
# An arm that speeds up is taken to go on doing so for this many steps.
_SPEEDING_UP_STEPS = 3.0
# An arm needs this many of its steps to stop gently.
_STOPPING_STEPS = 4.0

# The channels of the position and those of the rotation, as slices and as rows of ones.
_PARTS = (slice(0, 3), slice(3, 7))
_SUM_OVER_PARTS = np.repeat(np.eye(2), (3, 4), axis=1)


def lengths_m(steps: Array) -> list[float]:
    """Return each step's length over all channels."""
    lengths: list[float] = np.sqrt(EACH_CHANNEL.dot(steps * steps)).tolist()
    return lengths


def _sizes_by_part(steps: Array) -> list[list[float]]:
    sizes: list[list[float]] = np.sqrt(_SUM_OVER_PARTS.dot(steps * steps)).tolist()
    return sizes


def _clip(steps: Array, before: list[float], max_size: float, max_change: float) -> None:
    """Clip the steps in place, each in its size and then in its change from the one before."""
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


def limit_speed(steps: Array, past: Array, arm: Arm) -> None:
    """Limit the steps in place. The `past` steps are `[channel, age]`."""
    # An arm turns back no faster than it has lately been going in that direction.
    ahead = past[:, 0] / (math.hypot(*past[:, 0].tolist()) + 1e-12)
    min_ahead_m = _SUPPORTED_GROWTH * min(ahead.dot(past).min(), 0.0) - STILL_STEP_M
    steps += ahead[:, None] * np.maximum(min_ahead_m - ahead.dot(steps), 0)

    changes = steps - np.concatenate((past[:, :1], steps[:, :-1]), axis=1)
    step_sizes = _sizes_by_part(steps)
    change_sizes = _sizes_by_part(changes)
    past_sizes = _sizes_by_part(past)
    for index, part in enumerate(_PARTS):
        last, before = past_sizes[index][:2]
        if_speeding_up = last + _SPEEDING_UP_STEPS * (last - before)
        supported = max(_SUPPORTED_GROWTH * max(past_sizes[index]), if_speeding_up)
        max_size = min(_SPEED_FRACTION * arm.flange_speed[index] * LAG_S, supported + STILL_STEP_M)
        max_change = _ACCELERATION_FRACTION * arm.flange_acceleration[index] * LAG_S**2
        if max(step_sizes[index]) > max_size or max(change_sizes[index]) > max_change:
            _clip(steps[part], past[part, 0].tolist(), max_size, max_change)


def limit_path(steps: Array, last_step_m: float, usual_path_m: float) -> None:
    """Fade the steps in place, if their first second is far longer than the usual second's path."""
    step_lengths_m = lengths_m(steps)
    to_stop_m = _STOPPING_STEPS * max(last_step_m, step_lengths_m[1])
    allowed_m = _SUPPORTED_GROWTH * usual_path_m + to_stop_m
    path_m = sum(step_lengths_m[:STEPS_A_SECOND])
    if path_m > allowed_m:
        # A linear fade that removes the excess within that second.
        excess = 1 - allowed_m / path_m
        steps *= np.maximum(1 - excess * 2 * np.arange(steps.shape[1]) / STEPS_A_SECOND, 0)
