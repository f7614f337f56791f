"""Opening a table of any format, and selecting typed columns from it."""

import difflib
import gzip
import os
import re
import zlib
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from stratgm.tables._cells import Cells, Column, ReadOptions, Row, mask, quote, tidy
from stratgm.tables._delimited import find_delimiter, read_delimited, split_rows
from stratgm.tables._encoding import decode
from stratgm.tables._numbers import NumberCells
from stratgm.tables._parquet import read_parquet
from stratgm.tables._types import Role, convert
from stratgm.tables._workbook import cell_text, read_workbook, workbook_rows

_PARQUET, _ZIP, _GZIP, _OLD_OFFICE = b"PAR1\x15", b"PK\x03\x04", b"\x1f\x8b", b"\xd0\xcf\x11\xe0"
# Codes that look like numbers, and times with an offset.
_MORE_THAN_A_VALUE = r"^(0\d+|\+\d+|\d+[eE]\d+)$|:\d\d([.,]\d+)? ?[-+]\d\d(:?\d\d)?$"
_TOTAL = re.compile(r"(grand )?(totals?|totale|totaal|sum|summe|gesamt):?", re.IGNORECASE)


@dataclass(frozen=True)
class TypedTable:
    """The used columns of a file.

    Attributes
    ----------
    frame : pandas.DataFrame
        Integers, floats, Booleans, dates and text, with no missing value.
    lines : ndarray of shape (n_rows,)
        The line of the file, or the row of the sheet, on which each row starts.
    dropped_lines : ndarray of shape (n_dropped,)
        The same for the rows that were dropped for a missing value.
    source : str
        The file's name, for messages.
    notes : tuple of str
        What the reader decided that the user should be told.
    """

    frame: pd.DataFrame
    lines: np.ndarray
    dropped_lines: np.ndarray
    source: str
    notes: tuple[str, ...] = ()

    @property
    def n_dropped(self) -> int:
        """The number of rows dropped for a missing value."""
        return len(self.dropped_lines)


class TableFile:
    """A table whose header is known and whose cells have not been given types yet.

    Attributes
    ----------
    columns : list of str
        The names of the columns, without an unnamed index. That can be selected as "index", or
        with underscores after it if the name is taken.
    """

    def __init__(self, cells: Cells, options: ReadOptions) -> None:
        if not len(cells.lines):
            raise ValueError(f"{cells.source} has a header but no rows")
        self._cells, self._options = cells, options
        indexes = _name_columns(cells)
        self.columns = [column.name for column in cells.columns if column.name not in indexes]
        _refuse_totals(cells)

    def resolve(self, name: str) -> str:
        """Return the file's spelling of a name, which may differ in case and punctuation."""
        return self._find(name).name

    def select(
        self,
        columns: Sequence[str] | None = None,
        *,
        numeric: Collection[str] | bool = (),
        dates: Collection[str] = (),
        labels: Collection[str] = (),
        drop_missing: bool = False,
    ) -> TypedTable:
        """Read the columns that are used.

        Parameters
        ----------
        columns : sequence of str, optional
            By default all but an unnamed index. Those in `numeric`, `dates` and `labels` are
            added. The frame spells each name as the caller does.
        numeric : collection of str, or True
            Columns that must hold numbers. True means all but `dates` and `labels`.
        dates : collection of str
            Columns that must hold dates.
        labels : collection of str
            Columns that may mix numbers and words. In any other column, a minority of words
            among numbers or dates is an error.
        drop_missing : bool
            Drop and count the rows with a missing value in these columns, instead of refusing.
        """
        cells = replace(self._cells, notes=list(self._cells.notes))
        roles: dict[str, Role] = dict.fromkeys(labels, "label")
        if not isinstance(numeric, bool):
            roles.update(dict.fromkeys(numeric, "number"))
        roles.update(dict.fromkeys(dates, "date"))
        if columns is None:
            spelling = {self.resolve(name): name for name in roles}
            columns = [spelling.get(name, name) for name in self.columns]
        used = {name: self._find(name) for name in [*columns, *roles]}
        default: Role = "number" if numeric is True else "any"
        frame = pd.DataFrame(
            {
                name: convert(cells, column, roles.get(name, default), self._options)
                for name, column in used.items()
            },
            index=pd.RangeIndex(len(cells.lines)),
        )
        dropped = frame.isna().to_numpy(dtype=bool).any(axis=1)
        if dropped.any():
            _check_missing(cells, list(used.values()), frame, drop_missing)
            frame = frame[~dropped].reset_index(drop=True)
        nullable = pd.Int64Dtype | pd.UInt64Dtype | pd.BooleanDtype
        plain = {n: t.numpy_dtype for n, t in frame.dtypes.items() if isinstance(t, nullable)}
        lines, notes = cells.lines, tuple(cells.notes)
        return TypedTable(frame.astype(plain), lines[~dropped], lines[dropped], cells.source, notes)

    def copy_of(self, name: str) -> pd.Series:
        """Return a column to pass on, indexed by line, with a null for each empty cell.

        Its cells stay text where a type would lose something, as with 007, or is in doubt.
        """
        cells, column = replace(self._cells, notes=[]), self._find(name)
        options = replace(self._options, keep_na=True)
        if column.typed:
            values = convert(cells, column, "label", options)
            return values.astype(object).set_axis(cells.lines)
        text = pc.utf8_trim_whitespace(column.values)
        values = pc.if_else(pc.equal(text, ""), None, text).to_pandas()
        if not mask(pc.match_substring_regex(text, _MORE_THAN_A_VALUE)).any():
            with suppress(ValueError):
                values = convert(cells, column, "label", options)
        return values.astype(object).set_axis(cells.lines)

    def _find(self, name: str) -> Column:
        source, columns = self._cells.source, self._cells.columns
        found = [column for column in columns if column.name == name]
        found = found or [column for column in columns if _fold(column.name) == _fold(name)]
        if len(found) == 1:
            return found[0]
        if found:
            raise ValueError(f"{source} has {len(found)} columns named {name!r}; rename one")
        names = [column.name for column in columns]
        close = difflib.get_close_matches(name, names, n=1)
        listed = ", ".join(map(quote, names[:20])) + (", ..." if len(names) > 20 else "")
        hint = f"Did you mean {close[0]!r}?" if close else f"Its columns are {listed}"
        raise ValueError(f"{source} has no column {name!r}. {hint}")


def open_table(path: str | os.PathLike[str], **options: Any) -> TableFile:
    """Open a CSV, TSV, Parquet or xlsx file. The options are the fields of `ReadOptions`."""
    settings, source, data = ReadOptions(**options), os.fspath(path), _read_bytes(path)
    notes: list[str] = []
    if data.startswith(_PARQUET):
        cells = read_parquet(data, source, settings, notes)
    elif data.startswith(_ZIP):
        cells = read_workbook(data, source, settings, notes)
    else:
        text = decode(data, source, settings.encoding, notes)
        cells = read_delimited(text, source, settings, notes)
    return TableFile(cells, settings)


def read_rows(path: str | os.PathLike[str], **options: Any) -> tuple[list[Row], Cells]:
    """Return the rows of a file that may be ragged, lack a header, or be split by spaces.

    The `Cells` have no columns yet. They carry the file's name, delimiter and notes.
    """
    settings, source, data = ReadOptions(**options), os.fspath(path), _read_bytes(path)
    cells = Cells(source, [], np.empty(0, dtype=np.int64), unit="row")
    if data.startswith(_ZIP):
        return workbook_rows(data, source, settings, cells.notes), cells
    if data.startswith(_PARQUET):
        stored = read_parquet(data, source, settings, cells.notes)
        indexes = _name_columns(stored)
        columns = [column for column in stored.columns if column.name not in indexes]
        texts = [map(cell_text, column.values.to_pylist()) for column in columns]
        rows = [Row(int(line), row) for line, *row in zip(stored.lines, *texts, strict=True)]
        return [Row(0, [column.name for column in columns]), *rows], cells
    text, delimiter = find_delimiter(decode(data, source, settings.encoding, cells.notes), settings)
    cells.unit, cells.delimiter = "line", delimiter or " "
    return list(split_rows(text, cells.delimiter, source, settings)), cells


def _read_bytes(path: str | os.PathLike[str]) -> bytes:
    data = Path(path).read_bytes()
    if data.startswith(_GZIP):
        try:
            data = gzip.decompress(data)
        except (OSError, EOFError, zlib.error) as error:
            raise ValueError(f"{os.fspath(path)} is a damaged gzip file: {error}") from None
    if data.startswith(_OLD_OFFICE):
        raise ValueError(
            f"{os.fspath(path)} is an xls workbook or has a password. Save it as plain xlsx or CSV"
        )
    return data


def _fold(name: str) -> str:
    return re.sub(r"[\s_-]", "", tidy(name)).casefold()


def _name_columns(cells: Cells) -> list[str]:
    """Name the unnamed columns, remove the empty ones among them, and return the indexes."""
    taken = {column.name for column in cells.columns}
    kept: list[Column] = []
    indexes: list[str] = []
    for position, column in enumerate(cells.columns, 1):
        resaved_index = re.fullmatch(r"Unnamed: 0(\.\d+)*", column.name)
        if resaved_index or re.fullmatch(r"(Unnamed: \d+)?", column.name):
            if _is_empty(column):
                continue
            is_index = resaved_index or len(kept) == len(indexes)
            column.name = "index" if is_index else f"column {position}"
            while column.name in taken:
                column.name += "_"
            taken.add(column.name)
            if is_index:
                indexes.append(column.name)
        kept.append(column)
    cells.columns = kept
    return indexes


def _is_empty(column: Column) -> bool:
    if column.typed:
        return column.values.null_count == len(column.values)
    return pc.all(pc.equal(pc.utf8_trim_whitespace(column.values), "")).as_py()


def _refuse_totals(cells: Cells) -> None:
    """Refuse a last row that is called a total, when no other row has that label."""
    for column in cells.columns:
        if column.typed or not _TOTAL.fullmatch(column.values[-1].as_py().strip()):
            continue
        alone = pc.sum(pc.equal(column.values, column.values[-1])).as_py() == 1
        if alone and any(_ends_in_sum(cells, other) for other in cells.columns):
            line = cells.lines[-1]
            problem = f"starts a row of totals. Leave it out with --skip-lines {line}"
            raise cells.error(column, len(cells.lines) - 1, problem)


def _ends_in_sum(cells: Cells, column: Column) -> bool:
    if column.typed:
        return False
    try:
        numbers = NumberCells(column, pc.utf8_trim_whitespace(column.values)).parse(cells, None)
    except ValueError:
        return False  # it is reported if the column is used
    values = numbers.to_numpy(zero_copy_only=False)
    return bool(values[-1] != 0 and np.isclose(np.nansum(values[:-1]), values[-1], rtol=1e-3))


def _check_missing(cells: Cells, columns: list[Column], frame: pd.DataFrame, drop: bool) -> None:
    """Refuse missing values, unless they may be dropped and that leaves some rows."""
    missing = frame.isna().to_numpy(dtype=bool)
    for column, empty in zip(columns, missing.all(axis=0), strict=True):
        if empty:
            raise ValueError(
                f"{cells.source}, column {column.name!r}: every value is missing. "
                "Leave the column out"
            )
    count = int(missing.any(axis=1).sum())
    if count == len(missing):
        worst = columns[int(missing.sum(axis=0).argmax())]
        raise ValueError(
            f"{cells.source}: every row has a missing value, most often in column "
            f"{worst.name!r}. Leave that column out"
        )
    if not drop:
        row, position = np.argwhere(missing)[0]
        column = columns[position]
        is_word = frame.dtypes.iloc[position].kind == "O" and column.values[int(row)].as_py()
        raise cells.error(
            column,
            row,
            f"counts as missing. Fill it in, or pass --drop-missing to drop {count} of "
            f"{len(missing)} rows" + (" (--keep-na if it is a label)" if is_word else ""),
        )
