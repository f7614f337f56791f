"""What one worker does with its parts of a large table, for all folds at once.

These are the two passes of a plain fit. Each batch is read once in each, and cut into every fold's
training and held-out rows. The cut must not depend on which worker meets a batch, or when, so it
follows from the batch's own contents.
"""

from __future__ import annotations

import zlib
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any

import numpy as np

from stratgm._typing import Array
from stratgm.data._batch_tasks import ScanPlan
from stratgm.data._census import Census
from stratgm.data._lags import chunks, lagged
from stratgm.data._recordings import predicted_rows, recording_starts
from stratgm.data._rows import Rows
from stratgm.data._scaling import Moments, Scaling
from stratgm.estimators._contract import Polynomial
from stratgm.selection import _splits
from stratgm.selection._condensed import Spread

WHOLE, MEASURED = -1, -2  # the views of all rows: for the last fit, and for a criterion


@dataclass
class FoldPlan:
    """What every worker is told. A view is a fold's number, `WHOLE` or `MEASURED`."""

    scan: ScanPlan
    form: Polynomial
    lead_in: int  # the most that any candidate has
    views: list[int]
    n_folds: int = 0
    is_forward: bool = False
    seed: int = 0
    short: float = 0.0  # a recording of no more rows is held out whole
    handed_back: dict[int, Array] = field(default_factory=dict)  # by fold, the cells it must fit
    scalings: dict[int, Scaling] = field(default_factory=dict)

    @property
    def n_classes(self) -> int:
        classes = self.scan.schema.classes
        return 1 if classes is None else len(classes)

    @property
    def n_cells(self) -> int:
        return len(self.scan.schema.graph) * self.n_classes

    def cells(self, rows: Rows) -> Array:
        """A number for each pair of a vertex and a class."""
        if self.n_classes == 1:
            return rows.vertex
        return np.asarray(rows.vertex * self.n_classes + np.maximum(rows.y, 0))  # type: ignore[arg-type]

    def cut(self, parts: tuple[Any, ...]) -> Iterator[tuple[int, Rows, Rows | None]]:
        """For each batch and view: the rows to fit, and those to measure on."""
        own = self.scan.reader.lead_in
        for rows in self.scan.rows(parts):
            stage = self._stages(rows) if self.n_folds and len(rows) else np.zeros(0, np.int64)
            for view in self.views:
                if view == WHOLE:
                    yield view, rows, None
                elif view == MEASURED and len(rows):
                    yield view, _splits.without_first(rows, self.lead_in - own, own), rows
                elif len(rows):
                    held = stage == view + self.is_forward
                    if view in self.handed_back:
                        held &= ~self.handed_back[view][self.cells(rows)]
                    masks = stage <= view if self.is_forward else ~held, held
                    train, test = (
                        _splits.subset(rows, np.flatnonzero(mask), self.lead_in) for mask in masks
                    )
                    yield view, train, test

    def _stages(self, rows: Rows) -> Array:
        count = self.n_folds + self.is_forward
        if rows.recording is None:
            content = zlib.crc32(rows.X[:64].tobytes(), zlib.crc32(rows.vertex.tobytes()))
            rng = np.random.default_rng([self.seed, content])
            classes = None if self.n_classes == 1 else rows.y
            return (_splits.dealt(rows, count, classes, rng) + rng.integers(count)) % count
        timeline, names = _timelines(rows)
        stage = _splits.stretches(rows, timeline, count, self.lead_in, spread=False)
        if self.is_forward:
            return stage
        stage[(np.bincount(timeline) <= self.short)[timeline]] = 0
        # A recording that does not reach every fold starts at one that its name chooses.
        turn = np.array([zlib.crc32(name.encode()) for name in names])
        turn[timeline[stage == count - 1]] = 0
        return np.asarray((stage + turn[timeline]) % count)


def _timelines(rows: Rows) -> tuple[Array, list[str]]:
    """A number per row, shared by the pieces into which gaps cut one recording, and their names."""
    assert rows.recording is not None
    assert rows.recording_names is not None
    names, codes = np.unique([str(name) for name in rows.recording_names], return_inverse=True)
    used, timeline = np.unique(codes[rows.recording], return_inverse=True)
    return timeline, names[used].tolist()


def recording_lengths(plan: ScanPlan, *parts: Any) -> tuple[Array, Array, int]:
    """How many recordings have each length, the rows of each vertex, and the rows dropped."""
    lengths, counts, n_dropped = [np.zeros(0, np.int64)], np.zeros(len(plan.schema.graph)), 0
    for rows in plan.rows(parts):
        lengths.append(np.diff(recording_starts(rows)))
        counts, n_dropped = counts + rows.counts(len(counts)), n_dropped + rows.n_dropped
    return np.array(np.unique(np.concatenate(lengths), return_counts=True)), counts, n_dropped


@dataclass
class FirstSums:
    """What the first pass finds of one view."""

    cells: Array  # the rows to fit, by cell
    n_held_out: float = 0.0
    moments: Moments | None = None
    profiles: list[Any] = field(default_factory=list)
    census: Census = field(default_factory=Census)

    def add(self, other: FirstSums) -> FirstSums:
        known = [moments for moments in (self.moments, other.moments) if moments is not None]
        return FirstSums(
            self.cells + other.cells,
            self.n_held_out + other.n_held_out,
            reduce(Moments.merge, known) if known else None,
            self.profiles + other.profiles,
            self.census + other.census,
        )


def first_pass(plan: FoldPlan, *parts: Any) -> list[FirstSums]:
    reader, n_vertices = plan.scan.reader, len(plan.scan.schema.graph)
    totals = {view: FirstSums(np.zeros(plan.n_cells)) for view in plan.views}
    for view, train, test in plan.cut(parts):
        cells = np.bincount(plan.cells(train), minlength=plan.n_cells)
        found = FirstSums(cells, 0.0 if test is None else _weight(test))
        found.census = reader.census(train)
        if _weight(train):
            found.moments, found.profiles = (
                reader.moments(train, n_vertices),
                [reader.profile(train)],
            )
        totals[view] = totals[view].add(found)
    return list(totals.values())


def _weight(rows: Rows) -> float:
    return float(len(rows) if rows.weight is None else rows.weight.sum())


@dataclass
class SecondSums:
    """What the second pass finds of one view."""

    statistics: dict[str, Array] = field(default_factory=dict)
    held_out: Spread | None = None
    constant: float = 0.0  # the part of the held-out log-likelihood that is no polynomial

    def add(self, other: SecondSums) -> SecondSums:
        for key, value in other.statistics.items():
            self.statistics[key] = self.statistics.get(key, 0) + value
        if other.held_out is not None:
            self._spread(len(other.held_out.counts), *_shape(other.held_out)).add(other.held_out)
        self.constant += other.constant
        return self

    def add_training(self, plan: FoldPlan, scaled: Rows) -> None:
        vertices, among = np.unique(scaled.vertex, return_inverse=True)
        found = plan.scan.reader.statistics(replace(scaled, vertex=among), len(vertices))
        for key, value in found.items():
            if key not in self.statistics:
                shape = len(plan.scan.schema.graph), *value.shape[1:]
                self.statistics[key] = np.zeros(shape, value.dtype)
            self.statistics[key][vertices] += value

    def add_held_out(self, plan: FoldPlan, rows: Rows, scaling: Scaling) -> None:
        degree = plan.form.degree
        self.constant += plan.form.constant(rows)
        if rows.recording is None:
            has_target = rows.y is not None and plan.n_classes == 1
            values = np.column_stack([rows.X, rows.y]) if has_target else rows.X  # type: ignore[list-item]
            spread = self._spread(plan.n_cells, values.shape[1], degree)
            spread.add_rows(values, plan.cells(rows), rows.weight)
            return
        # Centred first, since a row's past may lie at other vertices, with other means.
        centred, width = rows.X - scaling.means[rows.vertex], (plan.lead_in + 1) * rows.X.shape[1]
        for index in chunks(predicted_rows(rows, plan.lead_in), width):
            windows = lagged(centred, index, plan.lead_in)
            self._spread(plan.n_cells, width, degree).add_rows(windows, rows.vertex[index], None)

    def _spread(self, n_cells: int, width: int, degree: int) -> Spread:
        if self.held_out is None:
            self.held_out = Spread.empty(n_cells, width, degree)
        return self.held_out

    def stand_ins(self, plan: FoldPlan, scaling: Scaling) -> Rows:
        """Rows that every fit scores as it would the held-out ones, but for the constant."""
        assert self.held_out is not None
        values, cell, weight = self.held_out.as_rows()
        n, (vertex, code) = plan.scan.schema.n_variables, np.divmod(cell, plan.n_classes)
        if not plan.scan.reader.is_series:
            targets = values[:, n:] if values.shape[1] > n else None
            return Rows(
                values[:, :n].copy(), vertex, code if plan.n_classes > 1 else targets, weight
            )
        owner = np.repeat(np.arange(len(values)), plan.lead_in + 1)  # each window is a recording
        X = values.reshape(len(values), -1, n)[:, ::-1].reshape(-1, n)
        return Rows(X + scaling.means[vertex[owner]], vertex[owner], None, weight[owner], owner)


def _shape(spread: Spread) -> tuple[int, int]:
    return spread.means.shape[1], 2 if spread.scatter.size else 1


def second_pass(plan: FoldPlan, *parts: Any) -> list[SecondSums]:
    totals = {view: SecondSums() for view in plan.views}
    for view, train, test in plan.cut(parts):
        if len(train):
            totals[view].add_training(plan, plan.scalings[view].apply(train))
        if test is not None and len(test):
            totals[view].add_held_out(plan, test, plan.scalings[view])
    return list(totals.values())


def add_first(shared: None, *partials: FirstSums) -> FirstSums:
    return reduce(FirstSums.add, partials)


def add_second(shared: None, *partials: SecondSums) -> SecondSums:
    return reduce(SecondSums.add, partials, SecondSums())  # what Ray hands over is read-only
