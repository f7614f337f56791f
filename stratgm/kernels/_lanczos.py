"""Estimates of the extreme eigenvalues of dense matrices, from a few matrix-vector products."""

import functools

import numpy as np
from numpy.typing import NDArray

from stratgm.kernels._jit import jit, subroutine
from stratgm.kernels._packing import Packing
from stratgm.kernels._products import normalise

# From a random start, k steps miss an end of the spectrum by more than MARGIN times its width with
# probability below 1.65 sqrt(n) exp(-sqrt(MARGIN) (2k - 1)), whatever the matrix (Kuczynski and
# Wozniakowski, 1992). That is about 1e-4; the usual miss is a tenth of the margin.
MARGIN = 0.05
_STEPS = 28
_BISECTIONS = 16


def unit_matrices(packing: Packing, A: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """Write each packed matrix as mean I + norm U. Return U in single precision, mean and norm."""
    mean = A[:, : packing.n].mean(axis=1, keepdims=True)
    unit = A.copy()
    unit[:, : packing.n] -= mean
    norm = normalise(unit)
    return packing.unpack(unit, single=True), mean, norm


def ritz_ends(matrices: NDArray) -> NDArray:
    """Estimate the least and greatest eigenvalue from within: (B, n, n) -> (B, 2).

    The matrices are in single precision, with Frobenius norm 1 or 0.
    """
    count, n, _ = matrices.shape
    vectors = np.empty((3, n), dtype=matrices.dtype)
    ends = np.empty((count, 2))
    reals = vectors.view(np.float32)
    _ritz_ends(matrices, _start(reals.shape[1]), vectors, reals, np.empty((2, _STEPS)), ends)
    return ends


@functools.cache
def _start(length: int) -> NDArray:
    """Return a fixed unit vector with no structure, so that results repeat."""
    start = np.random.default_rng(0x1A2C205).standard_normal(length)
    return (start / np.linalg.norm(start)).astype(np.float32)


@subroutine
def _greatest(tridiagonal: NDArray, length: int, sign: float) -> float:
    """Bisect for the greatest eigenvalue of sign T. Row 1 holds T's squared off-diagonal."""
    low, high = -1.01, 1.01
    for _ in range(_BISECTIONS):
        middle = 0.5 * (low + high)
        pivot = middle - sign * tridiagonal[0, 0]
        for k in range(1, length):
            if pivot <= 0.0:
                break
            pivot = middle - sign * tridiagonal[0, k] - tridiagonal[1, k - 1] / pivot
        if pivot > 0.0:
            high = middle
        else:
            low = middle
    return high


@jit(fastmath={"reassoc", "contract"})
def _ritz_ends(
    matrices: NDArray,
    start: NDArray,
    vectors: NDArray,
    reals: NDArray,
    tridiagonal: NDArray,
    ends: NDArray,
) -> None:
    previous, current, product = reals[0], reals[1], reals[2]
    for index in range(len(matrices)):
        for i in range(len(start)):
            previous[i], current[i] = 0.0, start[i]
        beta, length = np.float32(0.0), 0
        while length < _STEPS:
            np.dot(matrices[index], vectors[1], vectors[2])
            alpha = square = np.float32(0.0)
            for i in range(len(start)):
                alpha += current[i] * product[i]
            for i in range(len(start)):
                product[i] -= alpha * current[i] + beta * previous[i]
                square += product[i] * product[i]
            tridiagonal[0, length], tridiagonal[1, length] = alpha, square
            length += 1
            if not square > 1e-16:  # The vectors span an invariant subspace.
                break
            beta = np.sqrt(square)
            for i in range(len(start)):
                previous[i], current[i] = current[i], product[i] / beta
        for side in range(2):
            sign = 2.0 * side - 1.0
            ends[index, side] = sign * _greatest(tridiagonal, length, sign)
