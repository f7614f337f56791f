"""Which way time runs in a table that was given no ``--time``.

Many exports put the newest row first, which would reverse every arrow. Dates that the model does
not use, in an index or a column that is left out, show it.
"""

from collections.abc import Container, Iterable, Iterator

import numpy as np
import pandas as pd

from stratgm.cli._console import Console
from stratgm.data._dates import CLOCK_ROWS, direction, is_falling_clock
from stratgm.tables import TableFile, TypedTable

MOST_COLUMNS = 50  # of those that are not used, which are searched for dates
SHUFFLED = 0.1  # the share of steps against the others, above which they are no restarts or slips


def _unused(file: TableFile, table: TypedTable) -> list[str]:
    numbers = {name for name, kind in table.frame.dtypes.items() if kind.kind in "iuf"}
    return _besides(file, set(map(file.resolve, numbers)))


def _besides(file: TableFile, used: Container[str]) -> list[str]:
    return [name for name in (*file.indexes, *file.columns) if name not in used][:MOST_COLUMNS]


def unused_dates(file: TableFile, table: TypedTable) -> Iterator[tuple[str, pd.Series]]:
    """Each way to read a column that is no variable as the dates of the table's rows."""
    for name in _unused(file, table):
        for dates in file.readings_as_dates(name):
            yield name, dates.reindex(table.lines)


def oldest_first(
    file: TableFile, table: TypedTable, runs: np.ndarray, console: Console
) -> np.ndarray:
    """The order of the rows, with each of the numbered ``runs`` reversed if its dates fall."""
    rows = np.arange(len(runs))
    readings: dict[str, tuple[float, np.ndarray, np.ndarray]] = {}
    for name, dates in unused_dates(file, table):
        steps = np.nan_to_num(np.sign(dates.ffill().diff().dt.total_seconds().to_numpy()))
        steps[np.r_[True, np.diff(runs) != 0]] = 0
        if not steps.any():
            continue
        falls = np.bincount(runs, steps) < 0
        against = np.flatnonzero(steps == np.where(falls[runs], 1, -1))
        disorder = len(against) / int(np.count_nonzero(steps))
        if name not in readings or disorder < readings[name][0]:
            readings[name] = disorder, falls, against
    if not readings:
        for name in _unused(file, table):
            if is_falling_clock(file._first_cells(name, CLOCK_ROWS)):
                console.warn(
                    f"{table.source}: the times in {name!r} fall from row to row. If the newest "
                    "row comes first, reverse the rows; if not, pass --keep-order"
                )
        return rows
    name = min(readings, key=lambda name: readings[name][0])
    disorder, falls, against = readings[name]
    for other, (rival, its_falls, _) in readings.items():
        if rival == disorder == 0 and falls.any() != its_falls.any():
            raise ValueError(
                f"{table.source}: the dates in {name!r} and {other!r} run in opposite directions. "
                "Pass the one that orders the rows to --time"
            )
    if len(against):
        text = (
            f"{table.locate(against[0])}: the dates in {name!r} are not in order"
            + (f", here and in {len(against) - 1:,} more lines" if len(against) > 1 else "")
            + f". Pass --time {name} to sort the rows, --series if several recordings follow one "
            "another, or --keep-order"
        )
        if disorder > SHUFFLED:
            raise ValueError(text)
        console.warn(text)
    if not falls.any():
        return rows
    console.note(f"{table.source}: the newest date in {name!r} comes first, so rows are reversed")
    if not (falls | (np.bincount(runs) == 1)).all():
        return np.lexsort((np.where(falls[runs], -rows, rows), runs))
    return rows[::-1]


def _directions(dates: Iterable[tuple[str, pd.Series]]) -> dict[int, str]:
    return {direction(own.to_numpy("M8[us]")): name for name, own in dates if own.nunique() > 1}


def check_forward_as_stored(head: TableFile, variables: list[str]) -> None:
    """A table in batches cannot be turned round, so its first rows must run forward."""
    unused = _besides(head, variables)
    dates = ((name, own) for name in unused for own in head.readings_as_dates(name))
    if (names := _directions(dates)) and 1 not in names:
        raise ValueError(
            f"{head.source}: under --stream, --split forward holds out the last rows, but the "
            f"dates in {names[min(names)]!r} do not rise. Sort the rows, or pass --no-stream"
        )


def forward_order(file: TableFile, table: TypedTable, console: Console) -> np.ndarray:
    """The order of independent rows, for folds that hold out the later ones."""
    rows, names = np.arange(len(table.frame)), _directions(unused_dates(file, table))
    if not names or 1 in names:
        return rows
    if -1 in names:
        console.note(
            f"{table.source}: the newest date in {names[-1]!r} comes first, so rows are reversed"
        )
        return rows[::-1]
    console.warn(
        f"{table.source}: the dates in {names[0]!r} are not in order, so --split forward may fit "
        "to rows that are later than those held out. Sort the rows"
    )
    return rows
