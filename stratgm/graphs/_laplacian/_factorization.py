"""Exact solves by a sparse factorisation, which is analysed once for all values.

The order of elimination and the places of the factor's entries depend only on the edges. New
weights or shifts therefore cost only the arithmetic.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, dijkstra
from scipy.sparse.linalg import spilu

from stratgm.graphs._laplacian._matrix import Pattern
from stratgm.kernels._sparse_factor import eliminate, postorder, substitute, trace_fill

# How many entries of a dense matrix product cost as much as one entry of the sparse factor.
_DENSE_SPEEDUP = 12
_UNORDERED = 16  # vertices, whose fill costs less than ordering them would


class Factorization:
    """The order of elimination, and where the factor has entries.

    The analysis stops, with `within_limit` False, if there are more than `max_entries` of them.
    The last `n_hubs` vertices are eliminated at the end, whatever their degrees.
    """

    def __init__(self, pattern: Pattern, max_entries: int = 2**62, n_hubs: int = 0) -> None:
        size = pattern.size
        order = _minimum_degree_order(pattern, n_hubs)
        graph = _lower_triangle(size, *_ends(pattern, order))
        counts, scratch = np.zeros(size, np.int64), np.full((2, size), -1)
        self.n_entries = trace_fill(*graph, counts, np.empty(0, np.uint32), scratch, max_entries)
        self.within_limit = self.n_entries <= max_entries
        self.n_operations = float(np.square(counts, dtype=float).sum())
        if not self.within_limit:
            return

        # Finishing one subtree before the next changes no entry, and keeps the work in cache.
        position = np.empty(size, np.int64)
        postorder(scratch[0], np.ones(size + 1, np.int64), position)
        sequence = np.argsort(position)
        self.order, counts = order[sequence].astype(np.uint32), counts[sequence]
        early, late = _ends(pattern, self.order)
        graph = _lower_triangle(size, early, late)
        self.indptr = np.concatenate([[0], np.cumsum(counts)])
        rows = np.empty(self.n_entries, np.uint32)
        scratch.fill(-1)
        trace_fill(*graph, self.indptr[:-1].copy(), rows, scratch, max_entries)
        keys = np.repeat(np.arange(size) * size, counts)
        keys += rows
        self.edge_entries = np.searchsorted(keys, early * size + late)
        del keys
        self.vertices = self.order[rows]

    def factor(self, edge_weights: np.ndarray, shifts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The entries of the triangular factor, and the pivots."""
        size = len(shifts)
        values, pivots = np.zeros(self.n_entries), np.empty(size)
        values[self.edge_entries] = edge_weights
        work = np.empty(size), np.full((3, size), -1)
        eliminate(self.order, self.indptr, self.vertices, values, shifts[self.order], pivots, *work)
        return values, pivots

    def inverse(
        self, edge_weights: np.ndarray, shifts: np.ndarray, n_columns: int
    ) -> Callable[[np.ndarray], np.ndarray]:
        """The function from B (K, c) to the solution, tuned for about `n_columns` columns."""
        values, pivots = self.factor(edge_weights, shifts)

        def solve(b: np.ndarray) -> np.ndarray:
            x = b.copy()
            row = np.empty(x.shape[1])
            substitute(self.order, self.indptr, self.vertices, values, pivots, x, row)
            return x

        # The inverse has no negative entry, so it is as accurate as the factor. Forming it costs
        # a solve with K columns, which a few solves must repay.
        size = len(shifts)
        if size**2 <= _DENSE_SPEEDUP * (self.n_entries + size) and size <= max(64, 4 * n_columns):
            return solve(np.eye(size)).__matmul__
        return solve


def is_quickly_ordered(pattern: Pattern) -> bool:
    """Ordering a graph with no small separators takes quadratic time, so this is asked first."""
    return pattern.size <= 3000 or _separator_size(pattern) ** 2 <= 30 * pattern.size


def _separator_size(pattern: Pattern) -> int:
    """A quick guess at the size of the dense block in which elimination ends.

    It is the widest level of a breadth-first search from an outlying vertex, leaving out hubs.
    """
    structure, hubs = _without_hubs(pattern)
    if structure.nnz == 0:
        return int(hubs.sum())
    n_components, components = connected_components(structure, connection="strong")
    depth = np.zeros(len(components), np.int64)
    for _ in range(2):
        by_depth = np.lexsort((-depth, components))
        deepest = by_depth[np.searchsorted(components[by_depth], np.arange(n_components))]
        depth = dijkstra(structure, indices=deepest, min_only=True).astype(np.int64)
    widest = np.unique(components * np.int64(pattern.size) + depth, return_counts=True)[1].max()
    # However wide a tree is, it has no fill; each independent cycle adds one vertex at most.
    n_cycles = structure.nnz // 2 - len(components) + n_components
    return int(min(widest, n_cycles + 1) + hubs.sum())


def _ends(pattern: Pattern, order: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The earlier and the later position in `order` of each edge's two vertices."""
    first, second = np.argsort(order)[pattern.edges.T]
    return np.minimum(first, second), np.maximum(first, second)


def _lower_triangle(
    size: int, early: np.ndarray, late: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    lower = sparse.csr_array((np.ones(len(late), bool), (late, early)), shape=(size, size))
    return lower.indptr.astype(np.int64), lower.indices.astype(np.int64)


def _without_hubs(pattern: Pattern, n_hubs: int = 0) -> tuple[sparse.csr_array, np.ndarray]:
    """The graph without its vertices of very high degree, and the mask of those."""
    structure = pattern.structure()
    hubs = np.diff(structure.indptr) > 10 * np.sqrt(pattern.size)
    hubs[pattern.size - n_hubs :] = True
    return (structure[~hubs][:, ~hubs] if hubs.any() else structure), hubs


def _minimum_degree_order(pattern: Pattern, n_hubs: int) -> np.ndarray:
    """The vertices in an order that keeps the factor sparse, with hubs last."""
    if pattern.is_complete or pattern.size <= _UNORDERED:
        return np.arange(pattern.size)
    structure, hubs = _without_hubs(pattern, n_hubs)
    others = np.flatnonzero(~hubs)
    if structure.nnz:
        # SciPy offers SuperLU's ordering only with a factorisation, so ask for one that drops
        # every entry off the diagonal.
        dominant = structure + 1e6 * pattern.size * sparse.eye_array(len(others))
        position = spilu(
            dominant.T.tocsc(),
            drop_tol=0.5,
            fill_factor=1,
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0.0,
            relax=1,
            panel_size=1,
            options={"SymmetricMode": True},
        ).perm_c
        others = others[np.argsort(position)]
    return np.concatenate([others, np.flatnonzero(hubs)])
