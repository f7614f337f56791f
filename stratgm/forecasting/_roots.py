"""Symmetric roots of correlation matrices, which do not depend on the order of the columns.

Whitening a row needs only the inverse root times that row. For many columns the Lanczos method
gives it from a few dozen products, at a small part of the cost of a decomposition.
"""

import numpy as np
from scipy.linalg import eigh_tridiagonal

from stratgm._typing import Array

LANCZOS_FROM = 100  # columns
ACCURACY = 1e-11


def roots(matrices: Array) -> Array:
    values, vectors = np.linalg.eigh(matrices)
    return (vectors * np.sqrt(values)[:, None, :]) @ vectors.transpose(0, 2, 1)


def whiten(matrices: Array, rows: Array) -> Array:
    """The inverse root of each matrix, (T, n, n), times its row, (T, n)."""
    if rows.shape[1] >= LANCZOS_FROM:
        return np.reshape(list(map(_by_lanczos, matrices, rows)), rows.shape)
    values, vectors = np.linalg.eigh(matrices)
    components = np.einsum("tji,tj->ti", vectors, rows) / np.sqrt(values)
    return np.einsum("tij,tj->ti", vectors, components)


def _by_lanczos(matrix: Array, row: Array) -> Array:
    n, length = len(row), np.linalg.norm(row)
    if length == 0:
        return row
    basis, diagonal, beside = np.empty((n + 1, n)), np.empty(n), np.empty(n)
    basis[0], check = row / length, 24
    for m in range(1, n + 1):
        known, image = basis[:m], matrix @ basis[m - 1]
        diagonal[m - 1] = image @ basis[m - 1]
        image -= diagonal[m - 1] * basis[m - 1]
        if m > 1:
            image -= beside[m - 2] * basis[m - 2]
        image -= (known @ image) @ known  # or rounding would bring the largest factor back
        beside[m - 1] = np.sqrt(image @ image)
        is_exact = m == n or beside[m - 1] <= 1e-13 * diagonal[0]
        if is_exact or m == check:
            values, vectors = eigh_tridiagonal(diagonal[:m], beside[: m - 1], check_finite=False)
            result = vectors @ (vectors[0] / np.sqrt(values))
            if is_exact or np.abs(result[-2:]).max() <= ACCURACY * np.abs(result).max():
                break
            check += max(12, m // 3)
        basis[m] = image / beside[m - 1]
    return length * result @ known
