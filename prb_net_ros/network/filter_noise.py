"""The noise and lag that the live filters leave in a tracker's inputs, to be added in training.

Arrays are `[step, stream, ...]`, of numpy or JAX; `xp` is their module. `normal` has standard
normal samples, and `level[stream, 1]` runs from 0 for exact data to 1 for a poor set-up.
"""

from typing import Any

import numpy as np

# The noise at level 1 of the base's velocity in m/s and rad/s, as measured on real Panda logs.
_TWIST_SIGMA = np.repeat([0.005, 0.012], 3)
# That of the tip's position in m and its velocity in m/s.
_TIP_SIGMA = np.repeat([0.0006, 0.035], 3)
# The lag of the tip's velocity at level 1.
_LAG_S = 0.015


def input_noise(xp: Any, normal: Any, level: Any, step_s: Any) -> Any:
    """Return what `normal[step + 1, stream, 6]` in the twist adds to `tracker_inputs`."""
    twist = normal * level * _TWIST_SIGMA
    change = xp.diff(twist, axis=0) / step_s
    return xp.concatenate([-change[..., :3], twist[1:], change[..., 3:]], -1)


def noisy_observation(
    xp: Any, observation: Any, normal: Any, level: Any, step_s: Any, scale: Any = 1.0
) -> Any:
    """Return `tracker_observation` with a noisy, late tip. `scale` is its unit per SI unit."""
    tip = observation[..., :6]
    rest = observation[..., 6:]
    velocity_change = xp.diff(tip, axis=0, prepend=tip[:1]) * np.repeat([0, 1], 3)
    error = normal * _TIP_SIGMA * scale - velocity_change * _LAG_S / step_s
    return xp.concatenate([tip + level * error, rest], -1)
