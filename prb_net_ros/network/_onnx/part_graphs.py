"""The parts of a tracker, each as a graph of its own with the one output `result`.

ONNX Runtime runs a whole graph for any of its outputs, so each job gets a graph that does no more.
`tracker_graph` has the tracker's equations. `inputs` is always `[step, batch, 12]`.
"""

import numpy as np

from prb_net_ros.network._onnx import kinematics, layout, tracker_graph
from prb_net_ros.network._onnx.algebra import Rows
from prb_net_ros.network._onnx.graph import Graph
from prb_net_ros.network.features import TRACKER_INPUTS
from prb_net_ros.network.weights import Layer, TrackerWeights


def correction(net: TrackerWeights) -> Graph:
    """Build the observer: from `hidden`, `observation` and `cold_and_seen` to `[1, size]`."""
    graph = Graph()
    graph.output("result", tracker_graph.corrected_state(graph, net), [1, net.state_size])
    return graph


def last_state(net: TrackerWeights) -> Graph:
    """Build the graph from `first[1, batch, size]` and `inputs` to the last state."""
    graph = Graph()
    inputs = layout.declare_inputs(graph, TRACKER_INPUTS)
    first = graph.input("first", [1, "batch", net.state_size])
    _, last = tracker_graph.later_states(graph, net, inputs, first)
    graph.output("result", last, [1, "batch", net.state_size])
    return graph


def angles_of_state(net: TrackerWeights) -> Graph:
    """Build the graph from `states[row, size]` to the chain's angles `[row, 2n]`."""
    graph = Graph()
    states = graph.input("states", ["rows", net.state_size])
    angles = tracker_graph.joint_angles(graph, net, states)
    graph.output("result", angles, ["rows", net.angle_count])
    return graph


def angles_of_few(net: TrackerWeights) -> Graph:
    """Build the graph from `first[1, batch, size]` and `inputs` to the angles.

    They are those at the start and after each step, as `[(steps + 1) * batch, 2n]`.
    """
    graph = Graph()
    inputs = layout.declare_inputs(graph, TRACKER_INPUTS)
    angles = tracker_graph.angles_over_time(graph, net, inputs)
    graph.output("result", angles, ["rows", net.angle_count])
    return graph


def _gates(layer: Layer) -> list[Layer]:
    """Split a GRU's layer into its update gate, its reset gate and its candidate."""
    weights = np.split(layer.weight, 3, axis=1)
    biases = np.split(layer.bias, 3)
    return [Layer(weight, bias) for weight, bias in zip(weights, biases, strict=True)]


def _gru_step(net: TrackerWeights) -> Graph:
    """Build the step from `h[batch, size]` and `x[batch, 12]` to the next state and its angles.

    These are the equations of ONNX's `GRU` with `linear_before_reset`. Each W has a bias.

        update     z  = σ(W_z [x h])
        reset      r  = σ(W_r [x h])
        candidate  n  = tanh(W_x x + r ∘ W_h h)
        next state h′ = n + z ∘ (h − n)
    """
    from_input = net.scale_inputs.then(net.layers.from_input)
    update_of_x, reset_of_x, candidate_of_x = _gates(from_input)
    update_of_h, reset_of_h, candidate_of_h = _gates(net.layers.from_state)
    graph = Graph("step")
    h = graph.input("h", ["batch", net.state_size])
    x = graph.input("x", ["batch", TRACKER_INPUTS])
    x_and_h = graph.op("Concat", x, h, axis=1)

    def gate(of_x: Layer, of_h: Layer) -> str:
        of_both = Layer(np.vstack([of_x.weight, of_h.weight]), of_x.bias + of_h.bias)
        return graph.op("Sigmoid", graph.dense(of_both, x_and_h))

    z = gate(update_of_x, update_of_h)
    r = gate(reset_of_x, reset_of_h)
    reset_state = graph.op("Mul", r, graph.dense(candidate_of_h, h))
    n = graph.op("Tanh", graph.op("Add", graph.dense(candidate_of_x, x), reset_state))
    next_h = graph.op("Add", n, graph.op("Mul", z, graph.op("Sub", h, n)))
    graph.output("next_h", next_h, ["batch", net.state_size])
    graph.output("angles", tracker_graph.joint_angles(graph, net, next_h), ["batch", "angles"])
    return graph


def angles_of_many(net: TrackerWeights) -> Graph:
    """Build the graph from `first[batch, size]` and `inputs` to angles `[step, batch, 2n]`.

    ONNX Runtime's own GRU applies its gates one candidate at a time. Whole-matrix operators in a
    `Scan` cost more for one candidate, and a third less for a hundred.
    """
    graph = Graph()
    first = graph.input("first", ["batch", net.state_size])
    inputs = layout.declare_inputs(graph, TRACKER_INPUTS)
    _, angles = graph.ops("Scan", 2, first, inputs, body=_gru_step(net).proto(), num_scan_inputs=1)
    graph.output("result", angles, ["steps", "batch", "angles"])
    return graph


def vectors(net: TrackerWeights) -> Graph:
    """Build the graph from `angles[row, 2n]` to the file's `vectors`, `[row, 3 * (n + 6)]`."""
    graph = Graph()
    angles = graph.input("angles", ["rows", net.angle_count])
    graph.output("result", tracker_graph.chain_vectors(graph, net, angles), ["rows", "all"])
    return graph


def marker_pose(net: TrackerWeights) -> Graph:
    """Build the graph from `angles[row, 2n]` to the marker's xyz xyzw in the base frame."""
    graph = Graph()
    angles = Rows.of(graph, graph.input("angles", ["rows", net.angle_count]), net.angle_count)
    graph.output("result", kinematics.marker_pose(angles, net).tensor, ["rows", 7])
    return graph
