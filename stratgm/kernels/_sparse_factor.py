"""A sparse factorisation of a graph Laplacian plus a positive diagonal, free of cancellation.

The matrix is (I - N) D (I - N)' with N >= 0 strictly lower triangular, stored by columns.
Eliminating a vertex leaves a Laplacian plus a positive diagonal on the others, so each pivot is
a sum of positive terms (Grassmann, Taksar and Heyman), and every entry of the factor has full
relative accuracy whatever the range of the weights.
"""

import numpy as np

from stratgm.kernels._jit import jit


@jit
def trace_fill(
    indptr: np.ndarray,
    indices: np.ndarray,
    cursor: np.ndarray,
    rows: np.ndarray,
    scratch: np.ndarray,
    limit: int,
) -> int:
    """Visit the entries of N, row by row, along the elimination tree, and return their number.

    `indptr` and `indices` hold the graph's strict lower triangle by rows. Entry (i, j) advances
    ``cursor[j]``, after writing i there in `rows` unless that is empty. `scratch` is (2, K),
    filled with -1; its first row returns the tree's parents. The count stops once past `limit`.
    """
    parent, seen = scratch[0], scratch[1]
    total = 0
    for i in range(len(cursor)):
        seen[i] = i
        for p in range(indptr[i], indptr[i + 1]):
            j = indices[p]
            while seen[j] != i:
                seen[j] = i
                if len(rows):
                    rows[cursor[j]] = i
                cursor[j] += 1
                total += 1
                if parent[j] < 0:
                    parent[j] = i
                j = parent[j]
        if total > limit:
            break
    return total


@jit(unroll=False)
def postorder(parent: np.ndarray, sizes: np.ndarray, position: np.ndarray) -> None:
    """Number a forest so that each subtree is one run that ends at its root.

    A parent has a higher index than its children, or is -1. `sizes` (K + 1,) enters as ones.
    """
    for i in range(len(parent)):
        sizes[parent[i]] += sizes[i]
    # From the top down, `sizes` becomes the end of the room that a vertex has left for children.
    sizes[-1] = len(parent)
    for i in range(len(parent) - 1, -1, -1):
        position[i] = sizes[parent[i]] - 1
        sizes[parent[i]] -= sizes[i]
        sizes[i] = position[i]


@jit
def eliminate(
    order: np.ndarray,
    indptr: np.ndarray,
    vertices: np.ndarray,
    values: np.ndarray,
    excess: np.ndarray,
    pivots: np.ndarray,
    column: np.ndarray,
    scratch: np.ndarray,
) -> None:
    """Turn `values` from edge weights (zero on fill) into N, and write D to `pivots`.

    Column j of N belongs to vertex ``order[j]``, and `vertices` names the vertex of each entry.
    `excess` enters as the shifts in that order and is overwritten. `column` (K,) is work space,
    and `scratch` is (3, K), filled with -1.
    """
    # Each finished column waits, in a linked list, on the row of its next unused entry.
    first, following, cursor = scratch[0], scratch[1], scratch[2]
    for j in range(len(pivots)):
        for p in range(indptr[j], indptr[j + 1]):
            column[vertices[p]] = values[p]
        k = first[order[j]]
        while k >= 0:
            after, at, stop = following[k], cursor[k] + 1, indptr[k + 1]
            share = values[at - 1]
            excess[j] += share * excess[k]
            weight = share * pivots[k]
            for q in range(np.uint64(at), np.uint64(stop)):
                column[vertices[q]] += weight * values[q]
            if at < stop:
                cursor[k], following[k] = at, first[vertices[at]]
                first[vertices[at]] = k
            k = after
        pivot = excess[j]
        for p in range(indptr[j], indptr[j + 1]):
            pivot += column[vertices[p]]
        pivots[j] = pivot
        for p in range(indptr[j], indptr[j + 1]):
            values[p] = column[vertices[p]] / pivot
        at = indptr[j]
        if at < indptr[j + 1]:
            cursor[j], following[j] = at, first[vertices[at]]
            first[vertices[at]] = j


@jit(unroll=False)
def substitute(
    order: np.ndarray,
    indptr: np.ndarray,
    vertices: np.ndarray,
    values: np.ndarray,
    pivots: np.ndarray,
    x: np.ndarray,
    row: np.ndarray,
) -> None:
    """Overwrite `x` (K, c) with the solution for all its columns. `row` (c,) is work space.

    N is stored as `eliminate` leaves it, so `x` is never permuted. Entries go four at a time to
    save passes over `row`.
    """
    width = x.shape[1]
    for j in range(len(order)):
        own = order[j]
        for c in range(width):
            row[c] = x[own, c]
        for p in range(indptr[j], indptr[j + 1]):
            i, value = vertices[p], values[p]
            for c in range(width):
                x[i, c] += value * row[c]
    for j in range(len(order) - 1, -1, -1):
        own, scale = order[j], 1.0 / pivots[j]
        for c in range(width):
            row[c] = scale * x[own, c]
        p, stop = indptr[j], indptr[j + 1]
        while p + 4 <= stop:
            i0, i1, i2, i3 = vertices[p], vertices[p + 1], vertices[p + 2], vertices[p + 3]
            v0, v1, v2, v3 = values[p], values[p + 1], values[p + 2], values[p + 3]
            for c in range(width):
                row[c] += (v0 * x[i0, c] + v1 * x[i1, c]) + (v2 * x[i2, c] + v3 * x[i3, c])
            p += 4
        for q in range(p, stop):
            i, value = vertices[q], values[q]
            for c in range(width):
                row[c] += value * x[i, c]
        for c in range(width):
            x[own, c] = row[c]


def postorder_numpy(parent: np.ndarray) -> np.ndarray:
    """Twin of `postorder`."""

    def below(vertex: int) -> list[int]:
        children = np.flatnonzero(parent == vertex).tolist()
        return [v for child in children for v in [*below(child), child]]

    return np.argsort(below(-1))


def eliminate_numpy(adjacency: np.ndarray, shifts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Dense twin of `trace_fill` and `eliminate`: N (K, K) and the pivots (K,)."""
    shares, excess = np.tril(adjacency, -1).astype(float), shifts.astype(float)
    pivots = np.empty(len(shifts))
    for j in range(len(shifts)):
        weights = shares[:, j].copy()
        pivots[j] = excess[j] + weights.sum()
        shares[:, j] /= pivots[j]
        shares += np.tril(np.outer(shares[:, j], weights), -1)
        excess += shares[:, j] * excess[j]
    return shares, pivots


def substitute_numpy(shares: np.ndarray, pivots: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Dense twin of `substitute`, in the order of elimination."""
    x = b.copy()
    for j in range(len(x)):
        x[j] += shares[j] @ x
    x /= pivots[:, None]
    for j in reversed(range(len(x))):
        x[j] += shares[:, j] @ x
    return x
