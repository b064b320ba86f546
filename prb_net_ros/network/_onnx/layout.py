"""The inputs and outputs that every model file has. `docs/formats.md` lists them.

A batch holds candidates: motions of the base that start from one state. Knots are the start and
the end of each step. `Gemm` takes only matrices, so knots and candidates share one axis of rows
until `expose` parts them.
"""

from typing import Any

import numpy as np

from prb_net_ros.geometry.rotations import Array
from prb_net_ros.network._onnx.graph import Graph
from prb_net_ros.network.weights import Layer

# Rows of `vectors`: the tip, the last body's three axes, then the nodes from base to end.
TIP = 0
AXES = slice(1, 4)
FIRST_NODE = 4
# The first two nodes are the ends of the fixed body.
_FIXED_END = FIRST_NODE + 1
_FIRST_MOVING_END = FIRST_NODE + 2
# `kinematics.bodies` gives each body four rows: its three axes, and its far end.
_BODY_ROWS = 4
_BODY_AXES = slice(0, 3)
_FAR_END = 3


def declare_inputs(graph: Graph, width: int) -> str:
    """Declare the input `[step, batch, width]` that has the base's motion, and return it."""
    return graph.input("inputs", ["steps", "batch", width])


def declare_start(graph: Graph, hidden: int, observation: int) -> list[str]:
    """Declare the inputs that describe the start, given the sizes of state and observation.

    Returns two flags `[1, 1]` of 0 or 1: whether to start afresh, and whether the tip was seen.
    """
    graph.input("hidden", [1, hidden])
    graph.input("observation", [1, observation])
    return graph.ops("Split", 2, graph.input("cold_and_seen", [1, 2]), axis=1)


def choose(graph: Graph, cold: str, encoded: str) -> str:
    """Return the `encoded` state `[1, size]` on a cold start, and else the input `hidden`."""
    is_cold = graph.op("Greater", cold, 0.5)
    return graph.op("Where", is_cold, encoded, "hidden")


def batch_size(graph: Graph) -> str:
    """Return the number of candidates, the size of axis 1 of `inputs`, as a tensor `[1]`."""
    return graph.op("Slice", graph.op("Shape", "inputs"), [1], [2])


def repeat(graph: Graph, state: str, size: int, batch: str) -> str:
    """Copy one state to every candidate, as `[1, batch, size]`."""
    return graph.op("Expand", state, graph.op("Concat", [1], batch, [size], axis=0))


def as_rows(graph: Graph, first: str, later: str, size: int) -> str:
    """Return the first state and the later ones as `[(steps + 1) * batch, size]`."""
    return graph.op("Reshape", graph.op("Concat", first, later, axis=0), [-1, size])


def all_states(graph: Graph, first: str, later: str, last: str, size: int) -> str:
    """Return the states `as_rows`, and make the last one an output."""
    graph.output("last_hidden", graph.op("Reshape", last, [-1, size]), ["batch", size])
    return as_rows(graph, first, later, size)


def expose(graph: Graph, name: str, rows: str, batch: str, *sizes: int) -> None:
    """Make flat rows the output `name`, of shape `[knot, batch, *sizes]`."""
    shape = graph.op("Concat", [-1], batch, list(sizes), axis=0)
    graph.output(name, graph.op("Reshape", rows, shape), ["knots", "batch", *sizes])


def chain_vectors(
    graph: Graph, bodies: list[str], lengths_m: Any, marker_m: Any, axes: Array
) -> str:
    """Return the output `vectors` in the base frame, flat: `[row, 3 * (n + 6)]`.

    Each vector is a linear combination of the bodies' rows, so one `Gemm` gives them all.

    Args:
        graph: The graph to add to.
        bodies: The n moving bodies `[row, 4, 3]`, from `kinematics.bodies`.
        lengths_m: Shape (n + 1,), starting with the fixed body.
        marker_m: The marker's offset from the last body's far end, in that body's axes.
        axes: The chain's axes in the base frame, as the columns of a rotation matrix.
    """
    body_count = len(bodies)
    vector_count = _FIRST_MOVING_END + body_count
    combinations = np.zeros((body_count, _BODY_ROWS, vector_count))
    # tip = the last far end + Σ markerᵢ axisᵢ
    combinations[-1, _BODY_AXES, TIP] = marker_m
    combinations[-1, _FAR_END, TIP] = 1
    combinations[-1, _BODY_AXES, AXES] = np.eye(3)
    combinations[:, _FAR_END, _FIRST_MOVING_END:] = np.eye(body_count)
    # The Kronecker product combines whole xyz vectors, and turns them into the base frame.
    weight = np.kron(combinations.reshape(-1, vector_count), axes.T)
    constant_m = np.zeros((vector_count, 3))
    constant_m[_FIXED_END] = lengths_m[0] * axes[:, 0]
    flat = graph.op("Flatten", graph.op("Concat", *bodies, axis=1))
    return graph.op("Gemm", flat, weight, constant_m.ravel())


def marker_and_axes(vectors: Layer) -> tuple[Array, Array]:
    """Return the `marker_m` and the `axes` from which `chain_vectors` made this layer."""
    # `[the body's row, xyz, vector, xyz]`. Each 3 × 3 block is one combination times axesᵀ.
    last_body = vectors.weight[-3 * _BODY_ROWS :].reshape(_BODY_ROWS, 3, -1, 3)
    axes = last_body[_FAR_END, :, TIP].T
    # A block's first row is markerᵢ times the chain's x axis, which has length one.
    marker_m = last_body[_BODY_AXES, 0, TIP] @ axes[:, 0]
    return marker_m, axes
