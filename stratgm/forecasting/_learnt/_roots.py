"""Symmetric roots of correlation matrices, which do not depend on the order of the columns.

Whitening a row needs only the inverse root times that row. For many columns the Lanczos method
gives it from a few dozen products, at a small part of the cost of a decomposition.
Only the lower triangles are read.
"""

import numpy as np
from scipy.linalg import blas, eigh_tridiagonal

from stratgm._typing import Array

LANCZOS_FROM = 100  # columns
ACCURACY = 1e-10


def roots(matrices: Array) -> Array:
    values, vectors = np.linalg.eigh(matrices)
    return (vectors * np.sqrt(values)[:, None, :]) @ vectors.transpose(0, 2, 1)


def whiten(matrices: list[Array], rows: Array) -> Array:
    """The inverse root of each of T matrices times its row, (T, n)."""
    if rows.shape[1] >= LANCZOS_FROM or not matrices:
        return np.reshape(list(map(_by_lanczos, matrices, rows)), rows.shape)
    values, vectors = np.linalg.eigh(matrices)
    components = np.einsum("tji,tj->ti", vectors, rows) / np.sqrt(values)
    return np.einsum("tij,tj->ti", vectors, components)


def _by_lanczos(matrix: Array, row: Array) -> Array:
    """It stops where conjugate gradients would, as the inverse root converges the faster."""
    n, length = len(row), np.linalg.norm(row)
    if length == 0:
        return row
    basis, diagonal, beside = np.empty((n, n)), np.empty(n), np.empty(n)
    basis[0], upper = row / length, np.asfortranarray(matrix.T)
    residual, lost = 1.0, 0.0
    for m in range(1, n + 1):
        known, image = basis[:m], blas.dsymv(1.0, upper, basis[m - 1])
        if m > 1:
            image = blas.daxpy(basis[m - 2], image, a=-beside[m - 2])
        diagonal[m - 1] = along = blas.ddot(image, basis[m - 1])
        image = blas.daxpy(basis[m - 1], image, a=-along)
        image -= (known @ image) @ known  # or rounding would bring the largest factor back
        beside[m - 1] = across = blas.dnrm2(image)
        pivot = along - lost
        residual, lost = residual * across / pivot, across**2 / pivot
        if m == n or residual <= ACCURACY:
            break
        np.divide(image, across, out=basis[m])
    values, vectors = eigh_tridiagonal(diagonal[:m], beside[: m - 1], check_finite=False)
    return length * (vectors @ (vectors[0] / np.sqrt(values))) @ known
