"""What all estimators share: reading, summarising, solving and scoring."""

from __future__ import annotations

import os
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, replace
from functools import reduce
from typing import Any, ClassVar, Self

import numpy as np
from scipy import fft
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from stratgm import graphs
from stratgm._checks import non_negative, one_of, positive, whole_number
from stratgm._memory import require_memory
from stratgm._typing import Array
from stratgm.distributed._backend import Backend
from stratgm.distributed._choose import as_backend, count_jobs
from stratgm.distributed._sources import is_source
from stratgm.distributed._threads import one_blas_pool
from stratgm.estimators import _streaming
from stratgm.estimators._inputs import Table, read_table
from stratgm.estimators._rows import Rows, assign_rows, check_finite, check_lengths
from stratgm.estimators._scaling import Moments, Scaling, choose_scaling
from stratgm.estimators._vertex import Vertex
from stratgm.graphs import Graph
from stratgm.graphs._labels import unique_labels
from stratgm.losses._base import Loss
from stratgm.penalties._couplings import Coupling, CouplingChoice, make_coupling
from stratgm.penalties._separable import LinkNorm
from stratgm.solver._checkpoint import checkpoint_path
from stratgm.solver._problem import Problem, loss_weights, sort_penalties
from stratgm.solver._solution import Solution
from stratgm.solver._solve import check_determined, run

estimator_class = dataclass(eq=False, repr=False)
"""Writes the constructor, which only stores. Put ``_: KW_ONLY`` before a subclass's options."""


@dataclass
class Schema:
    """What rows are read against: the graph and the columns."""

    graph: Graph
    n_variables: int
    names: list[Any] | None  # of the variables, if they came from a data frame
    all_names: list[Any] | None  # of all columns of that frame
    width: int
    named_columns: dict[str, str]  # the per-row arguments that were given as column names
    classes: Array | None = None  # the sorted labels of a categorical target

    @property
    def variables(self) -> list[Any]:
        return list(range(self.n_variables)) if self.names is None else self.names


@dataclass
class Summary:
    """All that a fit needs from the data. It does not depend on the penalties."""

    schema: Schema
    scaling: Scaling
    statistics: dict[str, Any]  # of the scaled rows; always has "counts"


@estimator_class
class StratifiedEstimator(BaseEstimator, ABC):
    """A fit goes ``_read_training`` -> ``_summarize`` -> ``_fit_summary``."""

    graph: Any = None
    _: KW_ONLY
    by: Any = None
    coupling: str | CouplingChoice | None = "laplacian"
    strength: float | Mapping[str, float] = 1.0
    fuse_diagonal: bool = True
    alpha: float = 0.0
    penalize_diagonal: bool = False
    weighting: str = "proportional"
    standardize: bool = True
    tol: float = 1e-6
    max_iter: int = 10_000
    warm_start: bool = False
    backend: str | Backend = "local"
    n_jobs: int | None = None
    verbose: bool | None = None
    checkpoint: str | os.PathLike[str] | None = None

    # The fitted attributes that a class adds to a saved file; see `stratgm.storage._state`.
    _stored: ClassVar[tuple[str, ...]] = (
        *("_schema", "graph_", "vertices_", "variables_", "n_features_in_"),
        *("counts_", "scale_", "objective_", "converged_", "n_iter_", "history_"),
    )
    _stored_if_set: ClassVar[tuple[str, ...]] = ("feature_names_in_",)
    _per_vertex: ClassVar[tuple[str, ...]] = ()  # fitted arrays that `at` offers, without the _
    _summary_options: ClassVar[tuple[str, ...]] = ("graph", "by", "standardize", "center")
    _only_for_the_loss: ClassVar[tuple[str, ...]] = ()  # statistics that only `_loss` reads
    _is_series: ClassVar[bool] = False
    _allows_complex: ClassVar[bool] = False

    # What a vertex type defines

    @abstractmethod
    def _parameter_size(self, n_variables: int) -> int:
        """About how many numbers a vertex's parameter has."""

    @abstractmethod
    def _statistics(self, rows: Rows, n_vertices: int) -> dict[str, Any]:
        """Reduce scaled rows. The arrays of separate rows, or recordings, add up."""

    @abstractmethod
    def _loss(self, summary: Summary, coupling: Coupling, weights: Array) -> Loss:
        """Build the loss, or raise if the problem has no finite optimum."""

    @abstractmethod
    def _set_parameters(self, theta: Array, loss: Any, summary: Summary) -> None:
        """Set the fitted attributes, in the data's units."""

    @abstractmethod
    def _log_likelihood(self, rows: Rows) -> Array:
        """The log-likelihood of each sample in unscaled rows."""

    def _penalties(self, loss: Any) -> list[Any]:
        return [LinkNorm(self.alpha, diagonal=self.penalize_diagonal)]

    def _has_diagonal_links(self) -> bool:
        return True

    def _count_parameters(self, free: float) -> float:
        """What an information criterion counts, if ``free`` numbers of theta were fitted."""
        return free

    def _maximizes_likelihood(self) -> bool:
        """Whether the unpenalised fit has the greatest `_log_likelihood` on its own rows."""
        return False

    def _check_options(self) -> None:
        """Refuse bad options before the data is touched."""
        non_negative("alpha", self.alpha)
        positive("tol", self.tol)
        whole_number("max_iter", self.max_iter)
        one_of("weighting", self.weighting, ("proportional", "count", "equal"))
        for name in ("fuse_diagonal", "penalize_diagonal", "standardize", "warm_start"):
            if not isinstance(getattr(self, name), bool | np.bool_):
                raise ValueError(f"{name} must be True or False, not {getattr(self, name)!r}")
        as_backend(self.backend)
        count_jobs(self.n_jobs)
        checkpoint_path(self.checkpoint)

    def _scaling(self, moments: Moments, schema: Schema) -> Scaling:
        center = getattr(self, "center", "none")
        with fft.set_workers(count_jobs(self.n_jobs)):  # for the means on a product graph
            return choose_scaling(moments, schema.graph, center, self.standardize, schema.variables)

    # Fitting

    def _fit(self, X: Any, **per_row: Any) -> Self:
        self._check_options()
        if not is_source(X):
            return self._fit_summary(self._summarize(*self._read_training(X, **per_row)))
        with as_backend(self.backend)._session():
            return self._fit_summary(_streaming.summarize(self, X, per_row))

    def _read_training(self, X: Any, **per_row: Any) -> tuple[Rows, Schema]:
        if self.by is not None and per_row.get("strata") is not None:
            raise ValueError("the labels are given twice: use either by= or strata=")
        named = {key: value for key, value in per_row.items() if isinstance(value, str)}
        table = read_table(X, self.by, per_row, None, self._allows_complex)
        check_lengths(table)
        labels = list(X) if isinstance(X, Mapping) else table.per_row.get("strata")
        graph = self._graph_for(labels, table.X.shape[1], len(table.X))
        schema = Schema(graph, table.X.shape[1], table.names, table.all_names, table.width, named)
        rows = self._checked_rows(table, schema)
        if rows.weight is not None and not rows.weight.any():
            raise ValueError("sample_weight is zero for every row; at least one must be non-zero")
        return rows, schema

    def _checked_rows(self, table: Table, schema: Schema) -> Rows:
        rows = assign_rows(table, schema.graph, self._is_series)
        check_finite(rows, table.names)
        return rows

    def _graph_for(self, labels: Any, n_variables: int, n_rows: float) -> Graph:
        if self.graph is not None:
            graph = graphs.as_graph(self.graph)
            self._check_memory(graph.n_vertices, graph.n_edges, n_variables, n_rows)
            return graph
        seen = [0] if labels is None else unique_labels(labels)
        self._check_memory(len(seen), len(seen) * (len(seen) - 1) // 2, n_variables, n_rows)
        return graphs.complete(seen)

    def _bytes_needed(self, n_vertices: int, n_edges: int, n_variables: int) -> float:
        size = self._parameter_size(n_variables)
        numbers = 4 * n_vertices * size  # a cluster holds the iteration, and only results come here
        if self.backend == "local":
            numbers += 10 * size * (n_vertices + n_edges * (self.coupling in ("fused", "network")))
        return 8.0 * numbers + 100.0 * n_edges

    def _check_memory(self, n_vertices: int, n_edges: int, n_variables: int, n_rows: float) -> None:
        size = self._parameter_size(n_variables)
        if self.graph is None and n_vertices > 1000:
            cause = (
                f"The {n_rows:,.0f} rows have {n_vertices:,} distinct labels, which looks like a "
                "continuous column: bin it with stratgm.graphs.Binner, or pass a sparse graph."
            )
        elif size > n_vertices:
            cause = f"Check that the {n_variables:,} columns of X are variables, not samples."
        else:
            cause = "Use fewer vertices, or a cluster through backend='ray'."
        what = f"a fit of {n_vertices:,} vertices and {n_edges:,} edges, {size:,} numbers each,"
        require_memory(self._bytes_needed(n_vertices, n_edges, n_variables), what, cause)

    def _summarize(self, rows: Rows, schema: Schema) -> Summary:
        if len(rows) == 1:
            raise ValueError("X has only 1 sample, which is too few to fit")
        n_vertices = schema.graph.n_vertices
        batches = rows.batches(n_vertices)
        moments = reduce(Moments.merge, (Moments.of(batch, n_vertices) for batch in batches))
        scaling = self._scaling(moments, schema)
        return Summary(schema, scaling, self._statistics(scaling.apply(rows), n_vertices))

    def _fit_summary(self, summary: Summary) -> Self:
        with one_blas_pool():
            problem = self._problem(summary)
            kept = {k: v for k, v in summary.statistics.items() if k not in self._only_for_the_loss}
            summary = replace(summary, statistics=kept)  # frees the others, unless they are shared
            return self._fit_problem(problem, summary)

    def _coupling(self, graph: Graph, strength: float | Mapping[str, float]) -> Coupling:
        fuses_all = self.fuse_diagonal or not self._has_diagonal_links()
        return make_coupling(self.coupling, graph, strength, fuses_all)

    def _problem(self, summary: Summary) -> Problem:
        counts = summary.statistics["counts"]
        weights = loss_weights(counts, self.weighting)
        coupling = self._coupling(summary.schema.graph, self.strength)
        check_determined(coupling, counts)
        loss = self._loss(summary, coupling, weights)
        return Problem(loss, weights, *sort_penalties(self._penalties(loss), loss), coupling)

    def _fit_problem(self, problem: Problem, summary: Summary) -> Self:
        """Model selection calls this with a problem that it has restricted to a topology."""
        counts, loss = summary.statistics["counts"], problem.loss
        solution = self._solve(problem)

        self._set_schema(summary.schema)
        self.counts_, self.scale_ = counts, summary.scaling.scale
        self.objective_, self.converged_ = solution.objective, solution.converged
        self.n_iter_, self.history_ = solution.n_iter, solution.history
        self._solution = solution if self.warm_start else None
        self._set_parameters(solution.theta, loss, summary)
        return self

    def _solve(self, problem: Problem) -> Solution:
        return self._run(problem, self._start(problem))

    def _run(self, problem: Problem, start: Solution | Array | None) -> Solution:
        options = self.tol, self.max_iter, start, self.backend, self.n_jobs
        return run(problem, *options, self.verbose, self.warm_start, self.checkpoint)

    def _start(self, problem: Problem) -> Solution | Array | None:
        previous = getattr(self, "_solution", None) if self.warm_start else None
        shape = (len(problem.weights), problem.loss.layout.size)
        return previous if previous is not None and previous.theta.shape == shape else None

    def _set_schema(self, schema: Schema) -> None:
        self._schema = schema
        self.graph_, self.vertices_ = schema.graph, schema.graph.labels
        self.variables_, self.n_features_in_ = schema.variables, schema.width
        self.__dict__.pop("feature_names_in_", None)
        if schema.all_names is not None and all(isinstance(n, str) for n in schema.all_names):
            self.feature_names_in_ = np.array(schema.all_names, dtype=object)

    # Using a fitted model

    def at(self, label: Any) -> Vertex:
        """The results at the vertex with this label."""
        check_is_fitted(self)
        return Vertex(self, self.graph_.index(label))

    def _vertex_value(self, name: str, index: int) -> Any:
        return getattr(self, f"{name}_")[index]

    def _vertex_index(self, label: Any) -> int:
        """A label's position, where None stands for the only vertex."""
        check_is_fitted(self)
        if label is None and self.graph_.n_vertices > 1:
            raise ValueError(f"the model has {self.graph_.n_vertices} vertices; name one's label")
        return 0 if label is None else self.graph_.index(label)

    def _vertices_of(self, strata: Any) -> Array:
        """The positions of a list of labels, or of a single one."""
        check_is_fitted(self)
        if strata is None or isinstance(strata, str | tuple) or not hasattr(strata, "__len__"):
            return np.array([self._vertex_index(strata)])
        return self.graph_.indices(strata)

    def _read(self, X: Any, **per_row: Any) -> Rows:
        """New rows, with the fitted model's variables."""
        check_is_fitted(self)
        schema = self._schema
        columns = list(getattr(X, "column_names", None) or getattr(X, "columns", ()))
        for key, name in schema.named_columns.items():
            if key in per_row and per_row[key] is None and name in columns:
                per_row[key] = name
        table = read_table(X, self.by, per_row, schema.names, self._allows_complex)
        if table.X.shape[1] != schema.n_variables:
            expected = schema.n_variables + table.width - table.X.shape[1]
            raise ValueError(
                f"X has {table.width} features, but {type(self).__name__} "
                f"is expecting {expected} features as input"
            )
        check_lengths(table)
        return self._checked_rows(table, schema)

    def _score(self, X: Any, **per_row: Any) -> float:
        if is_source(X):
            check_is_fitted(self)
            return self._score_from_sums(_streaming.score_sums(self, X, per_row))
        return self._mean_log_likelihood(self._read(X, **per_row))

    def _mean_log_likelihood(self, rows: Rows) -> float:
        return float(np.average(self._log_likelihood(rows), weights=rows.weight))

    # Tables that are read in batches; see `_streaming`

    def _read_batch(self, X: Any, per_row: dict[str, str]) -> Table:
        return read_table(X, self.by, per_row, None, False)

    def _has_classes(self) -> bool:
        """Whether y holds labels, whose distinct values go to ``_find_classes``."""
        return False

    def _batch_notes(self, rows: Rows) -> Any:
        """What `_use_notes` needs from one batch of unscaled rows, besides their moments."""

    def _use_notes(self, notes: list[Any], scaling: Any) -> None:
        """Complete the scaling."""

    def _score_sums(self, rows: Rows) -> Any:
        """A few numbers from one batch of a large table, for `_score_from_sums`."""
        values = self._log_likelihood(rows)
        weight = np.ones(len(rows)) if rows.weight is None else rows.weight
        scored = ~np.isnan(values) if self._is_series else slice(None)
        return weight[scored] @ values[scored], weight[scored].sum()

    def _score_from_sums(self, batches: list[Any]) -> float:
        total, weight = np.sum(batches, axis=0)
        if not weight:
            raise ValueError("sample_weight is zero for every row; at least one must be non-zero")
        return float(total / weight)
