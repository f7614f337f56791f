"""A forecaster's report: the next forecast, its history, its regimes, and how it compares."""

from typing import Any

import numpy as np
import pandas as pd

from stratgm._checks import listing, silenced
from stratgm._typing import Array
from stratgm.cli._console import in_words
from stratgm.cli._report._rows import Rows
from stratgm.cli._report._view import MOST_ROWS, View
from stratgm.cli._wording import reword
from stratgm.forecasting._contract import ForecasterInternals
from stratgm.forecasting._walk_forward import BASELINES, walk_forward
from stratgm.plot._canvas import (
    BLUE,
    SIGNED_MAP,
    interval_chart,
    label_ticks,
    one_axes,
    text,
    vertex_name,
)
from stratgm.plot._layout import cluster_order

MOST_LINES, MOST_DATES = 6, 1500
JUDGED_FROM = 0.7  # of the rows


def next_covariance(view: View) -> None:
    model, page = view.model, view.page
    active, date = np.flatnonzero(model.active_), ForecasterInternals(model).last_date
    covariance, names = model.covariance_[np.ix_(active, active)], np.array(model.variables_, str)
    spread, correlations = _split(covariance)
    when = f"row {model.n_rows_seen_:,}" if date is None else str(date).removesuffix(" 00:00:00")
    if len(idle := names[~model.active_].tolist()):
        left_out = f"no recent values of {listing(idle, len(idle))}"
        if not len(active):
            page.finding(f"There is no forecast to show after {when}, with {left_out}.")
            return
        page.warning(f"With {left_out}, the next forecast is shown for the others.")
    subject = "equal weights have" if len(active) > 1 else f"{names[active[0]]} has"
    finding = f"For the row after {when}, {subject} a volatility of {covariance.mean() ** 0.5:.3g}"
    if ForecasterInternals(model).has_risk:
        limit = model.risk(model.active_ / len(active)).value_at_risk
        finding += f", and a 1% chance of losing more than {limit:.3g}"
    finding += ", in the data's units."
    if len(active) > 1:
        finding += (
            f" {names[active[spread.argmax()]]} is the most volatile, at {spread.max():.3g}, and "
            f"the mean correlation is {_pairs(correlations).mean():.2f}."
        )
    page.finding(finding)
    page.heading(f"The forecast after {when}")
    if len(active) > 1:
        order = cluster_order(
            np.abs(correlations - np.eye(len(active))), np.zeros(len(active), int)
        )
        ax = one_axes(None, (6.0, 4.8))
        colours = {"cmap": SIGNED_MAP, "vmin": -1, "vmax": 1, "interpolation": "nearest"}
        image = ax.imshow(correlations[np.ix_(order, order)], **colours)
        ax.figure.colorbar(image, ax=ax, label="correlation")
        for axis in (ax.xaxis, ax.yaxis):
            label_ticks(axis, names[active[order]].tolist(), 30)
        page.figure(ax, "The correlations, with the variables in clusters.")
    highest = np.argsort(-spread, kind="stable")[:MOST_ROWS]
    page.table(["variable", "volatility"], ([str(names[active[j]]), spread[j]] for j in highest))


def _split(covariance: Array) -> tuple[Array, Array]:
    spread = np.sqrt(np.diag(covariance))
    return spread, covariance / np.outer(spread, spread)


def _pairs(correlations: Array) -> Array:
    return correlations[np.triu_indices(len(correlations), 1)]


def history(view: View) -> None:
    model, page = view.model, view.page
    rows = view.rows("its forecasts over time, and their loss beside the usual methods")
    if rows is None:
        return
    is_seen = ~np.isnan(np.asarray(rows.X, float))
    is_listed = np.maximum.accumulate(is_seen) & np.maximum.accumulate(is_seen[::-1])[::-1]
    step, kept, spreads, ranges = -(-len(is_seen) // MOST_DATES), [], [], []
    for t, forecast in model.iter_predict(rows.X, restart=True, **rows.arguments):
        is_shown = t >= min(model.warmup_, len(is_seen) // 2) and not (len(is_seen) - 1 - t) % step
        if is_shown and is_listed[t].any():
            spread, correlations = _split(forecast)
            pairs = _pairs(correlations[np.ix_(is_listed[t], is_listed[t])])
            kept.append(t)
            spreads.append(np.where(is_listed[t], spread, np.nan))
            ranges.append(np.quantile(pairs, [0.1, 0.5, 0.9]) if len(pairs) else [np.nan] * 3)
    index = getattr(rows.X, "index", None)
    times = index[kept] if isinstance(index, pd.DatetimeIndex) else np.array(kept) + 1
    page.heading("Over time")
    spread, names = np.array(spreads), model.variables_
    if len(names) <= MOST_LINES:
        ax = _time_axes(times, "volatility")
        ax.legend(ax.plot(times, spread, linewidth=0.9), map(text, names), ncols=3, fontsize=8)
        caption = "Each variable's forecast volatility."
    else:
        ax = _band(times, np.nanquantile(spread, [0.1, 0.5, 0.9], axis=1), "volatility")
        caption = "The median forecast volatility, and the range of the middle 80% of variables."
    ax.set_ylim(bottom=0)
    page.figure(ax, caption)
    if len(names) > 1:
        caption = "The median forecast correlation, and the range of the middle 80% of pairs."
        page.figure(_band(times, np.array(ranges).T, "correlation"), caption)
    typical = np.nanmedian(spread, axis=1)
    page.finding(
        f"The latest typical volatility is above that of {np.mean(typical < typical[-1]):.0%} of "
        f"the forecasts for {rows.source}."
    )
    _comparison(view, rows)


def _time_axes(times: Any, name: str) -> Any:
    from matplotlib import dates

    ax = one_axes(None, (11.5, 3.0))
    ax.set(ylabel=name, xlabel="" if isinstance(times, pd.DatetimeIndex) else "row", xmargin=0)
    if isinstance(times, pd.DatetimeIndex):
        ax.xaxis.set_major_locator(locator := dates.AutoDateLocator(tz=times.tz))
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, tz=times.tz))
    ax.grid(alpha=0.3)
    return ax


def _band(times: Any, quantiles: Array, name: str) -> Any:
    ax = _time_axes(times, name)
    ax.fill_between(times, quantiles[0], quantiles[2], color=BLUE, alpha=0.2, linewidth=0)
    ax.plot(times, quantiles[1], color=BLUE, linewidth=1.0)
    return ax


def _comparison(view: View, rows: Rows) -> None:
    page = view.page
    page.heading("Beside the usual methods")
    options = {"start": JUDGED_FROM, "refit_every": None, **rows.arguments}
    result = None
    for baselines in (BASELINES, ()):  # they cannot take every table
        try:
            with silenced() as said:
                result = walk_forward(rows.X, view.model, baselines=baselines, **options)
            break
        except ValueError as error:
            page.paragraph(f"No comparison: {reword(str(error).partition(';')[0])}.")
    if result is None:
        return
    summary, count = result.summary, len(result.losses)
    page.paragraph(
        f"Every method learns from the first {JUDGED_FROM:.0%} of {rows.source}, and then "
        f"forecasts each of {count:,} later rows from those before it. A lower loss is better. "
        "Calibration is the realised variance over the forecast one, and should be 1. The risk is "
        "that of the minimum-variance portfolio, and the 1% limit that of equal weights."
    )
    for message, _ in said:
        if "complete rows" in message:
            page.paragraph(f"Here {message.partition(';')[0]}.")
    columns = {
        "loss": "loss",
        "loss_difference": "less the forecaster's",
        "loss_se": "standard error",
        "calibration": "calibration",
        "realized_risk": "realised risk",
        "predicted_risk": "predicted risk",
    }
    ranked = summary.sort_values("loss")
    body = (
        [str(name), *row[list(columns)], f"{row.var_exceeded:.1%}"]
        for name, row in ranked.iterrows()
    )
    page.table(["method", *columns.values(), "1% limit exceeded"], body)
    own, rivals = (
        summary.iloc[0],
        ranked[np.isfinite(ranked.loss)].drop("forecaster", errors="ignore"),
    )
    finding = f"On {count:,} later rows"
    if len(rivals):
        ax = interval_chart(
            list(rivals.index),
            rivals.loss_difference,
            1.96 * rivals.loss_se,
            "loss, less the forecaster's",
        )
        page.figure(ax, "With 95% intervals. Right of the line, the forecaster does better.")
        best = rivals.iloc[0]
        verdict = "lower than" if best.loss_difference > 0 else "higher than"
        is_clear = abs(best.loss_difference) > 1.96 * best.loss_se
        finding += (
            f" its loss was {'clearly ' + verdict if is_clear else 'within the noise of'} that of "
            f"{best.name}, the best of {len(rivals)} usual methods ({own.loss:.4g} against "
            f"{best.loss:.4g}), and"
        )
    page.finding(f"{finding} its 1% limit was exceeded on {own.var_exceeded:.1%} of them.")


def regimes(view: View) -> None:
    model, page = view.model, view.page
    if len(model.graph_) == 1:
        return
    page.heading("Regimes")
    factors = ForecasterInternals(model).variance_factors
    features = in_words(list(model.graph_.factors) or [view.axis])
    present = vertex_name(model.graph_, model.regime_)
    now = f"The regimes go by {features}. The present one is “{present}”."
    if np.ptp(factors) <= 1e-3 * factors.mean():
        page.paragraph(f"{now} They did not improve the forecasts, so they make no difference.")
        return
    page.paragraph(now)
    caption = "What each regime multiplies the first stage's variances by, on average."
    view.over_graph(factors, "variance factor", caption)
