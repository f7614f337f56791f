"""The iterated EWMA, which whitens each row with what the earlier rows show.

A state is a dict of arrays. `advance` is the only recursion, so that a batch of rows and the same
rows one at a time give the same result.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.signal import lfilter

from stratgm._typing import Array

State = dict[str, Array]

FEATURES = ("size", "direction")
CLIP = 4.2  # standard deviations; one jump must not set the correlations for a year
START_ROWS = 5.0  # the weight of a starting value, in rows
RIDGE = 1e-6  # keeps the correlation matrix definite when columns are duplicates
FLOOR = 1e-16  # of the starting variance; keeps a column that has stopped moving from underflow
CHUNK = 2**20  # numbers in a stack of matrices, so that memory does not grow with the rows


@dataclass
class Steps:
    """What the filter made of T rows."""

    roots: Array  # (T + 1, n, n): row t's covariance forecast is A A' for the t-th of them
    residuals: Array  # (T, n): inv(A) @ X[t]
    features: Array  # (T, 2): known once row t is in
    state: State  # after the last row


def start(variance: Array, halflives: Sequence[float]) -> State:
    """The state before any row. The half-lives are of variance, correlation, size, direction."""
    means = variance, np.eye(len(variance)), np.array(1.0), np.array(0.0)
    state = {"floor": FLOOR * variance}
    names = ("variance", "correlation", *FEATURES)
    for name, mean, halflife in zip(names, means, halflives, strict=True):
        state[name] = mean
        state[f"{name}_weight"] = np.array(START_ROWS)
        state[f"{name}_decay"] = np.array(0.5 ** (1 / halflife))
    return state


def running_means(values: Array, decay: float, mean: Array, weight: float) -> tuple[Array, float]:
    """The EWMA before each of T values and after the last, shape (T + 1, ...), and its weight.

    ``mean`` is the average so far, and ``weight`` the sum of the weights in it.
    """
    if not len(values):
        return mean[None], weight
    recursion = [1.0], [1.0, -decay]
    sums, _ = lfilter(*recursion, values, axis=0, zi=np.asarray(decay * weight * mean)[None])
    weights, _ = lfilter(*recursion, np.ones(len(values)), zi=[decay * weight])
    return np.concatenate([mean[None], (sums.T / weights).T]), weights[-1]


def chunks(n_rows: int, n_variables: int) -> Iterator[slice]:
    step = max(1, CHUNK // n_variables**2)
    return (slice(first, min(first + step, n_rows)) for first in range(0, n_rows, step))


def advance(state: State, X: Array) -> Steps:
    """Run the filter over the rows of X, shape (T, n). The given state is left as it is."""
    after = dict(state)

    def smooth(name: str, values: Array) -> Array:
        decay, weight = float(state[f"{name}_decay"]), float(state[f"{name}_weight"])
        means, weight = running_means(values, decay, state[name], weight)
        after[name], after[f"{name}_weight"] = np.array(means[-1]), np.array(weight)
        return means

    volatility = np.sqrt(np.maximum(smooth("variance", X**2), state["floor"]))
    standardized = X / volatility[:-1]
    clipped = standardized.clip(-CLIP, CLIP)
    moments = smooth("correlation", clipped[:, :, None] * clipped[:, None, :])
    moments = moments + RIDGE * np.eye(X.shape[1])  # with no rows, it is the state itself
    norms = np.sqrt(np.einsum("tii->ti", moments))
    values, vectors = np.linalg.eigh(moments / norms[:, :, None] / norms[:, None, :])

    # The symmetric root of the correlation depends on neither the columns' units nor their order.
    spread = np.sqrt(values)
    roots = volatility[:, :, None] * (vectors * spread[:, None, :]) @ vectors.transpose(0, 2, 1)
    components = np.einsum("tji,tj->ti", vectors[:-1], standardized) / spread[:-1]
    residuals = np.einsum("tij,tj->ti", vectors[:-1], components)

    size = smooth("size", (residuals**2).mean(axis=1))
    direction = smooth("direction", residuals.mean(axis=1))
    return Steps(roots, residuals, np.column_stack([size, direction])[1:], after)


def run(state: State, X: Array) -> Iterator[tuple[slice, Steps]]:
    """`advance` over one chunk of rows after another."""
    for rows in chunks(*X.shape):
        steps = advance(state, X[rows])
        state = steps.state
        yield rows, steps


def fit(X: Array, halflives: Sequence[float], warmup: int) -> tuple[State, State, Array, Array]:
    """The states before and after the rows, their residuals, and the built-in features."""
    first = state = start((X[:warmup] ** 2).mean(axis=0), halflives)
    residuals, features = np.empty_like(X), np.empty((len(X), len(FEATURES)))
    for rows, steps in run(first, X):
        residuals[rows], features[rows], state = steps.residuals, steps.features, steps.state
    return first, state, residuals, features


def colour(roots: Array, covariances: Array | None = None) -> Array:
    """Covariances of residuals, by default white, as covariances of rows, exactly symmetric."""
    product = (roots if covariances is None else roots @ covariances) @ roots.transpose(0, 2, 1)
    return (product + product.transpose(0, 2, 1)) / 2
