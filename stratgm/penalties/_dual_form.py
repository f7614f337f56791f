"""All penalties and the coupling of a problem as norms of one sparse linear map.

With y the parameters of all vertices end to end and ``x = A y``, the terms are, in order of rows,

    sum of max|x_b|  +  sum of |x_b|  +  |x_smooth|^2 / 2,   and x_held = 0,

where b runs over runs of rows. So a dual point is a vector u with each run in a unit ball, of the
1-norm or the Euclidean norm, and the other rows free; ``A'u`` is its force on the parameters.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from stratgm._typing import Array
from stratgm.kernels._edges import merge_clusters
from stratgm.kernels._links import shrink_euclidean, shrink_maximum
from stratgm.losses._layout import Layout
from stratgm.penalties._couplings import Coupling, Fused, Group, Laplacian, Network
from stratgm.penalties._separable import LinkTerms

MAXIMUM, EUCLIDEAN, SMOOTH, HELD = range(4)
ONE = np.ones(1)


class _Rows(NamedTuple):
    """Rows of A, each a factor times an entry of the stack of parameters and edge differences."""

    kind: int
    entries: Array
    factors: Array
    sizes: Array  # of the runs


class DualForm:
    """``units`` has the factor from theta to y for each link.

    Attributes
    ----------
    A : sparse array
    sizes, starts
        Of the runs. A smooth or held row is a run of its own.
    rows, runs : list of 4 slices
        Those of each kind.
    n_wide : int
        How many of the last Euclidean runs span all links, as the network coupling's do.
    """

    def __init__(self, layout: Layout, terms: LinkTerms, coupling: Coupling, units: Array) -> None:
        graph, size = coupling.graph, layout.size
        self.shape = len(graph), size
        self.n_wide = np.count_nonzero(graph.weights) if isinstance(coupling, Network) else 0
        self.edges = graph.edges if coupling.splits_edges else graph.edges[:0]
        parts = sorted(_parts(layout, terms, coupling), key=lambda part: part.kind)
        _, entries, factors, sizes = zip(*parts, strict=True)
        self.entries, self.sizes = np.concatenate(entries), np.concatenate(sizes)
        self.starts = np.r_[0, np.cumsum(self.sizes)]
        kinds = np.repeat([part.kind for part in parts], list(map(len, sizes)))
        bounds = np.searchsorted(kinds, range(5))
        self.runs = [slice(*bounds[kind : kind + 2]) for kind in range(4)]
        self.rows = [slice(self.starts[runs.start], self.starts[runs.stop]) for runs in self.runs]

        row, column = np.divmod(self.entries, size)
        scaled = np.concatenate(factors) / layout._per_column(units)[column]
        heads, tails = np.vstack([np.tile(np.arange(len(graph))[:, None], 2), graph.edges])[row].T
        each, is_edge = np.arange(len(row)), heads != tails
        places = (
            np.r_[each, each[is_edge]],
            np.r_[heads * size + column, (tails * size + column)[is_edge]],
        )
        values = np.r_[scaled, -scaled[is_edge]]
        self.A = sparse.csr_array((values, places), (len(row), len(graph) * size))
        self.transpose = self.A.T

    def spread(self, per_run: Array) -> Array:
        return np.repeat(per_run, self.sizes)

    def starts_of(self, kind: int) -> Array:
        """Where the runs of one kind start among its rows, and then the number of those."""
        runs = self.runs[kind]
        return self.starts[runs.start : runs.stop + 1] - self.starts[runs.start]

    def norms(self, x: Array) -> float:
        """The sum of the norms of the runs."""
        largest = np.maximum.reduceat(np.abs(x[self.rows[MAXIMUM]]), self.starts_of(MAXIMUM)[:-1])
        squares = np.add.reduceat(x[self.rows[EUCLIDEAN]] ** 2, self.starts_of(EUCLIDEAN)[:-1])
        return float(largest.sum() + np.sqrt(squares).sum())

    def square(self, x: Array) -> float:
        """The smooth term at x, which is also its conjugate at a dual point."""
        smooth = x[self.rows[SMOOTH]]
        return float(smooth @ smooth) / 2

    def shrink(self, x: Array, steps: Array) -> Array:
        """The prox of `norms` with a step for each run; zero in the smooth and held rows."""
        result = np.zeros_like(x)
        if (part := x[None, self.rows[MAXIMUM]]).size:
            runs = steps[self.runs[MAXIMUM]], self.starts_of(MAXIMUM)
            result[self.rows[MAXIMUM]] = shrink_maximum(part, ONE, *runs, np.ones(part.size))
        if (part := x[None, self.rows[EUCLIDEAN]]).size:
            runs = steps[self.runs[EUCLIDEAN]], self.starts_of(EUCLIDEAN)
            result[self.rows[EUCLIDEAN]] = shrink_euclidean(part, ONE, *runs)
        return result

    def project(self, u: Array) -> Array:
        return u - self.shrink(u, np.ones(len(self.sizes)))

    def snapped(self, y: Array, x: Array) -> Array:
        """y with the exact zeros and exactly shared entries that a result of `shrink` has."""
        count, size = self.shape
        vanishes = x == 0
        vanishes[self.rows[SMOOTH]] = False
        marks = np.zeros((count + len(self.edges), size), bool)
        marks.ravel()[self.entries[vanishes]] = True
        y = np.where(marks[:count], 0.0, y.reshape(self.shape))
        if len(self.edges):
            merge_clusters(y, self.edges, marks[count:])
            y.ravel()[self.entries[self.rows[HELD]]] = 0.0
        return y


def _parts(layout: Layout, terms: LinkTerms, coupling: Coupling) -> list[_Rows]:
    count, size, weights = len(coupling.graph), layout.size, coupling.graph.weights
    thresholds = np.broadcast_to(terms.thresholds, (count, len(layout.sizes)))
    is_held = np.isinf(thresholds)
    held = np.flatnonzero(np.repeat(is_held, layout.sizes, axis=1))
    parts = [
        _link_norms(layout, np.where(is_held, 0.0, thresholds), 0),
        _Rows(HELD, held, np.ones(len(held)), np.ones(len(held), int)),
    ]
    if isinstance(coupling, Fused):
        by_edge = np.outer(weights, layout._penalized(coupling.diagonal))
        parts.append(_link_norms(layout, by_edge, count))
    elif isinstance(coupling, Group):
        factors = coupling.strength * layout._penalized(diagonal=False)
        links = np.flatnonzero(factors)
        entries = (layout._columns_of(links)[:, None] + size * np.arange(count)).ravel()
        sizes = count * layout.sizes[links]
        parts.append(_Rows(EUCLIDEAN, entries, np.repeat(factors[links], sizes), sizes))
    elif isinstance(coupling, Laplacian | Network):
        edges = np.flatnonzero(weights)
        entries = (size * (count + edges[:, None]) + np.arange(size)).ravel()
        factors = np.repeat(weights[edges], size)
        if isinstance(coupling, Network):
            parts.append(_Rows(EUCLIDEAN, entries, factors, np.full(len(edges), size)))
        else:
            parts.append(_Rows(SMOOTH, entries, np.sqrt(factors), np.ones(len(entries), int)))
    return parts


def _link_norms(layout: Layout, factors: Array, first_row: int) -> _Rows:
    """The link norms of some rows of the stack, with ``factors`` by row and link."""
    by_entry = (np.repeat(factors, layout.sizes, axis=1) * layout.entry_weights).ravel()
    entries = np.flatnonzero(by_entry)
    sizes = layout.sizes[np.nonzero(factors)[1]] if layout.norm != 1 else np.ones(len(entries), int)
    kind = EUCLIDEAN if layout.norm == 2 else MAXIMUM
    return _Rows(kind, entries + first_row * layout.size, by_entry[entries], sizes)
