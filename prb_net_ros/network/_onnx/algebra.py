"""Formulas on rows of numbers, turned into few and flat operators.

On a forecast's few rows, an operator's overhead is its whole cost. So linear steps only change
constant matrices, and a product of any kind is one `Mul` between two such steps.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from prb_net_ros.geometry.rotations import Array
from prb_net_ros.network._onnx.graph import Graph


class Rows:
    """Σ tensor · matrix + constant, `[row, column]`. Indexing picks columns."""

    def __init__(self, graph: Graph, matrices: dict[str, Array], constant: Array) -> None:
        self._graph = graph
        self._constant = constant
        self.width = len(constant)
        self._matrices = {tensor: matrix for tensor, matrix in matrices.items() if matrix.any()}

    @classmethod
    def of(cls, graph: Graph, tensor: str, width: int) -> Rows:
        """A tensor as it is."""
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
        """Computed in the graph, with one operator for each tensor that it depends on."""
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

    def through(self, kind: str, *others: Any) -> Rows:
        """Return the rows after an operator that keeps their width."""
        inputs = [self.tensor]
        for other in others:
            inputs.append(other.tensor if isinstance(other, Rows) else other)
        return Rows.of(self._graph, self._graph.op(kind, *inputs), self.width)

    def steps(self) -> tuple[Rows, Rows]:
        """Return the rows without the last one, and without the first one."""
        return self.through("Slice", [0], [-1]), self.through("Slice", [1], [1 << 30])


def linear(function: Callable[[Array], Array], x: Rows) -> Rows:
    """`function(x)`, for an array function that is linear along its last axis."""
    return x @ function(np.eye(x.width))


def product(function: Callable[[Array, Array], Array], a: Rows, b: Rows) -> Rows:
    """`function(a, b)`, for an array function that is linear in each: Σ aᵢ bⱼ function(eᵢ, eⱼ)."""
    # Every pair of a column i of `a` and a column j of `b`.
    i, j = np.divmod(np.arange(a.width * b.width), b.width)
    table = function(np.eye(a.width)[i], np.eye(b.width)[j]).reshape(len(i), -1)
    used = table.any(axis=1)
    products = a[i[used]].through("Mul", b[j[used]])
    return products @ table[used]


def beside(*parts: Rows) -> Rows:
    """The parts' columns, one part after the other."""
    widths = [part.width for part in parts]
    places = np.split(np.eye(sum(widths)), np.cumsum(widths)[:-1])
    placed = [part @ place for part, place in zip(parts, places, strict=True)]
    first, *others = placed
    return sum(others, first)
