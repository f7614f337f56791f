"""What all estimators share: the steps from data to a fitted model, and scoring.

A fit has four steps, and a vertex type supplies a part for each: its reader reduces the rows to a
summary, its loss and penalties make that a problem, its methods solve it, and it turns the solution
into fitted attributes. Model selection takes the same steps one at a time, through `_contract`.
"""

from __future__ import annotations

import copy
import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, Self, cast

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from stratgm._checks import (
    non_negative,
    one_of,
    positive,
    recorded_warnings,
    recording,
    whole_number,
)
from stratgm._typing import Array
from stratgm.data import _streaming
from stratgm.data._census import Census
from stratgm.data._footprint import Footprint
from stratgm.data._reader import Reader, Schema  # pickles of release 1 look for Schema here
from stratgm.data._rows import Rows
from stratgm.data._summary import InMemory, Summary, summarize
from stratgm.distributed._backend import Backend
from stratgm.distributed._choose import as_backend, count_jobs
from stratgm.distributed._ray import RayBackend
from stratgm.distributed._sources import is_source
from stratgm.distributed._threads import one_blas_pool
from stratgm.estimators._blocks import by_variable
from stratgm.estimators._vertex import Vertex
from stratgm.graphs import Graph
from stratgm.losses._base import Loss
from stratgm.penalties._couplings import Coupling, CouplingChoice, make_coupling
from stratgm.penalties._separable import LinkNorm
from stratgm.solver._checkpoint import checkpoint_path
from stratgm.solver._options import SolveOptions
from stratgm.solver._problem import Method, Problem, sort_penalties
from stratgm.solver._solution import Solution
from stratgm.solver._solve import check_determined, minimize

estimator_class = dataclass(eq=False, repr=False)
"""Writes the constructor, which only stores. Put ``_: KW_ONLY`` before a subclass's options."""


@estimator_class
class StratifiedEstimator(BaseEstimator, ABC):
    """The options, steps and results that every vertex type has."""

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
    missing: str = "error"
    tol: float = 1e-6
    max_iter: int = 10_000
    warm_start: bool = False
    backend: str | Backend = "local"
    n_jobs: int | None = None
    verbose: bool | None = None
    checkpoint: str | os.PathLike[str] | None = None

    # What a vertex type defines

    _reader_class: ClassVar[type[Reader]]
    _methods: ClassVar[tuple[Method, ...]] = ()  # tried in turn before ADMM
    _per_vertex: ClassVar[tuple[str, ...]] = ()  # fitted arrays that `at` offers, without the _
    _by_vertex: ClassVar[tuple[str, ...]] = ()  # other stored ones with an entry per vertex
    # The fitted attributes that a class adds to a saved file; see `stratgm.storage._state`.
    _stored: ClassVar[tuple[str, ...]] = (
        *("_schema", "graph_", "vertices_", "variables_", "n_features_in_"),
        *("counts_", "scale_", "objective_", "converged_", "n_iter_", "history_", "n_dropped_"),
        "warnings_",
    )
    n_dropped_ = 0  # these two are for models that were saved without them
    warnings_ = cast("Sequence[str]", ())
    _stored_if_set: ClassVar[tuple[str, ...]] = ("feature_names_in_",)

    @abstractmethod
    def _parameter_size(self, n_variables: int) -> int:
        """About how many numbers a vertex's parameter has."""

    @abstractmethod
    def _loss(self, summary: Summary, coupling: Coupling, weights: Array) -> Loss:
        """Build the loss, or raise if the problem has no finite optimum."""

    @abstractmethod
    def _set_parameters(self, solution: Solution, problem: Problem, summary: Summary) -> None:
        """Set the fitted attributes, in the data's units."""

    @abstractmethod
    def _log_likelihood(self, rows: Rows) -> Array:
        """The log-likelihood of each sample in unscaled rows."""

    def _penalties(self, loss: Any) -> list[Any]:
        return [LinkNorm(self.alpha, diagonal=self.penalize_diagonal)]

    def _methods_for(self, summary: Summary) -> tuple[Method, ...]:
        return self._methods

    def _has_diagonal_links(self) -> bool:
        return True

    def _count_parameters(self, free: float) -> float:
        """What an information criterion counts, if ``free`` numbers of theta were fitted."""
        return free

    def _maximizes_likelihood(self) -> bool:
        """Whether the unpenalised fit has the greatest `_log_likelihood` on its own rows."""
        return False

    def _meaning_of_top_strength(self) -> str:
        """What follows if no ``strength`` is too large."""
        return "no link is worth keeping" if self.coupling == "group" else "pooling does as well"

    def _obstacle_to_shards(self) -> str | None:
        """What makes a fit need all vertices in one process, even with a store."""
        if isinstance(self.coupling, CouplingChoice):
            return "the coupling does not act along the edges alone"
        if self.missing == "model":
            return "missing='model' alternates between whole fits"
        return "warm_start keeps the state of the iteration" if self.warm_start else None

    def _check_options(self) -> None:
        """Refuse bad options before the data is touched."""
        non_negative("alpha", self.alpha)
        positive("tol", self.tol)
        whole_number("max_iter", self.max_iter)
        one_of("weighting", self.weighting, ("proportional", "count", "equal"))
        one_of("missing", self.missing, ("error", "drop", "model"))
        if self.missing == "model" and not self._reader_class.models_missing:
            raise ValueError(
                f"{type(self).__name__} does not take missing='model', which is for "
                "StratifiedCovariance and StratifiedSEM; use missing='drop', or fill in the gaps"
            )
        for name in ("fuse_diagonal", "penalize_diagonal", "standardize", "warm_start"):
            if not isinstance(getattr(self, name), bool | np.bool_):
                raise ValueError(f"{name} must be True or False, not {getattr(self, name)!r}")
        as_backend(self.backend)
        count_jobs(self.n_jobs)
        checkpoint_path(self.checkpoint)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self.missing != "error"
        return tags

    # Fitting

    @recording
    def _fit(self, X: Any, **per_row: Any) -> Self:
        self._check_options()
        # Rows that a loss keeps may stay on the cluster from the scan to the end of the fit.
        backend = as_backend(self.backend)
        with backend._session() if is_source(X) else nullcontext():
            if is_source(X) and isinstance(backend, RayBackend) and backend.store is not None:
                from stratgm.sharding._fit import fit_in_shards  # loads Ray

                if fit_in_shards(self, X, per_row, backend):
                    return self
            return self._fit_summary(self._summary(X, **per_row))

    def _reader(self) -> Reader:
        return self._reader_class.of(self)

    def _footprint(self) -> Footprint:
        return Footprint(self.graph, self._parameter_size, self.backend == "local", self.coupling)

    def _summary(self, X: Any, **per_row: Any) -> Summary:
        reader, footprint = self._reader(), self._footprint()
        if not is_source(X):
            rows, schema = reader.read_training(X, per_row, footprint)
            return summarize(InMemory(reader, rows, schema), self.n_jobs)
        backend = as_backend(self.backend)
        with _streaming.scan(reader, X, per_row, footprint, backend, self.n_jobs) as parts:
            return summarize(parts, self.n_jobs)

    def _fit_summary(self, summary: Summary) -> Self:
        with one_blas_pool():
            problem, spent = self._problem(summary), self._reader_class.only_for_the_loss
            kept = {key: value for key, value in summary.statistics.items() if key not in spent}
            summary = replace(summary, statistics=kept)  # frees the others, unless they are shared
            previous = getattr(self, "_solution", None) if self.warm_start else None
            self._fit_problem(problem, summary, previous)
        self._write_store()
        return self

    def _write_store(self) -> None:
        if (store := getattr(self.backend, "store", None)) is not None:
            from stratgm.storage._store import store_folder, write_store  # knows all estimators

            write_store(self, store_folder(store))

    def _coupling(self, graph: Graph, strength: float | Mapping[str, float]) -> Coupling:
        fuses_all = self.fuse_diagonal or not self._has_diagonal_links()
        return make_coupling(self.coupling, graph, strength, fuses_all)

    def _problem(self, summary: Summary) -> Problem:
        counts = summary.statistics["counts"]
        weights = summary.weights(self.weighting)
        coupling = self._coupling(summary.schema.graph, self.strength)
        check_determined(coupling, counts)
        loss = self._loss(summary, coupling, weights)
        penalties = sort_penalties(self._penalties(loss), loss)
        return Problem(loss, weights, *penalties, coupling, self._methods_for(summary))

    def _solve_options(self) -> SolveOptions:
        return SolveOptions(
            tol=float(self.tol),
            max_iter=int(self.max_iter),
            backend=self.backend,
            n_jobs=self.n_jobs,
            verbose=self.verbose,
            keep_state=self.warm_start,
            checkpoint=self.checkpoint,
        )

    def _fit_problem(self, problem: Problem, summary: Summary, start: Solution | None) -> Solution:
        shape = len(problem.weights), problem.loss.layout.size
        start = start if start is not None and start.theta.shape == shape else None
        solution = minimize(problem, start, self._solve_options())
        self._set_results(solution, problem, summary)
        return solution

    def _set_results(self, solution: Solution, problem: Problem, summary: Summary) -> None:
        self.__dict__.pop("_shards", None)
        self._set_schema(summary.schema)
        self._set_census(summary.census)
        self.counts_, self.scale_ = summary.statistics["counts"], summary.scaling.scale
        self.objective_, self.converged_ = solution.objective, solution.converged
        self.n_iter_, self.history_ = solution.n_iter, solution.history
        self._solution = solution if self.warm_start else None
        self.warnings_ = recorded_warnings()
        self._set_parameters(*by_variable(solution, problem), summary)

    def _set_census(self, census: Census) -> None:
        self.n_dropped_ = census.n_dropped

    def _set_schema(self, schema: Schema) -> None:
        self._schema = schema
        self.graph_, self.vertices_ = schema.graph, schema.graph.labels
        self.variables_, self.n_features_in_ = self._reader().variables(schema), schema.width
        self.__dict__.pop("feature_names_in_", None)
        if schema.all_names is not None and all(isinstance(n, str) for n in schema.all_names):
            self.feature_names_in_ = np.array(schema.all_names, dtype=object)

    # Using a fitted model

    _shards: ClassVar[Any] = None  # the arrays by vertex, if they are in a store

    if not TYPE_CHECKING:

        def __getattribute__(self, name):
            """An array in a store is read whole when it is first asked for."""
            state = object.__getattribute__(self, "__dict__")
            if "_shards" in state and name not in state and name in state["_shards"].attributes:
                state[name] = state["_shards"].attribute(name)
            return object.__getattribute__(self, name)

    def _on_rows(self, method: str, rows: Rows) -> Any:
        """Call a method of the rows. Of a store it reads only their vertices."""
        if self._shards is None:
            return getattr(self, method)(rows)
        used, among = np.unique(rows.vertex, return_inverse=True)
        return getattr(self._shards.restrict(self, used), method)(replace(rows, vertex=among))

    def at(self, label: Any) -> Vertex:
        """The results at the vertex with this label."""
        check_is_fitted(self)
        index = self.graph_.index(label)
        if self._shards is None:
            return Vertex(self, index, index)
        return Vertex(self._shards.restrict(self, np.array([index])), 0, index)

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
        return self._reader().read(X, per_row, self._schema, type(self).__name__)

    def _by_row(self, function: Callable[[Rows], Array], X: Any, **per_row: Any) -> Array:
        """A function's value for each row of X, in X's order, and NaN for a dropped row."""
        rows = self._read(X, **per_row)
        if len(rows) or rows.recording is not None:
            if getattr(function, "__self__", None) is self and len(rows):
                function = partial(self._on_rows, function.__name__)
            return rows.as_given(function(rows))
        zero = np.zeros(1, np.int64)  # every row was dropped, so a blank one shows the shape
        blank = Rows(np.zeros((1, rows.X.shape[1])), zero, None if rows.y is None else zero)
        return rows.as_given(function(blank)[:0])

    def _score(self, X: Any, **per_row: Any) -> float:
        check_is_fitted(self)
        if not is_source(X):
            rows = self._read(X, **per_row)
            batches = [self._on_rows("_score_sums", rows)] if len(rows) else []
        else:
            light = copy.copy(self)  # it goes to the workers
            light.graph = light._solution = None
            where = as_backend(self.backend), self.n_jobs
            batches = _streaming.map_batches(
                partial(light._on_rows, "_score_sums"),
                self._reader(),
                self._schema,
                X,
                per_row,
                *where,
            )
        if not batches:
            raise ValueError("every row of X lacks a value, so missing='drop' leaves none to score")
        return self._score_from_sums(batches)

    def _score_sums(self, rows: Rows) -> Any:
        """A few numbers from one batch of rows, for `_score_from_sums`."""
        values = self._log_likelihood(rows)
        weight = np.ones(len(rows)) if rows.weight is None else rows.weight
        scored = slice(None) if rows.recording is None else ~np.isnan(values)
        return (weight[scored] * values[scored]).sum(), weight[scored].sum()

    def _score_from_sums(self, batches: list[Any]) -> float:
        total, weight = np.sum(batches, axis=0)
        if not weight and self._reader_class.is_series:
            raise ValueError("no row of X has an unbroken past that is long enough to score it")
        if not weight:
            raise ValueError("sample_weight is zero for every row; at least one must be non-zero")
        return float(total / weight)
