"""The chain's forward kinematics as operators, for angles `q[row, 2n]`.

Each of the n joints turns by Rz(z) Ry(y), and q holds z and y for one joint after the other. A
fixed body comes before the first joint, and each body lies along its own x.

Every operator costs time, so the usual product of transforms is rearranged. By identities such as
2 cos z cos y = cos(z + y) + cos(z − y), each entry of Rz Ry is a linear combination of eight
sinusoids: the sine and the cosine of z, y, z + y and z − y. With cos x = sin(x + π/2), one `Sin`
gives them for all joints, and a joint's transform is a constant matrix times its eight.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from prb_net_ros.geometry import dual, rotations
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.network._onnx.algebra import Rows, hstack, linear, product
from prb_net_ros.network._onnx.graph import Graph
from prb_net_ros.network.weights import Layer, TrackerWeights

# A joint's sinusoids are sin([z y] · _ANGLE_FACTORS + _PHASES_RAD): the sine and then the cosine of
# z, y, z + y and z − y.
_SINUSOID_COUNT = 8
_ANGLE_FACTORS = np.array(
    [
        [1.0, 1.0, 0.0, 0.0, 1.0, 1.0, 1.0, 1.0],
        [0.0, 0.0, 1.0, 1.0, 1.0, 1.0, -1.0, -1.0],
    ]
)
_PHASES_RAD = np.tile([0, np.pi / 2], 4)
# A quaternion needs only the four of z + y and z − y.
_SUM_AND_DIFFERENCE = slice(4, 8)

# Transforms act on row vectors. So their rows are a body's three axes, and then its far end.
_X_AXIS = 0
_FAR_END = 3


def _sinusoid_coefficients(entries: Callable[[Array, Array], list[Array]]) -> Array:
    """Return `[sinusoid, entry]`, which expands functions of z and y in the eight sinusoids.

    The expansion is exact, so a fit at any generic angles finds it, and spares a table by hand.
    """
    z, y = np.random.default_rng(0).uniform(-3, 3, (2, 4 * _SINUSOID_COUNT))
    sinusoids = np.sin(np.column_stack([z, y]) @ _ANGLE_FACTORS + _PHASES_RAD)
    wanted = np.transpose(entries(z, y))
    coefficients = np.linalg.lstsq(sinusoids, wanted, rcond=None)[0]
    # They are 0, ±½ or ±1. Exact zeros let `product` leave terms out.
    return coefficients.round(9)


def _axes(z: Array, y: Array) -> list[Array]:
    """Return the nine entries of Rz(z) Ry(y), column by column."""
    x_axis = [np.cos(z) * np.cos(y), np.sin(z) * np.cos(y), -np.sin(y)]
    y_axis = [-np.sin(z), np.cos(z), np.zeros_like(z)]
    z_axis = [np.cos(z) * np.sin(y), np.sin(z) * np.sin(y), np.cos(y)]
    return [*x_axis, *y_axis, *z_axis]


def _quaternion(half_z: Array, half_y: Array) -> list[Array]:
    """Return the xyzw of Rz(z) Ry(y)."""
    sin_z = np.sin(half_z)
    cos_z = np.cos(half_z)
    sin_y = np.sin(half_y)
    cos_y = np.cos(half_y)
    return [-sin_z * sin_y, cos_z * sin_y, sin_z * cos_y, cos_z * cos_y]


def _transform_coefficients(length_m: float) -> Array:
    """Return `[sinusoid, 4, 4]` for a joint and the body after it, without the constant 1."""
    coefficients = np.zeros((_SINUSOID_COUNT, 4, 4))
    coefficients[:, :3, :3] = _sinusoid_coefficients(_axes).reshape(_SINUSOID_COUNT, 3, 3)
    coefficients[:, _FAR_END] = float(length_m) * coefficients[:, _X_AXIS]
    return coefficients


def _sinusoids(graph: Graph, q: str, joint_count: int) -> list[str]:
    """Return each joint's sinusoids, as `[row, 8]`."""
    factors = np.kron(np.eye(joint_count), _ANGLE_FACTORS)
    phases_rad = np.tile(_PHASES_RAD, joint_count)
    of_all_joints = graph.op("Sin", graph.op("Gemm", q, factors, phases_rad))
    return graph.ops("Split", joint_count, of_all_joints, axis=1)


def _transform(graph: Graph, sinusoids: str, coefficients: Array, constant: Array) -> str:
    """Return sinusoids · coefficients + constant, as `[row, *constant.shape]`."""
    weight = coefficients.reshape(_SINUSOID_COUNT, -1)
    flat = graph.op("Gemm", sinusoids, weight, constant.ravel())
    return graph.op("Reshape", flat, [-1, *constant.shape])


def bodies(graph: Graph, q: str, lengths_m: Any) -> list[str]:
    """Return each moving body's axes and far end in the chain's frame, as `[row, 4, 3]`.

    `lengths_m` has shape (n + 1,), and starts with the fixed body.
    """
    fixed_m, first_m, *later_m = lengths_m
    first_sinusoids, *later_sinusoids = _sinusoids(graph, q, len(lengths_m) - 1)

    # The first transform is only ever a right factor, so it needs no homogeneous column.
    fixed_end_m = np.zeros((4, 3))
    fixed_end_m[_FAR_END, 0] = float(fixed_m)
    first_coefficients = _transform_coefficients(first_m)[..., :3]
    in_chain = [_transform(graph, first_sinusoids, first_coefficients, fixed_end_m)]

    homogeneous_one = np.diag([0.0, 0.0, 0.0, 1.0])
    for sinusoids, length_m in zip(later_sinusoids, later_m, strict=True):
        in_parent = _transform(graph, sinusoids, _transform_coefficients(length_m), homogeneous_one)
        in_chain.append(graph.op("MatMul", in_parent, in_chain[-1]))
    return in_chain


def lengths_of(transforms: list[Layer]) -> Array:
    """Return the `lengths_m` from which `bodies` made these layers, one for each moving body."""
    # The first transform's bias is the far end of the fixed body, along x.
    lengths_m = [transforms[0].bias.reshape(4, -1)[_FAR_END, 0]]
    for transform in transforms:
        # A body's far end is its length times its x axis.
        weight = transform.weight.reshape(_SINUSOID_COUNT, 4, -1)
        lengths_m.append(np.linalg.norm(weight[:, _FAR_END]) / np.linalg.norm(weight[:, _X_AXIS]))
    return np.array(lengths_m)


def _prepend(to_dual: Array, factors: Rows, pose: Rows) -> Rows:
    """Return the product of the dual quaternions `factors @ to_dual` and `pose`, `[row, 8]`."""

    def compose(left_factors: Array, right: Array) -> Array:
        return dual.compose(left_factors @ to_dual, right)

    return product(compose, factors, pose)


def marker_pose(q: Rows, chain: TrackerWeights, base_xyzw: Rows | None = None) -> Rows:
    """Return the marker's `[row, xyz xyzw]`: in the base frame, or turned by the unit `base_xyzw`.

    The pose is a product of dual quaternions, from the marker inwards. A joint's is linear in four
    sinusoids of its half angles, so each joint takes one `product`.
    """
    fixed_m, *moving_m = chain.lengths_m.tolist()
    joint_count = len(moving_m)
    half_angle_factors = np.kron(np.eye(joint_count), _ANGLE_FACTORS[:, _SUM_AND_DIFFERENCE] / 2)
    phases_rad = np.tile(_PHASES_RAD[_SUM_AND_DIFFERENCE], joint_count)
    of_all_joints = (q @ half_angle_factors + phases_rad).apply("Sin")
    sinusoids = [of_all_joints[4 * joint : 4 * (joint + 1)] for joint in range(joint_count)]

    # For each joint and the body after it, `[sinusoid, dual quaternion]`.
    to_xyzw = _sinusoid_coefficients(_quaternion)[_SUM_AND_DIFFERENCE]
    to_duals = [dual.of(to_xyzw, (length_m, 0, 0)) for length_m in moving_m]

    # The marker's offset is constant, so the last joint needs no product.
    pose = sinusoids[-1] @ dual.compose(to_duals[-1], dual.of(dual.NO_TURN, chain.marker_m))
    for joint in reversed(range(joint_count - 1)):
        pose = _prepend(to_duals[joint], sinusoids[joint], pose)
    fixed_body = dual.of(rotations.to_quaternion(chain.axes.astype(float)), (fixed_m, 0, 0))
    pose = linear(partial(dual.compose, fixed_body), pose)
    if base_xyzw is not None:
        xyzw_to_dual = dual.of(np.eye(4))
        pose = _prepend(xyzw_to_dual, base_xyzw, pose)
    position_m = product(dual.position, pose[dual.TURN], pose[dual.SHIFT])
    return hstack(position_m, pose[dual.TURN])
