"""Stratified logistic regression.

Separated classes have no finite optimum, and an iterative fit of them still ends. So each fit
checks for them, from the classes' mean scores.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special
from sklearn.base import ClassifierMixin

from stratgm._checks import warn
from stratgm._typing import Array
from stratgm.data._inputs import Table
from stratgm.data._reader import Schema, reader_class
from stratgm.data._rows import Rows
from stratgm.data._summary import Summary
from stratgm.data._targets import (
    class_codes,
    class_labels,
    log_chances,
    required,
    sorted_classes,
)
from stratgm.estimators._base import estimator_class
from stratgm.estimators._docs import shared_docs
from stratgm.estimators._linear import INTERCEPT_PENALTY, LinearEstimator, LinearReader
from stratgm.estimators._mapping import maps_datasets, model_classes, model_targets, scored_classes
from stratgm.estimators._tied_vertices import name_vertices, pooled_over, refuse_absent
from stratgm.losses._glm import GeneralizedLinearLoss
from stratgm.penalties._couplings import Coupling
from stratgm.solver._problem import Problem
from stratgm.solver._solution import Solution

# The difference in mean log-odds between two classes from which they hardly overlap.
SEPARATED = 20.0


@reader_class
class ClassReader(LinearReader):
    @property
    def has_classes(self) -> bool:
        return True

    def loss_name(self) -> str:
        return "logistic"

    def classes(self, labels: Any) -> Array:
        return sorted_classes("y", labels, "use StratifiedRegressor, or bin it")

    def rows(self, table: Table, schema: Schema) -> Rows:
        """Once the classes are known, y becomes their codes, and -1 for any other label."""
        rows = super().rows(table, schema)
        if rows.y is None:
            return rows
        labels = class_labels("y", rows.y)
        y = labels if schema.classes is None else class_codes(labels, schema.classes)
        return replace(rows, y=y)


@shared_docs
@estimator_class
class StratifiedClassifier(ClassifierMixin, LinearEstimator):
    """A logistic regression per vertex; multinomial if there are more than two classes.

    A row's loss is minus the log of its class's probability, and the penalty is
    ``alpha * sum(|coef|) + ridge / 2 * |coef|^2``. Each coefficient is a link and intercepts are
    diagonal. ``standardize`` also centres X, so the intercepts that are coupled are the log-odds
    at the mean row.

    Parameters
    ----------
    {parameters}
    ridge : float, default 0
        scikit-learn's C is ``1 / (ridge * N)`` for one vertex.
    fit_intercept : bool, default True

    Attributes
    ----------
    classes_ : ndarray of shape (C,)
    coef_ : ndarray of shape (K, n) for two classes, else (K, C, n)
        With two classes they give the log-odds of ``classes_[1]``.
    intercept_ : ndarray of shape (K,) or (K, C)
    {attributes}

    Examples
    --------
    >>> import numpy as np
    >>> from stratgm import StratifiedClassifier, graphs
    >>> rng = np.random.default_rng(0)
    >>> X, age = rng.normal(size=(500, 2)), rng.integers(5, size=500)
    >>> y = np.where(X[:, 0] + age - 2 > rng.logistic(size=500), "ill", "well")
    >>> model = StratifiedClassifier(graphs.path(5), strength=0.01).fit(X, y, strata=age)
    >>> model.predict([[0, 0], [0, 0]], strata=[0, 4]).tolist()
    ['well', 'ill']
    """

    _reader_class = ClassReader
    _stored = ("classes_",)

    @maps_datasets("decision", scored_classes)
    def decision_function(self, X: Any, *, strata: Any = None) -> Array:
        """The log-odds of ``classes_[1]``, shape (N,), or each class's score, shape (N, C)."""
        return self._by_row(self._predictors, X, strata=strata)

    @maps_datasets("log_probability", model_classes)
    def predict_log_proba(self, X: Any, *, strata: Any = None) -> Array:
        """The log of each class's probability, shape (N, C)."""
        return self._by_row(self._log_probabilities, X, strata=strata)

    @maps_datasets("probability", model_classes)
    def predict_proba(self, X: Any, *, strata: Any = None) -> Array:
        """Each class's probability, shape (N, C)."""
        return np.exp(self.predict_log_proba(X, strata=strata))

    @maps_datasets("predicted", model_targets)
    def predict(self, X: Any, *, strata: Any = None) -> Array:
        """The likeliest class of each row, shape (N,); NaN for a row that is dropped."""
        rows = self._read(X, strata=strata)
        return rows.as_given(self.classes_[self._log_probabilities(rows).argmax(axis=1)])

    def score(
        self, X: Any, y: Any = None, *, strata: Any = None, sample_weight: Any = None
    ) -> float:
        """The accuracy. y may be left out if `fit` took it from a column."""
        return self._score(X, y=y, strata=strata, sample_weight=sample_weight)

    def _score_sums(self, rows: Rows) -> tuple[float, float]:
        is_right = self._log_probabilities(rows).argmax(axis=1) == required(
            rows.y, type(self).__name__
        )
        weight = np.ones(len(rows)) if rows.weight is None else rows.weight
        return weight @ is_right, weight.sum()

    def _maximizes_likelihood(self) -> bool:
        return self.weighting != "equal"

    def _loss(self, summary: Summary, coupling: Coupling, weights: Array) -> GeneralizedLinearLoss:
        if self._has_free_intercept():
            totals = summary.statistics["totals"]
            refuse_absent(coupling, totals, _outcomes(summary), INTERCEPT_PENALTY)
        return GeneralizedLinearLoss(summary.statistics, "logistic", bool(self.fit_intercept))

    def _set_parameters(self, solution: Solution, problem: Problem, summary: Summary) -> None:
        assert summary.schema.classes is not None
        self.classes_ = summary.schema.classes
        self._set_coefficients(solution.theta, summary, several=len(self.classes_) > 2)
        coupling = problem.coupling
        if self._has_free_slopes(coupling) and not self._warn_if_separated(summary, coupling):
            self._warn_of_extreme_outcome(summary, coupling, _outcomes(summary))

    def _warn_if_separated(self, summary: Summary, coupling: Coupling) -> bool:
        """Judge by the classes' mean scores, which need no rows and which outliers hardly move."""
        n, totals = len(self.variables_), summary.statistics["totals"]
        slopes = (self.coef_ * self.scale_).reshape(len(totals), -1, n)
        if len(self.classes_) == 2:
            slopes = np.concatenate([np.zeros_like(slopes), slopes], axis=1)
        # Tied vertices can only run off together, so their mean slopes tell.
        ties = coupling.ties(diagonal=False)
        slopes = pooled_over(ties, slopes) / np.bincount(ties)[:, None, None]
        sums, totals = (pooled_over(ties, a) for a in (summary.statistics["cross"], totals))
        centres = sums[..., :n] / np.where(totals > 0, totals, np.inf)[..., None]
        scores = centres @ slopes.transpose(0, 2, 1)  # [group, true class, scored class]
        margins = np.einsum("gcc->gc", scores)[..., None] - scores
        apart = margins + margins.transpose(0, 2, 1) > SEPARATED
        separated = np.argwhere((apart | np.eye(len(self.classes_), dtype=bool)).all(axis=2))
        if len(separated):
            group, code = separated[0]
            others = len(np.unique(separated[:, 0])) - 1
            warn(
                f"the features separate class {self.classes_.tolist()[code]!r} from the rest, or "
                f"nearly, in {name_vertices(coupling, ties, group)}"
                + (f" and {others:,} more" if others else "")
                + ". The coefficients may have no finite optimum, and the probabilities are "
                "overconfident. Set ridge or alpha above 0.",
                RuntimeWarning,
            )
        return bool(len(separated))

    def _log_probabilities(self, rows: Rows) -> Array:
        eta = self._predictors(rows)
        if eta.ndim == 1:
            return special.log_expit(np.column_stack([-eta, eta]))
        return special.log_softmax(eta, axis=1)

    def _log_likelihood(self, rows: Rows) -> Array:
        assert rows.y is not None
        return log_chances(self._log_probabilities(rows)[np.arange(len(rows)), rows.y], rows)


def _outcomes(summary: Summary) -> list[str]:
    assert summary.schema.classes is not None
    return [f"row of class {label!r}" for label in summary.schema.classes.tolist()]
