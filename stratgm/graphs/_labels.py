"""Vertex labels: read-only sequences of them, and reading one label per row of data."""

import datetime
import itertools
import math
import operator
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stratgm._deferred import Deferred

nw, pd = Deferred("narwhals"), Deferred("pandas")

_ALREADY_PLAIN = {int, str, float, bool}


class Labels(Sequence[Any]):
    """A read-only sequence that compares and prints like a list."""

    def __init__(self, values: Sequence[Any]) -> None:
        self._values = values

    def __len__(self) -> int:
        return len(self._values)

    def __iter__(self) -> Iterator[Any]:
        return iter(self._values)

    def __getitem__(self, position: Any) -> Any:
        if isinstance(position, slice):
            return [self._at(k) for k in range(len(self))[position]]
        if not -len(self) <= operator.index(position) < len(self):
            raise IndexError(f"vertex {position} is out of range for {len(self)} vertices")
        return self._at(operator.index(position) % len(self))

    def _at(self, position: int) -> Any:
        return self._values[position]

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Labels | list | tuple | range):
            return NotImplemented
        return self is other or (len(self) == len(other) and all(map(operator.eq, self, other)))

    def __repr__(self) -> str:
        if len(self) <= 1000:
            return repr(list(self))
        return f"{repr(self[:3])[:-1]}, ..., {repr(self[-3:])[1:]}"


class ProductLabels(Labels):
    """Tuples of the factors' labels, made on demand. The first factor varies slowest."""

    def __len__(self) -> int:
        return math.prod(map(len, self._values))

    def __iter__(self) -> Iterator[Any]:
        return itertools.product(*self._values)

    def _at(self, position: int) -> Any:
        parts = []
        for factor in reversed(self._values):
            position, remainder = divmod(position, len(factor))
            parts.append(factor[remainder])
        return tuple(reversed(parts))


def plain(label: Any) -> Any:
    """The label as a built-in Python value, wherever that loses nothing."""
    if type(label) in _ALREADY_PLAIN:
        return label
    if isinstance(label, tuple | list | np.ndarray):
        return tuple(map(plain, label))
    if isinstance(label, np.datetime64):
        if np.datetime_data(label.dtype)[0] in ("Y", "M", "W", "D"):
            return label.item()
        label = pd.Timestamp(label)
    elif isinstance(label, np.timedelta64):
        label = pd.Timedelta(label)
    if isinstance(label, pd.Timestamp) and not label.nanosecond:
        label = label.to_pydatetime()
    if type(label) is datetime.datetime:
        return _unambiguous(label)
    if isinstance(label, pd.Timedelta) and not label.nanoseconds:
        return label.to_pytimedelta()
    return label.item() if isinstance(label, np.generic) else label


def _unambiguous(moment: datetime.datetime) -> datetime.datetime:
    """A time in the hour that a zone repeats, with its offset in place of the zone.

    In the zone, Python takes both readings for equal, and neither for equal to a time elsewhere.
    """
    offset = moment.utcoffset()
    if offset is None or offset == moment.replace(fold=1 - moment.fold).utcoffset():
        return moment
    return moment.replace(tzinfo=datetime.timezone(offset), fold=0)


def lookup_key(label: Any) -> Any:
    """What a plain label is matched by: a date stands for its midnight."""
    if type(label) is datetime.date:
        return datetime.datetime(label.year, label.month, label.day)
    if type(label) is datetime.datetime:
        return _unambiguous(label)
    return tuple(map(lookup_key, label)) if type(label) is tuple else label


def as_written(value: float) -> float:
    """The short decimal behind a value that was stored in single precision, such as 0.1."""
    if abs(value) < 1e38 and float(single := np.float32(value)) == value:
        return float(str(single))
    return value


def is_missing(label: Any) -> bool:
    """Whether a plain label is, or holds, None, NaN or the like."""
    if type(label) is tuple:
        return any(map(is_missing, label))
    return label is None or label is pd.NA or bool(label != label)


def split_columns(labels: Any, name: str) -> list[Any]:
    """The columns of a table of labels; anything one-dimensional is one column."""
    if isinstance(labels, pd.DataFrame):
        columns = [column for _, column in labels.items()]
    elif nw.dependencies.is_into_dataframe(labels):
        columns = list(nw.from_native(labels, eager_only=True).iter_columns())
    elif isinstance(labels, np.ndarray) and labels.ndim != 1:
        if labels.ndim != 2:
            raise ValueError(f"{name} must have one or two dimensions, got shape {labels.shape}")
        columns = list(np.asarray(labels).T)
    elif isinstance(labels, str | bytes | Mapping | set) or not isinstance(labels, Iterable):
        raise ValueError(f"{name} must hold one label per row, got a {type(labels).__name__}")
    else:
        columns = [labels]
    if not columns:
        raise ValueError(f"{name} has no columns")
    return columns


def column_names(labels: Any) -> list[Any]:
    """The column names of a data frame, and an empty list for anything else."""
    if isinstance(labels, pd.DataFrame):
        return list(labels.columns)
    if nw.dependencies.is_into_dataframe(labels):
        return nw.from_native(labels, eager_only=True).columns
    return []


def factorize(
    columns: list[Any], name: str, *, keep_missing: bool = False
) -> tuple[NDArray[np.int64], list[Any]]:
    """Codes (N,) and distinct plain labels, so that row r has label ``distinct[codes[r]]``.

    Several columns give tuples. Python only ever loops over the distinct labels.
    """
    codes, distinct = _factorize_column(columns[0], name, keep_missing)
    if len(columns) > 1:
        distinct = [(label,) for label in distinct]
    for column in columns[1:]:
        more_codes, more = _factorize_column(column, name, keep_missing)
        codes, pairs = pd.factorize(codes * len(more) + more_codes)
        distinct = [(*distinct[p // len(more)], more[p % len(more)]) for p in pairs.tolist()]
    return codes, distinct


def _factorize_column(
    column: Any, name: str, keep_missing: bool
) -> tuple[NDArray[np.int64], list[Any]]:
    column = _for_pandas(column)
    try:
        codes, found = pd.factorize(column)
        if found.dtype == object and any(map(_has_zone, found)):
            raise TypeError
    except TypeError:  # rows given as lists or arrays, or times that are equal only on the clock
        try:
            codes, found = pd.factorize(np.fromiter(map(plain, column), object, len(column)))
        except TypeError as error:
            raise ValueError(f"{name} must hold hashable labels: {error}") from None
    if found.dtype.kind in "iub":
        distinct, missing = found.tolist(), []
    else:
        distinct = [plain(label) for label in found]
        missing = [code for code, label in enumerate(distinct) if is_missing(label)]
    if keep_missing:
        return np.where(codes < 0, len(distinct), codes), [*distinct, None]
    if missing or (len(codes) and codes.min() < 0):
        row = np.flatnonzero(np.isin(codes, [-1, *missing]))[0]
        raise ValueError(
            f"{name} has a missing label (NaN or None) in row {row}; label that row or remove it"
        )
    return codes.astype(np.int64, copy=False), distinct


def _has_zone(label: Any) -> bool:
    if type(label) is tuple:
        return any(map(_has_zone, label))
    return type(label) is datetime.datetime and label.tzinfo is not None


def _for_pandas(column: Any) -> Any:
    """The column in a container that ``pandas.factorize`` takes."""
    if isinstance(column, np.ndarray) and not column.dtype.isnative:
        return column.astype(column.dtype.newbyteorder("="))
    if isinstance(column, np.ndarray | pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        return column
    if nw.dependencies.is_into_series(column):
        series = nw.from_native(column, series_only=True)
        if series.dtype.is_nested() or series.dtype == nw.Object:
            column = series.to_list()
        elif series.dtype == nw.Date:
            return series.to_numpy()
        elif series.implementation.is_pyarrow():  # Narwhals would lose a time zone
            return series.to_native().to_pandas(integer_object_nulls=True)
        elif series.dtype.is_integer():  # beside a null they would be rounded to floats
            return series.to_arrow().to_pandas(integer_object_nulls=True)
        else:
            return series.to_pandas()
    return np.fromiter(column, dtype=object)


def unique_labels(labels: Any, name: str = "strata") -> list[Any]:
    """The labels seen, as plain values or tuples: sorted if they can be, else as they came."""
    _, distinct = factorize(split_columns(labels, name), name)
    distinct = list({lookup_key(label): label for label in distinct}.values())
    try:
        return sorted(distinct)
    except TypeError:
        return distinct


def vertex_labels(vertices: Any, name: str) -> Sequence[Any]:
    """The labels of a new graph, from their number or from a list without repeats."""
    if isinstance(vertices, int | np.integer) and not isinstance(vertices, bool):
        vertices = range(vertices)
    if isinstance(vertices, range):
        labels: Sequence[Any] = vertices
    elif isinstance(vertices, str | bytes | set) or not isinstance(vertices, Iterable):
        raise ValueError(
            f"{name} must be a number of vertices or an ordered list of labels, got {vertices!r}"
        )
    else:
        columns = split_columns(list(vertices) if isinstance(vertices, Mapping) else vertices, name)
        codes, distinct = factorize(columns, name)
        labels = tuple(distinct[code] for code in codes.tolist())
        seen = set()
        for label in labels:
            if lookup_key(label) in seen:
                raise ValueError(f"{name} has the label {label!r} twice; labels must be distinct")
            seen.add(lookup_key(label))
    if not labels:
        raise ValueError(f"{name} gives no vertices; a graph needs at least one")
    return labels
