"""Time series as recordings: stretches of rows in time order, between which no lag crosses.

The rows of a recording are made adjacent once, when they are read. Everything later, from lagged
sums to folds, can then find a row's past by its position alone.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from stratgm._typing import Array
from stratgm.data._dates import shown
from stratgm.data._inputs import TRANSPOSE, Table
from stratgm.data._rows import Rows, assign_rows
from stratgm.data._steps import (
    LONGEST_STEP,
    Spacing,
    longer_than,
    measurable,
    relative_steps,
    spacing,
)
from stratgm.data._time_order import oldest_first, read_times, sorted_by_time
from stratgm.graphs import Graph
from stratgm.graphs._labels import factorize, split_columns


def into_recordings(table: Table, graph: Graph, max_gap: Any) -> Rows:
    """Each unbroken run of one label is a recording; with times, all rows of one label are.

    A step longer than ``max_gap``, or a row that was dropped, cuts a recording in two.
    """
    rows, time, times = assign_rows(table, graph), table.per_row.get("time"), table.dates
    columns = [] if table.trial is None else [table.trial]
    if "series" in table.per_row:
        columns += split_columns(table.per_row["series"], "series")
    codes, labels = factorize(columns, "series") if columns else (rows.vertex, graph.labels)
    order = None
    if time is not None:
        times = read_times(time)
        order = sorted_by_time(rows, codes, labels, times)
    elif times is not None:
        order = oldest_first(rows, _runs(codes), times)
    if order is not None and times is not None:
        rows, codes, times = rows.numbered().take(order), codes[order], times[order]
    origin = _runs(codes)
    names = [labels[code] for code in codes[np.diff(origin, prepend=-1) > 0].tolist()]
    rows = replace(rows, recording=origin, origin=origin, recording_names=names, spacing=Spacing())
    if time is None and rows.n_dropped and rows.position is not None:
        rows = cut(rows, np.abs(np.diff(rows.position)) > 1)
    if times is None:
        return rows
    if max_gap is not None:
        return cut(rows, longer_than(times, max_gap))
    if time is not None and not columns and graph.n_vertices > 1:
        _refuse_spells(origin, names, times)
    assert rows.recording is not None
    return replace(rows, spacing=spacing(times, rows.recording))


def _runs(codes: Array) -> Array:
    """Number the runs of equal values."""
    return np.cumsum(np.diff(codes, prepend=codes[:1]) != 0)


def without_holes(rows: Rows) -> Rows:
    """Leave out the rows with NaN, and start a new recording after each."""
    kept = np.flatnonzero(~np.isnan(rows.X).any(axis=1))
    if len(kept) == len(rows):
        return rows
    left = replace(rows.numbered(), n_dropped=rows.n_dropped + len(rows) - len(kept))
    return replace(cut(left.take(kept), np.diff(kept) > 1), spacing=rows.spacing)


def cut(rows: Rows, breaks: Array) -> Rows:
    """Also end a recording after each row but the last for which ``breaks`` is true."""
    assert rows.recording is not None
    assert rows.recording_names is not None
    is_first = np.r_[True, breaks | (np.diff(rows.recording) != 0)][: len(rows)]
    names = [rows.recording_names[code] for code in rows.recording[is_first].tolist()]
    return replace(rows, recording=np.cumsum(is_first) - 1, recording_names=names)


def _refuse_spells(recording: Array, names: list[Any], times: Array) -> None:
    """A gap in a stratum's times may be time spent in another stratum, which lags must not skip."""
    if not len(within := measurable(times, recording)):
        return
    steps, holidays = relative_steps(times, within)
    least = np.full(len(names), np.inf)
    np.minimum.at(least, recording[within], steps)
    is_long = steps > LONGEST_STEP * least[recording[within]]
    ticks, tick = np.unique(times, return_inverse=True)
    if len(ticks) == len(times):  # the strata take turns, so a day that another has is no holiday
        holidays = holidays & (np.diff(tick)[within] == 1)
    if len(gaps := within[is_long & ~holidays]):
        raise ValueError(
            f"the rows of {names[recording[gaps[0]]]!r} jump in time from {shown(times[gaps[0]])} "
            f"to {shown(times[gaps[0] + 1])}, so they may be separate recordings. Set max_gap to "
            "the longest step that a lag may cross, or say which they are in series: a label per "
            "recording, or a constant for one recording whose stratum changes"
        )


def recording_starts(rows: Rows) -> Array:
    """The first row of each recording, then the number of rows."""
    assert rows.recording is not None
    changes = np.flatnonzero(np.diff(rows.recording)) + 1
    return np.r_[0, changes, len(rows)]


def check_recordings(rows: Rows, lags: int) -> None:
    """Refuse a recording in which no row has ``lags`` rows before it."""
    starts = recording_starts(rows)
    short = np.flatnonzero(np.diff(starts) <= lags)
    if not len(short):
        return
    assert rows.recording is not None
    assert rows.recording_names is not None
    first, length = starts[short[0]], np.diff(starts)[short[0]]
    name = rows.recording_names[rows.recording[first]]
    row = first if rows.position is None else rows.position[first]
    others = f", and so are {len(short) - 1:,} more" if len(short) > 1 else ""
    is_interleaved = rows.recording_names.count(name) > 1
    raise ValueError(
        f"recording {name!r} (from row {row}) has {length} row{'s' * int(length != 1)}, which is "
        f"too short for {lags} lag{'s' * (lags != 1)}{others}. Each needs at least {lags + 1} "
        "rows: remove it, lower lags, or pass series= if the recording goes on across strata"
        + ", and time= if the recordings' rows are interleaved" * is_interleaved
        + (f"; {TRANSPOSE}" if rows.X.shape[1] > np.diff(starts).max() > 1 else "")
    )


def predicted_rows(rows: Rows, lags: int) -> Array:
    """The numbers of the rows that have ``lags`` rows before them in their recording."""
    starts = recording_starts(rows)
    age = np.arange(len(rows)) - np.repeat(starts[:-1], np.diff(starts))
    return np.flatnonzero(age >= lags)
