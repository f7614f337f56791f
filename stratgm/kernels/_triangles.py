"""Symmetric matrices stored as their lower triangles, row after row, without scaling."""

import math

import numpy as np

from stratgm._typing import Array
from stratgm.kernels._jit import jit, read_only


def triangles(matrices: Array) -> Array:
    """(..., w, w) -> (..., w (w + 1) / 2)."""
    lower = np.tri(matrices.shape[-1], dtype=bool)
    if matrices.ndim == 2:
        return matrices[lower]  # a mask of the full shape needs no table of positions
    return np.ascontiguousarray(matrices[..., lower])


def submatrices(packed: Array, rows: Array, columns: Array, out: Array | None = None) -> Array:
    """These rows and columns of each matrix, shape (K, len(rows), len(columns))."""
    out = np.empty((len(packed), len(rows), len(columns))) if out is None else out
    _gather(read_only(packed), read_only(rows, np.uintp), read_only(columns, np.uintp), out)
    return out


def squares(packed: Array) -> Array:
    """The inverse of `triangles`, for a stack."""
    every = np.arange(math.isqrt(2 * packed.shape[1]))
    return submatrices(packed, every, every)


def entries(packed: Array, rows: Array, columns: Array) -> Array:
    """``matrices[:, rows, columns]``, where the indices broadcast against each other."""
    high = np.maximum(rows, columns)
    return packed[:, high * (high + 1) // 2 + np.minimum(rows, columns)]


@jit
def _gather(packed: Array, rows: Array, columns: Array, out: Array) -> None:
    one = np.uintp(1)
    for k in range(len(packed)):
        for a in range(len(rows)):
            for b in range(len(columns)):
                low, high = min(rows[a], columns[b]), max(rows[a], columns[b])
                out[k, a, b] = packed[k, (high * (high + one) >> one) + low]
