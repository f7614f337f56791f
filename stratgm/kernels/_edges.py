"""Operations along the edges of a graph, on all columns at once."""

import numpy as np

from stratgm._typing import Array
from stratgm.kernels._jit import jit, subroutine


@jit
def differences(z: Array, edges: Array) -> Array:
    """``z[i] - z[j]`` for each edge (i, j)."""
    out = np.empty((len(edges), z.shape[1]))
    for e in range(len(edges)):
        head, tail = z[edges[e, 0]], z[edges[e, 1]]
        for j in range(z.shape[1]):
            out[e, j] = head[j] - tail[j]
    return out


@jit(unroll=False)
def add_divergence(out: Array, flows: Array, edges: Array) -> None:
    """Add the transpose of `differences`, applied to ``flows``, to ``out``."""
    for e in range(len(edges)):
        head, tail = out[edges[e, 0]], out[edges[e, 1]]
        for j in range(out.shape[1]):
            head[j] += flows[e, j]
        for j in range(out.shape[1]):
            tail[j] -= flows[e, j]


@jit(unroll=False)
def dirichlet_energy(z: Array, edges: Array, weights: Array) -> float:
    """Half the weighted sum of squared differences."""
    columns = np.zeros(z.shape[1])
    for e in range(len(edges)):
        head, tail = z[edges[e, 0]], z[edges[e, 1]]
        for j in range(z.shape[1]):
            columns[j] += weights[e] * (head[j] - tail[j]) * (head[j] - tail[j])
    total = 0.0
    for j in range(z.shape[1]):
        total += columns[j]
    return 0.5 * total


@subroutine
def _find_roots(parent: Array, edges: Array, joined: Array, j: int) -> None:
    """The first vertex of each vertex's cluster in column j, by union and find."""
    for k in range(len(parent)):
        parent[k] = k
    for e in range(len(edges)):
        if joined[e, j]:
            a, b = edges[e, 0], edges[e, 1]
            while parent[a] != a:
                parent[a] = parent[parent[a]]
                a = parent[a]
            while parent[b] != b:
                parent[b] = parent[parent[b]]
                b = parent[b]
            parent[max(a, b)] = min(a, b)
    for k in range(len(parent)):  # a parent precedes its children, so one pass is enough
        parent[k] = parent[parent[k]]


@jit
def cluster_roots(n_rows: int, edges: Array, joined: Array) -> Array:
    """Each vertex's first vertex among those that ``joined`` edges link, shape (columns, rows)."""
    roots = np.empty((joined.shape[1], n_rows), np.int32)
    for j in range(joined.shape[1]):
        _find_roots(roots[j], edges, joined, j)
    return roots


@jit
def merge_clusters(theta: Array, edges: Array, joined: Array) -> None:
    """In each column, give one value to every cluster of vertices that ``joined`` edges link.

    The value is zero if at least half of the cluster is, and otherwise the cluster's mean.
    """
    n_rows = theta.shape[0]
    parent = np.empty(n_rows, np.int64)
    sums = np.empty((n_rows, 3))  # of values, members and zeros
    for j in range(theta.shape[1]):
        for k in range(n_rows):
            sums[k, 0] = sums[k, 1] = sums[k, 2] = 0.0
        _find_roots(parent, edges, joined, j)
        for k in range(n_rows):
            root = parent[k]
            sums[root, 0] += theta[k, j]
            sums[root, 1] += 1.0
            sums[root, 2] += theta[k, j] == 0.0
        for k in range(n_rows):
            total, members, zeros = sums[parent[k], 0], sums[parent[k], 1], sums[parent[k], 2]
            theta[k, j] = 0.0 if 2.0 * zeros >= members else total / members
