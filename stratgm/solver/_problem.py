"""A checked problem, the methods that may suit it, and its division into blocks for ADMM."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from stratgm._checks import one_of
from stratgm._typing import Array
from stratgm.distributed._backend import Carrier, Parcel, Remote
from stratgm.losses._base import Loss, takes_any_vertices
from stratgm.penalties._base import Penalty
from stratgm.penalties._couplings import Coupling, Fused, Laplacian, Network, Separate
from stratgm.penalties._separable import LinkTerms, SeparablePenalty
from stratgm.solver._by_pieces import ByPieces, Pieces
from stratgm.solver._column_block import ColumnBlock
from stratgm.solver._vertex_block import VertexBlock

if TYPE_CHECKING:
    from stratgm.solver._options import SolveOptions
    from stratgm.solver._solution import Solution, Start

Method: TypeAlias = "Callable[[Problem, Start, SolveOptions], Solution | None]"
"""Solves a problem, or returns None to leave it to the next method."""

# The acceleration keeps 2 to 4 past iterations: as many as fit in this many copies of the
# parameter. It keeps up to 8 if they fit in this many numbers.
HISTORY_COPIES = 6
SMALL_HISTORY = 100_000
# Across an edge this much heavier than a vertex's loss, rounding in a piece's flows would show.
STIFFEST_CUT = 1e9
TOO_STIFF = "strength makes the edges rigid, at over a billion times a vertex's weight"


def loss_weights(counts: Array, weighting: str) -> Array:
    """The factor m_k on each vertex's average loss."""
    one_of("weighting", weighting, ("proportional", "count", "equal"))
    if not counts.any():
        raise ValueError("there are no samples at any vertex")
    if weighting == "equal":
        return (counts > 0).astype(float)
    return counts if weighting == "count" else counts * (len(counts) / counts.sum())


def history_length(n_vertices: int, rows: int, size: int) -> int:
    """For a state whose copies have so many ``rows`` in all, each of this ``size``."""
    usual = np.clip(HISTORY_COPIES * n_vertices // rows, 2, 4)
    return int(np.clip(SMALL_HISTORY // (rows * size), usual, 8))


def sort_penalties(
    penalties: Iterable[Penalty | SeparablePenalty], loss: Loss
) -> tuple[list[Penalty], LinkTerms]:
    """The penalties for the vertex step, and the sum of those for the consensus step."""
    by_row, by_link = [], []
    for penalty in penalties:
        if isinstance(penalty, SeparablePenalty) and penalty._splits_by_link(loss.layout):
            by_link.append(penalty)
        elif isinstance(penalty, Penalty):
            by_row.append(penalty)
        else:
            raise ValueError(f"penalties must be instances of Penalty, not {penalty!r}")
    return by_row, LinkTerms.of(loss.layout, by_link)


@dataclass
class Problem:
    loss: Loss
    weights: Array
    row_penalties: list[Penalty]
    link_terms: LinkTerms
    coupling: Coupling
    methods: tuple[Method, ...] = ()  # tried in turn before ADMM

    @property
    def is_unpenalized(self) -> bool:
        """Whether the losses are all that there is."""
        terms = self.link_terms
        penalized = self.row_penalties or terms.sparse or terms.ridge.any() or terms.linear.any()
        return type(self.coupling) is Separate and not penalized

    @cached_property
    def copy_rows(self) -> list[int]:
        """The number of rows of each copy of the parameter or of its differences."""
        n_vertices = len(self.weights)
        own = self.coupling.split_rows(self.link_terms)
        return [n_vertices] * (1 + len(self.row_penalties)) + own

    @property
    def memory(self) -> int:
        """How many past iterations the acceleration keeps."""
        return history_length(len(self.weights), sum(self.copy_rows), self.loss.layout.size)

    def fits(self, state: Parcel) -> bool:
        """Whether a state of the iteration has this problem's shapes."""
        size = self.loss.layout.size
        shapes = [(rows, size) for rows in (len(self.weights), *self.copy_rows)]
        return [matrix.shape for matrix in state.matrices] == shapes

    def remote_data(self) -> list[Remote]:
        return [value for value in vars(self.loss).values() if isinstance(value, Remote)]

    def vertex_work(self) -> Array:
        return np.asarray(self.loss.work(), dtype=float)

    def link_sizes(self) -> Array:
        return self.loss.layout.sizes

    def vertex_block(self, vertices: slice) -> VertexBlock:
        return VertexBlock(self.loss.take(vertices), self.weights[vertices], self.row_penalties)

    def column_block(self, links: slice) -> ColumnBlock:
        layout = self.loss.layout
        terms = self.link_terms.take(links, layout._columns(links))
        n_vertex_terms = 1 + len(self.row_penalties)
        block = ColumnBlock(layout._take(links), terms, self.coupling, n_vertex_terms, self.memory)
        block.sends_residual = hasattr(self.loss, "inverse_energy")
        return block

    def obstacle_to_pieces(self) -> str | None:
        coupling = self.coupling
        if not isinstance(coupling, Laplacian | Fused | Network | Separate):
            return "its coupling does not act along the edges alone"
        if not takes_any_vertices(self.loss):
            return f"{type(self.loss).__name__} can only be cut into ranges of vertices"
        heaviest = coupling.graph.weights.max() if isinstance(coupling, Laplacian) else 0.0
        return TOO_STIFF if heaviest > STIFFEST_CUT * self.weights.mean() else None

    def pieces(self, count: int) -> Pieces:
        """The last is kept, since choosing between pieces and columns cuts the graph too."""
        if self.__dict__.get("_cut", (0,))[0] != count:
            self._cut = count, Pieces(self, count)
        return self._cut[1]

    def coordinate(self, carrier: Carrier) -> ByPieces:
        return ByPieces(carrier)
