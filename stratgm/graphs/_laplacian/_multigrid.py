"""An aggregation multigrid preconditioner, for large irregular graphs.

PyAMG groups the vertices. Merging each group gives again a Laplacian plus a positive diagonal,
whose entries are sums of positive terms, so that no level loses small shifts among large weights.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from stratgm.graphs._laplacian._factorization import Factorization
from stratgm.graphs._laplacian._matrix import Pattern, ShiftedLaplacian
from stratgm.kernels._sparse_iterative import relax_down, relax_up

_COARSEST = 400  # vertices; cheap to factorise even if all are joined
_STRONG = 0.25  # of the heaviest edge at either end
_GROUNDED = 0.5  # a vertex whose shift is this share of its diagonal needs only smoothing
_OVERCORRECTION = 1.25  # piecewise constant vectors overstate the energy of smooth ones


def multigrid_preconditioner(matrix: ShiftedLaplacian) -> Callable[[np.ndarray], np.ndarray]:
    """One symmetric V-cycle for all columns of a (K, c) residual."""
    groups, n_groups = _aggregate(matrix)
    pattern, edge_weights, shifts = _merge(matrix, groups, n_groups)
    if n_groups > _COARSEST:
        solve_coarse = multigrid_preconditioner(ShiftedLaplacian(pattern, edge_weights, shifts))
    elif n_groups:
        solve_coarse = Factorization(pattern).inverse(edge_weights, shifts, 1)
    else:
        solve_coarse = np.copy
    level = matrix.indptr, matrix.indices, matrix.weights, matrix.diagonal, groups

    def cycle(residual: np.ndarray) -> np.ndarray:
        x, row = np.empty_like(residual), np.empty(residual.shape[1])
        coarse = np.zeros((n_groups + 1, len(row)))
        relax_down(*level, residual, x, coarse, row)
        np.multiply(solve_coarse(coarse[:-1]), _OVERCORRECTION, out=coarse[:-1])
        coarse[-1] = 0.0
        relax_up(*level, residual, x, coarse, row)
        return x

    return cycle


def _aggregate(matrix: ShiftedLaplacian) -> tuple[np.ndarray, int]:
    """The group of each vertex, and their number G. Vertices in no group get G."""
    from pyamg.aggregation import standard_aggregation

    size = matrix.pattern.size
    rows = np.repeat(np.arange(size, dtype=np.int32), np.diff(matrix.indptr))
    columns, weights = matrix.indices.view(np.int32), matrix.weights
    free = matrix.shifts < _GROUNDED * matrix.diagonal
    heaviest = matrix.reduce_rows(np.maximum, weights)
    threshold = np.where(free, _STRONG * heaviest, np.inf)
    strong = (weights >= threshold[rows]) & (weights >= threshold[columns])
    entries = weights[strong], (rows[strong], columns[strong])
    members = standard_aggregation(sparse.csr_array(entries, shape=(size, size)))[0].tocoo()
    members.eliminate_zeros()
    used, numbers = np.unique(members.col, return_inverse=True)
    groups = np.full(size, len(used), np.uint32)
    groups[members.row] = numbers

    # A free vertex with no strong edge follows its heaviest one. That leads to ever heavier
    # edges, so it ends in a group or at a grounded vertex.
    leader = np.arange(size)
    follows = (free & (groups == len(used)))[rows] & (weights == heaviest[rows])
    leader[rows[follows]] = columns[follows]
    while not np.array_equal(further := leader[leader], leader):
        leader = further
    return groups[leader], len(used)


def _merge(
    matrix: ShiftedLaplacian, groups: np.ndarray, n_groups: int
) -> tuple[Pattern, np.ndarray, np.ndarray]:
    """The graph of groups, its edge weights and its shifts, with other vertices held at zero."""
    rows, columns = np.repeat(groups, np.diff(matrix.indptr)), groups[matrix.indices]
    shifts = np.bincount(groups, matrix.shifts, n_groups + 1)
    grounded = columns == n_groups
    shifts += np.bincount(rows[grounded], matrix.weights[grounded], n_groups + 1)
    between = (rows < columns) & ~grounded & (matrix.weights > 0)
    entries = matrix.weights[between], (rows[between], columns[between])
    merged = sparse.csr_array(entries, shape=(n_groups + 1, n_groups + 1)).tocoo()
    return Pattern(n_groups, np.column_stack(merged.coords)), merged.data, shifts[:-1]
