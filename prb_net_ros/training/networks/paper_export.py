"""The paper's models as ONNX graphs."""

import numpy as np

from prb_net_ros.network.export import Graph, kinematics, layout
from prb_net_ros.network.features import PAPER_INPUTS
from prb_net_ros.training.networks import paper
from prb_net_ros.training.networks.layers import Gru, Mlp


def _roll_out(graph: Graph, net: paper.PaperNet, state: str, size: int, batch: str) -> str:
    first = layout.repeat(graph, state, size, batch)
    scaling = net.input_scaling.plain()
    if isinstance(net.dynamics, Gru):
        from_input = scaling.then(net.dynamics.from_input.plain())
        states, last = graph.gru(from_input, net.dynamics.from_state.plain(), "inputs", first)
    else:
        body = Graph("step")
        h = body.input("h", ["batch", size])
        x = body.input("x", ["batch", PAPER_INPUTS])
        change = body.mlp(net.dynamics.plain(), body.op("Concat", h, x, axis=1))
        after = body.op("Add", h, body.op("Mul", change, paper.RESNET_STEP))
        body.output("carried", after, ["batch", size])
        body.output("collected", after, ["batch", size])
        scaled = graph.op("Add", graph.op("MatMul", "inputs", scaling.weight), scaling.bias)
        scanned = graph.op("Squeeze", first, [0]), scaled
        last, states = graph.ops("Scan", 2, *scanned, body=body.proto(), num_scan_inputs=1)
    return layout.all_states(graph, first, states, last, size)


def _tip_velocity(graph: Graph, bodies: list[str], vectors: str, dq: str) -> str:
    """The geometric Jacobian times q̇: the sum of axis × lever over the joints."""
    count = len(bodies)
    points = graph.op("Reshape", vectors, [0, -1, 3])
    origins = graph.op(
        "Gather", points, np.repeat(layout.FIRST_NODE + 1 + np.arange(count), 2), axis=1
    )
    levers = graph.op("Sub", graph.op("Gather", points, [layout.TIP], axis=1), origins)
    # A joint turns about its parent's z and then its own y; the base's z is prepended.
    base_z = graph.op(
        "Add", graph.op("Gather", points, [layout.FIRST_NODE], axis=1), [0.0, 0.0, 1.0]
    )
    which = [index for joint in range(count) for index in (max(0, 4 * joint - 1), 4 * joint + 2)]
    axes = graph.op("Gather", graph.op("Concat", base_z, *bodies, axis=1), which, axis=1)
    spins = graph.op("Mul", axes, graph.op("Unsqueeze", dq, [2]))
    pairs = graph.op(
        "Flatten", graph.op("MatMul", graph.op("Transpose", spins, perm=[0, 2, 1]), levers)
    )
    # Row 3 i + j is eᵢ × eⱼ, which turns the sum of outer products into that of cross products.
    crosses = np.cross(np.eye(3)[:, None], np.eye(3)[None]).reshape(9, 3)
    return graph.op("MatMul", pairs, crosses)


def _encode_chain(graph: Graph, net: paper.PaperNet) -> str:
    """The encoder and, alongside it, its Jacobian-vector product."""
    x, dx = graph.ops("Split", 2, "observation", axis=1)
    x = graph.dense(net.observation_scaling.plain(), x)
    dx = graph.op("Div", dx, net.observation_scaling.scale)
    for layer in net.encoder.layers:
        x = graph.dense(layer.plain(), x)
        dx = graph.op("MatMul", dx, layer.weight)
        if layer is not net.encoder.layers[-1]:
            x = graph.op("Tanh", x)
            dx = graph.op("Mul", dx, graph.op("Sub", 1.0, graph.op("Mul", x, x)))
    return graph.op("Concat", x, graph.op("Div", dx, paper.RATE_SCALE_RAD_S), axis=1)


def paper_graph(net: paper.PaperNet) -> Graph:
    """Build the graph of one of the paper's models, for any horizon and batch."""
    graph = Graph()
    size = 4 * net.elements
    layout.declare_inputs(graph, PAPER_INPUTS)
    cold, _ = layout.declare_start(graph, size, PAPER_INPUTS)
    batch = layout.batch_size(graph)
    if isinstance(net.decoder, Mlp):
        encoded = graph.mlp(
            net.encoder.plain(), graph.dense(net.observation_scaling.plain(), "observation")
        )
        states = _roll_out(graph, net, layout.choose(graph, cold, encoded), size, batch)
        scaled = graph.op("Mul", graph.mlp(net.decoder.plain(), states), net.output_scaling.scale)
        layout.expose(
            graph, "vectors", graph.op("Add", scaled, net.output_scaling.centre), batch, 2, 3
        )
        layout.expose(graph, "joints", states, batch, size)
        return graph
    states = _roll_out(
        graph, net, layout.choose(graph, cold, _encode_chain(graph, net)), size, batch
    )
    joints = graph.op("Mul", states, np.repeat([1.0, paper.RATE_SCALE_RAD_S], size // 2))
    q, dq = graph.ops("Split", 2, joints, axis=1)
    lengths_m, marker_m = map(np.asarray, net.geometry())
    bodies = kinematics.bodies(graph, q, lengths_m)
    vectors = layout.chain_vectors(graph, bodies, lengths_m, marker_m, np.eye(3))
    vectors = graph.op("Concat", vectors, _tip_velocity(graph, bodies, vectors, dq), axis=1)
    layout.expose(graph, "vectors", vectors, batch, net.elements + 7, 3)
    layout.expose(graph, "joints", joints, batch, size)
    return graph
