"""Large sparse precision matrices, kept and saved as their links.

Three dense precisions and covariances of 5,000 variables take 1.2 GB, and their links under 1 MB.
The dense arrays are built only if they are read.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from stratgm._typing import Array
from stratgm.kernels._packing import Packing
from stratgm.kernels._sparse_inverse import SparseInverse, is_sparse


def stack_if_sparse(theta: Array, packing: Packing, scale: Array) -> sparse.coo_array | None:
    """The packed precisions in the data's units, one below the other; None if dense is better."""
    if not is_sparse(packing, theta):
        return None
    stack = sparse.vstack([packing.to_sparse(row) for row in theta], format="coo")
    stack.data /= scale[stack.row % packing.n] * scale[stack.col]
    return sparse.coo_array(stack)


@dataclass(frozen=True)
class SparsePrecisions:
    stack: sparse.coo_array  # (K n, n)

    def __getitem__(self, index: int) -> sparse.csr_array:
        n = self.stack.shape[1]
        return self.stack.tocsr()[index * n : (index + 1) * n]

    def dense(self) -> Array:
        n = self.stack.shape[1]
        return self.stack.toarray().reshape(-1, n, n)

    def covariance(self, index: int) -> Array:
        packing = Packing(self.stack.shape[1])
        packed = np.empty(packing.size)
        SparseInverse(self[index]).pack(packed)
        return packing.unpack(packed)

    def covariances(self) -> Array:
        rows, n = self.stack.shape
        result = np.empty((rows // n, n, n))
        for k, matrix in enumerate(result):
            matrix[:] = self.covariance(k)
        return result

    def distances(self, centred: Array, vertex: Array) -> Array:
        """Each row's ``x' theta x``."""
        result = np.empty(len(centred))
        for k in np.unique(vertex):
            rows = centred[vertex == k]
            result[vertex == k] = np.einsum("ri,ri->r", rows, rows @ self[k])
        return result

    def log_dets(self, vertices: Array) -> Array:
        return np.array([SparseInverse(self[k]).log_det for k in vertices])

    def links(self, vertices: slice) -> tuple[Array, Array, Array, Array]:
        """The vertex from the slice's start, source, target and partial correlation, in order."""
        rows, n = self.stack.shape
        (k, source), target = np.divmod(self.stack.row, n), self.stack.col
        roots = np.empty(rows)
        roots[self.stack.row[source == target]] = np.sqrt(self.stack.data[source == target])
        weights = -self.stack.data / (roots[self.stack.row] * roots[k * n + target])
        first, stop, _ = vertices.indices(rows // n)
        kept = np.flatnonzero((source < target) & (first <= k) & (k < stop))
        kept = kept[np.lexsort((target[kept], self.stack.row[kept]))]
        return k[kept] - first, source[kept], target[kept], weights[kept]
