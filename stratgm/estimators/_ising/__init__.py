"""Stratified Ising models: one network of binary items per vertex.

The likelihood needs a sum over all 2^n answers. Besag's pseudo-likelihood, the product of each
item's probability given the others, does not, and is convex and consistent.
"""

from __future__ import annotations

from contextlib import nullcontext
from dataclasses import KW_ONLY, replace
from functools import partial
from typing import Any, Self

import numpy as np
from scipy import special

from stratgm._checks import non_negative, whole_number
from stratgm._typing import Array
from stratgm.data._inputs import Table
from stratgm.data._reader import Reader, Schema, reader_class
from stratgm.data._rows import Rows
from stratgm.data._scaling import Moments, Scaling
from stratgm.data._summary import Summary
from stratgm.distributed._choose import as_backend
from stratgm.distributed._sources import is_source
from stratgm.estimators._base import estimator_class
from stratgm.estimators._docs import shared_docs
from stratgm.estimators._ising._sampling import draw
from stratgm.estimators._ising._separation import check_counts, refuse_separation
from stratgm.estimators._mapping import maps_datasets, model_variables
from stratgm.estimators._masks import zeros_mask
from stratgm.estimators._network import NetworkEstimator
from stratgm.kernels._groups import grouped_apply, grouped_products, groups
from stratgm.losses._ising import IsingLoss, diagonals, distinct_rows
from stratgm.penalties._couplings import Coupling
from stratgm.penalties._separable import SmoothTerms
from stratgm.solver._problem import Problem
from stratgm.solver._solution import Solution


@reader_class
class IsingReader(Reader):
    """Its statistics are "counts", "products" (the sum of ``x x'``) and the distinct "rows"."""

    def rows(self, table: Table, schema: Schema) -> Rows:
        _check_binary(table.X, schema.variables)
        return super().rows(table, schema)

    def scaling(self, moments: Moments, profiles: list[Any], schema: Schema) -> Scaling:
        return Scaling(np.zeros_like(moments.means), np.ones(schema.n_variables))

    def statistics(self, rows: Rows, n_vertices: int) -> dict[str, Any]:
        weight = np.ones(len(rows)) if rows.weight is None else rows.weight
        return {
            "counts": rows.counts(n_vertices),
            "products": grouped_products(rows.X, rows.X, rows.vertex, n_vertices, rows.weight),
            "rows": distinct_rows(rows.X, rows.vertex, weight, n_vertices),
        }


@shared_docs
@estimator_class
class StratifiedIsing(NetworkEstimator):
    """A network of items that are 0 or 1 per vertex, fitted by pseudo-likelihood.

    With theta symmetric and ``eta_i = theta_ii + sum(theta_ij x_j, j != i)``, a row has the loss
    ``sum(log(1 + exp(eta_i)) - x_i eta_i)``. The penalty is
    ``alpha * sum(|theta_ij|, i != j) + ridge / 2 * |theta|^2``. Items are neither centred nor
    scaled, so ``standardize`` has no effect.

    Parameters
    ----------
    {parameters}
    ridge : float, default 0
        It covers the diagonal, so with it every problem has a finite optimum.
    zeros : Boolean array of shape (n, n), or list of pairs of variables, optional
        Pairs of items whose interaction is held at zero.

    Attributes
    ----------
    interaction_ : ndarray of shape (K, n, n)
        theta. Off the diagonal it is the log odds ratio of two items given all others, and their
        weight in the network. On it, it is an item's log odds when all others are 0.
    {attributes}

    Notes
    -----
    `alpha_max` is only an upper bound with the eigen coupling, and with the network coupling if
    equal vertices form a cycle.

    Examples
    --------
    >>> import numpy as np
    >>> from stratgm import StratifiedIsing
    >>> X = np.random.default_rng(0).random((500, 3)) < 0.5
    >>> X[:300, 1] = X[:300, 0]
    >>> list(StratifiedIsing(alpha=0.05).fit(X).network().edges)
    [(0, 1)]
    """

    _: KW_ONLY
    ridge: float = 0.0
    zeros: Any = None

    _stored = ("interaction_",)
    _per_vertex = ("interaction",)
    _reader_class = IsingReader

    def fit(self, X: Any, y: Any = None, *, strata: Any = None, sample_weight: Any = None) -> Self:
        """Fit one model per vertex.

        Parameters
        ----------
        X : array or data frame of shape (N, n), or a dict of them by label
            0 and 1, or False and True.
        y : ignored
        strata : array of N labels, or of shape (N, factors) for a product graph
        sample_weight : array of shape (N,), or a column's name
            A row with weight w counts as w rows.
        """
        return self._fit(X, strata=strata, sample_weight=sample_weight)

    def alpha_max(
        self, X: Any, y: Any = None, *, strata: Any = None, sample_weight: Any = None
    ) -> float:
        """The least ``alpha`` at which no vertex has a link, given the other options.

        The arguments are those of `fit`, and the model is not changed.
        """
        self._check_options()
        with as_backend(self.backend)._session() if is_source(X) else nullcontext():
            return self._alpha_max(self._summary(X, strata=strata, sample_weight=sample_weight))

    def score(
        self, X: Any, y: Any = None, *, strata: Any = None, sample_weight: Any = None
    ) -> float:
        """The mean log pseudo-likelihood per row."""
        return self._score(X, strata=strata, sample_weight=sample_weight)

    @maps_datasets("log_likelihood")
    def score_samples(self, X: Any, *, strata: Any = None) -> Array:
        """The log pseudo-likelihood of each row under its vertex, shape (N,)."""
        return self._by_row(self._log_likelihood, X, strata=strata)

    @maps_datasets("probability", model_variables)
    def conditional_probability(self, X: Any, *, strata: Any = None) -> Array:
        """The probability that each item is 1, given the row's other items, shape (N, n)."""
        return special.expit(self._by_row(self._log_odds, X, strata=strata))

    def sample(self, n_samples: int = 1, *, strata: Any = None, random_state: Any = None) -> Array:
        """Draw rows: ``n_samples`` for each label in ``strata`` in turn, or for a single label.

        The draws are exact for up to 16 items, and come from sequential Monte Carlo for more.
        """
        vertex = np.repeat(self._vertices_of(strata), whole_number("n_samples", n_samples))
        rng = np.random.default_rng(random_state)
        X = np.empty((len(vertex), len(self.variables_)), np.int64)
        for k, rows in groups(vertex):
            X[rows] = draw(self.interaction_[k], len(rows), rng)
        return X

    def _check_options(self) -> None:
        super()._check_options()
        non_negative("ridge", self.ridge)

    def _maximizes_likelihood(self) -> bool:
        return True

    def _parameter_size(self, n_variables: int) -> int:
        return n_variables * (n_variables + 1) // 2

    def _obstacle_to_shards(self) -> str | None:
        if not (self.alpha or self.ridge):
            return "without alpha or ridge, all rows must be checked together for separation"
        return super()._obstacle_to_shards()

    def _loss(self, summary: Summary, coupling: Coupling, weights: Array) -> IsingLoss:
        zeros = zeros_mask(self.zeros, summary.schema.variables, directed=False)
        rows, products, counts = (summary.statistics[key] for key in ("rows", "products", "counts"))
        return IsingLoss(rows, products, counts, zeros)

    def _penalties(self, loss: IsingLoss) -> list[Any]:
        return [*super()._penalties(loss), SmoothTerms(self.ridge)]

    def _problem(self, summary: Summary) -> Problem:
        problem, items = super()._problem(summary), summary.schema.variables
        check_counts(problem, items)
        return replace(problem, methods=(partial(refuse_separation, items), *problem.methods))

    def _set_parameters(self, solution: Solution, problem: Problem, summary: Summary) -> None:
        assert isinstance(problem.loss, IsingLoss)
        self.interaction_ = problem.loss.packing.unpack(solution.theta) + 0.0  # no negative zeros

    def _log_odds(self, rows: Rows) -> Array:
        thresholds = diagonals(self.interaction_)[rows.vertex]
        return grouped_apply(self.interaction_, rows.X, rows.vertex) + thresholds * (1 - rows.X)

    def _log_likelihood(self, rows: Rows) -> Array:
        return special.log_expit((2 * rows.X - 1) * self._log_odds(rows)).sum(axis=1)

    def _link_weights(self, vertices: slice) -> Array:
        return self.interaction_[vertices]

    def _link_coefficients(self, index: int) -> Array:
        return self.interaction_[index]


def _check_binary(X: Array, items: list[Any]) -> None:
    """NaN is left to ``missing``."""
    bad = (X != 0) & (X != 1) & ~np.isnan(X)
    if not bad.any():
        return
    column = int(bad.any(axis=0).argmax())
    row, values = int(bad[:, column].argmax()), np.unique(X[~np.isnan(X[:, column]), column])
    remedy = "Cut it at a threshold, or use StratifiedCovariance for graded items"
    if len(values) == 2:
        remedy = f"Recode it, as in X == {values[1]:g}"
    elif {0, 1} < set(values) and len(values) == 3:
        remedy = f"If {X[row, column]:g} stands for no answer, make it NaN and set missing='drop'"
    others = int(bad.any(axis=0).sum()) - 1
    more = f" (and {others:,} more columns are not binary)" if others else ""
    raise ValueError(
        f"an Ising model needs items that are 0 or 1, but column {items[column]!r} of X has "
        f"{X[row, column]:g} at row {row}{more}. {remedy}."
    )
