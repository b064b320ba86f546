"""Continuing what the base has done since the ensemble's last tick, and was not predicted.

A forecast must start from the measured state. So the difference between that and the prediction is
continued as under `coast`, and added. `damped.continued` is linear in the state and has the form

    [p, v, a](t) = (constant + Re(gain · exp(r t))) · [p, v, a](0),

with two 3 × 3 matrices. They are computed once, because this runs for every forecast.
"""

import math

import numpy as np

from prb_net_ros.forecasting.base_motion.continuations.damped import (
    COAST,
    MAX_ACCELERATION_M_S2,
    amplitude_of,
)
from prb_net_ros.geometry.rotations import Array

# The rest of an unforeseen acceleration is taken for noise. Empirical: with all of it, the base's
# error on the real recordings is 10 to 20% larger.
_ACCELERATION_KEPT = 0.5

_ROOT = complex(COAST.roots()[0])


def _response_matrices() -> tuple[Array, Array]:
    """Return the constant and the gain, as flat `[derivative at t, derivative at 0]`."""
    position, velocity, acceleration = np.diag([1.0, 1.0, _ACCELERATION_KEPT])
    amplitude = amplitude_of(velocity, acceleration, _ROOT)
    gain = np.array([amplitude / _ROOT, amplitude, amplitude * _ROOT])
    constant = np.zeros((3, 3))
    constant[0] = position - (amplitude / _ROOT).real
    return constant.ravel(), gain.reshape(1, -1)


_CONSTANT, _GAIN = _response_matrices()


def continued_difference(difference: Array, ahead_s: Array) -> Array:
    """Continue `difference[derivative, xyz xyzw]` to `[time, derivative, 1, xyz xyzw]`.

    Its acceleration is limited in place.
    """
    acceleration = math.hypot(*difference[2].tolist())
    if acceleration > MAX_ACCELERATION_M_S2:
        difference[2] *= MAX_ACCELERATION_M_S2 / acceleration
    waves = np.exp(_ROOT * ahead_s[:, None])
    response = _CONSTANT + waves.dot(_GAIN).real
    rows: Array = response.reshape(-1, 3).dot(difference)
    return rows.reshape(len(ahead_s), 3, 1, -1)
