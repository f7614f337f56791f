"""How good covariance forecasts turned out to be."""

import numpy as np

from stratgm._typing import Array

SINGULAR = 1e-14  # the least eigenvalue of a correlation matrix that is more than rounding


def judge(covariances: Array, X: Array) -> tuple[Array, Array, Array]:
    """Compare forecasts of shape (T, n, n) with their rows, shape (T, n).

    Returns
    -------
    loss : ndarray of shape (T,)
        ``x' inv(S) x + log det S``; infinite for a singular forecast S.
    returns, variances : ndarray of shape (T,)
        The return of the minimum-variance portfolio whose weights add up to 1, and its forecast
        variance; NaN for a singular forecast.
    """
    scale = np.sqrt(np.einsum("tii->ti", covariances))
    scale[scale == 0] = 1.0
    # Correlations are decomposed, as columns in very different units would lose the small ones.
    values, vectors = np.linalg.eigh(covariances / scale[:, :, None] / scale[:, None, :])
    singular = values[:, 0] <= SINGULAR * values[:, -1]
    values[singular] = np.nan
    rows, ones = (np.einsum("tji,tj->ti", vectors, v / scale) / np.sqrt(values) for v in (X, 1.0))
    loss = (rows**2 + np.log(values) + 2 * np.log(scale)).sum(axis=1)
    variances = 1 / (ones**2).sum(axis=1)
    return np.where(singular, np.inf, loss), (rows * ones).sum(axis=1) * variances, variances


def log_likelihood(loss: Array, n_variables: int) -> Array:
    return -(loss + n_variables * np.log(2 * np.pi)) / 2
