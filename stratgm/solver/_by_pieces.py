"""The iteration with the graph in pieces, each of which keeps its vertices through both steps.

Blocks of columns make the whole state travel between the two steps, and can be no more than the
links. Here only the rows on the cuts travel, so a large graph can use any number of workers. This
file is the coordinator: it answers the calls of the ADMM loop by rounds of calls to the pieces.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from stratgm._typing import Array
from stratgm.distributed._backend import Args, Parcel, Workers, WorkersLost
from stratgm.graphs import Graph
from stratgm.graphs._partition import partition
from stratgm.penalties._couplings import Coupling, Fused, Group, Separate
from stratgm.solver import _rho
from stratgm.solver._cut import Cut, Seam
from stratgm.solver._piece import Piece
from stratgm.solver._rounds import Rounds

if TYPE_CHECKING:
    from stratgm.solver._problem import Problem

# Each solve for the flows removes at least nine tenths of the error that the old ones have. The
# first has no old ones, and after a resumption it must not undo the progress of the saved state.
REDUCTION, FIRST_REDUCTION, RESUMED_REDUCTION = 0.1, 1e-2, 1e-10
NEWTON_STEPS = 60


def for_pieces(coupling: Coupling) -> Coupling:
    """The chain's exact prox needs the whole chain."""
    return replace(coupling, may_be_exact=False) if isinstance(coupling, Fused) else coupling


class Pieces:
    """A problem's graph, cut into at most ``count`` pieces."""

    def __init__(self, problem: Problem, count: int) -> None:
        self.memory, self.coupling = problem.memory, for_pieces(problem.coupling)
        self.problem = replace(problem, coupling=self.coupling)
        is_apart = isinstance(self.coupling, Separate)
        self.graph = Graph(len(problem.weights)) if is_apart else self.coupling.graph
        self.cutting = partition(self.graph, count, problem.vertex_work())
        self.seam = Seam(self.cutting, self.graph)

    def __len__(self) -> int:
        return len(self.cutting)

    def piece(self, number: int) -> Piece:
        problem, own = self.problem, self.cutting.vertices(number)
        terms, is_range = problem.link_terms, own[-1] - own[0] + 1 == len(own)
        vertices: Any = slice(int(own[0]), int(own[-1]) + 1) if is_range else own
        loss = problem.loss.take(vertices)  # see `takes_any_vertices`
        if terms.thresholds.ndim == 2:
            terms = replace(terms, thresholds=terms.thresholds[own])
        coupling = replace(self.coupling, graph=self.cutting.subgraph(self.graph, number))
        part = replace(
            problem, loss=loss, weights=problem.weights[own], link_terms=terms, coupling=coupling
        )
        return Piece(part, self.memory, self.seam.within[self.seam.rows[number]])

    def cut(self) -> Cut | None:
        layout, terms = self.problem.loss.layout, self.problem.link_terms
        return self.seam.cut(self.coupling, layout, terms.typical_metric, self.memory)

    @cached_property
    def edges(self) -> list[Array]:
        """The numbers in the whole graph of each piece's edges, and last of the cut's."""
        graph = self.problem.coupling.graph
        keys = graph.edges @ [len(graph), 1]
        order = np.argsort(keys)
        pairs = [
            self.cutting.vertices(number)[self.cutting.subgraph(graph, number).edges]
            for number in range(len(self))
        ]
        pairs.append(self.seam.ends[self.seam.graph.edges])
        return [order[np.searchsorted(keys, own @ [len(graph), 1], sorter=order)] for own in pairs]

    def _index(self, number: int, parcel: Parcel) -> list[list[Array]]:
        """The rows of each matrix and vector. In a state the last of each may be by edge."""
        own = self.cutting.vertices(number)
        index = [[own] * len(arrays) for arrays in (parcel.matrices, parcel.vectors)]
        if self.problem.coupling.splits_edges and parcel.vectors:
            index[0][-1] = index[1][-1] = self.edges[number]
        return index

    def select(self, number: int, parcel: Parcel) -> Parcel:
        """One piece's rows."""
        pairs = zip((parcel.matrices, parcel.vectors), self._index(number, parcel), strict=True)
        return Parcel(*(tuple(map(np.ndarray.__getitem__, arrays, rows)) for arrays, rows in pairs))

    def join(self, parcels: list[Parcel], cut: Parcel | None = None) -> Parcel:
        """The reverse of `select`. A state needs the ``cut``'s as well."""
        sizes = len(self.problem.weights), self.problem.coupling.graph.n_edges
        by_edge = self.problem.coupling.splits_edges and bool(parcels[0].vectors)
        joined = [
            [
                np.empty((sizes[by_edge and i == len(own)], *a.shape[1:]))
                for i, a in enumerate(own, 1)
            ]
            for own in (parcels[0].matrices, parcels[0].vectors)
        ]
        for number, parcel in enumerate(parcels):
            kinds = (parcel.matrices, parcel.vectors), self._index(number, parcel)
            for wholes, parts, index in zip(joined, *kinds, strict=True):
                for whole, part, rows in zip(wholes, parts, index, strict=True):
                    whole[rows] = part
        if by_edge and cut is not None:
            joined[0][-1][self.edges[-1]], joined[1][-1][self.edges[-1]] = (
                *cut.matrices,
                *cut.vectors,
            )
        return Parcel(*map(tuple, joined))


class ByPieces(Rounds, Workers):
    """The iteration needs only the plan's ``seam``, ``coupling`` and ``cut``."""

    cut: Cut | None = None
    snapshot: tuple[Pieces, Parcel | None] | None = None

    @property
    def plan(self) -> Pieces:
        return self.carrier.plan

    def exchange(
        self, send: str, apply: str, receive: str, *args: Any, send_args: Args = ()
    ) -> Array:
        if apply == "start":
            return self._begin(*args)
        if apply == "evaluate":
            return self._evaluate()
        self.waiting.append(("exchange", (send, apply, receive, args, send_args)))
        if self.cut:
            self.cut.advance(*send_args)
        return np.zeros(1)

    def columns(self, method: str, *args: Any) -> Array:
        if method == "consensus":
            return self._consensus(*args)
        if method == "review_rho":
            return self._review_rho()
        if method == "evaluate":
            return self.terms  # found in the same round as the vertex step's
        self.waiting.append(("on_columns", (method, *args)))
        return np.zeros(1)

    def _begin(self, share: float) -> Array:
        sizes, z, rho = zip(*self.round("begin", share), strict=True)
        self.cut, self.reduction, self.is_anchored = self.plan.cut(), FIRST_REDUCTION, False
        self.norms: Array | float = 0.0
        if self.cut:
            self.cut.begin(self.plan.seam.by_end(z), self.plan.seam.by_end(rho))
        return np.sum(sizes, axis=0)

    def _review_rho(self) -> Array:
        """Any change costs all pieces their acceleration, so they change together or not at all."""
        weighted, movement = np.sum(self.round("propose_rho"), axis=0)
        change = weighted / movement if movement and self.is_anchored else 0.0
        self.is_anchored = True
        if self.cut:
            self.cut.propose_rho()
        if change <= _rho.WORTH_A_RESTART:
            return np.array([0.0, 1.0])
        self.waiting.append(("adopt_rho", ()))
        if self.cut:
            self.cut.adopt_rho()
        return np.array([change, 1.0])

    def _consensus(self, accuracy: float, *position: Any) -> Array:
        if isinstance(self.plan.coupling, Group):
            self._solve_group()
        elif self.cut:
            self.inner = 0.0 if self.reduction == RESUMED_REDUCTION else accuracy
            self.solve_flows(self.cut, accuracy, self.inner, self.reduction)
            self.reduction = REDUCTION
        else:
            share = accuracy / np.sqrt(len(self.plan))
            return np.sum(self.round("on_columns", "consensus", share, *position), axis=0)
        numbers = np.sum(self.round("on_columns", "record", *position), axis=0)
        return numbers + (self.cut.record(*position) if self.cut else 0.0)

    def _solve_group(self) -> None:
        """`solve_group`, with each sum over the vertices as one round."""
        squares, stiffest, weights = zip(*self.round("open_group"), strict=True)
        self.group = weights[0]
        least = np.maximum(np.sqrt(np.sum(squares, axis=0)) - self.group, 0) / np.max(stiffest, 0)
        is_open = (least > 0) & (self.group > 0)
        norms = np.where(is_open, np.maximum(self.norms, least), least)
        for _ in range(NEWTON_STEPS if is_open.any() else 0):
            value, slope = np.sum(self.round("group_sums", norms), axis=0)
            change = is_open * value * (np.sqrt(value) - 1) / np.where(is_open, slope, 1.0)
            norms = np.maximum(norms + change, least)
            if (np.abs(change) <= 1e-8 * norms).all():
                break
        self.norms = norms
        self.waiting.append(("close_group", (norms,)))

    def _evaluate(self) -> Array:
        cut, given = self.cut, [(None, None)] * len(self.plan)
        if cut and cut.copy:
            firsts, sums = zip(*self.round("clusters"), strict=True)
            first = self.plan.seam.by_end(
                [rows[own] for rows, own in zip(self.plan.seam.rows, firsts, strict=True)]
            )
            given = self.plan.seam.by_piece(
                cut.dual_residual(), cut.merge(first, self.plan.seam.by_end(sums, 1))
            )
        numbers, terms, rest = zip(*self.round("evaluate", own=given), strict=True)
        self.terms = np.sum(terms, axis=0)
        if isinstance(self.plan.coupling, Group):
            self.terms += np.sqrt(np.sum(rest, axis=0)) @ self.group
        elif cut:
            self.terms += cut.evaluate(self.plan.seam.by_end(rest))
            # Even from the optimum, the pieces first drift apart and are pushed back. The errors
            # of that show in no residual, and in the first iteration they have no bound.
            self.terms[1] -= self.inner**2 / 2
        return np.sum(numbers, axis=0)

    # Whole arrays, which come here only for results, checkpoints and recovery

    def _uncounted(self, method: str, *args: Any, own: list[Args] | None = None) -> list[Any]:
        before = self.bytes_moved
        replies = self.round(method, *args, own=own)
        self.bytes_moved = before
        return replies

    def _cut_state(self) -> Parcel | None:
        copy = self.cut.copy if self.cut else None
        return None if copy is None else Parcel((copy.unscaled(copy.u),), (copy.split.rho,))

    def ask(self, send: str, apply: str) -> Parcel:
        return self.plan.join(self._uncounted("ask", send, apply))

    def collect(self, method: str) -> Parcel:
        return self.plan.join(self._uncounted("on_columns", method), self._cut_state())

    def distribute(self, method: str, parcel: Parcel) -> None:
        plan = self.plan
        if method == "resume" and not plan.problem.fits(parcel):
            return  # a chain that was solved exactly; the fit goes on from its parameter
        parcel = parcel.columns(
            slice(0, plan.problem.loss.layout.size)
        )  # reads it, if it is a file
        own: list[Args] = [(method, plan.select(number, parcel)) for number in range(len(plan))]
        self._uncounted("take", own=own)
        if method == "resume":
            edges = plan.edges[-1] if self._cut_state() else slice(0)
            self._resume_cut(Parcel((parcel.matrices[-1][edges],), (parcel.vectors[-1][edges],)))

    def _resume_cut(self, state: Parcel | None) -> None:
        self.reduction = RESUMED_REDUCTION
        if state and self.cut and (copy := self.cut.copy):
            copy.set_rho(state.vectors[0])
            copy.u[:] = copy.scaled(state.matrices[0])

    def protect(self) -> None:
        if self.carrier.keep([("on_columns", ("state",))]):
            self.snapshot = self.plan, self._cut_state()

    def recover(self, error: WorkersLost) -> None:
        self.waiting = []
        self.carrier.recover(error)

    def rewind(self) -> bool:
        if self.snapshot is None or (parcels := self.carrier.kept()) is None:
            return False
        plan, cut = self.snapshot
        self.distribute("resume", plan.join(parcels, cut))
        return True
