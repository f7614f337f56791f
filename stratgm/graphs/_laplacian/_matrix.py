"""A graph Laplacian plus a positive diagonal, kept as edge weights and shifts.

Adding a small shift to a large degree would round it away, though the shifts alone keep the matrix
from being singular. Products are therefore taken from the weights and shifts themselves.
"""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from stratgm.kernels._sparse_iterative import multiply


class Pattern:
    """Which vertices are joined. It is shared by all the matrices on one graph."""

    def __init__(self, size: int, edges: np.ndarray) -> None:
        self.size = size
        self.edges = edges  # (E, 2), each edge once

    @cached_property
    def by_rows(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Row pointers, sorted neighbours and edge numbers of the symmetric adjacency matrix."""
        numbers = np.arange(len(self.edges), dtype=np.uint32)
        first, second = self.edges.T.astype(np.int32)
        ends = np.concatenate([second, first]), np.concatenate([first, second])
        matrix = sparse.csr_array((np.tile(numbers, 2), ends), shape=(self.size, self.size))
        # Unsigned indices spare the kernels a check for negative ones.
        return matrix.indptr.astype(np.int64), matrix.indices.astype(np.uint32), matrix.data

    def structure(self) -> sparse.csr_array:
        """The symmetric adjacency matrix with unit weights."""
        indptr, indices, _ = self.by_rows
        arrays = np.ones(len(indices)), indices.view(np.int32), indptr.astype(np.int32)
        return sparse.csr_array(arrays, shape=(self.size, self.size))

    @cached_property
    def components(self) -> np.ndarray:
        """The connected component of each vertex, shape (K,)."""
        # For a symmetric matrix "strong" is the same, and needs no transpose.
        return connected_components(self.structure(), connection="strong")[1]

    @property
    def is_complete(self) -> bool:
        return 2 * len(self.edges) == self.size * (self.size - 1)


class ShiftedLaplacian:
    """L + diag(shifts), where L is the Laplacian of `pattern` with `edge_weights`."""

    def __init__(self, pattern: Pattern, edge_weights: np.ndarray, shifts: np.ndarray) -> None:
        self.pattern = pattern
        self.indptr, self.indices, numbers = pattern.by_rows
        self.weights = edge_weights[numbers]  # (2 E,), by rows
        self.shifts = shifts.copy()
        self.diagonal = self.shifts + self.reduce_rows(np.add, self.weights)

    def reduce_rows(self, operation: np.ufunc, entries: np.ndarray) -> np.ndarray:
        """Reduce (2 E,) entries over each vertex's edges; zero for an isolated vertex."""
        result = np.zeros(self.pattern.size, entries.dtype)
        joined = np.diff(self.indptr) > 0
        result[joined] = operation.reduceat(entries, self.indptr[:-1][joined])
        return result

    def multiply(self, x: np.ndarray, out: np.ndarray) -> np.ndarray:
        """Write the product with `x` (K, c) to `out`, and return that."""
        multiply(self.indptr, self.indices, self.weights, self.shifts, x, out, np.empty(x.shape[1]))
        return out

    @cached_property
    def stiffness(self) -> float:
        """Half of a bound on the condition number of the matrix scaled to a unit diagonal."""
        return float((self.diagonal / self.shifts).max())
