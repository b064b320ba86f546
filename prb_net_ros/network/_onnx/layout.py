"""The inputs and outputs that every model file has; see `docs/formats.md`."""

from typing import Any

import numpy as np

from prb_net_ros.geometry.rotations import Array
from prb_net_ros.network._onnx.graph import Graph

# Rows of `vectors`: the tip, the last body's three axes, then the nodes from base to end.
TIP = 0
AXES = slice(1, 4)
FIRST_NODE = 4


def declare(g: Graph, inputs: int, hidden: int, observation: int) -> list[str]:
    """Declare the inputs; returns the cold and seen flags."""
    g.input("inputs", ["steps", "batch", inputs])
    g.input("hidden", [1, hidden])
    g.input("observation", [1, observation])
    return g.ops("Split", 2, g.input("cold_and_seen", [1, 2]), axis=1)


def choose(g: Graph, cold: str, encoded: str) -> str:
    """The encoded state on a cold start, else the given one."""
    return g.op("Where", g.op("Greater", cold, 0.5), encoded, "hidden")


def batch_size(g: Graph) -> str:
    """The number of candidates."""
    return g.op("Slice", g.op("Shape", "inputs"), [1], [2])


def repeat(g: Graph, state: str, size: int, batch: str) -> str:
    """Copy one state to every candidate, as `[1, batch, size]`."""
    return g.op("Expand", state, g.op("Concat", [1], batch, [size], axis=0))


def all_states(g: Graph, first: str, states: str, last: str, size: int) -> str:
    """`first` and its successors as `[(steps + 1) * batch, size]`; exposes the last."""
    g.output("last_hidden", g.op("Reshape", last, [-1, size]), ["batch", size])
    return g.op("Reshape", g.op("Concat", first, states, axis=0), [-1, size])


def expose(g: Graph, name: str, rows: str, batch: str, *sizes: int) -> None:
    """Give flat rows their axes of time and candidate."""
    shape = g.op("Concat", [-1], batch, list(sizes), axis=0)
    g.output(name, g.op("Reshape", rows, shape), ["knots", "batch", *sizes])


def chain_vectors(g: Graph, bodies: list[str], lengths_m: Any, marker_m: Any, axes: Array) -> str:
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
    flat = g.op("Flatten", g.op("Concat", *bodies, axis=1))
    return g.op("Gemm", flat, np.kron(pick.reshape(4 * count, -1), axes.T), fixed.ravel())
