"""What selection, forecasting, pictures and the command line may ask of an estimator.

They need more than users do: the steps of a fit one at a time, so that statistics are shared and
each solution starts the next. This class is the whole of that. No other file outside this package
touches an estimator's private state, so the hooks behind it can change freely.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from stratgm._typing import Array
from stratgm.data._reader import Reader, Schema
from stratgm.data._rows import Rows
from stratgm.data._summary import InMemory, Summary, summarize
from stratgm.estimators._base import StratifiedEstimator
from stratgm.estimators._network import NetworkEstimator
from stratgm.graphs import Graph
from stratgm.solver._problem import Problem
from stratgm.solver._solution import Solution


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

    def read(self, X: Any, per_row: dict[str, Any], schema: Schema) -> Rows:
        """Other rows with the same variables."""
        return self.reader.read(X, per_row, schema, type(self.model).__name__)

    def summarize(self, rows: Rows, schema: Schema) -> Summary:
        return summarize(InMemory(self.reader, rows, schema), self.model.n_jobs)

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

    def mean_log_likelihood(self, X: Any, **per_row: Any) -> float:
        """Of rows in memory, also for a model whose ``score`` is another measure."""
        rows = self.model._read(X, **per_row)
        values = self.log_likelihood(rows)
        return float(
            np.nanmean(values) if self.is_series else np.average(values, weights=rows.weight)
        )

    def count_parameters(self, free: float) -> float:
        """What an information criterion counts, if ``free`` numbers of theta were fitted."""
        return self.model._count_parameters(free)
