"""``missing="drop"``: finding the rows that lack a value, a target, a weight or a label.

They leave the table before anything else sees it, so a fit is the same as one to the complete rows.
The table remembers where its rows were, for error messages and for results by row.
"""

from dataclasses import replace
from typing import Any

import narwhals as nw
import numpy as np

from stratgm._deferred import Deferred
from stratgm._typing import Array
from stratgm.data._inputs import Table
from stratgm.graphs._labels import is_missing

pd = Deferred("pandas")


def lacks_value(values: Any) -> Array:
    """Whether each row of a per-row argument holds None, NaN or the like, shape (N,)."""
    if np.ma.is_masked(values):
        values = values.astype(object).filled(None)
    elif not isinstance(values, np.ndarray | pd.Series | pd.DataFrame):
        wrapped = nw.from_native(values, allow_series=True, pass_through=True)
        if isinstance(wrapped, nw.DataFrame):
            return np.any([lacks_value(c.to_numpy()) for c in wrapped.iter_columns()], axis=0)
        values = wrapped.to_numpy() if isinstance(wrapped, nw.Series) else _as_objects(values)
    lacking = np.asarray(pd.isna(values))
    if lacking.ndim > 1:
        return np.asarray(lacking.any(axis=tuple(range(1, lacking.ndim))))
    if values.dtype == object and isinstance(next(iter(values), None), tuple | list | np.ndarray):
        return lacking | [np.ndim(row) > 0 and is_missing(tuple(row)) for row in values]
    return lacking


def _as_objects(values: Any) -> Array:
    return np.fromiter(values, object, len(values))


def take_entries(values: Any, index: Array) -> Any:
    """Some rows of a per-row argument, in its own kind of container."""
    if isinstance(values, np.ndarray | pd.Index | pd.api.extensions.ExtensionArray):
        return values[index]
    if isinstance(values, pd.Series | pd.DataFrame):
        return values.iloc[index]
    wrapped = nw.from_native(values, allow_series=True, pass_through=True)
    if isinstance(wrapped, nw.DataFrame | nw.Series):
        return wrapped[index].to_native()
    return _as_objects(values)[index].tolist()


def without_rows(table: Table, dropped: Array) -> Table:
    if not dropped.any():
        return table
    kept = np.flatnonzero(~dropped)
    per_row = {key: take_entries(values, kept) for key, values in table.per_row.items()}
    dates, trial = (None if a is None else a[kept] for a in (table.dates, table.trial))
    table = replace(table, X=table.X[kept], per_row=per_row, dates=dates, trial=trial)
    return replace(table, position=kept, n_dropped=len(dropped) - len(kept))


def complete_rows(table: Table) -> Table:
    lacking = [np.isnan(table.X).any(axis=1), *map(lacks_value, table.per_row.values())]
    return without_rows(table, np.any(lacking, axis=0))


def placed_rows(table: Table) -> Table:
    """The rows of a time series whose place in a recording is known.

    Those with NaN stay until the rows are in order, since they mark where a recording breaks.
    """
    lacking = {key: lacks_value(values) for key, values in table.per_row.items()}
    unlabelled = lacking.get("strata", np.zeros(1, bool))
    is_told_apart = "series" in lacking or table.trial is not None
    if is_told_apart and unlabelled.any() and not unlabelled.all():
        stand_in = np.where(unlabelled, unlabelled.argmin(), np.arange(len(unlabelled)))
        per_row = table.per_row | {"strata": take_entries(table.per_row["strata"], stand_in)}
        table = replace(table, X=np.where(unlabelled[:, None], np.nan, table.X), per_row=per_row)
        del lacking["strata"]
    return without_rows(table, np.any([np.zeros(len(table.X), bool), *lacking.values()], axis=0))
