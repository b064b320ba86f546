"""The chain's forward kinematics as operators, for angles `q[row, 2n]`.

Products of sines and cosines of a joint's angles z and y are sums of eight waves: sin and cos of
z, y, z + y and z − y. So one `Sin` serves every joint, and each transform is a linear map of it.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from prb_net_ros.geometry import dual, rotations
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.network._onnx.algebra import Rows, beside, linear, product
from prb_net_ros.network._onnx.graph import Graph

_MIXING = np.repeat([[1.0, 0, 1, 1], [0, 1, 1, -1]], 2, axis=1)
_PHASES = np.tile([0, np.pi / 2], 4)
_SUMS = slice(4, 8)  # The waves of z + y and z − y.
_HOMOGENEOUS = np.diag([0.0, 0, 0, 1])


class ChainGeometry(NamedTuple):
    """The marker is in the last body's frame. The rows of `axes` are the first's, in the base's."""

    lengths_m: Array
    marker_m: Array
    axes: Array

    @property
    def angles(self) -> int:
        """Two for each joint."""
        return 2 * len(self.lengths_m) - 2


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


def _waves(g: Graph, q: str, elements: int) -> str:
    mixing = np.kron(np.eye(elements), _MIXING)
    phases = np.tile(_PHASES, elements)
    return g.op("Sin", g.op("Gemm", q, mixing, phases))


def bodies(g: Graph, q: str, lengths_m: Any) -> list[str]:
    """Return each moving body's axes and far end, as `[row, 4, 3]`."""
    elements = len(lengths_m) - 1
    found = list[str]()
    for joint, wave in enumerate(g.ops("Split", elements, _waves(g, q, elements), axis=1)):
        weight = _transform(lengths_m[joint + 1])
        bias = _HOMOGENEOUS
        if not found:
            weight = weight[..., :3]
            bias = np.outer([0, 0, 0, float(lengths_m[0])], [1, 0, 0])
        flat = g.op("Gemm", wave, weight.reshape(8, -1), bias.ravel())
        local = g.op("Reshape", flat, [-1, *bias.shape])
        found.append(g.op("MatMul", local, found[-1]) if found else local)
    return found


def _compose_after(to_dual: Array, factors: Array, rest: Array) -> Array:
    return dual.compose(factors @ to_dual, rest)


def marker_pose(q: Rows, chain: ChainGeometry, base_xyzw: Rows | None = None) -> Rows:
    """xyz xyzw, with the last body's axes: in the base frame, or turned by unit `base_xyzw`.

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
    root = dual.of(rotations.to_quaternion(chain.axes.T.astype(float)), (first_m, 0, 0))
    pose = linear(partial(dual.compose, root), pose)
    if base_xyzw is not None:
        pose = product(partial(_compose_after, dual.of(np.eye(4))), base_xyzw, pose)
    return beside(product(dual.position, pose[dual.TURN], pose[dual.SHIFT]), pose[dual.TURN])
