"""Reading rows in time order, with their regime features and dates."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import date
from typing import Any

import numpy as np
import pandas as pd

from stratgm._checks import warn
from stratgm._typing import Array
from stratgm.data._inputs import Table, as_frame, read_table
from stratgm.data._rows import Rows, check_finite

FIRST_ROWS, LEAST_VALUES = 10, 5  # that the check of units looks at, and needs
OTHER_UNITS = 25  # times too large or small; percent for fractions is 100, and a crash below 20
ISO_DATE = re.compile(r"\d{4}-\d\d(-\d\d([ T].+)?)?")


@dataclass
class ReturnHistory:
    """All is in time order, whichever way the caller's rows run."""

    table: Table
    features: Any  # of the caller's kind, with one entry per row; or None
    dates: pd.DatetimeIndex | None
    order: slice  # from the caller's order to that of time, and back
    has_date_index: bool  # other dates may be mere labels, and are no ground for refusing rows

    @property
    def X(self) -> Array:
        return self.table.X

    @property
    def variables(self) -> list[Any]:
        return list(range(self.X.shape[1])) if self.table.names is None else self.table.names

    @property
    def first_row_recurs(self) -> bool:
        """Whether other rows could well begin like these."""
        plain = np.nan_to_num(self.X)
        return bool(not plain[0].any() or (plain[1:] == plain[0]).all(axis=1).any())

    def begins_again(self, first_row: Array, recurs: bool, last_date: int | None) -> bool:
        """Whether these rows repeat a training history. No later row than the first has a say."""
        known = ~np.isnan(first_row)  # a column that joined later has no first value
        if not np.array_equal(self.X[0, known], first_row[known]):
            return False
        if not known.any() and not np.isnan(self.X[0]).all():
            return False
        if self.dates is not None and last_date is not None:
            return bool(self.dates[0].value <= last_date)
        if recurs:
            raise ValueError(
                "X begins like the training rows, but with a row that could well occur again; "
                "pass restart=True if X repeats them, or restart=False if it follows them"
            )
        return True

    def check_follows(self, last_date: int | None) -> None:
        if self.dates is not None and last_date is not None and self.dates[0].value <= last_date:
            message = (
                f"X begins at {self.dates[0]}, but the forecaster has seen rows up to "
                f"{pd.Timestamp(last_date, tz=self.dates.tz)}; give only later rows, or pass "
                "restart=True to predict or score X as a history of its own"
            )
            if self.has_date_index:
                raise ValueError(message)
            warn(message)

    def check_units(self, covariance: Array) -> None:
        """Warn if the first rows are far too large or too small for the forecast before them."""
        rows = np.nan_to_num(self.X[:FIRST_ROWS])
        sizes = (np.abs(rows) / np.sqrt(np.diag(covariance)))[rows != 0]
        if len(sizes) < LEAST_VALUES:
            return
        typical = np.median(sizes)
        if typical < 1 / OTHER_UNITS:
            # Correlated columns are often all quiet at once, but their differences are not.
            moves = [(row[row != 0], covariance[np.ix_(row != 0, row != 0)]) for row in rows]
            squares = sum(x @ np.linalg.lstsq(S, x)[0] for x, S in moves if len(x))
            if squares / len(sizes) > OTHER_UNITS**-2:
                return
        elif typical < OTHER_UNITS:
            return
        warn(
            f"X begins with values that are typically {typical:.2g} times their forecast "
            "volatility. Check that they are in the units of the earlier rows: not prices for "
            "returns, and not percent for fractions or the reverse."
        )


def read_history(
    X: Any, features: Any, by: Any, names: list[Any] | None, *, allow_gaps: bool
) -> ReturnHistory:
    """Check X and its features. ``names`` are the columns to take, by default all but ``by``."""
    if by is not None and features is not None:
        raise ValueError("the features are given twice: use either by= or features=")
    if isinstance(X, Mapping):
        raise ValueError("X must be one array or data frame with its rows in time order")
    table = read_table(X, by, {}, names, False)
    _check_values(table, allow_gaps)
    features = table.per_row.get("strata", features)
    if isinstance(features, str):
        raise ValueError(f"features={features!r} is a name; name columns of X in by= instead")
    n_given = len(features) if hasattr(features, "__len__") else 1
    if features is not None and n_given != len(table.X):
        raise ValueError(f"features has {n_given} rows, but X has {len(table.X)}")
    dates, feature_dates = _dates(X), _dates(features)
    order = _time_order(dates)
    if dates is not None and feature_dates is not None and (dates != feature_dates).any():
        row = (dates != feature_dates).argmax()
        raise ValueError(
            f"row {row} is dated {dates[row]} in X but {feature_dates[row]} in features; "
            "align them, or pass features as an array to match rows by position"
        )
    has_date_index = dates is not None
    if dates is None and (dates := _written_dates(X)) is not None:
        try:
            order = _time_order(dates)
        except ValueError as error:
            warn(f"{error}. They are taken as they come.")
            dates = None
    if order.step is not None:
        table = replace(table, X=np.ascontiguousarray(table.X[order]))
        features, dates = take(features, order), take(dates, order)
    return ReturnHistory(table, features, dates, order, has_date_index)


def take(table: Any, rows: slice) -> Any:
    if isinstance(table, pd.DataFrame | pd.Series):
        return table.iloc[rows]
    if (frame := as_frame(table)) is not None:
        return frame[np.arange(len(frame))[rows]].to_native()
    return None if table is None else table[rows]


def _check_values(table: Table, allow_gaps: bool) -> None:
    gaps = np.isnan(table.X)
    check_finite(Rows(np.where(gaps, 0, table.X), np.empty(0)), table.names)
    if gaps.any() and not allow_gaps:
        row, column = np.argwhere(gaps)[0].tolist()
        raise ValueError(
            f"X has NaN at row {row}, column {table.names[column] if table.names else column!r}; "
            "fill in or remove such rows, or fit with base='auto', which takes NaN as not observed"
        )


def _time_order(dates: pd.DatetimeIndex | None) -> slice:
    if dates is None or len(dates) < 2:
        return slice(None)
    descends = dates[-1] < dates[0]
    in_step = dates[1:] < dates[:-1] if descends else dates[1:] > dates[:-1]
    if not in_step.all():
        row = in_step.argmin() + 1
        raise ValueError(
            f"the rows of X must be in time order, but row {row} ({dates[row]}) is not "
            f"{'before' if descends else 'after'} row {row - 1} ({dates[row - 1]}); "
            "sort them by date and remove repeats"
        )
    return slice(None, None, -1 if descends else None)


def as_rows(X: Any, features: Any) -> tuple[Any, Any]:
    """A single row and its features as tables of one row. A table is left as it is."""
    if not isinstance(X, Mapping) and (as_frame(X) is not None or np.ndim(X) > 1):
        return X, [features] if np.isscalar(features) else features
    if isinstance(X, pd.Series | Mapping):
        X = pd.DataFrame([X])
    else:
        X = (X if isinstance(X, np.ndarray) else np.array(X, dtype=object)).reshape(1, -1)
    if _dates(features) is not None:  # a history of one row, not a row of features
        return X, features
    if isinstance(features, pd.Series | Mapping):
        features = pd.DataFrame([features])
    elif features is not None and as_frame(features) is None and np.ndim(features) < 2:
        features = [features]
    return X, features


def _dates(table: Any) -> pd.DatetimeIndex | None:
    index = getattr(table, "index", None)
    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp()
    return index if isinstance(index, pd.DatetimeIndex) else None


def _written_dates(table: Any) -> pd.DatetimeIndex | None:
    """An index of distinct `date` objects or ISO dates, as from a CSV file that was not parsed."""
    if not isinstance(table, pd.DataFrame) or not table.index.is_unique:
        return None
    labels = table.index
    if not all(isinstance(v, date) or isinstance(v, str) and ISO_DATE.fullmatch(v) for v in labels):
        return None
    try:
        return pd.to_datetime(labels, format="ISO8601", utc=True).tz_localize(None).as_unit("ns")
    except (ValueError, OverflowError):
        return None
