"""Cutting a graph into connected pieces of equal work, with few edges between them.

A product is cut along its factors. Each piece is then a product again and keeps its fast Laplacian
solver, and nothing is listed for all vertices. Paths and cycles are cut into ranges, and other
graphs by METIS.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from stratgm._typing import Array
from stratgm.graphs._bases import regular_shape
from stratgm.graphs._builders import product
from stratgm.graphs._edges import product_edges, product_weights
from stratgm.graphs._graph import Graph

WORK_LEVELS = 10  # of a vertex of average work, as METIS takes whole numbers
STEPS_POWER = 0.25  # of a cut's weight, with which the steps of conjugate gradients grow

Strength = float | Mapping[str, float]


@dataclass(frozen=True)
class Regions:
    """One factor's vertices and edges by region. The arrays may be mapped from files."""

    owner: Array  # each vertex's region
    within: Array  # and its position there
    order: Array  # the vertices, region by region
    starts: Array  # of the regions in that order, and its end
    edge_order: Array  # the edges' numbers, region by region, and last those between regions
    edge_starts: Array

    @classmethod
    def of(cls, owner: Array, edges: Array) -> Regions:
        owner = np.unique(owner, return_inverse=True)[1].astype(np.int32)
        order, sizes = np.argsort(owner, kind="stable"), np.bincount(owner)
        starts = np.r_[0, np.cumsum(sizes)]
        within = np.empty(len(owner), np.int64)
        within[order] = np.arange(len(owner)) - np.repeat(starts[:-1], sizes)
        first, second = owner[edges.T]
        place = np.where(first == second, first, len(sizes))
        edge_starts = np.r_[0, np.cumsum(np.bincount(place, minlength=len(sizes) + 1))]
        return cls(owner, within, order, starts, np.argsort(place, kind="stable"), edge_starts)

    def __len__(self) -> int:
        return len(self.starts) - 1

    def vertices(self, region: int) -> Array:
        return self.order[self.starts[region] : self.starts[region + 1]]

    def edges(self, region: int) -> Array:
        """The region after the last stands for the cut."""
        return self.edge_order[self.edge_starts[region] : self.edge_starts[region + 1]]


@dataclass(frozen=True)
class Cutting:
    """The regions of each factor of a product, or of a whole graph. A piece has one of each."""

    factors: list[Regions]

    def __len__(self) -> int:
        return math.prod(map(len, self.factors))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(regions.owner) for regions in self.factors)

    def _tile(self, number: int) -> list[tuple[Regions, int]]:
        tile = np.unravel_index(number, [len(regions) for regions in self.factors])
        return list(zip(self.factors, map(int, tile), strict=True))

    def size(self, number: int) -> int:
        return math.prod(len(regions.vertices(own)) for regions, own in self._tile(number))

    def vertices(self, number: int) -> Array:
        """Rising positions in the whole graph."""
        axes = (regions.vertices(own) for regions, own in self._tile(number))
        return np.ravel_multi_index(np.ix_(*axes), self.shape).ravel()

    def locate(self, vertices: Array) -> tuple[Array, Array]:
        """The piece of each vertex, and its position there."""
        piece, within = np.zeros((2, len(vertices)), np.int64)
        for regions, at in zip(self.factors, np.unravel_index(vertices, self.shape), strict=True):
            owner = regions.owner[at]
            piece = piece * len(regions) + owner
            within = within * np.diff(regions.starts)[owner] + regions.within[at]
        return piece, within

    def _leaves(self, graph: Graph, strength: Strength) -> tuple[list[Graph], float]:
        """One number is left to apply, so that few of a large graph's weights are read."""
        if isinstance(strength, Mapping):
            graph, strength = graph.scaled(strength), 1.0
        return graph._leaves if len(self.factors) > 1 else [graph], strength

    def subgraph(self, graph: Graph, number: int, strength: Strength = 1.0) -> Graph:
        """One piece of ``graph.scaled(strength)``, with its vertices numbered from 0."""
        leaves, strength = self._leaves(graph, strength)
        parts = []
        for leaf, (regions, own) in zip(leaves, self._tile(number), strict=True):
            edges = regions.edges(own)
            pairs = regions.within[leaf.edges[edges]]
            parts.append(Graph(len(regions.vertices(own)), pairs, leaf.weights[edges]))
        named = {f"axis{axis}": part for axis, part in enumerate(parts)}
        return (product(**named) if len(parts) > 1 else parts[0]).scaled(strength)

    def cut(self, graph: Graph, strength: Strength = 1.0) -> tuple[Array, Array]:
        """The edges between pieces, as pairs of positions in the whole graph, and their weights."""
        leaves, strength = self._leaves(graph, strength)
        chosen = list(zip(leaves, (f.edges(len(f)) for f in self.factors), strict=True))
        pairs = product_edges(self.shape, [leaf.edges[edges] for leaf, edges in chosen])
        weights = product_weights(self.shape, [leaf.weights[edges] for leaf, edges in chosen])
        return pairs, strength * weights


def partition(graph: Graph, count: int, work: Array | None = None) -> Cutting:
    """At most ``count`` pieces. If the graph has edges, so has each of them."""
    while True:
        cutting = _of_product(graph, count) if len(graph._leaves) > 1 else None
        cutting = cutting or Cutting([_of_any(graph, count, work)])
        has_edges = (np.diff(regions.edge_starts)[:-1].all() for regions in cutting.factors)
        if count == 1 or not graph.n_edges or any(has_edges):
            return cutting
        count -= max(1, count // 8)


def _of_any(graph: Graph, count: int, work: Array | None = None) -> Regions:
    work = np.ones(len(graph)) if work is None else work
    if count >= len(graph):
        owner = np.arange(len(graph))
    elif count == 1 or not graph.n_edges or regular_shape(graph):
        ends = np.cumsum(work)
        owner = ((ends - work / 2) * (count / ends[-1])).astype(np.int64)
    else:
        owner = _metis(graph, count, work)
    return Regions.of(owner, graph.edges)


def _metis(graph: Graph, count: int, work: Array) -> Array:
    import pymetis
    from scipy import sparse

    ends = np.r_[graph.edges, graph.edges[:, ::-1]].T
    links = sparse.csr_array((np.ones(ends.shape[1], bool), tuple(ends)), (len(graph),) * 2)
    is_connected = graph.weights.all() and not graph.components().any()
    found = pymetis.part_graph(
        count,
        pymetis.CSRAdjacency(links.indptr, links.indices),
        vweights=np.ceil(WORK_LEVELS * work / work.mean()).astype(np.int64),
        recursive=False,
        options=pymetis.Options(seed=0, contig=bool(is_connected)),
    )
    return np.asarray(found[1], np.int64)


def _of_product(graph: Graph, count: int) -> Cutting | None:
    """Each prime factor of the count goes to the graph's factor where it cuts the least."""
    leaves, counts = graph._leaves, [1] * len(graph._leaves)

    def cut_share(leaf: Graph, pieces: int) -> float:
        """The edges that are cut, per vertex. The flows along heavy ones take more steps."""
        if 2 * pieces > len(leaf):
            return math.inf
        regions = _of_any(leaf, pieces)
        return float(np.sum(leaf.weights[regions.edges(len(regions))] ** STEPS_POWER)) / len(leaf)

    for prime in _prime_factors(count) if count > 1 else ():
        pairs = list(zip(leaves, counts, strict=True))
        costs = [cut_share(leaf, prime * own) - cut_share(leaf, own) for leaf, own in pairs]
        costs = [math.inf if math.isnan(cost) else cost for cost in costs]
        if min(costs) == math.inf:
            return None
        counts[costs.index(min(costs))] *= prime
    return Cutting([_of_any(leaf, own) for leaf, own in zip(leaves, counts, strict=True)])


def _prime_factors(number: int) -> list[int]:
    """The largest first."""
    least = next((p for p in range(2, math.isqrt(number) + 1) if number % p == 0), None)
    return [number] if least is None else [*_prime_factors(number // least), least]
