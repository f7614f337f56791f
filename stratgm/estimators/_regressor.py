"""Stratified linear regression.

Every loss is also given a density, so that held-out likelihood can tune all of them alike.
"""

from __future__ import annotations

from dataclasses import KW_ONLY, replace
from functools import reduce
from typing import Any, cast

import numpy as np
from scipy import special
from sklearn.base import RegressorMixin

from stratgm._checks import one_of
from stratgm._pooling import pooled_mean
from stratgm._typing import Array
from stratgm.data._inputs import Table
from stratgm.data._reader import Schema, reader_class
from stratgm.data._rows import Rows
from stratgm.data._scaling import Moments
from stratgm.data._summary import Summary
from stratgm.data._targets import (
    numeric_targets,
    required,
)
from stratgm.estimators._base import estimator_class
from stratgm.estimators._docs import shared_docs
from stratgm.estimators._linear import INTERCEPT_PENALTY, LinearEstimator, LinearReader
from stratgm.estimators._mapping import maps_datasets, model_targets
from stratgm.estimators._tied_vertices import refuse_absent
from stratgm.losses._linear import NEGLIGIBLE, LinearLoss
from stratgm.losses._regression import REGRESSION_LOSSES, build_loss, check_counts, loss_shape
from stratgm.losses._robust import normal_density_at_quantile
from stratgm.penalties._couplings import Coupling
from stratgm.solver._problem import Problem
from stratgm.solver._solution import Solution

COUNTED = ["row with y above 0"]


@reader_class
class RegressionReader(LinearReader):
    loss: str

    def loss_name(self) -> str:
        return self.loss

    def rows(self, table: Table, schema: Schema) -> Rows:
        rows = super().rows(table, schema)
        if rows.y is None:
            return rows
        y = numeric_targets(rows.y, several=self.loss == "squared")
        if self.loss == "poisson":
            check_counts("y", y)
        return replace(rows, y=y)


@shared_docs
@estimator_class
class StratifiedRegressor(RegressorMixin, LinearEstimator):
    """A linear model per vertex: least squares, Poisson, Huber or quantile regression.

    With ``eta = x . coef + intercept`` and ``r = y - eta``, a row's loss is ``r^2 / 2``,
    ``exp(eta) - y * eta``, Huber's function of r, or ``max(quantile * r, (quantile - 1) * r)``.
    The penalty is ``alpha * sum(|coef|) + ridge / 2 * |coef|^2``. Each coefficient is a link and
    the intercept is the diagonal one. ``standardize`` also centres X, so the intercepts that are
    coupled are the predictions at the mean row. It never scales y.

    Parameters
    ----------
    {parameters}
    loss : {"squared", "poisson", "huber", "quantile"}, default "squared"
        Only the squared loss takes several outputs.
    ridge : float, default 0
    fit_intercept : bool, default True
    delta : float, default 1
        The size of residual, in the units of y, at which the Huber loss turns linear.
    quantile : float between 0 and 1, default 0.5

    Attributes
    ----------
    coef_ : ndarray of shape (K, n), or (K, outputs, n) if y has two axes
    intercept_ : ndarray of shape (K,) or (K, outputs)
    {attributes}

    Examples
    --------
    >>> import numpy as np
    >>> from stratgm import StratifiedRegressor, graphs
    >>> rng = np.random.default_rng(0)
    >>> X, year = rng.normal(size=(500, 2)), rng.integers(5, size=500)
    >>> y = year * X[:, 0] + 0.1 * rng.normal(size=500)
    >>> model = StratifiedRegressor(graphs.path(5), strength=0.01).fit(X, y, strata=year)
    >>> model.coef_[:, 0].round().astype(int).tolist()
    [0, 1, 2, 3, 4]
    """

    _: KW_ONLY
    loss: str = "squared"
    delta: float = 1.0
    quantile: float = 0.5

    _reader_class = RegressionReader
    _stored = ("_noise_scale",)

    @maps_datasets("predicted", model_targets)
    def predict(self, X: Any, *, strata: Any = None) -> Array:
        """The mean, robust centre or quantile of each row's target, shape (N,) or (N, outputs)."""
        return self._by_row(self._predict, X, strata=strata)

    def score(
        self, X: Any, y: Any = None, *, strata: Any = None, sample_weight: Any = None
    ) -> float:
        """R², averaged over the outputs. y may be left out if `fit` took it from a column."""
        return self._score(X, y=y, strata=strata, sample_weight=sample_weight)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = self.loss == "squared"
        tags.target_tags.positive_only = self.loss == "poisson"
        return tags

    def _check_options(self) -> None:
        super()._check_options()
        loss_shape(one_of("loss", self.loss, REGRESSION_LOSSES), self.delta, self.quantile)

    def _loss(self, summary: Summary, coupling: Coupling, weights: Array) -> LinearLoss:
        if self.loss == "poisson" and self._has_free_intercept():
            totals = summary.statistics["totals"][:, None]
            refuse_absent(coupling, totals, COUNTED, INTERCEPT_PENALTY)
        shape = loss_shape(self.loss, self.delta, self.quantile)
        origin = getattr(summary.scaling, "origin", 0.0)
        return build_loss(summary.statistics, self.loss, shape, bool(self.fit_intercept), origin)

    def _set_parameters(self, solution: Solution, problem: Problem, summary: Summary) -> None:
        theta, loss = solution.theta, cast(Any, problem.loss)
        self._set_coefficients(theta, summary, several=summary.statistics["totals"].ndim == 2)
        if self.loss == "squared":
            least = NEGLIGIBLE * pooled_mean(loss.counts, loss.target_squares)
            variances = np.maximum(pooled_mean(loss.counts, loss.mean_squares(theta)), least)
            self._noise_scale = np.sqrt(np.where(variances > 0, variances, 1.0))
        else:
            self._noise_scale = np.array([getattr(loss, "noise_scale", 1.0)])
        if self.loss == "poisson":
            self._warn_of_extreme_outcome(summary, problem.coupling, COUNTED)

    def _predict(self, rows: Rows) -> Array:
        eta = self._predictors(rows)
        return np.exp(eta) if self.loss == "poisson" else eta

    def _beside_targets(self, rows: Rows, predictions: Array) -> tuple[Array, Array]:
        """The targets and the predictions, both of shape (N, outputs)."""
        y, predictions = (
            a.reshape(len(rows), -1) for a in (required(rows.y, type(self).__name__), predictions)
        )
        if y.shape != predictions.shape:
            raise ValueError(
                f"y has {y.shape[1]} outputs, but the model has {predictions.shape[1]}"
            )
        return y, predictions

    def _score_sums(self, rows: Rows) -> tuple[Moments, Array]:
        y, predictions = self._beside_targets(rows, self._predict(rows))
        weight = np.ones(len(y)) if rows.weight is None else rows.weight
        together = Rows(y, np.zeros(len(y), np.int64), weight=weight)
        return Moments.of(together, 1), weight @ (y - predictions) ** 2

    def _score_from_sums(self, batches: list[Any]) -> float:
        """A constant target scores 1 if it is predicted exactly and else 0, as in scikit-learn."""
        moments = reduce(Moments.merge, (batch[0] for batch in batches))
        if not moments.counts.any():
            raise ValueError("sample_weight is zero for every row; at least one must be non-zero")
        errors, varies = sum(batch[1] for batch in batches), moments.squares > 0
        unexplained = errors / np.where(varies, moments.squares, 1.0)
        return float(np.where(varies, 1 - unexplained, errors == 0).mean())

    def _maximizes_likelihood(self) -> bool:
        return self.loss == "poisson"

    def _count_parameters(self, free: float) -> float:
        return free + (0 if self.loss == "poisson" else len(self._noise_scale))

    def _log_likelihood(self, rows: Rows) -> Array:
        """Huber and quantile losses define densities too, with a scale that no penalty changes.

        Held-out likelihood therefore ranks those fits exactly as their held-out loss does.
        """
        y, eta = self._beside_targets(rows, self._predictors(rows))
        r, scale = y - eta, self._noise_scale
        if self.loss == "squared":
            terms = -((r / scale) ** 2 + np.log(2 * np.pi * scale**2)) / 2
        elif self.loss == "poisson":
            with np.errstate(over="ignore"):
                terms = y * eta - np.exp(eta) - special.gammaln(y + 1)
        elif self.loss == "quantile":  # the asymmetric Laplace distribution
            q, spread = self.quantile, scale * normal_density_at_quantile(self.quantile)
            terms = np.log(q * (1 - q) / spread) - r * (q - (r < 0)) / spread
        else:  # normal in the middle and exponential in the tails
            spread = scale * np.sqrt(special.erf(self.delta / scale / np.sqrt(2)))
            k = self.delta / spread
            mass = np.sqrt(2 * np.pi) * special.erf(k / np.sqrt(2)) + 2 * np.exp(-k * k / 2) / k
            terms = -special.huber(k, r / spread) - np.log(spread * mass)
        return terms.sum(axis=1)
