"""The rows, without their levels, divided into the units that are each estimated alone.

A unit is a vertex, or one subject at one vertex. Subjects with too few rows for a regression are
bundled, and the bundles are then the independent replicates.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from stratgm._checks import listing
from stratgm._memory import require_memory
from stratgm._typing import Array
from stratgm.data._inputs import holds_matrices
from stratgm.data._lags import chunks, lagged
from stratgm.data._reader import Schema
from stratgm.data._recordings import cut, predicted_rows
from stratgm.data._rows import Rows
from stratgm.data._scaling import Moments as ColumnMoments
from stratgm.discovery._regression import Moments
from stratgm.estimators._contract import Internals
from stratgm.graphs._labels import factorize, split_columns
from stratgm.kernels._groups import groups

ENOUGH_ROWS = 40  # for a subject to be estimated alone
LEAST_BUNDLES = 12  # at a vertex


@dataclass(frozen=True)
class Units:
    rows: Rows
    unit: Array  # (N,)
    level: Array  # (N,): rows with one number had one mean removed
    vertex: Array  # (U,)
    subject: Array | None  # (U,); None if the units are the vertices
    scale: Array  # (n,): what the columns were divided by

    @classmethod
    def of(cls, rows: Rows, schema: Schema, subject: Array | None, is_binary: bool) -> Units:
        """``subject`` has a number for each row."""
        n_vertices = len(schema.graph)
        if subject is None:
            level = unit = rows.vertex
            vertex, owner = np.arange(n_vertices), None
        else:
            level = _numbered(rows.vertex, subject)
            bundle = _bundles(rows, subject, level)
            unit = _numbered(rows.vertex, bundle)
            first = np.unique(unit, return_index=True)[1]
            vertex, owner = rows.vertex[first], _numbered(bundle[first])
        if is_binary:
            return cls(rows, unit, level, vertex, owner, np.ones(schema.n_variables))
        moments = ColumnMoments.of(replace(rows, vertex=level), int(level.max()) + 1)
        if len(flat := np.flatnonzero(moments.is_flat(moments.means))):
            within = "subject" if subject is not None else "stratum"
            raise ValueError(
                f"column {listing((schema.variables[j] for j in flat), len(flat))} of X is "
                f"constant within every {within}, so it can have no links; remove it"
            )
        scale = np.sqrt(moments.mean_square(moments.means))
        X = (rows.X - moments.means[level]) / scale
        return cls(replace(rows, X=X), unit, level, vertex, owner, scale)

    def __len__(self) -> int:
        return len(self.vertex)

    def regrouped(self, unit: Array, n_units: int) -> Units:
        """The same rows in other units, which count as vertices."""
        return replace(self, unit=unit, vertex=np.arange(n_units), subject=None)

    def take(self, index: Array) -> Units:
        rows = self.rows.take(index)
        rows = rows if rows.recording is None else cut(rows, np.diff(index) > 1)
        return replace(self, rows=rows, unit=self.unit[index], level=self.level[index])

    def counts(self) -> Array:
        return np.bincount(self.unit, self.rows.weight, len(self)).astype(float)

    def with_past(self, depth: int) -> Iterator[tuple[int, Array]]:
        """Each unit that has any, and its rows that have ``depth`` rows before them."""
        index = predicted_rows(self.rows, depth) if depth else np.arange(len(self.rows))
        for u, own in groups(self.unit[index]) if len(index) else ():
            yield u, index[own]

    def moments(self, depth: int) -> Moments:
        X, width = self.rows.X, (depth + 1) * self.rows.X.shape[1]
        require_memory(
            24 * len(self) * width**2,  # with the copies that regressions make
            f"testing the links of {X.shape[1]:,} variables in {len(self):,} strata or subjects",
            "Use fewer variables or lags",
        )
        products, dof = np.zeros((len(self), width, width)), np.zeros(len(self))
        for u, index in self.with_past(depth):
            sums, count = np.zeros(width), 0.0
            for part in chunks(index, width):
                h = lagged(X, part, depth)
                weight = np.ones(len(h)) if self.rows.weight is None else self.rows.weight[part]
                sums, count = sums + weight @ h, count + weight.sum()
                h *= np.sqrt(weight)[:, None]
                products[u] += h.T @ h
            products[u] -= np.outer(sums, sums / (count or 1.0))
            dof[u] = max(count - len(np.unique(self.level[index])), 0.0)
        return Moments(products, dof)


def read(
    internals: Internals, X: Any, per_row: dict[str, Any], subject: Any
) -> tuple[Rows, Schema, Array | None]:
    """The rows as the estimator reads them, and the number of each one's subject."""
    if subject is None:
        return *internals.read_training(X, per_row), None
    has_trials = isinstance(X, Mapping) and any(map(holds_matrices, X.values()))
    per_row = per_row | {"subject": _by_row(X, subject) if has_trials else subject}
    if internals.is_series and per_row["series"] is None and not has_trials:
        per_row["series"] = subject
    table = internals.reader.table(X, per_row)
    codes = factorize(split_columns(table.per_row["subject"], "subject"), "subject")[0]
    given = np.zeros(len(codes) + table.n_dropped, np.int64)
    given[slice(None) if table.position is None else table.position] = codes
    del table
    rows, schema = internals.read_training(X, per_row)
    codes = _numbered(given if rows.position is None else given[rows.position])
    if rows.recording is not None:
        rows = cut(rows, np.diff(codes) != 0)
    return rows, schema, codes


def check_subjects(rows: Rows, subject: Array) -> None:
    cell = _numbered(rows.vertex, subject)
    if cell.max() + 1 == len(np.unique(rows.vertex)):
        raise ValueError(
            "no stratum has more than one subject, so the variation between subjects is unknown. "
            "Leave subject out to describe these very subjects, or put classes of them in strata"
        )
    if np.bincount(cell, rows.weight).max() < 2:
        raise ValueError(
            "each subject has one row in a stratum, and nothing is left of it once the subject's "
            "level is removed; leave subject out, since the rows are the replicates"
        )


def _by_row(X: Mapping[Any, Any], subject: Any) -> Any:
    """For a dict of lists of recordings, whose subjects may be given one per recording."""
    lengths = {
        label: [len(part) for part in (value if holds_matrices(value) else [value])]
        for label, value in X.items()
    }

    def spread(labels: Any, counts: list[int]) -> Any:
        is_short = hasattr(labels, "__len__") and len(labels) == len(counts)
        return np.repeat(np.asarray(labels), counts, axis=0) if is_short else labels

    if isinstance(subject, Mapping):
        return {label: spread(own, lengths.get(label, [])) for label, own in subject.items()}
    every = [count for counts in lengths.values() for count in counts]
    return subject if isinstance(subject, str) else spread(subject, every)


def _numbered(first: Array, second: Array | None = None) -> Array:
    """0, 1, ... for the distinct values, or pairs of them."""
    key = first if second is None else first * (int(second.max()) + 1) + second
    return np.unique(key, return_inverse=True)[1]


def _bundles(rows: Rows, subject: Array, cell: Array) -> Array:
    """Each row's bundle of subjects. A subject is in one bundle, at whatever vertex."""
    first = np.unique(cell, return_index=True)[1]
    per_vertex = np.bincount(rows.vertex[first])
    wanted = np.ceil(ENOUGH_ROWS / max(np.median(np.bincount(cell, rows.weight)) - 1, 0.5))
    size = int(min(wanted, np.median(per_vertex[per_vertex > 0]) // LEAST_BUNDLES))
    if size < 2:
        return subject
    home = rows.vertex[np.unique(subject, return_index=True)[1]]
    bundle = np.empty(len(home), np.int64)
    for k, members in groups(home):
        count = max(len(members) // size, min(len(members), LEAST_BUNDLES))
        bundle[members] = k * len(home) + np.arange(len(members)) % count
    return _numbered(bundle)[subject]
