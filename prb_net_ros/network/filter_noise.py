"""The noise and lag that the live filters leave in a tracker's inputs, to be added in training.

Arrays are `[step, stream, ...]`, of numpy or JAX; `xp` is their module. `normal` has standard
normal samples, and `level[stream, 1]` runs from 0 for exact data to 1 for a poor set-up.
"""

from typing import Any

import numpy as np

# Standard deviations at level 1: of the base's linear and angular velocity, in m/s and rad/s, as
# measured on real Panda logs; and of the tip's position and velocity, in m and m/s.
_TWIST_SIGMA = np.repeat([0.005, 0.012], 3)
_TIP_SIGMA = np.repeat([0.0006, 0.035], 3)
# The lag of the tip's velocity at level 1.
_LAG_S = 0.015
# The level of a mocap system with 0.3 mm of noise.
USUAL_LEVEL = 1 / 3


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
    change = xp.diff(tip, axis=0, prepend=tip[:1]) * np.repeat([0, 1], 3)
    return xp.concatenate(
        [tip + level * (normal * _TIP_SIGMA * scale - change * _LAG_S / step_s), rest], -1
    )
