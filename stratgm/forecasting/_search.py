"""Learning the residuals' covariance in each regime, with weights chosen on forward splits.

The covariance is a level times a shape, and each is a stratified model. The level is one number
that varies a lot between regimes. The shape is a whole matrix that needs far more smoothing, so
no single strength suits both.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from stratgm._progress import Progress
from stratgm._typing import Array
from stratgm.estimators._covariance import StratifiedCovariance
from stratgm.forecasting._regimes import Regimes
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
        counts = np.bincount(vertex, minlength=n_vertices).astype(float)
        return cls(counts, grouped_products(residuals, residuals, vertex, n_vertices, None))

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


def make_split(residuals: Array, features: Array, regimes: Regimes, n_train: int) -> ForwardSplit:
    """Reduce the rows, of which only the first ``n_train`` decide what an outlier is."""
    vertex, n_vertices = regimes.locate(features), len(regimes.graph)
    squares = (residuals**2).mean(axis=1)
    usual = np.maximum(_lower_medians(squares[:n_train], vertex[:n_train], n_vertices), 1.0)
    cap = CAP * usual[vertex]
    capped = residuals * np.sqrt(cap / np.maximum(squares, cap))[:, None]
    parts = slice(n_train), slice(n_train, None)
    return ForwardSplit(
        regimes.graph, *(RegimeMoments.of(capped[p], vertex[p], n_vertices) for p in parts)
    )


def _lower_medians(values: Array, vertex: Array, n_vertices: int) -> Array:
    """Zero at a vertex with under three values, where an outlier could be its own median."""
    ordered = values[np.lexsort((values, vertex))]
    counts = np.bincount(vertex, minlength=n_vertices)
    middle = np.cumsum(counts) - counts // 2 - 1
    return np.where(counts >= 3, ordered[middle], 0.0)


def learn(
    splits: list[ForwardSplit],
    whole: ForwardSplit,
    variables: list[Any],
    n_jobs: int | None,
    progress: Progress,
) -> tuple[Array, StratifiedCovariance, list[dict[str, Any]], dict[str, Any]]:
    """The level of each regime, the model of the shapes, all candidates tried, and the best."""
    tried: list[dict[str, Any]] = []
    best: dict[str, Any] = {}

    def fit_stage(stage: str, parts: list[ForwardSplit]) -> list[StratifiedCovariance]:
        """Choose the weights on all parts but the last, and fit each part with them."""
        models = [_model(part.graph, n_jobs) for part in parts]
        names = list(whole.graph.factors)

        def weights(point: Sequence[int]) -> dict[str, Any]:
            *strengths, prior_rows = (STEP**exponent for exponent in point)
            strength = dict(zip(names, strengths, strict=True)) if names else strengths[0]
            return {"strength": strength, "prior_rows": prior_rows}

        def held_out_loss(point: Sequence[int]) -> float:
            total = sum(
                _total_loss(_fit(model, part.train, **weights(point)), part.test)
                for model, part in zip(models[:-1], parts[:-1], strict=True)
            )
            loss = float(total / sum(part.test.counts.sum() for part in parts[:-1]))
            tried.append({"stage": stage, **weights(point), "loss": loss})
            progress.update(1 - 0.95 ** len(tried), f"{stage}, candidate {len(tried)}")
            return loss / parts[0].train.scatter.shape[1]

        n_strengths = max(len(names), 1)
        first = (STARTS[stage][0],) * n_strengths + (STARTS[stage][1],)
        best[stage] = weights(
            descend(held_out_loss, first, [STRENGTHS] * n_strengths + [PRIOR_ROWS])
        )
        models[-1].set_params(warm_start=False)  # so that it keeps no solver state
        named = variables if stage == "shape" else None
        return [
            _fit(model, part.train, **best[stage], variables=named)
            for model, part in zip(models, parts, strict=True)
        ]

    parts = [*splits, whole]
    pooled = [
        ForwardSplit(
            part.graph, part.train.pooled_over_variables(), part.test.pooled_over_variables()
        )
        for part in parts
    ]
    levels = [model.covariance_[:, 0, 0] for model in fit_stage("level", pooled)]
    levelled = [
        ForwardSplit(part.graph, part.train.divided_by(level), part.test.divided_by(level))
        for part, level in zip(parts, levels, strict=True)
    ]
    return levels[-1], fit_stage("shape", levelled)[-1], tried, best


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


def _model(graph: Graph, n_jobs: int | None) -> StratifiedCovariance:
    return StratifiedCovariance(
        graph,
        weighting="count",
        center="none",
        standardize=False,
        warm_start=True,
        n_jobs=n_jobs,
        verbose=False,
    )


def _fit(
    model: StratifiedCovariance,
    moments: RegimeMoments,
    strength: Any,
    prior_rows: float,
    variables: list[Any] | None = None,
) -> StratifiedCovariance:
    """Fit as if each regime also had ``prior_rows`` rows that the filter had whitened exactly.

    They pull the forecast towards the iterated EWMA, and give every problem a finite optimum.
    """
    counts = moments.counts + prior_rows
    scatter = moments.scatter + prior_rows * np.eye(moments.scatter.shape[1])
    model.set_params(strength=strength)
    return model.fit_covariances(scatter / counts[:, None, None], counts, variables=variables)


def _total_loss(model: StratifiedCovariance, moments: RegimeMoments) -> float:
    log_dets = np.linalg.slogdet(model.precision_)[1]
    return float(np.vdot(model.precision_, moments.scatter) - moments.counts @ log_dets)
