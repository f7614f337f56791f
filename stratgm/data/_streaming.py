"""Fitting and scoring on Parquet files and Ray Datasets, whose rows never all meet in one place.

Workers reduce their parts of the table to per-vertex sums, and one reducer per range of vertices
adds those up. This process receives the totals alone.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from stratgm._checks import listing
from stratgm._typing import Array
from stratgm.data import _batch_tasks as tasks
from stratgm.data._batch_tasks import ScanPlan
from stratgm.data._census import Census
from stratgm.data._footprint import Footprint
from stratgm.data._inputs import by_columns
from stratgm.data._reader import Reader, Schema, check_some_left, with_named_columns
from stratgm.data._rows import Rows
from stratgm.data._scaling import Moments, Scaling
from stratgm.data._summary import check_enough
from stratgm.distributed._backend import Backend, Remote
from stratgm.distributed._division import balanced_ranges
from stratgm.distributed._ray import RayBackend
from stratgm.distributed._scan import Groups, Scanner
from stratgm.distributed._sources import Source, open_source
from stratgm.graphs._convert import as_graph

GROUP_VALUES = 2**23  # the cells of the table that make a task worth starting
# Each group sends to each reducer, and Ray keeps a record of every such message.
MOST_GROUPS = 512


class Scanned:
    """The `Parts` of a table that is read in batches."""

    def __init__(self, plan: ScanPlan, groups: Groups, scanner: Scanner, backend: Backend) -> None:
        self.reader, self.schema = plan.reader, plan.schema
        self.plan, self.groups, self.scanner, self.backend = plan, groups, scanner, backend

    def moments(self) -> tuple[Moments, list[Any], Census]:
        plan, scanner = self.plan, self.scanner
        plan.ranges = balanced_ranges(np.ones(self.schema.graph.n_vertices), scanner.width)
        *partials, profiles = scanner.scatter(
            tasks.partial_moments, plan, self.groups, len(plan.ranges) + 1
        )
        profiles, census = scanner.map(tasks.all_profiles, None, [profiles])[0]
        check_some_left(census.n_rows, census.n_dropped)
        moments = _joined(scanner.map(tasks.reduce_moments, None, _with_ranges(plan, partials)))
        return moments, profiles, census

    def statistics(self, scaling: Scaling, counts: Array) -> dict[str, Any]:
        plan, scanner = self.plan, self.scanner
        work = counts / counts.mean() + 1  # some losses keep their rows
        plan.scaling = scaling
        plan.ranges = balanced_ranges(work, scanner.n_reducers(len(self.groups)))
        partials = scanner.scatter(tasks.partial_statistics, plan, self.groups, len(plan.ranges))
        results = scanner.gather(tasks.reduce_statistics, None, _with_ranges(plan, partials))
        del partials
        sums, handles = zip(*results, strict=True)
        statistics = {key: np.concatenate([part[key] for part in sums]) for key in sums[0]}
        if statistics.pop("has_rows").any():
            rows = scanner.rows(plan.ranges, list(handles))
            is_stranded = isinstance(rows, Remote) and not isinstance(self.backend, RayBackend)
            statistics["rows"] = rows.fetch() if is_stranded else rows
        return statistics


@contextmanager
def scan(
    reader: Reader,
    X: Any,
    per_row: dict[str, Any],
    footprint: Footprint,
    backend: Backend,
    n_jobs: int | None,
) -> Iterator[Scanned]:
    """Open a table to fit to. Rows that stay on a cluster need the backend's session."""
    source = open_source(X)
    check_enough(source.n_rows.sum())
    plan = _plan(reader, source, per_row, None)
    with _scanner(backend, n_jobs, source) as scanner:
        plan.schema = schema = _schema(footprint, plan, source, scanner)
        # A group's sums should be small beside its rows.
        sums = schema.graph.n_vertices * footprint.parameter_size(schema.n_variables)
        groups = _groups(plan, source, scanner, max(GROUP_VALUES, 4 * sums))
        yield Scanned(plan, groups, scanner, backend)


def plan_scan(
    reader: Reader,
    source: Source,
    per_row: dict[str, Any],
    footprint: Footprint,
    backend: Backend,
    n_jobs: int | None,
) -> ScanPlan:
    """The plan with its schema, for a fit that makes its own passes."""
    check_enough(source.n_rows.sum())
    plan = _plan(reader, source, per_row, None)
    with _scanner(backend, n_jobs, source) if reader.has_classes else Scanner() as scanner:
        plan.schema = _schema(footprint, plan, source, scanner)
    plan.n_groups = _count(plan, source, GROUP_VALUES)
    return plan


def map_batches(
    function: Callable[[Rows], Any],
    reader: Reader,
    schema: Schema,
    X: Any,
    per_row: dict[str, Any],
    backend: Backend,
    n_jobs: int | None,
) -> list[Any]:
    """The small result of ``function`` on each batch of rows, read against a known schema."""
    with backend._session():
        source = open_source(X)
        per_row = with_named_columns(per_row, schema, source.columns)
        plan = _plan(reader, source, per_row, schema.names)
        plan.schema, plan.function = schema, function
        match_label_types(plan, source, schema.graph)
        with _scanner(backend, n_jobs, source) as scanner:
            groups = _groups(plan, source, scanner, GROUP_VALUES)
            return [found for own in scanner.map(tasks.apply, plan, groups) for found in own]


def map_parts(
    function: Callable[..., Any],
    shared: Any,
    source: Source,
    width: int,
    backend: Backend,
    n_jobs: int | None,
) -> list[Any]:
    """``function(shared, *parts)`` for groups of the parts, of which it reads ``width`` columns."""
    count = min(math.ceil(source.n_rows.sum() * width / GROUP_VALUES), MOST_GROUPS)
    with _scanner(backend, n_jobs, source) as scanner:
        return scanner.map(function, shared, scanner.groups(source, count))


@contextmanager
def _scanner(backend: Backend, n_jobs: int | None, source: Source) -> Iterator[Scanner]:
    """A Dataset is reduced where it is, whatever backend then solves the problem."""
    if not isinstance(backend, RayBackend):
        if source.dataset is None:
            with Scanner() as scanner:
                yield scanner
            return
        backend = RayBackend()
    with backend._session():
        from stratgm.distributed._ray_scan import RayScanner

        yield RayScanner(backend, backend._cores(n_jobs), source)


def _plan(
    reader: Reader, source: Source, per_row: dict[str, Any], wanted: list[Any] | None
) -> ScanPlan:
    """``wanted`` names the variables, if they are known."""
    named = {key: value for key, value in per_row.items() if value is not None}
    for key, value in named.items():
        is_list = key == "series" and isinstance(value, list | tuple) and len(value) > 0
        if not isinstance(value, str) and not (is_list and all(isinstance(v, str) for v in value)):
            argument = "by" if key == "strata" else key
            raise ValueError(
                f"X is read in parts, so {key} must be one of its columns: name it in {argument}="
            )
    if reader.by is not None and "strata" in named:
        raise ValueError("the labels are given twice: use either by= or strata=")
    if reader.is_series and "time" not in named and len(source.date_index) == 1:
        named["time"] = source.date_index[0]
    if reader.is_series and "time" not in named:
        raise ValueError(
            "X is read in parts, which come in no fixed order, so time= must name the column "
            "that orders each recording"
        )
    plain = source.variables
    by = [plain[b] if b in range(len(plain)) else b for b in by_columns(reader.by)]
    needed = [*by, *_columns_of(named), *(plain if wanted is None else wanted)]
    if missing := [name for name in needed if name not in source.columns]:
        raise ValueError(
            f"X has no column {listing(missing, len(missing))}; "
            f"its columns are {listing(source.columns, len(source.columns), 12)}"
        )
    reader = replace(reader, by=by or None)
    recording = next((by_columns(named[key]) for key in ("series", "strata") if key in named), by)
    used = set(needed)
    return ScanPlan(reader, [name for name in source.columns if name in used], named, recording)


def _columns_of(named: dict[str, Any]) -> list[str]:
    return [name for value in named.values() for name in by_columns(value)]


def match_label_types(plan: ScanPlan, source: Source, graph: Any) -> None:
    """Folders such as 01 or 2024-01-31 stay text where the graph's labels are text."""
    columns = by_columns(plan.reader.by or plan.per_row.get("strata"))
    if graph is None or set(columns).isdisjoint(source.guessed):
        return
    graph = as_graph(graph)
    if set(columns) == set(graph.factors):
        columns = list(graph.factors)
    label = graph.labels[0]
    for name, part in zip(columns, label if isinstance(label, tuple) else [label], strict=False):
        if isinstance(part, str):
            source.keep_as_text(name)


def _schema(footprint: Footprint, plan: ScanPlan, source: Source, scanner: Scanner) -> Schema:
    match_label_types(plan, source, footprint.graph)
    taken = {*by_columns(plan.reader.by), *_columns_of(plan.per_row)}
    names = [name for name in plan.columns if name not in taken]
    if not names:
        raise ValueError("X has no columns left to model besides its labels")
    has_labels = plan.reader.by is not None or "strata" in plan.per_row
    if has_labels and footprint.graph is None:
        plan.surveyed.append("strata")
    if plan.reader.has_classes:
        plan.surveyed.append("y")
    seen = {}
    if plan.surveyed:
        groups = scanner.groups(source, _count(plan, source, GROUP_VALUES))
        found = scanner.map(tasks.survey, plan, groups)
        seen = {key: [label for own in found for label in own[key]] for key in plan.surveyed}
        check_some_left(max(map(len, seen.values())), int(source.n_rows.sum()))
    graph = footprint.choose_graph(seen.get("strata"), len(names), source.n_rows.sum())
    schema = Schema(graph, len(names), names, plan.columns, len(plan.columns), plan.per_row)
    if "y" in seen:
        schema.classes = plan.reader.classes(np.array(seen["y"], dtype=object))
        footprint.check_classes(graph, len(names), len(schema.classes), source.n_rows.sum())
    return schema


def _count(plan: ScanPlan, source: Source, values: int) -> int:
    return min(math.ceil(source.n_rows.sum() * len(plan.columns) / values), MOST_GROUPS)


def _groups(plan: ScanPlan, source: Source, scanner: Scanner, values: int) -> Groups:
    if not plan.reader.is_series:
        return scanner.groups(source, _count(plan, source, values))
    plan.n_groups = max(_count(plan, source, GROUP_VALUES), scanner.width)
    return scanner.shuffle(tasks.split_by_recording, plan, source, plan.n_groups)


def _with_ranges(plan: ScanPlan, partials: Groups) -> Groups:
    return [[span, *own] for span, own in zip(plan.ranges, partials, strict=True)]


def _joined(parts: list[Moments]) -> Moments:
    counts, means = (np.concatenate([getattr(p, a) for p in parts]) for a in ("counts", "means"))
    known = [part.varies for part in parts if part.varies is not None]
    varies = np.concatenate(known) if len(known) == len(parts) else None
    return Moments(counts, means, np.sum([part.squares for part in parts], axis=0), varies)
