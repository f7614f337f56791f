"""Isometric real storage of symmetric and Hermitian matrices."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

_ROOT_TWO = np.sqrt(2.0)


class Packing:
    """Store an n x n symmetric or Hermitian matrix as a real vector of the same norm.

    The n diagonal entries come first, then the entries i < j in ``np.triu_indices`` order,
    times sqrt(2). The real and the imaginary part of a complex entry are adjacent.

    Attributes
    ----------
    n : int
    is_complex : bool
    size : int
        n (n + 1) / 2, or n * n if complex.
    rows, cols : ndarray of shape (size,)
        Matrix position of each packed column.
    """

    def __init__(self, n: int, is_complex: bool = False) -> None:
        self.n = int(n)
        self.is_complex = bool(is_complex)
        parts = 2 if is_complex else 1
        rows, cols = np.triu_indices(n, 1)
        self.rows = np.concatenate([np.arange(n), np.repeat(rows, parts)])
        self.cols = np.concatenate([np.arange(n), np.repeat(cols, parts)])
        self.size = len(self.rows)

    def pack(self, matrices: ArrayLike) -> NDArray[np.float64]:
        """Pack the upper triangles: (..., n, n) -> (..., size)."""
        n = self.n
        entries = np.asarray(matrices)[..., self.rows, self.cols]
        packed = np.array(entries.real, dtype=np.float64, order="C")
        if self.is_complex:
            packed[..., n + 1 :: 2] = entries[..., n + 1 :: 2].imag
        packed[..., n:] *= _ROOT_TWO
        return packed

    def unpack(self, packed: ArrayLike) -> NDArray:
        """Return exactly symmetric or Hermitian matrices: (..., size) -> (..., n, n)."""
        n = self.n
        packed = np.asarray(packed, dtype=np.float64)
        upper = np.ascontiguousarray(packed[..., n:] / _ROOT_TWO)
        if self.is_complex:
            upper = upper.view(np.complex128)
        rows, cols = np.triu_indices(n, 1)
        matrices = np.empty((*packed.shape[:-1], n, n), dtype=upper.dtype)
        matrices[..., np.arange(n), np.arange(n)] = packed[..., :n]
        matrices[..., rows, cols] = upper
        matrices[..., cols, rows] = upper.conj()
        return matrices
