"""Checked rows of data, each assigned to a vertex.

Labels are looked up here, once, and all later code works with the vertices' positions.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from stratgm._typing import Array
from stratgm.data._inputs import Table
from stratgm.data._steps import Spacing
from stratgm.graphs import Graph

BATCH_ENTRIES = 2**17
OR_DROP = ", or set missing='drop' to leave them out"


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
    origin: Array | None = None  # a number for each recording as it was before gaps cut it
    spacing: Spacing | None = None  # of the times; only on all rows as they were read
    position: Array | None = None  # in the caller's table, if rows were moved or dropped
    n_dropped: int = 0  # the rows of that table that were left out for a missing value

    def __len__(self) -> int:
        return len(self.X)

    def take(self, index: Array | slice) -> Rows:
        names = ("X", "vertex", "y", "weight", "recording", "origin", "position")
        arrays = {name: getattr(self, name) for name in names}
        taken: dict[str, Any] = {name: a[index] for name, a in arrays.items() if a is not None}
        return replace(self, spacing=None, **taken)

    def numbered(self) -> Rows:
        """These rows with their ``position`` set, so that any part of them knows where it was."""
        return replace(self, position=np.arange(len(self))) if self.position is None else self

    def batches(self, n_vertices: int) -> list[Rows]:
        """Views few enough that merging their per-vertex results is cheap, yet of bounded size."""
        length = max(4 * n_vertices, BATCH_ENTRIES // max(1, self.X.shape[1]), 1)
        return [self.take(slice(start, start + length)) for start in range(0, len(self), length)]

    def as_given(self, values: Array) -> Array:
        """Values by row, in the order of the caller's table and with NaN for its dropped rows."""
        if self.position is None:
            return values
        shape = len(self) + self.n_dropped, *values.shape[1:]
        if not self.n_dropped:
            given = np.empty(shape, values.dtype)
        elif values.dtype.kind in "iufc":
            given = np.full(shape, np.nan, np.result_type(values, float))
        else:
            given = np.full(shape, np.nan, object)
        given[self.position] = values
        return given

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


def assign_rows(table: Table, graph: Graph) -> Rows:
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
    y, weight = per_row.get("y"), _weights(per_row.get("sample_weight"), table.position)
    return Rows(table.X, vertex, y, weight, position=table.position, n_dropped=table.n_dropped)


def check_finite(
    rows: Rows, names: list[Any] | None, *, allow_nan: bool = False, options: str = ""
) -> None:
    """``options`` ends the message about a NaN with the model's other ways to treat one."""
    finite = ~np.isinf(rows.X) if allow_nan else np.isfinite(rows.X)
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
    remedy = "fill in or remove such rows first" + (options if kind == "NaN" else "")
    raise ValueError(f"X has {kind} at {where}{more}; {remedy}")


def _weights(sample_weight: Any, position: Array | None) -> Array | None:
    if sample_weight is None:
        return None
    weight = np.asarray(sample_weight, dtype=float)
    if weight.ndim != 1:
        raise ValueError(f"sample_weight must be 1-dimensional, not of shape {weight.shape}")
    if len(bad := np.flatnonzero(~(np.isfinite(weight) & (weight >= 0)))):
        row = bad[0] if position is None else position[bad[0]]
        raise ValueError(
            f"sample_weight must be finite and not negative, but row {row} has {weight[bad[0]]}"
        )
    return weight
