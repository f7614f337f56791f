"""The regimes' level and shape, each kept only if it clearly helps on the forward splits.

The learnt first stage leaves little to correct, and the best of many candidates always seems to
gain something. So a correction must gain some standard errors, or it is shrunk away.

Candidates are judged without the general solver, which fits only what is kept. A level is one
number for each regime, which a few sparse Newton steps find. Near the identity, the shape is I + E
with (N + prior_rows + L) E = scatter - N I, and the held-out loss is quadratic in E. So it costs
one sparse solve in place of a decomposition per regime and iteration.
"""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from stratgm._typing import Array
from stratgm.estimators._covariance import StratifiedCovariance
from stratgm.forecasting._matrices import observed_mean
from stratgm.forecasting._regimes._features import Regimes
from stratgm.forecasting._regimes._search import (
    STARTS,
    ForwardSplit,
    RegimeMoments,
    Search,
    capped,
    fit_regimes,
    make_split,
    regime_model,
)
from stratgm.graphs import Graph

SHRUNK_AWAY = 1e12  # prior rows, beside which no history counts
STANDARD_ERRORS = {"level": 2.0, "shape": 3.0}  # the shape's assumes Gaussian rows, so is too low
LEAST_SHAPE_GAIN = 1e-3  # in the loss per row and variable, to be worth K matrices
SMALL_SHAPE = 2**20  # numbers in all regimes' matrices
ROWS_PER_VARIABLE = 10  # that a larger shape needs before it is tried
DENSE = 128  # regimes, up to which a dense solve is the faster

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
    n_judged, n = periods[-1][2] - periods[0][1], residuals.shape[1]
    usual = np.nanmean(residuals[periods[0][1] :] ** 2) * n  # the loss without a correction
    if not tries_shape(len(graph), *residuals.shape):
        _shrink_away("shape", search.weights(graph, STARTS["shape"]), usual, search)
        return levels[-1], None

    def split(regimes: Regimes, cut: int, end: int, level: Array) -> ForwardSplit:
        return make_split(residuals[:end], features[:end], regimes, cut).divided_by(level)

    judges = [_Quadratic(split(*p, level)) for p, level in zip(periods[:-1], levels, strict=False)]

    def outcome(weights: dict[str, Any]) -> Array:
        return np.sum([judge.outcome(**weights) for judge in judges], axis=0)

    weights = search.choose("shape", graph, n, lambda w: usual - outcome(w)[0] / n_judged)
    gain, variance = outcome(weights)
    if gain <= max(STANDARD_ERRORS["shape"] * np.sqrt(variance), LEAST_SHAPE_GAIN * n * n_judged):
        _shrink_away("shape", weights, usual, search)
        return levels[-1], None
    moments, model = split(*periods[-1], levels[-1]).train, regime_model(graph, search.n_jobs)
    return levels[-1], fit_regimes(model, moments, **weights, variables=variables)


def identity_shape(
    graph: Graph, counts: Array, weights: dict[str, Any], variables: list[Any], n_jobs: int | None
) -> StratifiedCovariance:
    """The model of shapes that were shrunk away."""
    moments = RegimeMoments(counts, counts[:, None, None] * np.eye(len(variables)))
    return fit_regimes(regime_model(graph, n_jobs), moments, **weights, variables=variables)


def _shrink_away(stage: str, weights: dict[str, Any], loss: float, search: Search) -> None:
    search.best[stage] = weights | {"prior_rows": SHRUNK_AWAY}
    search.tried.append({"stage": stage, **search.best[stage], "loss": float(loss)})


def _levels(sizes: Array, features: Array, periods: list[Period], search: Search) -> list[Array]:
    parts = [make_split(sizes[:end], features[:end], regimes, cut) for regimes, cut, end in periods]
    precisions = [np.ones(len(part.graph)) for part in parts]
    vertices, squares = [], []
    for regimes, cut, end in periods[:-1]:
        vertex = regimes.locate(features[:end])
        vertices.append(vertex[cut:])
        squares.append(capped(sizes[:end], vertex, len(regimes.graph), cut)[cut:, 0] ** 2)
    plain = np.concatenate(squares)  # the losses without a correction

    def losses(weights: dict[str, Any]) -> Array:
        for at, part in enumerate(parts[:-1]):
            precisions[at] = level_precisions(part, precisions[at], **weights)
        theta = np.concatenate([p[v] for p, v in zip(precisions, vertices, strict=False)])
        return plain * theta - np.log(theta)

    weights = search.choose("level", parts[-1].graph, 1, lambda w: losses(w).mean())
    gains = plain - losses(weights)
    if gains.mean() <= STANDARD_ERRORS["level"] * gains.std() / np.sqrt(len(gains)):
        _shrink_away("level", weights, plain.mean(), search)
        return [np.ones_like(theta) for theta in precisions]
    model = fit_regimes(regime_model(parts[-1].graph, search.n_jobs), parts[-1].train, **weights)
    return [*(1 / theta for theta in precisions[:-1]), model.covariance_[:, 0, 0]]


def level_precisions(split: ForwardSplit, theta: Array, strength: Any, prior_rows: float) -> Array:
    """What `fit_regimes` finds for one variable, by Newton's method from ``theta``."""
    laplacian = split.graph.scaled(strength).laplacian()
    counts, sums = split.train.counts + prior_rows, split.train.scatter[:, 0, 0] + prior_rows
    for _ in range(100):
        slope = sums - counts / theta + laplacian @ theta
        step = -_solved(laplacian, counts / theta**2, slope)
        theta = theta + step / max(1, -2 * (step / theta).min())  # no entry falls by over half
        if np.abs(step / theta).max() < 1e-2:  # what remains is its square
            break
    return theta


def _solved(laplacian: sparse.sparray, diagonal: Array, right: Array) -> Array:
    if len(diagonal) <= DENSE:
        return np.linalg.solve(laplacian.toarray() + np.diag(diagonal), right)
    system = sparse.csc_array(laplacian + sparse.diags_array(diagonal))
    return splu(system, permc_spec="MMD_AT_PLUS_A").solve(right)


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
        change = _solved(laplacian, self.counts[0] + prior_rows, self.train)
        size = float(self.counts[1] @ (change**2).sum(axis=1))
        return float(np.vdot(change, self.test)) - size / 2, 2 * size


def _excess(moments: RegimeMoments) -> Array:
    """Each regime's scatter less that of white rows, as a vector with the matrix's norm."""
    rows, columns = np.triu_indices(moments.scatter.shape[1])
    entries = moments.scatter[:, rows, columns] - moments.counts[:, None] * (rows == columns)
    return entries * np.where(rows == columns, 1, np.sqrt(2))
