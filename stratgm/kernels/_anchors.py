"""The log-det prox near a matrix whose eigendecomposition is known.

In the anchor's eigenbasis let E be the change of the input, and x and f as in ``_jacobi``. The
prox changes by G + T + (third order), where G = f * E and T = (1 - f) * (G x^-1 G). Only changes
are computed, so single precision serves accuracies far below its own.
"""

import numpy as np
from numpy.typing import NDArray

from stratgm.kernels._lapack import map_eigenvalues
from stratgm.kernels._packing import Packing
from stratgm.kernels._products import hermitian_product, normalise, norms

# Rounding error, relative to the norm of the change.
_ROUNDING = 16 * float(np.finfo(np.float32).eps)
# Bound on ||x^-1/2 G x^-1/2||_2, which is how far, relatively, any eigenvalue can move.
_MAX_DISTORTION = 0.3


class Anchors:
    """For each row of a batch, the last input that was decomposed, and its prox."""

    def __init__(self, packing: Packing, count: int) -> None:
        n = packing.n
        self._packing = packing
        self._steps = np.full(count, np.nan)  # NaN: no anchor
        self._inputs = np.empty((count, packing.size))
        self._outputs = np.empty((count, packing.size))
        self._values = np.empty((count, n))
        self._vectors = np.empty((count, n, n), np.complex64 if packing.is_complex else np.float32)

    def __len__(self) -> int:
        return len(self._steps)

    def remember(
        self,
        A: NDArray,
        step: NDArray,
        rows: NDArray,
        upper: float,
        X: NDArray,
        values: NDArray,
        vectors: NDArray,
    ) -> None:
        """Anchor the rows at A[rows], whose prox is X[rows], unless an eigenvalue was clipped."""
        x = map_eigenvalues(values[:, [0, -1]], step[rows, None])
        self._steps[rows] = np.where((x[:, 0] > 0) & (x[:, 1] < upper), step[rows], np.nan)
        self._inputs[rows], self._outputs[rows] = A[rows], X[rows]
        self._values[rows], self._vectors[rows] = values, vectors

    # What overflows belongs to a matrix far from its anchor, and fails the test of the error.
    @np.errstate(over="ignore", invalid="ignore")
    def expand(
        self, A: NDArray, step: NDArray, rows: NDArray, upper: float, accuracy: float
    ) -> tuple[NDArray, NDArray, NDArray]:
        """Return the places in ``rows`` that are near enough, their prox, and extreme eigenvalues.

        The eigenvalues are those of the anchor.
        """
        nothing = np.arange(0), A[:0], np.empty((0, 2))
        places = np.flatnonzero(self._steps[rows] == step[rows])
        if len(places) == 0:
            return nothing
        rows = rows[places]
        values = self._values[rows]
        x = map_eigenvalues(values, step[rows, None])
        r = np.sqrt(values * values + 4 * step[rows, None])
        change = A[rows]
        change -= self._inputs[rows]
        distance, size = normalise(change), norms(x)
        rounding = _ROUNDING * distance
        # The error is about (distance / ||r||)^3 at best; beyond that the products are wasted.
        hopeful = (distance < np.cbrt(accuracy) * norms(r)) & (rounding < 0.1 * x[:, :1])
        if not hopeful.any():
            return nothing

        V = self._vectors[rows]
        V_H = V.conj().swapaxes(1, 2)
        G = self._packing.unpack(change, single=True)
        del change
        work = V_H @ G
        hermitian_product(work, V, G)
        f = _pair_sums(x / r.max(axis=1, keepdims=True))
        f /= _pair_sums(r / r.max(axis=1, keepdims=True))
        G *= f

        # G and T are in units of `distance`.
        weights = (distance / x).astype(np.float32)[:, None, :]
        T = np.empty_like(G)
        hermitian_product(np.multiply(G, weights, out=work), G, T)
        np.multiply(T, np.sqrt(weights), out=work)
        work *= np.sqrt(weights).swapaxes(1, 2)
        distortion = np.sqrt(norms(work))  # ||R||_2^2 <= ||R^2||_F for R = x^-1/2 G x^-1/2
        T *= np.subtract(1, f, out=f)
        # There are three terms of third order, each about T times the distortion.
        error = 4 * distortion * norms(T) * distance + rounding
        good = hopeful & (distortion < _MAX_DISTORTION) & (error < accuracy * size)
        good &= x[:, -1:] * (1 + 2 * distortion) < upper
        if not good.any():
            return nothing

        G += T
        hermitian_product(np.matmul(V, G, out=work), V_H, G)
        X = self._packing.pack(G)
        X *= distance
        X += self._outputs[rows]
        kept = slice(None) if good.all() else good[:, 0]
        return places[kept], X[kept], values[kept][:, [0, -1]]


def _pair_sums(values: NDArray) -> NDArray:
    """Return v_i + v_j in single precision: (B, n) -> (B, n, n)."""
    values = values.astype(np.float32)
    return values[:, :, None] + values[:, None, :]
