"""A small builder for ONNX graphs, with the layers that the models share.

It writes the protobuf messages of onnx.proto itself, so the `onnx` package is not needed. Tensors
are numbered as they are added: building in another order changes a model file's bytes.
"""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from prb_net_ros.network._onnx.protobuf import encode
from prb_net_ros.network.weights import Layer

# Old enough for every ONNX Runtime that installs on Humble.
OPSET = 14
_IR_VERSION = 8
# A size is a number, or the name of one that is known only when the graph runs.
Shape = list[int | str]

# Field numbers and enumerations of onnx.proto.
OPERATOR_SET = {
    "domain": 1,
    "version": 2,
}
MODEL = {
    "ir_version": 1,
    "producer_name": 2,
    "graph": 7,
    "opset_import": 8,
    "metadata_props": 14,
}
METADATA_ENTRY = {
    "key": 1,
    "value": 2,
}
GRAPH = {
    "node": 1,
    "name": 2,
    "initializer": 5,
    "input": 11,
    "output": 12,
}
NODE = {
    "input": 1,
    "output": 2,
    "op_type": 4,
    "attribute": 5,
}
TENSOR = {
    "dims": 1,
    "data_type": 2,
    "name": 8,
    "raw_data": 9,
}
_VALUE_INFO = {
    "name": 1,
    "type": 2,
}
_TYPE = {"tensor_type": 1}
_TENSOR_TYPE = {
    "elem_type": 1,
    "shape": 2,
}
_TENSOR_SHAPE = {"dim": 1}
_DIMENSION = {
    "dim_value": 1,
    "dim_param": 2,
}
_ATTRIBUTE = {
    "name": 1,
    "i": 3,
    "g": 6,
    "ints": 8,
    "type": 20,
}
_ATTRIBUTE_INT = 2
_ATTRIBUTE_GRAPH = 5
_ATTRIBUTE_INTS = 7
FLOAT = 1
_INT64 = 7


def _dimension(size: int | str) -> bytes:
    if isinstance(size, int):
        return encode(_DIMENSION, dim_value=size)
    return encode(_DIMENSION, dim_param=size)


def _value_info(name: str, shape: Shape) -> bytes:
    """Return the declaration of a float input or output."""
    dimensions = encode(_TENSOR_SHAPE, dim=[_dimension(size) for size in shape])
    tensor_type = encode(_TENSOR_TYPE, elem_type=FLOAT, shape=dimensions)
    return encode(_VALUE_INFO, name=name, type=encode(_TYPE, tensor_type=tensor_type))


def _attribute(name: str, value: int | list[int] | bytes) -> bytes:
    """Return an operator's attribute. Bytes are a graph, such as the body of a `Scan`."""
    if isinstance(value, int):
        return encode(_ATTRIBUTE, name=name, type=_ATTRIBUTE_INT, i=value)
    if isinstance(value, list):
        return encode(_ATTRIBUTE, name=name, type=_ATTRIBUTE_INTS, ints=value)
    return encode(_ATTRIBUTE, name=name, type=_ATTRIBUTE_GRAPH, g=value)


class Graph:
    """A graph under construction. Operators take tensors' names or arrays, and return names.

    Args:
        prefix: Starts each tensor's name. A graph inside another one needs its own.
    """

    def __init__(self, prefix: str = "t") -> None:
        self._names = (f"{prefix}{index}" for index in itertools.count())
        self._nodes: list[bytes] = []
        self._constants: list[bytes] = []
        self._inputs: dict[str, bytes] = {}
        self._outputs: list[bytes] = []

    def input(self, name: str, shape: Shape) -> str:
        """Declare a float input."""
        self._inputs[name] = _value_info(name, shape)
        return name

    def output(self, name: str, tensor: str, shape: Shape) -> None:
        """Expose `tensor` as a float output."""
        self._nodes.append(encode(NODE, input=tensor, output=name, op_type="Identity"))
        self._outputs.append(_value_info(name, shape))

    def _name(self, value: Any) -> str:
        """Return a tensor's name as it is, or add an array as a constant and return its name."""
        if isinstance(value, str):
            return value
        array = np.asarray(value)
        name = next(self._names)
        if array.dtype.kind == "i":
            kind = _INT64
            content = array.astype("<i8").tobytes()
        else:
            kind = FLOAT
            content = array.astype("<f4").tobytes()
        self._constants.append(
            encode(TENSOR, dims=list(array.shape), data_type=kind, name=name, raw_data=content)
        )
        return name

    def ops(self, kind: str, count: int, *inputs: Any, **attributes: Any) -> list[str]:
        """Add an operator with `count` outputs, and return their names."""
        names = [self._name(value) for value in inputs]
        outputs = [next(self._names) for _ in range(count)]
        settings = [_attribute(name, value) for name, value in attributes.items()]
        self._nodes.append(
            encode(NODE, input=names, output=outputs, op_type=kind, attribute=settings)
        )
        return outputs

    def op(self, kind: str, *inputs: Any, **attributes: Any) -> str:
        """Add an operator with one output, and return its name."""
        return self.ops(kind, 1, *inputs, **attributes)[0]

    def proto(self) -> bytes:
        """Return the encoded graph."""
        return encode(
            GRAPH,
            node=self._nodes,
            name="prb_net",
            initializer=self._constants,
            input=list(self._inputs.values()),
            output=self._outputs,
        )

    def model(self, **metadata: str) -> bytes:
        """Return the content of a model file with this graph."""
        return encode(
            MODEL,
            ir_version=_IR_VERSION,
            producer_name="prb_net_ros",
            graph=self.proto(),
            opset_import=encode(OPERATOR_SET, domain="", version=OPSET),
            metadata_props=[
                encode(METADATA_ENTRY, key=key, value=text) for key, text in metadata.items()
            ],
        )

    def dense(self, layer: Layer, x: str) -> str:
        """Return x · weight + bias, for `x[row, feature]`."""
        return self.op("Gemm", x, layer.weight, layer.bias)

    def mlp(self, layers: Sequence[Layer], x: str) -> str:
        """Apply the layers with tanh between them, to `x[row, feature]`."""
        for layer in layers[:-1]:
            x = self.op("Tanh", self.dense(layer, x))
        return self.dense(layers[-1], x)

    def gru(self, from_input: Layer, from_state: Layer, inputs: str, first: str) -> tuple[str, str]:
        """Run a GRU over `inputs[step, batch, feature]`, from the state `first[1, batch, size]`.

        Returns the states `[step, batch, size]` after each step, and the last `[1, batch, size]`.
        """
        # ONNX's weights and states have an axis for the direction in time. There is only one here.
        input_weight = from_input.weight.T[None]
        state_weight = from_state.weight.T[None]
        biases = np.concatenate([from_input.bias, from_state.bias])[None]
        # An empty name leaves an optional input out.
        sequence_lengths = ""
        states, last = self.ops(
            "GRU",
            2,
            inputs,
            input_weight,
            state_weight,
            biases,
            sequence_lengths,
            first,
            hidden_size=len(from_state.weight),
            linear_before_reset=1,
        )
        direction_axis = 1
        return self.op("Squeeze", states, [direction_axis]), last
