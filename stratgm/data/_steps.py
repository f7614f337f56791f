"""The steps between the times of successive rows: which are gaps, and whether they are even.

A lag is a number of rows, so it means one thing only if the steps are equal. Months differ a little
in length, and a calendar of working days skips weekends and holidays; both count as even.
"""

from __future__ import annotations

import datetime
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from stratgm._checks import warn
from stratgm._deferred import Deferred
from stratgm._typing import Array
from stratgm.data._dates import from_digits, shown

pd = Deferred("pandas")

LONGEST_STEP, SHORTEST_STEP = 1.5, 0.5  # times the usual one
LONGEST_HOLIDAY = 10  # working days
HOLIDAY_SHARE = 0.1  # of the steps; markets have 0.03 to 0.07
DAY = np.timedelta64(1, "D")


@dataclass(frozen=True)
class Spacing:
    """How many steps are uneven. It adds up across parts of the data."""

    n_steps: int = 0
    n_uneven: int = 0
    example: str = ""

    def __add__(self, other: Spacing) -> Spacing:
        n_steps, n_uneven = self.n_steps + other.n_steps, self.n_uneven + other.n_uneven
        return Spacing(n_steps, n_uneven, self.example or other.example)

    def warn(self) -> None:
        if self.n_uneven:
            warn(
                f"{self.n_uneven:,} of the {self.n_steps:,} steps in time are uneven "
                f"({self.example}), but lags treat all steps as equal. Set max_gap to the longest "
                "step that a lag may cross, or to inf if that does not matter."
            )


def read_max_gap(max_gap: Any) -> float | np.timedelta64 | None:
    gap: Any = max_gap
    if isinstance(max_gap, str | datetime.timedelta | np.timedelta64 | pd.offsets.Tick):
        try:
            has_unit = not isinstance(max_gap, str) or not max_gap.strip().isdigit()
            gap = pd.Timedelta(max_gap).to_timedelta64() if has_unit else np.nan
        except ValueError:
            gap = np.nan
    elif max_gap is None:
        return None
    elif not isinstance(max_gap, Real) or isinstance(max_gap, bool):
        gap = np.nan
    if not gap > gap * 0 and gap != np.inf:
        raise ValueError(
            f"max_gap must be a positive number, or a duration such as '90min' or '4D', "
            f"not {max_gap!r}"
        )
    return gap


def longer_than(times: Array, max_gap: Any) -> Array:
    """Which steps exceed ``max_gap`` by more than rounding, shape (N - 1,)."""
    gap = read_max_gap(max_gap)
    if not isinstance(gap, np.timedelta64) and gap == np.inf:
        return np.zeros(max(len(times) - 1, 0), bool)
    if isinstance(gap, np.timedelta64) and (dates := from_digits(times, 6)) is not None:
        times = dates
    if times.dtype.kind not in ("mM" if isinstance(gap, np.timedelta64) else "iuf"):
        needed = "a duration such as '90min' or '4D'" if times.dtype.kind in "mM" else "a number"
        if times.dtype.kind == "O":
            raise ValueError("max_gap needs times that are numbers or dates")
        raise ValueError(f"max_gap must be {needed}, as the times are, not {max_gap!r}")
    if times.dtype.kind == "f":
        return np.diff(times) > gap + 4 * np.spacing(np.abs(times).max(initial=0))
    return np.diff(times) > gap


def relative_steps(times: Array, within: Array) -> tuple[Array, Array]:
    """The steps after the rows ``within`` in units of the usual one, and which are holidays.

    On a calendar of working days the weekends take no time.
    """
    if (dates := from_digits(times, 6)) is not None:
        times = dates
    steps = times[within + 1] - times[within]
    usual = np.partition(steps, middle := (len(steps) - 1) // 2)[middle]
    none = np.zeros(len(steps), bool)
    if times.dtype.kind != "M" or not 0.9 < usual / DAY < 1.1:
        return (steps / usual).astype(float), none
    # Counted from the first row, a day keeps its number in any zone and through summer time.
    days = np.rint((times - times[within[0]]) / DAY)
    days = np.where(np.isnan(days), 0, days).astype(np.int64)
    rows_by_weekday = np.bincount(days % 7, minlength=7)
    is_open = rows_by_weekday > 0.1 * rows_by_weekday.max()
    if not 5 <= is_open.sum() < 7:
        return steps / usual, none
    open_days = days // 7 * is_open.sum() + np.cumsum(is_open)[days % 7]
    working = np.maximum(open_days[within + 1] - open_days[within], 1).astype(float)
    holidays = (working > 1) & (working <= LONGEST_HOLIDAY)
    return working, holidays if holidays.sum() <= 3 + HOLIDAY_SHARE * len(steps) else none


def measurable(times: Array, recording: Array) -> Array:
    """The rows that are followed by a later time in the same recording."""
    if times.dtype.kind not in "iufmM":
        return np.empty(0, np.int64)
    return np.flatnonzero((recording[1:] == recording[:-1]) & (times[1:] > times[:-1]))


def spacing(times: Array, recording: Array) -> Spacing:
    if not len(within := measurable(times, recording)):
        return Spacing()
    steps, holidays = relative_steps(times, within)
    uneven = ((steps > LONGEST_STEP) | (steps < SHORTEST_STEP)) & ~holidays
    if not uneven.any():
        return Spacing(len(steps))
    worst = within[np.where(uneven, np.abs(np.log(steps)), 0).argmax()]
    usual = within[np.abs(steps - 1).argmin()]
    example = (
        f"one goes from {shown(times[worst])} to {shown(times[worst + 1])}, and the usual step "
        f"is {shown(times[usual + 1] - times[usual])}"
    )
    return Spacing(len(steps), int(uneven.sum()), example)
