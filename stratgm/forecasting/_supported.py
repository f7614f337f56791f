"""The regimes' level and shape, each kept only if it clearly helps on the forward splits.

The learnt first stage leaves little to correct, and the best of many candidates always seems to
gain something. So a correction must gain twice its standard error, or it is shrunk away.

The shape's weights are chosen without a solver. Near the identity, the stratified covariance is
I + E with (N + prior_rows + L) E = scatter - N I, and the held-out loss is quadratic in E. A
candidate then costs one sparse solve in place of a decomposition per regime and iteration.
"""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from stratgm._typing import Array
from stratgm.estimators._covariance import StratifiedCovariance
from stratgm.forecasting._regimes import Regimes
from stratgm.forecasting._search import (
    STARTS,
    ForwardSplit,
    RegimeMoments,
    Search,
    capped,
    fit_regimes,
    make_split,
    regime_model,
)
from stratgm.forecasting._volatility import observed_mean
from stratgm.graphs import Graph

SHRUNK_AWAY = 1e12  # prior rows, beside which no history counts
STANDARD_ERRORS = 2.0
LEAST_SHAPE_GAIN = 1e-3  # in the loss per row and variable, to be worth K matrices
SMALL_SHAPE = 2**20  # numbers in all regimes' matrices
ROWS_PER_VARIABLE = 10  # that a larger shape needs before it is tried

Period = tuple[Regimes, int, int]  # the regimes, and the ends of the rows to fit to and to judge


def tries_shape(n_regimes: int, n_rows: int, n: int) -> bool:
    return n > 1 and (n_regimes * n * n <= SMALL_SHAPE or n_rows >= ROWS_PER_VARIABLE * n)


def learn(
    residuals: Array, features: Array, periods: list[Period], variables: list[Any], search: Search
) -> tuple[Array, StratifiedCovariance | None]:
    """Each regime's level, and the model of the shapes or None. The last period is all rows."""
    sizes = np.sqrt(observed_mean(residuals**2))[:, None]
    levels = _levels(sizes, features, periods, search)
    graph = periods[-1][0].graph
    search.best["shape"] = search.weights(graph, STARTS["shape"]) | {"prior_rows": SHRUNK_AWAY}
    if not tries_shape(len(graph), *residuals.shape):
        return levels[-1], None

    def split(regimes: Regimes, cut: int, end: int, level: Array) -> ForwardSplit:
        return make_split(residuals[:end], features[:end], regimes, cut).divided_by(level)

    judges = [_Quadratic(split(*p, level)) for p, level in zip(periods[:-1], levels, strict=False)]
    n_judged, n = periods[-1][2] - periods[0][1], residuals.shape[1]

    def outcome(weights: dict[str, Any]) -> Array:
        return np.sum([judge.outcome(**weights) for judge in judges], axis=0)

    usual = np.nanmean(residuals[periods[0][1] :] ** 2) * n  # the loss without a correction
    weights = search.choose("shape", graph, n, lambda w: usual - outcome(w)[0] / n_judged)
    gain, variance = outcome(weights)
    if gain <= max(STANDARD_ERRORS * np.sqrt(variance), LEAST_SHAPE_GAIN * n * n_judged):
        search.best["shape"] = weights | {"prior_rows": SHRUNK_AWAY}
        return levels[-1], None
    moments, model = split(*periods[-1], levels[-1]).train, regime_model(graph, search.n_jobs)
    return levels[-1], fit_regimes(model, moments, **weights, variables=variables)


def identity_shape(
    graph: Graph, counts: Array, weights: dict[str, Any], variables: list[Any], n_jobs: int | None
) -> StratifiedCovariance:
    """The model of shapes that were shrunk away."""
    moments = RegimeMoments(counts, counts[:, None, None] * np.eye(len(variables)))
    return fit_regimes(regime_model(graph, n_jobs), moments, **weights, variables=variables)


def _levels(sizes: Array, features: Array, periods: list[Period], search: Search) -> list[Array]:
    parts = [make_split(sizes[:end], features[:end], regimes, cut) for regimes, cut, end in periods]
    levels = [model.covariance_[:, 0, 0] for model in search.fit_stage("level", parts)]
    pieces = []
    for (regimes, cut, end), level in zip(periods[:-1], levels, strict=False):
        vertex = regimes.locate(features[:end])
        squares = capped(sizes[:end], vertex, len(level), cut)[cut:, 0] ** 2
        pieces.append(squares * (1 - 1 / level[vertex[cut:]]) - np.log(level[vertex[cut:]]))
    gains = np.concatenate(pieces)
    if gains.mean() > STANDARD_ERRORS * gains.std() / np.sqrt(len(gains)):
        return levels
    search.best["level"]["prior_rows"] = SHRUNK_AWAY
    return [np.ones_like(level) for level in levels]


class _Quadratic:
    """What a shape gains on one forward split, to second order."""

    def __init__(self, split: ForwardSplit) -> None:
        self.graph, self.counts = split.graph, (split.train.counts, split.test.counts)
        excess = np.vstack([_excess(split.train), _excess(split.test)])
        if excess.shape[1] > len(excess):  # only inner products matter, so fewer columns do
            values, vectors = np.linalg.eigh(excess @ excess.T)
            excess = vectors * np.sqrt(np.maximum(values, 0))
        self.train, self.test = np.split(excess, 2)

    def outcome(self, strength: Any, prior_rows: float) -> tuple[float, float]:
        """The fall in the summed loss, and its variance if the rows were white and Gaussian."""
        laplacian = self.graph.scaled(strength).laplacian()
        system = laplacian + sparse.diags_array(self.counts[0] + prior_rows)
        change = splu(sparse.csc_array(system)).solve(self.train)
        size = float(self.counts[1] @ (change**2).sum(axis=1))
        return float(np.vdot(change, self.test)) - size / 2, 2 * size


def _excess(moments: RegimeMoments) -> Array:
    """Each regime's scatter less that of white rows, as a vector with the matrix's norm."""
    rows, columns = np.triu_indices(moments.scatter.shape[1])
    entries = moments.scatter[:, rows, columns] - moments.counts[:, None] * (rows == columns)
    return entries * np.where(rows == columns, 1, np.sqrt(2))
