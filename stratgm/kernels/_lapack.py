"""The log-det functions by LAPACK: the route for large matrices, and the kernels' twin.

All calls release the GIL. SciPy's Python wrappers do not, and NumPy's Cholesky factorisation takes
twice as long with its copies, so that one is called through SciPy's C interface.
"""

import ctypes
import functools
from collections.abc import Callable, Iterator

import numpy as np
from numba.extending import get_cython_function_address
from numpy.typing import NDArray

from stratgm.kernels._packing import Packing

# Matrices are unpacked a few at a time, to stay in the cache. Long batches can afford the memory
# of longer runs, which take fewer calls. These are the least and the most numbers in a run.
_CHUNK_ENTRIES = 2**15, 2**17
# NumPy keeps the GIL in a call that returns no more numbers than this, however long it takes.
_GIL_THRESHOLD = 500


def chunks(packing: Packing, members: NDArray) -> Iterator[NDArray]:
    """Split row numbers into runs that are small enough to unpack."""
    least, most = (max(1, entries // packing.size) for entries in _CHUNK_ENTRIES)
    length = min(max(len(members) // 8, least), most)
    for start in range(0, len(members), length):
        yield members[start : start + length]


def take_rows(A: NDArray, rows: NDArray) -> NDArray:
    """Return A[rows] for ascending rows, as a view if they are adjacent."""
    return A[rows[0] : rows[-1] + 1] if rows[-1] - rows[0] + 1 == len(rows) else A[rows]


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
        if _in_place("potri", factor):
            inverses[row] = packing.pack(factor)
    return inverses


def is_definite(matrix: NDArray) -> bool:
    """Whether a whole matrix is positive definite. It is overwritten."""
    return _in_place("potrf", matrix)


def invert_in_place(matrix: NDArray) -> float:
    """Invert a whole real matrix, and return its log det; -inf if it is not positive definite."""
    if not _in_place("potrf", matrix):
        return -np.inf
    log_det = 2 * float(np.log(matrix.diagonal()).sum())
    if not (np.isfinite(log_det) and _in_place("potri", matrix)):
        return -np.inf
    for first in range(0, len(matrix), 64):
        panel = matrix[first : first + 64]
        panel[:, :first] = matrix[:first, first : first + 64].T
        corner = panel[:, first : first + 64]
        np.copyto(corner, corner.T.copy(), where=np.tri(len(corner), dtype=bool))
    return log_det


def _factors(packing: Packing, X: NDArray) -> Iterator[tuple[int, NDArray]]:
    """Yield the row of each positive definite matrix, and its factor in an upper triangle."""
    for rows in chunks(packing, np.flatnonzero(np.isfinite(X).all(axis=1))):
        for row, matrix in zip(rows, packing.unpack(take_rows(X, rows)), strict=True):
            if _in_place("potrf", matrix):
                yield row, matrix


def _in_place(name: str, matrix: NDArray) -> bool:
    """Run potrf or potri on the upper triangle of a double matrix, and say whether it succeeded."""
    assert matrix.flags.c_contiguous
    order, info = ctypes.byref(ctypes.c_int(len(matrix))), ctypes.c_int()
    routine = _routine({"d": "d", "D": "z"}[matrix.dtype.char] + name)
    routine(b"L", order, matrix.ctypes.data, order, ctypes.byref(info))  # LAPACK sees the transpose
    return info.value == 0


@functools.cache
def _routine(name: str) -> Callable[..., None]:
    address = get_cython_function_address("scipy.linalg.cython_lapack", name)
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 5)(address)
