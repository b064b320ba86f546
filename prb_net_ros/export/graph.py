"""A small builder for ONNX graphs, with the layers and the chain that the models share."""

import itertools
from typing import Any

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper

from prb_net_ros.learning.networks.layers import Dense, Gru, Mlp, Scaling

# Old enough for every ONNX Runtime that installs on Humble.
_OPSET, _IR_VERSION = 14, 8
Shape = list[int | str]


class Graph:
    """Operators take tensor names or arrays, which become constants, and return names."""

    def __init__(self, prefix: str = "t") -> None:
        self._names = (f"{prefix}{index}" for index in itertools.count())
        self._nodes: list[onnx.NodeProto] = []
        self._constants: list[TensorProto] = []
        self._inputs: list[onnx.ValueInfoProto] = []
        self._outputs: list[onnx.ValueInfoProto] = []

    def input(self, name: str, shape: Shape) -> str:
        """Declare a float input."""
        self._inputs.append(helper.make_tensor_value_info(name, TensorProto.FLOAT, shape))
        return name

    def output(self, name: str, tensor: str, shape: Shape) -> None:
        """Expose `tensor` as a float output."""
        self._nodes.append(helper.make_node("Identity", [tensor], [name]))
        self._outputs.append(helper.make_tensor_value_info(name, TensorProto.FLOAT, shape))

    def _name(self, value: Any) -> str:
        if isinstance(value, str):
            return value
        array = np.asarray(value)
        array = array.astype(np.int64 if array.dtype.kind == "i" else np.float32)
        self._constants.append(numpy_helper.from_array(array, next(self._names)))
        return self._constants[-1].name

    def ops(self, kind: str, count: int, *inputs: Any, **attributes: Any) -> list[str]:
        """An operator with `count` outputs."""
        outputs = [next(self._names) for _ in range(count)]
        self._nodes.append(
            helper.make_node(kind, [*map(self._name, inputs)], outputs, **attributes)
        )
        return outputs

    def op(self, kind: str, *inputs: Any, **attributes: Any) -> str:
        """An operator with one output."""
        return self.ops(kind, 1, *inputs, **attributes)[0]

    def proto(self) -> onnx.GraphProto:
        """The finished graph."""
        return helper.make_graph(
            self._nodes, "prb_net", self._inputs, self._outputs, self._constants
        )

    def model(self) -> onnx.ModelProto:
        """The finished, checked model."""
        opsets = [helper.make_opsetid("", _OPSET)]
        model = helper.make_model(
            self.proto(), opset_imports=opsets, ir_version=_IR_VERSION, producer_name="prb_net_ros"
        )
        onnx.checker.check_model(model)
        return model

    def scale(self, scaling: Scaling, x: str) -> str:
        """`scaling(x)`."""
        return self.op("Div", self.op("Sub", x, scaling.centre), scaling.spread)

    def dense(self, layer: Dense, x: str) -> str:
        """`layer(x)` for two-dimensional x."""
        return self.op("Gemm", x, layer.weight, layer.bias)

    def mlp(self, net: Mlp, x: str) -> str:
        """`net(x)` for two-dimensional x."""
        for layer in net.layers[:-1]:
            x = self.op("Tanh", self.dense(layer, x))
        return self.dense(net.layers[-1], x)

    def gru(self, cell: Gru, scaling: Scaling, inputs: str, first: str) -> tuple[str, str]:
        """One fused operator: all states after `first[1, batch, size]`, and the last.

        The scaling is folded into the weights, and inputs beyond the scaled ones are fixed at 1.
        """
        count, weight = len(scaling.centre), np.asarray(cell.from_input.weight, float)
        scaled = weight[:count] / np.array(scaling.spread)[:, None]
        bias = cell.from_input.bias + weight[count:].sum(0) - np.array(scaling.centre) @ scaled
        states, last = self.ops(
            "GRU",
            2,
            inputs,
            scaled.T[None],
            cell.from_state.weight.T[None],
            np.concatenate([bias, cell.from_state.bias])[None],
            "",
            first,
            hidden_size=len(cell.from_state.weight),
            linear_before_reset=1,
        )
        return self.op("Squeeze", states, [1]), last

    def chain(self, q: str, lengths_m: Any) -> list[str]:
        """For `q[row, 2n]`, each moving body's axes and far end as rows: `[row, 4, 3]`.

        A joint's transform is linear in sines of sums of its two angles, so one `Sin` and
        one product build all of them, and one more product per joint chains them.
        """
        elements = len(lengths_m) - 1
        mixing = np.repeat([[1.0, 0, 1, 1], [0, 1, 1, -1]], 2, axis=1)
        phases = np.tile([0, np.pi / 2], 4)
        waves = self.op(
            "Sin", self.op("Gemm", q, np.kron(np.eye(elements), mixing), np.tile(phases, elements))
        )
        # Solve for the linear map from samples rather than expand the products by hand.
        z, y = np.random.default_rng(0).uniform(-3, 3, (2, 32))
        basis = np.sin(np.column_stack([z, y]) @ mixing + phases)
        forward = [np.cos(z) * np.cos(y), np.sin(z) * np.cos(y), -np.sin(y)]
        side = [-np.sin(z), np.cos(z), 0 * z]
        up = [np.cos(z) * np.sin(y), np.sin(z) * np.sin(y), np.cos(y)]
        axes = np.linalg.lstsq(basis, np.transpose([*forward, *side, *up]), rcond=None)[0]
        axes = axes.round(9).reshape(8, 3, 3)
        bodies: list[str] = []
        for joint, wave in enumerate(self.ops("Split", elements, waves, axis=1)):
            weight, bias = np.zeros((8, 4, 4)), np.diag([0.0, 0, 0, 1])
            weight[:, :3, :3], weight[:, 3, :3] = axes, float(lengths_m[joint + 1]) * axes[:, 0]
            if not bodies:
                weight, bias = weight[..., :3], np.outer([0, 0, 0, float(lengths_m[0])], [1, 0, 0])
            flat = self.op("Gemm", wave, weight.reshape(8, -1), bias.ravel())
            local = self.op("Reshape", flat, [-1, *bias.shape])
            bodies.append(self.op("MatMul", local, bodies[-1]) if bodies else local)
        return bodies
