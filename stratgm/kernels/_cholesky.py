"""Pivots and inverses of small positive definite matrices, by elimination on tiles."""

import numpy as np
from numpy.typing import NDArray

from stratgm.kernels._jit import jit, read_only
from stratgm.kernels._lanes import (
    WIDTH,
    conj,
    empty_lanes,
    load,
    real,
    scatter,
    splat,
    store,
    tile_rows,
    where,
)
from stratgm.kernels._packing import Packing
from stratgm.kernels._tiles import read_tile, write_conjugate


def pivots(packing: Packing, X: NDArray) -> tuple[NDArray, NDArray]:
    """Return D of X = L D L^H, shape (B, n), and whether X is positive definite, shape (B,)."""
    diagonal, definite = _eliminate(packing, X, np.empty((0, packing.size)))
    return diagonal, definite[:, 0] > 0


def inverse(packing: Packing, X: NDArray) -> NDArray:
    """Return the packed inverses; NaN where X is not positive definite."""
    inverses = np.empty(X.shape)
    _, definite = _eliminate(packing, X, inverses)
    inverses[definite[:, 0] == 0] = np.nan
    return inverses


def _eliminate(packing: Packing, X: NDArray, inverses: NDArray) -> tuple[NDArray, NDArray]:
    n, count = packing.n, len(X)
    diagonal, definite = np.empty((count, n)), np.empty((count, 1))
    M, row = empty_lanes(n * n, packing.is_complex), empty_lanes(n, packing.is_complex)
    members = read_only(np.arange(count), np.intp)
    _eliminate_tiles(read_only(X), members, n, M, row, diagonal, definite, inverses)
    return diagonal, definite


@jit(_nrt=False, unroll=False)
def _eliminate_tiles(
    X: NDArray,
    members: NDArray,
    n: int,
    M: NDArray,
    row: NDArray,
    diagonal: NDArray,
    definite: NDArray,
    inverses: NDArray,
) -> None:
    """Eliminate below each pivot; if ``inverses`` has rows, above it too (Gauss-Jordan)."""
    invert = len(inverses) > 0
    for tile in range((len(members) + WIDTH - 1) // WIDTH):
        rows = tile_rows(members, tile)
        read_tile(X, rows, n, M)
        positive = splat(1.0)
        for k in range(n):
            pivot = real(load(M, k * n + k))
            scatter(diagonal, rows, k, pivot)
            positive = where((splat(0.0) < pivot) & (pivot < np.inf), positive, 0.0)
            reciprocal = 1.0 / pivot
            start = 0 if invert else k + 1
            for j in range(start, n):
                store(row, j, conj(load(M, j * n + k)) if j < k else load(M, k * n + j))
            for i in range(start, n):
                factor = conj(load(row, i)) * reciprocal
                for j in range(i, n):
                    store(M, i * n + j, load(M, i * n + j) - factor * load(row, j))
            if invert:  # This is the sweep operator; after n steps M holds -X^-1.
                for j in range(n):
                    store(M, j * n + k, conj(load(row, j)) * reciprocal)
                    store(M, k * n + j, load(row, j) * reciprocal)
                store(M, k * n + k, 0.0 - reciprocal)
        scatter(definite, rows, 0, positive)
        if invert:
            for at in range(n * n):
                store(M, at, 0.0 - conj(load(M, at)))
            write_conjugate(M, n, inverses, rows)
