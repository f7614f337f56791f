"""The edges between the pieces of a graph, which the coordinator holds.

Let A be the matrix of the consensus step without these edges, which each piece inverts for itself,
C their incidence matrix and W their weights. With a flow f along them, z = inv(A) (b - C' f), and z
solves the whole system if f = W C z. That is a system in the Schur complement
``inv(W) + C inv(A) C'``, with one unknown per cut edge and column, which conjugate gradients solve.
With the flows as unknowns no piece needs a vertex of another, and a piece of a grid stays a grid.

The residual r bounds the error of z in the energy norm by ``sqrt(r' W r)``. `_cut_model` has the
preconditioner.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from stratgm._checks import warn
from stratgm._typing import Array
from stratgm.graphs import Graph
from stratgm.graphs._partition import Cutting, Strength
from stratgm.kernels import _flows
from stratgm.losses._layout import Layout
from stratgm.penalties._couplings import Coupling
from stratgm.solver import _rho
from stratgm.solver._copy import Copy
from stratgm.solver._cut_model import CutModel, Likeness
from stratgm.solver._piece import alone

MOST_STEPS = 1000
ROUNDING = 1e-15

Respond = Callable[[list[Array], Array | None], Sequence[Array]]
"""Takes each piece's new push, and the step lengths of the last if any, and gives its response."""


class Seam:
    """The cut edges as a ``graph`` on their ``ends``, which are positions in the whole graph."""

    def __init__(self, cutting: Cutting, graph: Graph, strength: Strength = 1.0) -> None:
        pairs, weights = cutting.cut(graph, strength)
        self.ends, among = np.unique(pairs, return_inverse=True)
        self.graph = Graph(max(len(self.ends), 1), among.reshape(-1, 2), weights)
        self.owner, self.within = cutting.locate(self.ends)
        order = np.argsort(self.owner, kind="stable")
        sizes = np.bincount(self.owner, minlength=len(cutting))
        self.rows = np.split(order, np.cumsum(sizes)[:-1])  # each piece's, among the ends
        self.places = np.argsort(order)  # each end's, with the pieces' rows stacked

    def by_end(self, parts: Sequence[Array], axis: int = 0) -> Array:
        """The pieces' rows in the order of the ends."""
        return np.take(np.concatenate(parts, axis), self.places, axis)

    def by_piece(self, *arrays: Array) -> list[tuple[Any, ...]]:
        return [tuple(array[rows] for array in arrays) for rows in self.rows]

    def cut(self, coupling: Coupling, layout: Layout, typical: float, memory: int) -> Cut | None:
        """Only the coupling's kind matters."""
        if not self.graph.n_edges:
            return None
        split = coupling.edge_split(self.graph, layout, typical)
        copy = None if split is None else Copy(split, memory)
        return Cut(self, layout.size, copy)


class Cut:
    """The flows along a seam, in ``width`` columns.

    A coupling by norms has a ``copy`` of the differences along these edges, which also lives here.
    """

    def __init__(self, seam: Seam, width: int, copy: Copy | None = None) -> None:
        graph = seam.graph
        self.seam, self.graph, self.copy = seam, graph, copy
        self.ends, self.pieces = seam.places[graph.edges], seam.owner[graph.edges].astype(np.int64)
        rows, signs = np.repeat(np.arange(graph.n_edges), 2), np.tile([1.0, -1.0], graph.n_edges)
        self.incidence = sparse.csr_array((signs, (rows, graph.edges.ravel())))
        # The pieces wait during each step, so its arrays are made once.
        self.flow, self.residual, self.direction, self.image = np.zeros((4, graph.n_edges, width))
        self.stacked = np.empty((len(graph), width))
        self.shares = np.split(self.stacked, np.cumsum([len(own) for own in seam.rows])[:-1])
        self.model: CutModel | None = None
        self.is_prepared = False

    def begin(self, z: Array, rho: Array) -> None:
        self.z = z
        if self.copy is not None:
            self.copy.set_rho(self.copy.split.first_rho(rho / 2))  # an end has other edges too
            self.copy.place(self.incidence @ z, None)

    def advance(self, *step: object) -> None:
        """Take the accelerated step that the last iteration chose, if any, and then the prox."""
        self.step_square = 0.0
        if self.copy is not None:
            self.step_square = self.copy.history.advance(*step) if step else 0.0  # type: ignore[arg-type]
            self.copy.p = alone(self.copy.split.prox(self.copy.unscaled(self.copy.u)))

    def propose_rho(self) -> None:
        self.rhos: list[Array] = []
        if self.copy is not None:
            self.rhos = _rho.suggested([self.copy.split], [self.copy.movement()], False)[0]

    def adopt_rho(self) -> None:
        if self.copy is not None and self.rhos:
            self.copy.change_rho(self.rhos[0])
        self.is_prepared = False

    def prepare(self, parts: Sequence[Likeness]) -> None:
        weights = self.graph.weights[:, None] * np.ones(self.flow.shape[1])
        if self.copy is not None:
            weights = np.outer(self.copy.split.rho, self.copy.split.scale)
        self.roots = np.sqrt(weights)
        self.model = self.model or CutModel(self.ends, self.pieces, parts)
        self.model.prepare(self.roots, parts)
        self.is_prepared = True

    def solve(
        self, z: Sequence[Array], respond: Respond, accuracy: float, reduction: float
    ) -> Array | None:
        """Correct the flows, given each piece's ``z`` at its ends under the old ones.

        The error falls below ``accuracy``, and to ``reduction`` of what it was. The step lengths
        of the last push are returned, for the pieces to take.
        """
        roots, residual, direction, image = self.roots, self.residual, self.direction, self.image
        assert self.model is not None
        stacked = np.concatenate(z, out=self.stacked)
        size = _flows.first_residual(residual, self.flow, roots, stacked, self.ends)
        if self.copy is not None:  # the differences are drawn to 2 p - v
            self.z = stacked[self.seam.places]
            residual -= roots * (2 * self.copy.p - self.copy.unscaled(self.copy.u))
        error = float(np.linalg.norm(residual))
        enough = max(min(accuracy, reduction * error), ROUNDING * np.sqrt(size))
        steps, product = None, np.zeros(residual.shape[1])
        for _ in range(MOST_STEPS):
            if not error > enough:
                return steps
            # Polak and Ribiere's form bears with pieces that solve their systems inexactly.
            with_image, with_residual = self.model.apply(residual, image)
            kept = product if steps is None else _ratio(-steps * with_image, product)
            product = with_residual
            stacked.fill(0.0)
            _flows.turn(direction, image, kept, roots, stacked, self.ends)
            np.concatenate(respond(self.shares, steps), out=stacked)
            steps = _ratio(*_flows.set_image(image, direction, residual, roots, stacked, self.ends))
            _flows.take_steps(self.flow, residual, steps, direction, image, roots)
            if self.copy is not None:
                self.z -= steps * stacked[self.seam.places]
            error = float(np.linalg.norm(residual))
        warn(f"the flows between pieces were not found in {MOST_STEPS} steps", RuntimeWarning)
        return steps

    def record(self, slot: int, filled: int, relaxation: float) -> Array | float:
        """This part of what `ColumnBlock.consensus` returns."""
        if self.copy is None:
            return 0.0
        if not filled:
            self.copy.history.unit = 2.0 ** int(np.frexp(self.copy.magnitude())[1])
        return np.append(self.step_square, self.copy.record(self.z, slot, filled, relaxation))

    def dual_residual(self) -> Array:
        assert self.copy is not None
        residual = np.zeros(self.z.shape)
        self.copy.add_residual(residual)
        return residual

    def merge(self, first: Array, sums: Array) -> Array:
        """Join the pieces' clusters across the cut, and vote as `merge_clusters` does."""
        assert self.copy is not None
        entries = np.arange(first.size).reshape(first.shape)
        is_joined, (heads, tails) = self.copy.p == 0, entries[self.graph.edges.T]
        pairs = (
            np.r_[entries.ravel(), heads[is_joined]],
            np.r_[np.take_along_axis(entries, first, 0).ravel(), tails[is_joined]],
        )
        links = sparse.coo_array((np.ones(len(pairs[0]), bool), pairs), (first.size,) * 2)
        cluster = connected_components(links, directed=False)[1]
        total, members, zeros = (np.bincount(cluster, part.ravel()) for part in sums)
        return np.where(2 * zeros >= members, 0.0, total / members)[cluster].reshape(first.shape)

    def evaluate(self, latest: Array) -> Array:
        """These edges' terms of the objective at the ends' candidate, and of the Lagrangian."""
        if self.copy is None:
            roots = self.roots
            # z is optimal for the flows, so these are its multipliers, however inexact they are.
            flows = np.divide(self.flow, roots, out=np.zeros_like(roots), where=roots > 0)
            upper = np.square(roots * (self.incidence @ latest)).sum() / 2
            return np.array([upper, np.vdot(flows, flows / 2 + self.residual)])
        split = self.copy.split
        lower = alone(split.value(self.copy.p)) + self.copy.dual_product()
        return np.array([alone(split.value(self.incidence @ latest)), lower])


def _ratio(top: Array, bottom: Array) -> Array:
    return np.divide(top, bottom, out=np.zeros_like(top), where=bottom > 0)
