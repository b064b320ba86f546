"""The shape of a clamped, inextensible rod under a known load, in plain numpy."""

import numpy as np

from prb_net_ros.geometry.rotations import Array

# Enough for a smooth bend.
SEGMENTS = 8
# The place of each segment's centre, from 0 to 1.
ALONG = (np.arange(SEGMENTS) + 0.5) / SEGMENTS
# How much of the tip's deflection each segment has: a cantilever's first mode, within 1%.
DEFLECTION_FRACTION = ALONG**2 * (6 - 4 * ALONG + ALONG**2) / 6 + ALONG**2 * (3 - ALONG) / 4
# Enough for the softest rod to settle.
_ITERATIONS = 14
# The iteration ends once no tangent changes by this much.
_SETTLED = 1e-5
# Sums over the segments beyond each one, and over those up to it.
_BEYOND = np.triu(np.ones((SEGMENTS, SEGMENTS)))
_UP_TO = np.tril(np.ones((SEGMENTS, SEGMENTS)))
_SHEAR = (_BEYOND - np.eye(SEGMENTS) / 2) / SEGMENTS
# The first joint stands for half a segment, and carries part of that segment's own load.
_MOMENTS = np.vstack([_BEYOND[0] / 2 - np.eye(SEGMENTS)[0] / 8, _BEYOND[1:]])
_ANGLES = _UP_TO @ _MOMENTS / SEGMENTS**2


def tip_of(direction: Array, loads: Array) -> Array:
    """The tip of a rod of length one, for `loads[segment, sample, xyz]` in units of EI / L³.

    Fixed-point iteration on θ'' = −t × V, with t the tangent and V the load beyond each place.
    """
    # With xyz first, every operation runs along the samples.
    shear = _SHEAR @ np.ascontiguousarray(np.moveaxis(loads, -1, 0))
    along = direction[:, None, None]
    # Under-relaxation keeps a soft, hanging rod from overshooting.
    shear_at_clamp = np.sqrt((shear[:, :1] ** 2).sum(0))
    fraction = 1 / (1 + shear_at_clamp / 9)
    shear_along = (shear * along).sum(0)
    tangents = np.broadcast_to(along, shear.shape)
    for _ in range(_ITERATIONS):
        # (t × V) × d = V (t · d) − t (V · d)
        tangent_along = (tangents * along).sum(0)
        # The direction in which each segment bends away from d, with the angle θ as its length.
        sideways = _ANGLES @ (shear * tangent_along - tangents * shear_along)
        angle = np.sqrt((sideways**2).sum(0) + 1e-18)
        # With h = tan(θ / 2), cos θ = (1 − h²) / (1 + h²) and sin θ = 2 h / (1 + h²).
        h = np.tan(angle / 2)
        bent = ((1 - h**2) * along + 2 * h / angle * sideways) / (1 + h**2)
        change = bent - tangents
        tangents = tangents + fraction * change
        tangents /= np.sqrt((tangents**2).sum(0))
        if abs(change).max() < _SETTLED:
            break
    return np.asarray(tangents.mean(1).T)
