"""Excel workbooks."""

import io
import zlib
from typing import Any
from zipfile import BadZipFile

from stratgm._checks import filtered
from stratgm.tables._cells import Cells, ReadOptions, Row, cell_text
from stratgm.tables._extent import columns_of, cut_table
from stratgm.tables._layout import SAMPLE_ROWS, filled

# SyntaxError is the base of the XML parsers' errors.
_DAMAGE = (BadZipFile, zlib.error, SyntaxError, LookupError, OSError, TypeError, ValueError)


def read_workbook(data: bytes, source: str, options: ReadOptions, notes: list[str]) -> Cells:
    """Return the cells of the worksheet that holds the table."""
    rows = workbook_rows(data, source, options, notes)
    head, body = cut_table(rows, source, "row", options, notes)
    return Cells(source, *columns_of(head, body), unit="row", notes=notes)


def workbook_rows(data: bytes, source: str, options: ReadOptions, notes: list[str]) -> list[Row]:
    """Return the rows of the chosen worksheet that are neither blank nor skipped."""
    import openpyxl  # slow to import, and most tables are text

    try:
        with filtered("ignore", UserWarning):  # about styles and extensions
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            names = [sheet.title for sheet in book.worksheets]
            wanted = _wanted_sheets(book.worksheets, options.sheet)
            sheets = {sheet.title: _rows(sheet) for sheet in wanted}
    except _DAMAGE as error:
        raise ValueError(f"{source} is damaged, or is not an xlsx workbook: {error}") from None
    if not sheets:
        raise ValueError(f"{source} has no sheet {options.sheet!r}; --sheet can be one of {names}")
    tables = [name for name, rows in sheets.items() if _is_table(rows)]
    tables = tables or [name for name, rows in sheets.items() if rows] or list(sheets)[:1]
    if len(tables) > 1:
        raise ValueError(f"{source} has tables on the sheets {tables}; choose one with --sheet")
    if len(names) > 1 and options.sheet is None:
        notes.append(f"{source}: read the sheet {tables[0]!r}; --sheet chooses another")
    skipped = set(options.skip_lines)
    return [row for row in sheets[tables[0]] if row.line not in skipped]


def _wanted_sheets(sheets: list[Any], choice: str | int | None) -> list[Any]:
    if choice is None:
        return [sheet for sheet in sheets if sheet.sheet_state == "visible"] or sheets
    by_name = [sheet for sheet in sheets if sheet.title == choice]
    return by_name or [sheet for n, sheet in enumerate(sheets, 1) if str(n) == str(choice)]


def _is_table(rows: list[Row]) -> bool:
    return sum(len(filled(row)) > 1 for row in rows[:SAMPLE_ROWS]) > 1


def _rows(sheet: Any) -> list[Row]:
    sheet.reset_dimensions()  # some writers declare too small a range, which would cut rows off
    rows = []
    for line, values in enumerate(sheet.iter_rows(values_only=True), 1):
        cells = [cell_text(value) for value in values]
        while cells and not cells[-1].strip():
            cells.pop()
        if cells:
            rows.append(Row(line, cells))
    return rows
