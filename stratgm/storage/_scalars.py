"""Single values that JSON lacks, such as the dates that label vertices."""

import datetime
import decimal
import uuid
import zoneinfo
from collections.abc import Callable
from pathlib import Path, PurePath
from typing import Any

import pandas as pd


def _write_moment(moment: datetime.datetime) -> list[Any]:
    zone = getattr(moment.tzinfo, "key", None) or getattr(moment.tzinfo, "zone", None)
    return [moment.isoformat(), zone]


def _read_moment(parse: Callable[[str], Any], parts: list[Any]) -> Any:
    moment, zone = parse(parts[0]), parts[1]
    return moment.astimezone(zoneinfo.ZoneInfo(zone)) if zone else moment


# Tag, type, and the conversions to and from plain values. A subclass precedes its base.
SCALARS: list[tuple[str, type, Callable[[Any], Any], Callable[[Any], Any]]] = [
    ("float", float, str, float),  # only those that are not finite
    ("complex", complex, str, complex),
    ("bytes", bytes, bytes.hex, bytes.fromhex),
    ("decimal", decimal.Decimal, str, decimal.Decimal),
    ("uuid", uuid.UUID, str, uuid.UUID),
    ("path", PurePath, str, Path),
    ("range", range, lambda r: [r.start, r.stop, r.step], lambda parts: range(*parts)),
    ("timestamp", pd.Timestamp, _write_moment, lambda parts: _read_moment(pd.Timestamp, parts)),
    (
        "datetime",
        datetime.datetime,
        _write_moment,
        lambda parts: _read_moment(datetime.datetime.fromisoformat, parts),
    ),
    ("date", datetime.date, datetime.date.isoformat, datetime.date.fromisoformat),
    ("time", datetime.time, datetime.time.isoformat, datetime.time.fromisoformat),
    ("nanoseconds", pd.Timedelta, lambda span: span.value, pd.Timedelta),
    (
        "timedelta",
        datetime.timedelta,
        lambda span: [span.days, span.seconds, span.microseconds],
        lambda parts: datetime.timedelta(*parts),
    ),
    (
        "period",
        pd.Period,
        lambda p: [p.ordinal, p.freqstr],
        lambda p: pd.Period(ordinal=p[0], freq=p[1]),
    ),
    ("interval", pd.Interval, lambda i: [i.left, i.right, i.closed], lambda p: pd.Interval(*p)),
]
