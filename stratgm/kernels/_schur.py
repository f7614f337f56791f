"""Factors and second derivatives for the log det of a Schur complement."""

import numpy as np
from scipy.linalg import blas, lapack

from stratgm._typing import Array
from stratgm.kernels._jit import jit

LARGEST_LOOPED = 32  # above this order LAPACK is faster than plain loops
SWAPPED_ENTRIES = 2**14


def inverse_root(V: Array, n_rows: int, overwrite: bool = False) -> tuple[Array, Array]:
    """The first rows of the upper triangular R with ``R'R = inv(V)``, and log det's terms.

    Row i of R whitens variable i given the later ones, so the first n rows belong to the Schur
    complement of the trailing block. The second result, shape (B, order), holds the logs of
    those conditional variances; both are NaN where V is not positive definite. With
    ``overwrite``, V may be used as work space.
    """
    if V.shape[1] <= LARGEST_LOOPED:
        return inverse_root_looped(np.ascontiguousarray(V), n_rows)
    return inverse_root_lapack(V, n_rows, overwrite)


def inverse_root_lapack(V: Array, n_rows: int, overwrite: bool = False) -> tuple[Array, Array]:
    order = V.shape[1]
    roots, logs = np.empty((len(V), n_rows, order)), np.empty((len(V), order))
    rest = order - n_rows
    for k, matrix in enumerate(V):
        # Reversing the variables turns the factor that is wanted into Cholesky's.
        flipped = _reverse(matrix) if overwrite else matrix[::-1, ::-1].copy()
        factor, failed = lapack.dpotrf(flipped.T, lower=1, clean=not rest, overwrite_a=1)
        if failed or not np.isfinite(factor[-1, -1]):
            roots[k] = logs[k] = np.nan
            continue
        logs[k] = 2 * np.log(factor.diagonal()[::-1])
        if rest:
            roots[k] = 0.0
            np.fill_diagonal(roots[k, :, rest:], 1.0)
            lapack.dtrtrs(factor, roots[k].T, lower=1, trans=1, overwrite_b=1)
            _reverse(roots[k])
        else:
            roots[k] = lapack.dtrtri(factor, lower=1, overwrite_c=1)[0][::-1, ::-1]
    return roots, logs


def whiten(root: Array, A: Array) -> Array:
    """``root @ A`` for square results of `inverse_root`. It may overwrite A."""
    if root.shape[1] <= LARGEST_LOOPED:
        return root @ A
    A = np.ascontiguousarray(A)
    for upper, matrix in zip(root, A, strict=True):
        blas.dtrmm(1.0, upper.T, matrix.T, side=1, lower=1, overwrite_b=1)
    return A


def _reverse(matrix: Array) -> Array:
    """Reverse the rows and the columns in place, a few rows at a time."""
    if matrix.size <= SWAPPED_ENTRIES:
        matrix[:] = matrix[::-1, ::-1].copy()
        return matrix
    flipped, half = matrix[::-1, ::-1], (len(matrix) + 1) // 2
    height = 1 + SWAPPED_ENTRIES // matrix.shape[1]
    for first in range(0, half, height):
        rows = slice(first, min(first + height, half))
        matrix[rows], flipped[rows] = flipped[rows].copy(), matrix[rows].copy()
    return matrix


@jit(fastmath={"reassoc", "contract"})
def inverse_root_looped(V: Array, n_rows: int) -> tuple[Array, Array]:
    count, order = V.shape[0], V.shape[1]
    roots, logs = np.empty((count, n_rows, order)), np.empty((count, order))
    upper = np.empty((order, order))  # V = upper upper'
    for k in range(count):
        poison = 0.0
        for j in range(order - 1, -1, -1):
            for i in range(j, -1, -1):
                total = V[k, i, j]
                for c in range(j + 1, order):
                    total -= upper[i, c] * upper[j, c]
                if i < j:
                    upper[i, j] = total / upper[j, j]
                    continue
                if not 0.0 < total < np.inf:
                    poison = total = np.nan
                upper[j, j], logs[k, j] = np.sqrt(total), np.log(total)
        for j in range(order):
            logs[k, j] += poison
        for i in range(n_rows):
            for j in range(order):
                roots[k, i, j] = poison + (i == j)
            for j in range(i, order):
                entry = roots[k, i, j] = roots[k, i, j] / upper[j, j]
                for c in range(j + 1, order):
                    roots[k, i, c] -= entry * upper[j, c]
    return roots, logs


@jit(fastmath={"contract"})
def structured_hessian(P: Array, Q: Array, R: Array, S: Array, columns: Array, size: int) -> Array:
    """``H[a, b] = tr(E_a P E_b Q) + tr(E_a R E_b S)``, where ``E_a = (columns == a)``.

    P, Q, R and S are stacks of symmetric matrices, and ``columns`` is symmetric.
    """
    count, order = P.shape[0], P.shape[1]
    # Linked lists of the entries of each E_a.
    head, following = np.full(size, -1), np.full(order * order, -1)
    for entry in range(order * order):
        a = columns[entry // order, entry % order]
        following[entry], head[a] = head[a], entry
    hessian, product = np.zeros((count, size, size)), np.zeros((order, order))
    for k in range(count):
        for b in range(size):
            entry = head[b]
            while entry >= 0:
                r, c = entry // order, entry % order
                for i in range(order):
                    first, second = P[k, r, i], R[k, r, i]
                    for j in range(order):
                        product[i, j] += first * Q[k, c, j] + second * S[k, c, j]
                entry = following[entry]
            for i in range(order):
                for j in range(order):
                    hessian[k, b, columns[i, j]] += product[i, j]
                    product[i, j] = 0.0
    return hessian


def structured_hessian_numpy(
    P: Array, Q: Array, R: Array, S: Array, columns: Array, size: int
) -> Array:
    E = 1.0 * (columns == np.arange(size)[:, None, None])
    products = P[:, None] @ E @ Q[:, None] + R[:, None] @ E @ S[:, None]
    return np.einsum("aij,kbij->kab", E, products)


def gram(rows: Array) -> Array:
    """``rows' rows`` for a stack."""
    return rows.swapaxes(1, 2) @ rows


@jit(fastmath={"contract"})
def link_hessians(P: Array, Q: Array, columns: Array, n: int, pairs: Array, firsts: Array) -> Array:
    """The blocks of ``H[a, b] = tr(E_a P E_b Q)`` within links, shape (links, B, width, width).

    E_a is as in `structured_hessian`. A link joins the two variables in a row of ``pairs``, and
    its columns start at its entry of ``firsts``. Shorter links are padded with zeros.
    """
    terms = P.shape[1] // n
    blocks = np.zeros((len(pairs), len(P), 2 * terms - 1, 2 * terms - 1))
    for link in range(len(pairs)):
        i, j, first = pairs[link, 0], pairs[link, 1], firsts[link]
        half = 0.5 if i == j else 1.0  # each entry then stands in for its mirror image too
        for k in range(len(P)):
            p, q, block = P[k], Q[k], blocks[link, k]
            for r in range(i, terms * n, n):
                for c in range(j, terms * n, n):
                    for s in range(i, terms * n, n):
                        for t in range(j, terms * n, n):
                            total = p[c, s] * q[r, t] + p[c, t] * q[r, s]
                            total += p[r, s] * q[c, t] + p[r, t] * q[c, s]
                            a, b = columns[r, c] - first, columns[s, t] - first
                            block[a, b] += half * half * total
    return blocks
