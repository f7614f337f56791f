"""What selection, forecasting, pictures and the command line may ask of an estimator.

They need more than users do: the steps of a fit one at a time, so that statistics are shared and
each solution starts the next. This class is the whole of that. No other file outside this package
touches an estimator's private state, so the hooks behind it can change freely.
"""

from __future__ import annotations

from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import gammaln

from stratgm._typing import Array
from stratgm.data._covariances import summarize_covariances
from stratgm.data._reader import Reader, Schema
from stratgm.data._rows import Rows
from stratgm.data._streaming import Scanned, scan
from stratgm.data._summary import InMemory, Summary, summarize
from stratgm.distributed._choose import as_backend
from stratgm.estimators._autoregression import AutoregressiveEstimator
from stratgm.estimators._base import StratifiedEstimator
from stratgm.estimators._linear import LinearEstimator
from stratgm.estimators._network import NetworkEstimator
from stratgm.estimators._second_moments import SecondMomentEstimator
from stratgm.graphs import Graph
from stratgm.solver._problem import Problem
from stratgm.solver._solution import Solution

LIKELIHOOD_OPTIONS = "loss", "family", "df", "copula"  # those that can change `polynomial`


@dataclass(frozen=True)
class Polynomial:
    """A log-likelihood of this degree in a row with its target or its past, within each class."""

    degree: int
    has_factorials: bool = False

    def constant(self, rows: Rows) -> float:
        """The rest of these rows' total, which no parameter changes."""
        if not self.has_factorials:
            return 0.0
        return -float(
            gammaln(rows.X + 1).sum(axis=1)
            @ (np.ones(len(rows)) if rows.weight is None else rows.weight)
        )


class Internals:
    """A view of one estimator, which follows its options as they change."""

    def __init__(self, model: StratifiedEstimator) -> None:
        self.model = model

    # What the options say

    def check_options(self) -> None:
        self.model._check_options()

    @property
    def reader(self) -> Reader:
        return self.model._reader()

    @property
    def summary_options(self) -> list[str]:
        """The options that change the summary. All others leave it as it is."""
        return ["graph", *self.model._reader_class.option_names()]

    @property
    def is_series(self) -> bool:
        return self.model._reader_class.is_series

    @property
    def lead_in(self) -> int:
        """How many rows at the start of a recording are not predicted."""
        return self.reader.lead_in

    @property
    def is_network(self) -> bool:
        return isinstance(self.model, NetworkEstimator)

    @property
    def is_undirected(self) -> bool:
        return isinstance(self.model, NetworkEstimator) and not self.model._is_directed

    @property
    def maximizes_likelihood(self) -> bool:
        """Whether the unpenalised fit has the greatest likelihood on its own rows."""
        return self.model._maximizes_likelihood()

    @property
    def meaning_of_top_strength(self) -> str:
        return self.model._meaning_of_top_strength()

    @property
    def polynomial(self) -> Polynomial | None:
        """The form of `log_likelihood`, if sums over rows determine its total."""
        options = self.model.get_params(deep=False)
        is_gaussian = options.get("df") in (None, np.inf) and not options.get("copula")
        if options["missing"] == "model" or not is_gaussian:
            return None
        if isinstance(self.model, SecondMomentEstimator | AutoregressiveEstimator):
            return Polynomial(2)
        if options.get("loss") == "squared" or options.get("family") == "gaussian":
            return Polynomial(2)
        return Polynomial(1, options["family"] == "poisson") if "family" in options else None

    def parameter_size(self, n_variables: int) -> int:
        """About how many numbers a vertex's parameter has."""
        return self.model._parameter_size(n_variables)

    def bytes_needed(self, n_vertices: int, n_edges: int, n_variables: int) -> float:
        return self.model._footprint().bytes_needed(n_vertices, n_edges, n_variables)

    def nodes(self, schema: Schema) -> list[Any]:
        """What the links will join: blocks if there are any, and else the variables."""
        if isinstance(self.model, NetworkEstimator):
            return self.model._nodes_for(schema)
        return self.reader.variables(schema)

    def ties(self, graph: Graph) -> Array:
        """A number per vertex, shared by those that a positive strength would couple."""
        return self.model._coupling(graph, 1.0).ties()

    # The steps of a fit

    def read_training(self, X: Any, per_row: dict[str, Any]) -> tuple[Rows, Schema]:
        return self.reader.read_training(X, per_row, self.model._footprint())

    def scan(self, X: Any, per_row: dict[str, Any]) -> AbstractContextManager[Scanned]:
        """Open Parquet files or a Ray Dataset."""
        where = as_backend(self.model.backend), self.model.n_jobs
        return scan(self.reader, X, per_row, self.model._footprint(), *where)

    def read(self, X: Any, per_row: dict[str, Any], schema: Schema) -> Rows:
        """Other rows with the same variables."""
        return self.reader.read(X, per_row, schema, type(self.model).__name__)

    def summarize(self, rows: Rows, schema: Schema) -> Summary:
        return summarize(InMemory(self.reader, rows, schema), self.model.n_jobs)

    def summarize_covariances(
        self, covariances: Any, counts: Any, variables: Any, ddof: int
    ) -> Summary:
        """All that ``fit_covariances`` does before it fits."""
        if not isinstance(self.model, SecondMomentEstimator):
            raise ValueError(f"{type(self.model).__name__} needs rows, not covariances; call fit")
        footprint = self.model._footprint()
        return summarize_covariances(self.reader, covariances, counts, variables, ddof, footprint)

    def problem(self, summary: Summary) -> Problem:
        return self.model._problem(summary)

    def fit_problem(
        self, problem: Problem, summary: Summary, start: Solution | None = None
    ) -> Solution:
        """Fit the model to `problem`, or to a variant of it such as one on fewer links."""
        return self.model._fit_problem(problem, summary, start)

    def fit_summary(self, summary: Summary) -> None:
        """All that ``fit`` does once it has read the data."""
        self.model._fit_summary(summary)

    def write_store(self) -> None:
        """After `fit_problem`: move the results to the backend's store, if it has one."""
        self.model._write_store()

    def search_range(self, name: str, summary: Summary) -> tuple[float, float, float] | None:
        """The low end, start and high end for an option whose scale only the model knows."""
        own = getattr(self.model, "_search_range", None)
        return None if own is None else own(name, summary)

    def alpha_max(self, summary: Summary) -> float:
        assert isinstance(self.model, NetworkEstimator)
        return self.model._alpha_max(summary)

    # A fitted model

    @property
    def schema(self) -> Schema:
        return self.model._schema

    def vertex_index(self, label: Any) -> int:
        """A label's position, where None stands for the only vertex."""
        return self.model._vertex_index(label)

    def link_weights(self, threshold: float = 0.0) -> Array:
        """The weight of the link from j to i at [k, i, j], or 0 if it is no larger than this."""
        assert isinstance(self.model, NetworkEstimator)
        return self.model._weights_above(slice(None), threshold)

    def log_likelihood(self, rows: Rows) -> Array:
        """Of each row; NaN where a time series has too short a past."""
        return self.model._log_likelihood(rows)

    def score_sums(self, X: Any, **per_row: Any) -> tuple[Any, Any]:
        """Of one batch of rows: the sums for ``score``, and those for the mean log-likelihood."""
        model, rows = self.model, self.model._read(X, **per_row)
        own = model._on_rows("_score_sums", rows)
        is_likelihood = type(model)._score_sums is StratifiedEstimator._score_sums
        if is_likelihood:
            return own, own
        values = model._on_rows("_log_likelihood", rows)
        weight = np.ones(len(rows)) if rows.weight is None else rows.weight
        return own, (weight[weight > 0] @ values[weight > 0], weight.sum())

    def scores(self, batches: list[tuple[Any, Any]]) -> tuple[float, float]:
        """``score`` and the mean log-likelihood, from the `score_sums` of all batches."""
        own, likelihoods = map(list, zip(*batches, strict=True))
        score = self.model._score_from_sums(own)
        return score, StratifiedEstimator._score_from_sums(self.model, likelihoods)

    @property
    def is_in_shards(self) -> bool:
        return self.model._shards is not None

    def forget_other_columns(self) -> None:
        """Make it a model that was given its variables alone, and its labels beside them."""
        schema = self.schema
        schema.all_names, schema.width, schema.named_columns = schema.names, schema.n_variables, {}
        self.model._set_schema(schema)

    def count_parameters(self, free: float) -> float:
        """What an information criterion counts, if ``free`` numbers of theta were fitted."""
        return self.model._count_parameters(free)

    @property
    def n_equations(self) -> int:
        """How many numbers of each row the model explains."""
        if self.schema.classes is not None:
            return 1
        if isinstance(self.model, LinearEstimator):
            return int(self.model.intercept_[0].size)
        return len(self.model.variables_)

    def count_variances(self, free: float) -> float:
        """How many of `count_parameters` are variances or covariances; at least one an equation."""
        total = self.count_parameters(free)
        if self.is_undirected:  # of an inverse spectrum's lags, only lag 0 holds any
            return max(self.n_equations, total / (2 * getattr(self.model, "lags", 0) + 1))
        intercepts = self.is_series and getattr(self.model, "fit_intercept", False)
        fitted = np.count_nonzero(self.model.counts_) if intercepts else 0
        return max(self.n_equations, total - free - fitted * self.n_equations)

    def regressors(self, free: Array) -> Array:
        """About how many terms each equation of a vertex with ``free`` numbers has."""
        counted = self.count_parameters(1.0) - self.count_parameters(0.0)
        shared = 1 + self.is_undirected / (2 * getattr(self.model, "lags", 0) + 1)
        return free * counted * shared / self.n_equations
