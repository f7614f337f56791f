"""Writing a table so that a spreadsheet shows its labels and runs none of them."""

import codecs
import datetime
import math
import os
import re
import shutil
import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from stratgm._atomic import atomic_path

_SUFFIXES = (".csv", ".tsv", ".parquet", ".xlsx")
_FORMULA = re.compile(r"(?![-+]?\d+(\.\d+)?\Z)\s*'*[=+\-@]")
_INFINITE = (math.inf, -math.inf)
_SHEET_ROWS, _SHEET_COLUMNS, _CELL_LENGTH = 1_048_576, 16_384, 32_767


def check_table_suffix(path: str | os.PathLike[str]) -> str:
    """Return the suffix that chooses the format, so that a bad one can be refused early."""
    suffix = Path(path).suffix.lower()
    if suffix not in _SUFFIXES:
        raise ValueError(f"{os.fspath(path)}: a table's name must end in {', '.join(_SUFFIXES)}")
    return suffix


def write_table(frame: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """Write a frame without its index, atomically, in the format that the suffix names.

    CSV and TSV have no types, so there a label that a spreadsheet would run as a formula gets a
    leading apostrophe, which the reader removes. Tuples are written as text.
    """
    write_tables([frame], path)


def write_tables(frames: Iterable[pd.DataFrame], path: str | os.PathLike[str]) -> None:
    """`write_table` for the batches of one table, of which only a sheet needs all in memory."""
    suffix, batches = check_table_suffix(path), map(_storable, frames)
    with atomic_path(path) as temporary:
        if suffix == ".parquet":
            _write_parquet(batches, temporary)
        elif suffix == ".xlsx":
            _write_workbook(pd.concat(batches), temporary, os.fspath(path))
        else:
            _write_text(batches, temporary, "\t" if suffix == ".tsv" else ",")


def _storable(frame: pd.DataFrame) -> pd.DataFrame:
    frame = frame.rename(columns=str)
    for position, dtype in enumerate(frame.dtypes):
        if dtype.kind == "O":
            frame.isetitem(position, _uniform(frame.iloc[:, position]))
    return frame


def _uniform(column: pd.Series) -> pd.Series:
    """Return a column of objects with one type: text, if they have none in common."""
    column = column.astype(object)
    if pd.api.types.infer_dtype(column) in ("mixed", "mixed-integer"):
        return column.map(str, na_action="ignore")
    return column.infer_objects()


def _escape(value: Any) -> Any:
    return "'" + value if isinstance(value, str) and _FORMULA.match(value) else value


def _write_text(frames: Iterable[pd.DataFrame], path: Path, delimiter: str) -> None:
    is_ascii = True
    with tempfile.TemporaryFile(dir=path.parent) as body:
        for number, batch in enumerate(frames):
            frame = batch.rename(columns=_escape)
            for position, dtype in enumerate(frame.dtypes):
                if dtype.kind == "O":
                    frame.isetitem(position, frame.iloc[:, position].map(_escape))
            text = frame.to_csv(sep=delimiter, index=False, header=not number)
            is_ascii = is_ascii and text.isascii()
            body.write(text.encode())
        body.seek(0)
        with path.open("wb") as file:
            # Without a byte-order mark Excel reads UTF-8 as the local code page.
            file.write(b"" if is_ascii else codecs.BOM_UTF8)
            shutil.copyfileobj(body, file)


def _write_parquet(frames: Iterable[pd.DataFrame], path: Path) -> None:
    """The batches wait on the disk, since a column's type is known only after the last."""
    from pyarrow import parquet

    with tempfile.TemporaryDirectory(dir=path.parent) as folder:
        parts = []
        for number, frame in enumerate(frames):
            parts.append(Path(folder, str(number)))
            frame.to_parquet(parts[-1], index=False)
        if len(parts) == 1:
            shutil.copyfile(parts[0], path)
            return
        schemas = list(map(parquet.read_schema, parts))
        schema = pa.schema(map(_common_field, zip(*schemas, strict=True)))
        with parquet.ParquetWriter(path, schema) as writer:
            for part in parts:
                writer.write_table(parquet.ParquetFile(part).read().cast(schema))


def _common_field(fields: tuple[pa.Field, ...]) -> pa.Field:
    try:
        return pa.unify_schemas([pa.schema([f]) for f in fields], promote_options="permissive")[0]
    except pa.ArrowException:
        return fields[0].with_type(pa.large_string())


def _write_workbook(frame: pd.DataFrame, path: Path, name: str) -> None:
    from openpyxl import Workbook
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE, Cell

    if len(frame) >= _SHEET_ROWS or frame.shape[1] > _SHEET_COLUMNS:
        raise ValueError(f"{name}: {frame.shape} is too large for a sheet; use .csv or .parquet")
    for text in [*frame.columns, *frame.loc[:, [t.kind == "O" for t in frame.dtypes]].values.flat]:
        if isinstance(text, str) and (
            len(text) > _CELL_LENGTH or ILLEGAL_CHARACTERS_RE.search(text)
        ):
            raise ValueError(f"{name}: a sheet cannot hold {text[:40]!r}; use .csv or .parquet")
    book = Workbook(write_only=True)
    sheet = book.create_sheet()

    def cell(value: Any) -> Any:
        if pd.isna(value):
            return None
        if isinstance(value, datetime.datetime) and value.tzinfo is not None:
            value = value.isoformat()  # a sheet has no time zones
        elif isinstance(value, pd.Interval | pd.Period | complex) or value in _INFINITE:
            value = str(value)
        elif isinstance(value, int) and abs(value) >= 10**15:
            value = str(value)  # a sheet keeps 15 digits
        if not isinstance(value, str):
            return value
        text = Cell(sheet, row=1, column=1, value=value)
        text.data_type = "s"
        if _FORMULA.match(value):
            text.quotePrefix = True  # stays text when the cell is edited
        return text

    sheet.append([cell(column) for column in frame.columns])
    for row in frame.itertuples(index=False, name=None):
        sheet.append([cell(value) for value in row])
    book.save(path)
