"""Isometric real storage of symmetric and Hermitian matrices."""

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from stratgm.kernels._jit import jit, read_only

_ROOT_TWO = np.sqrt(2.0)
# From this n on, real matrices are worth compiling kernels for. Those are quicker than tables of
# indices, which also take three times the memory of a packed matrix.
_COMPILED_FROM = 57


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
        self.size = self.n * self.n if is_complex else self.n * (self.n + 1) // 2

    def __reduce__(self) -> tuple:
        return Packing, (self.n, self.is_complex)

    @property
    def rows(self) -> NDArray[np.int32]:
        own = np.arange(self.n, dtype=np.int32)
        return np.concatenate([own, own.repeat((1 + self.is_complex) * own[::-1])])

    @property
    def cols(self) -> NDArray[np.int32]:
        own = np.arange(self.n, dtype=np.int32)
        cols = np.broadcast_to(own, (self.n, self.n))[own[:, None] < own]
        return np.concatenate([own, cols.repeat(2) if self.is_complex else cols])

    @property
    def _is_compiled(self) -> bool:
        return self.n >= _COMPILED_FROM and not self.is_complex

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
        if self._is_compiled:
            packed = np.empty((*matrices.shape[:-2], self.size))
            stack = read_only(matrices.real, np.float32 if matrices.dtype == "f" else np.float64)
            _pack_real(stack.reshape(-1, n, n), packed.reshape(-1, self.size))
            return packed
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
        if self._is_compiled:
            matrices = np.empty((*packed.shape[:-1], n, n), np.float32 if single else np.float64)
            _unpack_real(read_only(packed).reshape(-1, self.size), matrices.reshape(-1, n, n))
            return matrices
        entries = np.empty(packed.shape, dtype=np.float32 if single else np.float64)
        np.multiply(packed, 1 / _ROOT_TWO, out=entries)
        entries[..., :n] = packed[..., :n]
        if self.is_complex:
            upper = entries[..., n:].view(np.complex64 if single else np.complex128)
            entries = np.concatenate([entries[..., :n], upper, upper.conj()], axis=-1)
        return entries.take(self._sources, axis=-1)

    def pack_rows(self, panel: NDArray, out: NDArray) -> None:
        """Write some rows of one real matrix, given from the first one's diagonal entry on."""
        first = self.n - panel.shape[1]
        for r, at in enumerate(self.n + self._row_starts[first : first + len(panel)]):
            out[first + r], upper = panel[r, r], panel[r, r + 1 :]
            np.multiply(upper, _ROOT_TWO, out=out[at : at + len(upper)])

    def to_sparse(self, packed: NDArray) -> sparse.csr_array:
        """One real packed matrix, as a sparse one."""
        n, at = self.n, np.flatnonzero(packed[self.n :] != 0)
        own, starts = np.arange(n), self._row_starts
        i = np.searchsorted(starts, at, side="right") - 1
        j, upper = at - starts[i] + i + 1, packed[n + at] * (1 / _ROOT_TWO)
        entries = np.r_[packed[:n], upper, upper], (np.r_[own, i, j], np.r_[own, j, i])
        return sparse.csr_array(entries, shape=(n, n))

    def from_sparse(self, matrix: sparse.csr_array, out: NDArray) -> None:
        """Pack one real sparse matrix into a vector of zeros."""
        upper = sparse.triu(matrix, 1, format="coo")
        out[: self.n] = matrix.diagonal()
        out[self.n + self._row_starts[upper.row] + upper.col - upper.row - 1] = (
            _ROOT_TWO * upper.data
        )

    @property
    def _row_starts(self) -> NDArray[np.intp]:
        """Where each row begins among the real entries above the diagonal."""
        own = np.arange(self.n)
        return own * (2 * self.n - own - 1) // 2


@jit(unroll=False)
def _pack_real(matrices: NDArray, packed: NDArray) -> None:
    n = matrices.shape[1]
    for b in range(len(matrices)):
        start = n
        for i in range(n):
            packed[b, i] = matrices[b, i, i]
            row, upper = matrices[b, i, i + 1 :], packed[b, start:]
            for j in range(len(row)):
                upper[j] = _ROOT_TWO * row[j]
            start += len(row)


@jit
def _unpack_real(packed: NDArray, matrices: NDArray) -> None:
    n = matrices.shape[1]
    for b in range(len(matrices)):
        matrix, start = matrices[b], n
        for i in range(n):
            matrix[i, i] = packed[b, i]
            row, upper = matrix[i, i + 1 :], packed[b, start:]
            for j in range(len(row)):
                row[j] = upper[j] * (1 / _ROOT_TWO)
            start += len(row)
            column, left = matrix[:i, i], matrix[i, :i]
            for j in range(i):
                left[j] = column[j]
