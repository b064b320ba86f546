"""Cutting a part out of a model file's graph."""

from typing import NamedTuple

import numpy as np

from prb_net_ros.geometry.rotations import Array
from prb_net_ros.network._onnx.graph import (
    GRAPH,
    MODEL,
    NODE,
    OPERATOR_SET,
    OPSET,
    TENSOR,
    Graph,
    Shape,
)
from prb_net_ros.network._onnx.protobuf import decode


class Operator(NamedTuple):
    """One node of the graph, and its encoded form."""

    kind: str
    inputs: list[str]
    outputs: list[str]
    raw: bytes


class ParsedGraph:
    """A graph's operators and constants. Asking for what it lacks raises `LookupError`."""

    def __init__(self, content: bytes) -> None:
        model = decode(MODEL, content)
        # Parts are written in our own opset, in which another's operators may mean something else.
        for imported in (decode(OPERATOR_SET, raw) for raw in model["opset_import"]):
            if not any(imported["domain"]) and imported["version"] != [OPSET]:
                raise LookupError(f"its opset is {imported['version'][0]}, not {OPSET}")
        graph = decode(GRAPH, model["graph"][0])
        self._constants = {decode(TENSOR, x)["name"][0].decode(): x for x in graph["initializer"]}
        self._operators = []
        for raw in graph["node"]:
            node = decode(NODE, raw)
            inputs, outputs = ([x.decode() for x in node[key]] for key in ("input", "output"))
            self._operators.append(Operator(node["op_type"][0].decode(), inputs, outputs, raw))

    def first(self, kind: str) -> Operator:
        """The first operator of that kind."""
        return [operator for operator in self._operators if operator.kind == kind][0]  # noqa: RUF015

    def constant(self, name: str) -> Array:
        """A float constant's values, flat."""
        return np.frombuffer(decode(TENSOR, self._constants[name])["raw_data"][0], "<f4")

    def after(self, tensor: str, *kinds: str) -> str:
        """The tensor that `tensor` becomes by way of these operators."""
        for kind in kinds:
            users = [o for o in self._operators if tensor in o.inputs and o.kind == kind]
            tensor = users[0].outputs[0]
        return tensor

    def before(self, tensor: str, *kinds: str) -> str:
        """The tensor that becomes `tensor` by way of these operators, named from the last."""
        for kind in kinds:
            makers = [o for o in self._operators if tensor in o.outputs and o.kind == kind]
            tensor = makers[0].inputs[0]
        return tensor

    def part(self, inputs: dict[str, Shape], tensor: str) -> Graph:
        """A graph that computes this tensor from `inputs`. It has no outputs yet."""
        g = Graph("part")
        needed = {tensor}
        for operator in reversed(self._operators):
            if needed.intersection(operator.outputs) - inputs.keys():
                g.nodes.insert(0, operator.raw)
                needed.update(operator.inputs)
        g.constants = [raw for name, raw in self._constants.items() if name in needed]
        for name, shape in inputs.items():
            g.input(name, shape)
        return g
