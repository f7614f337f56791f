"""One column at a time: reading it as numbers or dates, and cutting it into bins."""

from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd


def read_column(column: Any, name: str) -> np.ndarray | pd.DatetimeIndex:
    """Finite floats, or dates with none missing."""
    if nw.dependencies.is_into_series(column) and not isinstance(column, pd.Series):
        column = nw.from_native(column, series_only=True).to_pandas()
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.to_timestamp()
    if holds_dates(column):
        values = pd.DatetimeIndex(column)
        bad = values.isna()
    else:
        try:
            if column.dtype.kind in "cm":
                raise ValueError(f"its type is {column.dtype}")
            values = np.where(pd.isna(column), np.nan, column).astype(np.float64, copy=False)
        except ValueError as error:
            raise ValueError(
                f"column {name!r} of X holds neither real numbers nor dates ({error}). Convert "
                "dates with pandas.to_datetime; categories need no binning, and can be a factor "
                "such as stratgm.graphs.complete(categories)"
            ) from None
        bad = ~np.isfinite(values)
    if bad.any():
        raise ValueError(
            f"X has NaN, infinity or a missing date in row {bad.argmax()}, column {name!r}; "
            "fill it in or remove the row"
        )
    return values


def holds_dates(column: Any) -> bool:
    return column.dtype.kind == "M" or (
        column.dtype == object
        and pd.api.types.infer_dtype(column) in ("date", "datetime", "datetime64")
    )


def as_numbers(values: np.ndarray | pd.DatetimeIndex) -> np.ndarray:
    """Dates as seconds since 1970, and numbers as they are."""
    if isinstance(values, pd.DatetimeIndex):
        return values.as_unit("us").asi8 / 1e6
    return values


def find_edges(values: np.ndarray, n_bins: int, strategy: str, period: float | None) -> np.ndarray:
    """The edges of at most `n_bins` bins; ties leave fewer."""
    if period is not None:
        values = values % period
    low, high = (values.min(), values.max()) if period is None else (0.0, period)
    if strategy == "uniform":
        cuts = np.linspace(low, high, n_bins + 1)[1:-1]
        cuts = np.unique(cuts[cuts > low])
    else:
        ordered = np.sort(values)
        cuts = np.quantile(ordered, np.arange(1, n_bins) / n_bins)
        # A cut at the least value moves up to the next, so that ties there get their own bin.
        second = ordered[np.argmax(ordered > ordered[0])]
        cuts = np.sort(np.where(cuts == ordered[0], second, cuts))
        below = np.searchsorted(ordered, cuts)
        cuts = cuts[(below > 0) & (np.diff(below, append=len(ordered)) > 0)]  # no bin is empty
    return np.concatenate([[low], cuts, [high]])


def given_edges(
    edges: Any, values: np.ndarray | pd.DatetimeIndex, period: float | None, name: str
) -> np.ndarray:
    """The caller's edges as floats, checked."""
    dated = isinstance(values, pd.DatetimeIndex)
    problem = (
        f"bins for column {name!r} must be a positive integer or two or more increasing "
        f"{'dates' if dated else 'numbers'}, got {edges!r}"
    )
    try:
        if isinstance(values, pd.DatetimeIndex):
            dates = pd.DatetimeIndex(edges)
            result = as_numbers(dates.tz_localize(values.tz) if dates.tz is None else dates)
        else:
            result = np.array(edges, dtype=np.float64)
    except (TypeError, ValueError):
        raise ValueError(problem) from None
    if result.ndim != 1 or len(result) < 2 or not (result[1:] > result[:-1]).all():
        raise ValueError(problem)
    if dated and np.asarray(edges).dtype.kind in "iuf":
        raise ValueError(problem)
    if period is not None and not np.isclose(result[-1] - result[0], period, atol=0):
        raise ValueError(
            f"bins for column {name!r} must span one period, {period}, but run from {result[0]} "
            f"to {result[-1]}"
        )
    return result


def assign_bins(values: np.ndarray, edges: np.ndarray, period: float | None) -> np.ndarray:
    """The bin of each value. A bin holds its left edge, and the end bins hold all beyond."""
    if period is not None:
        values = edges[0] + (values - edges[0]) % period
    return np.searchsorted(edges[1:-1], values, side="right")


def ranges_of(edges: np.ndarray, zone: str | None = None) -> list[str]:
    """Each bin as text, such as "40 to 45". Dates have a ``zone``, which is "" if they lack one."""
    edges = np.asarray(edges, dtype=float)
    if zone is not None and np.isfinite(edges).all():
        dates = pd.to_datetime(edges, unit="s", utc=True).tz_convert(zone or "UTC")
        forms = "%Y-%m-%d", "%Y-%m-%d %H:%M", "%Y-%m-%d %H:%M:%S"
        choices = [list(dates.strftime(form)) for form in forms]
    else:
        choices = [[_rounded(edge, digits) for edge in edges] for digits in range(3, 17)]
    texts = next((own for own in choices if len(set(own)) == len(own)), choices[-1])
    return [f"{low} to {high}" for low, high in zip(texts, texts[1:], strict=False)]


def _rounded(value: float, digits: int) -> str:
    return f"{value:.0f}" if 10**digits <= abs(value) + 0.5 < 1e10 else f"{value:.{digits}g}"
