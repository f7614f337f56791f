"""Judging covariance forecasts on rows that came after everything they were learnt from.

Every method yields its forecasts in chunks, which are judged and dropped at once, because T
matrices of n by n for each method could fill the memory.
"""

from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from stratgm._checks import positive, whole_number
from stratgm._progress import Progress
from stratgm.data._inputs import as_frame
from stratgm.forecasting import _baselines
from stratgm.forecasting._contract import ForecasterInternals
from stratgm.forecasting._forecaster import CovarianceForecaster
from stratgm.forecasting._history import read_history
from stratgm.forecasting._measures import judge, log_likelihood


@dataclass(frozen=True, eq=False, repr=False)
class WalkForwardResult:
    """What `walk_forward` found. Printing it shows the summary.

    Attributes
    ----------
    summary : pandas.DataFrame
        One row per method: the mean "loss" and "log_likelihood", and the minimum-variance
        portfolio's "realized_risk" (the root mean square of its returns) and "predicted_risk".
        Risks are per row and in the data's units.
    losses, portfolio_returns : pandas.DataFrame
        One row per judged row of X, and one column per method. The loss of a row x under the
        forecast S is ``x' inv(S) x + log det S``. A singular forecast has an infinite loss and
        no portfolio.
    """

    summary: pd.DataFrame
    losses: pd.DataFrame
    portfolio_returns: pd.DataFrame

    def __repr__(self) -> str:
        return self.summary.to_string(float_format="{:.5g}".format)


def walk_forward(
    X: Any,
    forecaster: CovarianceForecaster | None = None,
    *,
    start: Any = 0.5,
    refit_every: int | None = 250,
    features: Any = None,
    window: int = 250,
    ewma_halflife: float = 125.0,
) -> WalkForwardResult:
    """Forecast each later row from the rows before it, beside four usual methods.

    The methods are "forecaster", "iterated EWMA" (the forecaster's own, with no regimes), "EWMA",
    "Ledoit-Wolf" and "sample". All take the mean to be zero, and are renewed after every row.

    Parameters
    ----------
    X : array or data frame of shape (T, n), in time order
    forecaster : CovarianceForecaster, optional
        The settings to use. Clones of it are fitted.
    start : int, float or date, default 0.5
        The first row to judge: a position (negative counts from the end), a fraction of the
        rows, or for a pandas frame with dates as its index the first row on or after a date.
    refit_every : int or None, default 250
        After this many rows the forecaster is fitted again, to all rows so far. None fits it once.
    features : as in `CovarianceForecaster.fit`
    window : int, default 250
        The trailing rows behind the sample and Ledoit-Wolf estimates.
    ewma_halflife : float, default 125

    Returns
    -------
    WalkForwardResult

    Examples
    --------
    >>> import numpy as np
    >>> from stratgm import walk_forward
    >>> X = np.random.default_rng(0).standard_t(6, size=(500, 3))
    >>> walk_forward(X, start=400).losses.shape
    (100, 5)
    """
    forecaster = CovarianceForecaster() if forecaster is None else forecaster
    if not isinstance(forecaster, CovarianceForecaster):
        raise ValueError(f"forecaster must be a CovarianceForecaster or None, not {forecaster!r}")
    window, halflife = whole_number("window", window, 2), positive("ewma_halflife", ewma_halflife)
    history = read_history(X, features, forecaster.by, None)
    rows = history.X
    first = _first_row(start, history.dates, len(rows))
    step = len(rows) if refit_every is None else whole_number("refit_every", refit_every)
    if first < (needed := ForecasterInternals(forecaster).least_rows):
        raise ValueError(
            f"start={start!r} leaves {first} rows to fit to, and the forecaster needs {needed}; "
            "start later, or lower its warmup"
        )

    fitted = clone(forecaster).fit(_take(X, slice(first)), features=_take(features, slice(first)))
    methods = {
        "forecaster": _refitted(fitted, X, features, range(first, len(rows), step)),
        "iterated EWMA": _baselines.iterated_ewma(
            rows, first, ForecasterInternals(fitted).first_state
        ),
        "EWMA": _baselines.ewma(rows, first, halflife),
        "Ledoit-Wolf": _baselines.trailing(rows, first, window, _baselines.shrunk),
        "sample": _baselines.trailing(rows, first, window, _baselines.sample),
    }
    outcomes = np.full((3, len(rows), len(methods)), np.nan)
    for column, forecasts in enumerate(methods.values()):
        for part, covariances in forecasts:
            outcomes[:, part, column] = judge(covariances, rows[part])

    loss, returns, variances = outcomes[:, first:]
    summary = {
        "loss": loss.mean(axis=0),
        "log_likelihood": log_likelihood(loss.mean(axis=0), rows.shape[1]),
        "realized_risk": np.sqrt((returns**2).mean(axis=0)),
        "predicted_risk": np.sqrt(variances.mean(axis=0)),
    }
    index = (X.index if isinstance(X, pd.DataFrame) else pd.RangeIndex(len(rows)))[first:]
    by_row = (pd.DataFrame(values, index, list(methods)) for values in (loss, returns))
    return WalkForwardResult(pd.DataFrame(summary, list(methods)), *by_row)


def _refitted(
    fitted: CovarianceForecaster, X: Any, features: Any, cuts: range
) -> _baselines.Forecasts:
    """The forecasts from the first cut on, with a new fit at each later cut."""
    with Progress("walking forward", fitted.verbose) as progress:
        fitted.set_params(verbose=False)
        for number, cut in enumerate(cuts):
            if number:
                fitted.fit(_take(X, slice(cut)), features=_take(features, slice(cut)))
            period = slice(cut, cut + cuts.step)
            following = _take(X, period), _take(features, period)
            for rows, forecasts in ForecasterInternals(fitted).forecasts_of(*following):
                yield slice(cut + rows.start, cut + rows.stop), forecasts
            progress.update((number + 1) / len(cuts), f"fit {number + 1} of {len(cuts)}")


def _take(table: Any, rows: slice) -> Any:
    if isinstance(table, pd.DataFrame | pd.Series):
        return table.iloc[rows]
    if (frame := as_frame(table)) is not None:
        return frame[rows].to_native()
    return None if table is None else table[rows]


def _first_row(start: Any, dates: pd.DatetimeIndex | None, n_rows: int) -> int:
    if isinstance(start, Integral):
        first = int(start) + (n_rows if int(start) < 0 else 0)
    elif isinstance(start, Real):
        first = round(float(start) * n_rows) if 0 < float(start) < 1 else 0
    elif dates is None:
        raise ValueError(f"start={start!r} is no position or fraction, and X has no index of dates")
    else:
        try:
            date = start.start_time if isinstance(start, pd.Period) else pd.Timestamp(start)
            first = int(dates.searchsorted(date if date.tz else date.tz_localize(dates.tz)))
        except (TypeError, ValueError):
            raise ValueError(f"start={start!r} is no position, fraction or date of X") from None
    if not 0 < first < n_rows:
        raise ValueError(
            f"start={start!r} must leave some of the {n_rows:,} rows of X on either side; "
            "give a position, a fraction between 0 and 1, or a date such as '2016-01-01'"
        )
    return first
