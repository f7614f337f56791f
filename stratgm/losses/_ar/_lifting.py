"""From coefficients to feasible matrices X, and from those to models."""

import numpy as np

from stratgm._typing import Array
from stratgm.kernels._lag_packing import LagPacking
from stratgm.kernels._spectral_factor import factor_log_det, leading_factor, spectral_factor

# X counts as having rank n if the rest of its trace is below this share.
RANK_TOLERANCE = 1e-5
# The stable factor counts as optimal if it adds no more than this to the loss.
VALUE_TOLERANCE = 1e-9


def factor_value(C: Array, factor: Array) -> Array:
    """The objective of the problem in X, at ``B'B``."""
    return np.einsum("kij,kij->k", factor @ C, factor) - factor_log_det(factor)


def factor_of(X: Array, stable: Array, excess: Array) -> tuple[Array, Array]:
    """The model to report for an optimal X, and whether it attains the loss.

    ``stable`` is the stable factor of D(X), and ``excess`` what it adds to the loss. It is
    reported unless X is ``B'B`` for another, unstable, B.
    """
    own = leading_factor(X[:, : stable.shape[1]])
    rest = 1 - np.einsum("kij,kij->k", own, own) / X.trace(axis1=1, axis2=2)
    is_low, is_optimal = rest <= RANK_TOLERANCE, excess <= VALUE_TOLERANCE
    unstable = is_low & ~(factor_log_det(stable) - factor_log_det(own) <= 10 * RANK_TOLERANCE)
    return np.where((unstable & ~is_optimal)[:, None, None], own, stable), is_low | is_optimal


def is_positive(packing: LagPacking, y: Array) -> Array:
    """Which polynomials are positive definite at every angle."""
    return np.isfinite(spectral_factor(packing, y).sum(axis=(1, 2)))


def lift_into_cone(packing: LagPacking, y: Array) -> Array:
    """What to add to the diagonal of each Y_0 to make it positive; 0 or within 4 of the least."""
    rise = np.zeros(len(y))
    bad = np.flatnonzero(~is_positive(packing, y) & np.isfinite(y).all(axis=1))
    size = np.maximum(np.abs(y[bad]).max(axis=1), 1e-3)
    low, high = 1e-14 * size, 2.0 * packing.order * size
    for _ in range(5 if len(bad) else 0):
        middle = np.sqrt(low * high)
        enough = is_positive(packing, y[bad] + middle[:, None] * packing.identity)
        low, high = np.where(enough, low, middle), np.where(enough, middle, high)
    rise[bad] = 1.25 * high  # the margin survives a change of units
    return rise


def feasible_near(packing: LagPacking, X: Array, y: Array) -> tuple[Array, Array]:
    """Move X in place to a semidefinite one, whose D(X) is y with the diagonal of Y_0 raised."""
    X = packing.add_toeplitz(X, packing.least_change(y - packing.sums(X)))
    rise = np.maximum(-np.linalg.eigvalsh(X)[:, :1], 0.0)
    np.einsum("kii->ki", X)[:] += rise
    y = y.copy()
    y[:, packing.diagonal] += (packing.lags + 1) * rise
    return X, y
