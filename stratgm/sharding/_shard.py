"""One piece of a fit with a store, in its actor: from its rows to its shard of the results.

What must outlive the actor is in the store's folder: the routed rows, the means and the snapshots.
A new `Shard` can therefore take up any stage that the driver asks for.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from stratgm._checks import silenced
from stratgm._pooling import PartOfSum, in_a_piece
from stratgm._typing import Array
from stratgm.data._batch_tasks import ScanPlan
from stratgm.data._census import Census
from stratgm.data._scaling import Scaling
from stratgm.data._summary import Summary
from stratgm.distributed._backend import Call, Parcel
from stratgm.graphs import Graph
from stratgm.graphs._partition import Strength
from stratgm.penalties._couplings import Coupling, Separate
from stratgm.sharding._centring import CentringPiece, around
from stratgm.sharding._passes import Passes, SeriesPasses
from stratgm.sharding._snapshots import means_name
from stratgm.sharding._surroundings import Components, Surroundings, with_extras
from stratgm.solver._checkpoint import Checkpoint
from stratgm.solver._piece import Piece
from stratgm.solver._problem import Problem
from stratgm.solver._solution import Solution
from stratgm.storage._shards import Shards, map_cutting, types_of, write_arrays
from stratgm.storage._state import stored_names
from stratgm.storage._store import by_vertex_names, flattened, graph_on

Said = list[tuple[str, type[Warning]]]


@dataclass(frozen=True)
class Task:
    """What all pieces of a fit are told."""

    model: Any  # not fitted, and without its graph and backend
    plan: ScanPlan
    coupling: Coupling  # of the right kind, on no graph in particular
    strength: Strength
    n_factors: int  # of the cutting, which is in the folder of the results
    results: Path
    work: Path


@dataclass(frozen=True)
class Totals:
    """Of the whole graph."""

    n_vertices: int
    n_rows: float
    n_seen: int  # vertices with rows
    census: Census


class Shard:
    def __init__(self, task: Task, number: int, ends: Array) -> None:
        self.task, self.number, self.ends = task, number, ends
        self.stage: Any = None  # answers the calls that are not this class's

    def arrive(self) -> None:
        task = self.task
        self.cutting, self.graph = map_cutting(task.results, task.n_factors), task.plan.schema.graph
        types = {"means": (np.dtype(float).str, [task.plan.schema.n_variables])}
        self.means = Shards(task.work / "means", task.n_factors, types)
        self.means.cutting = self.cutting
        kind = SeriesPasses if task.plan.reader.is_series else Passes
        self.stage = self.passes = kind(task.plan, self.means, self.number, task.work)

    def run(self, calls: list[Call]) -> tuple[Any, Said]:
        """The last call's result, and the warnings of all."""
        with silenced() as said:
            for method, args in calls:
                result = getattr(self if hasattr(Shard, method) else self.stage, method)(*args)
        return result, said

    @cached_property
    def vertices(self) -> Array:
        return self.cutting.vertices(self.number)

    # Centring

    def gather_moments(self) -> tuple[Array, int]:
        """The components of the ends, and how many others there are."""
        graph = self.cutting.subgraph(self.graph, self.number)
        self.stage = CentringPiece(graph, self.ends, self.passes.moments())
        components = Components(graph.components(), self.ends)
        return components.of_end, components.count - components.n_reaching

    def smooth_from(self, pooled: Array, unit: Array) -> Any:
        return self.stage.begin(pooled, unit, self.vertices, len(self.graph))

    def write_means(self, center: str | None, pooled: Array, kept: Path | None = None) -> Any:
        """``kept`` is a snapshot with the means. If they do not fit, `restore` will say why."""
        means = self.stage.centres(center, pooled)
        if kept and (file := kept / f"{means_name(self.number)}.npy").exists():
            means = stored if (stored := np.load(file)).shape == means.shape else means
        write_arrays(self.means.folder / str(self.number), {"means": means})
        moments, self.stage = around(self.stage.moments, means, pooled), self.passes
        return moments

    # The problem

    def gather_statistics(self, scaling: Scaling) -> Any:
        self.scaling, self.statistics = scaling, self.passes.statistics(scaling)
        size, coupling = len(self.vertices), self.task.coupling
        if isinstance(coupling, Separate):
            self.coupling: Coupling = replace(coupling, graph=Graph(size))
            self.components = Components(np.arange(size), self.ends[:0])
        else:
            graph = self.cutting.subgraph(self.graph, self.number, self.task.strength)
            self.coupling = replace(coupling, graph=graph)
            self.components = Components(graph.components(), self.ends)
        n_seen = np.count_nonzero(self.statistics.get("counts", ()))
        return self.components.of_end, self.components.sums(self.statistics), n_seen

    def surround(self, around: Surroundings, totals: Totals) -> None:
        """Make a summary of the piece and the extra vertices that stand for the others."""
        size, n_extra = len(self.vertices), len(around.sums["counts"])
        statistics = with_extras(self.statistics, around, size)
        labelled = np.r_[self.vertices, np.full(n_extra, -1)]
        graph = graph_on(self.graph, labelled, self.components.ties(around.extra_of))
        means = np.pad(self.means.shard("means", self.number), ((0, n_extra), (0, 0)), "edge")
        schema, scaling = replace(self.task.plan.schema, graph=graph), self.scaling
        counts, self.model = statistics["counts"], copy.copy(self.task.model)
        if not isinstance(self.coupling, Separate):
            self.model.strength = 1.0
        self.weights, mean_weight = _weights(counts, self.model.weighting, totals)
        self.summary = _PieceSummary(
            schema, replace(scaling, means=means), statistics, totals.census
        )
        # A model takes the mean of the weights for the scale of its penalties.
        self.summary.given_weights = self.weights / self.weights.mean() * mean_weight
        del self.statistics, self.components

    def build(self, known: list[Array]) -> Any:
        """`PartOfSum`, or what the driver needs to know of the problem."""
        found = self._pooling(lambda: self.model._problem(self.summary), known)
        if isinstance(found, PartOfSum):
            return found.total, found.weight
        self.surrounded, size = found, len(self.vertices)
        for key in self.model._reader_class.only_for_the_loss:
            del self.summary.statistics[key]
        loss, weights = found.loss.take(slice(0, size)), self.weights[:size]
        self.problem = replace(
            found, loss=loss, weights=weights, coupling=self.coupling, methods=()
        )
        return Outline(self.problem)

    def _pooling(self, function: Callable[[], Any], known: list[Array]) -> Any:
        try:
            with in_a_piece(len(self.vertices), known):
                return function()
        except PartOfSum as part:
            return part

    def begin_iterating(self, memory: int) -> None:
        ends = self.ends[:0] if isinstance(self.coupling, Separate) else self.ends
        self.stage = Piece(self.problem, memory, ends)

    # Snapshots, each a checkpoint of the piece's own problem

    def _checkpoint(self, folder: Path) -> Checkpoint:
        labels = graph_on(self.graph, self.vertices).labels
        return Checkpoint(folder / f"{self.number}.checkpoint", self.problem, labels)

    def save(self, folder: Path) -> bool:
        checkpoint, reader = self._checkpoint(folder), self.task.plan.reader
        # Without a coupling, a checkpoint would not notice that the graph had changed.
        if getattr(reader, "center", None) == "auto" and not isinstance(self.coupling, Separate):
            write_arrays(folder, {means_name(self.number): self.means.shard("means", self.number)})
        checkpoint.save(_Alone(self.stage))
        return not checkpoint.has_failed

    def restore(self, folder: Path) -> None:
        checkpoint = self._checkpoint(folder)
        if (state := checkpoint.load(_Alone(self.stage))) is None:
            raise ValueError(
                f"{checkpoint.path}, a shard of the checkpoint, is missing; delete the checkpoint "
                "to start afresh"
            )
        _Alone(self.stage).distribute("resume", state)

    # The results

    def finish(self, solution: Solution, known: list[Array]) -> Any:
        """`PartOfSum`, or the types of the shard's arrays and the attributes that all share."""
        if self.stage is not None:
            (self.theta,) = self.stage.on_columns("result").matrices
            self.stage = None  # frees the state of the iteration
        model, size, problem = copy.copy(self.model), len(self.vertices), self.surrounded
        theta = np.pad(self.theta, ((0, len(self.weights) - size), (0, 0)), "edge")
        # No parameter was fitted to the extra vertices, so none is judged by their rows.
        problem.loss.counts = np.where(np.arange(len(theta)) < size, problem.loss.counts, 0.0)
        whole = replace(solution, theta=theta), problem, self.summary
        if part := self._pooling(lambda: model._set_results(*whole), known):
            return part.total, part.weight
        names = by_vertex_names(type(model))
        own = {name: getattr(model, name) for name in names if hasattr(model, name)}
        arrays = flattened(own, slice(0, size))
        write_arrays(self.task.results / str(self.number), arrays)
        others = set(stored_names(type(model))) - {*own, "_schema", "graph_", "vertices_"}
        shared = {k: v for k, v in vars(model).items() if k in others and not sparse.issparse(v)}
        return Finished(types_of(arrays), shared)


class Outline:
    """What the iteration's coordinator needs to know of the problem."""

    def __init__(self, problem: Problem) -> None:
        self.layout, self.typical_metric = problem.loss.layout, problem.link_terms.typical_metric
        self.is_unpenalized, self.n_rows = problem.is_unpenalized, sum(problem.copy_rows)


@dataclass
class Finished:
    types: Any
    shared: dict[str, Any]


class _PieceSummary(Summary):
    given_weights: Array

    def weights(self, weighting: str) -> Array:
        return self.given_weights


def _weights(counts: Array, weighting: str, totals: Totals) -> tuple[Array, float]:
    """`loss_weights` for some vertices, and their mean over all."""
    if weighting == "equal":
        return (counts > 0).astype(float), totals.n_seen / totals.n_vertices
    mean_count = totals.n_rows / totals.n_vertices
    return (counts, mean_count) if weighting == "count" else (counts / mean_count, 1.0)


class _Alone:
    """A piece as the workers of its own problem, as far as a `Checkpoint` needs them."""

    def __init__(self, piece: Piece) -> None:
        self.piece = piece

    def ask(self, send: str, apply: str) -> Parcel:
        return self.piece.ask(send, apply)

    def distribute(self, method: str, parcel: Parcel) -> None:
        self.piece.take(method, parcel.columns(slice(0, self.piece.columns.layout.size)))

    def pieces(self, method: str) -> Iterator[Parcel]:
        yield self.piece.on_columns(method)
