"""Sector covariances by market condition, and a Markowitz portfolio with a leverage limit.

After section 3.1 of Tuck and Boyd, "Fitting Laplacian regularized stratified Gaussian models".
As there, returns of 2000 to 2017 are clipped at their 5th and 95th percentiles and split at
random, 60 : 20 : 20; two conditions have 50 bins each; leverage is at most 2; and 2018 is traded.

What differs from the paper:
- Its nine sector funds are replaced by seven baskets of skfolio's 20 stocks. Those were picked
  with hindsight, so their returns flatter any portfolio beside the index (which lacks dividends).
- Its VIX and trading volume are replaced by the size of the index's moves and the dispersion of
  the stocks, both over the five days before.
- The weights of the penalties come from the validation rows here, and the risk aversion is ours.
- 2019 to 2022 is traded as well, since one year says little. There are no trading costs.

The figure goes to output/sector_portfolio.png.
"""

from pathlib import Path

import cvxpy as cp  # comes with skfolio
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from skfolio.datasets import load_sp500_dataset, load_sp500_index

from stratgm import StratifiedCovariance, Tuned, graphs

SECTORS = {
    "discretionary": ["BBY", "HD"],
    "energy": ["CVX", "RRC", "XOM"],
    "financials": ["BAC", "JPM"],
    "health": ["JNJ", "LLY", "MRK", "PFE", "UNH"],
    "industrials": ["GE"],
    "staples": ["KO", "PEP", "PG", "WMT"],
    "technology": ["AAPL", "AMD", "MSFT"],
}
BINS, LEVERAGE = 50, 2.0
RISK_AVERSION = 0.15  # for daily returns in percent


def load():
    """Percent returns of the sectors and the index, and the conditions known the day before."""
    stocks = 100 * load_sp500_dataset().pct_change()
    index = 100 * load_sp500_index()["SP500"].pct_change()
    sectors = pd.DataFrame({name: stocks[held].mean(axis=1) for name, held in SECTORS.items()})
    daily = pd.DataFrame({"volatility": index.abs(), "dispersion": stocks.std(axis=1)})
    return sectors["2000":], index["2000":], daily.rolling(5).mean().shift(1)["2000":]


def fit_models(graph, train, validation):
    """The stratified and the pooled model, each with the weights that suit the validation rows."""
    shared = {"center": "none", "standardize": False, "weighting": "count"}
    model = Tuned(
        StratifiedCovariance(graph, by=list(graph.factors), **shared), ["strength", "trace"]
    )
    pooled = Tuned(StratifiedCovariance(**shared), ["trace"])
    return model.fit(train, X_val=validation), pooled.fit(train[list(SECTORS)], X_val=validation)


def markowitz(covariances, expected):
    """For each S, the weights w that maximise ``expected'w - RISK_AVERSION w'Sw``."""
    weights, root = cp.Variable(len(expected)), cp.Parameter(covariances.shape[1:])
    problem = cp.Problem(
        cp.Maximize(expected @ weights - RISK_AVERSION * cp.sum_squares(root @ weights)),
        [cp.sum(weights) == 1, cp.norm1(weights) <= LEVERAGE],
    )
    portfolios = []
    for covariance in covariances:
        root.value = np.linalg.cholesky(covariance).T
        problem.solve(solver=cp.CLARABEL)
        portfolios.append(weights.value)
    return np.array(portfolios)


def draw(model, portfolios, held, earned, path):
    figure, axes = plt.subplots(2, 2, figsize=(12, 9), layout="constrained")
    maps = {
        "Daily risk of equal weights (%)": np.sqrt(model.covariance_.mean(axis=(1, 2))),
        f"Leverage of the portfolio (at most {LEVERAGE:g})": np.abs(portfolios).sum(axis=1),
    }
    for axis, (title, values) in zip(axes[0], maps.items(), strict=True):
        image = axis.imshow(values.reshape(BINS, BINS).T, origin="lower", extent=(0, 100, 0, 100))
        axis.set(title=title, xlabel="volatility percentile", ylabel="dispersion percentile")
        figure.colorbar(image)
    (1 + earned / 100).cumprod().plot(ax=axes[1, 0], title="Value of 1 invested", xlabel="")
    held.loc["2018"].plot(ax=axes[1, 1], title="Stratified weights in 2018", xlabel="", lw=1)
    axes[1, 1].legend(loc="lower center", bbox_to_anchor=(0.5, 0.5), ncols=4, fontsize=8)
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=110)
    print(f"\nSaved {path}")


def main():
    returns, index, conditions = load()
    past = returns[:"2017"]
    order = np.random.default_rng(0).permutation(len(past))
    parts = np.split(order, [int(0.6 * len(past)), int(0.8 * len(past))])

    binner = graphs.Binner(BINS).fit(conditions.iloc[parts[0]])
    regimes = pd.DataFrame(binner.transform(conditions), conditions.index, conditions.columns)
    low, high = (past.iloc[parts[0]].quantile(share) for share in (0.05, 0.95))
    table = past.clip(low, high, axis=1).join(regimes)
    train, validation, test = (table.iloc[part] for part in parts)

    model, pooled = fit_models(binner.graph_, train, validation)
    print(f"{len(train):,} training days; {(model.counts_ == 0).sum():,} conditions have none")
    strengths = ", ".join(f"{k} {v:.3g}" for k, v in model.best_params_["strength"].items())
    print(f"Chosen: {strengths}, trace {model.best_params_['trace']:.3g}")
    for name, fitted in {"pooled": pooled, "stratified": model}.items():
        loss = -2 * fitted.score(test) - len(SECTORS) * np.log(2 * np.pi)
        print(f"  test loss, {name:<11}{loss:6.3f}")

    expected = train[list(SECTORS)].median().to_numpy()
    portfolios = markowitz(model.covariance_, expected)
    later = returns["2018":]  # not clipped
    held = pd.DataFrame(
        portfolios[model.graph_.indices(regimes["2018":])], later.index, later.columns
    )
    earned = pd.DataFrame(
        {
            "stratified": (held * later).sum(axis=1),
            "pooled": later @ markowitz(pooled.covariance_, expected)[0],
            "S&P 500": index["2018":],
        }
    )
    for period, rows in {"2018": earned.loc["2018"], "2019 to 2022": earned["2019":]}.items():
        annual = pd.DataFrame({"risk": np.sqrt(252) * rows.std(), "return": 252 * rows.mean()})
        print(f"\nAnnualised, in percent, {period}\n{annual.round(1)}")
    print("\nThe paper's risk and return in 2018: stratified 11.2 and 6.1, pooled 12.4 and -1.5.")
    draw(model, portfolios, held, earned, Path("output/sector_portfolio.png"))


if __name__ == "__main__":
    main()
