"""The terms of the objective that the consensus variable z keeps for itself.

A center with value c minimises ``c(z) + sum(ties * (A z)**2) / 2 - rhs . z`` over z, where the
sum runs over the splits.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from stratgm._typing import Array
from stratgm.graphs import Graph
from stratgm.graphs._laplacian import LaplacianSystems
from stratgm.kernels._chain import solve_chain
from stratgm.kernels._edges import dirichlet_energy, merge_clusters
from stratgm.kernels._links import solve_group
from stratgm.losses._layout import Layout
from stratgm.penalties._separable import LinkTerms, links_prox, links_solve, links_value
from stratgm.penalties._splits import Split

# Across an edge this much stiffer than the losses, the true difference is below rounding.
RIGID = 1e14
# The columns that are solved for at a time: enough to vectorise, with little work space.
PIECE = 2048


class Center(ABC):
    uniform = False
    """Whether each split must have one rho for all its rows."""
    is_iterative = False
    """Whether `solve` has a use for the previous z."""

    def __init__(self, layout: Layout, terms: LinkTerms) -> None:
        self.layout, self.terms = layout, terms
        self.ridge = layout._per_column(terms.ridge)

    @abstractmethod
    def prepare(self, splits: list[Split]) -> None:
        """Take note of new values of rho."""

    @abstractmethod
    def solve(self, rhs: Array, previous: Array | None, accuracy: float) -> Array:
        """The minimiser, within ``accuracy`` in the energy norm. It may overwrite ``rhs``."""

    def value(self, z: Array) -> float:
        return self.terms.smooth_value(z, self.layout)

    def lower_value(self, z: Array) -> float:
        """The term of the Lagrangian at the result of the last `solve`."""
        return self.value(z)

    def snap(self, theta: Array) -> None:  # noqa: B027
        """Restore structure that zeroing entries of ``theta`` may have broken."""


class ShrinkCenter(Center):
    """Link norms, and the group coupling with per-link weights ``group``: a closed form."""

    def __init__(
        self, n_vertices: int, layout: Layout, terms: LinkTerms, group: Array | None = None
    ) -> None:
        super().__init__(layout, terms)
        self.group = group
        self.ones = np.ones(n_vertices)

    def prepare(self, splits: list[Split]) -> None:
        # Columns that are all alike need one number per vertex.
        alike = all(a.strides == (0,) for a in (self.ridge, *(s.scale for s in splits)))
        part = slice(1 if alike else None)
        ties = self.ridge[part] + sum(np.outer(s.rho, s.scale[part]) for s in splits)
        self.stiffness = np.broadcast_to(ties, (len(ties), self.layout.size))

    def solve(self, rhs: Array, previous: Array | None, accuracy: float) -> Array:
        if self.group is None and not self.layout._is_even:
            return links_solve(rhs, self.stiffness, self.layout, self.ones, self.terms.thresholds)
        # Norms are homogeneous, so shrinking commutes with dividing by the stiffness.
        if self.terms.thresholds.any():
            rhs = links_prox(rhs, self.layout, self.ones, self.terms.thresholds)
        if self.group is None:
            return np.divide(rhs, self.stiffness, out=rhs)
        return solve_group(rhs, self.stiffness, self.group, self.layout._starts)

    def value(self, z: Array) -> float:
        value = super().value(z) + links_value(z, self.layout, self.ones, self.terms.thresholds)
        if self.group is not None:
            squares = np.add.reduceat(np.einsum("kj,kj->j", z, z), self.layout._starts[:-1])
            value += float(np.sqrt(squares) @ self.group)
        return value


class ChainCenter(ShrinkCenter):
    """Link norms and the fused coupling on a chain, when both split by entry: solved exactly."""

    def __init__(self, graph: Graph, layout: Layout, terms: LinkTerms, diagonal: bool) -> None:
        super().__init__(graph.n_vertices, layout, terms)
        self.weights = np.bincount(graph.edges[:, 0], graph.weights, graph.n_vertices)
        self.fusion = layout._per_column(layout._penalized(diagonal)) * layout.entry_weights
        self.thresholds = layout._per_column(terms.thresholds) * layout.entry_weights

    def solve(self, rhs: Array, previous: Array | None, accuracy: float) -> Array:
        return solve_chain(rhs, self.stiffness, self.weights, self.fusion, self.thresholds)

    def value(self, z: Array) -> float:
        jumps = np.abs(np.diff(z, axis=0))
        return super().value(z) + float(self.weights[:-1] @ jumps @ self.fusion)


class GraphCenter(Center):
    """A Laplacian system per bucket of columns with the same ties.

    With ``smooth``, the graph's Laplacian energy is part of the value. Otherwise the graph only
    enters through the split on its edges.
    """

    def __init__(self, graph: Graph, layout: Layout, terms: LinkTerms, smooth: bool) -> None:
        super().__init__(layout, terms)
        self.graph, self.smooth = graph, smooth
        self.systems = LaplacianSystems(graph, layout.size)
        self.uniform = self.systems.uniform
        self.buckets: list[Array | slice] = []

    def prepare(self, splits: list[Split]) -> None:
        scales = [split.scale for split in splits]
        self.buckets = self.buckets or column_buckets([self.ridge, *scales])
        self.solvers, self.rigid = [], []
        for columns in self.buckets:
            shifts = np.full(self.graph.n_vertices, self.ridge[columns][0])
            weights = self.graph.weights
            for split, scale in zip(splits, scales, strict=True):
                ties = split.rho * scale[columns][0]
                if split.edges is None:
                    shifts += ties
                else:
                    weights = ties
            limit = RIGID * shifts.sum() if self.smooth else np.inf
            self.rigid.append(self.graph.edges[weights > limit])
            self.solvers.append(self.systems.prepare(np.minimum(weights, limit), shifts))
        self.is_iterative = not all(solver.exact for solver in self.solvers)

    def solve(self, rhs: Array, previous: Array | None, accuracy: float) -> Array:
        for columns, solver in zip(self.buckets, self.solvers, strict=True):
            for piece in _pieces(columns):
                part = np.ascontiguousarray(rhs[:, piece])
                start = None if previous is None else np.ascontiguousarray(previous[:, piece])
                part = solver.solve(part, start, accuracy * np.sqrt(part.size / rhs.size))
                if part.size == rhs.size:
                    rhs = part
                else:
                    rhs[:, piece] = part
        self.snap(rhs)
        return rhs

    def value(self, z: Array) -> float:
        energy = dirichlet_energy(z, self.graph.edges, self.graph.weights) if self.smooth else 0.0
        return super().value(z) + energy

    def snap(self, theta: Array) -> None:
        for columns, edges in zip(self.buckets, self.rigid, strict=True):
            if len(edges):
                part = np.ascontiguousarray(theta[:, columns])
                merge_clusters(part, edges, np.ones((len(edges), part.shape[1]), bool))
                theta[:, columns] = part


def _pieces(columns: Array | slice) -> Sequence[Array | slice]:
    if isinstance(columns, slice):
        starts = range(columns.start, columns.stop, PIECE)
        return [slice(start, min(start + PIECE, columns.stop)) for start in starts]
    return [columns[start : start + PIECE] for start in range(0, len(columns), PIECE)]


def column_buckets(keys: list[Array]) -> list[Array | slice]:
    """The groups of columns that agree in every key, as slices where they are adjacent."""
    codes = np.zeros(len(keys[0]), np.int64)
    for key in keys:
        if key.min() != key.max():
            values, inverse = np.unique(key, return_inverse=True)
            codes = codes * len(values) + inverse
    groups = [np.flatnonzero(codes == code) for code in np.unique(codes)]
    return [slice(g[0], g[-1] + 1) if g[-1] - g[0] + 1 == len(g) else g for g in groups]
