"""A tracker as an ONNX graph."""

from prb_net_ros.network._onnx import kinematics, layout
from prb_net_ros.network._onnx.graph import Graph
from prb_net_ros.network.features import TRACKER_INPUTS, TRACKER_OBSERVATIONS
from prb_net_ros.network.weights import INNOVATION_GAIN, TrackerWeights


def _corrected_state(g: Graph, net: TrackerWeights, size: int) -> str:
    layers = net.layers
    cold, seen = layout.declare(g, TRACKER_INPUTS, size, TRACKER_OBSERVATIONS)
    observation = g.dense(net.scale_observation, "observation")
    state = layout.choose(g, cold, g.mlp([layers.encoder_in, layers.encoder_out], observation))
    residual = g.op(
        "Sub", g.op("Slice", observation, [0], [6], [1]), g.dense(layers.expected, state)
    )
    both = g.op("Concat", state, g.op("Mul", residual, INNOVATION_GAIN), axis=1)
    change = g.mlp([layers.corrector_in, layers.corrector_out], both)
    return g.op("Add", state, g.op("Mul", change, seen))


def _joints(g: Graph, net: TrackerWeights, states: str) -> str:
    """q = rest + unit (angles(h) + bends(h)).

    Not `Graph.mlp`: the unit and both biases fold into the weights, and the second `Gemm` takes
    the first one's result as its addend, which saves three operators on every forecast.
    """
    bends = net.layers.bends_out.scaled(net.unit_rad, net.rest_rad)
    linear = g.dense(net.layers.angles.scaled(net.unit_rad, bends.bias), states)
    return g.op("Gemm", g.op("Tanh", g.dense(net.layers.bends_in, states)), bends.weight, linear)


def tracker_graph(net: TrackerWeights) -> Graph:
    """Build a tracker's graph, for any horizon and any number of plans."""
    g = Graph()
    layers = net.layers
    size = len(net.layers.angles.weight)
    state = _corrected_state(g, net, size)
    batch = layout.batch_size(g)
    first = layout.repeat(g, state, size, batch)
    steps = g.gru(net.scale_inputs.then(layers.from_input), layers.from_state, "inputs", first)
    q = _joints(g, net, layout.all_states(g, first, *steps, size))
    bodies = kinematics.bodies(g, q, net.lengths_m)
    vectors = layout.chain_vectors(g, bodies, net.lengths_m, net.marker_m, net.axes)
    layout.expose(g, "vectors", vectors, batch, layout.FIRST_NODE + len(net.lengths_m) + 1, 3)
    layout.expose(g, "joints", q, batch, len(net.rest_rad))
    return g
