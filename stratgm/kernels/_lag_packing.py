"""Packed storage of the blocks Y_0 ... Y_p of a trigonometric matrix polynomial."""

import functools

import numpy as np

from stratgm._typing import Array
from stratgm.kernels._jit import jit, read_only


class LagPacking:
    """Maps blocks of shape (B, p + 1, n, n), with Y_0 symmetric, isometrically to rows (B, d).

    The columns run link by link: ``Y[:, i, i]`` for each i, then for each pair i < j
    ``sqrt(2) Y[0, i, j]``, ``Y[1:, i, j]`` and ``Y[1:, j, i]``.

    `toeplitz` and `sums` are the adjoint maps T and D of Songsiri (2010) between such rows and
    symmetric matrices of order ``n (p + 1)``. They use no tables of positions, which would be
    several times the size of a row; the vectors of one entry per column are built on demand.
    """

    def __init__(self, n: int, lags: int) -> None:
        self.n, self.lags, self.order = n, lags, n * (lags + 1)
        self.size = n * (n + 1) // 2 + lags * n * n
        self.diagonal = slice(0, self.order, lags + 1)  # the columns of Y_0's diagonal
        # Factors by lag.
        self._ones, self._doubling = np.ones(lags + 1), np.r_[1.0, np.full(lags, 2.0)]

    def links(self) -> tuple[Array, Array]:
        """The variables i and j of each link."""
        own, (i, j) = np.arange(self.n), np.triu_indices(self.n, 1)
        return np.r_[own, i], np.r_[own, j]

    @property
    def link_sizes(self) -> Array:
        return np.repeat([self.lags + 1, 2 * self.lags + 1], [self.n, self.n * (self.n - 1) // 2])

    def link_products(self, values: Array) -> Array:
        """``values[i] * values[j]`` for each link."""
        above = np.arange(self.n)[:, None] < np.arange(self.n)
        return np.concatenate([values * values, np.outer(values, values)[above]])

    @functools.cached_property
    def is_doubled(self) -> Array:
        """The columns that stand for two equal entries of Y_0."""
        doubled = np.zeros(self.size, bool)
        doubled[self.order :: 2 * self.lags + 1] = True
        return doubled

    @functools.cached_property
    def scale(self) -> Array:
        return np.where(self.is_doubled, np.sqrt(2.0), 1.0)

    @functools.cached_property
    def identity(self) -> Array:
        identity = np.zeros(self.size)
        identity[self.diagonal] = 1.0
        return identity

    @functools.cached_property
    def columns(self) -> Array:
        """The column that each entry of T(z) comes from."""
        return np.rint(self.toeplitz(np.arange(self.size) * self.scale[None])[0]).astype(np.intp)

    def pack(self, blocks: Array) -> Array:
        return self.first_row(blocks.swapaxes(1, 2).reshape(len(blocks), self.n, self.order))

    def unpack(self, y: Array) -> Array:
        row = self.add_toeplitz(np.zeros((len(y), self.n, self.order)), y)
        return row.reshape(len(y), self.n, self.lags + 1, self.n).swapaxes(1, 2).copy()

    def toeplitz(self, z: Array) -> Array:
        """The symmetric block-Toeplitz matrices whose first block rows are the blocks of z."""
        return self.add_toeplitz(np.zeros((len(z), self.order, self.order)), z)

    def add_toeplitz(self, V: Array, z: Array) -> Array:
        """Add the leading blocks of T(z) to V in place, and return V."""
        add_blocks(V, read_only(z), self.n, self._ones)
        return V

    def band(self, y: Array, n_rows: int, n_columns: int) -> Array:
        """The leading blocks of the matrix whose symbol is y: T(y) with the lags halved."""
        band = np.zeros((len(y), n_rows, n_columns))
        add_blocks(band, read_only(y), self.n, 1 / self._doubling)
        return band

    def sums(self, X: Array) -> Array:
        """The sums along the block diagonals, those off the main one doubled."""
        return sum_blocks(read_only(X), self.n, self._doubling)

    def means(self, X: Array) -> Array:
        """The means along the block diagonals: the z whose T(z) is nearest to X."""
        return sum_blocks(read_only(X), self.n, 1 / np.arange(self.lags + 1.0, 0.0, -1.0))

    def first_row(self, V: Array) -> Array:
        """The z for which T(z) has the same first block row as V."""
        return sum_blocks(read_only(V[:, : self.n]), self.n, self._ones)

    def least_change(self, excess: Array) -> Array:
        """The z with ``D(T(z)) = excess``."""
        counts = np.arange(self.lags + 1, 0, -1) * self._doubling
        return self.pack(self.unpack(excess) / counts[:, None, None])


@jit
def add_blocks(V: Array, z: Array, n: int, by_lag: Array) -> None:
    """Add to V as many blocks of T(z) as it has, with a factor on each lag."""
    lags, half = len(by_lag) - 1, by_lag[0] / np.sqrt(2.0)
    middle = lags * n
    line = np.empty(2 * middle + n)  # row i of [Y_p' ... Y_1' Y_0 Y_1 ... Y_p]
    for k in range(len(z)):
        for i in range(n):
            for j in range(n):
                low, high = min(i, j), max(i, j)
                pair = (low * (2 * n - low - 3) >> 1) + high - 1
                at = i * (lags + 1) if i == j else n * (lags + 1) + pair * (2 * lags + 1)
                ahead, behind = at + lags * (i > j), at + lags * (i < j)
                line[middle + j] = (by_lag[0] if i == j else half) * z[k, at]
                for lag in range(1, lags + 1):
                    line[np.uintp(middle + j + lag * n)] = by_lag[lag] * z[k, np.uintp(ahead + lag)]
                    line[np.uintp(middle + j - lag * n)] = (
                        by_lag[lag] * z[k, np.uintp(behind + lag)]
                    )
            for first in range(0, V.shape[1], n):
                # Unsigned positions spare the test for negative ones, so the loop vectorises.
                for c in range(V.shape[2]):
                    V[k, first + i, c] += line[np.uintp(middle - first + c)]


@jit
def sum_blocks(X: Array, n: int, by_lag: Array) -> Array:
    """The packed sums along the block diagonals of X's block rows, with a factor on each lag."""
    lags = len(by_lag) - 1
    y = np.empty((len(X), n * (n + 1) // 2 + lags * n * n))
    for k in range(len(X)):
        for lag in range(lags + 1):
            count, own = min(X.shape[1] // n, lags + 1 - lag), by_lag[lag]
            shared = own if lag else own * np.sqrt(2.0)
            for i in range(n):
                for j in range(0 if lag else i, n):
                    total = 0.0
                    for a in range(count):
                        total += X[k, a * n + i, (a + lag) * n + j]
                    low, high = min(i, j), max(i, j)
                    pair = (low * (2 * n - low - 3) >> 1) + high - 1
                    column = n * (lags + 1) + pair * (2 * lags + 1) + (lag if i < j else lags + lag)
                    if i == j:
                        y[k, i * (lags + 1) + lag] = own * total
                    else:
                        y[k, column] = shared * total
    return y


def lag_packing(n: int, lags: int) -> LagPacking:
    """A packing; small ones are shared, with the vectors and tables that they have built."""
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
