"""Isometric real storage of symmetric and Hermitian matrices."""

from functools import cached_property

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
        self.rows = np.concatenate([np.arange(n), np.repeat(rows, parts)], dtype=np.int32)
        self.cols = np.concatenate([np.arange(n), np.repeat(cols, parts)], dtype=np.int32)
        self.size = len(self.rows)

    def __reduce__(self) -> tuple:
        return Packing, (self.n, self.is_complex)

    @cached_property
    def _positions(self) -> NDArray[np.intp]:
        """Where each packed column lies among the real numbers of a flattened matrix."""
        positions = self.rows.astype(np.intp) * self.n + self.cols
        if self.is_complex:
            positions *= 2
            positions[self.n + 1 :: 2] += 1
        return positions

    @cached_property
    def _sources(self) -> NDArray[np.intp]:
        """Where each matrix entry lies in [diagonal, upper triangle, its conjugate if complex]."""
        n = self.n
        rows, cols = np.triu_indices(n, 1)
        sources = np.diag(np.arange(n))
        sources[rows, cols] = n + np.arange(len(rows))
        sources[cols, rows] = sources[rows, cols] + self.is_complex * len(rows)
        return sources

    def pack(self, matrices: ArrayLike) -> NDArray[np.float64]:
        """Pack the upper triangles: (..., n, n) -> (..., size)."""
        n = self.n
        matrices = np.asarray(matrices)
        if matrices.shape[-2:] != (n, n):
            raise ValueError(f"matrices must have shape (..., {n}, {n}), not {matrices.shape}.")
        flat = matrices.reshape(*matrices.shape[:-2], n * n)
        if self.is_complex:
            flat = np.ascontiguousarray(flat, dtype=np.result_type(flat, np.complex64))
            flat = flat.view(flat.real.dtype)
        packed = flat.real.take(self._positions, axis=-1).astype(np.float64, copy=False)
        packed[..., n:] *= _ROOT_TWO
        return packed

    def unpack(self, packed: ArrayLike, *, single: bool = False) -> NDArray:
        """Return exactly symmetric or Hermitian matrices: (..., size) -> (..., n, n).

        They are in double precision, unless ``single`` is set.
        """
        n = self.n
        packed = np.asarray(packed, dtype=np.float64)
        if packed.shape[-1:] != (self.size,):
            raise ValueError(f"packed must have shape (..., {self.size}), not {packed.shape}.")
        entries = np.empty(packed.shape, dtype=np.float32 if single else np.float64)
        np.multiply(packed, 1 / _ROOT_TWO, out=entries)
        entries[..., :n] = packed[..., :n]
        if self.is_complex:
            upper = entries[..., n:].view(np.complex64 if single else np.complex128)
            entries = np.concatenate([entries[..., :n], upper, upper.conj()], axis=-1)
        return entries.take(self._sources, axis=-1)
