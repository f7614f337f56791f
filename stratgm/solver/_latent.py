"""ADMM for a sparse precision with hidden factors, under any coupling.

The problem of theta gets the columns of L beside its own. Its penalties and its coupling keep to
theta's columns, so each of them serves unchanged. L has the Laplacian coupling or none.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from stratgm._typing import Array
from stratgm.distributed._backend import Parcel
from stratgm.graphs import Graph
from stratgm.losses._latent import LatentLoss, paired
from stratgm.losses._layout import Layout
from stratgm.penalties._centers import Center, GraphCenter, ShrinkCenter
from stratgm.penalties._couplings import Coupling, Plan
from stratgm.penalties._separable import LinkTerms
from stratgm.penalties._splits import Collective, Split
from stratgm.solver._problem import Problem
from stratgm.solver._vertex_block import VertexBlock

# The loss is flat wherever L can make up for theta, so the first rho is this share of its
# curvature. From 0.08 to 0.25 it saves about a quarter of the iterations.
SOFTER = 0.15


def with_low_rank(problem: Problem, price: float, graph: Graph) -> Problem:
    """Add ``price * tr L``, and L's Laplacian energy on ``graph``, which may have no weights."""
    weights, terms, is_smooth = problem.weights, problem.link_terms, graph.weights.any()
    prices = None if is_smooth else price / np.where(weights > 0, weights, np.inf)
    loss = LatentLoss(problem.loss, prices)
    terms = replace(terms, linear=paired(terms.linear, price * is_smooth * loss.identity))
    coupling = _PairedCoupling(problem.coupling.graph, problem.coupling, graph, price)
    return _PairedProblem(loss, weights, [], terms, coupling)


class _PairedProblem(Problem):
    def obstacle_to_pieces(self) -> str:
        return "latent is solved by columns"

    def vertex_block(self, vertices: slice) -> VertexBlock:
        return _PairedBlock(self.loss.take(vertices), self.weights[vertices], [])


class _PairedBlock(VertexBlock):
    def start(self, parcel: Parcel, share: float) -> tuple[Parcel, Array]:
        first, size = super().start(parcel, share)
        return Parcel(first.matrices, (SOFTER * first.vectors[0],)), size

    def evaluate(self, parcel: Parcel) -> tuple[Parcel, Array]:
        """Only the prox's L is semidefinite and of exactly low rank, so the candidate takes it."""
        theta, dual_squares, x = parcel.matrices
        matrices = paired(theta[:, ::2], x[:, 1::2]), dual_squares, x
        return super().evaluate(Parcel(matrices, parcel.vectors))


@dataclass
class _PairedCoupling(Coupling):
    inner: Coupling
    low_rank_graph: Graph
    price: float

    def __post_init__(self) -> None:
        """A checkpoint reads these, and must tell problems apart by L's terms too."""
        terms = f"{self.price:.7g} {self.low_rank_graph.weights.sum():.7g}"
        vars(self)["stored_name"] = f"{self.inner.stored_name} with low rank {terms}"
        self.strength = getattr(self.inner, "strength", 0.0)
        self.diagonal = getattr(self.inner, "diagonal", True)

    def split_rows(self, terms: LinkTerms) -> list[int]:
        return self.inner.split_rows(terms)

    def plan(self, layout: Layout, terms: LinkTerms) -> Plan:
        half = Layout(
            layout.sizes // 2,
            diagonal=layout.diagonal,
            weights=layout.weights,
            metric=layout.metric,
            entry_metric=layout.entry_metric[::2],
        )
        splits, center = self.inner.plan(half, replace(terms, linear=terms.linear[::2]))
        none = np.zeros(len(half.sizes))
        own, graph = LinkTerms(none, none, terms.linear[1::2]), self.low_rank_graph
        other = (
            GraphCenter(graph, half, own, smooth=True)
            if graph.weights.any()
            else ShrinkCenter(graph.n_vertices, half, own)
        )
        return [_OfTheta(split) for split in splits], _PairedCenter(layout, terms, center, other)


def _halves(z: Array) -> tuple[Array, Array]:
    return np.ascontiguousarray(z[:, ::2]), np.ascontiguousarray(z[:, 1::2])


class _OfTheta(Split):
    """A split of theta's columns. Its copy is zero in those of L, and ties nothing there."""

    def __init__(self, inner: Split) -> None:
        super().__init__(len(inner.rho), np.repeat(inner.scale, 2))
        self.inner, self.edges, self.rho_bias = inner, inner.edges, inner.rho_bias

    def first_rho(self, vertex_rho: Array) -> Array:
        return self.inner.first_rho(vertex_rho)

    def apply(self, z: Array) -> Array:
        return self._widened(self.inner.apply(self._narrowed(z)))

    def add_transpose(self, out: Array, rows: Array) -> None:
        self.inner.add_transpose(out, rows)

    def prox(self, v: Array) -> Collective[Array]:
        return self._widened((yield from self.inner.prox(self._narrowed(v))))

    def value(self, p: Array) -> Collective[float]:
        return (yield from self.inner.value(self._narrowed(p)))

    def snap(self, theta: Array, p: Array) -> None:
        own = self._narrowed(theta)
        self.inner.snap(own, self._narrowed(p))
        theta[:, ::2] = own

    @staticmethod
    def _narrowed(both: Array) -> Array:
        return np.ascontiguousarray(both[:, ::2])

    @staticmethod
    def _widened(own: Array) -> Array:
        both = np.zeros((len(own), 2 * own.shape[1]))
        both[:, ::2] = own
        return both


class _PairedCenter(Center):
    def __init__(self, layout: Layout, terms: LinkTerms, sparse: Center, low_rank: Center) -> None:
        super().__init__(layout, terms)
        self.parts = sparse, low_rank
        self.uniform = sparse.uniform or low_rank.uniform

    def prepare(self, splits: list[Split]) -> None:
        tie = Split(len(splits[0].rho), self.parts[0].layout._column_metric)
        tie.rho, inner = splits[0].rho, []
        for split in splits[1:]:
            assert isinstance(split, _OfTheta)
            split.inner.rho = split.rho
            inner.append(split.inner)
        self.parts[0].prepare([tie, *inner])
        self.parts[1].prepare([tie])
        self.is_iterative = any(part.is_iterative for part in self.parts)

    def solve(self, rhs: Array, previous: Array | None, accuracy: float) -> Array:
        starts = _halves(previous) if self.is_iterative and previous is not None else (None, None)
        halves = zip(self.parts, _halves(rhs), starts, strict=True)
        return paired(*(part.solve(own, start, accuracy) for part, own, start in halves))

    def value(self, z: Array) -> float:
        return sum(part.value(own) for part, own in zip(self.parts, _halves(z), strict=True))

    def snap(self, theta: Array) -> None:
        own, _ = _halves(theta)
        self.parts[0].snap(own)
        theta[:, ::2] = own
