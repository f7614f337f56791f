"""The normal variables behind tied columns, from the moments of their scores.

Ties weaken correlations: binary items show about two thirds of the one behind them. By Mehler's
formula, functions of two normal variables of correlation rho have the covariance
``sum(a_k b_k rho^k)``, where a and b are their Hermite coefficients. Solving that for rho gives the
polychoric correlation of two ordinal columns, and the polyserial one of a mixed pair.

The cuts of a tied column are the same at all vertices. Its variable has the variance 1, and a mean
that gives the vertex its mean score.
"""

import numpy as np
from scipy.special import ndtr

from stratgm._typing import Array
from stratgm.estimators._covariance._margins import Margin, Margins, density

TERMS = 80
GREATEST = 0.99  # correlation; the series is not exact beyond
HALVINGS = 12
FARTHEST = 4.0  # that a mean may lie from the pooled one
# Few rows say little of how much was lost, so with this many the pooled rows have half the say.
FEW_ROWS = 20.0
FLOOR = 0.02  # added to the eigenvalues of correlations before their roots are taken


def behind_scores(
    margins: Margins, means: Array, covariances: Array, counts: Array
) -> tuple[Array, Array]:
    """The means (K, n) and semidefinite covariances (K, n, n) of the normal variables.

    ``counts`` (K, n) are the rows behind each variance of the scores.
    """
    tied, (size, n) = np.flatnonzero(margins.is_tied), means.shape
    means, series = means.copy(), np.zeros((TERMS, size, n))
    variances = np.einsum("kii->ki", covariances)
    pooled = np.average(variances, 0, counts)
    typical, series[0] = np.tile(pooled, (size, 1)), 1.0
    for j in tied:
        means[:, j] = _mean_behind(margins[j], means[:, j], counts[:, j])
        series[:, :, j], typical[:, j] = _hermite(margins[j], means[:, j])
    own = _trust(counts)
    deviations = np.sqrt(own * variances + (1 - own) * typical)
    scaled = covariances / _outer(deviations)

    weights = counts.max(axis=1)
    shares = _trust(weights)[:, None, None]
    steady = shares * scaled + (1 - shares) * np.average(scaled, 0, weights)
    factors = np.ones(scaled.shape)
    factors[:, tied] = _gains(steady[:, tied], series[:, :, tied], series)
    factors[:, :, tied] = factors[:, tied].mT
    np.einsum("kii->ki", factors)[:] = 1.0
    behind = _semidefinite(steady * factors)
    # What a vertex has of its own follows by the map that does so for the whole. Entry by entry, a
    # matrix of few rows would leave the cone, and lose the correction on the way back.
    turn = _power(behind, 0.5) @ _power(steady, -0.5)
    behind += turn @ (scaled - steady) @ turn.mT
    deviations[:, tied] = 1.0
    return means, _semidefinite(behind) * _outer(deviations)


def _trust(counts: Array) -> Array:
    return counts**2 / (counts**2 + FEW_ROWS**2)


def _mean_behind(margin: Margin, scores: Array, counts: Array) -> Array:
    """Half a row of the pooled mean keeps it finite where all rows have the lowest value."""
    grid, steps = np.linspace(-FARTHEST, FARTHEST, 401), np.diff(margin.scores)
    expected = margin.scores[0] + ndtr(grid[:, None] - margin.cuts) @ steps
    room = np.where(counts > 0, 0.5 / (counts + 1), 0.0)
    scores = np.clip(scores, margin.scores[0] * (1 - room), margin.scores[-1] * (1 - room))
    return np.interp(scores, expected, grid)


def _hermite(margin: Margin, means: Array) -> tuple[Array, Array]:
    """The coefficients (TERMS, K) of the standardised score, and its variances (K,)."""
    cuts, scores = margin.cuts - means[:, None], margin.scores
    above = ndtr(-cuts)
    variances = scores[0] ** 2 + above @ np.diff(scores**2)
    variances = np.maximum(variances - (scores[0] + above @ np.diff(scores)) ** 2, 1e-12)
    older, newer, series = np.zeros(cuts.shape), density(cuts), np.empty((TERMS, len(means)))
    for k in range(TERMS):
        series[k] = newer @ np.diff(scores) / np.sqrt((k + 1) * variances)
        older, newer = newer, (cuts * newer - np.sqrt(k) * older) / np.sqrt(k + 1)
    return series, variances


def _gains(observed: Array, left: Array, right: Array) -> Array:
    """rho over the correlation of the scores, by bisection and a last secant."""

    def slope(rho: Array) -> Array:
        total = np.zeros(rho.shape)
        for a, b in zip(left[::-1], right[::-1], strict=True):
            total = total * rho + a[:, :, None] * b[:, None, :]
        return total

    low, width = np.full(observed.shape, -GREATEST), 2 * GREATEST
    for _ in range(HALVINGS):
        width /= 2
        low += width * ((low + width) * slope(low + width) < observed)
    start, end = low * slope(low), (low + width) * slope(low + width)
    rho = low + width * np.clip((observed - start) / np.maximum(end - start, 1e-300), 0, 1)
    is_zero = np.abs(observed) < 1e-9
    return np.where(is_zero, 1.0, rho / np.where(is_zero, 1.0, observed))


def _semidefinite(matrices: Array) -> Array:
    """Pair by pair, estimates need not fit together. The diagonal stays as it is."""
    values, vectors = np.linalg.eigh(matrices)
    clipped = vectors * np.maximum(values, 0.0)[:, None] @ vectors.mT
    before, after = (np.einsum("kii->ki", a) for a in (matrices, clipped))
    return clipped * _outer(np.sqrt(np.maximum(before, 0.0) / np.maximum(after, 1e-300)))


def _power(matrices: Array, exponent: float) -> Array:
    values, vectors = np.linalg.eigh(matrices)
    return vectors * (np.maximum(values, 0.0)[:, None] + FLOOR) ** exponent @ vectors.mT


def _outer(vectors: Array) -> Array:
    return vectors[:, :, None] * vectors[:, None, :]
