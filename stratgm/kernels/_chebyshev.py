"""The log-det prox of large matrices as a polynomial, so by matrix products alone.

The eigenvalue map is smooth on the scale sqrt(step). Where the spectrum is not many times wider
than that, as in ADMM with a good rho, its Chebyshev series is short, and the scheme of Paterson
and Stockmeyer sums d terms with about 2 sqrt(d) products, here in single precision. Matrices
that need a longer series or more digits are left to the caller.
"""

import functools
import math

import numpy as np
from numpy.typing import NDArray

from stratgm.kernels._lanczos import MARGIN, ritz_ends, unit_matrices
from stratgm.kernels._lapack import map_eigenvalues
from stratgm.kernels._packing import Packing
from stratgm.kernels._products import diagonals, hermitian_product

_MAX_POWERS = 8
_MAX_DEGREE = 127
# Rounding error of the result's eigenvalues, relative to the radius of A's spectrum plus X's.
_ROUNDING = 3 * float(np.finfo(np.float32).eps)


def prox(
    packing: Packing, A: NDArray, step: NDArray, upper: float, accuracy: float
) -> tuple[NDArray, NDArray, NDArray]:
    """Return the rows that are worth doing, their prox, and their extreme eigenvalues in A."""
    n = packing.n
    nothing = np.arange(0), A[:0], np.empty((0, 2))
    if accuracy < 2 * _ROUNDING or not step.any():
        return nothing
    step = step[:, None]  # Like all numbers that go with one matrix, a column.
    matrices, mean, norm = unit_matrices(packing, A)
    inner = ritz_ends(matrices)
    middle = inner.mean(axis=1, keepdims=True)
    radius = (0.5 + MARGIN) * (inner[:, 1:] - inner[:, :1]) + 1e-4
    center, half_width = mean + norm * middle, norm * radius
    least = map_eigenvalues(center - half_width, step)
    greatest = map_eigenvalues(center + half_width, step)
    # The map's square is convex, so mapping the diagonal gives a lower bound on ||X||^2 / n.
    typical = np.sqrt(np.mean(map_eigenvalues(A[:, :n], step) ** 2, axis=1, keepdims=True))
    tolerance = np.minimum(accuracy * typical, 0.2 * least)  # on each eigenvalue
    tolerance -= _ROUNDING * (half_width + greatest)

    series, degrees = _series(center, half_width, step, tolerance, _affordable_degree(n))
    rows = np.flatnonzero(
        (degrees <= _affordable_degree(n)) & (greatest + tolerance <= upper)[:, 0]
    )
    if len(rows) == 0:
        return nothing
    if len(rows) < len(A):
        matrices = matrices[rows]
    diagonals(matrices)[...] -= middle[rows]
    matrices *= (2 / radius[rows, None]).astype(np.float32)
    # Sums are formed at unit scale, which single precision can hold.
    X = packing.pack(_evaluate(matrices, series[rows, : degrees[rows].max() + 1] / greatest[rows]))
    X *= greatest[rows]
    return rows, X, (mean + norm * inner)[rows]


def _affordable_degree(n: int) -> int:
    """Return the degree at which the products cost about half as much as a decomposition."""
    products = 6 + 80 / math.sqrt(n)
    return min(_MAX_DEGREE, int((products / 2 + 1) ** 2) - 1)


def _series(
    center: NDArray, half_width: NDArray, step: NDArray, tolerance: NDArray, max_degree: int
) -> tuple[NDArray, NDArray]:
    """Return the map's Chebyshev coefficients on each interval, and the degrees that suffice."""
    for n_nodes in (64, 2 * (_MAX_DEGREE + 1)):
        nodes, transform = _interpolation(n_nodes)
        series = map_eigenvalues(center + half_width * nodes, step) @ transform
        tails = np.cumsum(np.abs(series[:, :0:-1]), axis=1)
        degrees = n_nodes - np.count_nonzero(tails < tolerance, axis=1)
        # Only the first half of the coefficients is free of aliasing.
        if min(degrees.max(), max_degree) <= n_nodes // 2:
            break
    return series, degrees


@functools.cache
def _interpolation(n_nodes: int) -> tuple[NDArray, NDArray]:
    """Return the Chebyshev points, and the matrix from values there to coefficients."""
    index = np.arange(n_nodes + 1)
    cosines = np.cos(np.outer(index, index) * (np.pi / n_nodes))
    halved = np.where(index % n_nodes, 1.0, 0.5)
    return cosines[1].copy(), cosines * np.outer(halved, halved) * (2 / n_nodes)


def _evaluate(first: NDArray, series: NDArray) -> NDArray:
    """Return sum_d series[:, d] T_d(first / 2).

    With C_i = 2 T_i, the sum is regrouped as sum_j q_j T_j(C_k / 2), where each q_j combines
    I, C_1, ..., C_(k-1), and that is summed by Clenshaw's recurrence.
    """
    count, n, _ = first.shape
    k = min(_MAX_POWERS, max(2, math.isqrt(series.shape[1])))
    blocks = _regroup(series, k).astype(np.float32)

    powers = np.empty((count, k - 1, n, n), dtype=first.dtype)  # C_1 ... C_(k-1)
    powers[:, 0] = first
    last = first  # From here on its memory holds C_k.
    for i in range(2, k + (blocks.shape[1] > 1)):
        power = last if i == k else powers[:, i - 1]
        hermitian_product(powers[:, i // 2 - 1], powers[:, (i - 1) // 2], power)
        if i % 2:
            power -= powers[:, 0]
        else:
            diagonals(power)[...] -= 2

    flat_powers = powers.reshape(count, k - 1, n * n).view(np.float32)
    newer, older, product = (np.empty_like(first) for _ in range(3))
    for age, j in enumerate(reversed(range(blocks.shape[1]))):
        if age > 0:
            hermitian_product(last, newer, product)
            if j == 0:
                product *= 0.5
            if age > 1:
                product -= older
        flat_older = older.reshape(count, 1, n * n).view(np.float32)
        np.matmul(blocks[:, j, None, 1:], flat_powers, out=flat_older)
        diagonals(older)[...] += blocks[:, j, :1]
        if age > 0:
            older += product
        newer, older = older, newer
    return newer


def _regroup(series: NDArray, k: int) -> NDArray:
    """Return the coefficients (b, j, i) of q_j, using C_i T_jk = T_(jk + i) + T_(jk - i)."""
    count, length = series.shape
    blocks = np.zeros((count, -(-length // k), k))
    blocks.reshape(count, -1)[:, :length] = series
    for j in range(blocks.shape[1] - 1, 0, -1):
        blocks[:, j - 1, 1:] -= blocks[:, j, :0:-1]
    blocks[:, 0, 1:] /= 2
    return blocks
