"""The log det and the inverse of a sparse positive definite matrix, without a dense factorisation.

Variables with few links, no two of them linked, are eliminated together by sparse products, level
after level. LAPACK takes the core that is left, one component at a time. A chain or a tree thus
costs n² for its whole inverse, and a dense matrix is all core. SuperLU would have to be trusted
with the fill in advance, and its solves are several times slower.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from stratgm._typing import Array
from stratgm.kernels._lapack import invert_in_place
from stratgm.kernels._packing import Packing

SMALL_CORE = 300
DENSE_CORE = 0.03  # the share of entries from which LAPACK is quicker
LEAST_PROGRESS = 0.02  # the share of the variables that a level must eliminate
FEWEST_VARIABLES = 800
PANEL = 512


def is_sparse(packing: Packing, X: Array) -> bool:
    """Whether packed matrices are worth taking as sparse ones."""
    if packing.is_complex or packing.n < FEWEST_VARIABLES:
        return False
    return bool(np.count_nonzero(X != 0) < DENSE_CORE / 2 * X.size and np.isfinite(X).all())


class SparseInverse:
    """``log_det`` is -inf if the matrix is not positive definite, and it then has no `rows`."""

    def __init__(self, matrix: sparse.csr_array, at_once: bool = False) -> None:
        """Finding all rows ``at_once`` is quicker, for the memory of two dense matrices."""
        self.log_det = -np.inf
        # Each level's variables, their pivots, and their multipliers of all variables.
        self._levels: list[tuple[Array, Array, sparse.csr_array]] = []
        self._cores: list[tuple[Array, Array]] = []  # variables, and their block of the inverse
        self.n = n = matrix.shape[0]
        left, total = np.arange(n), 0.0
        while len(left) > SMALL_CORE and matrix.nnz < DENSE_CORE * len(left) ** 2:
            pivots = matrix.diagonal()
            if not (pivots > 0).all():
                return
            goes = _unlinked(matrix)
            if goes.mean() < LEAST_PROGRESS:
                break
            border, pivots = matrix[goes][:, ~goes], pivots[goes]
            factors = sparse.csr_array(sparse.diags_array(1 / pivots) @ border)
            matrix = sparse.csr_array(matrix[~goes][:, ~goes] - border.T @ factors)
            gone, left = left[goes], left[~goes]
            entries = factors.data, left[factors.indices], factors.indptr
            self._levels.append((gone, pivots, sparse.csr_array(entries, shape=(len(gone), n))))
            total += np.log(pivots).sum()
        for members in _parts(matrix):
            block = (matrix if len(members) == len(left) else matrix[members][:, members]).toarray()
            total += invert_in_place(block)
            self._cores.append((left[members], block))
        self.log_det = float(total)
        if at_once and self._levels and np.isfinite(total):
            self._levels, self._cores = [], [(np.arange(n), self.rows(0, n).T)]

    def rows(self, first: int, stop: int) -> Array:
        """These rows of the inverse, shape (stop - first, n), not to be written to."""
        if not self._levels and len(self._cores) == 1:
            return self._cores[0][1][first:stop]
        # The columns of the identity stay sparse on their way to the core.
        pushed = sparse.eye_array(stop - first, self.n, k=first, format="csr")
        out, parts = np.zeros((self.n, stop - first)), []
        for gone, _, factors in self._levels:
            parts.append(pushed[:, gone])
            pushed = pushed - parts[-1] @ factors
        for members, inverse in self._cores:
            out[members] = (pushed[:, members] @ inverse).T
        for (gone, pivots, factors), part in zip(self._levels[::-1], parts[::-1], strict=True):
            values, entries = -factors @ out, part.tocoo()
            values[entries.col, entries.row] += entries.data / pivots[entries.col]
            out[gone] = values
        return out.T

    def pack(self, out: Array) -> None:
        """Write the whole inverse as `Packing` stores it; NaN if there is none."""
        if not np.isfinite(self.log_det):
            out[:] = np.nan
            return
        for first in range(0, self.n, PANEL):
            Packing(self.n).pack_rows(self.rows(first, min(first + PANEL, self.n))[:, first:], out)


def _unlinked(matrix: sparse.csr_array) -> Array:
    """The variables that have fewer links than each of their neighbours, with ties broken."""
    degrees = np.diff(matrix.indptr)
    rank = degrees + np.random.default_rng(0).random(len(degrees))
    is_least = rank == np.minimum.reduceat(rank[matrix.indices], matrix.indptr[:-1])
    return is_least & (degrees <= 2 * np.median(degrees))


def _parts(matrix: sparse.csr_array) -> list[Array]:
    """Sets of variables with no links between them. Small components share one."""
    n = matrix.shape[0]
    if n <= 2 * SMALL_CORE:
        return [np.arange(n)] if n else []
    component = connected_components(matrix, directed=False)[1]
    part = ((np.cumsum(np.bincount(component)) - 1) // SMALL_CORE)[component]
    return [np.flatnonzero(part == label) for label in np.unique(part)]
