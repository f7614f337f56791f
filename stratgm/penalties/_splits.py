"""Terms of the objective that get their own copy of the parameter, or of its edge differences.

A split stands for a term ``g(A z)``. Its copy p is tied to ``A z`` with the weight
``rho[row] * scale[column]``.
"""

from collections.abc import Generator
from typing import TypeVar

import numpy as np

from stratgm._typing import Array
from stratgm.graphs import Graph
from stratgm.kernels._edges import add_divergence, differences, merge_clusters
from stratgm.losses._layout import Layout
from stratgm.penalties._separable import links_prox, links_solve, links_value

T = TypeVar("T")
Collective = Generator[Array, Array, T]
"""A computation that yields one column block's part of a sum and is sent the whole sum."""

# A copy of a column that its term does not touch only adds inertia, so it is tied loosely.
LOOSE_TIE = 2.0**-30


class Split:
    """A copy of the parameter. Used as it is for the terms whose prox the vertex step takes."""

    edges: Array | None = None
    rho_bias = 1.0
    """How far above the balance of primal and dual movement rho should settle."""

    def __init__(self, n_rows: int, scale: Array) -> None:
        self._scale = scale
        self.rho: Array = np.ones(n_rows)

    @property
    def scale(self) -> Array:
        return self._scale

    def first_rho(self, vertex_rho: Array) -> Array:
        return vertex_rho.copy()

    def apply(self, z: Array) -> Array:
        """``A z``."""
        return z

    def add_transpose(self, out: Array, rows: Array) -> None:
        """Add ``A' rows`` to ``out``."""
        out += rows

    def prox(self, v: Array) -> Collective[Array]:
        raise NotImplementedError

    def value(self, p: Array) -> Collective[float]:
        """This block's part of ``g(p)``."""
        yield from ()
        return 0.0

    def snap(self, theta: Array, p: Array) -> None:
        """Give ``theta`` the exact structure that the prox found in ``p``."""
        np.putmask(theta, p == 0, 0.0)


class LinkSplit(Split):
    """``sum(row_weights[k] * thresholds[l] * norm(link l of row k))``."""

    def __init__(self, layout: Layout, row_weights: Array, thresholds: Array) -> None:
        self.layout, self.row_weights, self.thresholds = layout, row_weights, thresholds
        super().__init__(len(row_weights), layout.entry_metric)

    @property
    def scale(self) -> Array:
        """Not kept, since with few vertices it is as large as the parameter."""
        is_touched = np.atleast_2d(self.thresholds).any(axis=0)
        ties = self.layout.metric * np.where(is_touched, 1.0, LOOSE_TIE)
        return self.layout._per_column(ties) * self._scale

    def first_rho(self, vertex_rho: Array) -> Array:
        """Unlike the loss, the penalty is as strong at an empty vertex as elsewhere."""
        return np.maximum(vertex_rho, vertex_rho.mean())

    def prox(self, v: Array) -> Collective[Array]:
        yield from ()
        steps = self.row_weights / self.rho
        if not self.layout._is_even:
            scale = self.scale
            return links_solve(v * scale, scale, self.layout, steps, self.thresholds)
        return links_prox(v, self.layout, steps, self.thresholds / self.layout.metric)

    def value(self, p: Array) -> Collective[float]:
        yield from ()
        return links_value(p, self.layout, self.row_weights, self.thresholds)


class _OnEdges(Split):
    """Makes a split act on the differences along the edges."""

    edges: Array

    def first_rho(self, vertex_rho: Array) -> Array:
        degrees = np.bincount(self.edges.ravel(), minlength=len(vertex_rho))
        return (vertex_rho / np.sqrt(np.maximum(degrees, 1)))[self.edges].mean(axis=1)

    def apply(self, z: Array) -> Array:
        return differences(z, self.edges)

    def add_transpose(self, out: Array, rows: Array) -> None:
        add_divergence(out, rows, self.edges)

    def snap(self, theta: Array, p: Array) -> None:
        merge_clusters(theta, self.edges, p == 0)


class FusedSplit(_OnEdges, LinkSplit):
    """The link norm of each edge's difference."""

    def __init__(self, graph: Graph, layout: Layout, diagonal: bool) -> None:
        self.edges = graph.edges
        LinkSplit.__init__(self, layout, graph.weights, layout._penalized(diagonal))


class NetworkSplit(_OnEdges):
    """The Euclidean norm of each edge's whole difference, which spans all column blocks."""

    def __init__(self, graph: Graph, size: int, typical_metric: float) -> None:
        self.edges, self.weights, self.metric = graph.edges, graph.weights, typical_metric
        super().__init__(graph.n_edges, np.full(size, typical_metric))

    def prox(self, v: Array) -> Collective[Array]:
        norms = np.sqrt((yield np.einsum("ej,ej->e", v, v)))
        excess = np.maximum(norms - self.weights / (self.rho * self.metric), 0.0)
        return v * (excess / np.where(norms > 0, norms, 1.0))[:, None]

    def value(self, p: Array) -> Collective[float]:
        own = np.einsum("ej,ej->e", p, p)
        norms = np.sqrt((yield own))
        return float(self.weights @ (own / np.where(norms > 0, norms, 1.0)))
