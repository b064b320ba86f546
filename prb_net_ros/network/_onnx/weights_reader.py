"""Reading a tracker's weights back from its model file, as any release has written it.

The weights are the constants of the graph's `Gemm` and `GRU` operators, in the order in which
`tracker_graph` adds those. The first release scaled the observation by `Sub` and `Div` instead, and
had two of the layers in the other order.
"""

from typing import NamedTuple

import numpy as np

from prb_net_ros.geometry.rotations import Array
from prb_net_ros.network._onnx import kinematics, layout
from prb_net_ros.network._onnx.graph import FLOAT, GRAPH, MODEL, NODE, TENSOR
from prb_net_ros.network._onnx.protobuf import decode
from prb_net_ros.network.features import TRACKER_INPUTS
from prb_net_ros.network.weights import Layer, Layers, TrackerWeights


class _Operator(NamedTuple):
    """One node of the graph, with those of its inputs that are float constants."""

    kind: str
    constants: list[Array]


def _operators(content: bytes) -> list[_Operator]:
    graph = decode(GRAPH, decode(MODEL, content)["graph"][0])
    constants = {}
    for raw in graph["initializer"]:
        tensor = decode(TENSOR, raw)
        if tensor["data_type"] == [FLOAT]:
            values = np.frombuffer(tensor["raw_data"][0], "<f4")
            constants[tensor["name"][0]] = values.reshape(tensor["dims"]).astype(float)
    operators = []
    for raw in graph["node"]:
        node = decode(NODE, raw)
        own = [constants[name] for name in node["input"] if name in constants]
        operators.append(_Operator(node["op_type"][0].decode(), own))
    return operators


def _constants_of(kind: str, operators: list[_Operator]) -> list[list[Array]]:
    return [operator.constants for operator in operators if operator.kind == kind]


def read_weights(content: bytes) -> TrackerWeights:
    """Return the weights of a tracker's file. The fixed scales come folded into the layers.

    The caller must check them against the file: another tool may have rearranged its graph.

    Raises:
        LookupError, TypeError, ValueError: The graph is not laid out as this package writes it.
    """
    operators = _operators(content)
    products = _constants_of("Gemm", operators)
    divisions = _constants_of("Div", operators)
    if divisions:
        (mean,) = _constants_of("Sub", operators)[0]
        (scale,) = divisions[0]
        scale_observation = Layer(np.diag(1 / scale.ravel()), -(mean / scale).ravel())
        *observer, bends_in, angles, bends_out = products[:8]
        chain = products[8:]
    else:
        scale_observation = Layer(*products[0])
        *observer, angles, bends_in, bends_out = products[1:9]
        chain = products[9:]

    input_weight, state_weight, biases = _constants_of("GRU", operators)[0]
    input_bias, state_bias = biases.reshape(2, -1)
    encoder_in, encoder_out, expected, corrector_in, corrector_out = observer
    no_angles_rad = np.zeros(len(angles[1]))
    layers = Layers(
        encoder_in=Layer(*encoder_in),
        encoder_out=Layer(*encoder_out),
        expected=Layer(*expected),
        corrector_in=Layer(*corrector_in),
        corrector_out=Layer(*corrector_out),
        from_input=Layer(input_weight[0].T, input_bias),
        from_state=Layer(state_weight[0].T, state_bias),
        angles=Layer(*angles),
        bends_in=Layer(*bends_in),
        bends_out=Layer(bends_out[0], no_angles_rad),
    )
    _waves, *bodies, vectors = [Layer(*constants) for constants in chain]
    marker_m, axes = layout.marker_and_axes(vectors)
    return TrackerWeights(
        layers=layers,
        scale_inputs=Layer(np.eye(TRACKER_INPUTS), np.zeros(TRACKER_INPUTS)),
        scale_observation=scale_observation,
        rest_rad=no_angles_rad,
        unit_rad=1.0,
        lengths_m=kinematics.lengths_of(bodies),
        marker_m=marker_m,
        axes=axes,
    )
