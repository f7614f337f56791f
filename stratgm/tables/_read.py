"""Opening a table of any format, and selecting typed columns from it."""

import difflib
import os
import re
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from stratgm._folders import folder_keys
from stratgm.tables._archives import ZIP, members, read_bytes
from stratgm.tables._cells import (
    Cells,
    Column,
    Place,
    ReadOptions,
    Row,
    cell_text,
    fold,
    mask,
    quote,
)
from stratgm.tables._dates import compact_dates
from stratgm.tables._delimited import find_delimiter, read_delimited, split_rows
from stratgm.tables._encoding import decode
from stratgm.tables._layout import is_value
from stratgm.tables._numbers import NumberCells
from stratgm.tables._reshape import long_form, pivoted, stacked, transposed
from stratgm.tables._stored import Reader, from_arrow, read_folder, read_numpy, reader_of
from stratgm.tables._types import Role, convert
from stratgm.tables._workbook import read_workbook, workbook_rows

# Codes that look like numbers, and times with an offset.
_MORE_THAN_A_VALUE = r"^(0\d+|\+\d+|\d+[eE]\d+)$|:\d\d([.,]\d+)? ?[-+]\d\d(:?\d\d)?$"
_TOTAL = re.compile(r"(grand )?(totals?|totale|totaal|sum|summe|gesamt):?", re.IGNORECASE)


@dataclass(frozen=True)
class TypedTable:
    """The used columns of a file.

    Attributes
    ----------
    frame : pandas.DataFrame
        Integers, floats, Booleans, dates and text. Only columns that may have gaps have NaN.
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

    def locate(self, row: int) -> str:
        """Return the start of a message about a row of the frame."""
        line = self.lines[row]
        if isinstance(line, Place):
            return f"{line.source}, line {line.line}"
        return f"{self.source}, line {line}"


class TableFile:
    """A table whose header is known and whose cells have not been given types yet.

    Attributes
    ----------
    columns : list of str
        The names of the columns, without the indexes.
    indexes : list of str
        The columns that label the rows, and are used only if they are asked for. One without a
        name is "index", with underscores after it if the name is taken.
    recordings : tuple of str
        The indexes that tell files or trials apart.
    """

    def __init__(self, cells: Cells, options: ReadOptions) -> None:
        self._cells, self.options = cells, options
        self.source, self.n_rows, self.recordings = cells.source, len(cells.lines), cells.recordings
        self.columns = [column.name for column in cells.columns if not column.is_index]
        self.indexes = [column.name for column in cells.columns if column.is_index]
        self.notes, self.is_batch = tuple(cells.notes), cells.is_batch
        self.stored_names: dict[str, str] = {}  # of the columns in an Arrow table, if it was one
        self._by_name: dict[str, list[Column]] = {}
        for column in cells.columns:
            self._by_name.setdefault(column.name, []).append(column)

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
        measures: Collection[str] = (),
        times: Collection[str] = (),
        texts: Collection[str] = (),
        gaps: Collection[str] = (),
        drop_missing: bool = False,
    ) -> TypedTable:
        """Read the columns that are used.

        Parameters
        ----------
        columns : sequence of str, optional
            By default all but the indexes. Those that the other arguments give a type are
            added. The frame spells each name as the caller does.
        numeric : collection of str, or True
            Columns that must hold numbers. True means all but `dates` and `labels`.
        dates : collection of str
            Columns that must hold dates.
        labels : collection of str
            Columns that may mix numbers and words. In any other column, a minority of words
            among numbers or dates is an error.
        measures : collection of str
            Columns of any type, whose numbers may have a unit.
        times : collection of str
            Columns of any type, in which a month or a quarter is a date.
        texts : collection of str
            Labels whose text stays as it is, even where it looks like a number or a date.
        gaps : collection of str
            Columns whose missing values stay, as NaN.
        drop_missing : bool
            Drop and count the rows with a missing value in these columns, instead of refusing.
        """
        cells = replace(self._cells, notes=list(self._cells.notes))
        roles: dict[str, Role] = dict.fromkeys(times, "time")
        roles.update(dict.fromkeys(labels, "label"))
        roles.update(dict.fromkeys(measures, "measure"))
        roles.update(dict.fromkeys(texts, "text"))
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
                name: convert(cells, column, roles.get(name, default), self.options)
                for name, column in used.items()
            },
            index=pd.RangeIndex(len(cells.lines)),
        )
        whole = frame.drop(columns=list(gaps))
        dropped = whole.isna().to_numpy(dtype=bool).any(axis=1)
        if dropped.any():
            _check_missing(cells, [used[name] for name in whole], whole, drop_missing)
            frame = frame[~dropped].reset_index(drop=True)
        for name in gaps:
            if frame[name].dtype.kind in "iub" and frame[name].hasnans:
                frame[name] = frame[name].astype(float)
        nullable = pd.Int64Dtype | pd.UInt64Dtype | pd.BooleanDtype
        plain = {n: t.numpy_dtype for n, t in frame.dtypes.items() if isinstance(t, nullable)}
        lines, notes = cells.lines, tuple(cells.notes)
        return TypedTable(frame.astype(plain), lines[~dropped], lines[dropped], cells.source, notes)

    def copy_of(self, name: str) -> pd.Series:
        """Return a column to pass on, indexed by line, with a null for each empty cell.

        Its cells stay text where a type would lose something, as with 007, or is in doubt.
        """
        cells, column = replace(self._cells, notes=[]), self._find(name)
        options = replace(self.options, keep_na=True, missing_code=())
        if column.typed:
            values = convert(cells, column, "label", options)
            return values.astype(object).set_axis(cells.lines)
        text = pc.utf8_trim_whitespace(column.values)
        values = pc.if_else(pc.equal(text, ""), None, text).to_pandas()
        if not mask(pc.match_substring_regex(text, _MORE_THAN_A_VALUE)).any():
            with suppress(ValueError):
                values = convert(cells, column, "label", options)
        return values.astype(object).set_axis(cells.lines)

    def texts(self, name: str, count: int) -> list[str]:
        """Return a column's first cells as they are written."""
        column = self._by_name.get(name, [None])[0] or self._find(name)
        return [cell_text(value).strip() for value in column.values[:count].to_pylist()]

    def holds_dates(self, name: str) -> bool:
        """Whether a column has dates that are not also numbers, as 20240131 is."""
        first = next(filter(None, self.texts(name, 20)), "")
        return not re.fullmatch(r"[-+]?\d*[.,]?\d+", first) and bool(self.readings_as_dates(name))

    def _first_cells(self, name: str, count: int) -> list[str]:
        """Return the text of a column's first cells."""
        return [cell_text(value) for value in self._by_name[name][0].values[:count].to_pylist()]

    def readings_as_dates(self, name: str) -> list[pd.Series]:
        """Return each way to read a column as dates, indexed by line. Most columns have none."""
        cells, column = replace(self._cells, notes=[]), self._by_name[name][0]
        first = self._first_cells(name, 20)
        if not any(re.search(r"\d{4}|\d[-/.].*[-/.]\d", cell) for cell in first) or all(
            re.fullmatch(r"\s*[-+]?\d*[.,]\d+\s*", cell) for cell in first
        ):
            return []
        readings = []
        for order in dict.fromkeys([self.options.date_order, "dmy", "mdy"]):
            with suppress(ValueError):
                values = convert(cells, column, "time", replace(self.options, date_order=order))
                values = values.set_axis(cells.lines).dropna()
                if values.dtype.kind == "i" and name.lower() in ("year", "yr"):
                    values = (values * 100 + 1).rename(name)
                dates = values if values.dtype.kind == "M" else compact_dates(values)
                readings += [] if dates is None else [dates]
                if order == self.options.date_order:
                    break
        return readings

    def long_form(self, keys: Sequence[str]) -> list[str] | None:
        """Return the columns for --pivot, if there is a row for each of these keys and variable."""
        return long_form(self._cells, list(map(self._find, keys)))

    def has_word_first(self) -> bool:
        """Whether the first column gives each row a name of its own."""
        labels = [cell_text(value) for value in self._cells.columns[0].values[:1000].to_pylist()]
        return len(set(labels)) == len(labels) and all(
            re.search(r"[^\W\d]", label) and not is_value(label) for label in labels
        )

    def _find(self, name: str) -> Column:
        source, columns = self._cells.source, self._cells.columns
        found = self._by_name.get(name)
        found = found or [column for column in columns if fold(column.name) == fold(name)]
        if len(found) == 1:
            return found[0]
        if found:
            raise ValueError(f"{source} has {len(found)} columns named {name!r}; rename one")
        names = [column.name for column in columns]
        close = difflib.get_close_matches(name, names, n=1)
        listed = ", ".join(map(quote, names[:20])) + (", ..." if len(names) > 20 else "")
        hint = f"Did you mean {close[0]!r}?" if close else f"Its columns are {listed}"
        raise ValueError(f"{source} has no column {name!r}. {hint}")


def open_table(
    *paths: str | os.PathLike[str],
    check_width: Callable[[int], None] | None = None,
    **options: Any,
) -> TableFile:
    """Open a table, or several with the same columns. The options are fields of `ReadOptions`.

    `check_width` gets the number of columns of a text file before its rows are read.
    """
    settings = ReadOptions(**options)
    tables = [_open_one(os.fspath(path), settings, check_width) for path in paths]
    if len(tables) > 1:
        _add_folder_labels(tables, [os.fspath(path) for path in paths])
    file = TableFile(tables[0] if len(tables) == 1 else stacked(tables), settings)
    for entry in settings.missing_code:
        if name := entry.rpartition("=")[0]:
            file.resolve(name)
    return file


def open_batch(
    table: pa.Table,
    source: str,
    lines: np.ndarray,
    indexes: Collection[str],
    options: ReadOptions,
    is_batch: bool,
) -> TableFile:
    """Open rows of a table that is too large to load: one batch, or a sample that stands for it."""
    cells = from_arrow(table, source, options, [])
    stored = list(zip(cells.columns, table.column_names, strict=True))
    for column, name in stored:
        column.is_index = name in indexes
    cells.lines, cells.is_batch = lines, is_batch
    _name_columns(cells)
    file = TableFile(cells, options)
    file.stored_names = {column.name: name for column, name in stored}
    return file


def _add_folder_labels(tables: list[Cells], paths: list[str]) -> None:
    """Give several files an index for each ``name=value`` folder that they all have."""
    keys = [folder_keys(os.path.dirname(path)) for path in paths]
    taken = {column.name for table in tables for column in table.columns}
    for name in (name for name in keys[0] if name not in taken and all(name in k for k in keys)):
        for table, own in zip(tables, keys, strict=True):
            values = pa.repeat(pa.scalar(own[name] or "", pa.large_string()), len(table.lines))
            table.columns.append(Column(name, values, is_index=True, is_declared_text=True))


def _open_one(
    source: str, options: ReadOptions, check_width: Callable[[int], None] | None
) -> Cells:
    notes: list[str] = []
    if os.path.isdir(source):
        cells = read_folder(source, options, notes)
    else:
        data, reader, options = _load(source, options, notes)
        if reader is not None:
            cells = reader(data, source, options, notes)
        else:
            text = decode(data, source, options.encoding, notes)
            cells = read_delimited(text, source, options, notes, check_width)
    if not len(cells.lines) or not cells.columns:
        raise ValueError(f"{source} has a header but no rows")
    _name_columns(cells)
    if options.transpose and not cells.is_transposed:
        cells = transposed(cells)
        _name_columns(cells)
    _refuse_totals(cells)
    if options.pivot:
        *keys, names, values = map(TableFile(cells, options)._find, options.pivot)
        cells = pivoted(cells, keys, names, values)
    return cells


def _load(
    source: str, options: ReadOptions, notes: list[str]
) -> tuple[bytes, Reader | None, ReadOptions]:
    """Return a file's content, its reader unless it is text, and the options that are left."""
    data, is_chosen = read_bytes(source, options.sheet, notes)
    reader = reader_of(data, source)
    if data.startswith(ZIP):
        reader = read_numpy if any(n.endswith(".npy") for n in members(data)) else read_workbook
    return data, reader, replace(options, sheet=None) if is_chosen else options


def read_rows(path: str | os.PathLike[str], **options: Any) -> tuple[list[Row], Cells]:
    """Return the rows of a file that may be ragged, lack a header, or be split by spaces.

    The `Cells` have no columns yet. They carry the file's name, delimiter and notes.
    """
    source = os.fspath(path)
    cells = Cells(source, [], np.empty(0, dtype=np.int64), unit="row")
    data, reader, settings = _load(source, ReadOptions(**options), cells.notes)
    if reader is read_workbook:
        return workbook_rows(data, source, settings, cells.notes), cells
    if reader is not None:
        stored = reader(data, source, settings, cells.notes)
        for column in stored.columns:
            column.is_index = False  # one with a name may be an end of the edges
        _name_columns(stored)
        columns = [column for column in stored.columns if not column.is_index]
        texts = [map(cell_text, column.values.to_pylist()) for column in columns]
        rows = [Row(int(line), row) for line, *row in zip(stored.lines, *texts, strict=True)]
        return [Row(0, [column.name for column in columns]), *rows], cells
    text, delimiter = find_delimiter(decode(data, source, settings.encoding, cells.notes), settings)
    cells.unit, cells.delimiter = "line", delimiter or " "
    return list(split_rows(text, cells.delimiter, source, settings)), cells


def _name_columns(cells: Cells) -> None:
    """Name the unnamed columns, remove the empty ones among them, and mark the indexes."""
    taken = {column.name for column in cells.columns}
    kept: list[Column] = []
    for position, column in enumerate(cells.columns, 1):
        resaved_index = re.fullmatch(r"Unnamed: 0(\.\d+)*", column.name)
        if resaved_index or re.fullmatch(r"(Unnamed: \d+)?", column.name):
            if _is_empty(column):
                continue
            is_index = bool(resaved_index) or all(other.is_index for other in kept)
            column.name = "index" if is_index else f"column {position}"
            while column.name in taken:
                column.name += "_"
            taken.add(column.name)
            column.is_index = is_index
        kept.append(column)
    cells.columns = kept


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
    if cells.is_batch:  # it tells nothing of the other rows
        for row, position in np.argwhere(missing)[: not drop]:
            problem = "counts as missing. Fill it in, or pass --drop-missing"
            raise cells.error(columns[position], row, problem)
        return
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
