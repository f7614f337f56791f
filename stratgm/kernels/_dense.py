"""The log-det prox of large matrices, which decomposes as seldom as it can.

Each matrix takes the first route that meets the accuracy:

1. an expansion around its anchor, the last input that was decomposed (late iterations);
2. a polynomial (early iterations, when inputs move far and the accuracy is loose);
3. an eigendecomposition, which makes this input the anchor.
"""

import numpy as np
from numpy.typing import NDArray

from stratgm.kernels import _chebyshev, _lapack
from stratgm.kernels._anchors import Anchors
from stratgm.kernels._packing import Packing


class DenseProx:
    """The prox of some rows of a batch. It remembers an anchor for each."""

    def __init__(self, packing: Packing) -> None:
        self._packing = packing
        self._anchors = Anchors(packing, 0)

    def __call__(
        self,
        A: NDArray,
        step: NDArray,
        members: NDArray,
        upper: float,
        accuracy: float,
        X: NDArray,
        ends: NDArray,
    ) -> None:
        """Write the prox to X[members], and A's extreme eigenvalues, roughly, to ends[members]."""
        packing = self._packing
        finite = np.isfinite(A).all(axis=1)[members] & np.isfinite(step[members])
        X[members[~finite]] = ends[members[~finite]] = np.nan

        def record(rows: NDArray, done: NDArray, result: NDArray, extremes: NDArray) -> NDArray:
            X[rows[done]], ends[rows[done]] = result, extremes
            return np.delete(rows, done)

        for rows in _lapack.chunks(packing, members[finite]):
            if len(self._anchors) == len(A):
                rows = record(rows, *self._anchors.expand(A, step, rows, upper, accuracy))
            if len(rows):
                inputs = _lapack.take_rows(A, rows)
                rows = record(rows, *_chebyshev.prox(packing, inputs, step[rows], upper, accuracy))
            if len(rows):
                inputs = _lapack.take_rows(A, rows)
                X[rows], values, vectors = _lapack.prox(packing, inputs, step[rows], upper)
                ends[rows] = values[:, [0, -1]]
                if len(self._anchors) != len(A):  # many fits never come here
                    self._anchors = Anchors(packing, len(A))
                self._anchors.remember(A, step, rows, upper, X, values, vectors)
