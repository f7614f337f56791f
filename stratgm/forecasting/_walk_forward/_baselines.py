"""The usual covariance forecasts. Each yields chunks of rows with their forecasts, from ``first``.

The forecast for row t uses the rows before t, and takes their mean to be zero.
"""

from collections.abc import Callable, Iterator

import numpy as np
from sklearn.covariance import ledoit_wolf

from stratgm._typing import Array
from stratgm.forecasting import _filter

Forecasts = Iterator[tuple[slice, Array]]


def sample(rows: Array) -> Array:
    return rows.T @ rows / len(rows)


def shrunk(rows: Array) -> Array:
    """Ledoit and Wolf's estimate on standardised columns, so that it too works in any units."""
    scale = np.sqrt((rows**2).mean(axis=0))
    correlation, _ = ledoit_wolf(rows / np.where(scale > 0, scale, 1.0), assume_centered=True)
    return correlation * np.outer(scale, scale)


def trailing(X: Array, first: int, window: int, estimate: Callable[[Array], Array]) -> Forecasts:
    for part in _filter.chunks(len(X) - first, X.shape[1]):
        times = range(first + part.start, first + part.stop)
        forecasts = [estimate(X[max(0, t - window) : t]) for t in times]
        yield slice(times.start, times.stop), np.array(forecasts)


def ewma(X: Array, first: int, halflife: float) -> Forecasts:
    mean, weight = np.zeros((X.shape[1],) * 2), 0.0
    for rows in _filter.chunks(*X.shape):
        products = X[rows, :, None] * X[rows, None, :]
        means, weight = _filter.running_means(products, 0.5 ** (1 / halflife), mean, weight)
        mean = means[-1]
        yield from from_row(first, rows, means[:-1])


def iterated_ewma(X: Array, first: int, state: _filter.State) -> Forecasts:
    for rows, steps in _filter.run(state, X):
        for kept, roots in from_row(first, rows, steps.roots[:-1]):
            yield kept, _filter.colour(roots)


def from_row(first: int, rows: slice, matrices: Array) -> Forecasts:
    if rows.stop > first:
        skipped = max(first - rows.start, 0)
        yield slice(rows.start + skipped, rows.stop), matrices[skipped:]
