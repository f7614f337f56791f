"""Finding the header among the first rows, and turning the rows under it into columns."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from stratgm.tables._cells import Column, Row, StoredNumber, quote, tidy

SAMPLE_ROWS = 200
_NUMBER_OR_DATE = re.compile(r"[-+−]?[.,]?\d[\d.,:/ T+-]*([eE][-+]?\d+|Z)?")


def is_value(cell: str) -> bool:
    """Whether a cell looks like a number or a date, and so not like a column's name."""
    return _NUMBER_OR_DATE.fullmatch(cell.strip()) is not None


def is_comment(row: Row) -> bool:
    """Whether a row starts as a comment does. A lone # is a common name for a column."""
    return re.match(r"#+ *[^ #]", row.cells[0]) is not None


def filled(row: Row) -> set[int]:
    """Return the positions of the cells that are not blank."""
    return {position for position, cell in enumerate(row.cells) if cell.strip()}


def find_header(
    rows: Sequence[Row], source: str, unit: str, header_line: int | None, notes: list[str]
) -> Row:
    """Return the row that names the columns. The data are the rows on later lines."""
    if not rows:
        raise ValueError(f"{source} is empty")
    if header_line == 0:
        return _numbered_header(rows, 0)
    if header_line is not None:
        for row in rows:
            if row.line == header_line:
                return row
        raise ValueError(f"{source}: --header-line is {header_line}, but that {unit} is empty")

    rows = rows[:SAMPLE_ROWS]
    position = _first_full_row(rows)
    header, above, below = rows[position], rows[:position], rows[position + 1 :]
    rivals = [row for row in above if len(filled(row)) > 1 and not is_comment(row)]
    has_values = any(map(is_value, header.cells))
    # Words above columns of numbers are names, whatever stands above them.
    certain = not has_values and any(is_value(cell) for row in below for cell in row.cells)
    if rivals and not certain:
        raise ValueError(
            f"{source}, {unit} {rivals[0].line}: {quote(rivals[0].cells)} does not name every "
            f"column of {unit} {header.line}. Complete it, or say which {unit} is the header "
            "with --header-line"
        )
    if has_values and _looks_like_data(header, below):
        if _is_like_the_rest(header, below):
            notes.append(f"{source} has no header, so its columns are x1, x2, ...")
            return _numbered_header([header, *below], header.line - 1)
        value = next(filter(is_value, header.cells))
        raise ValueError(
            f"{source}, {unit} {header.line}: {quote(value)} looks like data, not like a "
            f"column's name. Pass --header-line {header.line} if this {unit} is the header, "
            "--header-line 0 if there is none, or --delimiter if the columns are split wrongly"
        )
    if above:
        notes.append(f"{source}: the header is {unit} {header.line}; what is above it is ignored")
    return header


def _numbered_header(rows: Sequence[Row], line: int) -> Row:
    used = sorted(set().union(*map(filled, rows[:SAMPLE_ROWS])))
    names = [f"x{position - used[0] + 1}" for position in range(used[0], used[-1] + 1)]
    return Row(line, [""] * used[0] + names)


def _is_like_the_rest(first: Row, below: Sequence[Row]) -> bool:
    """Whether a row of numbers is a sample, and not years, wavelengths or codes that name."""
    try:
        rows = [first, *(row for row in below[:50] if len(row.cells) == len(first.cells))]
        values = np.array([[cell.replace(",", ".") for cell in row.cells] for row in rows], float)
    except ValueError:
        return False
    top, rest = values[0], values[1:]
    if len(rest) < 5:
        return False
    if len(top) > 1 and (np.diff(top) > 0).all() and (top == np.rint(top)).all():
        return bool((rest == np.rint(rest)).all() and (np.diff(top) != 1).any()) and _near(
            top, rest
        )
    return _near(top, rest)


def _near(row: np.ndarray, rest: np.ndarray) -> bool:
    low, high = np.fmin.reduce(rest), np.fmax.reduce(rest)
    return bool(np.mean((row < 2 * low - high) | (row > 2 * high - low)) < 0.25)


def names_times(names: Sequence[str]) -> bool:
    """Whether these are dates or successive years, as over a table with its variables in rows."""
    names = [name.strip() for name in names]
    if len(names) < 3 or len(set(names)) < len(names):
        return False
    if all(re.fullmatch(r"(1[89]|20)\d\d", name) for name in names):
        return len(set(np.diff(np.array(names, int)))) == 1
    return all(re.match(r"\d{4}[-/QM]\d|\d\d?[-/.]\d\d?[-/.]\d\d", name) for name in names)


def _first_full_row(rows: Sequence[Row]) -> int:
    """Return the position of the first row with a cell over each column that holds data."""
    body = rows[len(rows) // 2 :]
    counts = Counter(position for row in body for position in filled(row))
    columns = sorted(position for position, count in counts.items() if 2 * count > len(body))
    needed = set(columns[1:] or columns)  # the first may be an index without a name
    for position, row in enumerate(rows):
        if not needed <= filled(row):
            continue
        # numpy.savetxt writes its header as a comment, directly above the numbers.
        following = rows[position + 1].cells if position + 1 < len(rows) else []
        if not is_comment(row) or any(map(is_value, following)):
            return position
    return 0


def _looks_like_data(header: Row, below: Sequence[Row]) -> bool:
    if not below:
        return True
    if min(filled(header)) > min(filled(below[0])):
        return False  # pandas leaves the corner above its index empty
    if names_times(header.cells[1:]) and not names_times(below[0].cells[1:]):
        return False
    numbered = [cell.strip() for cell in header.cells if is_value(cell)]
    counting = [str(number) for number in range(len(numbered) + 1)]
    if len(numbered) > 1 and numbered in (counting[:-1], counting[1:]):
        return not any(re.search(r"\d[.,]\d", cell) for cell in below[0].cells)
    # A word above a column of numbers marks a header. A missing value is not such a word.
    return not any(
        name.strip().lower() not in ("", "na", "nan", "n/a", "null")
        and not is_value(name)
        and is_value(cell)
        for name, cell in zip(header.cells, below[0].cells, strict=False)
    )


def header_names(header: Row) -> list[str]:
    """Return the names in a header, with "" for a column that has none."""
    names = [tidy(cell) for cell in header.cells]
    names[0] = names[0].removeprefix("# ")
    return names


def to_columns(header: Row, body: Sequence[Row]) -> list[Column]:
    """Transpose the rows. Short ones are filled with empty cells."""
    names = header_names(header)
    width = max([len(names), *(len(row.cells) for row in body)])
    names += [""] * (width - len(names))
    padded = [row.cells + [""] * (width - len(row.cells)) for row in body]
    columns = []
    for position, name in enumerate(names):
        cells = [row[position] for row in padded]
        stored = None
        if StoredNumber in set(map(type, cells)):
            stored = np.array([type(cell) is StoredNumber for cell in cells])
        columns.append(Column(name, pa.array(cells, pa.large_string()), stored=stored))
    return columns
