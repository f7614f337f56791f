"""The driver's part of a fit with a store. It holds the cuts of the graph, and sums over pieces.

The stages are those of any fit: moments, scaling, statistics, the problem, the iteration and the
results. Each is a few rounds of calls to the `Shard`s, and is repeated if workers are lost.
"""

from __future__ import annotations

import copy
import math
import os
import secrets
import shutil
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from stratgm._checks import recorded_warnings, warn
from stratgm._typing import Array
from stratgm.data import _streaming
from stratgm.data._census import Census
from stratgm.data._footprint import Footprint
from stratgm.data._reader import check_some_left
from stratgm.data._scaling import Scaling
from stratgm.data._summary import check_enough, check_predicted
from stratgm.distributed._backend import Call, Remote, WorkersLost
from stratgm.distributed._carrier import RayCarrier
from stratgm.distributed._crew import Crew
from stratgm.distributed._division import balanced_ranges
from stratgm.distributed._pace import Pace
from stratgm.distributed._ray import RayBackend
from stratgm.distributed._ray_workers import VERTICES_PER_PIECE
from stratgm.distributed._resources import capacity, threads
from stratgm.distributed._sources import Source, open_source
from stratgm.graphs import Graph, as_graph, path
from stratgm.graphs._large import MappedGraph, is_parquet, read_graph
from stratgm.graphs._partition import Cutting, partition
from stratgm.penalties._couplings import Coupling, Separate
from stratgm.sharding._centring import choose_scaling_in_pieces
from stratgm.sharding._shard import Finished, Outline, Shard, Task, Totals
from stratgm.sharding._snapshots import Snapshots, is_ordinary
from stratgm.sharding._surroundings import join_components, surroundings
from stratgm.solver._by_pieces import ByPieces, for_pieces
from stratgm.solver._checkpoint import CHECKPOINT_SECONDS, checkpoint_path
from stratgm.solver._cut import Cut, Seam
from stratgm.solver._problem import STIFFEST_CUT, TOO_STIFF, history_length
from stratgm.solver._recovery import iterate_safely
from stratgm.solver._solution import Record, Solution, warn_of_no_convergence
from stratgm.storage._shards import map_cutting, write_arrays, write_cutting
from stratgm.storage._store import Results, commit, new_shards, store_folder

T = TypeVar("T")

# With fewer vertices, or more of them on the cuts, the driver would hold about as much in pieces.
FEWEST_VERTICES, MOST_ENDS = 100, 0.5


class _Unsuited(Exception):
    """The fit must go through the driver, for the reason given if the user should know."""


def fit_in_shards(model: Any, X: Any, per_row: dict[str, Any], backend: RayBackend) -> bool:
    """Fit the model to files or a Dataset, or return False if that must be done the usual way."""
    assert backend.store is not None
    store = store_folder(backend.store)
    try:
        if model.graph is None or backend.consensus in ("driver", "sharded"):
            return False
        if obstacle := model._obstacle_to_shards():
            raise _Unsuited(obstacle)
        if is_ordinary(checkpoint_path(model.checkpoint)):
            raise _Unsuited("the checkpoint is from a fit without a store")
        with new_shards(store) as results, _work_folder(store) as work:
            _Fit(model, backend, store, results, work).run(open_source(X), per_row)
    except _Unsuited as reason:
        if reason.args:
            warn(f"{reason}, so this process holds all vertices until the store is written")
        return False
    return True


@contextmanager
def _work_folder(store: Path) -> Iterator[Path]:
    (work := store / f"work-{secrets.token_hex(8)}").mkdir()
    try:
        yield work
    finally:
        shutil.rmtree(work, ignore_errors=True)


def _cut_edge_list(where: tuple[Path, Path], count: int) -> bool:
    """The one task that holds the whole graph: METIS needs it."""
    source, folder = where
    if (arrays := MappedGraph.arrays_of(graph := read_graph(source))) is None:
        return False
    write_arrays(folder / "graph", arrays)
    write_cutting(folder, partition(graph, count))
    return True


class _Unlimited(Footprint):
    def _check(self, *sizes: Any) -> None:
        """The driver's memory is no limit."""


class _Plan:
    """The pieces of the fit, which stay the same whatever becomes of the workers."""

    outline: Outline
    memory: int

    def __init__(self, task: Task, cutting: Cutting) -> None:
        self.task, self.coupling, graph = task, task.coupling, task.plan.schema.graph
        self.plain_seam, self.seam = Seam(cutting, graph), Seam(cutting, graph, task.strength)

    def __len__(self) -> int:
        return len(self.seam.rows)

    def remote_data(self) -> list[Remote]:
        return []

    def pieces(self, count: int) -> _Plan:
        return self

    def piece(self, number: int) -> Shard:
        return Shard(self.task, number, self.seam.within[self.seam.rows[number]])

    def cut(self) -> Cut | None:
        if isinstance(self.coupling, Separate):
            return None
        outline = self.outline
        return self.seam.cut(self.coupling, outline.layout, outline.typical_metric, self.memory)

    # What the loop asks of a problem

    @property
    def is_unpenalized(self) -> bool:
        return self.outline.is_unpenalized


class _Carrier(RayCarrier):
    """It repeats here, once each, what the pieces warn of."""

    def __init__(self, crew: Crew, plan: _Plan) -> None:
        self.said: set[str] = set()
        super().__init__(crew, plan)

    def call(self, calls: list[list[Call]]) -> list[Any]:
        results, warnings = zip(*super().call(calls), strict=True)
        for message, category in (warning for own in warnings for warning in own):
            if (kind := message[:30] + message[-30:]) not in self.said:
                self.said.add(kind)
                warn(message, category)
        return list(results)


class _Iterating(ByPieces):
    """Its snapshots are in the store, and after a loss the pieces build their problems again."""

    def __init__(self, carrier: _Carrier, snapshots: Snapshots) -> None:
        super().__init__(carrier)
        self.snapshots, self.pace = snapshots, Pace(CHECKPOINT_SECONDS)
        self.rebuild: Callable[[], None] | None = None

    def protect(self) -> None:
        if self.pace.is_due():
            with self.pace.timed():
                self.save()

    def save(self) -> None:
        self.snapshots.save(self, self.plan.seam, self._cut_state())

    def rewind(self) -> bool:
        if snapshot := self.snapshots.restore(self, self.plan.seam):
            self._resume_cut(snapshot.state)
        return snapshot is not None

    def recover(self, error: WorkersLost) -> None:
        super().recover(error)
        if self.rebuild:
            self.safely(self.rebuild)

    def safely(self, stage: Callable[[], T]) -> T:
        while True:
            try:
                return stage()
            except WorkersLost as error:
                super().recover(error)

    def pooling(self, method: str, *args: Any) -> list[Any]:
        """Call a method until it has all the means over the whole graph that it asks for."""
        known: list[Array] = []
        while isinstance((replies := self.round(method, *args, known))[0], tuple):
            totals, weights = zip(*replies, strict=True)
            known.append(np.sum(totals, axis=0) / sum(weights))
        return replies


class _Fit:
    def __init__(
        self, model: Any, backend: RayBackend, store: Path, results: Path, work: Path
    ) -> None:
        self.model, self.backend, self.results, self.work = model, backend, results, work
        self.checkpoint = checkpoint_path(model.checkpoint)
        self.snapshots = Snapshots(self.checkpoint or work / "last", store, bool(self.checkpoint))

    def run(self, source: Source, per_row: dict[str, Any]) -> None:
        model, backend = self.model, self.backend
        graph, cutting = self._cut(source)
        footprint = _Unlimited(graph, model._parameter_size, False, False)
        scan = _streaming.plan_scan(
            model._reader(), source, per_row, footprint, backend, model.n_jobs
        )
        scan.n_groups = max(scan.n_groups, len(cutting))
        bare = type(model)(**model.get_params(deep=False) | {"graph": None, "backend": "local"})
        coupling = self._coupling(graph)
        strength = 1.0 if isinstance(coupling, Separate) else model.strength
        task = Task(bare, scan, coupling, strength, len(cutting.factors), self.results, self.work)
        self.plan = _Plan(task, cutting)
        is_small = len(graph) < FEWEST_VERTICES or len(self.plan.seam.ends) > MOST_ENDS * len(graph)
        if is_small and backend.consensus == "auto" and not self.snapshots.last:
            raise _Unsuited
        crew = Crew.hire(backend, min(self._n_workers(len(graph)), len(cutting)))
        try:
            self.workers = _Iterating(_Carrier(crew, self.plan), self.snapshots)
            finished = self._stages(source)
        except BaseException:
            crew.release()
            raise
        crew.dismiss()
        fitted = copy.copy(model)
        vars(fitted).update(_agreed([own.shared for own in finished]), _solution=None)
        fitted._set_schema(scan.schema)
        fitted.warnings_ = recorded_warnings()
        commit(fitted, Results(self.results, task.n_factors, finished[0].types))
        model.__dict__ = vars(fitted)

    def _n_workers(self, n_vertices: float) -> int:
        backend = self.backend
        useful = min(n_vertices / VERTICES_PER_PIECE, backend._cores(self.model.n_jobs))
        return backend.n_workers or max(1, min(capacity(backend), int(useful) // threads(backend)))

    def _cut(self, source: Source) -> tuple[Graph, Cutting]:
        given, last, width = self.model.graph, self.snapshots.last, threads(self.backend)
        if isinstance(given, str | os.PathLike) and is_parquet(given):
            count = last.n_pieces if last else self._n_workers(math.inf) * width
            where = Path(given).expanduser().absolute(), self.results
            ((_, is_mapped),) = self.backend._map(_cut_edge_list, [count], where)
            if is_mapped:
                return MappedGraph.of(self.results / "graph"), map_cutting(self.results, 1)
        graph = as_graph(given)
        strength = self.model.strength
        weighted = graph.scaled(strength) if isinstance(strength, Mapping) else graph
        cutting = partition(
            weighted, last.n_pieces if last else self._n_workers(len(graph)) * width
        )
        write_cutting(self.results, cutting)
        return graph, cutting

    def _coupling(self, graph: Graph) -> Coupling:
        """It is found on a stand-in with one edge for each factor, as heavy as its heaviest."""

        def small(graph: Graph) -> Graph:
            if graph.factors:
                return Graph._from_state(_factors={k: small(f) for k, f in graph.factors.items()})
            return path(2).scaled(float(graph.weights.max(initial=0.0)))

        return for_pieces(self.model._coupling(small(graph), self.model.strength))

    def _stages(self, source: Source) -> list[Finished]:
        workers = self.workers
        ranges = balanced_ranges(source.n_rows, len(self.plan))
        parts = [(source.parts[own],) for own in ranges] + [([],)] * (len(self.plan) - len(ranges))
        notes = workers.safely(lambda: workers.round("route", own=parts))
        scaling, census = workers.safely(lambda: self._scale(notes))
        census.warn(self.plan.task.plan.schema.variables)
        workers.rebuild = lambda: self._build(scaling, census)
        workers.safely(workers.rebuild)
        options = self.model._solve_options()
        with Record(options.tol, options.verbose) as record:
            limits = options.tol, options.max_iter
            while True:
                iterate_safely(workers, self.plan, None, *limits, None, record.add, [])
                solution = record.solution(np.empty((0, 0)))
                try:
                    finished = self._finish(solution)
                    break
                except WorkersLost as error:
                    workers.recover(error)
        if not solution.converged:
            warn_of_no_convergence(solution.n_iter, options.max_iter, solution.gap, options.tol)
        return finished

    def _scale(self, notes: list[Any]) -> tuple[Scaling, Census]:
        workers, scan, seam = self.workers, self.plan.task.plan, self.plan.plain_seam
        notes = [*notes, *workers.round("send_moments")]
        census = sum((own for _, censuses in notes for own in censuses), Census())
        check_some_left(census.n_rows, census.n_dropped)
        check_enough(census.n_rows)
        of_ends, others = zip(*workers.round("gather_moments"), strict=True)
        is_connected = join_components(seam, list(of_ends))[1] + sum(others) == 1
        profiles = [profile for own, _ in notes for profile in own]
        found = scan.reader, profiles, scan.schema, self.snapshots.with_means()
        return choose_scaling_in_pieces(workers, seam, is_connected, *found), census

    def _build(self, scaling: Scaling, census: Census) -> None:
        workers, plan, scan = self.workers, self.plan, self.plan.task.plan
        workers.round("send_statistics", scaling)
        of_ends, sums, n_seen = zip(*workers.round("gather_statistics", scaling), strict=True)
        n_rows = sum(own.sums["counts"].sum() for own in sums if own.sums)
        check_predicted(n_rows, census, scan.reader)
        totals = Totals(len(scan.schema.graph), n_rows, sum(n_seen), census)
        mean_weight = n_rows / totals.n_vertices if self.model.weighting == "count" else 1.0
        if plan.coupling.stored_name == "laplacian" and (
            plan.coupling.graph.weights.max() > STIFFEST_CUT * mean_weight
        ):
            raise _Unsuited(TOO_STIFF)
        joined = list(of_ends)
        if not isinstance(plan.coupling, Separate):
            joined = join_components(plan.seam, joined)[0]
        workers.round("surround", totals, own=[(own,) for own in surroundings(joined, list(sums))])
        outlines = workers.pooling("build")
        plan.outline, rows = outlines[0], sum(own.n_rows for own in outlines)
        plan.memory = history_length(totals.n_vertices, rows, plan.outline.layout.size)
        workers.waiting.append(("begin_iterating", (plan.memory,)))

    def _finish(self, solution: Solution) -> list[Finished]:
        if self.checkpoint:
            self.workers.save()
        return self.workers.pooling("finish", solution)


def _agreed(attributes: list[dict[str, Any]]) -> dict[str, Any]:
    """An attribute that is not by vertex must be the same in all pieces."""
    for name, first in attributes[0].items():
        if isinstance(first, np.ndarray | float) and np.asarray(first).dtype.kind in "fc":
            for own in attributes[1:]:
                if np.shape(own[name]) != np.shape(first) or not np.allclose(
                    own[name], first, 1e-9, 0.0, equal_nan=True
                ):
                    raise _Unsuited(f"{name} depends on all vertices")
    return attributes[0]
