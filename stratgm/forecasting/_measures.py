"""How good covariance forecasts turned out to be."""

from typing import NamedTuple

import numpy as np

from stratgm._typing import Array
from stratgm.forecasting._matrices import without

SINGULAR = 1e-14  # the least eigenvalue of a correlation matrix that is more than rounding


class Outcome(NamedTuple):
    """For each row x and its forecast S. A singular S has an infinite loss, and NaN otherwise."""

    loss: Array  # x' inv(S) x + log det S
    surprise: Array  # its first term
    returns: Array  # of the minimum-variance portfolio whose weights add up to 1
    variances: Array  # that S gives this portfolio


def judge(covariances: Array, X: Array) -> Outcome:
    """Compare forecasts of shape (T, n, n) with the observed entries of their rows, (T, n)."""
    seen = ~np.isnan(X)
    covariances, X = without(covariances, seen), np.where(seen, X, 0)
    scale = np.sqrt(np.einsum("tii->ti", covariances))
    scale[scale == 0] = 1.0
    # Correlations are decomposed, as columns in very different units would lose the small ones.
    values, vectors = np.linalg.eigh(covariances / scale[:, :, None] / scale[:, None, :])
    singular = values[:, 0] <= SINGULAR * values[:, -1]
    values[singular] = np.nan
    rows, ones = (np.einsum("tji,tj->ti", vectors, v / scale) / np.sqrt(values) for v in (X, seen))
    loss = (rows**2 + np.log(values) + 2 * np.log(scale)).sum(axis=1)
    variances = 1 / np.where(seen.any(axis=1), (ones**2).sum(axis=1), np.nan)
    returns = (rows * ones).sum(axis=1) * variances
    return Outcome(np.where(singular, np.inf, loss), (rows**2).sum(axis=1), returns, variances)


def log_likelihood(loss: Array, n_observed: Array | float) -> Array:
    return -(loss + n_observed * np.log(2 * np.pi)) / 2


def standard_error(values: Array) -> float:
    """Of the mean of a series, by Newey and West, as one crisis makes a run of bad rows."""
    n_rows = len(values)
    if n_rows < 2 or not np.isfinite(values).all():
        return np.nan
    centred, width = values - values.mean(), int(np.sqrt(n_rows))
    sums = np.convolve(centred, np.ones(width))  # their squares give Bartlett's weights
    return float(np.sqrt(sums @ sums / (width * n_rows * (n_rows - 1))))
