"""Forecasting some weather variables from others, with a covariance for each day of the year.

After section 3.3 of Tuck and Boyd, "Fitting Laplacian regularized stratified Gaussian models".
As there, a constant and a yearly sinusoid are removed, the graph is a cycle of 366 days, and the
forecast is the Gaussian conditional mean.

What differs from the paper:
- It has five years of hourly temperatures in Boston, and forecasts the second half of a day from
  the first. Here are four years of daily observations in Seattle, from NOAA by way of
  vega_datasets. Yesterday's weather and today's low forecast today's high, wind and rain.
- Consecutive rows share values, so the split is by year, not at random: candidates are fitted
  to 2012 and 2013 and chosen on 2014, and the best are refitted to all three and judged on 2015.
- Nothing is clipped, and rain is log(1 + millimetres).

The figure goes to output/seasonal_weather.png.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from sklearn.linear_model import LinearRegression
from vega_datasets import local_data

from stratgm import StratifiedCovariance, Tuned, graphs

TARGETS = ["high", "wind", "rain"]


def load():
    """Each day's weather beside the day before's, less the seasonal baseline of 2012 to 2014."""
    raw = local_data.seattle_weather().set_index("date")
    names = {"temp_min": "low", "temp_max": "high", "wind": "wind", "precipitation": "rain"}
    weather = raw[list(names)].rename(columns=names)
    weather["rain"] = np.log1p(weather["rain"])
    angle = 2 * np.pi * weather.index.day_of_year / 365.25
    season = np.column_stack([np.cos(angle), np.sin(angle)])
    known = weather.index.year < 2015
    anomalies = weather - LinearRegression().fit(season[known], weather[known]).predict(season)
    return anomalies.shift(1).add_suffix(" yesterday").join(anomalies).iloc[1:]


def tuned(model, names, table):
    """Choose the named weights on 2014, then fit to all years before 2015."""
    best = Tuned(model, names).fit(table[:"2013"], X_val=table.loc["2014"]).best_params_
    shown = ", ".join(f"{name} {value:.2g}" for name, value in best.items())
    print(f"Chosen for the {'pooled' if model.graph is None else 'stratified'} model: {shown}")
    return model.set_params(**best).fit(table[:"2014"])


def forecast(model, table):
    """The conditional means and standard deviations of the targets."""
    mean, covariance = model.conditional(table.drop(columns=TARGETS))
    spread = np.sqrt(np.einsum("rii->ri", covariance))
    return pd.DataFrame(mean, table.index, TARGETS), pd.DataFrame(spread, table.index, TARGETS)


def draw(models, test, path):
    figure, (top, bottom) = plt.subplots(2, figsize=(10, 8), layout="constrained")
    for number, pair in enumerate([("low", "high"), ("high", "wind"), ("high", "rain")]):
        for name, model in models.items():
            i, j = map(model.variables_.index, pair)
            S = model.covariance_
            correlation = np.broadcast_to(S[:, i, j] / np.sqrt(S[:, i, i] * S[:, j, j]), 366)
            style = {"label": " and ".join(pair)} if name == "stratified" else {"linestyle": ":"}
            top.plot(range(1, 367), correlation, color=f"C{number}", **style)
    top.set(title="Correlations through the year (dotted: pooled)", xlabel="day of the year")
    top.legend()

    means, spreads = zip(*(forecast(model, test) for model in models.values()), strict=True)
    bottom.plot(test["high"] - means[1]["high"], ".", color="grey", label="stratified error")
    for name, spread, style in zip(models, spreads, ["k:", "C3-"], strict=True):
        bottom.plot(1.645 * spread["high"], style, label=f"{name}, 90% interval")
        bottom.plot(-1.645 * spread["high"], style)
    bottom.set(title="Errors of the forecast high in 2015", ylabel="degrees Celsius")
    bottom.legend(loc="lower left")
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=110)
    print(f"\nSaved {path}")


def main():
    weather = load()
    binner = graphs.Binner(calendar="day_of_year")
    table = weather.assign(day=binner.fit_transform(weather.index)[:, 0])
    (cycle,) = binner.graph_.factors.values()

    stratified = StratifiedCovariance(cycle, by="day", center="none")
    models = {
        "pooled": tuned(StratifiedCovariance(center="none"), ["trace", "alpha"], weather),
        "stratified": tuned(stratified, ["strength", "trace", "alpha"], table),
    }

    test, results = table.loc["2015"], {}
    for name, model in models.items():
        errors = forecast(model, test)[0] - test[TARGETS]
        loss = -2 * model.score(test) - weather.shape[1] * np.log(2 * np.pi)
        results[name] = {"loss": loss, **np.sqrt((errors**2).mean()).add_prefix("RMSE ")}
    print(f"\nIn 2015 (degrees Celsius, m/s and log rain)\n{pd.DataFrame(results).T.round(3)}")
    draw(models, test, Path("output/seasonal_weather.png"))


if __name__ == "__main__":
    main()
