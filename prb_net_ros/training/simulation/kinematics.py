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


def _turned(first: Array, second: Array, sin: Array, cos: Array) -> tuple[Array, Array]:
    """Return two axes after a turn in their plane, from the first towards the second."""
    return cos * first + sin * second, cos * second - sin * first


def frames(q: Array) -> tuple[Array, Array]:
    """Return body and joint axes for `q[joint, angle, ...]` about z, y and optionally x.

    Both are `[joint, axis, xyz, ...]` in the base frame.
    """

    def turn(frame: Array, angles: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        x, y, z = frame
        sin, cos = angles
        axes = [z]
        x, y = _turned(x, y, sin[0], cos[0])
        axes.append(y)
        z, x = _turned(z, x, sin[1], cos[1])
        if len(sin) == 3:
            axes.append(x)
            y, z = _turned(y, z, sin[2], cos[2])
        frame = jnp.stack([x, y, z])
        return frame, (frame, jnp.stack(axes))

    identity = jnp.eye(3, dtype=q.dtype)
    base = jnp.einsum("ij,...->ij...", identity, jnp.ones_like(q[0, 0]))
    _, (bodies, joint_axes) = jax.lax.scan(turn, base, (jnp.sin(q), jnp.cos(q)))
    return bodies, joint_axes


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
    *batch, angle_count = q.shape
    batch_last = q.reshape(-1, angle_count).T
    by_joint = batch_last.reshape(angle_count // 2, 2, -1)
    batch_first = jnp.moveaxis(points(by_joint, lengths_m, marker_m), -1, 0)
    return batch_first.reshape(*batch, -1, 3)
