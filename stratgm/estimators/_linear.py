"""What the regressor and the classifier share.

Columns are centred on the pooled mean and never on a vertex's own, so that the coupled intercepts
are predictions at one and the same row.
"""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import KW_ONLY
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from stratgm._checks import non_negative, warn
from stratgm._typing import Array
from stratgm.data._reader import Reader, Schema, reader_class
from stratgm.data._rows import Rows
from stratgm.data._scaling import Moments
from stratgm.data._summary import Summary
from stratgm.data._targets import (
    TargetScaling,
    counted,
    required,
)
from stratgm.estimators._base import StratifiedEstimator, estimator_class
from stratgm.estimators._network import labelled_frame
from stratgm.estimators._tied_vertices import name_vertices, pooled_over
from stratgm.kernels._groups import grouped_apply
from stratgm.losses._linear import LinearLoss, linear_statistics
from stratgm.losses._regression import RESIDUAL_LOSSES
from stratgm.penalties._couplings import Coupling, Group
from stratgm.penalties._separable import SmoothTerms

if TYPE_CHECKING:
    import pandas

INTERCEPT_PENALTY = "alpha above 0 with penalize_diagonal=True"


@reader_class
class LinearReader(Reader):
    fit_intercept: bool

    @abstractmethod
    def loss_name(self) -> str: ...

    def profile(self, rows: Rows) -> tuple[Array, Array, Any]:
        """The columns' extremes, and an origin for y."""
        X, y = counted(rows.X, rows), counted(required(rows.y), rows)
        is_shifted = self.loss_name() in RESIDUAL_LOSSES and self.fit_intercept
        return X.min(axis=0), X.max(axis=0), np.median(y, axis=0) if is_shifted else 0.0

    def scaling(self, moments: Moments, profiles: list[Any], schema: Schema) -> TargetScaling:
        """A column that centring leaves empty keeps the scale 1."""
        centre = moments.pooled_mean() * (self.standardize and self.fit_intercept)
        scale = np.sqrt(moments.mean_square(centre)) ** bool(self.standardize)
        scale[moments.is_flat(centre)] = 1.0
        n_classes = 0 if schema.classes is None else len(schema.classes)
        lows, highs, origins = zip(*profiles, strict=True)
        limits = (np.stack([np.min(lows, axis=0), np.max(highs, axis=0)]) - centre) / scale
        means = np.broadcast_to(centre, moments.means.shape)
        return TargetScaling(means, scale, n_classes, np.median(origins, axis=0), limits)

    def statistics(self, rows: Rows, n_vertices: int) -> dict[str, Any]:
        data = rows.X, required(rows.y), rows.vertex, n_vertices, rows.weight
        return linear_statistics(self.loss_name(), *data, bool(self.fit_intercept))


@estimator_class
class LinearEstimator(StratifiedEstimator):
    _: KW_ONLY
    ridge: float = 0.0
    fit_intercept: bool = True

    _stored: ClassVar[tuple[str, ...]] = ("coef_", "intercept_")
    _per_vertex = ("coef", "intercept")

    def fit(self, X: Any, y: Any, *, strata: Any = None, sample_weight: Any = None) -> Self:
        """Fit one model per vertex.

        Parameters
        ----------
        X : array or data frame of shape (N, n), or a dict of them by label
        y : array of N targets, the name of a column of X, or a dict like X
        strata : array of N labels, or of shape (N, factors) for a product graph
        sample_weight : array of shape (N,), or a column's name
            A row with weight w counts as w rows.
        """
        return self._fit(
            X, y=required(y, type(self).__name__), strata=strata, sample_weight=sample_weight
        )

    def coef_table(self) -> pandas.DataFrame:
        """One row per vertex and coefficient: the vertex's label, ``variable`` and ``coef``.

        The intercept is the variable "(intercept)". Several outputs or classes add ``output``.
        """
        check_is_fitted(self)
        values = np.concatenate([self.coef_, self.intercept_[..., None]], axis=-1)
        index = np.indices(values.shape).reshape(values.ndim, -1)
        names = np.fromiter([*self.variables_, "(intercept)"], object, values.shape[-1])
        columns = {"variable": names[index[-1]], "coef": values.ravel()}
        if values.ndim == 3:
            outputs = getattr(self, "classes_", np.arange(values.shape[1]))
            columns = {"output": outputs[index[1]]} | columns
        return labelled_frame(self.graph_, index[0], columns)

    def _check_options(self) -> None:
        super()._check_options()
        non_negative("ridge", self.ridge)
        if not isinstance(self.fit_intercept, bool | np.bool_):
            raise ValueError(f"fit_intercept must be True or False, not {self.fit_intercept!r}")
        if self.penalize_diagonal and not self.fit_intercept:
            raise ValueError("penalize_diagonal applies to the intercept, but fit_intercept=False")

    def _parameter_size(self, n_variables: int) -> int:
        return n_variables + 1

    def _penalties(self, loss: LinearLoss) -> list[Any]:
        return [*super()._penalties(loss), SmoothTerms(self.ridge * ~loss.layout.diagonal)]

    def _has_diagonal_links(self) -> bool:
        return self.fit_intercept

    def _has_free_intercept(self) -> bool:
        return self.fit_intercept and not (self.alpha and self.penalize_diagonal)

    def _has_free_slopes(self, coupling: Coupling) -> bool:
        return not (self.alpha or self.ridge or isinstance(coupling, Group))

    def _set_coefficients(self, theta: Array, summary: Summary, several: bool) -> None:
        n, scaling = summary.schema.n_variables, summary.scaling
        runs = theta.reshape(len(theta), -1, n + self.fit_intercept)
        is_seen = summary.statistics["squares"][:, :n].any(axis=0)
        coef = np.where(is_seen, runs[..., :n] / scaling.scale, 0.0)
        intercept = np.zeros(runs.shape[:2])
        if self.fit_intercept:
            # Unlike a matrix product, this sum gives equal rows equal results.
            intercept = runs[..., n] - (coef * scaling.means[0]).sum(axis=2)
        self.coef_, self.intercept_ = (a if several else a[:, 0] for a in (coef, intercept))

    def _predictors(self, rows: Rows) -> Array:
        """``x . coef + intercept`` for each row, shape (N,) or (N, outputs)."""
        runs = self.coef_.reshape(len(self.coef_), -1, self.coef_.shape[-1])
        intercepts = self.intercept_[rows.vertex]
        return grouped_apply(runs, rows.X, rows.vertex).reshape(intercepts.shape) + intercepts

    def _warn_of_extreme_outcome(
        self, summary: Summary, coupling: Coupling, outcomes: list[str]
    ) -> None:
        """Warn if an outcome occurs only at one end of a column, as with a rare category.

        That column's coefficient then has no finite optimum, though predictions have a limit.
        """
        limits = getattr(summary.scaling, "limits", None)
        if limits is None or not self._has_free_slopes(coupling) or not self._has_free_intercept():
            return
        ties = coupling.ties(diagonal=False)
        cross, sums = (pooled_over(ties, summary.statistics[key]) for key in ("cross", "sums"))
        rounding = 1e-11 * np.abs(limits).max(axis=0)
        for limit in limits:
            there = np.abs(cross[..., :-1] / cross[..., -1:] - limit) <= rounding
            there &= (np.abs(sums[:, :-1] / sums[:, -1:] - limit) > rounding)[:, None]
            for group, outcome, column in np.argwhere(there)[:1]:
                warn(
                    f"in {name_vertices(coupling, ties, group)}, every {outcomes[outcome]} has "
                    f"the same extreme value of column {summary.schema.variables[column]!r}, so "
                    "its coefficient has no finite optimum and its size means nothing. "
                    "Set ridge or alpha above 0, or remove the column.",
                    RuntimeWarning,
                )
                return
