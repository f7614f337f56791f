"""Learning the residuals' covariance in each regime, with weights chosen on forward splits.

The covariance is a level times a shape, and each is a stratified model. The level is one number
that varies a lot between regimes. The shape is a whole matrix that needs far more smoothing, so
no single strength suits both.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import cycle
from typing import Any

import numpy as np

from stratgm._progress import Progress
from stratgm._typing import Array
from stratgm.estimators._covariance import StratifiedCovariance
from stratgm.forecasting._matrices import observed_mean
from stratgm.forecasting._regimes._features import Regimes
from stratgm.graphs import Graph
from stratgm.kernels._groups import grouped_products

STEP = 4.0  # between neighbouring candidates; a point of the search holds exponents of it
STARTS = {"level": (2, 1), "shape": (5, 2)}  # of every strength, and of the prior rows
STRENGTHS = range(-3, 10)
PRIOR_ROWS = range(-2, 9)
LEAST_GAIN = 1e-4  # in the held-out loss per variable; a smaller one is no reason to move
CAP = 16.0  # times the regime's usual mean square; no residual counts for more


@dataclass
class RegimeMoments:
    counts: Array  # (K,)
    scatter: Array  # (K, n, n): the sum of r r'

    @classmethod
    def of(cls, residuals: Array, vertex: Array, n_vertices: int) -> "RegimeMoments":
        """A gap counts as unrelated to the rest of its row, and as large."""
        counts, gaps = np.bincount(vertex, minlength=n_vertices).astype(float), np.isnan(residuals)
        filled = np.where(gaps, 0, residuals)
        scatter = grouped_products(filled, filled, vertex, n_vertices, None)
        if gaps.any():
            unseen = gaps * observed_mean(residuals**2)[:, None]
            np.add.at(np.einsum("kii->ki", scatter), vertex, unseen)
        return cls(counts, scatter)

    def pooled_over_variables(self) -> "RegimeMoments":
        return RegimeMoments(
            self.counts, np.einsum("kii->ki", self.scatter).mean(axis=1)[:, None, None]
        )

    def divided_by(self, level: Array) -> "RegimeMoments":
        return RegimeMoments(self.counts, self.scatter / level[:, None, None])


@dataclass
class ForwardSplit:
    """Earlier rows to fit to, and the rows that follow them."""

    graph: Graph
    train: RegimeMoments
    test: RegimeMoments

    def pooled_over_variables(self) -> "ForwardSplit":
        pooled = self.train.pooled_over_variables(), self.test.pooled_over_variables()
        return ForwardSplit(self.graph, *pooled)

    def divided_by(self, level: Array) -> "ForwardSplit":
        return ForwardSplit(self.graph, self.train.divided_by(level), self.test.divided_by(level))


def make_split(residuals: Array, features: Array, regimes: Regimes, n_train: int) -> ForwardSplit:
    vertex, n_vertices = regimes.locate(features), len(regimes.graph)
    rows, parts = (
        capped(residuals, vertex, n_vertices, n_train),
        (slice(n_train), slice(n_train, None)),
    )
    return ForwardSplit(
        regimes.graph, *(RegimeMoments.of(rows[p], vertex[p], n_vertices) for p in parts)
    )


def capped(residuals: Array, vertex: Array, n_vertices: int, n_train: int) -> Array:
    """The rows with outliers scaled down. Only the first ``n_train`` decide what an outlier is."""
    squares = observed_mean(residuals**2)
    usual = np.maximum(_lower_medians(squares[:n_train], vertex[:n_train], n_vertices), 1.0)
    cap = CAP * usual[vertex]
    return residuals * np.sqrt(cap / np.maximum(squares, cap))[:, None]


def _lower_medians(values: Array, vertex: Array, n_vertices: int) -> Array:
    """Zero at a vertex with under three values, where an outlier could be its own median."""
    ordered = values[np.lexsort((values, vertex))]
    counts = np.bincount(vertex, minlength=n_vertices)
    middle = np.cumsum(counts) - counts // 2 - 1
    return np.where(counts >= 3, ordered[middle], 0.0)


@dataclass
class Search:
    """Chooses the weights of each stage, and keeps all candidates tried and the best."""

    n_jobs: int | None
    progress: Progress
    tried: list[dict[str, Any]] = field(default_factory=list)
    best: dict[str, Any] = field(default_factory=dict)

    @staticmethod
    def weights(graph: Graph, point: Sequence[int]) -> dict[str, Any]:
        """A point holds one exponent for all strengths or one for each, then the prior rows'."""
        *strengths, prior_rows = (STEP**exponent for exponent in point)
        by_factor = dict(zip(graph.factors, cycle(strengths)))
        return {"strength": by_factor or strengths[0], "prior_rows": prior_rows}

    def choose(
        self, stage: str, graph: Graph, n: int, loss_of: Callable[[dict[str, Any]], float]
    ) -> dict[str, Any]:
        """``loss_of`` gives the held-out loss of a row of n variables."""

        def loss(point: Sequence[int]) -> float:
            weights, tried = self.weights(graph, point), self.tried
            tried.append({"stage": stage, **weights, "loss": float(loss_of(weights))})
            self.progress.update(1 - 0.95 ** len(tried), f"{stage}, candidate {len(tried)}")
            return tried[-1]["loss"] / n

        n_strengths = max(len(graph.factors), 1)
        first = (STARTS[stage][0],) * n_strengths + (STARTS[stage][1],)
        point = descend(loss, first, [STRENGTHS] * n_strengths + [PRIOR_ROWS])
        self.best[stage] = self.weights(graph, point)
        return self.best[stage]

    def fit_stage(
        self, stage: str, parts: list[ForwardSplit], variables: list[Any] | None = None
    ) -> list[StratifiedCovariance]:
        """Choose the weights on all parts but the last, and fit each part with them."""
        *splits, whole = parts
        models = [regime_model(s.graph, self.n_jobs).set_params(warm_start=True) for s in splits]

        def held_out_loss(weights: dict[str, Any]) -> float:
            total = sum(
                _total_loss(fit_regimes(model, split.train, **weights), split.test)
                for model, split in zip(models, splits, strict=True)
            )
            return total / sum(split.test.counts.sum() for split in splits)

        best = self.choose(stage, whole.graph, whole.train.scatter.shape[1], held_out_loss)
        models.append(regime_model(whole.graph, self.n_jobs))
        return [
            fit_regimes(model, part.train, **best, variables=variables)
            for model, part in zip(models, parts, strict=True)
        ]


def learn(
    parts: list[ForwardSplit], variables: list[Any], search: Search
) -> tuple[Array, StratifiedCovariance]:
    """The level of each regime, and the model of the shapes. The last part holds all rows."""
    pooled = [part.pooled_over_variables() for part in parts]
    levels = [model.covariance_[:, 0, 0] for model in search.fit_stage("level", pooled)]
    levelled = [part.divided_by(level) for part, level in zip(parts, levels, strict=True)]
    return levels[-1], search.fit_stage("shape", levelled, variables)[-1]


def descend(
    loss: Callable[[tuple[int, ...]], float], point: tuple[int, ...], ranges: Sequence[range]
) -> tuple[int, ...]:
    """Walk along one axis after another while the loss falls. No point is evaluated twice."""
    losses = {point: loss(point)}
    previous = None
    while point != previous:
        previous = point
        for axis, allowed in enumerate(ranges):
            for step in (1, -1):
                while point[axis] + step in allowed:
                    trial = (*point[:axis], point[axis] + step, *point[axis + 1 :])
                    if trial not in losses:
                        losses[trial] = loss(trial)
                    if not losses[trial] < losses[point] - LEAST_GAIN:
                        break
                    point = trial
    return point


def regime_model(graph: Graph, n_jobs: int | None) -> StratifiedCovariance:
    return StratifiedCovariance(
        graph,
        weighting="count",
        center="none",
        standardize=False,
        n_jobs=n_jobs,
        verbose=False,
    )


def fit_regimes(
    model: StratifiedCovariance,
    moments: RegimeMoments,
    strength: Any,
    prior_rows: float,
    variables: list[Any] | None = None,
) -> StratifiedCovariance:
    """Fit as if each regime also had ``prior_rows`` rows that the first stage had whitened exactly.

    They pull the forecast towards the first stage, and give every problem a finite optimum.
    """
    counts = moments.counts + prior_rows
    scatter = moments.scatter + prior_rows * np.eye(moments.scatter.shape[1])
    model.set_params(strength=strength)
    return model.fit_covariances(scatter / counts[:, None, None], counts, variables=variables)


def _total_loss(model: StratifiedCovariance, moments: RegimeMoments) -> float:
    log_dets = np.linalg.slogdet(model.precision_)[1]
    return float(np.vdot(model.precision_, moments.scatter) - moments.counts @ log_dets)
