"""The risk of 20 large US stocks by market regime, from the daily prices that ship in skfolio.

A day's regime comes from the 20 days before it: how far the stocks moved, and which way. Models
are fitted to the years before 2016 and judged on 2016 to 2022, by the mean of
``y' theta y - log det theta`` for percent log returns y and the forecast precision theta.
Then `CovarianceForecaster` is judged on the same days, beside CM-IEWMA and DCC.
The heat map goes to output/market_risk.png.
"""

from functools import partial
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from skfolio.datasets import load_sp500_dataset
from sklearn.base import clone

from stratgm import CovarianceForecaster, StratifiedCovariance, Tuned, graphs, walk_forward

TEST_START = "2016-01-01"
DAYS, BINS = 20, 10


def market_conditions(returns):
    """What is known on the morning of each day."""
    conditions = {
        "volatility": np.sqrt((returns**2).mean(axis=1).rolling(DAYS).mean()),
        "trend": returns.mean(axis=1).rolling(DAYS).sum(),
    }
    return pd.DataFrame(conditions).shift(1).iloc[DAYS:]


def loss(model, returns, strata=None):
    return -2 * model.score(returns, strata=strata) - returns.shape[1] * np.log(2 * np.pi)


def annual_risk(model):
    """Of the portfolio with equal weights, at each vertex."""
    return np.sqrt(252 * model.covariance_.mean(axis=(1, 2)))


def draw(model, pooled, binner, path):
    edges = binner.bin_edges_
    risk = annual_risk(model).reshape(BINS, BINS)
    figure, axis = plt.subplots(figsize=(7.5, 6), layout="constrained")
    image = axis.pcolormesh(risk.T, cmap="magma_r")
    ticks = range(1, BINS)
    axis.set_xticks(ticks, [f"{edge:.2f}" for edge in edges["volatility"][1:-1]])
    axis.set_yticks(ticks, [f"{edge:.1f}" for edge in edges["trend"][1:-1]])
    axis.set(
        xlabel=f"daily volatility of the stocks over the last {DAYS} days (%, deciles)",
        ylabel=f"their mean return over the last {DAYS} days (%, deciles)",
        title=f"Risk of equal weights by regime (pooled: {annual_risk(pooled)[0]:.1f}%)",
    )
    figure.colorbar(image, label="annualised risk (%)")
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=120)
    print(f"Equal weights risk {risk.min():.0f}% to {risk.max():.0f}% a year by regime: see {path}")


def compare_forecasts(history):
    print("\nThe forecaster and its rivals, which all follow the market day by day ...", flush=True)
    judged = partial(walk_forward, history, start=TEST_START, refit_every=None)
    rivals = judged(baselines=["CM-IEWMA", "DCC", "iterated EWMA", "EWMA"]).summary
    columns = ["loss", "loss_difference", "loss_se", "realized_risk", "var_exceeded"]
    print(rivals[columns].round(3).to_string())

    unstratified = CovarianceForecaster(asset_strength=1e6, bins=1)
    plain = judged(unstratified, baselines=[]).summary.loc["forecaster", "loss"]
    print(
        f"With the same coefficients for every stock and no regimes its loss is {plain:.2f}. So "
        f"stratifying gives {plain - rivals.loc['forecaster', 'loss']:.2f}\nof its lead of "
        f"{rivals.loc['CM-IEWMA', 'loss_difference']:.2f} over CM-IEWMA, and the learnt "
        "volatilities and correlations give the rest."
    )


def main():
    history = 100 * np.log(load_sp500_dataset()).diff().iloc[1:]
    conditions = market_conditions(history)
    returns = history.loc[conditions.index]
    train = returns.index < TEST_START
    print(f"{returns.shape[1]} stocks: {train.sum():,} days to fit, {(~train).sum():,} to judge")

    binner = graphs.Binner(BINS).fit(conditions[train])
    regimes = binner.transform(conditions)
    model = StratifiedCovariance(binner.graph_, center="none")
    tuned = Tuned(model, ["strength"], cv=3, split="forward")
    model = tuned.fit(returns[train], strata=regimes[train]).best_estimator_
    pooled = StratifiedCovariance(center="none").fit(returns[train])
    strengths = ", ".join(f"{name} {value:.2g}" for name, value in model.strength.items())
    print(f"{len(model.graph_)} regimes, coupled with the strengths: {strengths}")
    draw(model, pooled, binner, Path("output/market_risk.png"))

    print("\nThe same fit on Ray ...", flush=True)
    on_ray = clone(model).set_params(backend="ray").fit(returns[train], strata=regimes[train])
    difference = np.abs(on_ray.precision_ - model.precision_).max() / model.precision_.max()
    print(f"  objective {on_ray.objective_:.6f}, against {model.objective_:.6f} locally")
    print(f"  the precision matrices differ by {difference:.0e} of their largest entry")

    print("\nLoss from 2016 on (lower is better)")
    print(f"  one pooled covariance  {loss(pooled, returns[~train]):6.2f}")
    print(f"  stratified by regime   {loss(model, returns[~train], regimes[~train]):6.2f}")
    compare_forecasts(history)


if __name__ == "__main__":
    main()
