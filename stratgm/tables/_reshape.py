"""Bringing cells into one row per sample: transposing, pivoting, and stacking several files.

All three work on cells that have no types yet, so they serve every format alike.
"""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from stratgm._memory import require_memory
from stratgm.tables._cells import Cells, Column, Place, Row, cell_text, quote, tidy
from stratgm.tables._layout import is_value, to_columns


def _texts(column: Column) -> list[str]:
    return list(map(cell_text, column.values.to_pylist()))


def as_text(column: Column) -> Column:
    """Return a column whose cells are text, which reads back to the same values."""
    if not column.typed:
        return column
    rows = [Row(0, [cell]) for cell in _texts(column)]
    return replace(to_columns(Row(0, ["x"]), rows)[0], name=column.name, is_index=column.is_index)


def transposed(cells: Cells) -> Cells:
    """Return the table whose header is the first column, if that is an index or holds words."""
    first, columns = cells.columns[0], cells.columns
    labels = _texts(first)
    if first.is_index or not any(map(is_value, labels)):
        columns = columns[1:]
    else:
        labels = [f"x{number}" for number in range(1, len(labels) + 1)]
    skipped = len(cells.columns) - len(columns)
    rows = [Row(n, [column.name, *_texts(column)]) for n, column in enumerate(columns, skipped + 1)]
    turned = to_columns(Row(0, ["", *labels]), rows)
    for position, column in enumerate(columns):
        for row in np.flatnonzero(column.stored) if column.stored is not None else ():
            if turned[row + 1].stored is None:
                turned[row + 1].stored = np.zeros(len(columns), bool)
            turned[row + 1].stored[position] = True  # type: ignore[index]
    lines = np.array([row.line for row in rows], dtype=np.int64)
    return replace(cells, columns=turned, lines=lines, unit="column", is_transposed=True)


def _codes(column: Column) -> np.ndarray:
    """Number a column's values in order of appearance."""
    values = column.values if column.typed else pc.utf8_trim_whitespace(column.values)
    return values.dictionary_encode(null_encoding="encode").indices.to_numpy().astype(np.int64)


def _joint_codes(codes: list[np.ndarray]) -> np.ndarray:
    joint = codes[0]
    for other in codes[1:]:
        joint = pd.factorize(joint * (other.max() + 1) + other)[0]
    return joint


def pivoted(cells: Cells, keys: list[Column], names: Column, values: Column) -> Cells:
    """Return a row for each value of the keys, with a column of `values` for each of `names`."""
    row, position = _joint_codes(list(map(_codes, keys))), _codes(names)
    firsts, named = (np.unique(codes, return_index=True)[1] for codes in (row, position))
    what = f"--pivot to {len(firsts):,} rows and {len(named):,} columns"
    require_memory(32.0 * len(firsts) * len(named), what, "Check the order of its columns.")
    if (twice := pd.Series(row * len(named) + position).duplicated().to_numpy()).any():
        raise cells.error(
            names,
            int(twice.argmax()),
            f"is there twice for one {' and '.join(key.name for key in keys)}. Leave one out "
            "with --skip-lines, or start --pivot with the columns that tell them apart",
        )
    origin = np.full((len(named), len(firsts)), -1)
    origin[position, row] = np.arange(len(row))

    def taken(column: Column, rows: np.ndarray) -> Column:
        indices = pa.array(rows, mask=rows < 0)
        picked = column.values.take(indices)
        return replace(
            column,
            values=picked if column.typed else picked.fill_null(""),
            stored=None if column.stored is None else column.stored[rows] & (rows >= 0),
            codes=None if column.codes is None else column.codes.take(indices),
            lines=cells.lines[np.where(rows < 0, firsts, rows)],
        )

    columns, left_out = [], []
    for column in (c for c in cells.columns if c is not names and c is not values):
        codes = _codes(column)
        if (codes == codes[firsts][row]).all():
            is_key = any(column is key for key in keys)
            columns.append(replace(taken(column, firsts), is_index=is_key or column.is_index))
        elif not column.is_index:
            left_out.append(column.name)
    for first, rows in zip(named, origin, strict=True):
        name = tidy(cell_text(names.values[int(first)].as_py()))
        if not name:
            raise cells.error(names, first, "is empty, so its value belongs to no variable")
        columns.append(replace(taken(values, rows), name=name))
    if left_out:
        cells.notes.append(f"{cells.source}: --pivot leaves out {', '.join(left_out)}")
    return replace(cells, columns=columns, lines=cells.lines[firsts])


def long_form(cells: Cells, keys: list[Column]) -> list[str] | None:
    """Return the columns for --pivot, if the table has one row for each key and variable."""
    row, others = _joint_codes(list(map(_codes, keys))), []
    names: Column | None = None
    for column in (c for c in cells.columns[:50] if not any(c is key for key in keys)):
        codes = _codes(column)
        size = (row.max() + 1) * (codes.max() + 1)
        is_grid = row.max() + 1 < len(row) <= size <= 2 * len(row) and row.max() > 0
        if names is None and is_grid and _joint_codes([row, codes]).max() + 1 == len(row):
            names = column
        elif not column.is_index and codes.max() > 0:
            others.append(column)
    values = [c for c in others if any(is_value(cell_text(v)) for v in c.values[:20].to_pylist())]
    if names is None or not values:
        return None
    return [*(key.name for key in keys), names.name, values[-1].name]


def stacked(tables: list[Cells]) -> Cells:
    """Return the rows of several files in turn, with an index "file" that tells them apart."""
    first, sources = tables[0], [table.source for table in tables]
    by_name = [{column.name: column for column in table.columns} for table in tables]
    for table, columns in zip(tables, by_name, strict=True):
        if len(columns) < len(table.columns):
            raise ValueError(f"{table.source} has two columns of one name; rename one")
        if odd := sorted(columns.keys() ^ by_name[0].keys()):
            has, lacks = (table, first) if odd[0] in columns else (first, table)
            raise ValueError(
                f"{has.source} has the column {quote(odd[0])} and {lacks.source} does not. "
                "Files that are read together need the same columns"
            )
    whole = []
    for name, column in by_name[0].items():
        parts = [columns[name] for columns in by_name]
        if len({(part.typed, part.values.type) for part in parts}) > 1:
            parts = list(map(as_text, parts))
        stored = [np.zeros(len(p.values), bool) if p.stored is None else p.stored for p in parts]
        values = pa.concat_arrays([part.values for part in parts])
        whole.append(Column(name, values, parts[0].typed, np.concatenate(stored), column.is_index))
        whole[-1].is_declared_text = all(part.is_declared_text for part in parts)
        if all(part.codes is not None for part in parts):
            whole[-1].codes = pa.concat_arrays(
                [p.codes.cast(pa.float64()) for p in parts if p.codes]
            )
    stems = [Path(source).name.partition(".")[0] for source in sources]
    labels = np.repeat(
        stems if len(set(stems)) == len(stems) else sources, [len(t.lines) for t in tables]
    )
    name = "file"
    while name in by_name[0]:
        name += "_"
    whole.append(Column(name, pa.array(labels.tolist(), pa.large_string()), is_index=True))
    lines = [
        Place(number, line, table.source)
        for number, table in enumerate(tables)
        for line in table.lines.tolist()
    ]
    return replace(
        first,
        source=f"the {len(tables):,} files",
        columns=whole,
        lines=np.fromiter(lines, object, len(lines)),
        notes=[note for table in tables for note in table.notes],
        recordings=(name, *first.recordings),
    )
