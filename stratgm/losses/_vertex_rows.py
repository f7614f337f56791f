"""Rows of data sorted by vertex, for losses that have no sufficient statistics."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from stratgm._typing import Array


class VertexRows:
    """Named arrays with one entry per row, where vertex k owns ``offsets[k]:offsets[k + 1]``.

    It behaves like a per-vertex statistic: its length is the number of vertices, a slice takes
    a range of vertices without copying, and ``+`` joins two batches of rows vertex by vertex.
    """

    def __init__(self, offsets: Array, arrays: dict[str, Array]) -> None:
        self.offsets, self.arrays = offsets, arrays

    @classmethod
    def of(cls, vertex: Array, n_vertices: int, **arrays: Array) -> VertexRows:
        """Sort rows by their vertex, keeping their order within it."""
        order = np.argsort(vertex, kind="stable")
        offsets = np.r_[0, np.cumsum(np.bincount(vertex, minlength=n_vertices))].astype(np.int64)
        return cls(offsets, {name: np.ascontiguousarray(a[order]) for name, a in arrays.items()})

    @classmethod
    def join(cls, batches: Sequence[VertexRows]) -> VertexRows:
        """The sum of batches over the same vertices, in one pass."""
        first = batches[0]
        if any(len(b) != len(first) or b.arrays.keys() != first.arrays.keys() for b in batches):
            raise ValueError("only rows of the same vertices and arrays can be joined")
        arrays = {name: np.concatenate([b.arrays[name] for b in batches]) for name in first.arrays}
        return cls.of(np.concatenate([b.vertex() for b in batches]), len(first), **arrays)

    def sizes(self) -> Array:
        """The number of rows of each vertex."""
        return np.diff(self.offsets)

    def vertex(self) -> Array:
        """The vertex of each row."""
        return np.repeat(np.arange(len(self)), self.sizes())

    def __len__(self) -> int:
        return len(self.offsets) - 1

    def __getitem__(self, vertices: slice | Array) -> VertexRows:
        if not isinstance(vertices, slice):
            sizes = self.sizes()[vertices]
            offsets = np.r_[0, np.cumsum(sizes)]
            index = np.repeat(self.offsets[vertices] - offsets[:-1], sizes) + np.arange(offsets[-1])
            return VertexRows(offsets, {name: a[index] for name, a in self.arrays.items()})
        start, stop, stride = vertices.indices(len(self))
        if stride != 1:
            raise ValueError("rows can only be sliced by a range of adjacent vertices")
        offsets = self.offsets[start : max(start, stop) + 1]
        rows = slice(offsets[0], offsets[-1])
        return VertexRows(offsets - offsets[0], {name: a[rows] for name, a in self.arrays.items()})

    def __add__(self, other: VertexRows) -> VertexRows:
        return self.join([self, other])

    def __radd__(self, zero: int) -> VertexRows:
        """Let ``sum`` start from 0."""
        return self if zero == 0 else NotImplemented
