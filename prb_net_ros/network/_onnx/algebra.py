"""Formulas on rows of numbers, turned into few and flat operators.

On a forecast's few rows, an operator's overhead is its whole cost. So linear steps only change
constant matrices, and a product of any kind is one `Mul` between two such steps.

For example, `product(rotations.cross, a, b) @ matrix` becomes one `Gemm` each to pick six columns
of a and of b, one `Mul`, and one `Gemm` for both the cross product's signs and the matrix.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from prb_net_ros.geometry.rotations import Array
from prb_net_ros.network._onnx.graph import Graph

# ONNX's `Slice` needs an end, and clips it to the tensor's size.
_BEYOND_LAST_ROW = 1 << 30


class Rows:
    """An affine expression Σ tensor · matrix + constant, of shape `[row, width]`.

    `@`, `+` and indexing, which picks columns, add nothing to the graph until `tensor` is read.

    Args:
        graph: The graph that holds the tensors.
        matrices: For each tensor's name, its matrix `[the tensor's width, width]`.
        constant: Shape (width,).
    """

    def __init__(self, graph: Graph, matrices: dict[str, Array], constant: Array) -> None:
        self._graph = graph
        self._constant = constant
        self.width = len(constant)
        self._matrices = {tensor: matrix for tensor, matrix in matrices.items() if matrix.any()}

    @classmethod
    def of(cls, graph: Graph, tensor: str, width: int) -> Rows:
        """Return the expression that is just this tensor `[row, width]`."""
        return cls(graph, {tensor: np.eye(width)}, np.zeros(width))

    def __matmul__(self, matrix: Array) -> Rows:
        matrices = {tensor: own @ matrix for tensor, own in self._matrices.items()}
        return Rows(self._graph, matrices, self._constant @ matrix)

    def __getitem__(self, columns: Any) -> Rows:
        return self @ np.eye(self.width)[:, columns]

    def __add__(self, other: Rows | Array) -> Rows:
        if not isinstance(other, Rows):
            return Rows(self._graph, self._matrices, self._constant + other)
        matrices = dict(self._matrices)
        for tensor, matrix in other._matrices.items():
            matrices[tensor] = matrices.get(tensor, 0) + matrix
        return Rows(self._graph, matrices, self._constant + other._constant)

    @cached_property
    def tensor(self) -> str:
        """The name of the computed expression. Each term takes one `Gemm`, which is A B + C."""
        (first, matrix), *others = self._matrices.items()
        if self._constant.any():
            total = self._graph.op("Gemm", first, matrix, self._constant)
        elif np.array_equal(matrix, np.eye(self.width)):
            total = first
        else:
            total = self._graph.op("Gemm", first, matrix)
        for tensor, matrix in others:
            total = self._graph.op("Gemm", tensor, matrix, total)
        return total

    def apply(self, kind: str, *others: Any) -> Rows:
        """Return the rows after an operator that keeps their width."""
        inputs = [self.tensor]
        for other in others:
            inputs.append(other.tensor if isinstance(other, Rows) else other)
        return Rows.of(self._graph, self._graph.op(kind, *inputs), self.width)

    def before_and_after(self) -> tuple[Rows, Rows]:
        """Return the rows without the last one, and without the first one."""
        before = self.apply("Slice", [0], [-1])
        after = self.apply("Slice", [1], [_BEYOND_LAST_ROW])
        return before, after


def linear(function: Callable[[Array], Array], x: Rows) -> Rows:
    """Return `function(x)`, for an array function that is linear along its last axis."""
    # A linear function's matrix is its value on the unit vectors.
    return x @ function(np.eye(x.width))


def product(function: Callable[[Array, Array], Array], a: Rows, b: Rows) -> Rows:
    """Return `function(a, b)`, for a bilinear array function such as a quaternion product.

    With the unit vectors e, function(a, b) = Σᵢⱼ aᵢ bⱼ function(eᵢ, eⱼ).
    """
    # Every pair of a column of `a` and a column of `b`.
    a_columns = np.repeat(np.arange(a.width), b.width)
    b_columns = np.tile(np.arange(b.width), a.width)
    on_unit_vectors = function(np.eye(a.width)[a_columns], np.eye(b.width)[b_columns])
    coefficients = on_unit_vectors.reshape(len(a_columns), -1)  # [pair, result's column]
    is_used = coefficients.any(axis=1)
    products = a[a_columns[is_used]].apply("Mul", b[b_columns[is_used]])
    return products @ coefficients[is_used]


def hstack(*parts: Rows) -> Rows:
    """Return the parts' columns, one part after the other."""
    widths = [part.width for part in parts]
    # Each block of the identity's rows moves one part to its columns.
    blocks = np.split(np.eye(sum(widths)), np.cumsum(widths)[:-1])
    first, *others = [part @ block for part, block in zip(parts, blocks, strict=True)]
    return sum(others, start=first)
