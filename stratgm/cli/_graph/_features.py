"""Factors whose vertices are computed from a column: bins and calendar features.

A rule keeps what it learnt from the first table, such as the edges of the bins, so that a value has
the same vertex in every later table.
"""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from stratgm.cli._graph._vertices import locate
from stratgm.graphs import Binner, Graph
from stratgm.graphs._binning import as_numbers, assign_bins, read_column
from stratgm.graphs._calendar import CALENDAR
from stratgm.tables import TypedTable, is_value


@dataclass(frozen=True)
class Bins:
    """The edges of a column's bins, with both ends; for dates, in seconds since 1970."""

    edges: list[float]
    dated: bool

    def assign(self, table: TypedTable, column: str) -> np.ndarray:
        """Return the bin of each row, shape (N,)."""
        values = _measurements(table, column)
        if (values.dtype.kind == "M") != self.dated:
            kind = "dates" if self.dated else "numbers"
            raise ValueError(f"{table.source}, column {column!r}: the model's bins are for {kind}")
        return assign_bins(as_numbers(read_column(values, column)), np.array(self.edges), None)

    def to_json(self) -> dict[str, Any]:
        return {"edges": self.edges, "dated": self.dated}

    @classmethod
    def from_json(cls, data: dict[str, Any]) -> "Bins":
        return cls([float(edge) for edge in data["edges"]], bool(data["dated"]))


@dataclass(frozen=True)
class Calendar:
    """A calendar feature, and the time zone in which it was fitted, if there was one."""

    feature: str
    zone: str | None

    def assign(self, table: TypedTable, column: str) -> np.ndarray:
        """Return the feature of each row, shape (N,)."""
        dates = _dates(table, column)
        if (dates.tz is None) != (self.zone is None):
            fitted = "without a time zone" if self.zone is None else f"in the zone {self.zone}"
            raise ValueError(
                f"{table.source}, column {column!r}: the model was fitted to times {fitted}. "
                f"Write these {'without' if self.zone is None else 'with'} an offset too"
            )
        if self.zone is not None:
            dates = dates.tz_convert(self.zone)
        return np.asarray(CALENDAR[self.feature].read(dates), dtype=np.int64)

    def to_json(self) -> dict[str, Any]:
        return {"feature": self.feature, "zone": self.zone}

    @classmethod
    def from_json(cls, data: dict[str, Any]) -> "Calendar":
        if data["feature"] not in CALENDAR:
            raise ValueError(f"unknown calendar feature {data['feature']!r}")
        return cls(data["feature"], data["zone"])


def fit_bins(
    table: TypedTable, column: str, bins: int | list[str], strategy: str
) -> tuple[Graph, Bins]:
    """Return the path of a column's bins, and the rule that assigns rows to them."""
    values = _measurements(table, column)
    dated = values.dtype.kind == "M"
    if isinstance(bins, int) and bins > len(values):
        raise ValueError(f"{bins:,} bins are more than the {len(values):,} rows; ask for fewer")
    if dated and isinstance(bins, list):
        for edge in bins:
            if not re.match(r"\d{4}-\d\d-\d\d", edge):
                raise ValueError(f"the edge {edge!r} must be a date such as 2024-01-31")
    binner = Binner(bins, strategy=strategy).fit(values.to_frame())
    edges = binner.bin_edges_[column]
    if not np.isfinite(edges).all():
        raise ValueError("the edges must be finite; values beyond them go to the end bins")
    return binner.graph_.factors[column], Bins(edges.tolist(), dated)


def fit_calendar(table: TypedTable, column: str, feature: str) -> tuple[Graph, Calendar]:
    """Return the cycle of a calendar feature, and the rule that assigns rows to it."""
    dates = _dates(table, column)
    if feature in ("minute", "hour", "hour_of_week") and (dates == dates.normalize()).all():
        raise ValueError(f"{column!r} holds dates without a time of day")
    return CALENDAR[feature].graph(), Calendar(feature, None if dates.tz is None else str(dates.tz))


def _dates(table: TypedTable, column: str) -> pd.DatetimeIndex:
    values = table.frame[column]
    if values.dtype.kind != "M":
        raise ValueError(f"{locate(table, column, values.iloc[0])} is not a date")
    return pd.DatetimeIndex(values)


def _measurements(table: TypedTable, column: str) -> pd.Series:
    values = table.frame[column]
    if values.dtype.kind == "O":
        word = next((text for text in values.unique() if not is_value(text)), values.iloc[0])
        raise ValueError(f"{locate(table, column, word)} cannot be binned: it is not a number")
    return values
