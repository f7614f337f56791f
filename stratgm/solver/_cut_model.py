"""The preconditioner of the flows between pieces: a small network that gives way as they do.

Each piece is modelled by its ends, the edges among them, and one hub that stands for all its other
vertices. The hub has the piece's whole stiffness, so moving a piece as one is exact, which a stiff
graph needs. With the cut edges this is a Laplacian system, and Woodbury's formula turns its inverse
into that of the Schur complement. Where its factor would not be sparse, as for the cuts of an
expander, each cut edge gets its own two ends instead, and only a system of the hubs is left.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from stratgm._typing import Array
from stratgm.graphs._laplacian._factorization import Factorization, is_quickly_ordered
from stratgm.graphs._laplacian._matrix import Pattern
from stratgm.kernels import _flows

# A half plane resists a wave along its rim as the rim's edges would, were they this much heavier.
RIM_FACTOR = 1.25
MOST_FILL = 32  # entries of the factor for each end


class Likeness(NamedTuple):
    """What the model has of one piece. The last axis of ``ties`` and ``total`` is the columns."""

    ties: Array  # of each end to the hub
    total: Array  # how hard it is to move all vertices
    rim: Array  # the edges among the ends, as pairs of their rows
    weights: Array  # of those edges, to be multiplied by each column's ``scale``
    scale: Array


class CutModel:
    """``ends`` and ``pieces`` have each cut edge's two rows among all ends and among the pieces."""

    def __init__(self, ends: Array, pieces: Array, parts: Sequence[Likeness]) -> None:
        self.ends, self.pieces = ends, pieces
        sizes = [len(part.ties) for part in parts]
        starts = np.cumsum([0, *sizes])
        self.rim = np.concatenate([own.rim + at for own, at in zip(parts, starts, strict=False)])
        self.n_ends, self.factorization = int(starts[-1]), None
        if is_quickly_ordered(Pattern(self.n_ends, np.r_[ends, self.rim])):
            spokes = np.c_[np.arange(self.n_ends), np.repeat(np.arange(len(parts)), sizes)]
            edges = np.r_[ends, self.rim, spokes + np.array([0, self.n_ends])]
            pattern = Pattern(self.n_ends + len(parts), edges)
            found = Factorization(pattern, MOST_FILL * pattern.size, n_hubs=len(parts))
            self.factorization = found if found.within_limit else None

    def prepare(self, roots: Array, parts: Sequence[Likeness]) -> None:
        """``roots`` are those of the cut edges' weights, by column."""
        ties = np.concatenate([part.ties for part in parts])
        totals, scale = np.array([part.total for part in parts]), parts[0].scale
        rim = RIM_FACTOR * np.concatenate([part.weights for part in parts], dtype=float)
        self.buckets = []
        alike = np.unique(np.vstack([scale, totals]), axis=1, return_inverse=True)[1].ravel()
        for number in range(alike.max() + 1):
            columns = np.flatnonzero(alike == number)
            j = columns[0]
            weights, own = roots[:, j] ** 2, ties[:, j].astype(float)
            if self.factorization is None:
                own += np.bincount(self.rim.ravel(), np.repeat(rim * scale[j] / 2, 2), self.n_ends)
                inverse = 1 / (1 + weights * (1 / own)[self.ends].sum(axis=1))
                solve, size = self._among_hubs(weights * inverse, totals[:, j]), len(parts)
            else:
                shifts = np.r_[np.zeros(self.n_ends), totals[:, j]]
                inverse, size = np.ones(len(weights)), len(shifts)
                weights = np.r_[weights, rim * scale[j], own]
                solve = self.factorization.inverse(weights, shifts, len(columns))
            net = np.empty((size, len(columns)))
            self.buckets.append((columns, inverse, inverse * roots[:, j], net, solve))

    def _among_hubs(self, weights: Array, totals: Array) -> Callable[[Array], Array]:
        count = len(totals)
        between = np.bincount(self.pieces @ [count, 1], weights, count**2).reshape(count, count)
        between = between + between.T
        return np.linalg.inv(np.diag(totals + between.sum(axis=1)) - between).__matmul__

    def apply(self, residual: Array, image: Array) -> Array:
        """Overwrite ``image`` with the result, and give the result's products with both arrays."""
        dots = np.zeros((2, residual.shape[1]))
        nodes = self.pieces if self.factorization is None else self.ends
        for columns, inverse, gains, net, solve in self.buckets:
            net.fill(0.0)
            _flows.add_net_flows(net, residual, columns, gains, nodes)
            _flows.correct(image, dots, residual, columns, inverse, gains, solve(net), nodes)
        return dots
