"""Packed storage of the blocks Y_0 ... Y_p of a trigonometric matrix polynomial."""

import functools

import numpy as np

from stratgm._typing import Array


class LagPacking:
    """Maps blocks of shape (B, p + 1, n, n), with Y_0 symmetric, isometrically to rows (B, d).

    The columns run link by link: ``Y[:, i, i]`` for each i, then for each pair i < j
    ``sqrt(2) Y[0, i, j]``, ``Y[1:, i, j]`` and ``Y[1:, j, i]``.

    `toeplitz` and `sums` are the adjoint maps T and D of Songsiri (2010) between such rows and
    symmetric matrices of order ``n (p + 1)``.
    """

    def __init__(self, n: int, lags: int) -> None:
        self.n, self.lags, self.order = n, lags, n * (lags + 1)
        own, (i, j) = np.arange(n), np.triu_indices(n, 1)
        self.link_rows, self.link_cols = np.r_[own, i], np.r_[own, j]
        self.link_sizes = np.r_[np.full(n, lags + 1), np.full(len(i), 2 * lags + 1)]

        pair_lags = np.r_[0 : lags + 1, 1 : lags + 1]
        forward, i, j = np.arange(2 * lags + 1) <= lags, i[:, None], j[:, None]
        self.lag = np.r_[np.tile(np.arange(lags + 1), n), np.tile(pair_lags, len(i))]
        self.rows = np.r_[own.repeat(lags + 1), np.where(forward, i, j).ravel()]
        self.cols = np.r_[own.repeat(lags + 1), np.where(forward, j, i).ravel()]
        self.size = len(self.lag)
        self.is_doubled = (self.lag == 0) & (self.rows != self.cols)
        self.scale = np.where(self.is_doubled, np.sqrt(2.0), 1.0)
        self.identity = 1.0 * ((self.lag == 0) & (self.rows == self.cols))

        self._entries = (self.lag * n + self.rows) * n + self.cols
        self._columns = np.zeros((lags + 1, n, n), np.intp)
        self._columns.flat[self._entries] = np.arange(self.size)
        self._columns[0] = np.maximum(self._columns[0], self._columns[0].T)
        blocks = self._columns
        # The column that each entry of T(z) comes from.
        self.columns = np.block(
            [
                [blocks[b - a] if b >= a else blocks[a - b].T for b in range(lags + 1)]
                for a in range(lags + 1)
            ]
        ).copy(order="C")
        self._sum_scale = self.scale * np.where(self.lag > 0, 2.0, 1.0)
        # D(T(z)) is z times this.
        self.block_counts = (lags + 1 - self.lag) * np.where(self.lag > 0, 2.0, 1.0)

    def pack(self, blocks: Array) -> Array:
        return blocks.reshape(len(blocks), self._columns.size).take(self._entries, 1) * self.scale

    def unpack(self, y: Array) -> Array:
        return (y / self.scale).take(self._columns, 1)

    def toeplitz(self, z: Array) -> Array:
        """The symmetric block-Toeplitz matrices whose first block rows are the blocks of z."""
        return (z / self.scale).take(self.columns, 1)

    def sums(self, X: Array) -> Array:
        """The sums along the block diagonals, those off the main one doubled."""
        n = self.n
        total = X[:, :n].copy()
        for first in range(n, self.order, n):
            total[:, :, :-first] += X[:, first : first + n, first:]
        return total.reshape(len(X), n * self.order).take(self._in_block_row, 1) * self._sum_scale

    def first_row(self, V: Array) -> Array:
        """The z for which T(z) has the same first block row as V."""
        return V[:, self.rows, self.lag * self.n + self.cols] * self.scale

    @functools.cached_property
    def _in_block_row(self) -> Array:
        return self.rows * self.order + self.lag * self.n + self.cols


def lag_packing(n: int, lags: int) -> LagPacking:
    """A packing; small ones are shared, since building one costs as much as a small fit."""
    return _shared(n, lags) if n * (lags + 1) <= 128 else LagPacking(n, lags)


_shared = functools.lru_cache(maxsize=16)(LagPacking)


def inverse_spectrum(blocks: Array, angles: Array) -> Array:
    """``Y_0 + sum(Y_l exp(-i l w) + Y_l' exp(i l w)) / 2`` at each w, shape (B, F, n, n)."""
    count, terms, n, _ = blocks.shape
    phases = np.exp(-1j * np.outer(angles, np.arange(terms))) / 2
    half = (phases @ blocks.reshape(count, terms, n * n)).reshape(count, len(angles), n, n)
    return half + half.conj().swapaxes(2, 3)


def peak_coherence(blocks: Array, n_freqs: int) -> Array:
    """The greatest partial coherence of each pair on a grid of frequencies, shape (B, n, n)."""
    count, terms, n, _ = blocks.shape
    n_freqs = max(n_freqs, 8 * terms) if terms > 1 else 1
    angles = 2 * np.pi * np.arange(n_freqs // 2 + 1) / n_freqs
    peaks, length = np.zeros((count, n, n)), max(1, 2**18 // (count * n * n))
    for first in range(0, len(angles), length):
        moduli = np.abs(inverse_spectrum(blocks, angles[first : first + length]))
        roots = np.sqrt(moduli.diagonal(axis1=2, axis2=3)) + np.finfo(float).tiny ** 0.25
        peaks = np.maximum(peaks, (moduli / (roots[..., None] * roots[:, :, None])).max(axis=1))
    return np.minimum(peaks, 1.0)
