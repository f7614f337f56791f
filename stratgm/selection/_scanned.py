"""Parquet files and Ray Datasets as folds.

Where the log-likelihood is quadratic in a row, workers reduce every fold's training and held-out
rows in the two passes that a plain fit takes, and the search never reads the table again. Any other
model needs each row for each candidate, so the table is loaded, once.
"""

from __future__ import annotations

import copy
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from stratgm._typing import Array
from stratgm.data._batch_tasks import ScanPlan
from stratgm.data._census import Census
from stratgm.data._reader import Reader, Schema
from stratgm.data._scaling import Moments, Scaling
from stratgm.data._streaming import Scanned
from stratgm.data._summary import Summary, summarize
from stratgm.distributed._sources import open_source
from stratgm.estimators._base import StratifiedEstimator
from stratgm.estimators._contract import Internals
from stratgm.selection import _fold_tasks as tasks
from stratgm.selection._data import Folding, Recordings, TrainingData, checked_arguments
from stratgm.selection._fitting import Fold
from stratgm.selection._fold_tasks import MEASURED, WHOLE, FirstSums, FoldPlan
from stratgm.selection._splits import LEAST_ROWS, cannot_split

MANY_RECORDINGS = 8  # per vertex and fold, from which on they are held out whole


class ScannedData(TrainingData):
    """A table that is read in batches. It stays open for as long as ``stack``."""

    def __init__(
        self, estimator: Any, X: Any, y: Any, per_row: dict[str, Any], stack: ExitStack
    ) -> None:
        self._adopt(estimator)
        self.per_row, self._stack = checked_arguments(self.estimator, y, per_row), stack
        source = open_source(X)
        self.X = X if source.dataset is None else source.dataset  # whose pipeline has now run
        self._first = stack.enter_context(self.internals.scan(self.X, self.per_row))
        self.schema, self.n_rows = self._first.schema, round(source.n_rows.sum())

    def scanned(self, model: StratifiedEstimator) -> Scanned:
        """The open table, as this candidate reads it."""
        internals, first = Internals(model), self._first
        reader = replace(internals.reader, by=first.reader.by)
        is_same = reader.has_classes == first.reader.has_classes
        if model.graph is not self.estimator.graph or not is_same:
            return self._stack.enter_context(internals.scan(self.X, self.per_row))
        scanned, plan = copy.copy(first), copy.copy(first.plan)
        scanned.plan, scanned.reader, plan.reader = plan, reader, reader
        return scanned

    def summarize(self, model: StratifiedEstimator) -> Summary:
        return summarize(self.scanned(model), model.n_jobs)

    def check(self, model: StratifiedEstimator) -> None:
        if self.recordings.lengths[0] <= Internals(model).lead_in:
            _recordings(self.scanned(model))  # the reader says what it makes of that

    @cached_property
    def recordings(self) -> Recordings:
        return _recordings(self._first)


def _recordings(scanned: Scanned) -> Recordings:
    """From the rows as they were grouped by recording, so the source is not read for it."""
    found = scanned.scanner.map(tasks.recording_lengths, scanned.plan, scanned.groups)
    tallies, counts, dropped = zip(*found, strict=True)
    lengths, numbers = np.hstack(tallies)
    order = np.argsort(lengths)
    return Recordings(lengths[order], numbers[order], np.sum(counts, axis=0), sum(dropped))


@dataclass
class ScannedFolding(Folding):
    """With no folds and no validation set, one fold has all rows."""

    data: ScannedData
    n_folds: int = 0
    is_forward: bool = False
    seed: int = 0
    _all_rows: Summary = field(init=False)  # beside the latest folds

    @property
    def has_folds(self) -> bool:
        return self.n_folds > 0

    def whole(self, options: dict[str, Any]) -> Summary:
        folds = self.folds(options)
        return self._all_rows if self.has_folds else folds[0].summary

    def for_last_fit(self, options: dict[str, Any]) -> Summary:
        if self.key(options) in self._cache:
            return self._all_rows
        return super().for_last_fit(options)

    def _summarize(self, model: StratifiedEstimator) -> list[Fold]:
        scanned, internals = self.data.scanned(model), Internals(model)
        plan = self._plan(scanned.plan, internals)
        first = _run(scanned, tasks.first_pass, tasks.add_first, plan)
        if self.has_folds and not self.is_forward and _mend(plan, first, internals):
            first = _run(scanned, tasks.first_pass, tasks.add_first, plan)

        summaries = {WHOLE: summarize(_FirstPass(scanned, first.pop(WHOLE)), model.n_jobs)}
        self.data.n_rows = summaries[WHOLE].census.n_rows
        for view, sums in first.items():
            if sums.moments is not None and sums.n_held_out:
                summaries[view] = _scaled_fold(scanned, sums, model.n_jobs)
        if len(summaries) == 1 and self.validation is None:
            raise cannot_split(self.data.n_rows, self.lead_in)
        del first
        plan.views, plan.scalings = list(summaries), {v: s.scaling for v, s in summaries.items()}

        folds = []
        for view, sums in _run(scanned, tasks.second_pass, tasks.add_second, plan).items():
            summary = replace(summaries[view], statistics=sums.statistics)
            if view == WHOLE:
                self._all_rows = summary
                continue
            rows = sums.stand_ins(plan, summary.scaling)
            folds.append(Fold(summary, rows, constant=sums.constant - plan.form.constant(rows)))
        if self.validation is not None:
            return [Fold(self._all_rows, internals.read(*self.validation, scanned.schema))]
        return folds

    def _plan(self, scan: ScanPlan, internals: Internals) -> FoldPlan:
        form, views = internals.polynomial, list(range(self.n_folds))
        assert form is not None
        views = [WHOLE, *(views if self.is_held_out else [MEASURED])]
        plan = FoldPlan(scan, form, self.lead_in, views, self.n_folds, self.is_forward, self.seed)
        if internals.is_series and self.has_folds:
            counts = self.data.recordings.counts
            plan.short = counts.sum() / np.count_nonzero(counts) / self.n_folds / MANY_RECORDINGS
        return plan


def _run(scanned: Scanned, each: Any, total: Any, plan: FoldPlan) -> dict[int, Any]:
    """One pass, with one reducer for each view."""
    partials = scanned.scanner.scatter(each, plan, scanned.groups, len(plan.views))
    return dict(zip(plan.views, scanned.scanner.map(total, None, partials), strict=True))


def _mend(plan: FoldPlan, first: dict[int, FirstSums], internals: Internals) -> bool:
    """Hand back the held-out rows that a fit cannot do without, as `_splits.mended` does."""
    ties = internals.ties(plan.scan.schema.graph)

    def by_group(view: int) -> Array:
        cells = first[view].cells.reshape(len(ties), -1)
        return np.column_stack([np.bincount(ties, column) for column in cells.T])

    whole = by_group(WHOLE)
    for fold in range(plan.n_folds):
        left = by_group(fold)
        needed = (left.sum(axis=1, keepdims=True) < LEAST_ROWS) | (left == 0)
        if (needed & (left < whole)).any():
            plan.handed_back[fold] = needed[ties].ravel()
    return bool(plan.handed_back)


def _scaled_fold(scanned: Scanned, sums: FirstSums, n_jobs: int | None) -> Summary:
    try:
        return summarize(_FirstPass(scanned, sums), n_jobs)
    except ValueError as error:
        raise ValueError(
            f"among the training rows of a fold, {error}. Or change cv, or use a criterion such "
            "as 'bic'"
        ) from None


class _FirstPass:
    """The `Parts` of a view whose second pass waits until all views have their scaling."""

    def __init__(self, scanned: Scanned, sums: FirstSums) -> None:
        self.reader: Reader = scanned.reader
        self.schema: Schema = scanned.schema
        self.sums = sums

    def moments(self) -> tuple[Moments, list[Any], Census]:
        shape = len(self.schema.graph), self.schema.n_variables
        blank = Moments(np.zeros(shape[0]), np.zeros(shape), np.zeros(shape[1]))
        return self.sums.moments or blank, self.sums.profiles, self.sums.census

    def statistics(self, scaling: Scaling, counts: Array) -> dict[str, Any]:
        return {"counts": counts}
