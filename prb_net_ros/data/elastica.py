"""The shape of a clamped, inextensible rod under a known load, in plain numpy."""

import numpy as np

from prb_net_ros.geometry.rotations import Array, cross, unit

SEGMENTS = 8
ALONG = (np.arange(SEGMENTS) + 0.5) / SEGMENTS
# How much of the tip's deflection each segment has: a cantilever's first mode, within 1%.
DEFLECTION_SHARE = ALONG**2 * (6 - 4 * ALONG + ALONG**2) / 6 + ALONG**2 * (3 - ALONG) / 4
_ITERATIONS = 14


def tip_of(direction: Array, loads: Array) -> Array:
    """The tip of a rod of length one, for `loads[segment, sample, xyz]` in units of EI / L³."""
    shear = (np.cumsum(loads[::-1], 0)[::-1] - loads / 2) / SEGMENTS
    # Under-relaxation keeps a soft, hanging rod from overshooting.
    share = 1 / (1 + np.linalg.norm(shear[0], axis=-1, keepdims=True) / 9)
    tangents = np.broadcast_to(direction, loads.shape)
    for _ in range(_ITERATIONS):
        turning = cross(tangents, shear) / SEGMENTS
        moments = np.cumsum(turning[::-1], 0)[::-1] / SEGMENTS
        moments[0] = moments[0] / 2 - turning[0] / (8 * SEGMENTS)
        angles = np.cumsum(moments, 0)
        sideways = cross(angles, direction)
        size = np.sqrt(np.einsum("...i,...i->...", sideways, sideways) + 1e-18)[..., None]
        tangents = unit(
            tangents
            + share * (np.cos(size) * direction + np.sin(size) / size * sideways - tangents)
        )
    return np.asarray(tangents.mean(0))
