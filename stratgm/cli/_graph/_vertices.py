"""Factors whose vertices are the values of a column: which there are, and in what order.

A file may spell a label otherwise than the graph does, as with a state's name for its code, so
matching also knows aliases.
"""

import datetime
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from stratgm import graphs
from stratgm.cli._graph._syntax import quoted
from stratgm.tables import TypedTable, is_value

MAX_VERTICES = 10_000_000
# A complete graph on more has over two million edges.
MAX_COMPLETE = 2_000
# Fractions are levels, such as doses, when there are at most this many and they repeat.
_MAX_LEVELS = 50
# A range that is this long, and this many times the number of its values, has a stray end.
_LONG_RANGE, _SPARSE_RANGE = 1_000, 20
# Other spellings of the vertices of the ready-made graphs.
_STATES = """
AL Alabama, AK Alaska, AZ Arizona, AR Arkansas, CA California, CO Colorado, CT Connecticut,
DE Delaware, DC District of Columbia, DC Washington DC, DC D.C., FL Florida, GA Georgia, HI Hawaii,
ID Idaho, IL Illinois, IN Indiana, IA Iowa, KS Kansas, KY Kentucky, LA Louisiana, ME Maine,
MD Maryland, MA Massachusetts, MI Michigan, MN Minnesota, MS Mississippi, MO Missouri, MT Montana,
NE Nebraska, NV Nevada, NH New Hampshire, NJ New Jersey, NM New Mexico, NY New York,
NC North Carolina, ND North Dakota, OH Ohio, OK Oklahoma, OR Oregon, PA Pennsylvania,
RI Rhode Island, SC South Carolina, SD South Dakota, TN Tennessee, TX Texas, UT Utah, VT Vermont,
VA Virginia, WA Washington, WV West Virginia, WI Wisconsin, WY Wyoming
"""
_OLD_ELECTRODES = {"t3": "T7", "t4": "T8", "t5": "P7", "t6": "P8"}


@dataclass(frozen=True)
class Vertices:
    """The labels of one factor, and how a column's values are matched to them."""

    labels: Sequence[Any]
    aliases: dict[str, int] = field(default_factory=dict)

    @cached_property
    def has_twins(self) -> bool:
        """Whether two labels are the same number."""
        if not isinstance(self.labels[0], str):
            return False
        return len(set(map(_key, self.labels))) < len(self.labels)

    def assign(self, table: TypedTable, column: str) -> np.ndarray:
        """Return the label of each row, shape (N,)."""
        codes, values = _distinct(table, column)
        positions = self._positions(values)
        unknown = [value for value, at in zip(values, positions, strict=True) if at < 0]
        if unknown:
            raise ValueError(
                f"{locate(table, column, unknown[0])} is not a vertex of the graph"
                + (f", nor are {_preview(unknown[1:])}" if len(unknown) > 1 else "")
                + f". The vertices are {_preview(self.labels)}. Correct the value, or fit with a "
                "range, list or edge list that has it"
            )
        return pd.Series([self.labels[at] for at in positions]).to_numpy()[codes]

    def _positions(self, values: list[Any]) -> list[int]:
        if isinstance(self.labels, range):
            keys = [_key(value) for value in values]
            start, stop = self.labels.start, self.labels.stop
            return [k - start if type(k) is int and start <= k < stop else -1 for k in keys]
        exact = {label: at for at, label in enumerate(self.labels)}
        loose = {_key(label): at for at, label in enumerate(self.labels)}

        def position(value: Any) -> int:
            for key in (_key(value), _day(value)):
                if key in loose:
                    return loose[key]
            return self.aliases.get(fold(str(value)), -1)

        return [exact[value] if value in exact else position(value) for value in values]

    def to_json(self) -> dict[str, Any]:
        if isinstance(self.labels, range):
            return {"range": [self.labels[0], self.labels[-1]]}
        if isinstance(self.labels[0], datetime.date):
            return {"dates": [label.isoformat() for label in self.labels]}
        return {"labels": list(self.labels), "aliases": self.aliases}

    @classmethod
    def from_json(cls, data: dict[str, Any]) -> "Vertices":
        if "range" in data:
            first, last = data["range"]
            return cls(range(first, last + 1))
        if "dates" in data:
            kind = datetime.datetime if "T" in data["dates"][0] else datetime.date
            return cls([kind.fromisoformat(text) for text in data["dates"]])
        return cls(list(data["labels"]), dict(data["aliases"]))


def locate(table: TypedTable, column: str, value: Any) -> str:
    """Return the start of a message about the first row that holds a value."""
    codes, values = _distinct(table, column)
    row = int(np.argmax(codes == list(map(_day, values)).index(_day(value))))
    return f"{table.locate(row)}, column {column!r}: {_preview([value])}"


def listed_vertices(table: TypedTable, column: str, items: range | list[str]) -> Vertices:
    """Return the vertices that the expression spells out, with the column's type."""
    if isinstance(items, range):
        return Vertices(items)
    labels: list[Any] = list(items)
    kind = table.frame[column].dtype.kind
    wanted = {"b": bool, "M": datetime.date}.get(kind, int | float if kind in "iuf" else None)
    if wanted and all(isinstance(_key(item), wanted) for item in items):
        labels = [_key(item) for item in items]
    if len(set(labels)) < len(labels):
        repeated = next(label for at, label in enumerate(labels) if label in labels[:at])
        raise ValueError(f"the list has {_preview([repeated])} twice")
    return Vertices(labels)


def seen_vertices(table: TypedTable, column: str) -> Vertices:
    """Return the values that occur, sorted, for a graph in which their order has no meaning."""
    values = sorted(_distinct(table, column)[1])
    _refuse_continuous(table, column, values)
    if len(values) > _MAX_LEVELS and len(values) == len(table.frame):
        raise ValueError(
            f"{column!r} has another value in each of its {len(values):,} rows, so it is probably "
            "an identifier or a measurement. Use a column of classes, or "
            f"bins({quoted(column)}, 10)"
        )
    return Vertices(values)


def ordered_vertices(table: TypedTable, column: str, shape: str) -> Vertices:
    """Return the vertices of a path or cycle, with those between the values that occur."""
    values = sorted(_distinct(table, column)[1])
    _refuse_continuous(table, column, values)
    if isinstance(values[0], pd.Timestamp) and all(value == value.normalize() for value in values):
        values = [value.date() for value in values]
    first, last = values[0], values[-1]
    if isinstance(first, str):
        return _ordered_text(table, column, shape, values)
    if isinstance(first, datetime.datetime):
        raise ValueError(
            f"{column!r} holds times of day. Use a calendar feature such as hour({quoted(column)})"
        )
    if isinstance(first, datetime.date):
        span = pd.date_range(first, last, freq="D")
        yearly = span.is_year_start, span.is_year_end
        for calendar in (*yearly, span.is_month_start, span.is_month_end):
            if len(values) > 1 and set(values) <= set(span[calendar].date):
                span = span[calendar]
                break
        _refuse_sparse(table, column, values, len(span), "weekday or month")
        return Vertices(list(span.date))
    if type(first) is int:
        remedy = f"bins({quoted(column)}, 10) or {shape}({quoted(column)}, {first}..{last})"
        _refuse_sparse(table, column, values, last - first + 1, remedy)
        return Vertices(range(first, last + 1))
    return Vertices(values)


def _ordered_text(table: TypedTable, column: str, shape: str, values: list[str]) -> Vertices:
    words = [value for value in values if not is_value(value)]
    if 0 < 2 * len(words) < len(values):
        raise ValueError(
            f"{locate(table, column, words[0])} is a word among numbers or dates. "
            f"Correct it, or list the labels in order: {shape}({quoted(column)}, [...])"
        )
    for name in ("months", "weekdays"):
        names = list(graphs.load(name).labels)
        aliases = aliases_of(name, names)
        if all(fold(value) in aliases for value in values):
            return Vertices(names, aliases)
    if len(values) <= (3 if shape == "cycle" else 2):
        return Vertices(values)  # every order gives the same graph
    # Labels that differ in one number, as "week 2" and "week 10" do, or that start with a year.
    same_words = len({re.sub(r"\d+", "#", value) for value in values}) == 1
    if same_words and all(re.fullmatch(r"\D*\d+\D*|\d{4}\D+\d\d?", value) for value in values):
        numbers = {tuple(map(int, re.findall(r"\d+", value))): value for value in values}
        if len(numbers) == len(values) and not any(re.search(r"(^|\s)-\d", v) for v in values):
            return Vertices([numbers[key] for key in sorted(numbers)])
    example = ", ".join(map(quoted, values[:5])) + (", ..." if len(values) > 5 else "")
    raise ValueError(
        f"the order of the labels in {column!r} is not known. List them in order, as in "
        f"{shape}({quoted(column)}, [{example}]), or use complete({quoted(column)})"
    )


def _refuse_continuous(table: TypedTable, column: str, values: list[Any]) -> None:
    if not isinstance(values[0], float):
        return
    fractions = [value for value in values if not value.is_integer()]
    if fractions and len(values) > min(_MAX_LEVELS, len(table.frame) / 2):
        raise ValueError(
            f"{locate(table, column, fractions[0])} is not a whole number, and the column has "
            f"{len(values):,} different values, so it is probably continuous. Use "
            f"bins({quoted(column)}, 10)"
        )


def _refuse_sparse(
    table: TypedTable, column: str, values: list[Any], size: int, remedy: str
) -> None:
    if size > max(_LONG_RANGE, _SPARSE_RANGE * len(values)):
        middle = values[len(values) // 2]
        stray = max(values[0], values[-1], key=lambda value: abs(value - middle))
        raise ValueError(
            f"{locate(table, column, stray)} stretches the range to {size:,} vertices for "
            f"{len(values):,} different values. Correct it if it is a slip or a code for missing "
            f"data; otherwise use {remedy}"
        )


def _distinct(table: TypedTable, column: str) -> tuple[np.ndarray, list[Any]]:
    """Return each row's position among the column's distinct values, and those values."""
    codes, values = pd.factorize(table.frame[column])
    # Times in a zone stay pandas' own: Python's take both readings of a repeated hour for one.
    if isinstance(values, pd.DatetimeIndex) and values.tz is None:
        whole_days = (values == values.normalize()).all()
        return codes, list(values.date if whole_days else values.to_pydatetime())
    return codes, values.tolist()


def _key(value: Any) -> Any:
    """Return what a label is matched by, since "40" in one file is 40 in another."""
    if isinstance(value, str):
        if re.fullmatch(r"[-+]?\d{1,100}", value):
            return int(value)
        if re.fullmatch(r"[-+]?\d{0,18}\.\d+", value):
            return _key(float(value))
        if re.fullmatch(r"\d{4}-\d\d-\d\d", value):
            day = pd.to_datetime(value, format="%Y-%m-%d", errors="coerce")
            return value if pd.isna(day) else day.date()
        return {"true": True, "false": False}.get(value.lower(), value)
    if isinstance(value, datetime.datetime):
        return _day(value) if value.tzinfo is None else value.astimezone(datetime.UTC)
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _day(value: Any) -> Any:
    """Return a midnight as its date, and anything else as it is."""
    is_midnight = isinstance(value, datetime.datetime) and value.time() == datetime.time()
    return value.date() if is_midnight else value


def _preview(values: Sequence[Any]) -> str:
    shown = [repr(value) if isinstance(value, str) else str(value) for value in values[:5]]
    if len(values) > 5:
        shown[-2:] = ["...", repr(values[-1]) if isinstance(values[-1], str) else str(values[-1])]
    return ", ".join(shown)


def fold(text: str) -> str:
    """Return the form in which an alias is looked up."""
    return text.casefold().rstrip(".")


def aliases_of(name: str, vertices: Sequence[Any]) -> dict[str, int]:
    """Return the position in a ready-made graph of each folded spelling of a vertex."""
    spellings = {fold(str(vertex)): vertex for vertex in vertices}
    if name in ("weekdays", "months"):
        for vertex in vertices:
            spellings.update({fold(vertex[:end]): vertex for end in range(3, len(vertex))})
    if name == "months":
        spellings.update({str(number): month for number, month in enumerate(vertices, 1)})
    if name == "us_states":
        for entry in _STATES.split(","):
            code, state = entry.strip().split(" ", 1)
            spellings[fold(state)] = code
    if name == "eeg_10_20":
        spellings.update(_OLD_ELECTRODES)
    positions = {vertex: position for position, vertex in enumerate(vertices)}
    return {spelling: positions[vertex] for spelling, vertex in spellings.items()}
