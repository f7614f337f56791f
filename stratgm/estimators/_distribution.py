"""The distribution of an outcome that has no features.

The natural parameter is coupled, since the loss is convex in it and it has no bounds to respect.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import KW_ONLY, replace
from typing import TYPE_CHECKING, Any, Self

import narwhals as nw
import numpy as np
from scipy import special
from sklearn.base import DensityMixin
from sklearn.utils.validation import check_is_fitted

from stratgm._checks import listing, non_negative, one_of, whole_number
from stratgm._pooling import pooled_mean
from stratgm._typing import Array
from stratgm.data._inputs import Table, as_frame, by_columns
from stratgm.data._reader import Reader, Schema, reader_class
from stratgm.data._rows import Rows
from stratgm.data._scaling import Moments, Scaling, choose_scaling
from stratgm.data._summary import Summary
from stratgm.data._targets import (
    TargetScaling,
    class_codes,
    class_labels,
    log_chances,
    sorted_classes,
)
from stratgm.estimators._base import StratifiedEstimator, estimator_class
from stratgm.estimators._docs import shared_docs
from stratgm.estimators._mapping import maps_datasets
from stratgm.estimators._network import labelled_frame
from stratgm.estimators._tied_vertices import refuse_absent
from stratgm.kernels._groups import grouped_sums
from stratgm.losses._linear import NEGLIGIBLE, averages
from stratgm.losses._outcome import OutcomeLoss, expectation
from stratgm.losses._regression import check_counts
from stratgm.penalties._couplings import Coupling
from stratgm.penalties._separable import SmoothTerms
from stratgm.solver._problem import Problem
from stratgm.solver._solution import Solution

if TYPE_CHECKING:
    import pandas

FAMILIES = ("gaussian", "bernoulli", "poisson", "categorical")


@reader_class
class OutcomeReader(Reader):
    family: str

    @property
    def has_classes(self) -> bool:
        return self.family == "categorical"

    def classes(self, labels: Any) -> Array:
        return sorted_classes("X", labels, "bin it, or use family='gaussian'")

    def table(self, X: Any, per_row: dict[str, Any], wanted: list[Any] | None = None) -> Table:
        named = [value for value in per_row.values() if isinstance(value, str)]
        X, labels = self._as_table(X, named, wanted)
        return super().table(X, per_row | {"y": labels}, wanted)

    def _as_table(self, X: Any, named: list[str], wanted: list[Any] | None) -> tuple[Any, Any]:
        """X with two axes. Categories need not be numbers, so they leave X and go on as y."""
        if isinstance(X, Mapping):
            parts = {label: self._as_table(part, named, wanted) for label, part in X.items()}
            labels = {label: part[1] for label, part in parts.items() if len(part[0])}
            tables = {label: part[0] for label, part in parts.items()}
            return tables, labels if self.family == "categorical" else None
        frame, by = as_frame(X), by_columns(self.by)
        if frame is None and np.ndim(X) == 1:
            X = (X if isinstance(X, np.ndarray) else np.asarray(X))[:, None]
        if self.family != "categorical" or (frame is None and np.ndim(X) != 2):
            return X, None
        if frame is None:
            X = X if isinstance(X, np.ndarray) else np.array(X, dtype=object)
            names: list[Any] = list(range(X.shape[1]))
            others = [j for j in names if j not in by and j - len(names) not in by]
        else:
            names = list(frame.columns)
            by = [names[b] if b not in names and b in range(len(names)) else b for b in by]
            others = [name for name in names if name not in by + named]
            others = [name for name in others if wanted is None or name in wanted]
        if len(others) != 1:
            found = listing(others, len(others)) or "none"
            raise ValueError(f"a categorical outcome is one column of X, but there are: {found}")
        if frame is not None:
            blank = nw.new_series(others[0], np.zeros(len(frame)), backend=frame.implementation)
            return frame.with_columns(blank).to_native(), frame.get_column(others[0]).to_numpy()
        blanked = X.astype(object) if by else np.zeros(X.shape)
        blanked[:, others[0]] = 0.0
        return blanked, X[:, others[0]]

    def rows(self, table: Table, schema: Schema) -> Rows:
        rows = super().rows(table, schema)
        if self.family == "poisson":
            check_counts("X", rows.X)
        if self.family == "bernoulli" and len(bad := np.argwhere((rows.X < 0) | (rows.X > 1))):
            raise ValueError(
                f"family='bernoulli' needs outcomes or shares from 0 to 1, but row {bad[0][0]} of "
                f"X has {rows.X[tuple(bad[0])]:g}; for other labels use family='categorical'"
            )
        if self.family != "categorical":
            return rows
        labels = class_labels("X", rows.y)
        y = labels if schema.classes is None else class_codes(labels, schema.classes)
        return replace(rows, y=y)

    def scaling(self, moments: Moments, profiles: list[Any], schema: Schema) -> Scaling:
        if self.family == "gaussian":  # always centred, to keep large means out of the squares
            standardize = bool(self.standardize)
            return choose_scaling(moments, schema.graph, "pooled", standardize, schema.variables)
        n_classes = 0 if schema.classes is None else len(schema.classes)
        return TargetScaling(np.zeros_like(moments.means), np.ones(schema.n_variables), n_classes)

    def statistics(self, rows: Rows, n_vertices: int) -> dict[str, Any]:
        outcomes = rows.X if rows.y is None else rows.y.astype(float)
        second = 1 - outcomes if self.family == "bernoulli" else outcomes**2
        return {
            "counts": rows.counts(n_vertices),
            "totals": grouped_sums(outcomes, rows.vertex, n_vertices, rows.weight),
            "failures" if self.family == "bernoulli" else "squares": grouped_sums(
                second, rows.vertex, n_vertices, rows.weight
            ),
        }


@shared_docs
@estimator_class
class StratifiedDistribution(DensityMixin, StratifiedEstimator):
    """A mean, probability, rate or set of category shares per vertex.

    X holds the outcome. The parameter that is coupled is the natural one: the mean, the log-odds,
    the log of the rate, or the categories' scores before softmax. Several columns are
    independent outcomes. There are no links, so ``alpha``, ``penalize_diagonal``,
    ``fuse_diagonal`` and the group coupling are refused. Only Gaussian outcomes are standardised.

    Parameters
    ----------
    {parameters}
    family : {"gaussian", "bernoulli", "poisson", "categorical"}, default "gaussian"
        A categorical outcome is one column of any labels.
    ridge : float, default 0
        The weight of half the natural parameter's squared norm.

    Attributes
    ----------
    mean_ : ndarray of shape (K, n), or (K, C) for C categories
        The means, probabilities or rates.
    natural_ : ndarray of the same shape
        The natural parameters.
    variance_ : ndarray of the same shape
        A Gaussian's variance is that of all residuals, and the same at every vertex.
    categories_ : ndarray of shape (C,)
        Only for the categorical family.
    {attributes}

    Examples
    --------
    >>> from stratgm import StratifiedDistribution, graphs
    >>> model = StratifiedDistribution(graphs.path(3), family="poisson", strength=0.01)
    >>> model.fit([1, 3, 7, 9], strata=[0, 0, 2, 2]).mean_.round(1).tolist()
    [[2.0], [4.0], [8.0]]
    """

    _: KW_ONLY
    family: str = "gaussian"
    ridge: float = 0.0

    _stored = ("natural_", "mean_", "variance_")
    _stored_if_set = ("categories_",)
    _per_vertex = ("mean", "natural", "variance")
    _reader_class = OutcomeReader

    def fit(self, X: Any, y: Any = None, *, strata: Any = None, sample_weight: Any = None) -> Self:
        """Fit one distribution per vertex.

        Parameters
        ----------
        X : array of shape (N,) or (N, n), data frame, or a dict of them by label
            The outcomes.
        y : ignored
        strata : array of N labels, or of shape (N, factors) for a product graph
        sample_weight : array of shape (N,), or a column's name
            A row with weight w counts as w rows.
        """
        return self._fit(X, strata=strata, sample_weight=sample_weight)

    def score(
        self, X: Any, y: Any = None, *, strata: Any = None, sample_weight: Any = None
    ) -> float:
        """The mean log-likelihood per row."""
        return self._score(X, strata=strata, sample_weight=sample_weight)

    @maps_datasets("log_likelihood")
    def score_samples(self, X: Any, *, strata: Any = None) -> Array:
        """The log-likelihood of each row under its vertex, shape (N,)."""
        return self._by_row(self._log_likelihood, X, strata=strata)

    def sample(self, n_samples: int = 1, *, strata: Any = None, random_state: Any = None) -> Array:
        """Draw rows: ``n_samples`` for each label in ``strata`` in turn, or for a single label."""
        vertex = np.repeat(self._vertices_of(strata), whole_number("n_samples", n_samples))
        rng, mean = np.random.default_rng(random_state), self.mean_[vertex]
        if self.family == "categorical":
            scores = self.natural_[vertex] + rng.gumbel(size=mean.shape)
            return self.categories_[scores.argmax(axis=1), None]
        if self.family == "gaussian":
            return rng.normal(mean, np.sqrt(self.variance_[vertex]))
        return rng.poisson(mean) if self.family == "poisson" else rng.binomial(1, mean)

    def mean_table(self) -> pandas.DataFrame:
        """One row per vertex and ``variable`` or ``category``: its label and the ``mean``."""
        check_is_fitted(self)
        vertex, column = np.indices(self.mean_.shape).reshape(2, -1)
        if self.family == "categorical":
            names = {"category": self.categories_[column]}
        else:
            names = {"variable": np.fromiter(self.variables_, object)[column]}
        return labelled_frame(self.graph_, vertex, names | {"mean": self.mean_.ravel()})

    def _check_options(self) -> None:
        super()._check_options()
        one_of("family", self.family, FAMILIES)
        non_negative("ridge", self.ridge)
        for option, is_set in (
            ("alpha", self.alpha),
            ("penalize_diagonal=True", self.penalize_diagonal),
            ("fuse_diagonal=False", not self.fuse_diagonal),
            ("coupling='group'", self.coupling == "group"),
        ):
            if is_set:
                raise ValueError(
                    f"{option} concerns links, and a distribution has none; regularise with "
                    "ridge, or with a coupling along the graph's edges"
                )

    def _parameter_size(self, n_variables: int) -> int:
        return n_variables

    def _maximizes_likelihood(self) -> bool:
        return self.family != "gaussian" and self.weighting != "equal"

    def _count_parameters(self, free: float) -> float:
        return free + len(self.variables_) * (self.family == "gaussian")

    def _loss(self, summary: Summary, coupling: Coupling, weights: Array) -> OutcomeLoss:
        statistics, schema = summary.statistics, summary.schema
        means = averages(statistics, "totals")
        variances = np.zeros_like(means)
        if self.family == "gaussian":
            variances = np.maximum(averages(statistics, "squares") - means**2, 0.0)
            means += summary.scaling.means * (not self.standardize)
        elif not self.ridge:
            totals = statistics["totals"]
            outcomes = [f"row with column {name!r} above 0" for name in schema.variables]
            if self.family == "bernoulli":
                totals = np.hstack([totals, statistics["failures"]])
                outcomes += [f"row with column {name!r} below 1" for name in schema.variables]
            if schema.classes is not None:
                outcomes = [f"row of category {label!r}" for label in schema.classes.tolist()]
            refuse_absent(coupling, totals, outcomes, "ridge above 0")
        return OutcomeLoss(self.family, statistics["counts"], means, variances)

    def _penalties(self, loss: OutcomeLoss) -> list[Any]:
        return [SmoothTerms(self.ridge)]

    def _set_parameters(self, solution: Solution, problem: Problem, summary: Summary) -> None:
        theta, loss = solution.theta, problem.loss
        assert isinstance(loss, OutcomeLoss)
        self.__dict__.pop("categories_", None)
        if summary.schema.classes is not None:
            self.categories_ = summary.schema.classes
        scaling = summary.scaling
        self.natural_ = theta * scaling.scale + scaling.means * bool(self.standardize)
        mean = self.mean_ = expectation(self.family, self.natural_).copy()
        if self.family == "gaussian":
            residual = pooled_mean(loss.counts, loss.variances + (theta - loss.means) ** 2)
            least = NEGLIGIBLE * pooled_mean(loss.counts, averages(summary.statistics, "squares"))
            variance = np.maximum(residual, least) * scaling.scale**2
            self.variance_ = np.tile(variance, (len(mean), 1))
        else:
            self.variance_ = mean.copy() if self.family == "poisson" else mean * (1 - mean)

    def _log_likelihood(self, rows: Rows) -> Array:
        if rows.y is not None:
            logs = special.log_softmax(self.natural_, axis=1)
            return log_chances(logs[rows.vertex, rows.y], rows)
        x, theta = rows.X, self.natural_[rows.vertex]
        if self.family == "gaussian":
            variance = self.variance_[rows.vertex]
            terms = -((x - theta) ** 2 / variance + np.log(2 * np.pi * variance)) / 2
        elif self.family == "poisson":
            terms = x * theta - np.exp(theta) - special.gammaln(x + 1)
        else:
            terms = x * special.log_expit(theta) + (1 - x) * special.log_expit(-theta)
        return terms.sum(axis=1)
