"""The paper's models as ONNX graphs."""

import numpy as np

from prb_net_ros.network.export import Graph, kinematics, layout
from prb_net_ros.network.features import PAPER_INPUTS
from prb_net_ros.training.networks import paper
from prb_net_ros.training.networks.layers import Gru, Mlp


def _roll_out(g: Graph, net: paper.PaperNet, state: str, size: int, batch: str) -> str:
    first = layout.repeat(g, state, size, batch)
    scaling = net.input_scaling.plain()
    if isinstance(net.dynamics, Gru):
        from_input = scaling.then(net.dynamics.from_input.plain())
        states, last = g.gru(from_input, net.dynamics.from_state.plain(), "inputs", first)
    else:
        body = Graph("step")
        h = body.input("h", ["batch", size])
        x = body.input("x", ["batch", PAPER_INPUTS])
        change = body.mlp(net.dynamics.plain(), body.op("Concat", h, x, axis=1))
        after = body.op("Add", h, body.op("Mul", change, paper.RESNET_STEP))
        body.output("carried", after, ["batch", size])
        body.output("collected", after, ["batch", size])
        scaled = g.op("Add", g.op("MatMul", "inputs", scaling.weight), scaling.bias)
        scanned = g.op("Squeeze", first, [0]), scaled
        last, states = g.ops("Scan", 2, *scanned, body=body.proto(), num_scan_inputs=1)
    return layout.all_states(g, first, states, last, size)


def _tip_velocity(g: Graph, bodies: list[str], vectors: str, dq: str) -> str:
    """The geometric Jacobian times q̇: the sum of axis × lever over the joints."""
    count = len(bodies)
    points = g.op("Reshape", vectors, [0, -1, 3])
    origins = g.op("Gather", points, np.repeat(layout.FIRST_NODE + 1 + np.arange(count), 2), axis=1)
    levers = g.op("Sub", g.op("Gather", points, [layout.TIP], axis=1), origins)
    # A joint turns about its parent's z and then its own y; the base's z is prepended.
    base_z = g.op("Add", g.op("Gather", points, [layout.FIRST_NODE], axis=1), [0.0, 0.0, 1.0])
    which = [index for joint in range(count) for index in (max(0, 4 * joint - 1), 4 * joint + 2)]
    axes = g.op("Gather", g.op("Concat", base_z, *bodies, axis=1), which, axis=1)
    spins = g.op("Mul", axes, g.op("Unsqueeze", dq, [2]))
    pairs = g.op("Flatten", g.op("MatMul", g.op("Transpose", spins, perm=[0, 2, 1]), levers))
    return g.op("MatMul", pairs, np.cross(np.eye(3)[:, None], np.eye(3)[None]).reshape(9, 3))


def _encode_chain(g: Graph, net: paper.PaperNet) -> str:
    """The encoder and, alongside it, its Jacobian-vector product."""
    x, dx = g.ops("Split", 2, "observation", axis=1)
    x = g.dense(net.observation_scaling.plain(), x)
    dx = g.op("Div", dx, net.observation_scaling.scale)
    for layer in net.encoder.layers:
        x = g.dense(layer.plain(), x)
        dx = g.op("MatMul", dx, layer.weight)
        if layer is not net.encoder.layers[-1]:
            x = g.op("Tanh", x)
            dx = g.op("Mul", dx, g.op("Sub", 1.0, g.op("Mul", x, x)))
    return g.op("Concat", x, g.op("Div", dx, paper.RATE_SCALE_RAD_S), axis=1)


def paper_graph(net: paper.PaperNet) -> Graph:
    """Build the graph of one of the paper's models, for any horizon and batch."""
    g = Graph()
    size = 4 * net.elements
    cold, _ = layout.declare(g, PAPER_INPUTS, size, PAPER_INPUTS)
    batch = layout.batch_size(g)
    if isinstance(net.decoder, Mlp):
        encoded = g.mlp(
            net.encoder.plain(), g.dense(net.observation_scaling.plain(), "observation")
        )
        states = _roll_out(g, net, layout.choose(g, cold, encoded), size, batch)
        scaled = g.op("Mul", g.mlp(net.decoder.plain(), states), net.output_scaling.scale)
        layout.expose(g, "vectors", g.op("Add", scaled, net.output_scaling.centre), batch, 2, 3)
        layout.expose(g, "joints", states, batch, size)
        return g
    states = _roll_out(g, net, layout.choose(g, cold, _encode_chain(g, net)), size, batch)
    joints = g.op("Mul", states, np.repeat([1.0, paper.RATE_SCALE_RAD_S], size // 2))
    q, dq = g.ops("Split", 2, joints, axis=1)
    lengths_m, marker_m = map(np.asarray, net.geometry())
    bodies = kinematics.bodies(g, q, lengths_m)
    vectors = layout.chain_vectors(g, bodies, lengths_m, marker_m, np.eye(3))
    vectors = g.op("Concat", vectors, _tip_velocity(g, bodies, vectors, dq), axis=1)
    layout.expose(g, "vectors", vectors, batch, net.elements + 7, 3)
    layout.expose(g, "joints", joints, batch, size)
    return g
