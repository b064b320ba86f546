"""The inputs and outputs that every model file has; see `docs/formats.md`."""

from typing import Any

import numpy as np

from prb_net_ros.geometry.rotations import Array
from prb_net_ros.network._onnx.graph import Graph
from prb_net_ros.network.weights import Layer

# Rows of `vectors`: the tip, the last body's three axes, then the nodes from base to end.
TIP = 0
AXES = slice(1, 4)
FIRST_NODE = 4


def declare_inputs(graph: Graph, width: int) -> str:
    """Declare the input that has the base's motion, and return it."""
    return graph.input("inputs", ["steps", "batch", width])


def declare_start(graph: Graph, hidden: int, observation: int) -> list[str]:
    """Declare the inputs that describe the start. Returns the flags "cold" and "seen"."""
    graph.input("hidden", [1, hidden])
    graph.input("observation", [1, observation])
    return graph.ops("Split", 2, graph.input("cold_and_seen", [1, 2]), axis=1)


def choose(graph: Graph, cold: str, encoded: str) -> str:
    """The encoded state on a cold start, else the given one."""
    return graph.op("Where", graph.op("Greater", cold, 0.5), encoded, "hidden")


def batch_size(graph: Graph) -> str:
    """The number of candidates."""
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
    """Give flat rows their axes of time and candidate."""
    shape = graph.op("Concat", [-1], batch, list(sizes), axis=0)
    graph.output(name, graph.op("Reshape", rows, shape), ["knots", "batch", *sizes])


def chain_vectors(
    graph: Graph, bodies: list[str], lengths_m: Any, marker_m: Any, axes: Array
) -> str:
    """`vectors` as `[row, 3 * (n + 6)]`, for a chain whose frame has these `axes` in the base's."""
    count = len(bodies)
    first_moving = FIRST_NODE + 2
    # Each body holds its three axes and its far end.
    pick = np.zeros((count, 4, first_moving + count))
    pick[-1, :, TIP] = [*marker_m, 1]
    pick[-1, :3, AXES] = np.eye(3)
    pick[:, 3, first_moving:] = np.eye(count)
    fixed = np.zeros((first_moving + count, 3))
    fixed[FIRST_NODE + 1] = lengths_m[0] * axes[:, 0]
    flat = graph.op("Flatten", graph.op("Concat", *bodies, axis=1))
    return graph.op("Gemm", flat, np.kron(pick.reshape(4 * count, -1), axes.T), fixed.ravel())


def marker_and_axes(vectors: Layer) -> tuple[Array, Array]:
    """Return the `marker_m` and the `axes` from which `chain_vectors` made this layer."""
    # Its weight is `[body, axis or far end, xyz, vector, xyz]`, and the last body gives the tip.
    last_body = vectors.weight[-12:].reshape(4, 3, -1, 3)
    axes = last_body[3, :, TIP].T
    marker_m = last_body[:3, 0, TIP] @ axes[:, 0]
    return marker_m, axes
