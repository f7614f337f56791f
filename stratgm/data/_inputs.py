"""From what users pass as X to a numeric matrix and per-row columns.

Data frames of every library go through Narwhals, so that none is converted to another's first.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from numbers import Integral
from typing import Any

import narwhals as nw
import numpy as np
from scipy import sparse
from sklearn.utils import check_array

from stratgm._checks import listing, warn
from stratgm._typing import Array
from stratgm.data._dates import carried_dates, falling_clocks
from stratgm.distributed._sources import index_columns, is_unnamed_index
from stratgm.graphs._labels import factorize, split_columns

TRANSPOSE = "if the rows are variables and the columns are times, set layout='variable_by_time'"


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
    named: dict[str, Any] = field(default_factory=dict)  # the per-row arguments that were columns
    categories: dict[Any, list[Any]] = field(default_factory=dict)  # the words behind any codes
    # Time series only
    dates: Array | None = None  # that the rows carry, where no times were passed
    trial: Array | None = None  # the number of each row's matrix, if X was a list of them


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


def holds_matrices(X: Any) -> bool:
    """Whether X is a 3-D array, or a list of matrices or data frames."""
    if not isinstance(X, list | tuple | np.ndarray) or not (getattr(X, "ndim", 1) and len(X)):
        return False
    return len(getattr(X[0], "shape", None) or np.shape(X[0])) == 2


def column_names(X: Any) -> list[Any]:
    """Those of a data frame, or of the first in a dict or list of them."""
    if isinstance(X, Mapping) and not sparse.issparse(X):
        return next(filter(None, map(column_names, X.values())), [])
    if holds_matrices(X):
        return column_names(X[0])
    return list(getattr(X, "column_names", None) or getattr(X, "columns", ()))


def named_in(X: Any, per_row: dict[str, Any], n_labels: int | None = None) -> dict[str, Any]:
    """The per-row arguments that name columns: strings, and a list of strings for ``series``.

    A list of ``n_labels`` strings, by default one per row, holds labels unless all are columns.
    """
    named: dict[str, Any] = {key: name for key, name in per_row.items() if isinstance(name, str)}
    names = per_row.get("series")
    if not isinstance(names, list | tuple) or (frame := as_frame(X)) is None:
        return named
    if not 0 < len(names) <= len(frame.columns) or not all(isinstance(n, str) for n in names):
        return named
    if set(names) <= set(frame.columns) or len(names) != (n_labels or len(frame)):
        named["series"] = list(names)
    return named


def read_table(
    X: Any,
    by: Any,
    per_row: dict[str, Any],
    wanted: list[Any] | None,
    allow_complex: bool,
    *,
    dated: bool = False,
) -> Table:
    """Split X into variables and labels.

    ``per_row`` holds the arguments with one entry per row; a string among them names a column of
    X. ``wanted`` lists the variables to take from a data frame, by default all other columns.
    With ``dated`` the table keeps any dates that the rows carry.
    """
    per_row = {key: value for key, value in per_row.items() if value is not None}
    dated = dated and "time" not in per_row
    if isinstance(X, Mapping) and not sparse.issparse(X):
        return _stack(X, per_row, wanted, allow_complex, dated)
    frame = as_frame(X)
    if frame is not None:
        return _from_frame(frame, by_columns(by), per_row, wanted, allow_complex, dated)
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
    frame: Any,
    by: list[Any],
    per_row: dict[str, Any],
    wanted: list[Any] | None,
    complex_: bool,
    dated: bool,
) -> Table:
    columns = list(frame.columns)
    index = _stored_index(frame)
    plain = [name for name in columns if name not in index]

    def require(names: list[Any], role: str) -> None:
        if missing := [name for name in names if name not in columns]:
            levels = getattr(nw.maybe_get_index(frame), "names", ())
            raise ValueError(
                f"X has no column {listing(missing, len(missing))} ({role}); "
                f"its columns are {listing(columns, len(columns), 12)}"
                + ". Make its index a column with reset_index()"
                * (missing[0] in levels)
            )

    def labels(names: list[Any]) -> Any:
        return (_select(frame, names) if len(names) > 1 else frame.get_column(names[0])).to_native()

    by = [plain[b] if b not in columns and b in range(len(plain)) else b for b in by]
    taken = list(by)
    if by and "strata" not in per_row:
        require(by, "named in by")
        per_row["strata"] = labels(by)
    named = named_in(frame, per_row)
    for key, value in named.items():
        require(own := by_columns(value), f"named in {key}")
        taken += own
        is_label = key in ("strata", "series")  # NumPy would lose a time zone
        per_row[key] = labels(own) if is_label else frame.get_column(value).to_numpy()

    names = [name for name in plain if name not in taken] if wanted is None else wanted
    require(names, "a variable of the fitted model")
    if not names:
        raise ValueError("X has no columns left to model besides its labels")
    vectors = [_column_numbers(frame.get_column(name), name, dated) for name in names]
    used = {*names, *taken}
    all_names = [name for name in columns if name in used or name not in index]
    matrix = _numbers(np.column_stack(vectors), complex_)
    unused = [name for name in columns if name not in used]
    dates = carried_dates(frame, unused) if dated else None
    for name in falling_clocks(frame, unused) if dated and dates is None else ():
        warn(
            f"the times in {'the index' if name is None else repr(name)} of X fall from row to "
            "row. If the newest row comes first, pass them as time="
        )
    return Table(matrix, names, all_names, len(all_names), per_row, named=named, dates=dates)


def _stored_index(frame: Any) -> list[Any]:
    """The columns in which pandas stored its index. They may hold labels, but no variables."""
    declared = index_columns(frame.to_native().schema) if frame.implementation.is_pyarrow() else []
    return [name for name in frame.columns if name in declared or is_unnamed_index(name)]


def _select(frame: Any, names: list[Any]) -> Any:
    return frame[:, [list(frame.columns).index(name) for name in names]]


def _column_numbers(column: Any, name: Any, dated: bool) -> Array:
    if column.dtype.is_integer() and column.implementation.is_pyarrow():
        return column.to_numpy().astype(float)  # Arrow's own cast refuses to round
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
    times = "in time= if it holds the times, " if dated else ""
    raise ValueError(
        f"column {name!r} of X is not numeric (it is {column.dtype}); "
        f"name it {times}in by= if it holds the strata, recode it as numbers, or drop it"
    )


def _stack(
    X: Mapping[Any, Any],
    per_row: dict[str, Any],
    wanted: list[Any] | None,
    complex_: bool,
    dated: bool,
) -> Table:
    """A dict from label to a matrix, or to a list of matrices that are separate recordings."""
    if "strata" in per_row:
        raise ValueError("X is a dict from label to data, so strata must not be given")
    parts, labels, recordings = [], [], []
    for label, value in X.items():
        several = holds_matrices(value)
        for number, part in enumerate(value if several else [value]):
            if not hasattr(part, "__len__") or len(part):
                parts.append(part)
                labels.append(label)
                recordings.append((label, number) if several else label)
    if not parts:
        raise ValueError("X is a dict with no rows in it")
    places, named = [f"X[{label!r}]" for label in labels], named_in(parts[0], per_row)
    table, lengths = read_parts(parts, places, None, named, wanted, complex_, dated=dated)
    for key, value in per_row.items():
        if key not in named:
            is_split = isinstance(value, Mapping)
            table.per_row[key] = _stack_column(key, value, labels, lengths) if is_split else value
    table.per_row["strata"] = np.repeat(_objects(labels), lengths)
    table.per_row.setdefault("series", np.repeat(_objects(recordings), lengths))
    return table


def read_parts(
    parts: list[Any],
    places: list[str],
    by: Any,
    named: dict[str, Any],
    wanted: list[Any] | None,
    complex_: bool,
    *,
    dated: bool,
) -> tuple[Table, list[int]]:
    """Matrices or data frames as one table, and their lengths. ``places`` name them in messages."""
    tables: list[Table] = []
    for part, place in zip(parts, places, strict=True):
        try:
            tables.append(read_table(part, by, named, wanted, complex_, dated=dated))
        except ValueError as error:
            raise ValueError(f"{place}: {error}") from None
        first, last = tables[0], tables[-1]
        if wanted is None and first.names and last.names:
            _put_in_order(last, first.names, place)
        if last.X.shape[1] != first.X.shape[1]:
            raise ValueError(
                f"{place} has {last.X.shape[1]} columns, but {places[0]} has {first.X.shape[1]}"
                + (f"; {TRANSPOSE}" if dated and len(last.X) == len(first.X) else "")
            )
    lengths = [len(table.X) for table in tables]
    per_row = {key: _joined([table.per_row[key] for table in tables]) for key in first.per_row}
    joined = replace(first, X=np.concatenate([table.X for table in tables]), per_row=per_row)
    if any(table.dates is not None for table in tables):
        blank = np.datetime64("NaT", "s")
        dates = [np.full(len(t.X), blank) if t.dates is None else t.dates for t in tables]
        joined.dates = np.concatenate(dates)
    return joined, lengths


def _joined(columns: list[Any]) -> Array:
    """Each part's values of one argument, end to end."""
    if all(isinstance(column, np.ndarray) for column in columns):
        return np.concatenate(columns)
    found = (factorize(split_columns(part, "X"), "X", keep_missing=True) for part in columns)
    return np.concatenate([_objects(distinct)[codes] for codes, distinct in found])


def _stack_column(key: str, parts: Mapping[Any, Any], labels: list[Any], lengths: list[int]) -> Any:
    totals = dict.fromkeys(labels, 0)
    for label, length in zip(labels, lengths, strict=True):
        totals[label] += length
    for label, total in totals.items():
        if (found := len(parts.get(label, ()))) != total:
            raise ValueError(f"{key}[{label!r}] has {found} rows, but X[{label!r}] has {total}")
    return np.concatenate([np.asarray(parts[label]) for label in totals])


def _put_in_order(table: Table, names: list[Any], place: str) -> None:
    assert table.names is not None
    if set(table.names) != set(names):
        odd = list(set(table.names) ^ set(names))
        raise ValueError(f"{place} differs in the columns {listing(odd, len(odd))}")
    table.X = table.X[:, [table.names.index(name) for name in names]]


def _objects(items: list[Any]) -> Array:
    return np.fromiter(items, dtype=object, count=len(items))
