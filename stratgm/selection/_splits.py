"""Dividing rows into those to fit and those to hold out."""

from __future__ import annotations

from dataclasses import replace
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np

from stratgm._checks import warn, whole_number
from stratgm._typing import Array
from stratgm.data._dates import carried_dates, direction
from stratgm.data._inputs import as_frame
from stratgm.data._recordings import recording_starts
from stratgm.data._rows import Rows

if TYPE_CHECKING:
    from stratgm.selection._data import TrainingData

RowSplit = tuple[Array, Array]  # the numbers of the training and the held-out rows

LEAST_ROWS = 2  # that a group of coupled vertices keeps, so that it has a mean and a spread


def make_splits(
    data: TrainingData, cv: Any, kind: str, groups: Any, lead_in: int, random_state: Any
) -> list[RowSplit]:
    rows, is_series = data.rows, data.internals.is_series
    if groups is not None and not is_splitter(cv):
        raise ValueError("groups is for a splitter in cv that uses it, such as GroupKFold()")
    if not isinstance(cv, Integral):
        if kind != "auto":
            raise ValueError(f"split={kind!r} needs a number of folds in cv, not {cv!r}")
        splits = given_splits(cv, rows, groups)
    elif kind == "forward":
        # Strata that come and go in one table share its clock; separate recordings have their own.
        apart = is_series and (data.per_row.get("series") is not None or is_stacked(rows))
        splits = forward_splits(rows, whole_number("cv", cv), lead_in, not apart)
        if not is_series and _is_newest_first(data):
            last = len(rows) - 1
            splits = [(last - train, last - test) for train, test in splits]
    else:
        count, classes, ties = whole_number("cv", cv, 2), data.classes(), data.ties()
        if kind == "blocked" or is_series:
            splits = blocked_splits(rows, count, lead_in)
        else:
            splits = random_splits(rows, count, classes, generator(random_state))
        splits = [mended(split, rows, ties, classes, lead_in) for split in splits]

    def has_samples(index: Array) -> bool:
        part = subset(replace(rows, y=None), index, lead_in)
        return bool(len(part) if part.weight is None else part.weight.any())

    usable = [split for split in splits if all(map(has_samples, split))]
    if not usable or (len(usable) < len(splits) and not isinstance(cv, Integral)):
        raise cannot_split(len(rows), lead_in)
    return usable


def _is_newest_first(data: TrainingData) -> bool:
    """For independent rows, which unlike a time series are read in the table's order."""
    if (frame := as_frame(data.X)) is None:
        return False
    used = set(data.schema.all_names or ())
    dates = carried_dates(frame, [name for name in frame.columns if name not in used])
    way = 1 if dates is None else direction(dates)
    if not way:
        warn(
            "the dates of X are out of order, so split='forward' may fit to rows that are later "
            "than those held out; sort the rows"
        )
    return way < 0


def cannot_split(n_rows: float, lead_in: int) -> ValueError:
    lags = f" in stretches longer than {lead_in} lags" if lead_in else ""
    return ValueError(
        f"the {n_rows:.0f} sample{'s' * (n_rows != 1)} cannot be split so that each fold has "
        f"rows to fit and to hold out{lags}; change cv, or use a criterion such as 'bic'"
    )


def generator(random_state: Any) -> np.random.Generator:
    if isinstance(random_state, np.random.RandomState):
        random_state = random_state.randint(2**31)
    try:
        return np.random.default_rng(random_state)
    except (TypeError, ValueError):
        raise ValueError(
            "random_state must be a whole number that is not negative, a NumPy generator or "
            f"None, not {random_state!r}"
        ) from None


def subset(rows: Rows, index: Array, lead_in: int = 0) -> Rows:
    """Some rows. A time series is cut at every gap, and loses pieces too short to predict in."""
    if rows.recording is None:
        return rows.take(index)
    assert rows.recording_names is not None
    index = np.unique(index)
    is_first = np.ones(len(index), bool)
    is_first[1:] = (np.diff(index) > 1) | (np.diff(rows.recording[index]) != 0)
    piece = np.cumsum(is_first) - 1
    names = [rows.recording_names[code] for code in rows.recording[index[is_first]]]
    keep = np.bincount(piece)[piece] > lead_in
    return replace(rows.take(index[keep]), recording=piece[keep], recording_names=names)


def without_first(rows: Rows, count: int, lead_in: int) -> Rows:
    """Drop ``count`` rows at the start of each recording."""
    if rows.recording is None or not count:
        return rows
    starts = recording_starts(rows)
    age = np.arange(len(rows)) - np.repeat(starts[:-1], np.diff(starts))
    return subset(rows, np.flatnonzero(age >= count), lead_in)


def dealt(rows: Rows, n_splits: int, classes: Array | None, rng: Any) -> Array:
    """Deal the shuffled rows of each vertex and class out to the folds in turn."""
    keys = [rng.permutation(len(rows)), *([] if classes is None else [classes]), rows.vertex]
    fold = np.empty(len(rows), np.int64)
    fold[np.lexsort(keys)] = np.arange(len(rows)) % n_splits
    return fold


def random_splits(rows: Rows, n_splits: int, classes: Array | None, rng: Any) -> list[RowSplit]:
    fold = dealt(rows, n_splits, classes, rng)
    return [(np.flatnonzero(fold != f), np.flatnonzero(fold == f)) for f in range(n_splits)]


def blocked_splits(rows: Rows, n_splits: int, lead_in: int) -> list[RowSplit]:
    """Hold out each stretch of time in turn."""
    fold = stretches(rows, timelines(rows), n_splits, lead_in, spread=True)
    return [(np.flatnonzero(fold != f), np.flatnonzero(fold == f)) for f in range(n_splits)]


def forward_splits(rows: Rows, n_splits: int, lead_in: int, one_clock: bool) -> list[RowSplit]:
    """Hold out each stretch of time but the first, and fit to all that came before it."""
    timeline = np.zeros(len(rows), np.int64) if one_clock else timelines(rows)
    stage = stretches(rows, timeline, n_splits + 1, lead_in, spread=False)
    return [(np.flatnonzero(stage <= s), np.flatnonzero(stage == s + 1)) for s in range(n_splits)]


def subsample(
    rows: Rows, blocks: Array, classes: Array | None, fraction: float, rng: Any
) -> RowSplit:
    """Draw a fraction of the blocks, and as nearly as can be of those of each vertex and class."""
    first = np.unique(blocks, return_index=True)[1]
    keys = [rng.permutation(len(first)), *([] if classes is None else [classes[first]])]
    drawn = np.empty(len(first), bool)
    steps = np.floor(np.arange(len(first) + 1) * fraction + rng.random())
    owner = rows.vertex if len(first) == len(rows) else timelines(rows)[first]
    drawn[np.lexsort([*keys, owner])] = np.diff(steps) > 0
    return np.flatnonzero(drawn[blocks]), np.flatnonzero(~drawn[blocks])


def is_splitter(cv: Any) -> bool:
    return hasattr(cv, "split") and not isinstance(cv, str)


def given_splits(cv: Any, rows: Rows, groups: Any) -> list[RowSplit]:
    """The splits of a scikit-learn splitter or a list, which number the caller's rows."""
    place = np.arange(len(rows))  # of each of the caller's rows, and -1 for a dropped one
    if rows.position is not None:
        place = np.full(len(rows) + rows.n_dropped, -1)
        place[rows.position] = np.arange(len(rows))
    if is_splitter(cv):
        labels = rows.vertex if rows.y is None else rows.y
        cv = list(cv.split(rows.X[place], labels[place], groups))
    try:
        splits = [(place[np.asarray(train)], place[np.asarray(test)]) for train, test in cv]
    except (IndexError, TypeError, ValueError) as error:
        raise ValueError(
            "cv must be a number of folds, a scikit-learn splitter, or a list of (train, test) "
            f"pairs of row numbers below {len(place)}: {error}"
        ) from None
    whole_number("the number of splits in cv", len(splits))
    return [(train[train >= 0], test[test >= 0]) for train, test in splits]


def is_stacked(rows: Rows) -> bool:
    """Whether the rows of each vertex are adjacent."""
    return np.count_nonzero(np.diff(rows.vertex)) + 1 == len(np.unique(rows.vertex))


def timelines(rows: Rows) -> Array:
    """A number per row, shared by rows that are cut up together.

    They are those of one vertex, or of one recording that passes through several.
    """
    if rows.recording is None:
        return rows.vertex if is_stacked(rows) else np.zeros(len(rows), np.int64)
    starts = recording_starts(rows)
    low, high = (f.reduceat(rows.vertex, starts[:-1]) for f in (np.minimum, np.maximum))
    own = rows.vertex.max() + 1 + np.arange(len(low))
    return np.repeat(np.where(low == high, low, own), np.diff(starts))


def stretches(rows: Rows, timeline: Array, count: int, lead_in: int, spread: bool) -> Array:
    """Number ``count`` consecutive stretches of each timeline.

    A timeline that is too short gets fewer, and with ``spread`` the numbers go on from those of
    the one before, so that all are used about equally.
    """
    stretch, turn = np.zeros(len(rows), np.int64), 0
    order = np.argsort(timeline, kind="stable")
    for index in np.split(order, np.flatnonzero(np.diff(timeline[order])) + 1):
        place = np.arange(len(index), dtype=float)
        parts = int(np.clip(len(index) // (2 * lead_in + 1), 1, count))
        if rows.recording is not None:
            _, first, which, sizes = np.unique(
                rows.recording[index], return_index=True, return_inverse=True, return_counts=True
            )
            is_short = sizes <= max(len(index) / parts, 4 * lead_in * (len(sizes) > 1))
            place = np.where(is_short[which], (first + (sizes - 1) / 2)[which], place)  # kept whole
        stretch[index] = ((place * parts / len(index)).astype(np.int64) + turn) % count
        turn += parts * spread
    return stretch


def mended(
    split: RowSplit, rows: Rows, ties: Array, classes: Array | None, lead_in: int
) -> RowSplit:
    """Hand held-out rows back to the training rows where the fit cannot do without them.

    That is where coupled vertices, which share a number in ``ties``, would have next to no rows
    or lose a class, and where a column would be constant.
    """
    train, test = split
    group = ties[rows.vertex]
    usable = subset(replace(rows, position=np.arange(len(rows))), train, lead_in).position
    assert usable is not None
    needed = np.bincount(group[usable], minlength=group.max() + 1)[group[test]] < LEAST_ROWS
    if classes is not None:
        cell = group * (classes.max() + 1) + classes
        needed |= ~np.isin(cell[test], cell[train])
    if len(train):
        fitted = rows.X[train]
        flat = (fitted == fitted[0]).all(axis=0)
        needed |= (rows.X[test][:, flat] != fitted[0, flat]).any(axis=1)
    return np.union1d(train, test[needed]), test[~needed]
