"""Sums of products of rows with their own past, from which time-series models are fitted.

They are summed in chunks, since the matrix of all lagged rows is ``lags + 1`` times the data.
"""

import numpy as np

from stratgm._typing import Array
from stratgm.data._recordings import predicted_rows
from stratgm.data._rows import Rows
from stratgm.kernels._groups import WORK_PER_CALL, grouped_products, groups
from stratgm.kernels._triangles import triangles

CHUNK = 2**22  # numbers in the lagged rows that are held at once
SUMMED_CHUNK = 2**16  # the same while a fit sums their products


def lagged(X: Array, index: Array, lags: int) -> Array:
    """``[x(t), x(t - 1), ..., x(t - lags)]`` for each t in index: (len(index), (lags + 1) n)."""
    return X[index[:, None] - np.arange(lags + 1)].reshape(len(index), (lags + 1) * X.shape[1])


def chunks(index: Array, width: int, numbers: int = CHUNK) -> list[Array]:
    """Parts of ``index`` whose rows of this width fit in a modest buffer."""
    size = max(numbers // width, width)
    return [index[start : start + size] for start in range(0, len(index), size)]


def lagged_products(rows: Rows, lags: int, n_vertices: int) -> tuple[Array, Array]:
    """Each vertex's number of predicted rows, and its sum of ``h h'`` with h from `lagged`.

    The sums are `triangles` of order (lags + 1) n. A predicted row belongs to its own vertex,
    whichever its lags belong to.
    """
    index, width = predicted_rows(rows, lags), (lags + 1) * rows.X.shape[1]
    vertex = rows.vertex[index]
    counts = np.bincount(vertex, minlength=n_vertices).astype(float)
    products = np.zeros((n_vertices, width * (width + 1) // 2))
    if len(index) * width**2 >= WORK_PER_CALL * np.count_nonzero(counts):
        for k, own in groups(vertex):
            for part in chunks(index[own], width, SUMMED_CHUNK):
                h = lagged(rows.X, part, lags)
                products[k] += triangles(h.T @ h)
        return counts, products
    # In the order of the vertices, each chunk touches few of them.
    for part in chunks(index[np.argsort(vertex, kind="stable")], width, SUMMED_CHUNK):
        used, local = np.unique(rows.vertex[part], return_inverse=True)
        h = lagged(rows.X, part, lags)
        products[used] += triangles(grouped_products(h, h, local, len(used)))
    return counts, products


def autocovariance_sums(rows: Rows, max_lag: int, n_vertices: int) -> Array:
    """The sum of ``x(t + m) x(t)'`` at [k, m], shape (K, max_lag + 1, n, n).

    A pair counts if both rows are in one recording and at vertex k. This keeps the sequence
    positive semidefinite when a recording changes stratum.
    """
    assert rows.recording is not None
    X, vertex, recording = rows.X, rows.vertex, rows.recording
    sums = np.zeros((n_vertices, max_lag + 1, X.shape[1], X.shape[1]))
    for m in range(min(max_lag + 1, len(X))):
        end = len(X) - m
        t = np.flatnonzero((recording[m:] == recording[:end]) & (vertex[m:] == vertex[:end]))
        if len(t):
            sums[:, m] = grouped_products(X[t + m], X[t], vertex[t], n_vertices)
    return sums
