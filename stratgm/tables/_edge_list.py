"""Edge lists: tables whose header is optional and whose rows have one to three cells."""

import os
import re
from typing import Any

import numpy as np

from stratgm.tables._cells import Cells, ReadOptions, Row, quote, tidy
from stratgm.tables._layout import filled, is_value, to_columns
from stratgm.tables._read import read_rows
from stratgm.tables._types import convert

_END_NAME = re.compile(
    r"(source|target|from|to|src|dst|dest|origin|destination|start|end|head|tail|parent|child)"
    r"([ _]?(id|node|vertex|name))?|u|v|i|j|neighbou?r|(node|vertex)[ _]?[12abij]?",
    re.IGNORECASE,
)
_WEIGHT_NAME = re.compile(r"(edge[ _]?)?(weights?|w|wt|strength|value|similarity)", re.IGNORECASE)
_NO_WEIGHT = re.compile(r"(edge[ _]?)?(id|index|key|type|label|name)", re.IGNORECASE)


def read_edge_list(
    path: str | os.PathLike[str], *, header: bool | None = None, **options: Any
) -> tuple[list[Any], dict[tuple[int, int], float], list[str]]:
    """Return the labels, the weight of each pair of positions in them, and the reader's notes."""
    rows, cells = read_rows(path, **options)
    rows = [row for row in rows if not re.match(r"#(?!\d)|```", row.cells[0])]
    if not rows:
        raise ValueError(f"{cells.source} is empty")
    start = next((n for n, row in enumerate(rows) if len(filled(row)) > 1), 0)
    if header is None:
        header = rows[0].line == 0 or _is_header(rows[start], rows[start + 1 :], cells)
    if header:
        order, end = _column_order(rows[start], cells), max(filled(rows[start])) + 1
        if start:
            place = f"{cells.unit} {rows[start].line}"
            cells.notes.append(
                f"{cells.source}: the header is {place}; what is above it is ignored"
            )
        rows = rows[start + 1 :]
    else:
        first = min(min(filled(row)) for row in rows)
        order, end = [first], first + 1
    rows = [_in_order(row, order, end) for row in rows]
    if not rows:
        raise ValueError(f"{cells.source} has a header but no edges")
    for row in rows:
        if filled(row) not in ({0}, {0, 1}, {0, 1, 2}):
            raise ValueError(
                f"{cells.source}, {cells.unit} {row.line}: {quote(row.cells)} is not a vertex, "
                "two vertices, or two vertices and a weight"
            )

    settings = ReadOptions(**options, keep_na=True)
    ends = _read_ends(rows, cells, settings)
    weights = _read_weights(rows, cells, settings)
    positions = {label: position for position, label in enumerate(dict.fromkeys(ends))}
    edges: dict[tuple[int, int], float] = {}
    for row, source, target, weight in zip(rows, ends[0::2], ends[1::2], weights, strict=True):
        low, high = sorted((positions[source], positions[target]))
        if low != high and edges.setdefault((low, high), weight) != weight:
            raise ValueError(
                f"{cells.source}, {cells.unit} {row.line}: the edge from {source!r} to {target!r} "
                f"has weight {weight:g} here and {edges[low, high]:g} earlier. Keep one of them"
            )
    return list(positions), edges, cells.notes


def _column_order(header: Row, cells: Cells) -> list[int]:
    """Return the positions of the two ends and of the weight, by their names where those tell."""
    names = {position: tidy(header.cells[position]) for position in sorted(filled(header))}
    if len(names) < 3:
        return list(range(min(names), max(names) + 1))
    ends = [position for position, name in names.items() if _END_NAME.fullmatch(name)]
    weights = [position for position, name in names.items() if _WEIGHT_NAME.fullmatch(name)]
    if len(names) == 3 and len(ends) != 2:
        ends = [position for position in names if position not in weights][:2]
    others = [position for position in names if position not in ends]
    if not weights and len(others) == 1 and not _NO_WEIGHT.fullmatch(names[others[0]]):
        weights = others
    if len(ends) != 2 or len(weights) > 1:
        raise ValueError(
            f"{cells.source}, {cells.unit} {header.line}: {quote(list(names.values()))} does not "
            "show the ends of an edge. Name two columns source and target, and any weight weight"
        )
    if weights and not _WEIGHT_NAME.fullmatch(name := names[weights[0]]):
        cells.notes.append(
            f"{cells.source}: edges join {names[ends[0]]!r} and {names[ends[1]]!r}, and {name!r} "
            "is their weight, so a greater one ties more firmly. Name the columns source, target "
            "and weight to be sure"
        )
    if ignored := [names[position] for position in others if position not in weights]:
        cells.notes.append(f"{cells.source}: ignored the column(s) {', '.join(ignored)}")
    return ends + weights


def _in_order(row: Row, order: list[int], end: int) -> Row:
    """Return the cells at these positions, and all from `end` on, which no header names."""
    if len(row.cells) == 1 and order[0] > 0:
        return row  # a lone vertex
    padded = row.cells + [""] * (end - len(row.cells))
    return Row(row.line, [padded[position] for position in order] + row.cells[end:])


def _is_header(row: Row, below: list[Row], cells: Cells) -> bool:
    names = [tidy(cell) for cell in row.cells if cell.strip()]
    later = {tidy(cell) for other in below for cell in other.cells} - {""}
    if len(names) > 2:
        return not is_value(names[2])
    if len(names) < 2 or any(is_value(name) or name in later for name in names):
        return False
    if all(map(_END_NAME.fullmatch, names)) or (later and all(map(is_value, later))):
        return True
    if not below:
        return False
    raise ValueError(
        f"{cells.source}, {cells.unit} {row.line}: {quote(names)} may be a header or an edge. "
        "Start the file with the header source,target, or pass header=True or header=False"
    )


def _read_ends(rows: list[Row], cells: Cells, options: ReadOptions) -> list[Any]:
    """Return both ends of each row in turn, with one type. A lone vertex is its own other end."""
    ends = [
        Row(row.line, [row.cells[side if side in filled(row) else 0]])
        for row in rows
        for side in (0, 1)
    ]
    cells.lines = np.array([end.line for end in ends])
    column = to_columns(Row(0, ["vertex"]), ends)[0]
    cells.columns = [column]
    labels = convert(cells, column, "label", options)
    if labels.isna().any():
        raise cells.error(column, int(labels.isna().argmax()), "is a missing value, not a vertex")
    return labels.tolist()


def _read_weights(rows: list[Row], cells: Cells, options: ReadOptions) -> list[float]:
    cells.lines = np.array([row.line for row in rows])
    given = np.array([2 in filled(row) for row in rows])
    if not given.any():
        return [1.0] * len(rows)
    column = to_columns(Row(0, ["", "", "weight"]), rows)[2]
    cells.columns = [column]
    weights = convert(cells, column, "number", options).to_numpy(float, na_value=np.nan)
    wrong = given & ~(weights >= 0)
    if wrong.any():
        raise cells.error(column, int(wrong.argmax()), "is not a weight of zero or more")
    return np.where(given, weights, 1.0).tolist()
