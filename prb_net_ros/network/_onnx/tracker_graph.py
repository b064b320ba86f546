"""A tracker's parts as operators, and the whole graph that its model file holds.

The tracker has a state h, the base's motion x as its input, and an observation y. E, C and B are
MLPs with one tanh layer, and H and A are affine. `docs/method.md` has more under "Models".

    cold start   h = E(y)                          encoder
    correction   h ← h + C(h, gain (y_tip − H h))  corrector, and expected; if the tip was seen
    step         h ← GRU(h, x)                     from_input, from_state
    joints       q = rest + unit (A h + B(h))      angles, bends

`weights_reader` finds the layers by the order of their `Gemm` operators, so that order is part of
the file format.
"""

from prb_net_ros.network._onnx import kinematics, layout
from prb_net_ros.network._onnx.graph import Graph
from prb_net_ros.network.features import TRACKER_INPUTS, TRACKER_OBSERVATIONS
from prb_net_ros.network.weights import INNOVATION_GAIN, TrackerWeights

# An observation starts with the tip's position and velocity.
_TIP_COLUMNS = 6


def corrected_state(graph: Graph, net: TrackerWeights) -> str:
    """Declare the observer's inputs, and return the state `[1, size]` after its correction."""
    layers = net.layers
    is_cold, is_seen = layout.declare_start(graph, net.state_size, TRACKER_OBSERVATIONS)
    observation = graph.dense(net.scale_observation, "observation")
    encoded = graph.mlp([layers.encoder_in, layers.encoder_out], observation)
    state = layout.choose(graph, is_cold, encoded)
    # `Slice` takes starts, ends and axes.
    tip = graph.op("Slice", observation, [0], [_TIP_COLUMNS], [1])
    innovation = graph.op("Sub", tip, graph.dense(layers.expected, state))
    scaled_innovation = graph.op("Mul", innovation, INNOVATION_GAIN)
    corrector_input = graph.op("Concat", state, scaled_innovation, axis=1)
    correction = graph.mlp([layers.corrector_in, layers.corrector_out], corrector_input)
    # The flag is 0 or 1, so the graph needs no branch.
    return graph.op("Add", state, graph.op("Mul", correction, is_seen))


def later_states(graph: Graph, net: TrackerWeights, inputs: str, first: str) -> tuple[str, str]:
    """Return the states `[step, batch, size]` after `first[1, batch, size]`, and the last."""
    from_input = net.scale_inputs.then(net.layers.from_input)
    return graph.gru(from_input, net.layers.from_state, inputs, first)


def joint_angles(graph: Graph, net: TrackerWeights, states: str) -> str:
    """Return the angles q `[row, 2n]`, for `states[row, size]`.

    The unit and both biases fold into the weights, and the last `Gemm` takes the linear part as
    its addend. That saves three operators on every forecast.
    """
    bends_out = net.layers.bends_out.scaled(net.unit_rad, net.rest_rad)
    linear = graph.dense(net.layers.angles.scaled(net.unit_rad, bends_out.bias), states)
    hidden = graph.op("Tanh", graph.dense(net.layers.bends_in, states))
    return graph.op("Gemm", hidden, bends_out.weight, linear)


def angles_over_time(graph: Graph, net: TrackerWeights, inputs: str) -> str:
    """Declare the input `first[1, batch, size]`, and return q for it and each state after it.

    The result is `[(steps + 1) * batch, 2n]`.
    """
    first = graph.input("first", [1, "batch", net.state_size])
    later, _ = later_states(graph, net, inputs, first)
    return joint_angles(graph, net, layout.as_rows(graph, first, later, net.state_size))


def chain_vectors(graph: Graph, net: TrackerWeights, angles: str) -> str:
    """Return the file's `vectors` as `[row, 3 * (n + 6)]`, for `angles[row, 2n]`."""
    bodies = kinematics.bodies(graph, angles, net.lengths_m)
    return layout.chain_vectors(graph, bodies, net.lengths_m, net.marker_m, net.axes)


def tracker_graph(net: TrackerWeights) -> Graph:
    """Build the graph of a tracker's model file, for any horizon and any number of plans."""
    graph = Graph()
    size = net.state_size
    inputs = layout.declare_inputs(graph, TRACKER_INPUTS)
    state = corrected_state(graph, net)
    batch = layout.batch_size(graph)
    first = layout.repeat(graph, state, size, batch)
    later, last = later_states(graph, net, inputs, first)
    states = layout.all_states(graph, first, later, last, size)
    angles = joint_angles(graph, net, states)
    vectors = chain_vectors(graph, net, angles)
    node_count = len(net.lengths_m) + 1
    layout.expose(graph, "vectors", vectors, batch, layout.FIRST_NODE + node_count, 3)
    layout.expose(graph, "joints", angles, batch, net.angle_count)
    return graph
