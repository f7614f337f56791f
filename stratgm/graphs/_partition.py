"""Cutting a graph into connected pieces of equal work, with few edges between them.

A product is cut along its factors, so that each piece is a product again and keeps its fast
Laplacian solver. Paths and cycles are cut into ranges, and other graphs by METIS.
"""

import math
from dataclasses import dataclass
from itertools import product as combinations

import numpy as np

from stratgm._typing import Array
from stratgm.graphs._bases import regular_shape
from stratgm.graphs._builders import product
from stratgm.graphs._graph import Graph

WORK_LEVELS = 10  # of a vertex of average work, as METIS takes whole numbers


@dataclass(frozen=True)
class Part:
    vertices: Array  # rising positions in the whole graph
    graph: Graph  # on those, numbered from 0


def partition(graph: Graph, count: int, work: Array) -> list[Part]:
    """At most ``count`` parts. If the graph has edges, so has each of them."""
    while count > 1:
        parts = _of_product(graph, count) if graph.factors else None
        parts = parts or _of_any(graph, count, work)
        if not graph.n_edges or all(part.graph.n_edges for part in parts):
            return parts
        count -= max(1, count // 8)
    return [Part(np.arange(len(graph)), graph)]


def _of_any(graph: Graph, count: int, work: Array) -> list[Part]:
    if count >= len(graph):
        owner = np.arange(len(graph))
    elif count == 1 or regular_shape(graph):
        ends = np.cumsum(work)
        owner = ((ends - work / 2) * (count / ends[-1])).astype(np.int64)
    else:
        owner = _metis(graph, count, work)
    order = np.argsort(owner, kind="stable")
    sizes = np.bincount(owner)
    starts = np.cumsum(sizes) - sizes
    within = np.empty(len(graph), np.int64)
    within[order] = np.arange(len(graph)) - np.repeat(starts, sizes)
    first, second = owner[graph.edges.T]
    inner = np.flatnonzero(first == second)
    inner = inner[np.argsort(first[inner], kind="stable")]
    edges = np.split(inner, np.cumsum(np.bincount(first[inner], minlength=len(sizes)))[:-1])
    return [
        Part(own, Graph(len(own), within[graph.edges[e]], graph.weights[e]))
        for own, e in zip(np.split(order, starts[1:]), edges, strict=True)
        if len(own)
    ]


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


def _of_product(graph: Graph, count: int) -> list[Part] | None:
    """Each prime factor of the count goes to the graph's factor where it cuts the least."""
    leaves, counts = graph._leaves, [1] * len(graph._leaves)

    def cut_share(leaf: Graph, pieces: int) -> float:
        """The edges that are cut, per vertex."""
        if 2 * pieces > len(leaf):
            return math.inf
        parts = _of_any(leaf, pieces, np.ones(len(leaf)))
        return (leaf.n_edges - sum(part.graph.n_edges for part in parts)) / len(leaf)

    for prime in _prime_factors(count):
        pairs = list(zip(leaves, counts, strict=True))
        costs = [cut_share(leaf, prime * own) - cut_share(leaf, own) for leaf, own in pairs]
        costs = [math.inf if math.isnan(cost) else cost for cost in costs]
        if min(costs) == math.inf:
            return None
        counts[costs.index(min(costs))] *= prime
    cuts = [
        _of_any(leaf, own, np.ones(len(leaf))) for leaf, own in zip(leaves, counts, strict=True)
    ]
    return [
        Part(
            np.ravel_multi_index(np.ix_(*(part.vertices for part in tile)), graph._shape).ravel(),
            product(**{f"axis{axis}": part.graph for axis, part in enumerate(tile)}),
        )
        for tile in combinations(*cuts)
    ]


def _prime_factors(number: int) -> list[int]:
    """The largest first."""
    least = next((p for p in range(2, math.isqrt(number) + 1) if number % p == 0), None)
    return [number] if least is None else [*_prime_factors(number // least), least]
