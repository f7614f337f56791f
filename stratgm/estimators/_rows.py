"""Checked rows of data, each assigned to a vertex."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from stratgm._typing import Array
from stratgm.estimators._inputs import Table
from stratgm.graphs import Graph
from stratgm.graphs._labels import factorize, split_columns

BATCH_ENTRIES = 2**17
LONGEST_STEP = 1.5  # times the shortest, in an evenly spaced recording; months differ in length


@dataclass
class Rows:
    """The arrays have one entry per row. They may share memory with the caller's."""

    X: Array
    vertex: Array
    y: Array | None = None
    weight: Array | None = None
    # Time series only. The rows of a recording are adjacent and in time order.
    recording: Array | None = None  # an index into recording_names
    recording_names: list[Any] | None = None
    position: Array | None = None  # in the caller's table, if sorting by time moved the rows

    def __len__(self) -> int:
        return len(self.X)

    def take(self, index: Array | slice) -> Rows:
        names = ("X", "vertex", "y", "weight", "recording", "position")
        arrays = {name: getattr(self, name) for name in names}
        return replace(self, **{name: a[index] for name, a in arrays.items() if a is not None})

    def batches(self, n_vertices: int) -> list[Rows]:
        """Views few enough that merging their per-vertex results is cheap, yet of bounded size."""
        length = max(4 * n_vertices, BATCH_ENTRIES // max(1, self.X.shape[1]), 1)
        return [self.take(slice(start, start + length)) for start in range(0, len(self), length)]

    def counts(self, n_vertices: int) -> Array:
        return np.bincount(self.vertex, self.weight, n_vertices).astype(float)


def check_lengths(table: Table) -> None:
    for name, value in table.per_row.items():
        if not hasattr(value, "__len__"):
            value = table.per_row[name] = np.asarray(value)
        if getattr(value, "ndim", 1) == 0:
            raise ValueError(f"{name} must have one entry per row of X, not be {value!r}")
        if len(value) != len(table.X):
            raise ValueError(
                f"inconsistent numbers of samples: {name} has {len(value)} rows, "
                f"but X has {len(table.X)}"
            )


def assign_rows(table: Table, graph: Graph, is_series: bool) -> Rows:
    """Look up each row's vertex, and check its values."""
    per_row = table.per_row
    if "strata" in per_row:
        vertex = graph.indices(per_row["strata"])
    elif graph.n_vertices == 1:
        vertex = np.zeros(len(table.X), np.int64)
    else:
        raise ValueError(
            f"the graph has {graph.n_vertices} vertices, so each row needs a label: "
            "pass strata=, or name columns of X in by="
        )
    rows = Rows(table.X, vertex, per_row.get("y"), _weights(per_row.get("sample_weight")))
    if is_series:
        rows = _into_recordings(rows, graph, per_row.get("series"), per_row.get("time"))
    return rows


def check_finite(rows: Rows, names: list[Any] | None) -> None:
    finite = np.isfinite(rows.X)
    if finite.all():
        return
    row, column = divmod(int(finite.argmin()), finite.shape[1])
    kind = "NaN" if np.isnan(rows.X[row, column]) else "infinity"
    where = f"row {row if rows.position is None else rows.position[row]}, "
    where += f"column {column if names is None else names[column]!r}"
    if rows.recording is not None and rows.recording_names is not None:
        where += f" (recording {rows.recording_names[rows.recording[row]]!r})"
    others = finite.size - finite.sum() - 1
    more = f", and {others:,} more values that are not finite" if others else ""
    raise ValueError(f"X has {kind} at {where}{more}; fill in or remove such rows first")


def _weights(sample_weight: Any) -> Array | None:
    if sample_weight is None:
        return None
    weight = np.asarray(sample_weight, dtype=float)
    if weight.ndim != 1:
        raise ValueError(f"sample_weight must be 1-dimensional, not of shape {weight.shape}")
    if len(bad := np.flatnonzero(~(np.isfinite(weight) & (weight >= 0)))):
        raise ValueError(
            f"sample_weight must be finite and not negative, but row {bad[0]} has {weight[bad[0]]}"
        )
    return weight


def _into_recordings(rows: Rows, graph: Graph, series: Any, time: Any) -> Rows:
    """Each unbroken run of one label is a recording; with times, all rows of one label are."""
    labels: Any = graph.labels
    codes = rows.vertex
    if series is not None:
        codes, labels = factorize(split_columns(series, "series"), "series")
    if time is not None:
        order = _time_order(codes, labels, np.asarray(time))
        rows, codes = replace(rows.take(order), position=order), codes[order]
        if series is None and graph.n_vertices > 1:
            _refuse_spells(codes, labels, np.asarray(time)[order])
    is_first = np.r_[True, codes[1:] != codes[:-1]]
    names = [labels[code] for code in codes[is_first]]
    return replace(rows, recording=np.cumsum(is_first) - 1, recording_names=names)


def _refuse_spells(codes: Array, labels: Any, time: Array) -> None:
    """A gap in a stratum's times may be time spent in another stratum, which lags must not skip."""
    within = np.flatnonzero(codes[1:] == codes[:-1])
    if not len(within):
        return
    position = time
    if time.dtype == object:  # dates, periods, or times with a zone
        position = np.array([_elapsed(moment, time[0]) for moment in time])
    steps, owner = (position[within + 1] - position[within]).astype(float), codes[within]
    least = np.full(codes.max() + 1, np.inf)
    np.minimum.at(least, owner, steps)
    if len(gaps := within[steps > LONGEST_STEP * least[owner]]):
        raise ValueError(
            f"the rows of {labels[codes[gaps[0]]]!r} jump in time from {time[gaps[0]]} to "
            f"{time[gaps[0] + 1]}, so they may be separate recordings. Say which in series: "
            "a label per recording, a constant for one recording whose stratum changes, or the "
            "strata themselves if such gaps do not matter"
        )


def _time_order(codes: Array, labels: Any, time: Array) -> Array:
    ranks, moments = factorize([time], "time")
    if any(isinstance(moment, str) for moment in moments):
        raise ValueError(
            "time holds text, whose order is not known; convert it to dates or numbers"
        )
    ranks = np.argsort(sorted(range(len(moments)), key=moments.__getitem__))[ranks]
    order = np.lexsort((ranks, codes))
    if len(twice := np.flatnonzero((np.diff(codes[order]) == 0) & (np.diff(ranks[order]) == 0))):
        first, second = order[twice[0] : twice[0] + 2]
        raise ValueError(
            f"recording {labels[codes[first]]!r} has the time {time[first]} twice, in rows {first} "
            f"and {second}; give separate recordings separate labels in series"
        )
    return order


def _elapsed(moment: Any, origin: Any) -> float:
    if hasattr(moment, "ordinal"):  # a pandas period
        return float(moment.ordinal)
    span = moment - origin
    return span.total_seconds() if hasattr(span, "total_seconds") else float(span)
