"""Each column's next variance, by a regression of its logarithm on moving averages.

The features are free of units: ratios of fast and slow means of the absolute values, means of the
signed values (a fall raises volatility more than a rise), and the averages of both over the
columns. So the columns can share coefficients, as far as a graph of assets ties them, and the
regression learns the memory that a single half-life would fix.

NaN is not observed. A column without a starting level borrows that of the others, and the features
of one that has fallen silent fade into theirs.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from stratgm._typing import Array
from stratgm.forecasting._filter import START_ROWS, State
from stratgm.forecasting._matrices import observed_mean
from stratgm.graphs import Graph
from stratgm.kernels._moving_averages import moving_means
from stratgm.losses._volatility import VolatilityLoss
from stratgm.penalties import Ridge
from stratgm.solver._solve import solve

SIZES = (1, 4, 16, 250, 1000)  # half-lives in rows, of the absolute values
SIGNS = (2, 8, 32)  # of the signed values
POOLED = (1, 4, 63)  # of the mean square over whitened columns
LONG_RUN = 500  # of the variance that forecasts revert to
MEAN_SIZE = 0.75  # the usual mean absolute value of returns with variance 1
YOUTH = 512  # observations after which a column's starting level has no weight
START_FADES = 16  # the longest half-life of that weight, so that a wrong start is soon forgotten
SILENCE_FADES = 5.0  # the half-life of a column's own features while it is not observed
SILENT = 200  # rows without an observation, beyond which they are not counted
NEWCOMER = 1.25  # a new listing's volatility, relative to that of the others
MOST_ROWS = 2**20  # over all columns, that the regression learns from; the latest ones
CHUNK = 2**16  # rows times columns whose features are held at once

_OWN = (*(f"size_{h}" for h in SIZES), *(f"sign_{h}" for h in SIGNS))
FEATURES = ("constant", *_OWN, *(f"market_{name}" for name in _OWN))


@dataclass(frozen=True)
class Regression:
    df: float
    ridge: float  # in all, spread over the vertices
    graph: Graph  # with its weights at full strength
    vertices: Array  # of each column


@dataclass
class Volatilities:
    """Before each of T rows and after the last, shape (T + 1, n)."""

    learnt: Array
    ewma: Array
    long_run: Array
    trust: Array  # 1 for a column that was just observed, and fading while it is not


def start(level: Array, halflife: float, *, whitened: bool) -> State:
    """The state before any row. ``level`` is each column's volatility, or NaN to borrow one.

    The level of whitened columns means something, so it is a feature and not an offset.
    """
    n = len(level)
    state = {
        "level": level,
        "halflife": np.array(halflife),
        "whitened": np.array(whitened),
        "age": np.zeros(n, int),
        "silence": np.where(np.isnan(level), SILENT, 0),
    }
    shapes = {"size": (1 + len(SIZES), n), "square": (2, n), "sign": (len(SIGNS), n)}
    for name, shape in (shapes | {"pooled": (len(POOLED), 1)}).items():
        state[name], state[f"{name}_weight"] = np.zeros(shape), np.zeros(shape)
    state["sign_weight"] += START_ROWS
    state["pooled_weight"] += START_ROWS
    state["pooled"] += 1
    return state


def select(state: State, columns: Array, coefficients: Array) -> State:
    """The state of these columns, where -1 is a new one and takes its row of ``coefficients``."""
    level = np.full(len(columns), 1.0 if state["whitened"] else np.nan)
    fresh = start(level, float(state["halflife"]), whitened=bool(state["whitened"]))
    fresh |= {"coefficients": coefficients.T, "silence": np.full(len(columns), SILENT)}
    shared = ("halflife", "whitened", "pooled", "pooled_weight")
    return {
        name: old if name in shared else np.where(columns < 0, fresh[name], old[..., columns])
        for name, old in state.items()
    }


def advance(state: State, X: Array) -> tuple[Volatilities, State]:
    pieces: list[Array] = []
    for _, features, offset, others, after in _described(state, X):
        eta = np.einsum("fti,fi->ti", features, state["coefficients"])
        piece = np.array([offset * np.exp(eta / 2), *others])
        pieces.append(piece[:, 1:] if pieces else piece)
        last = after
    return Volatilities(*np.concatenate(pieces, axis=1)), last


def learn(state: State, X: Array, warmup: int, model: Regression, n_jobs: int | None) -> Array:
    """The coefficients of each vertex, shape (K, d), from the rows after the warm-up."""
    first = max(warmup, len(X) - max(1000, MOST_ROWS // X.shape[1]))
    pieces: list[tuple[Array, Array]] = []
    for rows, features, offset, _, _ in _described(state, X):
        if rows.stop > first:
            kept = slice(max(first - rows.start, 0), rows.stop - rows.start)
            pieces.append((features[:, kept], (X[rows][kept] / offset[kept]) ** 2))
    features, ratios = (np.concatenate(part, axis=-2) for part in zip(*pieces, strict=True))
    pieces.clear()
    design, squares = (
        [np.empty((0, len(features)))] * len(model.graph),
        [np.empty(0)] * len(model.graph),
    )
    for column, vertex in enumerate(model.vertices):
        seen = ~np.isnan(ratios[:, column])
        design[vertex], squares[vertex] = (
            features[:, :, column].compress(seen, axis=1).T,
            ratios[seen, column],
        )
    options: dict[str, Any] = {"weighting": "count", "tol": 1e-5, "verbose": False}
    loss, ridge = VolatilityLoss(design, squares, model.df), Ridge(model.ridge / len(model.graph))
    return solve(loss, model.graph, penalties=[ridge], n_jobs=n_jobs, **options).theta


def _described(state: State, X: Array) -> Iterator[tuple[slice, Array, Array, Array, State]]:
    """`_describe` over one chunk of rows after another. No rows at all make one chunk."""
    step = max(1, CHUNK // X.shape[1])
    for first in range(0, max(len(X), 1), step):
        rows = slice(first, min(first + step, len(X)))
        features, offset, others, state = _describe(state, X[rows])
        yield rows, features, offset, others, state


def _describe(state: State, X: Array) -> tuple[Array, Array, Array, State]:
    """Before each row and after the last: the features (d, T + 1, n), the volatility that they
    correct, and the other fields of `Volatilities`. Then the state after the rows.
    """
    after, seen = dict(state), ~np.isnan(X)
    age = np.cumsum(np.vstack([state["age"], seen]), axis=0)
    times = np.arange(len(X) + 1)[:, None]
    marks = np.vstack([-state["silence"], np.where(seen, times[1:], -SILENT)])
    silence = np.minimum(times - np.maximum.accumulate(marks), SILENT)
    after["age"], after["silence"] = age[-1], silence[-1]
    trust = 0.5 ** (silence / SILENCE_FADES)

    def smooth(name: str, values: Array, halflives: tuple[float, ...]) -> Array:
        means, weights = state[name].copy(), state[f"{name}_weight"].copy()
        after[name], after[f"{name}_weight"] = means, weights
        decays = 0.5 ** (1 / np.array(halflives, float))
        return moving_means(np.ascontiguousarray(values), decays, means, weights)

    halflife = float(state["halflife"])
    of_sizes, of_squares = (halflife, *SIZES), (halflife, LONG_RUN)
    sizes, squares = smooth("size", np.abs(X), of_sizes), smooth("square", X**2, of_squares)
    if (age[0] < YOUTH).any():
        level = _levels(state["level"], sizes[0] / MEAN_SIZE, age, trust)
        sizes += _start_shares(of_sizes, age) * (MEAN_SIZE * level - sizes)
        squares += _start_shares(of_squares, age) * (level**2 - squares)

    base = np.maximum(sizes[0], 0.1 * sizes[-1]) + 1e-150
    signs = smooth("sign", (X / base[:-1]).clip(-6, 6), SIGNS) * np.sqrt(SIGNS)[:, None, None] / 2
    own = np.concatenate([np.log(0.9 * sizes[1:] / base + 0.1), signs])
    market = ((own * trust).sum(axis=2) / trust.sum(axis=1))[:, :, None]
    parts = [np.ones((1, 1, 1)), market + trust * (own - market)]
    offset = base / MEAN_SIZE
    if X.shape[1] > 1 or not state["whitened"]:
        parts.append(market)
    if state["whitened"]:
        pooled = smooth("pooled", observed_mean(np.minimum(X**2, 100))[:, None], POOLED)
        parts += [np.log(np.clip(offset, 0.01, 100))[None], np.log(pooled + 0.01) / 2]
        offset = np.ones_like(offset)
    features = np.concatenate([np.broadcast_to(p, (len(p), *age.shape)) for p in parts])
    return features, offset, np.array([*np.sqrt(squares), trust]), after


def _levels(given: Array, current: Array, age: Array, trust: Array) -> Array:
    """Each column's starting level: its own, or the geometric mean of the established ones."""
    if not np.isnan(given).any():
        return given
    known = np.where((age >= START_FADES) & (current > 0), current, given)
    weights = np.where(np.isnan(known), 0, trust)
    # With no established column left, the young ones are all that there is to go by.
    known = np.where(np.isnan(known), np.where(current > 0, current, 1.0), known)
    weights = weights + 1e-30 * (age > 0) + 1e-60
    typical = np.exp((weights * np.log(known)).sum(axis=1) / weights.sum(axis=1))
    return np.where(np.isnan(given), NEWCOMER * typical[:, None], given)


def _start_shares(halflives: tuple[float, ...], age: Array) -> Array:
    """The starting level's share in each mean, shape (H, T + 1, n)."""
    h, ages = np.array(halflives, float)[:, None], np.arange(YOUTH + 1)
    prior = START_ROWS * 0.5 ** (ages / np.minimum(h, START_FADES)) * (ages < YOUTH)
    shares = prior / (prior + (1 - 0.5 ** (ages / h)) / (1 - 0.5 ** (1 / h)))
    return shares[:, np.minimum(age, YOUTH)]
