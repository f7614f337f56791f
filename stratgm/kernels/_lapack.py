"""The log-det functions in plain NumPy: the route for large matrices, and the kernels' twin.

NumPy's LAPACK calls release the GIL, which not all of SciPy's wrappers do.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from stratgm.kernels._packing import Packing

# Unpacked matrices are handled this many numbers at a time, so that they stay in the cache.
_CHUNK_ENTRIES = 2**15
# NumPy keeps the GIL in a call that returns no more numbers than this, however long it takes.
_GIL_THRESHOLD = 500


def chunks(packing: Packing, members: NDArray) -> Iterator[NDArray]:
    """Split row numbers into runs that are small enough to unpack."""
    length = max(1, _CHUNK_ENTRIES // packing.size)
    for start in range(0, len(members), length):
        yield members[start : start + length]


def map_eigenvalues(values: NDArray, step: NDArray) -> NDArray:
    """Return (l + sqrt(l^2 + 4 step)) / 2 for each value l, without cancellation."""
    large = 0.5 * (np.abs(values) + np.sqrt(values * values + 4 * step))
    return np.divide(step, large, out=large, where=values < 0)


def prox(
    packing: Packing, A: NDArray, step: NDArray, upper: float
) -> tuple[NDArray, NDArray, NDArray]:
    """Return the packed prox, with the eigenvalues (B, n) and eigenvectors (B, n, n) of A."""
    values, vectors = np.linalg.eigh(packing.unpack(A))
    factors = vectors * np.sqrt(np.minimum(map_eigenvalues(values, step[:, None]), upper))[:, None]
    X = packing.pack(factors @ factors.conj().swapaxes(1, 2))
    # Raising the diagonal by the rounding error keeps X definite at any condition number.
    X[:, : packing.n] *= 1 + (packing.n + 4) * np.finfo(np.float64).eps
    return X, values, vectors


def extreme_eigenvalues(packing: Packing, X: NDArray) -> NDArray:
    """Return the least and greatest eigenvalue, shape (B, 2); NaN where X is not finite."""
    ends = np.full((len(X), 2), np.nan)
    for rows in chunks(packing, np.flatnonzero(np.isfinite(X).all(axis=1))):
        matrices = packing.unpack(X[rows])
        if len(rows) * packing.n > _GIL_THRESHOLD:
            values = np.linalg.eigvalsh(matrices)
        else:
            values = np.linalg.eigh(matrices).eigenvalues
        ends[rows] = values[:, [0, -1]]
    return ends


def pivots(packing: Packing, X: NDArray) -> tuple[NDArray, NDArray]:
    """Return D of X = L D L^H, shape (B, n), and whether X is positive definite, shape (B,)."""
    diagonal = np.zeros((len(X), packing.n))
    for row, factor in _factors(packing, X):
        diagonal[row] = factor.diagonal().real ** 2
    return diagonal, diagonal[:, 0] > 0


def inverse(packing: Packing, X: NDArray) -> NDArray:
    """Return the packed inverses; NaN where X is not positive definite."""
    inverses = np.full(X.shape, np.nan)
    for row, factor in _factors(packing, X):
        _invert_lower(factor)
        inverses[row] = packing.pack(factor.conj().T @ factor)
    return inverses


def _factors(packing: Packing, X: NDArray) -> Iterator[tuple[int, NDArray]]:
    """Yield the row and the Cholesky factor of each positive definite matrix."""
    for rows in chunks(packing, np.flatnonzero(np.isfinite(X).all(axis=1))):
        # One at a time: a single failure would void the factors of a whole stack.
        for row, matrix in zip(rows, packing.unpack(X[rows]), strict=True):
            try:
                factor = np.linalg.cholesky(matrix)
            except np.linalg.LinAlgError:
                continue
            yield row, factor


def _invert_lower(factor: NDArray) -> NDArray:
    """Invert a lower triangular matrix in place, by halves; NumPy has no triangular solver."""
    half = len(factor) // 2
    if half < 24:
        # Transposed, so that LU finds nothing to eliminate and does not pivot.
        factor[:] = np.linalg.inv(factor.T).T
        return factor
    top, bottom = _invert_lower(factor[:half, :half]), _invert_lower(factor[half:, half:])
    factor[half:, :half] = -(bottom @ factor[half:, :half] @ top)
    return factor
