"""The second moments of lagged rows, read in parts from their sums of products."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from stratgm._typing import Array
from stratgm.kernels._triangles import entries, submatrices

MATRIX_ENTRIES = 2**15  # of the stacks that are unpacked at one time


@dataclass
class LaggedMoments:
    """Each vertex's mean of ``(h - centre) (h - centre)'``; zero where there are no samples.

    Together the matrices are several times the size of the coefficients, so they are not kept.
    """

    products: Array  # (K, width (width + 1) / 2): the triangles of the sums of h h'
    counts: Array  # (K,)
    centres: Array  # (K, width): the means of h, or zeros

    def __len__(self) -> int:
        return len(self.counts)

    def __getitem__(self, vertices: slice) -> "LaggedMoments":
        return LaggedMoments(self.products[vertices], self.counts[vertices], self.centres[vertices])

    def chunks(self) -> Iterator[slice]:
        """Ranges of vertices that are small enough to unpack."""
        length = max(1, MATRIX_ENTRIES // self.centres.shape[1] ** 2)
        return (slice(first, first + length) for first in range(0, len(self), length))

    def block(self, rows: Array, columns: Array, out: Array | None = None) -> Array:
        """These rows and columns of each matrix, shape (K, len(rows), len(columns))."""
        sums = submatrices(self.products, rows, columns, out)
        return self._averaged(sums, rows[:, None], columns)

    def entries(self, rows: Array, columns: Array) -> Array:
        """``matrices[:, rows, columns]``, where the indices broadcast against each other."""
        return self._averaged(entries(self.products, rows, columns), rows, columns)

    def _averaged(self, sums: Array, rows: Array, columns: Array) -> Array:
        sums *= 1 / np.maximum(self.counts, 1.0).reshape(-1, *[1] * (sums.ndim - 1))
        if self.centres.any():
            rows, columns = (np.array(index, ndmin=sums.ndim - 1) for index in (rows, columns))
            sums -= self.centres[:, rows] * self.centres[:, columns]
        return sums
