"""The chain's forward kinematics as operators, for angles `q[row, 2n]`.

Products of sines and cosines of a joint's angles z and y are sums of eight waves: sin and cos of
z, y, z + y and z − y. So one `Sin` serves every joint, and each transform is a linear map of it.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from prb_net_ros.geometry import dual, rotations
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.network._onnx.algebra import Rows, beside, linear, product
from prb_net_ros.network._onnx.graph import Graph
from prb_net_ros.network.weights import Layer, TrackerWeights

_MIXING = np.repeat([[1.0, 0, 1, 1], [0, 1, 1, -1]], 2, axis=1)
_PHASES = np.tile([0, np.pi / 2], 4)
_SUMS = slice(4, 8)  # The waves of z + y and z − y.
_HOMOGENEOUS = np.diag([0.0, 0, 0, 1])


def _from_waves(entries: Callable[[Array, Array], list[Array]]) -> Array:
    """`[wave, entry]` for functions of z and y, solved for rather than expanded by hand."""
    z, y = np.random.default_rng(0).uniform(-3, 3, (2, 32))
    waves = np.sin(np.column_stack([z, y]) @ _MIXING + _PHASES)
    wanted = np.transpose(entries(z, y))
    coefficients = np.linalg.lstsq(waves, wanted, rcond=None)[0]
    return coefficients.round(9)


def _axes(z: Array, y: Array) -> list[Array]:
    forward = [np.cos(z) * np.cos(y), np.sin(z) * np.cos(y), -np.sin(y)]
    side = [-np.sin(z), np.cos(z), 0 * z]
    up = [np.cos(z) * np.sin(y), np.sin(z) * np.sin(y), np.cos(y)]
    return [*forward, *side, *up]


def _quaternion(half_z: Array, half_y: Array) -> list[Array]:
    sz = np.sin(half_z)
    cz = np.cos(half_z)
    sy = np.sin(half_y)
    cy = np.cos(half_y)
    return [-sz * sy, cz * sy, sz * cy, cz * cy]


def _transform(length_m: float) -> Array:
    """`[wave, 4, 4]`: a joint's Rz·Ry and the body after it, with axes and far end as rows."""
    weight = np.zeros((8, 4, 4))
    weight[:, :3, :3] = _from_waves(_axes).reshape(8, 3, 3)
    weight[:, 3] = float(length_m) * weight[:, 0]
    return weight


def _waves(graph: Graph, q: str, elements: int) -> str:
    mixing = np.kron(np.eye(elements), _MIXING)
    phases = np.tile(_PHASES, elements)
    return graph.op("Sin", graph.op("Gemm", q, mixing, phases))


def bodies(graph: Graph, q: str, lengths_m: Any) -> list[str]:
    """Return each moving body's axes and far end, as `[row, 4, 3]`."""
    elements = len(lengths_m) - 1
    found = list[str]()
    for joint, wave in enumerate(graph.ops("Split", elements, _waves(graph, q, elements), axis=1)):
        weight = _transform(lengths_m[joint + 1])
        bias = _HOMOGENEOUS
        if not found:
            weight = weight[..., :3]
            bias = np.outer([0, 0, 0, float(lengths_m[0])], [1, 0, 0])
        flat = graph.op("Gemm", wave, weight.reshape(8, -1), bias.ravel())
        local = graph.op("Reshape", flat, [-1, *bias.shape])
        if found:
            found.append(graph.op("MatMul", local, found[-1]))
        else:
            found.append(local)
    return found


def lengths_of(transforms: list[Layer]) -> Array:
    """Return the `lengths_m` from which `bodies` made these layers, one for each moving body."""
    # The first transform's bias is the far end of the fixed body, along x.
    lengths_m = [transforms[0].bias.reshape(4, -1)[3, 0]]
    for transform in transforms:
        # A body's far end is its length times its x axis.
        weight = transform.weight.reshape(8, 4, -1)
        lengths_m.append(np.linalg.norm(weight[:, 3]) / np.linalg.norm(weight[:, 0]))
    return np.array(lengths_m)


def _compose_after(to_dual: Array, factors: Array, rest: Array) -> Array:
    return dual.compose(factors @ to_dual, rest)


def marker_pose(q: Rows, chain: TrackerWeights, base_xyzw: Rows | None = None) -> Rows:
    """Return the marker's xyz xyzw: in the base frame, or turned by the unit `base_xyzw`.

    A joint's dual quaternion is linear in four waves of its half angles, so it takes one product.
    """
    first_m, *lengths_m = chain.lengths_m.tolist()
    mixing = np.kron(np.eye(len(lengths_m)), _MIXING[:, _SUMS] / 2)
    waves = (q @ mixing + np.tile(_PHASES[_SUMS], len(lengths_m))).through("Sin")
    turn = _from_waves(_quaternion)[_SUMS]
    joints = [
        (waves[4 * joint : 4 * joint + 4], dual.of(turn, (length_m, 0, 0)))
        for joint, length_m in enumerate(lengths_m)
    ]
    # From the marker inwards.
    wave, to_dual = joints.pop()
    pose = wave @ dual.compose(to_dual, dual.of(dual.NO_TURN, chain.marker_m))
    for wave, to_dual in reversed(joints):
        pose = product(partial(_compose_after, to_dual), wave, pose)
    root = dual.of(rotations.to_quaternion(chain.axes.astype(float)), (first_m, 0, 0))
    pose = linear(partial(dual.compose, root), pose)
    if base_xyzw is not None:
        pose = product(partial(_compose_after, dual.of(np.eye(4))), base_xyzw, pose)
    return beside(product(dual.position, pose[dual.TURN], pose[dual.SHIFT]), pose[dual.TURN])
