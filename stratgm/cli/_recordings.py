"""Putting the rows of a time series in order, and cutting it wherever a row was dropped."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from stratgm.cli._console import Console, plural
from stratgm.cli._direction import oldest_first, unused_dates
from stratgm.cli._roles import Roles
from stratgm.cli._wording import library_call
from stratgm.data._steps import longer_than, spacing
from stratgm.tables import TableFile, TypedTable

LONG_STEP = 8  # times the usual one; a long weekend among trading days is less


class Recordings(NamedTuple):
    """Each array has an entry for each row, in time order."""

    order: np.ndarray  # the row of the table
    series: np.ndarray  # a number for its series label, or else for its stratum
    recording: np.ndarray  # the number of its recording
    piece: np.ndarray  # the number of its unbroken part of a recording


def find_recordings(
    file: TableFile, table: TypedTable, roles: Roles, strata: pd.DataFrame | None, console: Console
) -> Recordings:
    """Labels separate recordings, and so do files unless their rows have a series and a time."""
    keys = table.frame[roles.series] if roles.series else None if roles.one_series else strata
    is_joined = roles.one_series or (roles.series and roles.time)
    origin = _groups(table.frame[[] if is_joined else list(file.recordings)])
    series = origin if keys is None else pd.factorize(origin * len(keys) + _groups(keys))[0]
    if roles.time is None:
        runs = _numbered(np.diff(series) != 0)
        cuts = _numbered(np.diff(np.searchsorted(table.dropped_lines, table.lines)) > 0)
        order = (
            np.arange(len(runs)) if roles.keep_order else oldest_first(file, table, runs, console)
        )
        recording, cut = _numbered(np.diff(runs[order]) != 0), np.diff(cuts[order]) != 0
    else:
        times = _times(table, roles.time)
        order, recording = _in_time_order(times, series, origin, share_clock=not roles.series)
        _refuse_repeats(table, roles, order, recording, times[order])
        owners = [*roles.series, *(() if is_joined else file.recordings)]
        cut = _dropped_between(file, table, roles.time, owners, order, times[order])
    return Recordings(order, series[order], recording, _numbered((np.diff(recording) != 0) | cut))


def has_one_clock(file: TableFile, table: TypedTable, roles: Roles) -> bool:
    """Whether no two rows have the same time, as far as the table tells."""
    if roles.time is not None:
        return bool(table.frame[roles.time].is_unique)
    return any(dates.is_unique for _, dates in unused_dates(file, table))


def _groups(keys: pd.DataFrame) -> np.ndarray:
    if not keys.shape[1]:
        return np.zeros(len(keys), np.int64)
    return keys.groupby(list(keys), sort=False).ngroup().to_numpy()


def _numbered(is_new: np.ndarray) -> np.ndarray:
    """Number the runs of N rows, given where the N - 1 later rows start one."""
    return np.r_[0, np.cumsum(is_new)]


def _in_time_order(
    times: np.ndarray, series: np.ndarray, origin: np.ndarray, share_clock: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The order of the rows and their recordings, which are sorted by when they start.

    On a shared clock, a stratum that sits out a time is a regime whose spell has ended.
    """
    ticks = np.unique(times, return_inverse=True)[1]
    if origin.any():  # each file has a clock of its own
        ticks = np.unique(origin * len(ticks) + ticks, return_inverse=True)[1]
    order = np.lexsort((ticks, series))
    ticks = ticks[order]
    recording = _numbered((np.diff(series[order]) != 0) | (share_clock & (np.diff(ticks) > 1)))
    by_start = np.argsort(ticks[recording.searchsorted(recording)], kind="stable")
    return order[by_start], _numbered(np.diff(recording[by_start]) != 0)


def without_short_pieces(
    recordings: Recordings, table: TypedTable, roles: Roles, lags: int
) -> Recordings:
    """Leave out the pieces between dropped rows that are too short, and refuse other such."""
    order, _, recording, piece = recordings
    is_short = np.bincount(piece)[piece] <= lags
    lengths = np.bincount(recording)
    is_cut = table.n_dropped or piece[-1] > recording[-1]
    if is_short.any() and (not is_cut or np.median(lengths) <= lags):
        short = np.flatnonzero(lengths <= lags)
        row, length = order[recording == short[0]][0], lengths[short[0]]
        ways = [] if roles.time or roles.one_series else ["--time if recordings are interleaved"]
        if not roles.series and not roles.one_series and len(lengths) > 1:
            ways.append("--series or --one-series if a recording goes on across strata")
        raise ValueError(
            f"{table.locate(row)}: the recording that starts here has {length} "
            f"{plural('row', length)}, and the lags need {lags + 1}"
            + (f"; {len(short) - 1:,} more are too short" if len(short) > 1 else "")
            + ". Remove it"
            + "".join(f", or pass {way}" for way in ways)
        )
    if is_short.all() and not table.n_dropped:
        raise ValueError(
            f"{table.source}: no {lags + 1} successive rows have steps within --max-gap; raise it"
        )
    if is_short.all():
        raise ValueError(
            f"{table.source}: no {lags + 1} successive rows are left between those with missing "
            "values. Fill them in, or leave out the columns that have most"
        )
    return Recordings(*(values[~is_short] for values in recordings))


def _times(table: TypedTable, column: str) -> np.ndarray:
    values = table.frame[column]
    if values.dtype.kind == "M":
        return pd.DatetimeIndex(values).as_unit("us").asi8
    if values.dtype.kind not in "iuf":
        raise ValueError(
            f"{table.locate(0)}, column {column!r}: {values.iloc[0]!r} is not "
            "a number or a date, so it cannot order the rows. If they are in order, pass the "
            "column to --exclude instead of --time"
        )
    return values.to_numpy()


def _refuse_repeats(
    table: TypedTable, roles: Roles, order: np.ndarray, recording: np.ndarray, times: np.ndarray
) -> None:
    within = np.flatnonzero(np.diff(recording) == 0)
    steps, lines = np.diff(times)[within], table.lines[order]
    if len(twice := within[steps == 0]):
        moment = str(table.frame[roles.time].iloc[order[twice[0]]]).removesuffix(" 00:00:00")
        raise ValueError(
            f"{table.source}, lines {lines[twice[0]]} and {lines[twice[0] + 1]}: one recording has "
            f"the time {moment} twice. Leave one out "
            "with --skip-lines, or tell the recordings apart with --series"
        )


def note_long_step(history: Recordings, table: TypedTable, roles: Roles, console: Console) -> None:
    """For a model that follows one history, which no gap can cut."""
    if roles.time is None or table.n_dropped or len(history.order) < 2:
        return
    steps, lines = np.diff(_times(table, roles.time)[history.order]), table.lines[history.order]
    if steps[at := steps.argmax()] >= LONG_STEP * np.median(steps):
        console.note(
            f"{table.source}: rows count as evenly spaced, but from line {lines[at]} to "
            f"{lines[at + 1]} is {steps[at] / np.median(steps):,.0f} usual steps of {roles.time!r}"
        )


def cut_at_gaps(
    recordings: Recordings, file: TableFile, table: TypedTable, roles: Roles, console: Console
) -> Recordings:
    """End a piece at each step above ``max_gap``; without one, warn if the steps are uneven."""
    times = _clock(recordings, file, table, roles)
    with library_call(console, table.source):
        if roles.max_gap is None:
            if times is not None:
                spacing(times, recordings.piece).warn()
            return recordings
        if roles.max_gap == np.inf:
            return recordings
        if times is None:
            raise ValueError("max_gap needs the rows' times: pass time=")
        is_cut = longer_than(times, roles.max_gap) | (np.diff(recordings.piece) != 0)
    return recordings._replace(piece=_numbered(is_cut))


def _clock(
    recordings: Recordings, file: TableFile, table: TypedTable, roles: Roles
) -> np.ndarray | None:
    """The ordered rows' times: those of ``--time``, or else dates that rise in each recording."""
    if roles.time is not None:
        times = _times(table, roles.time)[recordings.order]
        return times.view("M8[us]") if table.frame[roles.time].dtype.kind == "M" else times
    within = np.diff(recordings.recording) == 0
    for _, dates in () if roles.keep_order else unused_dates(file, table):
        times = pd.DatetimeIndex(dates).as_unit("us").asi8[recordings.order].view("M8[us]")
        if (times[1:] > times[:-1])[within].all():
            return times
    return None


def _dropped_between(
    file: TableFile,
    table: TypedTable,
    time: str,
    owners: list[str],
    order: np.ndarray,
    times: np.ndarray,
) -> np.ndarray:
    """Whether a dropped row of the same ``owners`` lay between each row and the next, (N - 1,)."""
    if not table.n_dropped:
        return np.zeros(len(order) - 1, bool)
    dates = [time] if table.frame[time].dtype.kind == "M" else []
    timed = file.select([time], dates=dates, drop_missing=True)
    for line in np.intersect1d(timed.dropped_lines, table.dropped_lines)[:1]:
        raise ValueError(
            f"{table.source}, line {line}, column {time!r}: the time is missing, so it is "
            f"not known where the row breaks the series. Fill it in, or pass --skip-lines {line}"
        )
    lost = _times(timed, time)[np.isin(timed.lines, table.dropped_lines)]
    # A dropped row whose series is not known may have belonged to any.
    owner, own = np.full(len(lost), -1), np.zeros(len(order), np.int64)
    if owners:
        named = file.select([], labels=owners, drop_missing=True)
        codes = pd.Series(_groups(named.frame), named.lines)
        owner = codes.reindex(table.dropped_lines, fill_value=-1).to_numpy()
        own = codes.reindex(table.lines[order]).to_numpy()
    ranks = np.unique(np.r_[times, lost], return_inverse=True)[1]
    kept, gone, span = ranks[: len(times)], ranks[len(times) :], len(ranks)

    def any_between(points: np.ndarray, rows: np.ndarray) -> np.ndarray:
        points = np.sort(points)
        return np.searchsorted(points, rows[1:]) > np.searchsorted(points, rows[:-1], "right")

    in_own_series = any_between((owner * span + gone)[owner >= 0], own * span + kept)
    return in_own_series | any_between(gone[owner < 0], kept)
