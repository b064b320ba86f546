"""A small builder for ONNX graphs, with the layers that the models share."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from prb_net_ros.network._onnx.protobuf import encode
from prb_net_ros.network.weights import Layer

# Old enough for every ONNX Runtime that installs on Humble.
OPSET = 14
_IR_VERSION = 8
Shape = list[int | str]

# Field numbers and enumerations of onnx.proto.
OPERATOR_SET = {"domain": 1, "version": 2}
MODEL = {"ir_version": 1, "producer_name": 2, "graph": 7, "opset_import": 8, "metadata_props": 14}
METADATA_ENTRY = {"key": 1, "value": 2}
GRAPH = {"node": 1, "name": 2, "initializer": 5, "input": 11, "output": 12}
NODE = {"input": 1, "output": 2, "op_type": 4, "attribute": 5}
TENSOR = {"dims": 1, "data_type": 2, "name": 8, "raw_data": 9}
_ATTRIBUTE = {"name": 1, "i": 3, "g": 6, "ints": 8, "type": 20}
_ATTRIBUTE_TYPES = {"i": 2, "g": 5, "ints": 7}
FLOAT = 1
_INT64 = 7


def _value_info(name: str, shape: Shape) -> bytes:
    sizes = []
    for size in shape:
        # A fixed size and a named one are different fields.
        field_number = 1 if isinstance(size, int) else 2
        sizes.append(encode({"size": field_number}, size=size))
    tensor = encode({"type": 1, "shape": 2}, type=FLOAT, shape=encode({"dim": 1}, dim=sizes))
    return encode({"name": 1, "type": 2}, name=name, type=encode({"tensor": 1}, tensor=tensor))


def _attribute(name: str, value: int | list[int] | bytes) -> bytes:
    if isinstance(value, int):
        field = "i"
    elif isinstance(value, list):
        field = "ints"
    else:
        field = "g"
    return encode(_ATTRIBUTE, name=name, type=_ATTRIBUTE_TYPES[field], **{field: value})


class Graph:
    """Operators take tensor names or arrays, which become constants, and return names."""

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
        """An operator with `count` outputs."""
        names = [*map(self._name, inputs)]
        outputs = [next(self._names) for _ in range(count)]
        settings = [_attribute(*entry) for entry in attributes.items()]
        self._nodes.append(
            encode(NODE, input=names, output=outputs, op_type=kind, attribute=settings)
        )
        return outputs

    def op(self, kind: str, *inputs: Any, **attributes: Any) -> str:
        """An operator with one output."""
        return self.ops(kind, 1, *inputs, **attributes)[0]

    def proto(self) -> bytes:
        """The finished graph."""
        inputs = list(self._inputs.values())
        parts = {"initializer": self._constants, "input": inputs, "output": self._outputs}
        return encode(GRAPH, node=self._nodes, name="prb_net", **parts)

    def model(self, **metadata: str) -> bytes:
        """The finished model file."""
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
        """`layer(x)` for two-dimensional x."""
        return self.op("Gemm", x, layer.weight, layer.bias)

    def mlp(self, layers: Sequence[Layer], x: str) -> str:
        """The layers with tanh between them, for two-dimensional x."""
        for layer in layers[:-1]:
            x = self.op("Tanh", self.dense(layer, x))
        return self.dense(layers[-1], x)

    def gru(self, from_input: Layer, from_state: Layer, inputs: str, first: str) -> tuple[str, str]:
        """Add a GRU operator. Returns all states after `first[1, batch, size]`, and the last."""
        states, last = self.ops(
            "GRU",
            2,
            inputs,
            from_input.weight.T[None],
            from_state.weight.T[None],
            np.concatenate([from_input.bias, from_state.bias])[None],
            "",
            first,
            hidden_size=len(from_state.weight),
            linear_before_reset=1,
        )
        return self.op("Squeeze", states, [1]), last
