"""Putting the rows of each recording in time order.

Times that were passed as such sort the rows. Dates that a table merely carries, as in its index,
can only turn a recording around: they may restart with each trial, and sorting would then
interleave the trials.
"""

from typing import Any

import numpy as np

from stratgm._checks import warn
from stratgm._deferred import Deferred
from stratgm._typing import Array
from stratgm.data._dates import as_moments, direction, shown
from stratgm.data._missing import lacks_value
from stratgm.data._rows import OR_DROP, Rows
from stratgm.graphs._labels import factorize

pd = Deferred("pandas")

STRAY_SHARE = 0.1  # of the steps, which may go against the rest before the rows count as shuffled


def read_times(time: Any) -> Array:
    """Numbers, datetimes or durations where that is possible, and else sortable objects."""
    if np.ndim(time) != 1:
        raise ValueError(f"time must have one entry per row, not the shape {np.shape(time)}")
    if (lacking := lacks_value(time)).any():
        raise ValueError(f"time has no value in row {lacking.argmax()}; remove such rows{OR_DROP}")
    if (moments := as_moments(time, guess=False)) is not None:
        return moments
    times = np.asarray(time)
    is_object = times.dtype == object
    if times.dtype.kind in "UST" or (is_object and any(isinstance(t, str) for t in times)):
        raise ValueError(
            f"time holds text such as {str(times[0])!r}, whose order is not known; convert it to "
            "dates or numbers"
        )
    return pd.Index(times.tolist(), tupleize_cols=False).to_numpy() if is_object else times


def sorted_by_time(rows: Rows, codes: Array, labels: Any, times: Array) -> Array:
    """The order of the rows by ``codes``, which index ``labels``, and then by time."""
    ranks = times
    if times.dtype == object:
        ranks, distinct = factorize([times], "time")
        ranks = np.argsort(sorted(range(len(distinct)), key=distinct.__getitem__))[ranks]
    order = np.lexsort((ranks, codes))
    ranks = ranks[order]
    if len(twice := np.flatnonzero((np.diff(codes[order]) == 0) & (ranks[1:] == ranks[:-1]))):
        pair = order[twice[0] : twice[0] + 2]
        first, second = pair if rows.position is None else rows.position[pair]
        raise ValueError(
            f"recording {labels[codes[pair[0]]]!r} has the time {shown(times[pair[0]])} twice, in "
            f"rows {first} and {second}; give separate recordings separate labels in series"
        )
    return order


def oldest_first(rows: Rows, recording: Array, dates: Array) -> Array | None:
    """The order that turns each recording whose dates fall, or None if there is none."""
    known = np.flatnonzero(~np.isnat(dates))
    before, after = known[:-1], known[1:]
    inside = recording[before] == recording[after]
    rises, falls = inside & (dates[after] > dates[before]), inside & (dates[after] < dates[before])
    if not falls.any():
        return None
    owner, count = recording[before], recording[-1] + 1
    n_rises, n_falls = np.bincount(owner, rises, count), np.bincount(owner, falls, count)
    turned = n_falls > n_rises
    if (stray := np.where(turned[owner], rises, falls)).any():
        is_shuffled = np.minimum(n_rises, n_falls) > STRAY_SHARE * (n_rises + n_falls)
        at = (stray & is_shuffled[owner] if is_shuffled.any() else stray).argmax()
        row = after[at] if rows.position is None else rows.position[after[at]]
        message = (
            f"the dates of X are out of order at {stray.sum():,} of its {len(rows):,} rows: "
            f"row {row} has {shown(dates[after[at]])} after {shown(dates[before[at]])}. Sort the "
            "rows or pass the dates as time=; if they start again with each recording, label the "
            "recordings in series="
        )
        if is_shuffled.any():
            raise ValueError(message)
        warn(message)
    if direction(dates) < 0:  # the recordings themselves come newest first too
        return np.arange(len(dates))[::-1]
    starts = np.searchsorted(recording, np.arange(count + 1))
    mirrored = (starts[:-1] + starts[1:] - 1)[recording] - np.arange(len(dates))
    return np.where(turned[recording], mirrored, np.arange(len(dates)))
