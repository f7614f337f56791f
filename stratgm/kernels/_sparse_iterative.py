"""Steps of conjugate gradients and multigrid on all the columns of a (K, c) array at once.

The matrix is a graph Laplacian plus a diagonal. `indptr`, `indices` and `weights` hold the
symmetric adjacency matrix by rows, with sorted indices. `row` (c,) is work space.
"""

import numpy as np

from stratgm.kernels._jit import jit


@jit
def multiply(
    indptr: np.ndarray,
    indices: np.ndarray,
    weights: np.ndarray,
    shifts: np.ndarray,
    x: np.ndarray,
    out: np.ndarray,
    row: np.ndarray,
) -> None:
    """out = (L + diag(shifts)) x, from differences, so that no weight drowns a shift."""
    width = x.shape[1]
    for i in range(len(x)):
        shift = shifts[i]
        for c in range(width):
            row[c] = shift * x[i, c]
        for p in range(indptr[i], indptr[i + 1]):
            j, weight = indices[p], weights[p]
            for c in range(width):
                row[c] += weight * (x[i, c] - x[j, c])
        for c in range(width):
            out[i, c] = row[c]


@jit
def relax_down(
    indptr: np.ndarray,
    indices: np.ndarray,
    weights: np.ndarray,
    diagonal: np.ndarray,
    groups: np.ndarray,
    b: np.ndarray,
    x: np.ndarray,
    coarse: np.ndarray,
    row: np.ndarray,
) -> None:
    """A forward Gauss-Seidel sweep from zero into `x`; add its residual to `coarse` by group.

    The residual of vertex j is the weighted sum of x over its later neighbours.
    """
    width = x.shape[1]
    for i in range(len(x)):
        for c in range(width):
            row[c] = b[i, c]
        stop = indptr[i]
        while stop < indptr[i + 1] and indices[stop] < i:
            j, weight = indices[stop], weights[stop]
            for c in range(width):
                row[c] += weight * x[j, c]
            stop += 1
        scale = 1.0 / diagonal[i]
        for c in range(width):
            x[i, c] = scale * row[c]
        for p in range(indptr[i], stop):
            group, weight = groups[indices[p]], scale * weights[p]
            for c in range(width):
                coarse[group, c] += weight * row[c]


@jit
def relax_up(
    indptr: np.ndarray,
    indices: np.ndarray,
    weights: np.ndarray,
    diagonal: np.ndarray,
    groups: np.ndarray,
    b: np.ndarray,
    x: np.ndarray,
    coarse: np.ndarray,
    row: np.ndarray,
) -> None:
    """Add to `x` the `coarse` row of each vertex's group, then sweep Gauss-Seidel backward."""
    width = x.shape[1]
    for i in range(len(x)):
        group = groups[i]
        for c in range(width):
            x[i, c] += coarse[group, c]
    for i in range(len(x) - 1, -1, -1):
        for c in range(width):
            row[c] = b[i, c]
        for p in range(indptr[i], indptr[i + 1]):
            j, weight = indices[p], weights[p]
            for c in range(width):
                row[c] += weight * x[j, c]
        scale = 1.0 / diagonal[i]
        for c in range(width):
            x[i, c] = scale * row[c]


@jit
def combine(a: np.ndarray, x: np.ndarray, b: np.ndarray, y: np.ndarray) -> None:
    """x = a x + b y, with one factor in `a` and in `b` for each column."""
    for i in range(x.shape[0]):
        for c in range(x.shape[1]):
            x[i, c] = a[c] * x[i, c] + b[c] * y[i, c]


def multiply_numpy(adjacency: np.ndarray, shifts: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Dense twin of `multiply`."""
    return shifts[:, None] * x + np.einsum("ij,ijc->ic", adjacency, x[:, None] - x[None])


def relax_down_numpy(
    adjacency: np.ndarray, diagonal: np.ndarray, groups: np.ndarray, b: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Dense twin of `relax_down`: x and the coarse residual."""
    matrix = np.diag(diagonal) - adjacency
    x = np.linalg.solve(np.tril(matrix), b)
    return x, np.eye(groups.max() + 1)[groups].T @ (b - matrix @ x)


def relax_up_numpy(
    adjacency: np.ndarray,
    diagonal: np.ndarray,
    groups: np.ndarray,
    b: np.ndarray,
    x: np.ndarray,
    coarse: np.ndarray,
) -> np.ndarray:
    """Dense twin of `relax_up`."""
    matrix, x = np.diag(diagonal) - adjacency, x + coarse[groups]
    return x + np.linalg.solve(np.triu(matrix), b - matrix @ x)


def combine_numpy(a: np.ndarray, x: np.ndarray, b: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Twin of `combine`."""
    return a * x + b * y
