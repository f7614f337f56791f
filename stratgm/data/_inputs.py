"""From what users pass as X to a numeric matrix and per-row columns.

Data frames of every library go through Narwhals, so that none is converted to another's first.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any

import narwhals as nw
import numpy as np
from scipy import sparse
from sklearn.utils import check_array

from stratgm._checks import listing
from stratgm._typing import Array


@dataclass
class Table:
    """X as numbers, with the per-row arguments that came with it or out of it."""

    X: Array
    names: list[Any] | None  # of the columns of ``X`` above, if the input was a data frame
    all_names: list[Any] | None  # of the input's columns, with those of ``by`` and the like
    width: int  # the input's number of columns
    per_row: dict[str, Any] = field(default_factory=dict)
    position: Array | None = None  # of each row in the input, if some were dropped
    n_dropped: int = 0


def as_frame(X: Any) -> Any:
    """X as an eager Narwhals frame, or None if it is no data frame."""
    if isinstance(X, np.ndarray):  # Narwhals is slow to rule an object out
        return None
    frame = nw.from_native(X, pass_through=True)
    if isinstance(frame, nw.LazyFrame):
        return frame.collect()
    return frame if isinstance(frame, nw.DataFrame) else None


def by_columns(by: Any) -> list[Any]:
    if by is None:
        return []
    return [by] if isinstance(by, str | Integral) else list(by)


def read_table(
    X: Any, by: Any, per_row: dict[str, Any], wanted: list[Any] | None, allow_complex: bool
) -> Table:
    """Split X into variables and labels.

    ``per_row`` holds the arguments with one entry per row; a string among them names a column of
    X. ``wanted`` lists the variables to take from a data frame, by default all other columns.
    """
    per_row = {key: value for key, value in per_row.items() if value is not None}
    if isinstance(X, Mapping) and not sparse.issparse(X):
        return _stack(X, per_row, wanted, allow_complex)
    frame = as_frame(X)
    if frame is not None:
        return _from_frame(frame, by_columns(by), per_row, wanted, allow_complex)
    for key, value in per_row.items():
        if isinstance(value, str):
            raise ValueError(f"{key}={value!r} names a column, but X is not a data frame")
    positions = by_columns(by)
    if not positions or "strata" in per_row:
        matrix = _numbers(X, allow_complex)
        return Table(matrix, None, None, matrix.shape[1], per_row)

    array = X if isinstance(X, np.ndarray) else np.array(X, dtype=object)
    width = array.shape[1] if array.ndim == 2 else 0
    if not all(isinstance(p, Integral) and -width <= int(p) < width for p in positions):
        raise ValueError(
            f"by={by!r} must be positions among the {width} columns of X, which is not a data frame"
        )
    labels = array[:, positions if len(positions) > 1 else positions[0]]
    per_row["strata"] = labels.real if np.iscomplexobj(labels) else labels
    matrix = _numbers(np.delete(array, positions, axis=1), allow_complex)
    return Table(matrix, None, None, width, per_row)


def _numbers(X: Any, allow_complex: bool) -> Array:
    if np.ma.is_masked(X):
        X = X.astype(np.result_type(X, float)).filled(np.nan)
    if allow_complex and not sparse.issparse(X) and np.asarray(X).dtype.kind == "c":
        X = np.asarray(X, dtype=complex)
        check_array(X.real, ensure_all_finite=False, input_name="X")
        return X
    return check_array(X, dtype=np.float64, ensure_all_finite=False, input_name="X")


def _from_frame(
    frame: Any, by: list[Any], per_row: dict[str, Any], wanted: list[Any] | None, complex_: bool
) -> Table:
    columns = list(frame.columns)

    def require(names: list[Any], role: str) -> None:
        if missing := [name for name in names if name not in columns]:
            raise ValueError(
                f"X has no column {listing(missing, len(missing))} ({role}); "
                f"its columns are {listing(columns, len(columns), 12)}"
            )

    by = [columns[b] if b not in columns and b in range(len(columns)) else b for b in by]
    taken = list(by)
    if by and "strata" not in per_row:
        require(by, "named in by")
        per_row["strata"] = _select(frame, by) if len(by) > 1 else frame.get_column(by[0])
        per_row["strata"] = per_row["strata"].to_native()
    for key, value in per_row.items():
        if isinstance(value, str):
            require([value], f"named in {key}")
            taken.append(value)
            per_row[key] = frame.get_column(value).to_numpy()

    names = [name for name in columns if name not in taken] if wanted is None else wanted
    require(names, "a variable of the fitted model")
    if not names:
        raise ValueError("X has no columns left to model besides its labels")
    vectors = [_column_numbers(frame.get_column(name), name) for name in names]
    return Table(
        _numbers(np.column_stack(vectors), complex_), names, columns, len(columns), per_row
    )


def _select(frame: Any, names: list[Any]) -> Any:
    return frame[:, [list(frame.columns).index(name) for name in names]]


def _column_numbers(column: Any, name: Any) -> Array:
    if column.dtype.is_numeric() or column.dtype == nw.Boolean:
        return column.cast(nw.Float64).to_numpy()
    values = column.to_numpy()
    if values.dtype.kind == "c":
        return values
    if values.dtype == object and not any(isinstance(value, str) for value in values):
        try:
            return values.astype(float)
        except (TypeError, ValueError):
            pass
    raise ValueError(
        f"column {name!r} of X is not numeric (it is {column.dtype}); "
        "name it in by= if it holds the strata, or drop it"
    )


def _stack(
    parts: Mapping[Any, Any], per_row: dict[str, Any], wanted: list[Any] | None, complex_: bool
) -> Table:
    """A dict from label to a matrix, or to a list of matrices that are separate recordings."""
    if "strata" in per_row:
        raise ValueError("X is a dict from label to data, so strata must not be given")
    tables, recordings = [], []
    labels: list[Any] = []
    for label, value in parts.items():
        several = isinstance(value, list | tuple | np.ndarray) and len(value) > 0
        several = several and len(getattr(value[0], "shape", None) or np.shape(value[0])) == 2
        for number, part in enumerate(value if several else [value]):
            if hasattr(part, "__len__") and not len(part):
                continue
            own = {key: column for key, column in per_row.items() if isinstance(column, str)}
            try:
                tables.append(read_table(part, None, own, wanted, complex_))
            except ValueError as error:
                raise ValueError(f"X[{label!r}]: {error}") from None
            if wanted is None and tables[0].names and tables[-1].names:
                tables[-1] = _in_order(tables[-1], tables[0].names, label)
            if tables[-1].X.shape[1] != tables[0].X.shape[1]:
                raise ValueError(
                    f"X[{label!r}] has {tables[-1].X.shape[1]} columns, "
                    f"but X[{labels[0]!r}] has {tables[0].X.shape[1]}"
                )
            labels.append(label)
            recordings.append((label, number) if several else label)
    if not tables:
        raise ValueError("X is a dict with no rows in it")

    lengths = [len(table.X) for table in tables]
    for key, value in per_row.items():
        if isinstance(value, str):
            per_row[key] = np.concatenate([table.per_row[key] for table in tables])
        elif isinstance(value, Mapping):
            per_row[key] = _stack_column(key, value, labels, lengths)
    per_row["strata"] = np.repeat(_objects(labels), lengths)
    per_row.setdefault("series", np.repeat(_objects(recordings), lengths))
    first = tables[0]
    matrix = np.concatenate([table.X for table in tables])
    return Table(matrix, first.names, first.all_names, first.width, per_row)


def _stack_column(key: str, parts: Mapping[Any, Any], labels: list[Any], lengths: list[int]) -> Any:
    totals = dict.fromkeys(labels, 0)
    for label, length in zip(labels, lengths, strict=True):
        totals[label] += length
    for label, total in totals.items():
        if (found := len(parts.get(label, ()))) != total:
            raise ValueError(f"{key}[{label!r}] has {found} rows, but X[{label!r}] has {total}")
    return np.concatenate([np.asarray(parts[label]) for label in totals])


def _in_order(table: Table, names: list[Any], label: Any) -> Table:
    assert table.names is not None
    if set(table.names) != set(names):
        odd = list(set(table.names) ^ set(names))
        raise ValueError(f"X[{label!r}] differs in the columns {listing(odd, len(odd))}")
    table.X = table.X[:, [table.names.index(name) for name in names]]
    return table


def _objects(items: list[Any]) -> Array:
    return np.fromiter(items, dtype=object, count=len(items))
