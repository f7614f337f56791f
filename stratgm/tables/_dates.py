"""Dates and times in the spellings that spreadsheets and programs use."""

import datetime
import re
from contextlib import suppress

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from stratgm.tables._cells import Cells, Column, ReadOptions, mask

_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_MONTH = f"(?:{'|'.join(_MONTHS)})[a-z]*"
_DATE = (
    rf"(?i)^(?P<a>\d{{4}}|\d\d?|{_MONTH})(?P<mark>[-/. ]) ?(?P<b>\d\d?|{_MONTH})[-/., ] ?"
    r"(?P<c>\d{4}|\d\d?)(?:(?:T|,? +)(?P<hour>\d\d?)(?P<rest>:\d\d(?::\d\d(?:[.,]\d+)?)?)"
    r" ?(?P<half>[ap]m)? ?(?P<offset>Z|UTC|[-+]\d\d(?::?\d\d)?)?)?$"
)
_ISO = r"^\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d+)?)?)?$"
_NOT_DATE = r"^\d\d?[. ]\d\d?[. ]\d\d?$"  # as likely a version or a section, such as 1.2.10
_PERIODS = [
    r"(?P<year>\d{4})[-/ :]?Q(?P<quarter>[1-4])",
    r"Q(?P<quarter>[1-4])[-/ ]?(?P<year>\d{4})",
    r"(?P<quarter>[1-4])Q[-/ ]?(?P<year>\d{4}|\d\d)",
    r"(?P<year>\d{4})(?:[-/]|[- ]?M)(?P<month>\d\d?)",
    rf"(?P<year>\d{{4}})[-/ ]?(?P<month>{_MONTH})",
    r"(?P<month>\d\d?)[-/](?P<year>\d{4})",
    rf"(?P<month>{_MONTH})[-/., ]*(?P<year>\d{{4}})",
    r"(?P<year>\d{4})-?W(?P<week>\d\d?)",
]
_MAYBE_PERIOD = "(?i)^(" + "|".join(re.sub(r"\?P<\w+>", "", p) for p in _PERIODS) + ")$"


def is_date(text: pa.Array, expected: bool) -> np.ndarray:
    """Return which cells are shaped like a date, leniently if dates are `expected`."""
    shaped = mask(pc.match_substring_regex(text, _DATE))
    if expected or not shaped.any():
        return shaped
    return shaped & ~mask(pc.match_substring_regex(text, _NOT_DATE))


def expand_periods(text: pa.Array) -> pa.Array:
    """Write a month, a quarter or an ISO week as its first day. Other cells stay as they are."""
    if not pc.any(pc.match_substring_regex(text, _MAYBE_PERIOD)).as_py():
        return text
    distinct = text.dictionary_encode()
    days = [_first_day(cell) for cell in distinct.dictionary.to_pylist()]
    return pa.array(days, text.type).take(distinct.indices)


def _first_day(cell: str) -> str:
    found = next(filter(None, (re.fullmatch(p, cell, re.IGNORECASE) for p in _PERIODS)), None)
    if found is None:
        return cell
    part, year = found.groupdict(), found["year"]
    if len(year) == 2:
        year = _with_century(year)
    if "week" in part:
        with suppress(ValueError):
            return datetime.date.fromisocalendar(int(year), int(part["week"]), 1).isoformat()
        return cell
    if "quarter" in part:
        month = 3 * int(part["quarter"]) - 2
    else:
        name = part["month"].lower()
        month = _MONTHS.index(name[:3]) + 1 if name.isalpha() else int(name)
    return f"{year}-{month:02}-01" if 1 <= month <= 12 else cell


def _with_century(year: str) -> str:
    return ("20" if year < "69" else "19") + year  # the POSIX rule


def expand_compact(text: pa.Array) -> pa.Array:
    """Write 20240131, 202401 and 2024Q1 as full dates, for a column that must hold dates."""
    text = pc.replace_substring_regex(text, r"^([12]\d{3})(\d\d)(\d\d)$", r"\1-\2-\3")
    text = pc.replace_substring_regex(text, r"^((?:1[89]|20)\d\d)(0[1-9]|1[0-2])$", r"\1-\2-01")
    return expand_periods(text)


def compact_dates(values: pd.Series) -> pd.Series | None:
    """Return whole numbers such as 20240131 or 202401 as dates, if all of them are."""
    if values.dtype.kind not in "iu":
        return None
    for scale, pattern in ((10**4, "%Y%m%d"), (10**2, "%Y%m")):
        if values.between(1800 * scale, 2200 * scale).all():
            dates = pd.to_datetime(values.astype(str), format=pattern, errors="coerce")
            return None if dates.isna().any() else dates
    return None


def parse_dates(cells: Cells, column: Column, text: pa.Array, options: ReadOptions) -> pd.Series:
    """Read a column in which every cell is null or shaped like a date."""
    present = mask(text.is_valid())
    if pc.all(pc.match_substring_regex(text, _ISO)).as_py():
        readings = {"ymd": pd.to_datetime(text.to_pandas(), format="ISO8601", errors="coerce")}
    else:
        distinct = text.dictionary_encode()
        parts = pc.extract_regex(distinct.dictionary, _DATE).to_pylist()
        codes = distinct.indices.fill_null(0).to_numpy()
        zoned = np.array([bool(part["offset"]) for part in parts])[codes]
        if (present & (zoned != zoned[present][0])).any():
            row = int((present & (zoned != zoned[present][0])).argmax())
            raise cells.error(column, row, "mixes times with and without an offset from UTC")
        readings = {}
        for order in [options.date_order] if options.date_order else ["dmy", "mdy", "ymd"]:
            spelled = pd.Series([_to_iso(part, order, options) for part in parts], dtype=object)
            dates = pd.to_datetime(spelled, format="ISO8601", errors="coerce", utc=zoned.any())
            readings[order] = dates.iloc[codes].reset_index(drop=True).where(present)
    dates = _choose_reading(cells, column, readings, present)
    if dates.dt.tz is not None:
        dates = dates.dt.tz_convert(options.timezone or "UTC")
        if options.timezone is None:
            cells.notes.append(
                f"{cells.source}: the times in {column.name!r} are taken in UTC; pass --timezone "
                "for local hours and days"
            )
    return dates.dt.as_unit("us")


def _choose_reading(
    cells: Cells, column: Column, readings: dict[str, pd.Series], present: np.ndarray
) -> pd.Series:
    failures = {order: present & dates.isna().to_numpy() for order, dates in readings.items()}
    valid = [order for order, failed in failures.items() if not failed.any()]
    if not valid:
        order = min(failures, key=lambda order: failures[order].sum())
        problem = f"is not a valid date in the column's order, {order} (see --date-order)"
        raise cells.error(column, int(failures[order].argmax()), problem)
    first = readings[valid[0]]
    for order in valid[1:]:
        differs = present & (readings[order] != first).to_numpy()
        if differs.any():
            row = int(differs.argmax())
            raise cells.error(
                column,
                row,
                f"may be {first[row]:%Y-%m-%d} or {readings[order][row]:%Y-%m-%d}. Pass "
                f"--date-order {valid[0]} or --date-order {order}",
            )
    return first


def _to_iso(part: dict[str, str], order: str, options: ReadOptions) -> str:
    """Spell one date in ISO 8601, taking `order` only where its own shape leaves a choice."""
    first, second, third = part["a"], part["b"], part["c"]
    if first.isalpha():
        order = "mdy"
    elif len(first) == 4:
        order = "ymd"
    elif second.isalpha() and (len(third) == 4 or options.date_order != "ymd"):
        order = "dmy"
    elif part["mark"] == "." and options.date_order is None:
        order = "dmy"  # no locale writes the month first with dots
    fields = dict(zip(order, (first, second, third), strict=True))
    year, month, day = fields["y"], fields["m"].lower(), fields["d"]
    if len(year) == 1 or len(day) > 2:
        return ""
    if len(year) == 2:
        year = _with_century(year)
    if month.isalpha():
        month = str(_MONTHS.index(month[:3]) + 1)
    hour = int(part["hour"] or 0)
    if part["half"] and hour <= 12:
        hour = hour % 12 + 12 * (part["half"].lower() == "pm")
    rest = part["rest"].replace(",", ".") or ":00"
    offset = re.sub("(?i)utc|z", "Z", part["offset"])
    return f"{year}-{month:0>2}-{day:0>2}T{hour:02}{rest}{offset}"
