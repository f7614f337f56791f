"""Where a table starts and ends among the rows of a text file or a sheet.

Exports put more than one table in a file, more than one row in a header, and prose at the end. All
three show as words where the columns otherwise hold figures. What is left out is always noted.
"""

import re
from collections.abc import Sequence
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from stratgm.tables._cells import MISSING, PLACEHOLDERS, Column, ReadOptions, Row, quote, tidy
from stratgm.tables._layout import SAMPLE_ROWS, filled, find_header, is_value, to_columns

# A number with any decoration, or a date. The units 1/s and 10^3 are not.
FIGURE = r"(?i)^[\s(<>~$€£¥₹+−-]*([.,]?\d|inf\s*$)"
_FIGURE, _UNIT_WITH_DIGIT = re.compile(FIGURE), re.compile(r"\s*\(?(1/[^\W\d]|10\^)")
_REMARK = re.compile(r"(?i)\s*([#*©†]|(sources?|notes?|copyright|disclaimer)\b|.*: )")
_ABSENT = {"", *MISSING, *PLACEHOLDERS}
MOST_HEADER_ROWS = 5


class Head(NamedTuple):
    names: Row  # on the last line of the header
    n_indexes: int = 0  # the first columns, which pandas wrote as a named index

    def mark(self, columns: list[Column]) -> list[Column]:
        for column in columns[: self.n_indexes]:
            column.is_index = True
        return columns


def _is_figure(cell: str) -> bool:
    return bool(_FIGURE.match(cell)) and not _UNIT_WITH_DIGIT.match(cell)


def figures(row: Row) -> set[int]:
    """Return the positions of the cells that hold a number or a date."""
    return {position for position, cell in enumerate(row.cells) if _is_figure(cell)}


def _has_figures(row: Row) -> bool:
    return any(map(_is_figure, row.cells))


def _words(row: Row) -> set[int]:
    cells = enumerate(row.cells)
    return {p for p, cell in cells if cell.strip().lower() not in _ABSENT and not _is_figure(cell)}


def _is_title(row: Row) -> bool:
    return len(filled(row)) == 1 and not any(map(is_value, row.cells))


def split_tables(rows: Sequence[Row]) -> list[Sequence[Row]]:
    """Return the rows of each table, with the titles above it."""
    starts, header, body = [0], None, 0
    for position, row in enumerate(rows):
        if position < body or _has_figures(row):
            continue
        ahead = range(position + 1, min(position + 1 + MOST_HEADER_ROWS, len(rows)))
        first = next((n for n in ahead if _has_figures(rows[n]) and not _is_title(rows[n])), None)
        if first is None or not (figures(rows[first]) - {0} or {0}) <= _words(row):
            continue
        if header is not None:
            start = position
            while start > body and len(filled(row)) > 1 and _is_title(rows[start - 1]):
                start -= 1
            is_repeated = list(map(tidy, row.cells)) == list(map(tidy, header.cells))
            if not (is_repeated or start < position or row.line > rows[position - 1].line + 1):
                continue
            # A few settings with their values are a preamble, not a table.
            if is_repeated or start - body >= (3 if len(filled(header)) > 2 else 12):
                starts.append(start)
        header, body = row, first
    return [rows[start:end] for start, end in zip(starts, [*starts[1:], len(rows)], strict=True)]


def choose_table(rows: Sequence[Row], source: str, unit: str, options: ReadOptions) -> list[Row]:
    """Return the rows of the only table, or of the one that was asked for."""
    below = [row for row in rows if row.line >= (options.header_line or 0)]
    tables, number = split_tables(below or rows), options.table_number
    if number is None and len(tables) > 1:
        places = [
            f"{n} ({unit}s {table[0].line} to {table[-1].line}"
            + (
                f", {quote(tidy(''.join(table[0].cells)))})"
                if n > 1 and _is_title(table[0])
                else ")"
            )
            for n, table in enumerate(tables[:10], 1)
        ]
        first = tables[1][0]
        is_repeated = not _is_title(first) and any(first.cells == row.cells for row in tables[0])
        raise ValueError(
            f"{source}, {unit} {first.line}: a second table starts here. Choose one with "
            f"--table-number {' or '.join(places)}"
            + (
                f". If it continues the first, pass --skip-lines {first.line}"
                if is_repeated
                else ""
            )
        )
    if (number or 1) > len(tables):
        raise ValueError(f"{source}: --table-number is {number}, but it has {len(tables)} table(s)")
    return list(tables[(number or 1) - 1])


def find_head(
    rows: Sequence[Row], source: str, unit: str, options: ReadOptions, notes: list[str]
) -> Head:
    """Return the columns' names, from a header that may have several levels or a row of units."""
    header = find_header(rows, source, unit, options.header_line, notes)
    below = [row for row in rows[:SAMPLE_ROWS] if row.line > header.line]
    first = next((n for n, row in enumerate(below[:MOST_HEADER_ROWS]) if _has_figures(row)), 0)
    extra: list[Row] = []
    for row in below[:first] if header.line else ():
        if not _describes(row, below[first:]):
            break
        extra.append(row)
    levels, names = [header, *extra], list(header.cells)
    if _has_twins(names):
        above = [row for row in rows[:SAMPLE_ROWS] if row.line == header.line - 1]
        if above and not extra and len(filled(above[0])) > 1:
            # A merged cell is written once, above the first of its columns.
            spread = accumulate(above[0].cells, _carried)
            levels.insert(0, Row(above[0].line, [*spread, *[""] * len(names)]))
            last = max(filled(above[0]))
            levels[0].cells[last:] = [above[0].cells[last]] * len(names)
        parts = [[tidy(cell) for cell in row.cells] + [""] * len(names) for row in levels]
        names = ["_".join(filter(None, (p[j] for p in parts))) for j in range(len(names))]
        if len(levels) > 1:
            notes.append(
                f"{source}: {unit}s {levels[0].line} to {levels[-1].line} are one header, so a "
                f"column is named like {names[-1]!r}"
            )
    elif extra:
        shown = [tidy(cell) for cell in extra[0].cells if cell.strip()]
        notes.append(
            f"{source}, {unit} {extra[0].line}: {quote(shown)} is taken as units or more of the "
            "header, and left out"
        )
    if extra and len(extra) == first - 1:  # pandas names its index on a line of its own
        row, count = below[first - 1], len(filled(below[first - 1]))
        if count < len(names) and filled(row) == _words(row) == set(range(count)):
            return Head(Row(row.line, row.cells[:count] + names[count:]), count)
    return Head(Row(levels[-1].line, names))


def _carried(last: str, cell: str) -> str:
    return cell.strip() or last


def _has_twins(names: list[str]) -> bool:
    given = [tidy(name) for name in names if name.strip()]
    return len(set(given)) < len(given)


def _describes(row: Row, body: Sequence[Row]) -> bool:
    """Whether a row without figures says what the columns are, and is not a row of them."""
    over_figures, over_text = 0, False
    for position in _words(row):
        cells = [other.cells[position] for other in body[:50] if position < len(other.cells)]
        present = [cell for cell in cells if cell.strip().lower() not in _ABSENT]
        if row.cells[position] in cells:
            return False
        if 2 * sum(map(_is_figure, present)) > len(present):
            over_figures += 1
        elif not re.fullmatch(r"\s*[(\[].*[)\]]\s*", row.cells[position]):
            over_text = True
    is_index_name = filled(row) == {0} and len(row.cells) > 1
    return over_figures > over_text and not (is_index_name and len(figures(body[0])) > 1)


def without_footer(body: list[Row], source: str, unit: str, notes: list[str]) -> list[Row]:
    """Return the rows before the remarks that close a table of figures."""
    numeric: set[int] = set().union(*map(figures, body[:5]))
    width = max((len(row.cells) for row in body[:5] if _has_figures(row)), default=0)
    end = len(body)
    while end > 1 and numeric and _may_be_remark(body[end - 1], width):
        end -= 1
    for position in range(end, len(body)):
        row = body[position]
        text = row.cells[min(filled(row))]
        is_prose = len(text.split()) > 2 and (len(row.cells) < width or min(filled(row)) in numeric)
        if row.line > body[position - 1].line + 1 or is_prose or _REMARK.match(text):
            shown = quote(tidy(text))
            notes.append(f"{source}: ignored the closing text from {unit} {row.line} on, {shown}")
            return body[:position]
    return body


def _may_be_remark(row: Row, width: int) -> bool:
    text = row.cells[min(filled(row))].strip()
    if is_value(text) or text.lower() in _ABSENT or not re.search(r"[^\W\d]{3}|^[-=_*#]{3}", text):
        return False
    if _REMARK.match(text) and len(row.cells) < width:
        return True
    # A label that is followed by empty cells or NA is a row with missing values.
    is_label = len(row.cells) >= width and len(text.split()) < 3 and not _REMARK.match(text)
    return not any(map(_is_figure, row.cells[min(filled(row)) + 1 :])) and not is_label


def cut_table(
    rows: Sequence[Row], source: str, unit: str, options: ReadOptions, notes: list[str]
) -> tuple[Head, list[Row]]:
    """Return the header and the rows of data."""
    table = choose_table(rows, source, unit, options)
    head = find_head(table, source, unit, options, notes)
    body = [row for row in table if row.line > head.names.line]
    return head, without_footer(body, source, unit, notes)


def columns_of(head: Head, body: list[Row]) -> tuple[list[Column], np.ndarray]:
    """Return the columns, and the line of each row."""
    lines = np.array([row.line for row in body], dtype=np.int64)
    return head.mark(to_columns(head.names, body)), lines
