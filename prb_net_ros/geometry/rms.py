"""The root mean square by which errors and swings are measured."""

import numpy as np

from prb_net_ros.geometry.rotations import Array


def rms(vectors: Array, axis: int | None = None) -> Array:
    """Return √mean |v|² of `vectors[..., component]`, over one axis or over all."""
    return np.sqrt((vectors**2).sum(-1).mean(axis))
