"""One piece of the graph, with both steps of the iteration for its vertices.

A piece is the problem on its own subgraph. The rest of the graph acts on it only through flows
along the cut edges, which enter its consensus step at its ``ends``, the vertices on those edges. So
only rows of the ends, and a few numbers, ever leave it. `_cut` has the other side.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Generator
from typing import TYPE_CHECKING, Any

import numpy as np

from stratgm._typing import Array
from stratgm.distributed._backend import Args, Call, Parcel, fetch_remote
from stratgm.graphs import Graph
from stratgm.kernels._edges import cluster_roots
from stratgm.penalties._centers import GraphCenter, ShrinkCenter
from stratgm.penalties._separable import links_prox
from stratgm.solver._column_block import ColumnBlock
from stratgm.solver._cut_model import Likeness
from stratgm.solver._vertex_block import VertexBlock

if TYPE_CHECKING:
    from stratgm.solver._problem import Problem


def alone(result: Any) -> Any:
    """Finish a `Collective` of a block that has all columns, whose part of a sum is the whole."""
    part = None
    try:
        while isinstance(result, Generator):
            part = result.send(part)
    except StopIteration as stop:
        return stop.value
    return result


class Callee:
    def run(self, calls: list[Call]) -> Any:
        """Several calls in one message. Only the last one's result goes back."""
        return [getattr(self, method)(*args) for method, args in calls][-1]

    def arrive(self) -> None:
        """Called once in the process where it will run."""


class FlowSide(Callee, ABC):
    """A piece's side of `Rounds.solve_flows`, for any system on its graph."""

    ends: Array
    outflow: Array
    z: Array

    @abstractmethod
    def matrix(self) -> tuple[Graph, Array, Array, Array, Array]:
        """Its graph, the edges' weights, and by column: their scale, and two kinds of shift.

        Those are each end's own, and the sum over all vertices.
        """

    @abstractmethod
    def right_side(self) -> Array:
        """As a new array."""

    @abstractmethod
    def solve(self, rhs: Array, is_warm: bool, accuracy: float) -> Array:
        """If ``is_warm``, from the last solution."""

    def likeness(self) -> Likeness:
        """An end's tie is such that it gives way as it really does when all ends are pushed."""
        graph, weights, scale, shifts, total = self.matrix()
        rhs = np.full(self.z.shape, -len(self.ends) / len(graph))
        rhs[self.ends] += 1.0
        give = self.solve(rhs, False, np.inf)[self.ends]
        degrees = np.bincount(graph.edges.ravel(), np.repeat(weights, 2), len(graph))[self.ends]
        least = 1 / (2 * shifts + np.outer(degrees, scale))
        give = np.maximum(give, np.maximum(least, give.sum(axis=0) / (2 * len(give) or 1)))
        rows = np.full(len(graph), -1, np.int32)
        rows[self.ends] = np.arange(len(self.ends))
        pairs = rows[graph.edges]
        rim = np.flatnonzero(np.minimum(*pairs.T) >= 0)
        return Likeness((1 / give).astype(np.float32), total, pairs[rim], weights[rim], scale)

    def open(self, accuracy: float, is_new: bool) -> tuple[Array, Likeness | None]:
        """Solve with the last flows, and give the ends' values, and a new system's likeness."""
        rhs = self.right_side()
        rhs[self.ends] -= self.outflow
        self.z = self.solve(rhs, True, accuracy)
        return self.z[self.ends], self.likeness() if is_new else None

    def respond(self, push: Array, accuracy: float) -> Array:
        """How far the ends would give way to this further outflow."""
        rhs = np.zeros(self.z.shape)
        self.push = rhs[self.ends] = np.array(push)
        self.response = self.solve(rhs, False, accuracy)
        return self.response[self.ends]

    def advance(self, steps: Array) -> None:
        """Let this multiple of the last push flow, in each column."""
        self.outflow += steps * self.push
        self.response *= steps
        self.z -= self.response
        del self.response


class Piece(FlowSide):
    """``memory`` is that of the whole problem."""

    def __init__(self, problem: Problem, memory: int, ends: Array) -> None:
        loss, penalties = problem.loss, problem.row_penalties
        self.vertex_block = VertexBlock(loss, problem.weights, penalties)
        terms = problem.link_terms, problem.coupling, 1 + len(penalties)
        self.columns, self.ends = ColumnBlock(loss.layout, *terms, memory), ends
        self.columns.sends_residual = hasattr(loss, "inverse_energy")
        self.group: Array | None = None  # the group coupling's weights, which span all pieces

    def arrive(self) -> None:
        fetch_remote(self.vertex_block.loss)

    # What needs nothing from other pieces

    def on_columns(self, method: str, *args: Any) -> Any:
        return alone(getattr(self.columns, method)(*args))

    def take(self, method: str, parcel: Parcel) -> None:
        getattr(self.columns, method)(parcel.copy())  # what arrives may be read-only

    def exchange(self, send: str, apply: str, receive: str, args: Args, send_args: Args) -> Array:
        parcel, numbers = getattr(self.vertex_block, apply)(
            self.on_columns(send, *send_args), *args
        )
        getattr(self.columns, receive)(parcel)
        return numbers

    def ask(self, send: str, apply: str) -> Parcel:
        return getattr(self.vertex_block, apply)(self.on_columns(send))[0]

    def begin(self, share: float) -> tuple[Array, Array, Array]:
        """The objective's size, and the ends' first point and rho."""
        size = self.exchange("first_guess", "start", "begin", (share,), ())
        center = self.columns.center
        if isinstance(center, ShrinkCenter) and center.group is not None:
            self.group, center.group = center.group, None
        self.outflow = np.zeros((len(self.ends), self.columns.layout.size))
        return size, self.columns.z[self.ends], self.columns.copies[0].split.rho[self.ends]

    def propose_rho(self) -> Array:
        """The movement since the last review, times the change that it suggests, and itself."""
        self.rhos, change, movement = alone(self.columns.propose_rho())
        return np.array([change * movement, movement])

    def adopt_rho(self) -> None:
        if self.rhos:
            self.columns.adopt_rho(self.rhos)

    # The consensus step along edges

    def matrix(self) -> tuple[Graph, Array, Array, Array, Array]:
        center, splits = self.columns.center, [copy.split for copy in self.columns.copies]
        assert isinstance(center, GraphCenter)
        graph, own = center.graph, [split for split in splits if split.edges is None]
        shifts = center.ridge + sum(np.outer(s.rho[self.ends], s.scale) for s in own)
        total = len(graph) * center.ridge + sum(s.rho.sum() * s.scale for s in own)
        if center.smooth:
            return graph, graph.weights, np.ones(len(total)), shifts, total
        return graph, splits[-1].rho, splits[-1].scale, shifts, total

    def right_side(self) -> Array:
        return alone(self.columns.right_side())

    def solve(self, rhs: Array, is_warm: bool, accuracy: float) -> Array:
        block = self.columns
        if not is_warm:
            return block.center.solve(rhs, None, accuracy)
        block.z = block.center.solve(rhs, getattr(block, "z", None), accuracy)
        return block.z  # which `advance` changes in place

    # The consensus step of the group coupling, whose `solve_group` needs sums over all vertices

    def open_group(self) -> tuple[Array, Array, Array]:
        """Each link's sum of squares and greatest stiffness, and the group's weights."""
        center, starts = self.columns.center, self.columns.layout._starts[:-1]
        assert isinstance(center, ShrinkCenter) and self.group is not None  # noqa: PT018
        rhs = alone(self.columns.right_side())
        self.rhs = links_prox(rhs, center.layout, center.ones, center.terms.thresholds)
        self.ties = center.stiffness
        return (
            self._squares(self.rhs),
            np.maximum.reduceat(self.ties.max(axis=0), starts),
            self.group,
        )

    def group_sums(self, norms: Array) -> Array:
        """The value and the slope of Newton's method for the links' norms."""
        layout = self.columns.layout
        inverse = 1 / self._shifted(norms)
        terms = (self.rhs * inverse) ** 2
        sums = terms.sum(axis=0), np.einsum("kj,kj,kj->j", terms, inverse, self.ties)
        return np.add.reduceat(sums, layout._starts[:-1], axis=1)

    def close_group(self, norms: Array) -> None:
        self.columns.z = self.rhs * self.columns.layout._per_column(norms) / self._shifted(norms)
        del self.rhs

    def _shifted(self, norms: Array) -> Array:
        assert self.group is not None
        per_column = self.columns.layout._per_column
        shifted = self.ties * per_column(norms) + per_column(self.group)
        return np.where(shifted > 0, shifted, 1.0)

    def _squares(self, a: Array) -> Array:
        return np.add.reduceat(np.einsum("kj,kj->j", a, a), self.columns.layout._starts[:-1])

    # Measuring the gap

    def clusters(self) -> tuple[Array, Array]:
        """Of each end's cluster of exactly equal entries: its first end, and sums for its vote.

        The sums, of the values, the members and the zeros, are given at that first end alone.
        """
        block, n_ends = self.columns, len(self.ends)
        theta, last = block.z.copy(), block.copies[-1]
        for copy in block.copies[1:-1]:
            copy.split.snap(theta, copy.p)
        self.roots = cluster_roots(len(theta), last.split.edges, last.p == 0)
        first, sums = (
            np.empty((n_ends, theta.shape[1]), np.int32),
            np.zeros((3, *self.outflow.shape)),
        )
        for j, (roots, values) in enumerate(zip(self.roots, theta.T, strict=True)):
            found, at, which = np.unique(roots[self.ends], return_index=True, return_inverse=True)
            first[:, j] = at[which]
            for row, weights in enumerate((values, None, values == 0)):
                sums[row, at, j] = np.bincount(roots, weights)[found]
        return first, sums

    def evaluate(self, residual: Array | None, values: Array | None) -> tuple[Array, Array, Array]:
        """The vertex step's numbers, the consensus step's, and what the cut needs for its own.

        ``residual`` is the cut's share of the dual residual, and ``values`` are those of the ends'
        clusters over all pieces.
        """
        block = self.columns
        parcel = block.candidate(None if residual is None else (self.ends, residual))
        if values is not None:
            for j, roots in enumerate(self.roots):
                given = np.full(len(roots), np.nan)
                given[roots[self.ends]] = values[:, j]
                np.copyto(parcel.matrices[0][:, j], given[roots], where=~np.isnan(given[roots]))
            block.hold_zeros(parcel.matrices[0])
            del self.roots
        parcel, numbers = self.vertex_block.evaluate(parcel)
        block.take_candidate(parcel)
        terms = alone(block.evaluate())
        if self.group is not None:
            return numbers, terms, np.array([self._squares(block.latest), self._squares(block.z)])
        return numbers, terms, block.latest[self.ends]
