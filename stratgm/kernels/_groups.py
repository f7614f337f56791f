"""Sums and products over the rows of each vertex, whatever the order of the rows."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from stratgm._typing import Array
from stratgm.kernels._jit import jit
from stratgm.kernels._packing import Packing

# With this much arithmetic per vertex, a BLAS call for each beats one loop over the rows.
WORK_PER_CALL = 20_000
PANEL = 256  # rows of a large scatter matrix that are held unpacked at one time


def grouped_sums(a: Array, vertex: Array, n_vertices: int, weight: Array | None = None) -> Array:
    """``sum(weight * a[row])`` over the rows of each vertex, shape (K, columns)."""
    weight = np.ones(len(a)) if weight is None else weight
    members = sparse.csc_array((weight, vertex, np.arange(len(a) + 1)), (n_vertices, len(a)))
    return members @ a


def grouped_products(
    a: Array, b: Array, vertex: Array, n_vertices: int, weight: Array | None = None
) -> Array:
    """``sum(weight * outer(a[row], conj(b[row])))`` for each vertex, shape (K, p, q)."""
    out = np.zeros((n_vertices, a.shape[1], b.shape[1]), np.result_type(a, b))
    a = a if weight is None else a * weight[:, None]
    b = b.conj() if np.iscomplexobj(b) else b
    if a.size * b.shape[1] < WORK_PER_CALL * min(n_vertices, len(a)):
        _add_products(out, *(np.array(x, order="C") for x in (a, b, vertex)))
    else:
        for k, rows in groups(vertex):
            own = a[rows]  # NumPy halves the work of an array's product with itself
            np.matmul(own.T, own if b is a else b[rows], out=out[k])
    return out


def grouped_scatter(a: Array, vertex: Array, n_vertices: int, weight: Array | None = None) -> Array:
    """The `grouped_products` of an array with itself, as `Packing` stores them."""
    packing = Packing(n := a.shape[1], np.iscomplexobj(a))
    if packing.is_complex or n <= 2 * PANEL:
        return packing.pack(grouped_products(a, a, vertex, n_vertices, weight))
    out = np.zeros((n_vertices, packing.size))
    for k, rows in groups(vertex):
        own = a[rows]
        for first in range(0, n, PANEL):
            left = own[:, first : first + PANEL].T
            left = left if weight is None else left * weight[rows]
            packing.pack_rows(left @ own[:, first:], out[k])
    return out


def grouped_apply(matrices: Array, x: Array, vertex: Array) -> Array:
    """``matrices[vertex[row]] @ x[row]`` for each row, shape (N, p)."""
    out = np.empty((len(x), matrices.shape[1]), np.result_type(matrices, x))
    size = max(1, matrices[0].size)
    if len(x) * size < WORK_PER_CALL * min(len(matrices), len(x)):
        chunk = max(1, 2**17 // size)
        for start in range(0, len(x), chunk):
            part = slice(start, start + chunk)
            out[part] = np.einsum("rij,rj->ri", matrices[vertex[part]], x[part])
    else:
        for k, rows in groups(vertex):
            out[rows] = x[rows] @ matrices[k].T
    return out


def groups(vertex: Array) -> Iterator[tuple[int, Array]]:
    """Each vertex that has rows, with the numbers of those rows in order."""
    order = np.argsort(vertex, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(vertex[order])) + 1):
        if len(rows):
            yield int(vertex[rows[0]]), rows


@jit
def _add_products(out: Array, a: Array, b: Array, vertex: Array) -> None:
    for row in range(len(vertex)):
        for i in range(a.shape[1]):
            line, factor = out[vertex[row], i], a[row, i]
            for j in range(b.shape[1]):
                line[j] += factor * b[row, j]
