"""Judging covariance forecasts on rows that came after everything they were learnt from.

Every method yields its forecasts in chunks, which are judged and dropped at once, because T
matrices of n by n for each method could fill the memory.
"""

from collections.abc import Iterable, Iterator
from contextlib import nullcontext
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from sklearn.base import clone

from stratgm._checks import one_of, positive, silenced, warn, whole_number
from stratgm._progress import Progress
from stratgm._typing import Array
from stratgm.forecasting import _filter, _risk
from stratgm.forecasting._contract import ForecasterInternals
from stratgm.forecasting._forecaster import CovarianceForecaster
from stratgm.forecasting._history import read_history, take
from stratgm.forecasting._measures import Outcome, judge, log_likelihood, standard_error
from stratgm.forecasting._walk_forward import _baselines
from stratgm.forecasting._walk_forward._combined import combined_iewma
from stratgm.forecasting._walk_forward._dcc import dcc

BASELINES = ("iterated EWMA", "EWMA", "Ledoit-Wolf", "sample", "CM-IEWMA", "DCC")
CONFIDENCE = 0.99

# Positions of rows, their forecasts, and the equal-weight portfolio's value at risk.
Chunks = Iterator[tuple[Array, Array, Array]]


@dataclass(frozen=True, eq=False, repr=False)
class WalkForwardResult:
    """What `walk_forward` found. Printing it shows the summary.

    Attributes
    ----------
    summary : pandas.DataFrame
        One row per method: the mean "loss" and "log_likelihood", and the minimum-variance
        portfolio's "realized_risk" (the root mean square of its returns) and "predicted_risk".
        Risks are per row and in the data's units. "loss_difference" and "risk_difference" are the
        method's less the forecaster's, with their standard errors "loss_se" and "risk_se".
        "calibration" is the mean of ``x' inv(S) x`` per variable, which should be 1, and
        "var_exceeded" the share of rows on which equal weights lost more than their 1% value at
        risk. That is Gaussian for the baselines.
    losses, portfolio_returns : pandas.DataFrame
        One row per judged row of X, and one column per method. The loss of a row x under the
        forecast S is ``x' inv(S) x + log det S``. A singular forecast has an infinite loss and
        no portfolio.
    """

    summary: pd.DataFrame
    losses: pd.DataFrame
    portfolio_returns: pd.DataFrame

    def __repr__(self) -> str:
        return self.summary.to_string(
            float_format="{:.4g}".format, formatters={"loss": "{:.3f}".format}
        )


def walk_forward(
    X: Any,
    forecaster: CovarianceForecaster | None = None,
    *,
    start: Any = 0.5,
    refit_every: int | None = 250,
    features: Any = None,
    window: int = 250,
    ewma_halflife: float = 125.0,
    baselines: Iterable[str] = BASELINES,
) -> WalkForwardResult:
    """Forecast each later row from the rows before it, beside the usual methods.

    All take the mean to be zero, and are renewed after every row. The baselines cannot take NaN.
    They are given the complete rows, and only those are judged.

    Parameters
    ----------
    X : array or data frame of shape (T, n)
        In time order, or with dates in either direction. Positions count from the earliest row.
    forecaster : CovarianceForecaster, optional
        The settings to use. Clones of it are fitted.
    start : int, float or date, default 0.5
        The first row to judge: a position (negative counts from the end), a fraction of the
        rows, or for a pandas frame with dates as its index the first row on or after a date.
    refit_every : int or None, default 250
        After this many rows the forecaster and DCC are fitted again, to all rows so far. None fits
        them once.
    features : as in `CovarianceForecaster.fit`
    window : int, default 250
        The trailing rows behind the sample and Ledoit-Wolf estimates.
    ewma_halflife : float, default 125
    baselines : list of str, by default all
        Of "iterated EWMA" (with the forecaster's half-lives), "EWMA", "Ledoit-Wolf", "sample",
        "CM-IEWMA" and "DCC". With none, every row is judged on its observed entries.

    Returns
    -------
    WalkForwardResult

    Examples
    --------
    >>> import numpy as np
    >>> from stratgm import walk_forward
    >>> X = np.random.default_rng(0).standard_t(6, size=(500, 3))
    >>> walk_forward(X, start=400).losses.shape
    (100, 7)
    """
    forecaster = CovarianceForecaster() if forecaster is None else forecaster
    if not isinstance(forecaster, CovarianceForecaster):
        raise ValueError(f"forecaster must be a CovarianceForecaster or None, not {forecaster!r}")
    window, halflife = whole_number("window", window, 2), positive("ewma_halflife", ewma_halflife)
    names = [baselines] if isinstance(baselines, str) else list(dict.fromkeys(baselines))
    for name in names:
        one_of("each of baselines", name, BASELINES)
    halflives = ForecasterInternals(forecaster).check_options()
    history = read_history(X, features, forecaster.by, None, allow_gaps=forecaster.base == "auto")
    rows, order = history.X, history.order
    first = _first_row(start, history.dates, len(rows))
    step = len(rows) if refit_every is None else whole_number("refit_every", refit_every)
    if first < (needed := ForecasterInternals(forecaster).least_rows):
        raise ValueError(
            f"start={start!r} leaves {first} rows to fit to, and the forecaster needs {needed}; "
            "start later, or lower its warmup"
        )

    seen = ~np.isnan(rows)
    usable = _complete_rows(rows, first, needed) if names else np.flatnonzero(seen.any(axis=1))
    if not len(judged := usable[usable >= first]):
        raise ValueError(f"X has nothing but NaN from start={start!r} on")
    complete, begin = rows[usable], len(usable) - len(judged)

    def baseline(name: str) -> _baselines.Forecasts:
        warmup = max(forecaster.warmup, (complete != 0).argmax(axis=0).max() + 1)
        variance = (complete[:warmup] ** 2).mean(axis=0)
        if name == "iterated EWMA":
            return _baselines.iterated_ewma(complete, begin, _filter.start(variance, halflives))
        if name == "EWMA":
            return _baselines.ewma(complete, begin, halflife)
        if name == "CM-IEWMA":
            return combined_iewma(complete, begin, variance)
        if name == "DCC":
            return dcc(complete, range(begin, len(complete), step), variance)
        estimate = _baselines.sample if name == "sample" else _baselines.shrunk
        return _baselines.trailing(complete, begin, window, estimate)

    cuts = range(first, len(rows), step)
    methods = {
        "forecaster": _refitted(forecaster, take(X, order), take(features, order), cuts, seen)
    }
    methods |= {name: _with_gaussian_limits(baseline(name), usable) for name in names}
    outcomes = np.full((len(Outcome._fields) + 1, len(rows), len(methods)), np.nan)
    with Progress("walking forward", forecaster.verbose) as progress:
        for column, (name, chunks) in enumerate(methods.items()):
            for at, covariances, limits in chunks:
                exceeded = -np.nansum(rows[at], axis=1) > limits
                outcomes[:, at, column] = *judge(covariances, rows[at]), exceeded
                done = (at[-1] + 1 - first) / (len(rows) - first)
                progress.update((column + done) / len(methods), name)

    *found, exceeded = outcomes[:, judged]
    outcome = Outcome(*found)
    summary = _summary(outcome, exceeded, seen[judged].sum(axis=1).mean())
    index = (X.index if isinstance(X, pd.DataFrame) else pd.RangeIndex(len(rows)))[order][judged]
    by_row = (
        pd.DataFrame(v, index, list(methods)).iloc[order] for v in (outcome.loss, outcome.returns)
    )
    return WalkForwardResult(pd.DataFrame(summary, list(methods)), *by_row)


def _complete_rows(X: Array, first: int, needed: int) -> Array:
    complete = np.flatnonzero(~np.isnan(X).any(axis=1))
    before, after = (complete < first).sum(), (complete >= first).sum()
    way_out = "pass baselines=[] to judge the forecaster alone, on every row's observed entries"
    if before < needed or not after:
        raise ValueError(
            f"the baselines cannot take NaN, and X has {before:,} complete rows before start and "
            f"{after:,} from there on; move start, leave out the columns with gaps, or {way_out}"
        )
    if len(flat := np.flatnonzero(~X[complete[:before]].any(axis=0))):
        raise ValueError(
            f"the column at position {flat[0]} of X is zero until start, so the baselines have no "
            f"variance for it; start later, leave it out, or {way_out}"
        )
    if after < len(X) - first:
        warn(
            f"only the {after:,} complete rows of {len(X) - first:,} are judged, since the "
            f"baselines cannot take NaN; {way_out}"
        )
    return complete


def _refitted(
    template: CovarianceForecaster, X: Any, features: Any, cuts: range, seen: Array
) -> Chunks:
    """The forecasts from the first cut on, with a new fit at each cut."""
    model = clone(template).set_params(verbose=False)
    internals = ForecasterInternals(model)
    for cut in cuts:
        with nullcontext() if cut == cuts.start else silenced():  # one warning of prices will do
            model.fit(take(X, slice(cut)), features=take(features, slice(cut)))
        period = slice(cut, cut + cuts.step)
        for rows, roots, forecasts in internals.forecasts_of(
            take(X, period), take(features, period)
        ):
            at = cut + np.arange(rows.start, rows.stop)
            risks = _risk.measures(1.0 * seen[at], roots, forecasts, internals.tails, CONFIDENCE)
            yield at, forecasts, risks[:, 1]


def _with_gaussian_limits(forecasts: _baselines.Forecasts, positions: Array) -> Chunks:
    quantile = stats.norm.ppf(CONFIDENCE)
    for rows, covariances in forecasts:
        variances = np.maximum(covariances.sum(axis=(1, 2)), 0)
        yield positions[rows], covariances, quantile * np.sqrt(variances)


def _summary(outcome: Outcome, exceeded: Array, n_observed: float) -> dict[str, Any]:
    """Each array has a column for each method, the forecaster's first."""
    loss, squares = outcome.loss.mean(axis=0), outcome.returns**2
    risk = np.sqrt(squares.mean(axis=0))
    influence = squares / np.where(risk > 0, 2 * risk, np.nan)  # of a row on the root of the mean
    return {
        "loss": loss,
        "log_likelihood": log_likelihood(loss, n_observed),
        "realized_risk": risk,
        "predicted_risk": np.sqrt(outcome.variances.mean(axis=0)),
        "loss_difference": loss - loss[0],
        "loss_se": [standard_error(column - outcome.loss[:, 0]) for column in outcome.loss.T],
        "risk_difference": risk - risk[0],
        "risk_se": [standard_error(column - influence[:, 0]) for column in influence.T],
        "calibration": outcome.surprise.mean(axis=0) / n_observed,
        "var_exceeded": exceeded.mean(axis=0),
    }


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
