"""Trained networks as ONNX graphs. `docs/formats.md` describes their inputs and outputs."""

from typing import Any

import jax
import numpy as np
import onnx

from prb_net_ros.export.graph import Graph
from prb_net_ros.learning.networks import paper, tracker
from prb_net_ros.learning.networks.layers import Gru, Mlp
from prb_net_ros.model.card import METADATA_KEY, Card


def _declare(g: Graph, inputs: int, hidden: int, observation: int) -> list[str]:
    """Declare the inputs; returns the cold and seen flags."""
    g.input("inputs", ["steps", "batch", inputs])
    g.input("hidden", [1, hidden])
    g.input("observation", [1, observation])
    return g.ops("Split", 2, g.input("cold_and_seen", [1, 2]), axis=1)


def _choose(g: Graph, cold: str, encoded: str) -> str:
    return g.op("Where", g.op("Greater", cold, 0.5), encoded, "hidden")


def _batch_size(g: Graph) -> str:
    return g.op("Slice", g.op("Shape", "inputs"), [1], [2])


def _roll_out(g: Graph, net: Any, state: str, size: int, batch: str) -> str:
    """`state` and its successors as `[(steps + 1) * batch, size]`; exposes the last."""
    first = g.op("Expand", state, g.op("Concat", [1], batch, [size], axis=0))
    if isinstance(net.dynamics, Gru):
        states, last = g.gru(net.dynamics, net.input_scaling, "inputs", first)
    else:
        body = Graph("step")
        h, x = body.input("h", ["batch", size]), body.input("x", ["batch", 18])
        change = body.mlp(net.dynamics, body.op("Concat", h, x, axis=1))
        after = body.op("Add", h, body.op("Mul", change, paper.RESNET_STEP))
        body.output("carried", after, ["batch", size])
        body.output("collected", after, ["batch", size])
        scanned = g.op("Squeeze", first, [0]), g.scale(net.input_scaling, "inputs")
        last, states = g.ops("Scan", 2, *scanned, body=body.proto(), num_scan_inputs=1)
    g.output("last_hidden", g.op("Reshape", last, [-1, size]), ["batch", size])
    return g.op("Reshape", g.op("Concat", first, states, axis=0), [-1, size])


def _expose(g: Graph, name: str, rows: str, batch: str, *sizes: int) -> None:
    shape = g.op("Concat", [-1], batch, list(sizes), axis=0)
    g.output(name, g.op("Reshape", rows, shape), ["knots", "batch", *sizes])


def _chain_vectors(g: Graph, bodies: list[str], lengths_m: Any, marker_m: Any) -> str:
    """The tip, the last body's axes and the nodes, as `[row, 3 * (n + 6)]`."""
    count = len(bodies)
    pick = np.zeros((count, 4, count + 6))
    pick[-1, :, 0] = [*marker_m, 1]
    pick[-1, :3, 1:4] = np.eye(3)
    pick[:, 3, 6:] = np.eye(count)
    fixed = np.zeros((count + 6, 3))
    fixed[5, 0] = lengths_m[0]
    flat = g.op("Flatten", g.op("Concat", *bodies, axis=1))
    return g.op("Gemm", flat, np.kron(pick.reshape(4 * count, -1), np.eye(3)), fixed.ravel())


def _tip_velocity(g: Graph, bodies: list[str], vectors: str, dq: str) -> str:
    """The geometric Jacobian times q̇: the sum of axis × lever over the joints."""
    count = len(bodies)
    points = g.op("Reshape", vectors, [0, -1, 3])
    origins = g.op("Gather", points, np.repeat(5 + np.arange(count), 2), axis=1)
    levers = g.op("Sub", g.op("Gather", points, [0], axis=1), origins)
    # A joint turns about its parent's z and then its own y; the base's z is prepended.
    base_z = g.op("Add", g.op("Gather", points, [4], axis=1), [0.0, 0.0, 1.0])
    which = [index for joint in range(count) for index in (max(0, 4 * joint - 1), 4 * joint + 2)]
    axes = g.op("Gather", g.op("Concat", base_z, *bodies, axis=1), which, axis=1)
    spins = g.op("Mul", axes, g.op("Unsqueeze", dq, [2]))
    pairs = g.op("Flatten", g.op("MatMul", g.op("Transpose", spins, perm=[0, 2, 1]), levers))
    return g.op("MatMul", pairs, np.cross(np.eye(3)[:, None], np.eye(3)[None]).reshape(9, 3))


def _encode_chain(g: Graph, net: paper.PaperNet) -> str:
    """The encoder and, alongside it, its Jacobian-vector product."""
    x, dx = g.ops("Split", 2, "observation", axis=1)
    x, dx = g.scale(net.observation_scaling, x), g.op("Div", dx, net.observation_scaling.spread)
    for layer in net.encoder.layers:
        x, dx = g.dense(layer, x), g.op("MatMul", dx, layer.weight)
        if layer is not net.encoder.layers[-1]:
            x = g.op("Tanh", x)
            dx = g.op("Mul", dx, g.op("Sub", 1.0, g.op("Mul", x, x)))
    return g.op("Concat", x, g.op("Div", dx, paper.RATE_SCALE_RAD_S), axis=1)


def _paper_graph(net: paper.PaperNet) -> Graph:
    g, size = Graph(), 4 * net.elements
    cold, _ = _declare(g, 18, size, 18)
    batch = _batch_size(g)
    if isinstance(net.decoder, Mlp):
        encoded = g.mlp(net.encoder, g.scale(net.observation_scaling, "observation"))
        states = _roll_out(g, net, _choose(g, cold, encoded), size, batch)
        scaled = g.op("Mul", g.mlp(net.decoder, states), net.output_scaling.spread)
        _expose(g, "vectors", g.op("Add", scaled, net.output_scaling.centre), batch, 2, 3)
        _expose(g, "joints", states, batch, size)
        return g
    states = _roll_out(g, net, _choose(g, cold, _encode_chain(g, net)), size, batch)
    joints = g.op("Mul", states, np.repeat([1.0, paper.RATE_SCALE_RAD_S], size // 2))
    q, dq = g.ops("Split", 2, joints, axis=1)
    lengths_m, marker_m = map(np.asarray, net.geometry())
    bodies = g.chain(q, lengths_m)
    vectors = _chain_vectors(g, bodies, lengths_m, marker_m)
    vectors = g.op("Concat", vectors, _tip_velocity(g, bodies, vectors, dq), axis=1)
    _expose(g, "vectors", vectors, batch, net.elements + 7, 3)
    _expose(g, "joints", joints, batch, size)
    return g


def _tracker_graph(net: tracker.Tracker) -> Graph:
    g, size = Graph(), len(net.angles.weight)
    cold, seen = _declare(g, 12, size, 15)
    batch = _batch_size(g)
    observation = g.scale(net.observation_scaling, "observation")
    state = _choose(g, cold, g.mlp(net.encoder, observation))
    miss = g.op("Sub", g.op("Slice", observation, [0], [6], [1]), g.dense(net.expected, state))
    innovation = g.op("Mul", miss, tracker.INNOVATION_GAIN)
    change = g.mlp(net.corrector, g.op("Concat", state, innovation, axis=1))
    states = _roll_out(g, net, g.op("Add", state, g.op("Mul", change, seen)), size, batch)
    angles, bends = jax.tree.map(
        lambda x: tracker.Q_SCALE_RAD * x, (net.angles, net.bends.layers[1])
    )
    hidden = g.op("Tanh", g.dense(net.bends.layers[0], states))
    linear = g.op("Gemm", states, angles.weight, angles.bias + bends.bias)
    q = g.op("Gemm", hidden, bends.weight, linear)
    lengths_m, marker_m = map(np.asarray, net.geometry())
    vectors = _chain_vectors(g, g.chain(q, lengths_m), lengths_m, marker_m)
    _expose(g, "vectors", vectors, batch, len(lengths_m) + 5, 3)
    _expose(g, "joints", q, batch, len(angles.bias))
    return g


def export(net: tracker.Tracker | paper.PaperNet, card: Card) -> bytes:
    """One self-contained model file that runs any horizon and any number of plans."""
    graph = _tracker_graph(net) if isinstance(net, tracker.Tracker) else _paper_graph(net)
    model = graph.model()
    onnx.helper.set_model_props(model, {METADATA_KEY: card.to_json()})
    content: bytes = model.SerializeToString()
    return content
