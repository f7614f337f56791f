"""What one worker does with its parts of a large table. Each function is a step of a `Scanner`."""

from __future__ import annotations

import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from stratgm._typing import Array
from stratgm.data._census import Census
from stratgm.data._inputs import Table
from stratgm.data._missing import lacks_value
from stratgm.data._reader import Reader, Schema
from stratgm.data._rows import Rows
from stratgm.data._scaling import Moments, Scaling
from stratgm.distributed._sources import batches
from stratgm.graphs._labels import factorize, lookup_key, split_columns, unique_labels
from stratgm.losses._vertex_rows import VertexRows


@dataclass
class ScanPlan:
    """What every worker is told. Each pass fills in more of it."""

    reader: Reader
    columns: list[str]  # those to read
    per_row: dict[str, Any]  # the arguments of `fit` that name columns
    recording_columns: list[str] = field(default_factory=list)
    n_groups: int = 1  # of recordings
    surveyed: list[str] = field(default_factory=list)  # arguments whose labels are to be listed
    schema: Schema = field(init=False)
    ranges: list[slice] = field(init=False)  # of the vertices, one per reducer
    scaling: Scaling = field(init=False)
    function: Callable[[Rows], Any] = field(init=False)  # for `apply`

    def batches(self, parts: tuple[Any, ...]) -> Iterator[tuple[str, Any]]:
        """For time series the parts hold whole recordings, which must be read together."""
        if not self.reader.is_series:
            yield from batches(parts, self.columns)
        elif tables := [table for _, table in batches(parts, self.columns)]:
            yield "X, with its rows renumbered by recording", _concatenated(tables)

    def table(self, batch: Any) -> Table:
        return self.reader.table(batch, self.per_row)

    def rows(self, parts: tuple[Any, ...]) -> Iterator[Rows]:
        for place, batch in self.batches(parts):
            with _reading(place):
                rows = self.reader.rows(self.table(batch), self.schema)
            yield rows


@contextmanager
def _reading(place: str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"in {place}: {error}") from None


def _concatenated(tables: list[Any]) -> Any:
    import pyarrow as pa

    return pa.concat_tables(tables, promote_options="permissive")


def split_by_recording(plan: ScanPlan, *parts: Any) -> list[Any]:
    """One table per group of recordings. A label has the same group in every process."""
    import pyarrow as pa

    pieces: list[list[Any]] = [[] for _ in range(plan.n_groups)]
    for place, table in batches(parts, plan.columns):
        group = np.zeros(len(table), np.int64)
        if plan.recording_columns:
            name = " and ".join(map(repr, plan.recording_columns))
            keys, known = table.select(plan.recording_columns), np.ones(len(table), bool)
            if plan.reader.missing == "drop":  # the first group counts the rows with no label
                keys = keys.filter(known := ~lacks_value(keys))
            with _reading(place):
                codes, labels = factorize(split_columns(keys, name), f"column {name}")
            groups = np.array([_stable_hash(label) % plan.n_groups for label in labels], int)
            group[known] = groups[codes]
        order = np.argsort(group, kind="stable")
        ends = np.cumsum(np.bincount(group, minlength=plan.n_groups))
        for own, index in zip(pieces, np.split(order, ends[:-1]), strict=True):
            if len(index):
                own.append(table.take(index))
    return [_concatenated(own) if own else pa.table({}) for own in pieces]


def _stable_hash(label: Any) -> int:
    """Python's own hash of a text differs between processes."""
    if isinstance(label, tuple):
        return zlib.crc32(repr([_stable_hash(part) for part in label]).encode())
    if isinstance(label, float | bool) and float(label).is_integer():
        label = int(label)
    return zlib.crc32(str(lookup_key(label)).encode())


def survey(plan: ScanPlan, *parts: Any) -> dict[str, Any]:
    """The distinct labels of the strata, and of the classes if the model has any."""
    seen: dict[str, dict[Any, None]] = {key: {} for key in plan.surveyed}
    for place, batch in batches(parts, plan.columns):
        with _reading(place):
            per_row = plan.table(batch).per_row
            for key, labels in seen.items():
                values = per_row[key]
                if key == "y" and "sample_weight" in per_row:  # a class needs a row that counts
                    values = values[per_row["sample_weight"] != 0]
                labels.update(dict.fromkeys(unique_labels(values, key) if len(values) else ()))
    return {key: list(labels) for key, labels in seen.items()}


def compact(rows: Rows) -> tuple[Array, Rows]:
    """The vertices that have rows, and the rows numbered among them, as a batch meets few."""
    vertices, among = np.unique(rows.vertex, return_inverse=True)
    return vertices, replace(rows, vertex=among)


def _within(vertices: Array, span: slice) -> Array:
    return vertices[slice(*np.searchsorted(vertices, [span.start, span.stop]))]


# The first pass. A partial result is a list of vertices with their moments.

PartialMoments = tuple[Array, Moments]


def merged(partials: Any, span: slice) -> Moments | None:
    total = None
    for vertices, part in partials:
        if total is None:
            shape = span.stop - span.start, len(part.squares)
            varies = None if part.varies is None else np.zeros(shape, bool)
            total = Moments(np.zeros(shape[0]), np.zeros(shape), 0 * part.squares, varies)
        at = vertices - span.start
        joined = total.at(at).merge(part)
        total.counts[at], total.means[at] = joined.counts, joined.means
        total.squares = joined.squares
        if total.varies is not None:
            total.varies[at] = True if joined.varies is None else joined.varies
    return total


def partial_moments(plan: ScanPlan, *parts: Any) -> list[Any]:
    """A partial result for each range, and then the reader's profiles and censuses."""
    profiles, censuses = [], []

    def partials() -> Iterator[PartialMoments]:
        for batch in plan.rows(parts):
            censuses.append(plan.reader.census(batch))
            if not len(batch):
                continue
            vertices, rows = compact(batch)
            if rows.weight is None or rows.weight.any():
                profiles.append(plan.reader.profile(rows))
            yield vertices, plan.reader.moments(rows, len(vertices))

    total = merged(partials(), slice(0, plan.schema.graph.n_vertices))
    if total is None:
        return [*(None for _ in plan.ranges), (profiles, censuses)]
    seen, results = np.flatnonzero(total.counts), []
    for span in plan.ranges:
        own, squares = _within(seen, span), total.squares * (span.start == 0)
        results.append((own, replace(total.at(own), squares=squares)))
    return [*results, (profiles, censuses)]


def all_profiles(shared: None, *pairs: tuple[list[Any], list[Census]]) -> tuple[list[Any], Census]:
    profiles = [profile for own, _ in pairs for profile in own]
    return profiles, sum((census for _, own in pairs for census in own), Census())


def reduce_moments(shared: None, span: slice, *partials: PartialMoments | None) -> Moments | None:
    return merged(filter(None, partials), span)


# The second pass. A partial result is a list of vertices with their statistics.

PartialSums = tuple[Array, dict[str, Any]]


def summed(partials: Any, span: slice) -> tuple[Array, dict[str, Any]]:
    """Which vertices of the span were seen, and the statistics of all of them."""
    size = span.stop - span.start
    seen = np.zeros(size, bool)
    total: dict[str, Any] = {}
    for vertices, statistics in partials:
        at = vertices - span.start
        seen[at] = True
        for key, value in statistics.items():
            if isinstance(value, VertexRows):
                total.setdefault(key, []).append((at[value.vertex()], value.arrays))
            else:
                if key not in total:
                    total[key] = np.zeros((size, *value.shape[1:]), value.dtype)
                total[key][at] += value
    for key, held in total.items():
        if isinstance(held, list):
            arrays = {name: np.concatenate([a[name] for _, a in held]) for name in held[0][1]}
            total[key] = VertexRows.of(np.concatenate([at for at, _ in held]), size, **arrays)
    return seen, total


def _take(value: Any, vertices: Array, span: slice) -> Any:
    if not isinstance(value, VertexRows):
        return value[vertices]
    rows = value[span]  # the other vertices of the span have no rows
    return VertexRows(np.r_[0, rows.offsets[vertices - span.start + 1]], rows.arrays)


def partial_statistics(plan: ScanPlan, *parts: Any) -> list[PartialSums]:
    scaled = (compact(plan.scaling.apply(rows)) for rows in plan.rows(parts) if len(rows))
    partials = ((own, plan.reader.statistics(rows, len(own))) for own, rows in scaled)
    seen, total = summed(partials, slice(0, plan.schema.graph.n_vertices))
    vertices = np.flatnonzero(seen)
    return [
        (own, {key: _take(value, own, span) for key, value in total.items()})
        for span in plan.ranges
        for own in [_within(vertices, span)]
    ]


def reduce_statistics(
    shared: None, span: slice, *partials: PartialSums
) -> tuple[dict[str, Array], VertexRows | None]:
    _, total = summed(partials, span)
    rows = total.pop("rows", None)
    return total | {"has_rows": np.array([rows is not None])}, rows


def apply(plan: ScanPlan, *parts: Any) -> list[Any]:
    results = []
    for place, batch in plan.batches(parts):
        with _reading(place):
            rows = plan.reader.read(batch, plan.per_row, plan.schema, "the model")
            if len(rows):
                results.append(plan.function(rows))
    return results
