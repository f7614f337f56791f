"""Reading rows in time order, with their regime features and dates."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from stratgm._checks import listing, warn
from stratgm._typing import Array
from stratgm.data._inputs import Table, as_frame, read_table
from stratgm.data._rows import Rows, check_finite


@dataclass
class ReturnHistory:
    table: Table
    features: Any  # as the caller gave them, with one entry per row; or None
    dates: pd.DatetimeIndex | None

    @property
    def X(self) -> Array:
        return self.table.X


def read_history(X: Any, features: Any, by: Any, names: list[Any] | None) -> ReturnHistory:
    """Check X and its features. ``names`` are the columns to take, by default all but ``by``."""
    if by is not None and features is not None:
        raise ValueError("the features are given twice: use either by= or features=")
    if isinstance(X, Mapping):
        raise ValueError("X must be one array or data frame with its rows in time order")
    table = read_table(X, by, {}, names, False)
    check_finite(Rows(table.X, np.empty(0)), table.names)
    features = table.per_row.get("strata", features)
    if isinstance(features, str):
        raise ValueError(f"features={features!r} is a name; name columns of X in by= instead")
    n_given = len(features) if hasattr(features, "__len__") else 1
    if features is not None and n_given != len(table.X):
        raise ValueError(f"features has {n_given} rows, but X has {len(table.X)}")
    dates, feature_dates = _dates(X), _dates(features)
    if dates is not None and len(late := np.flatnonzero(~(dates[1:] > dates[:-1]))):
        raise ValueError(
            f"the rows of X must be in time order, but row {late[0] + 1} ({dates[late[0] + 1]}) "
            f"is not after the one before ({dates[late[0]]}); sort the index and remove repeats"
        )
    if dates is not None and feature_dates is not None and (dates != feature_dates).any():
        row = (dates != feature_dates).argmax()
        raise ValueError(
            f"row {row} is dated {dates[row]} in X but {feature_dates[row]} in features; "
            "align them, or pass features as an array to match rows by position"
        )
    return ReturnHistory(table, features, dates)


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


def check_variation(X: Array, variables: list[Any]) -> None:
    """Refuse constant columns, and warn of those that look like prices."""
    constant = np.flatnonzero((X[0] == X).all(axis=0))
    if len(constant):
        columns = listing((variables[j] for j in constant), len(constant))
        raise ValueError(f"column {columns} of X is constant, so it has no variance; remove it")
    if len(shifted := np.flatnonzero(np.abs(X.mean(axis=0)) > X.std(axis=0))):
        columns = listing((variables[j] for j in shifted), len(shifted))
        warn(
            f"column {columns} of X has a mean larger than its standard deviation, but rows are "
            "taken to have mean zero. Pass returns or differences, not prices or levels."
        )


def _dates(table: Any) -> pd.DatetimeIndex | None:
    index = getattr(table, "index", None)
    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp()
    return index if isinstance(index, pd.DatetimeIndex) else None
