"""From a file and the roles of its columns to what an estimator takes.

`select` reads the columns, and `arrange` puts the rows in the estimator's order. Each row keeps its
line of the file, so that a message or a prediction can point to it. All commands share both steps,
so a model reads a new table as it read the first.
"""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from stratgm.cli._console import Console, plural
from stratgm.cli._derived import as_returns, with_indicators, with_items
from stratgm.cli._direction import forward_order
from stratgm.cli._graph._expression import GraphExpression, Recipe
from stratgm.cli._models import Kind
from stratgm.cli._recordings import (
    Recordings,
    cut_at_gaps,
    find_recordings,
    has_one_clock,
    note_long_step,
    without_short_pieces,
)
from stratgm.cli._roles import Roles
from stratgm.cli._suspects import check_codes, twins_in
from stratgm.tables import TableFile, TypedTable

ONE_STEP = 1  # the ``max_gap`` of an estimator that gets the times of `ArrangedRows`


@dataclass
class ArrangedRows:
    """The rows that are used, in the order in which the estimator gets them."""

    table: TypedTable
    frame: pd.DataFrame
    lines: np.ndarray
    strata: pd.DataFrame | None
    recordings: Recordings | None
    arguments: dict[str, Any]  # the estimator's arguments with one entry per row

    def counts(self) -> dict[str, Any]:
        """How many rows were used, and how many were not."""
        stranded = len(self.table.frame) - len(self.frame)
        counts = {"rows": len(self.frame), "dropped_rows": self.table.n_dropped + stranded}
        return {"file": self.table.source, **counts}


@dataclass
class Counts:
    """`ArrangedRows.counts` over the batches of a table."""

    file: str
    rows: int = 0
    dropped_rows: int = 0

    def add(self, data: ArrangedRows) -> bool:
        """Returns whether the batch has any rows left."""
        self.rows += len(data.frame)
        self.dropped_rows += data.counts()["dropped_rows"]
        return len(data.frame) > 0

    def check(self) -> None:
        if not self.rows:
            raise ValueError(f"{self.file}: every row has a missing value")


@dataclass(frozen=True)
class ColumnTypes:
    """The arguments of `TableFile.select` for the columns that have a role."""

    numeric: list[str]
    labels: list[str]
    measures: list[str]
    times: list[str]
    dates: list[str]
    texts: list[str]
    gaps: list[str]
    drop_missing: bool

    @classmethod
    def of(
        cls,
        roles: Roles,
        labelling: GraphExpression | Recipe | None,
        kind: Kind,
        estimator: BaseEstimator,
        drop_missing: bool,
        words: bool = False,
    ) -> "ColumnTypes":
        """With ``words``, any variable may hold them."""
        labels = [*roles.series, *(labelling.labels if labelling else ())]
        labels += [roles.subject] if roles.subject and roles.subject not in labels else []
        numeric = [*roles.features, *([roles.weight] if roles.weight else [])]
        (labels if kind.has_classes else numeric).extend(roles.targets)
        measures: list[str] = []
        for name in roles.columns:
            is_label = kind.has_label_variables(estimator) or name in roles.indicators
            is_free = words or kind.has_items
            (labels if is_label else measures if is_free else numeric).append(name)
        # Words stay words, also where those of one table or batch all look like numbers.
        texts = [*getattr(labelling, "texts", ()), *(n for n in roles.indicators if n in labels)]
        if any(isinstance(label, str) for label in getattr(estimator, "classes_", ())):
            texts += roles.targets if kind.has_classes else roles.columns
        takes_gaps = kind.takes_gaps(estimator) and not (kind.is_forecaster and drop_missing)
        return cls(
            numeric,
            labels,
            measures,
            [roles.time] if roles.time else [],
            labelling.dates if labelling else [],
            texts,
            roles.columns if takes_gaps else [],
            drop_missing or getattr(estimator, "missing", "error") == "drop",
        )

    @property
    def columns(self) -> list[str]:
        return [*self.numeric, *self.labels, *self.measures, *self.times, *self.dates]

    def without(self, variables: list[str]) -> "ColumnTypes":
        numeric = [name for name in self.numeric if name not in variables]
        return replace(self, numeric=numeric, gaps=[])

    def select(self, file: TableFile) -> TypedTable:
        return file.select(file.recordings, **vars(self))


def select(
    file: TableFile,
    roles: Roles,
    labelling: GraphExpression | Recipe | None,
    kind: Kind,
    estimator: BaseEstimator,
    drop_missing: bool,
    console: Console,
    words: bool = False,
) -> TypedTable:
    """Read the columns that have a role, and say what is odd about them."""
    types = ColumnTypes.of(roles, labelling, kind, estimator, drop_missing, words)
    table = types.select(file)
    console.note(*table.notes)
    if table.n_dropped and not file.is_batch:
        first = ", ".join(map(str, table.dropped_lines[:5]))
        if table.n_dropped > 5:
            first += ", ..."
        console.note(
            f"{table.source}: dropped {table.n_dropped:,} of "
            f"{table.n_dropped + len(table.frame):,} rows for a missing value "
            f"({plural('line', table.n_dropped)} {first})"
        )
    if kind.has_items:
        table = with_items(table, types.measures)
    if "none" not in map(str.lower, file.options.missing_code):
        check_codes(table, [*types.numeric, *types.measures], console)
    for text in twins_in(table, [*types.labels, *types.measures]):
        console.warn(text)
    return table


def with_way_out(
    error: ValueError, variables: list[str], kind: Kind, are_named: bool
) -> ValueError:
    """The reader's advice to leave a column out, with the flags that do it in a fit.

    Variables that ``--columns`` has named cannot be excluded.
    """
    text, flags = str(error), "with --exclude"
    if "is not a number" in text:
        others = ["--by"]
        if kind.is_series:
            others.append("--series")
        if kind.is_timed:
            others.append("--time")
        flags += f" (or give it to {' or '.join(others)})"
    if any(f"column {name!r}" in text for name in variables):
        if kind.models_gaps:
            text = re.sub(
                r"Fill it in, or (pass --drop)", r"Fill it in, pass --missing model, or \1", text
            )
        if not are_named:
            text = re.sub(r"([Ll]eave (the column|that column|it) out)", rf"\1 {flags}", text)
    return ValueError(text)


def arrange(
    file: TableFile,
    table: TypedTable,
    strata: pd.DataFrame | None,
    roles: Roles,
    kind: Kind,
    lead_in: int,
    console: Console,
    is_forward: bool = False,
) -> ArrangedRows:
    """``lead_in`` is the number of rows that a recording must exceed.

    ``is_forward`` says that a search takes even independent rows to be in time order.
    """
    table = with_indicators(table, roles)
    if roles.returns and roles.variables:
        table, kept = as_returns(
            table, roles, *_prices(file, table, strata, roles, kind, console), console
        )
        strata = None if strata is None else strata.iloc[kept].reset_index(drop=True)
    recordings, order = None, np.arange(len(table.frame))
    if kind.is_series:
        recordings = find_recordings(file, table, roles, strata, console)
        recordings = cut_at_gaps(recordings, file, table, roles, console)
        recordings = without_short_pieces(recordings, table, roles, lead_in)
        if stranded := len(order) - len(recordings.order):
            console.note(
                f"{table.source}: dropped {stranded:,} more {plural('row', stranded)}, in "
                f"stretches between {'missing values' if roles.max_gap is None else 'gaps'} that "
                "are too short for the lags"
            )
        order = recordings.order
    elif kind.is_forecaster:
        order = _one_history(file, table, roles, console)
    elif is_forward:
        order = forward_order(file, table, console)
    frame = table.frame.iloc[order].reset_index(drop=True)
    strata = None if strata is None else strata.iloc[order].reset_index(drop=True)
    labels = strata.iloc[:, 0] if strata is not None and strata.shape[1] == 1 else strata

    if kind.is_forecaster:
        if roles.time and frame[roles.time].dtype.kind == "M":
            frame.index = pd.DatetimeIndex(frame[roles.time].array)
        arguments = {"features": frame[roles.features] if roles.features else labels}
    else:
        arguments = {"strata": labels}
    if recordings is not None:
        # The pieces of a recording share its level, so they are told apart by a step of 2.
        arguments["series"] = recordings.recording
        arguments["time"] = np.arange(len(order)) + recordings.piece
    if roles.subject:
        arguments["subject"] = frame[roles.subject].to_numpy()
    if roles.weight:
        arguments["sample_weight"] = frame[roles.weight].to_numpy()
    if roles.targets:
        several = len(roles.targets) > 1
        arguments["y"] = frame[roles.targets if several else roles.targets[0]].to_numpy()
    return ArrangedRows(table, frame, table.lines[order], strata, recordings, arguments)


def _prices(
    file: TableFile,
    table: TypedTable,
    strata: pd.DataFrame | None,
    roles: Roles,
    kind: Kind,
    console: Console,
) -> tuple[np.ndarray, np.ndarray]:
    """The order of the rows, and the number of the run of prices that each then belongs to."""
    if kind.is_forecaster:
        return _one_history(file, table, roles, console), np.zeros(len(table.frame), int)
    if not roles.series and has_one_clock(file, table, roles):
        strata = None  # they are regimes, and prices go on from one to the next
    recordings = find_recordings(file, table, roles, strata, console)
    if roles.max_gap is not None:  # a return across a gap is that of a longer time
        recordings = cut_at_gaps(recordings, file, table, roles, console)
    return recordings.order, recordings.piece


def _one_history(file: TableFile, table: TypedTable, roles: Roles, console: Console) -> np.ndarray:
    try:
        # A line with no values at all is a holiday, which breaks nothing.
        partial = np.setdiff1d(table.dropped_lines, _holidays(file, table, roles))
        whole = replace(table, dropped_lines=partial), replace(roles, one_series=True)
        order, _, _, piece = found = find_recordings(file, *whole, None, console)
        note_long_step(found, table, roles, console)
    except ValueError as error:
        raise ValueError(re.sub(r", or tell the recordings.*", "", str(error))) from None
    if piece[-1]:
        before, after = table.lines[order[piece.searchsorted(1) - 1 :][:2]]
        raise ValueError(
            f"{table.source}: a row between lines {before} and {after} has a missing value, and a "
            "forecaster follows one unbroken history. Fill it in, or leave its line out with "
            "--skip-lines if nothing happened then"
        )
    return order


def _holidays(file: TableFile, table: TypedTable, roles: Roles) -> np.ndarray:
    if not table.n_dropped:
        return table.dropped_lines
    every = file.select(roles.variables, numeric=True, gaps=roles.variables)
    return every.lines[every.frame.isna().all(axis=1).to_numpy()]
