"""CM-IEWMA, the combined iterated EWMA of Johansson, Ogut, Pelger, Schmelzer and Boyd (2023).

Five iterated EWMAs run side by side. Each day the Cholesky factors of their precisions are
averaged, with the weights that would have done best over the last ten rows. It needs no fitting.
"""

from collections import deque
from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import minimize

from stratgm._typing import Array
from stratgm.forecasting import _filter
from stratgm.forecasting._matrices import correlation_of
from stratgm.forecasting._walk_forward._baselines import Forecasts

HALFLIVES = (5, 10, 21, 63, 125, 250, 500, 1000)  # neighbours serve for volatility and correlation
SLOWER_FROM = (10, 40, 150)  # columns, at each of which the fastest pair is left out
LOOK_BACK = 10
FASTEST_DIAGONAL = 1.05


def combined_iewma(X: Array, first: int, variance: Array) -> Forecasts:
    """``variance`` holds the columns' starting values."""
    n = X.shape[1]
    ladder = HALFLIVES[np.searchsorted(SLOWER_FROM, n, side="right") :][:6]
    begin = max(first - LOOK_BACK, 0)
    experts = [_expert(X, begin, variance, *pair) for pair in pairwise(ladder)]
    recent: deque[Array] = deque(maxlen=LOOK_BACK)
    weights = np.full(len(experts), 1 / len(experts))
    for t, forecasts in enumerate(zip(*experts, strict=True), begin):
        covariances = np.array(forecasts)
        covariances[0][np.diag_indices(n)] *= FASTEST_DIAGONAL
        scale = np.sqrt(covariances[-1].diagonal())
        factors = np.linalg.cholesky(np.linalg.inv(covariances / np.outer(scale, scale)))
        if t >= first:
            diagonals, whitened = np.concatenate(recent, axis=2)
            weights = _best_weights(diagonals, whitened, weights)
            mixed = np.einsum("k,kij->ij", weights, factors)
            root = solve_triangular(mixed, np.diag(scale), lower=True)
            yield slice(t, t + 1), _filter.colour(root.T[None])
        recent.append(np.array([np.einsum("kii->ki", factors), X[t] / scale @ factors]))


def _expert(
    X: Array, begin: int, variance: Array, of_volatility: float, of_correlation: float
) -> Iterator[Array]:
    start, decay = _filter.START_ROWS, 0.5 ** (1 / of_correlation)
    variances, _ = _filter.running_means(X**2, 0.5 ** (1 / of_volatility), variance, start)
    volatility = np.sqrt(np.maximum(variances[:-1], _filter.FLOOR * variance))
    identity = np.eye(X.shape[1])
    sums = start * identity
    for t, row in enumerate((X / volatility).clip(-_filter.CLIP, _filter.CLIP)):
        if t >= begin:
            correlation = correlation_of(sums + _filter.RIDGE * identity)
            yield correlation * np.outer(volatility[t], volatility[t])
        sums = decay * sums + np.outer(row, row)


def _best_weights(diagonals: Array, whitened: Array, start: Array) -> Array:
    """On the simplex. Both arrays have a row for each expert, and a column for each entry."""

    def loss(weights: Array) -> tuple[float, Array]:
        diagonal, white = weights @ diagonals, weights @ whitened
        slope = whitened @ white - diagonals @ (1 / diagonal)
        return np.mean(white**2 / 2 - np.log(diagonal)), slope / len(white)

    adds_to_one = {"type": "eq", "fun": lambda w: w.sum() - 1, "jac": np.ones_like}
    bounds = [(1e-12, 1)] * len(start)
    found = minimize(
        loss, start, jac=True, method="SLSQP", bounds=bounds, constraints=adds_to_one, tol=1e-10
    )
    return found.x / found.x.sum()
