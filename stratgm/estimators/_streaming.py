"""Fitting and scoring on Parquet files and Ray Datasets, whose rows never all meet in one place.

Workers reduce their parts of the table to per-vertex sums, and one reducer per range of vertices
adds those up. This process receives the totals alone.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np

from stratgm._checks import listing
from stratgm.distributed._backend import Remote
from stratgm.distributed._choose import as_backend
from stratgm.distributed._division import balanced_ranges
from stratgm.distributed._ray import RayBackend
from stratgm.distributed._scan import Groups, Scanner
from stratgm.distributed._sources import Source, open_source
from stratgm.estimators import _batch_tasks as tasks
from stratgm.estimators._batch_tasks import Plan
from stratgm.estimators._inputs import by_columns
from stratgm.estimators._scaling import Moments

if TYPE_CHECKING:
    from stratgm.estimators._base import Schema, StratifiedEstimator, Summary

GROUP_VALUES = 2**23  # the cells of the table that make a task worth starting
# Each group sends to each reducer, and Ray keeps a record of every such message.
MOST_GROUPS = 512


def summarize(model: StratifiedEstimator, X: Any, per_row: dict[str, Any]) -> Summary:
    """The summary of the data. Rows in it that stay on a cluster need the backend's session."""
    from stratgm.estimators._base import Summary

    source = open_source(X)
    if source.n_rows.sum() < 1.5:
        raise ValueError("X has only 1 sample, which is too few to fit")
    unfitted = type(model)(**model.get_params(deep=False) | {"graph": None})
    plan = _plan(unfitted, source, per_row, None)
    with _scanner(model, source) as scanner:
        plan.schema = schema = _schema(model, plan, source, scanner)
        n_vertices = schema.graph.n_vertices
        # A group's sums should be small beside its rows.
        values = max(GROUP_VALUES, 4 * n_vertices * model._parameter_size(schema.n_variables))
        groups = _groups(plan, source, scanner, values)

        plan.ranges = balanced_ranges(np.ones(n_vertices), scanner.width)
        *partials, notes = scanner.scatter(
            tasks.partial_moments, plan, groups, len(plan.ranges) + 1
        )
        moments = _joined(scanner.map(tasks.reduce_moments, None, _with_ranges(plan, partials)))
        if not moments.counts.any():
            raise ValueError("sample_weight is zero for every row; at least one must be non-zero")
        plan.scaling = model._scaling(moments, schema)
        model._use_notes(scanner.map(tasks.all_notes, None, [notes])[0], plan.scaling)

        work = moments.counts / moments.counts.mean() + 1  # some losses keep their rows
        plan.ranges = balanced_ranges(work, scanner.n_reducers(len(groups)))
        del moments, partials
        return Summary(schema, plan.scaling, _statistics(model, plan, groups, scanner))


def _statistics(model: Any, plan: Plan, groups: Groups, scanner: Scanner) -> dict[str, Any]:
    partials = scanner.scatter(tasks.partial_statistics, plan, groups, len(plan.ranges))
    results = scanner.gather(tasks.reduce_statistics, None, _with_ranges(plan, partials))
    del partials
    sums, handles = zip(*results, strict=True)
    statistics = {key: np.concatenate([part[key] for part in sums]) for key in sums[0]}
    if statistics.pop("has_rows").any():
        rows = scanner.rows(plan.ranges, list(handles))
        is_stranded = isinstance(rows, Remote) and not _is_on_ray(model)
        statistics["rows"] = rows.fetch() if is_stranded else rows
    return statistics


def score_sums(model: StratifiedEstimator, X: Any, per_row: dict[str, Any]) -> list[Any]:
    """`_score_sums` of every batch."""
    with as_backend(model.backend)._session():
        source, fitted = open_source(X), copy.copy(model)
        fitted.graph = fitted._solution = None
        for key, name in model._schema.named_columns.items():
            if key in per_row and per_row[key] is None and name in source.columns:
                per_row[key] = name
        plan = _plan(fitted, source, per_row, model._schema.names)
        with _scanner(model, source) as scanner:
            groups = _groups(plan, source, scanner, GROUP_VALUES)
            return [sums for own in scanner.map(tasks.partial_score, plan, groups) for sums in own]


def _is_on_ray(model: StratifiedEstimator) -> bool:
    return isinstance(as_backend(model.backend), RayBackend)


@contextmanager
def _scanner(model: StratifiedEstimator, source: Source) -> Iterator[Scanner]:
    """A Dataset is reduced where it is, whatever backend then solves the problem."""
    backend = as_backend(model.backend)
    if not isinstance(backend, RayBackend):
        if source.dataset is None:
            with Scanner() as scanner:
                yield scanner
            return
        backend = RayBackend()
    with backend._session():
        from stratgm.distributed._ray_scan import RayScanner

        yield RayScanner(backend, backend._cores(model.n_jobs), source)


def _plan(model: Any, source: Source, per_row: dict[str, Any], wanted: list[Any] | None) -> Plan:
    """``model`` is a copy for the workers, and ``wanted`` the variables if they are known."""
    named = {key: value for key, value in per_row.items() if value is not None}
    for key, value in named.items():
        if not isinstance(value, str):
            argument = "by" if key == "strata" else key
            raise ValueError(
                f"X is read in parts, so {key} must be one of its columns: name it in {argument}="
            )
    if model.by is not None and "strata" in named:
        raise ValueError("the labels are given twice: use either by= or strata=")
    if model._is_series and "time" not in named:
        raise ValueError(
            "X is read in parts, which come in no fixed order, so time= must name the column "
            "that orders each recording"
        )
    plain = [name for name in source.columns if name not in source.index_columns]
    by = [plain[b] if b in range(len(plain)) else b for b in by_columns(model.by)]
    needed = [*by, *named.values(), *(plain if wanted is None else wanted)]
    if missing := [name for name in needed if name not in source.columns]:
        raise ValueError(
            f"X has no column {listing(missing, len(missing))}; "
            f"its columns are {listing(source.columns, len(source.columns), 12)}"
        )
    model.by = by or None
    recording = next(([named[key]] for key in ("series", "strata") if key in named), by)
    used = set(needed)
    return Plan(model, [name for name in source.columns if name in used], named, recording)


def _schema(model: Any, plan: Plan, source: Source, scanner: Scanner) -> Schema:
    from stratgm.estimators._base import Schema

    taken = {*by_columns(plan.model.by), *plan.per_row.values()}
    names = [name for name in plan.columns if name not in taken]
    if not names:
        raise ValueError("X has no columns left to model besides its labels")
    has_labels = plan.model.by is not None or "strata" in plan.per_row
    plan.surveyed = ["strata"] * (has_labels and model.graph is None) + ["y"] * model._has_classes()
    seen = {}
    if plan.surveyed:
        groups = scanner.groups(source, _count(plan, source, GROUP_VALUES))
        found = scanner.map(tasks.survey, plan, groups)
        seen = {key: [label for own in found for label in own[key]] for key in plan.surveyed}
    graph = model._graph_for(seen.get("strata"), len(names), source.n_rows.sum())
    schema = Schema(graph, len(names), names, plan.columns, len(plan.columns), plan.per_row)
    if "y" in seen:
        schema.classes = model._find_classes(np.array(seen["y"], dtype=object))
        size = model._parameter_size(len(names)) * len(schema.classes)
        model._check_memory(graph.n_vertices, graph.n_edges, size, source.n_rows.sum())
    return schema


def _count(plan: Plan, source: Source, values: int) -> int:
    return min(math.ceil(source.n_rows.sum() * len(plan.columns) / values), MOST_GROUPS)


def _groups(plan: Plan, source: Source, scanner: Scanner, values: int) -> Groups:
    if not plan.model._is_series:
        return scanner.groups(source, _count(plan, source, values))
    plan.n_groups = max(_count(plan, source, GROUP_VALUES), scanner.width)
    return scanner.shuffle(tasks.split_by_recording, plan, source, plan.n_groups)


def _with_ranges(plan: Plan, partials: Groups) -> Groups:
    return [[span, *own] for span, own in zip(plan.ranges, partials, strict=True)]


def _joined(parts: list[Moments]) -> Moments:
    counts, means = (np.concatenate([getattr(p, a) for p in parts]) for a in ("counts", "means"))
    return Moments(counts, means, np.sum([part.squares for part in parts], axis=0))
