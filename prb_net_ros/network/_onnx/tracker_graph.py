"""A tracker's parts as operators, and the whole graph that its model file holds."""

from prb_net_ros.network._onnx import kinematics, layout
from prb_net_ros.network._onnx.graph import Graph
from prb_net_ros.network.features import TRACKER_INPUTS, TRACKER_OBSERVATIONS
from prb_net_ros.network.weights import INNOVATION_GAIN, TrackerWeights


def corrected_state(graph: Graph, net: TrackerWeights) -> str:
    """Declare the observer's inputs, and return the state `[1, size]` after its correction."""
    layers = net.layers
    is_cold, is_seen = layout.declare_start(graph, net.state_size, TRACKER_OBSERVATIONS)
    observation = graph.dense(net.scale_observation, "observation")
    encoded = graph.mlp([layers.encoder_in, layers.encoder_out], observation)
    state = layout.choose(graph, is_cold, encoded)
    # The observation's first six columns are the tip's position and velocity.
    tip = graph.op("Slice", observation, [0], [6], [1])
    innovation = graph.op("Sub", tip, graph.dense(layers.expected, state))
    both = graph.op("Concat", state, graph.op("Mul", innovation, INNOVATION_GAIN), axis=1)
    correction = graph.mlp([layers.corrector_in, layers.corrector_out], both)
    return graph.op("Add", state, graph.op("Mul", correction, is_seen))


def later_states(graph: Graph, net: TrackerWeights, inputs: str, first: str) -> tuple[str, str]:
    """Return the states `[step, batch, size]` after `first[1, batch, size]`, and the last."""
    from_input = net.scale_inputs.then(net.layers.from_input)
    return graph.gru(from_input, net.layers.from_state, inputs, first)


def joint_angles(graph: Graph, net: TrackerWeights, states: str) -> str:
    """Return q = rest + unit (angles(h) + bends(h)), for `states[row, size]`.

    The unit and both biases fold into the weights, and the last `Gemm` takes the linear part as
    its addend. That saves three operators on every forecast.
    """
    bends_out = net.layers.bends_out.scaled(net.unit_rad, net.rest_rad)
    linear = graph.dense(net.layers.angles.scaled(net.unit_rad, bends_out.bias), states)
    hidden = graph.op("Tanh", graph.dense(net.layers.bends_in, states))
    return graph.op("Gemm", hidden, bends_out.weight, linear)


def angles_over_time(graph: Graph, net: TrackerWeights, inputs: str) -> str:
    """Declare the input `first[1, batch, size]`, and return q for it and each state after it."""
    first = graph.input("first", [1, "batch", net.state_size])
    later, _ = later_states(graph, net, inputs, first)
    return joint_angles(graph, net, layout.as_rows(graph, first, later, net.state_size))


def chain_vectors(graph: Graph, net: TrackerWeights, angles: str) -> str:
    """Return the file's `vectors`, flat, for `angles[row, 2n]`."""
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
    angles = joint_angles(graph, net, layout.all_states(graph, first, later, last, size))
    vectors = chain_vectors(graph, net, angles)
    nodes = len(net.lengths_m) + 1
    layout.expose(graph, "vectors", vectors, batch, layout.FIRST_NODE + nodes, 3)
    layout.expose(graph, "joints", angles, batch, net.angle_count)
    return graph
