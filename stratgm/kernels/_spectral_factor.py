"""Spectral factorisation of trigonometric matrix polynomials, and the Stein equation."""

import numpy as np

from stratgm._typing import Array
from stratgm.kernels._lag_packing import LagPacking
from stratgm.kernels._schur import inverse_root, whiten

# Each step doubles the horizon, so these reach roots within rounding of the unit circle.
MOST_DOUBLINGS = 60


def spectral_factor(packing: LagPacking, y: Array) -> Array:
    """The stable ``B = [B_0 ... B_p]`` with ``D(B'B) = y``, shape (K, n, n (p + 1)).

    B_0 is lower triangular. A row is NaN where the polynomial is not positive definite.

    The polynomial is the symbol of an infinite banded matrix, whose Cholesky factor's rows tend
    to B. In blocks of p lags that matrix is tridiagonal, with Q on the diagonal and A above it,
    and cyclic reduction finds the limit of ``S = Q - A' inv(S) A`` quadratically.
    """
    n, width = packing.n, packing.order - packing.n
    top = packing.band(y, n, packing.order)  # becomes B_0' B
    if width:
        _reduce(top, packing.band(y, width, width))
    return leading_factor(top)


def _reduce(top: Array, Q: Array) -> None:
    """Subtract the first block row of ``A' inv(S) A`` from ``top``, using up Q."""
    n, width = top.shape[1], Q.shape[1]
    A, live = np.zeros_like(Q), np.arange(len(Q))
    for first in range(0, width, n):
        A[:, first : first + n, : first + n] = top[:, :, width - first :]
    for _ in range(MOST_DOUBLINGS):
        root, _ = inverse_root(Q, width)
        sizes = np.einsum("kij,kij->k", root, root)
        left, right = whiten(root, A.swapaxes(1, 2).copy()), whiten(root, A)
        # From here the root's memory holds one product after another.
        Q -= np.matmul(left.swapaxes(1, 2), left, out=root)
        Q -= np.matmul(right.swapaxes(1, 2), right, out=root)
        top[live if len(live) < len(top) else slice(None), :, :width] -= root[:, :n]
        A = np.matmul(left.swapaxes(1, 2), right, out=root)
        del left, right
        sizes *= np.einsum("kij,kij->k", A, A)  # the next correction is about A' inv(Q) A
        going = sizes > 1e-16 * top[:, :, :n].trace(axis1=1, axis2=2)[live] / n
        if not going.any():
            return
        if not going.all():
            Q, A, live = Q[going], A[going], live[going]


def leading_factor(top: Array) -> Array:
    """B from the first block row ``B_0' B`` of a matrix; NaN where it has none."""
    n = top.shape[1]
    return inverse_root(top[:, :, :n], n)[0] @ top


def factor_log_det(factor: Array) -> Array:
    """``log det(B_0' B_0)`` for a triangular B_0."""
    return 2 * np.log(factor.diagonal(axis1=1, axis2=2)).sum(axis=1)


def autoregression(factor: Array) -> tuple[Array, Array]:
    """The coefficients (K, n, n p) and noise covariance of ``B x = white noise``."""
    n = factor.shape[1]
    inverse = np.linalg.inv(factor[:, :, :n])
    return 0.0 - inverse @ factor[:, :, n:], inverse @ inverse.swapaxes(1, 2)


def stein(F: Array, Q: Array) -> Array:
    """The U with ``U = F U F' + Q`` for stable F, by doubling."""
    U, live = Q.copy(), np.arange(len(Q))
    for _ in range(MOST_DOUBLINGS):
        going = np.einsum("kij,kij->k", F, F) > 1e-16
        F, live = F[going], live[going]
        if not len(live):
            break
        U[live] += F @ U[live] @ F.swapaxes(1, 2)
        F = F @ F
    return U
