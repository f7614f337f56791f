"""What a piece must know of the other pieces to build its part of the problem.

A model's checks, and the scaling of its loss, look at sums over the vertices that are coupled.
Statistics add up, so the rest of the graph enters a piece as a few extra vertices: one for the rest
of each component that reaches across a cut, and one for everything else. The model's own code then
runs unchanged, and the extra vertices are dropped from what it builds.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from stratgm._typing import Array
from stratgm.losses._vertex_rows import VertexRows
from stratgm.solver._cut import Seam

Sums = dict[str, Array]


@dataclass
class Digest:
    """Of one piece's statistics. Both are empty if it has no rows."""

    sums: Sums  # over each component with an end, and last over all others together
    blanks: dict[str, Sums]  # no rows of each array, for the statistics that keep rows


class Components:
    """The components of one piece. Those with an end are numbered from 0, and the others follow."""

    def __init__(self, of_vertex: Array, ends: Array) -> None:
        reaching = np.unique(of_vertex[ends])
        self.n_reaching, self.count = len(reaching), int(of_vertex.max()) + 1
        order = np.r_[reaching, np.setdiff1d(np.arange(self.count), reaching)]
        self.of_vertex = np.argsort(order)[of_vertex]
        self.of_end = self.of_vertex[ends]

    def sums(self, statistics: dict[str, Any]) -> Digest:
        group = np.minimum(self.of_vertex, self.n_reaching)
        shape = self.n_reaching + 1, len(group)
        members = sparse.csr_array((np.ones(len(group)), (group, np.arange(len(group)))), shape)
        sums = {
            key: (members @ value.reshape(len(value), -1)).reshape(-1, *value.shape[1:])
            for key, value in statistics.items()
            if isinstance(value, np.ndarray)
        }
        kept = {key: statistics[key].arrays for key in statistics.keys() - sums.keys()}
        return Digest(sums, {k: {n: a[:0] for n, a in own.items()} for k, own in kept.items()})

    def ties(self, extra_of: Array) -> Array:
        """Edges that join each component, and each one with an end to its extra vertex."""
        size = len(self.of_vertex)
        hub = np.zeros(self.count, np.int64)
        hub[self.of_vertex] = np.arange(size)  # the last of its vertices
        hub[: self.n_reaching] = np.where(extra_of < 0, hub[: self.n_reaching], size + extra_of)
        pairs = np.column_stack([np.arange(size), hub[self.of_vertex]])
        return pairs[pairs[:, 0] != pairs[:, 1]]


@dataclass
class Surroundings:
    sums: Sums  # of the extra vertices
    extra_of: Array  # for each of the piece's components with an end; -1 if it has none
    blanks: dict[str, Sums]


def join_components(seam: Seam, of_ends: list[Array]) -> tuple[list[Array], int]:
    """The number in the whole graph of each piece's components with an end, and their count."""
    starts = np.cumsum([0, *(own.max(initial=-1) + 1 for own in of_ends)])
    node = seam.by_end([start + own for start, own in zip(starts, of_ends, strict=False)])
    pairs = node[seam.graph.edges[seam.graph.weights > 0]].T
    links = sparse.coo_array((np.ones(pairs.shape[1], bool), tuple(pairs)), (starts[-1],) * 2)
    count, joined = connected_components(links, directed=False)
    return np.split(joined, starts[1:-1]), count


def surroundings(joined: list[Array], digests: list[Digest]) -> list[Surroundings]:
    """``joined`` is from `join_components`."""
    known, sums = next(own for own in digests if own.sums), [own.sums for own in digests]
    stacked = {
        key: np.concatenate(
            [
                own[key] if own else np.zeros((len(numbers) + 1, *like.shape[1:]), like.dtype)
                for own, numbers in zip(sums, joined, strict=True)
            ]
        )
        for key, like in known.sums.items()
    }
    component = np.concatenate([np.r_[numbers, -1] for numbers in joined])
    piece = np.repeat(np.arange(len(joined)), [len(numbers) + 1 for numbers in joined])
    results = []
    for number, own in enumerate(joined):
        elsewhere = piece != number
        shared = np.intersect1d(own, component[elsewhere])
        members = component[None, :] == shared[:, None]
        rest = ~members.any(axis=0)
        if stacked["counts"] @ (rest & elsewhere) > 0:
            members = np.vstack([members, rest])
        found = {key: np.tensordot(members & elsewhere, a, 1) for key, a in stacked.items()}
        extra_of = np.where(np.isin(own, shared), np.searchsorted(shared, own), -1)
        results.append(Surroundings(found, extra_of, known.blanks))
    return results


def with_extras(statistics: dict[str, Any], around: Surroundings, size: int) -> dict[str, Any]:
    """``statistics`` of a piece of this ``size``, or none, followed by those of extra vertices."""
    joined: dict[str, Any] = {}
    for key, extra in around.sums.items():
        own = statistics.get(key, np.zeros((size, *extra.shape[1:]), extra.dtype))
        joined[key] = np.concatenate([own, extra])
    for key, blank in around.blanks.items():
        rows = statistics.get(key, VertexRows(np.zeros(size + 1, np.int64), blank))
        offsets = np.pad(rows.offsets, (0, len(around.sums["counts"])), "edge")
        joined[key] = VertexRows(offsets, rows.arrays)
    return joined
