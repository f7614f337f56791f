"""Engle's dynamic conditional correlation, DCC(1, 1), on GJR-GARCH(1, 1) volatilities.

It is fitted in the usual two steps, by Gaussian likelihood. With many columns the full likelihood
is slow and biased, so it is summed over neighbouring pairs and the long-run correlation is shrunk,
as Engle, Ledoit and Wolf advise. All recursions are linear filters.
"""

from collections.abc import Iterator

import numpy as np
from scipy.optimize import isotonic_regression, minimize
from scipy.signal import lfilter

from stratgm._typing import Array
from stratgm.forecasting import _filter
from stratgm.forecasting._matrices import correlation_of
from stratgm.forecasting._walk_forward._baselines import Forecasts, from_row

MANY = 30  # columns
FOLDS = 10


def dcc(X: Array, cuts: range, variance: Array) -> Forecasts:
    """From the first cut on, with a new fit at each. ``variance`` holds the starting values."""
    for cut in cuts:
        rows = X[: cut + cuts.step]
        columns = zip(rows.T, variance, strict=True)
        volatility = np.sqrt(np.column_stack([_fitted_gjr(x, cut, v) for x, v in columns]))
        Z = rows / volatility
        target = _long_run(Z[:cut])
        for part, R in _correlations(Z, target, *_fit_speeds(Z[:cut], target)):
            scale = volatility[part]
            yield from from_row(cut, part, R * (scale[:, :, None] * scale[:, None, :]))


def _lagged(inputs: Array, decay: float, start: Array | float) -> Array:
    """y[0] = start, and y[t + 1] = decay y[t] + inputs[t], for one more than the inputs."""
    first = np.broadcast_to(start, (1, *inputs.shape[1:]))
    return lfilter([1.0], [1.0, -decay], np.concatenate([first, inputs]), axis=0)


def _fitted_gjr(x: Array, n_train: int, start: float) -> Array:
    """The variance before each row, with a constant and weights for rises, falls and the last."""
    unit = np.mean(x[:n_train] ** 2)
    squares, start = x**2 / unit, start / unit
    inputs = np.column_stack([np.ones(len(x)), squares * (x > 0), squares * (x < 0)])
    known, squares = inputs[: n_train - 1], squares[:n_train]

    def loss(p: Array) -> tuple[float, Array]:
        h = _lagged(known @ p[:3], p[3], start)
        adjoint = lfilter([1.0], [1.0, -p[3]], ((1 - squares / h) / h)[::-1])[-2::-1] / n_train
        return np.mean(np.log(h) + squares / h), np.append(adjoint @ known, adjoint @ h[:-1])

    persistence = np.array([0, 0.5, 0.5, 1])
    reverts = {
        "type": "ineq",
        "fun": lambda p: 0.9999 - persistence @ p,
        "jac": lambda _: -persistence,
    }
    bounds = [(1e-6, 2), (0, 1), (0, 1), (0, 1)]
    fits = [
        minimize(
            loss, guess, jac=True, method="SLSQP", bounds=bounds, constraints=reverts, tol=1e-9
        )
        for guess in ([0.02, 0.03, 0.07, 0.93], [0.3, 0.1, 0.2, 0.55])  # it can have two optima
    ]
    best = min(fits, key=lambda fit: fit.fun).x
    return unit * _lagged(inputs[:-1] @ best[:3], best[3], start)


def _long_run(Z: Array) -> Array:
    """With many columns, each eigenvalue is the variance that its eigenvector has out of sample."""
    sums, n = Z.T @ Z, Z.shape[1]
    if n > MANY:
        held_out = np.zeros(n)
        for fold in np.array_split(Z, FOLDS):
            held_out += ((fold @ np.linalg.eigh(sums - fold.T @ fold)[1]) ** 2).sum(axis=0)
        vectors = np.linalg.eigh(sums)[1]
        sums = (vectors * isotonic_regression(held_out).x) @ vectors.T
    return correlation_of(correlation_of(sums) + _filter.RIDGE * np.eye(n))


def _correlations(Z: Array, target: Array, a: float, b: float) -> Iterator[tuple[slice, Array]]:
    last = target
    for rows in _filter.chunks(*Z.shape):
        Q = _lagged((1 - a - b) * target + a * Z[rows, :, None] * Z[rows, None, :], b, last)
        last = Q[-1]
        yield rows, correlation_of(Q[:-1])


def _fit_speeds(Z: Array, target: Array) -> tuple[float, float]:
    """The weights a of the last row and b of the last matrix."""

    def speeds(logs: Array) -> tuple[float, float]:
        share, forgetting = np.exp(logs)
        return share * forgetting, 1 - forgetting

    def full(logs: Array) -> float:
        total = 0.0
        for rows, R in _correlations(Z, target, *speeds(logs)):
            solved = np.linalg.solve(R, Z[rows, :, None])[:, :, 0]
            total += np.vdot(solved, Z[rows]) + np.linalg.slogdet(R)[1].sum()
        return total / len(Z)

    def by_pairs(logs: Array) -> float:
        (a, b), products, usual = speeds(logs), Z[:, 1:] * Z[:, :-1], target.diagonal(1)
        own = _lagged(1 - a - b + a * Z[:-1] ** 2, b, 1.0)
        r = _lagged((1 - a - b) * usual + a * products[:-1], b, usual)
        r /= np.sqrt(own[:, 1:] * own[:, :-1])
        forms = Z[:, 1:] ** 2 + Z[:, :-1] ** 2 - 2 * r * products
        return float((np.log1p(-(r**2)) + forms / (1 - r**2)).sum() / len(Z))

    loss = by_pairs if Z.shape[1] > MANY else full
    bounds, options = [(-7, -0.01), (-8, -0.5)], {"ftol": 1e-7, "eps": 1e-5}
    return speeds(minimize(loss, np.log([0.3, 0.03]), bounds=bounds, options=options).x)
