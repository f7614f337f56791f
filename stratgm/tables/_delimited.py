"""CSV and TSV. Arrow splits a regular file; the csv module splits any other, line by line."""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from stratgm.tables._cells import Cells, Column, ReadOptions, Row, mask, quote, unescape
from stratgm.tables._layout import (
    SAMPLE_ROWS,
    filled,
    find_header,
    header_names,
    is_value,
    to_columns,
)

# In order of preference: a comma on every line of a file with semicolons is a decimal comma.
_DELIMITERS = "\t;,|"


def read_delimited(text: str, source: str, options: ReadOptions, notes: list[str]) -> Cells:
    """Return the cells of a text file."""
    text, delimiter = find_delimiter(text, options)
    count = SAMPLE_ROWS + (options.header_line or 0)
    sample = list(islice(split_rows(text, delimiter or ";", source, options), count))
    if delimiter in ("\t", " ") and _has_row_names(sample, quoted=text.startswith('"')):
        sample[0].cells.insert(0, "")
        notes.append(f"{source}: the header is one cell short, so the first column is an index")
    header = find_header(sample, source, "line", options.header_line, notes)
    header = Row(header.line, [unescape(cell) for cell in header.cells])
    start = next((row for row in sample if row.line > header.line), None)
    split = None
    if start and len(start.cells) == len(header.cells) and not options.skip_lines:
        split = _split_regular(text, delimiter or ";", header, start.line)
    if split is None:
        rows = split_rows(text, delimiter or ";", source, options)
        body = [row for row in rows if row.line > header.line]
        _check_widths(header, body, source)
        split = to_columns(header, body), np.array([row.line for row in body], dtype=np.int64)
    return Cells(source, *split, delimiter=delimiter, notes=notes)


def find_delimiter(text: str, options: ReadOptions) -> tuple[str, str | None]:
    """Return the text without Excel's `sep=` line, and its delimiter: None for one column."""
    if declared := re.match(r'"?sep=(.)"?[ \t;,]*(?=\n)', text, re.IGNORECASE):
        return text[declared.end() :], options.separator or declared[1]
    if options.separator:
        return text, options.separator
    lines = list(islice(filter(str.strip, _lines(text)), SAMPLE_ROWS))
    lines = [line for line in lines if not line.startswith("# ")] or lines
    scores = {delimiter: _regularity(lines, delimiter) for delimiter in _DELIMITERS}
    best = max(scores, key=scores.__getitem__)
    return text, best if scores[best] else None


def _regularity(lines: list[str], delimiter: str) -> float:
    """Score a delimiter by the rows that it splits into the same number of cells."""
    widths: list[int] = []
    with suppress(csv.Error):  # split_rows reports it, with its line
        widths.extend(map(len, csv.reader(lines, delimiter=delimiter, skipinitialspace=True)))
    split = [width for width in widths if width > 1]
    if not split or 4 * len(split) < len(widths):
        return 0
    # An unsplit line is a title above the table, but speaks against the delimiter inside it.
    unsplit = widths[widths.index(split[0]) :].count(1)
    return max(Counter(split).values()) / (1 + unsplit / len(widths))


def split_rows(text: str, delimiter: str, source: str, options: ReadOptions) -> Iterator[Row]:
    """Yield the rows that are neither blank nor skipped."""
    pending: list[str] = []  # the lines of the row being read

    def feed() -> Iterator[str]:
        for line in _lines(text):
            pending.append(line)
            yield line.strip() + "\n" if delimiter == " " else line

    skipped, line = set(options.skip_lines), 1
    try:
        for cells in csv.reader(feed(), delimiter=delimiter, skipinitialspace=True):
            if len(pending) > 1 or (cells and cells[-1].endswith("\n")):
                # A stray quote swallows the rows after it, unless the parser is strict.
                trimmed = [part.rstrip(" \n") + "\n" for part in pending]
                list(csv.reader(trimmed, delimiter=delimiter, skipinitialspace=True, strict=True))
            if line not in skipped and "".join(cells).strip():
                yield Row(line, cells)
            line += len(pending)
            pending.clear()
    except csv.Error:
        raise ValueError(
            f"{source}, line {line}: a quote in {quote(pending[0].rstrip())} is not closed, or "
            'a cell is too long. Close the quote, and write one inside a cell as ""'
        ) from None


def _lines(text: str) -> Iterator[str]:
    return (match[0] for match in re.finditer(r".*\n", text))


def _has_row_names(rows: list[Row], quoted: bool) -> bool:
    """Whether this is R's write.table: distinct row names, and a header one cell short."""
    if len(rows) < 3 or len(rows[0].cells) < 2:
        return False
    width, body = len(rows[0].cells) + 1, rows[1:]
    if any(len(row.cells) != width or not row.cells[-1].strip() for row in body):
        return False
    if not quoted and any(is_value(row.cells[0]) for row in body):
        return False
    return len({row.cells[0] for row in body}) == len(body)


def _split_regular(
    text: str, delimiter: str, header: Row, first_line: int
) -> tuple[list[Column], np.ndarray] | None:
    """Split a file in which each line is one full row. Return None for any other file."""
    body = text.split("\n", first_line - 1)[-1]
    if delimiter == " " or not delimiter.isascii() or body.count('"') % 2 or ' "' in body:
        return None
    keys = [str(position) for position in range(len(header.cells))]
    try:
        table = arrow_csv.read_csv(
            pa.BufferReader(body.encode()),
            arrow_csv.ReadOptions(column_names=keys),
            arrow_csv.ParseOptions(delimiter=delimiter),
            arrow_csv.ConvertOptions(column_types=dict.fromkeys(keys, pa.large_string())),
        )
    except pa.ArrowInvalid:
        return None
    if table.num_rows != body.count("\n"):
        return None
    blank = np.ones(table.num_rows, dtype=bool)
    for values in table.columns:
        blank &= mask(pc.equal(pc.utf8_trim_whitespace(values.combine_chunks()), ""))
        if not blank.any():
            break
    else:
        table = table.filter(~blank)
    columns = [
        Column(name, values.combine_chunks())
        for name, values in zip(header_names(header), table.columns, strict=True)
    ]
    return columns, first_line + np.flatnonzero(~blank)


def _check_widths(header: Row, body: list[Row], source: str) -> None:
    """Refuse a row whose cells may have slipped into other columns."""
    named, width = max(filled(header)) + 1, len(header.cells)
    for row in body:
        if len(row.cells) < named or "".join(row.cells[width:]).strip():
            raise ValueError(
                f"{source}, line {row.line}: {quote(row.cells)} has {len(row.cells)} cell(s), "
                f"but the header has {named}. Correct the line (a cell that holds the delimiter "
                f"needs quotes), pass --delimiter, or leave it out with --skip-lines {row.line}"
            )
