"""Recordings that come as separate matrices: a 3-D array, or a list of any lengths.

They are joined into one table with a label per trial, so that everything later sees only tables.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from stratgm._checks import warn
from stratgm._typing import Array
from stratgm.data._inputs import TRANSPOSE, Table, as_frame, holds_matrices, named_in, read_parts
from stratgm.data._missing import take_entries

LAYOUTS = (None, "time_by_variable", "variable_by_time")
# Variables per row of the longest recording. Named columns are seldom times.
TOO_WIDE_ARRAY, TOO_WIDE_FRAME = 2, 8


def transposed(X: Any) -> Any:
    """X with a row per time, from X with a row per variable."""
    if isinstance(X, Mapping):
        return {label: transposed(value) for label, value in X.items()}
    if holds_matrices(X):
        return [transposed(trial) for trial in X]
    if as_frame(X) is not None:
        raise ValueError(
            "layout='variable_by_time' is for arrays, but X is a table, whose columns are its "
            "variables; transpose it yourself, and leave layout unset"
        )
    return np.asanyarray(X).T


def warn_if_transposed(n_rows: int, n_variables: int, is_frame: bool) -> None:
    if n_variables >= n_rows * (TOO_WIDE_FRAME if is_frame else TOO_WIDE_ARRAY):
        remedy = "if the columns are times, transpose it" if is_frame else TRANSPOSE
        warn(
            f"X looks transposed, with {n_variables:,} variables and no recording of more than "
            f"{n_rows:,} rows; {remedy}. If it is right as it is, set layout='time_by_variable'."
        )


def read_trials(trials: Any, by: Any, per_row: dict[str, Any], wanted: list[Any] | None) -> Table:
    """Each trial is a recording of its own. Labels may have one entry per trial or per row."""
    given = {key: value for key, value in per_row.items() if value is not None}
    named = named_in(trials[0], given, len(trials))
    places = [f"X[{number}]" for number in range(len(trials))]
    by = None if "strata" in given else by
    table, lengths = read_parts(list(trials), places, by, named, wanted, False, dated=True)
    trial = np.repeat(np.arange(len(trials)), lengths)
    for key in given.keys() - named.keys():
        table.per_row[key] = _by_row(key, given[key], trial, lengths)
    table.trial = trial
    return table


def _by_row(key: str, values: Any, trial: Array, lengths: list[int]) -> Any:
    if not hasattr(values, "__len__"):
        raise ValueError(f"{key} must have one entry per trial or per row, not be {values!r}")
    if key == "time" and len(values) and np.ndim(next(iter(values))) == 1:
        if [len(own) for own in values] != lengths:
            raise ValueError("time must have one array per trial, as long as the trial")
        return np.concatenate([np.asarray(own) for own in values])
    if len(values) == len(trial):
        return values
    if key == "time" and set(lengths) == {len(values)}:
        return take_entries(values, np.tile(np.arange(len(values)), len(lengths)))
    if key != "time" and len(values) == len(lengths):
        return take_entries(values, trial)
    raise ValueError(
        f"{key} has {len(values)} entries, but X has {len(lengths)} trials with {len(trial)} rows "
        "in all"
    )
