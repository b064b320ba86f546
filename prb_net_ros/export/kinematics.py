"""The chain's forward kinematics as operators, for angles `q[row, 2n]`.

Products of sines and cosines of a joint's angles z and y are sums of eight waves: sin and cos of
z, y, z + y and z − y. So one `Sin` serves every joint, and each transform is a linear map of it.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from prb_net_ros.export.graph import Graph
from prb_net_ros.geometry import rotations
from prb_net_ros.geometry.rotations import Array

_MIXING, _PHASES = np.repeat([[1.0, 0, 1, 1], [0, 1, 1, -1]], 2, axis=1), np.tile([0, np.pi / 2], 4)
_HOMOGENEOUS = np.diag([0.0, 0, 0, 1])


def _from_waves(entries: Callable[[Array, Array], list[Array]]) -> Array:
    """`[wave, entry]` for functions of z and y, solved for rather than expanded by hand."""
    z, y = np.random.default_rng(0).uniform(-3, 3, (2, 32))
    waves = np.sin(np.column_stack([z, y]) @ _MIXING + _PHASES)
    return np.linalg.lstsq(waves, np.transpose(entries(z, y)), rcond=None)[0].round(9)


def _axes(z: Array, y: Array) -> list[Array]:
    forward = [np.cos(z) * np.cos(y), np.sin(z) * np.cos(y), -np.sin(y)]
    side = [-np.sin(z), np.cos(z), 0 * z]
    up = [np.cos(z) * np.sin(y), np.sin(z) * np.sin(y), np.cos(y)]
    return [*forward, *side, *up]


def _quaternion(half_z: Array, half_y: Array) -> list[Array]:
    sz, cz, sy, cy = np.sin(half_z), np.cos(half_z), np.sin(half_y), np.cos(half_y)
    return [-sz * sy, cz * sy, sz * cy, cz * cy]


def _transform(length_m: float) -> Array:
    """`[wave, 4, 4]`: a joint's Rz·Ry and the body after it, with axes and far end as rows."""
    weight = np.zeros((8, 4, 4))
    weight[:, :3, :3] = _from_waves(_axes).reshape(8, 3, 3)
    weight[:, 3] = float(length_m) * weight[:, 0]
    return weight


def _waves(g: Graph, q: str, elements: int, share: float = 1.0) -> str:
    mixing, phases = np.kron(np.eye(elements), share * _MIXING), np.tile(_PHASES, elements)
    return g.op("Sin", g.op("Gemm", q, mixing, phases))


def bodies(g: Graph, q: str, lengths_m: Any) -> list[str]:
    """Each moving body's axes and far end as rows: `[row, 4, 3]`."""
    elements, found = len(lengths_m) - 1, list[str]()
    for joint, wave in enumerate(g.ops("Split", elements, _waves(g, q, elements), axis=1)):
        weight, bias = _transform(lengths_m[joint + 1]), _HOMOGENEOUS
        if not found:
            weight, bias = weight[..., :3], np.outer([0, 0, 0, float(lengths_m[0])], [1, 0, 0])
        flat = g.op("Gemm", wave, weight.reshape(8, -1), bias.ravel())
        local = g.op("Reshape", flat, [-1, *bias.shape])
        found.append(g.op("MatMul", local, found[-1]) if found else local)
    return found


def _carried_in(
    g: Graph, waves: str, weights: Sequence[Array], bias: Array, start: Array, root: Array
) -> str:
    """start Tₙ ⋯ T₁ root, for each joint's 4 × 4 T = waves · weight + bias.

    A `Mul` and one flat `MatMul` give p T = Σᵢ pᵢ Tᵢ quicker than a small `MatMul` for each row.
    """
    weight = block_diag(*(x.reshape(8, 16) for x in weights))
    flat = g.op("Gemm", waves, weight, np.tile(bias.ravel(), len(weights)))
    *inner, terms = g.ops("Split", len(weights), flat, axis=1)
    summed, spread = np.tile(np.eye(4), (4, 1)), np.repeat(np.eye(4), 4, axis=1)
    to_point = (start @ spread)[:, None] * summed
    for transform in reversed(inner):
        terms, to_point = g.op("Mul", transform, g.op("MatMul", terms, to_point @ spread)), summed
    return g.op("MatMul", terms, to_point @ root)


def tip(g: Graph, q: str, lengths_m: Any, marker_m: Any, axes: Array) -> str:
    """The marker alone, `[row, 3]`. The rows of `axes` are the chain's axes in the base frame."""
    weights, root = [*map(_transform, lengths_m[1:])], np.vstack([axes, lengths_m[0] * axes[0]])
    waves = _waves(g, q, len(weights))
    return _carried_in(g, waves, weights, _HOMOGENEOUS, np.append(marker_m, 1.0), root)


def end_orientation(g: Graph, q: str, elements: int, axes: Array) -> str:
    """The last body's quaternion in the base frame, `[row, xyzw]`."""
    units, waves = np.eye(4), _waves(g, q, elements, 0.5)
    weight = rotations.multiply(_from_waves(_quaternion)[:, None], units)
    root = rotations.multiply(rotations.to_quaternion(axes.T), units)
    return _carried_in(g, waves, [weight] * elements, 0 * units, units[3], root)
