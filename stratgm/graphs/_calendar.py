"""Calendar features of dates, and the graph of each."""

from collections.abc import Callable
from typing import Any, NamedTuple

import pandas as pd

from stratgm.graphs._builders import cycle
from stratgm.graphs._graph import Graph


class CalendarFeature(NamedTuple):
    """The labels of a cycle, and how to read them from dates."""

    labels: range
    read: Callable[[pd.DatetimeIndex], Any]

    def graph(self) -> Graph:
        return cycle(self.labels)


def _day_of_year(dates: pd.DatetimeIndex) -> Any:
    # Counted as in a leap year, so that a label is the same date in every year.
    return dates.day_of_year + ((dates.month > 2) & ~dates.is_leap_year)


CALENDAR = {
    "minute": CalendarFeature(range(60), lambda dates: dates.minute),
    "hour": CalendarFeature(range(24), lambda dates: dates.hour),
    "weekday": CalendarFeature(range(7), lambda dates: dates.day_of_week),
    "hour_of_week": CalendarFeature(range(168), lambda dates: 24 * dates.day_of_week + dates.hour),
    "day_of_month": CalendarFeature(range(1, 32), lambda dates: dates.day),
    "day_of_year": CalendarFeature(range(1, 367), _day_of_year),
    "week": CalendarFeature(range(1, 54), lambda dates: dates.isocalendar().week),
    "month": CalendarFeature(range(1, 13), lambda dates: dates.month),
    "quarter": CalendarFeature(range(1, 5), lambda dates: dates.quarter),
}
