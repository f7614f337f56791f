"""The learnt first stage, whose forecast is B B' with B = D R^(1/2) M V.

D holds the columns' volatilities and R their correlations. What these two leave still has
volatility of its own, which moves faster than correlations can be estimated: M is that of the
direction common to all columns, and V that of each column in the rest. D, M and V are the same
regression (`_volatility`) on three inputs.

A state holds the learnt numbers and the moving averages as plain arrays. `fit` and `advance` run
the same recursions, so that a batch of rows and the same rows one at a time agree.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from stratgm._progress import Progress
from stratgm._typing import Array
from stratgm.forecasting import _filter, _risk
from stratgm.forecasting._learnt import _correlation, _horizons, _mixing, _roots, _volatility
from stratgm.forecasting._learnt._horizons import REVERSIONS
from stratgm.forecasting._learnt._volatility import Regression, Volatilities
from stratgm.forecasting._matrices import observed_mean, without
from stratgm.graphs import Graph
from stratgm.kernels._moving_averages import moving_means

State = dict[str, Any]

REGRESSIONS = {"returns": (8.0, 200.0), "common": (20.0, 20.0), "own": (50.0, 30.0)}  # df, ridge
STALE = 10  # zeros in a row, after which a price counts as no longer quoted


@dataclass
class Steps:
    """What the first stage made of T rows. Forecasts are for each row and that after the last."""

    residuals: Array  # (T, n), with NaN where not observed
    features: Array  # (T, 2): known once row t is in
    state: State  # after the last row
    correlations: list[Array]  # T + 1 lower triangles
    volatilities: dict[str, Volatilities]  # D, M and V
    autocorrelations: Array  # (T + 1,)

    def roots(self, times: slice, horizon: int = 1) -> Array:
        """Of the covariance of the sum of the next ``horizon`` rows, divided by their number."""
        D, M, V = (r.ahead(self.volatilities[k], times, horizon) for k, r in REVERSIONS.items())
        ratios = _horizons.variance_ratios(self.autocorrelations[times], horizon)
        V *= self.state["scale"] * np.sqrt(ratios)[:, None]
        roots = _roots.roots(np.array(self.correlations[times]))
        roots += (M[:, None] - 1) * roots.mean(axis=2, keepdims=True)
        return D[:, :, None] * roots * V[:, None, :]


def fit(
    X: Array,
    halflives: list[float],
    warmup: int,
    assets: tuple[Graph, Array],
    n_jobs: int | None,
    progress: Progress,
) -> tuple[State, State, Array, Array]:
    """The states before and after the rows, their residuals, and the built-in features.

    ``assets`` is the graph that ties the columns' coefficients, and the vertex of each column.
    """
    n = X.shape[1]
    first: State = {"zeros": np.full(n, STALE), "regime": _regime_start(halflives[2:])}
    last: State = {}

    def regress(name: str, rows: Array, level: Array) -> Array:
        progress.update(0, f"{name} volatility")
        graph, vertices = (Graph([0]), np.zeros(1, int)) if name == "common" else assets
        state = _volatility.start(level, halflives[0], whitened=name != "returns")
        model = Regression(*REGRESSIONS[name], graph, vertices)
        theta = _volatility.learn(state, rows, warmup, model, n_jobs)
        first[name] = state | {"coefficients": theta[vertices].T}
        first[f"{name}_by_vertex"] = theta
        volatilities, last[name] = _volatility.advance(first[name], rows)
        return _next(name, volatilities)

    X, last["zeros"] = _without_stale(X, first["zeros"])
    scales = regress("returns", X, _starting_levels(X, warmup))
    Z = X / scales[:-1]

    progress.update(0, "correlations")
    first["correlation"] = _correlation.start(n, halflives[1])
    first["correlation"]["weights"] = _mixing.learn(first["correlation"], Z, scales, warmup)
    tracker, white = _correlation.Tracker(first["correlation"]), np.empty_like(Z)
    for rows in _filter.chunks(*Z.shape):
        pauses = tracker.follow(Z[rows], scales[rows.start : rows.stop + 1])
        white[rows] = _whitened([tracker.mixed() for _ in pauses], Z[rows])
    last["correlation"] = tracker.state

    shared = _common_part(white)
    common = regress("common", shared, np.ones(1))[:-1]
    rest = _without_common(white, common)
    residuals = rest / regress("own", rest, np.ones(n))[:-1]
    # The t loss fits the bulk of the rows, and a covariance must also cover their tails.
    scale = np.sqrt(np.nanmean(np.minimum(residuals[warmup:] ** 2, 200)))
    first["scale"], residuals = np.array(max(scale, 1e-3)), residuals / max(scale, 1e-3)
    first["tails"] = _risk.learn_tails(_common_part(residuals[warmup:])[:, 0], residuals[warmup:])
    features, last["regime"] = _regime_features(first["regime"], residuals)
    first["serial"] = _horizons.serial_start(n)
    _, last["serial"] = _horizons.autocorrelations(first["serial"], residuals)
    return first, first | last, residuals, features


def advance(state: State, X: Array) -> Steps:
    """Run over the rows of X, shape (T, n), which may be none. The given state is left as it is."""
    after = dict(state)
    X, after["zeros"] = _without_stale(X, state["zeros"])
    returns, after["returns"] = _volatility.advance(state["returns"], X)
    scales = _next("returns", returns)
    Z = X / scales[:-1]

    tracker = _correlation.Tracker(state["correlation"])
    correlations = [*(tracker.mixed() for _ in tracker.follow(Z, scales)), tracker.mixed()]
    after["correlation"] = tracker.state
    white = _whitened(correlations[:-1], Z)

    common, after["common"] = _volatility.advance(state["common"], _common_part(white))
    rest = _without_common(white, _next("common", common)[:-1])
    own, after["own"] = _volatility.advance(state["own"], rest)
    spread = state["scale"] * _next("own", own)
    residuals = rest / spread[:-1]
    features, after["regime"] = _regime_features(state["regime"], residuals)
    serial, after["serial"] = _horizons.autocorrelations(state["serial"], residuals)
    volatilities = {"returns": returns, "common": common, "own": own}
    return Steps(residuals, features, after, correlations, volatilities, serial)


def select(state: State, columns: Array, vertices: Array) -> State:
    """The state of these columns, where -1 is a new one.

    That takes the coefficients of its entry in ``vertices``, or for -1 the mean of all.
    """
    chosen = state | {
        "zeros": np.where(columns < 0, STALE, state["zeros"][columns]),
        "correlation": _correlation.select(state["correlation"], columns),
        "serial": state["serial"]
        | {"last": np.where(columns < 0, np.nan, state["serial"]["last"][columns])},
    }
    for name in ("returns", "own"):
        theta = state[f"{name}_by_vertex"]
        theta = np.vstack([theta, theta.mean(axis=0)])
        chosen[name] = _volatility.select(state[name], columns, theta[vertices])
    return chosen


def is_learnt(state: State) -> bool:
    return "returns" in state


def _next(name: str, volatilities: Volatilities) -> Array:
    return REVERSIONS[name].ahead(volatilities, slice(None))


def _without_stale(X: Array, zeros: Array) -> tuple[Array, Array]:
    """X with NaN for the zeros of prices that are not quoted, and each column's run of zeros."""
    counts = np.cumsum(np.vstack([zeros, X == 0]), axis=0)
    moved = np.vstack([np.zeros(X.shape[1], bool), np.abs(X) > 0])
    runs = counts - np.maximum.accumulate(np.where(moved, counts, 0))
    return np.where(runs[1:] > STALE, np.nan, X), np.minimum(runs[-1], STALE)


def _starting_levels(X: Array, warmup: int) -> Array:
    """The volatility over the warm-up, or NaN for a column that missed most of it."""
    counts = (~np.isnan(X[:warmup])).sum(axis=0)
    squares = np.nansum(X[:warmup] ** 2, axis=0) / np.maximum(counts, 1)
    return np.where(4 * counts >= counts.max(), np.sqrt(squares), np.nan)


def _whitened(correlations: list[Array], Z: Array) -> Array:
    seen = ~np.isnan(Z)
    white = _roots.whiten(list(map(without, correlations, seen)), np.where(seen, Z, 0))
    return np.where(seen, white, np.nan)


def _common_part(white: Array) -> Array:
    return (observed_mean(white) * np.sqrt((~np.isnan(white)).sum(axis=1)))[:, None]


def _without_common(white: Array, common: Array) -> Array:
    return white + observed_mean(white)[:, None] * (1 / common - 1)


def _regime_start(halflives: list[float]) -> State:
    means, weights = np.array([1.0, 0.0]), np.full(2, _filter.START_ROWS)
    return {"means": means, "weights": weights, "decays": 0.5 ** (1 / np.array(halflives))}


def _regime_features(state: State, residuals: Array) -> tuple[Array, State]:
    """Size and direction, once each row is in."""
    means, weights = (state[name].reshape(2, 1, 1).copy() for name in ("means", "weights"))
    inputs = observed_mean(residuals**2), observed_mean(residuals)
    features = [
        moving_means(values[:, None], state["decays"][[k]], means[k], weights[k])[0, 1:, 0]
        for k, values in enumerate(inputs)
    ]
    return np.column_stack(features), state | {"means": means.ravel(), "weights": weights.ravel()}
