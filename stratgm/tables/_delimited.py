"""CSV and TSV. Arrow splits a regular file; the csv module splits any other, line by line."""

import csv
import re
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from stratgm.tables._cells import Cells, Column, ReadOptions, Row, mask, quote, unescape
from stratgm.tables._extent import (
    FIGURE,
    Head,
    columns_of,
    cut_table,
    figures,
    find_head,
    split_tables,
)
from stratgm.tables._layout import SAMPLE_ROWS, filled, header_names, is_value

# In order of preference: a comma on every line of a file with semicolons is a decimal comma.
_DELIMITERS = "\t;,|"
MOST_FOR_ARROW = 5000  # columns; it takes a buffer for each, which a wide file cannot spare


def read_delimited(
    text: str,
    source: str,
    options: ReadOptions,
    notes: list[str],
    check_width: Callable[[int], None] | None = None,
) -> Cells:
    """Return the cells of a text file. `check_width` may refuse it before its rows are split."""
    text, delimiter = find_delimiter(text, options)
    if delimiter is None and _is_spaced(text):
        delimiter = " "
    separator = delimiter or ";"

    def rows(count: int | None) -> list[Row]:
        found = list(islice(split_rows(text, separator, source, options), count))
        if delimiter == " " and found and found[0].cells[0] == "#":
            found = _without_comment_marks(found)
        return found

    if check_width is not None:
        check_width(max((len(filled(row)) for row in rows(2)), default=0))
    sample = rows(SAMPLE_ROWS + (options.header_line or 0))
    has_row_names = delimiter in ("\t", " ") and _has_row_names(sample, text.startswith('"'))
    if has_row_names:
        sample[0].cells.insert(0, "")
        notes.append(f"{source}: the header is one cell short, so the first column is an index")
    if not (options.skip_lines or options.table_number) and len(split_tables(sample)) == 1:
        found: list[str] = []
        head = _unescaped(find_head(sample, source, "line", options, found))
        body = [row for row in sample if row.line > head.names.line]
        is_full = body and len(body[0].cells) == len(head.names.cells)
        if is_full and (split := _split_regular(text, separator, head.names, body[0])):
            return Cells(source, head.mark(split[0]), split[1], "line", delimiter, notes + found)
    every = [*sample[:1], *rows(None)[1:]]
    head, body = cut_table(every, source, "line", options, notes)
    _check_widths(head.names, body, source)
    return Cells(source, *columns_of(_unescaped(head), body), "line", delimiter, notes)


def _unescaped(head: Head) -> Head:
    return head._replace(names=Row(head.names.line, list(map(unescape, head.names.cells))))


def _is_spaced(text: str) -> bool:
    """Whether spaces separate columns, and do not just stand inside the cells of one."""
    lines = list(islice(filter(str.strip, _lines(text)), SAMPLE_ROWS))
    data = [line.strip() for line in lines if not line.startswith("#")]
    try:
        rows = list(csv.reader(data, delimiter=" ", skipinitialspace=True))
    except csv.Error:
        return False
    if len(rows) < 2:
        return False
    width = Counter(map(len, rows[1:])).most_common(1)[0][0]
    full = [row for row in rows if len(row) == width]
    if width < 2 or 2 * len(full) <= len(rows) - 1 or not any(map(is_value, full[-1])):
        return False
    if len(rows[0]) == 1 and all(is_value(" ".join(row)) for row in full):
        return False  # times of day, or groups of thousands
    return not re.search(r"\d [^\W\d]\S*$", data[-1]) or len(rows[0]) >= width - (width > 2)


def _without_comment_marks(rows: list[Row]) -> list[Row]:
    """numpy.savetxt writes its header as the last comment. Any before it become titles."""
    count = next((n for n, row in enumerate(rows) if row.cells[0] != "#"), len(rows))
    comments = [Row(row.line, [" ".join(row.cells)]) for row in rows[:count]]
    first = rows[count].cells if count < len(rows) else []
    if len(rows[count - 1].cells) == len(first) + 1 and any(map(is_value, first)):
        comments[-1] = Row(rows[count - 1].line, rows[count - 1].cells[1:])
    return comments + rows[count:]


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
    counts = [row.cells[0] for row in body] in (
        [str(n + first) for n in range(len(body))] for first in (0, 1)
    )
    if not (quoted or counts) and any(is_value(row.cells[0]) for row in body):
        return False
    return len({row.cells[0] for row in body}) == len(body)


def _split_regular(
    text: str, delimiter: str, header: Row, first: Row
) -> tuple[list[Column], np.ndarray] | None:
    """Split a file in which each line is one full row. Return None for any other file."""
    body = text.split("\n", first.line - 1)[-1]
    if delimiter == " " and re.search(r"(?m)^ | $|  ", body):
        return None
    if len(header.cells) > MOST_FOR_ARROW or not delimiter.isascii():
        return None
    if body.count('"') % 2 or ' "' in body:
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
    # A row with none of the usual figures may be a remark, or the header of another table.
    rows = np.arange(table.num_rows)
    for position in sorted(figures(first)):
        cells = columns[position].values.take(rows)
        rows = rows[~mask(pc.match_substring_regex(cells, FIGURE))]
        if not len(rows):
            break
    if len(rows) and figures(first):
        return None
    last = Row(0, [column.values[-1].as_py() for column in columns])
    if len(filled(last)) < 2 <= len(columns):
        return None
    return columns, first.line + np.flatnonzero(~blank)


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
