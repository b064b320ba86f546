"""Forward kinematics of the chain in JAX.

Batch axes come last, where XLA can vectorise over them.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike


def element_fractions(elements: int, grading: ArrayLike = 0.0) -> Array:
    """The fraction of the rod that each joint stands for; they grow by exp(grading) along it."""
    return jax.nn.softmax(grading * jnp.arange(elements) / elements)


def length_fractions(elements: int, grading: ArrayLike = 0.0) -> Array:
    """The bodies between the elements' centres. Ungraded, the paper's 1/2n, 1/n, ..., 1/2n."""
    padded = jnp.pad(element_fractions(elements, grading), 1)
    return (padded[1:] + padded[:-1]) / 2


def frames(q: Array) -> tuple[Array, Array]:
    """Return body and joint axes for `q[joint, angle, ...]` about z, y and optionally x.

    Both are `[joint, axis, xyz, ...]` in the base frame.
    """

    def turn(frame: Array, angle: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        x, y, z = frame
        s, c = angle
        x, y = c[0] * x + s[0] * y, c[0] * y - s[0] * x
        axes = [z, y]
        x, z = c[1] * x - s[1] * z, c[1] * z + s[1] * x
        if len(s) == 3:
            axes.append(x)
            y, z = c[2] * y + s[2] * z, c[2] * z - s[2] * y
        frame = jnp.stack([x, y, z])
        return frame, (frame, jnp.stack(axes))

    base = jnp.einsum("ij,...->ij...", jnp.eye(3, dtype=q.dtype), jnp.ones_like(q[0, 0]))
    return jax.lax.scan(turn, base, (jnp.sin(q), jnp.cos(q)))[1]


def points(q: Array, lengths_m: Array, marker_m: Array) -> Array:
    """`[point, xyz, ...]`: the chain's n + 2 nodes from base to end, then the tip marker."""
    bodies, _ = frames(q)
    found = [jnp.zeros_like(bodies[0, 0])]
    found.append(found[0].at[0].set(lengths_m[0]))
    for length_m, body in zip(lengths_m[1:], bodies, strict=True):
        found.append(found[-1] + length_m * body[0])
    found.append(found[-1] + sum(marker_m[axis] * bodies[-1, axis] for axis in range(3)))
    return jnp.stack(found)


def decode(q: Array, lengths_m: Array, marker_m: Array) -> Array:
    """`points` for network states: `[..., 2n]` to `[..., point, xyz]`."""
    flat = q.reshape(-1, q.shape[-1]).T.reshape(q.shape[-1] // 2, 2, -1)
    return jnp.moveaxis(points(flat, lengths_m, marker_m), -1, 0).reshape(*q.shape[:-1], -1, 3)
