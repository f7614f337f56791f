"""Time series as recordings: stretches of rows in time order, between which no lag crosses.

The rows of a recording are made adjacent once, when they are read. Everything later, from lagged
sums to folds, can then find a row's past by its position alone.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from stratgm._typing import Array
from stratgm.data._rows import Rows
from stratgm.graphs import Graph
from stratgm.graphs._labels import factorize, split_columns

LONGEST_STEP = 1.5  # times the shortest, in an evenly spaced recording; months differ in length


def into_recordings(rows: Rows, graph: Graph, series: Any, time: Any) -> Rows:
    """Each unbroken run of one label is a recording; with times, all rows of one label are."""
    labels: Any = graph.labels
    codes = rows.vertex
    if series is not None:
        codes, labels = factorize(split_columns(series, "series"), "series")
    skips = np.zeros(max(len(rows) - 1, 0), bool)
    if time is None and rows.position is not None:
        skips = np.diff(rows.position) > 1
    if time is not None:
        order = _time_order(codes, labels, np.asarray(time))
        position = order if rows.position is None else rows.position[order]
        rows, codes = replace(rows.take(order), position=position), codes[order]
        if series is None and graph.n_vertices > 1:
            _refuse_spells(codes, labels, np.asarray(time)[order])
    is_first = np.r_[True, (codes[1:] != codes[:-1]) | skips][: len(rows)]
    names = [labels[code] for code in codes[is_first]]
    return replace(rows, recording=np.cumsum(is_first) - 1, recording_names=names)


def without_holes(rows: Rows) -> Rows:
    """Leave out the rows with NaN, and start a new recording after each."""
    kept = np.flatnonzero(~np.isnan(rows.X).any(axis=1))
    if len(kept) == len(rows):
        return rows
    left = replace(rows.numbered(), n_dropped=rows.n_dropped + len(rows) - len(kept))
    return cut(left.take(kept), np.diff(kept) > 1)


def cut(rows: Rows, breaks: Array) -> Rows:
    """Also end a recording after each row but the last for which ``breaks`` is true."""
    assert rows.recording is not None
    assert rows.recording_names is not None
    is_first = np.r_[True, breaks | (np.diff(rows.recording) != 0)][: len(rows)]
    names = [rows.recording_names[code] for code in rows.recording[is_first].tolist()]
    return replace(rows, recording=np.cumsum(is_first) - 1, recording_names=names)


def _refuse_spells(codes: Array, labels: Any, time: Array) -> None:
    """A gap in a stratum's times may be time spent in another stratum, which lags must not skip."""
    within = np.flatnonzero(codes[1:] == codes[:-1])
    if not len(within):
        return
    position = time
    if time.dtype == object:  # dates, periods, or times with a zone
        position = np.array([_elapsed(moment, time[0]) for moment in time])
    steps, owner = (position[within + 1] - position[within]).astype(float), codes[within]
    least = np.full(codes.max() + 1, np.inf)
    np.minimum.at(least, owner, steps)
    if len(gaps := within[steps > LONGEST_STEP * least[owner]]):
        raise ValueError(
            f"the rows of {labels[codes[gaps[0]]]!r} jump in time from {time[gaps[0]]} to "
            f"{time[gaps[0] + 1]}, so they may be separate recordings. Say which in series: "
            "a label per recording, a constant for one recording whose stratum changes, or the "
            "strata themselves if such gaps do not matter"
        )


def _time_order(codes: Array, labels: Any, time: Array) -> Array:
    ranks, moments = factorize([time], "time")
    if any(isinstance(moment, str) for moment in moments):
        raise ValueError(
            "time holds text, whose order is not known; convert it to dates or numbers"
        )
    ranks = np.argsort(sorted(range(len(moments)), key=moments.__getitem__))[ranks]
    order = np.lexsort((ranks, codes))
    if len(twice := np.flatnonzero((np.diff(codes[order]) == 0) & (np.diff(ranks[order]) == 0))):
        first, second = order[twice[0] : twice[0] + 2]
        raise ValueError(
            f"recording {labels[codes[first]]!r} has the time {time[first]} twice, in rows {first} "
            f"and {second}; give separate recordings separate labels in series"
        )
    return order


def _elapsed(moment: Any, origin: Any) -> float:
    if hasattr(moment, "ordinal"):  # a pandas period
        return float(moment.ordinal)
    span = moment - origin
    return span.total_seconds() if hasattr(span, "total_seconds") else float(span)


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
    raise ValueError(
        f"recording {name!r} (from row {row}) has {length} row{'s' * int(length != 1)}, which is "
        f"too short for {lags} lag{'s' * (lags != 1)}{others}. Each needs at least {lags + 1} "
        "rows: remove it, lower lags, or pass series= if the recording goes on across strata"
    )


def predicted_rows(rows: Rows, lags: int) -> Array:
    """The numbers of the rows that have ``lags`` rows before them in their recording."""
    starts = recording_starts(rows)
    age = np.arange(len(rows)) - np.repeat(starts[:-1], np.diff(starts))
    return np.flatnonzero(age >= lags)
