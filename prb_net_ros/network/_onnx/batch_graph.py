"""A tracker's dynamics rebuilt for many candidates at once.

ONNX Runtime's own GRU applies its gates one candidate at a time. Whole-matrix operators in a `Scan`
cost more for one candidate, and a third less for a hundred.
"""

import numpy as np

from prb_net_ros.network._onnx.graph import Graph
from prb_net_ros.network._onnx.subgraphs import ParsedGraph
from prb_net_ros.network.weights import Layer


def _gates(parsed: ParsedGraph, size: int) -> list[list[Layer]]:
    """The update, reset and new gates' layers: from the input, then from the state."""
    _, of_input, of_state, biases, *_ = parsed.first("GRU").inputs
    weights = [parsed.constant(name).reshape(3, size, -1) for name in (of_input, of_state)]
    return [
        [Layer(weight.T, bias) for weight, bias in zip(*gates, strict=True)]
        for gates in zip(weights, parsed.constant(biases).reshape(2, 3, size), strict=True)
    ]


def sweep_graph(parsed: ParsedGraph, size: int, states: str, q: str) -> Graph:
    """Build the graph from `first[batch, size]` and `inputs` to `q` after each step.

    `states` is the tensor from which `q` is computed.

    h′ = n + z (h − n), with z and r = σ(W [x h]) and n = tanh(Wₓ x + r Wₕ h).
    """
    (*x_gates, x_new), (*h_gates, h_new) = _gates(parsed, size)
    body = Graph("step")
    width = len(x_new.weight)
    h = body.input("h", ["batch", size])
    x = body.input("x", ["batch", width])
    both = body.op("Concat", x, h, axis=1)
    z, r = (
        body.op(
            "Sigmoid", body.dense(Layer(np.vstack([a.weight, b.weight]), a.bias + b.bias), both)
        )
        for a, b in zip(x_gates, h_gates, strict=True)
    )
    n = body.op(
        "Tanh", body.op("Add", body.dense(x_new, x), body.op("Mul", r, body.dense(h_new, h)))
    )
    later = body.op("Add", n, body.op("Mul", z, body.op("Sub", h, n)))
    body.output("later", later, ["batch", size])
    body.include(parsed.part({states: ["batch", size]}, q), **{states: later})
    body.output("joints", q, ["batch", "joints"])

    g = Graph("sweep")
    scanned = g.input("first", ["batch", size]), g.input("inputs", ["steps", "batch", width])
    _, joints = g.ops("Scan", 2, *scanned, body=body.proto(), num_scan_inputs=1)
    g.output("q", joints, ["steps", "batch", "joints"])
    return g
