"""Recognising dates, in whatever form a table carries them, and which way they run.

All forms become one: NumPy datetimes, in UTC if they had a zone. The hour that is repeated when the
clocks go back is then two different hours.
"""

import datetime
import re
from collections.abc import Iterable, Iterator
from typing import Any

import narwhals as nw
import numpy as np

from stratgm._checks import filtered
from stratgm._deferred import Deferred
from stratgm._typing import Array

pd = Deferred("pandas")

_QUARTER = re.compile(r"(\d{4})[ :\-]?Q([1-4])|Q([1-4])[ /\-]?(\d{4})", re.IGNORECASE)
# What pandas does not guess, or guesses in only one of two ways.
_FORMATS = (
    *("%YM%m", "%Y/%m", "%m/%Y", "%b %Y", "%B %Y", "%b-%Y", "%b-%y", "%d-%b-%y", "%d%b%Y"),
    *("%b %d, %Y", "%B %d, %Y", "%d %b %Y", "%d %B %Y", "%d-%b-%Y"),
    *("%m/%d/%y", "%d/%m/%y", "%d.%m.%y", "%m/%d/%y %H:%M", "%d/%m/%y %H:%M"),
)
_NAME_OF_A_DATE = re.compile(r"date|year|month|period|time", re.IGNORECASE)
_CLOCK = re.compile(r"(?:(\d+) days?,? )?(\d+):(\d\d)(?::(\d\d(?:\.\d+)?))?")

CLOCK_ROWS = 1000  # at the top of a table, which show the way that a clock runs
LEAST_FALLS, FALLING_SHARE = 10, 0.9  # of its steps; the others pass midnight, or start a trial


def as_moments(values: Any, *, guess: bool = True) -> Array | None:
    """One column as datetime64, with NaT where it is blank, or None if it does not hold dates.

    Text such as 01/02/2020 is read with the day or the month first, whichever gives the more even
    steps. Without ``guess`` it is refused if the two readings order the rows differently.
    """
    if nw.dependencies.is_into_series(values) and not isinstance(values, pd.Series):
        values = nw.from_native(values, series_only=True).to_numpy()
    if np.ndim(values) != 1 or isinstance(values, pd.MultiIndex):
        return None
    index = pd.Index(values, tupleize_cols=False)
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if isinstance(index, pd.DatetimeIndex):
        return (index if index.tz is None else index.tz_convert(None)).to_numpy()
    if index.dtype.kind in "biufcm" or not len(known := index.dropna()):
        return None
    if isinstance(known[0], str):
        return _from_text(index, guess) if re.search(r"\d", known[0]) else None
    if isinstance(known[0], pd.Period):
        return as_moments(pd.PeriodIndex(index.astype(object)))
    if not all(isinstance(value, datetime.date | np.datetime64) for value in known):
        return None
    return as_moments(pd.to_datetime(index.astype(object), utc=True, cache=False))


def _from_text(index: Any, guess: bool) -> Array | None:
    codes, found = pd.factorize(index)
    if not all(isinstance(text, str) for text in found):
        return None
    readings = _readings([text.strip() for text in found])
    if not readings:
        return None
    if not guess and any((r.argsort() != readings[0].argsort()).any() for r in readings):
        raise ValueError(
            f"time holds text such as {found[0]!r}, in which either the day or the month may come "
            "first; convert it to dates"
        )
    return np.append(min(readings, key=_unevenness), np.datetime64("NaT"))[codes]


def _readings(texts: list[str]) -> list[Array]:
    """The dates under each format that fits all of the texts."""
    if _QUARTER.fullmatch(texts[0]):
        found = [match for text in texts if (match := _QUARTER.fullmatch(text))]
        months = [f"{m[1] or m[4]}-{3 * int(m[2] or m[3]) - 2:02}" for m in found]
        return [np.array(months, "M8[s]")] if len(found) == len(texts) else []
    if re.fullmatch(r"[\d.]{1,7}", texts[0]) and texts[0].count(".") < 2:  # a number or a code
        return []
    with filtered("ignore", UserWarning):
        guess = pd.tseries.api.guess_datetime_format
        guessed = [guess(texts[0], dayfirst=first) for first in (False, True)]
    formats = [form for form in guessed if form and "%Y" in form and not form.startswith("%Y")]
    if re.match(r"\d{4}", texts[0]):  # the month always follows a leading year
        formats += ["ISO8601", *filter(None, guessed[:1])]
    readings = []
    for form in dict.fromkeys([*formats, *_FORMATS]):
        try:
            pd.to_datetime(texts[:1], format=form, utc=True)
            parsed = pd.to_datetime(texts, format=form, utc=True)
        except (ValueError, OverflowError):
            continue
        readings.append(parsed.tz_convert(None).to_numpy())
    return [reading for reading in readings if not np.isnat(reading).all()]


def _unevenness(moments: Array) -> float:
    steps = np.diff(np.unique(moments[~np.isnat(moments)])).astype(float)
    return float(steps.max() / np.median(steps)) if len(steps) else 1.0


def from_digits(numbers: Array, least_digits: int) -> Array | None:
    """Whole numbers such as 20200131, 202001 or 2020 as dates, if every one of them is one."""
    if numbers.dtype.kind not in "iu" or not len(numbers):
        return None
    for digits, form in ((8, "%Y%m%d"), (6, "%Y%m"), (4, "%Y")):
        unit = 10 ** (digits - 4)
        if digits >= least_digits and 1700 * unit <= numbers.min() <= numbers.max() < 2200 * unit:
            distinct, codes = np.unique(numbers, return_inverse=True)
            parsed = pd.to_datetime(distinct.astype(str), format=form, errors="coerce")
            # The parser also takes a digit too few for the month and one too many for the day.
            is_exact = (parsed.strftime(form) == distinct.astype(str)).all()
            return parsed.to_numpy()[codes] if is_exact else None
    return None


def carried_dates(frame: Any, unused: list[Any]) -> Array | None:
    """The dates of a Narwhals frame's rows, from its index or else from a column it does not use.

    Of several levels or columns, that with the most distinct dates is the rows' own.
    """
    for columns in _carried(frame, unused):
        found = [dates for column in columns if (dates := _named_dates(*column)) is not None]
        if found:
            return max(found, key=lambda dates: len(pd.unique(dates)) if len(found) > 1 else 0)
    return None


def falling_clocks(frame: Any, unused: list[Any]) -> list[Any]:
    """The names of the index levels and unused columns for which `is_falling_clock` holds."""
    return [
        name
        for columns in _carried(frame.head(CLOCK_ROWS), unused)
        for name, values in columns
        if (cells := np.asarray(values)).dtype.kind in "mOUT" and is_falling_clock(pd.Index(cells))
    ]


def is_falling_clock(values: Iterable[Any]) -> bool:
    """Whether these are durations or times of day that fall.

    Unlike dates they do not prove that the newest row comes first, since a clock may count down.
    """
    found = [match.groups("0") for value in values if (match := _CLOCK.fullmatch(str(value)))]
    steps = np.diff(np.array(found, float).reshape(-1, 4) @ [86400, 3600, 60, 1])
    return bool((steps < 0).sum() >= max(LEAST_FALLS, FALLING_SHARE * np.count_nonzero(steps)))


def _carried(frame: Any, unused: list[Any]) -> list[Iterator[tuple[Any, Any]]]:
    """The levels of the index, and then the columns. pandas keeps successive years as a range."""
    index = nw.maybe_get_index(frame)
    levels = [] if index is None else [index.get_level_values(i) for i in range(index.nlevels)]
    return [
        ((own.name, own) for own in levels if own.name or not isinstance(own, pd.RangeIndex)),
        ((name, frame.get_column(name).to_native()) for name in unused),
    ]


def _named_dates(name: Any, values: Any) -> Array | None:
    """A short number is a year or a month only if its name says so."""
    if (moments := as_moments(values)) is not None:
        return moments
    return from_digits(np.asarray(values), 4 if _NAME_OF_A_DATE.search(str(name)) else 8)


def direction(moments: Array) -> int:
    """1 if the dates never fall, -1 if they fall and never rise, and 0 if they do both."""
    known = moments[~np.isnat(moments)]
    if not (known[1:] < known[:-1]).any():
        return 1
    return 0 if (known[1:] > known[:-1]).any() else -1


def shown(time: Any) -> str:
    """A time in a message."""
    if isinstance(time, np.datetime64):
        return str(pd.Timestamp(time)).removesuffix(" 00:00:00")
    if isinstance(time, np.timedelta64):
        return str(pd.Timedelta(time)).removesuffix(" 00:00:00").removeprefix("0 days ")
    return f"{time:.12g}" if isinstance(time, float | np.floating) else str(time)
